"""Feature selectors, and what an estimator shows of itself."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr
from sksurv.ensemble import RandomSurvivalForest

from sknccs import (
    CompetingRisks,
    IPWCoxRegressor,
    IPWEstimator,
    LangholzBorgan,
    ModelPair,
    MultipleImputation,
    NCCDesign,
    NCCSampler,
    TimeSpecificGLM,
    make_outcome,
    perturb,
    proportional_hazards_test,
)


@pytest.mark.parametrize(
    ("model", "kept"),
    [
        (IPWCoxRegressor(), ["smoking", "marker"]),
        (IPWCoxRegressor(strata="sex"), ["smoking", "sex", "marker"]),
        (IPWCoxRegressor(formula="marker + noise + sex"), ["marker"]),
        (LangholzBorgan(), ["smoking", "sex", "marker"]),
        (TimeSpecificGLM([8, 10]), ["smoking", "marker"]),
    ],
    ids=repr,
)
def test_select_from_model_keeps_whole_columns(study, model, kept):
    X = study[0][["smoking", "noise", "sex", "marker"]]
    selector = SelectFromModel(model, threshold=0.35).fit(X, study[1])
    assert selector.get_feature_names_out().tolist() == kept


def test_as_many_coefficients_as_columns_need_not_be_one_for_each(study):
    X = study[0][["smoking", "noise", "marker", "age"]]
    model = MultipleImputation(IPWCoxRegressor(), auxiliary="age", n_imputations=2)
    selector = SelectFromModel(model, threshold=0.35).fit(X, study[1])
    assert len(selector.estimator_.coef_) == X.shape[1]
    assert selector.get_feature_names_out().tolist() == ["smoking", "marker", "age"]


def test_a_selector_that_is_told_to_read_coef_is_refused(study):
    selector = SelectFromModel(IPWCoxRegressor(), importance_getter="coef_")
    with pytest.raises(AttributeError, match="feature_importances_"):
        selector.fit(study[0][["smoking", "marker"]], study[1]).get_support()


def test_rfe_keeps_the_matching_variable_and_the_marker(study):
    X = study[0][["noise", "marker"]].assign(male=study[0]["sex"] == "M")
    selector = RFE(LangholzBorgan(), n_features_to_select=2).fit(X, study[1])
    assert selector.get_feature_names_out().tolist() == ["marker", "male"]


@pytest.mark.parametrize("params", [{"strata": "stage"}, {"formula": "noise + marker"}])
def test_rfe_hands_over_a_bare_array_so_names_are_not_found(study, params):
    with pytest.raises(ValueError, match="stage|noise"):
        RFE(IPWCoxRegressor(**params)).fit(study[0][["noise", "stage", "marker"]], study[1])


def shown(thing):
    """All that a console or a notebook prints."""
    return repr(thing) + str(thing) + getattr(thing, "_repr_html_", str)()


def test_nothing_prints_a_persons_data(cohort):
    table, y = cohort
    # Every label, age and time shows one of these patterns.
    table = table.set_index("name")[["sex"]].assign(age=table["age"].round().to_numpy() + 0.8765)
    cause = np.where(y["event"], 1, 2 * (cohort[0]["noise"] > 1))
    y = make_outcome(cause, np.ceil(y["time"]) + 0.4321)
    sampler = NCCSampler(match="sex", cause=1, random_state=0).fit(table, y)
    X, y_ncc = sampler.design_.align(table)
    model = CompetingRisks(IPWCoxRegressor(formula="age"), cohort=table).fit(X, y_ncc)
    things = [model, model.estimators_[1], sampler, sampler.design_]
    one = sampler.design_.with_outcome(make_outcome(cause == 1, y["time"])).y
    things += [
        sampler.design_.summary(),
        y_ncc["design"][0],
        ModelPair(model, make_pipeline(model)),
        IPWEstimator(RandomSurvivalForest(1, max_depth=1)).fit(X[["age"]], one),
        MultipleImputation(IPWCoxRegressor(), n_imputations=2).fit(X, one),
        perturb(IPWCoxRegressor(), X, one, n_resamples=2),
        proportional_hazards_test(IPWCoxRegressor(), X, one),
    ]
    for text in map(shown, things):
        assert not any(pattern in text for pattern in ("PERSON", ".8765", ".4321", " 1.43"))
    assert "cohort=<table of 2,000 x 2>" in repr(model)
    assert "unique_times_" not in shown(model)
    assert "unique_times_" not in estimator_html_repr(make_pipeline(model))
    assert model.get_params()["cohort"] is table
    pd.testing.assert_frame_equal(clone(model).cohort, table)


def test_a_fit_with_no_baseline_can_be_displayed(cohort, design):
    X, y = NCCDesign.from_matched(design.sets).align(cohort[0][["marker"]])
    assert "standard_errors_" in shown(LangholzBorgan().fit(X, y))


def test_the_manuals_partial_dependence_is_the_cohorts_mean_risk():
    page = (Path(__file__).parents[2] / "docs" / "how_to" / "formulas.md").read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    model, cohort = names["model"], names["cohort"]
    expected = [
        model.predict_cumulative_risk(cohort.assign(log_kappa=value), 10).mean()
        for value in names["grid"]["log_kappa"]
    ]
    assert names["curve"]["average"][0] == pytest.approx(expected, rel=0.05)
