"""Intervals and tests in small studies, with normal, skewed and rare markers.

The cohort is 25 times its cases. A confounder, known for everyone, has the coefficient 0.6, and
matching is on five groups of it. The markers with no effect are all tried on the normal one's draw.
"""

import warnings
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs

MARKERS = {  # how a standard normal becomes the marker, and the marker's coefficient
    "normal": (lambda e: e, 0.5),
    "log-normal": (lambda e: np.exp(0.7 * e), 0.5),
    "2% carriers": (lambda e: 1.0 * (e > 2.054), 0.7),
}
NULL_MARKERS = {
    "normal": lambda e: e,
    "log-normal": np.exp,
    "2% carriers": lambda e: 1.0 * (e > 2.054),
    "0.5% carriers": lambda e: 1.0 * (e > 2.576),
}
CONFOUNDER, HORIZON = 0.6, 8
PEOPLE = np.array([[0.0, 1.0], [1.0, 2.5]])


def related(z, rng):
    return 0.3 * z + np.sqrt(0.91) * rng.normal(size=len(z))


class Cohort:
    """Exponential event times, at the rate that gives about this many cases."""

    def __init__(self, seed, marker, n_cases, delayed=False):
        self.rng = rng = np.random.default_rng([seed, n_cases, list(MARKERS).index(marker)])
        transform, effect = MARKERS[marker]
        z = rng.normal(size=25 * n_cases)
        self.X, self.coef = np.c_[z, transform(related(z, rng))], np.array([CONFOUNDER, effect])
        self.rate = {"normal": 0.00275, "log-normal": 0.00144, "2% carriers": 0.0032}[marker]
        time = rng.exponential(1 / (self.rate * np.exp(self.X @ self.coef)))
        end = np.minimum(rng.exponential(40, len(z)), 12)
        self.event, self.time = time <= end, np.minimum(time, end)
        self.entry = rng.uniform(0, 15, len(z)) if delayed else None
        exit_time = self.time + self.entry if delayed else self.time
        self.y = sknccs.make_outcome(self.event, exit_time, self.entry)
        self.table = pd.DataFrame({"z": z, "group": np.digitize(z, [-0.67, 0, 0.67, 1.3])})

    def draw(self, n_controls=1, matched=False, **options):
        match = "group" if matched else None
        sampler = sknccs.NCCSampler(n_controls, match=match, random_state=self.rng, **options)
        return sampler.fit(self.table, self.y).design_

    def subcohort(self):
        return sknccs.CaseCohortSampler(0.05, random_state=self.rng).fit(self.table, self.y).design_


def error_and_warning(X, y, truth):
    """The marker's error in standard errors, with and without the allowance; and if it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = sknccs.IPWCoxRegressor().fit(X, y)
        except ValueError:  # no carrier among the cases, or in the sample
            return [np.nan] * 3
    fit = model._hazard
    variances = fit.covariance[1, 1] - np.array([0, fit.added_covariance[1, 1]])
    return [
        *(model.coef_[1] - truth) / np.sqrt(variances),
        any("handful" in str(w.message) for w in caught),
    ]


def marker_study(seed, n_cases, n_controls, matched):
    results = []
    for marker in MARKERS:
        cohort = Cohort(seed, marker, n_cases)
        design = cohort.draw(n_controls, matched)
        X, y = cohort.X[design.subjects], design.y
        results.append(error_and_warning(X, y, cohort.coef[1]))
        if marker == "normal":
            z = X[:, 0]
            nulls = [np.c_[z, f(related(z, cohort.rng))] for f in NULL_MARKERS.values()]
            null_results = [error_and_warning(table, y, 0) for table in nulls]
    return results + null_results


def marker_table(results):
    rows = []
    for column in np.moveaxis(np.array(results), 1, 0):
        z, large_sample, warned = np.abs(column[~np.isnan(column[:, 0])]).T
        quiet = z[warned == 0]
        rows.append(
            {
                "fitted": len(z),
                "large-sample coverage, %": 100 * np.mean(large_sample < 1.959964),
                "coverage, %": 100 * np.mean(z < 1.959964),
                "warned, %": 100 * warned.mean(),
                "unwarned": len(quiet),
                "of those, miss": int(np.sum(quiet > 1.959964)),
                "of those, p < 0.001": int(np.sum(quiet > 3.290527)),
            }
        )
    names = [*MARKERS, *(f"{name}, no effect" for name in NULL_MARKERS)]
    return pd.DataFrame(rows, pd.Index(names, name="marker"))


def calibrated(cohort):
    return cohort.draw().calibrate(cohort.table[["z"]])


def cox():
    return sknccs.IPWCoxRegressor()


DESIGNS = {  # how to draw, and the model
    "unmatched": (Cohort.draw, cox),
    "caliper": (lambda c: c.draw(caliper={"z": 0.3}), cox),
    "delayed-entry": (lambda c: c.draw(matched=True), cox),
    "calibrated": (calibrated, cox),
    "half-the-events": (lambda c: c.draw(2, case_fraction=0.5), cox),
    "case-cohort": (Cohort.subcohort, cox),
    "prentice": (Cohort.subcohort, lambda: sknccs.CaseCohortCox("prentice")),
    "barlow": (Cohort.subcohort, lambda: sknccs.CaseCohortCox("barlow")),
    "time-specific-glm": (Cohort.draw, lambda: sknccs.TimeSpecificGLM(HORIZON, link="cloglog")),
    "competing-risks": (None, None),
    "perturb": (Cohort.draw, cox),
}


def competing_study(cohort):
    """A second cause, as common as the first at the reference values, and unrelated to `X`."""
    other = cohort.rng.exponential(1 / cohort.rate, len(cohort.X))
    cause = np.where(other < cohort.time, 2, cohort.event)
    cohort.y = sknccs.make_outcome(cause, np.minimum(other, cohort.time))
    design = cohort.draw()
    model = sknccs.CompetingRisks(cox(), cause=1).fit(cohort.X[design.subjects], design.y)
    own = model.estimators_[1]
    risks = model.predict_risk_interval
    joint = SimpleNamespace(
        coef_=own.coef_, standard_errors_=own.standard_errors_, predict_risk_interval=risks
    )
    return intervals_of(joint, PEOPLE, HORIZON)


def perturbed_intervals(model, X, y, seed):
    def statistics(model, X, y):
        risk = model.predict_cumulative_risk(PEOPLE, HORIZON)
        return np.r_[model.coef_, np.log(-np.log1p(-risk))]

    options = {"n_resamples": 60, "random_state": seed, "progress": False}
    table = sknccs.perturb(model, X, y, statistics, **options).to_frame().to_numpy().copy()
    hazard = np.exp(table[2:, [0, 2, 3]])
    table[2:, 1] *= hazard[:, 0] * np.exp(-hazard[:, 0])
    table[2:, [0, 2, 3]] = -np.expm1(-hazard)
    return table


def design_study(seed, name, n_cases):
    cohort = Cohort(seed, "log-normal", n_cases, delayed=name == "delayed-entry")
    if name == "competing-risks":
        return competing_study(cohort)
    draw, model = DESIGNS[name]
    try:
        design = draw(cohort)
    except ValueError:  # raking on five totals fails now and then
        return None
    X, y = cohort.X[design.subjects], design.y
    if name == "perturb":
        return perturbed_intervals(model(), X, y, seed)
    start = {"start": 6} if name == "delayed-entry" else {}
    return intervals_of(model().fit(X, y), PEOPLE, HORIZON, **start)


def design_truth(name):
    cohort = Cohort(0, "log-normal", 10)
    own = cohort.rate * np.exp(PEOPLE @ cohort.coef)
    total = own + cohort.rate * (name == "competing-risks")
    risk = own / total * -np.expm1(-total * HORIZON)
    return pd.Series([*cohort.coef, *risk], ["confounder", "marker", "low risk", "high risk"])


def main():
    options = arguments(__doc__, 1000, ["markers", *DESIGNS], cases=100)
    if "markers" in options.only:
        for n_cases, n_controls, matched in product((300, 100, 50), (1, 2), (False, True)):
            results = repeat(marker_study, options, n_cases, n_controls, matched)
            title = f"{n_cases} cases, {n_controls} controls, {'' if matched else 'un'}matched"
            print_table(marker_table(results), title, digits=1)
    for name in (name for name in options.only if name in DESIGNS):
        results = repeat(design_study, options, name, options.cases)
        table = calibration_of([r for r in results if r is not None], design_truth(name))
        print_table(table.rename_axis("quantity"), f"{name}: {options.cases} cases, log-normal")


if __name__ == "__main__":
    main()
