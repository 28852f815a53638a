"""A fitted model reduced to what its predictions need, with no one's data in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.ties import just_after
from sknccs._tables import examples, read_times
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn_once
from sknccs.models._equation.definitions import column_definitions, stratum_names
from sknccs.models._equation.format import Equation, TabulatedHazard
from sknccs.models._hazards.baseline import (
    Baseline,
    relative_hazard,
    warn_if_eventless,
    warn_if_no_hazard,
)
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.covariates import ModelCovariates
from sknccs.models._windows import EARLY_SLACK, Span, Windows

# Into about how many pieces the hazards of competing causes are cut, over all the tabulated times.
_N_PIECES = 256


class RiskEquation:
    """Coefficients and a tabulated baseline hazard: a model that can be shared.

    It predicts absolute risks, and holds no design, no training row and no event time. Get one
    from a fitted model's `to_risk_equation`, or from `from_json`. The equation of `CompetingRisks`
    holds every cause's hazard, and predicts the cumulative incidence.

    Attributes
    ----------
    cause : int or None
        The cause that it predicts, if it has competing risks.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import IPWCoxRegressor, RiskEquation, make_outcome
    >>> X = pd.DataFrame({"marker": [2.1, 0.4, 1.7, 0.9, 1.2, 0.3, 1.9, 0.8]})
    >>> y = make_outcome([1, 1, 1, 0, 1, 0, 0, 0], [1, 2, 3, 4, 5, 6, 7, 8])
    >>> model = IPWCoxRegressor().fit(X, y, sample_weight=[1, 1, 1, 4, 1, 6, 2, 6])
    >>> text = model.to_risk_equation(times=[2.5, 5]).to_json()
    >>> RiskEquation.from_json(text).predict_cumulative_risk(X.head(2), times=5).round(2)
    array([0.65, 0.07])
    """

    def __init__(self, _equation: Equation) -> None:
        self._equation = _equation

    @property
    def cause(self) -> int | None:
        return next(iter(self._equation.hazards))

    def __repr__(self) -> str:
        hazards, grid = self._equation.hazards, self._equation.grid
        which = "" if self.cause is None else f" for cause {self.cause} of {len(hazards)},"
        return (
            f"<RiskEquation{which} in {examples(hazards[self.cause].covariates.names)}, tabulated "
            f"at {len(grid)} times from {grid[0]:g} to {grid[-1]:g}>"
        )

    def predict_cumulative_risk(
        self, X: Any, times: ArrayLike, *, start: Any = None, cause: int | None = None
    ) -> Floats:
        """Predict the chance of an event in ``(start, start + t]``, given none by `start`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            The columns that the model was fitted on.
        times : float or array-like of shape (n_times,)
        start : float or array-like of shape (n,), optional
            Required if the model was fitted with delayed entry. Both ends of each window must be
            among the tabulated times, unless the equation was made with ``interpolate=True``.
        cause : int, optional
            With competing risks, another cause than the equation's own.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        equation, cause = self._equation, self.cause if cause is None else cause
        if cause not in equation.hazards:
            has = "no competing risks" if self.cause is None else f"{list(equation.hazards)}"
            raise ValueError(f"`cause` is {cause!r}, but the equation has {has}.")
        with warn_once():
            rows = {k: _Rows.read(part, X) for k, part in equation.hazards.items()}
            own, n = rows[cause], len(rows[cause].stratum)
            has_events = own.part.hazard[:, -1] > 0
            warn_if_eventless(has_events, own.stratum)
            windows = Windows.read(X, n, times, start, need_start=equation.delayed)
            _refuse_outside(equation.grid, windows)
            for each in rows.values():
                each.part.span.check(windows, n, each.stratum)
        first, stop = self._positions(windows.start), self._positions(windows.stop)
        increase = own.baseline_at(stop) - own.baseline_at(first)
        warn_if_no_hazard(increase, windows.times, has_events[own.stratum])
        if len(rows) > 1:
            return windows.shaped(_incidence(own, list(rows.values()), first, stop))
        return windows.shaped(-np.expm1(-own.factor[:, None] * increase))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate what a paper must print for its readers to compute a risk.

        A person's cumulative hazard by a time is the baseline's, multiplied by
        ``exp(sum of coefficient * (x - center))`` over the terms. Without competing risks, the
        risk is one minus the exponential of minus that.

        Returns
        -------
        DataFrame
            Indexed by `term`, and with competing risks first by `cause`. Each term has its
            `coefficient`, its `center`, and the `definition` of its x, with any means, limits and
            knots. The baseline follows, with a row for each `stratum` and `time`: the
            `cumulative_hazard` since the first tabulated time, and its `survival`.

        Examples
        --------
        >>> from sknccs import IPWCoxRegressor, full_cohort
        >>> from sknccs.datasets import load_flchain
        >>> X, y = load_flchain()
        >>> model = IPWCoxRegressor(formula="per_sd(age)").fit(X, full_cohort(y))
        >>> table = model.to_risk_equation([5, 10]).to_frame()
        >>> table.index.tolist()
        ['per_sd(age)', 'baseline at 5', 'baseline at 10']
        >>> table.loc["per_sd(age)", "definition"]
        '(age - 64.29312) / 10.46206'
        """
        tables = {k: self._table(part) for k, part in self._equation.hazards.items()}
        return tables[None] if self.cause is None else pd.concat(tables, names=["cause"])

    def _table(self, part: TabulatedHazard) -> pd.DataFrame:
        reader, grid, positions = part.covariates, self._equation.grid, self._equation.positions
        terms = pd.DataFrame(
            {
                "coefficient": part.coef,
                "center": part.center,
                "definition": column_definitions(reader),
            },
            reader.names,
        ).iloc[np.delete(np.arange(len(part.coef)), part.strata.columns)]
        shown = slice(0 if self._equation.delayed else 1, None)
        names, hazard = stratum_names(reader, part.strata), part.hazard[:, positions[shown]].ravel()
        baseline = pd.DataFrame(
            {
                "stratum": np.repeat(names, len(grid[shown])),
                "time": np.tile(grid[shown], len(names)),
                "cumulative_hazard": hazard,
                "survival": np.exp(-hazard),
            },
            [
                f"baseline at {t:g}" + f", {name}" * bool(name)
                for name in names
                for t in grid[shown]
            ],
        )
        table = pd.concat([terms, baseline]).rename_axis("term")
        return table.fillna({"definition": "", "stratum": ""})

    def to_json(self) -> str:
        """Write the equation as JSON text.

        A row's cumulative hazard is its stratum's `cumulative_hazard` at the listed `times`,
        multiplied by ``exp(sum of coefficient * (x - center))`` over the `terms`. A
        formula is stored as a tree of named operations; see :doc:`/how_to/saving_and_sharing`.
        """
        return self._equation.to_text()

    @classmethod
    def from_json(cls, text: str | bytes) -> RiskEquation:
        """Read the text that `to_json` wrote. Damaged text is a `ValueError`."""
        return cls(Equation.from_text(text))

    def _positions(self, time: Floats) -> Floats:
        """Where these times lie among the points at which the hazards are tabulated."""
        grid = self._equation.grid
        position = np.interp(time, grid, np.arange(len(grid)))
        if not self._equation.interpolate:
            position = np.rint(position)
            missed = np.abs(grid[position.astype(np.intp)] - time) > 1e-9 * np.abs(grid).max()
            if missed.any():
                raise ValueError(
                    f"The equation is tabulated at the times {examples(grid, 12)}, not at "
                    f"{examples(np.unique(time[missed]))}. Keep `start` and `start + times` to "
                    "those, or make the equation with `interpolate=True`."
                )
        return np.interp(position, np.arange(len(grid)), self._equation.positions)


class _Rows(NamedTuple):
    """New rows under one cause's hazard, which is `factor` times their stratum's baseline."""

    part: TabulatedHazard
    stratum: Ints
    factor: Floats

    @classmethod
    def read(cls, part: TabulatedHazard, X: Any) -> _Rows:
        matrix = part.covariates.transform(X)
        stratum = part.strata.of_rows(matrix, X, part.covariates)
        return cls(part, stratum, relative_hazard((matrix - part.center) @ part.coef))

    def baseline_at(self, position: Floats) -> Floats:
        hazard, stratum = self.part.hazard, self.stratum[:, None]
        left = np.minimum(position.astype(np.intp), hazard.shape[1] - 2)
        before, after = hazard[stratum, left], hazard[stratum, left + 1]
        return before + (position - left) * (after - before)

    def step(self, point: int) -> Floats:
        """Each row's hazard from this point to the next, as a column."""
        increase = self.part.hazard[:, point + 1] - self.part.hazard[:, point]
        return (self.factor * increase[self.stratum])[:, None]


def _incidence(own: _Rows, causes: list[_Rows], first: Floats, stop: Floats) -> Floats:
    """The cumulative incidence between two positions. From point to point, hazards are constant."""
    risk = np.zeros((len(own.factor), stop.shape[1]))
    event_free = np.ones_like(risk)
    for point in range(int(first.min()), int(np.ceil(stop.max()))):
        share = (stop - point).clip(0, 1) - (first - point).clip(0, 1)
        total = sum(rows.step(point) for rows in causes)
        any_event = event_free * -np.expm1(-share * total)
        risk += any_event * (own.step(point) / np.maximum(total, 1e-300))
        event_free -= any_event
    return np.minimum(risk, 1)


class FittedPart(NamedTuple):
    """What an equation takes from a fitted proportional hazards model."""

    covariates: ModelCovariates
    coef: Floats
    strata: Strata
    baseline: Baseline


def tabulate(
    covariates: ModelCovariates,
    coef: Floats,
    strata: Strata,
    baseline: Baseline,
    times: ArrayLike,
    interpolate: bool,
) -> RiskEquation:
    """The equation of a fitted model, with its baseline at `times` on the time scale."""
    grid = _read_grid(times, baseline.span.delayed)
    part = _at_grid(FittedPart(covariates, coef, strata, baseline), grid)
    return _as_saved(Equation({None: part}, grid, np.arange(len(grid)), bool(interpolate)))


def tabulate_causes(
    fitted: dict[int, FittedPart], times: ArrayLike, interpolate: bool
) -> RiskEquation:
    """The equation of competing risks, from each cause's model, the predicted one first.

    An incidence depends on the order in which the causes' hazards accrue, but not on the times. So
    the hazards are also tabulated at equal steps of a clock that advances with their sum. The
    middle of each piece is placed so that the piece keeps each hazard's mean on that clock.
    """
    grid = _read_grid(times, any(part.baseline.span.delayed for part in fitted.values()))
    parts = {cause: _at_grid(part, grid) for cause, part in fitted.items()}
    events = np.unique(np.concatenate([part.baseline.steps.time for part in fitted.values()]))
    span = next(iter(fitted.values())).baseline.span
    after, until = span.bounds(Windows(grid[:1, None], grid[1:] - grid[0], scalar=False))
    events = events[(events > after[0]) & (events <= until[0, -1])]

    def curves(part: FittedPart) -> Iterator[Floats]:
        """Each stratum's cumulative hazard, before the first of `events` and after each."""
        for s in range(len(part.strata)):
            ranges = part.baseline.step_ranges(np.array([s]), after[0], events)
            yield np.r_[0.0, part.baseline.increase(*ranges)] * np.exp(-part.baseline.shift[s])

    totals = [np.sum(list(curves(part)), axis=0) for part in fitted.values()]
    clock = np.sum([total / (total[-1] or 1) for total in totals], axis=0)
    marks = clock[np.r_[0, np.searchsorted(events, until[0], side="right")]]
    counts = np.ceil(_N_PIECES * np.diff(marks) / (clock[-1] or 1)).clip(min=1).astype(np.intp)
    positions = np.r_[0, np.cumsum(counts)]
    cuts = np.interp(np.arange(positions[-1] + 1), positions, marks)
    # The hazards change direction at each event, so a cut that is near one moves to it.
    nearest = clock[np.rint(np.interp(cuts, clock, np.arange(len(clock)))).astype(np.intp)]
    cuts = np.where(np.abs(nearest - cuts) < clock[-1] / _N_PIECES / 2, nearest, cuts)
    hazards: dict[int | None, TabulatedHazard] = {
        cause: replace(parts[cause], hazard=np.array([_path(h, clock, cuts) for h in curves(part)]))
        for cause, part in fitted.items()
    }
    return _as_saved(Equation(hazards, grid, 2 * positions, bool(interpolate)))


def _path(hazard: Floats, clock: Floats, cuts: Floats) -> Floats:
    """A hazard that is linear between the points of `clock`, at `cuts` and between them."""
    ends = np.interp(cuts, clock, hazard)
    area = np.r_[0.0, np.cumsum(np.diff(clock) * (hazard[:-1] + hazard[1:]) / 2)]
    k = np.searchsorted(clock, cuts, side="right") - 1
    area = area[k] + (cuts - clock[k]) * (hazard[k] + ends) / 2
    mean = np.diff(area) / np.maximum(np.diff(cuts), 1e-300)
    path = np.repeat(ends, 2)[:-1]
    path[1::2] = (2 * mean - (ends[:-1] + ends[1:]) / 2).clip(ends[:-1], ends[1:])
    return np.maximum.accumulate(path)


def _as_saved(equation: Equation) -> RiskEquation:
    """Through the text, so that the equation holds nothing that its JSON does not show."""
    return RiskEquation.from_json(equation.to_text())


def _read_grid(times: ArrayLike, delayed: bool) -> Floats:
    grid = read_times(np.atleast_1d(times), "`times`")
    grid = np.unique(grid if delayed else np.r_[0.0, grid])
    if len(grid) < 2:
        raise ValueError(
            f"`times` must span some time, but holds only {examples(grid)}. After a fit with "
            "delayed entry give points on the time scale, such as `range(50, 91)` for ages."
        )
    return grid


def _at_grid(fitted: FittedPart, grid: Floats) -> TabulatedHazard:
    """One hazard at the times of the grid, in the strata that had training rows."""
    covariates, coef, strata, baseline = fitted
    span = baseline.span.of_strata(np.arange(len(strata)))
    begins, slack = span.first_start, EARLY_SLACK * np.diff(grid, append=grid[-1])
    # The first entry and the last exit are somebody's own, so only their place in the grid is kept.
    first = np.searchsorted(just_after(grid) + slack, span.earliest)
    last = np.searchsorted(grid, just_after(span.end), side="right") - 1
    if first.min() > 0 or last.max() < len(grid) - 1:
        raise ValueError(
            f"`times` runs from {grid[0]:g} to {grid[-1]:g}, but follow-up only from "
            f"{begins.min():g} to {span.end.max():g}. Keep `times` within that."
        )
    covered = Span(grid[np.minimum(first, len(grid) - 1)], grid[np.maximum(last, 0)], span.delayed)
    windows = Windows(grid[:1, None], grid - grid[0], scalar=False)
    hazard = baseline.increase(*baseline.window_ranges(np.arange(len(strata)), windows))
    hazard[:, 0] = 0.0  # any events at time 0 belong to the first interval
    # `shift` is the predictor of one person in each stratum, so it is folded into the hazard.
    hazard *= np.exp(-baseline.shift[: len(strata), None])
    center, coef = np.where(np.isnan(coef), 0.0, baseline.center), np.nan_to_num(coef)
    return TabulatedHazard(covariates, coef, center, strata, hazard, covered)


def _refuse_outside(grid: Floats, windows: Windows) -> None:
    begin, end = grid[0], grid[-1]
    if just_after(windows.start.min()) < begin or windows.stop.max() > just_after(end):
        raise ValueError(
            f"`start` and `times` ask for risks between {windows.start.min():g} and "
            f"{windows.stop.max():g}, but the equation is tabulated from {begin:g} to {end:g}. "
            "Keep within that, or make an equation with a wider grid."
        )
