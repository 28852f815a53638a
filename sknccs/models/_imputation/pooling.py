"""Rubin's rules, for the coefficients, the baseline and tests of several coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtrit

from sknccs._typing import Floats, Ints
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.model import HazardFit
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.wald import chi_squared

_MAX_FREEDOM = 1e12
# The members of a fit that depend on the design and the model, and not on the imputed values.
_OF_THE_DESIGN = {
    "events_in_sets",
    "has_baselines",
    "held",
    "matching_strata",
    "n_free",
    "set_baseline",
    "set_members",
    "sets",
}


def added_variance(estimates: Floats) -> Floats:
    """The variance between imputations, for estimates that run along the first axis."""
    return (1 + 1 / len(estimates)) * np.var(estimates, axis=0, ddof=1)


def degrees_of_freedom(added: Floats, total: Floats, n_imputations: int) -> Floats:
    """Rubin's degrees of freedom of Student's t, for a pooled estimate."""
    share = added / np.maximum(total, 1e-300)
    return (n_imputations - 1) / np.clip(share**2, 1 / _MAX_FREEDOM, 1)


def t_quantile(confidence: float, added: Floats, total: Floats, n_imputations: int) -> Floats:
    """How many standard errors a two-sided interval reaches to each side."""
    return stdtrit(degrees_of_freedom(added, total, n_imputations), (1 + confidence) / 2)


class PooledFit:
    """The fits to all the imputed tables, as one `HazardFit`.

    The cumulative baseline is their geometric mean, so log cumulative hazards are averaged.
    """

    def __init__(self, fits: Sequence[HazardFit]) -> None:
        self._fits, self._estimates = fits, np.nan_to_num([fit.coef for fit in fits])
        self.coef = np.mean([fit.coef for fit in fits], axis=0)
        self.penalised = fits[0].penalised

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_THE_DESIGN:
            raise AttributeError(name)
        return getattr(self._fits[0], name)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def strata(self) -> Strata:
        return self._fits[0].strata

    @property
    def exit_times(self) -> Floats:
        return self._fits[0].exit_times

    @property
    def windows_at_once(self) -> int:
        return self._fits[0].windows_at_once

    @property
    def unseen(self) -> Floats | None:
        """The mean of the fits' allowances for a small study, if they have any."""
        found = [getattr(fit, "unseen", None) for fit in self._fits]
        present = [covariance for covariance in found if covariance is not None]
        return np.mean(present, axis=0) if present else None

    def move(self, step: Floats) -> None:
        """Add one step to the coefficients of every fit, as `SmallSampleNoise` asks."""
        fits: Any = dict.fromkeys(self._fits)  # with nothing missing, one fit is repeated
        for fit in fits:
            fit.move(step)
        self._estimates = np.nan_to_num([fit.coef for fit in self._fits])
        self.coef[:] = np.mean([fit.coef for fit in self._fits], axis=0)
        for name in ("_moves", "baseline"):
            self.__dict__.pop(name, None)

    @cached_property
    def _covariances(self) -> list[Floats]:
        estimated = ~np.isnan(self.coef)
        return [np.where(np.outer(estimated, estimated), fit.covariance, 0) for fit in self._fits]

    @cached_property
    def added_covariance(self) -> Floats:
        """The part of `covariance` that is due to the missing values."""
        gaps = self._estimates - self._estimates.mean(axis=0)
        return gaps.T @ gaps * (1 + 1 / len(self)) / (len(self) - 1)

    @cached_property
    def covariance(self) -> Floats:
        return np.mean(self._covariances, axis=0) + self.added_covariance

    @cached_property
    def _moves(self) -> tuple[Floats, Floats, Floats]:
        """The common center, its distance from each fit's, and each log relative hazard there."""
        baselines = [fit.baseline for fit in self._fits]
        centers = np.array([baseline.center for baseline in baselines])
        center = centers.mean(axis=0)
        moves = (center - centers) * ~np.isnan(self.coef)
        shifts = np.array([baseline.shift for baseline in baselines])
        shifts[~np.isfinite(shifts)] = 0.0
        return center, moves, (moves * self._estimates).sum(axis=1)[:, None] - shifts

    @cached_property
    def baseline(self) -> Baseline:
        first, (center, _, log_relative) = self._fits[0].baseline, self._moves
        steps = first.steps
        logs = [np.log(fit.baseline.through(steps.stratum, steps.time)) for fit in self._fits]
        cumulative = np.exp(np.mean(logs, axis=0))
        is_first = np.diff(steps.stratum, prepend=-1) != 0
        increments = np.where(is_first, cumulative, np.diff(cumulative, prepend=0))
        return Baseline(steps, increments, center, -log_relative.mean(axis=0), first.span)

    def _log_increases(self, first: Ints, stop: Ints) -> Floats:
        """Each fit's log cumulative hazard at the common center; 0 for an empty range."""
        stratum = self.baseline.steps.stratum.take(first, mode="clip")
        return np.array(
            [
                np.log(fit.baseline.increase(first, stop) + (stop <= first))
                + log_relative[stratum] * (stop > first)
                for fit, log_relative in zip(self._fits, self._moves[2], strict=True)
            ]
        )

    def window_covariance(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        m, logs = len(self), self._log_increases(first, stop)
        variance = added_variance(logs)
        cross = (logs - logs.mean(axis=0)).T @ self._estimates * (1 + 1 / m) / (m - 1)
        for fit, covariance, move in zip(
            self._fits, self._covariances, self._moves[1], strict=True
        ):
            own, with_coef = fit.window_covariance(first, stop)
            with_coef = np.where(np.isnan(self.coef), 0.0, with_coef)
            variance += (own + 2 * with_coef @ move + move @ covariance @ move) / m
            cross += (with_coef + covariance @ move) / m
        return variance, cross

    def added_log_variance(self, centered: Floats, first: Ints, stop: Ints) -> Floats:
        """`added_variance` of each row's log cumulative hazard over each of its ranges of steps."""
        through_coef = self._estimates @ centered.T
        return np.column_stack(
            [
                added_variance(through_coef + self._log_increases(*ends))
                for ends in zip(first.T, stop.T, strict=True)
            ]
        )

    def test(self, L: Floats) -> tuple[float, float]:
        """The statistic, on the chi-squared scale, and the p-value for ``L @ coef = 0``.

        For several rows it is the F test of Li, Raghunathan and Rubin (1991).
        """
        m, k, added = len(self), len(L), L @ self.added_covariance @ L.T
        within = L @ self.covariance @ L.T - added
        statistic = chi_squared(L @ np.nan_to_num(self.coef), within)
        if np.isnan(statistic):
            return np.nan, np.nan
        ratio, t = max(np.trace(np.linalg.solve(within, added)) / k, 1e-9), k * (m - 1)
        if k == 1 or t <= 4:
            freedom = t * (1 + 1 / k) * (1 + 1 / ratio) ** 2 / 2
        else:
            freedom = 4 + (t - 4) * (1 + (1 - 2 / t) / ratio) ** 2
        statistic /= 1 + ratio
        return statistic, float(fdtrc(k, min(freedom, _MAX_FREEDOM), statistic / k))
