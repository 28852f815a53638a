"""Size and power of the Grønnesby-Borgan test in Salim et al.'s cohorts, with two controls."""

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs
from sknccs.datasets import make_salim_cohort, salim_risk


def with_quadratic_term(X, rng):
    """Outcomes whose log hazard also has 0.3 times the square of standardised age."""
    square = ((X["age"] - X["age"].mean()) / X["age"].std()).to_numpy() ** 2
    rate = -np.log1p(-salim_risk(X, 1.0)) * np.exp(0.3 * (np.minimum(square, 9) - 2))
    time, censoring = rng.exponential(1 / rate), np.minimum(rng.exponential(20, len(X)), 25)
    return sknccs.make_outcome(time <= censoring, np.minimum(time, censoring))


def study(seed, quadratic):
    X, y = make_salim_cohort(random_state=seed)
    if quadratic:
        y = with_quadratic_term(X, np.random.default_rng([seed, 1]))
    sample = sknccs.NCCSampler(2, random_state=seed).fit_resample(X, y)
    models = (sknccs.IPWCoxRegressor(), sknccs.LangholzBorgan())
    return [sknccs.gronnesby_borgan_test(model, *sample).p_value < 0.05 for model in models]


def main():
    options = arguments(__doc__, 2000)
    rows = {
        f"correct ({options.cohorts:,} cohorts)": np.mean(repeat(study, options, False), axis=0)
    }
    options.cohorts = max(options.cohorts // 10, 1)
    name = f"omits a quadratic term ({options.cohorts:,} cohorts)"
    rows[name] = np.mean(repeat(study, options, True), axis=0)
    table = 100 * pd.DataFrame(rows, ["IPWCoxRegressor", "LangholzBorgan"]).T
    print_table(table.rename_axis("model"), "Rejections at the 5% level, %", digits=1)


if __name__ == "__main__":
    main()
