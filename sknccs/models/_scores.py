"""The likelihoods that a fit has maximised, and the score tests that are made from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from sknccs._numerics.fitting.newton import Evaluation, Scaling, maximise
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._terms.covariates import Term
from sknccs.models._terms.wald import chi_squared

_SPANNED = 1e-9  # a standardised column's information per event, below which it adds nothing
_COLUMNS_AT_ONCE = 32  # the variances of single columns come from matrices of this size


class NoScoreTestError(ValueError):
    """The fit does not solve the score equations of one likelihood."""


def read_test(test: Any) -> str:
    """Check a user's choice of test."""
    if not isinstance(test, str) or test not in ("wald", "score"):
        raise ValueError(f"`test` must be 'wald' or 'score', not {test!r}.")
    return test


def has_scores(estimator: Any) -> bool:
    """Whether this estimator's fit will give `likelihoods` and a `marker_scan`."""
    return getattr(type(estimator), "_has_scores", False)


class Score(NamedTuple):
    """A score, its information, and its contributions in the rows that `covariance_of` takes."""

    value: Floats
    information: Floats
    contributions: Floats


class ScoreTest(NamedTuple):
    """The score of some columns at the fit without them, and its covariance.

    `statistic` is chi-squared on `df` degrees of freedom if they have no effect. It is NaN if the
    covariance is singular, or if the model already spans all the columns, so that `df` is 0.
    """

    value: Floats
    covariance: Floats

    @property
    def statistic(self) -> float:
        return chi_squared(self.value, self.covariance)

    @property
    def df(self) -> int:
        return len(self.value)

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    @property
    def z(self) -> float:
        """For one column, the root of `statistic`: positive if the hazard rises with it."""
        return float(np.copysign(np.sqrt(self.statistic), self.value.sum()))


class FittedLikelihood(ABC):
    """One likelihood at its maximum. A fit gives a list of them as its `likelihoods`.

    Most fits have one. A conditional fit that takes some coefficients from a weighted fit has two,
    the weighted one last, each of which holds all the columns.

    Attributes
    ----------
    columns : array of int
        The position in the model's matrix of each of the likelihood's columns.
    owns : array of bool
        Which of those have the coefficient that this likelihood gives them.
    X, coef, scale : arrays
        The standardised columns in the likelihood's own rows, their coefficients, and the numbers
        by which they were divided.
    event_row, event_weight : arrays of shape (n_events,)
        Each event's training row and weight. Tied cases who share a matched set count as one.
    is_model_based : bool
        Whether the information is the score's variance, so that no sandwich is needed.
    """

    columns: Ints
    owns: Bools
    X: Floats
    coef: Floats
    scale: Floats
    event_row: Ints
    event_weight: Floats
    is_model_based: bool

    _ridge = 0.0  # for a refit in which some columns may have no information

    @abstractmethod
    def score(self, factor: Floats | None = None) -> Score:
        """The score, with each event's term multiplied by its positive `factor` if one is given."""

    @abstractmethod
    def covariance(self, score: Score) -> Floats:
        """The covariance of a score of this likelihood under the design."""

    @abstractmethod
    def _evaluator(self, X: Floats) -> Callable[[Floats], Evaluation]:
        """The likelihood of other columns, as a function of their coefficients."""

    def _own_rows(self, values: Floats) -> Floats:
        """The training rows' values, in the likelihood's rows."""
        return values

    @property
    @abstractmethod
    def schoenfeld_residuals(self) -> Floats:
        """Each event's columns minus their expected value, shape (n_events, n_columns)."""

    @property
    def leverage(self) -> Floats:
        """For each row of the contributions, its person's share of the information.

        It is a single 0 where the sandwich needs no correction for leverage.
        """
        return np.zeros(1)

    def without(self, columns: Ints, shape: Floats | None = None) -> Self:
        """This likelihood maximised again without these columns of the model's matrix.

        With `shape`, their coefficients are not 0 but proportional to it. The result serves only
        to test added columns.
        """
        X = self.X[:, ~np.isin(self.columns, columns)]
        if shape is not None:
            X = np.column_stack([X, self.combined(columns, shape)])
        names, ridge = [""] * X.shape[1], np.full(X.shape[1], self._ridge)
        return self._with(X, maximise(self._evaluator(X), names, ridge)[0])

    def combined(self, columns: Ints, coefficients: Floats) -> Floats:
        """These columns of the model's matrix times `coefficients`, standardised."""
        own = np.argmax(self.columns[:, None] == columns, axis=0)
        return Scaling.standardise(self.X[:, own] * self.scale[own] @ coefficients)[1]

    def standardised(self, values: Floats) -> Floats:
        """New columns for the training rows, in the form of `X`."""
        return Scaling.standardise(self._own_rows(values))[1]

    def test(self, added: Floats) -> ScoreTest:
        """The joint test of adding standardised columns; those that add nothing are left out."""
        score = self._efficient_score(added)
        kept = _independent(score.information, _SPANNED * self.event_weight.sum())
        return ScoreTest(score.value[kept], self.covariance(score)[np.ix_(kept, kept)])

    def test_each(self, added: Floats) -> Floats:
        """`ScoreTest.statistic` for each standardised column, added alone."""
        statistic = np.full(added.shape[1], np.nan)
        for begin in range(0, len(statistic), _COLUMNS_AT_ONCE):
            batch = slice(begin, begin + _COLUMNS_AT_ONCE)
            score = self._efficient_score(added[:, batch])
            variance = np.diag(self.covariance(score))
            is_new = np.diag(score.information) > _SPANNED * self.event_weight.sum()
            np.divide(score.value**2, variance, out=statistic[batch], where=is_new & (variance > 0))
        return statistic

    def _efficient_score(self, added: Floats) -> Score:
        """The added columns' score, less its regression on that of the model's own."""
        p = len(self.coef)
        extended = self._with(np.hstack([self.X, added]), np.pad(self.coef, (0, added.shape[1])))
        value, information, contributions = extended.score()
        slope = np.linalg.lstsq(information[:p, :p], information[:p, p:], rcond=1e-12)[0]
        return Score(
            value[p:] - value[:p] @ slope,
            information[p:, p:] - information[p:, :p] @ slope,
            contributions[:, p:] - contributions[:, :p] @ slope,
        )

    def _with(self, X: Floats, coef: Floats) -> Self:
        other = copy(self)
        other.X, other.coef = X, coef
        return other


def _independent(information: Floats, least: float) -> Ints:
    """The columns that have more than `least` information, given the earlier ones."""
    left, kept = information.copy(), []
    for j in range(len(left)):
        if left[j, j] > least:
            kept.append(j)
            left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])
    return np.array(kept, dtype=np.intp)


def require_scores(fit: Any) -> None:
    """Raise `NoScoreTestError` unless this fit has likelihoods at their maximum."""
    if not hasattr(type(fit), "likelihoods"):
        raise NoScoreTestError(
            "This model has no score test, which needs an `IPWCoxRegressor`, `CaseCohortCox` or "
            "`LangholzBorgan` fitted to complete data. Use the Wald test."
        )
    if fit.penalised:
        raise NoScoreTestError(
            "A penalised fit has no score tests: they would ignore the shrinkage. Fit with "
            "`alpha=0`."
        )


def owner_of(fit: Any, columns: Ints) -> FittedLikelihood:
    """The likelihood by which these columns are tested: the weighted one, if it owns any."""
    return [own for own in fit.likelihoods if np.isin(own.columns[own.owns], columns).any()][-1]


def score_test(fit: Any, columns: Ints) -> ScoreTest:
    """The joint test of those of these columns whose coefficients the fit estimates."""
    require_scores(fit)
    columns = columns[np.isin(columns, [own.columns for own in fit.likelihoods])]
    if not len(columns):
        return ScoreTest(np.empty(0), np.empty((0, 0)))
    likelihood = owner_of(fit, columns)
    return likelihood.without(columns).test(likelihood.combined(columns, np.eye(len(columns))))


def term_score_tests(fit: Any, terms: list[Term]) -> Iterator[tuple[str, float, int]]:
    """The name, statistic and degrees of freedom of each test in `test_terms`."""
    for term in terms:
        columns, whole = term.columns, score_test(fit, term.columns)
        yield term.name, whole.statistic, whole.df
        if np.isnan(fit.coef[columns]).any():
            continue
        for name, shape in term.tests.items():
            likelihood = owner_of(fit, columns)
            if name == "trend":
                null, tested = likelihood.without(columns), shape[:, None]
            else:
                null, tested = likelihood.without(columns, shape[:, None]), null_space(shape[None])
            test = null.test(likelihood.combined(columns, tested))
            yield f"{term.name}: {name}", test.statistic, test.df
