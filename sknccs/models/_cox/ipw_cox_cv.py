"""The weighted Cox model with a penalty that is chosen by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.fitting.elastic_net import ElasticNet
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._parallel import read_count, run
from sknccs._tables import as_frame, read_numbers
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.models._cox.fit import CoxFit, LikelihoodRows
from sknccs.models._cox.ipw_cox import CoxData, IPWCoxRegressor
from sknccs.models._formula.population import Population
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._hazards.strata import Strata
from sknccs.outcome._api import read_folds

# The last penalty of a path over the first. With more columns than half the events, a smaller one
# only fits noise.
_LOWEST, _LOWEST_IF_WIDE = 0.01, 0.05
# No ridge penalty removes a column, so near ridge a path starts and ends as for these `l1_ratio`.
_FIRST_AS_FOR, _LAST_AS_FOR = 1e-3, 0.1


class IPWCoxRegressorCV(IPWCoxRegressor):
    """A penalised `IPWCoxRegressor` whose penalty is chosen by held-out likelihood.

    With W the number of people whom the rows stand for, and s each column's standard deviation
    among them, the coefficients b maximise::

        weighted log partial likelihood / W
        - alpha * sum over penalised columns of [l1_ratio |s b| + (1 - l1_ratio) (s b)^2 / 2]

    So columns need no scaling, and a penalty means the same in a fold, as in R's glmnet. The
    whole path of penalties is fitted in each fold and on all the rows.

    Parameters
    ----------
    l1_ratio : float, default=1.0
        1 is the lasso, 0 is ridge, and anything between is the elastic net.
    alphas : int or array-like, default=50
        The penalties, or their number. They then fall evenly on the log scale, from the least that
        keeps no penalised column to a hundredth of that, or to a twentieth if there are more such
        columns than half the events. Near ridge the range is wider.
    unpenalized : column name or position, or a list of them, optional
        Columns of `X` that are always in the model, unshrunken, such as the known risk factors.
    cv : int or cross-validation splitter, default=5
        A number gives the folds of `DesignKFold`.
    rule : {"best", "1se"}, default="best"
        "best" takes the penalty with the highest mean score. "1se" takes the largest whose mean is
        within one standard error of that. It keeps fewer columns, and shrinks their effects more.
    ties, strata, formula
        As in `IPWCoxRegressor`.
    n_jobs : int, optional
        The number of joblib workers, which fit the folds. It does not change the result.
    progress : bool, default=True
        Whether to show a progress bar once the fit has taken a few seconds.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    alphas_ : ndarray of shape (n_alphas,)
        From the largest down.
    coef_path_ : ndarray of shape (n_alphas, n_coefficients)
        The coefficients at each penalty, in the columns' own units.
    cv_scores_ : ndarray of shape (n_alphas, n_folds)
        The held-out log partial likelihood per event, less that of the model with only the
        unpenalised columns. The best of them is optimistic: for the added value of the penalised
        columns, pass this estimator to `incremental_value`.
    coef_ : ndarray of shape (n_coefficients,)
        Those at `alpha_`. The other attributes, and the methods, are those of a penalised
        `IPWCoxRegressor`: there are risks, but no intervals or p-values.

    See Also
    --------
    sknccs.plotting.PenaltyPathDisplay : Draws the path and the held-out scores.

    Examples
    --------
    >>> import numpy as np
    >>> from sknccs import IPWCoxRegressorCV, NCCSampler
    >>> from sknccs.datasets import make_zhou_cohort
    >>> X, y = NCCSampler(random_state=0).fit_resample(*make_zhou_cohort(2000, random_state=0))
    >>> X = X[["z", "b"]].assign(noise=np.random.default_rng(0).normal(size=len(X)))
    >>> model = IPWCoxRegressorCV(unpenalized=["z"], rule="1se").fit(X, y)
    >>> model.coef_names_[model.coef_ != 0].tolist()
    ['z', 'b']
    """

    _is_reweightable = False  # the choice of the penalty does not follow from influence values

    def __init__(
        self,
        *,
        l1_ratio: float = 1.0,
        alphas: Any = 50,
        unpenalized: Any = None,
        cv: Any = 5,
        rule: str = "best",
        ties: str = "breslow",
        strata: Any = None,
        n_jobs: int | None = None,
        formula: str | None = None,
        progress: bool = True,
    ) -> None:
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.unpenalized = unpenalized
        self.cv = cv
        self.rule = rule
        self.ties = ties
        self.strata = strata
        self.n_jobs = n_jobs
        self.formula = formula
        self.progress = progress

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> CoxFit:
        rule = self._check_option("rule", ("best", "1se"))
        y, data = self._read(X, y, sample_weight)
        penalty = Penalty.read(1.0, self.l1_ratio, self.unpenalized, self._covariates)
        problem = _Problem.of(data, penalty)
        repeats = read_folds(self.cv, as_frame(X), y)
        alphas, unit = self._read_alphas(problem)
        (path, _), *in_folds = run(
            partial(problem.path, alphas),
            [(np.arange(len(y)), None), *chain.from_iterable(repeats)],
            n_jobs=self.n_jobs,
            progress=self.progress,
            noun="paths",
            tolerate=(),
        )
        scores = np.column_stack([score for _, score in in_folds])
        chosen = _choose(scores, rule, len(repeats[0]))
        fit = data.fit(penalty=unit.penalty(alphas[chosen]), start=path[chosen])
        path[chosen], path[:, data.strata_columns] = fit.coef, np.nan
        self.alphas_, self.coef_path_, self.cv_scores_ = alphas, path, scores
        self._penalised_sd = np.full(len(data.names), np.nan)
        penalised = problem.free[problem.is_penalised]
        self._penalised_sd[penalised] = unit.sd[penalised]
        self.alpha_ = float(alphas[chosen])
        # Where nearly every column is kept, a smaller penalty would change little.
        is_last = not np.ndim(self.alphas) and chosen == len(alphas) - 1 > 1
        if is_last and np.mean(fit.coef == 0) > 0.5:
            warn(
                f"The best penalty is the smallest that was tried, {self.alpha_:.3g}, so a smaller "
                "one may predict better. Give `alphas` a list that goes lower.",
                key="best penalty is the last",
            )
        return fit

    def _read_alphas(self, problem: _Problem) -> tuple[Floats, _PenaltyUnit]:
        """The penalties in decreasing order, and what they are on all the rows."""
        solver, unit = problem.solver(np.arange(len(problem.data.outcome)))
        if np.ndim(self.alphas):
            alphas = np.unique(read_numbers(self.alphas, "`alphas`"))[::-1]
            if not len(alphas) or alphas[-1] <= 0:
                raise ValueError(
                    "`alphas` must hold penalties above 0. For no penalty, use `IPWCoxRegressor`."
                )
            return alphas, unit
        if not isinstance(self.alphas, Integral):
            raise ValueError(
                f"`alphas` must be a number of penalties or a list of them, not {self.alphas!r}."
            )
        scores = np.abs(solver.null_score[problem.is_penalised]) / unit.n_people
        if not scores.max() > 0:
            raise ValueError("No penalised column varies among the people who are compared.")
        is_wide = len(scores) > np.count_nonzero(problem.data.outcome.follow_up.event) / 2
        # A little above the largest score, so that rounding lets no column in.
        first = (1 + 1e-6) / max(self.l1_ratio, _FIRST_AS_FOR)
        last = (_LOWEST_IF_WIDE if is_wide else _LOWEST) / max(self.l1_ratio, _LAST_AS_FOR)
        return scores.max() * np.geomspace(first, last, read_count(self.alphas, "alphas", 1)), unit


def penalty_path(model: Any) -> Floats | None:
    """A fitted model's `coef_path_` per standard deviation, NaN where it is not penalised.

    None if the model has no path.
    """
    sd = getattr(model, "_penalised_sd", None)
    return None if sd is None else model.coef_path_ * sd


@dataclass(frozen=True, eq=False)
class _PenaltyUnit:
    """What a penalty of 1 is for some rows, whose columns have the standard deviations `sd`."""

    shape: Penalty
    n_people: float
    sd: Floats

    def penalty(self, alpha: float) -> Penalty:
        """The penalty on the coefficients in their own units."""
        strength = alpha * self.n_people
        return Penalty(
            strength * self.shape.lasso * self.sd, strength * self.shape.ridge * self.sd**2
        )


@dataclass(frozen=True, eq=False)
class _Problem:
    """The training data, from any rows of which a path can be fitted.

    Attributes
    ----------
    data : CoxData
    shape : Penalty
        A penalty of 1 on the penalised columns of the matrix.
    free : array of int
        The columns that are neither strata nor offsets.
    stratum, share : arrays of shape (n,)
        Each row's stratum, and its weight in the cohort's means and standard deviations.
    """

    data: CoxData
    shape: Penalty
    free: Ints
    stratum: Ints
    share: Floats

    @classmethod
    def of(cls, data: CoxData, shape: Penalty) -> _Problem:
        free = np.delete(
            np.arange(len(data.names)), np.r_[data.strata_columns, data.offset_columns]
        )
        stratum = Strata.learn(data.matrix, data.strata_columns, data.outcome.weight > 0)[1]
        problem = cls(data, shape, free, stratum, Population(data.outcome).weights("cohort"))
        if not problem.is_penalised.any():
            raise ValueError(
                "Every column is in `unpenalized` or `strata`, so there is no penalty to choose. "
                "Use `IPWCoxRegressor`."
            )
        return problem

    @property
    def is_penalised(self) -> Bools:
        """For each of `free`."""
        return (self.shape.lasso + self.shape.ridge)[self.free] > 0

    def path(self, alphas: Floats, fold: tuple[Ints, Ints | None]) -> tuple[Floats, Floats]:
        """The coefficients at each penalty, or for a fold with test rows their held-out scores."""
        (train, test), data = fold, self.data
        solver, unit = self.solver(train)
        coef = np.zeros((1 + len(alphas), len(data.names)))
        coef[:, self.free] = [solver.null_coef, *solver.path(alphas * unit.n_people)]
        coef /= unit.sd
        coef[:, data.offset_columns] = 1.0
        if test is None:
            return coef[1:], np.empty(0)
        likelihood, rows = self._likelihood(test, with_offset=False)
        predictors = data.matrix[rows] @ coef.T
        values = np.array([likelihood.at(eta[:, None], np.ones(1)).value for eta in predictors.T])
        return np.empty(0), (values[1:] - values[0]) / likelihood.event_weight.sum()

    def solver(self, rows: Ints) -> tuple[ElasticNet, _PenaltyUnit]:
        """The solver for these rows, with the columns scaled by their standard deviations."""
        data, free = self.data, self.free
        likelihood, rows = self._likelihood(rows, with_offset=True)
        # One copy, in which each column is contiguous.
        Z, share = data.matrix.T[np.ix_(free, rows)].T, self.share[rows] / self.share[rows].sum()
        center, sd = share @ Z, np.ones(len(data.names))
        Z -= center
        spread = np.sqrt(np.einsum("i,ij,ij->j", share, Z, Z))
        varies = spread > 1e-11 * np.abs(center)
        sd[free[varies]] = spread[varies]
        Z *= varies / sd[free]
        used = data.outcome.take(rows)
        unit = _PenaltyUnit(self.shape, float(used.weight[used.units.first].sum()), sd)
        names, (lasso, ridge) = [data.names[j] for j in free], self.shape
        return ElasticNet(likelihood, Z, names, lasso[free], ridge[free]), unit

    def _likelihood(self, rows: Ints, *, with_offset: bool) -> tuple[PartialLikelihood, Ints]:
        """The likelihood of those of these rows that have weight, and which they are."""
        data, offset = self.data, None
        own = LikelihoodRows.weighted(data.outcome.take(rows))
        if not own.event_weight.any():
            raise ValueError("A fold of `cv` has no events. Use fewer folds, or `DesignKFold`.")
        if with_offset and len(data.offset_columns):
            offset = data.matrix[:, data.offset_columns].sum(axis=1)[rows]
        return own.likelihood(self.stratum[rows], data.efron, offset)[0], rows[own.source]


def _choose(scores: Floats, rule: str, n_folds: int) -> int:
    """The position of the chosen penalty. Repeats of the `n_folds` folds add no new people."""
    mean = scores.mean(axis=1)
    best = int(mean.argmax())
    if rule == "best":
        return best
    error = scores[best].std(ddof=1) / np.sqrt(n_folds)
    return int(np.argmax(mean >= mean[best] - error))
