"""Slips that a user of scikit-learn, or of several cohorts, makes with a design."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import (
    StratifiedKFold,
    cross_val_score,
    permutation_test_score,
    train_test_split,
)

import sknccs
from sknccs import DesignWarning, IPWCoxRegressor, NCCDesign, NCCSampler, SknccsWarning, metrics
from sknccs.outcome._api import read_outcome


def cohort(seed, n=1500, end=None, first_label=None):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(2, size=n)})
    onset, end = rng.exponential(120 * np.exp(-0.7 * table.x)), end or rng.uniform(8, 14, n)
    if first_label is not None:
        table = table.set_axis(pd.RangeIndex(first_label, first_label + n, name="id"))
    return table, sknccs.make_outcome(onset < end, np.minimum(onset, end))


def draw(table, y, seed=0, **options):
    return NCCSampler(2, random_state=seed, **options).fit(table, y).design_


TABLE, Y = cohort(0)
DESIGN = draw(TABLE, Y)
X, Y_NCC = DESIGN.align(TABLE)
W = Y_NCC["weight"]
USES = {
    "Cox": lambda **w: IPWCoxRegressor().fit(X, Y_NCC, **w).predict_cumulative_risk(X, 8),
    "GLM": lambda **w: sknccs.TimeSpecificGLM(8).fit(X, Y_NCC, **w).predict_cumulative_risk(X, 8),
    "AUC": lambda **w: metrics.time_dependent_auc(Y_NCC, X.x, 7, **w),
    "Brier": lambda **w: metrics.brier_score(Y_NCC, np.full(len(X), 0.1), 7, **w),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("weights", [W, W / W.mean(), W.round(2), DESIGN.weights])
def test_the_designs_weights_count_once(use, weights):
    with pytest.warns(SknccsWarning, match="repeats them"):
        assert_allclose(USES[use](sample_weight=weights), USES[use]())


def test_repeated_weights_keep_their_zeros_also_in_a_replicate():
    kept = (X.sex == 1).to_numpy()
    with pytest.warns(SknccsWarning, match="repeats them"):
        assert_allclose(read_outcome(Y_NCC, W * kept).weight, W * kept)
    replicate = read_outcome(Y_NCC).replicate(np.random.default_rng(0)).design.y
    with pytest.warns(SknccsWarning, match="repeats them"):
        assert_allclose(read_outcome(replicate, W).weight, replicate["weight"])


def test_weights_like_the_designs_warn_and_others_do_not():
    for alike in (np.minimum(W, np.quantile(W, 0.9)), np.sqrt(W)):
        with pytest.warns(SknccsWarning, match="count twice"):
            assert_allclose(read_outcome(Y_NCC, alike).weight, W * alike)
    for other in (np.full(len(W), 2.0), 1.0 + X.sex, np.exp(X.x), 1 / W):
        assert_allclose(read_outcome(Y_NCC, other).weight, W * other)


@pytest.mark.parametrize(
    "slip",
    [
        lambda: cross_val_score(IPWCoxRegressor(), X, Y_NCC, cv=StratifiedKFold(3)),
        lambda: train_test_split(X, stratify=Y_NCC),
        lambda: SelectKBest(k=1).fit(X, Y_NCC),
    ],
)
def test_tools_that_take_y_for_classes_get_a_pointer(slip):
    with pytest.raises(SknccsWarning, match="DesignKFold.*stratify.*SelectKBest"):
        slip()


def test_a_permutation_test_takes_a_table_as_it_takes_an_array():
    X, y = draw(TABLE, Y, match="sex").align(TABLE)
    table, array = (
        permutation_test_score(IPWCoxRegressor(), rows, y, cv=2, n_permutations=3)[1]
        for rows in (X, X.to_numpy())
    )
    assert_allclose(table, array)


def test_a_few_short_sets_are_only_counted():
    y = sknccs.make_outcome(np.arange(300) % 3 == 1, np.arange(300))
    assert draw(TABLE[:300], y).summary().counts["short_sets"] == 1


def test_the_cohorts_size_is_known_only_for_the_whole_sample():
    assert read_outcome(Y_NCC).cohort_size == read_outcome(Y_NCC[::-1]).cohort_size == len(TABLE)
    assert read_outcome(Y_NCC[1:]).cohort_size is None
    assert read_outcome(Y_NCC, X.sex).cohort_size is None


@pytest.mark.parametrize("relabel", [int, str])
def test_a_dict_keeps_cohorts_apart(relabel, tmp_path):
    cohorts = {"A": cohort(1, first_label=1), "B": cohort(2, 1200, first_label=1)}
    tables = {"A": cohorts["A"][0], "B": cohorts["B"][0].rename(index=relabel)}
    designs = {name: draw(tables[name], y, match="sex") for name, (_, y) in cohorts.items()}
    both = sknccs.combine_designs(designs)
    assert_allclose(both.weights, pd.concat({k: d.weights for k, d in designs.items()}))
    X, y = both.align(pd.concat(tables)[::-1])
    assert_allclose(X, pd.concat(designs[name].align(tables[name])[0] for name in tables))
    assert_allclose(y["time"], np.concatenate([d.y["time"] for d in designs.values()]))
    both.save(tmp_path / "both.ncc")
    assert sknccs.load_design(tmp_path / "both.ncc") == both


@pytest.mark.parametrize(
    ("options", "matching", "sign"),
    [
        ({"first_label": 1}, {}, "lengths of follow-up"),
        ({"first_label": 1, "end": 10}, {"match": "sex"}, "matching values"),
        ({"first_label": 1, "end": 10}, {"caliper": {"x": 2}}, "matching values"),
        ({"end": 10}, {}, "columns all differ"),
    ],
)
def test_a_list_of_different_cohorts_warns(options, matching, sign):
    designs = [draw(*cohort(seed, **options), **matching) for seed in (1, 2)]
    with pytest.warns(DesignWarning, match=f"{sign}.*pass a dict"):
        sknccs.combine_designs(designs)


@pytest.mark.parametrize("end", [6, 9, 20])
def test_a_list_of_two_outcomes_in_one_cohort_does_not(end):
    onset, end = np.random.default_rng(3).exponential(100, len(Y)), np.minimum(Y["time"], end)
    other = sknccs.make_outcome(onset < end, np.minimum(onset, end))
    designs = [draw(TABLE, Y, match="sex"), draw(TABLE, other, match="sex")]
    assert len(sknccs.combine_designs(designs).y) > len(designs[0].y)


FILES = [draw(*cohort(seed)).sets[["set", "is_case"]].assign(centre=seed) for seed in (1, 2)]
STACKED = pd.concat(FILES, ignore_index=True)


@pytest.mark.parametrize(
    ("file", "sign"),
    [
        (STACKED.sample(frac=1, random_state=0), "'centre' divides"),
        (STACKED.drop(columns="centre"), "several places"),
        (STACKED.drop(columns="centre").sort_values("set"), "lowest numbers"),
    ],
)
def test_sets_that_share_a_number_warn(file, sign):
    with pytest.warns(DesignWarning, match=sign):
        NCCDesign.from_matched(file)


def test_sets_named_by_centre_and_sets_of_tied_cases_do_not():
    design = NCCDesign.from_matched(STACKED, set_column=["centre", "set"])
    assert design.summary().counts["sets"] == STACKED["is_case"].sum()
    tied = DESIGN.sets.join(TABLE, on="subject").drop(columns=["subject", "n_at_risk"])
    tied["set"] = tied.pop("time").round(1)
    assert NCCDesign.from_matched(tied).summary().counts["sets"] < Y["event"].sum() - 20


@pytest.mark.parametrize("lacking", ["a rare category", "early exits"])
def test_calibration_leaves_out_what_the_sample_lacks_by_chance(lacking):
    table, y = cohort(4, end=10)
    table["rare"] = 0
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        subjects = draw(table, y).subjects
        few = table.index.difference(subjects)[:4]
        if lacking == "early exits":
            y["time"][few] = np.quantile(y["time"][y["event"]], 0.2)
        else:
            table.loc[[*few, *np.flatnonzero(y["event"])[:1]], "rare"] = 1
        design = NCCDesign.from_indicator(table, y, table.index.isin(subjects), n_controls=2)
    calibrated = design.calibrate(table)
    assert calibrated.weights.sum() == pytest.approx(len(table))
    assert (calibrated.weights / design.weights).between(0.2, 5).all()
    before, after = (IPWCoxRegressor().fit(*d.align(table[["x"]])) for d in (design, calibrated))
    assert after.standard_errors_[0] < before.standard_errors_[0]
