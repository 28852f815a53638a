"""The smooth calibration curve, the ICI, and calibration in clinical categories."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from sknccs import NCCSampler, make_outcome, metrics, validate, with_weights
from tests.metrics import twins


def test_the_index_is_that_of_a_logistic_regression_on_truncated_cubes():
    d = twins.draw(0, n=400, tied=False, n_causes=2)
    event, double = twins.status(d, 6)
    x, order = logit(d.risk), np.argsort(d.risk)
    balanced = double / np.where(event, double[event].sum(), double[~event].sum()) / 2
    knots = x[order][np.searchsorted(np.cumsum(balanced[order]), [0.05, 0.35, 0.65, 0.95])]
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    basis = np.column_stack([x, slopes[:, :-1] - slopes[:, -1:]])
    fit = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(basis, event, double)
    expected = np.average(np.abs(fit.predict_proba(basis)[:, 1] - d.risk), weights=d.weight)
    found = metrics.integrated_calibration_index(d.y, d.risk, 6, cause=1, sample_weight=d.weight)
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_integer_weights_equal_repeated_rows(seed):
    d = twins.draw(seed, n=200)
    repeated = d.take(np.repeat(np.arange(200), d.weight.astype(int)))
    weighted = metrics.integrated_calibration_index(d.y, d.risk, 6, sample_weight=d.weight / 7)
    assert weighted == pytest.approx(
        metrics.integrated_calibration_index(repeated.y, repeated.risk, 6)
    )


@pytest.mark.parametrize("distort", [lambda r: r, lambda r: r / 2, lambda r: 0.03 + 2 * r**2])
def test_a_nested_study_gives_the_cohorts_true_index(distort):
    rng, rows = np.random.default_rng(0), []
    true = expit(rng.normal(-3, 0.7, 30_000)).clip(max=0.5)
    for _ in range(8):
        time, end = rng.exponential(-5 / np.log1p(-true)), rng.uniform(3, 8, len(true))
        y = make_outcome(time < end, np.minimum(time, end))
        risk, y = NCCSampler(2, random_state=rng).fit_resample(distort(true)[:, None], y)
        rows.append(validate(y, np.asarray(risk)[:, 0], 5).to_frame().loc["ici"])
    estimate, lower, upper = np.array([row[["estimate", "lower", "upper"]] for row in rows]).T
    expected = np.abs(distort(true) - true).mean()
    assert estimate.mean() == pytest.approx(expected, abs=0.005)
    # Three misses among eight 95% intervals have a chance of 0.6%.
    assert np.count_nonzero((lower <= expected) & (expected < upper)) >= 6
    assert (lower >= 0.6 * expected).all()


def test_risks_with_no_slope_still_have_an_index():
    d = twins.draw(0)
    event, double = twins.status(d, 6)

    def index(risk):
        return metrics.integrated_calibration_index(d.y, risk, 6, sample_weight=d.weight)

    overall = np.average(event, weights=double)
    assert index(np.full(70, 0.9)) == pytest.approx(0.9 - overall)
    assert index(np.zeros(70)) == pytest.approx(overall)
    assert index(1.0 * event) == pytest.approx(0, abs=1e-3)


def test_categories_are_closed_on_the_right_and_keep_their_numbers():
    d = twins.draw(0, n=200)
    y, cutoffs = with_weights(d.y, d.weight + 1), [0.01, 0.2, 0.4, 0.9]
    d.weight = d.weight + 1
    event, double = twins.status(d, 6)
    table = metrics.calibration_table(y, d.risk, 6, cutoffs=cutoffs, confidence=0.95)
    assert table.index.tolist() == [2, 3, 4]
    assert_allclose(table["max_risk"], [0.2, 0.4, 0.6])
    groups = [(d.risk > a) & (d.risk <= b) for a, b in ((0, 0.2), (0.2, 0.4), (0.4, 1))]
    assert_allclose(table["observed"], [np.average(event[g], weights=double[g]) for g in groups])
    assert_allclose(table["weight"], [d.weight[g].sum() for g in groups])
    assert ((table["lower"] < table["observed"]) & (table["observed"] < table["upper"])).all()
