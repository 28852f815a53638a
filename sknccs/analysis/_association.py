"""The main table of an association paper: an exposure's hazard ratios, overall and in subgroups."""

from __future__ import annotations

import ast
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.base import clone

from sknccs._numerics.normal import normal_quantile
from sknccs._page import Page, Sections, Table, as_latex, deliver, p_text
from sknccs._protocol import (
    cause_models,
    cause_specific,
    ends_in_fixed,
    fitted_hazards,
    has_hazards,
    innermost,
    is_penalised,
    training_outcomes,
)
from sknccs._tables import as_column, as_frame, as_text, examples, missing_cells
from sknccs._typing import Array, Floats
from sknccs._warnings import warn_once
from sknccs.models._api import Factor, chi_squared, column_names, parse, plain_name, term_name
from sknccs.plotting._api import ForestRow, draw_forest, ratio_in_words

_Term = tuple[Factor, ...]

_EVERYONE = "All"
_MOST_NUMBERED_GROUPS = 20
# The functions that only scale or group their first argument, which a label names in their place.
_SCALING = {"I", "per_sd", "standardize", "scale", "center", "as_numeric"}
_GROUPING = {"quantiles", "C", "factor", "as_factor", "relevel", "cut", "pd.cut"}
_LOGARITHMS = ("log", "log2", "log10")


def association_table(
    estimator: Any,
    X: Any,
    y: Array,
    exposure: str,
    *,
    adjust: Any = None,
    by: Any = None,
    confidence: float = 0.95,
) -> AssociationTable:
    """Tabulate an exposure's hazard ratios under several adjustments, overall and in subgroups.

    Each model is the estimator with the formula ``exposure + adjust``. For the subgroups of a
    column g it is ``g / exposure + adjust``: one fit to everyone, so that matched sets stay whole,
    and the adjusting terms have the same effect in every subgroup. The exposure's limits or SD are
    learned once, from everyone.

    Parameters
    ----------
    estimator : estimator
        `IPWCoxRegressor`, `LangholzBorgan` or `CaseCohortCox`, without a formula or a penalty. It
        may be inside `MultipleImputation` or `CompetingRisks`, whose `cause` is tabulated.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`, row for row with `X`.
    exposure : str
        One term of a :doc:`formula </how_to/formulas>`, such as ``"quantiles(marker)"``,
        ``"per_sd(log(marker))"`` or ``"smoking"``.
    adjust : str, list or dict, optional
        The other covariates, as a formula or a list of columns. A dict maps names to those, for
        models side by side; None stands for the crude model.
    by : str or list, optional
        Columns whose groups get an estimate each. A measurement needs limits, as in
        ``"age >= 60"`` or ``"cut(bmi, c(0, 25, 30, Inf))"``.
    confidence : float, default=0.95

    Returns
    -------
    table
        It prints as a journal's table, holds nobody's data, and has these methods:

        - ``to_frame()`` has a row for each `model`, `variable` of `by`, `group` and `level` of the
          exposure; the variable and the group of everyone are "All". Its other columns are
          `n_cases`, `n_controls`, `hazard_ratio`, `lower`, `upper`, `p_value`, `p_trend` and
          `p_interaction`. A test is repeated in the rows that it is about. A reference level has a
          ratio of 1 and no limits.
        - ``plot(ax=None)`` draws a forest, and returns a display with `ax_` and `figure_`.
        - ``to_html(path=None)`` saves a page whose table pastes into a word processor, and
          ``to_latex(path=None)`` a table that needs no package. With no path, they return text.

    Notes
    -----
    The tests are Wald tests, as from `test_terms`. That of trend is for ordered groups, scored 1,
    2, 3 and so on. That of interaction is for all the exposure's ratios being the same in every
    subgroup. Counts are not weighted, and are those of ``summary(reference_levels=True)``.

    Examples
    --------
    >>> from sknccs import LangholzBorgan, NCCSampler, association_table
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(2, match="sex", random_state=0).fit_resample(*load_flchain())
    >>> models = {"Crude": None, "Adjusted": "age"}
    >>> table = association_table(LangholzBorgan(), X, y, "quantiles(log_kappa, 3)", adjust=models)
    >>> table.to_frame()[["model", "level", "hazard_ratio"]].round(1)
          model                level  hazard_ratio
    0     Crude     Q1, up to 0.0862           1.0
    1     Crude  Q2, 0.0862 to 0.445           1.6
    2     Crude       Q3, over 0.445           4.3
    3  Adjusted     Q1, up to 0.0862           1.0
    4  Adjusted  Q2, 0.0862 to 0.445           1.2
    5  Adjusted       Q3, over 0.445           2.1
    """
    normal_quantile(confidence)
    parameter, frame = _formula_parameter(estimator), as_frame(X)
    columns = {plain_name(label): label for label in frame.columns}
    factor = _one_factor(exposure, columns, "exposure")
    models = _read_models(adjust, factor, columns)
    items = [] if by is None else [by] if np.isscalar(by) else list(by)
    subgroups = [_Subgroups.read(item, frame, columns) for item in dict.fromkeys(items)]
    if len({groups.name for groups in subgroups}) < len(subgroups):
        subgroups = [replace(g, name=g.column or g.factor.name[2:-1]) for g in subgroups]
    has_gaps = any(
        missing_cells(frame[columns[name]]).any()
        for name in column_names(factor, columns)
        if name in columns
    )

    records: list[dict[str, Any]] = []
    written = factor
    with warn_once():
        for name, terms in models.items():
            for groups in [None, *subgroups]:
                fit = _Fit.of(estimator, parameter, X, y, written, terms, groups)
                records += [{"model": name} | record for record in fit.records(confidence)]
                if has_gaps and written is factor and fit.exposure.learned is not None:
                    # Each model imputes other values, from which it would learn other limits.
                    text = _with_option(factor, f"_learned={fit.exposure.learned}")
                    written = _one_factor(text, columns, "exposure")
    adjusted = {
        name: [" \N{MULTIPLICATION SIGN} ".join(map(_words, term)) for term in terms]
        for name, terms in models.items()
    }
    return AssociationTable(pd.DataFrame(records), _words(factor), adjusted, confidence)


class AssociationTable(Page):
    """The result of `association_table`. It holds counts and estimates, and nobody's data."""

    _figure_text = "A forest plot of the table's hazard ratios"

    def __init__(
        self,
        _table: pd.DataFrame,
        _exposure: str,
        _adjusted: dict[str, list[str]],
        _confidence: float,
    ) -> None:
        self._table, self._exposure = _table, _exposure
        self._adjusted, self._confidence = _adjusted, _confidence

    def to_frame(self) -> pd.DataFrame:
        """Give the numbers, with the columns that `association_table` describes."""
        return self._table.drop(columns=["is_reference", "note"])

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the table for the body of a LaTeX document. It needs no package.

        Parameters
        ----------
        path : str or path-like, optional

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        return deliver(as_latex(self._sections()), path)

    def plot(self, ax: Any = None) -> Any:
        """Draw the table as a forest, with the counts and the tests of interaction.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.

        Returns
        -------
        HazardRatioDisplay
            That of the last model, whose `ax_` and `figure_` hold them all.
        """
        return self._forest(ax, None)

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        return self._forest(None, new_figure).figure_

    def _forest(self, ax: Any, new_figure: Callable[..., Any] | None) -> Any:
        rows = []
        for line in self._lines():
            if line.test is None and line.cells is not None:
                counts = " / ".join(_counts(line.cells))
                rows.append(ForestRow(f"{line.label.strip()}  ({counts})", line.cells))
            elif line.test is None:
                rows.append(ForestRow(line.label.strip()))
            elif line.cells is not None:
                words = [_p_cell(p) for p in line.cells[line.test]]
                rows.append(ForestRow(line.label.strip(), texts=words))
        xlabel = f"Hazard ratio for {self._title}, with {self._percent} CI"
        return draw_forest(rows, list(self._adjusted), xlabel, "Cases / controls", ax, new_figure)

    @property
    def _has_levels(self) -> bool:
        return bool(self._table["is_reference"].any())

    @property
    def _title(self) -> str:
        unit = self._table["level"].iloc[0]
        return self._exposure + f", {unit[0].lower()}{unit[1:]}" * (not self._has_levels)

    @property
    def _percent(self) -> str:
        return f"{100 * self._confidence:g}%"

    def _lines(self) -> Iterator[_Line]:
        """The lines of the table, in order."""
        n_models = len(self._adjusted)
        each = len(self._table) // n_models
        first = self._table.iloc[:each]
        starts = first.index[first["level"] == first["level"].iloc[0]].tolist()
        size = each // len(starts)

        def cells(row: int) -> pd.DataFrame:
            return self._table.iloc[row::each]

        variables = [None, *first.loc[starts[1:], "variable"], None]
        for k, start in enumerate(starts):
            variable, (group, level) = variables[k], first.loc[start, ["group", "level"]]
            indent = "  " * (k > 0 or (self._has_levels and len(starts) > 1))
            if self._has_levels:
                if indent:
                    yield _Line(f"{variable}: {group}" if k else group)
                for row in range(start, start + size):
                    yield _Line(indent + first.loc[row, "level"], cells(row))
                if self._table["p_trend"].notna().any():
                    yield _Line(indent + "P for trend", cells(start), "p_trend")
            else:
                if k and variable != variables[k - 1]:
                    yield _Line(str(variable))
                yield _Line(indent + (group if len(starts) > 1 else level), cells(start))
            if k and variable != variables[k + 1]:
                label = (
                    f"P for interaction with {variable}"
                    if self._has_levels
                    else "  P for interaction"
                )
                yield _Line(label, cells(start), "p_interaction")

    def _sections(self) -> Sections:
        # With a test of trend, a journal gives no p-value for each level.
        has_p = bool(self._table["p_trend"].isna().all())
        titles = [f"HR ({self._percent} CI)", *["P"] * has_p]
        rows = []
        for label, cells, test in self._lines():
            row = [label]
            if cells is not None and test is not None:
                row += ["", ""]
                for p in cells[test]:
                    row += [*[""] * has_p, _p_cell(p)]
            elif cells is not None:
                row += _counts(cells)
                for cell in cells.itertuples():
                    ratio = ratio_in_words(
                        cell.hazard_ratio, cell.lower, cell.upper, cell.is_reference
                    )
                    row += [ratio, *[_p_cell(cell.p_value)] * has_p]
            rows.append(row)
        spans = [("", 3), *((name, len(titles)) for name in self._adjusted)]
        header = ["", "Cases", "Controls", *titles * len(self._adjusted)]
        notes = [
            f"{name}: adjusted for {', '.join(terms)}."
            for name, terms in self._adjusted.items()
            if terms
        ]
        for text, noted in self._table[self._table["note"] != ""].groupby("note"):
            where = ", ".join(noted["variable"].replace(_EVERYONE, "everyone").unique())
            notes.append(f"Ratios for {where}: {text}.")
        if self._table["p_interaction"].notna().any():
            notes.append(
                "Subgroups' ratios are from one model with an interaction for each variable."
            )
        note = " ".join(["HR, hazard ratio; CI, confidence interval.", *notes])
        return {f"Hazard ratios for {self._title}": [Table(header, rows, spans), note]}


class _Line(NamedTuple):
    """A heading if it has no `cells`. Else those are each model's row, shown whole or by a test."""

    label: str
    cells: pd.DataFrame | None = None
    test: str | None = None


def _counts(cells: pd.DataFrame) -> list[str]:
    return [f"{cells[name].iloc[0]:,}" for name in ("n_cases", "n_controls")]


def _p_cell(p: float) -> str:
    return "" if np.isnan(p) else p_text(p)


def _formula_holder(estimator: Any) -> Any:
    """The estimator inside any pipeline or model of competing risks."""
    return innermost(next(iter(cause_models(estimator).values()), estimator))


def _formula_parameter(estimator: Any) -> str:
    """The name under which `_formula_holder` takes a formula."""
    holder: Any = _formula_holder(clone(estimator)) if not ends_in_fixed(estimator) else None
    settings = holder.get_params() if has_hazards(holder) else {}
    names = [name for name in settings if name.rpartition("__")[2] == "formula"]
    if not names:
        raise TypeError(
            "`estimator` must be a proportional hazards model that can be fitted with a formula, "
            f"such as `IPWCoxRegressor()` or `LangholzBorgan()`, not {type(estimator).__name__}."
        )
    if settings[names[0]] is not None:
        raise ValueError(
            f"`estimator` has the formula {settings[names[0]]!r}, but the table writes its own. "
            "Leave it out, and give the other covariates as `adjust`."
        )
    return names[0]


def _one_factor(text: Any, columns: dict[str, Any], argument: str) -> Factor:
    if not isinstance(text, str):
        raise TypeError(f'`{argument}` must be text, such as "per_sd(marker)", not {text!r}.')
    written = parse(f"`{text}`" if text in columns else text, list(columns))
    if written.offsets or [len(term) for term in written.terms] != [1]:
        raise ValueError(
            f"`{argument}` must be one term without an interaction, but is {text!r}. Other "
            "covariates go in `adjust`, and effect modifiers in `by`."
        )
    return written.terms[0][0]


def _read_models(adjust: Any, exposure: Factor, columns: dict[str, Any]) -> dict[str, list[_Term]]:
    """The adjusting terms of each model, each as a tuple of factors."""
    if not isinstance(adjust, Mapping):
        adjust = {"Adjusted" if adjust else "Crude": adjust}
    if not adjust:
        raise ValueError('`adjust` names no model. Leave it out, or give {"Crude": None, ...}.')
    own = set(column_names(_subject(exposure), columns))
    models: dict[str, list[_Term]] = {}
    for name, formula in adjust.items():
        if isinstance(formula, list | tuple):
            items = map(plain_name, formula)
            formula = " + ".join(f"`{item}`" if item in columns else item for item in items)
        if not isinstance(formula, str | None):
            raise TypeError(
                f"`adjust` must be a formula, a list, or a dict of them, not {formula!r}."
            )
        # With the exposure in front, a formula may also be empty, or take the exposure out of ".".
        written = parse(f"{exposure.text} + {(formula or '').strip(' ~') or 1}", list(columns))
        terms = [term for term in written.terms if term != (exposure,)]
        terms += [(offset,) for offset in written.offsets]
        names = (column for factor in written.mentioned for column in column_names(factor, columns))
        if absent := [column for column in dict.fromkeys(names) if column not in columns]:
            raise ValueError(
                f"`exposure` or `adjust` uses {examples(absent)}, but the columns of `X` are "
                f"{examples(list(columns), 20)}."
            )
        for term in terms:
            if any(own == set(column_names(factor, columns)) for factor in term):
                raise ValueError(
                    f"`adjust` has {term_name(term)}, which is made from "
                    "the exposure, so the table's ratios would not be the exposure's whole effect. "
                    "Take it out; for an interaction, use `by`."
                )
        models[str(name)] = terms
    return models


def _with_option(factor: Factor, option: str) -> str:
    """The factor's text, with one more argument for its first function that is not `I`."""
    node: Any = ast.parse(str(factor.code), mode="eval").body
    while ast.unparse(node.func) == "I":
        node = node.args[0]
    return f"{ast.unparse(node)[:-1]}, {option})"


def _subject(factor: Factor) -> Factor:
    """The factor without the functions that only scale or group it."""
    if factor.code is None:
        return factor
    node = ast.parse(factor.code, mode="eval").body
    while (
        isinstance(node, ast.Call) and ast.unparse(node.func) in _SCALING | _GROUPING and node.args
    ):
        node = node.args[0]
    return factor._replace(code=ast.unparse(node))


def _words(factor: Factor) -> str:
    """What a paper calls a factor: "log marker" for ``per_sd(log(marker))``."""

    class Wording(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            match ast.unparse(node.func).removeprefix("np."), node.args:
                case "Q", [ast.Constant(str(name))]:
                    return ast.Name(name)
                case function, [ast.Name(name)] if function in _LOGARITHMS and not node.keywords:
                    return ast.Name(f"{function} {name}")
                case "log", [ast.Name(name), ast.Constant(int(base))]:
                    return ast.Name(f"log{base} {name}")
                case "spline" | "ns" | "bs" | "poly", [argument, *_]:
                    return ast.Name(f"{ast.unparse(argument)} (as a curve)")
            return node

    if factor.code is None or factor.name.startswith("offset"):
        return factor.name
    return ast.unparse(Wording().visit(ast.parse(str(_subject(factor).code), mode="eval")))


@dataclass(frozen=True)
class _Subgroups:
    """One item of `by`: its name in the table, its factor, and its column if it is one."""

    name: str
    factor: Factor
    column: str | None
    has_two_values: bool

    @classmethod
    def read(cls, item: Any, frame: pd.DataFrame, columns: dict[str, Any]) -> _Subgroups:
        name = plain_name(item)
        if name not in columns:
            factor = _one_factor(f"I({name})", columns, "by")
            if absent := [c for c in column_names(factor, columns) if c not in columns]:
                raise ValueError(
                    f"`by` uses {examples(absent)}, but the columns of `X` are "
                    f"{examples(list(columns), 20)}."
                )
            return cls(_words(factor), factor, None, False)
        values = as_column(frame[columns[name]], "`by`")[0]
        if values.dtype.kind in "iuf" and values.nunique() > _MOST_NUMBERED_GROUPS:
            raise ValueError(
                f"`by` has {name!r}, which has {values.nunique():,} different numbers. Give it "
                f'limits, as in "{name} >= {values.median():.3g}"; or, if the numbers are groups, '
                "make the column categorical."
            )
        text = f"C(`{name}`)" if values.dtype.kind in "iuf" else f"`{name}`"
        return cls(name, _one_factor(text, columns, "by"), name, values.nunique() == 2)

    def beside(self, terms: list[_Term]) -> list[_Term]:
        """The adjusting terms, without those that the groups' own main effect spans."""

        def is_same(factor: Factor) -> bool:
            if self.column is None:
                return self.factor.code in (factor.code, f"I({factor.code})")
            return self.has_two_values and factor.code is None and factor.name == self.column

        def is_spanned(term: _Term) -> bool:
            known = [self.column or ""]
            return all(column_names(factor, known) == known for factor in term)

        return [
            tuple(self.factor if is_same(factor) else factor for factor in term)
            for term in terms
            if not is_spanned(term) or term[0].name.startswith("offset(")
        ]


class _Fit:
    """One fitted model, and the table's rows from it."""

    def __init__(self, model: Any, X: Any, exposure: Factor, subgroups: _Subgroups | None) -> None:
        self._model, self._hazards, self._subgroups = model, fitted_hazards(model), subgroups
        reader = self._hazards.covariates
        self.exposure = reader.factors[exposure.name]
        self._values = reader.factor_values(exposure.name, X)
        if self._values.ndim > 1 or self.exposure.coding is not None:
            raise ValueError(
                f"`exposure` is {exposure.name}, whose coefficients are no ratios one by one. Use "
                "`quantiles` or `per_sd` for the table, and `DoseResponseDisplay` for a curve."
            )
        self._levels = _level_names(self.exposure, exposure)
        if self._levels is None and np.isin(self._values[~np.isnan(self._values)], (0, 1)).all():
            self._levels = ["0", "1"]
        self._unit = (self.exposure.phrases or ["Per unit"])[0]
        name, self._groups, self._group = exposure.name, [_EVERYONE], np.zeros(len(self._values))
        if subgroups is not None:
            by = subgroups.factor
            groups = _level_names(reader.factors[by.name], by)
            if groups is None or len(groups) < 2:
                raise ValueError(
                    f"`by` must make two or more groups, and {subgroups.name} does not. Give a "
                    'measurement limits, as in "age >= 60".'
                )
            name, self._groups = f"{by.name}:{name}", groups
            self._group = reader.factor_values(by.name, X)
        columns = next(term.columns for term in reader.terms if term.name == name)
        if np.isnan(self._hazards.fit.coef[columns]).all():
            raise ValueError(
                f"`exposure` is {exposure.name}, which has no hazard ratio, since the model is "
                "stratified or matched on it. `IPWCoxRegressor` can estimate a matching variable."
            )
        self._columns = columns.reshape(-1, len(self._groups)).T

    @classmethod
    def of(
        cls,
        estimator: Any,
        parameter: str,
        X: Any,
        y: Array,
        exposure: Factor,
        terms: list[_Term],
        subgroups: _Subgroups | None,
    ) -> _Fit:
        first = exposure.text
        if subgroups is not None:
            by, terms = subgroups.factor.text, subgroups.beside(terms)
            first = f"{by} + {by}:{first}"
        formula = " + ".join([first, *(":".join(f.text for f in term) for term in terms)])
        model = clone(estimator)
        _formula_holder(model).set_params(**{parameter: formula})
        try:
            model.fit(X, y)
        except ValueError as error:
            hint = " Each subgroup needs cases and controls at every level of the exposure."
            raise ValueError(
                f"{error} That is in the model {formula!r}.{hint * (subgroups is not None)}"
            ) from error
        model, table = cause_specific(model, X)
        if is_penalised(model):
            raise ValueError("A penalised fit has no intervals or tests. Use `alpha=0`.")
        if len(training_outcomes(model)[-1]) != len(as_frame(table)):
            raise ValueError(
                "`estimator` draws its own sample, so the table's models would not share their "
                "rows. Draw it first, and pass the sample's `X` and `y`."
            )
        return cls(model, table, exposure, subgroups)

    def records(self, confidence: float) -> Iterator[dict[str, Any]]:
        summary = self._model.summary(confidence)
        notes = summary["note"].to_numpy() if "note" in summary else np.full(len(summary), "")
        summary = summary[["hazard_ratio", "lower", "upper", "p_value"]]
        own = np.eye(len(summary))[self._columns]  # by group, level and coefficient
        interaction = self._p_value((own[1:] - own[0]).reshape(-1, len(summary)))
        reference = self.exposure.reference if self._levels else None
        for g, group in enumerate(self._groups):
            estimates = summary.iloc[self._columns[g]].to_dict("records")
            if reference is not None:
                estimates.insert(reference, dict.fromkeys(summary, np.nan) | {"hazard_ratio": 1.0})
            trend = self._trend(own[g])
            for k, level in enumerate(self._levels or [self._unit]):
                at_level = self._values == k if self._levels else ~np.isnan(self._values)
                n_cases, n_controls = self._hazards.counts(at_level & (self._group == g))
                yield {
                    "variable": _EVERYONE if self._subgroups is None else self._subgroups.name,
                    "group": group,
                    "level": level,
                    "n_cases": n_cases,
                    "n_controls": n_controls,
                    **estimates[k],
                    "p_trend": trend,
                    "p_interaction": interaction,
                    "is_reference": k == reference,
                    "note": next(filter(None, notes[self._columns[g]]), ""),
                }

    def _trend(self, own: Floats) -> float:
        """Test the generalised least squares slope of the log ratios on the levels' scores."""
        scores, cells = self.exposure.tests.get("trend"), self.exposure.cells
        if scores is None and cells is not None and getattr(cells.dtype, "ordered", False):
            reference = self.exposure.reference
            scores = np.delete(np.arange(len(cells)), reference) - float(reference)
        if scores is None or len(scores) < 2:
            return np.nan
        covariance = own @ np.nan_to_num(self._model.covariance_) @ own.T
        return self._p_value(np.linalg.lstsq(covariance, scores)[0][None] @ own)

    def _p_value(self, L: Floats) -> float:
        """Of the hypothesis ``L @ coef = 0``."""
        fit = self._hazards.fit
        if not len(L) or np.isnan(fit.coef[L.any(axis=0)]).any():
            return np.nan
        if hasattr(fit, "test"):
            return float(fit.test(L)[1])
        covariance = L @ np.nan_to_num(self._model.covariance_) @ L.T
        return float(chdtrc(len(L), chi_squared(L @ np.nan_to_num(fit.coef), covariance)))


def _level_names(value: Any, factor: Factor) -> list[str] | None:
    if value.groups is None:
        return None
    if value.is_logical and value.cells is None and (factor.code is not None or value.is_recoded):
        return ["no", "yes"]
    return value.phrases or [as_text(level) for level in value.groups]
