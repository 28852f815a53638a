"""Wald tests of a model's terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc

from sknccs._tables import examples
from sknccs._typing import Floats
from sknccs._warnings import warn
from sknccs.models._terms.covariates import Term


def chi_squared(estimate: Floats, covariance: Floats) -> float:
    """The Wald statistic for all estimates being 0; NaN if their covariance is singular."""
    variance = np.diag(covariance)
    if not (len(estimate) and np.isfinite(covariance).all() and (variance > 0).all()):
        return np.nan
    scale = np.sqrt(variance)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] <= 1e-12:
        return np.nan
    return float(((estimate / scale) @ vectors) ** 2 @ (1 / values))


def hypotheses(terms: list[Term], coef: Floats, covariance: Floats) -> Iterator[tuple[str, Floats]]:
    """Each test's name, and the matrix L of its hypothesis ``L @ coef = 0``.

    L is 0 in the columns whose coefficient is NaN, and has no rows if a whole term's are.
    """
    for term in terms:
        columns = term.columns[~np.isnan(coef[term.columns])]
        own = (columns[:, None] == np.arange(len(coef))).astype(float)
        yield term.name, own
        if len(columns) < len(term.columns):
            continue
        for name, shape in term.tests.items():
            if name == "trend":
                # The generalised least squares slope of the coefficients on the groups' numbers.
                weights = np.linalg.lstsq(covariance[np.ix_(columns, columns)], shape)[0]
                yield f"{term.name}: {name}", (weights / (weights @ shape))[None] @ own
            else:
                yield f"{term.name}: {name}", null_space(shape[None]).T @ own


def wald_table(terms: list[Term], coef: Floats, covariance: Floats) -> pd.DataFrame:
    """A row for each of `hypotheses`."""
    estimate, covariance = np.nan_to_num(coef), np.nan_to_num(covariance)
    return tabulate_tests(
        (name, chi_squared(L @ estimate, L @ covariance @ L.T), len(L))
        for name, L in hypotheses(terms, coef, covariance)
    )


def tabulate_tests(tests: Iterable[tuple[str, float, int]]) -> pd.DataFrame:
    """The table of `test_terms`, from each test's name, statistic and degrees of freedom."""
    table = pd.DataFrame(tests, columns=["term", "statistic", "df"]).set_index("term")
    table = table.astype({"statistic": float, "df": int})
    if len(failed := table.index[table["statistic"].isna() & (table["df"] > 0)]):
        warn(
            f"The covariance of the coefficients of {examples(failed)} is singular, so there is "
            "no test: the study is too small for so many at once. Merge levels, or lower `df`.",
            key=("singular", *failed),
        )
    return table.assign(p_value=chdtrc(table["df"], table["statistic"]))
