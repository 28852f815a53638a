"""The size and power of the cross-fitted test of added value, with 200 correlated markers.

A cohort of 2,000 has about 180 cases, with two controls each. With `--real 5`, five of the markers
have a log hazard ratio of `--effect` per SD.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import make_pipeline
from sksurv.ensemble import RandomSurvivalForest

import sknccs

N, BASE, MARKERS = 2000, ["age", "sex"], [f"m{j}" for j in range(200)]


def difference_from_controls(X, y):
    return np.abs(X[y["event"]].mean(axis=0) - X[~y["event"]].mean(axis=0))


MODELS = {
    "lasso": sknccs.IPWCoxRegressor(alpha=dict.fromkeys(MARKERS, 30), l1_ratio=1),
    "selector": make_pipeline(
        make_column_transformer(
            ("passthrough", BASE), (SelectKBest(difference_from_controls, k=10), MARKERS)
        ),
        sknccs.IPWCoxRegressor(),
    ),
    "forest": sknccs.IPWEstimator(
        RandomSurvivalForest(10, max_depth=3, min_samples_leaf=20), cv=None
    ),
}


def one_study(seed, name, real, effect):
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(size=N), rng.integers(0, 2, N)
    blocks = np.tile(rng.normal(size=(N, 20)), 10)
    markers = 0.3 * age[:, None] + 0.5 * blocks + 0.81 * rng.normal(size=(N, len(MARKERS)))
    log_hazard = 0.6 * age + 0.4 * sex + effect * markers[:, :real].sum(axis=1)
    onset = rng.exponential(100 * np.exp(log_hazard).mean() * np.exp(-log_hazard))
    leaves = rng.uniform(8, 14, N)
    table = pd.DataFrame(np.column_stack([age, sex, markers]), columns=BASE + MARKERS)
    y = sknccs.make_outcome(onset < leaves, np.minimum(onset, leaves))
    X, y = sknccs.NCCSampler(2, random_state=rng).fit_resample(table, y)
    options = {"time": 8, "n_resamples": 0, "censoring": "independent", "random_state": seed}
    return sknccs.incremental_value(BASE, MODELS[name], X, y, **options).score_test.p_value


def main():
    options = arguments(__doc__, 500, MODELS, real=0, effect=0.4)
    for name in options.only:
        p = np.array(repeat(one_study, options, name, options.real, options.effect))
        table = pd.DataFrame(
            {"p < 0.05, %": 100 * np.mean(p < 0.05)}, pd.Index([name], name="model")
        )
        print_table(table, f"{options.real} real markers, {options.cohorts} studies", 1)


if __name__ == "__main__":
    main()
