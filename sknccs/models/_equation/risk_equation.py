"""A fitted model reduced to what its predictions need, with no one's data in it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.ties import just_after
from sknccs._tables import examples, read_times
from sknccs._typing import Floats, Ints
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


class RiskEquation:
    """Coefficients and a tabulated baseline hazard: a model that can be shared.

    It predicts absolute risks, and holds no design, no training row and no event time. Get one
    from a fitted model's `to_risk_equation`, or from `from_json`.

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

    def __repr__(self) -> str:
        equation = self._equation
        names = next(iter(equation.hazards.values())).covariates.names
        return (
            f"<RiskEquation in {examples(names)}, tabulated at "
            f"{len(equation.grid)} times from {equation.grid[0]:g} to {equation.grid[-1]:g}>"
        )

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict the chance of an event in ``(start, start + t]``, given none by `start`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            The columns that the model was fitted on.
        times : float or array-like of shape (n_times,)
        start : float or array-like of shape (n,), optional
            Required if the model was fitted with delayed entry. Both ends of each window must be
            among the tabulated times, unless the equation was made with ``interpolate=True``.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        equation = self._equation
        (part,) = equation.hazards.values()
        matrix = part.covariates.transform(X)
        stratum = part.strata.of_rows(matrix, X, part.covariates)
        warn_if_eventless(part.hazard[:, -1] > 0, stratum)
        windows = Windows.read(X, len(matrix), times, start, need_start=equation.delayed)
        _refuse_outside(equation.grid, windows)
        part.span.check(windows, len(matrix), stratum)
        first, stop = self._positions(windows.start), self._positions(windows.stop)
        increase = _hazard_at(part, stratum, stop) - _hazard_at(part, stratum, first)
        warn_if_no_hazard(increase, windows.times, part.hazard[stratum, -1] > 0)
        factor = relative_hazard((matrix - part.center) @ part.coef)
        return windows.shaped(-np.expm1(-factor[:, None] * increase))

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


def _hazard_at(part: TabulatedHazard, stratum: Ints, position: Floats) -> Floats:
    left = np.minimum(position.astype(np.intp), part.hazard.shape[1] - 2)
    before, after = part.hazard[stratum[:, None], left], part.hazard[stratum[:, None], left + 1]
    return before + (position - left) * (after - before)


def tabulate(
    covariates: ModelCovariates,
    coef: Floats,
    strata: Strata,
    baseline: Baseline,
    times: ArrayLike,
    interpolate: bool,
) -> RiskEquation:
    """The equation of a fitted model, with its baseline at `times` on the time scale."""
    span = baseline.span
    grid = read_times(np.atleast_1d(times), "`times`")
    grid = np.unique(grid if span.delayed else np.r_[0.0, grid])
    if len(grid) < 2:
        raise ValueError(
            f"`times` must span some time, but holds only {examples(grid)}. After a fit with "
            "delayed entry give points on the time scale, such as `range(50, 91)` for ages."
        )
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
    hazard *= np.exp(-baseline.shift)[:, None]
    center, coef = np.where(np.isnan(coef), 0.0, baseline.center), np.nan_to_num(coef)
    part = TabulatedHazard(covariates, coef, center, strata, hazard, covered)
    equation = Equation({None: part}, grid, np.arange(len(grid)), bool(interpolate))
    # Through the text, so that the equation holds nothing that its JSON does not show.
    return RiskEquation.from_json(equation.to_text())


def _refuse_outside(grid: Floats, windows: Windows) -> None:
    begin, end = grid[0], grid[-1]
    if just_after(windows.start.min()) < begin or windows.stop.max() > just_after(end):
        raise ValueError(
            f"`start` and `times` ask for risks between {windows.start.min():g} and "
            f"{windows.stop.max():g}, but the equation is tabulated from {begin:g} to {end:g}. "
            "Keep within that, or make an equation with a wider grid."
        )
