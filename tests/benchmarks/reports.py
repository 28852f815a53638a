"""What the reports cost, in weighted Cox fits.

    python tests/benchmarks/reports.py [--profile]

The study is two controls for each case from Salim et al.'s cohort of 50,000. A fit is one
`IPWCoxRegressor` with its standard errors. `incremental_value` may take 750 fits with its default
500 replicates, and `validate` 30. The C-index is compared with other packages in `peers.py`.
"""

from _common import duration, least_seconds, print_table, print_versions  # isort: skip

import cProfile
import pstats
import sys
from functools import partial

from sknccs import IPWCoxRegressor, NCCSampler, incremental_value, validate
from sknccs.datasets import make_salim_cohort, salim_risk
from sknccs.metrics import weighted_concordance_index

TIME = 10


def calls(X, y):
    """Each row's name, its call, how often that is timed, and its target."""
    risk, columns = salim_risk(X, TIME), list(X)
    report = partial(
        incremental_value, columns[:-1], columns, X, y, time=TIME, random_state=0, progress=False
    )
    return [
        ("One fit", lambda: IPWCoxRegressor().fit(X, y).standard_errors_, 40, ""),
        ("`incremental_value`", report, 2, "750"),
        ("with `censoring='dependent'`", partial(report, censoring="dependent"), 1, ""),
        ("with `n_resamples=0`", partial(report, n_resamples=0), 3, ""),
        ("`validate`", partial(validate, y, risk, TIME), 5, "30"),
        (
            "with `censoring='dependent'`",
            partial(validate, y, risk, TIME, censoring="dependent"),
            5,
            "",
        ),
        ("The C-index", partial(weighted_concordance_index, y, risk), 20, ""),
    ]


def main():
    X, y = NCCSampler(2, random_state=0).fit_resample(*make_salim_cohort(50_000, random_state=0))
    steps = calls(X, y)
    seconds = [least_seconds(repeats, call) for _, call, repeats, _ in steps]
    rows = [
        (name, duration(took), f"{took / seconds[0]:.1f}", target)
        for (name, *_, target), took in zip(steps, seconds, strict=True)
    ]
    print_table(f"Reports on {len(y):,} sampled people", ["Call", "Time", "Fits", "Target"], rows)
    if "--profile" in sys.argv:
        with cProfile.Profile() as profile:
            steps[1][1]()
        pstats.Stats(profile).sort_stats("cumulative").print_stats("sknccs", 40)
    print_versions()


if __name__ == "__main__":
    main()
