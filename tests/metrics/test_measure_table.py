"""The table of measures: its values, their influence values, and adding a measure."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs import (
    NCCSampler,
    full_cohort,
    incremental_value,
    make_outcome,
    metrics,
    validate,
    with_weights,
)
from sknccs.datasets import load_flchain, make_zhou_cohort
from sknccs.evaluation import compare_models
from sknccs.metrics._api import MeasureTable, Predictions
from sknccs.metrics._measure import MeanMeasure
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
        "ici": metrics.integrated_calibration_index(*one, **options),
        "idi": metrics.integrated_discrimination_improvement(*two, **options),
    }
    overall = np.full(len(y), horizon.observed_risk)
    null = metrics.brier_score(y, overall, 7, **options)
    expected["scaled_brier_score"] = 1 - expected["brier_score"] / null
    event, double = twins.status(replace(d, weight=d.weight + 1), 7)
    positive = d.risk > 0.3
    for name, among, right in (
        ("sensitivity", event, positive),
        ("specificity", ~event, ~positive),
        ("ppv", positive, event),
        ("npv", ~positive, ~event),
    ):
        expected[f"{name}[0.3]"] = np.average(right[among], weights=double[among])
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

    original = values(weight)
    assert_allclose(original, np.r_[single.values, paired.values], atol=1e-9)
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


class AbsoluteError(MeanMeasure):
    """The example of the contributors' page."""

    key, label, scale = "absolute_error", "Absolute error", "logit"

    def terms(self, sample):
        return 1 - sample.risk, sample.risk


def test_a_new_measure_appears_in_every_report(monkeypatch):
    monkeypatch.setattr(metrics, "_MEASURES", (*metrics._MEASURES, AbsoluteError))
    X, y = NCCSampler(random_state=0).fit_resample(*make_zhou_cohort(1000, random_state=0))
    report = validate(y, np.full(len(y), 0.5), 1)
    assert report.to_frame().loc["absolute_error", "estimate"] == pytest.approx(0.5)
    assert "Absolute error" in repr(report)
    table = incremental_value(["z"], ["z", "b"], X, y, time=1, n_resamples=10).to_frame()
    assert table.loc["absolute_error"].notna().all()
    table = compare_models({"z": "z", "both": "z + b"}, X, y, times=1).to_frame()
    assert table.loc["both", 1, "absolute_error"].notna().all()


def scored(y, risk, time, cutoffs=(0.05, 0.2)):
    """The table, and each measure's value, standard error and limits, with one censoring curve."""
    horizon = outcomes.status_at(outcomes.read_outcome(y), time, cause=1)
    table = MeasureTable(horizon, cutoffs=np.array(cutoffs))
    scores = table.score(Predictions(risk, risk))
    errors = table.standard_errors(scores.influence())
    rows = np.column_stack([scores.values, errors, scores.limits(errors, 1.96)])
    return dict(zip((m.key for m in scores.measures), rows, strict=True))


def test_a_full_cohorts_limits_are_the_usual_ones():
    cohort, y = make_zhou_cohort(2000, random_state=0)
    found = scored(full_cohort(y), 1 / (1 + np.exp(2.5 - cohort["b"].to_numpy())), 1)
    for key in ("calibration_slope", "scaled_brier_score", "net_benefit[0.05]"):
        value, error, *limits = found[key]
        assert_allclose(limits, [value - 1.96 * error, value + 1.96 * error])


def test_a_share_of_0_or_1_has_wilsons_interval():
    y = full_cohort(make_outcome(np.arange(100) < 20, np.where(np.arange(100) < 20, 1, 3)))
    found = scored(y, np.linspace(0.15, 0.1, 100), 2)
    assert_allclose(found["sensitivity[0.05]"], [1, 0, 20 / (20 + 1.96**2), 1], atol=1e-12)
    assert_allclose(found["specificity[0.05]"], [0, 0, 0, 1.96**2 / (80 + 1.96**2)], atol=1e-12)
    assert np.isnan(found["ppv[0.2]"]).all() and np.isnan(found["npv[0.05]"]).all()
    value, _, lower, upper = found["net_benefit[0.2]"]
    assert lower < value == 0 < upper


def test_the_slopes_interval_holds_where_early_deaths_are_rarely_drawn():
    """In the very old, those who soon die of other causes have the highest risks."""
    X, y = load_flchain("competing")
    old = (X["age"] >= 80).to_numpy()
    risk = 1 - 0.96 ** np.exp(0.09 * (X["age"] - 65) + 0.3 * X["log_kappa"]).to_numpy()
    truth = metrics.calibration_slope(y[old], risk[old], 10, cause=1)
    rows = []
    for seed in range(40):
        design = NCCSampler(1, cause=1, random_state=seed).fit(X, y).design_
        table, sample = design.align(X.assign(risk=risk, old=old))
        part = sample[table["old"].to_numpy()], table["risk"][table["old"]].to_numpy()
        rows.append(scored(*part, 10)["calibration_slope"])
    value, error, lower, upper = np.transpose(rows)
    plain = np.mean(np.abs(value - truth) < 1.96 * error)
    assert np.mean((lower < truth) & (truth < upper)) > max(plain, 0.9)


def test_each_margin_allows_for_one_more_sampled_person():
    weight = np.r_[np.ones(10), np.full(10, 3), 5 + np.arange(10)]
    y = with_weights(make_outcome(np.arange(30) < 10, np.arange(1, 31)), weight)
    table = MeasureTable(outcomes.status_at(outcomes.read_outcome(y), 10.5))
    influence = np.zeros((30, 1))
    # A case, who was certain to be drawn; and controls of weight 3, 5 and 6.
    influence[[0, 10, 20, 21], 0] = 100, -3 * 2, 5 * 1, 6 * 0.5
    below, above = 2 * (3 - 1), 1 * (5 - 1)
    expected = [-below - 2 * np.hypot(3, below), above + 2 * np.hypot(3, above)]
    assert_allclose(table.margins(influence, np.array([3.0]), 2), [expected])
