"""Newton's method for concave likelihoods, and the checks that a maximum exists."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from sknccs._typing import Floats

MAX_ITERATIONS = 100
_MAX_HALVINGS = 30
_STEP_TOLERANCE = 1e-5  # convergence is quadratic: the error after such a step is near 1e-10
_SINGULAR = 1e-10
_FLAT = 1e-13  # a curvature, relative to the log likelihood


class NotEstimableError(ValueError):
    """Base class of the errors for a likelihood with no unique, finite maximum.

    The message is `problem` followed by `way_out`. A model that has no penalty to recommend can
    catch the error, and add its own advice to `problem`.

    Attributes
    ----------
    columns : list of str
        The names of the columns at fault.
    reason : str
        The fault of one such column in a few words, for a note in a table.
    """

    reason: ClassVar[str]
    way_out: ClassVar[str]
    _template: ClassVar[str]

    def __init__(self, columns: list[str]) -> None:
        super().__init__(columns)
        self.columns = columns

    @property
    def problem(self) -> str:
        """A sentence that names the columns and their fault."""
        listed, n_more = ", ".join(map(repr, self.columns[:10])), len(self.columns) - 10
        return self._template.format(listed + (f" and {n_more} more" if n_more > 0 else ""))

    def __str__(self) -> str:
        return f"{self.problem} {self.way_out}"


class SeparationError(NotEstimableError):
    """A coefficient runs to infinity."""

    reason = "separates the cases from the others: the coefficient is infinite"
    way_out = "Merge or drop that column, or penalise it with `alpha`."
    _template = (
        "The coefficient of {} runs to infinity: the likelihood has no maximum, because the events "
        "are separated from the others (a category with no events, or with nothing else)."
    )


class ConstantColumnError(NotEstimableError):
    """A column does not vary within any risk set."""

    reason = "constant among the people who are compared"
    way_out = "Drop it from `X`."
    _template = (
        "No coefficient can be estimated for {}: constant among the subjects who are compared, so "
        "collinear with the baseline."
    )


class CollinearError(NotEstimableError):
    """A column is a linear combination of others."""

    reason = "collinear with the covariates"
    way_out = (
        "Drop one of them (with `OneHotEncoder`, pass `drop='first'`), or set `alpha` above 0."
    )
    _template = "The columns {} are collinear."


class Evaluation(Protocol):
    """A log likelihood and its derivatives at one point."""

    @property
    def value(self) -> float: ...
    @property
    def score(self) -> Floats: ...
    @property
    def information(self) -> Floats: ...


E = TypeVar("E", bound=Evaluation)


@dataclass(frozen=True)
class Scaling:
    """Centres and scales that keep the solver's numbers near 1."""

    center: Floats
    scale: Floats

    @classmethod
    def standardise(cls, X: Floats) -> tuple[Scaling, Floats]:
        """The scaling of `X`, and a scaled copy in which a constant column is exactly 0."""
        center = np.ones(len(X)) @ X / len(X)
        Z = np.subtract(X, center, order="C")
        scale = np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(X))
        constant = scale <= 1e-11 * np.abs(center)
        scale[constant] = 1.0
        Z *= np.where(constant, 0.0, 1.0 / scale)
        return cls(center, scale), Z


class NewtonSearch(Generic[E]):
    """The current point of Newton's method on ``value - coef @ penalty @ coef / 2``.

    The caller decides when to stop, and may change the penalty matrix between steps.
    """

    def __init__(self, evaluate: Callable[[Floats], E], start: Floats) -> None:
        self._evaluate, self.coef, self.point = evaluate, start, evaluate(start)

    @property
    def rounding(self) -> float:
        """The change in the log likelihood that rounding error can cause."""
        return 1e-12 * (1 + abs(self.point.value))

    def step(self, penalty: Floats | None = None) -> tuple[Floats, float]:
        """The full Newton step, and twice the gain that it promises."""
        gradient, information = self.point.score, self.point.information
        if penalty is not None:
            gradient, information = gradient - penalty @ self.coef, information + penalty
        step = np.linalg.solve(information, gradient).astype(float)
        return step, float(gradient @ step)

    def advance(self, step: Floats, penalty: Floats | None = None) -> bool:
        """Take the step, halved until the objective does not fall. False if that never happens."""

        def objective(coef: Floats, point: E) -> float:
            return point.value - (0.0 if penalty is None else float(coef @ penalty @ coef) / 2)

        least = objective(self.coef, self.point) - self.rounding
        for halving in range(_MAX_HALVINGS):
            trial = self.coef + step / 2**halving
            point = self._evaluate(trial)
            if objective(trial, point) >= least:
                self.coef, self.point = trial, point
                return True
        return False

    def converge(self, penalty: Floats | None = None, tolerance: float = 0.1) -> Self:
        """Take steps until one promises less than half of `tolerance` in log likelihood."""
        for _ in range(MAX_ITERATIONS):
            step, gain = self.step(penalty)
            if gain <= tolerance or not self.advance(step, penalty):
                break
        return self


def maximise(
    evaluate: Callable[[Floats], E],
    names: Sequence[str],
    ridge: Floats | None = None,
    start: Floats | None = None,
) -> tuple[Floats, E]:
    """Maximise ``value - sum(ridge * coef**2) / 2`` over coefficients of standardised columns.

    Raises a `NotEstimableError` when the maximum is not unique or not finite.
    """
    ridge = np.zeros(len(names)) if ridge is None else ridge
    search = NewtonSearch(evaluate, np.zeros(len(names)) if start is None else start)
    point, penalty = search.point, np.diag(ridge)
    if not len(names):
        return search.coef, point
    # A ridge makes its own columns estimable, unless it is lost in rounding.
    bare = np.flatnonzero(ridge <= _SINGULAR * np.abs(np.diag(point.information)))
    if len(bare):
        check_identified(point.information[np.ix_(bare, bare)], [names[j] for j in bare.tolist()])
    step: Floats = np.ones(len(names))
    for _ in range(MAX_ITERATIONS):
        try:
            step, gain = search.step(penalty)
        except np.linalg.LinAlgError:
            break
        if np.abs(step).max() < _STEP_TOLERANCE:
            # One long step can land where the likelihood is flat, and its slope lost in rounding.
            curvature, axes = np.linalg.eigh(search.point.information + penalty)
            if curvature[0] > _FLAT * abs(search.point.value):
                return search.coef + step, evaluate(search.coef + step)
            step = axes[:, 0]
            break
        # Long steps that gain nothing: the likelihood has flattened out towards infinity.
        if gain < search.rounding and np.abs(step).max() > 1e-2:
            break
        if not search.advance(step, penalty):
            break
    raise SeparationError(list(compress(names, np.abs(step) >= 0.1 * np.abs(step).max())))


def check_identified(information: Floats, names: Sequence[str]) -> None:
    """Refuse columns that are constant, or collinear, within the risk sets."""
    spread = np.diag(information)
    constant = spread <= _SINGULAR * max(np.median(spread), 1e-3)
    if constant.any():
        raise ConstantColumnError(list(compress(names, constant)))
    values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(spread, spread)))
    if values[0] < _SINGULAR:
        involved = np.abs(vectors[:, values < _SINGULAR]).max(axis=1) > 1e-4
        raise CollinearError(list(compress(names, involved)))
