"""Salim et al. (2017): absolute risk from matched nested case-control studies.

Each replicate simulates a cohort of 50,000 and draws four studies with two controls a case, from
unmatched to finely matched. The Langholz-Borgan (L-B) and weighted methods are compared with the
whole cohort. Published values are in square brackets.

Salim A, Delcoigne B, et al. Comparisons of risk prediction methods using nested case-control
data. Statistics in Medicine 2017. doi:10.1002/sim.7143
"""

import numpy as np
import pandas as pd
from _common import (
    COLOURS,
    as_table,
    beside,
    make_parser,
    new_figure,
    over_replicates,
    print_table,
    read_arguments,
    repeat,
    save_figure,
)

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, full_cohort
from sknccs.datasets import make_salim_cohort, salim_coefficients, salim_risk
from sknccs.metrics import net_reclassification_improvement

COVARIATES = list(salim_coefficients().index)
MATCHING = {
    "none": None,
    "sex": ["sex"],
    "sex, age group": ["sex", "age_group"],
    "sex, age": ["sex", "age"],
}
METHODS = ["L-B", "weighted", "cohort"]
YEARS = np.arange(1, 21)
# The paper says neither whose risk it plots nor where its risk categories end.
WOMAN = pd.DataFrame([[63, 0, 203, 53.8, 136, 0, 0]], columns=COVARIATES, dtype=float)
CUTOFFS = (0.05, 0.10, 0.20)

NA = [np.nan] * 3
# For each covariate: estimate, empirical SE and estimated SE, by L-B, weighted and cohort.
PUBLISHED_TABLES = {
    "none": [
        [0.055, 0.005, 0.005, 0.055, 0.005, 0.005, 0.054, 0.004, 0.004],
        [0.468, 0.080, 0.079, 0.469, 0.079, 0.076, 0.467, 0.062, 0.062],
        [0.006, 0.001, 0.001, 0.006, 0.001, 0.001, 0.006, 0.001, 0.001],
        [-0.023, 0.003, 0.003, -0.023, 0.003, 0.003, -0.023, 0.002, 0.003],
        [0.013, 0.002, 0.002, 0.013, 0.002, 0.002, 0.013, 0.001, 0.001],
        [0.281, 0.086, 0.084, 0.280, 0.086, 0.081, 0.281, 0.065, 0.063],
        [0.541, 0.090, 0.091, 0.543, 0.089, 0.091, 0.540, 0.064, 0.062],
    ],
    "sex": [
        [0.055, 0.005, 0.006, 0.055, 0.005, 0.006, 0.054, 0.004, 0.004],
        [*NA, 0.465, 0.081, 0.071, 0.469, 0.062, 0.063],
        [0.006, 0.001, 0.001, 0.006, 0.001, 0.001, 0.006, 0.001, 0.001],
        [-0.023, 0.003, 0.003, -0.023, 0.003, 0.003, -0.023, 0.003, 0.002],
        [0.013, 0.002, 0.002, 0.013, 0.002, 0.002, 0.013, 0.001, 0.001],
        [0.291, 0.085, 0.083, 0.291, 0.085, 0.081, 0.286, 0.065, 0.065],
        [0.542, 0.088, 0.093, 0.541, 0.087, 0.090, 0.538, 0.064, 0.067],
    ],
    "sex, age group": [
        [0.054, 0.012, 0.012, 0.054, 0.005, 0.005, 0.054, 0.004, 0.004],
        [*NA, 0.463, 0.078, 0.067, 0.464, 0.061, 0.061],
        [0.006, 0.001, 0.001, 0.006, 0.001, 0.001, 0.006, 0.001, 0.001],
        [-0.023, 0.003, 0.003, -0.023, 0.003, 0.003, -0.023, 0.002, 0.002],
        [0.013, 0.002, 0.002, 0.013, 0.002, 0.002, 0.013, 0.001, 0.001],
        [0.289, 0.083, 0.085, 0.290, 0.083, 0.083, 0.288, 0.065, 0.065],
        [0.541, 0.085, 0.086, 0.543, 0.084, 0.086, 0.538, 0.064, 0.066],
    ],
    "sex, age": [
        [*NA, 0.054, 0.005, 0.004, 0.054, 0.004, 0.004],
        [*NA, 0.462, 0.079, 0.071, 0.469, 0.062, 0.063],
        [0.006, 0.001, 0.001, 0.006, 0.001, 0.001, 0.006, 0.001, 0.001],
        [-0.023, 0.003, 0.003, -0.023, 0.003, 0.003, -0.023, 0.002, 0.002],
        [0.013, 0.002, 0.002, 0.013, 0.002, 0.002, 0.013, 0.001, 0.001],
        [0.293, 0.083, 0.083, 0.294, 0.084, 0.083, 0.293, 0.064, 0.062],
        [0.539, 0.085, 0.083, 0.541, 0.085, 0.080, 0.536, 0.064, 0.059],
    ],
}
# Sections 4.1 to 4.4. The text calls the 15.11 "overestimated", alone among the cases' shares.
PUBLISHED_SHARES = pd.DataFrame(
    {
        "non-cases too high": [1.14, 1.49, 2.76, 1.08, 4.78, 0.92, 5.99, 1.87],
        "cases too low": [3.76, 3.44, 3.07, 2.76, 8.46, 1.29, 15.11, 1.52],
    },
    index=pd.MultiIndex.from_product([MATCHING, METHODS[:2]]),
)


def misplaced(y, cohort_risk, risk):
    """The percentages put in a worse risk category than by the cohort's model, gross and net."""
    nri = net_reclassification_improvement(y, cohort_risk, risk, 10, cutoffs=CUTOFFS)
    cases, others = nri.table.loc["events"].to_numpy(), nri.table.loc["non_events"].to_numpy()
    return {
        "non-cases too high": 100 * np.triu(others, 1).sum() / others.sum(),
        "cases too low": 100 * np.tril(cases, -1).sum() / cases.sum(),
        "non-cases, net": -100 * nri.non_events,
        "cases, net": -100 * nri.events,
    }


def unstratified_risks(cohort, y, design, matched_model):
    """The woman's risk by three analyses that overlook the matching on sex."""
    # The paper's: the women's sets make the women's baseline, but everyone counts as at risk.
    sets = design.sets[cohort.loc[design.sets["subject"], "sex"].to_numpy() == 0]
    contrast = cohort.loc[sets["subject"], COVARIATES] - WOMAN.iloc[0]
    relative = np.exp(contrast.to_numpy() @ np.nan_to_num(matched_model.coef_))
    sets = sets.assign(relative=relative).groupby("set")[["time", "relative"]].mean()
    at_risk = len(y) - np.searchsorted(np.sort(y["time"]), sets["time"])
    hazard = [(1 / (at_risk * sets["relative"]))[sets["time"] <= t].sum() for t in YEARS]

    X = cohort[COVARIATES]
    pooled = LangholzBorgan(strata=None).fit(*design.align(X))
    unmatched = NCCDesign.from_indicator(X, y, X.index.isin(design.subjects), n_controls=2)
    weighted = IPWCoxRegressor().fit(*unmatched.align(X))
    return {
        "L-B, unstratified weights": -np.expm1(-np.array(hazard)),
        "L-B, one baseline": pooled.predict_cumulative_risk(WOMAN, YEARS)[0],
        "weighted, unstratified weights": weighted.predict_cumulative_risk(WOMAN, YEARS)[0],
    }


def replicate(seed, n):
    X, y = make_salim_cohort(n, random_state=seed)
    quartiles = X["age"].quantile([0.25, 0.5, 0.75]).to_numpy()
    cohort, woman = (t.assign(age_group=np.searchsorted(quartiles, t["age"])) for t in (X, WOMAN))
    everyone = full_cohort(y)
    whole = IPWCoxRegressor().fit(X, everyone)
    whole_risk = whole.predict_cumulative_risk(X, 10)

    fits, curves, shares = {}, {}, {}
    for matching, match in MATCHING.items():
        design = NCCSampler(2, match=match, random_state=seed).fit(cohort, y).design_
        sample, y_ncc = design.align(cohort)
        # L-B needs the age group to choose a baseline. No model gives it a coefficient.
        columns = COVARIATES + ["age_group"] * (matching == "sex, age group")
        matched = LangholzBorgan().fit(sample[columns], y_ncc)
        weighted = IPWCoxRegressor(variance="robust").fit(sample[COVARIATES], y_ncc)
        by_design = IPWCoxRegressor().fit(sample[COVARIATES], y_ncc)
        for method, model in zip(METHODS, [matched, weighted, whole], strict=True):
            names = model.feature_names_in_
            design_error = by_design.standard_errors_ if model is weighted else [np.nan] * 7
            for j, name in enumerate(COVARIATES):
                row = model.coef_[j], model.standard_errors_[j], design_error[j]
                fits[matching, name, method] = row
            curves[matching, method] = model.predict_cumulative_risk(woman[names], YEARS)[0]
            if model is not whole:
                risk = model.predict_cumulative_risk(cohort[names], 10)
                shares[matching, method] = misplaced(everyone, whole_risk, risk)
        if matching == "sex":
            for method, curve in unstratified_risks(cohort, y, design, matched).items():
                curves[matching, method] = curve
    return {
        "fits": as_table(
            fits, ["matching", "covariate", "method"], ["estimate", "estimated SE", "design SE"]
        ),
        "curves": as_table(curves, ["matching", "method"], YEARS),
        "shares": as_table(shares, ["matching", "method"]),
        "events": y["event"].mean(),
    }


def coefficient_table(fits):
    table = fits.mean()
    table.insert(1, "empirical SE", fits["estimate"].std())
    return table


def risk_table(curves):
    truth = salim_risk(WOMAN, YEARS)[0]
    ratio, spread = curves.mean() / truth, 100 * curves.std()
    return pd.DataFrame(
        {f"/ truth, {t} y": ratio[t] for t in (5, 10, 20)}
        | {f"SE in %, {t} y": spread[t] for t in (10, 20)}
    )


def draw(curves, options):
    """Figure 1 above Figure 2."""
    mean, spread = 100 * curves.mean(), 100 * curves.std()
    limits = [100 * curves.quantile(q) for q in (0.025, 0.975)]
    styles = {
        "cohort": {"color": "black", "linestyle": "-"},
        "L-B": {"color": COLOURS[1], "linestyle": "--"},
        "weighted": {"color": COLOURS[0], "linestyle": ":"},
        "L-B, unstratified weights": {"color": COLOURS[2], "linestyle": "-."},
    }
    figure = new_figure(9.5, 5.2)
    axes = figure.subplots(2, 4, sharex=True, sharey="row")
    for letter, matching, (above, below) in zip("abcd", MATCHING, axes.T, strict=True):
        for method, style in styles.items():
            if (row := (matching, method)) in mean.index:
                above.plot(YEARS, mean.loc[row], label=method, linewidth=1.8, **style)
            if method in METHODS:
                below.plot(YEARS, spread.loc[row], linewidth=1.8, **style)
                for limit in limits:
                    above.plot(YEARS, limit.loc[row], linewidth=0.7, **style)
        above.set_title(f"({letter}) matching: {matching}", fontsize="medium")
        below.set(xlabel="Years", xlim=(0, 20))
    axes[0, 0].set(ylabel="Risk, %: mean and 95% range", ylim=(0, None))
    axes[1, 0].set(ylabel="Empirical SE, %", ylim=(0, None))
    legend = axes[0, 1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    save_figure(figure, options, "salim2017")


def main(argv=None):
    options = read_arguments(make_parser(__doc__), argv, quick=4)
    n = 20_000 if options.quick else 50_000
    results = repeat(replicate, options, n, label="cohorts")
    events = np.mean([result["events"] for result in results])
    print(f"{options.replicates} cohorts of {n:,}, {events:.1%} with the event [about 4%].")

    coefficients = coefficient_table(over_replicates(results, "fits"))
    rows = pd.MultiIndex.from_product([COVARIATES, METHODS], names=["covariate", "method"])
    for number, (matching, values) in enumerate(PUBLISHED_TABLES.items(), 1):
        ours = coefficients.xs(matching).reindex(rows)
        published = pd.DataFrame(np.reshape(values, (-1, 3)), rows, ours.columns[:3])
        table = beside(ours, published, digits=4)
        table.insert(0, "truth", np.repeat(salim_coefficients().to_numpy(), len(METHODS)))
        print_table(table, f"Table {number}. Log hazard ratios; matching: {matching}")
    print("\nThe weighted method's estimated SE is the robust one, as in the paper.")
    print("The paper's two SE columns are shown as printed, but seem to be interchanged.")

    curves = over_replicates(results, "curves")
    risks = risk_table(curves)
    print_table(risks, "Figures 1 and 2. Estimated risk of an average woman aged 63")
    shares = over_replicates(results, "shares").mean()
    title = f"Per cent in a worse 10-year risk category than by the cohort's model; cuts {CUTOFFS}"
    print_table(beside(shares, PUBLISHED_SHARES, digits=2), title)
    if options.output:
        draw(curves, options)


if __name__ == "__main__":
    main()
