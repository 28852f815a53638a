import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from sknccs import CaseCohortDesign, CaseCohortSampler, IPWCoxRegressor
from sknccs.datasets import load_flchain
from sknccs.sampling._case_cohort import _allocate

X, y = load_flchain()


def draw(*args, **options):
    return CaseCohortSampler(*args, random_state=0, **options).fit(X, y).design_


def test_weights_are_borgans_second():
    design = draw(800, strata="sex")
    in_subcohort = X.index.isin(design.subcohort)
    assert design.subjects.equals(X.index[in_subcohort | y["event"]])
    ratio = (
        X["sex"][~y["event"]].value_counts() / X["sex"][~y["event"] & in_subcohort].value_counts()
    )
    expected = np.where(y["event"], 1, X["sex"].map(ratio))[design.subjects]
    assert_allclose(design.weights, expected)
    assert design == CaseCohortDesign.from_indicator(X, y, in_subcohort, strata="sex")


@pytest.mark.parametrize(("allocation", "among"), [("proportional", ...), ("cases", y["event"])])
def test_allocation(allocation, among):
    old = X["age"] > 70
    sampler = CaseCohortSampler(600, strata="old", allocation=allocation)
    subcohort = sampler.fit(X.assign(old=old), y).design_.subcohort
    assert len(subcohort) == 600
    assert old[subcohort].sum() == round(600 * old.to_numpy()[among].mean())


def test_size_as_a_fraction_or_by_stratum():
    assert len(draw(0.1).subcohort) == 787
    assert X["sex"][draw({0: 30, 1: 50}, strata="sex").subcohort].sum() == 50


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(0, 9)), min_size=1), st.floats(0, 1))
def test_allocation_keeps_the_total_and_the_limits(strata, share):
    size, claim = np.array(strata).T
    least = np.minimum(size, 2)
    total = int(least.sum() + share * (size - least).sum())
    n_drawn = _allocate(total, claim * 1.0, size)
    assert n_drawn.sum() == total
    assert ((least <= n_drawn) & (n_drawn <= size)).all()


def test_in_a_pipeline_it_fits_on_the_sample():
    pipeline = make_pipeline(CaseCohortSampler(500, random_state=0), IPWCoxRegressor()).fit(X, y)
    assert_allclose(pipeline[-1].coef_, IPWCoxRegressor().fit(*draw(500).align(X)).coef_)
    assert pipeline.predict(X).shape == (len(X),)


def test_the_sample_alone_needs_the_cohorts_size():
    design = draw(800, strata="sex")
    rows = design.subjects
    sample = X.loc[rows], y[rows], rows.isin(design.subcohort)
    with pytest.raises(ValueError, match="just the sample"):
        CaseCohortDesign.from_indicator(*sample, strata="sex")
    sizes = X["sex"].value_counts()
    alone = CaseCohortDesign.from_indicator(*sample, strata="sex", cohort_size=sizes)
    assert_allclose(alone.weights, design.weights)


def test_controls_only_is_the_subcohort():
    design = draw(800).controls_only()
    assert design.subjects.equals(design.subcohort)
    assert_allclose(design.weights, len(X) / 800)


@pytest.mark.parametrize("size", [0, 1, 8000, 10.5, -0.5])
def test_impossible_sizes_are_refused(size):
    with pytest.raises(ValueError, match="`subcohort_size` is"):
        draw(size)
