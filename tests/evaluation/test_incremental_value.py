import pickle
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sknccs import (
    CompetingRisks,
    DesignKFold,
    IPWCoxRegressor,
    LangholzBorgan,
    ModelPair,
    NCCSampler,
    TimeSpecificGLM,
    cross_val_predict_risk,
    full_cohort,
    incremental_value,
    make_outcome,
    metrics,
    perturb,
)

QUICK = {"time": 1, "n_resamples": 0, "cv": 3}
ONE_CURVE = QUICK | {"censoring": "independent"}
ODD_NAME = "<b>$a_1$ & \\frac</b>"


def on(columns, step="passthrough", **options):
    return make_pipeline(make_column_transformer((step, columns)), IPWCoxRegressor(**options))


@pytest.fixture(scope="module")
def report(study):
    X, y = study
    X = X.rename(columns={"b": ODD_NAME})
    return incremental_value(["z"], list(X), X, y, time=1, cv=2, n_resamples=4, random_state=0)


@pytest.mark.parametrize("data", ["study", "aged_study"])
def test_pooled_measures_equal_the_metrics_of_out_of_fold_risks(request, data):
    X, y = request.getfixturevalue(data)
    report = incremental_value(["z"], ["z", "b"], X, y, **ONE_CURVE)
    table = report.to_frame()
    risks = [cross_val_predict_risk(IPWCoxRegressor(), x, y, 1, cv=3) for x in (X[["z"]], X)]
    for name in ("brier_score", "observed_expected_ratio", "calibration_slope"):
        base, extended = (getattr(metrics, name)(y, risk, 1) for risk in risks)
        found = table.loc[name, ["base", "extended", "difference"]]
        assert_allclose(found, [base, extended, extended - base])
    benefit = metrics.net_benefit(y, risks[1], 1, thresholds=[0.2])["model"][0.2]
    assert table.extended["net_benefit[0.2]"] == pytest.approx(benefit)
    nri = metrics.net_reclassification_improvement(y, *risks, 1)
    continuous = metrics.net_reclassification_improvement(y, *risks, 1, cutoffs=None)
    idi = metrics.integrated_discrimination_improvement(y, *risks, 1)
    assert_allclose(
        table.difference[["nri", "nri_events", "continuous_nri_non_events", "idi"]],
        [nri.total, nri.events, continuous.non_events, idi],
    )
    assert_allclose(report.reclassification, nri.table)


def test_ranks_are_compared_within_folds(study):
    """Every fit ranks one binary covariate alike, so no pair may be lost to the folds' noise."""
    X, y = study
    X = X.assign(z=X["z"] > 0)
    table = incremental_value(["z"], ["z", "b"], X, y, **ONE_CURVE).to_frame()
    w, time, z = y["weight"], y["time"], X["z"].to_numpy(int)
    concordant = total = 0
    for _, test in DesignKFold(3).split(X, y):
        for i in test[y["event"][test]]:
            later = test[time[test] > time[i]]
            concordant += w[i] * w[later] @ (1 + z[i] - z[later]) / 2
            total += w[i] * w[later].sum()
    assert table.base["c_index"] == pytest.approx(concordant / total)
    assert table.base["auc"] == pytest.approx(metrics.time_dependent_auc(y, z, 1), abs=0.003)


def test_in_sample_errors_are_those_of_perturb(study):
    def auc_gain(pair, X, y):
        scorer = metrics.make_auc_scorer(1)
        return scorer(pair.extended_, X, y) - scorer(pair.base_, X, y)

    options = {"n_resamples": 40, "random_state": 0, "progress": False}
    row = incremental_value(
        ["z"],
        ["z", "b"],
        *study,
        time=1,
        cv=None,
        confidence=0.9,
        censoring="independent",
        **options,
    )
    row = row.to_frame().loc["auc"]
    expected = perturb(ModelPair(on(["z"]), IPWCoxRegressor()), *study, auc_gain, **options)
    assert row.difference == pytest.approx(expected.estimate["score"])
    assert row.difference_se == pytest.approx(expected.standard_error["score"], rel=0.4)
    assert row.difference_upper == pytest.approx(row.difference + 1.644854 * row.difference_se)


def test_splitting_follow_up_changes_nothing(study, split_study):
    whole, split = (incremental_value(["z"], ["z", "b"], *s, **QUICK) for s in (study, split_study))
    # The split design estimates censoring from its sample, so only these are free of that.
    assert_allclose(split.to_frame().loc["c_index"], whole.to_frame().loc["c_index"])
    assert_allclose(split.wald_test, whole.wald_test, rtol=1e-5)
    assert_allclose(split.calibration.predicted, whole.calibration.predicted, rtol=1e-5)


def test_the_wald_test_is_joint_over_a_categorical_marker(study):
    X, y = study
    X = X.assign(b=pd.qcut(X["b"], 3, labels=["low", "mid", "high"]))
    model = IPWCoxRegressor().fit(X, y)
    statistic = model.coef_[1:] @ np.linalg.solve(model.covariance_[1:, 1:], model.coef_[1:])
    for markers in (None, "b"):
        report = incremental_value("z", ["b", "z"], X, y, markers=markers, **QUICK)
        assert_allclose(report.wald_test[:2], (statistic, 2), rtol=1e-6)
        assert report.hazard_ratios.index.tolist() == ["b[mid]", "b[high]"]
        assert_allclose(report.hazard_ratios, model.summary().iloc[1:], rtol=1e-5)


def test_langholz_borgan_gives_its_own_test(study):
    base = make_pipeline(make_column_transformer(("passthrough", ["z"])), LangholzBorgan())
    report = incremental_value(
        base, LangholzBorgan(), *study, time=1, cv=3, n_resamples=3, random_state=0
    )
    p_value = LangholzBorgan().fit(*study).summary().p_value["b"]
    assert report.wald_test.p_value == pytest.approx(p_value)
    assert (report.to_frame().difference_se > 0).all()


def test_markers_are_found_behind_renaming_and_scaling(study):
    p_value = IPWCoxRegressor().fit(*study).summary().p_value["z"]
    scaled = make_pipeline(StandardScaler(), IPWCoxRegressor())
    report = incremental_value(on(["b"], StandardScaler()), scaled, *study, **QUICK)
    assert report.hazard_ratios.index.tolist() == ["z"]
    assert report.wald_test.p_value == pytest.approx(p_value)


@pytest.mark.parametrize(
    ("base", "extended", "reason"),
    [
        (["z"], ["b"], "not nested"),
        (["z"], "z + offset(b)", "is an offset"),
        (["z", "b"], ["z"], "no column that the base model lacks"),
        (["z"], IPWCoxRegressor(alpha=1), "penalised"),
        (["z"], TimeSpecificGLM(1), "no hazard ratios"),
    ],
)
def test_a_missing_test_has_its_reason(study, base, extended, reason):
    report = incremental_value(base, extended, *study, time=1, cv=None, n_resamples=0)
    assert report.wald_test is None
    assert reason in report.notes[0]
    assert reason in " ".join(repr(report).split())


def test_a_published_base_model_is_not_refitted(study):
    X, y = study
    published = IPWCoxRegressor().fit(X[["z"]][::2], y[::2])
    X, y = X[1::2], y[1::2]
    brier = metrics.brier_score(y, published.predict_cumulative_risk(X, 1), 1)
    for base in (FrozenEstimator(published), published.to_risk_equation([1])):
        report = incremental_value(base, ["z", "b"], X, y, **ONE_CURVE)
        assert report.to_frame().base["brier_score"] == pytest.approx(brier)
        assert "`markers`" in report.notes[0]
    assert incremental_value(base, ["z", "b"], X, y, markers="b", **QUICK).wald_test.df == 1


def test_competing_risks(cohort):
    X, y = cohort
    cause = y["event"] * np.random.default_rng(0).integers(1, 3, len(y))
    y = full_cohort(make_outcome(cause, y["time"]))
    model = CompetingRisks(IPWCoxRegressor(), cause=2)
    brier = metrics.brier_score(y, cross_val_predict_risk(model, X, y, 1, cv=3), 1, cause=2)
    for report in (
        incremental_value(["z"], ["z", "b"], X, y, cause=2, **ONE_CURVE),
        incremental_value(["z"], model, X, y, **ONE_CURVE),
    ):
        assert report.to_frame().extended["brier_score"] == pytest.approx(brier)
        assert report.hazard_ratios.coefficient["b"] == pytest.approx(model.fit(X, y).coef_[1])
    with pytest.raises(ValueError, match="cause=1"):
        incremental_value(["z"], ["z", "b"], X, y, **QUICK)
    with pytest.raises(ValueError, match="predicts cause 2"):
        incremental_value(["z"], model, X, y, cause=1, **QUICK)


def test_censoring_that_depends_on_risk_can_be_modelled():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"old": rng.random(4000) < 0.4, "marker": rng.normal(size=4000)})
    event, censoring = rng.exponential(np.exp(3 - 2.5 * X["old"].to_numpy()), (2, 4000))
    time = np.minimum(np.minimum(event, censoring / 2), 1.5)
    y = full_cohort(make_outcome(event == time, time))
    modelled = incremental_value("old", list(X), X, y, censoring_covariates="old", **QUICK)
    assert modelled.to_frame().base["observed_expected_ratio"] == pytest.approx(1, abs=0.02)
    assert "Cox model on old" in repr(modelled).split("Censoring")[1]


def test_without_cutoffs(study):
    report = incremental_value(["z"], ["z", "b"], *study, cutoffs=None, **QUICK)
    assert "nri" not in report.to_frame().index
    assert report.reclassification.columns.tolist() == ["down", "same", "up"]
    assert "NRI, continuous" in repr(report)


def test_bad_input(cohort, study):
    with pytest.raises(ValueError, match="`extended` names the column 'c'"):
        incremental_value(["z"], ["z", "c"], *study, time=1)
    with pytest.raises(ValueError, match="`base` has no columns"):
        incremental_value([], ["z"], *study, time=1)
    with pytest.raises(ValueError, match="past the end of follow-up"):
        incremental_value(["z"], ["z", "b"], *study, time=10)
    with pytest.raises(ValueError, match="`cv`"):
        incremental_value(["z"], ["z", "b"], *study, time=1, cv=1)
    sampling = make_pipeline(NCCSampler(), IPWCoxRegressor())
    with pytest.raises(ValueError, match="fit_resample"):
        incremental_value(["z"], sampling, cohort[0], full_cohort(cohort[1]), time=1)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_every_form_keeps_names_as_text_and_gives_the_caution(report, tmp_path):
    report.to_html(tmp_path / "report.html")
    page, notebook = Page((tmp_path / "report.html").read_text("utf-8")), Page(report._repr_html_())
    assert "img" in page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert not plt.get_fignums()
    assert "b" not in page.tags | notebook.tags
    auc = report.to_frame().loc["auc"]
    for text in (repr(report), " ".join(page.text), " ".join(notebook.text)):
        assert ODD_NAME in text
        assert "Score test of no added value" in text
        assert "not reliable when the" in text
        assert f"{auc.base:.3f} ({auc.base_lower:.3f}, {auc.base_upper:.3f})" in text
    assert max(map(len, repr(report).splitlines())) <= 100


def test_the_page_needs_no_matplotlib(report, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    report.to_html(tmp_path / "report.html")
    tags = Page((tmp_path / "report.html").read_text("utf-8")).tags
    assert "table" in tags
    assert "img" not in tags


def test_the_figure_shows_the_reports_numbers(report):
    figure = report.plot()
    plt.close(figure)
    roc, calibration, _, _ = figure.axes
    fpr, tpr = roc.lines[0].get_data()
    assert np.trapezoid(tpr, fpr) == pytest.approx(report.to_frame().base["auc"], abs=0.02)
    assert_allclose(calibration.lines[-1].get_ydata(), report.calibration.loc["extended"].observed)


def test_the_report_holds_no_design(report):
    stored = pickle.dumps(report)
    assert b"sknccs.design" not in stored
    assert b"sknccs.models" not in stored
    assert repr(pickle.loads(stored)) == repr(report)
