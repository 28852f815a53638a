"""What a formula computes, what it learns from, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    CompetingRisks,
    DesignKFold,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    SknccsWarning,
    TimeSpecificGLM,
    full_cohort,
    gronnesby_borgan_test,
    make_outcome,
    perturb,
)
from sknccs.models._api import FittedHazards
from sknccs.models._formula.covariates import learn_formula
from sknccs.models._formula.population import weighted_quantiles
from sknccs.outcome._api import read_outcome

RICH = "spline(marker) + quantiles(noise, 3) + per_sd(age) * smoking"


def matrix(formula, X, y, **options):
    return FittedHazards(IPWCoxRegressor(formula=formula, **options).fit(X, y)).matrix(X)


@pytest.mark.parametrize(
    "formula",
    [
        "age * smoking + log(marker)",
        "smoking:sex",
        "smoking / age",
        "(age + sex + smoking) ** 2",
        "C(stage, contr.treatment(2)) + I(age ** 2) + {age / 10}",
        "C(smoking, contr.sum) + C(stage, levels=[3, 1, 2])",
        "bs(age, df=4) + poly(marker, 2):sex",
        "scale(age) + center(marker) + np.clip(noise, -1, 1) + marker.clip(1, 2)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_columns_are_those_of_formulaic(cohort, formula):
    table, y = cohort
    expected = model_matrix(formula, table).to_numpy()[:, 1:]
    assert_allclose(matrix(formula, table, full_cohort(y)), expected, atol=1e-10)


def test_no_term_repeats_the_constant(study):
    assert_allclose(matrix("0 + smoking", *study), matrix("smoking", *study))
    assert matrix("cr(age, df=4)", *study).shape[1] == 3


def test_comparisons_with_levels_and_names_in_backticks(study):
    X, y = study[0].rename(columns={"marker": "IL-6"}), study[1]
    formula = "I(treated == 'yes') + I(smoking.isin(['former']) & (age > 50)) + log(`IL-6`)"
    former = (X["smoking"] == "former") & (X["age"] > 50)
    expected = np.column_stack([X["treated"] == "yes", former, np.log(X["IL-6"])])
    assert_allclose(matrix(formula, X, y), expected)


def test_a_column_named_like_a_keyword(study):
    X, y = study[0].rename(columns={"marker": "lambda"}), study[1]
    model = IPWCoxRegressor(formula="`lambda` + log(`lambda`)").fit(X, y)
    assert model.coef_names_.tolist() == ["lambda", "log(`lambda`)"]
    assert_allclose(model.coef_, IPWCoxRegressor(formula="marker + log(marker)").fit(*study).coef_)


def test_names_and_functions_as_in_r(study):
    X, y = study[0].rename(columns={"marker": "alk.phos"}), study[1]
    x = X["alk.phos"]
    formula = "alk.phos + log2(alk.phos) + sqrt(alk.phos.clip(1, 2))"
    assert_allclose(matrix(formula, X, y), np.c_[x, np.log2(x), np.sqrt(x.clip(1, 2))])


@pytest.mark.parametrize("formula", ["marker / age", "noise + `a/b`/age", "log(marker)/log(age)"])
def test_a_slash_after_a_measurement_is_no_ratio(study, formula):
    X, y = study[0].assign(**{"a/b": study[0]["marker"], "a": study[0]["noise"]}), study[1]
    with pytest.warns(SknccsWarning, match=r"write `I\(a / b\)`"):
        matrix(formula, X, y)
    matrix("a + `a/b` + I(a / age) + treated / age + log(marker / age)", X, y)


def test_groups_mapped_to_numbers_are_a_score(study):
    score = matrix("smoking.map({'never': 0, 'former': 1, 'current': 2})", *study)
    assert_allclose(score, study[0][["smoking"]].apply(lambda column: column.cat.codes))


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=1), st.floats(0, 1))
def test_weighted_quantiles_are_those_of_repeated_rows(pairs, probability):
    values, weight = np.array([*pairs, (0, 1)], dtype=float).T
    found = weighted_quantiles(values, weight, np.array([probability]))
    assert_allclose(found, np.quantile(values.repeat(weight.astype(int)), probability), atol=1e-5)


def test_transforms_learn_from_the_cohort_or_the_controls(study):
    X, y = study
    for among, weight in (("cohort", y["weight"]), ("controls", ~y["event"])):
        z, *groups = matrix(
            f"per_sd(marker, among='{among}') + quantiles(marker, among='{among}')", X, y
        ).T
        assert_allclose(np.average([z, z**2], axis=1, weights=weight), [0, 1], atol=1e-12)
        assert_allclose(np.average(groups, axis=1, weights=weight), 0.25, atol=0.005)


@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_a_person_counts_once_however_follow_up_is_split(cohort, design):
    table, y = cohort
    ids = np.r_[table.index, table.index[table["marker"] > 1]]
    later, split = np.arange(len(ids)) >= len(table), (table["marker"] > 1).to_numpy()[ids]
    time = y["time"][ids]
    y_split = make_outcome(
        y["event"][ids] & (later | ~split),
        np.where(split & ~later, time / 3, time),
        entry=np.where(later, time / 3, 0),
    )
    order = np.argsort(ids, kind="stable")
    rows = design.with_outcome(y_split[order], subject=ids[order]).align(table)
    model = IPWCoxRegressor(formula=RICH + " + per_sd(log(marker), among='controls')")
    assert_allclose(clone(model).fit(*rows).coef_, model.fit(*design.align(table)).coef_, rtol=1e-6)


def test_tied_values_merge_groups_with_a_warning(study):
    X, y = study[0].assign(marker=study[0]["marker"].clip(lower=1.2)), study[1]
    with pytest.warns(SknccsWarning, match="asked for 4 groups, but tied values leave 3"):
        model = IPWCoxRegressor(formula="quantiles(marker)").fit(X, y)
    assert model.summary(reference_levels=True).index[0] == "quantiles(marker)[<= 1.2]"


@pytest.mark.parametrize(
    "model", [IPWCoxRegressor(), LangholzBorgan(), CaseCohortCox(), TimeSpecificGLM(5)], ids=repr
)
def test_each_model_equals_its_fit_to_ready_made_columns(cohort, study, model):
    X, y = study
    if isinstance(model, CaseCohortCox):
        X, y = CaseCohortSampler(300, random_state=0).fit_resample(*cohort)
    ready = X[["smoking"]].assign(x=np.log(X["marker"]), both=X["age"] * X["noise"], sex=X["sex"])
    plain = clone(model).fit(ready, y)
    model = clone(model).set_params(formula="smoking + log(marker) + age:noise + sex").fit(X, y)
    expected = plain.predict_risk_interval(ready, 5)
    assert_allclose(model.predict_risk_interval(X, 5), expected, rtol=1e-6)


@pytest.mark.parametrize("model", [IPWCoxRegressor(strata="sex"), LangholzBorgan()], ids=repr)
def test_strata_need_not_be_in_the_formula(study, model):
    X, y = study
    plain = clone(model).fit(X[["age", "sex"]], y)
    model = clone(model).set_params(formula="age").fit(X, y)
    assert_allclose(model.predict_cumulative_risk(X, 5), plain.predict_cumulative_risk(X, 5))
    model.set_params(formula="age * sex").fit(X, y)
    assert model.coef_names_.tolist() == ["age", "age:sex[M]", "sex"]


def test_a_stratum_variable_keeps_its_reference_level(study):
    model = IPWCoxRegressor(formula="age * smoking", strata="smoking").fit(*study)
    assert model.coef_names_[1:3].tolist() == ["age:smoking[former]", "age:smoking[current]"]
    with pytest.raises(ValueError, match="'pipe'.*not seen in training"):
        model.predict(study[0].assign(smoking="pipe"))


@pytest.mark.filterwarnings("ignore:.*short of controls")
def test_only_the_caliper_variable_itself_is_left_to_the_weighted_fit(cohort):
    X, y = NCCSampler(2, caliper={"age": 2}, random_state=0).fit_resample(*cohort)
    notes = LangholzBorgan(formula="marker * age + noise").fit(X, y).summary()["note"]
    assert notes.index[notes != ""].tolist() == ["age"]


def test_predictions_use_what_was_learned_in_any_container(study):
    X, y = study
    model = IPWCoxRegressor(formula=RICH + " + bs(noise, df=3) + pd.cut(age, [0, 50, 99])")
    expected = model.fit(X, y).predict(X)[:3]
    few = X.iloc[:3][["smoking", "noise", "age", "marker"]]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(few), expected)
    assert_allclose(model.predict(pl.from_pandas(few.astype({"smoking": str}))), expected)
    risk = clone(model).fit(pl.from_pandas(X), y).predict_cumulative_risk(few, 5)
    assert_allclose(risk, model.predict_cumulative_risk(few, 5))


def test_the_columns_of_an_array_are_x0_and_so_on(study):
    X, y = study[0][["age", "bmi", "marker"]], study[1]
    assert_allclose(matrix("x0 + log(x2)", X.to_numpy(), y), matrix("age + log(marker)", X, y))


def test_a_search_chooses_between_formulas(study):
    grid = {"formula": ["noise", "quantiles(marker) + age", "spline(age)"]}
    search = GridSearchCV(IPWCoxRegressor(), grid, cv=DesignKFold(2)).fit(*study)
    assert search.best_params_ == {"formula": "quantiles(marker) + age"}


def test_replicates_keep_the_limits_and_the_scale(study):
    model = IPWCoxRegressor(formula="quantiles(marker) + per_sd(age)").fit(*study)
    ready = pd.DataFrame(FittedHazards(model).matrix(study[0]), study[0].index, model.coef_names_)
    found, expected = (
        perturb(estimator, X, study[1], n_resamples=5, random_state=0).replicates
        for estimator, X in ((model, study[0]), (IPWCoxRegressor(), ready))
    )
    pd.testing.assert_frame_equal(found, expected)


def test_competing_risks(cohort):
    table, y = cohort
    cause = np.where(y["event"], 1, 2 * (table["noise"] > 1))
    X, y = NCCSampler(2, cause=1, random_state=0).fit_resample(
        table, make_outcome(cause, y["time"])
    )
    ready = X[["age"]].assign(x=np.log(X["marker"]))
    plain = CompetingRisks(IPWCoxRegressor()).fit(ready, y)
    model = CompetingRisks(IPWCoxRegressor(formula="per_sd(age) + log(marker)")).fit(X, y)
    assert_allclose(model.predict_cumulative_risk(X, 5), plain.predict_cumulative_risk(ready, 5))
    assert_allclose(model.test_terms(), plain.test_terms())
    ratio = model.hazard_ratio({"marker": np.e}, {"marker": 1})["hazard_ratio"]
    assert_allclose(ratio, np.exp(plain.coef_[1]))


def test_a_penalty_on_a_column_reaches_all_its_terms(study):
    model = IPWCoxRegressor(formula="age * marker + spline(noise)", l1_ratio=1)
    zero = model.set_params(alpha={"marker": 1e9}).fit(*study).coef_ == 0
    assert model.coef_names_[zero].tolist() == ["marker", "age:marker"]
    zero = model.set_params(alpha={"spline(noise)": 1e9}).fit(*study).coef_ == 0
    assert zero.tolist() == [False, False, True, True, True, False]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + bmi", "NaN in column 'bmi'.*drop_unmeasured.*MultipleImputation"),
        ("log(noise)", r"log\(noise\).*missing.*logarithm"),
        ("I(log(noise) > 0)", "missing"),
        ("quantiles(log(noise))", "missing or infinite"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("I(age > np.median(age))", "depends on the other rows"),
        ("pd.qcut(age, 3)", "depends on the other rows"),
        ("age + age^2", r"I\(age \*\* 2\)"),
        ("I(50 < age < 60)", "Combine conditions"),
        ("event ~ age", "right-hand side only"),
        ("age +", "cannot be read"),
        ("1", "no covariate"),
        ("markr", "Is 'marker' meant"),
        ("age + strata(sex)", "estimator's `strata`"),
        ("per_sd(smoking)", "needs numbers"),
        ("per_sd(age, among='cases')", "`among` must be"),
        ("spline(stage)", "knots coincide"),
        ("spline(age, knots=[50, 60])", "three or more"),
        ("spline(age, df=4, knots=[45, 50, 60])", "give df=2"),
        ("quantiles(age, k=1)", "whole number"),
        ("I(smoking == 'pipe')", "no level 'pipe'"),
        ("C(age)", "too many for groups"),
        (". - stag", "Is 'stage' meant"),
        ("age - log(markr)", "Is 'marker' meant"),
        ("age + -marker", "cannot be read"),
        ("age > 50", "go inside `I`"),
        ("I(age > 50 && treated)", "cannot be read"),
        ("age + (1 | sex)", "cannot be read"),
        ("2 * age", "number 2 in a term"),
        ("np.log(marker, 2)", "an argument too many"),
        ("sqrt(marker, age)", "an argument too many"),
        ("np.clip(marker, 1, 2, age)", "an argument too many"),
        ("max(age, marker)", "`pmin` or `pmax`"),
        ("I(smoking & age > 50)", "for a condition"),
        ("I(treated == 1)", "no level 1"),
        ("I(sex == 'm')", "no level 'm'"),
        ("I(smoking > 'never')", "Unordered"),
        ("I(stage == c(1, 2))", "use `%in%`"),
        ("I(stage %in% c(age, 2))", "other rows"),
        ("as.numeric(smoking)", "no numbers of their own"),
        ("cut(age, 3)", "use `quantiles`"),
        ("cut(age, c(50, 60, 70))", "limits of any groups"),
        ("relevel(factor(stage * 10), 20)", "quote it"),
        ("I(marker / T)", "uses 'T'"),
        ("sex * offset(age)", "a term of its own"),
        ("age - offset(marker)", "a term of its own"),
        ("offset(smoking)", "one column of numbers"),
    ],
)
def test_bad_formulas(study, formula, message):
    with pytest.raises(ValueError, match=message):
        IPWCoxRegressor(formula=formula).fit(*study)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"smoking": "pipe"}, "not seen in training"),
        ({"stage": 4}, "'stage' is 4. A level not seen in training"),
        ({"age": 120}, "'age' is 120. A level not seen in training"),
        ({"marker": np.nan}, "NaN in column 'marker'"),
        ({"marker": -1.0}, "'marker' is -1.0"),
    ],
)
@pytest.mark.filterwarnings("ignore::sknccs.ExtrapolationWarning")
def test_bad_new_rows(study, change, message):
    formula = "smoking + C(stage) + quantiles(log(marker)) + pd.cut(age, [0, 50, 99])"
    model = IPWCoxRegressor(formula=formula).fit(*study)
    with pytest.raises(ValueError, match=message):
        model.predict(study[0].head(3).assign(**change))


def test_weights_are_calibrated_for_the_formulas_terms(cohort, design):
    table = cohort[0][["age", "noise", "name"]]
    by_formula = design.calibrate(table, estimator=IPWCoxRegressor(formula="age + I(age ** 2)"))
    by_hand = design.calibrate(table[["age"]].assign(square=table["age"] ** 2))
    assert_allclose(by_formula.y["weight"], by_hand.y["weight"], rtol=1e-6)


@pytest.mark.parametrize("model", [IPWCoxRegressor(strata="sex"), LangholzBorgan()], ids=repr)
def test_the_test_of_fit_adds_its_groups_to_the_formula(study, model):
    X, y = study
    ready = X[["age", "marker", "sex"]].assign(both=X["age"] * X["marker"])
    expected = gronnesby_borgan_test(model, ready, y).statistic
    found = gronnesby_borgan_test(clone(model).set_params(formula="age * marker"), X, y).statistic
    assert found == pytest.approx(expected)


def test_a_yes_no_column_is_two_groups_in_an_interaction(study):
    X, y = study[0].assign(old=study[0]["age"] > 55), study[1]
    for formula, names in {
        "treated / noise": ["treated", "treated[no]:noise", "treated[yes]:noise"],
        "noise %in% old": ["old[False]:noise", "old[True]:noise"],
        "noise * old": ["noise", "old", "noise:old"],
    }.items():
        assert IPWCoxRegressor(formula=formula).fit(X, y).coef_names_.tolist() == names


@pytest.mark.parametrize(
    "name", ["crp_\u00b5g", "\ufb01brinogen", "25ohd", "class", "a.b.c", "größe"]
)
def test_any_name_that_needs_no_backticks(study, name):
    X, y = study[0][["marker", "age"]].rename(columns={"marker": name}), study[1]
    for written in (name, f"`{name}`"):
        found = matrix(f"{written} + log({written}, 2) + I({written}^2 > 1 & age > 50)", X, y)
        assert_allclose(found.T, [X[name], np.log2(X[name]), (X[name] > 1) & (X["age"] > 50)])
        assert_allclose(matrix(f". - {written}", X, y), X[["age"]])


@pytest.mark.parametrize("formula", ["age + HDL-C", "log(HDL-C)", "HDL + IL-1"])
def test_a_name_with_a_hyphen_needs_backticks(study, formula):
    X = study[0].assign(**dict.fromkeys(["HDL", "C", "HDL-C", "IL", "IL-1"], study[0]["marker"]))
    with pytest.raises(ValueError, match="in backticks: `(HDL-C|IL-1)`"):
        matrix(formula, X, study[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("marker - age", "removes age, which is not among"),
        ("age:marker + age:treated", "age:treated without age"),
    ],
)
def test_formulas_that_r_reads_against_the_likely_intent(study, formula, message):
    with pytest.warns(SknccsWarning, match=message):
        matrix(formula, *study)


def test_removed_columns_are_not_read(study):
    assert matrix(". - bmi - name - smoking", *study).shape[1] == 6


def test_code_never_changes_the_users_table(study):
    X = study[0][["marker", "age"]].copy()
    matrix("marker.pipe(lambda s: s.__imul__(2))", X, study[1])
    pd.testing.assert_frame_equal(X, study[0][["marker", "age"]])


def test_text_that_was_recoded_is_not_handed_to_code(study):
    X, y = study
    X = X.assign(stage=X["stage"].astype(str), treated=X["treated"].mask(X["age"] > 60, "No"))
    expected = [X["stage"] == "2", X["treated"] == "yes"]
    assert_allclose(matrix("I(stage == '2') + I(treated == 'yes')", X, y).T, expected)
    for formula in ("stage.eq('2')", "treated.eq('no')"):
        with pytest.raises(ValueError, match="Convert that column first"):
            matrix(formula, X, y)


def test_an_offset_is_a_column_outside_the_terms(study):
    X, y = study
    outcome, keys = read_outcome(y), [X.columns.get_loc("sex")]
    covariates, found = learn_formula(
        "offset(log(marker)) + age + offset(sex == 'M')", X, outcome, keys
    )
    assert covariates.names == ["age", "offset(log(marker))", "sex"]
    assert [term.name for term in covariates.terms] == ["age"]
    assert_allclose(found[:, covariates.offset_columns], np.log(X[["marker"]]))


def test_quantiles_within_groups(study):
    X, y = study
    found = matrix("quantiles(marker, 3, by=sex)", X, y) @ [1, 2]
    for _, rows in X.assign(found=found, weight=y["weight"]).groupby("sex"):
        limits = weighted_quantiles(*rows[["marker", "weight"]].to_numpy().T, np.array([1, 2]) / 3)
        assert_allclose(rows["found"], np.searchsorted(limits, rows["marker"]))
    with pytest.raises(ValueError, match="Where `by` is F.*too few"):
        matrix("quantiles(stage, by=sex)", X, y)
    with pytest.raises(ValueError, match="without quotes"):
        matrix("quantiles(marker, by='sex')", X, y)


def test_yes_and_no_as_text_have_a_reference_row(study):
    X, y = study
    model = IPWCoxRegressor(formula="treated + I(age > 55)").fit(X, y)
    table = model.summary(reference_levels=True)
    assert table.index.tolist() == ["treated[no]", "treated", "I(age > 55)"]
    assert table[["n_cases", "n_controls"]][:2].to_numpy().sum() == len(X)
