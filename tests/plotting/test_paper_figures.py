"""The figures of a paper show the numbers of the functions behind them, in the outcome's unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from sknccs import (
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    cumulative_incidence,
    make_outcome,
)
from sknccs.datasets import load_flchain
from sknccs.plotting import (
    DesignDisplay,
    DoseResponseDisplay,
    HazardRatioDisplay,
    IncidenceDisplay,
    RiskCurveDisplay,
    ROCCurveDisplay,
    VolcanoDisplay,
)

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    cohort, y = load_flchain()
    cohort["sex"] = np.where(cohort["sex"], "male", "female")
    design = NCCSampler(1, random_state=0).fit(cohort, y).design_
    return design, *design.align(cohort[["age", "sex", "log_kappa"]])


def words(artists):
    return [artist.get_text() for artist in artists]


def test_a_forest_plot_has_reference_levels_and_text(study):
    _, X, y = study
    model = IPWCoxRegressor(formula="sex + per_sd(log_kappa) + spline(age)").fit(X, y)
    display = HazardRatioDisplay.from_estimator(model)
    labels = ["sex: female", "sex: male", "log_kappa, per SD"]
    assert words(display.ax_.get_yticklabels()) == labels
    male = model.summary().loc["sex[male]", ["hazard_ratio", "lower", "upper"]]
    assert words(display.texts_)[:2] == ["1 (reference)", "{:.2f} ({:.2f} to {:.2f})".format(*male)]
    assert [text.xy[1] for text in display.texts_] == [0, 1, 2]
    for chosen in ("sex", ["sex[male]"], [0]):
        table = HazardRatioDisplay.from_estimator(model, covariates=chosen).table
        assert table.index.tolist() == ["sex[female]", "sex[male]"]


def test_a_dose_response_curve_with_an_interaction(study):
    _, X, y = study
    model = IPWCoxRegressor(formula="spline(log_kappa) * sex + age").fit(X, y)
    with pytest.raises(ValueError, match="depends on 'sex'"):
        DoseResponseDisplay.from_estimator(model, X, "log_kappa")
    display = DoseResponseDisplay.from_estimator(
        model, X, "log_kappa", reference=0, at={"sex": "male"}
    )
    values, ratio = display.line_.get_data()
    rows = pd.DataFrame({"age": 60, "sex": "male", "log_kappa": np.append(values, 0)})
    score = model.predict(rows)
    assert_allclose(ratio, np.exp(score[:-1] - score[-1]))
    assert display.ax_.get_ylabel() == "Hazard ratio (reference 0)"


def test_a_dose_response_curve_through_a_pipeline(study):
    _, X, y = study
    X = X[["age", "log_kappa"]]
    model = make_pipeline(FunctionTransformer(np.arcsinh), IPWCoxRegressor()).fit(X, y)
    display = DoseResponseDisplay.from_estimator(model, X, 1, reference=0, values=[1])
    expected = model[-1].summary().iloc[1][["hazard_ratio", "lower"]].astype(float)
    assert_allclose([*display.ratio, *display.lower], expected ** np.arcsinh(1))
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    with pytest.raises(ValueError, match="depends on 'age'"):
        DoseResponseDisplay.from_estimator(
            make_pipeline(products, IPWCoxRegressor()).fit(X, y), X, "log_kappa"
        )


def test_a_dose_response_curve_from_sets_alone(study):
    design, X, _ = study
    curves = [
        DoseResponseDisplay.from_estimator(
            LangholzBorgan(formula="spline(age, knots=[55, 70, 85])").fit(*each.align(X)), X, "age"
        ).ratio
        for each in (design, NCCDesign.from_matched(design.sets))
    ]
    assert_allclose(*curves)


@pytest.mark.parametrize("times", [[5, 10], np.linspace(5, 10, 30)])
def test_a_curve_cannot_end_before_its_first_horizon(study, times):
    with pytest.raises(ValueError, match="`until` is 3, before"):
        IncidenceDisplay(cumulative_incidence(study[2], times)).plot(until=3)


@pytest.mark.parametrize("times", [None, [0, 5, 10]])
def test_numbers_at_risk(study, times):
    _, X, y = study
    display = IncidenceDisplay(cumulative_incidence(y, times, by=X["sex"])).plot(until=10)
    ticks = display.ax_.get_xticks()
    expected = [
        y["weight"][(X["sex"] == sex) & (y["time"] >= t)].sum()
        for sex in ("female", "male")
        for t in ticks
    ]
    assert len(ticks) >= 3 and words(display.texts_) == [f"{n:,.0f}" for n in expected]
    at_end = cumulative_incidence(y, 10, by=X["sex"])["risk"]
    assert_allclose([line.get_xydata()[-1] for line in display.lines_], [[10, r] for r in at_end])


def test_axes_show_the_unit_and_age(study):
    design, X, y = study
    assert ROCCurveDisplay.from_predictions(y, X["age"], 10).ax_.get_ylabel().endswith("10 years")
    assert DesignDisplay.from_design(design).ax_.get_xlabel() == "Time (years)"
    cohort, y = load_flchain()
    age = cohort["age"]
    by_age = make_outcome(y["event"], age + y["time"] + 0.01, age, unit="years", is_age=True)
    y = design.with_outcome(by_age).y
    model = IPWCoxRegressor(formula="log_kappa").fit(X, y)
    for display in (
        RiskCurveDisplay.from_estimator(model, X[:1], 10, start=60),
        IncidenceDisplay(cumulative_incidence(y, start=60)).plot(until=10),
    ):
        assert display.ax_.get_xlabel() == "Age (years)"
        assert_allclose(display.lines_[0].get_xdata()[[0, -1]], [60, 70])


def test_a_volcano_keeps_the_strongest_marker_and_counts_failures():
    coef = np.array([4.0, 0.0196, np.nan])
    table = pd.DataFrame(
        {"coefficient": coef, "standard_error": 0.01, "hazard_ratio": np.exp(coef)}, list("abc")
    ).assign(q_value=[0, 0.1, np.nan])
    display = VolcanoDisplay(table).plot()
    assert 300 < display.discoveries_.get_offsets()[0, 1] < np.inf
    assert display.others_.get_offsets()[0, 1] == pytest.approx(-np.log10(0.05), abs=1e-3)
    assert words(display.texts_) == ["a"]
    assert words(display.ax_.get_legend().get_texts())[-1] == "No estimate (1)"


def test_a_forest_plot_leaves_out_what_the_formula_does_not_estimate_or_name(study):
    _, X, y = study
    for formula, rows in (("age + offset(log_kappa)", ["age"]), ("age + sex", ["age", "sex"])):
        model = IPWCoxRegressor(formula=formula, strata="sex").fit(X, y)
        assert HazardRatioDisplay.from_estimator(model).table.index.tolist() == rows
