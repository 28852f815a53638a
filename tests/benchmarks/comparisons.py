"""What the reports cost, in weighted Cox fits and in memory.

    python tests/benchmarks/comparisons.py

The study is two controls for each case from Salim et al.'s cohort of 50,000. A fit is one
`IPWCoxRegressor` with its standard errors.
"""

from _common import cpu_seconds, duration, least_seconds, print_table, print_versions  # isort: skip

import tracemalloc
from functools import partial

from sklearn.ensemble import RandomForestClassifier

import sknccs
from sknccs.datasets import make_salim_cohort, salim_risk

TIMES = [3, 5, 10]


def study(n):
    return sknccs.NCCSampler(2, random_state=0).fit_resample(*make_salim_cohort(n, random_state=0))


def five_models(X, y):
    models = {k: list(X)[:k] for k in range(3, 8)}
    return sknccs.compare_models(models, X, y, times=TIMES, progress=False)


def in_fits(X, y):
    report = partial(
        sknccs.incremental_value,
        list(X)[:-1],
        list(X),
        X,
        y,
        time=10,
        random_state=0,
        progress=False,
    )
    calls = {
        "`compare_models`, five Cox models at three horizons": partial(five_models, X, y),
        "`incremental_value`": report,
        "`incremental_value(refit=False)`": partial(report, refit=False),
        "`validate`": partial(sknccs.validate, y, salim_risk(X, 10), 10),
    }
    one = least_seconds(40, lambda: sknccs.IPWCoxRegressor().fit(X, y).standard_errors_)
    seconds = {name: least_seconds(2, call) for name, call in calls.items()}
    rows = [(name, duration(took), f"{took / one:.0f}") for name, took in seconds.items()]
    print_table(f"Reports on {len(y):,} sampled people", ["Call", "Time", "Fits"], rows)


def with_a_slow_learner(X, y):
    forest = RandomForestClassifier(min_samples_leaf=10, random_state=0)
    model = sknccs.TimeSpecificClassifier(forest, 10, cv=None)
    folds = sknccs.DesignKFold(5).split(X, y)
    fits, _ = cpu_seconds(lambda: [model.fit(X.iloc[train], y[train]) for train, _ in folds])
    models = {"cox": list(X), "forest": model}
    whole, _ = cpu_seconds(lambda: sknccs.compare_models(models, X, y, times=10, progress=False))
    rows = [(duration(fits), duration(whole), f"{whole / fits:.2f}")]
    print_table("A forest and a Cox model", ["The forest's folds", "The report", "Ratio"], rows)


def memory():
    rows = []
    for n in (25_000, 100_000):
        X, y = study(n)
        tracemalloc.start()
        five_models(X, y)
        rows.append((f"{len(y):,}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"))
        tracemalloc.stop()
    print_table("Five Cox models at three horizons", ["Sampled people", "Peak memory, MB"], rows)


if __name__ == "__main__":
    in_fits(*study(50_000))
    with_a_slow_learner(*study(50_000))
    memory()
    print_versions()
