"""How often rows are reported as paired with the wrong people, when they are and when they are not.

The tables have no labels, and their covariates have many ties, so only the columns can tell.
"""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

from sknccs import CaseCohortSampler, NCCSampler, make_outcome
from sknccs._warnings import collected
from sknccs.outcome._api import check_aligned, read_outcome

COVARIATES = ["sex", "age", "stage", "marker"]


def cohort(rng, n):
    """Whole-number ages and months, on the time scale of age in half of the cohorts."""
    table = pd.DataFrame({"sex": rng.integers(0, 2, n), "age": rng.integers(40, 70, n)})
    table["stage"], table["marker"] = rng.integers(1, 6, n), rng.lognormal(size=n).round(1)
    onset = np.ceil(rng.exponential(1200 / np.sqrt(0.1 + table["marker"]))) / 12
    entry = table["age"] if rng.random() < 0.5 else None
    table["event"], table["time"] = (
        onset < 10,
        np.minimum(onset, 10) + (0 if entry is None else entry),
    )
    return table, make_outcome(table["event"], table["time"], entry)


def is_reported(program):
    with collected() as messages:
        program()
    return any("wrong people" in text or "different people" in text for text in messages.values())


def study(seed, n):
    rng = np.random.default_rng(seed)
    table, y = cohort(rng, n)
    samplers = [
        NCCSampler(2),
        NCCSampler(2, match="sex", caliper={"age": 5}),
        CaseCohortSampler(0.3),
    ]
    sampler = samplers[seed % 3].set_params(random_state=seed)
    with collected():
        design = sampler.fit(table, y).design_
    X, y_sample = design.align(table[COVARIATES])
    order, fold = rng.permutation(n), rng.random(len(X)) < 0.7
    moved, shuffled = (t.sample(frac=1, random_state=seed, ignore_index=True) for t in (table, X))
    grouped = X.assign(age=X["age"] // 5 * 5, marker=np.log1p(X["marker"])).reset_index(drop=True)

    def check(X, y):
        check_aligned(X, y, read_outcome(y))

    programs = {
        "right: cohort and y sorted alike": lambda: sampler.fit(
            table.iloc[order].reset_index(drop=True), y[order]
        ),
        "right: covariates alone": lambda: sampler.fit(table[COVARIATES], y),
        "right: a new column aligned": lambda: design.align(
            pd.DataFrame({"stage": rng.integers(1, 6, n)})
        ),
        "right: recoded after align": lambda: check(grouped, y_sample),
        "right: a fold of that": lambda: check(grouped[["age", "marker"]][fold], y_sample[fold]),
        "right: a fold of an array": lambda: check(X.to_numpy()[fold, ::-1], y_sample[fold]),
        "wrong: the cohort": lambda: sampler.fit(moved, y),
        "wrong: the table to align": lambda: design.align(moved[COVARIATES]),
        "wrong: after align": lambda: check(shuffled, y_sample),
        "wrong: a fold of an array": lambda: check(shuffled.to_numpy()[fold], y_sample[fold]),
    }
    return {name: is_reported(program) for name, program in programs.items()}


if __name__ == "__main__":
    options = arguments(__doc__, 500)
    table = {n: 100 * pd.DataFrame(repeat(study, options, n)).mean() for n in (200, 2000)}
    title = f"Per cent of {options.cohorts} studies reported, by the size of the cohort."
    print_table(pd.DataFrame(table).rename_axis("pairing"), title, 1)
