"""Coverage of the intervals of `standardized_risk`, and the size of the test of heterogeneity.

In the simulated cohorts age confounds smoking, and the true risks have a closed form. The light
chain cohort is a population whose own estimates are the truth. For the test, each event is given
one of two subtypes at random, so that no effect differs between them.
"""

from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs
from sknccs import CaseCohortSampler, CompetingRisks, NCCSampler

QUANTITIES = ["risk", "difference", "ratio", "attributable_fraction"]
HORIZON, EXPOSURE = 10, {"exposed": [0, 1]}
COX, CONDITIONAL = sknccs.IPWCoxRegressor(), sknccs.LangholzBorgan()
MATCHED = NCCSampler(2, match="sex", cause=1)
# The population, its number of causes, the sampler and the model.
SETTINGS = {
    "matched": ("simulated", 1, MATCHED, COX),
    "matched-conditional": ("simulated", 1, MATCHED, CONDITIONAL),
    "matched-competing": ("simulated", 2, MATCHED, CompetingRisks(COX)),
    "matched-competing-cohort": ("simulated", 2, MATCHED, CompetingRisks(COX)),
    "matched-imputed": ("simulated", 1, MATCHED, sknccs.MultipleImputation(COX, n_imputations=5)),
    "case-cohort": ("simulated", 1, CaseCohortSampler(0.15), sknccs.CaseCohortCox()),
    "case-cohort-competing": ("simulated", 2, CaseCohortSampler(0.15), CompetingRisks(COX)),
    "light-chains": ("real", 1, MATCHED, COX),
    "light-chains-competing": ("real", 2, MATCHED, CompetingRisks(COX)),
}
SUBTYPES = {
    "subtypes-matched": ("simulated", NCCSampler(2, match="sex"), COX),
    "subtypes-conditional": ("simulated", NCCSampler(2, match="sex"), CONDITIONAL),
    "subtypes-case-cohort": ("simulated", CaseCohortSampler(0.15), sknccs.CaseCohortCox()),
    "subtypes-light-chains": ("real", NCCSampler(2, match="sex"), COX),
}


def people(n, rng):
    age = rng.normal(size=n).clip(-2.5, 2.5)
    exposed = (rng.normal(size=n) < 0.6 * age - 0.5).astype(int)
    return pd.DataFrame({"exposed": exposed, "age": age, "sex": rng.integers(2, size=n)})


def rates(X, n_causes):
    both = 0.004 * np.exp(X @ [0.6, 0.6, 0.4]), 0.012 * np.exp(X @ [0.4, 0.8, 0.3])
    return np.array(both[:n_causes])


@cache
def light_chains(n_causes):
    """The exposure is a kappa chain in the cohort's top quarter."""
    X, y = sknccs.datasets.load_flchain("competing")
    exposed = (X["log_kappa"] > X["log_kappa"].quantile(0.75)).astype(int)
    cause = np.minimum(y["cause"], 2) if n_causes == 2 else (y["cause"] == 1).astype(int)
    return X[["age", "sex"]].assign(exposed=exposed), cause, y["time"]


def cohort(population, n_causes, rng):
    if population == "real":
        X, cause, time = light_chains(n_causes)
        rows = rng.integers(len(X), size=3200)
        return (
            X.iloc[rows].reset_index(drop=True),
            cause[rows],
            time[rows] + rng.uniform(0, 1e-4, 3200),
        )
    X = people(4000, rng)
    ends = np.array(
        [rng.exponential(40, 4000).clip(max=12), *rng.exponential(1 / rates(X, n_causes))]
    )
    return X, ends.argmin(axis=0), ends.min(axis=0)


def reported(table, suffix=""):
    """Both risks, the difference, the ratio and the population attributable fraction."""
    values = table[[name + suffix for name in QUANTITIES]].to_numpy()
    return values[[0, 1, 1, 1, 0], [0, 0, 1, 2, 3]]


def truth(population, n_causes):
    if population == "real":
        X, cause, time = light_chains(n_causes)
        model, y = COX if n_causes == 1 else CompetingRisks(COX), sknccs.make_outcome(cause, time)
        return reported(
            sknccs.standardized_risk(model, X, sknccs.full_cohort(y), EXPOSURE, HORIZON)
        )
    X = people(2_000_000, np.random.default_rng(2**31))
    hazards = (rates(table, n_causes) for table in (X.assign(exposed=0), X.assign(exposed=1), X))
    no, yes, own = (np.mean(h[0] / h.sum(0) * -np.expm1(-HORIZON * h.sum(0))) for h in hazards)
    return np.array([no, yes, yes - no, yes / no, 1 - no / own])


def study(seed, name):
    population, n_causes, sampler, model = SETTINGS[name]
    rng = np.random.default_rng(seed)
    table, cause, time = cohort(population, n_causes, rng)
    X, y = sampler.set_params(random_state=rng).fit_resample(
        table, sknccs.make_outcome(cause, time)
    )
    if name.endswith("-competing-cohort"):
        model = CompetingRisks(COX, cohort=table)
    if name.endswith("-imputed"):
        X = X.assign(exposed=X["exposed"].mask(rng.random(len(X)) < 0.3))
    result = sknccs.standardized_risk(model, X, y, EXPOSURE, HORIZON, random_state=rng)
    return [reported(result, suffix) for suffix in ("", "_lower", "_upper")]


def subtype_study(seed, name):
    population, sampler, model = SUBTYPES[name]
    rng = np.random.default_rng(seed)
    table, event, time = cohort(population, 1, rng)
    y = sknccs.make_outcome(event * rng.choice([1, 2], len(event), p=[0.6, 0.4]), time)
    fitted = CompetingRisks(model).fit(*sampler.set_params(random_state=rng).fit_resample(table, y))
    return fitted.test_heterogeneity()["p_value"][["exposed", "age"]] < 0.05


if __name__ == "__main__":
    options, coverage, size = arguments(__doc__, 1000, [*SETTINGS, *SUBTYPES]), {}, {}
    for name in options.only:
        if name in SUBTYPES:
            size[name] = 100 * np.mean(repeat(subtype_study, options, name), axis=0)
            continue
        estimate, lower, upper = np.moveaxis(repeat(study, options, name), 1, 0)
        right = truth(*SETTINGS[name][:2])
        bias = abs(estimate.mean(axis=0) - right) / estimate.std(axis=0)
        coverage[name] = [*100 * ((lower <= right) & (right <= upper)).mean(axis=0), bias.max()]
    columns = ["unexposed", "exposed", "difference", "ratio", "fraction", "largest bias / SD"]
    for results, labels, title in [
        (coverage, columns, "Coverage of 95% intervals"),
        (size, ["exposed", "age"], "Rejections of equal effects at 5%"),
    ]:
        if results:
            table = pd.DataFrame(results, labels).T.rename_axis("setting")
            print_table(table, f"{title}, in % of {options.cohorts:,} studies")
