"""One fit for each marker of a panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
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
from sknccs._warnings import collected, warn, warn_once
from sknccs.models._api import (
    FEW_AT_RISK,
    FEW_PEOPLE,
    Population,
    coefficient_table,
    has_scores,
)
from sknccs.outcome._api import check_aligned, read_outcome, training_outcome

_MARKERS_IN_BLOCK = 256
_CELLS_IN_BLOCK = 2_000_000
_CODED = "unreliable if this is a code for missing: it "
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
) -> pd.DataFrame:
    """Fit one model for each marker of a panel, adjusted for the same covariates.

    Each row is what `estimator` gives when that marker alone is added to `X`, standard error
    included. The markers are fitted in blocks, many times faster than in a loop, and a block is
    all that is held in memory beside the panel.

    Parameters
    ----------
    estimator : IPWCoxRegressor, CaseCohortCox or LangholzBorgan
        With no penalty. If it has a `formula`, that describes the adjustment, and each marker is
        added to it as a linear term.
    X : DataFrame or array of shape (n, n_features), or None
        The covariates to adjust for.
    markers : DataFrame or array of shape (n, n_markers)
        Numbers, row for row with `X` and `y`.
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

    Returns
    -------
    DataFrame
        Indexed by `marker`, with the columns of the model's `summary`, the Benjamini-Hochberg
        `q_value` among the markers that have a p-value, and `note`. A marker that is constant,
        incomplete, categorical, collinear with `X` or separates the cases has a note in place of
        numbers. One that rests on a handful of people in a weighted fit, or seems to hold a code
        such as -99, has both. Other notes are empty.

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
    if is_fixed(estimator) or not has_scores(estimator):
        raise TypeError(
            "`estimator` must be an `IPWCoxRegressor()`, `CaseCohortCox()` or `LangholzBorgan()`, "
            f"not {estimator!r}. To transform the covariates, give it a `formula`."
        )
    markers = as_frame(markers, "markers")
    if not markers.shape[1]:
        raise ValueError("`markers` has no columns. Give one for each marker.")
    name = "markers" if X is None else "X"
    X = markers.iloc[:, :0] if X is None else as_frame(X)
    with warn_once():
        y = training_outcome(X, y)
        outcome = read_outcome(y, need_weights=False)
        check_aligned(X, y, outcome, name)
        # A whole panel would take long: compare its first columns, and those that identify people.
        telling = markers.columns.isin([*markers.columns[:8], *X.columns, *X.index.names])
        check_aligned(markers.loc[:, telling], y, outcome, "markers")
        _check_same_order(X.index, markers.index)
        scan = _Scan.prepare(estimator, X, y, Population(outcome).weights("cohort"), per_sd)
        size = int(np.clip(_CELLS_IN_BLOCK // len(y), 1, _MARKERS_IN_BLOCK))
        blocks = [markers.iloc[:, batch] for batch in gen_batches(markers.shape[1], size)]
        results = run(scan, blocks, n_jobs=n_jobs, progress=progress, noun="blocks", tolerate=())
    coef, error, notes, is_coded = (np.concatenate(parts) for parts in zip(*results, strict=True))
    table = coefficient_table(markers.columns.rename("marker"), coef, error, confidence)
    tested, q_value = table["p_value"].notna().to_numpy(), np.full(len(table), np.nan)
    q_value[tested] = false_discovery_control(table["p_value"][tested]) if tested.any() else []
    table = table.assign(q_value=q_value, note=notes.tolist())
    table.attrs["per_sd"] = bool(per_sd)
    if not tested.any():
        warn(
            f"No marker could be fitted. The first, {examples(table.index[:1])}: {notes[0]}",
            key="no marker fitted",
        )
    elif len(coded := table.index[is_coded]):
        warn(
            f"{len(coded):,} of the markers seem to hold a code for missing or unknown, which is "
            f"used as a number: {examples(coded)}. See the column `note`, and make codes NaN.",
            key="coded markers",
        )
    return table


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


@dataclass(frozen=True, eq=False)
class _SingleFit:
    """Fits the estimator to `X` and one marker."""

    estimator: Any
    X: pd.DataFrame
    y: Array

    def fit(self, marker: Floats) -> tuple[Any, int]:
        """The fitted model, and the position of the marker's coefficient."""
        model, X, (name,) = add_columns(self.estimator, self.X, marker[:, None], ["marker"])
        return model.fit(X, self.y), model.coef_names_.tolist().index(name)

    def fit_noise(self) -> tuple[Any, int]:
        """`fit` with noise for a marker, so that any error or warning is about the rest."""
        model, j = self.fit(np.random.default_rng(0).uniform(size=len(self.y)))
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
        return model, j

    def row(self, marker: Floats) -> tuple[float, float, str]:
        """The marker's coefficient, standard error and note."""
        with collected() as messages:
            try:
                model, j = self.fit(marker)
            except NotEstimableError as error:
                return np.nan, np.nan, error.reason
            except ValueError as error:
                return np.nan, np.nan, str(error)
            coef, standard_error = model.coef_[j], model.standard_errors_[j]
        if np.isnan(coef):
            return coef, np.nan, "constant within the matched sets"
        keys, name = [key for _, key in messages if isinstance(key, tuple)], model.coef_names_[j]
        notes = [_NOTES[key[0]] for key in keys if key[0] in _NOTES and name in key[1]]
        return coef, standard_error, "; ".join(notes)


class _BatchFit(Protocol):
    """What a fit's `marker_scan` returns."""

    def fit(self, markers: Floats) -> tuple[Floats, Floats, Bools, list[str]]:
        """Each marker's coefficient and standard error, whether it failed, and a note or "".

        A marker that failed has NaN for both. The single fit may yet succeed, or says why not.
        """


@dataclass(frozen=True, eq=False)
class _Scan:
    """Fits a block of markers: together where that succeeds, and the rest one by one."""

    single: _SingleFit
    together: _BatchFit
    share: Floats | None  # of each row in the standard deviation; None for effects per unit

    @classmethod
    def prepare(
        cls, estimator: Any, X: pd.DataFrame, y: Array, weight: Floats, per_sd: bool
    ) -> _Scan:
        single = _SingleFit(estimator, X, y)
        model, column = single.fit_noise()
        together = fitted_hazards(model).fit.marker_scan(column)
        return cls(single, together, weight / weight.sum() if per_sd else None)

    def __call__(self, block: pd.DataFrame) -> tuple[Floats, Floats, Array, Bools]:
        """Each marker's coefficient, standard error and note, and whether it holds a code."""
        values, notes = _read_block(block)
        usable = np.flatnonzero(notes == "")
        values = values.take(usable, axis=1)
        coef, error = np.full((2, len(notes)), np.nan)
        coef[usable], error[usable], failed, notes[usable] = self.together.fit(values)
        for j in np.flatnonzero(failed).tolist():
            coef[usable[j]], error[usable[j]], notes[usable[j]] = self.single.row(values[:, j])
        is_coded = np.zeros(len(notes), dtype=bool)
        for j, found in codes_by_column(values).items():
            is_coded[usable[j]] = True
            notes[usable[j]] = "; ".join(filter(None, [_CODED + found, notes[usable[j]]]))
        if self.share is not None:
            sd = np.sqrt(self.share @ np.square(values - self.share @ values))
            notes[usable[(sd == 0) & ~np.isnan(coef[usable])]] = "constant among the controls"
            sd[sd == 0] = np.nan
            coef[usable] *= sd
            error[usable] *= sd
        return coef, error, notes, is_coded


def _read_block(block: pd.DataFrame) -> tuple[Floats, Array]:
    """The markers as a matrix, and for each the reason why it cannot be fitted, or ""."""
    notes = np.full(block.shape[1], "", dtype=object)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in set(block.dtypes)):
        values = block.to_numpy(dtype=float)
    else:
        values = np.zeros(block.shape)
        for j, kind in enumerate(block.dtypes):
            if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) > 2:
                notes[j] = "categorical: give numbers for a trend, or one column for each level"
                continue
            try:
                values[:, j] = read_numbers(block.iloc[:, j], "it")
            except (TypeError, ValueError) as error:
                notes[j] = str(error)
    unread, n_absent = notes != "", len(values) - np.isfinite(values).sum(axis=0)
    notes[~unread & (values == values[0]).all(axis=0)] = "constant"
    for j in np.flatnonzero(n_absent).tolist():
        notes[j] = (
            f"missing or infinite in {n_absent[j]:,} of {len(values):,} rows: use "
            "`design.drop_unmeasured` or `MultipleImputation`"
        )
    return values, notes
