"""The calibration of `IPWCoxRegressorCV`'s risks in a new cohort.

Each study has two controls for each case, one known risk factor that is not penalised, and 200
markers, which ten factors correlate. The slope is that of a Cox model of the predicted log hazard.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs
from sknccs import IPWCoxRegressorCV

N_MARKERS, RATE, TIME = 200, 0.005, 8


class Setting(NamedTuple):
    n: int
    effects: tuple
    known: float = 0.6
    l1_ratio: float = 1.0


SETTINGS = {
    "five real markers": Setting(6000, (0.25,) * 5),
    "five, and no known risk factor": Setting(6000, (0.25,) * 5, known=0.0),
    "five, in a small study": Setting(2000, (0.25,) * 5),
    "fifty weak markers": Setting(6000, (0.06, -0.06) * 25),
    "fifty weak markers, ridge": Setting(6000, (0.06, -0.06) * 25, l1_ratio=0.0),
}


def cohort(n, setting, rng):
    X = 0.8 * rng.standard_normal((n, 1 + N_MARKERS))
    X += 0.6 * rng.standard_normal((n, 10))[:, np.arange(1 + N_MARKERS) % 10]
    coef = np.r_[setting.known, setting.effects]
    time, end = (
        rng.exponential(1 / (RATE * np.exp(X[:, : len(coef)] @ coef))),
        rng.uniform(8, 14, n),
    )
    return X, sknccs.make_outcome(time < end, np.minimum(time, end))


def study(seed, setting):
    rng = np.random.default_rng(seed)
    X, y = sknccs.NCCSampler(2, random_state=rng).fit_resample(*cohort(setting.n, setting, rng))
    model = IPWCoxRegressorCV(l1_ratio=setting.l1_ratio, unpenalized=0).fit(X, y)
    new, y_new = cohort(10_000, setting, rng)
    slope = sknccs.IPWCoxRegressor().fit(model.predict(new)[:, None], sknccs.full_cohort(y_new))
    observed = np.mean(y_new["event"] & (y_new["time"] <= TIME))
    ratio = observed / model.predict_cumulative_risk(new, TIME).mean()
    return y["event"].sum(), np.count_nonzero(model.coef_[1:]), slope.coef_[0], ratio


def main():
    options = arguments(__doc__, 40, SETTINGS)
    results = np.array([repeat(study, options, SETTINGS[name]) for name in options.only])
    columns = ["cases", "markers kept", "slope", "observed / expected"]
    table = pd.DataFrame(results.mean(axis=1), pd.Index(options.only, name="setting"), columns)
    table.insert(3, "its standard error", results[..., 2].std(axis=1) / np.sqrt(options.cohorts))
    print_table(table, f"Means over {options.cohorts} studies")


if __name__ == "__main__":
    main()
