"""Shifts between plates, and limits of detection: bias, coverage and the reports' note."""

from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from scipy import stats
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs.evaluation._plate_check import plate_note
from sknccs.metrics import weighted_concordance_index
from sknccs.outcome._api import read_outcome

SHIFTS = (0, 0.5, 1)
MATCHING = {"sex": {"match": "sex"}, "caliper": {"match": "sex", "caliper": {"age": 2}}}
# The last two have a skewness of 0.5 and of 1.
ERRORS = {
    "normal": stats.norm(),
    "heavy-tailed": stats.t(5),
    "skewed": stats.gamma(16),
    "very-skewed": stats.gamma(4),
}


def simulated(rng, errors="normal", slope=0.5, n=8000):
    table = pd.DataFrame({"age": rng.uniform(50, 75, n), "sex": rng.integers(2, size=n)})
    error = (ERRORS[errors].rvs(n, random_state=rng) - ERRORS[errors].mean()) / ERRORS[errors].std()
    table["marker"] = 0.9 * error + 0.05 * (table["age"] - 62) + 0.4 * table["sex"]
    score = slope * table["marker"] + 0.04 * (table["age"] - 62) + 0.3 * table["sex"]
    onset, leaves = rng.exponential(350 * np.exp(-score)), rng.uniform(6, 14, n)
    return table, sknccs.make_outcome(onset < leaves, np.minimum(onset, leaves))


@cache
def light_chains():
    X, y = sknccs.datasets.load_flchain()
    X = X[["age", "sex"]].assign(marker=X["log_kappa"])
    return X, y, sknccs.IPWCoxRegressor().fit(X, sknccs.full_cohort(y)).coef_[2]


def resampled(rng, n=5000):
    X, y, _ = light_chains()
    rows = rng.integers(len(X), size=n)
    time = y["time"][rows] + rng.uniform(0, 1e-4, n)
    return X.iloc[rows].reset_index(drop=True), sknccs.make_outcome(y["event"][rows], time)


def marker_row(model, truth):
    final = model[-1] if hasattr(model, "steps") else model
    coef, error = final.coef_[2], final.standard_errors_[2]
    return coef, abs(coef - truth) < 1.959964 * error


def plates(seed, source, matching):
    """For each size of shift: the estimate, its cover and the gain in C, as read and corrected."""
    rng = np.random.default_rng(seed)
    table, y = simulated(rng) if source == "simulated" else resampled(rng)
    truth = 0.5 if source == "simulated" else light_chains()[2]
    design = sknccs.NCCSampler(2, random_state=rng, **MATCHING[matching]).fit(table, y).design_
    X, y = design.align(table)
    # Half of the studies fill their plates in the order of the sets' times, and half at random.
    of_person = design.sets.groupby("subject")["set"].last()[X.index]
    place = np.unique(of_person, return_inverse=True)[1]
    place = rng.permutation(place.max() + 1)[place] if seed % 2 else place
    plate = place // rng.integers(20, 46)
    drift = rng.normal(0, table["marker"].std(), plate.max() + 1)[plate]
    base = sknccs.IPWCoxRegressor(formula="age + sex").fit(X, y).score(X, y)
    rows = []
    for shift in SHIFTS:
        read = X.assign(marker=X["marker"] + shift * drift)
        plain = sknccs.IPWCoxRegressor().fit(read, y)
        corrected = make_pipeline(
            sknccs.BatchCorrector("plate", "marker"), sknccs.IPWCoxRegressor()
        )
        corrected.fit(read.assign(plate=plate), y)
        scores = plain.predict(read), corrected.predict(read.assign(plate=plate))
        gains = [weighted_concordance_index(y, score) - base for score in scores]
        others = read[["age", "sex"]].to_numpy(float)
        note = plate_note(read[["marker"]].to_numpy(), ["marker"], others, read_outcome(y))
        rows.append([*marker_row(plain, truth), *marker_row(corrected, truth), *gains, bool(note)])
    return rows


def limits(seed, errors):
    """For each share under the limit: the estimate and its cover, imputed and with the limit."""
    rng = np.random.default_rng(seed)
    table, y = simulated(rng, errors, slope=0.35)
    X, y = sknccs.NCCSampler(2, match="sex", random_state=rng).fit_resample(table, y)
    model, rows = sknccs.IPWCoxRegressor(formula="age + sex + log(marker)"), []
    for limit in np.exp(table["marker"].quantile([0.15, 0.4])):
        read = X.assign(marker=np.exp(X["marker"]).clip(lower=limit))
        imputed = make_pipeline(sknccs.DetectionLimitImputer("marker", limits=limit), model)
        rows.append(
            [*marker_row(imputed.fit(read, y), 0.35), *marker_row(model.fit(read, y), 0.35)]
        )
    return rows


def report_plates(options):
    for source in ("simulated", "light chains"):
        for matching in MATCHING:
            results = np.array(repeat(plates, options, source, matching), dtype=float)
            mean, clean = results.mean(axis=0), results[:, 0, 0]
            table = {
                "as read": mean[:, 0],
                "corrected": mean[:, 2],
                "corrected less unshifted / SD": (mean[:, 2] - clean.mean()) / clean.std(),
                "coverage as read, %": 100 * mean[:, 1],
                "coverage corrected, %": 100 * mean[:, 3],
                "gain in C as read": mean[:, 4],
                "gain in C corrected": mean[:, 5],
                "note, %": 100 * mean[:, 6],
            }
            table = pd.DataFrame(table, pd.Index(map(str, SHIFTS), name="shifts, SD"))
            print_table(table, f"{source}, matched on {matching}: {len(results):,} studies", 3)


def report_limits(options):
    for errors in options.logs.split(","):
        results = np.array(repeat(limits, options, errors), dtype=float)
        mean, spread = results.mean(axis=0), results.std(axis=0)
        table = {
            "imputed": mean[:, 0],
            "bias / SD": (mean[:, 0] - 0.35) / spread[:, 0],
            "coverage, %": 100 * mean[:, 1],
            "at the limit": mean[:, 2],
            "coverage at the limit, %": 100 * mean[:, 3],
        }
        table = pd.DataFrame(table, pd.Index(["15%", "40%"], name="under the limit"))
        print_table(table, f"{errors} logs, true 0.35: {len(results):,} studies", 3)


if __name__ == "__main__":
    parts = {"plates": report_plates, "limits": report_limits}
    options = arguments(__doc__, 400, parts, logs=",".join(ERRORS))
    for part in options.only:
        parts[part](options)
