"""Bias, coverage, efficiency and warnings of FullLikelihoodCox, with one control for each case."""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat
from scipy.special import expit

from sknccs import (
    DesignWarning,
    FullLikelihoodCox,
    IPWCoxRegressor,
    NCCSampler,
    full_cohort,
    make_outcome,
)
from sknccs.datasets import load_flchain

N, RATE, HORIZON = 6_000, 0.0025, 8
MARKERS = ("normal", "skewed", "spread", "binary")
SETTINGS = {
    f"{marker}{suffix}": {"marker": marker, **options}
    for suffix, options in {
        "": {},
        "-matched": {"matched": True},
        "-delayed": {"matched": True, "delayed": True},
    }.items()
    for marker in MARKERS
} | {
    "proxy": {"proxy": 0.0},
    "skewed-proxy": {"marker": "skewed", "proxy": 0.0},
    "three-markers": {"n_markers": 3, "matched": True},
    "small": {"marker": "skewed", "matched": True, "delayed": True, "n": 2_000},
    "closely-predicted": {"marker": "close"},
    "u-shaped": {"marker": "u-shaped"},
    "proxy-with-effect": {"proxy": 0.3},
    "proxy-with-strong-effect": {"proxy": 0.6},
    "informative-censoring": {"dropout": 0.5},
}


def draw_marker(kind, z1, z2, rng):
    mean, e = 0.3 * z1 + 0.2 * z2, rng.normal(size=len(z1))
    if kind == "close":
        return z1 + 0.1 * e
    if kind == "binary":
        return (rng.random(len(e)) < expit(3 * mean - 1)).astype(float)
    skewed = (np.exp(0.6 * e) - np.exp(0.18)) / np.sqrt(np.expm1(0.36) * np.exp(0.36))
    shapes = {"skewed": skewed, "spread": e * np.exp(0.25 * z1), "u-shaped": e + 0.5 * (z1**2 - 1)}
    return mean + (e if kind == "normal" else shapes[kind])


def make_cohort(rng, n=N, marker="normal", proxy=None, delayed=False, n_markers=1, dropout=0.0):
    """The table, its outcome, and the coefficients. `proxy` is a proxy's own coefficient."""
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n).astype(float)})
    X["x"] = draw_marker(marker, X["z1"], X["z2"], rng)
    coef = pd.Series({"z1": 0.6, "z2": 0.4, "x": 0.5})
    if marker == "close":  # the same effects of z1 and of the marker's own part as otherwise
        coef += [-4.35, 0.0, 4.5]
    for j in range(2, n_markers + 1):
        X[f"x{j}"] = draw_marker(MARKERS[(5 - j) % 4], X["x"], X["z2"], rng)
        coef[f"x{j}"] = 0.3 * (-1) ** j
    predictor = X @ coef
    if proxy is not None:
        X["proxy"] = X["x"] + 0.75 * rng.normal(size=n)
        predictor += proxy * (X["proxy"] - X["x"])
    onset = rng.exponential(np.exp(-predictor) / RATE)
    entry = rng.uniform(-2, 6, n).clip(0) if delayed else np.zeros(n)
    leaves = entry + np.minimum(rng.exponential(30 * np.exp(-dropout * X["x"])), 12)
    enters = onset > entry
    follow_up = onset < leaves, np.minimum(onset, leaves), entry
    y = make_outcome(*(column[enters] for column in follow_up[: 2 + delayed]))
    return X[enters].reset_index(drop=True), y, coef


def blank_unsampled(X, y, rng, matched=False):
    """`X` with the markers of a nested case-control sample only, and that sample's design."""
    options = {"match": "z2", "caliper": {"z1": 0.5}} if matched else {}
    design = NCCSampler(1, random_state=rng, **options).fit(X, y).design_
    sampled = X.index.isin(design.subjects)
    return X.assign(**{c: X[c].where(sampled) for c in X if c.startswith("x")}), design


def people_for(coef):
    people = pd.DataFrame(0.0, ["low risk", "high risk"], coef.index)
    people.loc["high risk", ["z1", "z2", "x"]] = 1.0
    return people


def fit_and_listen(X, y, shrink):
    """The fitted model, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        model = FullLikelihoodCox(proxies="proxy" if "proxy" in X else None, shrink=shrink).fit(
            X, y
        )
    return model, any(warning.category is DesignWarning for warning in caught)


def study(seed, setting, shrink):
    setting, rng = dict(setting), np.random.default_rng(seed)
    matched = setting.pop("matched", False)
    X, y, coef = make_cohort(rng, **setting)
    blanked, design = blank_unsampled(X, y, rng, matched)
    model, warned = fit_and_listen(blanked, y, shrink)
    start = 2 if setting.get("delayed") else None
    return (
        intervals_of(model, people_for(coef), HORIZON, start=start),
        IPWCoxRegressor().fit(X[coef.index], full_cohort(y)).coef_,
        IPWCoxRegressor().fit(*design.align(X[coef.index])).coef_,
        warned,
    )


def light_chain_draw(seed, cohort, y, shrink):
    design = NCCSampler(1, random_state=seed).fit(cohort, y).design_
    known = cohort.assign(log_kappa=cohort["log_kappa"].loc[design.subjects])
    model, warned = fit_and_listen(known, y, shrink)
    return model.coef_, IPWCoxRegressor().fit(*design.align(cohort)).coef_, warned


def light_chains(options):
    """Many draws from one real cohort, in which the model does not hold exactly."""
    cohort, y = load_flchain()
    cohort = cohort[["age", "sex", "log_kappa"]]
    *estimates, warned = zip(
        *repeat(light_chain_draw, options, cohort, y, bool(options.shrink)), strict=True
    )
    table = IPWCoxRegressor().fit(cohort, full_cohort(y)).summary().iloc[:, :2]
    for name, values in zip(("full likelihood", "weighted"), estimates, strict=True):
        table[f"{name}, mean"], table[f"{name}, SD"] = np.mean(values, 0), np.std(values, 0)
    print_table(table, f"flchain: warned in {np.mean(warned):.1%} of {len(warned)} draws", 3)


def main():
    options = arguments(__doc__, 500, [*SETTINGS, "flchain"], shrink=1)
    for name in options.only:
        if name == "flchain":
            light_chains(options)
            continue
        setting = SETTINGS[name]
        results, cohort, weighted, warned = map(
            np.array, zip(*repeat(study, options, setting, bool(options.shrink)), strict=True)
        )
        coef = make_cohort(
            np.random.default_rng(0),
            100,
            **{k: setting[k] for k in ("marker", "n_markers") if k in setting},
        )[2]
        risks = -np.expm1(-RATE * HORIZON * np.exp(people_for(coef) @ coef))
        if setting.get("proxy"):
            # The model without the proxy is wrong for the cohort too; its fit is the target.
            coef[:], risks[:] = cohort.mean(axis=0), np.nan
        table = calibration_of(results, pd.concat([coef, risks]))
        estimates = results[:, : len(coef), 0]
        table["bias"] = estimates.mean(axis=0) - coef
        for column, values in (("efficiency", estimates), ("weighted efficiency", weighted)):
            table[column] = pd.Series(cohort.var(axis=0) / values.var(axis=0), coef.index)
        print_table(table, f"{name}: warned in {warned.mean():.1%} of {len(warned)} cohorts", 3)


if __name__ == "__main__":
    main()
