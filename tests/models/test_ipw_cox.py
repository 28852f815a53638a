"""The weighted Cox model's numbers: closed forms, peers, invariances and variances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sksurv.functions import StepFunction
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

import sknccs
from sknccs import IPWCoxRegressor, make_outcome

SEEDS = st.integers(0, 10_000)
TIES = st.sampled_from(["breslow", "efron"])


def simulate(seed=0, n=150):
    """Covariates, follow-up with many ties and delayed entry, and weights."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "site": np.arange(n) % 3})
    time = np.minimum(np.ceil(8 * rng.exponential(size=n) / np.exp(X.a / 2 + X.site / 3)), 12)
    entry = np.floor(time * rng.random(n) * (np.arange(n) % 2))
    time[:6], entry[:6] = 12, 0
    return X, make_outcome(rng.random(n) < 0.7, time, entry), rng.uniform(1, 5, n)


def without_entry(y):
    return make_outcome(y["event"], y["time"])


def results(model, X, unit=1.0):
    interval = model.predict_risk_interval(X, np.array([3, 7]) * unit, start=2 * unit)
    return np.r_[model.coef_, model.standard_errors_, np.ravel(interval)]


def test_closed_form_with_awkward_ties():
    # An event at 0; two events and a censoring at 2; a last event alone in its risk set.
    x = np.array([[1.0], [1], [0], [1], [0], [0]])
    y = make_outcome([1, 1, 1, 0, 0, 1], [0, 2, 2, 2, 3, 4])
    model = IPWCoxRegressor().fit(x, y, sample_weight=[1, 1, 1, 2, 3, 1])
    # With r = exp(b) the score is 2 - 4r / (4r + 5) - 6r / (3r + 5), which is 0 at this root.
    r = np.roots([12, -20, -50]).max()
    assert 2 - 4 * r / (4 * r + 5) - 6 * r / (3 * r + 5) == pytest.approx(0, abs=1e-12)
    assert model.coef_[0] == pytest.approx(np.log(r), abs=1e-9)
    steps = np.array([1 / (4 * r + 5), 2 / (3 * r + 5), 1])
    hazard = np.outer([1, r], steps.cumsum()[[0, 0, 1, 1, 2]])
    for start in (None, 0):
        risk = model.predict_cumulative_risk([[0], [1]], [0, 1.9, 2, 3, 4], start=start)
        assert_allclose(risk, 1 - np.exp(-hazard))
    # A window is open on the left and closed on the right, even if rounding puts its end below 2.
    risk = model.predict_cumulative_risk([[0]] * 2, 0.3 * 3, start=[np.nextafter(1.1, 0), 2])
    assert_allclose(risk, [1 - np.exp(-steps[1]), 0])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("alpha", [0.0, 3.0, np.array([0.0, 10.0, 2.0])])
def test_unit_weights_equal_scikit_survival(ties, alpha):
    X, y, _ = simulate()
    y = without_entry(y)
    model = IPWCoxRegressor(alpha=alpha, ties=ties).fit(X, y, np.ones(len(y)))
    peer = CoxPHSurvivalAnalysis(alpha=alpha, ties=ties, tol=1e-14).fit(X, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-8)
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-7)
    assert model.score(X, y, np.ones(len(y))) == pytest.approx(peer.score(X, y))
    if ties == "efron":
        return  # its baseline is Breslow's under either rule
    assert_array_equal(model.unique_times_, peer.unique_times_)
    for method, initial in (("survival", 1), ("cumulative_hazard", 0)):
        ours, theirs = (getattr(m, f"predict_{method}_function") for m in (model, peer))
        assert_allclose(ours(X, return_array=True), theirs(X, return_array=True), rtol=1e-6)
        curve = ours(X)[4]
        assert isinstance(curve, StepFunction)
        assert_allclose(curve([1, 2.5, 12]), theirs(X)[4]([1, 2.5, 12]), rtol=1e-6)
        assert curve(0.5) == initial


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_elastic_net_equals_coxnet(l1_ratio):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 40)) * rng.uniform(0.5, 3, 40)
    time = rng.exponential(size=300) / np.exp(X[:, :4] @ [0.3, -0.3, 0.2, 0.1])
    y = make_outcome(rng.random(300) < 0.7, time)
    factor = np.r_[0, np.full(39, 40 / 39)]  # Coxnet makes its factors average 1
    peer = CoxnetSurvivalAnalysis(
        alphas=[0.1], l1_ratio=l1_ratio, penalty_factor=factor, tol=1e-16
    ).fit(X, y)
    model = IPWCoxRegressor(alpha=0.1 * 300 * factor, l1_ratio=l1_ratio).fit(X, y, np.ones(300))
    assert 3 < np.count_nonzero(model.coef_) < 35
    assert_allclose(model.coef_, peer.coef_[:, 0], atol=1e-6)


def test_alpha_by_name_equals_alpha_by_position():
    X, y, w = simulate()
    X["site"] = X.site.map({0: "east", 1: "north", 2: "west"})
    expected = IPWCoxRegressor(alpha=[0, 5, 40]).fit(X, y, w)
    assert expected.coef_names_.tolist() == ["a", "b", "site[north]", "site[west]"]
    by_level = {"b": 5, "site[north]": 40, "site[west]": 40}
    for alpha in ({"site": 40, "b": 5}, pd.Series({"site": 40, "a": 0, "b": 5}), by_level):
        assert_array_equal(IPWCoxRegressor(alpha=alpha).fit(X, y, w).coef_, expected.coef_)


@given(SEEDS, st.sampled_from([(0, 0), (4, 0), (4, 1)]))
def test_integer_weights_equal_repeated_rows(seed, penalty):
    X, y, w = simulate(seed)
    counts = w.astype(int) - (np.arange(len(w)) >= 6)  # some are 0
    rows = np.repeat(np.arange(len(y)), counts)
    a, b = (IPWCoxRegressor(strata="site", alpha=penalty[0], l1_ratio=penalty[1]) for _ in "ab")
    a.fit(X, y, counts)
    b.fit(X.iloc[rows], y[rows], np.ones(len(rows)))
    assert_allclose(a.predict(X), b.predict(X), atol=1e-7)
    assert_allclose(*(m.predict_cumulative_risk(X, 5, start=1) for m in (a, b)), atol=1e-7)


@given(SEEDS, TIES)
def test_rows_of_weight_zero_change_nothing(seed, ties):
    X, y, w = simulate(seed)
    keep = (np.arange(len(y)) % 5 > 0) | (np.arange(len(y)) < 6)
    absurd = X.copy()
    absurd.loc[~keep, ["a", "site"]] = 1e9, 7
    model = IPWCoxRegressor(ties=ties, strata="site")
    expected = results(model.fit(X[keep], y[keep], w[keep]), X)
    assert_allclose(results(model.fit(absurd, y, w * keep), X), expected)


@given(SEEDS, TIES, st.sampled_from([1.0, 365.25, 1 / 7, 1e-6]))
def test_row_order_and_unit_of_time_do_not_matter(seed, ties, unit):
    X, y, w = simulate(seed)
    model = IPWCoxRegressor(ties=ties, strata="site")
    expected = results(model.fit(X, y, w), X)
    rows = np.random.default_rng(seed).permutation(len(y))
    y = make_outcome(y["event"], y["time"] * unit, y["entry"] * unit)
    model.fit(X.iloc[rows], y[rows], w[rows])
    assert_allclose(results(model, X, unit), expected, rtol=1e-8)


@given(SEEDS, st.sampled_from([(1e-8, 0), (1e8, 0), (-3, 5), (0.1, 2000), (1, 1e6)]))
def test_rescaling_a_covariate_rescales_its_coefficient(seed, change):
    scale, origin = change  # the last two are like a calendar year, whose exp(x b) overflows
    X, y, w = simulate(seed)
    expected = results(IPWCoxRegressor().fit(X, y, w), X)
    expected[[0, 3]] /= scale, abs(scale)
    X = X.assign(a=X.a * scale + origin)
    model = IPWCoxRegressor().fit(X, y, w)
    assert_allclose(results(model, X), expected, rtol=1e-6)
    assert np.isfinite(model.predict_survival_function(X, return_array=True)).all()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_splitting_follow_up_changes_nothing(ties):
    X, y, w = simulate()
    n, model = len(y), IPWCoxRegressor(ties=ties, strata="site")
    expected = results(model.fit(X, y, w), X)
    cut = np.maximum(np.floor((y["entry"] + y["time"]) / 2), y["entry"] + 0.5)
    halves = make_outcome(
        np.r_[np.zeros(n), y["event"]], np.r_[cut, y["time"]], np.r_[y["entry"], cut]
    )
    halves = sknccs.with_weights(halves, np.tile(w, 2), subject=np.tile(np.arange(n), 2))
    assert_allclose(results(model.fit(pd.concat([X, X]), halves), X), expected, rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.0, 15.0])
@pytest.mark.parametrize("strata", [None, "site"])
def test_variances_equal_finite_differences_in_the_weights(strata, alpha):
    X, y, w = simulate(n=60)
    new, start, times = X.head(4), [0, 1, 2.5, 3], [4, 8]

    def estimates(weights):
        model = IPWCoxRegressor(strata=strata, alpha=alpha).fit(X, y, weights)
        risk = model.predict_cumulative_risk(new, times, start=start)
        return np.r_[model.coef_, np.log(-np.log1p(-risk)).ravel()]

    nudges = 1e-4 * np.diag(w)
    contributions = np.array([(estimates(w + d) - estimates(w - d)) / 2e-4 for d in nudges])
    covariance = contributions.T @ contributions
    model = IPWCoxRegressor(strata=strata, alpha=alpha).fit(X, y, w)
    assert_allclose(
        model._hazard.coef_contributions, np.nan_to_num(contributions[:, :3]), atol=1e-6
    )
    assert_allclose(model.covariance_, covariance[:3, :3], atol=1e-7)
    if alpha == 0:
        interval = model.predict_risk_interval(new, times, start=start, confidence=0.9)
        margin = norm.ppf(0.95) * np.sqrt(np.diag(covariance)[3:])
        for limit, sign in ((interval.lower, -1), (interval.upper, 1)):
            expected = 1 - np.exp(-np.exp(estimates(w)[3:] + sign * margin))
            assert_allclose(limit.ravel(), expected, rtol=1e-5)


def test_many_distinct_windows_equal_one_at_a_time():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    y = make_outcome(rng.random(300) < 0.8, rng.uniform(0, 10, 300))
    model, start = IPWCoxRegressor().fit(X, y, rng.uniform(1, 3, 300)), rng.uniform(0, 5, 300)
    together = np.array(model.predict_risk_interval(X, [0, 1, 4], start=start))
    assert_array_equal(together[:, :, 0], 0)
    for i in range(0, 300, 23):
        alone = model.predict_risk_interval(X[[i]], 4, start=start[i])
        assert_allclose(together[:, i, 2], np.ravel(alone))


def test_stratified_scores_rank_as_risks_do():
    X, y, w = simulate()
    y = without_entry(y)
    model = IPWCoxRegressor(strata="site").fit(X, y, w)
    log_hazard = np.log(-np.log1p(-model.predict_cumulative_risk(X, model.reference_time_)))
    assert np.ptp(model.predict(X) - log_hazard) < 1e-8

    y["event"][X.site == 1] = False
    offset = model.fit(X, y, w).predict(X) - X[["a", "b"]] @ model.coef_[:2]
    assert np.isfinite(offset).all()
    assert offset[X.site == 1].max() < offset[X.site != 1].min()


def test_strata_alone_give_nelson_aalen_curves():
    X = pd.DataFrame({"sex": list("FFFMMM")})
    y = make_outcome([1, 1, 0, 0, 1, 0], [1, 2, 3, 1, 2, 3])
    model = IPWCoxRegressor(strata="sex").fit(X, y, [1, 1, 2, 5, 1, 4])
    interval = model.predict_risk_interval(X.iloc[[0, 3]], 3)
    assert_allclose(interval.risk, 1 - np.exp(-np.array([1 / 4 + 1 / 3, 1 / 5])))
    assert (interval.lower < interval.risk).all()


def test_summary():
    X, y, w = simulate()
    X.insert(0, "sex", np.where(np.arange(len(y)) % 4, "M", "F"))
    model = IPWCoxRegressor(strata="site").fit(X, y, w)
    table = model.summary(confidence=0.9)
    coef, error = model.coef_, model.standard_errors_
    assert table.index.tolist() == ["sex[M]", "a", "b", "site"]
    limits = np.exp(norm.ppf([[0.05], [0.95]]) * error + coef)
    expected = np.c_[coef, error, np.exp(coef), limits.T, 2 * norm.sf(abs(coef / error))]
    assert_allclose(table, expected)
    assert table.loc["site"].isna().all()


def test_variance_is_computed_late_from_the_models_own_copy():
    X, y, w = simulate()
    matrix = X.to_numpy(copy=True)
    expected = results(IPWCoxRegressor().fit(matrix, y, w), matrix)
    model = IPWCoxRegressor().fit(matrix, y, w)
    assert "covariance" not in vars(model._hazard)
    matrix[:], w[:], y["time"] = 0, 1, 1
    assert_array_equal(results(pickle.loads(pickle.dumps(model)), X.to_numpy()), expected)
