"""The scorer of a proportional hazards model's partial likelihood on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._protocol import cause_specific, innermost, log_hazard, predicted_cause
from sknccs._tables import as_frame, column_positions, read_strata
from sknccs._typing import Array, Ints
from sknccs.metrics._scoring.classes import Scorer
from sknccs.outcome._api import Outcome, choose_cause


def make_log_likelihood_scorer(*, cause: int | None = None) -> Scorer:
    """Make a scorer of the weighted partial log-likelihood per event, for tuning penalties.

    With log relative hazards ``eta`` and sampling weights ``w``, the score is the weighted mean
    over the events i of ``eta_i - log(sum of w_j exp(eta_j) over the rows at risk at t_i)``.
    The C-index and the AUC see only ranks, so they cannot tell when a penalty has shrunk every
    risk towards the mean. This score falls when the hazard ratios are too small or too large.

    The model must have proportional hazards: one of this package's Cox-type models, or one of
    scikit-survival's, alone or in `IPWEstimator`. Risk sets lie within the columns that the
    model names in `strata`, and ties are handled by Breslow's rule.

    Parameters
    ----------
    cause : int, optional
        The event of interest; other causes count as censoring. The default is the model's
        `cause`, if it has one. Of `CompetingRisks`, only the model for that cause is scored.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``; greater is better. The level depends on the
        size of the risk sets, so compare models only on the same rows and with the same strata.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sknccs import DesignKFold, IPWCoxRegressor, NCCSampler
    >>> from sknccs.datasets import make_zhou_cohort
    >>> from sknccs.metrics import make_log_likelihood_scorer
    >>> cohort, y = make_zhou_cohort(2000, random_state=0)
    >>> X, y_ncc = NCCSampler(random_state=0).fit_resample(cohort[["z", "b"]], y)
    >>> scorer, grid = make_log_likelihood_scorer(), {"alpha": [1, 1000]}
    >>> search = GridSearchCV(IPWCoxRegressor(), grid, scoring=scorer, cv=DesignKFold(3))
    >>> search.fit(X, y_ncc).best_params_
    {'alpha': 1}
    """
    shown = "" if cause is None else f"cause={cause!r}"
    return LikelihoodScorer(description=f"make_log_likelihood_scorer({shown})", cause=cause)


@dataclass(eq=False, repr=False, kw_only=True)
class LikelihoodScorer(Scorer):
    """The weighted partial log-likelihood per event."""

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> float:
        rows, weight = outcome.follow_up, outcome.weight
        cause = choose_cause(outcome, predicted_cause(self.cause, model))
        event_weight = weight * (rows.cause == cause)
        if not event_weight.any():
            raise ValueError("`y` has no events with a positive weight. Check the weights.")
        if (predictor := log_hazard(model, X)) is None:
            raise TypeError(
                "`make_log_likelihood_scorer` needs a proportional hazards model, and this "
                f"{type(innermost(model)).__name__} is not one. Tune it with `make_brier_scorer`, "
                "which also depends on the size of the risks."
            )
        likelihood, _ = PartialLikelihood.of_cox(
            _strata(*cause_specific(model, X)), rows.entry, rows.time, event_weight, weight
        )
        return likelihood.at(predictor[:, None], np.ones(1)).value / float(event_weight.sum())


def _strata(model: Any, X: Any) -> Ints:
    frame, names = as_frame(X), getattr(model, "strata", None)
    # `LangholzBorgan`'s strata are the design's, and its `predict` holds their relative hazards.
    if names is None or (isinstance(names, str) and names == "auto" and names not in frame):
        return np.zeros(len(frame), dtype=np.intp)
    if hasattr(model, "feature_names_in_") and set(model.feature_names_in_) <= set(frame.columns):
        frame = frame[list(model.feature_names_in_)]  # positions are those at fitting
    columns = column_positions(frame.columns, names, "strata")
    if not len(columns):
        return np.zeros(len(frame), dtype=np.intp)
    return read_strata(frame, columns, "strata")[0]
