"""TimeSpecificGLM when censoring does, and does not, go with risk.

The target is the same regression on the uncensored population. In the light chain cohort, where
other deaths censor the old, it is the default fit to the whole cohort.
"""

from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from real_cohorts import cohort, population

import sknccs

# The cohort's size, its controls for each case, and the effect of x on the hazard of censoring.
SETTINGS = {"independent": (4000, 2, 0), "dependent": (4000, 2, 0.8), "small": (1500, 1, 0.8)}
REAL = ["light-chains", "wilms"]


def simulate(n, rng, link=None):
    """The marker's effect fades after three years, so no Cox model is true."""
    X = pd.DataFrame({"x": rng.normal(size=n), "marker": rng.normal(size=n)})
    X["marker"] += 0.5 * X["x"]
    early, late = (0.012 * np.exp(0.6 * X["x"] + b * X["marker"]).to_numpy() for b in (0.7, 0.2))
    draw = rng.standard_exponential(n)
    onset = np.where(draw < 3 * early, draw / early, 3 + (draw - 3 * early) / late)
    end = np.full(n, 10.0)
    if link is not None:
        end = rng.exponential(15 / np.exp(link * X["x"])).clip(max=10)
    return X, sknccs.make_outcome(onset < end, np.minimum(onset, end))


def horizon(name):
    return population(name).horizon if name in REAL else 8


@cache
def truth(name):
    rng = np.random.default_rng(2**31)
    if name in REAL:
        X, y = cohort(name, np.arange(len(population(name).X)), rng)
    else:
        X, y = simulate(1_000_000, rng)
    model = sknccs.TimeSpecificGLM(horizon(name)).fit(X, sknccs.full_cohort(y))
    return model.summary()["coefficient"]


def study(seed, name):
    rng = np.random.default_rng(seed)
    if name in REAL:
        p = population(name)
        data = cohort(name, rng.integers(len(p.X), size=p.size), rng)
        sampler = sknccs.NCCSampler(p.n_controls, match=p.match, random_state=rng)
    else:
        n, m, link = SETTINGS[name]
        data, sampler = simulate(n, rng, link), sknccs.NCCSampler(m, random_state=rng)
    X, y = sampler.fit_resample(*data)
    models = (sknccs.TimeSpecificGLM(horizon(name), censoring=c) for c in ("auto", "independent"))
    return [model.fit(X, y).summary()[["coefficient", "standard_error"]] for model in models]


if __name__ == "__main__":
    options = arguments(__doc__, 1000, [*SETTINGS, *REAL])
    for name in options.only:
        estimate, error = np.moveaxis(repeat(study, options, name), 3, 0)
        gap, spread = estimate - truth(name).to_numpy(), estimate.std(axis=0, ddof=1)
        table = pd.DataFrame(
            {
                "SD": spread.ravel(),
                "bias / SD": (gap.mean(axis=0) / spread).ravel(),
                "SE / SD": (error.mean(axis=0) / spread).ravel(),
                "coverage, %": 100 * (abs(gap) < 1.959964 * error).mean(axis=0).ravel(),
            },
            pd.MultiIndex.from_product(
                [["auto", "independent"], truth(name).index], names=["censoring", "coefficient"]
            ),
        )
        print_table(table, f"{name}: {options.cohorts:,} studies")
