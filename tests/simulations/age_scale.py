"""How often a correct analysis on the scale of age is told that its rows are outside follow-up."""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs

# The ages at entry: between fixed limits, in whole years, and with a thin tail at each end.
SETTINGS = {
    "uniform": lambda rng, n: rng.uniform(40, 70, n),
    "whole-years": lambda rng, n: rng.integers(40, 70, n).astype(float),
    "normal": lambda rng, n: rng.normal(55, 7, n),
}
MESSAGES = {"start before": "start before", "past the end": "reach past"}


def study(seed, setting, n=3000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(2, size=n)})
    age, censoring = SETTINGS[setting](rng, n), rng.uniform(8, 15, n)
    rate = 0.003 * np.exp(0.08 * (age - 55) + 0.5 * table["x"].to_numpy())
    time = np.log1p(0.08 * rng.exponential(size=n) / rate) / 0.08
    y = sknccs.make_outcome(time < censoring, age + np.minimum(time, censoring), entry=age)
    X, y = sknccs.NCCSampler(2, match="sex", random_state=rng).fit_resample(table, y)
    row = {}
    for model in (sknccs.IPWCoxRegressor(), sknccs.LangholzBorgan()):
        for use in ("the cohort's risks", "out of fold"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if use == "out of fold":
                    sknccs.cross_val_predict_risk(model, X, y, 5)
                else:
                    model.fit(X, y).predict_cumulative_risk(table, 5, start=age)
            for name, words in MESSAGES.items():
                key = f"{type(model).__name__}, {use}", name
                row[key] = any(words in str(warning.message) for warning in caught)
    return row


if __name__ == "__main__":
    options = arguments(__doc__, 200, SETTINGS)
    for setting in options.only:
        rows = pd.DataFrame(repeat(study, options, setting))
        rows.columns = pd.MultiIndex.from_tuples(rows.columns, names=["analysis", None])
        print_table(100 * rows.mean().unstack(), f"{setting}: studies warned, %", digits=1)
