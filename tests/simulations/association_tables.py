"""Coverage of an association table's intervals, and the size of its test of interaction.

The population is simulated, or is the light chain cohort. Each cohort is drawn from it with
replacement, and the right answer is the whole population's table. `group` has no interaction with
the marker: it is a risk factor in the simulated population, and a toss of a coin in the real one.
"""

from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs

SIZES = {"simulated": 5000, "light-chains": 4000}
MODELS = {
    "weighted": sknccs.IPWCoxRegressor(),
    "conditional": sknccs.LangholzBorgan(),
    "case-cohort": sknccs.CaseCohortCox(),
}
EXPOSURES = {"per SD": "per_sd(marker)", "quartiles": "quantiles(marker)"}
SETTINGS = [f"{population}/{model}" for population in SIZES for model in MODELS]


@cache
def population(name):
    rng = np.random.default_rng(0)
    if name == "light-chains":
        X, y = sknccs.datasets.load_flchain()
        rows = np.tile(np.arange(len(X)), 8)
        X = X[["age", "sex"]].assign(marker=X["log_kappa"]).iloc[rows].reset_index(drop=True)
        return X.assign(group=X.index < len(X) // 2), y["event"][rows], y["time"][rows]
    n = 600_000
    X = pd.DataFrame({"age": rng.uniform(45, 75, n), "sex": rng.integers(2, size=n)})
    X["marker"], X["group"] = rng.normal(0.02 * X["age"]), rng.random(n) < 0.4
    score = 0.4 * X["marker"] + 0.04 * X["age"] + 0.4 * X["sex"] + 0.3 * X["group"]
    onset, end = rng.exponential(4000 / np.exp(score)), rng.uniform(5, 15, n)
    return X, onset < end, np.minimum(onset, end)


def tables(model, X, y, exposures=tuple(EXPOSURES)):
    options = {"adjust": "age + sex", "by": "group"}
    frames = {
        k: sknccs.association_table(model, X, y, EXPOSURES[k], **options).to_frame()
        for k in exposures
    }
    return pd.concat(frames, names=["exposure", "row"]).dropna(subset="lower")


@cache
def truth(name, is_stratified):
    X, event, time = population(name)
    time = time + np.random.default_rng(1).uniform(0, 1e-4, len(time))
    model = sknccs.IPWCoxRegressor(strata="sex" if is_stratified else None)
    return tables(model, X, sknccs.full_cohort(sknccs.make_outcome(event, time)))["hazard_ratio"]


def one_study(seed, name, model, exposures):
    rng = np.random.default_rng(seed)
    X, event, time = population(name)
    rows = rng.integers(len(X), size=SIZES[name])
    y = sknccs.make_outcome(event[rows], time[rows] + rng.uniform(0, 1e-4, len(rows)))
    sampler = sknccs.NCCSampler(2, match="sex", random_state=rng)
    if model == "case-cohort":
        sampler = sknccs.CaseCohortSampler(800, random_state=rng)
    table = tables(
        MODELS[model], *sampler.fit_resample(X.iloc[rows].reset_index(drop=True), y), exposures
    )
    right = truth(name, model == "conditional")[table.index]
    covered = (table["lower"] <= right) & (right <= table["upper"])
    return (
        covered,
        table["p_interaction"].groupby("exposure").max() < 0.05,
        table["n_cases"].iloc[0],
    )


def main():
    options = arguments(__doc__, 1000, SETTINGS, exposures="per SD,quartiles")
    for setting in options.only:
        results = repeat(one_study, options, *setting.split("/"), options.exposures.split(","))
        covered, rejected, cases = zip(*results, strict=True)
        coverage = 100 * pd.concat(covered, axis=1).mean(axis=1).groupby("exposure").agg(
            ["min", "max"]
        )
        table = coverage.set_axis(["lowest coverage, %", "highest coverage, %"], axis=1)
        table["interaction rejected, %"] = 100 * pd.concat(rejected, axis=1).mean(axis=1)
        print_table(
            table, f"{setting}: {len(cases):,} studies of about {np.mean(cases):.0f} cases", 1
        )


if __name__ == "__main__":
    main()
