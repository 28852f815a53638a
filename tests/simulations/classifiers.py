"""Calibration of TimeSpecificClassifier in a new cohort, from studies of about 900 cases.

Each classifier has its default settings. XGBoost and LightGBM must be installed. In "curved", risk
is not linear, people at high risk leave early, and the table has text and gaps; its new cohort is
not censored.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from lightgbm import LGBMClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from xgboost import XGBClassifier

import sknccs
from sknccs import metrics

HORIZON, NEW_PEOPLE = 10, 30_000
CLASSIFIERS = {
    "HistGradientBoostingClassifier": HistGradientBoostingClassifier(random_state=0),
    "RandomForestClassifier": RandomForestClassifier(random_state=0),
    "XGBoost": XGBClassifier(n_jobs=1),
    "LightGBM": LGBMClassifier(n_jobs=1, verbose=-1),
}


def salim(seed, is_new):
    return sknccs.datasets.make_salim_cohort(NEW_PEOPLE if is_new else 29_000, random_state=seed)


def curved(seed, is_new):
    rng, n = np.random.default_rng(seed), NEW_PEOPLE if is_new else 15_000
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=["age", "a", "b", "noise", "more noise"])
    X["site"] = rng.choice(["north", "south", "east", "west"], n)
    score = 0.6 * X["age"] + 0.6 * X["a"].abs() + 0.7 * X["b"] * (X["site"] == "south")
    onset = rng.exponential(1 / (0.004 * np.exp(score)))
    end = np.full(n, 12) if is_new else rng.exponential(20 * np.exp(-0.6 * X["age"])).clip(max=12)
    X["b"] = X["b"].mask(rng.random(n) < 0.1)
    return X, sknccs.make_outcome(onset < end, np.minimum(onset, end))


def study(seed, make):
    X, y = sknccs.NCCSampler(2, random_state=seed).fit_resample(*make(2 * seed, False))
    new, outcome = make(2 * seed + 1, True)
    outcome, rows = sknccs.full_cohort(outcome), []
    measures = (
        metrics.observed_expected_ratio,
        metrics.calibration_slope,
        metrics.time_dependent_auc,
    )
    for classifier in CLASSIFIERS.values():
        model = sknccs.TimeSpecificClassifier(classifier, HORIZON).fit(X, y)
        risk = model.predict_cumulative_risk(new, HORIZON)
        rows.append([y["event"].sum(), *(measure(outcome, risk, HORIZON) for measure in measures)])
    return rows


if __name__ == "__main__":
    settings = {"salim": salim, "curved": curved}
    options = arguments(__doc__, 15, settings)
    for name in options.only:
        results = np.array(repeat(study, options, settings[name]))
        columns = ["cases", "observed / expected", "slope", "AUC"]
        table = pd.DataFrame(
            results.mean(axis=0), pd.Index(CLASSIFIERS, name="classifier"), columns
        )
        table["SD of the slope"] = results[:, :, 2].std(axis=0, ddof=1)
        print_table(table, f"{name}: means of {options.cohorts} studies")
