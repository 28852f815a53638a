"""Size and power of the score test, and how often the warning of thin risk sets is given."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from scipy.special import chdtrc

import sknccs
from sknccs._protocol import fitted_hazards
from sknccs.models._api import chi_squared


class Setting(NamedTuple):
    n: int  # about 7% are cases
    n_markers: int
    skewed: bool = False
    effects: tuple = ()


SETTINGS = {
    "430 cases, 50 markers with no effect": Setting(6000, 50),
    "430 cases, 5 of 50 with an effect": Setting(6000, 50, effects=(0.16,) * 5),
    "110 cases, 3 log-normal with no effect": Setting(1550, 3, skewed=True),
    "110 cases, 1 log-normal with no effect": Setting(1550, 1, skewed=True),
    "110 cases, 1 normal with an effect": Setting(1550, 1, effects=(0.3,)),
}
PRACTICES = (1, 20, 100, 200, 500)


def follow(log_hazard, rate, rng):
    time, end = (
        rng.exponential(1 / (rate * np.exp(log_hazard))),
        rng.uniform(8, 14, len(log_hazard)),
    )
    return sknccs.make_outcome(time < end, np.minimum(time, end))


def fit(model, X, y):
    """The fitted model, and whether it warned of thin risk sets."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y)
    return model, any("too few sampled controls" in str(w.message) for w in caught)


def tests(seed, setting):
    rng = np.random.default_rng([seed, setting.n_markers])
    X = rng.normal(size=(setting.n, 1 + setting.n_markers))
    if setting.skewed:
        X[:, 1:] = np.exp(X[:, 1:])
    coef = np.r_[0.7, setting.effects]
    y = follow(X[:, : len(coef)] @ coef, 0.0055, rng)
    nested = sknccs.NCCSampler(2, random_state=rng).fit_resample(X, y)
    subcohort = sknccs.CaseCohortSampler(0.15, random_state=rng).fit_resample(X, y)
    row, tested = [], np.arange(1, X.shape[1])
    for model, sample in (
        (sknccs.IPWCoxRegressor(), nested),
        (sknccs.LangholzBorgan(), nested),
        (sknccs.CaseCohortCox(), subcohort),
    ):
        model, warned = fit(model, *sample)
        score = fitted_hazards(model).score_test(tested)
        wald = chi_squared(model.coef_[1:], model.covariance_[1:, 1:])
        row.append([score.p_value < 0.05, chdtrc(score.df, wald) < 0.05, warned])
    return row


def strata(seed):
    rng = np.random.default_rng([seed, 0])
    table = pd.DataFrame(
        {"x": rng.normal(size=50_000), "practice": rng.integers(1000, size=50_000)}
    )
    X, y = sknccs.NCCSampler(2, random_state=rng).fit_resample(
        table, follow(0.4 * table["x"], 0.003, rng)
    )
    rows = []
    for n in PRACTICES:
        model = sknccs.IPWCoxRegressor(strata="practice")
        model, warned = fit(model, X.assign(practice=X["practice"] % n), y)
        covers = abs(model.coef_[0] - 0.4) < 1.959964 * model.standard_errors_[0]
        rows.append([model.coef_[0], model._hazard.bias[0], 100 * covers, 100 * warned])
    return rows


def main():
    options = arguments(__doc__, 1000, [*SETTINGS, "strata"])
    models = pd.Index(["IPWCoxRegressor", "LangholzBorgan", "CaseCohortCox"], name="model")
    for name in options.only:
        if name == "strata":
            options.cohorts = max(options.cohorts // 10, 1)
            columns = ["mean estimate", "estimated bias", "coverage, %", "warned, %"]
            index = pd.Index(PRACTICES, name="strata")
            table = pd.DataFrame(np.mean(repeat(strata, options), axis=0), index, columns)
            print_table(table, f"A true 0.40, in {options.cohorts} studies of 1,700 cases", 3)
        else:
            rates = 100 * np.mean(repeat(tests, options, SETTINGS[name]), axis=0)
            table = pd.DataFrame(rates, models, ["score, %", "Wald, %", "warned, %"])
            print_table(table, f"{name}: rejections at 5% in {options.cohorts} studies", 1)


if __name__ == "__main__":
    main()
