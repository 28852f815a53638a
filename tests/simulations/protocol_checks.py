"""How often the checks of a protocol warn of correct studies, and find misdescribed ones.

Correct studies cycle through three sizes of cohort and four kinds of follow-up. Warnings of short
sets and of people who could never be sampled are counted apart: they are true of correct studies.
"""

import re
import warnings

import numpy as np
import pandas as pd
from _protocols import CORRECT, MISDESCRIBED, Cohort
from _runner import arguments, print_table

SIZES, SCALES = (800, 2000, 6000), ("study", "years", "age", "competing")


def messages(build, cohort):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            build(cohort)
        except ValueError as error:
            return {str(error)}
    return {str(warning.message) for warning in caught if "short of" not in str(warning.message)}


def correct(seed):
    cohort = Cohort.simulate(seed, SIZES[seed % 3], SCALES[seed % 4])
    for name, build in CORRECT.items():
        found = messages(build, cohort)
        unreached = {text for text in found if "could never be sampled" in text}
        # The person-time's limit is not chance: it marks matching that is too fine.
        few = ["person-time belongs to" not in text for text in unreached]
        yield name, bool(found - unreached), any(few), not all(few)


def misdescribed(seed, n):
    cohort = Cohort.simulate(seed, n)
    for name, (build, pattern) in MISDESCRIBED.items():
        found = messages(build, cohort)
        yield name, bool(found), any(re.search(pattern, text) for text in found), len(found) > 1


def percentages(rows, columns):
    table = pd.DataFrame(rows, columns=["study", *columns]).set_index("study") * 100.0
    means = table.groupby("study", sort=False).mean()
    means.loc["all"] = np.mean(table, axis=0)
    return means


def main():
    options = arguments(__doc__, 600, ["correct", "misdescribed"], size=6000)
    seeds = range(options.first_seed, options.first_seed + options.cohorts)
    if "correct" in options.only:
        rows = [row for seed in seeds for row in correct(seed)]
        columns = ["false alarm, %", "unreached people or events, %", "unreached person-time, %"]
        print_table(percentages(rows, columns), f"{len(seeds):,} correct studies of each design")
    if "misdescribed" in options.only:
        seeds = seeds[: max(len(seeds) // 6, 1)]
        rows = [row for seed in seeds for row in misdescribed(seed, options.size)]
        columns = ["warned, %", "cause named, %", "more than one warning, %"]
        title = f"{len(seeds):,} misdescribed studies of each kind, in cohorts of {options.size:,}"
        print_table(percentages(rows, columns), title, digits=0)


if __name__ == "__main__":
    main()
