"""Reproduce the simulations of Zhou et al. (2022), in which only some events are cases.

Tables 2 and 3 and Figures 1 and 2 compare five weights: the three of `design.reweight`, and the
biased ones of Edelmann et al. and Graziano et al. Tables 4 and 5 test the standard errors of
`perturb`. Published figures are in square brackets.

Graziano's weight, as the paper defines it, does not give the paper's column for it. "Graziano
variant" does: it leaves cases at 1, and gives 1 / pi only to events that were drawn as controls.

    python examples/papers/zhou2022.py --quick
    python examples/papers/zhou2022.py --jobs 2 --output figures
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _common import (
    COLOURS,
    make_parser,
    new_figure,
    print_table,
    read_arguments,
    repeat,
    save_figure,
)
from _zhou2022_published import (
    ACCURACY,
    ESTIMATION,
    INFERENCE,
    LEVELS,
    MARKERS,
    MODELS,
    PERTURBED_WEIGHTS,
    SETTINGS,
    WEIGHTS,
)
from scipy.optimize import root
from scipy.special import expit, ndtri

from sknccs import (
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    TimeSpecificGLM,
    make_outcome,
    perturb,
    with_weights,
)
from sknccs.datasets import make_zhou_cohort, zhou_coefficients, zhou_risk
from sknccs.metrics import threshold_accuracy, time_dependent_auc

HORIZON = 1.0
FPR = 0.05
METHODS = [*WEIGHTS, "Graziano variant", "clogit"]
QUANTITIES = pd.MultiIndex.from_product([MODELS, MARKERS + ACCURACY], names=LEVELS[:2])


class Setting(NamedTuple):
    n: int
    case_fraction: float
    n_controls: int

    def __str__(self) -> str:
        return f"N = {self.n:,}, pi = {self.case_fraction}, 1:{self.n_controls}"


def true_values() -> pd.Series:
    """What the estimates tend to, by integrating over the true linear predictor.

    The logistic model is misspecified. But the markers are jointly normal, so its limit is a
    multiple of the true predictor: both models rank people alike, and are equally accurate.
    """
    coef, n = zhou_coefficients().to_numpy(), 200_000
    spread = np.hypot(coef.sum(), coef[1])  # b is z plus independent noise
    score = spread * ndtri((np.arange(n) + 0.5) / n)
    risk = zhou_risk(np.c_[score / coef[0], np.zeros(n)], HORIZON)
    terms = np.c_[np.ones(n), score]
    slope = root(lambda line: (risk - expit(terms @ line)) @ terms / n, [-3.0, 1.0]).x[1]
    specificity = np.cumsum(1 - risk) / np.sum(1 - risk)
    positive = specificity > 1 - FPR
    accuracy = [
        np.average(specificity, weights=risk),
        np.average(positive, weights=risk),
        risk[positive].mean(),
        1 - risk[~positive].mean(),
    ]
    return pd.Series([*coef, *accuracy, *(slope * coef), *accuracy], QUANTITIES)


def draw_study(rng: np.random.Generator, setting: Setting) -> tuple[pd.DataFrame, NCCDesign, float]:
    """The cohort's markers, the design, and the share of the events that are its cases."""
    cohort, y = make_zhou_cohort(setting.n, random_state=rng)
    sampler = NCCSampler(
        setting.n_controls,
        match="match_exact",
        caliper={"match_caliper": 1},
        case_fraction=setting.case_fraction,
        random_state=rng,
    )
    design = sampler.fit(cohort, y).design_
    return cohort[MARKERS], design, design.sets["is_case"].sum() / y["event"].sum()


def weighted_samples(
    markers: pd.DataFrame, design: NCCDesign, pi: float
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """``X`` and ``y`` under each of the weights in METHODS."""
    for events in WEIGHTS[:3]:
        yield design.reweight(events=events).align(markers)
    X, y = design.align(markers)
    outcome = make_outcome(y["event"], y["time"])
    is_case = X.index.isin(design.sets.query("is_case")["subject"])
    # The weight of a case, and that of an event that was drawn only as a control.
    for case, control in [(1, 1), (1 / pi, 1 / pi), (1, 1 / pi)]:
        weights = np.select([is_case, y["event"]], [case, control], y["weight"])
        yield X, with_weights(outcome, weights)


def statistics(cox: IPWCoxRegressor, X: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """QUANTITIES. The GLM is fitted here so that both models share each perturbation."""
    values = []
    for model in (cox, TimeSpecificGLM(HORIZON, censoring="independent").fit(X, y)):
        score = model.predict(X)
        rule = threshold_accuracy(y, score, HORIZON, fpr=FPR)
        auc = time_dependent_auc(y, score, HORIZON)
        values += [*model.coef_, auc, rule.tpr, rule.ppv, rule.npv]
    return np.array(values)


def estimate(seed: int, setting: Setting) -> np.ndarray:
    """One cohort's QUANTITIES: a row for each of METHODS."""
    markers, design, pi = draw_study(generator(seed, setting), setting)
    rows = [
        statistics(IPWCoxRegressor().fit(X, y), X, y)
        for X, y in weighted_samples(markers, design, pi)
    ]
    conditional = np.full(len(QUANTITIES), np.nan)
    conditional[: len(MARKERS)] = LangholzBorgan().fit(*design.align(markers)).coef_
    return np.array([*rows, conditional])


def standard_errors(seed: int, setting: Setting, events: str, n_resamples: int) -> np.ndarray:
    """Those of QUANTITIES under one weight, in the study that `estimate` draws from this seed."""
    rng = generator(seed, setting)
    markers, design, _ = draw_study(rng, setting)
    X, y = design.reweight(events=events).align(markers)
    options = {"n_resamples": n_resamples, "random_state": rng, "progress": False}
    return perturb(IPWCoxRegressor(), X, y, statistics, **options).standard_error.to_numpy()


def generator(seed: int, setting: Setting) -> np.random.Generator:
    # Each setting has its own cohorts, so that one unlucky set of them does not tilt every row.
    percent = round(100 * setting.case_fraction)
    return np.random.default_rng([seed, setting.n, percent, setting.n_controls])


def labelled(columns: dict[str, np.ndarray], setting: Setting, methods: list[str]) -> pd.DataFrame:
    """Arrays of methods by QUANTITIES, as a table indexed like the published ones."""
    rows = [(*quantity, *setting, method) for method, quantity in product(methods, QUANTITIES)]
    index = pd.MultiIndex.from_tuples(rows, names=LEVELS)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).dropna()


def simulate(options: argparse.Namespace, truth: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The bias and SD of every method, and the quality of the perturbation's standard errors."""
    settings = [Setting(*values) for values in product(*SETTINGS.values())]
    if options.quick:
        settings = [Setting(5_000, pi, 1) for pi in sorted({0.2, *options.perturbed_pi})]
    subset = argparse.Namespace(**{**vars(options), "replicates": options.perturbed})
    estimation, inference = [], []
    for setting in settings:
        estimates = np.array(repeat(estimate, options, setting, label=str(setting)))
        # The SD comes from every cohort, which makes SE / SD steadier than the subset would.
        error, spread = estimates - truth, estimates.std(axis=0, ddof=1)
        columns = {"bias": 100 * error.mean(axis=0) / truth, "SD": 100 * spread / truth}
        estimation.append(labelled(columns, setting, METHODS))
        if setting.case_fraction not in options.perturbed_pi:
            continue
        for events in options.perturbed_weights:
            arguments, label = (setting, events, options.perturbations), f"{setting}, perturbing"
            errors = np.array(repeat(standard_errors, subset, *arguments, label=label))
            row = METHODS.index(events)
            covered = np.abs(error[: len(errors), row]) <= ndtri(0.975) * errors
            columns = {"SE/SD": errors.mean(0) / spread[row], "coverage": 100 * covered.mean(0)}
            inference.append(labelled(columns, setting, [events]))
    return pd.concat(estimation), pd.concat(inference)


def side_by_side(
    ours: pd.DataFrame, published: pd.DataFrame, form: str, across: str
) -> pd.DataFrame:
    """Cells of "ours [published]", with a column for each label of the level ``across``."""

    def pair(first: float, second: float) -> str:
        return "diverged" if abs(first) > 1e6 else form.format(first, second)

    printed = published.reindex(ours.rename({"Graziano variant": "Graziano"}).index)
    cells = [
        pair(*here) + ("" if np.isnan(there[0]) else f" [{pair(*there)}]")
        for here, there in zip(ours.to_numpy(), printed.to_numpy(), strict=True)
    ]
    table = pd.Series(cells, ours.index).unstack(across)
    rows, columns = ours.index.droplevel(across), ours.index.get_level_values(across)
    return table.reindex(index=rows.unique(), columns=columns.unique())


def select(table: pd.DataFrame, quantities: list[str], models: list[str]) -> pd.DataFrame:
    """Those rows, in that order."""
    return table.loc[models, quantities, :]


def print_tables(estimation: pd.DataFrame, inference: pd.DataFrame) -> None:
    what = "bias (SD), in % of the true value"
    for number, model in enumerate(MODELS, start=2):
        ours = select(estimation, MARKERS, [model])
        table = side_by_side(ours, ESTIMATION, "{:z.1f} ({:.1f})", "method")
        print_table(table.loc[model], f"Table {number}. {model} coefficients: {what}")
    for number, model in enumerate(MODELS, start=1):
        ours = select(estimation, ACCURACY, [model])
        table = side_by_side(ours, ESTIMATION, "{:z.1f} ({:.1f})", "method")
        print_table(table.loc[model], f"Figure {number}. {model} accuracy: {what}")
    for number, quantities in [(4, MARKERS), (5, ACCURACY)]:
        ours = select(inference, quantities, MODELS)
        table = side_by_side(ours, INFERENCE, "{:.2f} ({:.1f})", "quantity")
        print_table(table, f"Table {number}. Perturbation: mean SE / SD (coverage of 95%, in %)")


def draw_accuracy(estimation: pd.DataFrame, model: str) -> Any:
    """Figure 1 or 2: the size of each weight's bias, with a bar of one SD to either side."""
    table = select(estimation, ACCURACY, [model]).loc[model]
    sizes = table.index.unique("N")
    figure = new_figure(10, 8.5)
    grid = figure.subplots(len(ACCURACY), len(sizes), sharex=True, sharey="row", squeeze=False)
    for ax, (quantity, n) in zip(grid.flat, product(ACCURACY, sizes), strict=True):
        panel = table.xs(quantity).xs(n)
        for i, (method, colour) in enumerate(zip(METHODS[:-1], COLOURS, strict=True)):
            rows = panel.xs(method, level="method")
            x = np.arange(len(rows)) + 0.13 * (i - 2.5)
            style = {"fmt": "osD^vP"[i], "color": colour, "markersize": 4.5, "linewidth": 1.2}
            ax.errorbar(x, rows["bias"].abs(), rows["SD"], label=method, **style)
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_xticks(range(len(rows)), [f"π = {pi}\n1:{m}" for pi, m in rows.index])
        ax.set_title(f"{quantity}, N = {n:,}", fontsize="medium")
    figure.supylabel(f"{model}: absolute bias ± SD, % of the true value", fontsize="medium")
    handles, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def read_options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser(__doc__)
    add = parser.add_argument_group("Tables 4 and 5").add_argument
    add("--perturbed", type=int, help="how many of the replicates to perturb (200)")
    add("--perturbations", type=int, help="for each of them (100; the paper has 500)")
    add("--perturbed-pi", type=float, nargs="+", choices=SETTINGS["pi"], default=[0.5])
    add("--perturbed-weights", nargs="+", choices=PERTURBED_WEIGHTS, default=PERTURBED_WEIGHTS)
    options = read_arguments(parser, argv, quick=8)
    if options.perturbed is None:
        options.perturbed = min(options.replicates, 3 if options.quick else 200)
    if options.perturbations is None:
        options.perturbations = 10 if options.quick else 100
    if not 1 <= options.perturbed <= options.replicates:
        parser.error(f"--perturbed must be from 1 to --replicates, which is {options.replicates}")
    if options.perturbations < 2:
        parser.error("--perturbations must be at least 2")
    return options


def main(argv: Sequence[str] | None = None) -> None:
    options, truth = read_options(argv), true_values()
    estimation, inference = simulate(options, truth.to_numpy())
    print(
        f"{options.replicates} cohorts for each setting; in Tables 4 and 5, "
        f"{options.perturbed} of them with {options.perturbations} perturbations each."
    )
    print_table(truth.unstack()[MARKERS + ACCURACY], "True values", digits=4)
    print_tables(estimation, inference)
    if options.output:
        for number, model in enumerate(MODELS, start=1):
            save_figure(draw_accuracy(estimation, model), options, f"zhou_figure_{number}")


if __name__ == "__main__":
    main()
