"""Scores for adding the product of each covariate and a function of time to a fitted model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum
from sknccs._typing import Floats, Ints
from sknccs.models._cox.fit import CoxFit
from sknccs.models._hazards.model import HazardFit
from sknccs.models._matched.fit import MatchedFit

_MOST_LEVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class _Score:
    """A score, its information, and its contributions in the rows that `covariance_of` takes."""

    value: Floats
    information: Floats
    contributions: Floats


class TimeScores(ABC):
    """One likelihood's score when each event's term is multiplied by g(t), for any function g.

    That is the score for the products x g(t). Results have one entry for each of `columns`.

    Attributes
    ----------
    columns : array of int
        The columns of the model's matrix whose coefficients this likelihood estimates.
    time, weight : arrays of shape (n_events,)
        Tied cases who share a matched set count as one event.
    is_model_based : bool
        Whether the information is the score's variance, so that no sandwich is needed.
    """

    columns: Ints
    time: Floats
    weight: Floats
    is_model_based: bool
    _own: Ints  # the positions of `columns` among the likelihood's
    _scale: Floats  # by which the likelihood's columns were divided

    @abstractmethod
    def _at(self, factor: Floats) -> _Score:
        """With each event's term multiplied by its factor, which is positive."""

    @abstractmethod
    def _schoenfeld_residuals(self) -> Floats:
        """Each event's covariates minus their expected value, shape (n_events, n)."""

    @cached_property
    def _plain(self) -> _Score:
        return self._at(np.ones(len(self.time)))

    @cached_property
    def _inverse(self) -> Floats:
        # A caliper variable may have no information in the conditional likelihood.
        return np.linalg.pinv(self._plain.information, hermitian=True).astype(float)

    def _efficient(self, g: Floats) -> _Score:
        """The score for x g(t), less its regression on the score for x.

        Adding a constant to g leaves that unchanged, so g is moved to be positive.
        """
        spread = np.ptp(g)
        score = self._at(1 + (g - g.min()) / spread)
        slope = self._inverse @ score.information
        return _Score(
            spread * (score.value - self._plain.value @ slope),
            spread**2 * score.information @ slope,
            spread * (score.contributions - self._plain.contributions @ slope),
        )

    def score(self, g: Floats) -> tuple[Floats, Floats]:
        """The efficient score for x g(t) and its contributions, given g at each of `time`."""
        score = self._efficient(g)
        return score.value[self._own], score.contributions[:, self._own]

    def information(self, g: Floats) -> Floats:
        """The model-based variance of `score`."""
        factor = 1 + (g - g.min()) / np.ptp(g)
        cross, square = self._at(factor).information, self._at(factor**2).information
        left = square - cross @ self._inverse @ cross
        return np.ptp(g) ** 2 * left[np.ix_(self._own, self._own)]

    @cached_property
    def _to_coef(self) -> Floats:
        return (self._inverse / self._scale)[:, self._own]

    @property
    def scaled_residuals(self) -> Floats:
        """Each event's estimate of the coefficients at its time, minus the fitted ones."""
        return self.weight.sum() * self._schoenfeld_residuals() @ self._to_coef

    def mean_contributions(self, g: Floats | None) -> Floats:
        """Contributions to the weighted mean of `scaled_residuals` times a g whose mean is 0.

        With None, those to the coefficients themselves.
        """
        return (self._plain if g is None else self._efficient(g)).contributions @ self._to_coef


class _CoxScores(TimeScores):
    """The partial likelihood. `n_blocks` pads the contributions to those of a `MatchedFit`."""

    def __init__(self, fit: CoxFit, columns: Ints, own: Ints, n_blocks: int = 1) -> None:
        self._fit, self._n_blocks, self._scale = fit, n_blocks, fit._scaling.scale
        self.columns, self._own = columns, own
        likelihood, outcome = fit._point.likelihood, fit.outcome
        self.time, self.weight = fit._rows.time[likelihood.event_row], likelihood.event_weight
        self.is_model_based = not (
            fit._robust
            or outcome.is_sample
            or (outcome.weight != 1).any()
            or len(outcome.units.first) > len(np.unique(outcome.subject))
        )

    def _at(self, factor: Floats) -> _Score:
        fit = self._fit
        likelihood = replace(fit._point.likelihood, event_weight=self.weight * factor)
        point = likelihood.at(fit._point.X, fit.coef[fit._free] * self._scale)
        contributions = fit._to_training_rows(point.score_contributions(), fit._rows)
        if fit.allows_for_small_study:
            contributions = by_row(1 / np.sqrt(1 - self._leverage), contributions)
        padding = ((0, (self._n_blocks - 1) * len(contributions)), (0, 0))
        return _Score(point.score, point.information, np.pad(contributions, padding))

    @cached_property
    def _leverage(self) -> Floats:
        """For each training row, its person's share of the information.

        The fit shrinks a person's residual by about the root of 1 minus this, so with a skewed
        covariate and few controls the plain sandwich is too small. Dividing by it is HC2.
        """
        fit, point = self._fit, self._fit._point
        totals = fit._to_training_rows(np.c_[point.expected, point.compensator], fit._rows)
        if (person := fit.outcome.person) is not None:
            totals = group_sum(person, totals, person.max() + 1)[person]
        expected, compensator = np.maximum(totals[:, 0], 1e-300), totals[:, 1:]
        inverse = np.linalg.inv(point.information)
        leverage = np.einsum("ij,ij->i", compensator @ inverse, compensator) / expected
        return np.minimum(leverage, _MOST_LEVERAGE)

    def _schoenfeld_residuals(self) -> Floats:
        return self._fit._point.event_deviations


class _MatchedScores(TimeScores):
    """The conditional likelihood, at its own maximum in any caliper variables too."""

    def __init__(self, fit: MatchedFit, row_time: Floats) -> None:
        self._likelihood, self._sets, self._scale = fit._likelihood, fit.sets, fit._scaling.scale
        self.columns, self._own = fit._columns[: fit._n_free], np.arange(fit._n_free)
        self._coef = fit.conditional_coef
        sets, self._used = fit.sets, fit.sets.n_controls > 0
        self.time = row_time[sets.case_row[sets.first_case]][self._used]
        self.weight = (sets.weights.of_sets * sets.n_cases)[self._used]
        self.is_model_based = sets.weights.are_equal and not fit.held.any()

    def _at(self, factor: Floats) -> _Score:
        of_sets = np.ones(len(self._sets))
        of_sets[self._used] = factor
        point = self._likelihood.at(self._coef, of_sets)
        padding = ((len(self._sets.outcome), 0), (0, 0))
        contributions = np.pad(self._likelihood.contributions(point), padding)
        return _Score(point.score, point.information, contributions)

    def _schoenfeld_residuals(self) -> Floats:
        sets = self._sets
        of_cases = self._plain.contributions[len(sets.outcome) + sets.case_row]
        return by_row(1 / self.weight, np.add.reduceat(of_cases, sets.first_case)[self._used])


def time_scores(fit: HazardFit, row_time: Floats) -> list[TimeScores]:
    """The likelihoods that estimate a fit's coefficients, each with the columns that it owns.

    `row_time` is each training row's time, which sets without follow-up do not hold themselves.
    """
    if isinstance(fit, CoxFit):
        return [_CoxScores(fit, fit._free, np.arange(len(fit._free)))]
    assert isinstance(fit, MatchedFit)
    parts: list[TimeScores] = [_MatchedScores(fit, row_time)] if fit._n_free else []
    if fit._weighted is not None:
        held = np.arange(fit._n_free, len(fit._columns))
        parts.append(_CoxScores(fit._weighted, fit._columns[held], held, n_blocks=3))
    return parts
