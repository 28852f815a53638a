"""The transformers of assayed columns, against slow twins and known truths."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs import BatchCorrector, DetectionLimitImputer, IPWCoxRegressor, NCCSampler
from sknccs.evaluation._plate_check import plate_note
from sknccs.outcome._api import read_outcome


def study(n=4000, seed=0, shift=1.0, **matching):
    """A skewed marker whose log has the coefficient 0.6, with delayed entry and 12 plates."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.uniform(50, 70, n), "sex": rng.choice(["F", "M"], n)})
    table["x"] = rng.normal(size=n) + (table["age"] - 60) / 10 + (table["sex"] == "M")
    onset, leaves = rng.exponential(250 * np.exp(-0.6 * table["x"])), rng.uniform(5, 15, n)
    y = sknccs.make_outcome(onset < leaves, table["age"] + np.minimum(onset, leaves), table["age"])
    design = NCCSampler(2, random_state=seed, **matching).fit(table, y).design_
    X, y = design.align(table)
    plate = (design.sets.groupby("subject")["set"].last() % 12)[X.index]
    return X.assign(x=X["x"] + rng.normal(0, shift, 12)[plate], plate=plate), y, X["x"]


def shifts_by_least_squares(X, y, column):
    known = X[column].notna().to_numpy()
    X, y = X[known], y[known]
    event, times = y["event"], [y["time"], y["entry"]]
    fixed = [np.ones(len(X)), X["age"], X["sex"] == "M", event, *times, *(event * t for t in times)]
    C, Z = np.column_stack(fixed).astype(float), pd.get_dummies(X["plate"]).to_numpy(float)
    C, full, k = np.linalg.svd(C, full_matrices=False)[0][:, : np.linalg.matrix_rank(C)], [], 12
    for matrix in (C, np.hstack([C, Z])):
        full.append(np.sum((X[column] - matrix @ np.linalg.lstsq(matrix, X[column])[0]) ** 2))
    F = (full[0] - full[1]) / (k - 1) / (full[1] / (len(X) - C.shape[1] - k + 1))
    ridge = np.diag(np.r_[np.zeros(C.shape[1]), np.full(k, len(X) / k / (F - 1))])
    both = np.hstack([C, Z])
    return np.linalg.solve(both.T @ both + ridge, both.T @ X[column])[-k:], F


@pytest.mark.parametrize("gaps", [False, True])
def test_shifts_equal_those_of_a_ridge_regression(gaps):
    X, y, _ = study(match="sex")
    X["z"] = (X["age"] % 1 + X["plate"] / 30).mask(gaps & (X.index % 7 == 0))
    corrector = BatchCorrector("plate", ["z", "x"]).fit(X, y)
    corrected = corrector.transform(X)
    assert corrected.columns.tolist() == ["age", "sex", "x", "z"]
    for column in ("x", "z"):
        shifts, F = shifts_by_least_squares(X, y, column)
        assert_allclose(corrector.effects_[column], shifts, atol=1e-8)
        assert corrector.summary()["statistic"][column] == pytest.approx(F)
        assert_allclose(corrected[column], X[column] - shifts[X["plate"]], atol=1e-8)


def test_correction_restores_the_coefficient_in_any_unit_and_in_folds():
    X, y, clean = study()
    right = IPWCoxRegressor(formula="x + sex").fit(X.assign(x=clean), y).coef_[0]
    assert IPWCoxRegressor(formula="x + sex").fit(X, y).coef_[0] < 0.8 * right
    model = make_pipeline(BatchCorrector("plate", "x"), IPWCoxRegressor(formula="x + sex"))
    assert model.fit(X, y)[-1].coef_[0] == pytest.approx(right, rel=0.05)
    raw = BatchCorrector("plate", "x", log=True).fit_transform(X.assign(x=np.exp(X["x"])), y)
    assert_allclose(np.log(raw["x"]), model[0].transform(X)["x"])
    assert np.isfinite(sknccs.cross_val_predict_risk(model, X, y, 3, cv=2)).all()


def test_a_persons_several_rows_are_one_assay():
    X, y, _ = study()
    middle = (y["entry"] + y["time"]) / 2
    split = sknccs.make_outcome(
        np.r_[np.zeros(len(y), bool), y["event"]],
        np.r_[middle, y["time"]],
        np.r_[y["entry"], middle],
    )
    split = sknccs.with_weights(split, np.tile(y["weight"], 2), subject=np.tile(X.index, 2))
    twice = BatchCorrector("plate", "x").fit(pd.concat([X, X]), split)
    assert_allclose(twice.effects_, BatchCorrector("plate", "x").fit(X, y).effects_, atol=1e-8)


def test_a_new_batch_gets_no_shift_and_a_warning():
    X, y, _ = study()
    corrector, new = BatchCorrector("plate", "x").fit(X, y), X[:5].assign(plate=99)
    with pytest.warns(sknccs.ExtrapolationWarning, match="5 rows .* did not see \\(99\\)"):
        assert corrector.transform(new)["x"].equals(new["x"])
    with pytest.warns(sknccs.ExtrapolationWarning, match="5 rows .* no batch"):
        assert corrector.transform(new.drop(columns="plate"))["x"].equals(new["x"])
    as_text = X.assign(plate=X["plate"].astype(str))
    assert corrector.transform(as_text).equals(corrector.transform(X))


def test_cases_and_controls_on_different_plates():
    X, y, _ = study()
    apart = X.assign(plate=X["plate"] + 12 * y["event"])
    with pytest.raises(ValueError, match="no correction is possible"):
        BatchCorrector("plate", "x").fit(apart, y)
    apart.loc[X["plate"] == 0, "plate"] = 0
    with pytest.warns(sknccs.DesignWarning, match="mostly assayed in different batches"):
        BatchCorrector("plate", "x").fit(apart, y)


@pytest.mark.parametrize(
    "matching", [{}, {"match": "sex"}, {"match": "sex", "caliper": {"age": 2}}], ids=str
)
@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
def test_the_note_needs_shifts_and_not_only_matching(matching):
    X, y, clean = study(**matching)
    none, outcome = np.empty((len(X), 0)), read_outcome(y)
    assert not plate_note(np.exp(clean.to_numpy())[:, None], ["x"], none, outcome)
    assert "`BatchCorrector`" in plate_note(X[["x"]].to_numpy(), ["x"], none, outcome)


def reported(values, low, high=np.inf):
    text = values.astype(str).astype(object)
    return text.mask(values < low, f"<{low}").mask(values > high, f">{high}")


def test_filled_values_equal_those_of_a_direct_maximisation():
    X, y, clean = study()
    X, raw, w = X[["age"]], np.exp(clean), y["weight"] / y["weight"].mean()
    age, side = (
        stats.zscore(X["age"].to_numpy()),
        (raw > 12).to_numpy() * 1 - (raw < 0.8).to_numpy(),
    )
    value = np.log(raw.clip(0.8, 12)).to_numpy()

    def loss(p):
        normal = stats.norm(p[0] + p[1] * age, p[2])
        terms = np.choose(
            side + 1, [normal.logcdf(value), normal.logpdf(value), normal.logsf(value)]
        )
        return (p[1] / p[2]) ** 2 / 2 - w @ terms

    a, b, sd = optimize.minimize(loss, [0, 0, 1], method="Nelder-Mead", tol=1e-6).x
    z = (value - a - b * age) / sd
    limits = np.where(side < 0, -np.inf, z), np.where(side < 0, z, np.inf)
    rows = np.r_[np.flatnonzero(side < 0)[:10], np.flatnonzero(side > 0)[:10]]
    expected = stats.truncnorm.mean(limits[0][rows], limits[1][rows], (a + b * age)[rows], sd)
    filled = DetectionLimitImputer("x").fit_transform(X.assign(x=reported(raw, 0.8, 12)), y)["x"]
    assert_allclose(np.log(filled.iloc[rows]), expected, atol=2e-3)
    assert_allclose(filled[side == 0], raw[side == 0], rtol=1e-12)


def test_a_second_marker_helps_to_predict_the_first():
    X, y, clean = study()
    twin = clean + np.random.default_rng(1).normal(0, 0.2, len(X))
    table = pd.DataFrame({"x": reported(np.exp(clean), 1), "twin": reported(np.exp(twin), 0.2)})
    filled = np.log(DetectionLimitImputer(["x", "twin"]).fit_transform(table, y)["x"])
    assert np.corrcoef(filled[clean < 0], clean[clean < 0])[0, 1] > 0.85


SMALL = pd.DataFrame({"x": [0.9, 0.5, 2.4, 1.3, np.nan, 0.6, 0.5, 3.1]})
Y_SMALL = sknccs.full_cohort(sknccs.make_outcome(np.arange(8) % 3 == 0, np.arange(1, 9)))
FLAGS = ["<0.5", "< 0.5", "<=0.5", "≤0.5", "<LOD", "< lloq", "BDL", "bql", "ND", "n.d.", "0", "0.3"]
FLAGS += ["Not detected", "below LOD", "<L.O.D.", "OOR <"]


@given(st.sampled_from(FLAGS), st.booleans(), st.sampled_from(["", " ", "NA", None]), st.booleans())
def test_spellings_give_one_result(flag, commas, blank, spaces):
    cells = [flag if value == 0.5 else str(value) for value in SMALL["x"]]
    cells = [cell.replace(".", ",") if commas and cell[-1].isdigit() else cell for cell in cells]
    cells = [f" {cell}\xa0" if spaces else cell for cell in cells]
    cells[4], imputer = blank, DetectionLimitImputer("x", limits=0.5)
    expected = imputer.fit_transform(SMALL, Y_SMALL)
    assert_allclose(imputer.fit_transform(pd.DataFrame({"x": cells}), Y_SMALL), expected)
    assert_allclose(imputer.fit_transform(pl.DataFrame({"x": cells}), Y_SMALL), expected)
    assert imputer.summary().iloc[0, :4].tolist() == [5, 2, 0, 1]


def test_limits_by_plate_come_from_the_text_or_from_a_column():
    X, y, clean = study()
    limit, raw = 0.5 + X["plate"] / 8, np.exp(clean)
    stated = X.assign(x=raw.astype(object).mask(raw < limit, "<" + limit.astype(str)))
    unstated = X.assign(x=raw.astype(object).mask(raw < limit, "<LOD"), lod=limit)
    before = unstated.copy()
    filled = DetectionLimitImputer("x", limits={"x": "lod"}).fit_transform(unstated, y)
    pd.testing.assert_frame_equal(filled, DetectionLimitImputer("x").fit_transform(stated, y))
    assert (filled["x"] < limit).equals(raw < limit) and unstated.equals(before)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("ND", "do not state their limit"),
        ("0", "no logarithm"),
        ("haemolysed", "'haemolysed'"),
        ("<0,5", "mixes commas and points"),
        ("inf", "infinite"),
    ],
)
def test_a_result_that_cannot_be_read_is_refused(cell, message):
    with pytest.raises(ValueError, match=message):
        DetectionLimitImputer("x").fit(SMALL.astype(str).replace("0.5", cell), Y_SMALL)


def test_a_marker_that_is_mostly_under_its_limit():
    with pytest.warns(sknccs.SknccsWarning, match="Most results of 'x'"):
        DetectionLimitImputer("x", limits=1).fit(SMALL, Y_SMALL)
    with pytest.raises(ValueError, match="fewer than two different measured"):
        DetectionLimitImputer("x", limits=3).fit(SMALL, Y_SMALL)


def test_both_find_the_design_behind_a_sampler():
    cohort, y = sknccs.datasets.load_flchain()
    table = cohort[["age"]].assign(x=reported(np.exp(cohort["log_kappa"]), 0.8))
    table["plate"] = (table.index % 9).astype(str).map("P{}".format)
    steps = DetectionLimitImputer("x"), BatchCorrector("plate", "x", log=True)
    model, sampler = IPWCoxRegressor(formula="age + log(x)"), NCCSampler(1, random_state=0)
    inside = make_pipeline(sampler, *steps, model).fit(table, y)[-1].coef_
    apart = make_pipeline(*steps, model).fit(*sampler.fit_resample(table, y))[-1].coef_
    assert_allclose(inside, apart)
