"""The second and third of a design's questions, against loops, closed forms and redrawing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs import CaseCohortSampler, NCCDesign, NCCSampler, combine_designs, make_outcome
from sknccs.datasets import make_zhou_cohort
from sknccs.outcome._read import read_outcome
from tests.design.twins import RULES, awkward_cohort, design_variance, small_study


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_variance_equals_a_loop_over_sets(rule):
    X, y = awkward_cohort(3, n=300, event_rate=0.1)
    with small_study():
        design = NCCSampler(2, **rule, random_state=0).fit(X, y).design_
    influence = np.column_stack([X["marker"], X["age"] - 43])
    sampled, p = X.index.isin(design.subjects), design.inclusion_probability.to_numpy()
    expected = design_variance(X, y, np.flatnonzero(y["event"]), 2, p, sampled, influence, **rule)
    assert_allclose(design._covariance(influence[sampled] / p[sampled, None]), expected)


def test_a_subcohort_has_the_variance_of_stratified_sampling():
    X, y = awkward_cohort(3, n=400)
    design = CaseCohortSampler(60, strata="sex", random_state=0).fit(X, y).design_
    u, w = X["marker"][design.subjects] + 2, design.weights
    expected = w @ u**2
    for _, values in u[w > 1].groupby(X["sex"]):
        m, n = len(values), w[values.index].sum()
        expected += n**2 * (1 - m / n) * values.var() / m
    assert_allclose(design._covariance((w * u).to_numpy()[:, None]), expected)


def ncc(X, y, seed, **options):
    return NCCSampler(2, match="match_exact", random_state=seed, **options).fit(X, y).design_


def by_indicator(X, y, seed):
    sampled = X.index.isin(ncc(X, y, seed).subjects)
    return NCCDesign.from_indicator(X, y, sampled, n_controls=2, match="match_exact")


def some_unmeasured(X, y, seed):
    design = ncc(X, y, seed)
    return design.drop_unmeasured(np.random.default_rng(seed).random(len(design.subjects)) < 0.3)


DESIGNS = {
    "sets": ncc,
    "indicator": by_indicator,
    "half the events": lambda *a: ncc(*a, case_fraction=0.5),
    "case-fraction": lambda *a: ncc(*a, case_fraction=0.5).reweight(events="case-fraction"),
    "controls only": lambda *a: ncc(*a).controls_only(),
    "glm": lambda *a: ncc(*a).reweight("glm", auxiliary=a[0][["z"]]),
    "local": lambda *a: ncc(*a).reweight("local"),
    "unmeasured": some_unmeasured,
    "subcohort": lambda X, y, seed: CaseCohortSampler(400, random_state=seed).fit(X, y).design_,
    "combined": lambda X, y, seed: combine_designs(
        [ncc(X[:2000], y[:2000], seed), ncc(X[1000:], y[1000:], seed + 999)]
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_variance_and_replicates_match_the_spread_over_draws(name):
    """For a total that the weights nearly fix, so that the robust variance is far too large."""
    X, y = make_zhou_cohort(3000, random_state=0)
    value = (y["time"] > 0.5) * (1.5 + X["z"].to_numpy()) + y["event"]
    totals, variances, replicated = [], [], []
    for seed in range(120):
        with small_study():
            design = DESIGNS[name](X, y, seed)
        u = value[design.subjects]
        totals.append(design._weights @ u)
        variances.append(design._covariance((design._weights * u)[:, None]).item())
        if seed < 8:
            rng = np.random.default_rng(seed)
            replicates = np.array([design._replicate(rng)._weights for _ in range(40)])
            assert (replicates[:, design._weights > 0] > 0).all()
            replicated.append(np.var(replicates @ u, ddof=1) / variances[-1])
    # 120 draws fix a standard deviation to 6.5%, and 320 replicates to 4%.
    assert np.mean(variances) ** 0.5 == pytest.approx((np.var(totals) + value @ value) ** 0.5, 0.2)
    assert np.mean(replicated) ** 0.5 == pytest.approx(1, abs=0.13)


def test_a_replicate_refits_the_censoring_curve_and_is_another_design():
    X, y = make_zhou_cohort(1000, random_state=0)
    with small_study():
        design = ncc(X, y, 0)
    replicate = design._replicate(np.random.default_rng(0))
    multiplier, expected = replicate._perturbation.multiplier, 1.0
    for t in np.unique(y["time"][~y["event"] & (y["time"] <= 1)]):
        censored = multiplier[(y["time"] == t) & ~y["event"]].sum()
        expected *= 1 - censored / multiplier[y["time"] >= t].sum()
    assert_allclose(replicate._censoring_curve(True).at(1.0), expected)
    assert replicate != design


def test_an_edited_outcome_does_not_use_the_cohorts_censoring():
    X, y = awkward_cohort(0, delayed=False)
    with small_study():
        edited = NCCSampler(random_state=0).fit(X, y).design_.y
    edited["event"][::2] = False
    plain = read_outcome(make_outcome(edited["event"], edited["time"]), edited["weight"])
    assert_allclose(read_outcome(edited).censoring_curve().at(5.0), plain.censoring_curve().at(5.0))
