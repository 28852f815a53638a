"""Bias and coverage of `LangholzBorgan` under counter-matching, index dates and other protocols."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs

COEF = pd.Series({"marker": 0.5, "drug": 0.6, "smoker": 0.4})
RATE, SEX_EFFECT, START, HORIZON = 0.005, 0.3, 3, 5
PEOPLE = pd.DataFrame({"marker": [0, 1], "drug": [0, 1], "smoker": [0, 1], "sex": [0, 1]})


class Setting(NamedTuple):
    protocol: dict
    index_dates: bool = False
    delayed: bool = True
    skewed: bool = False
    failed_assays: bool = False
    n: int = 4000


COUNTER = {"counter_match": "proxy", "match": "sex"}
NO_REUSE = {"n_controls": 4, "reuse_controls": False}
SETTINGS = {
    "counter-matched pairs": Setting({"n_controls": 1, "counter_match": "proxy"}, delayed=False),
    "counter-matched": Setting({"n_controls": 3, **COUNTER}),
    "counter-matched, failed assays": Setting({"n_controls": 3, **COUNTER}, failed_assays=True),
    "counter-matched, caliper": Setting({"n_controls": 3, "caliper": {"age": 0.5}, **COUNTER}),
    "index dates": Setting({"n_controls": 4, "match": "sex"}, index_dates=True),
    "both, small and skewed": Setting({"n_controls": 3, **COUNTER}, True, skewed=True, n=1500),
    "never reused": Setting(NO_REUSE, True, delayed=False),
    "never reused, delayed entry": Setting(NO_REUSE),
    "never reused, caliper": Setting({**NO_REUSE, "caliper": {"age": 0.5}}, delayed=False),
    "never reused, counter-matched": Setting(NO_REUSE | COUNTER | {"n_controls": 1}, delayed=False),
    "never cases": Setting({"n_controls": 4, "later_cases": "exclude"}),
}


def cohort(rng, setting):
    """The marker is correlated 0.8 with what the proxy cuts at its top 30%, and 0.5 with entry.

    With index dates, people start the drug during follow-up.
    """
    n = setting.n
    z, noise, other = rng.normal(size=(3, n))
    X = pd.DataFrame(
        {
            "marker": np.exp(0.6 * z) - 1 if setting.skewed else z,
            "started": rng.uniform(-3, 30, n) if setting.index_dates else np.inf,
            "smoker": rng.binomial(1, 0.3, n),
            "sex": rng.binomial(1, 0.5, n),
            "age": rng.normal(size=n),
            "proxy": 0.8 * z + 0.6 * noise > 0.52,
        }
    )
    if not setting.index_dates:
        X.loc[rng.random(n) < 0.25, "started"] = -1.0
    entry = pd.Series(0.5 * z + 0.87 * other).rank(pct=True).to_numpy() * 6 * setting.delayed
    entry = np.maximum(entry - 1, 0)
    effects = COEF["marker"] * X["marker"] + COEF["smoker"] * X["smoker"] + SEX_EFFECT * X["sex"]
    wait = rng.exponential(1 / (RATE * np.exp(effects.to_numpy())))
    before = np.maximum(X["started"].to_numpy() - entry, 0)
    time = entry + np.minimum(wait, before) + np.maximum(wait - before, 0) / np.exp(COEF["drug"])
    end = np.minimum(entry + rng.exponential(40, n), 11)
    return X, sknccs.make_outcome(time < end, np.minimum(time, end), entry)


def columns_of(setting):
    return [*PEOPLE.columns, *setting.protocol.get("caliper", ())]


def study(seed, setting):
    rng = np.random.default_rng([seed, 1])
    X, y = cohort(rng, setting)
    design = sknccs.NCCSampler(**setting.protocol, random_state=seed).fit(X, y).design_
    if setting.failed_assays:
        design = design.drop_unmeasured(rng.random(len(design.subjects)) < 0.15)
    columns = columns_of(setting)
    if setting.index_dates:
        table = design.sets.join(X, on="subject")
        table["drug"] = table["started"] < table["time"]
        X, y = design.align(table, subject="subject", set_column="set")
    else:
        X, y = design.align(X.assign(drug=X["started"] < 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = sknccs.LangholzBorgan().fit(X[columns].astype(float), y)
    intervals = intervals_of(model, PEOPLE.assign(age=0.0)[columns], HORIZON, start=START)
    return intervals[[0, 1, 2, -2, -1]], bool(caught)


def main():
    options = arguments(__doc__, 1000, SETTINGS)
    hazard = RATE * HORIZON * np.exp(PEOPLE[COEF.index] @ COEF + SEX_EFFECT * PEOPLE["sex"])
    truth = pd.concat([COEF, -np.expm1(-hazard.set_axis(["low risk", "high risk"]))])
    for name in options.only:
        results, warned = zip(*repeat(study, options, SETTINGS[name]), strict=True)
        title = f"{name} ({np.mean(warned):.1%} of the fits warn)"
        print_table(calibration_of(results, truth).rename_axis("estimate"), title)


if __name__ == "__main__":
    main()
