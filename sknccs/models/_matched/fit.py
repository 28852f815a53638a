"""A proportional hazards model fitted to matched sets: coefficients, baseline and variances."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._cox.fit import CoxFit, CoxLikelihood, windows_at_once
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._hazards.strata import Strata
from sknccs.models._matched.baseline import SetBaseline
from sknccs.models._matched.columns import MatchingStrata
from sknccs.models._matched.likelihood import ConditionalLikelihood, ConditionalPoint
from sknccs.models._matched.scan import ConditionalScan
from sknccs.models._scores import FittedLikelihood, Score

_NEGLIGIBLE_RIDGE = 1e-8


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
        matching_strata: MatchingStrata,
        pooled: bool,
        penalty: Penalty,
    ) -> None:
        self.sets, self.outcome, self.held = sets, sets.outcome, held
        self.matching_strata = matching_strata
        self.penalised = bool(penalty.ridge[~matched].any())
        self.coef = np.full(len(names), np.nan)
        free = np.flatnonzero(~matched & ~held)
        self._columns, self._n_free = np.r_[free, np.flatnonzero(held)], len(free)
        self._names = [names[j] for j in self._columns]
        self._weighted = self._fit_weighted(matrix, names, penalty) if held.any() else None
        if self._weighted is not None:
            self.coef[held] = self._weighted.coef[len(free) : -1]

        if len(free) and not len(sets.control_row):
            raise ValueError(
                f"None of the {len(sets.case_row):,} cases in `y` has a control of its own set "
                "among the rows, so no hazard ratio can be estimated. Keep more of the rows, "
                "or use `IPWCoxRegressor`, which does not need the sets."
            )
        self._scaling, Z = Scaling.standardise(matrix[:, self._columns])
        self._likelihood = likelihood = ConditionalLikelihood(sets, Z)
        p, scale = len(free), self._scaling.scale
        self._ridge = penalty.ridge[free] / scale[:p] ** 2
        if held.any():
            offset = Z[:, p:] @ (self.coef[held] * scale[p:])
            likelihood = ConditionalLikelihood(sets, Z[:, :p], offset)
        coef, point = maximise(likelihood.at, [names[j] for j in free], self._ridge)
        self.coef[free] = coef / scale[:p]
        if p and sets.multiplier is not None and sets.is_tied_case.any():
            self.coef[free] += self._tied_perturbation(sets.multiplier)[free]
        elif not held.any():
            self._point = point
        self._matrix, self._pooled = matrix.copy(order="K"), pooled  # it may be the caller's `X`
        self._why_no_risks = sets.why_no_risks(pooled) or matching_strata.why_no_risks

    def _fit_weighted(self, matrix: Floats, names: list[str], penalty: Penalty) -> CoxFit:
        """The same model by inverse probability weights, with the stratum as a last column."""
        columns = self._columns
        ridge = np.r_[penalty.ridge[columns], 0.0]
        return CoxFit(
            np.column_stack([matrix[:, columns], self.sets.stratum]),
            [*(names[j] for j in columns), "stratum"],
            self.outcome,
            (len(columns),),
            penalty=Penalty(np.zeros(len(ridge)), ridge),
        )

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
            return self.coef[self._columns] * self._scaling.scale
        # Under a narrow caliper a held column may not vary within any set.
        ridge = np.where(self.held[self._columns], _NEGLIGIBLE_RIDGE, 0.0)
        return maximise(self._likelihood.at, self._names, ridge)[0]

    @property
    def log_likelihood(self) -> float:
        return self._likelihood.at(self.conditional_coef).value

    @property
    def likelihoods(self) -> list[FittedLikelihood]:
        columns, held = self._columns, self.held[self._columns]
        found: list[FittedLikelihood] = []
        if self._n_free:
            coef, scale = self.conditional_coef, self._scaling.scale
            found.append(_SetLikelihood(self._likelihood, coef, scale, columns, ~held))
        if self._weighted is not None:
            found.append(CoxLikelihood(self._weighted, columns, held, n_blocks=3))
        return found

    def marker_scan(self, column: int) -> ConditionalScan:
        others = np.sort(self._columns[self._columns != column])
        matrix, held = self._matrix[:, others], self.held[others]
        refit = partial(_fit_last_column, matrix, held)
        return ConditionalScan(self.sets, matrix, self.coef[others], held.any(), refit)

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
        if not p or (adjusted := self.sets.allowing_for_no_reuse()) is None:
            return bias
        coef = self.coef[self._columns] * self._scaling.scale
        _, Z = Scaling.standardise(self._matrix[:, self._columns])
        point = self._point
        change = point.score - ConditionalLikelihood(adjusted, Z).at(coef).score
        inverse = np.linalg.inv(point.information[:p, :p] + np.diag(self._ridge))
        bias[self._columns[:p]] = inverse @ change[:p] / np.sqrt(np.diag(inverse))
        return bias

    @cached_property
    def _point(self) -> ConditionalPoint:
        return self._likelihood.at(self.coef[self._columns] * self._scaling.scale)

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
        coefficients.
        """
        p, columns = self._n_free, self._columns
        sensitivity = np.zeros((len(self.coef), len(columns)))
        sensitivity[columns[p:], np.arange(p, len(columns))] = 1.0
        if not p:
            return np.zeros((0, 0)), sensitivity
        scale, information = self._scaling.scale, self._point.information
        bread = np.linalg.inv(information[:p, :p] + np.diag(self._ridge)) / scale[:p, None]
        sensitivity[columns[:p]] = np.hstack([bread, -bread @ information[:p, p:] * scale[p:]])
        return information[:p, :p], sensitivity

    @cached_property
    def _sources(self) -> Floats:
        """Contributions to the score and to the held coefficients."""
        n, p = len(self.outcome), self._n_free
        sources = np.zeros((3 * n, len(self._columns)))
        sources[n:, :p] = self._scores
        if self._weighted is not None:
            sources[:n, p:] = self._weighted.coef_contributions[:, p:-1]
        return sources

    @cached_property
    def coef_contributions(self) -> Floats:
        """Contributions to `coef`, shape (3 n, n_columns); 0 where it is NaN."""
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
            held, n = slice(self._n_free, -1), np.count_nonzero(self.held)
            through_rows[-n:, -n:] += self._weighted.added_covariance[held, held]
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


class _SetLikelihood(FittedLikelihood):
    """The conditional likelihood, at its own maximum in any caliper variables too."""

    def __init__(
        self,
        likelihood: ConditionalLikelihood,
        coef: Floats,
        scale: Floats,
        columns: Ints,
        owns: Bools,
    ) -> None:
        self._likelihood, self._coef, sets = likelihood, coef, likelihood.sets
        self.columns, self.owns, self.scale = columns, owns, scale
        self._used = sets.n_controls > 0
        self.event_row = sets.case_row[sets.first_case][self._used]
        self.event_weight = (sets.weights.of_sets * sets.n_cases)[self._used]
        self.is_model_based = sets.weights.are_equal and bool(owns.all())

    def score(self, factor: Floats) -> Score:
        likelihood, of_sets = self._likelihood, np.ones(len(self._used))
        of_sets[self._used] = factor
        point = likelihood.at(self._coef, of_sets)
        padding = ((len(likelihood.sets.outcome), 0), (0, 0))
        contributions = np.pad(likelihood.contributions(point), padding)
        return Score(point.score, point.information, contributions)

    @property
    def schoenfeld_residuals(self) -> Floats:
        likelihood, sets = self._likelihood, self._likelihood.sets
        of_cases = likelihood.contributions(likelihood.at(self._coef))[sets.case_row]
        of_sets = np.add.reduceat(of_cases, sets.first_case)[self._used]
        return by_row(1 / self.event_weight, of_sets)


def _fit_last_column(
    matrix: Floats, held: Bools, sets: MatchedSetsView, marker: Floats
) -> tuple[float, float]:
    """The coefficient of a marker that is added to `matrix`, and its standard error."""
    p = len(held) + 1
    fit = MatchedFit(
        np.column_stack([matrix, marker]),
        [""] * p,
        sets,
        matched=np.zeros(p, dtype=bool),
        held=np.append(held, False),
        matching_strata=MatchingStrata.pooled(matrix),
        pooled=True,
        penalty=Penalty(np.zeros(p), np.zeros(p)),
    )
    return fit.coef[-1], np.sqrt(fit.covariance[-1, -1])
