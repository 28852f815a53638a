"""Regression of the status at fixed horizons, without proportional hazards."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.fitting.binomial import LINKS
from sknccs._numerics.normal import normal_quantile
from sknccs._tables import as_frame, examples
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn_once
from sknccs.design._api import RakingModel
from sknccs.models._horizon.entry_times import EntryTimes
from sknccs.models._horizon.fit import HorizonFit
from sknccs.models._intervals import RiskInterval, coefficient_table
from sknccs.models._terms.model import RegressionModel
from sknccs.models._windows import Windows
from sknccs.outcome._api import Outcome, read_horizons

_RATIOS = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "probit": None}
_SAME_TIME = 1e-9


class TimeSpecificGLM(RakingModel, RegressionModel):
    """A binary regression for having had the event by each of a few horizons.

    At each horizon t the model is ``link(P(event by t | x)) = a_t + x b_t``, so an effect may
    change over time. Each subject weighs its sampling weight times a censoring weight (Zhou et
    al. 2022): 1 / G(T-) for an event at T by t, 1 / G(t) for one followed past t, and otherwise 0.
    G is the Kaplan-Meier curve of censoring, so censoring must not depend on the covariates.

    Parameters
    ----------
    times : float or array-like of shape (n_times,)
        The horizons, counted from each subject's entry. Their models are separate, so a row's
        risk can be lower at a later one.
    link : {"logit", "cloglog", "probit"}, default="logit"
        Under "logit" the coefficients are log odds ratios. Under "cloglog", with one cause and
        proportional hazards, they are log hazard ratios.
    cause : int, optional
        The cause to predict, when `y` has several. The others compete with it: the risk is its
        cumulative incidence.
    formula : str, optional
        The model's terms, such as ``"spline(marker) + age * sex"``; see
        :doc:`/how_to/formulas`. Other columns of `X` are then ignored. By default each
        column is a term.

    Attributes
    ----------
    times_ : ndarray of shape (n_times,)
    coef_ : ndarray of shape (n_coefficients,) or (n_times, n_coefficients)
        This and the next three have the axis of horizons unless `times` is one number.
    intercept_ : float or ndarray of shape (n_times,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients), or one for each horizon
        The design's variance of `coef_`, allowing for the estimation of G.
    standard_errors_ : ndarray of the shape of `coef_`
    coef_names_ : ndarray of shape (n_coefficients,)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    A person's consecutive rows are joined, and the first one's covariates stand for them.

    Examples
    --------
    >>> from sknccs import NCCSampler, TimeSpecificGLM
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(random_state=0)
    >>> design = NCCSampler(n_controls=3, random_state=0).fit(cohort, y).design_
    >>> X, y_ncc = design.align(cohort[["z", "b"]])
    >>> model = TimeSpecificGLM(times=1).fit(X, y_ncc)
    >>> model.summary().index.tolist()
    ['intercept', 'z', 'b']
    >>> model.predict_cumulative_risk(X.head(3), times=1).shape
    (3,)
    """

    def __init__(
        self,
        times: ArrayLike,
        *,
        link: str = "logit",
        cause: int | None = None,
        formula: str | None = None,
    ) -> None:
        self.times = times
        self.link = link
        self.cause = cause
        self.formula = formula

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one model for each horizon.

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
        for name in ("_fits", "times_", "coef_", "intercept_", "coef_names_"):
            self.__dict__.pop(name, None)
        self._link = link = self._read_link()
        times = read_horizons(self.times).copy()
        if len(np.unique(times)) < len(times):
            raise ValueError(f"`times` repeats a horizon: {examples(times)}. Give each once.")
        X = as_frame(X)
        _, outcome = self._read_outcome(X, y, sample_weight)
        matrix, names = self._read_covariates(X), self._covariates.names
        self._fits = [HorizonFit(matrix, names, outcome, t, link, self.cause) for t in times]
        with warn_once():
            for fit in self._fits:
                fit.warn_if_few(names)
        self._scalar, self._delayed = np.ndim(self.times) == 0, outcome.has_delayed_entry
        self._entries = EntryTimes.learn(matrix[outcome.units.first], outcome.units.follow_up.start)
        self.times_, self.coef_names_ = times, np.array(names, dtype=object)
        self._follow_fits()
        return self

    def _follow_fits(self) -> None:
        """Set `coef_` and `intercept_` from the fits."""
        self.coef_ = self._stacked([fit.params[1:] for fit in self._fits])
        self.intercept_ = self._stacked([_uncentering(fit)[0] @ fit.params for fit in self._fits])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fits")

    @property
    def covariance_(self) -> Floats:
        """The covariance matrix of `coef_` at each horizon, computed when first read."""
        check_is_fitted(self)
        return self._stacked([fit.covariance[1:, 1:] for fit in self._fits])

    @property
    def standard_errors_(self) -> Floats:
        """The standard errors of `coef_`, computed when first read."""
        return np.sqrt(np.diagonal(self.covariance_, axis1=-2, axis2=-1))

    def summary(self, confidence: float = 0.95, *, reference_levels: bool = False) -> pd.DataFrame:
        """Tabulate the intercept and the coefficients, with Wald intervals and tests.

        Parameters
        ----------
        confidence : float, default=0.95
        reference_levels : bool, default=False
            As in `IPWCoxRegressor.summary`. `n_cases` counts those with the event by the horizon,
            and `n_controls` those known not to have had it.

        Returns
        -------
        DataFrame
            Indexed by covariate, or by time and covariate unless `times` is one number. The
            columns are `coefficient`, `standard_error`, `odds_ratio` ("logit") or `hazard_ratio`
            ("cloglog"), its limits `lower` and `upper`, and `p_value`. Under "probit" there is no
            ratio, and the limits are the coefficient's.
        """
        check_is_fitted(self)
        tables = []
        for fit in self._fits:
            change = _uncentering(fit)
            table = coefficient_table(
                ["intercept", *self.coef_names_],
                change @ fit.params,
                np.sqrt(np.diag(change @ fit.covariance @ change.T)),
                confidence,
                ratio=_RATIOS[self._link],
                notes=["", *self._with_term_notes([""] * len(self.coef_names_))],
            )
            if reference_levels:
                table = self._levels.add_to(table, *fit.status, self._outcome.person)
            tables.append(table)
        return self._joined(tables)

    def predict(self, X: Any) -> Floats:
        """Predict a risk score: the linear predictor at the latest horizon, with its intercept.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        matrix = self._matrix(X)
        return _predictor(self._fits[self.times_.argmax()], matrix)

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict the chance of the event within `times` of entry.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        times : float or array-like of shape (n_times,)
            Some of the fitted horizons.
        start : float or array-like of shape (n,), optional
            Each row's entry, required after a fit with delayed entry. It is only checked: the
            risk depends on the entry time if that is a column of `X`, and not otherwise.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        matrix, windows, fits = self._request(X, times, start)
        predictor = np.column_stack([_predictor(fit, matrix) for fit in fits])
        return windows.shaped(LINKS[self._link].probability(predictor))

    def predict_risk_interval(
        self, X: Any, times: ArrayLike, *, start: Any = None, confidence: float = 0.95
    ) -> RiskInterval:
        """Predict absolute risks with pointwise intervals, symmetric in the linear predictor.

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
        matrix, windows, fits = self._request(X, times, start)
        predictor = np.column_stack([_predictor(fit, matrix) for fit in fits])
        margin = z * np.column_stack([_predictor_error(fit, matrix) for fit in fits])
        probability = LINKS[self._link].probability
        return RiskInterval(
            *(windows.shaped(probability(predictor + side * margin)) for side in (0, -1, 1))
        )

    def _cohort_influence(
        self, matrix: Floats, names: list[str], outcome: Outcome, stratum: Ints
    ) -> Floats:
        link, times = self._read_link(), read_horizons(self.times)
        fits = [HorizonFit(matrix, names, outcome, time, link, self.cause) for time in times]
        return np.hstack([fit.contributions for fit in fits])

    def _read_link(self) -> str:
        return self._check_option("link", tuple(LINKS))

    def _ratio_name(self) -> str:
        if (name := _RATIOS[self._link]) is None:
            raise ValueError(
                'Under `link="probit"` the coefficients give no ratio. Use "logit" for odds ratios '
                'or "cloglog" for hazard ratios, or compare risks from `predict_cumulative_risk`.'
            )
        return name

    def _tabulate(self, table: Callable[[Floats, Floats], pd.DataFrame]) -> pd.DataFrame:
        return self._joined([table(fit.params[1:], fit.covariance[1:, 1:]) for fit in self._fits])

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return tables[0] if self._scalar else pd.concat(tables, keys=self.times_, names=["time"])

    def _stacked(self, values: list[Any]) -> Any:
        return np.array(values)[0] if self._scalar else np.array(values)

    def _request(
        self, X: Any, times: ArrayLike, start: Any
    ) -> tuple[Floats, Windows, list[HorizonFit]]:
        """Read a request for risks, and find the model of each of its horizons."""
        matrix = self._matrix(X)
        windows = Windows.read(X, len(matrix), times, start, need_start=self._delayed)
        same = np.isclose(windows.times[:, None], self.times_, rtol=_SAME_TIME, atol=0)
        if len(absent := windows.times[~same.any(axis=1)]):
            raise ValueError(
                f"`times` asks for {examples(absent)}, but {type(self).__name__} was fitted at "
                f"{examples(self.times_, 10)} and gives risks there only. Add it to the model's "
                "`times`, and fit again."
            )
        self._entries.check(matrix, windows)
        return matrix, windows, [self._fits[k] for k in same.argmax(axis=1)]


def _uncentering(fit: HorizonFit) -> Floats:
    """The matrix that turns `params` into the intercept and the coefficients."""
    change = np.eye(len(fit.params))
    change[0, 1:] = -fit.center
    return change


def _predictor(fit: HorizonFit, matrix: Floats) -> Floats:
    return fit.params[0] + (matrix - fit.center) @ fit.params[1:]


def _predictor_error(fit: HorizonFit, matrix: Floats) -> Floats:
    x = np.column_stack([np.ones(len(matrix)), matrix - fit.center])
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", x @ fit.covariance, x), 0))
