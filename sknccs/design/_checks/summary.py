"""A design's diagnostics, and how they print."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_MOST_ROWS = 40
_STYLE = "<style>.sknccs-design :is(td, th) {text-align: right; padding: 0.2em 0.6em}</style>"
_LABELS = {
    "cohort": "People in the cohort",
    "subjects": "Subjects",
    "cases": "Sampled as cases",
    "others": "Other subjects",
    "rows": "Rows of follow-up",
    "events": "Events among the subjects",
    "added": "Added with certainty",
    "unmeasured": "Left out as unmeasured",
    "subcohort": "Subcohort",
    "sets": "Matched sets",
    "short_sets": "Sets short of controls",
    "empty_sets": "Sets with no control",
}


@dataclass(frozen=True, eq=False, repr=False)
class DesignSummary:
    """How well a sample stands for its cohort: what `Design.summary` returns.

    A table that the design cannot give is None, and such a number is NaN.

    Attributes
    ----------
    title : str
        The design in words.
    counts : Series
        Those that apply, of: `cohort`; `subjects`, who are `cases` (sampled as such, or added)
        and `others`; their `rows`, if some have several; their `events` of the outcome under
        analysis; `added`; `unmeasured`; `subcohort`; `sets`; `short_sets`, which had too few
        eligible controls; and `empty_sets`, which have none.
    weights : DataFrame
        The spread of the weights of `cases`, `others` and `all`: the number of `subjects`, `min`,
        `median`, `95%`, `max`, `sum` and `effective_size`.
    effective_sample_size : float
        ``sum(w) ** 2 / sum(w ** 2)`` over all subjects. Far below their number, it says that a
        few people carry much of the weight. It does not measure the precision of a hazard ratio,
        which rests mostly on the cases.
    unrepresented_share : float
        The share of the cohort's person-time that belongs to people who could never be sampled.
    at_risk : DataFrame
        By time, the number at risk (``entry < t <= time``): `sampled`; `recovered`, the sum of
        their weights; in the `cohort`; and the `ratio` of the last two, which should be near 1
        wherever many are sampled. Overlapping rows of one person, such as paired organs, each
        count.
    at_risk_by_group : DataFrame
        The same by subgroup and time, if `by` was given.
    person_time_by_group : DataFrame
        The same columns for each subgroup's person-time.

    Examples
    --------
    >>> from sknccs import NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> summary = NCCSampler(2, random_state=0).fit(cohort, y).design_.summary(times=[0, 5, 10])
    >>> summary.at_risk["cohort"].iloc[0], summary.counts["sets"]
    (np.float64(7874.0), np.int64(745))
    """

    title: str
    counts: pd.Series
    weights: pd.DataFrame | None = None
    effective_sample_size: float = np.nan
    unrepresented_share: float = np.nan
    at_risk: pd.DataFrame | None = None
    at_risk_by_group: pd.DataFrame | None = None
    person_time_by_group: pd.DataFrame | None = None
    _warning: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """The counts and the main figures as one row, to stack with those of other designs.

        Returns
        -------
        DataFrame
            `counts`, then `max_weight`, `effective_sample_size` and `unrepresented_share`.
        """
        figures = {
            "max_weight": np.nan if self.weights is None else self.weights.loc["all", "max"],
            "effective_sample_size": self.effective_sample_size,
            "unrepresented_share": self.unrepresented_share,
        }
        return pd.DataFrame([self.counts.to_dict() | figures])

    def __repr__(self) -> str:
        overview = self._overview()
        width = max(len(label) + len(value) for label, value in overview.items()) + 2
        blocks = [
            textwrap.fill(self.title, 88),
            "\n".join(label + value.rjust(width - len(label)) for label, value in overview.items()),
            *(f"{name}\n{table.to_string(**layout)}" for name, table, layout in self._tables()),
            *(textwrap.fill(note, 88) for note in self._notes()),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [
            f"<p><strong>{escape(self.title)}</strong></p>",
            pd.Series(self._overview()).to_frame().to_html(header=False, border=0),
            *(
                f"<p><strong>{name}</strong></p>{table.to_html(border=0, **layout)}"
                for name, table, layout in self._tables()
            ),
            *(f"<p>{escape(note)}</p>" for note in self._notes()),
        ]
        # The classes keep notebooks from reading dollar signs in names as mathematics.
        classes = "sknccs-design tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}">{_STYLE}{"".join(blocks)}</div>'

    def _overview(self) -> dict[str, str]:
        overview = {_LABELS[key]: f"{count:,}" for key, count in self.counts.items()}
        if not np.isnan(self.effective_sample_size):
            overview["Effective sample size"] = f"{self.effective_sample_size:,.0f}"
        if not np.isnan(self.unrepresented_share):
            overview["Person-time that could never be sampled"] = f"{self.unrepresented_share:.2%}"
        return overview

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
        tables = {
            "Weights": self.weights,
            "Numbers at risk": self.at_risk,
            "Numbers at risk by subgroup": self.at_risk_by_group,
            "Person-time by subgroup": self.person_time_by_group,
        }
        decimals = {"min": 2, "median": 2, "95%": 2, "max": 2, "ratio": 3}
        for name, table in tables.items():
            if table is not None:
                table = table.dropna(axis=1, how="all")
                formats = {c: f"{{:,.{decimals.get(c, 0)}f}}".format for c in table.columns}
                layout = {"formatters": formats, "na_rep": "", "col_space": 9}
                yield name, table, layout | {"max_rows": _MOST_ROWS}

    def _notes(self) -> Iterator[str]:
        if self.weights is None:
            yield "The design has only matched sets, so no weights and no numbers at risk."
        elif self.at_risk is None:
            yield "The studies have no outcome in common: give one with `with_outcome`."
        elif self.at_risk["cohort"].isna().all():
            yield "The design lacks the cohort's follow-up for this outcome, to compare with."
        if self._warning is not None:
            yield f"Warning: {self._warning}"
