"""Size and power of the test of proportional hazards."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs


class Setting(NamedTuple):
    n_cases: int
    sampler: object
    skewed: bool = False
    delayed: bool = False


SETTINGS = {
    "unmatched": Setting(300, sknccs.NCCSampler(2)),
    "matched": Setting(300, sknccs.NCCSampler(2, match="sex"), delayed=True),
    "caliper": Setting(300, sknccs.NCCSampler(2, match="sex", caliper={"age": 0.3})),
    "case-cohort": Setting(300, sknccs.CaseCohortSampler(600)),
    "counter-matched": Setting(150, sknccs.NCCSampler(3, counter_match="smoker"), delayed=True),
    "small skewed": Setting(80, sknccs.NCCSampler(1), skewed=True),
    "small skewed matched": Setting(80, sknccs.NCCSampler(1, match="sex"), True, True),
}


def cohort(rng, setting, fades):
    """About 7% have the event. If it fades, the marker's effect falls from 0.8 to 0 at time 5."""
    n = 14 * setting.n_cases
    marker = rng.lognormal(0, 0.8, n) if setting.skewed else rng.normal(size=n)
    X = pd.DataFrame(
        {
            "marker": (marker - marker.mean()) / marker.std(),
            "age": rng.normal(size=n),
            "smoker": rng.binomial(1, 0.25, n),
            "sex": rng.binomial(1, 0.5, n),
        }
    )
    effects, rate = X.to_numpy()[:, 1:] @ [0.4, 0.5, 0.3], 0.007 if setting.delayed else 0.0055
    early, late = (
        rng.exponential(1 / (rate * np.exp(effects + beta * X["marker"].to_numpy())))
        for beta in ((0.8, 0.0) if fades else (0.4, 0.4))
    )
    entry = rng.uniform(0, 4, n) * setting.delayed
    time = np.where(entry + early < 5, entry + early, 5 + late)
    end = np.minimum(entry + rng.exponential(30, n), 10)
    return X, sknccs.make_outcome(time < end, np.minimum(time, end), entry)


def study(seed, setting, fades):
    X, y = cohort(np.random.default_rng([seed, fades]), setting, fades)
    X, y = setting.sampler.set_params(random_state=seed).fit_resample(X, y)
    nested = isinstance(setting.sampler, sknccs.NCCSampler)
    models = sknccs.IPWCoxRegressor(), sknccs.LangholzBorgan() if nested else sknccs.CaseCohortCox()
    return pd.concat(
        {
            type(m).__name__: sknccs.proportional_hazards_test(m, X, y).to_frame()["p_value"]
            for m in models
        }
    )


def main():
    options = arguments(__doc__, 2000, SETTINGS, power_cohorts=100)
    n_cohorts = options.cohorts
    for name in options.only:
        options.cohorts = n_cohorts
        p = pd.DataFrame(repeat(study, options, SETTINGS[name], False))
        table = 100 * (p < 0.05).mean().unstack(sort=False)
        table["p < 0.001, worst row"] = 100 * (p < 0.001).mean().groupby(level=0).max()
        options.cohorts = options.power_cohorts
        p = pd.DataFrame(repeat(study, options, SETTINGS[name], True))
        table["marker, when it fades"] = 100 * (p < 0.05).mean()[:, "marker"]
        print_table(table.rename_axis("model"), f"{name}: rejections at the 5% level, %", digits=1)


if __name__ == "__main__":
    main()
