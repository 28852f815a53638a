"""Many markers fitted together, against one `LangholzBorgan` fit for each."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sknccs import LangholzBorgan, NCCDesign, NCCSampler, make_outcome
from sknccs.datasets import make_salim_cohort

COHORT, Y = make_salim_cohort(3000, random_state=0)

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")


def draw(**options):
    return NCCSampler(2, match="sex", random_state=0, **options).fit(COHORT, Y).design_


def scan(X, y):
    noise = np.random.default_rng(1).normal(size=len(y))
    return LangholzBorgan().fit(X.assign(noise=noise), y)._hazard.marker_scan(X.shape[1])


def merged(n_cases):
    """Sets that hold up to this many cases, and some that have lost controls."""
    sets = DESIGN.sets.drop_duplicates("subject")
    sets = sets[sets.groupby("set")["is_case"].transform("any")]
    sets["set"] = np.where(sets["set"] % 2, -sets["set"], sets["set"] // (2 * n_cases))
    return NCCDesign.from_matched(sets)


DESIGN = draw()
DESIGNS = {
    "plain": lambda: DESIGN,
    "caliper": lambda: draw(caliper={"age": 3}),
    "unequal cases": lambda: draw(case_strata="smoking", case_fraction={0: 0.6, 1: 1.0}),
    "counter-matched": lambda: (
        NCCSampler(1, counter_match="smoking", random_state=0).fit(COHORT, Y).design_
    ),
    "tied": lambda: merged(2),
    "many tied": lambda: merged(8),
}


@pytest.mark.parametrize("columns", [["age", "sex", "sbp"], []], ids=["adjusted", "alone"])
@pytest.mark.parametrize("name", DESIGNS)
def test_each_marker_equals_its_single_fit(name, columns):
    table, y = DESIGNS[name]().align(COHORT)
    rng, X = np.random.default_rng(0), table[columns]
    good = np.c_[table["cholesterol"], rng.lognormal(y["event"] / 2, 1.5), rng.random(len(y)) < 0.1]
    bad = np.c_[np.full(len(y), 0.3), y["event"], 2 * table["sbp"] if columns else 0 * good[:, 0]]
    coef, error, failed, _ = scan(X, y).fit(np.c_[good, bad])
    assert failed.tolist() == [False] * 3 + [True] * 3
    for j, marker in enumerate(good.T):
        model = LangholzBorgan().fit(pd.DataFrame(X).assign(marker=marker), y)
        assert_allclose([coef[j], error[j]], [model.coef_[-1], model.standard_errors_[-1]], 1e-6)


def test_a_marker_that_never_reusing_controls_biases_gets_a_note():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"entry": rng.uniform(0, 8, 4000), "other": rng.normal(size=4000)})
    time = table["entry"] + rng.exponential(80, 4000)
    y = make_outcome(time < 10, np.minimum(time, 10), table["entry"])
    markers, y = NCCSampler(4, reuse_controls=False, random_state=0).fit_resample(table, y)
    notes = scan(markers[[]], y).fit(markers.to_numpy())[3]
    assert "never reused" in notes[0] and not notes[1]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-2, 2), st.floats(0, 10))
def test_strong_markers_that_follow_a_covariate_converge(seed, effect, closeness):
    X, y = DESIGN.align(COHORT[["age", "sbp"]])
    noise = np.random.default_rng(seed).normal(effect * y["event"])
    marker = noise + closeness * (X["sbp"] / X["sbp"].std()).to_numpy()
    coef, error, *_ = scan(X, y).fit(marker[:, None])
    model = LangholzBorgan().fit(X.assign(marker=marker), y)
    assert_allclose(np.r_[coef, error], [model.coef_[-1], model.standard_errors_[-1]], 1e-6)
