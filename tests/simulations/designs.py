"""Bias and coverage of coefficients and absolute risks under every design.

Each cohort has a marker, age and sex, and two outcomes that do not compete. Unless a design says
otherwise, it draws two controls for each case of the first outcome, matched on sex.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, intervals_of, print_table, repeat

import sknccs
from sknccs import CaseCohortSampler, IPWCoxRegressor, NCCDesign, NCCSampler, make_outcome

COLUMNS = ["marker", "age", "sex"]
FIRST, SECOND = np.array([0.5, 0.5, 0.4]), np.array([-0.4, 0.3, -0.3])
RATE, HORIZON = 0.004, 10
PEOPLE = pd.DataFrame([[0.0, 0.0, 0], [1.0, 1.0, 1]], columns=COLUMNS)


@dataclass
class Cohort:
    X: pd.DataFrame
    censoring: np.ndarray
    rng: np.random.Generator

    @classmethod
    def simulate(cls, seed, n):
        rng = np.random.default_rng(seed)
        age = rng.uniform(-np.sqrt(3), np.sqrt(3), n)
        marker = 0.3 * age + rng.normal(0, np.sqrt(0.91), n)
        X = pd.DataFrame({"marker": marker, "age": age, "sex": rng.integers(0, 2, n)})
        cohort = cls(X, np.minimum(rng.exponential(20, n), 15), rng)
        cohort.y, cohort.other = cohort.outcome(FIRST), cohort.outcome(SECOND)
        return cohort

    def outcome(self, coef, frailty=1.0):
        time = self.rng.exponential(1 / (frailty * RATE * np.exp(self.X.to_numpy() @ coef)))
        return make_outcome(time <= self.censoring, np.minimum(time, self.censoring))

    def draw(self, y=None, rows=slice(None), **options):
        sampler = NCCSampler(2, match="sex", random_state=self.rng, **options)
        return sampler.fit(self.X[rows], (self.y if y is None else y)[rows]).design_

    def subcohort(self, **options):
        sampler = CaseCohortSampler(0.12, random_state=self.rng, **options)
        return sampler.fit(self.X, self.y).design_

    def unlinked(self):
        rows = self.draw().subjects
        return NCCDesign.from_unlinked(
            self.X.loc[rows], self.y[rows], self.X, self.y, n_controls=2, match="sex"
        )


def only_sizes(c):
    drawn = c.draw()
    rows = drawn.subjects
    return NCCDesign.from_sets(c.X.loc[rows], c.y[rows], drawn.sets, match="sex").align(c.X)


def unlinked_with_new_cases(c):
    design, is_case = c.unlinked(), c.other["event"]
    cases = c.X[is_case].set_axis(len(c.X) + np.arange(is_case.sum()))
    design = design.with_outcome(c.other[design.subjects])
    design = design.add_cases(cases.index, y=c.other[is_case], drop_duplicates=True)
    return design.align(pd.concat([c.X, cases]))


def overlapping(c):
    n = len(c.X)
    studies = [c.draw(rows=slice(n * 7 // 10)), c.draw(c.other, rows=slice(n * 4 // 10, n))]
    return sknccs.combine_designs(studies).with_outcome(c.y).add_cases(c.y["event"]).align(c.X)


def paired_organs(c):
    """Two organs with Clayton-dependent times; a person is a case at the first event."""
    shared = c.rng.gamma(1.0, size=len(c.X))
    hazard = np.log1p(c.rng.exponential(size=(2, len(c.X))) / shared)
    time = hazard / (RATE * np.exp(c.X.to_numpy() @ FIRST))
    first = time.min(axis=0)
    design = c.draw(make_outcome(first <= c.censoring, np.minimum(first, c.censoring)))
    organs = make_outcome((time <= c.censoring).ravel(), np.minimum(time, c.censoring).ravel())
    return design.with_outcome(organs, subject=np.tile(c.X.index, 2)).align(c.X)


def time_varying(c):
    """The marker takes a new value at time 5."""
    later = c.X.assign(marker=0.7 * c.X["marker"] + c.rng.normal(0, 0.7, len(c.X)))
    early, late = (
        c.rng.exponential(1 / (RATE * np.exp(X.to_numpy() @ FIRST))) for X in (c.X, later)
    )
    time = np.where(early <= 5, early, 5 + late)
    event, time = time <= c.censoring, np.minimum(time, c.censoring)
    split = time > 5
    rows = make_outcome(
        np.r_[event & ~split, event[split]],
        np.r_[np.minimum(time, 5), time[split]],
        np.r_[np.zeros(len(time)), np.full(split.sum(), 5.0)],
    )
    table = pd.concat([c.X, later[split]])
    return c.draw(make_outcome(event, time)).with_outcome(rows, subject=table.index).align(table)


def subgroup(c):
    X, y = c.draw().align(c.X)
    return X[X["age"] > -0.5], y[X["age"] > -0.5]


def failed_assays(c):
    design = c.draw()
    X, y = design.align(c.X)
    failed = c.rng.random(len(X)) < np.where(y["event"], 0.1, 0.2 + 0.15 * X["sex"])
    return design.drop_unmeasured(failed).align(c.X)


def of_events(events, fraction=0.5):
    return lambda c: c.draw(case_fraction=fraction).reweight(events=events).align(c.X)


def estimated(method):
    return lambda c: c.draw(caliper={"age": 0.3}).reweight(method).align(c.X)


def case_cohort(c):
    return c.subcohort().align(c.X)


def stratified(c):
    return c.subcohort(strata="sex", allocation="cases").align(c.X)


def cox():
    return IPWCoxRegressor()


def matched():
    return sknccs.LangholzBorgan()


def method(name):
    return lambda: sknccs.CaseCohortCox(name)


# name: how to get X and y from a cohort, the model, and the true coefficients
DESIGNS = {
    "horvitz-thompson": (of_events("horvitz-thompson"), cox, FIRST),
    "case-fraction": (of_events("case-fraction"), cox, FIRST),
    "samuelsen": (of_events("samuelsen"), cox, FIRST),
    "fraction-by-stratum": (of_events(None, {0: 0.8, 1: 0.3}), cox, FIRST),
    "fraction-langholz-borgan": (of_events(None), matched, FIRST),
    "time-specific-glm": (
        of_events(None),
        lambda: sknccs.TimeSpecificGLM(HORIZON, link="cloglog"),
        FIRST,
    ),
    "case-cohort": (case_cohort, cox, FIRST),
    "prentice": (case_cohort, method("prentice"), FIRST),
    "self-prentice": (case_cohort, method("self-prentice"), FIRST),
    "barlow": (case_cohort, method("barlow"), FIRST),
    "borgan-i": (stratified, method("borgan-i"), FIRST),
    "borgan-ii": (stratified, method("borgan-ii"), FIRST),
    "glm": (estimated("glm"), cox, FIRST),
    "glm-log-time": (
        lambda c: (
            c.draw(caliper={"age": 0.3}).reweight("glm", auxiliary=np.log(c.y["time"])).align(c.X)
        ),
        cox,
        FIRST,
    ),
    "gam": (estimated("gam"), cox, FIRST),
    "local": (estimated("local"), cox, FIRST),
    "reused": (lambda c: c.draw().with_outcome(c.other).align(c.X), cox, SECOND),
    "reused-add-cases": (
        lambda c: c.draw().with_outcome(c.other).add_cases(c.other["event"]).align(c.X),
        cox,
        SECOND,
    ),
    "reused-controls-only": (
        lambda c: (
            c.draw().controls_only().with_outcome(c.other).add_cases(c.other["event"]).align(c.X)
        ),
        cox,
        SECOND,
    ),
    "combined": (overlapping, cox, FIRST),
    "unlinked": (lambda c: c.unlinked().align(c.X), cox, FIRST),
    "only-sizes": (only_sizes, cox, FIRST),
    "only-sizes-langholz-borgan": (only_sizes, matched, FIRST),
    "only-sets": (lambda c: NCCDesign.from_matched(c.draw().sets).align(c.X), matched, FIRST),
    "unlinked-new-cases": (unlinked_with_new_cases, cox, SECOND),
    "paired-organs": (paired_organs, cox, FIRST),
    "time-varying": (time_varying, cox, FIRST),
    "subgroup": (subgroup, cox, FIRST),
    "subgroup-langholz-borgan": (subgroup, matched, FIRST),
    "unmeasured": (failed_assays, cox, FIRST),
    "unmeasured-langholz-borgan": (failed_assays, matched, FIRST),
}


def study(seed, name, n):
    sample, make_model, _ = DESIGNS[name]
    model = make_model().fit(*sample(Cohort.simulate(seed, n)))
    if name == "only-sets":
        table = model.summary()
        rows = np.c_[table[["coefficient", "standard_error"]], np.log(table[["lower", "upper"]])]
        return np.r_[rows, np.full((len(PEOPLE), 4), np.nan)]
    return intervals_of(model, PEOPLE, HORIZON)


def main():
    options = arguments(__doc__, 1000, DESIGNS, size=10_000)
    rows = {}
    for name in options.only:
        coef = DESIGNS[name][2]
        risk = -np.expm1(-RATE * HORIZON * np.exp(PEOPLE.to_numpy() @ coef))
        truth = pd.Series([*coef, *risk], [*COLUMNS, "low risk", "high risk"])
        table = calibration_of(repeat(study, options, name, options.size), truth)
        ratio, coverage = table["SE / SD"], table["coverage, %"]
        rows[name] = {
            "largest bias / SD": table["bias / SD"].abs().max(),
            "SE / SD": f"{ratio.min():.2f} to {ratio.max():.2f}",
            "coverage, %": f"{coverage.min():.1f} to {coverage.max():.1f}",
        }
        if len(options.only) == 1:
            print_table(table.rename_axis("quantity"), name)
    title = f"{options.cohorts:,} cohorts of {options.size:,}: three coefficients and two risks"
    print_table(pd.DataFrame(rows).T.rename_axis("design"), title)


if __name__ == "__main__":
    main()
