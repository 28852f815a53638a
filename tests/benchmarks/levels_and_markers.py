"""The cost of imputing a column with many levels, and of a full likelihood with five markers.

python tests/benchmarks/levels_and_markers.py [--sizes 50000 500000]
"""

from _common import cpu_seconds, duration, print_table, print_versions  # isort: skip

import argparse
import warnings

import numpy as np

import sknccs
from sknccs import FullLikelihoodCox, IPWCoxRegressor, MultipleImputation
from sknccs.datasets import make_salim_cohort

MARKERS = ["cholesterol", "hdl", "sbp", "smoking", "treatment"]


def levels_row(cohort, design, are_equal):
    X, y = design.align(cohort)
    model, times = MultipleImputation(IPWCoxRegressor(), n_imputations=2, random_state=0), []
    for n_levels in (10, 30):
        rng, share = np.random.default_rng(0), np.arange(1.0, n_levels + 1) ** (are_equal - 1)
        region = rng.choice([f"r{k}" for k in range(n_levels)], len(X), p=share / share.sum())
        table = X.assign(region=region)
        table["region"] = table["region"].mask(rng.random(len(X)) < 0.3)
        times.append(cpu_seconds(model.fit, table, y)[0])
    shares = "equal" if are_equal else "falling as 1 / rank"
    return f"{len(cohort):,}", shares, *map(duration, times), f"{times[1] / times[0]:.1f}"


def markers_row(cohort, y, design):
    sampled = cohort.index.isin(design.subjects)
    X = cohort.assign(**{name: cohort[name].where(sampled) for name in MARKERS})
    cox = cpu_seconds(lambda: IPWCoxRegressor().fit(cohort, sknccs.full_cohort(y)).covariance_)[0]
    own = cpu_seconds(FullLikelihoodCox().fit, X, y)[0]
    return f"{len(cohort):,}", duration(cox), duration(own), f"{own / cox:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50_000, 500_000])
    warnings.simplefilter("ignore", sknccs.DesignWarning)
    studies = []
    for n in parser.parse_args().sizes:
        cohort, y = make_salim_cohort(n, random_state=0)
        sampler = sknccs.NCCSampler(2, match="sex", random_state=0)
        studies.append((cohort, y, sampler.fit(cohort, y).design_))
    print_table(
        "Two imputations of a column that 30% of the sample lack",
        ["Cohort", "Levels' shares", "10 levels", "30 levels", "Ratio"],
        [levels_row(cohort, design, True) for cohort, _, design in studies]
        + [levels_row(studies[0][0], studies[0][2], False)],
    )
    print_table(
        "FullLikelihoodCox with five markers, and two controls for each case",
        ["Cohort", "Cox fit", "Full likelihood", "Ratio"],
        (markers_row(*study) for study in studies),
    )
    print_versions()


if __name__ == "__main__":
    main()
