"""Bias and coverage of MultipleImputation, with 30% of two covariates missing at random."""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat
from scipy.special import expit
from sklearn.base import clone

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    IPWCoxRegressor,
    LangholzBorgan,
    MultipleImputation,
    NCCSampler,
    make_outcome,
)

RATE, HORIZON = 0.002, 8
COEF = pd.Series({"age": 0.6, "sex": 0.4, "bmi": 0.4, "smoker": 0.5})
PEOPLE = pd.DataFrame([[0.0] * 4, [1.0] * 4], ["low risk", "high risk"], COEF.index)
CLOSE = 0.1
SETTINGS = {
    "weighted": {"model": IPWCoxRegressor()},
    "conditional": {"model": LangholzBorgan()},
    "case-cohort": {"model": CaseCohortCox()},
    "interaction": {"model": IPWCoxRegressor(formula="age + sex + bmi * smoker"), "product": -0.3},
    "calipers": {"model": LangholzBorgan(), "caliper": {"age": 0.3}},
    "index-dates": {"model": LangholzBorgan(), "at_index_dates": True},
    "closely-predicted": {"model": IPWCoxRegressor(), "close": True, "n": 4_000},
    "small-weighted": {"model": IPWCoxRegressor(), "n": 2_500, "skewed": True, "delayed": True},
    "small-conditional": {"model": LangholzBorgan(), "n": 2_500, "skewed": True, "delayed": True},
}


def make_cohort(rng, n=6_000, product=0.0, skewed=False, delayed=False, close=False):
    X = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.integers(2, size=n).astype(float)})
    noise = rng.gamma(2, size=n) / np.sqrt(2) - np.sqrt(2) if skewed else rng.normal(size=n)
    X["bmi"] = 0.3 * X["age"] + 0.2 * X["sex"] + noise
    X["smoker"] = (rng.random(n) < expit(-1 + 0.5 * X["sex"] - 0.4 * X["bmi"])).astype(float)
    onset = rng.exponential(np.exp(-(X @ COEF) - product * X["bmi"] * X["smoker"]) / RATE)
    if close:  # the same model, in a column that age nearly determines
        X["bmi"] = X["age"] + CLOSE * X["bmi"]
    entry = rng.uniform(-2, 6, n).clip(0) if delayed else np.zeros(n)
    leaves, enters = entry + np.minimum(rng.exponential(30, n), 12), onset > entry
    follow_up = onset < leaves, np.minimum(onset, leaves), entry
    y = make_outcome(*(column[enters] for column in follow_up[: 2 + delayed]))
    return X[enters].reset_index(drop=True), y


def blank(X, y, rng):
    """About 20% of the cases and 36% of the controls lack each value, and more of the old."""
    chance = expit(-0.6 - 1.1 * y["event"] + 0.4 * X["age"])
    return X.assign(**{c: X[c].mask(rng.random(len(X)) < chance) for c in ("bmi", "smoker")})


def study(seed, setting, n_imputations):
    setting, rng = dict(setting), np.random.default_rng(seed)
    model, caliper = setting.pop("model"), setting.pop("caliper", None)
    at_index_dates = setting.pop("at_index_dates", False)
    cohort, outcome = make_cohort(rng, **setting)
    sampler = NCCSampler(2, match="sex", caliper=caliper, random_state=rng)
    if isinstance(model, CaseCohortCox):
        sampler = CaseCohortSampler(500, random_state=rng)
    design = sampler.fit(cohort, outcome).design_

    def sample(table):
        if not at_index_dates:
            return design.align(table)
        members = design.sets[["set", "subject"]].join(table, on="subject")
        return design.align(members, subject="subject", set_column="set")

    blanked, y = sample(blank(cohort, outcome, rng))
    pooled = MultipleImputation(model, n_imputations=n_imputations, random_state=rng)
    start = 2 if setting.get("delayed") else None
    people = PEOPLE.eval(f"bmi = age + {CLOSE} * bmi") if setting.get("close") else PEOPLE
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pooled.fit(blanked, y)
    rows = intervals_of(pooled, people, HORIZON, start=start)
    rows[: len(pooled.coef_), 2:] = np.log(pooled.summary()[["lower", "upper"]])
    plain = clone(model).fit(*sample(cohort))
    missing = blanked[["bmi", "smoker"]].isna().to_numpy().mean()
    return rows, intervals_of(plain, people, HORIZON, start=start), missing, bool(caught)


def main():
    options = arguments(__doc__, 500, SETTINGS, imputations=10)
    for name in options.only:
        results, plain, missing, warned = zip(
            *repeat(study, options, SETTINGS[name], options.imputations), strict=True
        )
        product = SETTINGS[name].get("product", 0.0)
        coef = pd.concat([COEF, pd.Series({"bmi:smoker": product})]) if product else COEF
        if SETTINGS[name].get("close"):
            coef = COEF + COEF["bmi"] * np.array([-1 / CLOSE, 0, 1 / CLOSE - 1, 0])
        risks = -np.expm1(-RATE * HORIZON * np.exp(PEOPLE @ COEF + product * PEOPLE["bmi"]))
        table, unblanked = (calibration_of(r, pd.concat([coef, risks])) for r in (results, plain))
        table = table.join(unblanked.add_prefix("nothing missing: "))
        shares = f"{np.mean(missing):.0%} missing, warned in {np.mean(warned):.1%}"
        print_table(table, f"{name}: {shares} of {len(results)} studies")


if __name__ == "__main__":
    main()
