"""A nested study that is not what its description says gets one warning, with the cause."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sknccs import DesignWarning, IPWCoxRegressor, NCCDesign, NCCSampler, make_outcome
from sknccs.design._checks.balance import _Scores
from sknccs.design._checks.nested import Reuse
from tests.simulations._protocols import BOTH, CORRECT, MISDESCRIBED, Cohort


def messages(build, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            build(*args, **options)
        except ValueError as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", MISDESCRIBED)
def test_one_message_names_the_cause(name):
    build, cause = MISDESCRIBED[name]
    (message,) = messages(build, Cohort.simulate(0, 6000))
    assert re.search(cause, message)


@pytest.mark.parametrize("scale", ["study", "years", "age", "competing"])
def test_correct_descriptions_draw_no_warning(scale):
    cohort = Cohort.simulate(0, 4000, scale)
    assert {name: messages(build, cohort) for name, build in CORRECT.items()} == {
        name: [] for name in CORRECT
    }


@pytest.mark.parametrize("scale", ["years", "age", "competing"])
@pytest.mark.parametrize("rule", [{"reuse_controls": False}, {"later_cases": "exclude"}, BOTH])
def test_the_arguments_that_a_warning_names_silence_it(scale, rule):
    cohort = Cohort.simulate(1, 3000, scale)
    sets = cohort.draw(3, match="sex", **rule)
    (message,) = messages(cohort.from_sets, sets, match="sex")
    assert {name for name in BOTH if name in message} == set(rule)
    assert not messages(cohort.from_sets, sets, match="sex", **rule)


def test_the_advice_on_stored_blood_gives_the_cohorts_risk():
    cohort = Cohort.simulate(2, 12_000)
    has_blood = cohort.rng.random(12_000) < np.where(cohort.X["smoker"], 0.2, 0.9)
    with pytest.warns(DesignWarning, match=r"auxiliary=X\[\['smoker'\]\]"):
        design = cohort.from_sets(cohort.draw_controls_among(has_blood))
    X = cohort.X[["smoker"]]
    wrong, mended = (
        IPWCoxRegressor().fit(*d.align(X)).coef_[0]
        for d in (design, design.reweight("gam", auxiliary=X))
    )
    assert wrong > 1.5
    assert mended == pytest.approx(0.6, abs=0.2)


def test_a_column_that_says_who_could_be_drawn_is_named():
    cohort = Cohort.simulate(0, 3000)
    cohort.X["serum"] = np.where(cohort.rng.random(3000) < 0.7, "stored", "none")
    sets = cohort.draw_controls_among(cohort.X["serum"] == "stored")
    with pytest.warns(DesignWarning, match="None of the .* have 'serum' equal to 'none'"):
        cohort.from_sets(sets)


def test_columns_that_record_the_draw_are_no_sign_of_a_fault():
    cohort = Cohort.simulate(0, 3000)
    sets = cohort.draw()
    sampled, rng = cohort.X.index.isin(sets["subject"]), cohort.rng
    cohort.X = cohort.X.assign(
        sampled=sampled,
        in_any_study=sampled | (rng.random(3000) < 0.15),
        plate=np.where(sampled, rng.integers(1, 9, 3000), 0),
        marker=np.where(sampled, rng.normal(5, 1, 3000), np.nan),
        filled=np.where(sampled, rng.normal(5, 1, 3000), -9),
        role=np.select([cohort.is_case, sampled], ["case", "control"], "none"),
        visits=[[1, 2]] * 3000,
        born=pd.Timestamp("2000") - pd.to_timedelta(cohort.X["age"] * 365, "D"),
        never_known=pd.array([None] * 3000, dtype="Int64"),
    )
    assert not messages(cohort.from_sets, sets)
    assert not messages(cohort.from_indicator, sets)


def test_cases_picked_by_a_column_need_case_strata():
    cohort = Cohort.simulate(0, 6000)
    sampler = NCCSampler(2, case_fraction={True: 0.9, False: 0.3}, case_strata="smoker")
    sets = sampler.set_params(random_state=0).fit(cohort.X, cohort.y).design_.sets
    with pytest.warns(DesignWarning, match="cases have 'smoker'.*`case_strata`"):
        cohort.from_sets(sets)
    assert not messages(cohort.from_sets, sets, case_strata="smoker")


def test_a_cohort_larger_than_the_one_drawn_from_shows_in_the_reuse():
    cohort = Cohort.simulate(0, 4000)
    sets = cohort.draw_controls_among(cohort.rng.random(4000) < 0.3)
    with pytest.warns(DesignWarning, match="drawn more than once.*pools look smaller"):
        NCCDesign.from_sets(cohort.X, cohort.y, sets.drop(columns="n_at_risk"))


def test_expected_counts_are_the_means_over_draws():
    cohort = Cohort.simulate(0, 1500, "age")
    counts = []
    for seed in range(60):
        design = NCCSampler(4, random_state=seed).fit(cohort.X, cohort.y).design_
        reuse = Reuse.of(design._recipe.study)
        counts.append([(c.seen, c.expected) for c in (reuse.repeated, reuse.later_cases)])
    seen, expected = np.mean(counts, axis=0).T
    assert (np.abs(seen - expected) < 3 * np.sqrt(expected / 60)).all()


@settings(max_examples=8)
@given(st.sampled_from([3000, 40_000]), st.floats(0.02, 0.2), st.integers(0, 1000))
def test_scores_of_unrelated_columns_are_about_standard_normal(n, share, seed):
    """The larger cohort is thinned, which must not make the test liberal."""
    rng = np.random.default_rng(seed)
    chance = rng.uniform(0.2, 1.8, n) * share
    scores = _Scores(np.flatnonzero(rng.random(n) < chance), chance)
    z = [scores.trend(rng.normal(size=len(scores.rows))).z for _ in range(100)]
    assert 0.7 < np.std(z) < 1.25


def test_a_matched_files_own_columns_are_not_taken_for_matching_variables():
    rng, n = np.random.default_rng(0), 200_000
    onset = rng.exponential(40_000, n)  # so rare that nobody is in two sets
    cohort = pd.DataFrame({"event": onset < 10, "exit": np.minimum(onset, rng.uniform(10, 12, n))})
    y = make_outcome(cohort["event"], cohort["exit"])
    sets = NCCSampler(1, random_state=0).fit(cohort, y).design_.sets.drop(columns="time")
    people = sets.drop_duplicates("subject").set_index("subject").join(cohort)
    y = make_outcome(people["event"], people["exit"])
    assert messages(NCCDesign.from_sets, people, y, sets) == []
    (message,) = messages(NCCDesign.from_sets, people.rename(columns={"set": "ward"}), y, sets)
    assert "ward" in message
