"""The risks from a ridge that is tuned by the C-index, and by the held-out likelihood.

Ten correlated covariates each have a small effect; about 200 cases have one control each. The table
gives the mean predicted over the mean true 10-year risk, in the lowest and highest tenths of risk.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from sklearn.model_selection import GridSearchCV

import sknccs
from sknccs.metrics import make_concordance_scorer, make_log_likelihood_scorer

ALPHAS, RATE, TIME = [1, 10, 100, 1000, 10_000], 0.004, 10
SCORERS = {"C-index": make_concordance_scorer(), "likelihood": make_log_likelihood_scorer()}


def study(seed, n=4000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(0.5 * rng.normal(size=(n, 1)) + 0.87 * rng.normal(size=(n, 10)))
    hazard = RATE * np.exp(0.12 * X.sum(axis=1))
    time, truth = rng.exponential(1 / hazard), -np.expm1(-TIME * hazard)
    y = sknccs.make_outcome(time < TIME, np.minimum(time, TIME))
    sample = sknccs.NCCSampler(1, random_state=rng).fit_resample(X, y)
    search = GridSearchCV(
        sknccs.IPWCoxRegressor(),
        {"alpha": ALPHAS},
        scoring=SCORERS,
        cv=sknccs.DesignKFold(3),
        refit=False,
    )
    results, tenths = search.fit(*sample).cv_results_, np.argsort(truth).to_numpy().reshape(10, -1)
    rows = []
    for name in SCORERS:
        alpha = ALPHAS[np.argmax(results[f"mean_test_{name}"])]
        risk = sknccs.IPWCoxRegressor(alpha=alpha).fit(*sample).predict_cumulative_risk(X, TIME)
        ratios = [risk[tenth].mean() / truth[tenth].mean() for tenth in tenths[[0, -1]]]
        rows.append([100 * (alpha == ALPHAS[-1]), *ratios])
    return rows


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    columns = ["largest ridge chosen, %", "lowest tenth", "highest tenth"]
    means = np.mean(repeat(study, options), axis=0)
    table = pd.DataFrame(means, pd.Index(list(SCORERS), name="tuned by"), columns)
    print_table(table, f"{options.cohorts} studies")
