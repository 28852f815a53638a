"""How many rounds chained imputation needs, and the columns for which no number is enough."""

from __future__ import annotations

from itertools import permutations

import numpy as np
from scipy.linalg import eigh

from sknccs._numerics.fitting.newton import Scaling
from sknccs.models._imputation.table import CompletedTable, Sample

_MEMORY = 0.002  # the share of the variance between imputations that their common start may hide
_MIN_ROUNDS, _MAX_ROUNDS = 3, 100
_DETERMINED = 0.01  # the share of a column's variance that is left when others determine it


def n_rounds(table: CompletedTable) -> int:
    """Enough rounds for an imputation to become independent of where it started."""
    correlation = max(_through_parameters(table.sample), _through_columns(table), 0.01)
    rounds = np.log(_MEMORY) / (2 * np.log(min(correlation, 0.99)))
    return int(np.clip(np.ceil(rounds), _MIN_ROUNDS, _MAX_ROUNDS))


def _through_parameters(sample: Sample) -> float:
    """The correlation of successive estimates, which is the fraction of missing information.

    That is taken as the share of the cases, or of the others, who lack one of the two least
    complete columns.
    """
    groups = [group for group in (sample.event > 0, sample.event == 0) if group.any()]
    observed = np.sort([[1 - mask[g].mean() for mask in sample.missing.values()] for g in groups])
    return float(1 - observed[:, :2].prod(axis=1).min())


def _through_columns(table: CompletedTable) -> float:
    """The correlation of successive values, for people who lack several related columns.

    It is about the rate of a Gibbs sampler for normal columns: for two, their partial R-squared.
    """
    sample = table.sample
    n_missing = np.sum(list(sample.missing.values()), axis=0)
    together = [j for j, mask in sample.missing.items() if (n_missing[mask] > 1).mean() > 0.1]
    if len(together) < 2:
        return 0.0
    rows = n_missing == 0
    has_enough = np.count_nonzero(rows) > 3 * len(sample.source)
    Z = Scaling.standardise(table.encoded[rows] if has_enough else table.encoded)[1]
    own = np.flatnonzero(np.isin(sample.source, together))
    precision = np.linalg.inv(Z.T @ Z / len(Z) + 1e-6 * np.eye(Z.shape[1]))[np.ix_(own, own)]
    within_columns = precision * (sample.source[own, None] == sample.source[own])
    return float((1 - eigh(precision, within_columns, eigvals_only=True)[0]) ** 2)


def derived_pair(table: CompletedTable) -> tuple[int, int] | None:
    """The positions in `X` of an incomplete column and another from which it seems to be computed.

    A computed column has the gaps of its source, and is nearly a quadratic function of it and the
    other columns. Imputing each given the other then hardly moves either.
    """
    sample = table.sample
    complete = ~np.any(list(sample.missing.values()), axis=0)
    Z = Scaling.standardise(table.encoded[complete])[1] if complete.any() else table.encoded[:0]
    for derived, source in permutations(sample.missing, 2):
        if (sample.missing[source] & ~sample.missing[derived]).any():
            continue
        target, others = Z[:, sample.encoded_columns(derived)[0]], Z[:, sample.source != derived]
        products = [others * Z[:, [j]] for j in sample.encoded_columns(source)]
        terms = np.hstack([np.ones((len(Z), 1)), others, *products])
        if len(Z) > 3 * terms.shape[1]:
            residual = target - terms @ np.linalg.lstsq(terms, target, rcond=1e-9)[0]
            if residual @ residual < _DETERMINED * (target @ target):
                return derived, source
    return None
