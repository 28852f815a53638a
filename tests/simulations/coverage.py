"""Standard errors and intervals under the four matching schemes of Salim et al. (2017)."""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs
from sknccs.datasets import make_salim_cohort, salim_coefficients, salim_risk

SCHEMES = {
    "unmatched": None,
    "sex": ["sex"],
    "sex-age-group": ["sex", "age_group"],
    "sex-age": ["sex", "age"],
}
PEOPLE = pd.DataFrame(
    [[55, 0, 200, 55, 125, 0, 0], [70, 1, 220, 45, 145, 1, 1]], columns=salim_coefficients().index
)


def with_age_group(X, edges):
    return X.assign(age_group=np.searchsorted(edges, X["age"]))


def study(seed, scheme, n_controls):
    X, y = make_salim_cohort(random_state=seed)
    edges = X["age"].quantile([0.25, 0.5, 0.75])
    cohort, people = with_age_group(X, edges), with_age_group(PEOPLE, edges)
    sampler = sknccs.NCCSampler(n_controls, match=SCHEMES[scheme], random_state=seed)
    table, y = sampler.fit_resample(cohort, y)
    weighted = sknccs.IPWCoxRegressor().fit(table[X.columns], y)
    robust = sknccs.IPWCoxRegressor(variance="robust").fit(table[X.columns], y)
    columns = table.columns if scheme == "sex-age-group" else X.columns
    matched = sknccs.LangholzBorgan().fit(table[columns], y)
    conditional = intervals_of(matched, people[columns], 10)
    return (
        intervals_of(weighted, PEOPLE, 10),
        intervals_of(robust, PEOPLE, 10),
        np.r_[conditional[: X.shape[1]], conditional[len(columns) :]],
    )


def main():
    options = arguments(__doc__, 1000, SCHEMES, controls=2)
    risks = pd.Series(salim_risk(PEOPLE, 10), ["10-year risk, low", "10-year risk, high"])
    truth = pd.concat([salim_coefficients(), risks])
    for scheme in options.only:
        results = np.array(repeat(study, options, scheme, options.controls))
        design, robust, matched = (calibration_of(results[:, j], truth) for j in range(3))
        table = design.join(robust["SE / SD"].rename("robust SE / SD"))
        table = table.join(matched.add_prefix("LangholzBorgan "))
        print_table(table.rename_axis("quantity"), f"{scheme}: {options.cohorts:,} cohorts")


if __name__ == "__main__":
    main()
