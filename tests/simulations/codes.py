"""How often a column is reported to hold a code for "missing", with and without one."""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

from sknccs._tables import warn_if_column_has_codes
from sknccs._warnings import collected


def skewed(rng, n, sigma=1.0, median=1.0):
    return median * np.exp(sigma * rng.normal(size=n))


def capped(values, cap, rng):
    """Rescaled so that 0.2% to 10% of the values exceed the cap, and then top-coded."""
    return np.minimum(values * cap / np.quantile(values, 1 - 0.002 * 50 ** rng.random()), cap)


def below_limit(values, rng, put):
    limit = np.quantile(values, rng.uniform(0.02, 0.5))
    return np.where(values < limit, put, values / limit)


def dosed(rng, n, doses):
    return doses * (rng.random(n) < rng.uniform(0.02, 0.95))


CLEAN = {
    "log-normal, log SD 1": lambda rng, n: skewed(rng, n),
    "log-normal, log SD 2, whole numbers": lambda rng, n: skewed(rng, n, 2, 10).round(),
    "Pareto": lambda rng, n: rng.pareto(1, n).round(1),
    "Student's t, 2 df, whole numbers": lambda rng, n: rng.standard_t(2, n).round(),
    "counts": lambda rng, n: rng.negative_binomial(1, rng.uniform(0.3, 0.7), n),
    "ages": lambda rng, n: rng.normal(70, 9, n).round(),
    "half the detection limit": lambda rng, n: below_limit(skewed(rng, n), rng, 0.5),
    "its logarithm": lambda rng, n: np.log2(below_limit(skewed(rng, n), rng, 0.5)),
    "0 below the limit": lambda rng, n: below_limit(skewed(rng, n, 0.3), rng, 0),
    "top-coded at 99": lambda rng, n: capped(skewed(rng, n), 99, rng).round(),
    "top-coded at 999, log SD 2": lambda rng, n: capped(skewed(rng, n, 2), 999, rng),
    "top-coded Pareto": lambda rng, n: capped(rng.pareto(1, n), 9999, rng),
    "zero-inflated doses": lambda rng, n: dosed(rng, n, skewed(rng, n, 1, 20).round()),
    "the same, top-coded": lambda rng, n: dosed(rng, n, capped(skewed(rng, n), 99, rng)),
    "zero or a narrow dose": lambda rng, n: dosed(rng, n, rng.normal(100, 1, n)),
    "zero or a tablet's dose": lambda rng, n: dosed(rng, n, rng.choice([25, 50, 75, 88], n)),
    "Pareto, three rows a person": lambda rng, n: rng.pareto(1, n // 3).repeat(3),
    "log-normal, three rows a person": lambda rng, n: skewed(rng, n // 3).repeat(3),
    "log of a dose plus 0.001": lambda rng, n: np.log(dosed(rng, n, skewed(rng, n)) + 0.001),
}
CODED = {
    "-99 in a normal marker": (lambda rng, n: rng.normal(size=n), -99),
    "-9 in a normal marker": (lambda rng, n: rng.normal(size=n), -9),
    "-9 in a skewed marker": (lambda rng, n: skewed(rng, n, 1, 30), -9),
    "999 in a skewed marker": (lambda rng, n: skewed(rng, n, 1, 2), 999),
    "999 among values that can exceed it": (lambda rng, n: skewed(rng, n, 0.7, 130).round(), 999),
    "99.9 in BMI": (lambda rng, n: skewed(rng, n, 0.17, 27).round(1), 99.9),
    "9 in a score of 1 to 4": (lambda rng, n: rng.integers(1, 5, n), 9),
    "-1 in a skewed marker": (lambda rng, n: skewed(rng, n), -1),
    "-1 in age": (lambda rng, n: rng.integers(40, 70, n), -1),
    "5000 in blood pressure": (lambda rng, n: rng.normal(130, 18, n).round(), 5000),
}


def is_reported(values):
    with collected() as messages:
        warn_if_column_has_codes(np.asarray(values, dtype=float), "x")
    return bool(messages)


def columns(seed, n):
    rng = np.random.default_rng(seed)
    reported = {name: is_reported(make(rng, n)) for name, make in CLEAN.items()}
    for name, (make, code) in CODED.items():
        reported[name] = is_reported(np.where(np.arange(n) < max(n // 50, 3), code, make(rng, n)))
    return reported


if __name__ == "__main__":
    options = arguments(__doc__, 1000)
    table = {n: 100 * pd.DataFrame(repeat(columns, options, n)).mean() for n in (100, 500, 3000)}
    title = f"Per cent of {options.cohorts} columns reported, by rows. Codes fill 2%, or 3 rows."
    print_table(pd.DataFrame(table).rename_axis("column"), title, 1)
