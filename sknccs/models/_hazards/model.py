"""Base class of the proportional hazards models: summaries, risks, intervals and equations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.normal import normal_quantile
from sknccs._protocol import is_penalised
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.models._equation.risk_equation import RiskEquation, tabulate
from sknccs.models._hazards.baseline import (
    Baseline,
    as_curves,
    relative_hazard,
    warn_if_eventless,
    warn_if_no_hazard,
)
from sknccs.models._hazards.strata import Strata
from sknccs.models._intervals import (
    RiskInterval,
    coefficient_table,
    interval_from_hazard,
)
from sknccs.models._scores import ScoreTest, require_scores, score_test
from sknccs.models._terms.levels import count_people
from sknccs.models._terms.model import RegressionModel
from sknccs.models._windows import Windows

_PENALISED = "penalised fit: Wald intervals and tests would ignore the shrinkage"
OFFSET_NOTE = "offset: the coefficient is fixed at 1"


class HazardFit(Protocol):
    """The result of a proportional hazards model's `_fit`.

    Arrays have one entry for each column of the encoded matrix. Only `coef` is read at fitting,
    so the rest may be cached properties; `baseline` may raise an error that says why there is
    none. The object must pickle.

    A fit may also have:

    - the members of `InfluenceFit`;
    - `likelihoods`, `likelihood_for` and `marker_scan`, if its estimator sets `_has_scores`;
    - `unseen`, `n_free` and `move`, if it allows for a small study: see `SmallSampleNoise`;
    - `test(L)`, the statistic and p-value of ``L @ coef = 0``, if that is no plain Wald test;
    - `set_members` and `events_in_sets`, if it compares within matched sets: see `MatchedFit`.
    """

    @property
    def coef(self) -> Floats:
        """The coefficients, NaN where inestimable."""

    @property
    def covariance(self) -> Floats:
        """Their covariance. Entries that belong to a NaN coefficient are ignored."""

    @property
    def penalised(self) -> bool:
        """Whether the coefficients were shrunk, which rules out intervals."""

    @property
    def strata(self) -> Strata: ...

    @property
    def baseline(self) -> Baseline: ...

    @property
    def exit_times(self) -> Floats:
        """The training rows' times, in any order: where whole curves are tabulated."""

    def window_covariance(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        """The uncertainty of ``log(baseline.increase(first, stop))`` for m ranges of steps.

        Returns its variances, shape (m,), and its covariances with `coef`, (m, n_columns). The
        ranges are distinct, not empty, each within one stratum, and at most `windows_at_once`.
        The increase is that of a row at ``baseline.center``, and its dependence on the estimated
        coefficients counts; ``baseline.shift`` is a constant.
        """

    @property
    def windows_at_once(self) -> int:
        """How many ranges `window_covariance` can take in bounded memory."""


class InfluenceFit(HazardFit, Protocol):
    """A fit with influence values, from which the variance of any smooth function of it follows.

    A *contribution* is a weight times an influence. There is a row of them for each training row,
    or several if the fit has several sources of error.
    """

    @property
    def selects(self) -> bool:
        """Whether a lasso chose the columns, so that the influence values do not hold."""

    @property
    def coef_contributions(self) -> Floats:
        """Contributions to `coef`, and 0 for a coefficient that is not estimated."""

    def step_contributions(self, factors: Floats) -> Floats:
        """Contributions to ``factors.T @ baseline.increments``, with the path through `coef`."""

    def covariance_of(self, contributions: Floats) -> Floats:
        """The covariance of any estimates, without the allowance for a small study."""


@dataclass(frozen=True, eq=False)
class HazardRows:
    """New rows, whose hazard steps are `relative_hazard` times their stratum's increments."""

    centered: Floats  # the matrix minus the baseline's center, 0 in columns with no coefficient
    stratum: Ints
    relative_hazard: Floats

    def __len__(self) -> int:
        return len(self.stratum)


class ProportionalHazardsModel(RegressionModel):
    """Base class of the models with hazard ``h_s(t) exp(x b)`` in stratum s.

    A subclass defines `_fit`, which reads its input with `_read_outcome` and `_read_covariates`
    and returns a `HazardFit`. It may override `_strata_of` and `_notes`.
    """

    _has_hazards = True

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> HazardFit:
        raise NotImplementedError

    def _hazards(self) -> FittedHazards:
        return FittedHazards(self)

    def _log_hazard(self, X: Any) -> Floats:
        return self.predict(X)

    def _noisy_fits(self) -> list[Any]:
        return [self._hazard] if hasattr(self._hazard, "move") else []

    def _strata_of(self, matrix: Floats, X: Any) -> Ints:
        """The stratum of each new row; `matrix` encodes `X`."""
        return self._hazard.strata.of_rows(matrix, X, self._covariates)

    def _notes(self) -> list[str]:
        """A remark on each coefficient, or "", for `summary`."""
        return [_PENALISED if self._hazard.penalised else ""] * len(self.coef_)

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the coefficients and the baseline hazard.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            Text and categorical columns are encoded against their first level.
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`: use ``design.align``.
        sample_weight : array-like of shape (n,), optional
            Known sampling weights for a plain `y`; with a design, they multiply its weights.

        Returns
        -------
        self
        """
        # A refit that fails must not leave the old coefficients beside the new encoding.
        for name in ("_hazard", "coef_", "coef_names_"):
            self.__dict__.pop(name, None)
        self._hazard = self._fit(X, y, sample_weight)
        self.coef_ = self._hazard.coef
        self.coef_names_ = np.array(self._covariates.names, dtype=object)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_hazard")

    @property
    def covariance_(self) -> Floats:
        """The covariance matrix of `coef_`, computed when first read."""
        check_is_fitted(self)
        absent = np.isnan(self.coef_)
        return np.where(absent[:, None] | absent, np.nan, self._hazard.covariance)

    @property
    def standard_errors_(self) -> Floats:
        """The standard errors of `coef_`, computed when first read."""
        return np.sqrt(np.diag(self.covariance_))

    @property
    def reference_time_(self) -> float:
        """The median event time, at which `predict` compares the strata's baselines."""
        check_is_fitted(self)
        return self._hazard.baseline.reference_time

    @property
    def unique_times_(self) -> Floats:
        """The distinct times in the training data, at which whole curves are given."""
        check_is_fitted(self)
        return np.unique(self._hazard.exit_times)

    def summary(self, confidence: float = 0.95, *, reference_levels: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients, with Wald intervals and tests.

        Parameters
        ----------
        confidence : float, default=0.95
        reference_levels : bool, default=False
            Whether to add a row for each reference level, with a ratio of 1, and the columns
            `n_cases` and `n_controls`: the people with and without the event at each level, not
            weighted. For a yes/no column they count those with yes; in a formula, one that is text
            also has a row for no. `LangholzBorgan` counts the controls of each matched set, so
            someone who is in two sets counts twice.

        Returns
        -------
        DataFrame
            One row for each of `coef_names_`, with the columns `coefficient`, `standard_error`,
            `hazard_ratio`, its limits `lower` and `upper`, and `p_value`. A column `note`
            appears when something needs saying, such as why a penalised fit has no p-values.
        """
        check_is_fitted(self)
        errors = np.full(len(self.coef_), np.nan) if self._is_penalised else self.standard_errors_
        notes = self._with_term_notes(self._notes())
        for j in self._covariates.offset_columns:
            errors[j], notes[j] = np.nan, OFFSET_NOTE
        table = coefficient_table(
            self._covariates.names, self.coef_, errors, confidence, notes=notes
        )
        return self._with_reference_levels(table) if reference_levels else table

    def _counted_rows(self) -> tuple[Ints, Bools, Ints | None]:
        if (members := getattr(self._hazard, "set_members", None)) is None:
            return super()._counted_rows()
        rows, is_case = members
        return rows, is_case, None

    def predict(self, X: Any) -> Floats:
        """Predict a risk score: higher is riskier.

        The score is the linear predictor ``x @ coef_``. With a stratified baseline it also holds
        the log ratio of the stratum's cumulative hazard at `reference_time_` to the mean over
        the strata, so that it ranks people across strata as their risks by then do. A stratum
        with no event by then counts as half the lowest of the others.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        matrix = self._matrix(X)
        score = matrix @ np.nan_to_num(self.coef_)
        stratum = self._strata_of(matrix, X)
        if len(self._hazard.strata) > 1:
            score += self._hazard.baseline.stratum_scores[stratum]
        return score

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict the chance of an event in ``(start, start + t]``, given none by `start`.

        A horizon past the end of follow-up is an error if that is so for every row, and
        otherwise gives an `ExtrapolationWarning`; likewise a `start` before anyone was at risk.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        times : float or array-like of shape (n_times,)
            Horizons, counted from `start`, in the unit of `y`.
        start : float or array-like of shape (n,), optional
            A point on the time scale, required after a fit with delayed entry. Otherwise it
            defaults to 0, and a window from 0 holds any events at time 0.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        rows, windows = self._rows_and_windows(X, times, start)
        hazard, *_ = self._window_hazards(rows, windows)
        return windows.shaped(-np.expm1(-hazard))

    def predict_risk_interval(
        self, X: Any, times: ArrayLike, *, start: Any = None, confidence: float = 0.95
    ) -> RiskInterval:
        """Predict absolute risks with pointwise confidence intervals.

        An interval is symmetric in the log cumulative hazard, and allows for the error of the
        coefficients and of the baseline. A window in which the training data have no event gets
        0 for the risk and for both limits; if all do, there is an `ExtrapolationWarning`.

        Parameters
        ----------
        X, times, start
            As in `predict_cumulative_risk`.
        confidence : float, default=0.95

        Returns
        -------
        RiskInterval
            A named tuple of `risk`, `lower` and `upper`.
        """
        z = normal_quantile(confidence)
        refuse_if_penalised(self)
        rows, windows = self._rows_and_windows(X, times, start)
        hazard, first, stop = self._window_hazards(rows, windows)
        interval = interval_from_hazard(hazard, self._log_variance(rows, first, stop), z)
        return RiskInterval(*map(windows.shaped, interval))

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's whole cumulative hazard, as scikit-survival's models do.

        The curves run on the time scale of `y`, from the start of follow-up: with delayed
        entry, from the earliest entry. For a few horizons, `predict_cumulative_risk` needs far
        less memory.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        return_array : bool, default=False
            Whether to return the values at `unique_times_` in place of functions.

        Returns
        -------
        ndarray of shape (n,) of `StepFunction`, or of shape (n, n_unique_times)
        """
        rows, times = self._rows(X), self.unique_times_
        present, place = np.unique(rows.stratum, return_inverse=True)
        hazard = self._hazard.baseline.through(present[:, None], times)[place]
        hazard *= rows.relative_hazard[:, None]
        return hazard if return_array else as_curves(times, hazard, 0.0)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's whole survival curve, ``exp(-cumulative hazard)``.

        The parameters and the result are as in `predict_cumulative_hazard_function`.
        """
        survival = np.exp(-self.predict_cumulative_hazard_function(X, return_array=True))
        return survival if return_array else as_curves(self.unique_times_, survival, 1.0)

    def to_risk_equation(self, times: ArrayLike, *, interpolate: bool = False) -> RiskEquation:
        """Reduce the model to an equation that can be shared without anyone's data.

        The equation holds the coefficients, the means and levels of the columns, and the
        baseline at `times` only. It takes the columns that this estimator took: the earlier
        steps of a pipeline are not part of it. A formula is, with its knots and limits, unless it
        needs Python code to compute, as `bs` and `pd.cut` do; that is an error.

        Parameters
        ----------
        times : float or array-like
            Points on the time scale, within follow-up; without delayed entry, 0 is added. The
            equation shows between which of them each stratum had events, so keep the grid coarse
            where strata are small.
        interpolate : bool, default=False
            Whether the equation also answers between those points, by taking the hazard as
            constant there. At the points themselves its risks are the model's.

        Returns
        -------
        RiskEquation
        """
        check_is_fitted(self)
        fit = self._hazard
        return tabulate(self._covariates, fit.coef, fit.strata, fit.baseline, times, interpolate)

    def _rows(self, X: Any, *, quiet: bool = False) -> HazardRows:
        """Read new rows for a prediction that needs the baseline."""
        matrix = self._matrix(X)
        baseline, stratum = self._hazard.baseline, self._strata_of(matrix, X)
        if not quiet:
            warn_if_eventless(baseline.has_steps, stratum)
        centered = matrix - baseline.center
        centered[:, np.isnan(self.coef_)] = 0.0
        predictor = centered @ np.nan_to_num(self.coef_) - baseline.shift[stratum]
        return HazardRows(centered, stratum, relative_hazard(predictor))

    def _rows_and_windows(self, X: Any, times: ArrayLike, start: Any) -> tuple[HazardRows, Windows]:
        rows = self._rows(X)
        return rows, self._hazard.baseline.span.windows(X, len(rows), times, start, rows.stratum)

    def _window_hazards(self, rows: HazardRows, windows: Windows) -> tuple[Floats, Ints, Ints]:
        """Each row's cumulative hazard in each window, and the ranges of steps that make it."""
        baseline = self._hazard.baseline
        first, stop = baseline.window_ranges(rows.stratum, windows)
        increase = baseline.increase(first, stop)
        warn_if_no_hazard(increase, windows.times, baseline.has_steps[rows.stratum])
        return rows.relative_hazard[:, None] * increase, first, stop

    @property
    def _is_penalised(self) -> bool:  # type: ignore[override]
        return self._hazard.penalised

    def _log_variance(self, rows: HazardRows, first: Ints, stop: Ints) -> Floats:
        """The variance of each row's log cumulative hazard over each of its ranges of steps."""
        fit, x = self._hazard, rows.centered
        estimated = ~np.isnan(self.coef_)
        width = len(fit.baseline.increments) + 1
        keys, place = np.unique((first * width + stop) * (first < stop), return_inverse=True)
        variance, cross = np.zeros(len(keys)), np.zeros((len(keys), x.shape[1]))
        for begin in range(int(keys[0] == 0), len(keys), fit.windows_at_once):
            batch = slice(begin, begin + fit.windows_at_once)
            variance[batch], cross[batch] = fit.window_covariance(*np.divmod(keys[batch], width))
        cross[:, ~estimated] = 0.0
        covariance = np.where(estimated[:, None] & estimated, fit.covariance, 0.0)
        through_coef = np.einsum("ij,ij->i", x @ covariance, x)
        return np.column_stack(
            [
                variance[window] + 2 * np.einsum("ij,ij->i", cross[window], x) + through_coef
                for window in place.reshape(stop.shape).T
            ]
        )


def refuse_if_penalised(model: Any) -> None:
    """Refuse confidence intervals for a fitted model that holds a penalised regression."""
    check_is_fitted(model)
    if is_penalised(model):
        raise ValueError(
            "A penalised fit has no ordinary confidence intervals: they would ignore the bias "
            "from shrinkage. Fit with `alpha=0`, or use `perturb` for the sampling variation."
        )


class FittedHazards:
    """What other packages may read of a fitted proportional hazards model.

    Attributes
    ----------
    fit : HazardFit
    covariates : ModelCovariates
        The encoding of `X`, and its terms.
    """

    def __init__(self, model: ProportionalHazardsModel) -> None:
        check_is_fitted(model)
        self._model, self.fit, self.covariates = model, model._hazard, model._covariates

    def matrix(self, X: Any) -> Floats:
        """`X` encoded, with one column for each of `coef_`."""
        return self._model._matrix(X)

    def strata(self, matrix: Floats, X: Any) -> Ints:
        """The baseline stratum of each row; `matrix` encodes `X`."""
        return self._model._strata_of(matrix, X)

    def rows(self, X: Any, *, quiet: bool = False) -> HazardRows:
        """The stratum and relative hazard of each row; `quiet` gives no warning."""
        return self._model._rows(X, quiet=quiet)

    def row_contributions(self) -> Floats | None:
        """Each training row's weight times its influence on `coef`, if that is known."""
        fit: Any = self.fit
        if not hasattr(type(fit), "coef_contributions") or fit.selects:
            return None
        return fit.coef_contributions.reshape(-1, len(fit.outcome), len(fit.coef)).sum(axis=0)

    def counts(self, members: Bools) -> tuple[int, int]:
        """The cases and the controls among these training rows, as `summary` counts a level's."""
        return count_people(*self._model._counted_rows(), members)

    def score_test(self, columns: ArrayLike) -> ScoreTest:
        """The joint score test of the coefficients at these positions, or `NoScoreTestError`."""
        return score_test(self.fit, np.asarray(columns, dtype=np.intp))

    def score_test_of_added(self, values: Floats) -> ScoreTest:
        """The joint score test of more columns for the training rows, or `NoScoreTestError`."""
        require_scores(self.fit)
        likelihood = self.fit.likelihood_for(values)  # type: ignore[attr-defined]
        return likelihood.test(likelihood.standardised(values))
