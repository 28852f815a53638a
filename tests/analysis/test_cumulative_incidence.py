"""Incidence curves against R, a slow loop, and the cohort."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sknccs import (
    ExtrapolationWarning,
    NCCSampler,
    NoDesignWarning,
    cumulative_incidence,
    full_cohort,
    make_outcome,
    with_weights,
)
from sknccs._numerics.kaplan_meier import AalenJohansen
from sknccs.plotting import IncidenceDisplay
from tests.design.every_design import cohort, designs

R = json.loads((Path(__file__).parents[1] / "reference" / "survfit.json").read_text())
LIMITS = ["risk", "lower", "upper"]


@pytest.mark.parametrize("curve", R["curves"], ids=lambda c: str(list(c.values())[:3]))
def test_agrees_with_survfit(curve):
    rows, start = pd.DataFrame(R["rows"]), curve["start"]
    event = rows["cause"] if curve["competing"] else rows["cause"] > 0
    times = (rows["age"] + rows["time"], rows["age"]) if start else (rows["time"],)
    y = with_weights(make_outcome(event, *times), rows["weight"])
    table = cumulative_incidence(y, R["times"], by=rows["male"], cause=1, start=start)
    table = table[table["group"] == curve["male"]]
    for column in {*LIMITS, "n_at_risk"} & set(curve):
        assert_allclose(table[column], curve[column], atol=1e-8)
    if curve["competing"]:
        risk, _, upper = table[LIMITS].to_numpy().T
        margin = np.log(np.log1p(-upper) / np.log1p(-risk))
        error = margin / 1.959964 * (risk - 1) * np.log1p(-risk)
        assert_allclose(error, curve["standard_error"], rtol=1e-6)


def slow_incidence(entry, time, weight, cause, horizon):
    risk, free = 0.0, 1.0
    for t in np.unique(time[(cause > 0) & (time <= horizon)]):
        at_risk = weight[(entry < t) & (t <= time)].sum()
        risk += free * weight[(time == t) & (cause == 1)].sum() / at_risk
        free *= 1 - weight[(time == t) & (cause > 0)].sum() / at_risk
    return risk


@given(st.integers(0, 10**6))
def test_contributions_are_derivatives_of_the_loop(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 3, 12).astype(float)
    time, cause = entry + rng.integers(1, 5, 12), rng.integers(0, 3, 12)
    weight = rng.uniform(1, 4, 12)
    fit = AalenJohansen(entry, time, weight, cause > 0, cause == 1)
    risk = slow_incidence(entry, time, weight, cause, 4)
    moved = [slow_incidence(entry, time, weight * (1 + 1e-7 * e), cause, 4) for e in np.eye(12)]
    assert fit.risk(np.array([4.0])) == pytest.approx(risk)
    assert_allclose(
        fit.contributions(np.array([4.0]))[:, 0], (moved - risk * np.ones(12)) * 1e7, atol=1e-6
    )


def test_the_whole_curve_and_its_ends():
    y = full_cohort(make_outcome([1, 1, 0, 1, 0, 1], [0, 2, 3, 4, 1, 2]))
    by = pd.Categorical(list("bbbbaa"), categories=["b", "a"])
    table = cumulative_incidence(y, [0, 2.5, 4], by=by)
    assert table["group"].tolist() == list("bbbaaa")
    assert_allclose(table["risk"], [0.25, 0.5, 1, 0, np.nan, np.nan])
    assert_allclose(table["n_at_risk"], [4, 2, 1, 2, 0, 0])
    whole = cumulative_incidence(y, by=by).set_index(["group", "time"])
    assert_allclose(whole.loc["b"].loc[[0, 2.5, 4]], table.iloc[:3, 2:])
    assert (whole["lower"] <= whole["risk"]).all() and (whole["risk"] <= whole["upper"]).all()


def test_split_rows_give_the_same_curve():
    whole, split = (
        cumulative_incidence(designs()[name].y, [2, 5], start=1)
        for name in ("sampled", "several_rows")
    )
    assert_allclose(split.iloc[:, 1:], whole.iloc[:, 1:])


def test_refusals_and_warnings():
    X, y = designs()["sampled"].align(cohort())
    aged = full_cohort(make_outcome(y["event"], y["time"] + X["age"], y["entry"] + X["age"]))
    with pytest.raises(ValueError, match="`start` is required"):
        cumulative_incidence(aged, 5)
    with pytest.raises(ValueError, match="Nobody in `y` is followed"):
        cumulative_incidence(aged, 70, start=60)
    with pytest.warns(ExtrapolationWarning, match="Nobody is at risk until 60"):
        cumulative_incidence(aged, 15, start=55, by=X["age"].to_numpy() >= 60)
    with pytest.raises(ValueError, match="order"):
        cumulative_incidence(y, 5, start=1, by=X["sex"].sort_values())
    with pytest.raises(TypeError, match="not a name"):
        cumulative_incidence(y, 5, start=1, by="sex")
    with pytest.raises(ValueError, match="no weights"):
        cumulative_incidence(designs()["matched_only"].y)
    with pytest.warns(NoDesignWarning):
        cumulative_incidence(make_outcome(y["event"], y["time"]), 5)


def test_the_origin_of_a_curve_survives_a_file_and_a_join():
    rng = np.random.default_rng(0)
    entry = rng.uniform(40, 60, 400)
    y = full_cohort(make_outcome(rng.random(400) < 0.3, entry + rng.uniform(1, 20, 400), entry))
    table = pd.concat([cumulative_incidence(y, start=age) for age in (50, 60)])
    display = IncidenceDisplay(pd.read_csv(io.StringIO(table.to_csv()))).plot(until=10)
    assert_allclose([line.get_xdata()[[0, -1]] for line in display.lines_], [[50, 60], [60, 70]])
    assert [line.get_label() for line in display.lines_] == ["all, from 50", "all, from 60"]
    at_60 = f"{((entry < 60) & (y['time'] >= 60)).sum()}"
    assert [text.get_text() for text in display.texts_].count(at_60) == 2
    pyplot.close(display.figure_)


def test_a_long_curves_interpolated_limits_are_close_to_the_exact_ones(monkeypatch):
    rng = np.random.default_rng(0)
    ends = rng.exponential([10, 30, 15], (4000, 3))
    cohort = pd.DataFrame({"sex": rng.random(4000) < 0.5})
    sampler = NCCSampler(match="sex", cause=1, random_state=0)
    y = sampler.fit(cohort, make_outcome(ends.argmin(axis=1), ends.min(axis=1))).design_.y
    monkeypatch.setattr("sknccs.analysis._incidence._MOST_CELLS", 0)
    curve = cumulative_incidence(y, cause=1)
    exact = cumulative_incidence(y, curve["time"], cause=1)
    assert_allclose(curve["risk"], exact["risk"], rtol=1e-12)
    widths = [table["upper"] - table["lower"] for table in (curve, exact)]
    assert not np.allclose(*widths, rtol=1e-9)
    assert_allclose(*widths, rtol=0.005)
