"""On the scale of age, only a real extrapolation is reported as one."""

import numpy as np
import pandas as pd
import pytest

from sknccs import (
    ExtrapolationWarning,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    cross_val_predict_risk,
    make_outcome,
)

MODELS = [IPWCoxRegressor(), IPWCoxRegressor(strata="centre"), LangholzBorgan()]


def study(seed):
    rng, n = np.random.default_rng(seed), 3000
    table = pd.DataFrame({"x": rng.normal(size=n), "centre": rng.integers(4, size=n)})
    age, censoring = rng.uniform(40, 70, n), rng.uniform(8, 15, n)
    rate = 0.003 * np.exp(0.08 * (age - 55) + 0.5 * table["x"].to_numpy())
    time = np.log1p(0.08 * rng.exponential(size=n) / rate) / 0.08
    y = make_outcome(time < censoring, age + np.minimum(time, censoring), entry=age)
    sampler = NCCSampler(match="centre", random_state=seed)
    return table, age, *sampler.fit_resample(table, y)


@pytest.mark.filterwarnings("ignore:.*short of controls")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_cohorts_own_entry_ages_are_covered_and_earlier_ones_are_not(model, seed):
    table, age, X, y = study(seed)
    assert y["entry"].min() > age.min() or y["entry"][X["centre"] == 0].min() > age.min()
    assert cross_val_predict_risk(model, X, y, 5).mean() > 0
    model.fit(X, y).predict_cumulative_risk(table, 5, start=age)
    equation = model.to_risk_equation(np.arange(40, 76), interpolate=True)
    equation.predict_cumulative_risk(table, 5, start=age)

    with pytest.warns(ExtrapolationWarning, match="1 of the 3,000 rows start before"):
        model.predict_cumulative_risk(table, 5, start=np.r_[38, age[1:]])
    with pytest.raises(ValueError, match="nobody .* at risk before"):
        model.predict_cumulative_risk(table, 5, start=38)


@pytest.mark.filterwarnings("ignore:.*short of controls")
def test_a_subgroup_or_a_stratum_of_older_people_does_not_cover_the_young():
    _, _, X, y = study(0)
    old = y["entry"] > 60
    with pytest.raises(ValueError, match="nobody .* at risk before 60"):
        IPWCoxRegressor().fit(X[old], y[old]).predict_cumulative_risk(X, 15, start=50)
    X = X.assign(old=old)
    with pytest.warns(ExtrapolationWarning, match="start before their stratum's follow-up"):
        IPWCoxRegressor(strata="old").fit(X, y).predict_cumulative_risk(X, 15, start=50)


@pytest.mark.filterwarnings("ignore:.*short of controls")
def test_the_odd_row_past_follow_up_is_quiet_but_many_rows_or_a_lost_window_are_not():
    table, _, X, y = study(0)
    model, end = IPWCoxRegressor().fit(X, y), y["time"].max()

    def predict(n_rows, n_late, start):
        starts = np.r_[np.full(n_late, start), np.full(n_rows - n_late, 60)]
        model.predict_cumulative_risk(table[:n_rows], 5, start=starts)

    predict(80, 1, end - 3)
    predict(1000, 10, end - 1)
    for arguments in [(5, 1, end - 3), (1000, 11, end - 4.9), (1000, 1, end + 1)]:
        with pytest.warns(ExtrapolationWarning, match="reach past the end"):
            predict(*arguments)
