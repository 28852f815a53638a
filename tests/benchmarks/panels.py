"""Paths of penalties on a panel of 3,000 correlated markers, against Coxnet and R's glmnet.

Coxnet takes no weights, so it fits the same rows unweighted, with its own penalties over the same
range. glmnet gets the weights and our penalties.
"""

import shutil
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

from _common import cpu_seconds, duration, print_table, print_versions

# isort: split
import numpy as np
import pandas as pd
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import sknccs
from sknccs.models._cox.ipw_cox_cv import IPWCoxRegressorCV, _Problem
from sknccs.models._hazards.penalty import Penalty

GLMNET = """
suppressMessages(library(glmnet))
read <- function(name, n) readBin(file.path(commandArgs(TRUE), name), "double", n)
y <- matrix(read("y", 1e6), ncol = 3)
x <- matrix(read("x", 1e8), nrow(y))
outcome <- survival::Surv(y[, 1], y[, 2])
cat(sum(system.time(glmnet(x, outcome, "cox", weights = y[, 3], lambda = read("alphas", 50)))[1:2]))
"""


def panel(n_markers=3000):
    """Thirty factors explain half of each marker. Ten markers have an effect."""
    rng = np.random.default_rng(0)
    real = rng.normal(size=(19_500, 10))
    time, end = rng.exponential(330 / np.exp(real.sum(axis=1) / 4)), rng.uniform(8, 14, len(real))
    y = sknccs.make_outcome(time < end, np.minimum(time, end))
    real, y = sknccs.NCCSampler(2, random_state=0).fit_resample(real, y)
    factors = rng.normal(size=(len(y), 30))
    factors[:, :10] = (factors[:, :10] + real) / np.sqrt(2)
    X = (factors[:, np.arange(n_markers) % 30] + rng.normal(size=(len(y), n_markers))) / np.sqrt(2)
    X[:, :10] = real
    return X, y


def our_path(X, y, alphas):
    model = IPWCoxRegressorCV()
    _, data = model._read(X, y, None)
    problem = _Problem.of(data, Penalty.read(1.0, 1.0, None, model._covariates))
    return problem.path(alphas, (np.arange(len(y)), None))


def coxnet_path(X, y, ratio):
    model = CoxnetSurvivalAnalysis(l1_ratio=1.0, n_alphas=50, alpha_min_ratio=ratio)
    return model.fit(X, Surv.from_arrays(y["event"], y["time"]))


def coxnet_folds(X, y, alphas):
    """The fits alone: the held-out rows are not scored."""
    outcome = Surv.from_arrays(y["event"], y["time"])
    for train, _ in sknccs.DesignKFold(5).split(X, y):
        CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=alphas).fit(X[train], outcome[train])


def glmnet_seconds(X, y, alphas):
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"x": X, "y": np.c_[y["time"], y["event"], y["weight"]], "alphas": alphas}
        for name, values in arrays.items():
            values.T.tofile(Path(folder, name))
        Path(folder, "path.R").write_text(GLMNET)
        command = ["Rscript", str(Path(folder, "path.R")), folder]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def main():
    X, y = panel()
    tracemalloc.start()
    IPWCoxRegressorCV(cv=2).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    tuned, model = cpu_seconds(IPWCoxRegressorCV().fit, X, y)
    path, _ = cpu_seconds(our_path, X, y, model.alphas_)
    peer, fitted = cpu_seconds(coxnet_path, X, y, model.alphas_[-1] / model.alphas_[0])
    peer_folds, _ = cpu_seconds(coxnet_folds, X, y, fitted.alphas_)
    alpha = model.alpha_ * y["weight"].sum()
    net, _ = cpu_seconds(sknccs.IPWCoxRegressor(alpha=2 * alpha, l1_ratio=0.5).fit, X, y)
    ridge, _ = cpu_seconds(sknccs.IPWCoxRegressor(alpha=100 * alpha).fit, X, y)
    rows = [
        ("A lasso path of 50 penalties", path, "Coxnet", peer),
        (
            "`IPWCoxRegressorCV()`",
            tuned,
            "Coxnet, on all rows and in five folds",
            peer + peer_folds,
        ),
        ("One ridge fit", ridge, "One elastic net fit", net),
    ]
    if shutil.which("Rscript"):
        rows.insert(1, (rows[0][0], path, "glmnet", glmnet_seconds(X, y, model.alphas_)))
    print_table(
        f"{len(y):,} rows, {y['event'].sum()} cases and {X.shape[1]:,} markers",
        ["task", "time", "against", "its time", "ratio"],
        [[task, duration(a), other, duration(b), f"{a / b:.2f}"] for task, a, other, b in rows],
    )
    print(f"\nPeak memory of `IPWCoxRegressorCV`: {peak / X.nbytes:.1f} times the table's.")

    markers = pd.DataFrame(X[:, :200])
    gaps = markers.mask(np.random.default_rng(0).random(markers.shape) < 0.02)
    rows = [
        [name, duration(cpu_seconds(scan, table, y, test)[0] / 200)]
        for name, table, test in (
            ("complete", markers, "wald"),
            ("complete, score test", markers, "score"),
            ("each with its own gaps", gaps, "wald"),
        )
    ]
    print_table("A weighted scan", ["markers", "time for each"], rows)
    print_versions()


def scan(markers, y, test):
    return sknccs.scan_markers(sknccs.IPWCoxRegressor(), None, markers, y, test=test)


if __name__ == "__main__":
    main()
