"""The cohort's risk had everyone had the same exposure, with intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import read_count
from sknccs._predict import predict_cumulative_risk, predicts_risk
from sknccs._protocol import ends_in_fixed, imputations, is_search, predicted_cause, unwrap
from sknccs._tables import MissingCovariatesError, as_frame, column_positions, examples
from sknccs._typing import Array, Floats
from sknccs._warnings import warn, warn_once
from sknccs.evaluation._perturb import perturb
from sknccs.evaluation._refitting import (
    check_takes_design,
    designed_outcome,
    draw_study,
    refit,
    seeded,
)
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._api import RiskInfluence, t_quantile
from sknccs.outcome._api import Outcome, read_horizons, read_outcome


def standardized_risk(
    estimator: Any,
    X: Any,
    y: Array,
    exposure: Mapping[Any, Any],
    times: ArrayLike,
    *,
    confidence: float = 0.95,
    start: float | None = None,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the cohort's risk had everyone had each value of an exposure.

    The model is fitted, and predicts each person's risk with the exposure set to the value and
    their other columns as they are. The design's weights average these over the cohort. The
    contrasts are causal only if the model adjusts for all confounders.

    Parameters
    ----------
    estimator : estimator or pipeline
        Any model that gives absolute risks. A clone is fitted.
    X : DataFrame or array of shape (n, n_features)
        Only the exposure's own column is changed, so put its interactions and transformations in a
        formula or a pipeline, and not in other columns.
    y : structured array of shape (n,)
        A design's `y`.
    exposure : dict
        One column of `X` and its values, of which the first is the reference:
        ``{"smoker": ["no", "yes"]}``.
    times : float or array-like of shape (n_times,)
        Horizons, in the unit of `y`. Many of them give curves, which `IncidenceDisplay` draws.
    confidence : float, default=0.95
    start : float, optional
        The point on the time scale, such as an age, that `times` count from. By default they count
        from each person's own entry.
    n_resamples : int, default=200
    n_jobs, random_state, progress
        As in `perturb`, which gives the intervals of a model that has no influence values.

    Returns
    -------
    DataFrame
        Indexed by `time` and the exposure. Each of these columns comes with three more, ending in
        ``_se``, ``_lower`` and ``_upper``:

        - `risk`
        - `difference` and `ratio`, against the reference
        - `attributable_fraction`, the share of the cohort's risk that would go if everyone had this
          value in place of their own. In the reference's row it is the population attributable
          fraction.

    Notes
    -----
    The intervals allow for the error of the fit, and for that of the covariates' distribution. For
    the unpenalised Cox and conditional models they come from influence values, also inside
    `CompetingRisks` and `MultipleImputation`. They are symmetric in ``log(-log(1 - risk))``, the
    difference, the log of the ratio, and the log of one minus the fraction.

    The model is fitted to, and averaged over, the same rows: those of a subgroup give that
    subgroup's risks. A person's consecutive rows count once, with the first one's covariates.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, standardized_risk
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(2, random_state=0).fit_resample(*load_flchain())
    >>> model = IPWCoxRegressor(formula="age + sex")
    >>> table = standardized_risk(model, X, y, {"sex": [0, 1]}, times=10)
    >>> table[["risk", "difference", "ratio"]].round(2)
              risk  difference  ratio
    time sex
    10.0 0    0.09        0.00   1.00
         1    0.12        0.04   1.44
    """
    normal_quantile(confidence)
    read_count(n_resamples, "n_resamples", 2)
    horizons, rng = read_horizons(times), as_generator(random_state)
    if np.ndim(start):  # type: ignore[arg-type]
        raise ValueError("`start` must be one number, a point on the time scale of `y`.")
    with warn_once():
        estimator, X, y = draw_study(estimator, X, y, rng)
        check_takes_design(estimator, "standardized_risk")
        if not predicts_risk(estimator):
            raise TypeError(
                "`estimator` must give absolute risks, as `IPWCoxRegressor(formula=...)` does, "
                f"but is {estimator!r}. A classifier goes in `TimeSpecificClassifier`."
            )
        if ends_in_fixed(estimator):
            warn(
                "`estimator` is not refitted, so the intervals leave out the error of its fit, and "
                "are too narrow to say anything of the exposure. Pass it unfitted for those."
            )
        y, X = designed_outcome(X, y, "standardized_risk"), as_frame(X)
        outcome = read_outcome(y)
        means = _MeanRisks(*_read_exposure(exposure, X), horizons, start)
        estimator = seeded(estimator, rng)
        fitted = refit(estimator, X, y)
        fits = _completed(fitted, X)
        means.check(*fits[0], outcome)
        results = [] if _chooses(estimator) else [means.by_influence(*fit, outcome) for fit in fits]
        if results and None not in results:
            estimates, covariances = map(np.array, zip(*results, strict=True))
        else:
            estimates = means(fitted, X, y).reshape(1, len(horizons), -1)
            options: dict[str, Any] = {"n_jobs": n_jobs, "random_state": rng, "progress": progress}
            drawn = perturb(estimator, X, y, means, n_resamples=n_resamples, **options).replicates
            gaps = (drawn - drawn.mean()).to_numpy().reshape(-1, *estimates.shape[1:])
            covariances = np.einsum("rti,rtj->tij", gaps, gaps)[None] / (len(gaps) - 1)
    if len(means.values) > 1 and np.ptp(estimates, axis=2).max() < 1e-12 * estimates.max():
        warn(
            f"The model's risks are the same for all values of {means.column!r}. Check that it "
            "uses that column: intervals of no width do not show that there is no effect.",
            key=("exposure not used", means.column),
        )
    table = _tabulate(estimates, covariances.mean(axis=0), confidence)
    table.index = pd.MultiIndex.from_arrays(
        [horizons.repeat(len(means.values)), means.values * len(horizons)],
        names=["time", means.column],
    )
    # These only label a plot.
    cause = predicted_cause(None, fitted) if len(outcome.causes()) > 1 else None
    table.attrs = {"unit": outcome.follow_up.unit, "cause": cause}
    return table


def _read_exposure(exposure: Any, X: pd.DataFrame) -> tuple[Any, list[Any]]:
    """The exposure's column and its values."""
    example = 'as in `{"smoker": ["no", "yes"]}`'
    if not isinstance(exposure, Mapping) or len(exposure) != 1:
        raise ValueError(
            f"`exposure` must map one column of `X` to its values, {example}, not {exposure!r}."
        )
    ((name, given),) = exposure.items()
    (position,) = column_positions(X.columns, [name], "exposure")
    column = X.iloc[:, position]
    is_list = pd.api.types.is_list_like(given, allow_sets=False)
    values = pd.Index(list(given) if is_list else [])
    if not len(values) or values.has_duplicates or values.hasnans:
        raise ValueError(
            f"`exposure` must list different values of {name!r}, the reference first, {example}. "
            f"It has {given!r}."
        )
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        if not pd.api.types.is_numeric_dtype(values):
            raise ValueError(f"`X` column {name!r} holds numbers, but `exposure` has {given!r}.")
        if len(outside := values[(values < column.min()) | (values > column.max())]):
            warn(
                f"`exposure` has {examples(outside)}, but {name!r} runs from {column.min():g} to "
                f"{column.max():g} in `X`. Those risks are extrapolations.",
                ExtrapolationWarning,
                key=("exposure outside", name),
            )
    elif pd.api.types.is_string_dtype(column.dtype) and pd.api.types.is_any_real_numeric_dtype(
        values
    ):
        pass  # A laboratory's results, which a step of the model turns into numbers.
    elif absent := [value for value in values if value not in column.dropna().unique().tolist()]:
        raise ValueError(
            f"`exposure` has {examples(absent)}, but the values of {name!r} in `X` are "
            f"{examples(column.dropna().unique(), 10)}."
        )
    return X.columns[position], values.tolist()


def _chooses(estimator: Any) -> bool:
    """Whether the model holds a search or a selector, whose choice has no influence values."""
    parts = [estimator, *getattr(estimator, "get_params", dict)().values()]
    return any(
        hasattr(part, "fit") and (is_search(part) or hasattr(part, "get_support")) for part in parts
    )


def _completed(fitted: Any, X: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """The fit to each imputation, with its table; for any other model, itself and `X`."""
    fits = imputations(fitted, X)
    if fits is not None and unwrap(fitted, X)[1] is not X:
        raise ValueError(
            "The exposure cannot be set in the imputed tables, because the steps of a pipeline "
            "come first. Give the model inside `MultipleImputation` a `formula` in their place."
        )
    return fits or [(fitted, X)]


@dataclass(frozen=True, eq=False)
class _MeanRisks:
    """The cohort's mean risks under each of `values`, and lastly under people's own exposures."""

    column: Any
    values: list[Any]
    times: Floats
    start: float | None

    def __call__(self, fitted: Any, X: pd.DataFrame, y: Array) -> Floats:
        """As a scorer for `perturb`: the means, flattened."""
        outcome, means = read_outcome(y), []
        for model, table in _completed(fitted, X):
            rows, share, scenarios, start = self._scenarios(table, outcome)
            risk = predict_cumulative_risk(model, scenarios, self.times, start=start)
            means.append((share @ risk.reshape(-1, len(rows), len(self.times))).T)
        return np.mean(means, axis=0).ravel()

    def check(self, fitted: Any, X: pd.DataFrame, outcome: Outcome) -> None:
        """Predict for the rows as they are, so that warnings count those and not their copies."""
        rows, _, _, start = self._scenarios(X, outcome)
        start = start[: len(rows)] if np.ndim(start) else start
        try:
            predict_cumulative_risk(fitted, X.take(rows), self.times, start=start)
        except MissingCovariatesError as error:
            raise ValueError(
                f"A standardised risk needs everyone's risk, but {examples(error.columns)} has "
                "gaps, for which this model predicts none. Use `IPWCoxRegressor` on the sample, "
                "inside `MultipleImputation` if the sample has gaps too."
            ) from None

    def by_influence(self, fitted: Any, X: pd.DataFrame, outcome: Outcome) -> Any:
        """The means, shape (n_times, m), and their covariances; None without influence values."""
        rows, share, scenarios, start = self._scenarios(X, outcome)
        if (influence := RiskInfluence.of(fitted, scenarios, self.times, start)) is None:
            return None
        risk = influence.risk.reshape(-1, len(rows), len(self.times))
        mean = (share @ risk).T

        def through_covariates(times: slice) -> Floats:
            contributions = np.zeros((len(outcome), *mean[times].shape))
            gaps = risk[:, :, times].transpose(1, 2, 0) - mean[times]
            contributions[rows] = share[:, None, None] * gaps
            return contributions

        weight: Array = np.kron(np.eye(len(risk)), share[:, None])
        return mean, influence.covariance(weight, through_covariates)

    def _scenarios(self, X: pd.DataFrame, outcome: Outcome) -> tuple[Array, Floats, Any, Any]:
        """The rows to average, and their shares; a stack of one copy for each mean, and `start`."""
        if self.column not in X:
            raise ValueError(f"The model leaves out the exposure, {self.column!r}, as auxiliary.")
        first = outcome.units.first
        rows = first[outcome.weight[first] > 0]
        copies = np.tile(rows, len(self.values) + 1)
        scenarios, own = X.take(copies).reset_index(drop=True), X[self.column].take(rows)
        values = pd.Series(self.values).repeat(len(rows))
        if not pd.api.types.is_numeric_dtype(own) or pd.api.types.is_bool_dtype(own):
            values = values.astype(own.dtype)
        elif pd.api.types.is_bool_dtype(values):
            values = values.astype(int)
        scenarios[self.column] = pd.concat([values, own], ignore_index=True)
        start: Any = self.start
        if start is None and outcome.has_delayed_entry:
            start = outcome.follow_up.start[copies]
        return rows, outcome.weight[rows] / outcome.weight[rows].sum(), scenarios, start


def _tabulate(estimates: Floats, within: Floats, confidence: float) -> pd.DataFrame:
    """The table's columns, by the delta method and Rubin's rules.

    `estimates`, of shape (n_imputations, n_times, m), holds the results of `_MeanRisks`, and
    `within` their mean covariance.
    """
    n, mean = len(estimates), estimates.mean(axis=0)
    gaps = estimates - mean
    between = np.einsum("rti,rtj->tij", gaps, gaps) * (1 + 1 / n) / max(n - 1, 1)
    risk, identity = mean[:, :-1], np.eye(mean.shape[1])
    own, reference, observed = identity[:-1], identity[0], identity[-1]

    def errors(gradient: Floats) -> tuple[Floats, Floats]:
        """The standard errors of functions of the means, and half the widths of their intervals."""
        gradient = np.broadcast_to(gradient, (len(mean), *own.shape))
        added, rest = (
            np.einsum("tai,tij,taj->ta", gradient, v, gradient) for v in (between, within)
        )
        error = np.sqrt(np.maximum(added + rest, 0))
        z = t_quantile(confidence, added, error**2, n) if n > 1 else normal_quantile(confidence)
        return error, z * error

    def ratio_to(other: Floats) -> tuple[Floats, ...]:
        ratio = risk / (mean @ other)[:, None]
        error, margin = errors((own - ratio[:, :, None] * other) / (mean @ other)[:, None, None])
        return ratio, error, ratio * np.exp(-margin / ratio), ratio * np.exp(margin / ratio)

    # Where no event has happened the risks are 0, and their ratios NaN.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        error, margin = errors(own)
        hazard = -np.log1p(-risk)
        factor = np.exp(np.nan_to_num(margin / ((1 - risk) * hazard)))
        parts = {"risk": (risk, error, -np.expm1(-hazard / factor), -np.expm1(-hazard * factor))}
        difference, (error, margin) = risk - risk[:, :1], errors(own - reference)
        parts["difference"] = difference, error, difference - margin, difference + margin
        parts["ratio"] = ratio_to(reference)  # type: ignore[assignment]
        left, error, lower, upper = ratio_to(observed)
        parts["attributable_fraction"] = 1 - left, error, 1 - upper, 1 - lower
    return pd.DataFrame(
        {
            name + suffix: values.ravel()
            for name, part in parts.items()
            for suffix, values in zip(("", "_se", "_lower", "_upper"), part, strict=True)
        }
    )
