"""False discoveries in scans of 1,000 markers that have no effect.

The studies are those of small_studies.py. Each marker is related to the confounder, for which the
scan adjusts.
"""

from itertools import product

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from small_studies import Cohort

import sknccs

MARKERS = {"log-normal": np.exp, "5% carriers": lambda e: 1.0 * (e > 1.645)}
MODELS = {"weighted": sknccs.IPWCoxRegressor(), "conditional": sknccs.LangholzBorgan()}


def study(seed, marker, n_cases, n_controls):
    cohort = Cohort(seed, "normal", n_cases)
    design = cohort.draw(n_controls)
    z = cohort.X[design.subjects, :1]
    markers = MARKERS[marker](0.3 * z + np.sqrt(0.91) * cohort.rng.normal(size=(len(z), 1000)))
    tables = (sknccs.scan_markers(model, z, markers, design.y) for model in MODELS.values())
    return [
        [(t["q_value"] < 0.05).any(), *((t["p_value"] < p).mean() for p in (0.05, 0.001))]
        for t in tables
    ]


def main():
    options = arguments(__doc__, 300, MARKERS, cases=200)
    rows = {}
    for marker, n_controls in product(options.only, (1, 2)):
        shares = 100 * np.mean(repeat(study, options, marker, options.cases, n_controls), axis=0)
        rows |= {(marker, n_controls, name): row for name, row in zip(MODELS, shares, strict=True)}
    columns = ["studies with any q < 0.05, %", "p < 0.05, %", "p < 0.001, %"]
    table = pd.DataFrame(rows, columns).T.rename_axis(["marker", "controls", "model"])
    print_table(table, f"{options.cohorts:,} studies of {options.cases} cases")


if __name__ == "__main__":
    main()
