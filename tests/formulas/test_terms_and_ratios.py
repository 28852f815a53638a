"""`test_terms`, `hazard_ratio`, and reference levels in `summary`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, SknccsWarning, TimeSpecificGLM
from sknccs.plotting import HazardRatioDisplay

COLUMNS = ["marker", "age", "sex", "smoking", "treated"]


@pytest.fixture(scope="module")
def plain(study):
    return IPWCoxRegressor(strata="sex").fit(study[0][COLUMNS], study[1])


def test_without_a_formula_each_column_is_a_term(study, plain):
    tests = plain.test_terms()
    assert tests["df"].to_dict() == dict(zip(COLUMNS, [1, 1, 0, 2, 1], strict=True))
    assert_allclose(tests.loc["marker", "p_value"], plain.summary().loc["marker", "p_value"])
    model = IPWCoxRegressor(formula=" + ".join(COLUMNS), strata="sex").fit(*study)
    pd.testing.assert_frame_equal(model.test_terms(), tests)


def test_the_trend_is_near_that_of_a_refit_on_the_groups_number(study):
    X, y = study
    model = LangholzBorgan(formula="quantiles(age) + marker").fit(X, y)
    ages = model.hazard_ratio(X[["age"]], {"age": 40})["hazard_ratio"]
    number = X["age"].groupby(ages).transform("min").rank(method="dense")
    refit = LangholzBorgan(formula="number + marker").fit(X.assign(number=number), y)
    statistic = model.test_terms().loc["quantiles(age): trend", "statistic"]
    assert statistic == pytest.approx(refit.test_terms().loc["number", "statistic"], rel=0.03)


def test_non_linearity_does_not_depend_on_the_basis(study):
    formulas = (
        "spline(age, knots=[42, 50, 60, 68])",
        ("cr(age, knots=[50, 60], lower_bound=42, upper_bound=68)"),
    )
    ours, other = (IPWCoxRegressor(formula=f).fit(*study).test_terms() for f in formulas)
    assert ours.index[1] == f"{formulas[0]}: non-linear"
    assert_allclose(ours, other, rtol=1e-6)


def test_a_ratio_of_one_unit_is_the_summarys(study, plain):
    expected = plain.summary(0.9)[["hazard_ratio", "lower", "upper"]]
    row = study[0][COLUMNS].iloc[[0]]
    older = row.assign(age=row["age"] + 1)
    for X, reference in [
        (older, row),
        (older, row.iloc[0]),
        (older.to_numpy(), row.to_numpy()[0]),
        (pl.from_pandas(older), pl.from_pandas(row)),
        (older["age"], row),
        (older, {"age": row["age"].item()}),
        ({"age": 61}, {"age": 60}),
    ]:
        assert_allclose(plain.hazard_ratio(X, reference, confidence=0.9), expected.loc[["age"]])
    ratios = plain.hazard_ratio({"smoking": ["former", "current"]}, {"smoking": "never"})
    assert_allclose(ratios["hazard_ratio"], expected["hazard_ratio"].filter(like="smoking"))


def test_a_model_of_one_column_takes_bare_numbers(study):
    model = IPWCoxRegressor().fit(study[0][["age"]], study[1])
    assert_allclose(model.hazard_ratio([50, 52], 50)["hazard_ratio"], np.exp(model.coef_ * [0, 2]))


def test_only_interacting_columns_are_needed(study):
    X = study[0]
    model = IPWCoxRegressor(formula="spline(marker) * treated + bs(age, df=3)").fit(*study)
    with pytest.raises(ValueError, match="depends on 'treated'"):
        model.hazard_ratio({"marker": 2}, {"marker": 1})
    ratios = model.hazard_ratio(X[["marker", "treated"]], {"marker": 1})
    assert ratios.index.equals(X.index)
    expected = np.exp(model.predict(X) - model.predict(X.assign(marker=1)))
    assert_allclose(ratios["hazard_ratio"], expected)


def test_a_ratio_across_strata_warns(plain):
    with pytest.warns(SknccsWarning, match="differ in 'sex'"):
        plain.hazard_ratio({"age": 60, "sex": "M"}, {"age": 50, "sex": "F"})


@pytest.mark.parametrize(
    ("X", "reference", "message"),
    [
        ({"age": 60}, {"age": [50, 55]}, "one row"),
        ({"age": 60}, {"marker": 1}, "must both give"),
        ({"Marker": 2, "age": 60}, {"marker": 1, "age": 50}, "'Marker'.*lacks 'marker'"),
        ({"age": [60, np.nan]}, {"age": 50}, "missing value"),
        ({"smoking": "pipe"}, {"smoking": "never"}, "not seen in training"),
        ([[60, 1]], [50, 1], "2 columns without names"),
    ],
)
def test_bad_contrasts(plain, X, reference, message):
    with pytest.raises(ValueError, match=message):
        plain.hazard_ratio(X, reference)


def test_a_penalised_fit_has_ratios_but_no_tests(study):
    model = IPWCoxRegressor(formula="age", alpha=1).fit(*study)
    ratio, *limits = model.hazard_ratio({"age": 1}, {"age": 0}).iloc[0]
    assert ratio == pytest.approx(np.exp(model.coef_[0])) and np.isnan(limits).all()
    with pytest.raises(ValueError, match="penalised"):
        model.test_terms()


def test_reference_levels_and_counts(study, plain):
    X, y = study
    table = plain.summary(reference_levels=True)
    names = [f"smoking[{level}]" for level in ("never", "former", "current")]
    assert table.index.tolist() == ["marker", "age", "sex", *names, "treated"]
    counts = table[["n_controls", "n_cases"]]
    assert_allclose(counts.loc[names].astype(int), pd.crosstab(X["smoking"], y["event"]))
    assert (
        counts.loc["treated"].tolist() == pd.crosstab(X["treated"], y["event"]).loc["yes"].tolist()
    )
    assert counts.loc["age"].isna().all()
    assert table.loc[names[0], ["hazard_ratio", "note"]].tolist() == [1, "reference"]
    usual = plain.summary()
    pd.testing.assert_frame_equal(table.loc[usual.index, usual.columns], usual)


def test_matched_sets_alone_learn_from_their_controls(cohort, design):
    X, y = NCCDesign.from_matched(design.sets).align(cohort[0])
    table = LangholzBorgan(formula="quantiles(marker)").fit(X, y).summary(reference_levels=True)
    limits = [float(name.rstrip("]").split()[-1]) for name in table.index[:-1]]
    assert_allclose(limits, X["marker"][~y["event"]].quantile([0.25, 0.5, 0.75]), rtol=5e-3)
    assert table["n_cases"].sum() == y["event"].sum()


def test_each_horizon_has_its_own_tables(study):
    X, y = study
    both = TimeSpecificGLM([4, 8], formula="smoking + spline(age)").fit(X, y)
    one = TimeSpecificGLM(8, formula=both.formula).fit(X, y)
    pd.testing.assert_frame_equal(both.test_terms().loc[8], one.test_terms())
    table = both.summary(reference_levels=True).loc[4]
    assert table["n_cases"].sum() == (y["event"] & (y["time"] <= 4)).sum()
    ratios = both.hazard_ratio({"smoking": "former"}, {"smoking": "never"})
    assert_allclose(
        ratios.loc[4].iloc[0], table.loc["smoking[former]", ratios.columns].astype(float)
    )
    with pytest.raises(ValueError, match="probit"):
        one.set_params(link="probit").fit(X, y).hazard_ratio({"age": 60}, {"age": 50})


def test_a_forest_plot_has_plain_labels_and_no_part_of_a_spline(study):
    X = study[0].rename(columns={"marker": "CRP [mg/L]", "noise": "Na:K"})
    formula = (
        "per_sd(log(`CRP [mg/L]`)) * sex + `CRP [mg/L]` + `Na:K` + spline(age) * treated"
        " + pd.cut(stage, [0, 1, 3])"
    )
    display = HazardRatioDisplay.from_estimator(IPWCoxRegressor(formula=formula).fit(X, study[1]))
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == [
        "log(CRP [mg/L]), per SD",
        "sex: F",
        "sex: M",
        "CRP [mg/L]",
        "Na:K",
        "treated",
        "stage: (0, 1]",
        "stage: (1, 3]",
        "log(CRP [mg/L]), per SD \N{MULTIPLICATION SIGN} sex: M",
    ]
    plt.close(display.figure_)
