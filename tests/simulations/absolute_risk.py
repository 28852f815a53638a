"""Mean 10-year risk from a sample, over that from the full cohort, in Salim et al.'s cohorts."""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCSampler, full_cohort
from sknccs.datasets import make_salim_cohort

# name: the matching, and the share of the sampled rows that is fitted
SETTINGS = {
    "unmatched": ({}, 1.0),
    "sex-matched": ({"match": "sex"}, 1.0),
    "age caliper": ({"caliper": {"age": 2}}, 1.0),
    "sex-matched, age caliper": ({"match": "sex", "caliper": {"age": 2}}, 1.0),
    "unmatched, 80% of rows": ({}, 0.8),
    "sex-matched, 80% of rows": ({"match": "sex"}, 0.8),
    "age caliper, 80% of rows": ({"caliper": {"age": 2}}, 0.8),
}


def mean_risks(model, X):
    risk = model.predict_cumulative_risk(X, 10)
    return [risk.mean(), risk[X["age"] == 50].mean(), risk[X["age"] == 75].mean()]


def study(seed):
    X, y = make_salim_cohort(random_state=seed)
    risks = [mean_risks(IPWCoxRegressor().fit(X, full_cohort(y)), X)]
    for matching, share in SETTINGS.values():
        table, y_ncc = NCCSampler(2, **matching, random_state=seed).fit_resample(X, y)
        rows = np.random.default_rng([seed, 1]).permutation(len(table))[: round(share * len(table))]
        for model in (IPWCoxRegressor(), LangholzBorgan()):
            risks.append(mean_risks(model.fit(table.iloc[rows], y_ncc[rows]), X))
    return risks


def main():
    options = arguments(__doc__, 200)
    full, *sampled = np.mean(repeat(study, options), axis=0)
    index = pd.MultiIndex.from_product(
        [SETTINGS, ["IPWCoxRegressor", "LangholzBorgan"]], names=["sample", "model"]
    )
    table = pd.DataFrame(np.array(sampled) / full, index, ["everyone", "age 50", "age 75"])
    print_table(table, f"{options.cohorts:,} cohorts of 50,000, two controls", digits=3)


if __name__ == "__main__":
    main()
