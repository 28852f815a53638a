import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sknccs import DesignWarning, NCCSampler, full_cohort, make_outcome, with_weights
from sknccs.datasets import load_flchain
from tests.design.twins import RULES, awkward_cohort, control_probability, eligible, small_study


def draw(X, y, *args, **options):
    with small_study():
        return NCCSampler(*args, **{"random_state": 0, **options}).fit(X, y).design_


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("delayed", [False, True])
def test_sets_and_weights_equal_a_direct_loop(rule, delayed):
    X, y = awkward_cohort(1, delayed=delayed)
    design = draw(X, y, 2, **rule)
    for _, members in design.sets.groupby("set"):
        case, *controls = X.index.get_indexer(members["subject"])
        pool = eligible(X, y, case, **rule)
        assert members["is_case"].tolist() == [True] + [False] * min(2, pool.sum())
        assert pool[controls].all()
        assert (members["n_at_risk"] == pool.sum() + 1).all()
        assert (members["time"] == y["time"][case]).all()
    p = np.where(y["event"], 1, control_probability(X, y, np.flatnonzero(y["event"]), 2, **rule))
    assert_allclose(design.inclusion_probability, p, rtol=1e-12, atol=0)
    assert design.subjects.equals(X.index[X.index.isin(design.sets["subject"])])
    assert_allclose(design.weights, 1 / design.inclusion_probability[design.subjects])


@pytest.mark.parametrize("rule", [RULES[1], RULES[4], RULES[6]], ids=str)
def test_rate_of_being_sampled_is_the_inclusion_probability(rule):
    X, y = awkward_cohort(2, n=200, event_rate=0.1)
    repeats = 300
    times = sum(
        X.index.isin(draw(X, y, 2, **rule, random_state=i).subjects) for i in range(repeats)
    )
    p = draw(X, y, 2, **rule).inclusion_probability.to_numpy()
    free = (p > 0) & (p < 1)
    assert_array_equal(times[~free], repeats * p[~free])
    z = (times - repeats * p)[free] / np.sqrt(repeats * p * (1 - p))[free]
    assert stats.chi2.sf(z @ z, len(z)) > 0.001
    assert np.abs(z).max() < 4.5


def test_a_caliper_is_inclusive_despite_rounding():
    y = make_outcome([1, 0, 0], [1, 2, 2])
    for dtype in (np.float64, np.float32):
        X = pd.DataFrame({"bmi": np.array([30.2, 32.2, 32.3], dtype=dtype)})
        assert draw(X, y, caliper={"bmi": 2}).inclusion_probability.tolist() == [1, 1, 0]


def test_a_caliper_on_dates_takes_a_duration():
    X = pd.DataFrame({"drawn": pd.to_datetime(["2020-01-01", "2020-01-31", "2020-02-01"])})
    y = make_outcome([1, 0, 0], [1, 2, 2])
    design = draw(X, y, caliper={"drawn": pd.Timedelta(days=30)})
    assert design.inclusion_probability.tolist() == [1, 1, 0]
    with pytest.raises(TypeError, match="must be a duration"):
        draw(X, y, caliper={"drawn": 30})


def test_short_sets_are_kept_and_reported_once():
    X, y = pd.DataFrame({"x": range(4)}), make_outcome([1, 1, 0, 1], [1, 2, 3, 4])
    with pytest.warns(
        DesignWarning, match="2 of the 3 sets are short.*1 of them with none"
    ) as seen:
        sets = NCCSampler(3).fit(X, y).design_.sets
    assert len(seen) == 1
    assert sets.groupby("set").size().tolist() == [4, 3, 1]


def test_fine_matching_warns_of_the_people_nobody_stands_for():
    X = pd.DataFrame({"site": [0, 0, 0, 1]})
    with pytest.warns(DesignWarning, match="40.0% of the cohort's person-time"):
        NCCSampler(match="site").fit(X, make_outcome([1, 0, 0, 0], [1, 2, 3, 4]))


def test_the_same_seed_gives_the_same_design_whatever_holds_the_table():
    X, y = load_flchain()
    design = draw(X, y, 2, match="sex")
    assert design == draw(X, full_cohort(y), 2, match="sex") == pickle.loads(pickle.dumps(design))
    assert design == draw(pl.from_pandas(X), y, 2, match="sex")
    assert hash(design) == hash(draw(X, y, 2, match="sex"))
    assert design != draw(X, y, 2, match="sex", random_state=1)
    assert design.sets.equals(draw(X.to_numpy(), y, 2, match=1).sets)


def test_fit_transform_gives_the_sample_and_transform_everyone():
    X, y = load_flchain()
    before, sampler = X.copy(), NCCSampler(random_state=0)
    rows = sampler.fit_transform(X, y)
    subjects = sampler.design_.subjects
    assert rows.droplevel(-1).equals(X.loc[subjects])
    assert rows.index[0][-1] is sampler.design_
    assert sampler.transform(X[X.columns[::-1]]).equals(X)
    X_sampled, y_sampled = sampler.fit_resample(X, y)
    assert X_sampled.equals(X.loc[subjects])
    assert_array_equal(y_sampled["subject"], subjects)
    assert X.equals(before)


def test_drawing_afresh_from_an_assayed_study_warns():
    X, y = load_flchain()
    X.loc[::2, "log_kappa"] = np.nan
    with pytest.warns(DesignWarning, match="NaN in 'log_kappa'.*from_sets"):
        NCCSampler(random_state=0).fit_transform(X, y)


def test_a_sample_is_not_sampled_again():
    X, y = load_flchain()
    for args in (draw(X, y).align(X), (X, with_weights(y, np.full(len(y), 2)))):
        with pytest.raises(ValueError, match="already a sample"):
            NCCSampler().fit_transform(*args)


def test_a_fraction_of_the_events_by_stratum():
    X, y = load_flchain()
    design = draw(X, y, match="sex", case_fraction={0: 0.25, 1: 1.0})
    cases = design.sets.query("is_case")["subject"]
    n_events = X["sex"][y["event"]].value_counts()
    assert X["sex"][cases].value_counts().to_dict() == {
        0: int(n_events[0] / 4 + 0.5),
        1: n_events[1],
    }
    weights = design.reweight(events="case-fraction").weights
    assert_allclose(weights[cases].groupby(X["sex"]).sum(), n_events.sort_index())


def test_controls_for_one_cause_leave_the_others_to_chance():
    X, y = load_flchain("competing")
    design = draw(X, y, cause=1)
    assert_array_equal(np.sort(design.sets.query("is_case")["subject"]), X.index[y["cause"] == 1])
    assert (design.inclusion_probability[y["cause"] == 2] < 1).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_controls": 0}, ValueError, "`n_controls` must be a whole number"),
        ({"n_controls": 1.5}, ValueError, "`n_controls` must be a whole number"),
        ({"match": "Sex"}, ValueError, "'Sex', which is not in the table"),
        ({"match": "gap"}, ValueError, "column 'gap' has 1 missing value"),
        ({"match": "spelt"}, ValueError, "several spellings"),
        ({"caliper": {"gap": 1}}, ValueError, "column 'gap' has 1 missing value"),
        ({"caliper": {"age": -1}}, ValueError, "at least 0"),
        ({"caliper": 2}, TypeError, "must be a dict"),
        ({"case_fraction": 0}, ValueError, "above 0 and at most 1"),
        ({"case_fraction": {"F": 0.5}}, ValueError, "one value for each column of `case_strata`"),
        ({"case_fraction": {"F": 0.5}, "match": "sex"}, ValueError, "no entry for the strata 'M'"),
        ({"tied_cases": "drop"}, ValueError, "`tied_cases` must be"),
        ({"cause": 2}, ValueError, r"has the causes \[1\]"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    X, y = awkward_cohort(0)
    X["gap"], X["spelt"] = np.r_[np.nan, np.ones(149)], ["f ", *X["sex"][1:]]
    with pytest.raises(error, match=message):
        draw(X, y, **options)


def test_bad_cohorts_are_named():
    X, y = awkward_cohort(0)
    with pytest.raises(ValueError, match="no events"):
        draw(X, make_outcome(np.zeros(150), y["time"]))
    with pytest.raises(ValueError, match="149 rows but its outcome has 150"):
        draw(X[1:], y)
    with pytest.raises(ValueError, match="repeated label"):
        draw(X.set_axis(["a", *X.index[:-1]]).rename({X.index[0]: "a"}), y)
