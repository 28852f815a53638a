"""The allowance for a small study in the default variance, and the warning about few people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sknccs
from sknccs import CaseCohortCox, DesignWarning, IPWCoxRegressor, TimeSpecificGLM, make_outcome
from sknccs.exceptions import SknccsWarning

few_allowed = pytest.mark.filterwarnings("ignore:.*handful of people")
PERSON = pd.DataFrame({"z": [0.5], "x": [3.0]})


def cohort(seed, n=2000):
    """About 80 cases, with a log-normal marker whose coefficient is 0.5."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    X = pd.DataFrame({"z": z, "x": np.exp(0.7 * (0.3 * z + 0.95 * rng.normal(size=n)))})
    time = rng.exponential(1 / (0.0014 * np.exp(0.6 * z + 0.5 * X["x"].to_numpy())))
    end = np.minimum(rng.exponential(40, n), 12)
    return X, make_outcome(time <= end, np.minimum(time, end))


def study(seed=0):
    return sknccs.NCCSampler(1, random_state=seed).fit_resample(*cohort(seed))


def case_cohort(seed=0):
    return sknccs.CaseCohortSampler(0.05, random_state=seed).fit_resample(*cohort(seed))


def with_carriers(X, y, n_cases, n_controls):
    rows = np.r_[np.flatnonzero(y["event"])[:n_cases], np.flatnonzero(~y["event"])[:n_controls]]
    return X[["z"]].assign(carrier=np.isin(np.arange(len(y)), rows).astype(float))


@few_allowed
def test_intervals_for_a_skewed_marker_cover_where_the_sandwich_does_not():
    covered = []
    for seed in range(120):
        X, y = study(seed)
        fits = (IPWCoxRegressor(variance=kind).fit(X, y) for kind in ("design", "large-sample"))
        covered.append([abs(fit.coef_[1] - 0.5) < 1.96 * fit.standard_errors_[1] for fit in fits])
    design, large_sample = np.mean(covered, axis=0)
    assert design > 0.93
    assert large_sample < 0.88


@few_allowed
def test_three_carriers_who_are_all_cases_prove_nothing():
    """Half of the rows are cases, so this happens by chance once in eight times."""
    X, y = study()
    table = with_carriers(X, y, 3, 0)
    robust = IPWCoxRegressor(variance="robust").fit(table, y).summary().loc["carrier"]
    design = IPWCoxRegressor().fit(table, y).summary().loc["carrier"]
    assert robust["p_value"] < 1e-6
    assert design["p_value"] > 0.001
    assert design["coefficient"] == robust["coefficient"]


@few_allowed
@pytest.mark.parametrize("value", [40, 80, 160])
def test_one_early_case_with_an_extreme_value_is_no_discovery(value):
    """Among a thousand skewed markers with no effect, some will look like this."""
    X, y = study()
    noise = np.random.default_rng(0).lognormal(size=len(y))
    cases = np.flatnonzero(y["event"])
    noise[cases[np.argsort(y["time"][cases])[3]]] = value
    table = X[["z"]].assign(noise=noise)
    fits = (IPWCoxRegressor(variance=kind).fit(table, y) for kind in ("design", "robust"))
    design, robust = (fit.summary().loc["noise", "p_value"] for fit in fits)
    assert robust < 1e-6 and design > 1e-3


@few_allowed
@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_the_allowance_is_never_negative_and_ignores_how_the_data_are_coded(seed):
    X, y = study(seed)
    model = IPWCoxRegressor().fit(X, y)
    plain = IPWCoxRegressor(variance="large-sample").fit(X, y).covariance_
    assert np.linalg.eigvalsh(model.covariance_ - plain).min() > -1e-12
    rng = np.random.default_rng(seed)
    mixing, order = np.eye(2) * [100, -0.1] + rng.uniform(size=(2, 2)), rng.permutation(len(y))
    mixed = IPWCoxRegressor().fit((X.to_numpy() @ mixing + 2000)[order], y[order])
    assert_allclose(mixing @ mixed.covariance_ @ mixing.T, model.covariance_, rtol=1e-5)


def test_splitting_follow_up_changes_nothing():
    X, y = cohort(1)
    design = sknccs.NCCSampler(1, random_state=1).fit(X, y).design_
    late = y["time"] > 4
    rows = make_outcome(
        np.r_[y["event"] & ~late, y["event"][late]],
        np.r_[np.minimum(y["time"], 4), y["time"][late]],
        np.r_[np.zeros(len(y)), np.full(late.sum(), 4.0)],
    )
    table = pd.concat([X, X[late]])
    split = IPWCoxRegressor().fit(*design.with_outcome(rows, subject=table.index).align(table))
    assert_allclose(split.covariance_, IPWCoxRegressor().fit(*design.align(X)).covariance_, 1e-6)


def test_a_full_cohort_gets_no_allowance_and_a_large_study_next_to_none():
    X, y = cohort(0, 40_000)
    X = X.assign(x=np.log(X["x"]))
    for table, outcome, most in [
        (X[:2000], sknccs.full_cohort(y[:2000]), 1e-12),
        (*sknccs.NCCSampler(2, random_state=0).fit_resample(X, y), 0.02),
    ]:
        fits = (IPWCoxRegressor(variance=v).fit(table, outcome) for v in ("design", "large-sample"))
        assert_allclose(*(fit.standard_errors_ for fit in fits), rtol=most)


def log_hazard_error(model):
    risk, _, upper = np.log(-np.log1p(-np.ravel(model.predict_risk_interval(PERSON, 8))))
    return (upper - risk) / 1.959964


def test_a_risk_gets_the_allowance_through_its_slope_in_the_coefficients():
    X, y = study(1)
    model, plain = (IPWCoxRegressor(variance=v).fit(X, y) for v in ("design", "large-sample"))

    def log_hazard(coef):
        risk = y["weight"] * np.exp((X - PERSON.iloc[0]) @ coef)
        times = y["time"][y["event"] & (y["time"] <= 8)]
        return np.log(sum(1 / risk[y["time"] >= time].sum() for time in times))

    steps = 1e-5 * np.eye(2)
    slope = np.array([log_hazard(model.coef_ + h) - log_hazard(model.coef_ - h) for h in steps])
    added = slope @ (model.covariance_ - plain.covariance_) @ slope / 4e-10
    assert added > 0.1 * log_hazard_error(plain) ** 2
    assert_allclose(log_hazard_error(model) ** 2 - log_hazard_error(plain) ** 2, added, rtol=1e-4)


def test_competing_risks_pass_the_allowance_on():
    X, y = cohort(1)
    other = np.random.default_rng(5).exponential(300, len(y))
    y = make_outcome(np.where(other < y["time"], 2, y["event"]), np.minimum(other, y["time"]))
    X, y = sknccs.NCCSampler(1, random_state=1).fit_resample(X, y)
    models = [
        sknccs.CompetingRisks(IPWCoxRegressor(variance=v), cause=1).fit(X, y)
        for v in ("design", "large-sample")
    ]
    # The other cause is rare, so the incidence is nearly that of the first cause's own model.
    added, own = (
        log_hazard_error(pair[0]) ** 2 - log_hazard_error(pair[1]) ** 2
        for pair in (models, [model.estimators_[1] for model in models])
    )
    assert own > 0.005
    assert_allclose(added, own, rtol=0.1)


MODELS = {
    "cox": (IPWCoxRegressor(), study),
    "glm": (TimeSpecificGLM(10), study),
    "prentice": (CaseCohortCox(), case_cohort),
    "borgan-ii": (CaseCohortCox("borgan-ii"), case_cohort),
}


def test_each_replicate_moves_by_a_draw_from_the_allowance():
    X, y = study(1)
    models = [IPWCoxRegressor(variance=v).fit(X, y) for v in ("design", "large-sample")]
    moved, plain = (
        sknccs.perturb(
            make_pipeline(FunctionTransformer(), m), X, y, n_resamples=60, random_state=0
        )
        for m in models
    )
    added = np.diag(models[0].covariance_ - models[1].covariance_)
    assert_allclose((moved.replicates - plain.replicates).std(), np.sqrt(added), rtol=0.25)
    assert_allclose(moved.estimate, plain.estimate)


@few_allowed
def test_perturbing_a_time_specific_model_gives_its_own_standard_error():
    X, y = study(1)
    model = TimeSpecificGLM(10).fit(X, y)
    result = sknccs.perturb(model, X, y, n_resamples=100, random_state=0)
    assert_allclose(result.replicates.iloc[:, -1].std(), model.standard_errors_[-1], rtol=0.2)


def test_perturb_warns_that_a_penalty_biases_what_it_refits():
    X, y = study(1)
    model, options = IPWCoxRegressor(alpha=5.0), {"n_resamples": 3, "random_state": 0}
    with pytest.warns(SknccsWarning, match="ignore the bias"):
        sknccs.perturb(model, X, y, **options)
    fixed = FrozenEstimator(model.fit(X, y))
    sknccs.perturb(fixed, X, y, sknccs.metrics.make_auc_scorer(8), **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("n_cases", "n_controls", "words"), [(1, 9, "about 1 case"), (9, 1, "about . control")]
)
def test_a_coefficient_that_few_people_decide_draws_one_warning(name, n_cases, n_controls, words):
    model, draw = MODELS[name]
    X, y = draw(1)
    seen = np.flatnonzero(np.where(y["event"], (y["time"] > 3) & (y["time"] < 10), y["time"] > 11))
    table = X[["z"]].assign(
        carrier=with_carriers(X.iloc[seen], y[seen], n_cases, n_controls).carrier
    )
    with pytest.warns(DesignWarning, match=f"'carrier' rests on a handful.*{words}.*log") as caught:
        model.fit(table.fillna(0.0), y)
    assert len(caught) == 1


def test_the_warning_names_a_rare_level_and_an_outlier_but_no_ordinary_column():
    X, y = study(1)
    IPWCoxRegressor().fit(with_carriers(X, y, 8, 8), y)
    level = with_carriers(X, y, 2, 1)["carrier"].map({0.0: "common", 1.0: "rare"})
    with pytest.warns(DesignWarning, match=r"of 'kind\[rare\]' rests.*a log or a spline"):
        IPWCoxRegressor().fit(X[["z"]].assign(kind=level), y)
    slip = np.log(X["x"]) + 60 * with_carriers(X, y, 1, 0)["carrier"]
    with pytest.warns(DesignWarning, match="of 'slip' rests.*outliers"):
        IPWCoxRegressor(variance="robust").fit(X[["z"]].assign(slip=slip), y)


def test_a_sole_carrier_who_is_the_first_case_has_no_finite_coefficient():
    """Newton's first step is so long that the slope where it lands is rounding error."""
    for seed in range(12):
        X, y = study(seed)
        first = np.argmin(np.where(y["event"], y["time"], np.inf))
        with pytest.raises(ValueError, match="'carrier' runs to infinity"):
            IPWCoxRegressor().fit(X[["z"]].assign(carrier=np.arange(len(y)) == first), y)
