"""The coefficients, risks and scores on which designs are compared."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from sknccs._numerics.normal import normal_quantile
from sknccs._predict import layers, predict_cumulative_risk, predict_risk_interval
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats
from sknccs.evaluation._resampling.statistics import (
    coefficients,
    evaluate,
    has_coefficients,
    read_statistics,
)
from sknccs.metrics._api import Entries
from sknccs.outcome._api import read_horizons, read_outcome

_PERCENTILES = (10, 50, 90)
# So narrow an interval is symmetric, and its width gives the delta method's standard error.
_NARROW = 0.01


@dataclass(frozen=True, eq=False)
class _Risks:
    profiles: pd.DataFrame
    names: list[str]
    times: Floats
    start: Any

    def __call__(self, model: Any, X: Any, y: Array) -> dict[str, float]:
        risk = predict_cumulative_risk(model, self.profiles, self.times, start=self.start)
        labels = [f"{name} at {time:.10g}" for name, time in product(self.names, self.times)]
        return dict(zip(labels, np.ravel(risk).tolist(), strict=True))

    def standard_errors(self, model: Any) -> Floats:
        _, lower, upper = predict_risk_interval(
            model, self.profiles, self.times, start=self.start, confidence=_NARROW
        )
        return np.ravel(upper - lower) / (2 * normal_quantile(_NARROW))


@dataclass(frozen=True, eq=False)
class Estimands:
    """What is computed from each fit."""

    risks: _Risks | None
    scorers: dict[str | None, Any]

    @classmethod
    def read(
        cls, model: Any, X: Any, y: Array, times: Any, profiles: Any, start: Any, scoring: Any
    ) -> Estimands:
        """Check a user's choices; `model` is fitted to the full cohort."""
        scorers = {} if scoring is None else read_statistics(scoring, "scoring")
        if times is None:
            if profiles is not None or start is not None:
                raise ValueError("`profiles` and `start` are for risks. Give their `times` too.")
            if not scorers and not has_coefficients(model):
                raise ValueError(
                    "`estimator` has no coefficients to compare. Give `times` or `scoring`."
                )
            return cls(None, scorers)
        times = np.unique(read_horizons(times))
        if profiles is not None:
            profiles = as_frame(profiles, "profiles")
            labels = profiles.index if profiles.index.is_unique else range(len(profiles))
            return cls(_Risks(profiles, list(map(str, labels)), times, start), scorers)
        entries = Entries.of(read_outcome(y))
        if start is None:
            risk = entries.risk(model, X, np.arange(len(y)), times[0])
        else:
            risk = predict_cumulative_risk(model, X, times[0], start=start)
        rows = np.argsort(risk, kind="stable")[np.array(_PERCENTILES) * len(y) // 100]
        start = entries.start if start is None else start
        start = np.asarray(start)[rows] if np.ndim(start) else start
        names = [f"p{percentile}" for percentile in _PERCENTILES]
        return cls(_Risks(_safe_indexing(X, rows), names, times, start), scorers)

    def _by_kind(self, model: Any, X: Any, y: Array) -> dict[str, dict[str, float]]:
        scorers: dict[str, dict[str | None, Any]] = {
            "coefficient": {"coef": coefficients} if has_coefficients(model) else {},
            "risk": {"risk": self.risks} if self.risks else {},
            "score": self.scorers,
        }
        return {kind: evaluate(group, model, X, y) for kind, group in scorers.items()}

    def values(self, model: Any, X: Any, y: Array) -> dict[str, float]:
        """Each of them for a model fitted to these rows, by name."""
        groups = self._by_kind(model, X, y).values()
        return {label: value for group in groups for label, value in group.items()}

    def reference(self, model: Any, X: Any, y: Array) -> pd.DataFrame:
        """Their `kind`, `estimate` and, where the model has a formula for it, `standard_error`."""
        groups = self._by_kind(model, X, y)
        rows = [(label, kind, v) for kind, group in groups.items() for label, v in group.items()]
        table = pd.DataFrame(rows, columns=["statistic", "kind", "estimate"]).set_index("statistic")
        if not table.index.is_unique:
            raise ValueError("`scoring` repeats the name of a coefficient or a risk. Rename it.")
        table["standard_error"] = np.nan
        *_, final = layers(model)
        if groups["coefficient"] and hasattr(final, "standard_errors_"):
            errors = np.ravel(final.standard_errors_)
            table.loc[table["kind"] == "coefficient", "standard_error"] = errors
        if self.risks and hasattr(final, "predict_risk_interval"):
            try:
                errors = self.risks.standard_errors(model)
            except ValueError:  # a penalised fit has no intervals
                return table
            table.loc[table["kind"] == "risk", "standard_error"] = errors
        return table
