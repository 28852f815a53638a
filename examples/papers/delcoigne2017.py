"""Delcoigne (2017), Study IV: subgroup analyses of nested case-control data.

Each replicate simulates the cohort of the thesis's Table 5.1 and draws a study with two
controls a case, matched on the confounder. It estimates the exposure's effect in eight subgroups,
and counts how many people at risk the weights recover. The thesis gives these results as figures
and in words, so its findings are printed under each table.

Delcoigne B. Efficient design and analysis of extended case-control studies. Doctoral thesis,
Karolinska Institutet, 2017.
"""

import numpy as np
import pandas as pd
from _common import (
    COLOURS,
    as_table,
    make_parser,
    new_figure,
    over_replicates,
    print_table,
    read_arguments,
    repeat,
    save_figure,
)
from scipy.special import expit

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, full_cohort, make_outcome

COEFFICIENTS = pd.Series(
    {
        "exposure": 0.405,
        "risk_factor": 0.020,
        "confounder": 0.953,
        "modifier": 1.386,
        "interaction": 0.69,
    }
)
BASELINE_HAZARD = 0.0005
# The thesis has exponential censoring and a longest follow-up but gives no values. These are
# the ones of its Study II.
CENSORING_RATE, LONGEST_FOLLOW_UP = 0.05, 25.0
YEARS = np.arange(0.0, 25.0, 2)


def make_cohort(n, rng):
    confounder, modifier = rng.random(n) < 0.5, rng.random(n) < 0.3
    # Table 5.1 prints this logistic model with a bracket misplaced, which makes it exceed 1.
    exposure = rng.random(n) < expit(np.log(4) + np.log(1 / 4) * confounder)
    columns = [exposure, rng.normal(0, 10, n), confounder, modifier, exposure & modifier]
    X = pd.DataFrame(np.column_stack(columns), columns=COEFFICIENTS.index)
    onset = rng.standard_exponential(n) / (BASELINE_HAZARD * np.exp(X @ COEFFICIENTS).to_numpy())
    censoring = np.minimum(rng.exponential(1 / CENSORING_RATE, n), LONGEST_FOLLOW_UP)
    return X, make_outcome(onset <= censoring, np.minimum(onset, censoring))


def subgroups_of(X):
    """Each subgroup's members, the covariates that vary in it, and the exposure's true effect."""
    everything, effect = list(X.columns), COEFFICIENTS["exposure"]
    groups = {"everyone": (np.ones(len(X), bool), everything, effect)}
    # The thesis has eight subgroups and does not list them. Two binary variables leave four.
    quarter = pd.qcut(X["risk_factor"], 4, labels=False).to_numpy()
    for level in range(4):
        groups[f"risk factor, quarter {level + 1}"] = quarter == level, everything, effect
    for level in (0, 1):
        columns = [name for name in everything if name != "confounder"]
        groups[f"confounder = {level}"] = X["confounder"].to_numpy() == level, columns, effect
    for level in (0, 1):
        modified = effect + level * COEFFICIENTS["interaction"]
        groups[f"modifier = {level}"] = X["modifier"].to_numpy() == level, everything[:3], modified
    return groups


def estimate(model, truth, column=0):
    value, error = model.coef_[column], model.standard_errors_[column]
    covered = abs(value - truth) <= 1.96 * error
    return {"truth": truth, "estimate": value, "SE": error, "coverage, %": 100.0 * covered}


def replicate(seed, n, matching):
    rng = np.random.default_rng(seed)
    X, y = make_cohort(n, rng)
    designs = {
        name: NCCSampler(2, match=match, random_state=rng).fit(X, y).design_
        for name, match in matching.items()
    }
    # The matched study again, weighted as if it had not been matched.
    sampled = X.index.isin(designs["matched"].subjects)
    unstratified = NCCDesign.from_indicator(X, y, sampled, n_controls=2)
    samples = {name: design.align(X) for name, design in designs.items()}
    weightings = {"stratified": designs["matched"], "unstratified": unstratified}

    effects, recovered, coefficients = {}, {}, {}
    for group, (member, columns, truth) in subgroups_of(X).items():
        whole = IPWCoxRegressor().fit(X.loc[member, columns], full_cohort(y[member]))
        for name, (sample, y_ncc) in samples.items():
            effects[name, group, "cohort"] = estimate(whole, truth)
            inside = member[sample.index]
            for method, model in [
                ("weighted", IPWCoxRegressor()),
                ("conditional", LangholzBorgan()),
            ]:
                model.fit(sample.loc[inside, columns], y_ncc[inside])
                effects[name, group, method] = estimate(model, truth)
        actual = at_risk(y["time"][member])
        for name, design in weightings.items():
            rows = design.y[member[design.subjects]]
            recovered[name, group] = at_risk(rows["time"], rows["weight"]) / actual

    for name, design in weightings.items():
        model = IPWCoxRegressor().fit(*design.align(X))
        for covariate in ("exposure", "confounder"):
            column = X.columns.get_loc(covariate)
            coefficients[covariate, name] = estimate(model, COEFFICIENTS[covariate], column)
    return {
        "effects": as_table(effects, ["design", "subgroup", "method"]),
        "recovered": as_table(recovered, ["weights", "subgroup"], YEARS),
        "coefficients": as_table(coefficients, ["covariate", "weights"]),
        "events": y["event"].mean(),
    }


def at_risk(time, weight=None):
    """The number at risk at each of YEARS. For one study, `design.summary` tabulates this."""
    last = np.searchsorted(YEARS, time, side="right") - 1
    return np.bincount(last, weight, len(YEARS))[::-1].cumsum()[::-1]


def summarise(estimates):
    table = estimates.mean()
    table.insert(2, "empirical SE", estimates["estimate"].std())
    return table


def draw_subgroups(effects, options):
    designs = effects.index.unique("design")
    figure = new_figure(3 + 3.5 * len(designs), 4)
    axes = figure.subplots(1, len(designs), sharex=True, sharey=True, squeeze=False)[0]
    styles = {"cohort": ("black", "o"), "weighted": (COLOURS[0], "s")}
    styles["conditional"] = COLOURS[1], "^"
    for ax, design in zip(axes, designs, strict=True):
        for shift, (method, (colour, marker)) in zip([-0.22, 0, 0.22], styles.items(), strict=True):
            rows = effects.xs((design, method), level=["design", "method"])
            position = np.arange(len(rows))
            style = {"color": colour, "fmt": marker, "markersize": 4, "label": method}
            ax.errorbar(rows["estimate"], position + shift, xerr=1.96 * rows["SE"], **style)
        ax.vlines(rows["truth"], position - 0.5, position + 0.5, color="0.7", zorder=0)
        ax.set_yticks(position, rows.index)
        ax.set(xlabel="Exposure's log hazard ratio, ± 1.96 SE", ylim=(len(rows) - 0.5, -0.5))
        ax.set_title(design, fontsize="medium")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    save_figure(figure, options, "delcoigne2017_subgroups")


def draw_recovery(recovered, options):
    mean, spread = recovered.mean(), recovered.std()
    figure = new_figure(8, 3.2)
    styles = {"everyone": ("black", "-"), "confounder = 0": (COLOURS[0], "--")}
    styles["confounder = 1"] = COLOURS[1], ":"
    axes = figure.subplots(1, 2, sharey=True)
    for ax, weights in zip(axes, ["stratified", "unstratified"], strict=True):
        for group, (colour, dashes) in styles.items():
            ratio, width = mean.loc[weights, group], 2 * spread.loc[weights, group]
            ax.plot(YEARS, ratio, dashes, color=colour, label=group)
            ax.fill_between(YEARS, ratio - width, ratio + width, color=colour, alpha=0.15, lw=0)
        ax.set(xlabel="Years", xlim=(0, YEARS[-1]))
        ax.set_title(f"{weights} weights", fontsize="medium")
    axes[0].set_ylabel("Recovered / actual at risk, ± 2 SD")
    axes[0].legend(loc="lower right", frameon=False)
    save_figure(figure, options, "delcoigne2017_at_risk")


def main(argv=None):
    parser = make_parser(__doc__)
    parser.add_argument("--unmatched", action="store_true", help="also draw an unmatched study")
    options = read_arguments(parser, argv, quick=4)
    matching = {"matched": "confounder"} | ({"unmatched": None} if options.unmatched else {})
    n = 20_000 if options.quick else 50_000
    results = repeat(replicate, options, n, matching, label="cohorts")
    events = np.mean([result["events"] for result in results])
    print(f"{options.replicates} cohorts of {n:,}, {events:.1%} with the event.")

    effects = summarise(over_replicates(results, "effects"))
    for design in matching:
        print_table(effects.xs(design), f"Figure 7.8. The exposure's log hazard ratio; {design}")
    print("\nPublished: both methods are unbiased, and the conditional one varies far more.")

    recovered = over_replicates(results, "recovered")
    shown = [0.0, 10.0, 20.0]
    recovery = pd.concat({"mean": recovered.mean()[shown], "SD": recovered.std()[shown]}, axis=1)
    recovery.columns = [f"{statistic}, {year:.0f} y" for statistic, year in recovery.columns]
    recovery = recovery.sort_index(level="weights", sort_remaining=False)
    print_table(recovery, "Figure 7.3. Recovered over actual numbers at risk; matched")
    print("\nPublished: stratified weights recover every group on average; unstratified do not.")

    coefficients = summarise(over_replicates(results, "coefficients"))
    print_table(coefficients, "Figure 7.5. Log hazard ratios by the weighted method; matched")
    print("\nPublished: unstratified weights get the exposure right and the confounder wrong.")
    if options.output:
        draw_subgroups(effects, options)
        draw_recovery(recovered, options)


if __name__ == "__main__":
    main()
