"""Boosting's risks by tenths of true risk: from sampled studies, and from their whole cohorts."""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from sklearn.base import clone
from sksurv.ensemble import GradientBoostingSurvivalAnalysis

from sknccs import IPWEstimator, NCCSampler, make_outcome, with_weights

HORIZON = 5
# The mean time to the event at x = 0, the log hazard ratios, and the model.
SETTINGS = {
    "stumps": (400, [0.7], {"n_estimators": 200, "learning_rate": 1, "max_depth": 1}),
    "trees": (150, [0.7, 0.5, 0], {"n_estimators": 100, "learning_rate": 0.5, "max_depth": 2}),
}


def study(seed, setting, size):
    scale, coef, options = SETTINGS[setting]
    rng = np.random.default_rng(seed)
    X, new = rng.normal(size=(2, size, len(coef)))
    onset = rng.exponential(scale / np.exp(X @ coef))
    y = make_outcome(onset < 10, np.minimum(onset, 10))
    truth = -np.expm1(-HORIZON / scale * np.exp(new @ coef))
    tenth = truth.argsort().argsort() * 10 // size
    booster = GradientBoostingSurvivalAnalysis(**options, min_samples_leaf=20, random_state=0)
    data = {
        # With equal weights scikit-survival fits the same model, in time that grows as size**2.
        "whole cohort": (X, with_weights(y, 1 + 1e-12 * rng.random(size))),
        "one control": NCCSampler(1, random_state=seed).fit_resample(X, y),
        "four controls": NCCSampler(4, random_state=seed).fit_resample(X, y),
    }
    ratios = {}
    for name, rows in data.items():
        risk = IPWEstimator(clone(booster)).fit(*rows).predict_cumulative_risk(new, HORIZON)
        ratios[name] = np.bincount(tenth, risk) / np.bincount(tenth, truth)
    return pd.DataFrame(ratios, index=range(1, 11)).T


if __name__ == "__main__":
    options = arguments(__doc__, 20, SETTINGS, size=10_000)
    for setting in options.only:
        results = repeat(study, options, setting, options.size)
        title = f"{setting}: predicted over true risk by tenth, mean of {options.cohorts} cohorts."
        print_table((sum(results) / len(results)).rename_axis("fitted to"), title)
