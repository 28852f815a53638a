import pickle
from typing import ClassVar

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression
from sksurv.ensemble import RandomSurvivalForest

from sknccs import (
    DesignKFold,
    IPWCoxRegressor,
    IPWEstimator,
    MultipleImputation,
    SknccsWarning,
    compare_models,
    cross_val_predict_risk,
    incremental_value,
    metrics,
    validate,
)
from sknccs.evaluation import _evaluation

TIMES, OWN = [1, 0.5], ["estimate", "standard_error", "lower", "upper"]
ODD_NAME = "<b>$a_1$ & \\frac</b>"


def published(X, times):
    hazard = 0.05 * np.exp(0.5 * X["z"] + 0.5 * X["b"]).to_numpy()
    return -np.expm1(-np.outer(hazard, np.square(times)))


@pytest.fixture(scope="module")
def comparison(study):
    models = {"z": ["z"], ODD_NAME: "z + b", "_published": published}
    return compare_models(models, *study, times=TIMES, cv=3, censoring="independent")


def test_risks_and_measures_are_those_of_the_parts(comparison, study):
    (X, y), table = study, comparison.to_frame()
    assert table.index.names == ["model", "time", "measure"]
    assert comparison.risks.index.equals(X.index)
    risks = cross_val_predict_risk(IPWCoxRegressor(), X, y, TIMES, cv=3)
    assert_allclose(comparison.risks[ODD_NAME], risks)
    assert_allclose(comparison.risks["_published"], published(X, TIMES))
    for time in TIMES:
        base, own = (
            metrics.brier_score(y, comparison.risks[name, time], time) for name in ("z", ODD_NAME)
        )
        row = table.loc[ODD_NAME, time].loc["brier_score"]
        assert_allclose(row[["estimate", "difference"]], [own, own - base])
    assert not table.loc["z", "difference"].dropna().any()


@pytest.mark.parametrize("data", ["study", "aged_study"])
def test_the_three_reports_agree(request, data):
    X, y = request.getfixturevalue(data)
    risk = published(X, [1])[:, 0]
    alone = compare_models({"score": risk}, X, y, times=1).to_frame().loc["score", 1]
    assert_frame_equal(alone[OWN], validate(y, risk, 1).to_frame())
    pair = compare_models({"a": "z + b", "b": ["z"]}, X, y, times=1, reference="b", cv=2).to_frame()
    quick = incremental_value(["z"], "z + b", X, y, time=1, cv=2, refit=False).to_frame()
    assert quick.difference_se["idi"] > 0
    assert_allclose(pair.loc["a"], quick.loc[alone.index].iloc[:, 4:])


def test_repeats_are_averaged(study):
    def frame(cv):
        return compare_models(
            {"a": "z", "b": "z + b"}, *study, times=1, cv=cv, censoring="independent"
        ).to_frame()

    folds = list(DesignKFold(2, n_repeats=2).split(*study))
    both, first, second = frame(DesignKFold(2, n_repeats=2)), frame(2), frame(folds[2:])
    assert not np.allclose(first.estimate, second.estimate)
    assert_allclose(both.estimate, (first.estimate + second.estimate) / 2)
    auc = ("b", 1, "auc")
    assert both.difference_se[auc] == pytest.approx(first.difference_se[auc], rel=0.2)


def test_a_group_is_scored_as_a_subgroup(study):
    X, y = study
    X = X.assign(centre=np.where(np.arange(len(y)) % 2, "north", "east"))
    X.loc[X.index[~y["event"]][:3], "centre"] = "no cases"
    risk, north = published(X, [1])[:, 0], (X["centre"] == "north").to_numpy()
    comparison = compare_models({"score": risk}, X, y, times=1, by="centre")
    table = comparison.to_frame()
    assert table.index.unique("group").tolist() == ["all", "east", "no cases", "north"]
    assert_allclose(table.loc["north", OWN], validate(y[north], risk[north], 1).to_frame())
    assert_allclose(table.loc["all", OWN], validate(y, risk, 1).to_frame())
    assert table.loc["no cases"].isna().all(axis=None)
    assert any("centre = no cases" in note and "no events" in note for note in comparison.notes)


class Counted(IPWCoxRegressor):
    fits: ClassVar[list] = []

    def fit(self, X, y):
        self.fits.append(len(y))
        if self.alpha:
            raise KeyError("out of memory")
        return super().fit(X, y)


def test_a_model_is_fitted_once_in_each_fold_and_a_failure_loses_no_other(study):
    models = {"good": Counted(), "bad": Counted(alpha=1), "typo": lambda X, times: X["c"]}
    with pytest.warns(SknccsWarning, match="'bad' failed with KeyError.*'typo' failed") as caught:
        comparison = compare_models(models, *study, times=TIMES, cv=3)
    assert len(caught) == 1
    assert len(Counted.fits) == 6
    auc = comparison.to_frame().xs("auc", level="measure").estimate
    assert auc.notna().tolist() == [True] * 2 + [False] * 4
    assert "out of memory" in " ".join(repr(comparison).split())
    with pytest.raises(ValueError, match=r"No model .*out of memory"):
        compare_models({"bad": models["bad"]}, *study, times=1)


def test_workers_change_nothing_and_a_learner_is_named_in_the_intervals(study):
    models = {"cox": ["z"], "forest": IPWEstimator(RandomSurvivalForest(2, max_depth=2))}
    options = {"times": 1, "cv": 2, "random_state": 0}
    alone = compare_models(models, *study, **options)
    with joblib.parallel_config("threading"):
        together = compare_models(models, *study, n_jobs=2, **options)
    assert_frame_equal(together.to_frame(), alone.to_frame(), check_exact=True)
    assert "For 'forest' they do not allow" in " ".join(repr(alone).split())


def test_shared_fits_widen_the_interval_for_noise_but_hardly_for_a_marker(study, monkeypatch):
    """With only noise added, the gap between two models is all error: the variance doubles."""
    X, y = study
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 8)), X.index).add_prefix("n")
    models = {"base": ["z"], "noise": ["z", *noise], "marker": ["z", "b"]}

    def errors():
        table = compare_models(models, X.join(noise), y, times=1).to_frame()
        return table.xs((1, "auc"), level=["time", "measure"]).difference_se

    widened = errors()
    monkeypatch.setattr(_evaluation.Evaluation, "_widening", lambda *_: 1.0)
    factor = widened / errors()
    assert 1.2 < factor["noise"] < 1.8
    assert 1 < factor["marker"] < 1.05


def test_a_risk_of_zero_leaves_the_slope(study):
    class Zero(IPWCoxRegressor):
        def predict_cumulative_risk(self, X, times, *, start=None):
            return super().predict_cumulative_risk(X, times) * (X[["z"]].to_numpy() > -2)

    table = compare_models({"a": Zero()}, *study, times=1, cv=2).to_frame()
    assert 0.5 < table.estimate["a", 1, "calibration_slope"] < 1.5


def test_a_classifier_is_refused_at_once(study):
    with pytest.raises(TypeError, match="TimeSpecificClassifier"):
        compare_models({"a": LogisticRegression()}, *study, times=1)


def test_an_imputed_model_is_compared_on_rows_with_gaps(study):
    X, y = study
    X = X.assign(b=X["b"].mask(np.arange(len(y)) % 5 == 0))
    imputed = MultipleImputation(IPWCoxRegressor(), n_imputations=2)
    table = compare_models({"z": ["z"], "both": imputed}, X, y, times=1, cv=2, random_state=0)
    assert table.to_frame().difference["both", 1, "auc"] > 0
    assert table.risks.notna().all(axis=None)


def test_it_prints_plots_and_saves(comparison):
    _, _, lower, upper, gain, _, low, high = comparison.to_frame().loc[ODD_NAME, 1, "auc"]
    text, page = repr(comparison), comparison.to_html()
    assert f"{gain:.3f} ({low:.3f}, {high:.3f})" in " ".join(text.split()).replace("( ", "(")
    assert ODD_NAME in text
    assert "<b>" not in page + comparison._repr_html_()
    assert f"({lower:.3f}, {upper:.3f})" in page
    figure = comparison.plot()
    plt.close(figure)
    (auc,) = (ax for ax in figure.axes if ax.get_title("left") == "AUC")
    assert_allclose(auc.collections[0].get_segments()[0][:, 0], [low, high])
    stored = pickle.dumps(comparison)
    assert b"sknccs.design" not in stored
    assert repr(pickle.loads(stored)) == text


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({}, {}, "dict of models"),
        ({"a": ["z"]}, {"reference": "b"}, "one of the names"),
        ({"a": ["z"]}, {"times": [1, 1]}, "repeats a horizon"),
        ({"a": ["z"]}, {"by": "b"}, "Group them first"),
        ({"a": ["c"]}, {}, r"models\['a'\] names the column 'c'"),
        ({"a": [0.1, 0.2]}, {}, "has 2 values"),
        ({"a": lambda X, t: published(X, [1, 2])}, {}, "a column for each"),
        ({"a": lambda X, t: 100 * published(X, t)}, {}, "divide percentages"),
        ({"a": lambda X, t: (X["b"] ** 2 / 99).sort_values()}, {}, "order"),
    ],
)
def test_bad_input(study, models, options, message):
    with pytest.raises(ValueError, match=message):
        compare_models(models, *study, **{"times": 1} | options)
