"""How often dropped rows, and a covariate in another unit, are reported: rightly and wrongly.

The studies are matched on sex and have delayed entry, and the marker is log-normal.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

from sknccs import IPWCoxRegressor, NCCSampler, make_outcome
from sknccs._warnings import collected


def study(seed, n):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"sex": rng.integers(0, 2, n), "marker": rng.lognormal(0, 0.7, n)})
    table["cholesterol"], entry = rng.normal(210, 35, n), rng.uniform(0, 5, n)
    onset = rng.exponential(250 * np.exp(-0.7 * table["sex"]) / table["marker"])
    end = np.minimum(rng.exponential(30, n), 10)
    y = make_outcome(onset < end, entry + np.minimum(onset, end), entry)
    with collected():
        design = NCCSampler(2, match="sex", random_state=rng).fit(table, y).design_
        X, y = design.align(table)
        fold = rng.random(len(y)) < 0.8
        model = IPWCoxRegressor().fit(X[fold], y[fold])

    def fit(kept, gaps=False):
        aligned, y = design.align(
            X.assign(bmi=np.where(gaps, np.nan, rng.normal(27, 4, len(X)))).reindex(table.index)
        )
        IPWCoxRegressor().fit(aligned.loc[kept, ["marker"]], y[np.asarray(kept)])

    even = rng.random(len(y)) < 0.2
    uneven = rng.random(len(y)) < np.where(y["event"], 0.1, 0.3)
    programs = {
        "right: a fold": lambda: fit(fold, uneven),
        "right: those with a high marker": lambda: fit(X["marker"] > 0.4),
        "right: women, who alone have a column": lambda: fit(X["sex"] == 0, X["sex"] == 1),
        "right: complete rows, with gaps at random": lambda: fit(~even, even),
        "right: predicting for a fold": lambda: model.predict(X[~fold]),
        "right: predicting for one person": lambda: model.predict(table.tail(1)),
        "wrong: gaps in 10% of cases and 30% of controls": lambda: fit(~uneven, uneven),
        "wrong: a fifth of the controls dropped": lambda: fit(y["event"] | ~even),
        "wrong: cholesterol in mmol/l": lambda: model.predict(
            table.assign(cholesterol=table["cholesterol"] / 38.7)
        ),
        "wrong: the marker times 1,000, for one person": lambda: model.predict(
            table.tail(1).assign(marker=1000 * table["marker"])
        ),
    }
    reported = {}
    for name, program in programs.items():
        with collected() as messages:
            program()
        reported[name] = any("add up" in m or "typically" in m for m in messages.values())
    return reported, y["event"].sum()


if __name__ == "__main__":
    options = arguments(__doc__, 500)
    table = {}
    for n in (1600, 6400):
        reported, cases = zip(*repeat(study, options, n), strict=True)
        table[f"{np.mean(cases):.0f} cases"] = 100 * pd.DataFrame(reported).mean()
    title = f"Per cent of {options.cohorts} studies reported."
    print_table(pd.DataFrame(table).rename_axis("program"), title, 1)
