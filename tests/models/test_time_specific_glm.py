"""TimeSpecificGLM against R, a general optimiser, numerical influence and known truths."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.model_selection import KFold, cross_validate

from sknccs import (
    CaseCohortSampler,
    ExtrapolationWarning,
    NCCDesign,
    NCCSampler,
    TimeSpecificGLM,
    full_cohort,
    make_outcome,
    with_weights,
)
from sknccs.metrics import make_auc_scorer, make_brier_scorer

LINKS = {"logit": stats.logistic, "cloglog": stats.gumbel_l, "probit": stats.norm}


def make_cohort(n, seed, effect=0.5):
    """Under the cloglog link the intercept at time t is log(t / 2)."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(2, size=n).astype(float)})
    failure = rng.exponential(2 * np.exp(-effect * (X.a - X.b)))
    censoring = rng.exponential(1.0, n)
    return X, make_outcome(failure < censoring, np.minimum(failure, censoring))


@pytest.fixture(scope="module")
def study():
    X, y = make_cohort(1500, 0)
    return X, y, NCCSampler(case_fraction=0.5, random_state=0).fit(X, y).design_


@pytest.mark.parametrize("events", ["horvitz-thompson", "case-fraction", "samuelsen"])
def test_agrees_with_nccipw(shared_reference, events):
    answer = json.loads((shared_reference / "subset_of_events.json").read_text())[events]
    d = pd.read_csv(shared_reference / "subset_of_events.csv", index_col="id")
    design = NCCDesign.from_indicator(
        d,
        make_outcome(d.status, d.time),
        d.marker2.notna(),
        n_controls=3,
        cases=d.case == 1,
        match="Mvar1",
        caliper={"Mvar2": 1},
    ).reweight(events=events)
    model = TimeSpecificGLM(1, censoring="independent").fit(
        *design.align(d[["marker1", "marker2"]])
    )
    expected = list(answer["logit"]["coef"].values())
    assert_allclose([model.intercept_, *model.coef_], expected, atol=1e-3)


@settings(max_examples=9)
@given(st.integers(0, 10_000), st.sampled_from(list(LINKS)))
def test_maximises_the_doubly_weighted_likelihood(seed, link):
    X, y = make_cohort(150, seed)
    sampling = np.random.default_rng(seed).uniform(1, 3, len(y))
    time, event = y["time"], y["event"]
    staying = 1 - ~event * sampling / [sampling[time >= t].sum() for t in time]
    followed = [staying[time < min(t, 1)].prod() for t in time]
    weight, by_then = sampling * (event | (time > 1)) / followed, event & (time <= 1)

    def loss(b):
        predictor = b[0] + X.to_numpy() @ b[1:]
        return -weight @ np.where(
            by_then, LINKS[link].logcdf(predictor), LINKS[link].logsf(predictor)
        )

    best = optimize.minimize(loss, np.zeros(3)).x
    model = TimeSpecificGLM(1, link=link, censoring="independent").fit(X, with_weights(y, sampling))
    assert_allclose([model.intercept_, *model.coef_], best, atol=1e-4)
    assert_allclose(model.predict_cumulative_risk(X, 1), LINKS[link].cdf(model.predict(X)))


@pytest.mark.parametrize(
    ("link", "closes", "censoring"),
    [
        ("logit", True, "independent"),
        ("cloglog", False, "independent"),
        ("probit", False, "independent"),
        ("probit", True, "auto"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_variance_is_that_of_the_numerical_influence(link, closes, censoring):
    X, y = make_cohort(70, 3)
    end = 0.8 if closes else np.inf
    y = make_outcome(y["event"] & (y["time"] < end), np.minimum(np.ceil(y["time"] * 10) / 10, end))

    def params(weights):
        model = TimeSpecificGLM(0.8, link=link, censoring=censoring).fit(
            X, y, sample_weight=weights
        )
        return np.r_[model.intercept_, model.coef_]

    for weight in (np.ones(70), np.linspace(1, 5, 70)):
        base = params(weight)
        slopes = np.array([params(weight * (1 + 1e-5 * row)) - base for row in np.eye(70)]) / 1e-5
        outcome = with_weights(y, weight) if np.ptp(weight) else full_cohort(y)
        table = TimeSpecificGLM(0.8, link=link, censoring=censoring).fit(X, outcome).summary()
        assert_allclose(table.standard_error, np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_standard_errors_hold_in_a_fold_of_a_sampled_study():
    values, errors = [], []
    for seed in range(300):
        X, y = make_cohort(2000, seed)
        X, y = CaseCohortSampler(1200, random_state=seed).fit(X, y).design_.align(X)
        table = (
            TimeSpecificGLM(1, link="cloglog", censoring="independent")
            .fit(X[::2], y[::2])
            .summary()
        )
        values.append(table.coefficient)
        errors.append(table.standard_error)
    spread = np.std(values, axis=0)
    assert (np.abs(np.mean(values, axis=0) - [np.log(0.5), 0.5, -0.5]) < 0.25 * spread).all()
    assert_allclose(np.mean(errors, axis=0), spread, rtol=0.12)


@pytest.mark.parametrize("through", ["a covariate", "entry"])
def test_censoring_may_go_with_risk(through):
    rng, n = np.random.default_rng(0), 20_000
    X, frail = pd.DataFrame({"a": rng.normal(size=n)}), rng.normal(size=n)
    hidden = X.a if through == "a covariate" else frail
    entry = None if through == "a covariate" else 50 + frail
    failure = rng.exponential(3 * np.exp(-0.3 * X.a - hidden))
    censoring = rng.exponential(1.5 * np.exp(-hidden))

    def coefficients(end, **options):
        time = np.minimum(failure, end) + (0 if entry is None else entry)
        model = TimeSpecificGLM(1, **options).fit(
            X, full_cohort(make_outcome(failure < end, time, entry))
        )
        return model.summary()

    truth, found = coefficients(2).coefficient, coefficients(censoring)
    assert (abs(found.coefficient - truth) < 2 * found.standard_error).all()
    biased = coefficients(censoring, censoring="independent")
    assert (abs(biased.coefficient - truth) > 4 * biased.standard_error).any()


@pytest.mark.parametrize("censoring", ["auto", "independent"])
def test_an_offset_keeps_a_coefficient_of_one(study, censoring):
    X, y = study[2].align(study[0])
    free = TimeSpecificGLM(1, censoring=censoring).fit(X, y)
    X = X.assign(part=free.coef_[0] * X.a, score=free.predict(X))
    held = TimeSpecificGLM(1, formula="b + offset(part)", censoring=censoring).fit(X, y)
    assert_allclose(held.coef_, [free.coef_[1], 1], atol=1e-6)
    assert_allclose(held.predict(X), X.score, atol=1e-6)
    assert held.standard_errors_[1] == 0 < held.standard_errors_[0]
    alone = TimeSpecificGLM([0.5, 1], formula="offset(score)", censoring=censoring).fit(X, y)
    risk, lower, upper = alone.predict_risk_interval(X, [0.5, 1])
    assert_allclose(
        np.ptp(stats.logistic.ppf(risk) - X[["score"]].to_numpy(), axis=0), 0, atol=1e-9
    )
    assert ((lower < risk) & (risk < upper)).all()


def test_a_formula_cannot_drop_the_intercept(study):
    with pytest.raises(ValueError, match="always has one"):
        TimeSpecificGLM(1, formula="a - 1").fit(*study[2].align(study[0]))


def test_several_horizons_are_separate_models(study):
    X, _, design = study
    X, y = design.align(X)
    both = pickle.loads(pickle.dumps(TimeSpecificGLM([1.0, 0.3]).fit(X, y)))
    assert both.coef_.shape == both.standard_errors_.shape == (2, 2)
    for k, time in enumerate(both.times_):
        one = TimeSpecificGLM(time).fit(X, y)
        pd.testing.assert_frame_equal(both.summary().loc[time], one.summary())
        assert_allclose(both.covariance_[k], one.covariance_)
        assert_allclose(
            both.predict_cumulative_risk(X, [0.1 + 0.2, 1])[:, 1 - k],
            one.predict_cumulative_risk(X, time),
        )
    assert_allclose(both.predict(X), both.intercept_[0] + X @ both.coef_[0])
    with pytest.raises(ValueError, match=r"asks for 0\.5, but .* fitted at 1"):
        both.predict_cumulative_risk(X, [1, 0.5])


def test_the_interval_at_zero_is_the_intercepts(study):
    X, _, design = study
    model = TimeSpecificGLM(1).fit(*design.align(X))
    odds = model.summary(0.9).loc["intercept", ["odds_ratio", "lower", "upper"]].to_numpy()
    interval = model.predict_risk_interval(X[:1] * 0, 1, confidence=0.9)
    assert_allclose(np.ravel(interval), odds / (1 + odds))


def test_split_follow_up_and_a_shifted_column_change_nothing(study):
    X, y, design = study
    middle, never = y["time"] / 2, np.zeros(len(y), dtype=bool)
    rows = make_outcome(np.r_[never, y["event"]], np.r_[middle, y["time"]], np.r_[never, middle])
    split = design.with_outcome(rows, subject=np.r_[X.index, X.index])
    whole = TimeSpecificGLM(1).fit(*design.align(X))
    halves = TimeSpecificGLM(1).fit(*split.align(X + 1e6))
    assert_allclose(
        halves.predict_risk_interval(X + 1e6, 1), whole.predict_risk_interval(X, 1), rtol=1e-6
    )


def test_a_competing_event_is_not_censoring():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=40_000)
    first, second, censoring = rng.exponential(1, (3, len(x)))
    times = np.array([2 * censoring, first / (0.5 + x), second])
    y = full_cohort(make_outcome(times.argmin(axis=0), times.min(axis=0)))
    model = TimeSpecificGLM(1, cause=1).fit(x[:, None], y)
    rate = np.array([0.5, 1.5])
    incidence = rate / (rate + 1) * (1 - np.exp(-rate - 1))
    assert_allclose(model.predict_cumulative_risk([[0], [1]], 1), incidence, atol=0.012)
    with pytest.raises(ValueError, match="cause=1"):
        TimeSpecificGLM(1).fit(x[:, None], y)


def test_start_must_be_the_entry(study):
    X, y, _ = study
    model = TimeSpecificGLM(1, censoring="independent").fit(X, full_cohort(y))
    with pytest.raises(ValueError, match="risks from entry"):
        model.predict_cumulative_risk(X, 1, start=0.5)

    age = np.random.default_rng(0).uniform(40, 80, len(y))
    on_age = full_cohort(make_outcome(y["event"], age + y["time"], age))
    delayed = TimeSpecificGLM(1, censoring="independent").fit(X, on_age)
    assert_allclose(
        delayed.predict_cumulative_risk(X, 1, start=age), model.predict_cumulative_risk(X, 1)
    )
    with pytest.raises(ValueError, match="`start` is required"):
        delayed.predict_cumulative_risk(X, 1)
    with pytest.warns(ExtrapolationWarning, match="does not depend on `start`"):
        delayed.predict_cumulative_risk(X, 1, start=60)
    with_age = TimeSpecificGLM(1).fit(X.assign(age=np.floor(age)), on_age)
    assert with_age.predict_cumulative_risk(X.assign(age=60), 1, start=60).shape == (len(X),)
    with pytest.warns(ExtrapolationWarning, match="not the entry time"):
        with_age.predict_cumulative_risk(X.assign(age=50), 1, start=60)


def test_is_scored_in_cross_validation(study):
    X, _, design = study
    scoring = {"auc": make_auc_scorer(1), "brier": make_brier_scorer(1)}
    folds = KFold(3, shuffle=True, random_state=0)
    scores = cross_validate(TimeSpecificGLM(1), *design.align(X), scoring=scoring, cv=folds)
    assert scores["test_auc"].mean() > 0.6
    assert scores["test_brier"].mean() > -0.25


@pytest.mark.parametrize("link", LINKS)
def test_names_the_columns_that_cannot_be_estimated(study, link):
    X, y, _ = study
    early = y["event"] & (y["time"] <= 1)
    for column, message in [
        (X.a - X.b, "'a', 'b', 'c' are collinear"),
        (7.0, "'c': constant"),
        (~early & (X.a > 1), "'c' runs to infinity"),
        (early & (X.a > 1), "'c' runs to infinity"),
        (early + X.a**2 / 100, "'c' runs to infinity"),
    ]:
        with pytest.raises(ValueError, match=message) as caught:
            TimeSpecificGLM(1, link=link).fit(X.assign(c=column), full_cohort(y))
        assert "alpha" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 100}, "past the end of follow-up"),
        ({"times": [1, 1]}, "repeats"),
        ({"times": 1, "link": "log"}, "`link` must be one of"),
    ],
)
def test_refuses_bad_parameters(study, options, message):
    X, y, _ = study
    with pytest.raises(ValueError, match=message):
        TimeSpecificGLM(**options).fit(X, full_cohort(y))
