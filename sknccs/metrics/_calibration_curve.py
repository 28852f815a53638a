"""The smooth calibration curve, and its mean distance from the diagonal (ICI)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import erf, expit, logit

from sknccs._numerics.splines import natural_spline
from sknccs._typing import Array, Floats
from sknccs.metrics._calibration_slope import StatusRegression
from sknccs.metrics._inputs import read_at_horizon
from sknccs.metrics._measure import Measure, Sample
from sknccs.outcome._api import Gradient, Horizon

_KNOTS = np.array([0.05, 0.35, 0.65, 0.95])  # Harrell's quantiles for four knots
_RIDGE = 1e-5  # keeps the curve finite where there are no events
_NEAREST = 1e-6  # how near to 0 or 1 a risk counts, so that its log odds are finite
_N_POINTS, _TAIL = 60, 0.005  # of a drawn curve; the share of the cohort beyond each end


def integrated_calibration_index(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The cohort's mean absolute difference between observed and predicted risk (ICI).

    The observed risk is a smooth function of the predicted one (Austin and Steyerberg 2019). Here
    it is a weighted logistic regression of the status at the horizon on a natural cubic spline of
    ``logit(risk)``. The four knots are at the 5th, 35th, 65th and 95th percentiles of risk, with
    the events and the non-events given equal weight.

    Lower is better. Noise in the curve adds to the index, so it is above 0 even for true risks,
    and more so in a small study. `validate` gives an interval that allows for this.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        The predicted chance of the event by `time`, from a model or a published equation.
    time : float
        The horizon, counted from each subject's entry.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    ici : float
        On the scale of risk: 0.01 is one percentage point.

    Examples
    --------
    The observed risks of these two groups are 50% and 20%.

    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import integrated_calibration_index
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> risk, weight = [0.4, 0.3, 0.4, 0.3], [1, 1, 1, 4]
    >>> round(integrated_calibration_index(y, risk, 2.5, sample_weight=weight), 3)
    0.1
    """
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    return _Curve(horizon, chance).index


def calibration_curve_at(horizon: Horizon, risk: Floats, z: float | None) -> pd.DataFrame:
    """The smooth curve on a grid of risks, with any pointwise limits at `z` standard errors.

    The columns are `predicted`, `observed`, `share`, and `lower` and `upper`. `share` is the part
    of the cohort whose risk is nearest to each point. The grid leaves out the extreme risks.
    """
    weight, curve = horizon.sampling_weight, _Curve(horizon, risk)
    low, high = np.quantile(risk, [_TAIL, 1 - _TAIL], weights=weight, method="inverted_cdf")
    grid = np.linspace(low, high, _N_POINTS if high > low else 1)
    inside = (low <= risk) & (risk <= high)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, risk[inside])
    basis = curve.basis(grid)
    log_odds = basis @ curve.regression.coef
    columns = {
        "predicted": grid,
        "observed": expit(log_odds),
        "share": np.bincount(nearest, weight[inside], len(grid)) / weight.sum(),
    }
    if z is not None:
        margin = z * curve.log_odds_error(basis)
        columns |= {"lower": expit(log_odds - margin), "upper": expit(log_odds + margin)}
    return pd.DataFrame(columns)


class ICI(Measure):
    """The integrated calibration index in a report."""

    key, label, decimals = "ici", "ICI", 4

    def value(self, sample: Sample) -> float:
        return sample.once(_fit_curve).index

    def influence(self, sample: Sample) -> Gradient:
        curve = sample.once(_fit_curve)
        gap, total = curve.observed - sample.risk, sample.horizon.sampling_weight.sum()
        slopes = (curve.share * np.sign(gap) * curve.observed * (1 - curve.observed)) @ curve.Z
        gradient = curve.regression.gradient(slopes)
        return gradient._replace(sampling=(np.abs(gap) - curve.index) / total)

    def limits(self, sample: Sample, value: float, margin: Floats, z: float) -> Floats:
        """Noise in the curve inflates the index, so the lower limit takes that part off.

        The curve's gaps from the diagonal are shrunk until, with the noise added, their expected
        index is the usual lower limit. The limit is the index of the shrunken gaps.
        """
        curve = sample.once(_fit_curve)
        noise = curve.log_odds_error(curve.Z) * curve.observed * (1 - curve.observed) + 1e-12
        factors = np.linspace(0, 1, 11)
        gaps = np.outer(factors, np.abs(curve.observed - sample.risk)) / noise
        folded = np.sqrt(2 / np.pi) * np.exp(-(gaps**2) / 2) + gaps * erf(gaps / np.sqrt(2))
        factor = np.interp(value + margin[0], folded @ (curve.share * noise), factors)
        return np.array([factor * min(value, curve.index), min(value + margin[1], 1)])


def _fit_curve(sample: Sample) -> _Curve:
    near = None if sample.original is None else sample.original.once(_fit_curve)
    return _Curve(sample.horizon, sample.risk, near)


class _Curve:
    """The spline regression. With `near`, a fit to similar data, it keeps that fit's knots.

    Attributes
    ----------
    Z : array of shape (n_units, n_columns)
    observed, share : arrays of shape (n_units,)
        The curve at each unit's risk, and the part of the cohort that the unit stands for.
    index : float
    """

    def __init__(self, horizon: Horizon, risk: Floats, near: _Curve | None = None) -> None:
        self._horizon = horizon
        self._knots: Floats = _choose_knots(horizon, risk) if near is None else near._knots
        self.Z = self.basis(risk)
        self.regression: StatusRegression = StatusRegression(
            horizon, self.Z, near.regression if near else None, _RIDGE
        )
        self.observed = expit(self.Z @ self.regression.coef)
        self.share = horizon.sampling_weight / horizon.sampling_weight.sum()
        self.index = float(self.share @ np.abs(self.observed - risk))

    def basis(self, risk: Floats) -> Floats:
        knots = self._knots
        center, scale = knots.mean(), np.ptp(knots) or 1.0
        spline = natural_spline((_log_odds(risk) - center) / scale, (knots - center) / scale)
        return np.column_stack([np.ones(len(risk)), spline])

    def log_odds_error(self, basis: Floats) -> Floats:
        """The standard error of the curve's log odds at each row of `basis`."""
        variance = np.einsum("ij,ij->i", basis @ self._covariance, basis)
        return np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _covariance(self) -> Floats:
        return self._horizon.covariance(self.regression.gradient(np.eye(self.Z.shape[1])))


def _choose_knots(horizon: Horizon, risk: Floats) -> Floats:
    """Quantiles of the log odds, with events and non-events given equal weight in all."""
    events, others = horizon.event_weight, horizon.non_event_weight
    weight = events / events.sum() + others / others.sum()
    knots = np.quantile(_log_odds(risk), _KNOTS, weights=weight, method="inverted_cdf")
    return knots[np.r_[True, np.diff(knots) > 1e-9]]


def _log_odds(risk: Floats) -> Floats:
    return logit(risk.clip(_NEAREST, 1 - _NEAREST))
