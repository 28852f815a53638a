"""Filling in the results that lie beyond an assay's limits of detection."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.fitting.newton import NewtonSearch
from sknccs._tables import column_positions, examples, read_assay
from sknccs._typing import Array, Floats
from sknccs._warnings import warn
from sknccs.exceptions import NoDesignWarning
from sknccs.models._formula.population import Population
from sknccs.models._laboratory.base import AssayTransformer

_FEW_MARKERS = 20  # up to which each marker also helps to predict the others
_ROUNDING = 1e-6  # of a result that was stored as float32, relative to its limit
_LOG_ROOT_2_PI = np.log(2 * np.pi) / 2


class DetectionLimitImputer(AssayTransformer):
    """Replace results such as "<0.05" with their expected values, given the other columns.

    The limit itself, or half of it, in place of such results biases hazard ratios. Here each
    marker's logarithm gets a censored normal regression on the other columns, weighted to the
    cohort. A result beyond a limit becomes the mean of that normal distribution beyond it. No
    outcome enters, so new people are filled in as the study's were.

    It reads ``"<0.05"``, ``"< 0,05"`` and ``">500"``, in which each result states its own limit.
    With `limits` it also reads ``"<LOD"``, ``"<LLOQ"``, ``"BDL"`` and ``"ND"``, in any letter case,
    and numbers at or under the limit. A blank is a failed assay, and stays missing.

    Parameters
    ----------
    columns : column name or position, or a list of them
        The assayed columns. Up to 20 of them also help to predict each other.
    limits : float, str, dict or Series, optional
        The lower limit: a number, or the name of a column of `X` that gives each row's, as when
        limits differ by plate. A dict or a Series gives either for each of `columns`. Columns of
        limits are dropped from the output.
    log : bool, default=True
        Whether it is the logarithms that are about normal. The output is in the original unit
        either way, so take the log afterwards, as with ``formula="log(marker)"``.
    covariates : list of columns, optional
        The columns that predict the markers. By default all the others but dates and labels. A
        column of plates should be text or categorical.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Warns
    -----
    SknccsWarning
        If most of a column's results are beyond its limits.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import DetectionLimitImputer, full_cohort, make_outcome
    >>> X = pd.DataFrame({"crp": ["0.9", "<0.5", "2.4", "1.3", None, "0.6", "<0.5", "3.1"]})
    >>> y = full_cohort(make_outcome([1, 0, 1, 0, 0, 1, 0, 0], [1, 2, 3, 4, 5, 6, 7, 8]))
    >>> imputer = DetectionLimitImputer("crp").fit(X, y)
    >>> imputer.transform(X)["crp"].round(1).tolist()
    [0.9, 0.3, 2.4, 1.3, nan, 0.6, 0.3, 3.1]
    >>> imputer.summary()[["n_measured", "n_below", "n_above", "n_missing"]]
            n_measured  n_below  n_above  n_missing
    column
    crp              5        2        0          1
    """

    def __init__(
        self, columns: Any, *, limits: Any = None, log: bool = True, covariates: Any = None
    ) -> None:
        self.columns = columns
        self.limits = limits
        self.log = log
        self.covariates = covariates

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the regressions, with the weights in `y`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`; after a sampler in a pipeline, the cohort's.

        Returns
        -------
        self
        """
        self._fit(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit` and then `transform`, reading the results only once."""
        return self._transform(X, *self._fit(X, y))

    def _fit(self, X: Any, y: Any) -> tuple[pd.DataFrame, Floats, Array]:
        """Returns the table and its `_censored` results."""
        frame, outcome = self._read_training(X, y)
        if outcome is None:
            warn(
                "DetectionLimitImputer got no `y`, so it learns from the sample and not the "
                "cohort. Pass the design's `y`.",
                NoDesignWarning,
            )
        weight = np.ones(len(frame)) if outcome is None else Population(outcome).weights("cohort")
        self._read_limits(frame)
        self._predictors = self._learn_predictors(frame)
        values, side = self._censored(frame)
        scaled = self._scaled(values)
        self._count(scaled, side, weight)
        matrix, weight = self._predictors.matrix(frame), weight / weight.mean()
        first = _CensoredRegression(matrix, weight)
        self._fits = [[first.fit(*marker) for marker in zip(scaled, side, strict=True)]]
        if 1 < len(scaled) <= _FEW_MARKERS:
            # A second round adds the other markers, as the first filled them in.
            filled = _filled(scaled, side, self._fits[0], lambda _: matrix, log=False)
            self._spread = np.nanmean(filled, axis=1), np.nanstd(filled, axis=1)
            with_others = self._with_others(matrix, filled)
            markers = enumerate(zip(scaled, side, strict=True))
            self._fits += [
                [_CensoredRegression(with_others(j), weight).fit(*m) for j, m in markers]
            ]
        return frame, values, side

    def transform(self, X: Any) -> Any:
        """Give the assayed columns as numbers, with the results beyond a limit filled in.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        DataFrame or array
            `X` without any columns of limits. Measured results are unchanged.
        """
        frame = self._read_new(X)
        return self._transform(X, frame, *self._censored(frame))

    def _transform(self, X: Any, frame: pd.DataFrame, values: Floats, side: Array) -> Any:
        matrix = self._predictors.matrix(frame)
        fits, predictors = self._fits[0], lambda _: matrix
        if len(self._fits) > 1:
            first = _filled(values, side, fits, predictors, self.log)
            fits, predictors = self._fits[1], self._with_others(matrix, self._scaled(first))
        return self._written(X, frame, _filled(values, side, fits, predictors, self.log))

    def summary(self) -> pd.DataFrame:
        """Count the kinds of result in the training data.

        Returns
        -------
        DataFrame
            One row for each of `columns`, with the counts `n_measured`, `n_below`, `n_above` and
            `n_missing`. `share_beyond` is the estimated share of the cohort beyond a limit.
        """
        check_is_fitted(self)
        return self._summary.copy()

    def _scaled(self, values: Floats) -> Floats:
        return np.log(values) if self.log else values

    def _read_limits(self, frame: pd.DataFrame) -> None:
        """Set `_limits`: for each marker a number, NaN, or the position of its column of limits."""
        limits = [self.limits] * len(self._markers)
        if hasattr(self.limits, "keys"):
            given = dict(self.limits)
            if unknown := [label for label in given if label not in self._labels]:
                raise ValueError(
                    f"`limits` names {examples(unknown)}, which is not among `columns`. For limits "
                    "that differ by batch, put them in a column of `X` and give its name."
                )
            limits = [given.get(label) for label in self._labels]
        named = {limit for limit in limits if isinstance(limit, str)}
        if not all(isinstance(limit, str | Real | None) for limit in limits):
            raise ValueError(
                "`limits` must be a number, the name of a column of `X`, or a dict that gives "
                f"either for each of `columns`, not {self.limits!r}."
            )
        position = {name: column_positions(frame.columns, name, "limits")[0] for name in named}
        self._dropped = sorted(position.values())
        self._limits = np.array([np.nan if v is None or v in named else v for v in limits], float)
        self._limit_columns = {j: position[v] for j, v in enumerate(limits) if v in named}

    def _censored(self, frame: pd.DataFrame) -> tuple[Floats, Array]:
        """Each result, or the limit that it is beyond, and its side. A row for each marker."""
        values, side = self._results(frame)
        limit = self._limits[:, None]
        if self._limit_columns:
            limit = np.repeat(limit, len(frame), axis=1)
            read = {k: read_assay(frame.iloc[:, k], "`limits`")[0] for k in self._dropped}
            for j, k in self._limit_columns.items():
                limit[j] = read[k]
        under = (side == 0) & (values <= limit + _ROUNDING * np.abs(limit))
        np.copyto(values, limit, where=under | ((side < 0) & np.isnan(values)))
        side[under] = -1
        if (unstated := ((side != 0) & np.isnan(values)).any(axis=1)).any():
            raise ValueError(
                f'{examples(self._labels[unstated])} has results such as "<LOD" or "ND", which do '
                "not state their limit. Give the lower limit in `limits`, and write an upper one "
                'as in ">500". If "ND" means "not done", make those cells blank.'
            )
        if self.log and (unloggable := (values <= 0).any(axis=1)).any():
            raise ValueError(
                f"{examples(self._labels[unloggable])} has values or limits of 0 or less, which "
                "have no logarithm. If they mean that nothing was detected, give the assay's limit "
                "in `limits`; if the results are logarithms already, use `log=False`."
            )
        return values, side

    def _count(self, values: Floats, side: Array, weight: Floats) -> None:
        """Make the summary, and check that each marker has enough measured results."""
        missing = np.isnan(values)
        measured = ~missing & (side == 0)
        kinds = {"n_measured": measured, "n_below": side < 0, "n_above": side > 0}
        counts = {name: np.count_nonzero(kind, axis=1) for name, kind in kinds.items()}
        counts["n_missing"] = np.count_nonzero(missing, axis=1)
        counted = measured & (weight > 0)
        first = np.take_along_axis(values, counted.argmax(axis=1)[:, None], axis=1)
        if (flat := ~(counted & (values != first)).any(axis=1)).any():
            raise ValueError(
                f"{examples(self._labels[flat])} has fewer than two different measured results in "
                f"its {len(weight):,} sample(s), so nothing shows what lies beyond the limit. Drop "
                "the column, or use whether it was detected as a yes/no covariate."
            )
        share = 1 - np.divide(*(np.einsum("mi,i->m", k, weight) for k in (measured, ~missing)))
        self._summary = pd.DataFrame(counts, self._labels.rename("column")).assign(
            share_beyond=share
        )
        if (share > 0.5).any():
            warn(
                f"Most results of {examples(self._labels[share > 0.5])} are beyond the limit of "
                "detection, so their values rest on the assumed normal distribution. Use whether "
                "the marker was detected, or groups whose lowest is those under the limit.",
                key=("mostly beyond the limit", *self._labels[share > 0.5]),
            )

    def _with_others(self, matrix: Floats, filled: Floats) -> Any:
        """A function that gives the predictors of marker j: `matrix` and the other markers."""
        mean, sd = self._spread
        markers = np.nan_to_num((filled.T - mean) / sd)
        return lambda j: np.hstack([matrix, np.delete(markers, j, axis=1)])


class _NormalFit(NamedTuple):
    """A marker is normal, with the mean ``predictors @ coef`` and the standard deviation `sd`."""

    coef: Floats
    sd: float


def _filled(
    values: Floats, side: Array, fits: list[_NormalFit], predictors: Any, log: bool
) -> Floats:
    """A copy with the mean beyond each limit. ``predictors(j)`` is the matrix of marker j.

    With `log`, the fits describe the logarithms of `values`.
    """
    filled = values.copy()
    for j, (coef, sd) in enumerate(fits):
        rows = np.flatnonzero(side[j])
        mean, sign, limit = (predictors(j) @ coef)[rows], side[j][rows], values[j][rows]
        z = sign * (mean - (np.log(limit) if log else limit)) / sd
        mean += sign * sd * np.exp(-(z**2) / 2 - _LOG_ROOT_2_PI - log_ndtr(z))
        filled[j][rows] = np.exp(mean) if log else mean
    return filled


class _Point(NamedTuple):
    value: float
    score: Floats
    information: Floats


class _CensoredRegression:
    """Weighted normal regressions of censored markers on one matrix, whose first column is 1.

    The parameters are ``coef / sd`` and ``1 / sd``, in which the likelihood is concave (Olsen
    1978). A ridge worth one row keeps the coefficient of a level with no measured result finite.
    """

    def __init__(self, matrix: Floats, weight: Floats) -> None:
        self._matrix, self._weight = matrix, weight
        self._gram = (matrix.T * weight) @ matrix
        self._ridge = np.diag(np.r_[0, np.ones(matrix.shape[1] - 1), 0])

    def fit(self, values: Floats, side: Array) -> _NormalFit:
        """`values` holds the limit of each censored result, and NaN for a gap."""
        other, beyond = np.flatnonzero((side != 0) | np.isnan(values)), np.flatnonzero(side)
        weight = self._weight.copy()
        weight[other] = 0
        n, values = weight.sum(), np.where(np.isnan(values), 0, values)
        center = weight @ values / n
        values -= center
        scale = np.sqrt(weight @ values**2 / n)
        values /= scale
        # A measured row's standardised residual is [-predictors, value] @ parameters.
        squares, left_out = np.empty_like(self._ridge), self._matrix.take(other, axis=0)
        squares[:-1, :-1] = self._gram - (left_out.T * self._weight[other]) @ left_out
        squares[-1, :-1] = squares[:-1, -1] = -(weight * values) @ self._matrix
        squares[-1, -1] = n
        rows = np.vstack([self._matrix.take(beyond, axis=0).T, -values[beyond]])
        rows = (np.ascontiguousarray(rows) * side[beyond]).T
        row_weight = self._weight[beyond]

        def evaluate(theta: Floats) -> _Point:
            if theta[-1] <= 0:
                return _Point(-np.inf, theta, squares)
            z, pull = rows @ theta, squares @ theta
            log_chance = log_ndtr(z)
            mills = np.exp(-(z**2) / 2 - _LOG_ROOT_2_PI - log_chance)
            score = (row_weight * mills) @ rows - pull
            information = squares + (rows.T * (row_weight * mills * (mills + z))) @ rows
            score[-1] += n / theta[-1]
            information[-1, -1] += n / theta[-1] ** 2
            value = n * np.log(theta[-1]) - theta @ pull / 2 + row_weight @ log_chance
            return _Point(value, score, information)

        # The start is least squares, with each censored result at its limit.
        naive = squares + (rows.T * row_weight) @ rows + self._ridge
        start = np.append(np.linalg.solve(naive[:-1, :-1], -naive[:-1, -1]), 1.0)
        start *= np.sqrt(n / max(start @ naive @ start, _ROUNDING))
        theta = NewtonSearch(evaluate, start).converge(self._ridge, 1e-3).coef
        coef = theta[:-1] * scale / theta[-1]
        coef[0] += center
        return _NormalFit(coef, scale / theta[-1])
