"""Input that would give a wrong number gets an error or a warning."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from sknccs import ExtrapolationWarning, IPWCoxRegressor, NoDesignWarning, make_outcome

N = 120
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=N), "b": RNG.normal(size=N), "sex": ["F", "M"] * (N // 2)})
EVENT, TIME, W = RNG.random(N) < 0.6, np.linspace(0.1, 10, N), RNG.uniform(1, 3, N)
Y = make_outcome(EVENT, TIME)
ON_AGE = make_outcome(EVENT, 50 + TIME + np.arange(N) % 10, 50 + np.arange(N) % 10)


@pytest.mark.parametrize(
    ("table", "y", "message"),
    [
        (X.head(50), Y, r"`X` has 50 rows but `y` has 120.*set_output"),
        (X.assign(b=X.b.mask(X.index < 3)), Y, r"3 NaN in column 'b'.*drop_unmeasured.*biased"),
        (X, make_outcome(np.zeros(N), TIME), "no events"),
        (X, make_outcome(np.arange(N) % 3, TIME), "CompetingRisks"),
        (X, TIME, "structured array"),
        (X.assign(c=X.a - 2 * X.b), Y, "'a', 'b', 'c' are collinear"),
        (X.assign(c=0.1), Y, "for 'c': constant"),
        (X.assign(c=~EVENT & (X.a > 0)), Y, "of 'c' runs to infinity"),
        (X.assign(c=-TIME), Y, "'c'.* runs to infinity"),
    ],
)
def test_bad_training_data(table, y, message):
    with pytest.raises(ValueError, match=message):
        IPWCoxRegressor().fit(table, y, W)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ties": "exact"}, "`ties` must be one of 'breslow', 'efron'"),
        ({"variance": None}, "`variance` must be one of"),
        ({"strata": "Sex"}, "`strata` names the column 'Sex'"),
        ({"alpha": -1}, "`alpha` must be 0 or more"),
        ({"alpha": np.nan}, "`alpha` has 1 missing"),
        ({"alpha": "auto"}, "`alpha` must be a number"),
        ({"alpha": [1, 2]}, "`alpha` has 2 values but `X` has 3 columns"),
        ({"alpha": {"c": 1}}, "`alpha` names 'c'"),
        ({"l1_ratio": 2}, "`l1_ratio` must be"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        IPWCoxRegressor(**parameters).fit(X, Y, W)


def test_a_column_that_is_constant_within_strata():
    with pytest.raises(ValueError, match="for 'c': constant"):
        IPWCoxRegressor(strata="sex").fit(X.assign(c=0.3 * (X.sex == "M")), Y, W)


def test_the_lasso_checks_its_unpenalised_columns():
    with pytest.raises(ValueError, match="of 'c' runs to infinity"):
        IPWCoxRegressor(alpha={"a": 1}, l1_ratio=1).fit(X.assign(c=~EVENT), Y, W)


def test_forgotten_weights():
    with pytest.warns(NoDesignWarning, match="full_cohort") as caught:
        IPWCoxRegressor().fit(X, Y)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(NoDesignWarning, match="scored without"):
        IPWCoxRegressor().fit(X, Y, W).score(X, Y)


def test_a_failed_refit_leaves_no_model():
    model = IPWCoxRegressor().fit(X, Y, W)
    with pytest.raises(ValueError, match="constant"):
        model.fit(X.assign(a=1), Y, W)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y, {"times": [5, 11]}, "horizon of 11, which is past the end of follow-up"),
        (Y, {"times": 5, "start": 6}, "past the end of follow-up"),
        (Y, {"times": -1}, "`times`"),
        (Y, {"times": []}, "`times` is empty"),
        (Y, {"times": np.nan}, "`times` has 1 missing"),
        (Y, {"times": 1, "start": [1, 2]}, "`start` has 2 values"),
        (Y, {"times": 1, "start": np.nan}, "`start` has 1 missing"),
        (Y, {"times": 1, "start": pd.Series(TIME / 2)[::-1]}, "in another order"),
        (Y, {"times": 1, "confidence": 95}, "`confidence` must be"),
        (ON_AGE, {"times": 10}, "`start` is required"),
        (ON_AGE, {"times": 10, "start": 0}, "nobody .* at risk before 50"),
    ],
)
def test_bad_windows(y, arguments, message):
    with pytest.raises(ValueError, match=message):
        IPWCoxRegressor().fit(X, y, W).predict_risk_interval(X, **arguments)


def test_one_warning_when_some_rows_leave_follow_up():
    model = IPWCoxRegressor().fit(X, ON_AGE, W)
    with pytest.warns(ExtrapolationWarning, match="2 of the 4 .* end.*1 of the 4 rows start") as w:
        model.predict_cumulative_risk(X.head(4), [5, 8], start=[45, 55, 65, 68])
    assert len(w) == 1
    # The first entrant of a cohort is a moment ahead of any training fold that lacks them.
    assert model.predict_cumulative_risk(X.head(1), 10, start=49.99) > 0


def test_strata_that_say_nothing():
    short = make_outcome(EVENT, np.where(X.sex == "M", TIME / 2, TIME))
    model = IPWCoxRegressor(strata="sex").fit(X, short, W)
    with pytest.raises(
        ValueError, match=r"1 rows .* not seen in training.*'X' in the columns 'sex'"
    ):
        model.predict(X.head(2).assign(sex=["F", "X"])[["sex", "b", "a"]])
    with pytest.warns(ExtrapolationWarning, match="60 of the 120 .* their stratum's follow-up"):
        model.predict_cumulative_risk(X, 8)
    model.fit(X, make_outcome(EVENT & (X.sex == "F"), TIME), W)
    with pytest.warns(ExtrapolationWarning, match="60 rows .* no event"):
        model.predict_cumulative_risk(X, 8)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_penalised_fit_has_no_tests_or_intervals(l1_ratio):
    model = IPWCoxRegressor(alpha={"b": 2}, l1_ratio=l1_ratio).fit(X, Y, W)
    table = model.summary()
    assert table[["lower", "upper", "p_value"]].isna().all(axis=None)
    assert table.hazard_ratio.notna().all()
    assert table.note.str.contains("penalised").all()
    with pytest.raises(ValueError, match="penalised fit"):
        model.predict_risk_interval(X, 5)
