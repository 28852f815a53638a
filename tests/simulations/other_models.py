"""Forests and boosting on sampled studies, against the same models on the full cohort.

Boosting's time grows with the square of the rows, so the models are small.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from sklearn.base import clone
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest

from sknccs import IPWEstimator, NCCSampler, make_outcome, predict_cumulative_risk
from sknccs.datasets import load_flchain

HORIZON = 10
MODELS = {
    "forest": RandomSurvivalForest(n_estimators=20, min_samples_leaf=15, random_state=0),
    "boosting": GradientBoostingSurvivalAnalysis(
        n_estimators=20, learning_rate=0.5, random_state=0
    ),
}


def cohort(outcome):
    X, y = load_flchain(outcome)
    # A forest stores a curve at every distinct time in every node, hence whole months.
    return X.to_numpy(), make_outcome(y["event"], np.ceil(y["time"] * 12) / 12)


def study(seed, name, outcome):
    X, y = cohort(outcome)
    X_ncc, y_ncc = NCCSampler(random_state=seed).fit_resample(X, y)
    model = IPWEstimator(MODELS[name]).fit(X_ncc, y_ncc)
    return [predict_cumulative_risk(m, X, HORIZON).mean() for m in (model, model.estimator_)]


if __name__ == "__main__":
    options = arguments(__doc__, 20, MODELS, outcome="any")
    X, y = cohort(options.outcome)
    rows = {}
    for name in options.only:
        full = predict_cumulative_risk(clone(MODELS[name]).fit(X, y), X, HORIZON).mean()
        wrapped, weighted = np.transpose(repeat(study, options, name, options.outcome)) / full
        rows[name] = {
            "full cohort": full,
            "IPWEstimator / full": wrapped.mean(),
            "lowest": wrapped.min(),
            "highest": wrapped.max(),
            "weights alone / full": weighted.mean(),
        }
    title = (
        f"Mean {HORIZON}-year risk of death ({options.outcome}) in the light chain cohort, over "
        f"{options.cohorts} studies with one control for each case."
    )
    print_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("model"), title, 3)
