"""A proportional hazards model fitted to matched sets: coefficients, baseline and variances."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from sknccs._numerics.fitting.elastic_net import ElasticNet, suits_newton
from sknccs._numerics.fitting.newton import Evaluation, Scaling, maximise
from sknccs._numerics.indexing import by_row, group_sum, mask_of
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._cox.fit import CoxFit, CoxLikelihood, windows_at_once
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._hazards.strata import Strata
from sknccs.models._matched.baseline import SetBaseline
from sknccs.models._matched.columns import MatchingStrata, functions_of_calipers
from sknccs.models._matched.likelihood import (
    ConditionalLikelihood,
    ConditionalPoint,
    ConditionalRows,
)
from sknccs.models._matched.scan import ConditionalScan
from sknccs.models._scores import FittedLikelihood, Score

_NEGLIGIBLE_RIDGE = 1e-8
_NO_STRATA = (
    "That fit gives the coefficients of the caliper variables alone, and has a stratum for each "
    "matching stratum. For absolute risks, use `IPWCoxRegressor` without strata."
)


class MatchedFit:
    """Maximises the conditional likelihood, and serves as a `HazardFit`.

    Errors come from sums over the weighted rows and from sums over the sets, whose variances
    follow different rules. So *contributions* are three blocks of n rows: each training row's
    term as a weighted row, as the case of a set, and as a control that tied cases share.

    Parameters
    ----------
    matrix : array of shape (n, n_columns)
    names : list of str
    sets : MatchedSetsView
    matched, held : arrays of bool, shape (n_columns,)
        The columns with no coefficient, and those whose coefficient is the weighted Cox model's.
    offset_columns : array of int
        The columns whose coefficient is 1.
    matching_strata : MatchingStrata
    pooled : bool
        Whether all matching strata share one baseline.
    penalty : Penalty
    """

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        sets: MatchedSetsView,
        *,
        matched: Bools,
        held: Bools,
        offset_columns: Ints,
        matching_strata: MatchingStrata,
        pooled: bool,
        penalty: Penalty,
    ) -> None:
        estimated = ~matched & ~mask_of(offset_columns, len(names))
        self.sets, self.outcome, self.held = sets, sets.outcome, held & estimated
        self.matching_strata, self._pooled, self._penalty = matching_strata, pooled, penalty
        self._matrix, self._offsets = matrix.copy(order="K"), offset_columns  # it may be `X` itself
        self._why_no_risks = sets.why_no_risks(pooled) or matching_strata.why_no_risks
        self.penalised = bool((penalty.lasso + penalty.ridge)[estimated].any())
        self.selects = bool(penalty.lasso[estimated].any())
        self.coef = np.full(len(names), np.nan)
        self.coef[offset_columns] = 1.0
        self._offset = matrix[:, offset_columns].sum(axis=1) if len(offset_columns) else None
        free = np.flatnonzero(estimated & ~held)
        self._columns = columns = np.r_[free, np.flatnonzero(self.held)]
        self._names, self._n_free = [names[j] for j in columns], len(free)
        self._weighted = self._fit_weighted() if self.held.any() else None
        if len(free) and not len(sets.control_row):
            raise ValueError(
                f"None of the {len(sets.case_row):,} cases in `y` has a control of its own set "
                "among the rows, so no hazard ratio can be estimated. Keep more of the rows, "
                "or use `IPWCoxRegressor`, which does not need the sets."
            )

        self._scaling, Z = Scaling.standardise(matrix[:, columns])
        p, scale = len(free), self._scaling.scale
        overlap = _overlap_with_held(Z[:, :p], Z[:, p:])
        if overlap.any():
            Z[:, :p] -= Z[:, p:] @ overlap
        # From the estimated coefficients to those that the held columns have beside this `Z`.
        self._to_total = np.hstack([overlap * scale[:p] / scale[p:, None], np.eye(len(overlap))])
        self._Z, self._ridge = Z, penalty.ridge[free] / scale[:p] ** 2
        offset, total = self._offset, np.empty(0)
        if self._weighted is not None:
            total = self._to_total @ self._weighted.coef[: len(columns)]
            offset = Z[:, p:] @ (total * scale[p:]) + (0.0 if offset is None else offset)
        lasso, names = penalty.lasso[free] / scale[:p], self._names[:p]
        if suits_newton(lasso, self._ridge):
            likelihood = ConditionalLikelihood(sets, Z[:, :p], offset)
            coef, point = maximise(likelihood.at, names, self._ridge)
            if self._weighted is None:
                self._likelihood, self._point = likelihood, point
        else:
            rows = ConditionalRows(sets, offset)
            coef = ElasticNet(rows, Z[:, :p], names, lasso, self._ridge).solve()
        self.coef[free] = coef / scale[:p]
        self.coef[self.held] = total - self._to_total[:, :p] @ self.coef[free]
        if p and sets.multiplier is not None and sets.is_tied_case.any() and not self.selects:
            self.coef[columns] += self._tied_perturbation(sets.multiplier)[columns]

    def _fit_weighted(self) -> CoxFit:
        """The same model by inverse probability weights: then any offsets, and the stratum."""
        columns, n = np.r_[self._columns, self._offsets], len(self._columns)
        lasso, ridge = (np.r_[part[columns], 0.0] for part in self._penalty)
        return CoxFit(
            np.column_stack([self._matrix[:, columns], self.sets.stratum]),
            self._names + [""] * (len(self._offsets) + 1),
            self.outcome,
            (len(columns),),
            offset_columns=np.arange(n, len(columns)),
            penalty=Penalty(lasso, ridge),
        )

    def warn_if_held_are_biased(self) -> None:
        """Warn if the matching strata are too small for the weighted fit."""
        if self._weighted is not None and not self.penalised:
            self._weighted.warn_if_biased(self.held[self._columns], _NO_STRATA)

    @cached_property
    def _likelihood(self) -> ConditionalLikelihood:
        """The conditional likelihood of the free and the held columns."""
        return ConditionalLikelihood(self.sets, self._Z, self._offset)

    @property
    def _scaled_coef(self) -> Floats:
        """The coefficients of `_Z`."""
        coef = self.coef[self._columns]
        return np.r_[coef[: self._n_free], self._to_total @ coef] * self._scaling.scale

    def _tied_perturbation(self, multiplier: Floats) -> Floats:
        """The change in `coef` from a replicate's multipliers in the sets with tied cases.

        The exact likelihood takes no weights for members, so this is one Newton step instead.
        """
        scores, sensitivity = self._scores, self._sensitivity[1]
        noise = np.r_[(multiplier - 1) * self.sets.is_tied_case, multiplier - 1]
        return sensitivity[:, : self._n_free] @ (noise @ scores)

    @property
    def strata(self) -> Strata:
        return self.matching_strata.strata

    @property
    def has_baselines(self) -> bool:
        return self._why_no_risks is None

    @cached_property
    def set_baseline(self) -> SetBaseline:
        if self._why_no_risks is not None:
            raise ValueError(self._why_no_risks)
        return SetBaseline(self.sets, self._matrix, self.coef, self.matching_strata, self._pooled)

    @property
    def baseline(self) -> Baseline:
        return self.set_baseline.baseline

    @property
    def exit_times(self) -> Floats:
        self.baseline  # noqa: B018
        return self.sets.followed.follow_up.time

    @cached_property
    def conditional_coef(self) -> Floats:
        """The standardised `coef`; unless penalised, maximised over the held columns too."""
        if self._weighted is None or self.penalised:
            return self._scaled_coef
        # Under a narrow caliper a held column may not vary within any set.
        ridge = np.where(self.held[self._columns], _NEGLIGIBLE_RIDGE, 0.0)
        return maximise(self._likelihood.at, self._names, ridge)[0]

    @property
    def log_likelihood(self) -> float:
        return ConditionalRows(self.sets, self._offset).at(self._Z, self.conditional_coef).value

    @property
    def likelihoods(self) -> list[FittedLikelihood]:
        found = [self._conditional] if self._n_free else []
        return found if self._weighted is None else [*found, self._by_weights]

    def likelihood_for(self, added: Floats) -> FittedLikelihood:
        """The likelihood by which these new columns are tested.

        The conditional score of a function of a caliper variable does not have a mean of 0.
        """
        if functions_of_calipers(added, self.sets).any() and not self.sets.at_index_dates:
            return self._by_weights
        return self._conditional

    @cached_property
    def _conditional(self) -> FittedLikelihood:
        columns, coef, scale = self._columns, self.conditional_coef, self._scaling.scale
        owns = ~self.held[columns]
        return _SetLikelihood(self, self._Z, self._offset, coef, scale, columns, owns)

    @cached_property
    def _by_weights(self) -> FittedLikelihood:
        fit = self._weighted or self._fit_weighted()
        return CoxLikelihood(fit, self._columns, self.held[self._columns], n_blocks=3)

    def marker_scan(self, column: int) -> ConditionalScan:
        others = np.sort(self._columns[self._columns != column])
        matrix, held = self._matrix[:, others], self.held[others]
        refit = partial(_fit_last_column, matrix, held, self._matrix[:, self._offsets])
        coef = self.coef[others]
        return ConditionalScan(self.sets, matrix, self._offset, coef, held.any(), refit)

    @property
    def set_members(self) -> tuple[Ints, Bools]:
        """The training row of each member of each set, and whether they are its case."""
        rows = np.r_[self.sets.case_row, self.sets.control_row]
        return rows, np.arange(len(rows)) < len(self.sets.case_row)

    def events_in_sets(self, score: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted event as a case, and what its sets expect of that.

        A set's cases are shared out among its members by their relative hazards, ``exp(score)``.
        """
        sets, n = self.sets, len(self.outcome)
        row, owner = np.r_[sets.case_row, sets.control_row], np.r_[sets.case_set, sets.control_set]
        predictor = score[row] + np.r_[sets.case_offset, sets.control_offset]
        hazard = np.exp(predictor - score[sets.case_row[sets.first_case]][owner])
        per_hazard = np.bincount(sets.case_set, sets.case_weight) / np.bincount(owner, hazard)
        observed = group_sum(sets.case_row, sets.case_weight, n)
        return observed, group_sum(row, hazard * per_hazard[owner], n)

    def bias_from_no_reuse(self) -> Floats:
        """How far never reusing controls has moved each conditional coefficient, in SEs."""
        bias, p = np.zeros(len(self.coef)), self._n_free
        if not p or self.selects or (adjusted := self.sets.allowing_for_no_reuse()) is None:
            return bias
        point, unbiased = self._point, ConditionalLikelihood(adjusted, self._Z, self._offset)
        change = point.score - unbiased.at(self._scaled_coef).score
        inverse = np.linalg.inv(point.information[:p, :p] + np.diag(self._ridge))
        bias[self._columns[:p]] = inverse @ change[:p] / np.sqrt(np.diag(inverse))
        return bias

    @cached_property
    def _point(self) -> ConditionalPoint:
        return self._likelihood.at(self._scaled_coef)

    @cached_property
    def _scores(self) -> Floats:
        """The sets' terms of the free columns' score."""
        if not self._n_free:
            return np.zeros((2 * len(self.outcome), 0))
        return self._likelihood.contributions(self._point)[:, : self._n_free]

    @cached_property
    def _sensitivity(self) -> tuple[Floats, Floats]:
        """The information of the free columns' score, and the sensitivity.

        The error of `coef` is the sensitivity times the score followed by the error of the held
        columns' coefficients in `_scaled_coef`, per unit.
        """
        p, columns = self._n_free, self._columns
        sensitivity = np.zeros((len(self.coef), len(columns)))
        sensitivity[columns[p:], np.arange(p, len(columns))] = 1.0
        if not p:
            return np.zeros((0, 0)), sensitivity
        scale, information = self._scaling.scale, self._point.information
        bread = np.linalg.inv(information[:p, :p] + np.diag(self._ridge)) / scale[:p, None]
        sensitivity[columns[:p]] = np.hstack([bread, -bread @ information[:p, p:] * scale[p:]])
        sensitivity[columns[p:]] -= self._to_total[:, :p] @ sensitivity[columns[:p]]
        return information[:p, :p], sensitivity

    @cached_property
    def _sources(self) -> Floats:
        """Contributions to the score and to the held coefficients."""
        n, p = len(self.outcome), self._n_free
        sources = np.zeros((3 * n, len(self._columns)))
        sources[n:, :p] = self._scores
        if self._weighted is not None:
            sources[:n, p:] = (
                self._weighted.coef_contributions[:, : len(self._columns)] @ self._to_total.T
            )
        return sources

    @cached_property
    def coef_contributions(self) -> Floats:
        """Contributions to `coef`, shape (3 n, n_columns); 0 where it is not estimated."""
        return self._sources @ self._sensitivity[1].T

    def step_contributions(self, factors: Floats) -> Floats:
        """Contributions to ``factors.T @ baseline.increments``, with the path through `coef`."""
        baseline = self.set_baseline
        through_coef = self.coef_contributions @ (baseline.slopes.T @ factors)
        return baseline.contributions(factors) + through_coef

    def covariance_of(self, contributions: Floats) -> Floats:
        """The covariance of any estimates, also of those from other causes in the same rows."""
        weighted, of_cases, shared = np.split(contributions, 3)
        through_rows = self._through_rows(weighted, of_cases, shared)
        return self.sets.weights.covariance(of_cases) + through_rows

    def _through_rows(self, weighted: Floats, of_cases: Floats, shared: Floats) -> Floats:
        """What the other two blocks add to the covariance of the cases' terms."""
        covariance = shared.T @ shared
        if weighted.any():
            cross = self.sets.weights.cross_covariance(of_cases, weighted) + shared.T @ weighted
            covariance += self.outcome.covariance(weighted) + cross + cross.T
        return covariance

    def _joint(self, direct: Floats) -> Floats:
        """The covariance of the estimates with these `direct` contributions, and of `_sources`."""
        weighted, of_cases, shared = np.split(np.hstack([direct, self._sources]), 3)
        joint = self.sets.weights.covariance(of_cases)
        through_rows = self._through_rows(weighted, of_cases, shared)
        if self._weighted is not None:
            n, p = self._to_total.shape
            added = self._weighted.added_covariance[:p, :p]
            through_rows[-n:, -n:] += self._to_total @ added @ self._to_total.T
        if not self.sets.weights.are_equal:
            return joint + through_rows
        # Under the model the score's variance is the information, and the increment of a set with
        # one case does not depend on which member that is.
        score = slice(direct.shape[1], direct.shape[1] + self._n_free)
        tied = of_cases[self.sets.is_tied_case]
        joint[score] = tied[:, score].T @ tied
        joint[:, score] = joint[score].T.copy()
        joint += through_rows
        joint[score, score] = self._sensitivity[0]
        return joint

    @cached_property
    def covariance(self) -> Floats:
        if self.selects:
            return np.full((len(self.coef), len(self.coef)), np.nan)
        sources, sensitivity = self._sensitivity
        if self._weighted is not None or not self.sets.weights.are_equal:
            sources = self._joint(np.empty((3 * len(self.outcome), 0)))
        return sensitivity @ sources @ sensitivity.T

    @cached_property
    def _is_classical(self) -> bool:
        """Whether a risk's variance is just the squared increments and the delta-method term."""
        return (
            self._weighted is None
            and self.set_baseline.has_only_case_terms
            and bool((self.sets.case_weight == 1).all())
        )

    @property
    def windows_at_once(self) -> int:
        return windows_at_once(len(self.outcome))

    def window_covariance(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        baseline, m = self.set_baseline, len(first)
        increase = self.baseline.increase(first, stop)
        if self._is_classical:
            squares, *sums = (terms.increase(first, stop) for terms in baseline.running_terms)
            slopes = np.column_stack(sums) / increase[:, None]
            cross = slopes @ self.covariance
            return squares / increase**2 + np.einsum("ij,ij->i", cross, slopes), cross
        step = np.arange(len(self.baseline.steps))[:, None]
        factors = ((first <= step) & (step < stop)) / increase
        sensitivity = self._sensitivity[1]
        paths = np.hstack([np.eye(m), factors.T @ baseline.slopes @ sensitivity])
        with_all = paths @ self._joint(baseline.contributions(factors))
        return np.einsum("ij,ij->i", with_all, paths), with_all[:, m:] @ sensitivity.T


def _overlap_with_held(free: Floats, held: Floats) -> Floats:
    """What to take out of each standardised free column, as coefficients of the held ones.

    Beside a product such as marker times age, the coefficient of age is its effect where the marker
    is 0. That makes up for the product's coefficient, and so cannot come from another fit than the
    product's does. The free columns then give up their regression on the held ones, whose whole
    effect is taken from the weighted fit. With no such product, nothing is taken out.
    """
    (n, p), overlap = free.shape, np.zeros((held.shape[1], free.shape[1]))
    if not overlap.size or p < 2 or 2 * p > n:
        return overlap
    basis = np.linalg.qr(np.column_stack([np.ones(n), free, held]))[0]
    for column in held.T:
        products = free * column[:, None]
        size = np.square(products).sum(axis=0)
        if (np.square(basis.T @ products).sum(axis=0) > (1 - 1e-9) * size).any():
            return np.linalg.lstsq(held, free)[0].astype(float)
    return overlap


class _SetLikelihood(FittedLikelihood):
    """The conditional likelihood, at its own maximum in any caliper variables too."""

    def __init__(
        self,
        fit: MatchedFit,
        X: Floats,
        offset: Floats | None,
        coef: Floats,
        scale: Floats,
        columns: Ints,
        owns: Bools,
    ) -> None:
        self._fit, self._sets, self._offset = fit, fit.sets, offset
        self.X, self.coef, self.scale, self.columns, self.owns = X, coef, scale, columns, owns
        sets, self._used = fit.sets, fit.sets.n_controls > 0
        self.event_row = sets.case_row[sets.first_case][self._used]
        self.event_weight = (sets.weights.of_sets * sets.n_cases)[self._used]
        self.is_model_based = sets.weights.are_equal
        self._ridge = 0.0 if owns.all() else _NEGLIGIBLE_RIDGE

    def score(self, factor: Floats | None = None) -> Score:
        of_sets = np.ones(len(self._used))
        of_sets[self._used] = 1.0 if factor is None else factor
        likelihood = ConditionalLikelihood(self._sets, self.X, self._offset)
        point = likelihood.at(self.coef, of_sets)
        contributions = np.pad(likelihood.contributions(point), ((len(self.X), 0), (0, 0)))
        return Score(point.score, point.information, contributions)

    def covariance(self, score: Score) -> Floats:
        if self.is_model_based:
            return score.information
        return self._fit.covariance_of(score.contributions)

    def _evaluator(self, X: Floats) -> Callable[[Floats], Evaluation]:
        return ConditionalLikelihood(self._sets, X, self._offset).at

    @property
    def schoenfeld_residuals(self) -> Floats:
        sets = self._sets
        of_cases = self.score().contributions[len(self.X) + sets.case_row]
        return by_row(1 / self.event_weight, np.add.reduceat(of_cases, sets.first_case)[self._used])


def _fit_last_column(
    matrix: Floats, held: Bools, offsets: Floats, sets: MatchedSetsView, marker: Floats
) -> tuple[float, float]:
    """The coefficient of a marker that is added to `matrix`, and its standard error."""
    p = len(held) + offsets.shape[1] + 1
    fit = MatchedFit(
        np.column_stack([matrix, offsets, marker]),
        [""] * p,
        sets,
        matched=np.zeros(p, dtype=bool),
        held=np.pad(held, (0, p - len(held))),
        offset_columns=np.arange(len(held), p - 1),
        matching_strata=MatchingStrata.pooled(matrix),
        pooled=True,
        penalty=Penalty(np.zeros(p), np.zeros(p)),
    )
    return fit.coef[-1], np.sqrt(fit.covariance[-1, -1])
