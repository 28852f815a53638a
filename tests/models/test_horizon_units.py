"""A horizon in years, for a model fitted in days, must not pass for a risk of 0."""

import numpy as np
import pytest
from sksurv.tree import SurvivalTree

import sknccs
from sknccs import IPWCoxRegressor
from sknccs.datasets import make_zhou_cohort

cohort, in_years = make_zhou_cohort(1_000, random_state=0)
in_days = sknccs.make_outcome(in_years["event"], 30 + 365 * in_years["time"])
X, y = sknccs.NCCSampler(2, random_state=0).fit_resample(cohort[["z", "b"]], in_days)


def competing_risks():
    cause = in_days["event"] * (1 + np.arange(len(cohort)) % 2)
    outcome = sknccs.full_cohort(sknccs.make_outcome(cause, in_days["time"]))
    return sknccs.CompetingRisks(IPWCoxRegressor()).fit(cohort[["z", "b"]], outcome)


MODELS = {
    "cox": lambda: IPWCoxRegressor().fit(X, y),
    "sets": lambda: sknccs.LangholzBorgan().fit(X, y),
    "competing": competing_risks,
    "tree": lambda: sknccs.IPWEstimator(SurvivalTree(max_depth=2)).fit(X, y),
    "equation": lambda: IPWCoxRegressor().fit(X, y).to_risk_equation([2, 365]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_horizon_before_every_event_warns(name):
    model = MODELS[name]()
    for method in ("predict_cumulative_risk", "predict_risk_interval"):
        if hasattr(model, method):
            with pytest.warns(sknccs.ExtrapolationWarning, match="no event within a horizon of 2,"):
                getattr(model, method)(X, 2)
    # The start of a curve is rightly 0, and any warning here is an error.
    assert not model.predict_cumulative_risk(X, 0).any()
    early, late = model.predict_cumulative_risk(X, [2, 365]).T
    assert not early.any() and late.any()
