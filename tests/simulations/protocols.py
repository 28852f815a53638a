"""Bias, coverage, sampling rates and replicates under protocols other than the textbook's.

Cohorts have delayed entry, and times on a grid, so that events tie with each other and with
entries. About a tenth of the people have the event. `treated` goes with the marker. In cohorts of
several rows, both take new values at time 5. The model is `IPWCoxRegressor`.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

from sknccs import IPWCoxRegressor, NCCDesign, NCCSampler, make_outcome, perturb

COLUMNS, COEF = ["marker", "age", "treated"], np.array([0.5, 0.4, 0.3])
RATE, HORIZON, CHANGE, STEP = 0.008, 10, 5, 1 / 16
PEOPLE = pd.DataFrame([[0.0, 0.0, 0], [1.0, 1.0, 1]], columns=COLUMNS)


@lru_cache(maxsize=1)
def cohort_of(seed, n, several_rows, skewed):
    rng = np.random.default_rng(seed)

    def values(normal):
        marker = (np.exp(0.6 * normal) - 1.2) / 0.79 if skewed else normal
        return {"marker": marker, "treated": 1 * (normal + rng.normal(0, 0.75, n) > 0.65)}

    def onset(X, start):
        wait = rng.exponential(1 / (RATE * np.exp(X[COLUMNS].to_numpy() @ COEF)))
        return start + np.ceil(wait / STEP) * STEP

    normal, entry = rng.normal(size=n), rng.integers(0, 48, n) * STEP * (rng.random(n) < 0.5)
    X = pd.DataFrame(values(normal), pd.RangeIndex(n, name="id")).assign(
        age=rng.uniform(-1.7, 1.7, n), sex=rng.integers(0, 2, n), clinic=np.arange(n) // 80
    )
    end = np.minimum(entry + np.ceil(rng.exponential(25, n) / STEP) * STEP, 14)
    time = onset(X, entry)
    if not several_rows:
        return X, make_outcome(time <= end, np.minimum(time, end), entry)
    later = X.assign(**values(0.7 * normal + rng.normal(0, 0.71, n)))
    stays, second = np.minimum(time, end) > CHANGE, onset(later, CHANGE)
    return pd.concat([X, later[stays]]), make_outcome(
        np.r_[time <= np.minimum(end, CHANGE), (second <= end)[stays]],
        np.r_[np.minimum(np.minimum(time, end), CHANGE), np.minimum(second, end)[stays]],
        np.r_[entry, np.full(stays.sum(), CHANGE)],
    )


ONCE, NO_CASES = {"reuse_controls": False}, {"later_cases": "exclude"}
COUNTER, SEX, AGE = {"counter_match": "treated"}, {"match": "sex"}, {"caliper": {"age": 0.5}}
# name: the number of controls, and the protocol. Words in the name add steps; see `draw`.
DESIGNS = {
    "never-reused": (4, ONCE | SEX),
    "never-cases": (2, NO_CASES | SEX),
    "never-either": (2, ONCE | NO_CASES | SEX | AGE | {"entry_ties": "include"}),
    "counter-matched": (1, COUNTER),
    "counter-matched-never-either": (3, COUNTER | ONCE | NO_CASES | SEX | AGE),
    "rows-matched": (2, {"match": "treated"}),
    "rows-counter-matched-never-reused": (3, COUNTER | ONCE | SEX),
    "never-reused-indicator": (4, ONCE | SEX),
    "never-reused-half-the-events": (4, ONCE | SEX | {"case_fraction": 0.5}),
    "counter-matched-never-reused-unmeasured-calibrated": (3, COUNTER | ONCE),
    "never-reused-clinics-of-80": (2, ONCE | {"match": "clinic"}),
    "reused-clinics-of-80": (2, {"match": "clinic"}),
    "never-reused-small-skewed": (2, ONCE | SEX),
    "counter-matched-small-skewed": (1, COUNTER | SEX),
    "never-reused-misdescribed": (4, ONCE | SEX),
}


def cohort_for(name, seed, n):
    return cohort_of(seed, n // 3 if "small" in name else n, "rows" in name, "skewed" in name)


def draw(name, X, y, seed):
    n_controls, rule = DESIGNS[name]
    sampler = NCCSampler(n_controls, random_state=seed, **rule)
    design = sampler.fit(X, y, subject="id" if "rows" in name else None).design_
    if "indicator" in name:
        sampled = X.index.isin(design.subjects)
        design = NCCDesign.from_indicator(X, y, sampled, n_controls=n_controls, **rule)
    if "misdescribed" in name:
        design = NCCDesign.from_sets(X, y, design.sets.drop(columns="n_at_risk"), **SEX)
    if "unmeasured" in name:
        failed = np.random.default_rng([seed, 1]).random(len(design.subjects)) < 0.15
        design = design.drop_unmeasured(failed)
    return design.calibrate(X[["age", "treated"]]) if "calibrated" in name else design


def sample(seed, name, n):
    X, y = cohort_for(name, seed, n)
    return draw(name, X, y, seed).align(X[COLUMNS])


def study(seed, name, n):
    return intervals_of(IPWCoxRegressor().fit(*sample(seed, name, n)), PEOPLE, HORIZON, start=0)


def coverage(name, options):
    risk = -np.expm1(-RATE * HORIZON * np.exp(PEOPLE.to_numpy() @ COEF))
    truth = pd.Series([*COEF, *risk], [*COLUMNS, "low risk", "high risk"])
    results = np.array(repeat(study, options, name, options.size))
    table = calibration_of(results, truth)
    if len(options.only) == 1:
        print_table(table.rename_axis("quantity"), name)
    ratio, covered = table["SE / SD"], table["coverage, %"]
    return {
        "largest bias / SD": table["bias / SD"].abs().max(),
        "SE / SD": f"{ratio.min():.2f} to {ratio.max():.2f}",
        "coverage, %": f"{covered.min():.1f} to {covered.max():.1f}",
        "mean low risk / truth": results[:, len(COEF), 0].mean() / risk[0],
    }


def redraw(seed, name, n):
    design = draw(name, *cohort_for(name, 0, n), seed)
    chance = design.inclusion_probability
    return chance.index.isin(design.subjects), chance.to_numpy()


def rates(name, options):
    """Over many draws from one cohort, each person's rate against their mean probability."""
    sampled, chance = np.moveaxis(np.array(repeat(redraw, options, name, options.size)), 1, 0)
    rate, mean = sampled.mean(axis=0), chance.mean(axis=0)
    free = options.cohorts * np.minimum(mean, 1 - mean) > 5
    z = (rate - mean)[free] / np.sqrt((mean * (1 - mean))[free] / options.cohorts)
    return {
        "people": f"{free.sum():,}",
        "SD of z": z.std(),
        "largest z": np.abs(z).max(),
        "sampled / expected": f"{rate[free].sum() / mean[free].sum():.3f}",
        "largest gap among the rest": f"{np.abs(rate - mean)[~free].max():.3f}",
    }


def replicated(seed, name, n):
    X, y = sample(seed, name, n)
    model = IPWCoxRegressor().fit(X, y)
    result = perturb(model, X, y, n_resamples=100, random_state=seed, progress=False)
    return result.standard_error.to_numpy() / model.standard_errors_


def replicates(name, options):
    ratio = np.mean(repeat(replicated, options, name, options.size), axis=0)
    return {f"perturbed / analytic SE, {c}": r for c, r in zip(COLUMNS, ratio, strict=True)}


def main():
    options = arguments(__doc__, 1000, DESIGNS, size=2400, check="coverage")
    check = {"coverage": coverage, "rates": rates, "replicates": replicates}[options.check]
    rows = {name: check(name, options) for name in options.only}
    title = f"{options.check}: {options.cohorts:,} studies from cohorts of {options.size:,}"
    print_table(pd.DataFrame(rows).T.rename_axis("design"), title)


if __name__ == "__main__":
    main()
