"""Coverage of the intervals of `compare_models`, and how often it calls noise an improvement.

Each cohort is drawn with replacement from a population: a simulated one, or the light chain cohort.
A study's true values are the measures of its own folds' fits, each on a fifth of that population.
Everyone is in the population twice, with opposite noise, so that the noise predicts nothing.
"""

from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs
from sknccs.metrics._api import MeasureTable, Predictions
from sknccs.outcome._api import Status, allow_for_censoring, read_outcome

TIME, CUTOFFS, BASE, NOISE = 10, np.array([0.1]), ["age", "sex"], ["n0", "n1", "n2"]
MARKERS = {"simulated": ["marker"], "light-chains": ["log_kappa", "log_lambda"]}
COHORT = 3200  # about 300 cases
BETTER = ["c_index", "auc", "scaled_brier_score", "net_benefit[0.1]"]


@cache
def population(name):
    """Its table, its outcome, and the measures set up for it."""
    rng = np.random.default_rng(2**40)
    if name == "light-chains":
        X, y = sknccs.datasets.load_flchain()
    else:
        n = 8000
        X = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.integers(0, 2, n)})
        X["marker"] = 0.3 * X["age"] + rng.normal(size=n)
        onset = rng.exponential(170 * np.exp(-0.6 * X["age"] - 0.4 * X["sex"] - 0.4 * X["marker"]))
        leaves = np.minimum(rng.exponential(40, n), 12)
        y = sknccs.make_outcome(onset < leaves, np.minimum(onset, leaves))
    noise = rng.normal(size=(len(y), len(NOISE)))
    X = pd.concat([X[BASE + MARKERS[name]]] * 2, ignore_index=True)
    y = sknccs.make_outcome(np.tile(y["event"], 2), np.tile(y["time"], 2))
    risk = sknccs.IPWCoxRegressor().fit(X, sknccs.full_cohort(y)).predict_cumulative_risk(X, TIME)
    status = Status.of(read_outcome(y), TIME, 1)
    horizon, _ = allow_for_censoring(status, "auto", None, [risk], [X.to_numpy(float)])
    X[NOISE] = np.vstack([noise, -noise])
    return X, y, MeasureTable(horizon, None, CUTOFFS, np.tile(np.arange(len(noise)) % 5, 2))


def one_study(seed, name):
    rng = np.random.default_rng(seed)
    table, outcome, measures = population(name)
    rows = rng.integers(len(outcome), size=COHORT)
    time = outcome["time"][rows] + rng.uniform(0, 1e-4, COHORT)
    cohort = table.iloc[rows].reset_index(drop=True)
    sampler = sknccs.NCCSampler(2, match="sex", random_state=rng)
    X, y = sampler.fit_resample(cohort, sknccs.make_outcome(outcome["event"][rows], time))
    models = {"base": BASE, "marker": BASE + MARKERS[name], "noise": BASE + NOISE}
    found = (
        sknccs.compare_models(models, X, y, times=TIME, cutoffs=CUTOFFS)
        .to_frame()
        .droplevel("time")
    )

    def true_values(columns):
        risk = np.empty(len(table))
        for k, (train, _) in enumerate(sknccs.DesignKFold(5).split(X, y)):
            fit, part = (
                sknccs.IPWCoxRegressor().fit(X[columns].iloc[train], y[train]),
                measures.fold == k,
            )
            risk[part] = fit.predict_cumulative_risk(table.loc[part, columns], TIME)
        return measures.score(Predictions(risk, risk)).values

    truth = np.array([true_values(columns) for columns in models.values()])
    return found.assign(truth=truth.ravel(), true_difference=(truth - truth[0]).ravel())


def main():
    options = arguments(__doc__, 500, MARKERS)
    for name in options.only:
        studies = pd.concat(repeat(one_study, options, name))
        own = studies["truth"].between(studies["lower"], studies["upper"])
        limits = studies["difference_lower"], studies["difference_upper"]
        error = (studies["difference"] - studies["true_difference"]) / studies["difference_se"]
        columns = {
            "covers": own,
            "difference covers": studies["true_difference"].between(*limits),
            "within 1.96 SE": error.abs() < 1.96,
            "called better": limits[0] > 0,
        }
        shares = 100 * pd.DataFrame(columns).groupby(["model", "measure"], sort=False).mean()
        shares.loc["base", list(columns)[1:]] = np.nan
        shares.loc[~shares.index.isin(BETTER, level="measure"), "called better"] = np.nan
        print_table(shares, f"{name}: % of {options.cohorts} studies", 1)


if __name__ == "__main__":
    main()
