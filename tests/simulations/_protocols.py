"""Studies that are described correctly, and studies that are not, for the protocol checks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sknccs import (
    CaseCohortDesign,
    CaseCohortSampler,
    NCCDesign,
    NCCSampler,
    TwoPhaseDesign,
    make_outcome,
)


@dataclass
class Cohort:
    """A register with columns of every kind, dropout, and about 7% cases."""

    X: pd.DataFrame
    y: np.ndarray
    rng: np.random.Generator

    @classmethod
    def simulate(cls, seed, n, scale="study"):
        """`scale` is "study", "years" (whole years, so many ties), "age" or "competing"."""
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(
            {
                "age": rng.uniform(40, 70, n).round(1),
                "sex": rng.choice(["female", "male"], n),
                "centre": rng.choice(6, n, p=[0.4, 0.25, 0.15, 0.1, 0.08, 0.02]),
                "crp": rng.lognormal(0, 1.2, n),
                "carrier": rng.random(n) < 0.01,
                "smoker": rng.random(n) < 0.3,
                "bmi": np.where(rng.random(n) < 0.05, np.nan, rng.normal(26, 4, n)),
            }
        )
        risk = 0.06 * (X["age"] - 55) + 0.6 * X["smoker"] + 0.4 * (X["sex"] == "male")
        onset = rng.exponential(260 / np.exp(risk))
        leaves = rng.exponential(25 / np.exp(0.03 * (X["age"] - 55)))
        time = np.minimum(np.minimum(onset, leaves), 12)
        cause = np.select([time == onset, (time == leaves) & (scale == "competing")], [1, 2], 0)
        time = np.ceil(time) if scale == "years" else time
        entry = X["age"].to_numpy() if scale == "age" else None
        return cls(X, make_outcome(cause, time if entry is None else entry + time, entry), rng)

    @property
    def is_case(self):
        return self.y["cause"] == 1 if "cause" in self.y.dtype.names else self.y["event"]

    def draw(self, m=2, among=None, **options):
        """The sets of a study in which only the people `among` could be cases or controls."""
        rows = slice(None) if among is None else np.asarray(among)
        sampler = NCCSampler(m, cause=1, random_state=self.rng, **options)
        return sampler.fit(self.X[rows], self.y[rows]).design_.sets

    def draw_controls_among(self, allowed, m=2):
        """Every case, with controls who are at risk and `allowed`: a mask, or one for each time."""
        time, rows = self.y["time"], []
        for k, case in enumerate(np.flatnonzero(self.is_case)):
            mask = allowed(time[case]) if callable(allowed) else np.asarray(allowed)
            pool = np.flatnonzero((time > time[case]) & mask)
            rows += [(k, case, True), *((k, j, False) for j in self.rng.choice(pool, m, False))]
        sets = pd.DataFrame(rows, columns=["set", "subject", "is_case"])
        at_risk = (time >= time[self.is_case][:, None]).sum(axis=1)
        return sets.assign(n_at_risk=at_risk[sets["set"]])

    def from_sets(self, sets, **options):
        return NCCDesign.from_sets(self.X, self.y, sets[["set", "subject", "is_case"]], **options)

    def from_sample(self, sets, **options):
        rows = self.X.index.isin(sets["subject"])
        return NCCDesign.from_sets(self.X[rows], self.y[rows], sets, **options)

    def from_indicator(self, sets, m=2, **options):
        sampled, cases = (self.X.index.isin(s["subject"]) for s in (sets, sets[sets["is_case"]]))
        return NCCDesign.from_indicator(
            self.X, self.y, sampled, n_controls=m, cases=cases, **options
        )

    def from_unlinked(self, sets, y=None, **options):
        rows = self.X.index.isin(sets["subject"])
        sample = self.X[rows], (self.y if y is None else y)[rows]
        return NCCDesign.from_unlinked(
            *sample, self.X, self.y, n_controls=2, cases=self.is_case[rows], **options
        )

    def subcohort(self, **options):
        sampler = CaseCohortSampler(0.12, cause=1, random_state=self.rng, **options)
        return self.X.index.isin(sampler.fit(self.X, self.y).design_.subcohort)

    def case_cohort(self, members, **options):
        return CaseCohortDesign.from_indicator(self.X, self.y, members, cause=1, **options)

    def frequency_matched(self, column, share_of_cases=1.0):
        """Two non-cases for each measured case, within each value of the column."""
        measured = np.zeros(len(self.X), dtype=bool)
        for rows in self.X.groupby(column).indices.values():
            cases, others = rows[self.is_case[rows]], rows[~self.is_case[rows]]
            n = int(np.ceil(share_of_cases * len(cases)))
            measured[self.rng.choice(cases, n, replace=False)] = True
            measured[self.rng.choice(others, min(max(2 * n, 2), len(others)), False)] = True
        return measured

    def two_phase(self, measured, **options):
        return TwoPhaseDesign.from_indicator(self.X, self.y, measured, cause=1, **options)

    @property
    def has_blood(self):
        """Stored blood, which smokers have less often. It is no column of `X`."""
        return self.rng.random(len(self.X)) < np.where(self.X["smoker"], 0.4, 0.9)

    @property
    def stays(self):
        return self.y["time"] == self.y["time"].max()


def _same(constructor, **rule):
    return lambda c: getattr(c, constructor)(c.draw(**rule), **rule)


def _cut(constructor, after=0.0):
    """Controls are followed until `after` their last index date."""

    def build(c):
        sets = c.draw()
        index_date = sets.groupby("subject")["time"].max().reindex(c.X.index, fill_value=np.inf)
        time = np.where(c.is_case, c.y["time"], np.minimum(c.y["time"], index_date + after))
        y = make_outcome(c.is_case, time)
        if constructor == "from_unlinked":
            return c.from_unlinked(sets, y)
        return getattr(Cohort(c.X, y, c.rng), constructor)(sets)

    return build


def _survive_two_years(c):
    """A control had to be in the study two years after the case, or at its end."""
    time = c.y["time"]
    return c.from_sets(c.draw_controls_among(lambda t: time >= min(t + 2, time.max())))


def _subcohort_alone(c):
    members = c.subcohort()
    rows = members | c.is_case
    return CaseCohortDesign.from_indicator(
        c.X[rows], c.y[rows], members[rows], cause=1, cohort_size=len(c.X)
    )


BOTH = {"reuse_controls": False, "later_cases": "exclude"}
CORRECT = {
    "sets": _same("from_sets"),
    "sets, matched": _same("from_sets", match="sex", caliper={"age": 5}),
    "sets, never reused": _same("from_sets", reuse_controls=False, match="sex"),
    "sets, never cases": _same("from_sets", later_cases="exclude"),
    "sets, neither": _same("from_sets", **BOTH),
    "sets, counter-matched": lambda c: c.from_sets(
        c.draw(1, counter_match="smoker"), counter_match="smoker"
    ),
    "sets, half of the events": lambda c: c.from_sets(c.draw(case_fraction=0.5)),
    "sets without the cohort": _same("from_sample", match="sex"),
    "sets without the cohort, neither": _same("from_sample", **BOTH),
    "indicator": _same("from_indicator", match="sex"),
    "indicator, never cases": _same("from_indicator", later_cases="exclude"),
    "unlinked": _same("from_unlinked", match="sex"),
    "case-cohort": lambda c: c.case_cohort(c.subcohort()),
    "case-cohort, stratified": lambda c: c.case_cohort(
        c.subcohort(strata="smoker", allocation="cases"), strata="smoker"
    ),
    "case-cohort without the cohort": _subcohort_alone,
    "two-phase": lambda c: c.two_phase(c.frequency_matched("smoker"), strata="smoker"),
    "two-phase, half of the cases": lambda c: c.two_phase(
        c.frequency_matched("sex", 0.5), strata="sex"
    ),
}

# How to build each, and a pattern for the cause or the argument that its warning must name.
REUSE, LATER = "`reuse_controls=False`", '`later_cases="exclude"`'
MISDESCRIBED = {
    "never reused": (lambda c: c.from_sets(c.draw(reuse_controls=False)), f"pass {REUSE}\\."),
    "never cases": (lambda c: c.from_sets(c.draw(later_cases="exclude")), f"pass {LATER}\\."),
    "neither": (lambda c: c.from_sets(c.draw(**BOTH)), f"{REUSE} and {LATER}"),
    "never reused, no cohort": (lambda c: c.from_sample(c.draw(reuse_controls=False)), REUSE),
    "never cases, no cohort": (lambda c: c.from_sample(c.draw(later_cases="exclude")), LATER),
    "never reused, indicator": (
        lambda c: c.from_indicator(c.draw(reuse_controls=False)),
        "reuse_controls=False",
    ),
    "neither, indicator": (lambda c: c.from_indicator(c.draw(**BOTH)), LATER),
    "neither, unlinked": (lambda c: c.from_unlinked(c.draw(**BOTH)), LATER),
    "blood needed": (
        lambda c: c.from_sets(c.draw_controls_among(c.has_blood)),
        "'smoker'.*restrict the cohort",
    ),
    "blood needed, indicator": (
        lambda c: c.from_indicator(c.draw_controls_among(c.has_blood)),
        "'smoker'.*restrict the cohort",
    ),
    "one centre gave no controls": (
        lambda c: c.from_sets(c.draw_controls_among(c.X["centre"] != 2)),
        "None of .* have 'centre' equal to 2.*restrict the cohort",
    ),
    "event-free at the end": (
        lambda c: c.from_sets(c.draw_controls_among(c.stays)),
        "event-free until",
    ),
    "event-free at the end, no cohort": (
        lambda c: c.from_sample(c.draw_controls_among(c.stays)),
        "stay at risk longer",
    ),
    "in the study two years on": (_survive_two_years, "event-free until|stay alive"),
    "followed to the index date": (_cut("from_sets"), "ends on their index date"),
    "followed to the index date, no cohort": (_cut("from_sample"), "ends on their index date"),
    "followed to the index date, indicator": (_cut("from_indicator"), "their own exit"),
    "followed to the index date, unlinked": (_cut("from_unlinked"), "their own exit"),
    "followed for one more year": (_cut("from_sets", 1), "their own exit"),
    "followed for one more year, no cohort": (_cut("from_sample", 1), "only a while"),
    "cases too needed blood": (
        lambda c: c.from_sets(c.draw(among=c.has_blood)),
        "'smoker'.*restrict the cohort",
    ),
    "matching left out, indicator": (
        lambda c: c.from_indicator(c.draw(caliper={"age": 3})),
        "'age'.*`caliper`",
    ),
    "counter-matching left out": (
        lambda c: c.from_sets(c.draw(1, counter_match="smoker")),
        "counter_match='smoker'",
    ),
    "frequency matched, as nested": (
        lambda c: NCCDesign.from_indicator(c.X, c.y, c.frequency_matched("sex"), n_controls=2),
        "TwoPhaseDesign",
    ),
    "subcohort without its cases": (
        lambda c: c.case_cohort(c.subcohort() & ~c.is_case),
        "leave out its cases",
    ),
    "subcohort with every case": (
        lambda c: c.case_cohort(c.subcohort() | c.is_case),
        "mark every case",
    ),
    "subcohort's strata left out": (
        lambda c: c.case_cohort(c.subcohort(strata="smoker", allocation="cases")),
        "'smoker'.*`strata`",
    ),
    "subcohort needed blood": (
        lambda c: c.case_cohort(c.subcohort() & c.has_blood),
        "'smoker'.*restrict the cohort",
    ),
    "two-phase strata left out": (
        lambda c: c.two_phase(c.frequency_matched("smoker")),
        "'smoker'.*`strata`",
    ),
}
