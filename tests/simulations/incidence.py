"""Coverage of the bands of `cumulative_incidence`, by level of a marker known only in the sample.

People in the three groups have constant hazards, so the true curves have a closed form.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

from sknccs import CaseCohortSampler, NCCSampler, cumulative_incidence, make_outcome

SHARES, HAZARDS, HORIZONS = [0.5, 0.3, 0.2], np.array([0.005, 0.01, 0.025]), np.array([5.0, 10.0])
# The cohort's size, the competing hazard, whether entry is delayed, and the sampler.
SETTINGS = {
    "unmatched": (3000, 0, False, NCCSampler(2)),
    "matched": (3000, 0, False, NCCSampler(2, match="sex", caliper={"z": 1})),
    "competing": (3000, 0.02, False, NCCSampler(2, cause=1)),
    "case-cohort": (3000, 0, False, CaseCohortSampler(0.15)),
    "small-matched-delayed": (1500, 0, True, NCCSampler(1, match="sex")),
}


def covers(seed, n, competing, delayed, sampler):
    rng = np.random.default_rng(seed)
    group = rng.choice(3, n, p=SHARES)
    X = pd.DataFrame({"group": group, "sex": rng.random(n) < 0.3 + 0.2 * group})
    X["z"] = np.clip(rng.normal(0.5 * group), -1, 2)
    entry = rng.uniform(45, 53, n) if delayed else np.zeros(n)
    ends = [rng.exponential(40, n).clip(max=14), rng.exponential(1 / HAZARDS[group])]
    ends += [rng.exponential(1 / competing, n)] if competing else []
    y = make_outcome(np.argmin(ends, 0), entry + np.min(ends, 0), entry if delayed else None)
    X, y = sampler.set_params(random_state=seed).fit_resample(X, y)
    table = cumulative_incidence(y, HORIZONS, by=X["group"], cause=1, start=50 * delayed)
    own = HAZARDS[table["group"]]
    truth = own / (own + competing) * -np.expm1(-(own + competing) * table["time"])
    hit = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.c_[hit, table["risk"] - truth, np.full(len(hit), np.sum(y["cause"] == 1))]


if __name__ == "__main__":
    options, rows = arguments(__doc__, 2000, SETTINGS), {}
    for name in options.only:
        hit, error, cases = np.moveaxis(repeat(covers, options, *SETTINGS[name]), 2, 0)
        rows[name] = {
            "cases": cases.mean(),
            "largest bias / SD": np.abs(error.mean(axis=0) / error.std(axis=0)).max(),
            "lowest coverage, %": 100 * hit.mean(axis=0).min(),
            "highest coverage, %": 100 * hit.mean(axis=0).max(),
        }
    print_table(pd.DataFrame(rows).T.rename_axis("setting"), "Three groups, at 5 and 10 years")
