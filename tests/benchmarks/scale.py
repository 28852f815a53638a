"""How time and memory grow with the cohort.

    python tests/benchmarks/scale.py [--only growth register prediction] [--sizes 50000 500000]

Each tenfold step may cost 15 times the time and 11 times the memory.
"""

from _common import cpu_seconds, duration, least_seconds, print_table, print_versions  # isort: skip

import argparse
import multiprocessing
import resource
import sys
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

import sknccs
from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, make_outcome, metrics
from sknccs.datasets import make_salim_cohort, salim_risk

TIME_LIMIT, MEMORY_LIMIT = 15, 11
HORIZON = 10
SETTINGS = {
    "plain": {"match": "sex"},
    "delayed-entry": {"match": "sex"},
    "caliper": {"match": "sex", "caliper": {"sbp": 5}},
    "strata": {"match": "clinic"},
}
METRICS = {
    "AUC": metrics.time_dependent_auc,
    "ROC curve": metrics.time_dependent_roc,
    "threshold accuracy": partial(metrics.threshold_accuracy, fpr=0.05),
    "Brier score": metrics.brier_score,
    "calibration table": metrics.calibration_table,
    "calibration slope": metrics.calibration_slope,
    "observed / expected": metrics.observed_expected_ratio,
    "net benefit": metrics.net_benefit,
}
COMPARISONS = {
    "NRI": metrics.net_reclassification_improvement,
    "IDI": metrics.integrated_discrimination_improvement,
}


def make_cohort(n, setting):
    """Salim et al.'s cohort, spread over 10,000 clinics or with age as the time scale."""
    cohort, y = make_salim_cohort(n, random_state=0)
    rng = np.random.default_rng(1)
    if setting == "strata":
        cohort["clinic"] = rng.integers(10_000, size=n)
    if setting == "delayed-entry":
        # Were the youngest to leave before the next entered, Uno's C would not be defined.
        entry = np.maximum(cohort["age"].to_numpy(), 45) + rng.random(n)
        y = make_outcome(y["event"], entry + y["time"], entry)
    return cohort, y


def analyse(cohort, y, setting, run):
    """One analysis from a new design. Each step goes through ``run(name, function, *args)``."""
    rule = SETTINGS[setting]
    if setting == "plain":
        # What the machine itself charges for size: its caches, and fresh pages of memory.
        times, order = y["time"].copy(), np.random.default_rng(0).permutation(len(y))
        run("for comparison: `np.sort`", np.sort, times)
        run("for comparison: `x * x + x`", lambda: times * times + times)
        run("for comparison: `x[permutation]`", times.take, order)
    sampler = NCCSampler(2, random_state=0, **rule)
    design = run("draw and weights", sampler.fit, cohort, y).design_
    sampled = cohort.index.isin(design.subjects)
    describe = partial(NCCDesign.from_indicator, n_controls=2, **rule)
    run("weights of a given sample", describe, cohort, y, sampled)
    X, y = run("align", design.align, cohort)

    strata = "clinic" if setting == "strata" else None
    start = y["entry"][:1] if setting == "delayed-entry" else None

    def fit(model):
        # Baselines are computed on first use.
        model.fit(X, y).predict_cumulative_risk(X.head(1), 1, start=start)
        return model

    cox = run("`IPWCoxRegressor`", fit, IPWCoxRegressor(strata=strata))
    run("design variance", lambda: cox.covariance_)
    run("`LangholzBorgan` with SEs", lambda: fit(LangholzBorgan()).covariance_)

    risk = salim_risk(X, HORIZON)
    base = salim_risk(X.assign(cholesterol=200.0), HORIZON)
    run("Harrell's C", metrics.weighted_concordance_index, y, risk)
    # The first metric to need the cohort's curve of censoring fits it, and the design keeps it.
    tau = np.quantile(y["time"][y["event"]], 0.9)
    uno = partial(metrics.weighted_concordance_index, y, risk, method="uno", tau=tau)
    run("Uno's C, with censoring curve", uno)
    run("AUC, with censoring curve", metrics.time_dependent_auc, y, risk, HORIZON)
    for name, metric in METRICS.items():
        run(name, metric, y, risk, HORIZON)
    for name, metric in COMPARISONS.items():
        run(name, metric, y, base, risk, HORIZON)


def peak_bytes(function, *args):
    """The most memory that a call holds beyond what was held before it, and its result."""
    tracemalloc.start()
    try:
        result = function(*args)
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def keeping_least(least, meter):
    def run(name, function, *args):
        cost, result = meter(function, *args)
        least[name] = min(cost, least.get(name, np.inf))
        return result

    return run


def megabytes(n_bytes):
    return f"{n_bytes / 1e6:,.{0 if n_bytes >= 1e7 else 1}f} MB"


def growth(setting, sizes, repeats):
    cohorts = {n: make_cohort(n, setting) for n in sizes}
    seconds, peaks = {n: {} for n in sizes}, {n: {} for n in sizes}
    for _ in range(repeats):
        for n in sizes:
            analyse(*cohorts[n], setting, keeping_least(seconds[n], cpu_seconds))
    for n in sizes:  # apart, since tracing slows every allocation
        analyse(*cohorts[n], setting, keeping_least(peaks[n], peak_bytes))

    def factors(costs, step, limit):
        for small, large in pairwise(sizes):
            tenfold = (costs[large][step] / costs[small][step]) ** (1 / np.log10(large / small))
            yield f"**{tenfold:.1f}**" if tenfold > limit else f"{tenfold:.1f}"

    rows = [
        [
            step,
            *(duration(seconds[n][step]) for n in sizes),
            ", ".join(factors(seconds, step, TIME_LIMIT)),
            megabytes(peaks[sizes[-1]][step]),
            ", ".join(factors(peaks, step, MEMORY_LIMIT)),
        ]
        for step in seconds[sizes[0]]
    ]
    columns = ["step", *(f"{n:,}" for n in sizes), "time factors"]
    columns += [f"memory at {sizes[-1]:,}", "memory factors"]
    print_table(f"Growth: {setting} (bold is over the limit)", columns, rows)


def register(n):
    """The times of the steps from a cohort to its C-index, and the process's peak memory."""
    seconds = {}
    run = keeping_least(seconds, cpu_seconds)
    cohort, y = make_salim_cohort(n, random_state=0)
    sampler = NCCSampler(2, match="sex", random_state=0)
    X, y = run("draw, weights and align", sampler.fit_resample, cohort, y)
    model = run("`IPWCoxRegressor`", IPWCoxRegressor().fit, X, y)
    run("design variance", model.summary)
    run("C-index", model.score, X, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), len(X)


def print_register(n):
    # In a new process, whose peak memory is this analysis's alone. It starts from the parent's,
    # so this runs before the parent has grown.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak, n_sampled = pool.submit(register, n).result()
    rows = [[step, duration(spent), ""] for step, spent in seconds.items()]
    rows += [
        ["all steps", duration(sum(seconds.values())), "about 30 s"],
        ["peak resident memory, cohort included", f"{peak / 1e9:.2f} GB", "under 4 GB"],
    ]
    print_table(f"A register of {n:,}, {n_sampled:,} sampled", ["step", "cost", "target"], rows)


def print_prediction(n, repeats):
    rows = []
    for setting in ("plain", "delayed-entry"):
        cohort, y = make_cohort(n, setting)
        model = IPWCoxRegressor().fit(*NCCSampler(2, random_state=0).fit_resample(cohort, y))
        start = y["entry"] if setting == "delayed-entry" else None
        predict = partial(model.predict_cumulative_risk, cohort, [1, 5, 10], start=start)
        seconds = least_seconds(repeats, predict)
        dense = f"{8 * n * len(np.unique(y['time'][y['event']])) / 1e9:,.0f} GB"
        rows.append([setting, duration(seconds), megabytes(peak_bytes(predict)[0]), dense])
    columns = ["setting", "time", "peak memory", "people by event times would take"]
    print_table(f"Risk at three horizons for {n:,} people", columns, rows)


def main():
    parts = ("register", "prediction", "growth")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--settings", nargs="+", choices=list(SETTINGS), default=list(SETTINGS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[50_000, 500_000, 5_000_000])
    parser.add_argument("--register", type=int, default=10_000_000, help="its number of people")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    # Clinics of five people leave sets short, and some people with no chance of being drawn.
    warnings.simplefilter("ignore", sknccs.DesignWarning)
    warnings.simplefilter("ignore", sknccs.ExtrapolationWarning)

    if "register" in options.only:
        print_register(options.register)
    if "prediction" in options.only:
        print_prediction(1_000_000, options.repeats)
    if "growth" in options.only:
        for setting in options.settings:
            growth(setting, sorted(set(options.sizes)), options.repeats)
    print_versions()


if __name__ == "__main__":
    main()
