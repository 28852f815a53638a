"""Any number of models side by side, on the same folds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import cycle, product
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._page import Element, Sections, Table, interval_cells
from sknccs._parallel import Failure
from sknccs._protocol import predicted_cause
from sknccs._tables import as_frame, column_positions, examples, read_groups
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import collected, warn, warn_once
from sknccs.evaluation._candidates import read_candidate
from sknccs.evaluation._evaluation import COLUMNS, FROM_ENTRY, Evaluation, Settings, column_names
from sknccs.evaluation._markers import plate_notes
from sknccs.evaluation._out_of_fold import Forecast, cross_fit, indexable, read_repeats
from sknccs.evaluation._refitting import designed_outcome
from sknccs.evaluation._report import Curves, Report, Row, rows_of, set_title
from sknccs.metrics._api import is_model, read_risk, select_columns
from sknccs.outcome._api import (
    CensoringCovariates,
    Folds,
    Outcome,
    Status,
    choose_cause,
    format_time,
    read_horizons,
    read_outcome,
)
from sknccs.plotting._api import plain

_EVERYONE = "all"
_MOST_GROUPS = 100
_DIFFERENCE = column_names("difference")
# The printed table's measures, with and without their differences; and the figure's differences.
_COMPARED = {"auc": "AUC", "scaled_brier_score": "Scaled Brier score"}
_ALONE = {"c_index": "C", "observed_expected_ratio": "O/E", "calibration_slope": "Slope"}
_PRINTED = (*_COMPARED, *_ALONE)
_DRAWN = ("c_index", *_COMPARED)


def compare_models(
    models: Mapping[Any, Any],
    X: Any,
    y: Array,
    *,
    times: ArrayLike,
    reference: Any = None,
    cv: Any = 5,
    by: Any = None,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cause: int | None = None,
    tau: float | None = None,
    censoring: str = "auto",
    censoring_covariates: Any = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> ModelComparison:
    """Compare models and published scores, out of fold and weighted back to the cohort.

    All get the same folds and the same treatment of censoring. Each model is fitted once in each
    fold. It gets the measures of `validate` at each horizon, and their paired differences from
    the reference's.

    Parameters
    ----------
    models : dict
        By name: a list of columns, a formula, an estimator, a pipeline, a search, a
        `FrozenEstimator` or a `RiskEquation`, as in `incremental_value`. Or fixed risks: an array
        with a row for each row of `X` and a column for each of `times`, or a function of
        ``(X, times)`` that returns one.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`, or a subgroup of its rows. A plain outcome is taken as a full cohort.
    times : float or array-like of shape (n_times,)
        The horizons, counted from each person's entry.
    reference : name, optional
        The model from which differences are taken; by default the first.
    cv : int, splitter, iterable of splits or None, default=5
        An int means `DesignKFold`. If the folds repeat, the measures are averaged over the repeats.
        None scores the rows that the models were fitted to, which favours the larger models.
    by : column of `X`, optional
        Its groups, such as centres, are also scored apart, with the same out-of-fold risks.
    cutoffs, cause, tau, censoring, censoring_covariates, confidence
        As in `incremental_value`.
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds any estimator or splitter that has no seed of its own.
    progress : bool, default=True
        Whether to show a progress bar once the fits have taken a few seconds.

    Returns
    -------
    ModelComparison
        It prints as a table, and has `to_frame`, `plot` and `to_html`. A model that fails is named
        in a warning and in `notes`, and its measures are NaN.

    Notes
    -----
    The intervals come from the measures' influence values and the design's variance. They describe
    how well the models as fitted here predict in the population. For a regression with influence
    values, they also allow for the folds' sharing of training rows; the report names the models
    for which they do not. They are not adjusted for the number of comparisons.

    If any model is fitted, the C-index and the AUC of every model compare only people of the same
    fold, since pairs scored by two different fits bias them downwards.

    Examples
    --------
    >>> from sknccs import NCCSampler, compare_models
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(random_state=0)
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> models = {"clinical": ["z"], "marker": "z + b", "curved": "z + spline(b)"}
    >>> table = compare_models(models, X, y_ncc, times=[0.5, 1]).to_frame()
    >>> bool(table.loc[("marker", 1, "auc"), "difference_lower"] > 0)
    True
    """
    horizons = _read_times(times)
    settings = Settings.read(cutoffs, tau, censoring, censoring_covariates, confidence)
    reference, rng = _read_reference(models, reference), as_generator(random_state)
    with warn_once():
        X = indexable(X)
        y = designed_outcome(X, y, "compare_models")
        outcome = read_outcome(y)
        cause = choose_cause(outcome, predicted_cause(cause, *filter(is_model, models.values())))
        named = select_columns(X, censoring_covariates, "censoring_covariates")
        given = CensoringCovariates.read(named, y, outcome)
        statuses = [Status.of(outcome, time, cause) for time in horizons.tolist()]
        groups = _read_groups(by, X, outcome)
        fixed: dict[Any, Any] = {}
        candidates = {}
        for name, model in models.items():
            argument = f"models[{name!r}]"
            if _gives_risks(model, len(y)):
                fixed[name] = _fixed_risks(model, X, y, outcome, horizons, argument)
            else:
                candidates[name] = read_candidate(
                    model, X, outcome, cause, rng, function="compare_models", argument=argument
                )
        repeats = read_repeats(cv, X, y, candidates, rng)
        results = cross_fit(
            candidates,
            y,
            horizons,
            repeats,
            keep_fits=False,
            find_errors=True,
            tolerate=(Exception,),
            n_jobs=n_jobs,
            progress=progress,
        )
        for name, risks in fixed.items():
            is_given = not isinstance(risks, Failure)
            results[name] = Forecast.of_given(str(name), risks, len(repeats)) if is_given else risks
        results = {name: results[name] for name in models}
        comparison = _Comparison(results, reference, settings, repeats, given)
        known = [each for each in comparison.forecasts.values() if each.inputs]
        widths = [len(each.inputs.names) for each in known]
        smallest = known[np.argmin(widths)] if len(known) > 1 else None
        comparison.notes += plate_notes(smallest, known, outcome)
        if fixed and outcome.has_delayed_entry:
            comparison.notes.append(FROM_ENTRY)
        for k, status in enumerate(statuses):
            comparison.add_everyone(k, status)
        for (label, rows), (k, status) in product(groups.items(), enumerate(statuses)):
            comparison.add_group(k, status, label, rows, f"{by} = {label}")
        index = X.index if isinstance(X, pd.DataFrame) else None
        return ModelComparison(comparison, None if by is None else list(groups), index)


def _read_times(times: ArrayLike) -> Floats:
    horizons = read_horizons(times)
    if len(np.unique(horizons)) < len(horizons):
        raise ValueError(f"`times` repeats a horizon: {examples(horizons, 20)}. Give each once.")
    return horizons


def _read_reference(models: Any, reference: Any) -> Any:
    if not isinstance(models, Mapping) or not models:
        found = "empty" if isinstance(models, Mapping) else f"a {type(models).__name__}"
        raise (ValueError if found == "empty" else TypeError)(
            "`models` must be a dict of models by name, such as `{'base': 'age', 'marker': "
            f"'age + crp'}}`, but is {found}."
        )
    if reference is None:
        return next(iter(models))
    if not pd.api.types.is_hashable(reference) or reference not in models:
        raise ValueError(
            f"`reference` must be one of the names in `models`: {examples(list(models), 20)}."
        )
    return reference


def _read_groups(by: Any, X: Any, outcome: Outcome) -> dict[Any, Ints]:
    """The rows of each group. A person's consecutive rows all belong to the group of the first."""
    if by is None:
        return {}
    frame = as_frame(X)
    if np.ndim(by) or len(positions := column_positions(frame.columns, by, "by")) != 1:
        raise ValueError("`by` must name one column of `X`. To cross two, join them in a new one.")
    column = frame.iloc[:, positions[0]]
    if n := column.isna().sum():
        raise ValueError(
            f"`by` names the column {by!r}, which is missing in {n:,} rows. Give those rows a "
            "group of their own, such as 'unknown'."
        )
    codes, labels = read_groups(column.iloc[outcome.units.first], f"`X` column {by!r}")
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"`by` names the column {by!r}, which has {len(labels):,} values. Group them first, as "
            "with `pd.cut`."
        )
    if _EVERYONE in labels.tolist():
        raise ValueError(f"`by` has a group {_EVERYONE!r}, which names the whole study. Rename it.")
    of_row = codes[outcome.units.of_row]
    return {label: np.flatnonzero(of_row == k) for k, label in enumerate(labels.tolist())}


def _gives_risks(model: Any, n_rows: int) -> bool:
    """Whether this is a function or a table of risks, and not a model or a list of columns."""
    if is_model(model) or isinstance(model, str):
        return False
    if callable(model) or np.ndim(model) == 2:
        return True
    values = np.asarray(model)
    return (
        values.ndim == 1
        and (len(values) == n_rows or values.dtype.kind == "f")
        and (not isinstance(values[0] if len(values) else "", str))
    )


def _fixed_risks(
    model: Any, X: Any, y: Array, outcome: Outcome, times: Floats, name: str
) -> list[Floats] | Failure:
    """The risks at each horizon. An error inside a user's function is that model's failure."""
    if callable(model):
        try:
            model = model(X, times.copy())
        except Exception as error:
            return Failure.of(error)
    columns = [c for _, c in as_frame(model, name).items()] if np.ndim(model) == 2 else [model]
    if len(columns) != len(times):
        raise ValueError(
            f"`{name}` gives {len(columns)} risks for each row, but `times` has {len(times)} "
            "horizons. Give a column for each, in the same order."
        )
    if np.ndim(model) == 2 and not isinstance(model, pd.DataFrame):
        columns = [column.to_numpy() for column in columns]  # their labels are not the user's
    return [read_risk(column, y, outcome, name, probability=True) for column in columns]


class _Comparison:
    """Gathers the tables, curves and notes of one evaluation after another."""

    def __init__(
        self,
        results: dict[Any, Any],
        reference: Any,
        settings: Settings,
        repeats: list[Folds],
        censoring_covariates: CensoringCovariates | None,
    ) -> None:
        self.names, self.reference = list(results), reference
        self.forecasts = {k: v for k, v in results.items() if not isinstance(v, Failure)}
        self._settings, self._repeats, self._given = settings, repeats, censoring_covariates
        self._quoted = {name: repr(str(name)) for name in results}
        self.notes = [
            f"The model {self._quoted[name]} failed with {result.message.rstrip('.')}."
            for name, result in results.items()
            if isinstance(result, Failure)
        ]
        if not self.forecasts:
            raise ValueError(f"No model could be compared. {' '.join(self.notes)}")
        if reference not in self.forecasts:
            self.notes.append("The reference failed, so there are no differences.")
        if self.notes:
            warn(f"{' '.join(self.notes)} The other models are compared.", key="failed models")
        self.tables: dict[tuple[Any, Any, float], pd.DataFrame] = {}
        self.parts: list[_Part] = []
        self.unprinted: list[str] = []  # notes on measures that the printed table lacks
        self.curves: list[Curves] = []
        self.facts: dict[str, str] = {}

    def add_everyone(self, horizon: int, status: Status) -> None:
        evaluation = Evaluation(
            status, self._settings, self.forecasts, horizon, self._repeats, self._given
        )
        self._tabulate(evaluation, _EVERYONE, "", "Horizon")
        self.curves.append(Curves.of(evaluation, detailed=len(self.forecasts) < 3))
        study = evaluation.describe_study()
        self.facts = {
            "Reference": str(self.reference),
            **{k: text for k, text in study.items() if k not in ("Horizon", "Subjects")},
            "Validation": evaluation.describe_validation(self._quoted),
            "Intervals": evaluation.describe_intervals(self._quoted),
        }

    def add_group(self, horizon: int, everyone: Status, label: Any, rows: Ints, title: str) -> None:
        """A group that cannot be scored gets a note, and NaN for its measures."""
        given, time, where = self._given, everyone.time, f" where {title}"
        if given is not None:
            varies = np.ptp(given.matrix[rows], axis=0) > 0
            names = np.array(given.names)[varies].tolist()
            given = CensoringCovariates(names, given.matrix[rows][:, varies]) if names else None
        try:
            with collected() as warned:
                status = Status.of(everyone.outcome.take(rows), time, everyone.cause)
                evaluation = Evaluation(
                    status, self._settings, self.forecasts, horizon, self._repeats, given, rows
                )
                self._tabulate(evaluation, label, where, f"{title}, horizon")
        except ValueError as error:
            self.notes.append(f"Nothing is scored at {time:g}{where}. {error}")
            for name in self.names:
                self.tables[label, name, time] = self.tables[_EVERYONE, name, time] * np.nan
            return
        for (category, key), message in warned.items():
            warn(f"{message} (This is in the group{where}.)", category, key=(key, label))

    def _tabulate(self, evaluation: Evaluation, group: Any, where: str, opening: str) -> None:
        time, reference = evaluation.table.horizon.time, self.reference
        keys = pd.Index([measure.key for measure in evaluation.table.measures], name="measure")
        for name in self.names:
            values = np.full((len(keys), 2 * len(COLUMNS)), np.nan)
            own, difference = np.hsplit(values, 2)
            if name in self.forecasts:
                own[:] = evaluation.estimates(name)
                if name == reference:
                    difference[:] = 0 * own[:, :1]
                elif reference in self.forecasts:
                    difference[:] = evaluation.differences(name, reference)
            self.tables[group, name, time] = pd.DataFrame(values, keys, [*COLUMNS, *_DIFFERENCE])
        missing = evaluation.describe_missing(self._quoted)
        self.parts.append(
            _Part(
                f"{opening} {evaluation.describe_horizon()}",
                evaluation.describe_briefly(),
                rows_of(evaluation.table.measures),
                {name: self.tables[group, name, time] for name in self.forecasts},
                missing,
            )
        )
        at, shown = f"At {time:g}{where}: ", evaluation.describe_missing(self._quoted, _PRINTED)
        self.notes += [at + note for note in shown]
        self.unprinted += [at + note for note in missing if note not in shown]


class _Part(NamedTuple):
    """One group at one horizon: its heading, its counts, and each model's measures."""

    heading: str
    counts: str
    rows: list[Row]
    tables: dict[Any, pd.DataFrame]
    notes: list[str]


class ModelComparison(Report):
    """What `compare_models` returns.

    It prints the main measures. `to_frame` and `to_html` give them all, with their intervals.

    Attributes
    ----------
    risks : DataFrame
        The out-of-fold risks, with the index of `X` and a column for each `model` and `time`. With
        repeated folds, they are those of the first repeat. The printed report and the page hold
        nobody's own risk.
    notes : list of str
        Why anything is missing, or in doubt.
    """

    _figure_text = "Differences from the reference; and ROC, calibration and decision curves"

    def __init__(self, _comparison: _Comparison, _groups: list[Any] | None, _index: Any) -> None:
        tables, forecasts, names = _comparison.tables, _comparison.forecasts, _comparison.names
        self._reference, self._curves = _comparison.reference, _comparison.curves
        self._names = {name: str(name) for name in forecasts}
        times, groups = [curves.time for curves in self._curves], [_EVERYONE, *(_groups or ())]
        keys = list(product(groups, names, times))
        table = pd.concat([tables[key] for key in keys])
        labels = [(*key, measure) for key in keys for measure in tables[key].index]
        table.index = _in_given_order(labels, ["group", "model", "time", "measure"])
        facts, self._parts = _comparison.facts, _comparison.parts
        self._printed_notes, notes = _comparison.notes, _comparison.notes + _comparison.unprinted
        super().__init__(table.droplevel(0) if _groups is None else table, facts, notes)
        self._descriptions = {str(name): each.description for name, each in forecasts.items()}
        columns = list(product(forecasts, enumerate(times)))
        self.risks = pd.DataFrame(
            np.column_stack([forecasts[name].predictions[k][0].risk for name, (k, _) in columns]),
            _index,
            _in_given_order([(name, time) for name, (_, time) in columns], ["model", "time"]),
        )

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            Indexed by `model`, `time` and `measure`, whose names are those of `validate`. With
            `by`, `group` comes first, and the whole study is the group "all". The columns are
            `estimate`, `standard_error`, `lower` and `upper`; and for the model less the
            reference, `difference`, `difference_se`, `difference_lower` and `difference_upper`.
        """
        return self._table.copy()

    def _sections(self) -> Sections:
        hint = (
            "Differences are from the reference. The saved page and `to_frame` have every measure."
        )
        return {
            "Comparison of models": [self._facts],
            "Models": [self._descriptions],
            "Performance": [self._main_table(), hint, *self._printed_notes],
        }

    def _appendix(self) -> Sections:
        sections: Sections = {}
        for k, part in enumerate(self._parts):
            elements: list[Element] = [f"{part.counts}.", self._full_table(part), *part.notes]
            if k < len(self._curves) and self._curves[k].categories:
                elements.append(self._curves[k].category_table(self._names))
            sections[part.heading] = elements
        return sections

    def _main_table(self) -> Table:
        """A row for each model, under a heading for each group and horizon."""
        rows: list[list[str]] = []
        for part in self._parts:
            columns = [[f"  {name}" for name in self._names.values()]]
            for key in _COMPARED:
                columns += [_estimates(part, key, ".3f"), self._differences(part, key, ".3f")]
            columns += [_estimates(part, k, ".3f" if k == "c_index" else ".2f") for k in _ALONE]
            rows += [[f"{part.heading}: {part.counts}"], *map(list, zip(*columns, strict=True))]
        header = ["", *["Value", "Difference"] * len(_COMPARED), *_ALONE.values()]
        spans = [("", 1), *((label, 2) for label in _COMPARED.values()), ("", len(_ALONE))]
        return Table(header, rows, spans)

    def _full_table(self, part: _Part) -> Table:
        """A row for each model, under a heading for each measure."""
        rows = []
        for key, label, decimals in part.rows:
            form = f".{decimals}f"
            estimates = interval_cells([(_values(part, key, ["estimate", "lower", "upper"]), form)])
            cells = zip(self._names, estimates, self._differences(part, key, form), strict=True)
            rows += [[label], *([f"  {name}", *others] for name, *others in cells)]
        return Table(["", "Estimate", "Difference"], rows)

    def _differences(self, part: _Part, key: str, form: str) -> list[str]:
        cells = interval_cells([(self._difference_limits(part, key), form)])
        pairs = zip(self._names, cells, strict=True)
        return ["reference" if name == self._reference else cell for name, cell in pairs]

    def _difference_limits(self, part: _Part, key: str) -> Floats:
        """Each model's difference with its limits; NaN for the reference."""
        values = _values(part, key, [_DIFFERENCE[0], *_DIFFERENCE[2:]])
        values[[name == self._reference for name in self._names]] = np.nan
        return values

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        """The differences at every horizon, and below them a row of curves for each horizon."""
        n_models, n_times = len(self._names), len(self._curves)
        has_differences = n_models > 1 and self._reference in self._names
        top = [1.1 + (n_models - 1) * (0.14 + 0.12 * n_times)] * has_differences
        figure = new_figure(figsize=(11.5, sum(top) + 3.9 * n_times + 0.6), layout="constrained")
        panels = figure.subfigures(len(top) + 1, height_ratios=[*top, 3.9 * n_times + 0.6])
        *upper, lower = np.atleast_1d(panels)
        grid = lower.subplots(n_times, 3, squeeze=False)
        for curves, axes in zip(self._curves, grid, strict=True):
            curves.draw(axes, self._names)
        for ax in grid.flat:
            ax.get_legend().remove()
        handles, labels = grid[0, 2].get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        lines = {name: entries.pop(plain(label)) for name, label in self._names.items()}
        lower.legend(
            [*lines.values(), *entries.values()],
            [*map(plain, self._names.values()), *entries],
            loc="outside upper center",
            ncols=5,
            frameon=False,
            handlelength=2.8,
        )
        for panel in upper:
            for ax, key in zip(panel.subplots(1, 3, sharey=True), _DRAWN, strict=True):
                self._draw_differences(ax, key, [line.get_color() for line in lines.values()])
        return figure

    def _draw_differences(self, ax: Any, key: str, colours: list[str]) -> None:
        others = [k for k, name in enumerate(self._names) if name != self._reference]
        labels, n_times = list(self._names.values()), len(self._curves)
        colours = [colours[k] for k in others]
        by_time = [self._difference_limits(part, key)[others] for part in self._parts[:n_times]]
        markers = cycle("osD^vP")
        # The C-index has no horizon, unless some model's score is its risk by then.
        values = np.array(by_time)[..., 0]
        if key == "c_index" and np.allclose(values, values[-1], equal_nan=True):
            by_time, markers = by_time[-1:], markers if n_times == 1 else cycle("x")
        for k, (limits, curves, marker) in enumerate(
            zip(by_time, self._curves, markers, strict=False)
        ):
            value, lower, upper = limits.T
            height = np.arange(len(others)) + 0.7 * ((k + 0.5) / len(by_time) - 0.5)
            ax.hlines(height, lower, upper, colours, linewidth=1.4)
            ax.scatter(value, height, s=22, c=colours, marker=marker, zorder=3)
            ax.plot([], [], marker, color="0.45", label=format_time(curves.time, curves.unit))
        ax.axvline(0, color="0.45", linewidth=0.8)
        ax.set_yticks(range(len(others)), [plain(fill(labels[k], 28)) for k in others])
        ax.set(ylim=(len(others) - 0.5, -0.5), xlabel=f"Difference from {plain(self._reference)}")
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(axis="x", nbins=5)
        set_title(ax, next(row.label for row in self._parts[0].rows if row.key == key))
        if key == _DRAWN[-1]:
            ax.legend(title="Horizon", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _values(part: _Part, key: str, columns: list[str]) -> Floats:
    return np.array([table.loc[key, columns] for table in part.tables.values()])


def _estimates(part: _Part, key: str, form: str) -> list[str]:
    return ["" if np.isnan(v) else f"{v:z{form}}" for v in _values(part, key, ["estimate"])[:, 0]]


def _in_given_order(labels: list[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """An index whose levels keep the order given, so that selecting rows needs no sorting."""
    columns = (pd.Index(column, tupleize_cols=False) for column in zip(*labels, strict=True))
    codes, levels = zip(*map(pd.factorize, columns), strict=True)
    return pd.MultiIndex(levels, codes, names=names)
