"""What must leave every metric unchanged, and what every metric must refuse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sknccs import metrics
from tests.metrics import twins

data = st.builds(
    twins.draw,
    st.integers(0, 10**6),
    n=st.just(200),
    delayed=st.booleans(),
    n_causes=st.integers(1, 2),
    tied=st.booleans(),
)
few = settings(max_examples=10)


def score(d, unit=1):
    return twins.every_metric(
        d.y, d.base, d.risk, 6 * unit, tau=8 * unit, cause=1, sample_weight=d.weight
    )


@few
@given(data)
def test_integer_weights_equal_repeated_rows(d):
    repeated = d.take(np.repeat(np.arange(200), d.weight.astype(int)))
    assert score(replace(repeated, weight=None)) == pytest.approx(score(d))


@few
@given(data, st.permutations(range(200)))
def test_order_of_rows(d, order):
    assert score(d.take(order)) == pytest.approx(score(d))


@few
@given(data, st.sampled_from([1e-7, 0.1, 1 / 365.25, 86_400]))
def test_units_of_time_and_of_weight(d, unit):
    entry = None if d.entry is None else d.entry * unit
    scaled = replace(d, entry=entry, time=d.time * unit, weight=d.weight * unit)
    assert score(scaled, unit) == pytest.approx(score(d))


def test_inputs_are_left_unchanged():
    d = twins.draw(0, delayed=True)
    y = d.y
    for array in (y, d.base, d.risk, d.weight):
        array.flags.writeable = False
    assert twins.every_metric(y, d.base, d.risk, 6, tau=8, sample_weight=d.weight) == score(d)


RANKING = [
    lambda y, r: metrics.weighted_concordance_index(y, r),
    lambda y, r: metrics.time_dependent_auc(y, r, 6),
    lambda y, r: metrics.time_dependent_roc(y, r, 6).tpr.sum(),
    lambda y, r: metrics.threshold_accuracy(y, r, 6, fpr=0.3).tpr,
]
PROBABILITY = [
    lambda y, r: metrics.brier_score(y, r, 6),
    lambda y, r: metrics.calibration_table(y, r, 6),
    lambda y, r: metrics.calibration_slope(y, r, 6),
    lambda y, r: metrics.integrated_calibration_index(y, r, 6),
    lambda y, r: metrics.observed_expected_ratio(y, r, 6),
    lambda y, r: metrics.net_benefit(y, r, 6),
    lambda y, r: metrics.net_reclassification_improvement(y, np.zeros(len(y)), r, 6),
    lambda y, r: metrics.integrated_discrimination_improvement(y, r, np.zeros(len(y)), 6),
]


@pytest.mark.parametrize("metric", RANKING)
def test_ranking_metrics_take_any_increasing_function_of_risk(metric):
    d = twins.draw(0)
    assert metric(d.y, 100 * np.log(d.risk)) == pytest.approx(metric(d.y, d.risk))


@pytest.mark.parametrize("metric", PROBABILITY)
def test_percentages_and_scores_are_not_probabilities(metric):
    d = twins.draw(0)
    for risk in (100 * d.risk, d.risk - 0.3):
        with pytest.raises(ValueError, match="must hold probabilities"):
            metric(d.y, risk)


@pytest.mark.parametrize("metric", RANKING + PROBABILITY)
def test_bad_risks_and_an_unnamed_cause(metric):
    d = twins.draw(0)
    with pytest.raises(ValueError, match="69 values but `y` has 70 rows"):
        metric(d.y, d.risk[1:])
    with pytest.raises(ValueError, match="1 missing value"):
        metric(d.y, np.r_[np.nan, d.risk[1:]])
    with pytest.raises(ValueError, match="Say which one"):
        metric(twins.draw(0, n_causes=2).y, d.risk)


def test_series_in_different_orders():
    d = twins.draw(0)
    base, risk = pd.Series(d.base), pd.Series(d.risk)
    with pytest.raises(ValueError, match="another order"):
        metrics.net_reclassification_improvement(d.y, base, risk.sort_values(), 6)
    with pytest.raises(ValueError, match="another order"):
        metrics.weighted_concordance_index(d.y, risk[::-1], sample_weight=pd.Series(d.weight))


@pytest.mark.parametrize(
    ("metric", "options", "message"),
    [
        (metrics.threshold_accuracy, {}, "exactly one"),
        (metrics.threshold_accuracy, {"fpr": 0.1, "threshold": 0.1}, "exactly one"),
        (metrics.threshold_accuracy, {"fpr": 5}, "`fpr`"),
        (metrics.threshold_accuracy, {"threshold": np.nan}, "`threshold`"),
        (metrics.net_benefit, {"thresholds": [5, 20]}, "`thresholds`"),
        (metrics.net_benefit, {"thresholds": [0.2, 0.1]}, "rising"),
        (metrics.calibration_table, {"n_groups": 0}, "`n_groups`"),
        (metrics.calibration_table, {"cutoffs": [5, 20]}, "`cutoffs`"),
    ],
)
def test_bad_options(metric, options, message):
    d = twins.draw(0)
    with pytest.raises(ValueError, match=message):
        metric(d.y, d.risk, 6, **options)


def test_risks_that_have_no_calibration_slope():
    d = twins.draw(0)
    event, _ = twins.status(d, 6)
    for risk, message in [
        (np.full(70, 0.2), "same for everyone"),
        (0.1 + event / 2, "separates"),
        (np.zeros(70), "exactly 0 or 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            metrics.calibration_slope(d.y, risk, 6)
