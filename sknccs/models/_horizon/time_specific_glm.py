"""Regression of the status at fixed horizons, without proportional hazards."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.fitting.binomial import LINKS, BinomialPoint
from sknccs._numerics.fitting.newton import NotEstimableError, Scaling, maximise
from sknccs._numerics.fitting.small_study import ScorePart, ScoreTerms, are_sparser
from sknccs._numerics.indexing import by_row
from sknccs._numerics.normal import normal_quantile
from sknccs._tables import as_frame
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn_once
from sknccs.design._api import RakingModel
from sknccs.models._hazards.model import OFFSET_NOTE
from sknccs.models._horizon.base import HorizonModel
from sknccs.models._intervals import RiskInterval, coefficient_table
from sknccs.models._small_study import warn_if_few
from sknccs.models._terms.model import RegressionModel
from sknccs.outcome._api import (
    Gradient,
    Outcome,
    Status,
    allow_for_censoring,
    choose_cause,
    read_horizons,
)

_RATIOS = {"logit": "odds_ratio", "cloglog": "hazard_ratio", "probit": None}


class TimeSpecificGLM(RakingModel, HorizonModel, RegressionModel):
    """A binary regression for having had the event by each of a few horizons.

    At each horizon t the model is ``link(P(event by t | x)) = a_t + x b_t``, so an effect may
    change over time. Each subject has its sampling weight, and `censoring` says how those who
    leave before t are allowed for.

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
        column is a term. An ``offset`` is added to the linear predictor at every horizon, so it
        must be on the scale of `link`.
    censoring : {"auto", "independent"}, default="auto"
        "auto" lets censoring depend on the covariates and the entry time. Someone censored before
        t counts as an event by their chance of one in the time left, which Cox models estimate
        from those who stayed. "independent" assumes that it depends on nothing, and uses inverse
        weights from its Kaplan-Meier curve G (Zhou et al. 2022): 1 / G(T-) for an event at T by
        t, 1 / G(t) for someone followed past t, and otherwise 0.

    Attributes
    ----------
    times_ : ndarray of shape (n_times,)
    coef_ : ndarray of shape (n_coefficients,) or (n_times, n_coefficients)
        This and the next three have the axis of horizons unless `times` is one number.
    intercept_ : float or ndarray of shape (n_times,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients), or one for each horizon
        The design's variance of `coef_`, including the error of the allowance for censoring.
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
        censoring: str = "auto",
    ) -> None:
        self.times = times
        self.link = link
        self.cause = cause
        self.formula = formula
        self.censoring = censoring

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
        for name in ("_fits", "coef_", "intercept_", "coef_names_"):
            self.__dict__.pop(name, None)
        times = self._read_times()
        self._link = link = self._read_link()
        X = as_frame(X)
        _, outcome = self._read_outcome(X, y, sample_weight)
        matrix, names = self._read_covariates(X), self._covariates.names
        if self._covariates.lacks_constant:
            raise ValueError(
                f"`formula` drops the intercept, but {type(self).__name__} always has one. Remove "
                "the `0` or `- 1`."
            )
        cause, offsets = choose_cause(outcome, self.cause), self._covariates.offset_columns
        self._fits = [
            HorizonFit(matrix, names, Status.of(outcome, t, cause), link, self.censoring, offsets)
            for t in times
        ]
        with warn_once():
            for fit in self._fits:
                fit.warn_if_few()
        self.coef_names_ = np.array(names, dtype=object)
        self._note_horizons(times, matrix, outcome)
        self._follow_fits()
        return self

    def _noisy_fits(self) -> list[Any]:
        return self._fits

    def _follow_fits(self) -> None:
        """Set `coef_` and `intercept_` from the fits."""
        self.coef_ = self._stacked([fit.params[1:] for fit in self._fits])
        self.intercept_ = self._stacked([fit.uncentering[0] @ fit.params for fit in self._fits])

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
            change = fit.uncentering
            errors = np.sqrt(np.diag(change @ fit.covariance @ change.T))
            notes = ["", *self._with_term_notes([""] * len(self.coef_names_))]
            for j in 1 + self._covariates.offset_columns:
                errors[j], notes[j] = np.nan, OFFSET_NOTE
            table = coefficient_table(
                ["intercept", *self.coef_names_],
                change @ fit.params,
                errors,
                confidence,
                ratio=_RATIOS[self._link],
                notes=notes,
            )
            if reference_levels:
                table = self._levels.add_to(table, *fit.status, self._outcome.person)
            tables.append(table)
        return self._joined(tables)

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
        matrix, windows, horizons = self._request(X, times, start)
        predictor = self._predictors(X, matrix, horizons)
        margin = z * np.column_stack([self._fits[k].predictor_error(matrix) for k in horizons])
        probability = LINKS[self._link].probability
        return RiskInterval(
            *(windows.shaped(probability(predictor + side * margin)) for side in (0, -1, 1))
        )

    def _predictors(self, X: Any, matrix: Floats, horizons: Ints) -> Floats:
        return np.column_stack([self._fits[k].predictor(matrix) for k in horizons])

    def _cohort_influence(
        self, matrix: Floats, names: list[str], outcome: Outcome, stratum: Ints
    ) -> Floats:
        link, cause = self._read_link(), choose_cause(outcome, self.cause)
        fits = [
            HorizonFit(matrix, names, Status.of(outcome, time, cause), link, self.censoring)
            for time in read_horizons(self.times)
        ]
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


class HorizonFit:
    """The binary regression at one horizon, and its variance.

    Parameters
    ----------
    matrix : array of shape (n, n_columns)
    names : list of str
    status : Status
    link, censoring : str
    offsets : array of int
        The columns whose coefficient is fixed at 1.

    Attributes
    ----------
    center : array of shape (n_columns,)
    params : array of shape (1 + n_columns,)
        The linear predictor at `center`, and then the coefficients.
    """

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        status: Status,
        link: str,
        censoring: str,
        offsets: Ints | tuple[()] = (),
    ) -> None:
        self._outcome, self._status, self._link = status.outcome, status, link
        self._free = np.delete(np.arange(1 + len(names)), 1 + np.array(offsets, dtype=np.intp))
        self._names, self.n_free = [names[j - 1] for j in self._free[1:]], len(self._free)
        self._horizon = allow_for_censoring(status, censoring, covariates=[matrix]).horizon
        matrix = matrix.take(status.rows, axis=0)
        if self._horizon.weight[status.lost].any():
            # Imputed events would hide a group that has none, so the known ones must suffice.
            self._maximise(matrix, status.weight * ~status.lost, status.weight * status.event)
        self._maximise(matrix, self._horizon.weight, self._horizon.event_weight)

    def _maximise(self, matrix: Floats, weight: Floats, event_weight: Floats) -> None:
        """Fit the units that have weight, of which `event_weight` counts as an event."""
        self._used = used = np.flatnonzero(weight > 0)
        scaling, Z = Scaling.standardise(matrix.take(used, axis=0))
        self.center, self.params = scaling.center, np.ones(1 + matrix.shape[1])
        self.params[self._free] = 0.0
        offset = self.predictor(matrix)[used]
        self._Z = Z = np.column_stack([np.ones(len(Z)), Z]).take(self._free, axis=1)
        self._scale = np.r_[1.0, scaling.scale][self._free]
        self._mean_weight = weight[used].mean()
        event, weight = event_weight[used] / weight[used], weight[used] / self._mean_weight
        start = np.zeros(self.n_free)
        start[0] = LINKS[self._link].predictor(np.clip(np.mean(weight * event), 1e-3, 1 - 1e-3))
        try:
            coef, self._point = maximise(
                lambda b: BinomialPoint(self._link, Z, event, weight, b, offset),
                ["intercept", *self._names],
                start=start,
            )
        except NotEstimableError as error:
            # The solver's own way out is a penalty, which this model does not have.
            raise ValueError(
                f"{error.problem} This is at the horizon {self._status.time:g}, by which "
                f"{self._status.event.sum():,} rows have the event. Merge or drop columns, or "
                "choose another."
            ) from None
        self.move(coef)

    @property
    def uncentering(self) -> Floats:
        """The matrix that turns `params` into the intercept and the coefficients."""
        change = np.eye(len(self.params))
        change[0, 1:] = -self.center
        return change

    def predictor(self, matrix: Floats) -> Floats:
        return self.params[0] + (matrix - self.center) @ self.params[1:]

    def predictor_error(self, matrix: Floats) -> Floats:
        """The standard error of `predictor`."""
        x = np.column_stack([np.ones(len(matrix)), matrix - self.center])
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", x @ self.covariance, x), 0))

    @cached_property
    def _terms(self) -> ScoreTerms | None:
        """The score, split into the parts of those with and without the event by the horizon."""
        horizon, used, Z = self._horizon, self._used, self._Z
        event, weight = horizon.event[used], horizon.weight[used] / self._mean_weight
        predictor, sampling_weight = self._point.predictor, horizon.sampling_weight[used]
        loss = _loss(self._link, predictor)
        cases, controls = np.flatnonzero(event), np.flatnonzero(~event)

        def side(rows: Ints, weight: Floats) -> ScorePart:
            return ScorePart(weight[rows], Z.take(rows, axis=0).T.copy(), np.log(loss[rows]))

        return ScoreTerms(
            side(cases, weight),
            side(controls, np.maximum(weight * loss, 1e-300)),
            sampling_weight.min() / sampling_weight[controls],
            self._point.information,
            partial(_controls_per_case, self._link, predictor[cases]),
            weight.min(),
            are_sparser(sampling_weight[controls], sampling_weight[cases]),
        )

    def warn_if_few(self) -> None:
        """Warn of coefficients that rest on a handful of people."""
        if not self._outcome.is_replicate and self._terms is not None:
            other_way = " A Cox model also uses the events after the horizon."
            warn_if_few(self._terms, self._outcome, [None, *self._names], other_way)

    @cached_property
    def unseen(self) -> Floats | None:
        """What a small study adds to the covariance for the standardised columns, if anything."""
        if self._terms is None or not self._terms.has_sparse_controls:
            return None
        sandwiches = self._outcome.sandwiches(self.contributions[:, self._free] * self._scale)
        return self._terms.added_covariance(*sandwiches)

    def move(self, step: Floats) -> None:
        """Add a step, for the standardised columns, to `params`."""
        self.params[self._free] += step / self._scale

    @property
    def status(self) -> tuple[Ints, Bools]:
        """The training rows whose status at the horizon is known, and whether it is the event."""
        status = self._status
        known = status.ended | status.survived
        return status.rows[known], status.event[known]

    def _gradient(self) -> Gradient:
        """The derivatives of the free `params` in each unit's weight as an event and as none."""
        bread = np.linalg.inv(self._point.information) / (self._scale * self._mean_weight)
        effect, terms = self._Z @ bread, LINKS[self._link].terms
        gradient = np.zeros((3, len(self._status.rows), self.n_free))
        for part, event in zip(gradient, (1.0, 0.0), strict=False):
            slope = terms(self._point.predictor, np.full(len(effect), event))[1]
            part[self._used] = by_row(slope, effect)
        return Gradient(*gradient)

    @cached_property
    def contributions(self) -> Floats:
        """Each training row's weight times its influence on `params`, with censoring as known."""
        contributions = np.zeros((len(self._outcome), len(self.params)))
        direct, _ = self._horizon.through_weights(self._gradient())
        contributions[np.ix_(self._status.rows, self._free)] = direct
        return contributions

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of `params`, including the error of the allowance for censoring."""
        added = 0.0 if self.unseen is None else self.unseen / np.outer(self._scale, self._scale)
        covariance = np.zeros((len(self.params), len(self.params)))
        free = np.ix_(self._free, self._free)
        covariance[free] = self._horizon.covariance(self._gradient()) + added
        return covariance


def _loss(link: str, predictor: Floats) -> Floats:
    """Minus the slope of the log likelihood, in the predictor, of someone with no event."""
    no_event = np.zeros(len(predictor), dtype=bool)
    return np.maximum(-LINKS[link].terms(predictor, no_event)[1], 1e-300)


def _controls_per_case(link: str, predictor: Floats, *_: Floats) -> Floats:
    """`ScoreTerms.controls_per_case`, for cases with these linear predictors.

    It needs no margin: a case whose event was certain holds no information in this model.
    """
    risk = np.maximum(LINKS[link].probability(predictor), 1e-300)
    return _loss(link, predictor) * (1 - risk) / risk
