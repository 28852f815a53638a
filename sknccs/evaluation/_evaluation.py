"""One evaluation of any number of models at a horizon. Every report is a view of it."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.normal import normal_quantile
from sknccs._typing import Floats, Ints
from sknccs.evaluation._out_of_fold import Forecast, fold_numbers
from sknccs.metrics._api import (
    MeasureTable,
    Predictions,
    Scores,
    check_concordance_options,
    read_cutoffs,
)
from sknccs.outcome._api import (
    CensoringCovariates,
    Folds,
    Horizon,
    Outcome,
    Status,
    allow_for_censoring,
    check_censoring,
    format_time,
)

COLUMNS = ["estimate", "standard_error", "lower", "upper"]
FROM_ENTRY = (
    "Each given risk counts from the person's own entry, so it also reflects when they entered, "
    "which blurs the C-index. The AUC compares people from entry, as most published C-indices do."
)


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

    @cached_property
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

    def limits(self, errors: Floats, z: float) -> Floats:
        """The confidence limits, on each measure's own scale."""
        return self._repeats[0].limits(errors, z, self.values)

    def frame(self, values: Floats, errors: Floats, limits: Floats) -> pd.DataFrame:
        """The `COLUMNS`, with a row for each of these measures."""
        keys = pd.Index([measure.key for measure in self.measures], name="measure")
        return pd.DataFrame(np.column_stack([values, errors, limits]), keys, COLUMNS)


class Evaluation:
    """Scores several models at one horizon, on the same folds and with one treatment of censoring.

    Parameters
    ----------
    status : Status
        That of the rows which are scored.
    settings : Settings
    models : dict of Forecast
    horizon : int
        The position of this horizon in the forecasts.
    repeats : list of Folds
    censoring_covariates : CensoringCovariates or None
    rows : array of int, optional
        The subgroup that `status` is for. The other arguments are those of the whole study.

    Attributes
    ----------
    scores : dict of MeanScores
    risks : dict of arrays
        Each model's risks for the units of `status`, in the first repeat.
    table : MeasureTable
        That of the first repeat. The others differ only in their folds.
    """

    def __init__(
        self,
        status: Status,
        settings: Settings,
        models: dict[Any, Forecast],
        horizon: int = 0,
        repeats: Sequence[Folds] = (),
        censoring_covariates: CensoringCovariates | None = None,
        rows: Ints | slice = slice(None),
    ) -> None:
        self.settings, self.models = settings, models
        self._horizon, self._repeats, self._rows = horizon, repeats, rows
        self._predictions = {
            name: [
                Predictions(risk[rows], None if score is None else score[rows])
                for risk, score in model.predictions[horizon]
            ]
            for name, model in models.items()
        }
        risks = {name: each[0].risk for name, each in self._predictions.items()}
        columns = [model.columns[rows] for model in models.values() if model.columns is not None]
        weights, self._censoring = allow_for_censoring(
            status, settings.censoring, censoring_covariates, list(risks.values()), columns
        )
        self.risks = {name: risk[weights.rows] for name, risk in risks.items()}
        folds = [fold_numbers(each) for each in repeats] or [None]
        self._tables = [
            MeasureTable(weights, settings.tau, settings.cutoffs, None if f is None else f[rows])
            for f in folds
        ]
        self.table = self._tables[0]
        self.scores = {name: self._score(each) for name, each in self._predictions.items()}

    def paired_scores(self, name: Hashable, reference: Hashable) -> MeanScores:
        """The measures that exist only for a pair of models, such as the NRI."""
        return self._score(self._predictions[name], self._predictions[reference])

    def _score(self, *models: list[Predictions]) -> MeanScores:
        repeats = zip(self._tables, *models, strict=True)
        return MeanScores([table.score(*own) for table, *own in repeats])

    def estimates(self, name: Hashable) -> pd.DataFrame:
        """One model's measures, with intervals for the performance of its fits."""
        scores = self.scores[name]
        errors = self.table.standard_errors(scores.influence) * self._widening(name)
        return scores.frame(scores.values, errors, scores.limits(errors, self.settings.z))

    def differences(
        self, name: Hashable, reference: Hashable, paired: MeanScores | None = None
    ) -> pd.DataFrame:
        """Likewise for its measures less those of the reference; or else for the `paired` ones."""
        scores = paired or self.scores[name]
        values, influence = scores.values, scores.influence
        if paired is None:
            other = self.scores[reference]
            values, influence = values - other.values, influence - other.influence
        errors = self.table.standard_errors(influence) * self._widening(name, reference)
        margins = self.table.margins(influence, errors, self.settings.z)
        return scores.frame(values, errors, values[:, None] + margins)

    def _widening(self, *names: Hashable) -> float:
        """The factor on the standard errors of a model, or of a difference, for the shared fits.

        Influence values take the risks as fixed. But each fold is scored by a fit to the others, so
        the folds' errors are correlated. For the log likelihood, the variance with fixed risks is
        proportional to S, the variance between people of the log hazard (or of the difference of
        two). The covariances add N, the part of it that the coefficients' error explains. The
        other measures are taken to share the ratio ``(S + N) / S``.
        """
        models, signs = [self.models[name] for name in names], (1, -1)
        sources = [(sign, m.errors) for sign, m in zip(signs, models, strict=False) if m.errors]
        if not sources:
            return 1.0
        logs = [model.log_hazards(self._horizon) for model in models]
        gap = logs[0] - sum(logs[1:])
        # People count by their expected events. Those outside a subgroup do not count.
        weight = np.zeros(gap.shape[1])
        risk = np.mean([self._predictions[name][0].risk for name in names], axis=0)
        weight[self._rows] = self.table.outcome.weight * risk
        noise, folds = 0.0, ((r, test) for r, each in enumerate(self._repeats) for _, test in each)
        for k, (repeat, test) in enumerate(folds):
            own = weight[test]
            share = own / max(own.sum(), 1e-300)
            gap[repeat, test] -= share @ gap[repeat, test]
            matrix = np.hstack([sign * errors[k].matrix for sign, errors in sources])
            matrix -= share @ matrix
            contributions = np.hstack(
                [errors[k].contributions[self._rows] for _, errors in sources]
            )
            noise += np.vdot((matrix.T * own) @ matrix, contributions.T @ contributions)
        spread = len(gap) * weight @ gap.mean(axis=0) ** 2
        return float(np.sqrt(1 + max(noise, 0) / spread)) if spread > 0 else 1.0

    def describe_validation(self, names: dict[Any, str]) -> str:
        """How the risks were made. `names` has what to call each model in a sentence."""

        def listed(condition: Callable[[Forecast], bool]) -> str:
            return ", ".join(names[name] for name, m in self.models.items() if condition(m))

        n_folds, n_repeats = len(self._repeats[0]), len(self._repeats)
        folds = f"{n_folds} folds" + f", repeated {n_repeats} times" * (n_repeats > 1)
        fitted = listed(lambda m: not m.is_fixed and not m.saw_test_rows)
        is_everyone = fitted == listed(lambda _: True)
        parts = []
        if fitted and n_folds == 1:
            parts.append("none (in-sample, which favours the larger model)")
        elif fitted:
            parts.append(f"out of fold, {folds}" + f", for {fitted}" * (not is_everyone))
        if fixed := listed(lambda m: m.is_fixed and not m.saw_test_rows):
            parts.append(f"not refitted, and taken as made from other people: {fixed}")
        if seen := listed(lambda m: m.saw_test_rows):
            parts.append(f"in-sample, being frozen after a fit to these people: {seen}")
        return "; ".join(parts)

    def describe_intervals(self, names: dict[Any, str]) -> str:
        """What the intervals of `estimates` and `differences` cover."""
        text = f"{100 * self.settings.confidence:g}%, from the design's variance"
        fitted = {name: model for name, model in self.models.items() if not model.is_fixed}
        if not fitted:
            return f"{text}, for fixed risks"
        text += (
            ". They describe how well the models as fitted here predict in the population, not how "
            "much a fit to another study would differ"
        )
        without = [names[name] for name, model in fitted.items() if not model.errors]
        if without and len(self._repeats[0]) > 1:
            text += (
                f". For {', '.join(without)} they do not allow for the folds' sharing of training "
                "rows, and may be a little too narrow"
            )
        return text

    def describe_missing(self, names: dict[Any, str], keys: Container[str] = ()) -> list[str]:
        """Why measures are missing: a note for each measure and reason, or only for these keys."""
        labels = {each.label for each in self.table.measures if not keys or each.key in keys}
        missing: dict[tuple[str, str], list[str]] = {}
        for name, scores in self.scores.items():
            for label_and_reason in scores.failures.items():
                missing.setdefault(label_and_reason, []).append(names[name])
        is_alone = len(self.models) == 1
        return [
            f"{label} is missing{'' if is_alone else ' for ' + ', '.join(whose)}. {reason}"
            for (label, reason), whose in missing.items()
            if label in labels
        ]

    def describe_briefly(self) -> str:
        """The numbers of people and events at the horizon, in one sentence."""
        horizon = self.table.horizon
        weight = horizon.sampling_weight
        return (
            f"{np.count_nonzero(weight):,} subjects standing for {weight.sum():,.0f}; "
            f"{horizon.event.sum():,} events; risk {horizon.observed_risk:.2%}"
        )

    def describe_horizon(self) -> str:
        outcome, table = self.table.outcome, self.table
        return (
            format_time(table.horizon.time, outcome.follow_up.unit)
            + " from entry" * outcome.has_delayed_entry
            + f", cause {table.cause}" * (len(outcome.causes()) > 1)
        )

    def describe_study(self) -> dict[str, str]:
        """The lines of a report's heading that do not depend on its models."""
        outcome, horizon = self.table.outcome, self.table.horizon
        follow_up, weight = outcome.follow_up, horizon.sampling_weight
        facts = {"Time scale": "age"} if follow_up.is_age else {}
        facts |= {
            "Horizon": f"{self.describe_horizon()}; overall risk {horizon.observed_risk:.2%}",
            "Subjects": f"{np.count_nonzero(weight):,}, standing for {weight.sum():,.0f}; "
            f"{horizon.event.sum():,} with the event by the horizon",
            "Censoring": self._censoring,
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
