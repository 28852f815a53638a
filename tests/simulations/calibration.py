"""The precision and coverage of calibrated weights, in cohorts of 50,000 after Salim et al.

Each study is calibrated on what is known for everyone: age and sex, or every covariate but
cholesterol, with or without a proxy that is correlated 0.8 with cholesterol.
"""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

from sknccs import CaseCohortSampler, IPWCoxRegressor, NCCSampler, full_cohort
from sknccs.datasets import make_salim_cohort, salim_coefficients, salim_risk

COLUMNS = salim_coefficients().index
PERSON = pd.DataFrame([[65, 1, 200, 50, 140, 0, 1]], columns=COLUMNS, dtype=float)
TRUTH = pd.Series({**salim_coefficients(), "10-year risk": salim_risk(PERSON, 10)[0]})
SAMPLERS = {
    "Nested case-control, unmatched, two controls": NCCSampler(n_controls=2),
    "Case-cohort, subcohort of 3,000": CaseCohortSampler(3_000),
}
KNOWN = {
    "age, sex": ["age", "sex"],
    "age, sex, proxy": ["age", "sex", "proxy"],
    "all but cholesterol, proxy": [*COLUMNS.drop("cholesterol"), "proxy"],
}


def fit(X, y):
    return intervals_of(IPWCoxRegressor().fit(X, y), PERSON, 10)


def analyse(seed):
    rng = np.random.default_rng(seed)
    cohort, y = make_salim_cohort(random_state=rng)
    cholesterol = (cohort.cholesterol - 203) / np.sqrt(1278)
    table = cohort.assign(proxy=0.8 * cholesterol + 0.6 * rng.standard_normal(len(cohort)))
    results = {"full cohort": fit(cohort, full_cohort(y))}
    for name, sampler in SAMPLERS.items():
        design = sampler.set_params(random_state=rng).fit(cohort, y).design_
        results[name, "not calibrated"] = fit(*design.align(cohort))
        for label, known in KNOWN.items():
            X = table[known].join(cohort.loc[design.subjects, COLUMNS.difference(known)])
            calibrated = design.calibrate(X, proxies="proxy" if "proxy" in known else None)
            results[name, label] = fit(*calibrated.align(cohort))
    return results


def main():
    options = arguments(__doc__, cohorts=1_000)
    runs = repeat(analyse, options)
    results = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    spread = {key: values[:, :, 0].std(axis=0, ddof=1) for key, values in results.items()}
    for name in SAMPLERS:
        tables = {}
        for label in ("not calibrated", *KNOWN):
            sd, table = spread[name, label], calibration_of(results[name, label], TRUTH)
            table["SD / full cohort's"] = sd / spread["full cohort"]
            table["variance saved, %"] = 100 * (1 - (sd / spread[name, "not calibrated"]) ** 2)
            tables[label] = table
        table = pd.concat(tables, names=["known for everyone", "estimate"])
        print_table(table, f"{name}; {options.cohorts:,} cohorts")


if __name__ == "__main__":
    main()
