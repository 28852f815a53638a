"""CompetingRisks against R, closed forms and numerical influence values."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    CompetingRisks,
    ExtrapolationWarning,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    NoDesignWarning,
    SknccsWarning,
    full_cohort,
    make_outcome,
    metrics,
    perturb,
    predict_risk_interval,
    with_weights,
)
from sknccs.outcome._read import rewrite

R = json.loads((Path(__file__).parents[1] / "reference" / "competing_risks.json").read_text())
KNOWN = ["age", "sex"]


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.normal(size=n), "sex": rng.choice(["F", "M"], n), "marker": rng.normal(size=n)},
        index=pd.Index([f"p{i}" for i in range(n)], name="id"),
    )
    times = rng.exponential(1 / np.column_stack([np.full(n, 0.04), *rates(X)]))
    time = times.min(axis=1)
    return X, make_outcome(times.argmin(axis=1) * (time < 12), time.clip(max=12))


def rates(X):
    return (
        0.015 * np.exp(0.5 * X["age"] + 0.6 * X["marker"]).to_numpy(),
        0.05 * np.exp(0.8 * X["age"] + 0.4 * (X["sex"] == "M")).to_numpy(),
    )


def standard_error(interval):
    """The standard error of the risk that an interval was built from."""
    hazard, upper = -np.log1p(-interval.risk), -np.log1p(-interval.upper)
    return np.log(upper / hazard) / ndtri(0.975) * hazard * (1 - interval.risk)


@pytest.fixture(scope="module")
def cohort():
    return simulate(2500)


@pytest.fixture(scope="module")
def design(cohort):
    return NCCSampler(2, match="sex", cause=1, random_state=0).fit(*cohort).design_


@pytest.fixture(scope="module")
def model(cohort, design):
    return CompetingRisks(IPWCoxRegressor()).fit(*design.align(cohort[0]))


@pytest.mark.parametrize("fit", R["fits"], ids=lambda f: f"{f['stratified']}-{f['delayed']}")
@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_agrees_with_multi_state_coxph(fit):
    rows, new = pd.DataFrame(R["rows"]), pd.DataFrame(R["new"])
    entry = rows["age"] if fit["delayed"] else None
    y = make_outcome(rows["cause"], rows["time"] + (0 if entry is None else entry), entry)
    columns = ["year" if fit["delayed"] else "age", "kappa", "male"]
    cox = IPWCoxRegressor(strata="male" if fit["stratified"] else None)
    model = CompetingRisks(cox).fit(rows[columns], full_cohort(y))
    table = model.summary().dropna()
    assert_allclose(table["coefficient"], np.ravel(fit["coef"]), atol=1e-7)
    assert_allclose(table["standard_error"], np.ravel(fit["standard_error"]), rtol=1e-6)
    for cause in (1, 2, 3):
        risk = model.predict_cumulative_risk(new, R["times"], start=fit["start"], cause=cause)
        assert_allclose(risk, np.array(fit["states"])[:, :, cause], atol=1e-6)


def test_recovers_constant_hazards():
    X, y = simulate(40_000)
    design = NCCSampler(2, cause=1, random_state=0).fit(X, y).design_
    own, other = rates(X[:500])
    truth = own / (own + other) * -np.expm1(-5 * (own + other))
    for known in (None, X[KNOWN]):
        model = CompetingRisks(IPWCoxRegressor(), cohort=known).fit(*design.align(X))
        # Constant hazards have no memory, so the start makes no difference.
        for start in (None, np.linspace(0, 6, 500)):
            risk = model.predict_cumulative_risk(X[:500], 5, start=start)
            assert risk.mean() == pytest.approx(truth.mean(), rel=0.04)
        error = standard_error(model.predict_risk_interval(X[:40], 5, start=start[:40]))
        assert (abs(risk - truth)[:40] < 4 * error).all()


def test_one_cause_is_the_cox_model_and_warns(cohort, design):
    X, y = design.align(cohort[0])
    y = rewrite(y, event=y["cause"] == 1)
    with pytest.warns(SknccsWarning, match="nothing competes"):
        model = CompetingRisks(IPWCoxRegressor(strata="sex")).fit(X, y)
    expected = IPWCoxRegressor(strata="sex").fit(X, y).predict_risk_interval(X[:70], [0, 3, 9])
    assert_allclose(model.predict_risk_interval(X[:70], [0, 3, 9]), expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_interval_is_the_infinitesimal_jackknife():
    X, y = simulate(45, seed=1)
    rng = np.random.default_rng(0)
    y = make_outcome(np.r_[1, 1, 1, 1, y["cause"][4:]], np.ceil(y["time"]), -rng.random(45) + 0.9)
    weight, start = rng.uniform(1, 3, 45), [1, 2, 3, 1]
    model = CompetingRisks(
        IPWCoxRegressor(ties="efron"), competing_estimator=IPWCoxRegressor(strata="sex")
    )

    def risk(weight):
        model.fit(X, with_weights(y, weight))
        return model.predict_cumulative_risk(X[:4], [4, 7], start=start)

    base = risk(weight)
    found = standard_error(model.predict_risk_interval(X[:4], [4, 7], start=start))
    slopes = [(risk(weight * (1 + 1e-5 * row)) - base) / 1e-5 for row in np.eye(45)]
    assert_allclose(found, np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_cohort_variance_of_a_complete_sample_is_the_joint_one():
    X, y = simulate(400)
    design = NCCSampler(cause=1, random_state=0).fit(X, y).design_.add_cases(np.ones(400, bool))
    model = CompetingRisks(IPWCoxRegressor(), cohort=X[KNOWN].sample(frac=1, random_state=0))
    for cause in (1, 2):
        linked, whole = (
            model.fit(X, outcome).predict_risk_interval(X[:9], 8, cause=cause)
            for outcome in (design.y, full_cohort(y))
        )
        assert_allclose(linked, whole, rtol=1e-8)


@pytest.mark.parametrize("use_cohort", [False, True])
def test_perturbation_agrees_with_the_intervals(cohort, design, use_cohort):
    everyone = cohort[0].assign(sex=cohort[0]["sex"] == "M").astype(float)
    X, y = design.align(everyone)
    new = pd.DataFrame({"age": [0.0, 1.5], "sex": [0.0, 1.0], "marker": [0.0, 0.5]})
    model = CompetingRisks(IPWCoxRegressor(), cohort=everyone[KNOWN] if use_cohort else None)

    def risks(fitted, X, y):
        return np.ravel([fitted.predict_cumulative_risk(new, 10, cause=k) for k in (1, 2)])

    result = perturb(model, X, y, risks, n_resamples=120, random_state=0, progress=False)
    model.fit(X, y)
    expected = [standard_error(model.predict_risk_interval(new, 10, cause=k)) for k in (1, 2)]
    assert_allclose(result.standard_error, np.ravel(expected), rtol=0.2)  # 3 Monte Carlo errors


@pytest.mark.parametrize(
    ("sampler", "estimator", "competing"),
    [
        (NCCSampler(3, match="sex", random_state=0), LangholzBorgan(), None),
        (NCCSampler(3, match="sex", cause=1, random_state=0), LangholzBorgan(), IPWCoxRegressor()),
        (CaseCohortSampler(0.3, random_state=0), CaseCohortCox(), None),
    ],
    ids=["sets", "mixed", "case-cohort"],
)
def test_other_estimators_are_close_to_the_weighted_cox_model(
    cohort, sampler, estimator, competing
):
    X, y = sampler.fit_resample(*cohort)
    new = pd.DataFrame({"age": [0.0, 1.0], "sex": ["F", "M"], "marker": [0.0, 0.5]})
    for known in (None, cohort[0][KNOWN]):
        found, expected = (
            CompetingRisks(first, competing_estimator=second, cohort=known)
            .fit(X, y)
            .predict_risk_interval(new, 10)
            for first, second in ((estimator, competing), (IPWCoxRegressor(), None))
        )
        assert (abs(found.risk - expected.risk) < 2 * standard_error(found)).all()
        assert_allclose(standard_error(found), standard_error(expected), rtol=0.35)


def test_a_cause_without_sets_needs_another_estimator(cohort, design):
    with pytest.raises(ValueError, match="cause 2.*competing_estimator=IPWCoxRegressor"):
        CompetingRisks(LangholzBorgan()).fit(*design.align(cohort[0]))


def test_other_causes_come_from_everyone(cohort, design):
    X, y = cohort
    model = CompetingRisks(IPWCoxRegressor(), cohort=X[KNOWN]).fit(*design.align(X))
    other = full_cohort(make_outcome(y["cause"] == 2, y["time"]))
    assert_allclose(model.estimators_[2].coef_, IPWCoxRegressor().fit(X[KNOWN], other).coef_)
    assert model.summary().index.tolist() == [
        (1, "age"), (1, "sex[M]"), (1, "marker"), (2, "age"), (2, "sex[M]")
    ]  # fmt: skip
    assert_array_equal(model.coef_, model.estimators_[1].coef_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_risks_and_survival_add_up_to_one_at_any_covariates(model):
    grid = [-1e6, -30, -3, 0, 3, 8, 30, 1e6]
    new = pd.DataFrame([(a, "M", m) for a in grid for m in grid], columns=[*KNOWN, "marker"])
    times = model.unique_times_
    curves = [model.predict_cumulative_incidence_function(new, True, cause=k) for k in (1, 2)]
    assert_allclose(sum(curves) + model.predict_survival_function(new, True), 1, atol=1e-10)
    risks = [model.predict_cumulative_risk(new, times, cause=k) for k in (1, 2)]
    assert_allclose(risks, curves, rtol=5e-6, atol=1e-13)
    assert sum(risks).max() <= 1
    assert sum(curves).max() <= 1
    risk, lower, upper = model.predict_risk_interval(new, [0, 10])
    assert ((lower >= 0) & (lower <= risk) & (risk <= upper) & (upper <= 1)).all()
    curve = model.predict_cumulative_incidence_function(new[27:28])[0]
    assert curve(0) == 0
    assert curve(times[50]) == pytest.approx(curves[0][27, 50])


@pytest.mark.parametrize("use_cohort", [False, True])
def test_split_follow_up_changes_nothing(cohort, design, use_cohort):
    X, y = cohort
    late = y["time"] > 4
    split = make_outcome(
        np.r_[y["cause"] * ~late, y["cause"][late]],
        np.r_[y["time"].clip(max=4), y["time"][late]],
        np.r_[np.zeros(len(y)), np.full(late.sum(), 4.0)],
    )
    finer = design.with_outcome(split, subject=X.index.append(X.index[late]))
    model = CompetingRisks(IPWCoxRegressor(), cohort=X[KNOWN] if use_cohort else None)
    whole, parts = (model.fit(*d.align(X)).predict_risk_interval(X[:5], 9) for d in (design, finer))
    assert_allclose(parts, whole, rtol=1e-7)


def test_pipelines_and_a_sampler_in_front(cohort, design, model):
    X, y = cohort
    sampler = NCCSampler(2, match="sex", cause=1, random_state=0)
    expected = model.predict_risk_interval(X[:5], 10)
    pipe = make_pipeline(sampler, CompetingRisks(IPWCoxRegressor())).fit(X, y)
    assert_allclose(predict_risk_interval(pipe, X[:5], 10), expected)
    numbers = X.assign(sex=X["sex"] == "M")
    scaled = CompetingRisks(make_pipeline(StandardScaler(), IPWCoxRegressor()))
    scaled.fit(*design.align(numbers))
    assert_allclose(scaled.predict_risk_interval(numbers[:5], 10), expected, rtol=1e-5)


def test_a_sampler_in_front_keeps_the_test_fold_out_of_the_cohort(cohort):
    X, y = cohort[0].reset_index(drop=True), cohort[1]
    pipe = make_pipeline(
        NCCSampler(cause=1, random_state=0), CompetingRisks(IPWCoxRegressor(), cohort=X[KNOWN])
    )
    folds = KFold(2, shuffle=True, random_state=0)
    result = cross_validate(pipe, X, y, cv=folds, return_estimator=True, error_score="raise")
    train, _ = next(folds.split(X))
    other = full_cohort(make_outcome(y["cause"] == 2, y["time"])[train])
    expected = IPWCoxRegressor().fit(X.loc[train, KNOWN], other).coef_
    assert_allclose(result["estimator"][0][-1].estimators_[2].coef_, expected)


@pytest.mark.parametrize("cause", [1, 2])
def test_scorers_take_the_models_cause(cohort, design, cause):
    X, y = design.align(cohort[0])
    model = CompetingRisks(IPWCoxRegressor(), cause=cause).fit(X, y)
    risk = model.predict_cumulative_risk(X, 8)
    assert metrics.make_auc_scorer(8)(model, X, y) == pytest.approx(
        metrics.time_dependent_auc(y, risk, 8, cause=cause)
    )
    assert model.score(X, y) == metrics.make_concordance_scorer()(model, X, y) > 0.6
    assert metrics.observed_expected_ratio(y, risk, 8, cause=cause) == pytest.approx(1, abs=0.05)


def test_search_over_the_inner_model(cohort, design):
    model = CompetingRisks(IPWCoxRegressor(), cohort=cohort[0][KNOWN])
    search = GridSearchCV(
        model, {"estimator__alpha": [1e5, 0.0]}, scoring=metrics.make_brier_scorer(8), cv=3
    )
    assert search.fit(*design.align(cohort[0])).best_params_ == {"estimator__alpha": 0.0}


def test_sample_weight_and_one_warning(cohort):
    X, y = cohort[0][:300], cohort[1][:300]
    weight = np.random.default_rng(0).integers(0, 4, 300)
    with pytest.warns(NoDesignWarning) as caught:
        repeated = CompetingRisks(IPWCoxRegressor()).fit(
            X.loc[X.index.repeat(weight)], y.repeat(weight)
        )
    assert len(caught) == 1
    for outcome in (y, full_cohort(y)):
        weighted = clone(repeated).fit(X, outcome, sample_weight=weight)
        assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-7)


def test_a_stratum_without_one_cause_warns_only_for_that_cause(cohort):
    X, y = cohort
    y = make_outcome(np.where((X["sex"] == "M") & (y["cause"] == 2), 0, y["cause"]), y["time"])
    model = CompetingRisks(IPWCoxRegressor(strata="sex")).fit(X, full_cohort(y))
    men = X[X["sex"] == "M"][:5]
    alone = model.estimators_[1].predict_cumulative_risk(men, 5)
    assert_allclose(model.predict_cumulative_risk(men, 5), alone)
    with pytest.warns(ExtrapolationWarning, match="no event"):
        assert not model.predict_cumulative_risk(men, 5, cause=2).any()


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"estimator": CoxPHSurvivalAnalysis()}, TypeError, "proportional hazards model of this"),
        ({"competing_estimator": "cox"}, TypeError, "`competing_estimator` must be"),
        ({"estimator": FrozenEstimator(IPWCoxRegressor())}, TypeError, "frozen"),
        ({"estimator": make_pipeline(NCCSampler(), IPWCoxRegressor())}, ValueError, "sampler"),
        ({"cause": 3}, ValueError, r"its causes are \[1, 2\]"),
        ({"cause": None}, ValueError, "`cause` must be"),
        ({"cohort": KNOWN}, TypeError, "`cohort` must be a pandas DataFrame"),
    ],
)
def test_bad_parameters(cohort, design, parameters, error, message):
    with pytest.raises(error, match=message):
        CompetingRisks(**{"estimator": IPWCoxRegressor()} | parameters).fit(
            *design.align(cohort[0])
        )


def test_a_cohort_that_does_not_go_with_the_sample_is_refused(cohort, design):
    known = cohort[0][KNOWN]
    X, y = design.align(cohort[0])
    for table, rows, outcome, message in [
        (known, X.assign(age=X["age"] * 2), y, "'age' differs"),
        (known, X.drop(columns="sex"), y, "lacks the columns"),
        (X[KNOWN], X, y, "`cohort` has no row for"),
        (known.reset_index(drop=True), X, y, "only row numbers"),
        (known, X, rewrite(y, time=y["time"] * 2), "was edited"),
        (known, X, with_weights(make_outcome(y["cause"], y["time"]), y["weight"]), "linked"),
    ]:
        with pytest.raises(ValueError, match=message):
            CompetingRisks(IPWCoxRegressor(), cohort=table).fit(rows, outcome)


def test_bad_predictions(cohort, design, model):
    X, y = design.align(cohort[0])
    with pytest.raises(ValueError, match=r"has the causes \[1, 2\]"):
        model.predict_cumulative_risk(X, 5, cause=0)
    with pytest.raises(ValueError, match="past the end of follow-up"):
        model.predict_cumulative_risk(X, 50)
    with pytest.raises(ValueError, match="penalised"):
        CompetingRisks(IPWCoxRegressor(alpha=1.0)).fit(X, y).predict_risk_interval(X, 5)


@pytest.mark.parametrize("use_cohort", [False, True])
@pytest.mark.parametrize("start", ["shared", "few", "all different"])
def test_many_intervals_at_once_are_those_of_a_few(cohort, design, use_cohort, start):
    X = cohort[0][:700].copy()
    X.loc[X.index[:3], "age"] = [4.5, 8, -6]
    model = CompetingRisks(
        IPWCoxRegressor(strata="sex"), cohort=cohort[0][KNOWN] if use_cohort else None
    ).fit(*design.align(cohort[0]))
    starts = {"shared": np.ones(700), "few": np.arange(700) % 3, "all different": X["marker"] % 2}
    begin = np.asarray(starts[start])
    many = model.predict_risk_interval(X, [0.5, 8], start=1 if start == "shared" else begin)
    few = model.predict_risk_interval(X[:45], [0.5, 8], start=begin[:45])
    assert_allclose(many.risk[:45], few.risk, rtol=1e-12)
    assert_allclose((many.upper - many.lower)[:45], few.upper - few.lower, rtol=2e-3)


def test_heterogeneity_is_the_interaction_in_the_stacked_data(cohort):
    """Lunn and McNeil (1995): a copy of each person for each cause, clustered by person."""
    X, y = (part[:900] for part in cohort)
    weight = np.random.default_rng(0).uniform(1, 4, 900)
    cause = np.where((y["cause"] == 2) & (np.arange(900) % 2 == 0), 3, y["cause"])
    copies = pd.concat([X.assign(cause=f"c{k}") for k in (1, 2, 3)], ignore_index=True)
    events = np.concatenate([cause == k for k in (1, 2, 3)])
    stacked = with_weights(
        make_outcome(events, np.tile(y["time"], 3)), np.tile(weight, 3), subject=np.tile(X.index, 3)
    )
    cox = IPWCoxRegressor(formula="age + sex + marker", variance="robust")
    joint = clone(cox).set_params(formula="(age + sex + marker) * cause", strata="cause")
    expected = joint.fit(copies, stacked).test_terms().filter(like=":", axis=0)
    model = CompetingRisks(cox).fit(X, with_weights(make_outcome(cause, y["time"]), weight))
    assert_allclose(model.test_heterogeneity(), expected, rtol=1e-6)
    assert model.test_heterogeneity(causes=[2, 3])["df"].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="two or more causes"):
        model.test_heterogeneity(causes=[2])


def test_heterogeneity_compares_like_with_like(cohort, design):
    X, y = design.align(cohort[0])

    def tested(formula, **options):
        cox = IPWCoxRegressor(formula=formula, **options)
        model = CompetingRisks(cox, competing_estimator=cox.__sklearn_clone__(), cohort=known)
        model.set_params(estimator__formula=f"{formula} + marker")
        return model.fit(X, y).test_heterogeneity()

    known = cohort[0][KNOWN]
    plain = tested("age + sex", strata="sex")
    assert plain["df"].to_dict() == {"age": 1, "sex": 0}
    # The sample and the cohort give different standard deviations, and different quartiles.
    assert_allclose(tested("per_sd(age) + sex", strata="sex"), plain, rtol=1e-6)
    with pytest.raises(ValueError, match="different columns"):
        tested("quantiles(age)")
    with pytest.raises(ValueError, match="penalised"):
        tested("age", alpha=1)


def test_an_equation_gives_the_incidence_and_refuses_a_pipeline(cohort, design, model):
    X = cohort[0][:50]
    equation = model.to_risk_equation([4, 8])
    expected = model.predict_cumulative_risk(X, [4, 8])
    assert_allclose(equation.predict_cumulative_risk(X, [4, 8]), expected, atol=5e-4)
    piped = CompetingRisks(make_pipeline(StandardScaler(), IPWCoxRegressor()))
    with pytest.raises(ValueError, match="is a pipeline"):
        piped.fit(*design.align(cohort[0][["age"]])).to_risk_equation(4)
