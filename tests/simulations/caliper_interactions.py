"""`LangholzBorgan` under a caliper on age, with a marker whose effect changes with age.

The marker is far from 0 and goes with age. With plates, each run of 20 sets has its own shift.
Risks are not given there: they need the shifts taken off.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs

RATE, HORIZON, MEAN = 0.004, 8, 13.0
PEOPLE = pd.DataFrame({"x": [MEAN, MEAN + 1], "age": [-1.0, 1.0]})  # age in decades from 60
SHIFTS = {"no plates": 0.0, "plates with shifts of 1 SD": 1.0}


def log_hazard(X):
    return (0.5 - 0.25 * X["age"]) * (X["x"] - MEAN) + 0.6 * X["age"]


def study(seed, shift, n=8000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(MEAN, 1, n), "age": rng.uniform(-1.5, 1.5, n)})
    X["x"] += 0.3 * X["age"]
    time, end = rng.exponential(1 / (RATE * np.exp(log_hazard(X)))), rng.uniform(8, 14, n)
    y = sknccs.make_outcome(time < end, np.minimum(time, end))
    sampler = sknccs.NCCSampler(2, caliper={"age": 0.2}, reuse_controls=False, random_state=rng)
    design = sampler.fit(X, y).design_
    X, y = design.align(X)
    plate = design.sets.groupby("subject")["set"].last()[X.index] // 20
    X["x"] += rng.normal(0, shift, plate.max() + 1)[plate]
    model = sknccs.LangholzBorgan(formula="x * age").fit(X, y)
    return intervals_of(model, PEOPLE, HORIZON)[[0, 2, 3, 4]]


def main():
    options = arguments(__doc__, 400)
    risks = -np.expm1(-RATE * HORIZON * np.exp(log_hazard(PEOPLE)))
    truth = pd.Series([0.5, -0.25, *risks], ["x", "x:age", "low risk", "high risk"])
    for name, shift in SHIFTS.items():
        table = calibration_of(repeat(study, options, shift), truth).rename_axis("estimate")
        print_table(table.iloc[: 2 if shift else None], f"{name}: {options.cohorts} studies")


if __name__ == "__main__":
    main()
