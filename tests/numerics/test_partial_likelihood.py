"""The partial likelihood against a loop over events, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood

COEF = np.array([0.4, -0.7])


@pytest.fixture(params=[False, True], ids=["breslow", "efron"])
def rows(request):
    rng = np.random.default_rng(0)
    time, weight = rng.integers(1, 8, 50).astype(float), rng.uniform(0.5, 4, 50)
    stratum, entry = rng.integers(2, size=50), time - rng.integers(1, 7, 50)
    arguments = (stratum, entry, time, weight * (rng.random(50) < 0.6), weight, request.param)
    return rng.normal(size=(50, 2)), arguments


def by_loop(predictor, stratum, entry, time, event_weight, weight, efron):
    value, risk, event = event_weight @ predictor, weight * np.exp(predictor), event_weight > 0
    for s, t in set(zip(stratum[event], time[event], strict=True)):
        tied = event & (stratum == s) & (time == t)
        total = risk[(stratum == s) & (entry < t) & (t <= time)].sum()
        for k in range(tied.sum()):
            gone = efron * k / tied.sum() * risk[tied].sum()
            value -= event_weight[tied].mean() * np.log(total - gone)
    return value


def slope(function, at, h=1e-5):
    return np.array([(function(at + d) - function(at - d)) / (2 * h) for d in h * np.eye(len(at))])


def test_value_and_derivatives(rows):
    X, arguments = rows
    likelihood, sets = PartialLikelihood.of_cox(*arguments)
    point = likelihood.at(X, COEF)

    def increments(coef):
        moved = likelihood.at(X, coef)
        return moved.increments * np.exp(point.shift - moved.shift)[sets.stratum]

    assert point.value == pytest.approx(by_loop(X @ COEF, *arguments), rel=1e-12)
    assert_allclose(point.score, slope(lambda b: by_loop(X @ b, *arguments), COEF), rtol=1e-7)
    assert_allclose(point.information, -slope(lambda b: likelihood.at(X, b).score, COEF), rtol=1e-7)
    assert_allclose(point.increment_slopes, slope(increments, COEF).T, atol=1e-8)


def test_information_of_many_rows(rows):
    X, (*columns, _) = rows
    few = PartialLikelihood.of_cox(*columns)[0].at(X, COEF)
    many = PartialLikelihood.of_cox(*(np.tile(column, 100) for column in columns))[0]
    assert_allclose(many.at(np.tile(X, (100, 1)), COEF).information, 100 * few.information)


def test_contributions_add_up_to_the_score(rows):
    X, arguments = rows
    point = PartialLikelihood.of_cox(*arguments)[0].at(X, COEF)
    assert_allclose(point.score_contributions().sum(axis=0), point.score)


def test_an_outlier_does_not_swamp_other_sets(rows):
    X, arguments = rows
    offset = np.zeros(len(X))
    offset[np.flatnonzero(arguments[3])[0]] = 60.0
    likelihood = PartialLikelihood.of_cox(*arguments)[0]
    point = replace(likelihood, offset=offset).at(X, COEF)
    assert point.value == pytest.approx(by_loop(X @ COEF + offset, *arguments), rel=1e-12)
    expected = slope(lambda b: by_loop(X @ b + offset, *arguments), COEF)
    assert_allclose(point.score, expected, rtol=1e-6)


@pytest.mark.parametrize("outlier", range(8, 24, 2))
def test_running_sums_give_way_before_they_lose_too_many_digits(rows, outlier):
    X, arguments = rows
    offset = np.zeros(len(X))
    offset[np.flatnonzero(arguments[3])[0]] = outlier
    likelihood = PartialLikelihood.of_cox(*arguments)[0]
    exact = replace(likelihood, risk_sets=likelihood.risk_sets.without_subtraction)
    found, expected = (replace(each, offset=offset).at(X, COEF) for each in (likelihood, exact))
    assert_allclose(found.increments, expected.increments, rtol=1e-8)
    assert_allclose(found.information, expected.information, rtol=1e-7)
    factors = np.ones((len(found.increments), 1))
    influence = expected.increment_contributions(factors)
    assert_allclose(
        found.increment_contributions(factors), influence, atol=1e-7 * np.abs(influence).max()
    )


def test_scaling_the_denominators_leaves_the_score(rows):
    X, arguments = rows
    likelihood = PartialLikelihood.of_cox(*arguments)[0]
    scaled = replace(likelihood, risk_weight=7 * likelihood.risk_weight)
    assert_allclose(scaled.at(X, COEF).score, likelihood.at(X, COEF).score)
    assert_allclose(scaled.at(X, COEF).increments, likelihood.at(X, COEF).increments / 7)
