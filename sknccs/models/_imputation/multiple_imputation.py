"""A Cox model fitted to a sample in which some covariates are missing."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp, stdtr
from sklearn.base import clone
from sklearn.utils import gen_batches, get_tags
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import Seed, progress_bar, read_count, run, spawn_seeds
from sknccs._protocol import fitted_hazards, has_hazards, innermost, with_columns
from sknccs._tables import as_frame, column_positions, examples
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import silenced, warn, warn_once
from sknccs.design._api import MatchedSetsView
from sknccs.models._covariate_model.gaps import Gaps, blank_cells, is_modelled, set_cells
from sknccs.models._covariate_model.model import IncompleteDataModel
from sknccs.models._equation.risk_equation import RiskEquation
from sknccs.models._formula.covariates import formula_columns
from sknccs.models._hazards.baseline import as_curves
from sknccs.models._hazards.model import HazardRows, ProportionalHazardsModel, refuse_if_penalised
from sknccs.models._imputation.chain import ChainedImputer, compares_within_sets, strata_and_weights
from sknccs.models._imputation.new_rows import N_COMPLETIONS, ImputedRows, NewRowImputer
from sknccs.models._imputation.pooling import (
    PooledFit,
    added_variance,
    degrees_of_freedom,
    t_quantile,
)
from sknccs.models._intervals import RiskInterval, interval_from_hazard
from sknccs.models._terms.wald import hypotheses
from sknccs.outcome._api import Outcome

_TABLES_FOR_NEW_ROWS = 5  # imputations from which the cohort's covariates are modelled
_SUSPECT_IF_BLANK = 20  # new rows
_ROWS_AT_ONCE = 100_000
_BURN_IN = 3  # times the rounds of one imputation


class MultipleImputation(IncompleteDataModel):
    """Fit a Cox model to a sample in which some covariates are missing, by multiple imputation.

    Each missing value is drawn in proportion to::

        f(x | the other columns) exp(event * eta - H(t) exp(eta))

    with the linear predictor eta and the cohort's baseline hazard H, so that the imputations agree
    with the model, its splines and interactions included [1]_ [2]_. The estimator is fitted to each
    completed table, and the results are pooled by Rubin's rules, with each fit's design variance.

    Parameters
    ----------
    estimator : IPWCoxRegressor, LangholzBorgan or CaseCohortCox
        It may have a formula, whose knots and limits are then the same in all imputations.
    n_imputations : int, default=20
        Take at least 100 times the largest `missing_information` in `summary`.
    auxiliary : column name or position, or a list of them, optional
        Columns of `X` that help to predict the missing values, or who lacks them, but are not
        covariates. They may have gaps too. Predictions do not need them.
    n_jobs : int, optional
        The number of joblib workers. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        The mean of the imputations' log hazard ratios.
    coef_names_ : ndarray of shape (n_coefficients,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        The mean of their covariances, plus the variation between them.
    standard_errors_ : ndarray of shape (n_coefficients,)
    reference_time_ : float
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Warns
    -----
    DesignWarning
        If one incomplete column seems to be computed from another, or if people are alike within
        strata that are too small for the imputations to follow. Also if a column is blank for a
        whole group.

    Notes
    -----
    Values must be *missing at random*: whether one is missing may depend on the follow-up and on
    the observed columns, but not on the value itself. A value below the limit of detection is not.

    A column that is blank for a whole group, as pack-years are for non-smokers, does not apply to
    that group. If the model has a term or a stratum for the group, its cells are not imputed: they
    count as 0, or as the reference level, in fitting and in prediction.

    An imputed value is one that somebody else has, so it keeps the column's type and range. The
    exception is a number that the other columns nearly determine, which gets its prediction plus
    somebody else's residual. A person with several rows gets one value, unless the column is seen
    to vary within people. Intervals and tests use Student's t with Rubin's degrees of freedom.
    Risks are pooled on the log cumulative hazard.

    New rows may have gaps in any covariate. They are imputed from the row's other covariates,
    without its outcome or the auxiliary columns, and its risk is the mean over those imputations.

    References
    ----------
    .. [1] Bartlett JW, Seaman SR, White IR, Carpenter JR. Statistical Methods in Medical Research
       2015;24:462-487.
    .. [2] Keogh RH, Seaman SR, Bartlett JW, Wood AM. Biometrics 2018;74:1438-1449.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, MultipleImputation, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> design = NCCSampler(1, random_state=0).fit(cohort, y).design_
    >>> X, y_sample = design.align(cohort[["age", "sex", "log_kappa"]])
    >>> X["log_kappa"] = X["log_kappa"].mask(X.index % 4 == 0)
    >>> model = MultipleImputation(IPWCoxRegressor(), n_imputations=5, random_state=0)
    >>> table = model.fit(X, y_sample).summary()
    >>> table["hazard_ratio"].gt(1).tolist(), table["missing_information"].idxmax()
    ([True, True, True], 'log_kappa')
    """

    _hazard: PooledFit
    _gaps_hint = (
        "`MultipleImputation` imputes the gaps of new rows only for scores, risks and curves, and "
        "never in a column that defines strata. Fill these, or use `IPWCoxRegressor` after "
        "`design.drop_unmeasured(subjects)`. Using just the complete rows would be biased."
    )

    def __init__(
        self,
        estimator: Any,
        *,
        n_imputations: int = 20,
        auxiliary: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool = True,
    ) -> None:
        self.estimator = estimator
        self.n_imputations = n_imputations
        self.auxiliary = auxiliary
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> PooledFit:
        estimator = self.estimator
        n_imputations = read_count(self.n_imputations, "n_imputations", 2)
        is_regression = has_hazards(estimator) and innermost(estimator) is estimator
        if not is_regression or get_tags(estimator).input_tags.allow_nan:
            raise TypeError(
                "`estimator` must be an instance of IPWCoxRegressor, LangholzBorgan or "
                f"CaseCohortCox, not {estimator!r}. Imputations must agree with the model, so give "
                "it any transformations as a `formula`, in place of a pipeline."
            )
        X, rng = as_frame(X), as_generator(self.random_state)
        with silenced():
            y, outcome = self._read_outcome(X, y, sample_weight, need_weights=False)
        outcome.single_event(
            type(self).__name__,
            "Fit each cause in turn, with the others made censored by `design.with_outcome`.",
        )
        gaps, auxiliary = self._read_gaps(X, outcome)
        analysis = Analysis(estimator, gaps, self._kept, y, sample_weight)
        people = np.arange(len(X)) if outcome.person is None else outcome.person
        witnesses, event = np.unique(people, return_index=True)[1], outcome.follow_up.event
        gaps = gaps.without_blank_groups(witnesses, event, analysis.has_term)
        for j in gaps.missing:
            gaps.require_observed([j], event)
        self._analysis = analysis = replace(analysis, gaps=gaps)
        if gaps.missing:
            found = run(
                prepare(analysis, auxiliary, rng, self.progress),
                spawn_seeds(rng, n_imputations),
                n_jobs=self.n_jobs,
                progress=self.progress,
                noun="imputations",
                tolerate=(),
            )
        else:
            found = [(analysis.fit({}), {})] * n_imputations
        self._fits, self._fills = zip(*found, strict=True)
        # Predictions are made by a copy of the first fitted estimator, given the pooled fit.
        self._pooled = pooled = copy(self._fits[0])
        pooled._hazard = PooledFit([fit._hazard for fit in self._fits])
        pooled.coef_, self._covariates = pooled._hazard.coef, pooled._covariates
        with silenced():
            self._note_gaps(gaps, pooled._matrix(analysis.table(self._fills[0])))
        self._inputs = inputs = self._kept[self._covariates.input_positions]
        self._new_rows = NewRowImputer(
            self._covariates.inputs,
            partial(
                _stacked, gaps, self._fills[: _TABLES_FOR_NEW_ROWS if gaps.missing else 1], inputs
            ),
            event,
            strata_and_weights(self._fits[0])[1],
            {k: gaps.applies(j) for k, j in enumerate(inputs.tolist()) if j in gaps.inapplicable},
        )
        return pooled._hazard

    def _read_gaps(self, X: pd.DataFrame, outcome: Outcome) -> tuple[Gaps, Ints]:
        """The gaps in the columns that are used, and the positions of the auxiliary ones."""
        estimator, everything = self.estimator, np.arange(X.shape[1])
        auxiliary = np.array(
            column_positions(X.columns, self.auxiliary, "auxiliary"), dtype=np.intp
        )
        keys = _column_settings(estimator, X.columns).get("strata", [])
        if getattr(estimator, "formula", None) is None:
            self._kept = used = np.setdiff1d(everything, np.setdiff1d(auxiliary, keys))
        else:
            self._kept, used = everything, np.union1d(formula_columns(estimator.formula, X), keys)
        gaps = Gaps.find(X, np.union1d(used, auxiliary).astype(np.intp))
        gaps.require_complete(keys, "`strata`", 'Give those people a stratum such as "unknown".')
        if compares_within_sets(estimator) and gaps.missing:
            matching = MatchedSetsView(outcome, type(estimator).__name__).matching
            if matching is None:
                raise ValueError(
                    "MultipleImputation cannot use a design from `NCCDesign.from_matched`. It does "
                    "not say what the members of a set have in common, and imputing without that "
                    "biases the hazard ratios. Give the follow-up and the matching variables to "
                    "`NCCDesign.from_sets`, or fit `LangholzBorgan` to the rows that have no gaps."
                )
            matched = np.flatnonzero(X.columns.isin([*matching.levels, *matching.calipers]))
            gaps.require_complete(
                matched.tolist(),
                "the matching",
                "Take it from the table that the design was given.",
            )
        return gaps, np.setdiff1d(auxiliary, used).astype(np.intp)

    def summary(self, confidence: float = 0.95, *, reference_levels: bool = False) -> pd.DataFrame:
        """Tabulate the pooled coefficients, with intervals and tests from Student's t.

        Parameters
        ----------
        confidence : float, default=0.95
        reference_levels : bool, default=False
            Whether to add the reference levels, and the cases and controls at each level. People
            whose value is missing are not counted.

        Returns
        -------
        DataFrame
            The estimator's columns and `missing_information`: the fraction of the information on
            each coefficient that the missing values cost.
        """
        table, fit = super().summary(confidence), self._hazard
        added, error = np.diag(fit.added_covariance), table["standard_error"].to_numpy()
        freedom = degrees_of_freedom(added, error**2, len(fit))
        margin = t_quantile(confidence, added, error**2, len(fit)) * error
        with np.errstate(over="ignore"):
            table["lower"], table["upper"] = np.exp([self.coef_ - margin, self.coef_ + margin])
        table["p_value"] = 2 * stdtr(freedom, -np.abs(self.coef_ / error))
        lost = 1 - (1 - added / error**2) * (freedom + 1) / (freedom + 3)
        table.insert(table.columns.get_loc("p_value") + 1, "missing_information", lost.round(9))
        return self._with_reference_levels(table) if reference_levels else table

    def test_terms(self, test: str = "wald") -> pd.DataFrame:
        """Test each term, by the F test of Li, Raghunathan and Rubin (1991).

        Parameters
        ----------
        test : {"wald"}, default="wald"
            Score tests are not pooled.

        Returns
        -------
        DataFrame
            As from `IPWCoxRegressor.test_terms`; `statistic` is F times `df`.
        """
        table, covariance = super().test_terms(test), np.nan_to_num(self.covariance_)
        tests = hypotheses(self._covariates.terms, self.coef_, covariance)
        table[["statistic", "p_value"]] = [self._hazard.test(L) for _, L in tests]
        return table

    def hazard_ratio(self, X: Any, reference: Any, *, confidence: float = 0.95) -> pd.DataFrame:
        """Compare each row of `X` with a reference row, as `IPWCoxRegressor.hazard_ratio` does."""
        with warn_once(), self._hinting():
            table = super().hazard_ratio(X, reference, confidence=confidence)
            ratios = [fit.hazard_ratio(X, reference)["hazard_ratio"] for fit in self._fits]
        ratio, added = table["hazard_ratio"], added_variance(np.log(ratios))
        error = np.log(table["upper"] / ratio).to_numpy() / normal_quantile(confidence)
        factor = np.exp(t_quantile(confidence, added, error**2, len(ratios)) * error)
        return table.assign(lower=ratio / factor, upper=ratio * factor)

    def predict(self, X: Any) -> Floats:
        """Predict a risk score from the pooled coefficients, as the estimator does.

        For a row with gaps it is the log of the mean relative hazard over its imputations.
        """
        X, imputed = self._completed(X)
        with self._hinting():
            score = self._pooled.predict(self._covariates_of(X))
        score[imputed.rows] += logsumexp(imputed.log_ratio, axis=0) - np.log(N_COMPLETIONS)
        return score

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict absolute risks; for a row with gaps, their mean over its imputations.

        The parameters and the result are as in `IPWCoxRegressor.predict_cumulative_risk`.
        """
        X, imputed = self._completed(X)
        return imputed.mean_risk(super().predict_cumulative_risk(X, times, start=start))

    def predict_risk_interval(
        self, X: Any, times: ArrayLike, *, start: Any = None, confidence: float = 0.95
    ) -> RiskInterval:
        """Predict absolute risks, with intervals that also allow for the missing values.

        For a row with gaps, the interval is for the mean risk of people with its other covariates.
        It takes the distribution of what is missing as known. The parameters and the result are as
        in `IPWCoxRegressor.predict_risk_interval`.
        """
        normal_quantile(confidence)
        refuse_if_penalised(self)
        X, imputed = self._completed(X)
        rows, windows = self._rows_and_windows(X, times, start)
        hazard, first, stop = self._window_hazards(rows, windows)
        total = self._log_variance(rows, first, stop)
        added = self._hazard.added_log_variance(rows.centered, first, stop)
        t = t_quantile(confidence, added, total, len(self._hazard))
        interval = interval_from_hazard(hazard, t**2 * total, 1.0)
        return RiskInterval(*(imputed.mean_risk(windows.shaped(risk)) for risk in interval))

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict whole curves; for a row with gaps, minus the log of its mean survival.

        The parameters and the result are as in `IPWCoxRegressor`.
        """
        X, imputed = self._completed(X)
        hazard = super().predict_cumulative_hazard_function(X, return_array=True)
        hazard[imputed.rows] = imputed.mean_hazard(hazard[imputed.rows])
        return hazard if return_array else as_curves(self.unique_times_, hazard, 0.0)

    def _completed(self, X: Any) -> tuple[Any, ImputedRows]:
        """`X` with a typical imputation in its gaps, and how the others differ from that one."""
        check_is_fitted(self)
        frame, imputer = as_frame(self._with_groups_filled(X)).copy(deep=False), self._new_rows
        places = self._locate(frame, self._inputs)
        missing = {}
        if places is not None:
            masks = {k: blank_cells(frame, places[k]) for k in imputer.columns.tolist()}
            missing = {k: mask for k, mask in masks.items() if mask.any()}
        if places is None or not missing:
            return X, ImputedRows(np.empty(0, dtype=np.intp), np.empty((N_COMPLETIONS, 0)))
        if len(frame) >= _SUSPECT_IF_BLANK and (empty := [k for k in missing if missing[k].all()]):
            names = examples(frame.columns[places[empty]])
            warn(
                f"`X` has no value at all in {names}, so these predictions rest on the other "
                "columns. Check how the measurements were joined to the table.",
                key=("blank in new rows", names),
            )
        rows = np.flatnonzero(np.any(list(missing.values()), axis=0))
        missing = {k: mask[rows] for k, mask in missing.items()}
        inputs = frame.iloc[rows, places].set_axis(self._covariates.inputs.labels, axis=1)
        with self._hinting(), silenced():
            drawn, score = imputer.complete(inputs, missing), np.empty((N_COMPLETIONS, len(rows)))
            # Few enough copies of the rows at once to bound the memory.
            for part in gen_batches(N_COMPLETIONS, max(_ROWS_AT_ONCE // len(rows), 1)):
                n = part.stop - part.start
                copies = frame.iloc[np.tile(rows, n)].copy(deep=False)
                for k, mask in missing.items():
                    set_cells(copies, places[k], np.tile(mask, n), drawn[k][part].ravel())
                score[part] = (super()._matrix(copies) @ np.nan_to_num(self.coef_)).reshape(n, -1)
        mean = logsumexp(score, axis=0) - np.log(N_COMPLETIONS)
        typical = np.abs(score - mean).argmin(axis=0)
        for k, mask in missing.items():
            set_cells(frame, places[k], rows[mask], drawn[k][typical[mask], np.arange(mask.sum())])
        return frame, ImputedRows(rows, score - score[typical, np.arange(len(rows))])

    def _matrix(self, X: Any) -> Floats:
        return super()._matrix(self._completed(X)[0])

    def _imputations(self, X: Any) -> list[tuple[Any, Any]]:
        """Each imputation's fitted estimator and completed table; `X` is the training table."""
        check_is_fitted(self)
        return list(zip(self._fits, map(self._analysis.table, self._fills), strict=True))

    def to_risk_equation(self, times: ArrayLike, *, interpolate: bool = False) -> RiskEquation:
        """Reduce the pooled model to an equation, as `IPWCoxRegressor.to_risk_equation` does."""
        check_is_fitted(self)
        return self._pooled.to_risk_equation(times, interpolate=interpolate)

    def _with_columns(self, columns: pd.Index, added: list[str]) -> Self:
        inner = with_columns(self.estimator, columns, added)
        return super()._with_columns(columns, added).set_params(estimator=inner)

    def _strata_of(self, matrix: Floats, X: Any) -> Ints:
        return self._pooled._strata_of(matrix, self._covariates_of(X))

    def _rows(self, X: Any, *, quiet: bool = False) -> HazardRows:
        X = self._covariates_of(X)
        with self._hinting():
            return self._pooled._rows(X, quiet=quiet)

    def _notes(self) -> list[str]:
        return self._pooled._notes()


def _column_settings(estimator: Any, columns: pd.Index) -> dict[str, list[int]]:
    """The positions in `X` for each of the estimator's parameters that lists columns."""
    settings = estimator.get_params(deep=False)
    if compares_within_sets(estimator):  # its `strata` are the design's
        settings.pop("strata")
    return {
        name: column_positions(columns, settings[name], name)
        for name in estimator._column_parameters
        if settings.get(name) is not None
    }


@dataclass(frozen=True, eq=False)
class Analysis:
    """The estimator and its training data; `kept` are the positions in `X` that it is given."""

    estimator: Any
    gaps: Gaps
    kept: Ints
    y: Array
    sample_weight: ArrayLike | None

    def table(self, fills: dict[int, Array]) -> pd.DataFrame:
        """The table that `fills` completes, as the estimator takes it."""
        frame = self.gaps.filled(fills)
        if len(self.kept) == frame.shape[1]:
            return frame
        frame = frame.iloc[:, self.kept]
        is_numbered = frame.columns.inferred_type == "integer"
        return frame.set_axis(range(len(self.kept)), axis=1) if is_numbered else frame

    def fit(self, fills: dict[int, Array]) -> ProportionalHazardsModel:
        """A clone of the estimator, fitted to that table."""
        model, frame, columns = clone(self.estimator), self.table(fills), self.gaps.frame.columns
        if len(self.kept) < len(columns):
            for name, positions in _column_settings(model, columns).items():
                labels = frame.columns[np.isin(self.kept, positions)]
                model.set_params(**{name: labels.tolist()})
        return model.fit(frame, self.y, self.sample_weight)

    @cached_property
    def _rough(self) -> ProportionalHazardsModel:
        with silenced():
            return self.fit(_random_fills(self.gaps, np.random.default_rng(0)))

    def has_term(self, group: Bools, by: int) -> bool:
        """Whether the estimator tells apart a group that the column at `by` defines."""
        stratum, hazards = strata_and_weights(self._rough)[0], fitted_hazards(self._rough)
        if not np.isin(stratum[group], stratum[~group]).any():
            return True
        with silenced():
            matrix = hazards.matrix(self.table({}))
        own = hazards.covariates.uses[:, self.kept == by].any(axis=1)
        known = ~self.gaps.missing.get(by, np.zeros(len(group), dtype=bool))
        return is_modelled(group[known], matrix[np.ix_(known, own)])


def _random_fills(gaps: Gaps, rng: np.random.Generator) -> dict[int, Array]:
    fills = {}
    for j, missing in gaps.missing.items():
        fills[j], donors = np.arange(len(missing)), np.flatnonzero(~missing & gaps.applies(j))
        fills[j][missing] = rng.choice(donors, np.count_nonzero(missing))
    return fills


def _stacked(gaps: Gaps, fills: Sequence[dict[int, Array]], positions: Ints) -> pd.DataFrame:
    """Some columns of several completed tables, one table below the other."""
    return pd.concat([gaps.filled(each).iloc[:, positions] for each in fills], ignore_index=True)


@dataclass(frozen=True, eq=False)
class ImputationJob:
    """One imputation and its fit, from a seed."""

    analysis: Analysis
    imputer: ChainedImputer

    def __call__(self, seed: Seed) -> tuple[ProportionalHazardsModel, dict[int, Array]]:
        fills = self.imputer.impute(self.imputer.n_rounds, np.random.default_rng(seed))
        model = self.analysis.fit(fills)
        model.covariance_  # noqa: B018  (computed here, so that the workers share the cost)
        return model, fills


def prepare(
    analysis: Analysis, auxiliary: Ints, rng: np.random.Generator, progress: bool
) -> ImputationJob:
    """Run one chain from random values, and fix the formula and the models' terms where it ends."""
    gaps, fills = analysis.gaps, _random_fills(analysis.gaps, rng)
    with silenced(), progress_bar("first rounds", None, progress) as bar:
        imputer = ChainedImputer(analysis.fit(fills), gaps, fills, analysis.kept, auxiliary, rng)
        fills = imputer.impute(_BURN_IN * imputer.n_rounds, rng, bar.update)
        model = analysis.fit(fills)
    imputer = ChainedImputer(model, gaps, fills, analysis.kept, auxiliary, rng)
    if getattr(analysis.estimator, "formula", None) is not None:
        frozen = clone(analysis.estimator).set_params(formula=model._covariates)
        analysis = replace(analysis, estimator=frozen)
    return ImputationJob(analysis, imputer)
