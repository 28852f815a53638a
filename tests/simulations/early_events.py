"""Competing risks when a fifth of the cohort dies before the first case, and cannot be sampled.

The disease has the hazard ``0.01 exp(0.5 x)`` from three months on. Death has the hazard 0.025,
and strikes a further fifth of the cohort in the first month. Risks are by nine years.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, print_table, repeat

from sknccs import CompetingRisks, IPWCoxRegressor, NCCSampler, make_outcome

PEOPLE, HORIZON, START, EARLY, DEATH = pd.DataFrame({"x": [-1.0, 1.0]}), 9, 0.25, 0.2, 0.025


def study(seed, n):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n)})
    onset = START + rng.exponential(100 * np.exp(-0.5 * X["x"]))
    death = np.where(
        rng.random(n) < EARLY, rng.uniform(0, 1 / 12, n), rng.exponential(1 / DEATH, n)
    )
    time = np.minimum(np.minimum(onset, death), 10)
    y = make_outcome(np.select([time == onset, time == death], [1, 2], 0), time)
    sample = NCCSampler(2, cause=1, random_state=rng).fit_resample(X, y)
    rows = []
    for cohort in (None, X):
        model = CompetingRisks(IPWCoxRegressor(), cohort=cohort).fit(*sample)
        risk, lower, upper = model.predict_risk_interval(PEOPLE, HORIZON)
        rows.append(np.column_stack([risk, (upper - lower) / 3.92, lower, upper]))
    return np.concatenate(rows)


def main():
    options = arguments(__doc__, 500, size=6000)
    rate = 0.01 * np.exp(0.5 * PEOPLE["x"].to_numpy())
    alive = (1 - EARLY) * np.exp(-DEATH * START)
    risk = alive * rate / (rate + DEATH) * -np.expm1(-(rate + DEATH) * (HORIZON - START))
    names = [f"{fit}, x = {x:.0f}" for fit in ("sample", "with `cohort`") for x in PEOPLE["x"]]
    table = calibration_of(repeat(study, options, options.size), pd.Series(np.tile(risk, 2), names))
    print_table(table.rename_axis("risk"), f"{options.cohorts:,} cohorts of {options.size:,}")


if __name__ == "__main__":
    main()
