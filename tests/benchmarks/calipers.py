"""How the time to draw with two calipers grows with the cohort.

    python tests/benchmarks/calipers.py

Two controls are born within a year of their case and enrolled within six months. Births span 30
years. From 50,000 to 500,000 people the time may grow 25 times. The pairs of a set and an eligible
control grow 100 times.
"""

from _common import duration, least_seconds, print_table, print_versions  # isort: skip

import warnings

import numpy as np
import pandas as pd

from sknccs import DesignWarning, NCCSampler, make_outcome

SIZES = {50_000: 7, 500_000: 2}  # and how often each is timed
CALIPER = {"born": pd.Timedelta(days=365), "enrolled": pd.Timedelta(days=182)}
# The yearly event rate, and the years of enrolment.
SETTINGS = [(0.003, 10), (0.003, 5), (0.008, 2)]


def make_cohort(n, rate, years):
    rng = np.random.default_rng(0)

    def dates(start, years):
        return pd.Timestamp(start) + pd.to_timedelta(rng.integers(365 * years, size=n), "D")

    table = pd.DataFrame({"born": dates("1930", 30), "enrolled": dates("1995", years)})
    onset, end = rng.exponential(1 / rate, n), np.minimum(rng.exponential(30, n), 15)
    return table, make_outcome(onset < end, np.minimum(onset, end))


def rows():
    sampler = NCCSampler(2, caliper=CALIPER, random_state=0)
    for rate, years in SETTINGS:
        seconds = []
        for n, repeats in SIZES.items():
            table, y = make_cohort(n, rate, years)
            seconds.append(least_seconds(repeats, sampler.fit, table, y))
        setting = f"{y['event'].mean():.1%} cases, enrolled over {years} years"
        yield setting, *map(duration, seconds), f"{seconds[1] / seconds[0]:.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", DesignWarning)
    columns = ["Cohort", *(f"{n:,} people" for n in SIZES), "Ratio"]
    print_table("Drawing and weighting with two calipers", columns, rows())
    print_versions()
