"""People who could never be sampled: what the warning blames, and their competing events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sknccs
from sknccs import CompetingRisks, DesignWarning, IPWCoxRegressor, NCCDesign, NCCSampler


def early_exits(share, code, n=6000, seed=0, delayed=False):
    """`share` of the cohort leave in the first month, with cause `code`; no case comes so soon."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(0, 2, n)})
    onset, death = 0.25 + rng.exponential(100 * np.exp(-0.5 * X["x"])), rng.exponential(40, n)
    early = np.where(rng.random(n) < share, rng.uniform(0.01, 1 / 12, n), np.inf)
    time = np.minimum.reduce([onset, death, early, np.full(n, 10)])
    cause = np.select([time == onset, time == death, time == early], [1, 2, code], 0)
    entry = np.minimum(rng.uniform(0, 0.005, n), time / 2) if delayed else None
    return X, sknccs.make_outcome(cause, time, entry)


def draw(X, y, says, **options):
    with pytest.warns(DesignWarning, match=says) as caught:
        design = NCCSampler(2, cause=1, random_state=0, **options).fit(X, y).design_
    (warning,) = caught
    assert "too fine" not in str(warning.message)
    return design


def test_early_dropouts_count_by_their_number():
    X, y = early_exits(0.2, 0)
    design = draw(X, y, r"2\d\.\d% of the cohort, with 0\.\d% .* left before the first case")
    with pytest.warns(DesignWarning, match="left before the first case"):
        assert "left before the first case" in str(design.summary())
    unsampled = design.inclusion_probability == 0
    assert design.add_cases(unsampled).summary().unrepresented_share == 0


def test_early_deaths_count_by_their_events_with_or_without_a_linked_cohort():
    X, y = early_exits(0.06, 2)
    rows = draw(X, y, r"of its events of cause 2,.*left before", match="sex").subjects
    with pytest.warns(DesignWarning, match="of its events of cause 2,.*left before"):
        NCCDesign.from_unlinked(
            X.loc[rows], y[rows], X, y, n_controls=2, match="sex", cases=y["cause"][rows] == 1
        )


def test_a_long_wait_for_the_first_case_is_not_blamed_on_matching():
    rng = np.random.default_rng(0)
    onset, end = 6 + rng.exponential(60, 3000), np.minimum(rng.exponential(12, 3000), 15)
    y = sknccs.make_outcome(onset < end, np.minimum(onset, end))
    draw(pd.DataFrame({"sex": rng.integers(0, 2, 3000)}), y, "person-time.*left", match="sex")


@pytest.mark.parametrize("form", ["plain", "stratified", "delayed entry"])
def test_competing_risks_count_the_deaths_before_the_first_case(form):
    delayed = form == "delayed entry"
    X, y = early_exits(0.2, 2, delayed=delayed)
    design = draw(X, y, "cause 2", match="sex")
    model = CompetingRisks(IPWCoxRegressor(strata="sex" if form == "stratified" else None))
    sample, y_ncc = design.align(X)
    # Plain weights know nothing of the cohort, and give the risks of those left at the first case.
    plain = sknccs.make_outcome(y_ncc["cause"], y_ncc["time"], y_ncc["entry"] if delayed else None)
    survivors = clone(model).fit(sample, sknccs.with_weights(plain, y_ncc["weight"]))
    model.fit(sample, y_ncc)
    first_case = y["time"][y["cause"] == 1].min()
    early = model.predict_cumulative_risk(X, first_case - 1e-6, cause=2, start=0)
    assert early.mean() == pytest.approx(np.mean(y["time"] < first_case), rel=0.03)
    assert_allclose(
        model.predict_cumulative_risk(X, 9, start=0),
        (1 - early) * survivors.predict_cumulative_risk(X, 9, start=0),
        rtol=1e-3,
    )


def test_the_early_risk_has_the_binomial_error_of_the_cohort():
    X, y = early_exits(0.2, 2)
    sample = draw(X, y, "cause 2").align(X[["x"]])
    model, expected = CompetingRisks(IPWCoxRegressor()), np.sqrt(0.2 * 0.8 / len(X))
    centre = pd.DataFrame({"x": [np.average(sample[0]["x"], weights=sample[1]["weight"])]})
    _, lower, upper = model.fit(*sample).predict_risk_interval(centre, 0.1, cause=2)
    assert_allclose((upper - lower) / 3.92, expected, rtol=0.15)

    def early_risk(fitted, X, y):
        return np.average(fitted.predict_cumulative_risk(X, 0.1, cause=2), weights=y["weight"])

    result = sknccs.perturb(
        model, *sample, statistics={"risk": early_risk}, n_resamples=40, random_state=0
    )
    assert_allclose(result.standard_error["risk"], expected, rtol=0.35)
