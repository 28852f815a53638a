"""Ganna et al. (2012): prediction measures from case-cohort and nested case-control studies.

Their Swedish twin data are not public, so this makes their comparisons on the light chain cohort,
followed for three years as theirs was: 232 circulatory deaths among 7,874 people, against their
238 events among 6,558. The base model has age, sex and the lambda light chain. The markers are
their two simulated ones, and the kappa light chain in place of HDL cholesterol.

Each replicate is a bootstrap sample of the cohort, from which every design is drawn. Published
values are in square brackets. They come from other data, so compare patterns and not levels.

Ganna A, Reilly M, de Faire U, Pedersen N, Magnusson P, Ingelsson E. Risk prediction measures for
case-cohort and nested case-control designs. American Journal of Epidemiology 2012; 175: 715-724.
"""

import warnings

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
from sklearn.base import clone

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    full_cohort,
    gronnesby_borgan_test,
    make_outcome,
)
from sknccs.datasets import load_flchain
from sknccs.metrics import net_reclassification_improvement, weighted_concordance_index

HORIZON = 3
MATCHED_ON = ["age", "sex"]
BASE = [*MATCHED_ON, "log_lambda"]
MARKERS = ["BIO1", "BIO2", "log_kappa"]
SUBCOHORT_SIZES = {1: 229, 3: 632}
ROWS = pd.MultiIndex.from_product([["1:1", "1:3"], MARKERS], names=["ratio", "marker"])

# Each analysis: its design, its estimator and the base model's columns.
ANALYSES = {
    "Prentice": ("case-cohort", CaseCohortCox("prentice"), BASE),
    "Self-Prentice": ("case-cohort", CaseCohortCox("self-prentice"), BASE),
    "Barlow": ("case-cohort", CaseCohortCox("barlow"), BASE),
    "unmatched": ("unmatched", LangholzBorgan(), BASE),
    "Borgan I": ("stratified", CaseCohortCox("borgan-i"), BASE),
    "Borgan II": ("stratified", CaseCohortCox("borgan-ii"), BASE),
    "calibrated": ("stratified", CaseCohortCox("borgan-ii"), BASE),
    # The paper's analysis: one baseline, and no coefficient for age or sex.
    "matched": ("matched", LangholzBorgan(strata=None), ["log_lambda"]),
    "matched, weighted": ("matched", IPWCoxRegressor(), BASE),
}
PREDICTING = ["Prentice", "unmatched", "Borgan II", "matched", "matched, weighted"]


def published(rows, columns=("cohort", *PREDICTING[:-1])):
    """A published table, whose HDL cholesterol rows are set beside the kappa chain's."""
    return pd.DataFrame(rows, ROWS, columns)


PUBLISHED_HAZARD_RATIOS = published(
    [
        [1.61, 1.73, 1.78, 1.78, 1.75, 1.71, 1.65, 1.67, 1.69],
        [1.24, 1.27, 1.28, 1.28, 1.30, 1.26, 1.25, 1.26, 1.26],
        [0.62, 0.61, 0.60, 0.60, 0.57, 0.60, 0.60, 0.61, 0.63],
        [1.61, 1.66, 1.67, 1.67, 1.69, 1.65, 1.63, 1.63, 1.66],
        [1.24, 1.25, 1.26, 1.26, 1.27, 1.25, 1.24, 1.24, 1.26],
        [0.62, 0.62, 0.62, 0.62, 0.59, 0.61, 0.61, 0.62, 0.63],
    ],
    ["cohort", *ANALYSES][:-1],
)
PUBLISHED_EFFICIENCY = {
    "log HR": published(
        [
            [12, 9, 10, 20, 16, 26, 26, 27],
            [18, 16, 16, 26, 25, 31, 31, 36],
            [22, 21, 21, 31, 29, 31, 61, 42],
            [28, 26, 26, 44, 42, 55, 54, 54],
            [39, 38, 38, 54, 55, 60, 59, 65],
            [49, 49, 49, 55, 60, 61, 82, 67],
        ],
        [*ANALYSES][:-1],
    ),
    "NRI": published(
        [
            [34, 39, 49, 31],
            [55, 53, 67, 34],
            [47, 48, 61, 49],
            [56, 67, 71, 57],
            [69, 80, 78, 57],
            [77, 79, 88, 73],
        ],
        PREDICTING[:-1],
    ),
    "C": published(
        [
            [45, 48, 56, 25],
            [46, 50, 62, 28],
            [47, 51, 61, 24],
            [72, 75, 77, 44],
            [72, 76, 81, 46],
            [72, 76, 80, 43],
        ],
        PREDICTING[:-1],
    ),
}
PUBLISHED_MEANS = {
    "NRI": published(
        [
            [9.1, 8.6, 9.6, 8.5, 10.1],
            [2.0, 1.7, 2.1, 1.6, 4.0],
            [0.8, 1.2, 1.0, 1.1, 0.4],
            [9.1, 8.8, 9.5, 8.9, 9.7],
            [2.0, 1.7, 2.0, 1.8, 4.0],
            [0.8, 0.8, 0.7, 0.9, 0.5],
        ]
    ),
    "C": published(
        [
            [0.779, 0.777, 0.783, 0.780, 0.704],
            [0.756, 0.755, 0.760, 0.757, 0.679],
            [0.756, 0.756, 0.761, 0.758, 0.678],
            [0.779, 0.778, 0.782, 0.780, 0.701],
            [0.756, 0.755, 0.759, 0.756, 0.675],
            [0.756, 0.756, 0.760, 0.757, 0.674],
        ]
    ),
    "GB": published(
        [
            [9.7, 10.0, 5.7, 6.5, 5.5],
            [8.3, 8.6, 5.8, 6.0, 5.6],
            [8.1, 7.7, 5.0, 5.9, 6.0],
            [9.7, 7.1, 6.9, 7.8, 6.5],
            [8.3, 6.2, 6.3, 6.9, 6.7],
            [8.1, 5.8, 6.2, 6.4, 7.5],
        ]
    ),
    "gain in C": published(
        [
            [0.028, 0.026, 0.027, 0.027, 0.044],
            [0.004, 0.004, 0.004, 0.004, 0.018],
            [0.005, 0.005, 0.005, 0.005, 0.018],
            [0.028, 0.027, 0.027, 0.028, 0.045],
            [0.004, 0.004, 0.004, 0.004, 0.019],
            [0.005, 0.005, 0.005, 0.005, 0.018],
        ]
    ),
}
# The median, 5th and 95th percentile for each design in turn.
PUBLISHED_RISK_DIFFERENCES = published(
    [
        [0.08, -0.75, 0.23, 0.01, -2.12, 0.33, 0.02, -0.38, 0.23, -0.62, -3.03, 5.54],
        [0.06, -0.61, 0.22, 0.08, -1.67, 0.37, 0.02, -0.36, 0.21, -0.43, -2.67, 5.00],
        [0.06, -0.59, 0.23, 0.08, -1.68, 0.47, 0.02, -0.40, 0.21, -0.42, -2.65, 5.18],
        [0.04, -0.37, 0.09, 0.07, -1.21, 0.24, 0.01, -0.14, 0.07, -0.64, -2.99, 5.58],
        [0.03, -0.26, 0.08, 0.06, -0.97, 0.26, 0.01, -0.14, 0.07, -0.45, -2.66, 5.10],
        [0.03, -0.24, 0.08, 0.06, -0.99, 0.34, 0.01, -0.15, 0.07, -0.44, -2.63, 5.16],
    ],
    pd.MultiIndex.from_product([PREDICTING[:-1], ["median", "5%", "95%"]]),
).stack(level=0, future_stack=True)
PUBLISHED_SIZES = pd.DataFrame(
    [[459, 467, 454, 454], [847, 896, 835, 833]],
    ["1:1", "1:3"],
    ["case-cohort", "unmatched", "stratified", "matched"],
)


def make_cohort():
    """The cohort at three years, with markers built to have the paper's hazard ratios per SD."""
    X, y = load_flchain()
    event = y["event"] & (y["time"] <= HORIZON)
    first, second, third = np.random.default_rng(0).standard_normal((3, len(y)))
    kappa = X["log_kappa"] / X["log_kappa"].std()
    age = (X["age"] - X["age"].mean()) / X["age"].std()
    # A normal marker that lies log(HR) x its variance higher in cases has that hazard ratio.
    X = X.assign(
        BIO1=first + np.log(1.62) * event,
        BIO2=0.5 * age + np.sqrt(0.75) * second + 0.75 * np.log(1.25) * event,
        log_kappa=kappa,
        # For calibration. The paper knew apolipoprotein AI, which tracks HDL, for everyone.
        proxy=kappa + 0.6 * third,
        older=X["age"] > X["age"].median(),
    )
    return X, make_outcome(event, np.minimum(y["time"], HORIZON))


def draw_designs(X, y, n_controls, rng):
    size = SUBCOHORT_SIZES[n_controls]
    samplers = {
        "case-cohort": CaseCohortSampler(size),
        "unmatched": NCCSampler(n_controls),
        "stratified": CaseCohortSampler(size, strata=["sex", "older"], allocation="cases"),
        "matched": NCCSampler(n_controls, match=MATCHED_ON),
    }
    return {name: s.set_params(random_state=rng).fit(X, y).design_ for name, s in samplers.items()}


def fit(estimator, X, y):
    """The fitted model, and the risks of the rows that it was fitted on."""
    model = clone(estimator).fit(X, y)
    return model, model.predict_cumulative_risk(X, HORIZON)


def measures(model, y, risk, base_risk):
    c = weighted_concordance_index(y, risk)
    return {
        "log HR": model.coef_[-1],
        "NRI": 100 * net_reclassification_improvement(y, base_risk, risk, HORIZON).total,
        "C": c,
        "gain in C": c - weighted_concordance_index(y, base_risk),
    }


def goodness_of_fit(estimator, X, y):
    with warnings.catch_warnings():
        # The lowest fifth has about five events, so a bootstrap sample sometimes has none.
        warnings.filterwarnings("ignore", ".* risk groups have no event")
        return gronnesby_borgan_test(estimator, X, y).statistic


def risk_from_cohort_baseline(model, X, y, means, hazard_at_means):
    """The paper's second method: the baseline of the cohort's model without the marker.

    That baseline is taken at the cohort's means. The marker's mean is the controls'.
    """
    values = X.to_numpy()
    centre = np.r_[means[X.columns[:-1]], values[~y["event"], -1].mean()]
    return -np.expm1(-hazard_at_means * np.exp((values - centre) @ model.coef_))


def fall_in_c(X, y, matched, whole, rng):
    """Tell a worse model from a worse estimate of C, by scoring each model on everyone too."""
    caliper = NCCSampler(3, match="sex", caliper={"age": 5}, random_state=rng).fit(X, y).design_
    weighted = ANALYSES["matched, weighted"][1:]
    rows = {}
    for label, design, (estimator, base) in [
        ("same age, the paper's analysis", matched, ANALYSES["matched"][1:]),
        ("same age, weighted", matched, weighted),
        ("age within 5 years, weighted", caliper, weighted),
    ]:
        table = X[[*base, "log_kappa"]]
        sample, y_sample = design.align(table)
        model = clone(estimator).fit(sample, y_sample)
        reached = design.inclusion_probability.to_numpy() > 0
        rows[label,] = {
            "C in the cohort": weighted_concordance_index(y, model.predict(table)),
            "C in the sample": weighted_concordance_index(y_sample, model.predict(sample)),
            "unrepresented, %": 100 * y["time"][~reached].sum() / y["time"].sum(),
            "cohort's C without them": weighted_concordance_index(y[reached], whole[reached]),
        }
    rows["whole cohort",] = {"C in the cohort": weighted_concordance_index(y, whole)}
    return as_table(rows, ["analysis"])


def replicate(seed, cohort, outcome):
    rng = np.random.default_rng([1, seed])
    person = rng.integers(len(cohort), size=len(cohort))
    X, y = cohort.iloc[person].reset_index(drop=True), outcome[person]
    everyone, cox = full_cohort(y), IPWCoxRegressor()
    base_model, base_risk = fit(cox, X[BASE], everyone)
    means = X[BASE].mean()
    hazard = -np.log1p(-base_model.predict_cumulative_risk(means.to_frame().T, HORIZON)[0])

    results, errors, sizes, whole = {}, {}, {}, {}
    for marker in MARKERS:
        model, whole[marker] = fit(cox, X[[*BASE, marker]], everyone)
        row = measures(model, everyone, whole[marker], base_risk)
        results["1:1", marker, "cohort"], results["1:3", marker, "cohort"] = row, dict(row)
    tested = X[[*BASE, "log_kappa"]]
    results["1:3", "log_kappa", "cohort"]["GB"] = goodness_of_fit(cox, tested, everyone)

    for n_controls in SUBCOHORT_SIZES:
        ratio, designs = f"1:{n_controls}", draw_designs(X, y, n_controls, rng)
        sizes[ratio,] = {name: len(design.subjects) for name, design in designs.items()}
        for name, (kind, estimator, base) in ANALYSES.items():
            design = designs[kind]
            sample, y_sample = design.align(X)
            if name in PREDICTING:
                _, base_risk = fit(estimator, sample[base], y_sample)
            for marker in MARKERS:
                key, table = (ratio, marker, name), sample[[*base, marker]]
                if name == "calibrated":
                    known = X[[*base, "proxy"]].join(sample[marker])
                    y_sample = design.calibrate(known, proxies="proxy").y
                if name not in PREDICTING:
                    results[key] = {"log HR": clone(estimator).fit(table, y_sample).coef_[-1]}
                    continue
                model, risk = fit(estimator, table, y_sample)
                results[key] = measures(model, y_sample, risk, base_risk)
                # The test costs several fits, and the paper's six rows of it tell one story.
                if key[:2] == ("1:3", "log_kappa"):
                    results[key]["GB"] = goodness_of_fit(estimator, table, y_sample)
                borrowed = risk_from_cohort_baseline(model, table, y_sample, means, hazard)
                difference = 100 * (whole[marker][sample.index] - np.array([risk, borrowed]))
                errors[key] = person[sample.index].astype(np.int16), difference.astype(np.float32)
    return {
        "measures": as_table(results, [*ROWS.names, "analysis"]),
        "errors": errors,
        "sizes": as_table(sizes, ["ratio"]),
        "fall": fall_in_c(X, y, designs["matched"], whole["log_kappa"], rng),
    }


def risk_differences(results):
    """Percentiles, over people, of each one's mean difference in the studies that drew them."""
    rows = {}
    for key in results[0]["errors"]:
        people, differences = zip(*(result["errors"][key] for result in results), strict=True)
        by_person = pd.DataFrame(np.hstack(differences).T).groupby(np.hstack(people)).mean()
        rows[key] = by_person.quantile([0.5, 0.05, 0.95]).to_numpy(float).T.ravel()
    columns = ["median", "5%", "95%"]
    columns += [f"cohort baseline: {name}" for name in columns]
    table = as_table(rows, [*ROWS.names, "analysis"], columns)
    return table.reindex([(*row, name) for row in ROWS for name in PREDICTING])


def by_analysis(values):
    table = values.unstack("analysis").reindex(index=ROWS, columns=["cohort", *ANALYSES])
    return table.dropna(how="all").dropna(how="all", axis="columns")


def draw(fall, options):
    mean, low, high = fall.mean(), fall.quantile(0.025), fall.quantile(0.975)
    figure = new_figure(7.5, 3)
    ax = figure.subplots()
    for shift, column, colour, marker in [
        (-0.13, "C in the cohort", COLOURS[0], "o"),
        (0.13, "C in the sample", COLOURS[1], "s"),
    ]:
        position = np.arange(len(mean)) + shift
        ax.hlines(position, low[column], high[column], color=colour)
        ax.plot(mean[column], position, marker, color=colour, label=column)
    ax.axvline(mean["C in the cohort"].iloc[-1], color="0.7", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(mean)), mean.index)
    ax.set(xlabel="C-index: mean and 95% range", ylim=(len(mean) - 0.5, -0.5))
    ax.legend(loc="lower left", frameon=False)
    save_figure(figure, options, "ganna2012")


def main(argv=None):
    options = read_arguments(make_parser(__doc__), argv, quick=3)
    results = repeat(replicate, options, *make_cohort(), label="bootstrap cohorts")
    print(f"{options.replicates} bootstrap cohorts [2,000]; log_kappa stands for HDL cholesterol.")
    sizes = over_replicates(results, "sizes").mean()
    print_table(beside(sizes, PUBLISHED_SIZES, 0), "People measured")

    grouped = over_replicates(results, "measures")
    tables = {name: by_analysis(values) for name, values in grouped.mean().items()}

    def show(name, title, digits):
        print_table(beside(tables[name], PUBLISHED_MEANS[name], digits), title)

    def show_efficiency(name, title):
        variance = by_analysis(grouped[name].var())
        efficiency = 100 * variance.rdiv(variance["cohort"], axis=0).drop(columns="cohort")
        print_table(beside(efficiency, PUBLISHED_EFFICIENCY[name], 0), title)

    ratios = beside(np.exp(tables["log HR"]), PUBLISHED_HAZARD_RATIOS, 2)
    print_table(ratios, "Table 2. Hazard ratio per SD")
    show_efficiency("log HR", "Table 2. Efficiency of the log hazard ratio, % of the cohort's")
    differences = risk_differences(results)
    title = "Table 3. The cohort's 3-year risk minus the study's, percentage points"
    print_table(beside(differences, PUBLISHED_RISK_DIFFERENCES, 2), title)
    show("NRI", "Table 4. Net reclassification improvement, %", 1)
    show_efficiency("NRI", "Table 4. Efficiency of the NRI, %")
    show("C", "Table 4. Weighted C-index", 3)
    show_efficiency("C", "Table 4. Efficiency of the C-index, %")
    show("GB", "Table 4. Gronnesby-Borgan statistic", 1)
    show("gain in C", "Table 5. Gain in C from adding the marker", 3)

    fall = over_replicates(results, "fall")
    print_table(fall.mean(), "The fall in C under matching on sex and age; 1:3, log_kappa")
    if options.output:
        draw(fall, options)


if __name__ == "__main__":
    main()
