"""Each metric at a horizon against its textbook form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_curve
from sksurv import metrics as sksurv_metrics

from sknccs import SknccsWarning, make_outcome, metrics
from tests.metrics import twins

TIME = 6


@pytest.fixture(
    scope="module",
    params=[
        (False, 1, False),
        (True, 1, False),
        (True, 1, True),
        (True, 2, True),
        (False, 2, False),
    ],
    ids=["untied", "tied", "delayed", "delayed-competing", "competing"],
)
def case(request):
    tied, cause, delayed = request.param
    d = twins.draw(7, n=150, tied=tied, n_causes=cause, delayed=delayed)
    return d, *twins.status(d, TIME, cause), {"cause": cause, "sample_weight": d.weight}


def test_auc(case):
    d, event, w, options = case
    found = metrics.time_dependent_auc(d.y, d.risk, TIME, **options)
    assert isinstance(found, float)
    assert found == pytest.approx(twins.auc(event, w, d.risk), abs=1e-12)


def test_auc_with_a_score_for_each_horizon(case):
    d, event, w, options = case
    found = metrics.time_dependent_auc(d.y, np.c_[d.risk, d.base], [TIME, 3], **options)
    early = twins.auc(*twins.status(d, 3, options["cause"]), d.base)
    assert_allclose(found, [twins.auc(event, w, d.risk), early])


def test_roc(case):
    d, event, w, options = case
    curve = metrics.time_dependent_roc(d.y, d.risk, TIME, **options)
    fpr, tpr, _ = roc_curve(event, d.risk, sample_weight=w, drop_intermediate=False)
    assert_allclose(curve.fpr, fpr)
    assert_allclose(curve.tpr, tpr)
    assert_allclose(
        curve.tpr, [np.average(d.risk > c, weights=w * event) for c in curve.thresholds]
    )
    assert np.trapezoid(curve.tpr, curve.fpr) == pytest.approx(twins.auc(event, w, d.risk))


def test_threshold_accuracy(case):
    d, event, w, options = case
    positive = d.risk > 0.3
    expected = [
        np.average(positive, weights=w * event),
        np.average(positive, weights=w * ~event),
        np.average(event, weights=w * positive),
        np.average(~event, weights=w * ~positive),
        0.3,
    ]
    assert_allclose(
        metrics.threshold_accuracy(d.y, d.risk, TIME, threshold=0.3, **options), expected
    )


def test_threshold_is_the_lowest_that_keeps_to_the_fpr(case):
    d, event, w, options = case
    lowest = min(c for c in d.risk if np.average(d.risk > c, weights=w * ~event) <= 0.25)
    found = metrics.threshold_accuracy(d.y, d.risk, TIME, fpr=0.25, **options)
    assert found == metrics.threshold_accuracy(d.y, d.risk, TIME, threshold=lowest, **options)


@pytest.mark.parametrize("cutoffs", [(0.05, 0.2), 0.3, (0.1, 0.25, 0.5), None])
def test_nri(case, cutoffs):
    d, event, w, options = case
    old, new = d.base, d.risk
    if cutoffs is not None:
        old, new = ((r[:, None] > np.atleast_1d(cutoffs)).sum(axis=1) for r in (old, new))
    move = np.sign(new - old)
    events, others = np.average(move, weights=w * event), -np.average(move, weights=w * ~event)
    nri = metrics.net_reclassification_improvement(
        d.y, d.base, d.risk, TIME, cutoffs=cutoffs, **options
    )
    assert_allclose([nri.events, nri.non_events, nri.total], [events, others, events + others])
    for name, rows in (("events", event), ("non_events", ~event)):
        if cutoffs is None:
            expected = [w[rows & (move == k)].sum() for k in (-1, 0, 1)]
        else:
            levels = range(np.size(cutoffs) + 1)
            expected = [[w[rows & (old == a) & (new == b)].sum() for b in levels] for a in levels]
        assert_allclose(nri.table.loc[name], expected)
    assert nri.table.to_numpy().sum() == pytest.approx(d.weight.sum())


def test_idi(case):
    d, event, w, options = case
    base, extended = (
        np.average(r, weights=w * event) - np.average(r, weights=w * ~event)
        for r in (d.base, d.risk)
    )
    found = metrics.integrated_discrimination_improvement(d.y, d.base, d.risk, TIME, **options)
    assert found == pytest.approx(extended - base)


def test_brier_score(case):
    d, event, w, options = case
    expected = w @ (event - d.risk) ** 2 / d.weight.sum()
    assert metrics.brier_score(d.y, d.risk, TIME, **options) == pytest.approx(expected)


def test_observed_risk_is_the_aalen_johansen_estimate(case):
    d, _, _, options = case
    event_free, observed = 1.0, 0.0
    for t in np.unique(d.duration[d.duration <= TIME]):
        share = d.weight * (d.duration == t) / d.weight[d.duration >= t].sum()
        observed += event_free * share[d.cause == options["cause"]].sum()
        event_free *= 1 - share[d.cause > 0].sum()
    found = metrics.observed_expected_ratio(d.y, d.risk, TIME, **options)
    assert found == pytest.approx(observed / np.average(d.risk, weights=d.weight))


def test_calibration_table(case):
    d, event, w, options = case
    cuts = np.quantile(d.risk, [0.25, 0.5, 0.75], weights=d.weight, method="inverted_cdf")
    group = (d.risk[:, None] > cuts).sum(axis=1)
    table = metrics.calibration_table(d.y, d.risk, TIME, n_groups=4, confidence=0.95, **options)
    assert table.index.tolist() == [1, 2, 3, 4]
    for k, row in enumerate(table.to_dict("records")):
        rows = (group == k) & (d.weight > 0)
        assert row.pop("lower") <= row["observed"] <= row.pop("upper")
        assert row == pytest.approx(
            {
                "min_risk": d.risk[rows].min(),
                "max_risk": d.risk[rows].max(),
                "n_subjects": rows.sum(),
                "n_events": event[rows].sum(),
                "weight": d.weight[rows].sum(),
                "predicted": np.average(d.risk[rows], weights=d.weight[rows]),
                "observed": np.average(event[rows], weights=w[rows]),
            }
        )


def test_calibration_slope(case):
    d, event, w, options = case
    fit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    fit.fit(np.log(d.risk / (1 - d.risk))[:, None], event, sample_weight=w)
    found = metrics.calibration_slope(d.y, d.risk, TIME, **options)
    assert found == pytest.approx(fit.coef_.item(), abs=1e-7)


def test_net_benefit(case):
    d, event, w, options = case
    curve = metrics.net_benefit(d.y, d.risk, TIME, **options)
    assert len(curve) == 99
    for p, row in curve.iterrows():
        gain = np.where(event, 1, -p / (1 - p))
        expected = [np.average(gain * (d.risk > p), weights=w), np.average(gain, weights=w), 0]
        assert_allclose(row[["model", "treat_all", "treat_none"]], expected, atol=1e-12)


def test_equal_scikit_survival_on_untied_data():
    d = twins.draw(0, n=400, tied=False)
    times = [2, 5, 9]
    auc = sksurv_metrics.cumulative_dynamic_auc(d.y, d.y, d.risk, times)[0]
    assert_allclose(metrics.time_dependent_auc(d.y, d.risk, times), auc, rtol=1e-10)
    brier = sksurv_metrics.brier_score(d.y, d.y, np.tile(1 - d.risk[:, None], 3), times)[1]
    assert_allclose([metrics.brier_score(d.y, d.risk, t) for t in times], brier, rtol=1e-10)


def test_tied_risks_give_fewer_calibration_groups():
    d = twins.draw(1)
    table = metrics.calibration_table(d.y, np.where(d.risk > 0.3, 0.4, 0.1), TIME)
    assert_allclose(table["predicted"], [0.1, 0.4])


def test_undefined_shares_are_nan_with_a_warning():
    y, risk = make_outcome([0, 0, 1, 0], [1, 1, 2, 4]), [0.1, 0.2, 0.3, 0.4]
    with pytest.warns(SknccsWarning, match="`ppv` is NaN"):
        assert np.isnan(metrics.threshold_accuracy(y, risk, 3, threshold=5).ppv)
    with pytest.warns(SknccsWarning, match="`npv` is NaN"):
        assert np.isnan(metrics.threshold_accuracy(y, risk, 3, fpr=1).npv)
    with pytest.warns(SknccsWarning, match="group 1 was censored"):
        table = metrics.calibration_table(y, risk, 3, n_groups=2)
    assert_allclose(table["observed"], [np.nan, 0.5])


def test_calibration_limits_are_wilsons_in_a_cohort_without_censoring():
    risk = np.linspace(0.01, 0.5, 200)
    event = np.random.default_rng(0).random(200) < risk
    y = make_outcome(event, np.where(event, 1, 3))
    table = metrics.calibration_table(y, risk, 2, n_groups=4, confidence=0.9)
    expected = [binomtest(k, 50).proportion_ci(0.9, "wilson") for k in table["n_events"]]
    assert_allclose(table[["lower", "upper"]], expected, atol=1e-9)
    assert "lower" not in metrics.calibration_table(y, risk, 2)
