"""How many correct analyses draw a warning, at any step, under every simulated design.

Each study is drawn or described, aligned, fitted, used to predict, and scored. The designs are
those of designs.py, protocols.py and two_phase.py. Warnings that state a fact about the sample are
counted apart: short sets, person-time that fine matching leaves out, and a "glm" that fits badly.
"""

import re
import warnings
from collections import Counter
from functools import partial

import designs
import numpy as np
import pandas as pd
import protocols
import two_phase
from _runner import arguments, print_table

from sknccs import IPWCoxRegressor, NCCDesign, metrics

HORIZON = 10
FACTS = "short of controls|person-time belongs to|fits the sampling badly"
AT_HORIZON = (
    metrics.time_dependent_auc,
    metrics.brier_score,
    metrics.observed_expected_ratio,
    metrics.calibration_slope,
)


def of_designs(name, seed, n):
    sample, make_model, _ = designs.DESIGNS[name]
    return make_model(), *sample(designs.Cohort.simulate(seed, n))


def of_protocols(name, seed, n):
    """These cohorts have twice the event rate. The sets are also described, as a user would."""
    X, y = protocols.cohort_for(name, seed, n // 2)
    design = protocols.draw(name, X, y, seed)
    if "indicator" not in name:
        rule = {k: v for k, v in protocols.DESIGNS[name][1].items() if k != "case_fraction"}
        NCCDesign.from_sets(X, y, design.sets, subject="id" if "rows" in name else None, **rule)
    return IPWCoxRegressor(), *design.align(X[protocols.COLUMNS])


def of_two_phases(name, seed, n):
    return IPWCoxRegressor(), *two_phase.sample(seed, name, n)


STUDIES = {
    **{name: partial(of_designs, name) for name in designs.DESIGNS},
    **{k: partial(of_protocols, k) for k in protocols.DESIGNS if "misdescribed" not in k},
    **{name: partial(of_two_phases, name) for name in two_phase.SETTINGS},
}


def analyse(name, seed, n):
    model, X, y = STUDIES[name](seed, n)
    model.fit(X, y).summary()
    if name == "only-sets":
        return
    start = {"start": 0} if np.isfinite(y["entry"]).any() else {}
    model.predict_risk_interval(X.head(2), HORIZON, **start)
    risk = model.predict_cumulative_risk(X, HORIZON, **start)
    metrics.weighted_concordance_index(y, risk)
    for metric in AT_HORIZON:
        metric(y, risk.clip(1e-9, 1 - 1e-9), HORIZON)


def kinds_of_warning(name, seed, n):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analyse(name, seed, n)
    return {re.sub(r"-?\d[\d.,]*", "#", str(warning.message))[:110] for warning in caught}


def main():
    options = arguments(__doc__, 50, STUDIES, size=10_000)
    rows, by_kind = {}, Counter()
    for k, name in enumerate(options.only):
        # Each design has its own cohorts, so that the studies are independent.
        first = options.first_seed + k * options.cohorts
        found = [kinds_of_warning(name, first + i, options.size) for i in range(options.cohorts)]
        by_kind.update(kind for kinds in found for kind in kinds)
        is_fact = [[bool(re.search(FACTS, kind)) for kind in kinds] for kinds in found]
        rows[name] = {
            "false alarm, %": 100 * np.mean([not all(flags) for flags in is_fact]),
            "fact about the sample, %": 100 * np.mean([any(flags) for flags in is_fact]),
        }
    table = pd.DataFrame(rows).T.rename_axis("design")
    table.loc["all"] = table.mean()
    title = f"{options.cohorts:,} studies of each of {len(rows)} designs; silent ones are not shown"
    print_table(table[table.any(axis=1) | (table.index == "all")], title)
    print_table(pd.Series(by_kind, name="studies").rename_axis("warning").to_frame(), "By warning")


if __name__ == "__main__":
    main()
