"""Every design with every model, metric and interval: a sound answer, or a refusal by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.tree import SurvivalTree

import sknccs
from sknccs import metrics
from tests.design.every_design import cohort, designs, visits

# The controls alone have only a few events.
pytestmark = pytest.mark.filterwarnings(
    "ignore::sknccs.ExtrapolationWarning", "ignore:.*handful of people"
)

WEIGHTED = sorted(set(designs()) - {"matched_only", "combined_no_outcome"})
WITH_SETS = {
    *("sampled", "calipers_and_fractions", "case_fraction_weights", "samuelsen_weights"),
    *("short_sets", "n_at_risk_only", "glm", "gam", "local", "several_rows", "unmeasured"),
    *("calibrated", "never_reused", "never_cases", "counter_matched", "changing_values"),
    "every_protocol",
}
HORIZON = 4


def sample(name):
    if name == "changing_values":
        return designs()[name].align(visits()[["marker", "age", "treated"]])
    table = cohort()[["marker", "age"]].assign(male=cohort()["sex"] == "male")
    return designs()[name].align(pd.concat([table, table.rename(index="new-{}".format)]))


def check(model, X, y, tolerance):
    """Intervals hold the risk, and replicates give about the analytic standard error."""
    model.fit(X, y)
    risk, lower, upper = model.predict_risk_interval(X[:20], HORIZON, start=0.5)
    assert ((lower < risk) & (risk < upper) & (upper < 1)).all()
    result = sknccs.perturb(model, X, y, n_resamples=60, random_state=0)
    analytic = model.summary()["standard_error"]["marker"]
    assert result.standard_error["marker"] == pytest.approx(analytic, rel=tolerance)


@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_models(name):
    X, y = sample(name)
    # 60 replicates fix a standard error to 9%, and these studies have about 40 cases.
    check(sknccs.IPWCoxRegressor(), X, y, 0.4)
    check(sknccs.TimeSpecificGLM(HORIZON), X, y, 0.4)


@pytest.mark.parametrize("name", WEIGHTED)
def test_metrics_equal_those_with_the_same_weights_given_plainly(name):
    X, y = sample(name)
    risk = sknccs.IPWCoxRegressor().fit(X, y).predict_cumulative_risk(X, HORIZON, start=0.5)
    plain = sknccs.make_outcome(y["event"], y["time"], y["entry"])
    given = sknccs.with_weights(plain, y["weight"], subject=y["subject"])
    assert_allclose(*(metrics.weighted_concordance_index(v, risk) for v in (y, given)))
    # Nobody is censored before 4, so the cohort's curve of censoring is the sample's.
    for metric in (
        metrics.time_dependent_auc,
        metrics.brier_score,
        metrics.observed_expected_ratio,
        metrics.calibration_slope,
    ):
        assert_allclose(metric(y, risk, 3.9), metric(given, risk, 3.9))


@pytest.mark.parametrize("name", WEIGHTED)
def test_the_report_on_a_marker(name):
    X, y = sample(name)
    report = sknccs.incremental_value(
        ["age"], ["age", "marker"], X, y, time=HORIZON, cv=2, n_resamples=3, random_state=0
    )
    assert np.isfinite(report.to_frame().select_dtypes("number")).any(axis=1).all()


@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
@pytest.mark.parametrize("name", WEIGHTED)
def test_models_that_read_the_sets_or_the_subcohort(name):
    X, y = sample(name)
    for model, applies in [
        (sknccs.LangholzBorgan(), name in WITH_SETS),
        (sknccs.CaseCohortCox(), name.startswith("case_cohort")),
    ]:
        if not applies:
            with pytest.raises(ValueError, match=type(model).__name__):
                model.fit(X, y)
        elif name != "short_sets":
            check(model, X, y, 0.4)


def test_a_tree_refuses_the_delayed_entry():
    with pytest.raises(ValueError, match="delayed entry"):
        sknccs.IPWEstimator(SurvivalTree()).fit(*sample("sampled"))
