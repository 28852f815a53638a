"""`scan_markers`, against one fit for each marker."""

import tracemalloc
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs import (
    CaseCohortCox,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    make_outcome,
    scan_markers,
)
from sknccs.exceptions import SknccsWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*handful of people")
RNG, N = np.random.default_rng(0), 1500
COHORT = pd.DataFrame(
    {"age": RNG.normal(size=N), "sex": RNG.integers(0, 2, N), "site": RNG.choice(list("abc"), N)}
)
ENTRY = RNG.integers(0, 4, N).astype(float)
TIME = np.ceil(20 * RNG.exponential(170 / np.exp(0.6 * COHORT["age"].to_numpy()))) / 20
END = RNG.uniform(4, 14, N)
Y = make_outcome(TIME <= END, ENTRY + np.minimum(TIME, END), ENTRY)


def draw(**options):
    return NCCSampler(2, match="sex", random_state=0, **options).fit(COHORT, Y).design_


def subcohort():
    return sknccs.CaseCohortSampler(0.15, random_state=0).fit(COHORT, Y).design_


def split():
    half = (Y["time"] + ENTRY) / 2
    rows = make_outcome(
        np.r_[np.zeros(N, bool), Y["event"]], np.r_[half, Y["time"]], np.r_[ENTRY, half]
    )
    table = pd.concat([COHORT, COHORT])
    return draw().with_outcome(rows, subject=table.index).align(table)


@cache
def nested():
    return draw().align(COHORT)


def panel(y, seed=0):
    rng, n = np.random.default_rng(seed), len(y)
    return pd.DataFrame(
        {
            "normal": 2000 + rng.normal(y["event"] / 2),
            "skewed": 1e-4 * rng.lognormal(y["event"] / 2, 1.5),
            "rare": rng.random(n) < 0.05 + 0.05 * y["event"],
        }
    )


def assert_equals_single_fits(model, X, markers, y):
    table = scan_markers(model, X, markers, y, per_sd=False)
    formula = model.formula and f"{model.formula} + m"
    for name, marker in markers.items():
        try:
            fit = clone(model).set_params(formula=formula).fit(X.assign(m=marker.to_numpy()), y)
        except ValueError:
            assert table.loc[name].drop("note").isna().all()
            continue
        expected = fit.summary().loc["m", ["coefficient", "standard_error"]].astype(float)
        assert_allclose(table.loc[name, expected.index].astype(float), expected, rtol=1e-6)


SETTINGS = {
    "plain": (IPWCoxRegressor(), nested),
    "robust": (IPWCoxRegressor(variance="robust"), nested),
    "large-sample": (IPWCoxRegressor(variance="large-sample"), nested),
    "efron, strata": (IPWCoxRegressor(ties="efron", strata="site"), nested),
    "formula": (IPWCoxRegressor(formula="spline(age) + sex"), nested),
    "calibrated": (IPWCoxRegressor(), lambda: draw().calibrate(COHORT[["age"]]).align(COHORT)),
    "some events": (IPWCoxRegressor(), lambda: draw(case_fraction=0.7).align(COHORT)),
    "several rows": (IPWCoxRegressor(), split),
    "full cohort": (IPWCoxRegressor(), lambda: (COHORT, sknccs.full_cohort(Y))),
    "prentice": (CaseCohortCox(), lambda: subcohort().align(COHORT)),
    "self-prentice": (CaseCohortCox("self-prentice"), lambda: subcohort().align(COHORT)),
    "conditional": (LangholzBorgan(), nested),
    "conditional formula": (LangholzBorgan(formula="spline(age)"), nested),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_each_row_is_the_single_fit(name):
    model, sample = SETTINGS[name]
    X, y = sample()
    assert_equals_single_fits(model, X, panel(y).set_axis(X.index), y)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.floats(0.5, 3), st.floats(0.005, 0.05))
def test_wild_markers_are_the_single_fit_too(seed, skew, prevalence):
    (X, y), rng = nested(), np.random.default_rng(seed)
    markers = {"a": rng.lognormal(0, skew, len(y)), "b": rng.random(len(y)) < prevalence}
    assert_equals_single_fits(IPWCoxRegressor(), X, pd.DataFrame(markers, X.index), y)


@pytest.mark.parametrize("model", [IPWCoxRegressor(), LangholzBorgan()], ids=repr)
def test_effects_per_sd_and_q_values(model):
    X, y = nested()
    markers = panel(y).to_numpy(dtype=float)
    table = scan_markers(model, X[["age"]].to_numpy(), markers, y)
    sd = np.sqrt(np.diag(np.cov(markers.T, aweights=y["weight"], ddof=0)))
    per_unit = scan_markers(model, X[["age"]], markers, y, per_sd=False)
    assert_allclose(table["coefficient"], per_unit["coefficient"] * sd)
    assert_allclose(table["p_value"], per_unit["p_value"])
    p = table["p_value"].to_numpy()
    slow = [min(3 * other / (p <= other).sum() for other in p[p >= own]) for own in p]
    assert_allclose(table["q_value"], slow)


@pytest.mark.parametrize("model", [IPWCoxRegressor(), LangholzBorgan()], ids=repr)
def test_a_marker_that_cannot_be_fitted_gets_a_note_and_leaves_the_others_alone(model):
    X, y = nested()
    good = panel(y).set_axis(X.index)
    bad = {
        "constant": 3.0,
        "infinite in 1 of": np.r_[np.nan, np.inf, good["normal"][2:]],
        "missing for everyone": np.nan,
        "without them": good["normal"].mask(y["event"]),
        "separates": 1.0 * y["event"],
        "categorical": pd.Categorical(np.arange(len(y)) % 3),
        "collinear": 2 * X["age"],
        "<LOD": ["<LOD", *good["normal"][1:]],
    }
    table = scan_markers(model, X, good.assign(**bad), y)
    assert_frame_equal(table[:3], scan_markers(model, X, good, y))
    for words in bad:
        assert words in table.loc[words, "note"]
        assert table.loc[words].drop("note").isna().all()
    with pytest.warns(SknccsWarning, match="No marker could be fitted.*constant"):
        scan_markers(model, None, good.assign(**bad)[["constant"]], y)


@pytest.mark.parametrize("test", ["wald", "score"])
@pytest.mark.parametrize(
    ("model", "study"),
    [
        (IPWCoxRegressor(formula="spline(age) + sex"), draw),
        (LangholzBorgan(), draw),
        (CaseCohortCox(), subcohort),
    ],
)
def test_a_marker_with_gaps_is_fitted_as_after_drop_unmeasured(model, study, test):
    design, rng = study(), np.random.default_rng(0)
    X, y = design.align(COHORT)
    markers = panel(y).set_axis(X.index).astype("Float64")
    plate = rng.random(len(y)) < np.where(y["event"], 0.05, 0.2)
    markers = markers.mask(np.tile(plate, (3, 1)).T).assign(
        own=markers["normal"].mask(rng.random(len(y)) < 0.1), whole=markers["normal"]
    )
    table = scan_markers(model, X, markers, y, test=test)
    formula = model.formula and f"{model.formula} + m"
    for name, marker in markers.items():
        rows, measured = design.drop_unmeasured(marker.isna()).align(X.assign(m=marker))
        fit = clone(model).set_params(formula=formula).fit(rows, measured)
        sd = np.sqrt(np.cov(rows["m"].astype(float), aweights=measured["weight"], ddof=0))
        expected = [
            *(sd * fit.summary().loc["m", ["coefficient", "standard_error"]]),
            fit.test_terms(test).loc["m", "p_value"],
            len(rows),
        ]
        found = table.loc[name, ["coefficient", "standard_error", "p_value", "n_measured"]]
        assert_allclose(found.astype(float), expected, rtol=1e-5)


def test_under_a_caliper_each_marker_has_its_own_score_test():
    X, y = draw(caliper={"age": 3}).align(COHORT)
    markers = panel(y).set_axis(X.index).assign(square=(X["age"] - X["age"].mean()) ** 2)
    table = scan_markers(LangholzBorgan(), X[["age"]], markers, y, test="score")
    for name, marker in markers.items():
        tests = LangholzBorgan().fit(X[["age"]].assign(m=marker), y).test_terms("score")
        assert_allclose(table.loc[name, "p_value"], tests.loc["m", "p_value"], rtol=1e-5)


def test_columns_may_be_a_multiindex():
    X, y = nested()
    markers = panel(y).set_axis(X.index)
    wide = pd.concat({"A": markers, "B": -1.0 * markers}, axis=1, names=["panel", "protein"])
    for adjustment in (None, pd.concat({"clinical": X}, axis=1)):
        table = scan_markers(IPWCoxRegressor(), adjustment, wide, y)
        assert table.index.names == ["panel", "protein"]
        assert_allclose(table.loc["B", "coefficient"], -table.loc["A", "coefficient"], rtol=1e-6)


def test_a_marker_that_few_people_decide_has_numbers_and_a_note():
    X, y = nested()
    carriers = np.r_[np.flatnonzero(y["event"])[:5], np.flatnonzero(~y["event"])[0]]
    markers = panel(y).assign(few=np.isin(np.arange(len(y)), carriers)).set_axis(X.index)
    table = scan_markers(IPWCoxRegressor(), None, markers, y)
    assert "about 1 control" in table.loc["few", "note"]
    assert table["q_value"].notna().all()
    assert table.loc["normal", "note"] == ""


def test_a_code_for_missing_gets_a_note_and_one_warning():
    X, y = nested()
    markers = panel(y).set_axis(X.index)
    markers["coded"] = markers["normal"].mask(np.arange(len(y)) < 9, -99)
    with pytest.warns(SknccsWarning, match="1 of the markers .*'coded'"):
        table = scan_markers(LangholzBorgan(), None, markers, y)
    assert "has -99 in 9 rows" in table.loc["coded", "note"]


def test_workers_change_nothing_and_memory_stays_below_the_panels_own():
    _, y = nested()
    markers = np.random.default_rng(0).normal(size=(len(y), 12_000))
    tracemalloc.start()
    table = scan_markers(LangholzBorgan(), None, markers, y)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < markers.nbytes / 2
    with joblib.parallel_config("threading"):
        shared = scan_markers(LangholzBorgan(), None, markers[:, :600], y, n_jobs=2)
    assert_frame_equal(shared.drop(columns="q_value"), table[:600].drop(columns="q_value"))


def test_markers_in_another_order_than_X_are_noticed_when_y_has_no_labels():
    y, markers = sknccs.full_cohort(Y), panel(Y)[["normal"]].sample(frac=1, random_state=0)
    with pytest.warns(SknccsWarning, match="labels of `X` in another order"):
        scan_markers(IPWCoxRegressor(), COHORT, markers, y)
    with pytest.raises(ValueError, match="labels of `X` in another order"):
        scan_markers(IPWCoxRegressor(), COHORT.rename(index=str), markers.rename(index=str), y)


def test_a_matching_variable_at_the_end_of_a_wide_panel_shows_a_wrong_order():
    X, y = nested()
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 9))).add_prefix("m")
    markers["sex"] = X["sex"].to_numpy()[::-1]
    with pytest.warns(SknccsWarning, match="`markers` and of `y` seem to be different people"):
        scan_markers(IPWCoxRegressor(), X, markers, y)


@pytest.mark.parametrize("model", [IPWCoxRegressor, LangholzBorgan])
def test_a_formula_may_not_put_the_marker_in_an_interaction(model):
    X, y = nested()
    with pytest.raises(ValueError, match="more terms than its own: 'age:marker'"):
        scan_markers(model(formula="age * ."), X[["age"]], panel(y).set_axis(X.index), y)


def test_refusals():
    X, y = nested()
    markers = panel(y).set_axis(X.index)
    with pytest.raises(TypeError, match="give it a `formula`"):
        scan_markers(make_pipeline(IPWCoxRegressor()), X, markers, y)
    with pytest.raises(ValueError, match="penalised"):
        scan_markers(IPWCoxRegressor(alpha={"age": 1.0}), X, markers, y)
    with pytest.raises(ValueError, match="no columns"):
        scan_markers(IPWCoxRegressor(), X, markers[[]], y)
    with pytest.raises(ValueError, match="`markers`"):
        scan_markers(IPWCoxRegressor(), X, markers[::-1], y)
