"""Coverage of `validate` and `incremental_value`, and the latter's errors against refitting.

The true values are those of a cohort of 1,500,000, in which nobody is censored before the horizon
(except for the C-index, which is defined by the censoring).
"""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, print_table, repeat
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

import sknccs

TIME, CUTOFFS, BASE, EXTENDED = 8, (0.05, 0.15), ["z", "sex"], ["z", "sex", "marker"]
SETTINGS = {
    "plain": {},
    "dependent": {"link": 0.7},
    "censoring-model": {"link": 0.7, "options": True},
    "competing": {"competing": True, "link": 0.7},
    "subgroup": {"subgroup": True, "n": 10_000},
    "similar-subgroup": {"subgroup": True, "similar": True},
    "small": {"n": 1800, "skewed": True, "delayed": True},
}


class Refitted(sknccs.IPWCoxRegressor):
    """The same model. Having a `fit` of its own, it is refitted in every replicate."""

    def fit(self, X, y):
        return super().fit(X, y)


def cohort(rng, setting, n):
    """The covariates, the outcome, and the outcome with no loss to follow-up."""
    z, sex = rng.normal(size=n), rng.integers(0, 2, n)
    marker = 0.3 * z + rng.normal(size=n)
    if setting.get("skewed"):
        marker = 1.4 * np.exp(0.5 * marker) - 1.6
    entry = rng.uniform(0, 10, n) if setting.get("delayed") else np.zeros(n)
    X = pd.DataFrame({"z": z, "sex": sex, "marker": marker, "entry": entry})
    hazard = 0.005 * np.exp(0.6 * z + 0.4 * sex + 0.5 * marker)
    onset = rng.exponential(1 / hazard)
    death = rng.exponential(40 * np.exp(-0.5 * z)) if setting.get("competing") else np.inf
    lost = rng.exponential(25 * np.exp(-setting.get("link", 0) * z))
    if setting.get("similar"):  # a difference that is often too small to notice
        lost = lost * np.where(sex == 1, 0.75, 1.25)
    elif setting.get("subgroup"):
        lost = np.where(sex == 1, rng.uniform(4, 14, n), np.inf)
    # A published score that is a little too high, and too extreme.
    score = 0.8 * z + 0.3 * sex + 0.5 * marker
    X["published"] = np.minimum(-np.expm1(-TIME * 0.005 * np.exp(score)), 0.99)

    def outcome(end):
        time = np.minimum(np.minimum(onset, death), end)
        cause = (time == onset) + 2 * (time == death)
        return sknccs.make_outcome(cause, entry + time, entry if entry.any() else None)

    return X, outcome(np.minimum(lost, 12)), outcome(np.full(n, 12.0))


def chosen(setting, X, *outcomes):
    rows = (X["sex"] == 1).to_numpy() if setting.get("subgroup") else np.ones(len(X), bool)
    return X[rows], *(y[rows] for y in outcomes)


def study(seed, setting):
    rng = np.random.default_rng(seed)
    X, y, _ = cohort(rng, setting, setting.get("n", 5000))
    sampler = sknccs.NCCSampler(2, match="sex", cause=1, random_state=rng)
    return chosen(setting, *sampler.fit_resample(X, y))


def validated(X, y, **options):
    report = sknccs.validate(y, X["published"], TIME, cutoffs=CUTOFFS, cause=1, **options)
    return report.to_frame(), report


def reported(X, y, base=BASE, extended=EXTENDED, **options):
    """A row of estimate, standard error and limits for each model and measure; and the report."""
    report = sknccs.incremental_value(
        base, extended, X, y, time=TIME, cutoffs=CUTOFFS, cause=1, progress=False, **options
    )
    table, names = report.to_frame(), ("base", "extended", "difference")
    parts = [table.filter(like=name).set_axis(range(4), axis=1) for name in names]
    return pd.concat(parts, keys=names, names=["model"]), report


def truth(setting, function):
    X, y, complete = chosen(setting, *cohort(np.random.default_rng(2**40), setting, 1_500_000))
    y, complete = sknccs.full_cohort(y), sknccs.full_cohort(complete)
    if function == "validate":
        censored, values = (
            validated(X, v, censoring="independent")[0]["estimate"] for v in (y, complete)
        )
    else:
        model = sknccs.IPWCoxRegressor()
        model = sknccs.CompetingRisks(model) if setting.get("competing") else model
        fits = [FrozenEstimator(clone(model).fit(X[columns], y)) for columns in (BASE, EXTENDED)]
        options = {"cv": None, "n_resamples": 0, "censoring": "independent"}
        with warnings.catch_warnings(action="ignore"):  # they were fitted to this population
            censored, values = (reported(X, v, *fits, **options)[0][0] for v in (y, complete))
    return values.mask(values.index.get_level_values("measure") == "c_index", censored)


def one_study(seed, setting, function, n_resamples):
    X, y = study(seed, setting)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if function == "validate":
            table, _ = validated(
                X, y, censoring_covariates=X[["z"]] if setting.get("options") else None
            )
        else:
            given = "z" if setting.get("options") else None
            options = {"n_resamples": n_resamples, "random_state": seed}
            table, _ = reported(X, y, censoring_covariates=given, **options)
    warned = any("handful of people" in str(w.message) for w in caught)
    return table.to_numpy(), warned


def against_refitting(seed, setting, _, n_resamples):
    X, y = study(seed, setting)
    formulas = [" + ".join(columns) for columns in (BASE, EXTENDED)]
    errors = []
    for kind in (sknccs.IPWCoxRegressor, Refitted):
        models = [kind(formula=formula) for formula in formulas]
        if setting.get("competing"):
            models = [sknccs.CompetingRisks(model) for model in models]
        errors.append(reported(X, y, *models, n_resamples=n_resamples, random_state=seed)[0][1])
    return errors[0] / errors[1]


def main():
    options = arguments(__doc__, 500, SETTINGS, function="validate", replicates=200)
    for name in options.only:
        setting, function = SETTINGS[name], options.function
        if function != "validate" and setting.get("subgroup"):
            continue  # `sex` is constant there
        arguments_ = (options, setting, function, options.replicates)
        if function == "refitting":
            ratios = pd.concat(repeat(against_refitting, *arguments_), axis=1)
            table = ratios.agg(["min", "mean", "max"], axis=1)
            print_table(table, f"{name}: standard errors over those from refitting")
            continue
        results, warned = zip(*repeat(one_study, *arguments_), strict=True)
        table = calibration_of(results, truth(setting, function))
        counts = f"{sum(warned)} warned"
        print_table(table, f"{function}, {name}: of {len(warned)} studies, {counts}")


if __name__ == "__main__":
    main()
