"""False alarms of the test of censoring and of the warning about a handful, under every design.

Censoring in these cohorts is independent of risk. Each study validates the true risks at 10, and
gives their AUC at 5 and at 15, when follow-up ends.
"""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from designs import COLUMNS, DESIGNS, HORIZON, RATE, Cohort, cox

import sknccs

WEIGHTED = [name for name, (_, model, _) in DESIGNS.items() if model is cox]


def study(seed, name, n):
    sample, _, coef = DESIGNS[name]
    X, y = sample(Cohort.simulate([seed, WEIGHTED.index(name)], n))
    risk = -np.expm1(-RATE * HORIZON * np.exp(X[COLUMNS].to_numpy() @ coef))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = sknccs.validate(y, risk, HORIZON)
        sknccs.metrics.time_dependent_auc(y, risk, [5, 15])
    lower, upper = report.to_frame().loc["observed_expected_ratio", ["lower", "upper"]]
    return {
        "censoring said to go with risk, %": any("Censoring goes" in n for n in report.notes),
        "warned of a handful, %": any("handful" in str(w.message) for w in caught),
        "observed / expected covers 1, %": lower < 1 < upper,
    }


def main():
    options = arguments(__doc__, 50, WEIGHTED, size=4000)
    shares = {
        name: 100 * pd.DataFrame(repeat(study, options, name, options.size)).mean()
        for name in options.only
    }
    table = pd.DataFrame(shares).T.rename_axis("design")
    table.loc["all"] = table.mean()
    print_table(table, f"{options.cohorts:,} cohorts of {options.size:,} for each design", 1)


if __name__ == "__main__":
    main()
