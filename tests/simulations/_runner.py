"""What the simulation scripts share: their arguments, the loop over cohorts, and tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from sknccs import DesignWarning, ExtrapolationWarning


def arguments(description, cohorts, settings=(), **numbers):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cohorts", type=int, default=cohorts)
    parser.add_argument("--first-seed", type=int, default=0, help="for a rerun on fresh cohorts")
    parser.add_argument("--jobs", type=int, default=1)
    if settings:
        parser.add_argument("--only", nargs="+", choices=list(settings), default=list(settings))
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    return parser.parse_args()


def _quietly(function, seed, *args):
    # Fine matching warns in nearly every cohort, and the tables show what comes of it.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        return function(seed, *args)


def repeat(function, options, *args):
    """``function(seed, *args)`` for each cohort's seed."""
    seeds = range(options.first_seed, options.first_seed + options.cohorts)
    tasks = (delayed(_quietly)(function, seed, *args) for seed in seeds)
    results = Parallel(options.jobs, return_as="generator")(tasks)
    return list(tqdm(results, total=len(seeds), leave=False, disable=None))


def intervals_of(model, people, time, **options):
    """Rows of estimate, SE, lower and upper for the coefficients and the people's risks."""
    coef, error = np.ravel(model.coef_), np.ravel(model.standard_errors_)
    risk, lower, upper = model.predict_risk_interval(people, time, **options)
    # The interval is symmetric in the log cumulative hazard, so its width gives the SE.
    hazard = -np.log1p(-np.array([risk, lower, upper]))
    # A stratum with no case has limits of 0, which count as an SE of 0 and as a miss.
    ratio = np.divide(hazard[2], hazard[1], out=np.ones(len(risk)), where=risk > 0)
    risk_error = (1 - risk) * hazard[0] * np.log(ratio) / (2 * 1.959964)
    coefficients = np.column_stack([coef, error, coef - 1.959964 * error, coef + 1.959964 * error])
    return np.r_[coefficients, np.column_stack([risk, risk_error, lower, upper])]


def calibration_of(results, truth):
    """Bias, SE and coverage of each quantity, from each cohort's `intervals_of`."""
    estimate, error, lower, upper = np.moveaxis(np.array(results), 2, 0)
    spread, value = estimate.std(axis=0, ddof=1), truth.to_numpy()
    return pd.DataFrame(
        {
            "bias / SD": (estimate.mean(axis=0) - value) / spread,
            "SE / SD": error.mean(axis=0) / spread,
            "coverage, %": 100 * ((lower <= value) & (value <= upper)).mean(axis=0),
        },
        index=truth.index,
    ).dropna()


def print_table(table, title, digits=2):
    """As Markdown."""
    table = table.reset_index()
    print(f"\n{title}\n\n| " + " | ".join(map(str, table.columns)) + " |")
    print("|---" * table.shape[1] + "|")
    for row in table.itertuples(index=False):
        cells = [f"{v:.{digits}f}" if isinstance(v, float) else str(v) for v in row]
        print("| " + " | ".join(cells) + " |", flush=True)
