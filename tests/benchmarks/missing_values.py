"""The cost of `FullLikelihoodCox` and `MultipleImputation`, in plain Cox fits.

    python tests/benchmarks/missing_values.py [--sizes 5000 50000 500000] [--markers 1]

The full likelihood may cost 150 fits of the whole cohort, and each tenfold step 11 times the
memory. One imputation may cost 30 fits of the sample. Every fit includes its standard errors.
"""

from _common import cpu_seconds, duration, print_table, print_versions  # isort: skip

import argparse
import tracemalloc
import warnings

import numpy as np

import sknccs
from sknccs import FullLikelihoodCox, IPWCoxRegressor, LangholzBorgan, MultipleImputation
from sknccs.datasets import make_salim_cohort

MARKERS = ["cholesterol", "hdl", "sbp", "smoking", "treatment"]
N_IMPUTATIONS = 20


def seconds(model, X, y, budget=0.5):
    """The fastest of as many fits as the budget allows."""
    times = []
    while sum(times) < budget:
        times.append(cpu_seconds(lambda: model.fit(X, y).standard_errors_)[0])
    return min(times)


def peak_megabytes(model, X, y):
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def likelihood_row(cohort, y, design, n_markers):
    sampled, y = cohort.index.isin(design.subjects), sknccs.full_cohort(y)
    X = cohort.assign(**{name: cohort[name].where(sampled) for name in MARKERS[:n_markers]})
    cox, own = seconds(IPWCoxRegressor(), cohort, y), seconds(FullLikelihoodCox(), X, y)
    memory = f"{peak_megabytes(FullLikelihoodCox(), X, y):,.0f} MB"
    return f"{len(y):,}", str(n_markers), duration(cox), duration(own), f"{own / cox:.0f}", memory


def imputation_row(cohort, design, model):
    complete, y = design.align(cohort)
    rng, gaps = np.random.default_rng(0), ["cholesterol", "smoking"]
    X = complete.assign(**{name: complete[name].mask(rng.random(len(y)) < 0.3) for name in gaps})
    pooled = MultipleImputation(model, n_imputations=N_IMPUTATIONS, random_state=0, progress=False)
    plain, each = seconds(model, complete, y), seconds(pooled, X, y) / N_IMPUTATIONS
    name = type(model).__name__
    return f"{len(y):,}", name, duration(plain), duration(each), f"{each / plain:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[5_000, 50_000, 500_000])
    parser.add_argument("--markers", type=int, nargs="+", default=[1], choices=range(1, 6))
    parser.add_argument("--only", choices=["likelihood", "imputation"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", sknccs.DesignWarning)
    studies = []
    for n in options.sizes:
        cohort, y = make_salim_cohort(n, random_state=0)
        sampler = sknccs.NCCSampler(2, match="sex", random_state=0)
        studies.append((cohort, y, sampler.fit(cohort, y).design_))
    if options.only != "imputation":
        print_table(
            "FullLikelihoodCox, with two controls for each case",
            ["Cohort", "Markers", "Cox fit", "Full likelihood", "Ratio", "Peak memory"],
            (likelihood_row(*study, k) for k in options.markers for study in studies),
        )
    if options.only != "likelihood":
        models = IPWCoxRegressor(), LangholzBorgan()
        print_table(
            f"MultipleImputation, with 30% of two covariates missing: the mean of {N_IMPUTATIONS}",
            ["Sample", "Model", "Plain fit", "One imputation", "Ratio"],
            (imputation_row(c, design, model) for model in models for c, _, design in studies),
        )
    print_versions()


if __name__ == "__main__":
    main()
