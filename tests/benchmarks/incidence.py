"""Incidence curves, intervals for competing risks and standardised risks, at two cohort sizes."""

import argparse

from _common import duration, least_seconds, print_table, print_versions

# isort: split
import numpy as np
import pandas as pd

import sknccs


def study(n):
    """A cohort with two causes, and a nested study of the first, which 3% have."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["age", "marker"])
    X = X.assign(sex=rng.integers(2, size=n), smoker=rng.integers(2, size=n))
    rates = 0.002 * np.exp(X @ [0.6, 0.5, 0.3, 0.5]), 0.01 * np.exp(X @ [0.9, 0, 0.4, 0.4])
    ends = np.array([rng.exponential(20, n).clip(max=15), *rng.exponential(1 / np.array(rates))])
    cause, time = ends.argmin(axis=0), ends.min(axis=0)
    sampler = sknccs.NCCSampler(2, match="sex", cause=1, random_state=0)
    return X, *(
        sampler.fit(X, sknccs.make_outcome(event, time)).design_.align(X)
        for event in (cause == 1, cause)
    )


def measure(n):
    cohort, single, competing = study(n)
    cox = sknccs.IPWCoxRegressor()
    joint = sknccs.CompetingRisks(cox)
    linked = sknccs.CompetingRisks(cox, cohort=cohort[["age", "sex", "smoker"]])

    def intervals(model, data):
        """The first call on a fit, which also computes the fit's influence values."""
        return min(
            least_seconds(1, model.fit(*data).predict_risk_interval, cohort, 10) for _ in range(3)
        )

    def standardized(model, data):
        exposure, times = {"smoker": [0, 1]}, [2, 5, 10]
        seconds = least_seconds(3, sknccs.standardized_risk, model, *data, exposure, times)
        return f"{duration(seconds)}, {seconds / least_seconds(5, model.fit, *data):.1f} fits"

    of_cox = intervals(cox, single)

    def against_cox(model):
        seconds = intervals(model, competing)
        return f"{duration(seconds)}, {seconds / of_cox:.1f} times the Cox model's"

    return {
        "Cases": f"{single[1]['event'].sum():,}",
        "`cumulative_incidence`, whole curve": duration(
            least_seconds(3, sknccs.cumulative_incidence, single[1])
        ),
        "Cox model, intervals for the whole cohort": duration(of_cox),
        "`CompetingRisks`, the same": against_cox(joint),
        "`CompetingRisks` with `cohort`, the same": against_cox(linked),
        "`standardized_risk`, two exposures at three times": standardized(cox, single),
        "The same with `CompetingRisks`": standardized(joint, competing),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[50_000, 500_000])
    sizes = parser.parse_args().people
    results = [measure(n) for n in sizes]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    print_table("Processor time", ["", *(f"{n:,} people" for n in sizes)], rows)
    print_versions()
