"""Cause-specific hazard models, joined into a cumulative incidence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from sknccs._compat import withhold_from_selectors
from sknccs._numerics.normal import normal_quantile
from sknccs._numerics.ties import just_after
from sknccs._protocol import (
    ends_in_fixed,
    fitted_hazards,
    has_hazards,
    innermost,
    is_penalised,
    layers,
    unwrap,
    with_columns,
)
from sknccs._tables import as_frame, examples
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import silenced, warn, warn_once
from sknccs.design._api import CohortView, KnownWeights, early_events, is_full_cohort
from sknccs.models._base import SurvivalEstimator
from sknccs.models._competing.joint_hazards import (
    CauseFits,
    CohortLink,
    CompletedBaseline,
    JointHazards,
    RiskInfluence,
)
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._equation.risk_equation import FittedPart, RiskEquation, tabulate_causes
from sknccs.models._hazards.baseline import as_curves
from sknccs.models._hazards.model import refuse_if_penalised
from sknccs.models._intervals import RiskInterval, interval_from_hazard
from sknccs.models._terms.wald import chi_squared
from sknccs.models._wrapped.routing import weight_argument
from sknccs.outcome._api import DESIGN_LEVEL, Outcome, choose_cause, rewrite

_FROM_THE_START = np.full((1, 1), -np.inf)
_NO_SETS = (
    " If the model needs matched sets and none were drawn for this cause, give "
    "`competing_estimator=IPWCoxRegressor()`, or `cohort`."
)


def _of_chosen_cause(name: str) -> property:
    def read(self: CompetingRisks) -> Any:
        check_is_fitted(self)
        if name == "coef_":
            withhold_from_selectors()
        return getattr(self._models[self._position(None)], name)

    return property(read, doc=f"The `{name}` of the model for `cause`.")


class CompetingRisks(SurvivalEstimator):
    """The risk of one cause of events, allowing for the others that may come first.

    A proportional hazards model is fitted for each cause, with the others as censoring. With
    their cumulative hazards H_k, the cumulative incidence of cause k is::

        F_k(t) = integral from 0 to t of exp(-sum over causes j of H_j(u)) dH_k(u)

    It is lower than ``1 - exp(-H_k(t))``, which pretends that nobody dies of anything else. The
    causes' risks and the chance of no event add up to 1, whatever the covariates.

    Controls may have been drawn for one cause only. The other causes' events are then those among
    the controls. They are few and heavily weighted, so in a small study 95% intervals may cover
    under 90%. `cohort` uses all of those events.

    Nobody who has a competing event before the first case can be a control. If there are many,
    their hazard is taken from the cohort's follow-up, with the hazard ratios of the later events.

    Parameters
    ----------
    estimator : estimator or pipeline
        One of this package's proportional hazards models, or a pipeline or search that ends in
        one. A sampler goes before `CompetingRisks`, not in here.
    cause : int, default=1
        The cause of interest, as coded in `y`.
    competing_estimator : estimator or pipeline, optional
        The model for each other cause. By default `estimator`; with `cohort`, an
        `IPWCoxRegressor`. `LangholzBorgan` can fit only causes that sets were drawn for.
    cohort : DataFrame, optional
        Columns known for the whole cohort, labelled by subject. The other causes are then fitted
        on these columns and on every member, whose outcomes come from the design; `X` must hold
        the same columns, unchanged. This assumes that, given them, the other columns of `X` do
        not predict the other causes. If a marker predicts both, the risks of those with high
        values are overstated: in the light chain cohort, the mean 10-year risk by 3%.

    Attributes
    ----------
    causes_ : ndarray of shape (n_causes,)
    estimators_ : dict
        The fitted model of each cause.
    coef_, coef_names_, covariance_, standard_errors_ : ndarray
        Those of the model for `cause`: effects on its hazard, not on its incidence.
    reference_time_ : float
        The median time of that cause's events.
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    Intervals and `perturb` allow for the error of the models fitted on `cohort`. Those models use
    the design's whole cohort also when `y` is a fold or a subgroup, so cross-validation holds
    nobody out of them, unless the sampler is in the pipeline. The cohort's members do not get
    `sample_weight`.

    Examples
    --------
    >>> from sknccs import CompetingRisks, IPWCoxRegressor, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain("competing")
    >>> design = NCCSampler(n_controls=2, cause=1, random_state=0).fit(cohort, y).design_
    >>> X, y_ncc = design.align(cohort)
    >>> model = CompetingRisks(IPWCoxRegressor(), cohort=cohort[["age", "sex"]]).fit(X, y_ncc)
    >>> model.predict_cumulative_risk(cohort.head(2), times=10).round(2)
    array([0.75, 0.17])

    With the other deaths taken as censoring, the risks of these two, aged over 90, are far higher:

    >>> model.estimators_[1].predict_cumulative_risk(cohort.head(2), times=10).round(2)
    array([1.  , 0.34])
    """

    coef_ = _of_chosen_cause("coef_")
    coef_names_ = _of_chosen_cause("coef_names_")
    covariance_ = _of_chosen_cause("covariance_")
    standard_errors_ = _of_chosen_cause("standard_errors_")
    reference_time_ = _of_chosen_cause("reference_time_")

    def __init__(
        self,
        estimator: Any,
        *,
        cause: int = 1,
        competing_estimator: Any = None,
        cohort: pd.DataFrame | None = None,
    ) -> None:
        self.estimator = estimator
        self.cause = cause
        self.competing_estimator = competing_estimator
        self.cohort = cohort

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a model for each cause.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            A design's `y`, for an outcome with integer causes: see `make_outcome`.
        sample_weight : array-like of shape (n,), optional
            Known sampling weights for a plain `y`; with a design, they multiply its weights.

        Returns
        -------
        self
        """
        self.__dict__.pop("estimators_", None)
        competing = self._check_parameters()
        y, outcome = self._read_outcome(X, y, sample_weight)
        cause = choose_cause(outcome, self.cause)
        weighted = sample_weight is not None
        if outcome.design is None:
            y = KnownWeights.build(outcome, outcome.weight, None, is_cohort=not weighted).y
            sample_weight = None
        if isinstance(X, pd.DataFrame) and DESIGN_LEVEL in X.index.names:
            X = X.droplevel(DESIGN_LEVEL)

        others = X, y, sample_weight
        self._link: CohortLink | None = None
        self._columns = None if self.cohort is None else _cohort_columns(self.cohort)
        if self._columns is not None and _is_whole_cohort(outcome, weighted):
            others = _cohort_model_columns(X, self._columns), y, sample_weight
        elif self._columns is not None:
            table, y_cohort, self._link = _read_cohort(self.cohort, X, outcome)
            others = table, y_cohort, None
        counted = outcome.weight > 0 if self._link is None else slice(None)
        causes = np.union1d(_causes(others[1])[counted], [0, cause])[1:]
        if len(causes) == 1:
            warn(
                f"`y` has events of cause {cause} only, so nothing competes with it. Code the "
                "other causes as 2, 3, ... in `make_outcome`; if none was sampled, give `cohort`.",
                key="one cause",
            )
        way_out = _NO_SETS if self.competing_estimator is None and self.cohort is None else ""
        with warn_once():
            estimators = {
                k: _fit_cause(self.estimator, k, X, y, sample_weight)
                if k == cause
                else _fit_cause(competing, k, *others, way_out)
                for k in causes.tolist()
            }
        self._note_columns(X)
        self.causes_, self._sampled_cause, self.estimators_ = causes, cause, estimators
        self._completed = self._complete_baselines(X, outcome) if self._link is None else {}
        self._completed_from = (X, outcome) if self._completed else None
        # For `test_heterogeneity`: the models may have learned different scales or limits.
        self._matrices = []
        if not (outcome.is_replicate or is_penalised(self)):
            with silenced():
                self._matrices = [hazards.matrix(table) for hazards, table in self._inputs(X)]
        return self

    def _cause_models(self) -> dict[int, Any]:
        if not self.__sklearn_is_fitted__():
            return {self.cause: self.estimator}
        return {self._sampled_cause: self.estimators_[self._sampled_cause], **self.estimators_}

    def _parts(self) -> list[Any]:
        return list(self.estimators_.values())

    @property
    def _is_reweightable(self) -> bool:  # type: ignore[override]
        return self.cohort is None

    def _with_columns(self, columns: pd.Index, added: list[str]) -> Any:
        return clone(self).set_params(estimator=with_columns(self.estimator, columns, added))

    def _follow_fits(self) -> None:
        if self._completed_from is not None:
            self._completed = self._complete_baselines(*self._completed_from)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    @property
    def unique_times_(self) -> Floats:
        """The distinct times in the training data, at which whole curves are given."""
        check_is_fitted(self)
        added = [completed.baseline.steps.time for completed in self._completed.values()]
        return np.unique(np.concatenate([*added, *(m.unique_times_ for m in self._models)]))

    def summary(self, confidence: float = 0.95, *, reference_levels: bool = False) -> pd.DataFrame:
        """Tabulate the cause-specific hazard ratios.

        Parameters
        ----------
        confidence : float, default=0.95
        reference_levels : bool, default=False
            As in `IPWCoxRegressor.summary`.

        Returns
        -------
        DataFrame
            The models' own summaries, indexed by `cause` and `covariate`.
        """
        check_is_fitted(self)
        tables = [
            model.summary(confidence, reference_levels=reference_levels) for model in self._models
        ]
        table = pd.concat(tables, keys=list(self.estimators_), names=["cause"])
        return table.fillna({"note": ""})

    def test_terms(self, test: str = "wald") -> pd.DataFrame:
        """Test each term of each cause's model, as `IPWCoxRegressor.test_terms` does.

        Parameters
        ----------
        test : {"wald", "score"}, default="wald"

        Returns
        -------
        DataFrame
            Indexed by `cause` and `term`.
        """
        check_is_fitted(self)
        tables = [model.test_terms(test=test) for model in self._models]
        return pd.concat(tables, keys=list(self.estimators_), names=["cause"])

    def test_heterogeneity(self, *, causes: Sequence[int] | None = None) -> pd.DataFrame:
        """Test, for each term, that its hazard ratios are the same for all causes.

        This asks whether an exposure acts differently on subtypes of a disease. It is the Wald test
        of the differences between the causes' coefficients, allowing for the people whom their
        fits share.

        Parameters
        ----------
        causes : list of int, optional
            The causes to compare, such as the subtypes without death. By default all.

        Returns
        -------
        DataFrame
            Indexed by `term`, with the chi-squared `statistic`, `df` and `p_value`. It has the
            terms that are in every cause's model. One that strata or matching absorb has `df` 0.

        Examples
        --------
        >>> from sknccs import CompetingRisks, IPWCoxRegressor, NCCSampler
        >>> from sknccs.datasets import load_flchain
        >>> X, y = NCCSampler(random_state=0).fit_resample(*load_flchain("competing"))
        >>> model = CompetingRisks(IPWCoxRegressor(formula="age + sex")).fit(X, y)
        >>> model.test_heterogeneity()["p_value"].lt(0.05).tolist()
        [True, False]
        """
        check_is_fitted(self)
        chosen = self.causes_.tolist() if causes is None else np.atleast_1d(causes).tolist()
        positions = list(dict.fromkeys(map(self._position, chosen)))
        if len(positions) < 2:
            raise ValueError(f"The test compares two or more causes, but has only {chosen}.")
        if not self._matrices:
            raise ValueError(
                "A penalised fit has no Wald tests: they would ignore the shrinkage. Fit with "
                "`alpha=0`."
            )
        fits = self._fits
        coef, covariance = np.concatenate([fit.coef for fit in fits.fits]), fits.coef_covariance()
        rows = {}
        for name, contrast in self._contrasts(positions, np.isnan(coef)):
            spread = contrast @ covariance @ contrast.T
            rows[name] = chi_squared(contrast @ np.nan_to_num(coef), spread), len(contrast)
        if not rows:
            raise ValueError(
                f"The models of the causes {chosen} have no term in common. Give them the same "
                "formula or columns."
            )
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["statistic", "df"])
        return table.assign(p_value=chdtrc(table["df"], table["statistic"]))

    def _contrasts(self, positions: list[int], is_absent: Bools) -> Iterator[tuple[str, Floats]]:
        """Each shared term, and the matrix that takes its differences from all the coefficients."""
        begin = np.cumsum([0, *(matrix.shape[1] for matrix in self._matrices)])
        terms = [
            {term.name: term.columns for term in fitted_hazards(model).covariates.terms}
            for model in self._models
        ]
        first, *others = positions
        for name, columns in terms[first].items():
            if any(name not in terms[k] for k in others):
                continue
            places = [begin[k] + terms[k][name] for k in positions]
            if any(is_absent[place].any() or not len(place) for place in places):
                yield name, np.zeros((0, len(is_absent)))
                continue
            contrast = np.zeros((len(others), len(columns), len(is_absent)))
            contrast[:, :, places[0]] = -np.eye(len(columns))
            for part, k, place in zip(contrast, others, places[1:], strict=True):
                change = _in_common_scale(
                    self._matrices[k][:, terms[k][name]], self._matrices[first][:, columns]
                )
                if change is None:
                    raise ValueError(
                        f"The term {name!r} stands for different columns in the models of the "
                        f"causes {self.causes_[first]} and {self.causes_[k]}, as when each learns "
                        "its own limits or knots. Compute its columns first, and put them in `X`."
                    )
                part[:, place] = change
            yield name, contrast.reshape(-1, len(is_absent))

    def hazard_ratio(self, X: Any, reference: Any, *, confidence: float = 0.95) -> pd.DataFrame:
        """Compare the hazard of `cause` in each row of `X` with that in one reference row.

        The parameters and the result are as in `IPWCoxRegressor.hazard_ratio`. If `estimator` is
        a pipeline, `X` and `reference` are tables with all the columns that it takes.
        """
        self._position(None)
        (model, X), (_, reference) = (
            unwrap(self.estimators_[self.cause], rows) for rows in (X, reference)
        )
        return model.hazard_ratio(X, reference, confidence=confidence)

    @property
    def feature_importances_(self) -> Floats:
        """Those of the model for `cause`, for scikit-learn's selectors."""
        self._position(None)
        *wrappers, model = layers(self.estimators_[self.cause])
        if any(isinstance(wrapper, Pipeline) and len(wrapper) > 1 for wrapper in wrappers):
            raise AttributeError(
                "`estimator` is a pipeline, whose coefficients need not be those of the columns "
                "of `X`. Put the selector inside the pipeline."
            )
        return model.feature_importances_

    def predict(self, X: Any) -> Floats:
        """Predict a risk score: the incidence of `cause` by `reference_time_`.

        It counts from the start of follow-up: with delayed entry, from the earliest entry. A
        linear predictor would rank people differently, since it ignores the other causes.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        position = self._position(None)
        until = just_after(np.full((1, 1), self.reference_time_))
        return self._joint_hazards(X).incidence(position, _FROM_THE_START, until)[:, 0]

    def predict_cumulative_risk(
        self, X: Any, times: ArrayLike, *, start: Any = None, cause: int | None = None
    ) -> Floats:
        """Predict the chance of an event of one cause in ``(start, start + t]``.

        It is conditional on no event of any cause by `start`. Close event times are summed in
        groups, which changes a risk by at most a few parts in a million.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        times : float or array-like of shape (n_times,)
            Horizons, counted from `start`, in the unit of `y`.
        start : float or array-like of shape (n,), optional
            A point on the time scale, required after a fit with delayed entry.
        cause : int, optional
            One of `causes_`, in place of the estimator's `cause`.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        risk = self._risk_influence(X, times, start, cause).risk
        return risk if np.ndim(times) else risk[:, 0]

    def predict_risk_interval(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: Any = None,
        cause: int | None = None,
        confidence: float = 0.95,
    ) -> RiskInterval:
        """Predict cumulative incidences with pointwise confidence intervals.

        An interval is symmetric in ``log(-log(1 - risk))``. It allows for the error of every
        cause's coefficients and baseline, and for their being estimated from the same people.

        Where many rows share their strata and `start`, their standard errors are interpolated, to
        within about one part in 1,000. Any other row takes a pass over the training rows.

        Parameters
        ----------
        X, times, start, cause
            As in `predict_cumulative_risk`.
        confidence : float, default=0.95

        Returns
        -------
        RiskInterval
            A named tuple of `risk`, `lower` and `upper`.
        """
        z = normal_quantile(confidence)
        self._position(cause)
        refuse_if_penalised(self)
        influence = self._risk_influence(X, times, start, cause)
        risk, variance = influence.risk, influence.variance()
        hazard = -np.log1p(-risk)
        slope = np.where(risk > 1e-150, (1 - risk) * hazard, np.inf)
        _, lower, upper = interval_from_hazard(hazard, variance / slope**2, z)
        limits = np.minimum(lower, risk), np.maximum(upper, risk)
        return RiskInterval(*(v if np.ndim(times) else v[:, 0] for v in (risk, *limits)))

    def predict_cumulative_incidence_function(
        self, X: Any, return_array: bool = False, *, cause: int | None = None
    ) -> Array:
        """Predict each row's whole cumulative incidence of one cause.

        The curves run on the time scale of `y`, from the start of follow-up: with delayed entry,
        from the earliest entry. For a few horizons, `predict_cumulative_risk` needs far less
        memory.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        return_array : bool, default=False
            Whether to return the values at `unique_times_` in place of functions.
        cause : int, optional
            One of `causes_`, in place of the estimator's `cause`.

        Returns
        -------
        ndarray of shape (n,) of `StepFunction`, or of shape (n, n_unique_times)
        """
        position, times = self._position(cause), self.unique_times_
        risk = self._joint_hazards(X).incidence(position, _FROM_THE_START, times[None], merge=False)
        return risk if return_array else as_curves(times, risk, 0.0)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's cumulative hazard of an event of any cause.

        `X`, `return_array` and the result are as in `predict_cumulative_incidence_function`.
        """
        times = self.unique_times_
        hazard = self._joint_hazards(X).total_hazard(times)
        return hazard if return_array else as_curves(times, hazard, 0.0)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's chance of no event of any cause: one minus all the causes' risks.

        `X`, `return_array` and the result are as in `predict_cumulative_incidence_function`.
        """
        survival = np.exp(-self.predict_cumulative_hazard_function(X, return_array=True))
        return survival if return_array else as_curves(self.unique_times_, survival, 1.0)

    def to_risk_equation(self, times: ArrayLike, *, interpolate: bool = False) -> RiskEquation:
        """Reduce the model to an equation that can be shared without anyone's data.

        The equation holds every cause's model, and predicts the cumulative incidence. Its risks
        are the model's to about 1e-4. The equation of one of `estimators_` would ignore the other
        causes, and so give risks that are too high.

        The parameters and the result are as in `IPWCoxRegressor.to_risk_equation`.
        """
        own, parts = self._position(None), {}
        for (cause, estimator), baseline in zip(
            self.estimators_.items(), self._fits.baselines, strict=True
        ):
            if any(isinstance(layer, Pipeline) and len(layer) > 1 for layer in layers(estimator)):
                raise ValueError(
                    f"The model for cause {cause} is a pipeline, whose earlier steps an equation "
                    "cannot hold. Write them as a `formula`, or put them before `CompetingRisks`."
                )
            # The model's own equation is made only for its checks, and its warnings of bias.
            innermost(estimator).to_risk_equation(times)
            hazards = fitted_hazards(estimator)
            parts[cause] = FittedPart(
                hazards.covariates, hazards.fit.coef, hazards.fit.strata, baseline
            )
        first = list(parts)[own]
        return tabulate_causes({first: parts[first]} | parts, times, interpolate)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags.allow_nan = get_tags(self.estimator).input_tags.allow_nan
        return tags

    def _check_parameters(self) -> Any:
        """Check the parameters, and return the model for the other causes."""
        if isinstance(self.cause, bool) or not isinstance(self.cause, Integral):
            raise ValueError(
                f"`cause` must be a cause's code in `y`, such as 1, not {self.cause!r}."
            )
        _check_model(self.estimator, "estimator")
        if self.competing_estimator is None:
            return self.estimator if self.cohort is None else IPWCoxRegressor()
        _check_model(self.competing_estimator, "competing_estimator")
        return self.competing_estimator

    @property
    def _models(self) -> list[Any]:
        """The innermost estimator of each cause."""
        return [innermost(estimator) for estimator in self.estimators_.values()]

    @property
    def _fits(self) -> CauseFits:
        fits = [fitted_hazards(estimator).fit for estimator in self.estimators_.values()]
        return CauseFits(fits, self._position(self._sampled_cause), self._completed, self._link)

    def _position(self, cause: int | None) -> int:
        check_is_fitted(self)
        causes, cause = self.causes_.tolist(), self.cause if cause is None else cause
        if not isinstance(cause, Integral) or cause not in causes:
            raise ValueError(f"`cause` is {cause!r}, but the model has the causes {causes}.")
        return causes.index(cause)

    def _complete_baselines(self, X: Any, outcome: Outcome) -> dict[int, CompletedBaseline]:
        """By position, the baselines of causes that have many events before the first case."""
        completed = {}
        for cause, early in early_events(outcome).items():
            if cause in self.estimators_:
                model, table = unwrap(self.estimators_[cause], X)
                hazards = fitted_hazards(model)
                completed[self._position(cause)] = CompletedBaseline.of(
                    hazards.fit.baseline, early, hazards.rows(table, quiet=True), outcome.weight
                )
        return completed

    def _inputs(self, X: Any) -> Iterator[tuple[Any, Any]]:
        """The `FittedHazards` of each cause, and `X` as it reaches them."""
        known = X if self._columns is None else _cohort_model_columns(X, self._columns)
        for cause, estimator in self.estimators_.items():
            model, table = unwrap(estimator, X if cause == self._sampled_cause else known)
            yield fitted_hazards(model), table

    def _joint_hazards(self, X: Any) -> JointHazards:
        rows = [hazards.rows(table, quiet=True) for hazards, table in self._inputs(X)]
        return JointHazards(self._fits.baselines, rows)

    def _risk_influence(
        self, X: Any, times: ArrayLike, start: Any, cause: int | None = None
    ) -> RiskInfluence:
        position = self._position(cause)
        return RiskInfluence.of_hazards(
            self._joint_hazards(X), self._fits, position, X, times, start
        )


def _check_model(estimator: Any, name: str) -> None:
    *wrappers, final = layers(estimator)
    if not has_hazards(final):
        raise TypeError(
            f"`{name}` must be a proportional hazards model of this package, such as "
            f"`IPWCoxRegressor()`, or a pipeline that ends in one, not {type(final).__name__}."
        )
    if get_tags(final).input_tags.allow_nan:
        raise TypeError(
            f"`{name}` cannot be a {type(final).__name__}, which models the missing values for one "
            "cause only. Use `IPWCoxRegressor` on the sample, after `design.drop_unmeasured`."
        )
    if ends_in_fixed(estimator):
        raise TypeError(f"`{name}` is frozen, so it cannot be fitted to a cause. Pass it unfrozen.")
    steps = (step for w in wrappers if isinstance(w, Pipeline) for _, step in w.steps)
    if any(hasattr(step, "fit_resample") for step in steps):
        raise ValueError(
            f"`{name}` holds a sampler, which would draw another study for each cause. Use "
            "`make_pipeline(sampler, CompetingRisks(...))`."
        )


def _causes(y: Array) -> Array:
    return np.where(y["event"], np.maximum(y["cause"], 1), 0)


def _fit_cause(
    estimator: Any, cause: int, X: Any, y: Array, sample_weight: Any, way_out: str = ""
) -> Any:
    """A clone fitted to one cause, with the others as censoring. `way_out` ends any error."""
    only = rewrite(y, event=_causes(y) == cause)
    try:
        return clone(estimator).fit(X, only, **weight_argument(estimator, sample_weight))
    except ValueError as error:
        raise ValueError(
            f"{error} That is in the model for cause {cause}, with {only['event'].sum():,} "
            f"events.{way_out}"
        ) from error


def _in_common_scale(columns: Floats, reference: Floats) -> Floats | None:
    """The matrix that turns coefficients of `columns` into those of `reference`.

    None unless each is a linear function of the other, as when only centres and scales differ.
    """
    if columns.shape != reference.shape:
        return None
    if np.array_equal(columns, reference):
        return np.eye(columns.shape[1])
    columns, reference = columns - columns.mean(axis=0), reference - reference.mean(axis=0)
    change = np.linalg.lstsq(reference, columns)[0]
    is_exact = np.abs(reference @ change - columns) <= 1e-6 * np.abs(columns).max(axis=0)
    return change if is_exact.all() else None


def _cohort_columns(table: Any) -> pd.Index:
    """The names of the columns known for everyone."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"`cohort` must be a pandas DataFrame, labelled by subject, not {type(table).__name__}."
            " Give the columns known for everyone; the outcome comes from the design."
        )
    return table.columns


def _cohort_model_columns(X: Any, columns: pd.Index) -> pd.DataFrame:
    """The columns of `X` that the cohort's model takes."""
    frame = as_frame(X)
    absent = columns.difference(frame.columns)
    if len(absent):
        raise ValueError(
            f"`X` lacks the columns {examples(absent)} of `cohort`; it has "
            f"{examples(frame.columns)}. Predictions need them, under the same names. Put steps "
            "that select or transform columns inside `estimator`."
        )
    return frame[columns]


def _is_whole_cohort(outcome: Outcome, weighted: bool) -> bool:
    """Whether the rows are no sample, so that there is nobody else to learn from."""
    if outcome.design is None:
        return not weighted
    return is_full_cohort(outcome.design)


def _read_cohort(
    table: pd.DataFrame, X: Any, outcome: Outcome
) -> tuple[pd.DataFrame, Array, CohortLink]:
    """The `X` and `y` of the cohort that the design in `outcome` was drawn from."""
    cohort = CohortView(outcome)
    table, link = cohort.rows_of(table, "cohort"), CohortLink(cohort.person, cohort.sampled_person)
    _check_same_values(_cohort_model_columns(X, table.columns), table.take(link.of_sampled_row))
    return table.take(cohort.person), cohort.y, link


def _check_same_values(sampled: pd.DataFrame, known: pd.DataFrame) -> None:
    """Refuse an `X` whose values differ from those of the same people in `cohort`."""
    for name in known.columns:
        given, wanted = sampled[name], known[name]
        if pd.api.types.is_numeric_dtype(given) and pd.api.types.is_numeric_dtype(wanted):
            a, b = (v.to_numpy(dtype=float, na_value=np.nan) for v in (given, wanted))
            same = np.isclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        else:
            a, b = (v.to_numpy(dtype=object, na_value=None) for v in (given, wanted))
            same = a == b
        if not same.all():
            raise ValueError(
                f"Column {name!r} differs between `X` and `cohort` in {(~same).sum():,} rows, of "
                f"the subjects {examples(known.index[~same].unique())}. The two must hold the same "
                "values: put steps that scale, encode or impute inside `estimator` and "
                "`competing_estimator`, and leave columns that vary over time out of `cohort`."
            )
