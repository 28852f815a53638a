"""The unit of time, and whether it is age, from `make_outcome` to any `y` derived from it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import train_test_split
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from sknccs import CaseCohortSampler, NCCDesign, NCCSampler, full_cohort, make_outcome, with_weights
from sknccs.outcome._api import format_time, read_outcome, time_axis_label

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=300), "event": RNG.random(300) < 0.15})
TABLE["age_in"] = RNG.uniform(50, 52, 300)
TABLE["age_out"] = TABLE["age_in"] + RNG.uniform(6, 10, 300)
AGES = make_outcome(TABLE["event"], TABLE["age_out"], TABLE["age_in"], unit="years")


def scale(y):
    follow_up = read_outcome(y).follow_up
    return follow_up.unit, follow_up.is_age


def drawn(y):
    return NCCSampler(2, random_state=0).fit(TABLE, y).design_


DERIVED = {
    "as made": lambda y: y,
    "a slice": lambda y: y[10:50],
    "a split": lambda y: train_test_split(y, random_state=0)[1],
    "a pickle": lambda y: pickle.loads(pickle.dumps(y)),
    "a cohort": full_cohort,
    "known weights": lambda y: with_weights(y, np.arange(len(y)) + 1)[::2],
    "a nested study": lambda y: pickle.loads(pickle.dumps(drawn(y).align(TABLE)[1]))[5:],
    "a subcohort": lambda y: CaseCohortSampler(0.5, random_state=0).fit_resample(TABLE, y)[1],
    "described sets": lambda y: NCCDesign.from_sets(TABLE, y, drawn(y).sets).y,
    "another outcome": lambda y: drawn(y).with_outcome(y, subject=TABLE.index).y,
}


@pytest.mark.parametrize("how", DERIVED)
def test_the_scale_travels(how):
    assert scale(DERIVED[how](AGES)) == ("years", True)


@pytest.mark.parametrize("y", [AGES, full_cohort(AGES)], ids=["plain", "with a design"])
def test_rescaled_times_lose_their_unit_and_censored_ones_keep_it(y):
    months, censored = y.copy(), y.copy()
    months["time"] *= 12
    months["entry"] *= 12
    assert scale(months) == (None, False)
    censored["event"] &= censored["time"] <= 59
    censored["time"] = np.minimum(censored["time"], 59)
    assert scale(censored) == ("years", True)


def test_y_is_still_an_ordinary_outcome():
    y = make_outcome(TABLE["event"], TABLE["age_out"] - TABLE["age_in"], unit="years")
    plain = Surv.from_arrays(y["event"], y["time"])
    assert type(y) is np.ndarray
    assert y.dtype == plain.dtype
    assert repr(y) == repr(plain)
    other = make_outcome(TABLE["event"], TABLE["age_out"])
    assert len(np.concatenate([y, plain, other])) == 900
    assert (y == plain).all()
    fits = [CoxPHSurvivalAnalysis().fit(TABLE[["x"]], outcome).coef_ for outcome in (y, plain)]
    assert fits[0] == fits[1]
    assert full_cohort(y)["design"][0] == full_cohort(plain)["design"][0]


@pytest.mark.parametrize(
    ("origin", "name", "is_age"),
    [
        ("2001-05-06", "dateOfBirth", True),
        ("2001-05-06", "DOB", True),
        ("1950-05-06", None, True),
        ("2001-05-06", "diagnosed", False),
        ("2001-05-06", None, False),
    ],
)
def test_age_is_inferred_from_the_origin(origin, name, is_age):
    origin = pd.Series([origin], name=name)
    y = make_outcome([1], ["2015-01-01"], ["2005-01-01"], origin=origin, unit="days")
    assert scale(y) == ("days", is_age)


def test_age_is_not_guessed_from_numbers_and_can_be_stated():
    assert scale(make_outcome([1], [70], [60])) == (None, False)
    assert scale(make_outcome([1], pd.Series([70], name="stage_time"))) == (None, False)
    assert scale(make_outcome([1], [70], [60], is_age=True)) == (None, True)
    assert scale(make_outcome(TABLE["event"], TABLE["age_out"], is_age=False)) == (None, False)


def test_wording():
    times = [format_time(*args) for args in [(10.0, "years"), (1, "days"), (2.5, None)]]
    assert times == ["10 years", "1 day", "2.5"]
    assert time_axis_label("years", True) == "Age (years)"
    assert time_axis_label(None) == "Time"
