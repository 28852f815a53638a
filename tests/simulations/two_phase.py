"""Bias and coverage of coefficients and absolute risks in two-phase studies.

The cohorts are those of designs.py. Strata are sex by three bands of age, and each stratum gives
two non-cases for each measured case.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat
from designs import COLUMNS, FIRST, HORIZON, PEOPLE, RATE, Cohort

from sknccs import IPWCoxRegressor, TwoPhaseDesign

# The share of the cases that is measured in women and in men, and whether weights are calibrated.
SETTINGS = {
    "frequency-matched": ((1.0, 1.0), False),
    "some-cases": ((0.7, 0.4), False),
    "some-cases-calibrated": ((0.7, 0.4), True),
}


def sample(seed, name, n):
    shares, calibrated = SETTINGS[name]
    cohort = Cohort.simulate(seed, n)
    X, event, rng = cohort.X, cohort.y["event"], cohort.rng
    strata = X[["sex"]].assign(band=np.digitize(X["age"], [-0.6, 0.6]))
    measured = np.zeros(n, dtype=bool)
    for (sex, _), rows in strata.groupby(["sex", "band"]).indices.items():
        cases, others = rows[event[rows]], rows[~event[rows]]
        n_cases = int(np.ceil(shares[sex] * len(cases)))
        measured[rng.choice(cases, n_cases, replace=False)] = True
        measured[rng.choice(others, max(2 * n_cases, 2), replace=False)] = True
    design = TwoPhaseDesign.from_indicator(strata, cohort.y, measured, strata=["sex", "band"])
    if calibrated:
        design = design.calibrate(X[["age", "sex"]])
    return design.align(X)


def study(seed, name, n):
    return intervals_of(IPWCoxRegressor().fit(*sample(seed, name, n)), PEOPLE, HORIZON)


def main():
    options = arguments(__doc__, 1000, SETTINGS, size=10_000)
    risk = -np.expm1(-RATE * HORIZON * np.exp(PEOPLE.to_numpy() @ FIRST))
    truth = pd.Series([*FIRST, *risk], [*COLUMNS, "low risk", "high risk"])
    for name in options.only:
        table = calibration_of(repeat(study, options, name, options.size), truth)
        title = f"{name}: {options.cohorts:,} cohorts of {options.size:,}"
        print_table(table.rename_axis("quantity"), title)


if __name__ == "__main__":
    main()
