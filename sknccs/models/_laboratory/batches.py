"""Removing the shifts between a laboratory's plates."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth
from scipy.special import fdtrc
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from sknccs._tables import column_positions, examples, match_levels, missing_cells, read_groups
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning, ExtrapolationWarning, NoDesignWarning
from sknccs.models._laboratory.base import AssayTransformer
from sknccs.outcome._api import Outcome

_CELLS_AT_ONCE = 2_000_000
_SINGULAR = 1e-9


class BatchCorrector(AssayTransformer):
    """Take each plate's shift off the markers that were measured on it.

    A matched set shares a plate, so a plate's shift cancels in `LangholzBorgan`. In every weighted
    fit and score it is noise, which pulls hazard ratios towards 1. Adjusting or stratifying for
    the plate in the model is biased too. Put this step in front of the model instead.

    Each marker is regressed, without weights, on the batch, the other columns, the event, the time
    and their product. The batches' effects are shrunk by a ridge of ``mean batch size / (F - 1)``,
    where F is their test statistic, so a marker with F up to 1 is left as it is.

    Parameters
    ----------
    batch : column name or position
        The column of `X` that says on which plate, or in which run, each row was assayed. It is
        dropped from the output. A result whose batch is blank gets no shift, and a warning.
    columns : column name or position, or a list of them
        Every marker that was measured in these batches. One that is left out would be adjusted
        for, and its own shifts would pass to the others. A blank stays blank.
    log : bool, default=False
        Whether a batch multiplies the results by a factor. The shifts are then those of the
        logarithms, and the output is in the original unit.
    covariates : list of columns, optional
        The columns to adjust for, so that their effects are not taken for the batches'. By default
        all the others but dates and labels. They should include the matching variables.

    Attributes
    ----------
    effects_ : DataFrame of shape (n_batches, n_markers)
        The shifts that `transform` subtracts.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from sknccs import BatchCorrector, IPWCoxRegressor, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> X, y = NCCSampler(2, random_state=0).fit_resample(cohort[["age", "sex", "log_kappa"]], y)
    >>> rng = np.random.default_rng(0)
    >>> X["plate"] = rng.integers(25, size=len(X))
    >>> X["log_kappa"] += rng.normal(0, 0.5, 25)[X["plate"]]
    >>> model = make_pipeline(BatchCorrector("plate", "log_kappa"), IPWCoxRegressor()).fit(X, y)
    >>> model[0].summary()["variance_share"].round(1).tolist()
    [0.4]
    """

    _fewest_columns = 2

    def __init__(
        self, batch: Any, columns: Any, *, log: bool = False, covariates: Any = None
    ) -> None:
        self.batch = batch
        self.columns = columns
        self.log = log
        self.covariates = covariates

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the shifts.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`; after a sampler in a pipeline, the cohort's.

        Returns
        -------
        self
        """
        frame, outcome = self._read_training(X, y)
        self._dropped = column_positions(frame.columns, self.batch, "batch")
        if len(self._dropped) != 1:
            raise ValueError(
                f"`batch` must be one column of `X`, not {self.batch!r}. If plates are numbered "
                "within runs, join the two columns into one."
            )
        adjusters = self._learn_predictors(frame).matrix(frame)
        values = self._values(frame)
        rows, batch, levels = self._batches(frame, values)
        if not len(rows):
            raise ValueError("No row of `X` has both a batch and a result: all are missing (NaN).")
        weight = np.ones(len(rows))
        if outcome is None:
            warn(
                "BatchCorrector got no `y`, so a plate that holds more cases than others looks "
                "shifted. Pass the design's `y`.",
                NoDesignWarning,
            )
        else:
            weight, case, terms = _outcome_terms(outcome.take(rows), batch)
            if 1 < len(levels) < weight.sum():
                _check_cases_are_mixed(case, batch, weight)
            adjusters = np.hstack([adjusters, np.zeros((len(frame), terms.shape[1]))])
            adjusters[rows, -terms.shape[1] :] = terms
        regression = _BatchRegression(adjusters[rows], batch, weight)
        at_once = max(1, _CELLS_AT_ONCE // max(len(rows), regression.cells_per_marker))
        parts = [
            regression.fit(values[markers][:, rows].T)
            for markers in gen_batches(len(values), at_once)
        ]
        effects, statistics = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        self._summary = pd.DataFrame(
            statistics.T, self._labels.rename("column"), ["variance_share", "statistic", "p_value"]
        )
        if len(levels) > 1 and self._summary["statistic"].isna().all():
            warn(
                f"The {len(levels):,} batches are too small, or follow from the other columns, so "
                "no shift can be estimated and nothing is corrected. Check `batch`, and leave any "
                "column that describes the batches out of `covariates`.",
                DesignWarning,
                key=("batches not estimable", *self._dropped),
            )
        self.effects_ = pd.DataFrame(effects, levels, self._labels)
        return self

    def transform(self, X: Any) -> Any:
        """Subtract the shifts, and drop the column of batches.

        A batch that `fit` did not see gets no shift, and an `ExtrapolationWarning`. So does a
        table without the column of batches.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        DataFrame or array of shape (n, n_features - 1)
        """
        frame = self._read_new(X)
        values = self._values(frame)
        rows, batch, levels = self._batches(frame, values)
        known = match_levels(levels, self.effects_.index)
        if (known < 0).any():
            warn(
                f"{np.count_nonzero(known[batch] < 0):,} rows of `X` are in batches that `fit` did "
                f"not see ({examples(levels[known < 0])}), and get no correction. If those batches "
                "are shifted, fit the corrector to a table that includes them.",
                ExtrapolationWarning,
                key=("unseen batch", *self._dropped),
            )
        place = np.full(len(frame), -1)
        place[rows] = known[batch]
        effects = np.column_stack([self.effects_.to_numpy().T, np.zeros(len(values))])
        values -= effects[:, place]
        return self._written(X, frame, np.exp(values) if self.log else values)

    def summary(self) -> pd.DataFrame:
        """Tabulate how much the batches differ.

        Returns
        -------
        DataFrame
            One row for each of `columns`. `variance_share` is the variance between batches, beyond
            chance and the other columns, over the marker's whole variance in the sample.
            `statistic` and `p_value` are those of the F test that the batches are alike.
        """
        check_is_fitted(self)
        return self._summary.copy()

    def _values(self, frame: pd.DataFrame) -> Floats:
        values, side = self._results(frame)
        if side.any():
            raise ValueError(
                f"{examples(self._labels[side.any(axis=1)])} has results beyond a limit of "
                "detection, given as text. Put `DetectionLimitImputer` before `BatchCorrector`."
            )
        if self.log and (unloggable := (values <= 0).any(axis=1)).any():
            raise ValueError(
                f"{examples(self._labels[unloggable])} has values of 0 or less, which have no "
                "logarithm. Use `log=False` or, if they are under a limit of detection, put "
                "`DetectionLimitImputer` first, with `limits`."
            )
        return np.log(values) if self.log else values

    def _batches(self, frame: pd.DataFrame, values: Floats) -> tuple[Ints, Ints, pd.Index]:
        """The rows that have a result and a batch, the batch of each, and the batches' labels."""
        column, assayed = frame.iloc[:, self._dropped[0]], ~np.isnan(values).all(axis=0)
        blank = missing_cells(column)
        if n := np.count_nonzero(assayed & blank):
            warn(
                f"{n:,} rows of `X` have results but no batch, and get no correction. Fill in "
                "`batch`, or give those rows a batch of their own.",
                ExtrapolationWarning,
                key=("blank batch", *self._dropped),
            )
        rows = np.flatnonzero(assayed & ~blank)
        if not len(rows):
            return rows, rows, pd.Index([])
        batch, levels = read_groups(column.iloc[rows], "`batch`")
        return rows, batch, levels.rename(column.name)


def _outcome_terms(outcome: Outcome, batch: Ints) -> tuple[Floats, Bools, Floats]:
    """Each row's share of one assay, whether it is a case's, and the regression's outcome terms.

    A person's rows in one batch count as one assay, with the person's last time and any event.
    """
    follow_up = outcome.follow_up
    person = np.arange(len(outcome)) if outcome.person is None else outcome.person
    assay = pd.factorize(person * (batch.max() + 1) + batch)[0]
    rows = pd.DataFrame(
        {"cause": follow_up.cause, "time": follow_up.time, "entry": -follow_up.start}
    )
    cause, *times = np.nan_to_num(rows.groupby(person).transform("max").to_numpy().T)
    events = (cause[:, None] == np.unique(cause[cause > 0])).astype(float)
    scaled = [(time - time.mean())[:, None] / (time.std() or 1) for time in times]
    terms = np.hstack([events, *scaled, *(events * time for time in scaled)])
    return 1 / np.bincount(assay)[assay], cause > 0, terms


def _check_cases_are_mixed(case: Bools, batch: Ints, weight: Floats) -> None:
    """Refuse batches that separate the cases from the controls, and warn if they mostly do."""
    size = np.bincount(batch, weight)
    share, overall = np.bincount(batch, weight * case) / size, np.average(case, weights=weight)
    if case.all() or not case.any():
        return
    # The information on the difference between cases and controls that lies within batches.
    within = size @ (share * (1 - share)) / (size.sum() - len(size)) / (overall * (1 - overall))
    way_out = (
        "a difference between plates cannot be told from one between cases and controls. Assay "
        "some of both again on the same plates; `design.plate_layout` keeps each set together."
    )
    if within < _SINGULAR:
        raise ValueError(
            f"No batch holds both cases and controls, so no correction is possible: {way_out}"
        )
    if within < 0.5:
        warn(
            "Cases and controls were mostly assayed in different batches, so no reliable "
            f"correction is possible, and the hazard ratios may be biased: {way_out}",
            DesignWarning,
            key="cases and controls in different batches",
        )


class _BatchRegression:
    """Least squares of many markers on fixed adjusters and on batches with a ridge.

    The batches' indicators are never formed. With n_b the size of batch b, s_b its sum of the
    adjusters, t_b its sum of the marker and k_b = 1 / (n_b + ridge), the adjusters' coefficients
    solve ``(C'C - sum k_b s_b s_b') beta = C'y - sum k_b s_b t_b``, and a batch's effect is
    ``k_b (t_b - s_b beta)``.
    """

    def __init__(self, adjusters: Floats, batch: Ints, weight: Floats) -> None:
        self._C, self._weight = orth(adjusters, 1e-7), weight[:, None]
        n, width = self._C.shape
        members = sparse.csr_array((np.ones(n), (batch, np.arange(n))))
        self._members = members
        self._sums = sparse.vstack([members * column for column in self._C.T], format="csr")
        self.cells_per_marker = width * max(width, members.shape[0])

    def fit(self, Y: Floats) -> tuple[Floats, Floats]:
        """The effects, (n_batches, m), and the variance shares, F and p-values, (3, m)."""
        C, known = self._C, ~np.isnan(Y)
        # Markers without gaps share their weights, and so all that follows from those alone.
        W = self._weight if known.all() else self._weight * known
        n = W.sum(axis=0)
        Y = np.where(known, Y, 0)
        Y -= np.einsum("im,im->m", np.broadcast_to(W, Y.shape), Y) / np.maximum(n, _SINGULAR)
        WY = W * Y
        size, totals = (self._members @ W).T, (self._members @ WY).T
        sums = (self._sums @ W).T.reshape(len(n), C.shape[1], -1)
        gram = np.stack([(C * column[:, None]).T @ W for column in C.T]).transpose(2, 0, 1)
        cross, squares = WY.T @ C, np.einsum("im,im->m", WY, Y)

        def solve(k: Floats) -> tuple[Floats, Floats, Floats]:
            """The batches' effects, the residual sum of squares and the adjusters' rank."""
            shrunk = sums * k[:, None]
            curvature, axes = np.linalg.eigh(gram - shrunk @ sums.transpose(0, 2, 1))
            right = cross - (shrunk @ totals[..., None])[..., 0]
            kept, along = curvature > _SINGULAR, (right[:, None] @ axes)[:, 0]
            beta = (axes @ (along * kept / np.maximum(curvature, _SINGULAR))[..., None])[..., 0]
            effects = k * (totals - (beta[:, None] @ sums)[:, 0])
            left = squares - (k * totals**2).sum(axis=1) - (beta * right).sum(axis=1)
            return effects, left, kept.sum(axis=1)

        n_batches = (size > 0).sum(axis=1)
        _, without, rank_without = solve(np.zeros_like(size))
        _, left, rank = solve((size > 0) / np.maximum(size, _SINGULAR))
        between, within = n_batches + rank - rank_without, n - n_batches - rank
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = np.maximum(left, _SINGULAR * squares) / within
            F = np.where((between > 0) & (within >= 1), (without - left) / between / noise, np.nan)
            # The variance of the batches' shifts over that of the noise, or 1 / ridge.
            ratio = np.nan_to_num(np.maximum(F - 1, 0) * n_batches / n)
            share = np.minimum(ratio * noise * (n - 1) / squares, 1)
        effects, *_ = solve(ratio[:, None] / (1 + ratio[:, None] * size))
        return effects.T, np.array([share, F, fdtrc(between, within, F)])
