"""One fit for each marker of a panel."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from scipy.stats import false_discovery_control
from sklearn.utils import gen_batches

from sknccs._numerics.fitting.newton import NotEstimableError
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import run
from sknccs._protocol import add_columns, fitted_hazards, is_fixed, is_penalised
from sknccs._tables import (
    as_frame,
    codes_by_column,
    examples,
    has_row_numbers,
    is_reordered,
    read_numbers,
)
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import collected, silenced, warn, warn_once
from sknccs.design._api import measured_rows
from sknccs.models._api import (
    FEW_AT_RISK,
    FEW_PEOPLE,
    Population,
    coefficient_table,
    has_scores,
    read_test,
)
from sknccs.outcome._api import check_aligned, read_outcome, training_outcome

_MARKERS_IN_BLOCK = 256
_CELLS_IN_BLOCK = 2_000_000
_CODED = "unreliable if this is a code for missing: it "
_ROW = np.dtype(
    [
        ("coef", float),
        ("error", float),
        ("statistic", float),  # of the score test
        ("n_measured", np.int64),
        ("is_coded", bool),
        ("note", object),
    ]
)
_NOTES = {
    FEW_PEOPLE: "unreliable: it rests on a handful of people",
    FEW_AT_RISK: "biased: each case is compared with too few sampled controls",
}


def scan_markers(
    estimator: Any,
    X: Any,
    markers: Any,
    y: Array,
    *,
    per_sd: bool = True,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    progress: bool = True,
    test: str = "wald",
) -> pd.DataFrame:
    """Fit one model for each marker of a panel, adjusted for the same covariates.

    Each row is what `estimator` gives when that marker alone is added to `X`, standard error
    included. The markers are fitted in blocks, many times faster than in a loop, and a block is
    all that is held in memory beside the panel.

    A marker with gaps is fitted on the people who have it, reweighted as ``design.drop_unmeasured``
    does. That assumes that its assay fails at random among the cases, and among the controls, of a
    matching stratum. A value under the detection limit is no such gap: see `DetectionLimitImputer`.
    Markers that lack different people need separate fits, which are slower.

    Parameters
    ----------
    estimator : IPWCoxRegressor, CaseCohortCox or LangholzBorgan
        With no penalty. If it has a `formula`, that describes the adjustment, and each marker is
        added to it as a linear term.
    X : DataFrame or array of shape (n, n_features), or None
        The covariates to adjust for.
    markers : DataFrame or array of shape (n, n_markers)
        Numbers or NaN, row for row with `X` and `y`. The columns may be a MultiIndex.
    y : structured array of shape (n,)
        A design's `y`: use ``design.align``.
    per_sd : bool, default=True
        Whether effects are per standard deviation of the marker in the cohort, as the weights
        estimate it; or among the controls, if the design has no weights. If not, per unit.
    confidence : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.
    test : {"wald", "score"}, default="wald"
        The test behind `p_value` and `q_value`, as in `IPWCoxRegressor.test_terms`. The score test
        has more power in a small study. The intervals are Wald's either way.

    Returns
    -------
    DataFrame
        Indexed by `marker`, or by the levels of a MultiIndex. It has the columns of the model's
        `summary`; the Benjamini-Hochberg `q_value` among the markers that have a p-value;
        `n_measured`, the number of people in the fit; and `note`. A marker that is constant,
        categorical, collinear with `X` or separates the cases has a note in place of an estimate.
        One that rests on a handful of people in a weighted fit, or seems to hold a code such as
        -99, has both. Other notes are empty.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, scan_markers
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(random_state=0).fit_resample(*load_flchain())
    >>> markers = X[["log_kappa", "log_lambda"]]
    >>> table = scan_markers(IPWCoxRegressor(), X[["age", "sex"]], markers, y)
    >>> table["q_value"].lt(0.05).to_dict()
    {'log_kappa': True, 'log_lambda': True}
    """
    normal_quantile(confidence)
    is_score = read_test(test) == "score"
    if is_fixed(estimator) or not has_scores(estimator):
        raise TypeError(
            "`estimator` must be an `IPWCoxRegressor()`, `CaseCohortCox()` or `LangholzBorgan()`, "
            f"not {estimator!r}. To transform the covariates, give it a `formula`."
        )
    markers = as_frame(markers, "markers")
    if not markers.shape[1]:
        raise ValueError("`markers` has no columns. Give one for each marker.")
    name = "markers" if X is None else "X"
    labels = markers.columns if markers.columns.nlevels > 1 else markers.columns.rename("marker")
    markers = _with_flat_columns(markers)
    X = markers.iloc[:, :0] if X is None else _with_flat_columns(as_frame(X))
    with warn_once():
        y = training_outcome(X, y)
        outcome = read_outcome(y, need_weights=False)
        check_aligned(X, y, outcome, name)
        # A whole panel would take long: compare its first columns, and those that identify people.
        telling = markers.columns.isin([*markers.columns[:8], *X.columns, *X.index.names])
        check_aligned(markers.loc[:, telling], y, outcome, "markers")
        _check_same_order(X.index, markers.index)
        scan = _Scan(estimator, X, y, per_sd, is_score)
        scan.together  # noqa: B018  Any error or warning about the covariates comes now.
        size = int(np.clip(_CELLS_IN_BLOCK // len(y), 1, _MARKERS_IN_BLOCK))
        blocks = [markers.iloc[:, batch] for batch in gen_batches(markers.shape[1], size)]
        job = scan.fit_block
        parts = run(job, blocks, n_jobs=n_jobs, progress=progress, noun="blocks", tolerate=())
    rows = np.concatenate(parts)
    table, notes = coefficient_table(labels, rows["coef"], rows["error"], confidence), rows["note"]
    if is_score:
        table["p_value"] = chdtrc(1, rows["statistic"])
    tested, q_value = table["p_value"].notna().to_numpy(), np.full(len(table), np.nan)
    q_value[tested] = false_discovery_control(table["p_value"][tested]) if tested.any() else []
    n_measured = pd.arrays.IntegerArray(rows["n_measured"].copy(), mask=~tested)
    table = table.assign(q_value=q_value, n_measured=n_measured, note=notes.tolist())
    table.attrs["per_sd"] = bool(per_sd)
    if not tested.any():
        warn(
            f"No marker could be fitted. The first, {examples(table.index[:1])}: {notes[0]}",
            key="no marker fitted",
        )
    elif len(coded := table.index[rows["is_coded"]]):
        warn(
            f"{len(coded):,} of the markers seem to hold a code for missing or unknown, which is "
            f"used as a number: {examples(coded)}. See the column `note`, and make codes NaN.",
            key="coded markers",
        )
    return table


def _with_flat_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with tuples for labels if its columns are a MultiIndex."""
    flat = table.copy(deep=False)
    flat.columns = table.columns.to_flat_index()
    return flat


def _check_same_order(of_X: pd.Index, of_markers: pd.Index) -> None:
    """Compare the two tables' labels, which matters when `y` knows neither's."""
    if not is_reordered(of_X, of_markers):
        return
    message = (
        "`markers` has the labels of `X` in another order, but rows are paired by position. Use "
        "`markers.loc[X.index]`, or reset its index if its rows are in the order of `X` already."
    )
    # Row numbers may be those of a reset index, and the rows in the same order after all.
    if not (has_row_numbers(of_X) or has_row_numbers(of_markers)):
        raise ValueError(message)
    warn(message, key="markers in another order")


class _BatchFit(Protocol):
    """What a fit's `marker_scan` returns."""

    def fit(self, markers: Floats) -> tuple[Floats, Floats, Bools, list[str]]:
        """Each marker's coefficient and standard error, whether it failed, and a note or "".

        The single fit of a marker that failed may yet succeed, or says why not.
        """


@dataclass(frozen=True, eq=False)
class _Scan:
    """Fits the estimator to `X` and each marker in turn. Its results are arrays of `_ROW`."""

    estimator: Any
    X: pd.DataFrame
    y: Array
    per_sd: bool
    is_score: bool

    def fit_block(self, block: pd.DataFrame) -> Array:
        """Read some of the user's columns, and fit those that lack the same people together."""
        values, notes = _read_block(block)
        rows, alike = _unfitted(notes), defaultdict(list)
        for j in np.flatnonzero(notes == "").tolist():
            alike[np.isnan(values[:, j]).tobytes()].append(j)
        for gaps, columns in alike.items():
            is_missing, own = np.frombuffer(gaps, dtype=bool), values.take(columns, axis=1)
            if is_missing.any():
                rows[columns] = self._fit_measured(own, is_missing)
            else:
                rows[columns] = self._fit_complete(own, in_batch=True)
        return rows

    def _fit_measured(self, values: Floats, is_missing: Bools) -> Array:
        # The fit on everyone has given the warnings about the covariates.
        with silenced():
            try:
                kept, y = measured_rows(self.y, is_missing)
                scan = replace(self, X=self.X[kept], y=y)
                return scan._fit_complete(
                    values[kept], in_batch=self.is_score or values.shape[1] > 2
                )
            except ValueError as error:
                note = f"missing in {is_missing.sum():,} rows, and without them: {error}"
                return _unfitted([note] * values.shape[1])

    def _fit_complete(self, values: Floats, *, in_batch: bool) -> Array:
        """Fit in one batch, which costs a single fit more, and what is left one by one."""
        rows, failed = _unfitted([""] * values.shape[1]), np.ones(values.shape[1], dtype=bool)
        coef, error, notes = rows["coef"], rows["error"], rows["note"]
        if in_batch:
            coef[:], error[:], failed, notes[:] = self.together.fit(values)
        for j in np.flatnonzero(failed).tolist():
            coef[j], error[j], notes[j] = self._fit_single(values[:, j])
        if self.is_score:
            rows["statistic"] = self._score_statistics(values)
        for j, found in codes_by_column(values).items():
            rows["is_coded"][j], notes[j] = (
                True,
                "; ".join(filter(None, [_CODED + found, notes[j]])),
            )
        share, rows["n_measured"] = self._people
        if self.per_sd:
            sd = np.sqrt(share @ np.square(values - share @ values))
            notes[(sd == 0) & ~np.isnan(coef)] = "constant among the controls"
            sd[sd == 0] = np.nan
            coef *= sd
            error *= sd
        return rows

    @cached_property
    def _people(self) -> tuple[Floats, int]:
        """Each row's share in the cohort's standard deviations, and the number of people."""
        outcome = read_outcome(self.y, need_weights=False)
        weight = Population(outcome).weights("cohort")
        return weight / weight.sum(), len(np.unique(outcome.subject))

    def _with_marker(self, marker: Floats) -> tuple[Any, pd.DataFrame, str]:
        """An unfitted model, its table, and the marker's name in that."""
        model, X, (name,) = add_columns(self.estimator, self.X, marker[:, None], ["marker"])
        return model, X, name

    def _fit(self, marker: Floats) -> tuple[Any, int]:
        """The fitted model, and the position of the marker's coefficient."""
        model, X, name = self._with_marker(marker)
        return model.fit(X, self.y), model.coef_names_.tolist().index(name)

    def _fit_single(self, marker: Floats) -> tuple[float, float, str]:
        """The marker's coefficient, standard error and note."""
        with collected() as messages:
            try:
                model, j = self._fit(marker)
            except NotEstimableError as error:
                # The fault may be a covariate's, among those who have this marker.
                is_own = self._with_marker(marker)[2] in error.columns
                return np.nan, np.nan, error.reason if is_own else error.problem
            except ValueError as error:
                return np.nan, np.nan, str(error)
            coef, standard_error = model.coef_[j], model.standard_errors_[j]
        if np.isnan(coef):
            return coef, np.nan, "constant within the matched sets"
        keys, name = [key for _, key in messages if isinstance(key, tuple)], model.coef_names_[j]
        notes = [_NOTES[key[0]] for key in keys if key[0] in _NOTES and name in key[1]]
        return coef, standard_error, "; ".join(notes)

    @cached_property
    def _noise_fit(self) -> tuple[Any, int]:
        """A fit with noise for a marker, and the position of that. `X` may have no columns."""
        model, j = self._fit(np.random.default_rng(0).uniform(size=len(self.y)))
        if is_penalised(model):
            raise ValueError(
                "`estimator` is penalised, so it has no standard errors or p-values. Scan with "
                "`alpha=0`."
            )
        terms = model.coef_names_[fitted_hazards(model).covariates.uses[:, -1]].tolist()
        if others := [term for term in terms if term != model.coef_names_[j]]:
            raise ValueError(
                f"`formula` would put each marker in more terms than its own: {examples(others)}. "
                "A scan adds one linear term. Name only the columns of `X` in `formula`, with no "
                "`.` in an interaction."
            )
        return fitted_hazards(model).fit, j

    @cached_property
    def together(self) -> _BatchFit:
        fit, column = self._noise_fit
        return fit.marker_scan(column)

    def _score_statistics(self, values: Floats) -> Floats:
        fit, column = self._noise_fit
        likelihood = fit.likelihood_for(values)
        if values.shape[1] > 1 and likelihood is not fit.likelihood_for(values[:, :0]):
            # Some of these markers need another likelihood than the rest do.
            halves = np.array_split(values, 2, axis=1)
            return np.concatenate([self._score_statistics(half) for half in halves])
        return likelihood.without(np.array([column])).test_each(likelihood.standardised(values))


def _unfitted(notes: Any) -> Array:
    rows = np.zeros(len(notes), _ROW)
    rows["coef"] = rows["error"] = rows["statistic"] = np.nan
    rows["note"] = notes
    return rows


def _read_block(block: pd.DataFrame) -> tuple[Floats, Array]:
    """The markers as a matrix, and for each the reason why it cannot be fitted, or ""."""
    notes = np.full(block.shape[1], "", dtype=object)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in set(block.dtypes)):
        values = block.to_numpy(dtype=float)
    else:
        values = np.full(block.shape, np.nan)
        for j, kind in enumerate(block.dtypes):
            if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) > 2:
                notes[j] = "categorical: give numbers for a trend, or one column for each level"
                continue
            column = block.iloc[:, j]
            try:
                if (present := column.notna().to_numpy()).any():
                    values[present, j] = read_numbers(column[present], "it")
            except (TypeError, ValueError) as error:
                notes[j] = str(error)
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    notes[(notes == "") & np.isnan(least)] = "missing for everyone"
    notes[least == most] = "constant"
    for j in np.flatnonzero(np.isinf(least) | np.isinf(most)).tolist():
        n_infinite = np.isinf(values[:, j]).sum()
        notes[j] = f"infinite in {n_infinite:,} of {len(values):,} rows, as is the log of 0"
    return values, notes
