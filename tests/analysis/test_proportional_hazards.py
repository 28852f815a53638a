"""The test of proportional hazards, against R and on a hazard ratio that is known to change."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sknccs
from sknccs import (
    CaseCohortCox,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    proportional_hazards_test,
)
from tests.design import every_design

STORED = json.loads((Path(__file__).parents[1] / "reference" / "matched_sets.json").read_text())
COHORT = pd.DataFrame(STORED["data"]).set_index("id")
Y = sknccs.make_outcome(COHORT["event"], COHORT["exit"], COHORT["entry"])
EVERYONE, TWO = sknccs.full_cohort(Y), COHORT[["marker", "male"]]

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")


def statistics(*arguments, **options):
    return proportional_hazards_test(*arguments, **options).to_frame()["statistic"]


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_full_cohort_agrees_with_cox_zph(ties, transform):
    model = IPWCoxRegressor(ties=ties, strata="male", formula="marker + smoking")
    table = proportional_hazards_test(model, COHORT, EVERYONE, transform=transform).to_frame()
    assert table["df"].to_dict() == {"marker": 1, "smoking": 2, "global": 3}
    assert_allclose(table["statistic"], STORED["zph"][ties][transform], rtol=1e-6)


def test_weighted_rows_agree_with_the_robust_score_test():
    y, model = sknccs.with_weights(Y, COHORT["weight"]), IPWCoxRegressor(variance="robust")
    assert_allclose(statistics(model, TWO, y, transform="identity"), STORED["weighted"], rtol=1e-6)


@pytest.mark.parametrize("has_follow_up", [True, False])
def test_matched_sets_agree_with_the_score_test_of_clogit(has_follow_up):
    answer = STORED["index_dates"]
    rows = pd.DataFrame(answer["sets"]).join(COHORT, on="subject")
    rows["years"] = np.maximum(rows["time"] - 1 - rows["started"], 0)
    if has_follow_up:
        design = NCCDesign.from_sets(COHORT, Y, rows, match="male", tied_cases="exclude")
    else:
        design = NCCDesign.from_matched(rows)
    X, y = design.align(rows, subject="subject", set_column="set")
    times = None if has_follow_up else X["time"].where(y["event"])
    found = statistics(LangholzBorgan(), X[["years", "marker"]], y, transform=np.log, times=times)
    assert_allclose(found, answer["proportional_hazards"], rtol=1e-6)


def test_the_plot_shows_the_residuals_of_cox_zph():
    in_years = sknccs.make_outcome(COHORT["event"], COHORT["exit"], COHORT["entry"], unit="years")
    result = proportional_hazards_test(IPWCoxRegressor(), TWO, sknccs.full_cohort(in_years))
    display = result.plot()
    first, second = (ax.collections[0].get_offsets() for ax in display.ax_)
    residuals = np.c_[first[:, 1], second[:, 1]][np.lexsort(first.T[::-1])]
    assert_allclose(residuals, STORED["scaled_residuals"], rtol=1e-6)
    assert display.ax_[0].get_xlabel() == "Time (years)"
    assert [panel.name for panel in result.plot("male", ax=plt.subplots()[1]).panels] == ["male"]
    curve_only = result.plot("male", residuals=False).ax_[0]
    assert np.ptp(curve_only.get_ylim()) < np.ptp(display.ax_[1].get_ylim())
    with pytest.raises(ValueError, match="`terms` must be some of"):
        result.plot("age")
    plt.close("all")


def on_design(model, design, columns=("marker", "age", "sex")):
    return statistics(model, *design.align(every_design.cohort()[list(columns)]))


@pytest.mark.parametrize("model", [IPWCoxRegressor(), LangholzBorgan()])
@pytest.mark.parametrize("name", ["several_rows", "n_at_risk_only"])
def test_other_records_of_one_study_give_the_same_test(name, model):
    designs = every_design.designs()
    assert_allclose(on_design(model, designs[name]), on_design(model, designs["sampled"]))


def test_a_caliper_variable_need_not_vary_within_the_sets():
    design, table = every_design.designs()["short_sets"], every_design.cohort()
    assert np.isfinite(on_design(LangholzBorgan(), design)).all()
    with_age, without = (
        LangholzBorgan().fit(*design.align(table[c])) for c in (["marker", "age"], ["marker"])
    )
    assert with_age.log_likelihood_ == pytest.approx(without.log_likelihood_)


@pytest.fixture(scope="module")
def fading():
    """A marker whose log hazard ratio falls from 0.8 to 0 at time 5."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(8000, 2)), columns=["marker", "age"])
    rate = 0.007 * np.exp(0.4 * X["age"])
    early, late = rng.exponential(1 / (rate * np.exp(0.8 * X["marker"]))), rng.exponential(1 / rate)
    time = np.where(early < 5, early, 5 + late)
    return X, sknccs.make_outcome(time < 10, np.minimum(time, 10))


@pytest.mark.parametrize(
    ("sampler", "model"),
    [
        (NCCSampler(2), IPWCoxRegressor()),
        (NCCSampler(2), LangholzBorgan()),
        (NCCSampler(2, caliper={"age": 0.3}), LangholzBorgan()),
        (sknccs.CaseCohortSampler(1000), CaseCohortCox()),
    ],
)
def test_a_fading_effect_is_found(fading, sampler, model):
    X, y = sampler.set_params(random_state=0).fit_resample(*fading)
    result = proportional_hazards_test(model, X, y)
    p_value = result.to_frame()["p_value"]
    assert p_value["marker"] < 1e-4 and p_value["global"] < 1e-4 and p_value["age"] > 0.001
    panel = result.plot("marker").panels[0]
    for time, truth in ((2, 0.8), (8, 0.0)):
        lower, upper = (np.interp(time, panel.grid, band) for band in (panel.lower, panel.upper))
        assert abs((lower + upper) / 2 - truth) < upper - lower < 0.9
    scaled = statistics(make_pipeline(StandardScaler(), model), X, y)
    pd.testing.assert_series_equal(scaled, result.to_frame()["statistic"], rtol=1e-6)
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (IPWCoxRegressor(alpha=1.0), {}, ValueError, "alpha=0"),
        (IPWCoxRegressor(), {"transform": "sqrt"}, ValueError, "must be one of"),
        (IPWCoxRegressor(), {"transform": np.ones_like}, ValueError, "same value"),
        (IPWCoxRegressor(), {"transform": lambda t: np.log(t - 5)}, ValueError, "finite"),
        (IPWCoxRegressor(), {"times": COHORT["exit"]}, ValueError, "has its own"),
        (sknccs.TimeSpecificGLM(3), {}, TypeError, "TimeSpecificGLM"),
        (FrozenEstimator(IPWCoxRegressor()), {}, TypeError, "FrozenEstimator"),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        proportional_hazards_test(model, TWO, EVERYONE, **options)


def test_sets_alone_need_times():
    design = NCCDesign.from_matched(pd.DataFrame(STORED["index_dates"]["sets"]))
    with pytest.raises(ValueError, match="`times=`"):
        proportional_hazards_test(LangholzBorgan(), *design.align(TWO))
