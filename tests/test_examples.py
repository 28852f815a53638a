"""Run each example of the gallery, and check that what it tells the reader is so."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def quickstart(results, **_):
    risks_and_scores = results.filter(regex="^(10-year|C-index|AUC)", axis=0)
    for model in ["IPWCoxRegressor", "LangholzBorgan"]:
        assert_allclose(risks_and_scores[model], risks_and_scores["full cohort"], atol=0.04)


def biomarker(report, **_):
    assert report.wald_test.p_value < 0.001
    c_index = report.to_frame().loc["c_index"]
    assert c_index["base"] > 0.8
    assert 0 < c_index["difference_lower"] < c_index["difference_upper"] < 0.03


def comparing_models(comparison, **_):
    table = comparison.to_frame().xs(10, level="time")
    level, slope = (
        table["estimate"][:, k] for k in ("observed_expected_ratio", "calibration_slope")
    )
    assert abs(level["new baseline"] - 1) < 0.1 < abs(level["published"] - 1)
    assert abs(slope["updated"] - 1) < abs(slope["new baseline"] - 1)
    assert abs(table.loc[("new baseline", "c_index"), "difference"]) < 1e-9
    assert table.loc[("updated", "c_index"), "difference"] > 0


def calibrated_weights(ratios, **_):
    protocol, calibrated, with_proxy = (ratios[name] for name in ratios)
    assert (protocol > 1.25).all()
    assert (calibrated.drop("cholesterol") < 1.2).all()
    assert calibrated["cholesterol"] == pytest.approx(protocol["cholesterol"], rel=0.05)
    assert with_proxy["cholesterol"] < 0.92 * protocol["cholesterol"]


def competing_risks(risks, **_):
    overstated = risks["as censoring"] / risks["as competing"]
    assert 1 < overstated[65] < 1.15
    assert overstated[85] > 1.4


def many_markers(scan, coefficients, report, **_):
    assert set(scan.nsmallest(2, "p_value").index) == {"log_kappa", "log_lambda"}
    real, noise = coefficients.filter(like="log_"), coefficients.filter(like="noise")
    assert real.max() > 5 * noise.abs().max()
    assert (coefficients[["age", "sex"]] > 0.1).all()
    assert report.wald_test is None and report.score_test.p_value < 0.01


def forests_and_boosting(ratios, **_):
    assert_allclose([ratios["Forest"], ratios["Boosting"]], 1, atol=0.15)
    assert ratios["Forest, no weights"] < 0.6


def planning(table, **_):
    one, two, five = table.loc[["1 control", "2 controls", "5 controls"], "efficiency"]
    assert 0 < one < two < five < 1
    assert (five - two) / 3 < two - one


def whole_cohort(results, **_):
    errors = results["standard_error"].unstack()
    assert (errors.loc["Unshrunken"] < 0.92 * errors.loc["Weighted"]).all()
    shrunken = errors.loc["Full likelihood"] / errors.loc["Weighted"]
    assert (shrunken[["age", "sex"]] < 0.75).all() and shrunken["log_kappa"] > 0.9
    gain = errors.loc["Calibrated"] / errors.loc["Weighted"]
    assert (gain[["age", "sex"]] < 0.75).all()
    assert gain["log_kappa"] > 0.9
    target = results.loc["Whole cohort", "hazard_ratio"]
    for limit, side in (("lower", 1), ("upper", -1)):
        assert (side * (target - results[limit].unstack()) > 0).all(axis=None)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    check = globals().get(path.stem)
    assert check, f"Add a function `{path.stem}` that checks the example's results."
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    try:
        check(**runpy.run_path(str(path), run_name="__main__"))
        if path.stem != "quickstart":
            plt.gcf().canvas.draw()
            assert any(ax.has_data() for ax in plt.gcf().axes)
    finally:
        plt.close("all")
