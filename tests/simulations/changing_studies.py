"""Bias and coverage of studies that were drawn in two waves, and of estimates with a lag.

Two waves: the first is drawn from a register closed early. The second adds sets for the newer
cases, and replaces a tenth of the first's controls. People all start together; or join over five
years while the marker's mean drifts; or half of them, with higher markers, are only in the newer
register.

Lag: the marker's coefficient is three times as large in each person's first two years, which
`with_lag(2)` leaves out.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs
from sknccs import CaseCohortCox, IPWCoxRegressor, LangholzBorgan, NCCSampler, make_outcome

N, RATE, COEF, LAG, HORIZON = 6000, 0.004, np.array([0.5, 0.3]), 2.0, 9.0
PERSON = pd.DataFrame({"marker": [0.5], "sex": [1]})
RISK = -np.expm1(-RATE * HORIZON * np.exp(PERSON.to_numpy() @ COEF))
TRUTH = pd.Series([COEF[0], *RISK], index=pd.Index(["marker", "risk"], name="quantity"))


def cohort(rng):
    return pd.DataFrame({"marker": rng.normal(size=N), "sex": rng.integers(2, size=N)})


def estimates(model, design, X, **options):
    return intervals_of(model.fit(*design.align(X)), PERSON, HORIZON, **options)[[0, -1]]


def two_waves(seed, joining):
    rng = np.random.default_rng(seed)
    X, joined = cohort(rng), rng.uniform(0, 5, N) * (joining == "staggered")
    n_first = N // 2 if joining == "recruits" else N
    X["marker"] += 0.1 * joined + 0.5 * (X.index >= n_first)
    onset, leaves = rng.exponential(1 / (RATE * np.exp(X @ COEF))), rng.exponential(40, N)
    closing = (8, 13) if joining == "staggered" else (6, 11)
    ends = (np.minimum(closed - joined, leaves) for closed in closing)
    early, late = (make_outcome(onset <= end, np.minimum(onset, end)) for end in ends)
    sampler = NCCSampler(2, match="sex", random_state=seed)
    first = sampler.fit(X[:n_first], early[:n_first]).design_
    controls = first.subjects[~late["event"][first.subjects]]
    gone = rng.choice(controls, len(controls) // 10, replace=False)
    grown = sampler.fit(X, late, keep=first, unavailable=gone).design_
    return {
        "weighted": estimates(IPWCoxRegressor(), grown, X),
        "conditional": estimates(LangholzBorgan(), grown, X),
    }


def lagged(seed, is_delayed):
    rng = np.random.default_rng(seed)
    X, entry = cohort(rng), rng.uniform(0, 6, N) * is_delayed
    rate = RATE * np.exp(X @ COEF)
    early = rng.exponential(1 / (rate * np.exp(2 * COEF[0] * X["marker"])))
    onset = np.where(early <= LAG, early, LAG + rng.exponential(1 / rate))
    end = np.minimum(rng.exponential(40, N), 13)
    y = make_outcome(onset <= end, entry + np.minimum(onset, end), entry if is_delayed else None)
    nested = NCCSampler(2, match="sex", random_state=seed).fit(X, y).design_.with_lag(LAG)
    subcohort = sknccs.CaseCohortSampler(700, random_state=seed).fit(X, y).design_.with_lag(LAG)
    start = LAG + 2 * is_delayed
    return {
        "weighted": estimates(IPWCoxRegressor(), nested, X, start=start),
        "conditional": estimates(LangholzBorgan(), nested, X, start=start),
        "case-cohort": estimates(CaseCohortCox(), subcohort, X, start=start),
    }


SETTINGS = {
    "waves": (two_waves, "together"),
    "waves-staggered": (two_waves, "staggered"),
    "waves-new-recruits": (two_waves, "recruits"),
    "lag": (lagged, False),
    "lag-delayed-entry": (lagged, True),
}

if __name__ == "__main__":
    options = arguments(__doc__, 1000, SETTINGS)
    for setting in options.only:
        study, variant = SETTINGS[setting]
        results = repeat(study, options, variant)
        tables = {name: calibration_of([r[name] for r in results], TRUTH) for name in results[0]}
        print_table(pd.concat(tables, names=["fit"]), f"{setting}, {options.cohorts} cohorts.")
