"""Coverage of the default intervals when a real cohort is the population, and no model is true.

Each cohort is drawn with replacement from the real one, and a nested study is drawn from it. The
right answer is what the same analysis gives in the whole population.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from sksurv.datasets import load_aids, load_gbsg2

import sknccs

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
POPULATION_ROWS = 60_000
MISSING_SHARE = 0.3


class Population(NamedTuple):
    """A real cohort. The last column of `X` is the marker, and `size` people are drawn."""

    X: pd.DataFrame
    event: np.ndarray
    time: np.ndarray
    horizon: float
    size: int
    n_controls: int = 1
    match: str | None = None
    entry: np.ndarray | None = None
    cutoffs: tuple = (0.05, 0.20)


@cache
def population(name):
    if name == "light-chains":
        X, y = sknccs.datasets.load_flchain()
        return Population(X[["age", "sex", "log_kappa"]], y["event"], y["time"], 10, 3200, 1, "sex")
    if name == "wilms":
        table = pd.read_csv(REFERENCE / "wilms.csv").eval("late = stage3 + stage4")
        event, years = table["event"].to_numpy() == 1, table["time"].to_numpy() / 365.25
        X = table[["age", "late", "unfavourable"]]
        return Population(X, event, years, 5, 3400, cutoffs=(0.10, 0.20))
    if name == "norway":
        table = pd.read_csv(REFERENCE / "norway.csv")
        event, entry = table["cause"].to_numpy() == 2, table["entry"].to_numpy()
        X = table[["sex", "current", "sbp"]]
        return Population(
            X, event, table["exit"].to_numpy(), 15, 3933, 2, "sex", entry, (0.02, 0.05)
        )
    if name == "gbsg2":
        table, y = load_gbsg2()
        X = pd.DataFrame({"age": table["age"], "log_nodes": np.log(table["pnodes"])})
        X["log_progesterone"] = np.log1p(table["progrec"])
        return Population(X, y["cens"], y["time"] / 365.25, 3, 686, cutoffs=(0.25, 0.50))
    table, y = load_aids()
    X = pd.DataFrame({"age": table["age"], "treated": table["tx"].astype(int)})
    X["root_cd4"] = np.sqrt(table["cd4"])
    return Population(X, y["censor"], y["time"] / 365.25, 0.7, 1300, 2, cutoffs=(0.05, 0.15))


def cohort(name, rows, rng):
    """These rows of the population, with up to 1e-4 added to their times to break ties."""
    p = population(name)
    time = p.time[rows] + rng.uniform(0, 1e-4, len(rows))
    y = sknccs.make_outcome(p.event[rows], time, None if p.entry is None else p.entry[rows])
    return p.X.iloc[rows].reset_index(drop=True), y


@cache
def everyone(name):
    """Copies of the whole population, so many that the breaking of ties hardly matters."""
    n = len(population(name).X)
    X, y = cohort(name, np.tile(np.arange(n), POPULATION_ROWS // n), np.random.default_rng(0))
    y = sknccs.full_cohort(y)
    return X, y, sknccs.IPWCoxRegressor().fit(X, y)


def start_of(name):
    entry = population(name).entry
    return None if entry is None else float(np.median(entry))


@cache
def people(name):
    """Those at the 25th and the 90th percentile of risk."""
    X, _, model = everyone(name)
    return X.iloc[np.argsort(model.predict(X))[[len(X) // 4, 9 * len(X) // 10]]]


def model_intervals(name, model):
    table = model.summary()
    limits = np.log(table[["lower", "upper"]]).assign(estimate=table["coefficient"])
    interval = model.predict_risk_interval(
        people(name), population(name).horizon, start=start_of(name)
    )
    risks = pd.DataFrame(np.transpose(interval), ["low risk", "high risk"], ESTIMATES)
    return pd.concat([limits, risks])


def incidence(name, X, y):
    p, median = population(name), population(name).X.iloc[:, -1].median()
    group = pd.Series(np.where(X.iloc[:, -1] > median, "high marker", "low marker"), X.index)
    tables = [
        sknccs.cumulative_incidence(y, p.horizon, by=by, start=start_of(name))
        for by in (None, group)
    ]
    table = pd.concat(tables).rename(columns={"risk": "estimate"})
    return table.set_axis(["everyone", "high marker", "low marker"])


def validation(name, X, y):
    p = population(name)
    start = None if p.entry is None else y["entry"]
    risk = everyone(name)[2].predict_cumulative_risk(X, p.horizon, start=start)
    return sknccs.validate(y, risk, p.horizon, cutoffs=p.cutoffs).to_frame()


ESTIMATES = ["estimate", "lower", "upper"]
PARTS = ("cox", "incidence", "validate", "likelihood", "imputation")


def analyse(part, name, design, table, y_cohort, rng):
    X, y = design.align(table)
    marker = table.columns[-1]
    if part == "incidence":
        return incidence(name, X, y)
    if part == "validate":
        return validation(name, X, y)
    if part == "likelihood":
        measured = table.assign(**{marker: table[marker][design.subjects]})
        return model_intervals(name, sknccs.FullLikelihoodCox().fit(measured, y_cohort))
    model = sknccs.IPWCoxRegressor()
    if part == "imputation":
        X = X.assign(**{marker: X[marker].mask(rng.random(len(X)) < MISSING_SHARE)})
        model = sknccs.MultipleImputation(model, n_imputations=5, random_state=rng)
    return model_intervals(name, model.fit(X, y))


def study(seed, part, name):
    rng, p = np.random.default_rng(seed), population(name)
    table, y = cohort(name, rng.integers(len(p.X), size=p.size), rng)
    design = sknccs.NCCSampler(p.n_controls, match=p.match, random_state=rng).fit(table, y).design_
    return analyse(part, name, design, table, y, rng)[ESTIMATES].to_numpy(dtype=float)


def truth(part, name):
    X, y, model = everyone(name)
    if part in ("incidence", "validate"):
        return (incidence if part == "incidence" else validation)(name, X, y)["estimate"]
    return model_intervals(name, model)["estimate"]


def main():
    names = "light-chains,wilms,norway,gbsg2,aids"
    options = arguments(__doc__, 400, PARTS, populations=names)
    for part in options.only:
        for name in options.populations.split(","):
            right, p = truth(part, name), population(name)
            estimate, lower, upper = np.moveaxis(repeat(study, options, part, name), 2, 0)
            value, spread = right.to_numpy(), estimate.std(axis=0, ddof=1)
            table = pd.DataFrame(
                {
                    "population": value,
                    "bias / SD": (estimate.mean(axis=0) - value) / spread,
                    "too high, %": 100 * (lower > value).mean(axis=0),
                    "coverage, %": 100 * ((lower <= value) & (value <= upper)).mean(axis=0),
                },
                index=right.index.rename("quantity"),
            )
            cases = p.size * p.event.mean()
            print_table(table, f"{part}, {name}: {options.cohorts:,} studies of {cases:.0f} cases")


if __name__ == "__main__":
    main()
