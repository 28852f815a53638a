"""`FullLikelihoodCox` against the Cox model, a slow maximiser, TwoPhaseReg and simulated truth."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sknccs
from sknccs import DesignWarning, FullLikelihoodCox, IPWCoxRegressor, full_cohort, make_outcome

pytestmark = pytest.mark.filterwarnings("error::sknccs.SknccsWarning")


def cohort(n=1500, seed=0, rate=0.02, of_proxy=0.0):
    """A table with its outcome. The coefficients of z and x are 0.5."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"z": rng.normal(size=n), "site": rng.integers(2, size=n)})
    table["x"] = 0.4 * table["z"] + rng.normal(size=n)
    table["proxy"] = table["x"] + 0.7 * rng.normal(size=n)
    predictor = 0.5 * (table["z"] + table["x"])
    onset = rng.exponential(np.exp(-predictor - of_proxy * table["proxy"]) / rate)
    return table, make_outcome(onset < 8, np.minimum(onset, 8))


def blank(table, y, columns=("x",), share=0.2, seed=1):
    """The columns are kept for the cases and a random share of the others."""
    measured = y["event"] | (np.random.default_rng(seed).random(len(y)) < share)
    return table.assign(**{name: table[name].where(measured) for name in columns})


@pytest.fixture(scope="module")
def study():
    table, y = cohort()
    X = blank(table, y)
    return table, X, y, FullLikelihoodCox(proxies="proxy").fit(X, y)


@pytest.mark.parametrize("filler", [0.0, 0.37])
def test_a_marker_whose_gaps_were_filled_warns(filler):
    table, y = cohort()
    with pytest.warns(sknccs.SknccsWarning, match="one value of 'x'.*make it NaN"):
        FullLikelihoodCox().fit(blank(table, y).fillna(filler), y)
    dose = table.assign(x=(table["x"] - 0.5).clip(0))  # 0 for most people, and for many cases
    assert FullLikelihoodCox().fit(dose, y).coef_[2] > 0


def test_with_nothing_missing_it_is_the_cox_model():
    table, y = cohort(300)
    y = make_outcome(y["event"], np.ceil(y["time"]))
    model = FullLikelihoodCox().fit(table, y)
    assert_allclose(model.coef_, CoxPHSurvivalAnalysis().fit(table, y).coef_, atol=1e-7)

    late = make_outcome(y["event"], y["time"], np.arange(300) % 3 * y["time"] / 4)
    model = FullLikelihoodCox(strata="site").fit(table, late)
    cox = IPWCoxRegressor(strata="site").fit(table, full_cohort(late))
    assert_allclose(model.coef_, cox.coef_, atol=1e-8)
    assert_allclose(*(m.predict_cumulative_risk(table, 4, start=1) for m in (model, cox)))


def slow_maximum(table, markers, y, stratum):
    """The maximum and the inverse information for binary markers, summed over every combination.

    Each marker is logistic in z, the time of entry, the stratum and the markers before it. The
    parameters are the hazard's coefficients, the log steps and those of the markers' models.
    """
    z, event, time, entry = table["z"].to_numpy(), y["event"], y["time"], y["entry"]
    step_stratum, step_time = np.unique(np.c_[stratum, time][event], axis=0).T
    own = stratum[:, None] == step_stratum
    at_risk = own & (entry[:, None] < step_time) & (step_time <= time[:, None])
    n_events = (own & (time[:, None] == step_time))[event].sum(axis=0)
    values, k, n_steps = table[markers].to_numpy(), len(markers), len(step_time)
    combinations = np.array(list(np.ndindex((2,) * k)))
    known = np.c_[np.ones(len(z)), z, entry, stratum]
    possible = ((values[:, None] == combinations) | np.isnan(values[:, None])).all(axis=2)
    impossible = np.where(possible, 0.0, -np.inf)

    def loss(parameters):
        coef, log_steps, rest = np.split(parameters, [1 + k, 1 + k + n_steps])
        predictor = coef[0] * z[:, None] + combinations @ coef[1:]
        hazard = at_risk @ np.exp(log_steps)
        terms = event[:, None] * predictor - hazard[:, None] * np.exp(predictor)
        for j in range(k):
            slopes, earlier, rest = np.split(rest, [4, 4 + j])
            logit = (known @ slopes)[:, None] + combinations[:, :j] @ earlier
            terms += log_expit((2 * combinations[:, j] - 1) * logit)
        return -np.logaddexp.reduce(terms + impossible, axis=1).sum() - n_events @ log_steps

    start = np.r_[np.zeros(1 + k), np.full(n_steps, -3.0), np.zeros(4 * k + k * (k - 1) // 2)]
    best, moves = minimize(loss, start, options={"gtol": 1e-2}).x, 1e-3 * np.eye(len(start))
    at, alone = loss(best), np.array([loss(best + move) for move in moves])
    information = np.zeros(moves.shape)
    for i, j in zip(*np.triu_indices(len(start)), strict=True):
        both = loss(best + moves[i] + moves[j])
        information[i, j] = information[j, i] = (both - alone[i] - alone[j] + at) / 1e-6
    return best, np.linalg.inv(information), 1 + k + np.flatnonzero(step_stratum == 0)


@pytest.mark.parametrize("markers", [["a"], ["a", "b"]])
def test_it_maximises_the_likelihood_with_strata_ties_and_delayed_entry(markers, monkeypatch):
    # The slow twin has linear terms only.
    monkeypatch.setattr("sknccs.models._covariate_model.regression._MAX_ADDED_TERMS", 0)
    rng, n = np.random.default_rng(0), 600
    table = pd.DataFrame({"z": rng.normal(size=n)})
    table["a"] = 1.0 * (rng.random(n) < expit(table["z"]))
    table["b"] = 1.0 * (rng.random(n) < expit(table["a"] - 0.5))
    entry, stratum = rng.integers(2, size=n), rng.integers(2, size=n)
    onset = entry + np.ceil(rng.exponential(20 * np.exp(-0.5 * table.sum(axis=1) - 0.3 * stratum)))
    y = make_outcome(onset <= 3, np.minimum(onset, 3), entry)
    table["a"] = table["a"].mask(rng.random(n) < np.where(y["event"], 0.1, 0.4))
    table["b"] = table["b"].mask(rng.random(n) < np.where(y["event"], 0.2, 0.6))

    X = table[["z", *markers]].assign(site=stratum)
    model = FullLikelihoodCox(strata="site", shrink=False).fit(X, y)
    best, covariance, steps = slow_maximum(table, markers, y, stratum)
    p = 1 + len(markers)
    # The estimator's weak ridge on the markers' models moves the third decimal.
    assert_allclose(model.coef_[:p], best[:p], atol=5e-3)
    assert_allclose(model.covariance_[:p, :p], covariance[:p, :p], rtol=0.02, atol=1e-4)

    person = pd.DataFrame(1.0, [0], X.columns).assign(site=0)
    log_hazard, slopes = best[:p].sum() + logsumexp(best[steps]), np.zeros(len(best))
    slopes[:p], slopes[steps] = 1.0, np.exp(best[steps] - logsumexp(best[steps]))
    margin = 1.96 * np.sqrt(slopes @ covariance @ slopes)
    expected = -np.expm1(-np.exp(log_hazard + np.array([0, -margin, margin])))
    assert_allclose(np.ravel(model.predict_risk_interval(person, 3, start=0)), expected, rtol=0.01)


def test_wilms_agrees_with_twophasereg(shared_reference):
    table = pd.read_csv(shared_reference / "wilms.csv")
    answers = json.loads((shared_reference / "wilms_two_phase.json").read_text())
    table["late_stage"] = table["stage3"] + table["stage4"]
    y, columns = make_outcome(table["event"], table["time"]), list(answers["full_cohort"]["coef"])
    measured = (table["event"] == 1) | (table["in_subcohort"] == 1)
    X = table[[*columns, "local_histology"]]
    blanked = X.assign(unfavourable=X["unfavourable"].where(measured))
    for name, given_X, of_se in (("full_cohort", X, 0.02), ("twophasereg", blanked, 0.25)):
        model = FullLikelihoodCox(proxies="local_histology", shrink=False).fit(given_X, y)
        coef, error = (np.array(list(answers[name][key].values())) for key in ("coef", "se"))
        assert (np.abs(model.coef_ - coef) < of_se * error).all()
        assert_allclose(model.standard_errors_, error, rtol=0.1)


def test_a_skewed_marker_is_estimated_without_the_bias_of_a_normal_model():
    rng, n = np.random.default_rng(0), 30_000
    table = pd.DataFrame({"z": rng.normal(size=n)})
    table["x"] = 0.3 * table["z"] + rng.exponential(size=n)
    onset = rng.exponential(300 * np.exp(-0.5 * table.sum(axis=1)))
    y = make_outcome(onset < 10, np.minimum(onset, 10))
    model = FullLikelihoodCox().fit(blank(table, y, share=0.08), y)
    assert (model.standard_errors_ < 0.025).all()
    assert (np.abs(model.coef_ - 0.5) < 3 * model.standard_errors_).all()


def test_five_markers_of_mixed_kinds_come_close_to_the_cohorts_fit():
    table, y = cohort(500, rate=0.04)
    rng = np.random.default_rng(2)
    table["grade"] = pd.cut(table["x"] + 2 * rng.normal(size=500), [-99, -1, 1, 99])
    table["smoker"] = rng.choice(["no", "yes"], 500)
    table["carrier"] = pd.array(rng.random(500) < 0.3, dtype="boolean")
    X = blank(table, y, ["x", "proxy", "grade", "smoker", "carrier"], share=0.7)
    model, everyone = FullLikelihoodCox().fit(X, y), FullLikelihoodCox().fit(table, y)
    assert model.coef_names_.tolist() == everyone.coef_names_.tolist()
    assert (np.abs(model.coef_ - everyone.coef_) < everyone.standard_errors_).all()
    assert_allclose(model.standard_errors_ / everyone.standard_errors_, 1.1, atol=0.15)
    counts = model.summary(reference_levels=True).filter(like="grade", axis=0)
    assert counts[["n_cases", "n_controls"]].sum(axis=None) == X["grade"].notna().sum()


@settings(max_examples=4)
@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.floats(-2000, 2000))
def test_units_and_the_order_of_rows_do_not_matter(study, seed, scale, shift):
    _, X, y, model = study
    order = np.random.default_rng(seed).permutation(len(y))
    moved = (scale * (X + shift)).iloc[order].to_numpy()
    other = FullLikelihoodCox(proxies=3).fit(
        moved, make_outcome(y["event"][order], y["time"][order])
    )
    assert_allclose(other.coef_ * scale, model.coef_, atol=1e-3)
    assert_allclose(other.standard_errors_ * scale, model.standard_errors_, rtol=1e-2)


def test_a_proxy_narrows_the_interval_and_is_not_needed_to_predict(study):
    table, X, y, model = study
    without = FullLikelihoodCox().fit(X.drop(columns="proxy"), y)
    everyone = FullLikelihoodCox(proxies="proxy").fit(table, y)
    assert everyone.standard_errors_[2] < model.standard_errors_[2] < without.standard_errors_[2]
    risk = model.predict_cumulative_risk(table, 5)
    assert_allclose(model.predict_cumulative_risk(table[["z", "site", "x"]], 5), risk)
    assert_allclose(model.to_risk_equation([5]).predict_cumulative_risk(table, 5), risk)


def test_a_proxy_with_an_effect_of_its_own_warns(study):
    _, X, y, model = study
    wald = FullLikelihoodCox().fit(X, y).summary()["p_value"]["proxy"]
    assert model._hazard.proxy_p_value == pytest.approx(wald, abs=0.02)
    table, y = cohort(of_proxy=0.7)
    with pytest.warns(DesignWarning, match=r"`proxies` \('proxy'\) predict the event"):
        FullLikelihoodCox(proxies="proxy").fit(blank(table, y), y)


def test_disagreement_with_a_weighted_fit_warns():
    table, y = cohort(12_000, rate=0.005)
    leaves = np.random.default_rng(3).exponential(8 * np.exp(-0.8 * table["x"]))
    y = make_outcome(y["event"] & (y["time"] < leaves), np.minimum(y["time"], leaves))
    X = blank(table[["z", "x"]], y)
    with pytest.warns(DesignWarning, match="disagrees with a weighted fit.*censoring.*shrink=True"):
        maximum = FullLikelihoodCox(shrink=False).fit(X, y)
    with pytest.warns(DesignWarning, match="disagrees with a weighted fit.*was shrunk"):
        model = FullLikelihoodCox().fit(X, y)
    everyone = IPWCoxRegressor().fit(table[["z", "x"]], full_cohort(y))
    assert abs(maximum.coef_[1] - everyone.coef_[1]) > 3 * maximum.standard_errors_[1]
    assert (np.abs(model.coef_ - everyone.coef_) < 2 * model.standard_errors_).all()
    people = pd.DataFrame({"z": 0.0, "x": [-1.0, 0.0, 1.0]})
    risk, interval = (
        everyone.predict_cumulative_risk(people, 4),
        model.predict_risk_interval(people, 4),
    )
    assert ((interval.lower < risk) & (risk < interval.upper)).all()


def test_one_coefficient_moves_by_the_stated_rule():
    table, y = cohort()
    X = blank(table[["x"]], y)
    model, maximum = (FullLikelihoodCox(shrink=shrink).fit(X, y) for shrink in (True, False))
    d, variance = (part.item() for part in model._hazard.disagreement[:2])
    share = d**2 / (d**2 + variance)
    assert model.coef_[0] == pytest.approx(maximum.coef_[0] + share * d)
    added = variance * min(1, share * (3 - 2 * share)) ** 2
    assert 1 - 1e-9 < (model.covariance_.item() - added) / maximum.covariance_.item() < 1.3


def test_shrinkage_does_not_depend_on_how_the_columns_are_combined():
    table, y = cohort()
    X = blank(table[["z", "site", "x"]].assign(site=table["site"].map({0: "a", 1: "b"})), y)
    other = X.assign(z=-3 * X["z"], site=pd.Categorical(X["site"], ["b", "a"]))
    first, second = (FullLikelihoodCox().fit(each, y) for each in (X, other))
    rows = X["x"].notna()
    assert_allclose(
        first.predict_risk_interval(X[rows], 5),
        second.predict_risk_interval(other[rows], 5),
        rtol=0.01,
    )


def test_small_strata_bias_the_weighted_fit_but_not_the_shrunken_one():
    table, y = cohort(8000, rate=0.005)
    table = table[["z", "x"]].assign(practice=np.arange(len(y)) % 400)
    design = sknccs.NCCSampler(1, random_state=0).fit(table, y).design_
    everyone = IPWCoxRegressor(strata="practice").fit(table, full_cohort(y)).coef_[1]
    with warnings.catch_warnings(action="ignore"):
        weighted = IPWCoxRegressor(strata="practice").fit(*design.align(table)).coef_[1]
    model = FullLikelihoodCox(strata="practice").fit(table.assign(x=table["x"][design.subjects]), y)
    assert abs(model.coef_[1] - everyone) < 2 * model.standard_errors_[1] < weighted - everyone


def test_a_covariate_that_most_people_have_keeps_its_precision():
    table, y = cohort(2500, rate=0.008)
    X = blank(table[["z", "site", "x"]], y, share=0.08)
    X["site"] = X["site"].mask(X.index % 10 == 0)
    model, maximum = (FullLikelihoodCox(shrink=shrink).fit(X, y) for shrink in (True, False))
    assert model.standard_errors_[1] < 1.2 * maximum.standard_errors_[1]


def test_small_strata_warn_only_if_their_members_are_alike():
    table, y = cohort()
    X = blank(table[["z", "x"]].assign(practice=np.arange(len(y)) // 6), y)
    FullLikelihoodCox(strata="practice").fit(X, y)
    X["x"] += np.random.default_rng(2).normal(size=250)[X["practice"]]
    with pytest.warns(DesignWarning, match="same stratum of 'practice' have similar markers"):
        FullLikelihoodCox(strata="practice").fit(X, y)


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_fit_shows_its_progress(study, monkeypatch, capsys, progress):
    monkeypatch.setattr("sknccs._parallel._SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr("sknccs._parallel._someone_is_watching", lambda: True)
    FullLikelihoodCox(progress=progress).fit(*study[1:3])
    assert ("steps of the fit" in capsys.readouterr().err) == progress


def test_scikit_learns_conventions(study):
    table, X, y, model = study
    before = X.copy()
    pipeline = make_pipeline(StandardScaler(), clone(model).set_params(proxies=3)).fit(X, y)
    pd.testing.assert_frame_equal(X, before)
    risks = model.predict_risk_interval(table[:5], 5)
    assert_allclose(pipeline.predict_cumulative_risk(table[:5], 5), risks.risk, rtol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_risk_interval(table[:5], 5), risks)


def test_replicates_give_about_the_analytic_errors():
    table, y = cohort(600)
    X = blank(table[["z"]].assign(x=1.0 * (table["x"] > 0)), y)
    result = sknccs.perturb(FullLikelihoodCox(), X, full_cohort(y), n_resamples=40, random_state=0)
    # 40 replicates fix a standard error to 11%.
    assert_allclose(
        result.standard_error, FullLikelihoodCox().fit(X, y).standard_errors_, rtol=0.35
    )


def test_what_needs_predictions_for_the_unmeasured_is_refused(study):
    _, X, y, model = study
    with pytest.raises(ValueError, match=r"NaN in column 'x'.*in `fit` only"):
        model.score(X, full_cohort(y))
    with pytest.raises(ValueError, match="in `fit` only"):
        sknccs.incremental_value(["z"], model, X, full_cohort(y), time=5, cv=2, n_resamples=0)


def test_refusals(study):
    table, X, y, _ = study
    fit, design = FullLikelihoodCox().fit, sknccs.NCCSampler(random_state=0).fit(X, y).design_
    with pytest.raises(ValueError, match=r"at most 5 columns with missing values.*has 6"):
        fit(X.assign(**dict.fromkeys("abcde", X["x"])), y)
    with pytest.raises(ValueError, match=r"whole cohort.*that of a sample.*MultipleImputation"):
        fit(*design.align(X))
    with pytest.raises(ValueError, match="`sample_weight` is given"):
        fit(X, y, np.ones(len(y)))
    with pytest.raises(ValueError, match="one row for each person"):
        twice = make_outcome(np.tile(y["event"], 2), np.tile(y["time"], 2))
        fit(np.tile(X, (2, 1)), full_cohort(twice, subject=np.tile(X.index, 2)))
    half, never = y["time"] / 2, np.zeros(len(y), dtype=bool)
    split = make_outcome(np.r_[never, y["event"]], np.r_[half, y["time"]], np.r_[0 * half, half])
    with pytest.raises(ValueError, match="one row for each person"):
        fit(pd.concat([X, X]), split)
    with pytest.raises(ValueError, match="no value at all in 'x'"):
        fit(X.assign(x=np.nan), y)
    with pytest.raises(ValueError, match="Only 0 rows without the event"):
        fit(blank(table, y, share=0), y)
    with pytest.raises(ValueError, match="collinear"):
        fit(X.assign(double=2 * X["x"]), y)
    for argument in ("proxies", "strata"):
        with pytest.raises(ValueError, match=f"`{argument}` must be known for everyone"):
            FullLikelihoodCox(**{argument: "x"}).fit(X, y)
    causes = make_outcome(y["event"] * (1 + table["site"]), y["time"])
    with pytest.raises(ValueError, match="each cause in turn"):
        fit(X, causes)
    with pytest.raises(TypeError, match="FullLikelihoodCox"):
        sknccs.CompetingRisks(FullLikelihoodCox()).fit(X, full_cohort(causes))
