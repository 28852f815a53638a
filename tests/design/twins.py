"""Small awkward cohorts, and slow and obvious versions of what designs compute."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from sknccs import DesignWarning, make_outcome


@contextmanager
def small_study():
    """Tiny cohorts have short sets and people who match nobody."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        yield


def awkward_cohort(seed, n=150, delayed=True, event_rate=0.25):
    """Tied times, entries at event times, and values on a caliper's very edge."""
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 6, n) * 1.0 if delayed else np.zeros(n)
    X = pd.DataFrame(
        {
            "sex": rng.choice(["F", "M"], n),
            "site": rng.integers(0, 2, n),
            "bmi": rng.integers(220, 300, n) / 10,
            "age": rng.integers(40, 50, n),
            "sbp": rng.normal(130, 10, n),
            "marker": rng.normal(size=n),
        },
        index=pd.Index([f"p{i}" for i in rng.permutation(n)], name="id"),
    )
    event = rng.random(n) < event_rate
    event[0] = True
    time = entry + rng.integers(int(delayed), 12, n)
    return X, make_outcome(event, time, entry if delayed else None)


def eligible(X, y, case, match=(), caliper=None, tied_cases="eligible"):
    """A mask of the eligible controls of the case at this position."""
    t = y["time"][case]
    mask = y["time"] >= t
    if "entry" in y.dtype.names:
        mask &= y["entry"] < t
    if tied_cases == "exclude":
        mask &= ~(y["event"] & (y["time"] == t))
    for name in match:
        mask &= X[name].to_numpy() == X[name].iloc[case]
    for name, width in (caliper or {}).items():
        mask &= np.round(np.abs(X[name].to_numpy() - X[name].iloc[case]), 9) <= width
    mask[case] = False
    return mask


def control_probability(X, y, cases, m, **rule):
    missed = np.ones(len(X))
    for case in cases:
        pool = eligible(X, y, case, **rule)
        missed[pool] *= 1 - min(m, pool.sum()) / max(pool.sum(), 1)
    return 1 - missed


def design_variance(X, y, cases, m, p, sampled, influence, **rule):
    """Samuelsen's variance to first order, set by set."""
    w = np.where(sampled, 1 / np.maximum(p, 1e-300), 0.0)
    a = ((1 - p) * w**2)[:, None] * influence
    variance = (w[:, None] * influence).T @ (w[:, None] * influence)
    for case in cases:
        pool = eligible(X, y, case, **rule)
        n = pool.sum()
        if n > max(m, 1):
            total = a[pool].sum(axis=0)
            variance -= m / ((n - 1) * (n - m)) * (np.outer(total, total) - a[pool].T @ a[pool])
    return variance


RULES = [
    {},
    {"match": ["sex"]},
    {"match": ["sex", "site"], "tied_cases": "exclude"},
    {"caliper": {"age": 2}},
    {"match": ["sex"], "caliper": {"bmi": 2}},
    {"caliper": {"sbp": 6}, "tied_cases": "exclude"},
    {"match": ["site"], "caliper": {"age": 3, "bmi": 2.5}},
    {"caliper": {"age": 3, "bmi": 3, "sbp": 12}},
]
