"""The variance that a sandwich estimator misses when there are few controls.

The sandwich learns the sampling variance from the controls. The tail of a skewed covariate, or the
carriers of a rare one, may be seen only among the cases, and it then comes out far too small. Under
the model each case shows how many people like it the controls could have held, which gives a second
estimate of what that tail adds. The excess of the second over the first is added.

The *tail* is defined by leverage, so it does not depend on how the columns are coded, and it
empties as the study grows. Every array may have leading axes, for a batch of fits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.indexing import group_sum, mask_of
from sknccs._typing import Floats, Ints

# A person of leverage h counts towards the tail by 1 - exp(-(h / _TAIL_LEVERAGE)^2).
_TAIL_LEVERAGE = 0.2
# How far a case's log risk may be lowered, over the variance of its estimate. This and the
# constant above were set by simulation: see tests/simulations/small_studies.py, marker_scans.py.
_MARGIN = 8.0
_WORST_HAZARD = 1.6  # the expected events at which survivors add most variance: max H^2 / (e^H - 1)
_SPARSER = 1.5  # the least ratio of the controls' mean weight to the cases' that needs an allowance
_MAX_EXPONENT = 100.0
_ROUNDING = 1e-9  # in the deviation of a standardised column


class ScorePart(NamedTuple):
    """The terms ``weight * deviation`` of a score, for the cases or for the controls.

    Attributes
    ----------
    weight : array of shape (..., n)
        A case's weight, or a control's weighted expected number of events.
    deviation : array of shape (..., n_columns, n)
        The person's covariates, less the mean of those that they are compared with.
    log_risk : array of shape (..., n)
        The log of the person's expected number of events, but for the length of follow-up.
    """

    weight: Floats
    deviation: Floats
    log_risk: Floats


@dataclass(frozen=True, eq=False)
class ScoreTerms:
    """A weighted score, split into what the cases add and what the controls subtract.

    Attributes
    ----------
    cases, controls : ScorePart
    inclusion : array of shape (n_controls,)
        Each control's chance of being sampled.
    information : array of shape (..., n_columns, n_columns)
    controls_per_case : callable
        Among people who each expect H events: the number who could be controls, per case, times
        H. It is 1 for a rare event. It takes each case's H, and by how much to lower its log.
    unit : float
        The weight of someone who was certain to be sampled.
    has_sparse_controls : bool
        See `are_sparser`.
    """

    cases: ScorePart
    controls: ScorePart
    inclusion: Floats
    information: Floats
    controls_per_case: Callable[[Floats, Floats], Floats]
    unit: float
    has_sparse_controls: bool

    def head_counts(self, columns: slice) -> tuple[Floats, Floats]:
        """On how many cases, and how many controls, each of these columns' coefficients rests.

        A person counts by their squared deviation, adjusted for the other columns, over the typical
        one in the information, and for no more than 1. The count is also at most the number of
        people on either side of the column's mean: for a rare binary covariate, its carriers.
        """
        bread = np.linalg.inv(self.information)[..., columns, :]
        squares, total, total_square = [], 0.0, 0.0
        for side in (self.cases, self.controls):
            square = bread @ side.deviation
            squares.append(np.square(square, out=square))
            weighted = square * side.weight[..., None, :]
            total = total + weighted.sum(axis=-1)
            total_square = total_square + np.einsum("...n,...n->...", weighted, square)
        size = np.asarray(total_square / np.maximum(total, 1e-300))
        counts = []
        for side, square in zip((self.cases, self.controls), squares, strict=True):
            count = np.minimum(square, size[..., None], out=square).sum(axis=-1)
            own = side.deviation[..., columns, :]
            either_side = np.minimum((own > _ROUNDING).sum(-1), (own < -_ROUNDING).sum(-1))
            counts.append(np.minimum(count / np.maximum(size, 1e-300), either_side))
        return counts[0], counts[1]

    def added_covariance(self, design: Floats, robust: Floats, cohort: Floats) -> Floats:
        """What to add to `design`: a positive semi-definite matrix, as is the sum.

        The arguments are three sandwich covariances of the coefficients: with what matching and
        calibration save, without it, and for the whole cohort.
        """
        root = self._root
        inverse = np.linalg.inv(root).astype(float)
        sampling, unsaved = (inverse @ (v - cohort) @ _transpose(inverse) for v in (design, robust))
        # In a tiny sample the estimate of what sampling adds can fall below 0, which it never is.
        shortfall = _positive_part(-sampling)
        unseen = self._unseen()
        kept = _root_of_ratio(sampling + shortfall + unseen, unsaved + unseen, self.unit)
        added = root @ (shortfall + kept @ unseen @ _transpose(kept)) @ _transpose(root)
        return (added + _transpose(added)) / 2

    @cached_property
    def _root(self) -> Floats:
        """A root of the inverse information. In its coordinates the information is the identity."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors / np.sqrt(np.maximum(values, 1e-14 * values[..., -1:]))[..., None, :]

    def _unseen(self) -> Floats:
        """The tail's sampling variance as the cases show it, beyond what the controls show."""
        case, control = (_transpose(self._root) @ s.deviation for s in (self.cases, self.controls))
        weighted, sampled = self._as_controls(case, control)
        case_size, control_size = (np.einsum("...pn,...pn->...n", v, v) for v in (case, control))
        # A tail with no controls makes its risk look so high that nobody could have survived.
        # So survival is judged at a lower log risk, the more so the more the case decides its own.
        per_case = self.controls_per_case(sampled / self.unit, _MARGIN * case_size * self.unit)
        from_cases = self.cases.weight * np.maximum(weighted - sampled, 0) * per_case
        expected = self.controls.weight
        from_controls = (1 - self.inclusion) * expected**2
        return _positive_part(
            _gram(case, from_cases * _in_tail(case_size * weighted))
            - _gram(control, from_controls * _in_tail(control_size * expected))
        )

    def _as_controls(self, case: Floats, control: Floats) -> tuple[Floats, Floats]:
        """Each case's expected events had it been a control, with and without a control's weight.

        Matching, and the length of follow-up, make these depend on the covariates by more than
        the risk does. That rest is fitted to the controls by log-linear regression.
        """
        log_exposure = np.log(self.controls.weight) - self.controls.log_risk
        exposure = _exp(log_exposure)
        share = exposure / exposure.sum(axis=-1, keepdims=True)
        mean = control @ share[..., None]
        centered = control - mean
        weighted = centered * share[..., None, :]
        # One case's worth of ridge settles the directions in which no control varies.
        ridge = np.eye(case.shape[-2]) / (self.cases.weight.sum() * case.shape[-1])
        own = (weighted @ log_exposure[..., None])[..., 0]
        moments = np.stack([own, own + weighted @ np.log(self.inclusion)], axis=-2)
        slopes = moments @ np.linalg.inv(weighted @ _transpose(centered) + ridge)
        fitted = slopes @ centered
        low, high = fitted.min(axis=-1, keepdims=True), fitted.max(axis=-1, keepdims=True)
        square = exposure * share
        means = np.stack([square.sum(axis=-1), square @ self.inclusion], axis=-1)
        level = means[..., None] / (_exp(fitted) @ share[..., None])
        exponent = np.clip(slopes @ (case - mean), low, high) + self.cases.log_risk[..., None, :]
        expected = level * _exp(exponent)
        return expected[..., 0, :], expected[..., 1, :]


class CaseControlSplit:
    """Gathers the rows' parts of the score into one term for each event and for each control.

    Parameters
    ----------
    likelihood : PartialLikelihood
    person : array of int or None
        Whose each row is; None if everyone has one row.
    cases_are_sampled : bool
        Whether a case's time before the event is sampled like anyone's, as in a subcohort. If
        not, the controls are the people with no event.
    """

    def __init__(
        self, likelihood: PartialLikelihood, person: Ints | None, cases_are_sampled: bool
    ) -> None:
        weight, events = likelihood.risk_weight, likelihood.event_row
        is_control = (likelihood.risk_sets.stop > 0) & (weight > 0)
        is_control[events] = False
        if person is not None and not cases_are_sampled:
            is_control &= ~mask_of(person[events], person.max() + 1)[person]
        self._rows = rows = np.flatnonzero(is_control)
        self._control: Ints | None = None
        control_weight = weight[rows]
        if person is not None:
            self._control = np.unique(person[rows], return_inverse=True)[1]
            control_weight = np.bincount(self._control, control_weight) / np.bincount(self._control)
        self._case_weight = likelihood.event_weight
        self.unit = float(min(self._case_weight.min(), control_weight.min(initial=np.inf)))
        self.inclusion = self.unit / control_weight
        self.has_sparse_controls = are_sparser(control_weight, self._case_weight)
        # Prentice's method gives a case the subcohort's weight at its own event.
        self._events, self._surplus = events, None
        if cases_are_sampled:
            tied = np.bincount(likelihood.event_set, self._case_weight)[likelihood.event_set]
            self._surplus = (1 - self.unit / np.maximum(weight[events], self.unit)) / tied
        self._per_case = _members_per_case if cases_are_sampled else _survivors_per_case

    def terms(
        self,
        observed: Floats,
        expected: Floats,
        compensator: Floats,
        coef: Floats,
        information: Floats,
    ) -> ScoreTerms:
        """The terms of one fit, or of a batch of fits along the arrays' second axis.

        The first three arguments are as `LikelihoodPoint` gives them: `event_deviations`,
        `expected` and `compensator`.
        """
        if self._surplus is not None:
            # Take that surplus out of the mean that the case is compared with.
            share = (expected[self._events].T * self._surplus).T
            observed = observed / (1 - share[..., None])
        expected = np.maximum(self._by_control(expected), 1e-300)
        expected = np.ascontiguousarray(expected.T)
        # People go on the last axis, and next to each other in memory, for long inner loops.
        observed, control = (
            np.ascontiguousarray(np.moveaxis(values, 0, -1))
            for values in (observed, self._by_control(compensator))
        )
        control /= expected[..., None, :]

        def side(weight: Floats, deviation: Floats) -> ScorePart:
            return ScorePart(weight, deviation, (coef[..., None, :] @ deviation)[..., 0, :])

        return ScoreTerms(
            side(self._case_weight, observed),
            side(expected, control),
            self.inclusion,
            information,
            self._per_case,
            self.unit,
            self.has_sparse_controls,
        )

    def _by_control(self, values: Floats) -> Floats:
        values = values.take(self._rows, axis=0)
        if self._control is None:
            return values
        totals = group_sum(self._control, values.reshape(len(values), -1), len(self.inclusion))
        return totals.reshape(-1, *values.shape[1:])


def are_sparser(control_weight: Floats, case_weight: Floats) -> bool:
    """Whether controls were sampled so much more thinly than cases that the cases reveal more."""
    return bool(len(control_weight) and control_weight.mean() > _SPARSER * case_weight.mean())


def _survivors_per_case(hazard: Floats, margin: Floats) -> Floats:
    """`controls_per_case` when the controls are the people with no event: ``H / (e^H - 1)``."""
    hazard, damping = _lowered(hazard, margin)
    return damping / exprel(np.minimum(hazard, _MAX_EXPONENT))


def _members_per_case(hazard: Floats, margin: Floats) -> Floats:
    """`controls_per_case` when a subcohort stands for everyone, each up to their event."""
    hazard, damping = _lowered(hazard, margin)
    return damping * 2 * (1 - 1 / exprel(np.minimum(hazard, _MAX_EXPONENT))) / hazard


def _lowered(hazard: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """High hazards lowered by at most `margin` on the log scale, and a factor for their variance.

    The factor puts a control's expected events halfway between the two hazards, on that scale.
    """
    hazard = np.maximum(hazard, 1e-6)
    lowered = np.clip(_WORST_HAZARD, hazard * _exp(-margin), hazard)
    return lowered, np.sqrt(lowered / hazard)


def _in_tail(leverage: Floats) -> Floats:
    return -np.expm1(-np.square(np.minimum(leverage / _TAIL_LEVERAGE, 10)))


def _root_of_ratio(part: Floats, whole: Floats, unit: float) -> Floats:
    """The matrix K for which ``K whole K' = part``, shrinking but never stretching."""
    values, vectors = np.linalg.eigh(whole)
    scale = np.sqrt(np.maximum(values, 1e-10 * unit))[..., None, :]
    down, up = vectors / scale, vectors * scale
    ratios, axes = np.linalg.eigh(_transpose(down) @ part @ down)
    return ((up @ axes) * np.sqrt(ratios.clip(0, 1))[..., None, :]) @ _transpose(down @ axes)


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return _gram(vectors, np.maximum(values, 0))


def _gram(columns: Floats, weight: Floats) -> Floats:
    return (columns * weight[..., None, :]) @ _transpose(columns)


def _transpose(matrix: Floats) -> Floats:
    return matrix.swapaxes(-1, -2)


def _exp(exponent: Floats) -> Floats:
    clipped = np.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT)
    return np.exp(clipped, out=clipped)
