"""The table of measures: its values, their influence values, and adding a measure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs import NCCSampler, metrics, with_weights
from sknccs.datasets import make_zhou_cohort
from sknccs.metrics._api import MeasureTable, Predictions
from sknccs.outcome import _api as outcomes
from tests.metrics import twins


def both(table, d):
    extended, base = Predictions(d.risk, d.risk), Predictions(d.base, d.base)
    return table.score(extended), table.score(extended, base)


def test_values_are_those_of_the_metrics():
    d = twins.draw(1, n_causes=2)
    y, options = with_weights(d.y, d.weight + 1), {"cause": 1}
    horizon = outcomes.status_at(outcomes.read_outcome(y), 7, cause=1)
    scores = both(MeasureTable(horizon, cutoffs=np.array([0.3])), d)
    found = {m.key: v for each in scores for m, v in zip(each.measures, each.values, strict=True)}
    one, two = (y, d.risk, 7), (y, d.base, d.risk, 7)
    expected = {
        "c_index": metrics.weighted_concordance_index(y, d.risk, **options),
        "auc": metrics.time_dependent_auc(*one, **options),
        "brier_score": metrics.brier_score(*one, **options),
        "observed_expected_ratio": metrics.observed_expected_ratio(*one, **options),
        "calibration_slope": metrics.calibration_slope(*one, **options),
        "net_benefit[0.3]": metrics.net_benefit(*one, **options)["model"][0.3],
        "idi": metrics.integrated_discrimination_improvement(*two, **options),
    }
    for key, cutoffs in (("nri", [0.3]), ("continuous_nri", None)):
        nri = metrics.net_reclassification_improvement(*two, cutoffs=cutoffs, **options)
        expected |= {key: nri.total, f"{key}_events": nri.events}
        expected[f"{key}_non_events"] = nri.non_events
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("censoring", ["curve", "cox", "imputed"])
def test_influence_values_are_the_numerical_derivatives(censoring, monkeypatch):
    """With ties, folds, delayed entry and a competing cause."""
    monkeypatch.setattr("sknccs.metrics._calibration_slope._MOST_LEVERAGE", 0.0)
    d = twins.draw(3, n=60, delayed=censoring == "cox", n_causes=2)
    weight = d.weight + 1
    status = outcomes.Status.of(outcomes.read_outcome(d.y, weight), 7, 1)
    if censoring == "imputed":
        horizon = outcomes.ImputedStatus(status, d.risk[:, None]).checked()
    else:
        given = outcomes.CensoringCovariates(["base"], d.base[:, None])
        horizon = outcomes.inverse_weights(status, given if censoring == "cox" else None)
    table = MeasureTable(horizon, cutoffs=np.array([0.3]), fold=d.stratum)
    single, paired = both(table, d)
    extended, base = Predictions(d.risk, d.risk), Predictions(d.base, d.base)

    def values(weight):
        outcome = outcomes.read_outcome(d.y, weight)
        moved = outcome, horizon.adjustment.weigh(outcome), extended
        return np.r_[single.replicate(*moved), paired.replicate(*moved, base)]

    original = np.r_[single.values, paired.values]
    slopes = np.array([(values(weight * (1 + 1e-6 * e)) - original) / 1e-6 for e in np.eye(60)])
    influence = np.hstack([single.influence(), paired.influence()])
    assert_allclose(influence, slopes, atol=2e-5)
    assert_allclose(table.standard_errors(influence), np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_an_undefined_measure_leaves_the_others():
    cohort, y = make_zhou_cohort(1000, random_state=0)
    _, y = NCCSampler(random_state=0).fit_resample(cohort, y)
    table = MeasureTable(outcomes.status_at(outcomes.read_outcome(y), 1))
    scores = table.score(Predictions(np.full(len(y), 0.1), None))
    missing = np.isnan(scores.values)
    assert {"C-index", "Calibration slope"} <= set(scores.failures)
    assert missing.sum() == len(scores.failures) and not missing.all()
    errors = table.standard_errors(scores.influence())
    assert (np.isnan(errors) == missing).all()
    assert (np.isnan(scores.limits(errors, 1.96)).any(axis=1) == missing).all()
