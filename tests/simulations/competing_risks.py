"""Cumulative incidence from sampled studies: against a full cohort, and against a known truth."""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    CompetingRisks,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    full_cohort,
    make_outcome,
)
from sknccs.datasets import load_flchain

HORIZON = 10
COX, SETS = IPWCoxRegressor(), LangholzBorgan()
EVERY_CAUSE, ONE_CAUSE = NCCSampler(2, match="sex"), NCCSampler(2, match="sex", cause=1)
# The sampler, the model, the other causes' model, and whether that is fitted on the cohort.
SETTINGS = {
    "all-causes": (EVERY_CAUSE, COX, None, False),
    "one-cause": (ONE_CAUSE, COX, None, False),
    "one-cause+cohort": (ONE_CAUSE, COX, None, True),
    "sets:all-causes": (EVERY_CAUSE, SETS, None, False),
    "sets:one-cause": (ONE_CAUSE, SETS, COX, False),
    "sets:one-cause+cohort": (ONE_CAUSE, SETS, None, True),
    "case-cohort": (CaseCohortSampler(0.15), CaseCohortCox(), None, False),
}
PEOPLE = pd.DataFrame(
    {"age": [0.0, 1.5], "sex": [0, 1], "marker": [0.0, 1.0]}, index=["typical", "old"]
)


def fit(setting, X, y, known, seed):
    sampler, model, competing, use_cohort = SETTINGS[setting]
    model = CompetingRisks(
        model, competing_estimator=competing, cohort=X[known] if use_cohort else None
    )
    return model.fit(*sampler.set_params(random_state=seed).fit_resample(X, y))


def risks(model, X):
    return np.array([model.predict_cumulative_risk(X, HORIZON, cause=k) for k in (1, 2)])


def rates(X):
    """Constant hazards, of which only the first depends on the marker."""
    own = 0.008 * np.exp(0.5 * X["age"] + 0.3 * X["sex"] + 0.6 * X["marker"])
    return np.array([own, 0.03 * np.exp(0.9 * X["age"] + 0.4 * X["sex"])])


def simulated_cohort(seed, n):
    rng = np.random.default_rng([seed, 1])
    X = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.integers(0, 2, n)})
    X["marker"] = 0.3 * X["age"] + rng.normal(size=n)
    times = np.vstack([rng.exponential(30, n).clip(max=12), rng.exponential(1 / rates(X))])
    return X, make_outcome(times.argmin(axis=0), times.min(axis=0))


def mean_risks(seed, setting, X, y, known):
    risk = risks(fit(setting, X, y, known, seed), X)
    return *risk.mean(axis=1), risk.sum(axis=0).max()


def against_the_full_cohort(options, name, X, y, known):
    full = risks(CompetingRisks(COX).fit(X, full_cohort(y)), X).mean(axis=1)
    studies = type(options)(**vars(options) | {"cohorts": options.studies})
    rows = {}
    for setting in options.only:
        results = np.array(repeat(mean_risks, studies, setting, X, y, known))
        ratio = results[:, :2] / full
        rows[setting] = {
            "cause 1 / full": ratio[:, 0].mean(),
            "its SD": ratio[:, 0].std(ddof=1),
            "cause 2 / full": ratio[:, 1].mean(),
            "1 - largest sum": f"{1 - results[:, 2].max():.1e}",
        }
    unsampled = risks(CompetingRisks(COX, cohort=X[known]).fit(X, full_cohort(y)), X)[0].mean()
    title = (
        f"Mean {HORIZON}-year risk in {name}, over {options.studies} studies. On the full cohort: "
        f"{full[0]:.4f} and {full[1]:.4f}. With no sampling, `cohort` multiplies the first by "
        f"{unsampled / full[0]:.3f}."
    )
    print_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("setting"), title, 3)


def simulated_study(seed, setting, n):
    model = fit(setting, *simulated_cohort(seed, n), ["age", "sex"], seed)
    return np.vstack([intervals_of(model, PEOPLE, HORIZON, cause=k)[-2:] for k in (1, 2)])


def against_the_truth(options):
    rate = rates(PEOPLE)
    risk = rate / rate.sum(axis=0) * -np.expm1(-HORIZON * rate.sum(axis=0))
    index = pd.MultiIndex.from_product([[1, 2], PEOPLE.index], names=["cause", "person"])
    truth = pd.Series(risk.ravel(), index)
    tables = {
        setting: calibration_of(repeat(simulated_study, options, setting, options.size), truth)
        for setting in options.only
    }
    title = f"95% intervals for the risk, over {options.cohorts} cohorts of {options.size}."
    print_table(pd.concat(tables, names=["setting"]), title)


def main():
    options = arguments(__doc__, 1000, SETTINGS, studies=200, size=3000)
    X, y = load_flchain("competing")
    X = X.drop(columns="mgus")  # too rare to be in every sample
    against_the_full_cohort(options, "the light chain cohort", X, y, ["age", "sex", "sample_year"])
    simulated = simulated_cohort(options.first_seed, len(X))
    against_the_full_cohort(options, "a simulated cohort of that size", *simulated, ["age", "sex"])
    against_the_truth(options)


if __name__ == "__main__":
    main()
