"""The precision and coverage of calibrated weights, in cohorts of 50,000 after Salim et al.

Each study is calibrated on what is known for everyone: age and sex, or every covariate but
cholesterol, with or without a proxy that is correlated 0.8 with cholesterol.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat
from sklearn.base import clone

from sknccs import CaseCohortSampler, IPWCoxRegressor, NCCSampler, full_cohort
from sknccs.datasets import make_salim_cohort, salim_coefficients, salim_risk

COLUMNS = salim_coefficients().index
PERSON = pd.DataFrame([[65, 1, 200, 50, 140, 0, 1]], columns=COLUMNS, dtype=float)
TRUTH = pd.Series({**salim_coefficients(), "10-year risk": salim_risk(PERSON, 10)[0]})
SAMPLERS = {
    "nested": NCCSampler(n_controls=2),
    "case-cohort": CaseCohortSampler(3_000),
}
KNOWN = {
    "age, sex": ["age", "sex"],
    "age, sex, proxy": ["age", "sex", "proxy"],
    "all but cholesterol, proxy": [*COLUMNS.drop("cholesterol"), "proxy"],
}


def fit(X, y):
    return intervals_of(IPWCoxRegressor().fit(X, y), PERSON, 10)


def analyse(seed, sampler):
    rng = np.random.default_rng(seed)
    cohort, y = make_salim_cohort(random_state=rng)
    cholesterol = (cohort.cholesterol - 203) / np.sqrt(1278)
    table = cohort.assign(proxy=0.8 * cholesterol + 0.6 * rng.standard_normal(len(cohort)))
    design = clone(sampler).set_params(random_state=rng).fit(cohort, y).design_
    sample = design.align(cohort)[0]
    results = {"full cohort": fit(cohort, full_cohort(y)), "not calibrated": fit(sample, design.y)}
    for label, known in KNOWN.items():
        X = table[known].join(sample[COLUMNS.difference(known)])
        calibrated = design.calibrate(X, proxies="proxy" if "proxy" in known else None)
        results[label] = fit(sample, calibrated.y)
    return results


def main():
    options = arguments(__doc__, cohorts=1_000, settings=SAMPLERS)
    for name in options.only:
        runs = repeat(analyse, options, SAMPLERS[name])
        results = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        spread = {key: values[:, :, 0].std(axis=0, ddof=1) for key, values in results.items()}
        tables = {}
        for label in ("not calibrated", *KNOWN):
            sd, table = spread[label], calibration_of(results[label], TRUTH)
            table["SD / full cohort's"] = sd / spread["full cohort"]
            table["variance saved, %"] = 100 * (1 - (sd / spread["not calibrated"]) ** 2)
            tables[label] = table
        table = pd.concat(tables, names=["known for everyone", "estimate"])
        print_table(table, f"{SAMPLERS[name]}, {options.cohorts:,} cohorts")


if __name__ == "__main__":
    main()
