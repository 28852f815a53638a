"""The side of peers.py that runs in another environment, and answers as _peers.R does.

Each peer gets its input in the form that it reads fastest, prepared outside the clock.
"""

import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd


def lifelines_tasks(rows, sets, covariates):
    from lifelines import CoxPHFitter

    table = rows[[*covariates, "time", "event", "weight"]]

    def cox(robust):
        fit = CoxPHFitter().fit(table, "time", "event", weights_col="weight", robust=robust)
        return np.r_[fit.params_, fit.standard_errors_ if robust else []]

    return {"cox": lambda: cox(True), "cox_naive": lambda: cox(False)}


def survival_tasks(rows, sets, covariates):
    from survival import core, regression

    X = np.ascontiguousarray(rows[covariates])
    exits, event, weight = (rows[name].to_numpy() for name in ("time", "event", "weight"))
    lists = {name: rows[name].tolist() for name in ("time", "event", "weight", "risk")}
    members = np.ascontiguousarray(sets[[name for name in covariates if name != "sex"]])
    is_case, number, ones = sets["is_case"].to_numpy(), sets["set"].to_numpy(), np.ones(len(sets))

    def cox():
        fit = regression.coxph_fit(exits, event, X, weights=weight, method="breslow", robust=True)
        return np.r_[fit.coefficients, np.sqrt(np.diag(fit.var))]

    def conditional():
        return regression.coxph_fit(ones, is_case, members, strata=number).coefficients

    def concordance():
        return core.concordancefit(
            core.SurvivalData(lists["time"], lists["event"]),
            core.CovariateMatrix(lists["risk"], len(rows), 1),
            core.Weights(lists["weight"]),
            reverse=True,
            std_err=False,
        ).concordance

    return {"cox": cox, "conditional": conditional, "concordance": concordance}


def main(package, folder, at_least):
    cohort, rows, sets = (
        pd.read_csv(Path(folder, f"{name}.csv"), float_precision="round_trip")
        for name in ("cohort", "sample", "sets")
    )
    make_tasks = {"lifelines": lifelines_tasks, "survival": survival_tasks}[package]
    tasks = make_tasks(rows, sets, cohort.columns.drop(["time", "event"]).tolist())
    print(f"{package} {version(package)} (PyPI)", flush=True)
    for name in sys.stdin:
        calls, start = 0, time.process_time()
        while not calls or time.process_time() - start < float(at_least):
            answer = tasks[name.strip()]()
            calls += 1
        print((time.process_time() - start) / calls, *map(float, answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
