"""The displays draw the metrics' numbers, for any model, and keep names as text."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sknccs import (
    CompetingRisks,
    IPWCoxRegressor,
    ModelPair,
    SknccsWarning,
    TimeSpecificGLM,
    full_cohort,
    make_outcome,
    metrics,
    predict_risk_interval,
)
from sknccs.plotting import (
    CalibrationDisplay,
    DecisionCurveDisplay,
    DesignDisplay,
    HazardRatioDisplay,
    ReclassificationDisplay,
    RiskCurveDisplay,
    ROCCurveDisplay,
)
from tests.design.every_design import cohort, designs

plt = pytest.importorskip("matplotlib.pyplot")

CURVES = [ROCCurveDisplay, CalibrationDisplay, DecisionCurveDisplay]
AWKWARD = r"_cost in $ \frac{ $"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    """A sample with delayed entry, a pipeline fitted to it, and its risks."""
    X, y = designs()["sampled"].align(cohort()[["age", "marker"]])
    model = make_pipeline(StandardScaler(), IPWCoxRegressor()).fit(X, y)
    return model, X, y, model.predict_cumulative_risk(X, 4, start=y["entry"])


def legend(ax):
    """The legend's entries as they show, after drawing everything."""
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts()
    return [text.get_text().replace(r"\$", "$").lstrip("\u200b") for text in texts]


def test_lines_hold_the_metrics(study):
    model, X, y, risk = study
    roc = ROCCurveDisplay.from_estimator(model, X, y, 4)
    assert_allclose(roc.line_.get_data(), metrics.time_dependent_roc(y, risk, 4)[:2])
    assert roc.auc == pytest.approx(metrics.time_dependent_auc(y, risk, 4))
    calibration = CalibrationDisplay.from_estimator(model, X, y, 4, n_groups=4)
    table = metrics.calibration_table(y, risk, 4, n_groups=4, confidence=0.95)
    assert_allclose(calibration.line_.get_xydata(), table[["predicted", "observed"]])
    bars = np.array(calibration.ax_.collections[0].get_segments())
    assert_allclose(bars[:, :, 1], table[["lower", "upper"]])
    decision = DecisionCurveDisplay.from_estimator(model, X, y, 4)
    curve = metrics.net_benefit(y, risk, 4, thresholds=decision.thresholds)
    assert_allclose(decision.line_.get_data(), [curve.index, curve["model"]])
    assert_allclose(decision.ax_.lines[1].get_ydata(), curve["treat_all"])


@pytest.mark.parametrize("display", CURVES)
def test_models_share_axes(study, display):
    _, _, y, risk = study
    first = display.from_predictions(y, risk, 4, name=AWKWARD)
    n_lines = len(first.ax_.lines)
    second = display.from_predictions(y, risk / 2, 4, name="other", ax=first.ax_, lw=3)
    assert len(first.ax_.lines) == n_lines + 1 and second.line_.get_linewidth() == 3
    assert first.line_.get_color() != second.line_.get_color()
    assert first.line_.get_linestyle() != second.line_.get_linestyle()
    assert [text.partition(" (AUC")[0] for text in legend(first.ax_)[:2]] == [AWKWARD, "other"]
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        first.plot(first.figure_)


@pytest.mark.parametrize("display", CURVES)
def test_causes(display):
    table = cohort()
    y = make_outcome(np.where(table["event"], 1, 2 * table["event2"]), table["exit"])
    risk = table["marker"].rank(pct=True) / 2
    with pytest.raises(ValueError, match="causes"):
        display.from_predictions(y, risk, 7)
    first, second = (display.from_predictions(y, risk, 7, cause=cause) for cause in (1, 2))
    assert not np.array_equal(first.line_.get_ydata(), second.line_.get_ydata())


def test_another_horizon_has_its_own_line_for_treating_all(study):
    _, _, y, risk = study
    ax = DecisionCurveDisplay.from_predictions(y, risk, 4, name="4").ax_
    DecisionCurveDisplay.from_predictions(y, risk, 6, name="6", ax=ax)
    assert legend(ax) == ["4", "6", "Treat all", "Treat none", "Treat all (6)"]


def test_a_rare_outcome_fills_the_decision_curve(study):
    _, _, y, risk = study
    assert DecisionCurveDisplay.from_predictions(y, risk / 100, 4).thresholds[-1] <= 0.01


def test_calibration_bars():
    numbers = {"predicted": [0.1, 0.2], "observed": [0.1, np.nan], "lower": [0.0, np.nan]}
    assert CalibrationDisplay(**numbers, upper=[0.5, np.nan]).plot().ax_.get_ylim()[1] > 0.5
    with pytest.raises(ValueError, match="both `lower` and `upper`"):
        CalibrationDisplay(**numbers).plot()


def test_risk_curves(study):
    model, X, _, _ = study
    display = RiskCurveDisplay.from_estimator(model, X[:2], [1, 3, 2], start=1)
    risk, lower, upper = predict_risk_interval(model, X[:2], [1, 2, 3], start=1)
    assert_allclose([line.get_ydata() for line in display.lines_], risk)
    outline = display.bands_[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(outline), np.unique([lower[1], upper[1]]))
    assert legend(display.ax_) == list(X.index[:2])
    with pytest.raises(ValueError, match="`start` is required"):
        RiskCurveDisplay.from_estimator(model, X[:2], 3)
    with pytest.raises(ValueError, match="`confidence`"):
        RiskCurveDisplay.from_estimator(model, X[:2], 3, start=1, confidence=95)
    with pytest.raises(ValueError, match="a few typical"):
        RiskCurveDisplay.from_estimator(model, X, 3, start=1)
    with pytest.raises(ValueError, match="1 names for 2"):
        RiskCurveDisplay.from_predictions([1, 2, 3], risk, names=["a"])


def test_risk_curves_without_bands(study):
    _, X, y, _ = study
    with pytest.warns(SknccsWarning, match="no bands"):
        penalised = IPWCoxRegressor(alpha=1.0).fit(X, y)
        assert not RiskCurveDisplay.from_estimator(penalised, X[:1], 3, start=1).bands_
    foreign = CoxPHSurvivalAnalysis().fit(X, make_outcome(y["event"], y["time"]))
    assert not RiskCurveDisplay.from_estimator(foreign, X[:1], 3).bands_


def test_hazard_ratios(study):
    model, X, y, _ = study
    first = HazardRatioDisplay.from_estimator(model, name="both")
    table = model[-1].summary()
    assert first.table.index.tolist() == ["age", "marker"]
    assert_allclose(first.points_.get_xdata(), table["hazard_ratio"])
    assert_allclose(first.bars_.get_xdata().reshape(-1, 3)[:, :2], table[["lower", "upper"]])
    renamed = X[["age", "marker"]].rename(columns={"age": AWKWARD})[["marker", AWKWARD]]
    search = GridSearchCV(IPWCoxRegressor(), {"ties": ["efron"]}, cv=2).fit(renamed, y)
    second = HazardRatioDisplay.from_estimator(search, ax=first.ax_)
    assert_allclose(
        [first.points_.get_ydata(), second.points_.get_ydata()], [[0, 1], [1, 2]], 0, 0.3
    )
    assert first.points_.get_ydata()[1] < second.points_.get_ydata()[0]
    assert legend(first.ax_) == ["both", "IPWCoxRegressor"]
    pair = ModelPair(IPWCoxRegressor(), model).fit(X, y)
    chosen = HazardRatioDisplay.from_estimator(pair, covariates=["marker"]).table
    pd.testing.assert_frame_equal(chosen, first.table.loc[["marker"]])


def test_odds_ratios_at_several_horizons(study):
    _, X, y, _ = study
    model = make_pipeline(StandardScaler(), TimeSpecificGLM([2, 4])).fit(X, y)
    assert len(HazardRatioDisplay.from_estimator(model).table) == 4
    display = HazardRatioDisplay.from_estimator(model, covariates=["marker"])
    assert_allclose(display.points_.get_xdata(), np.exp(model[-1].coef_[:, 1]))
    labels = [label.get_text() for label in display.ax_.get_yticklabels()]
    assert labels == ["marker, time 2.0", "marker, time 4.0"]
    assert display.ax_.get_xlabel() == "Odds ratio"


def test_competing_risks():
    table = cohort()
    y = full_cohort(make_outcome(np.where(table["event"], 1, 2 * table["event2"]), table["exit"]))
    X = table[["age", "marker"]]
    model = make_pipeline(StandardScaler(), CompetingRisks(IPWCoxRegressor(), cause=2)).fit(X, y)
    auc = metrics.time_dependent_auc(y, model.predict_cumulative_risk(X, 6), 6, cause=2)
    assert ROCCurveDisplay.from_estimator(model, X, y, 6).auc == pytest.approx(auc)
    with pytest.raises(ValueError, match="predicts cause 2"):
        CalibrationDisplay.from_estimator(model, X, y, 6, cause=1)
    assert RiskCurveDisplay.from_estimator(model, X[:1], 6).ax_.get_ylabel().endswith("cause 2")
    for cause, drawn in ((None, 2), (1, 1)):
        found = HazardRatioDisplay.from_estimator(model, cause=cause).table
        assert_allclose(found["coefficient"], model[-1].estimators_[drawn].coef_)


def test_hazard_ratios_that_are_absent_or_unbounded():
    columns = {"hazard_ratio": [2, np.nan, 3], "lower": [0, np.nan, 2], "upper": [np.inf, 1, 4]}
    ax = HazardRatioDisplay(table=pd.DataFrame(columns)).plot().ax_
    ax.figure.canvas.draw()
    assert 0 < ax.get_xlim()[0] < 1 and 4 < ax.get_xlim()[1] < 1e4
    with pytest.raises(ValueError, match="needs the columns"):
        HazardRatioDisplay(table=pd.DataFrame({"coefficient": [1]})).plot()


@pytest.mark.parametrize("cutoffs", [(0.05, 0.2), None])
def test_reclassification(study, cutoffs):
    model, X, y, risk = study

    def published(X):
        return X["age"].rank(pct=True) / 4

    display = ReclassificationDisplay.from_estimator(
        model, X, y, 4, reference=published, cutoffs=cutoffs
    )
    nri = metrics.net_reclassification_improvement(y, published(X), risk, 4, cutoffs=cutoffs)
    pd.testing.assert_frame_equal(display.table, nri.table)
    shares = [text.get_text().partition("%")[0].replace("\u2212", "-") for text in display.texts_]
    signed = sum(float(share) for share in shares if share[0] in "+-")
    assert signed / 100 == pytest.approx(nri.total, abs=12 * 0.0005)


@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
@pytest.mark.parametrize("name", ["sampled", "unlinked", "n_at_risk_only", "several_rows"])
def test_design(name):
    design = designs()[name]
    display = DesignDisplay.from_design(design, by="sex")
    time, recovered = display.lines_[1].get_data()
    table = design.summary(by="sex", times=time).at_risk_by_group.loc["male"]
    assert_allclose(recovered, table["recovered"])
    assert legend(display.ax_)[:2] == ["sex = female", "sex = male"]
    assert len(display.cohort_lines_) == (0 if name == "n_at_risk_only" else 2)
    assert display.weights_ax_.patches[0].get_data().values.sum() == len(design.subjects)


def test_design_on_given_axes_and_refusals():
    ax = plt.subplots()[1]
    for name in ("sampled", "case_cohort"):
        assert DesignDisplay.from_design(designs()[name], name=name, ax=ax).weights_ax_ is None
    assert legend(ax) == ["sampled", "case_cohort", "Cohort"]
    with pytest.raises(ValueError, match="20 subgroups"):
        DesignDisplay.from_design(designs()["sampled"], by=cohort()["age"])
    with pytest.raises(ValueError, match="no weights"):
        DesignDisplay.from_design(designs()["matched_only"])


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    code = "import sys, sknccs.plotting; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        ROCCurveDisplay(fpr=[0, 1], tpr=[0, 1]).plot()


def test_smooth_calibration_with_the_spread_of_the_risks(study):
    model, X, y, risk = study
    display = CalibrationDisplay.from_estimator(model, X, y, 4, smooth=True, cutoffs=[0.1])
    curve = display.smooth
    assert_allclose(display.line_.get_ydata(), curve["observed"])
    assert ((curve["lower"] < curve["observed"]) & (curve["observed"] < curve["upper"])).all()
    assert curve["share"].sum() == pytest.approx(0.99, abs=0.011)
    gap = curve["share"] @ (curve["observed"] - curve["predicted"]).abs()
    assert gap == pytest.approx(metrics.integrated_calibration_index(y, risk, 4), rel=0.1)
    assert len(display.observed) == 2
    alone = CalibrationDisplay(smooth=curve[["predicted", "observed"]], name="b").plot(display.ax_)
    assert legend(alone.ax_) == ["IPWCoxRegressor", "b"]
    assert alone.ax_.get_ylim()[0] < min(alone.ax_.get_yticks()) == 0
    with pytest.raises(TypeError, match="from_predictions"):
        CalibrationDisplay(predicted=[0.1], observed=[0.1], smooth=True).plot()
    with pytest.raises(ValueError, match="or `smooth`"):
        CalibrationDisplay(predicted=[0.1]).plot()
