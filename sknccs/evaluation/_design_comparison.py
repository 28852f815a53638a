"""The result of comparing designs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Floats
from sknccs.plotting import DesignComparisonDisplay


class DesignComparison:
    """What `compare_designs` returns.

    Attributes
    ----------
    n_cohort : int
        The size of the cohort: the assays that measuring everyone would take.
    n_draws : int
        How many studies were drawn for each design.
    """

    def __init__(self, _table: pd.DataFrame, n_cohort: int, n_draws: int) -> None:
        self._table, self.n_cohort, self.n_draws = _table, n_cohort, n_draws

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each design's performance for each statistic.

        Returns
        -------
        DataFrame
            Indexed by `design` and `statistic`, with the columns:

            - `kind`: "coefficient", "risk" or "score".
            - `n_assays`: the mean number of people measured.
            - `full_cohort`, `full_cohort_se`: the reference estimate, and its standard error.
            - `bias`: the mean over draws, minus `full_cohort`.
            - `bias_se`: its Monte Carlo error. A bias within two of these may be chance.
            - `standard_error`: what to expect of one study, the cohort's own error included.
            - `efficiency`: ``(full_cohort_se / standard_error) ** 2``. It ignores the bias.
            - `n_failed`: the draws that gave no estimate, and are left out.
        """
        return self._table.copy()

    def plot(self, ax: Any = None, *, statistics: Any = None) -> Any:
        """Plot each design's efficiency and bias, beside its number of assays.

        Parameters
        ----------
        ax : array of two matplotlib Axes, optional
        statistics : str or list of str, optional
            Which ones to show, by their names in `to_frame`; by default all.

        Returns
        -------
        sknccs.plotting.DesignComparisonDisplay
        """
        return DesignComparisonDisplay(table=self.to_frame()).plot(ax, statistics=statistics)

    def _heading(self) -> str:
        return f"{self.n_draws:,} draws of each design from a cohort of {self.n_cohort:,}"

    def _brief(self) -> pd.DataFrame:
        shown = ["n_assays", "full_cohort", "bias", "bias_se", "standard_error", "efficiency"]
        table = self._table[shown + ["n_failed"] * bool(self._table["n_failed"].any())]
        return table.round({"efficiency": 2}).assign(n_assays=table["n_assays"].round().astype(int))

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._brief().to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._brief().to_html(float_format='{:.3g}'.format)}"


def summarise_draws(
    reference: pd.DataFrame, estimates: Floats, n_assays: Floats, n_failed: int
) -> pd.DataFrame:
    """One design's rows of the table, from estimates of shape (n_draws, n_statistics)."""
    draws = pd.DataFrame(np.where(np.isfinite(estimates), estimates, np.nan), None, reference.index)
    count, between, within = draws.count(), draws.var(), reference["standard_error"] ** 2
    return pd.DataFrame(
        {
            "kind": reference["kind"],
            "n_assays": n_assays.mean(),
            "full_cohort": reference["estimate"],
            "full_cohort_se": reference["standard_error"],
            "bias": draws.mean() - reference["estimate"],
            "bias_se": np.sqrt(between / count),
            "standard_error": np.sqrt(within + between),
            "efficiency": within / (within + between),
            # What is never estimated, such as a matching variable's coefficient, is no failure.
            "n_failed": n_failed + (len(draws) - count) * (count > 0),
        }
    )
