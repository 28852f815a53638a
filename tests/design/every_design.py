"""One small design of every kind, from a synthetic cohort."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from sknccs import (
    CaseCohortDesign,
    CaseCohortSampler,
    DesignWarning,
    NCCDesign,
    NCCSampler,
    combine_designs,
    make_outcome,
)
from sknccs.design import TwoPhaseDesign

N = 240


@cache
def cohort():
    """The table, with its columns of follow-up for the first outcome and for a second."""
    rng = np.random.default_rng(20)
    table = pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], N),
            "age": rng.integers(50, 70, N).astype(float),
            "marker": rng.normal(size=N).round(2),
            "entry": rng.uniform(0, 1, N).round(2),
        },
        index=pd.Index([f"P{k:03d}" for k in range(N)], name="id"),
    )
    leaves = rng.uniform(4, 10, N)
    for suffix, scale in (("", 40), ("2", 50)):
        onset = 0.01 + rng.exponential(scale * np.exp(-0.6 * table["marker"]))
        table[f"event{suffix}"] = onset < leaves
        table[f"exit{suffix}"] = (table["entry"] + np.minimum(onset, leaves)).round(2)
    return table


def outcome(table, suffix=""):
    return make_outcome(table[f"event{suffix}"], table[f"exit{suffix}"], table["entry"])


def draw(table=None, seed=0, **options):
    table = cohort() if table is None else table
    options = {"n_controls": 2, "match": "sex"} | options
    return NCCSampler(random_state=seed, **options).fit(table, outcome(table)).design_


@cache
def visits():
    """Two consecutive rows for each person, with `treated` changing between them."""
    table = cohort()
    middle = (table["entry"] + table["exit"]) / 2
    rows = pd.concat([table.assign(exit=middle, event=False), table.assign(entry=middle)])
    return rows.assign(treated=np.random.default_rng(21).random(2 * N) < 0.4)


def _draw_visits(**options):
    sampler = NCCSampler(3, random_state=0, **options)
    return sampler.fit(visits(), outcome(visits()), subject="id").design_


@cache
def designs():
    """The designs by name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return _build(cohort()) | protocols()


@cache
def protocols():
    """The designs that need version 2 of the file format."""
    table = cohort().assign(proxy=cohort()["marker"] + cohort()["age"] % 3 > 1)
    measured = np.random.default_rng(22).random(N) < np.where(table["event"], 0.85, 0.45)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return {
            "never_reused": draw(reuse_controls=False),
            "never_cases": draw(later_cases="exclude"),
            "counter_matched": draw(table, n_controls=3, counter_match="proxy"),
            "changing_values": _draw_visits(match="treated"),
            "every_protocol": _draw_visits(
                caliper={"age": 8},
                counter_match="treated",
                reuse_controls=False,
                later_cases="exclude",
                entry_ties="include",
            ),
            "two_phase": TwoPhaseDesign.from_indicator(
                table, outcome(table), measured, strata="sex"
            ),
        }


def _later_steps():
    """The designs that need version 3 of the file format."""
    table = cohort()
    end = 5 + 3 * (np.arange(N) % 2)
    earlier = table.assign(event=table["event"] & (table["exit"] <= end))
    first = draw(earlier.assign(exit=np.minimum(table["exit"], end)))
    gone = first.subjects[~table.loc[first.subjects, "event"]][::8]
    sampler = NCCSampler(2, match="sex", random_state=0)
    return {
        "lagged": draw().with_lag(0.4),
        "in_waves": sampler.fit(table, outcome(table), keep=first, unavailable=gone).design_,
    }


@cache
def extras():
    """Designs with the other things that versions 2 and 3 store, for the tests of files."""
    table, countered = cohort(), protocols()["counter_matched"]
    born = pd.Timestamp("1950-01-01")
    entry, end = (born + pd.to_timedelta(365 * (50 + table[c]), "D") for c in ("entry", "exit"))
    ages = make_outcome(table["event"], end, entry, origin=born, unit="years", is_age=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return {
            "ages": NCCSampler(random_state=0).fit(table, ages).design_,
            "row_numbers": draw(table.reset_index()),
            "offsets_only": NCCDesign.from_matched(countered.sets),
            **_later_steps(),
        }


def _build(table):
    y, y2, plain = outcome(table), outcome(table, "2"), draw()
    sample = table.loc[plain.subjects]
    unlinked = NCCDesign.from_unlinked(sample, outcome(sample), table, y, n_controls=2, match="sex")
    new_cases = table[table["event2"]].rename(index="new-{}".format)
    case_cohort = CaseCohortSampler(60, strata="sex", random_state=0).fit(table, y).design_
    measured = table.loc[case_cohort.subjects]
    fraction = draw(caliper={"age": 4}, case_fraction={"female": 0.6, "male": 0.8})
    other = NCCSampler(1, random_state=1).fit(table[60:], y2[60:]).design_
    both = np.r_[table["event"], table["event2"]], np.r_[table["exit"], table["exit2"]]
    paired = make_outcome(*both, np.tile(table["entry"], 2))
    return {
        "sampled": plain,
        "calipers_and_fractions": fraction,
        "case_fraction_weights": fraction.reweight(events="case-fraction"),
        "samuelsen_weights": fraction.reweight(events="samuelsen"),
        "short_sets": draw(n_controls=4, caliper={"age": 0}, tied_cases="exclude"),
        "n_at_risk_only": NCCDesign.from_sets(sample, outcome(sample), plain.sets, match="sex"),
        "matched_only": NCCDesign.from_matched(plain.sets),
        "indicator": NCCDesign.from_indicator(
            table, y, table.index.isin(plain.subjects), n_controls=2, match="sex"
        ),
        "unlinked": unlinked,
        "unlinked_added_cases": unlinked.with_outcome(outcome(sample, "2")).add_cases(
            new_cases.index, y=outcome(new_cases, "2"), drop_duplicates=True
        ),
        "reused_added_cases": plain.with_outcome(y2).add_cases(table["event2"]),
        "case_cohort": case_cohort,
        "case_cohort_sample_only": CaseCohortDesign.from_indicator(
            measured,
            outcome(measured),
            measured.index.isin(case_cohort.subcohort),
            strata="sex",
            cohort_size=table["sex"].value_counts().to_dict(),
        ),
        "glm": plain.reweight("glm", auxiliary=table[["age"]]),
        "gam": plain.reweight("gam"),
        "local": plain.reweight("local"),
        "controls_only": plain.controls_only(),
        "several_rows": plain.with_outcome(outcome(visits()), subject=np.tile(table.index, 2)),
        "paired_organs": plain.with_outcome(paired, subject=np.tile(table.index, 2)),
        "combined": combine_designs([draw(table[:180]), draw(table[60:], seed=1)]),
        "combined_kinds": combine_designs([plain, other, case_cohort]),
        "combined_no_outcome": combine_designs([draw(table[:180]), other]),
        "unmeasured": plain.drop_unmeasured(plain.subjects[::9]),
        "calibrated": plain.calibrate(table[["age", "sex"]]),
    }
