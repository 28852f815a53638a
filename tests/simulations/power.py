"""`solve_power` against the share of simulated studies in which `LangholzBorgan` rejects."""

import itertools

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat
from scipy.stats import norm

import sknccs
from sknccs.models._api import ConditionalScan

CRITICAL = norm.isf(0.025)
# Hazard ratio, controls, prevalence, R squared and the power aimed at, for whole cohorts.
WHOLE_COHORTS = [(1.5, 2, None, 0.4, 0.7), (2.5, 1, None, 0, 0.8), (2.0, 4, 0.2, 0, 0.7)]


def markers(rng, shape, ratio, prevalence):
    """Of people drawn in proportion to their hazard; with a ratio of 1, of controls."""
    if prevalence is None:
        return rng.normal(np.log(ratio), size=shape)
    return 1.0 * (rng.random(shape) < prevalence * ratio / (prevalence * ratio + 1 - prevalence))


def power_of_sets(rng, n_studies, n_cases, ratio, n_controls, prevalence):
    """With a rare event, sets can be drawn without a cohort. Each study is one marker of a scan."""
    member = np.arange(n_cases * (n_controls + 1))
    sets = pd.DataFrame({"set": member % n_cases, "is_case": member < n_cases})
    X, y = sknccs.NCCDesign.from_matched(sets).align(sets[[]])
    values = markers(rng, (len(y), n_studies), 1, prevalence)
    values[y["event"]] = markers(rng, (n_cases, n_studies), ratio, prevalence)
    coef, error, *_ = ConditionalScan(sknccs.LangholzBorgan(), X, y).fit(values)
    return np.mean(np.abs(coef) > CRITICAL * error)


def study(seed, n_cases, ratio, n_controls, prevalence, r_squared):
    """A cohort that is followed until 2% of it have had the event."""
    rng, n = np.random.default_rng([seed, 1]), 50 * n_cases
    X = pd.DataFrame({"marker": markers(rng, n, 1, prevalence)})
    if r_squared:
        X["other"] = X["marker"] + rng.normal(0, X["marker"].std() * np.sqrt(1 / r_squared - 1), n)
    time = rng.exponential(ratio ** -X["marker"].to_numpy())
    end = np.sort(time)[n_cases - 1]
    y = sknccs.make_outcome(time <= end, np.minimum(time, end))
    sample = sknccs.NCCSampler(n_controls, random_state=seed).fit_resample(X, y)
    try:
        model = sknccs.LangholzBorgan().fit(*sample)
    except ValueError:  # the cases are separated from their controls
        return False
    return abs(model.coef_[0]) > CRITICAL * model.standard_errors_[0]


def main():
    options = arguments(__doc__, 2000, studies=4000)
    rng, rows = np.random.default_rng(options.first_seed), []
    grid = itertools.product(
        (None, 0.1, 0.4), (1.2, 1.5, 2.0, 2.5), (1, 2, 5), (0.1, 0.3, 0.5, 0.8, 0.9)
    )
    for prevalence, ratio, m, aim in grid:
        given = {"hazard_ratio": ratio, "n_controls": m, "prevalence": prevalence}
        n = sknccs.solve_power(power=aim, **given)
        if n * (m + 1) <= 2500:
            simulated = power_of_sets(rng, options.studies, n, ratio, m, prevalence)
            gap = abs(sknccs.solve_power(n_cases=n, **given) - simulated)
            rows.append((f"{prevalence or 'normal'}", ratio, aim, gap))
    gaps = pd.DataFrame(rows, columns=["marker or prevalence", "hazard ratio", "power", "gap"])
    table = gaps.pivot_table("gap", ["marker or prevalence", "hazard ratio"], "power", "max")
    print_table(table, f"Largest gap over 1, 2 and 5 controls, in {len(gaps)} settings", digits=3)

    rows = []
    for ratio, m, prevalence, r_squared, aim in WHOLE_COHORTS:
        given = {"hazard_ratio": ratio, "n_controls": m, "prevalence": prevalence}
        given["r_squared"] = r_squared
        n = sknccs.solve_power(power=aim, **given)
        simulated = np.mean(repeat(study, options, n, *given.values()))
        solved = sknccs.solve_power(n_cases=n, **given)
        rows.append(given | {"n_cases": n, "solved": solved, "simulated": simulated})
    print_table(pd.DataFrame(rows).set_index("hazard_ratio"), "Whole cohorts", digits=3)


if __name__ == "__main__":
    main()
