"""One evaluation of any number of models at a horizon. Every report is a view of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.normal import normal_quantile
from sknccs._typing import Floats, Ints
from sknccs.evaluation._censoring import allow_for_censoring, check_censoring
from sknccs.metrics._api import (
    MeasureTable,
    Predictions,
    Scores,
    check_concordance_options,
    read_cutoffs,
)
from sknccs.outcome._api import CensoringCovariates, Horizon, Outcome, Status, format_time

COLUMNS = ["estimate", "standard_error", "lower", "upper"]


def column_names(name: str) -> list[str]:
    """What `COLUMNS` are called in a table that has several estimates in each row."""
    return [name, f"{name}_se", f"{name}_lower", f"{name}_upper"]


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments that all reports share, once checked. `z` is the quantile for `confidence`."""

    cutoffs: Floats | None
    tau: float | None
    censoring: str
    confidence: float
    z: float

    @classmethod
    def read(
        cls,
        cutoffs: ArrayLike | None,
        tau: float | None,
        censoring: str,
        censoring_covariates: Any,
        confidence: float,
    ) -> Settings:
        z = normal_quantile(confidence)
        limits = None if cutoffs is None else read_cutoffs(cutoffs, "cutoffs")
        tau = check_concordance_options(tau, "harrell")
        check_censoring(censoring, censoring_covariates)
        return cls(limits, tau, censoring, confidence, z)


class MeanScores:
    """The measures of one model, or of one pair, averaged over the repeats of cross-validation."""

    def __init__(self, repeats: list[Scores]) -> None:
        self._repeats, self.measures = repeats, repeats[0].measures
        self.values: Floats = np.mean([scores.values for scores in repeats], axis=0)
        self.failures = {k: why for scores in repeats for k, why in scores.failures.items()}

    def influence(self) -> Floats:
        """As `Scores.influence`."""
        first, *others = self._repeats
        return sum((scores.influence() for scores in others), first.influence()) / (1 + len(others))

    def replicate(
        self, outcome: Outcome, horizon: Horizon, *models: Sequence[Predictions]
    ) -> Floats:
        """The values in a perturbed replicate, from the model's predictions and any reference's."""
        repeats = zip(self._repeats, *models, strict=True)
        return np.mean([scores.replicate(outcome, horizon, *own) for scores, *own in repeats], 0)

    def to_frame(self, errors: Floats, z: float) -> pd.DataFrame:
        """The `COLUMNS` of each measure, with limits on the measure's own scale."""
        limits = self._repeats[0].limits(errors, z, self.values)
        return self._frame([self.values, errors, limits])

    def symmetric_frame(self, values: Floats, errors: Floats, z: float) -> pd.DataFrame:
        """Likewise for other values of these measures, such as differences, with plain limits."""
        return self._frame([values, errors, values - z * errors, values + z * errors])

    def _frame(self, columns: list[Floats]) -> pd.DataFrame:
        keys = pd.Index([measure.key for measure in self.measures], name="measure")
        return pd.DataFrame(np.column_stack(columns), keys, COLUMNS)


class Evaluation:
    """Scores several models at one horizon, on the same folds and with one treatment of censoring.

    Parameters
    ----------
    status : Status
    settings : Settings
    predictions : dict
        By model: its predictions in each repeat of cross-validation.
    folds : list
        For each repeat: each row's test fold, or None.
    censoring_covariates : CensoringCovariates or None
    model_columns : list of arrays
        The models' covariates, where known, with which censoring may go.

    Attributes
    ----------
    scores : dict of MeanScores
    table : MeasureTable
        That of the first repeat. The others differ only in their folds.
    """

    def __init__(
        self,
        status: Status,
        settings: Settings,
        predictions: dict[Any, list[Predictions]],
        folds: Sequence[Ints | None] = (None,),
        censoring_covariates: CensoringCovariates | None = None,
        model_columns: Sequence[Floats] = (),
    ) -> None:
        self.settings, self.predictions = settings, predictions
        self.risks = {name: repeats[0].risk for name, repeats in predictions.items()}
        self.censoring = allow_for_censoring(
            status,
            settings.censoring,
            censoring_covariates,
            [*self.risks.values()][::-1],
            list(model_columns),
        )
        horizon = self.censoring.horizon
        self._tables = [MeasureTable(horizon, settings.tau, settings.cutoffs, f) for f in folds]
        self.table = self._tables[0]
        self.scores = {name: self._score(repeats) for name, repeats in predictions.items()}

    def paired_scores(self, name: Hashable, reference: Hashable) -> MeanScores:
        """The measures that exist only for a pair of models, such as the NRI."""
        return self._score(self.predictions[name], self.predictions[reference])

    def _score(self, *models: list[Predictions]) -> MeanScores:
        repeats = zip(self._tables, *models, strict=True)
        return MeanScores([table.score(*own) for table, *own in repeats])

    def describe_study(self) -> dict[str, str]:
        """The lines of a report's heading that do not depend on its models."""
        outcome, horizon = self.table.outcome, self.table.horizon
        follow_up, weight = outcome.follow_up, horizon.sampling_weight
        facts = {"Time scale": "age"} if follow_up.is_age else {}
        facts |= {
            "Horizon": format_time(horizon.time, follow_up.unit)
            + " from entry" * outcome.has_delayed_entry
            + f", cause {self.table.cause}" * (len(outcome.causes()) > 1)
            + f"; overall risk {horizon.observed_risk:.2%}",
            "Subjects": f"{np.count_nonzero(weight):,}, standing for {weight.sum():,.0f}; "
            f"{horizon.event.sum():,} with the event by the horizon",
            "Censoring": self.censoring.fact,
        }
        about_c = []
        if follow_up.is_age:
            about_c.append("compares people of the same age, so age itself earns no credit")
        elif outcome.has_delayed_entry:
            about_c.append(
                "compares people at one point of the time scale: the same age, if it is age"
            )
        if self.table.tau is not None:
            end = format_time(self.table.tau, follow_up.unit)
            about_c.append(f"up to {'age ' * follow_up.is_age}{end}")
        return facts | ({"C-index": "; ".join(about_c)} if about_c else {})
