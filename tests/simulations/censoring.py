"""What the reports' allowance for censoring gains and costs, and their limits in subgroups.

designs: censoring is independent of risk, so the allowance is not needed. Each study validates the
true risks at 10, and gives their AUC at 5 and at 15, when follow-up ends.

added: death from any cause by 8 years in the light chain cohort, whose follow-up is nearly complete
then. Half of the people are censored on purpose: at random, or the older the sooner.

subgroups: circulatory death in parts of the light chain cohort, with other deaths competing.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from designs import COLUMNS, DESIGNS, HORIZON, RATE, Cohort, cox

import sknccs

WEIGHTED = [name for name, (_, model, _) in DESIGNS.items() if model is cox]
OPTIONS = ("auto", "independent")
SUBGROUPS = ("age >= 80", "age >= 70 and sex == 1", "age < 60")
SHOWN = ["auc", "brier_score", "observed_expected_ratio", "calibration_slope", "net_benefit[0.2]"]


def of_design(seed, name):
    sample, _, coef = DESIGNS[name]
    X, y = sample(Cohort.simulate([seed, WEIGHTED.index(name)], 4000))
    risk = -np.expm1(-RATE * HORIZON * np.exp(X[COLUMNS].to_numpy() @ coef))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tables = [sknccs.validate(y, risk, HORIZON, censoring=c).to_frame() for c in OPTIONS]
        sknccs.metrics.time_dependent_auc(y, risk, [5, 15])
    auto, one_curve = (table.loc["observed_expected_ratio"] for table in tables)
    return {
        "warned of a handful, %": 100 * any("handful" in str(w.message) for w in caught),
        "covers 1, auto, %": 100 * (auto["lower"] < 1 < auto["upper"]),
        "covers 1, independent, %": 100 * (one_curve["lower"] < 1 < one_curve["upper"]),
        "SE, auto / independent": auto["standard_error"] / one_curve["standard_error"],
    }


def designs(options):
    rows = {name: pd.DataFrame(repeat(of_design, options, name)).mean() for name in WEIGHTED}
    table = pd.DataFrame(rows).T.rename_axis("design")
    table.loc["all"] = table.mean()
    print_table(table, f"Observed over expected in {options.cohorts:,} cohorts for each design")


@cache
def light_chains(outcome):
    """The cohort, with a published kind of score in the column `risk`."""
    X, y = sknccs.datasets.load_flchain(outcome)
    score = 0.09 * (X["age"] - 65) + 0.3 * X["sex"] + 0.3 * X["log_kappa"]
    return X.assign(risk=1 - (0.9 if outcome == "any" else 0.96) ** np.exp(score)), y


def nested_study(rng, outcome, size, link=None):
    """Two controls for each case, from a cohort drawn with replacement."""
    X, y = light_chains(outcome)
    rows = rng.integers(len(X), size=size)
    X, time = X.iloc[rows].reset_index(drop=True), y["time"][rows] + rng.uniform(0, 1e-4, size)
    cause = y["event" if outcome == "any" else "cause"][rows]
    if link is not None:
        end = rng.exponential(11 * np.exp(-link * (X["age"].to_numpy() - 65) / 10))
        cause, time = cause * (time <= end), np.minimum(time, end)
    sampler = sknccs.NCCSampler(2, match="sex", cause=1, random_state=rng)
    return sampler.fit_resample(X, sknccs.make_outcome(cause, time))


def with_added_censoring(seed, link):
    X, y = nested_study(np.random.default_rng(seed), "any", 2000, link)
    return [sknccs.validate(y, X["risk"], 8, censoring=c).to_frame() for c in OPTIONS]


def added(options):
    X, y = light_chains("any")
    truth = sknccs.validate(sknccs.full_cohort(y), X["risk"], 8).to_frame()["estimate"]
    for link in (0, 0.5):
        results = zip(*repeat(with_added_censoring, options, link), strict=True)
        tables = [coverage(frames, truth) for frames in results]
        title = f"Log hazard ratio of censoring {link} per decade, {options.cohorts:,} studies"
        print_table(pd.concat(tables, keys=OPTIONS, names=["censoring"]), title, 3)


def in_subgroups(X, y):
    parts = (X.eval(subgroup).to_numpy() for subgroup in SUBGROUPS)
    return [sknccs.validate(y[rows], X["risk"][rows], 10, cause=1).to_frame() for rows in parts]


def of_subgroups(seed):
    return in_subgroups(*nested_study(np.random.default_rng(seed), "competing", 5000))


def subgroups(options):
    X, y = light_chains("competing")
    truths = [table["estimate"] for table in in_subgroups(X, sknccs.full_cohort(y))]
    tables = map(coverage, zip(*repeat(of_subgroups, options), strict=True), truths)
    table = pd.concat(tables, keys=SUBGROUPS, names=["subgroup"])
    print_table(table, f"{options.cohorts:,} studies of about 470 cases", 3)


def coverage(frames, truth):
    estimate, error, lower, upper = np.moveaxis([frame.loc[SHOWN] for frame in frames], 2, 0)
    value = truth[SHOWN].to_numpy()
    columns = {
        "truth": value,
        "bias": estimate.mean(axis=0) - value,
        "SD": estimate.std(axis=0, ddof=1),
        "within 1.96 SE, %": 100 * (np.abs(estimate - value) <= 1.96 * error).mean(axis=0),
        "coverage, %": 100 * ((lower <= value) & (value <= upper)).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(SHOWN, name="measure"))


def main():
    parts = {"designs": designs, "added": added, "subgroups": subgroups}
    options = arguments(__doc__, 400, parts)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
