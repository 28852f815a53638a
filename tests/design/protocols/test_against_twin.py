"""Every combination of protocol arguments, drawn, described and saved, against a slow loop."""

from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sknccs import NCCDesign, NCCSampler, load_design, make_outcome
from sknccs._numerics import drawing
from sknccs._numerics.pools import Caliper
from sknccs._numerics.risk_sets import SetTimes
from tests.design.protocols.twin import replay, split_cohort

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")

RULES = st.fixed_dictionaries(
    {
        "match": st.sampled_from([None, "site"]),
        "caliper": st.sampled_from([None, {"age": 2}, {"age": 3, "bmi": 2}]),
        "tied_cases": st.sampled_from(["eligible", "exclude"]),
        "entry_ties": st.sampled_from(["exclude", "include"]),
        "later_cases": st.sampled_from(["eligible", "exclude"]),
        "reuse_controls": st.booleans(),
        "counter_match": st.sampled_from([None, "exposed"]),
    }
)


@settings(max_examples=30, phases=[Phase.generate])
@given(RULES, st.integers(0, 1000), st.sampled_from([1, 3]), st.sampled_from([1, 3]))
def test_any_protocol(tmp_path_factory, rule, seed, n_controls, most_rows):
    table, y = split_cohort(seed, most_rows=most_rows)
    design = NCCSampler(n_controls, random_state=seed, **rule).fit(table, y, subject="id").design_
    chance, sets = replay(table, design.sets, n_controls, **rule)
    assert_allclose(design.inclusion_probability[chance.index], chance, atol=1e-12)
    pd.testing.assert_frame_equal(design.sets, sets[design.sets.columns])

    shuffled = design.sets.sample(frac=1, random_state=0)
    bare = shuffled[["set", "subject", "is_case"]]
    described = NCCDesign.from_sets(table, y, bare, subject="id", **rule)
    pd.testing.assert_series_equal(described.weights, design.weights)
    sampled = table["id"].isin(design.subjects).to_numpy()
    if rule["counter_match"] is None or table["exposed"][sampled].nunique() > 1:
        alone = NCCDesign.from_sets(table[sampled], y[sampled], shuffled, subject="id", **rule)
        pd.testing.assert_series_equal(alone.weights, design.weights)

    path = tmp_path_factory.getbasetemp() / "protocol.ncc"
    design.save(path)
    assert load_design(path) == design


@pytest.mark.parametrize("tries", [1, 24])
def test_draws_without_reuse_have_the_exact_distribution(monkeypatch, tries):
    """With one try, most controls come from listing the queue; with 24, from random tries."""
    monkeypatch.setattr(drawing, "_TRIES_PER_LISTING", tries)
    entry, leave = np.array([0, 0, 0, 1.5, 0, 2.5]), np.array([1, 2, 3, 3, 3, 3.0])
    value, time, centre = (
        np.array([1, 2, 3, 2, 1, 3.0]),
        np.array([1, 2, 3.0]),
        np.array([2, 1, 2.0]),
    )
    pools = [
        set(np.flatnonzero((entry < t) & (t <= leave) & (abs(value - c) <= 1)))
        for t, c in zip(time, centre, strict=True)
    ]
    exact = {
        draw: 1 / np.prod([len(pool - set(draw[:k])) for k, pool in enumerate(pools)])
        for draw in permutations(range(6), 3)
        if all(person in pool for person, pool in zip(draw, pools, strict=True))
    }
    # Many copies of the cohort, each a stratum, are drawn in one call.
    copies = 4000
    times = SetTimes(np.repeat(np.arange(copies), 3), np.tile(time, copies))
    at_risk = times.risk_sets(
        np.repeat(np.arange(copies), 6), np.tile(entry, copies), np.tile(leave, copies)
    )
    row, _ = drawing.draw_without_reuse(
        at_risk,
        times,
        [Caliper.around(np.tile(centre, copies), 1, np.tile(value, copies))],
        np.arange(6 * copies),
        np.full(3 * copies, -1),
        np.ones(3 * copies, dtype=int),
        np.random.default_rng(0),
    )
    found = Counter(map(tuple, row.reshape(-1, 3) % 6))
    assert set(found) == set(exact)
    expected = [copies * chance for chance in exact.values()]
    assert stats.chisquare([found[draw] for draw in exact], expected).pvalue > 0.001


def test_without_reuse_or_censoring_the_sample_is_a_simple_random_one():
    """Of the 180 who stay to the end, 60 are drawn."""
    time = np.r_[np.arange(1.0, 21), np.full(180, 30.0)]
    X, y = pd.DataFrame(index=range(200)), make_outcome(time < 30, time)
    rule = {"reuse_controls": False, "later_cases": "exclude"}
    design = NCCSampler(3, random_state=0, **rule).fit(X, y).design_
    assert_allclose(design.weights[20:], np.full(60, 3.0))
    sampled = X.index.isin(design.subjects)
    described = NCCDesign.from_indicator(X, y, sampled, n_controls=3, **rule)
    assert_allclose(described.weights, design.weights)
