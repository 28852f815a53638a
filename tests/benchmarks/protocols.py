"""The time to draw and weigh a study under each protocol, against the plain draw.

    python tests/benchmarks/protocols.py [--sizes 100000 1000000]

Drawing without reuse may take ten times as long as the same draw with reuse.
"""

from _common import duration, least_seconds, print_table, print_versions  # isort: skip

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from sknccs import DesignWarning, NCCSampler, make_outcome
from sknccs.datasets import make_salim_cohort

ONCE, CALIPER = {"reuse_controls": False}, {"caliper": {"sbp": 5}}
PROTOCOLS = {
    "plain": {},
    "never reused": ONCE,
    "never reused, 40 controls, so that pools run dry": ONCE | {"n_controls": 40},
    "plain, 40 controls": {"n_controls": 40},
    "never cases": {"later_cases": "exclude"},
    "counter-matched": {"counter_match": "high"},
    "with a caliper": CALIPER,
    "with a caliper, never reused": CALIPER | ONCE,
    "two rows a person": {},
    "two rows a person, never reused": ONCE,
}


def calls(n):
    X, y = make_salim_cohort(n, random_state=0)
    X["high"] = X["cholesterol"] > X["cholesterol"].median()
    middle, zeros = y["time"] / 2, np.zeros(n)
    rows_y = make_outcome(
        np.r_[zeros > 0, y["event"]], np.r_[middle, y["time"]], np.r_[zeros, middle]
    )
    rows = pd.concat([X, X]).rename_axis("id")
    for name, rule in PROTOCOLS.items():
        fit = NCCSampler(**{"n_controls": 3, "match": "sex", "random_state": 0} | rule).fit
        yield partial(fit, rows, rows_y, subject="id") if "rows" in name else partial(fit, X, y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DesignWarning)
    seconds = [[least_seconds(options.repeats, call) for call in calls(n)] for n in options.sizes]
    rows = [
        [name, *map(duration, times), f"{times[-1] / seconds[-1][0]:.1f}"]
        for name, *times in zip(PROTOCOLS, *seconds, strict=True)
    ]
    columns = ["protocol", *(f"{n:,}" for n in options.sizes), "times the plain draw"]
    print_table("Three controls, matched on sex", columns, rows)
    print_versions()


if __name__ == "__main__":
    main()
