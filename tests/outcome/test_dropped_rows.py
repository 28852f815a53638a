"""Rows dropped by hand are noticed, and folds and subgroups draw no message."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import sknccs
from sknccs import CaseCohortSampler, DesignWarning, IPWCoxRegressor, NCCSampler

N = 3000
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "sex": RNG.choice(["F", "M"], N)})
TABLE["age"] = RNG.uniform(40, 70, N)
ONSET = RNG.exponential(120 * np.exp(-0.7 * TABLE["x"] - 0.9 * (TABLE["sex"] == "M")))
Y = sknccs.make_outcome(ONSET < 10, np.minimum(ONSET, 10))
FAILED = RNG.random(N) < np.where(Y["event"], 0.05, 0.3)
CALLS = {
    "cox": lambda X, y: IPWCoxRegressor().fit(X[["x"]], y),
    "metric": lambda X, y: sknccs.metrics.brier_score(y, np.full(len(y), 0.1), 9),
    "incidence": lambda X, y: sknccs.cumulative_incidence(y),
}


def sample(table, sampler=None):
    sampler = sampler or NCCSampler(2, match="sex", random_state=0)
    return sampler.fit(TABLE, Y).design_.align(table)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("sampler", [None, CaseCohortSampler(0.2, random_state=0)])
def test_complete_rows_alone_warn_with_the_size_of_the_bias(call, sampler):
    X, y = sample(TABLE.assign(x=TABLE["x"].mask(FAILED)), sampler)
    kept = X["x"].notna().to_numpy()
    before, after = (np.average(v["event"], weights=v["weight"]) for v in (y, y[kept]))
    with pytest.warns(DesignWarning, match=f"gap in 'x'.* {after / before:.2f} times") as caught:
        CALLS[call](X[kept], y[kept])
    assert len(caught) == 1


def test_a_fold_of_the_complete_rows_warns_too():
    X, y = sample(TABLE.assign(bmi=np.where(FAILED, np.nan, 25.0)))
    rows = np.flatnonzero(X["bmi"].notna())[::2]
    with pytest.warns(DesignWarning, match="gap in 'bmi'"):
        CALLS["cox"](X.iloc[rows], y[rows])


@pytest.mark.parametrize("call", CALLS)
def test_controls_that_were_thinned_by_hand_warn(call):
    X, y = sample(TABLE)
    kept = y["event"] | (np.arange(len(y)) % 3 > 0)
    with pytest.warns(DesignWarning, match="has every case.*drop_unmeasured"):
        CALLS[call](X[kept], y[kept])


def test_an_unused_column_of_bytes_does_not_hide_the_warning():
    X, y = sample(TABLE.assign(name=[b"\xff%d" % i for i in range(N)]))
    kept = y["event"] | (np.arange(len(y)) % 3 > 0)
    with pytest.warns(DesignWarning, match="has every case"):
        CALLS["cox"](X[kept], y[kept])


def test_subgroups_imputed_gaps_and_even_gaps_are_silent():
    menopause = np.where(TABLE["sex"] == "F", 50.0, np.nan)
    X, y = sample(TABLE.assign(menopause=menopause), NCCSampler(2, random_state=0))
    women, high = (X["sex"] == "F").to_numpy(), (X["x"] >= X["x"][y["event"]].min()).to_numpy()
    for kept in (women, high, np.arange(len(y)) % 5 > 0):
        assert CALLS["cox"](X[kept], y[kept]).coef_[0] > 0.4
    X, y = sample(TABLE.assign(x=TABLE["x"].mask(FAILED)))
    assert CALLS["cox"](X.fillna(0)[::2], y[::2]).coef_[0] > 0.4
    X, y = sample(TABLE.assign(x=TABLE["x"].mask(TABLE.index % 4 == 0)))
    assert CALLS["cox"](X.dropna(), y[X["x"].notna()]).coef_[0] > 0.4


def test_leaving_one_control_out_is_silent():
    X, y = NCCSampler(1, random_state=0).fit_resample(TABLE[["x"]][:300], Y[:300])
    assert cross_val_predict(IPWCoxRegressor(), X, y, cv=LeaveOneOut()).shape == (len(y),)
