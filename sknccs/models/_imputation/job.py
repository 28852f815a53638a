"""The task that each worker runs: complete the table once, and fit the estimator to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from sknccs._parallel import Seed
from sknccs._tables import column_positions
from sknccs._typing import Array, Bools, Ints
from sknccs._warnings import silenced
from sknccs.models._covariate_model.gaps import Gaps
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._imputation.imputer import Imputer
from sknccs.outcome._api import Outcome

_MEMORY = 0.002  # the share of the variance between imputations that their common start may hide
_MIN_ROUNDS, _MAX_ROUNDS = 3, 40
_BURN_IN = 3  # times the rounds of one imputation


@dataclass(frozen=True, eq=False)
class Analysis:
    """The estimator and its training data; `kept` are the positions in `X` that it is given."""

    estimator: Any
    gaps: Gaps
    kept: Ints
    y: Array
    sample_weight: ArrayLike | None

    def fit(self, donor: dict[int, Ints]) -> ProportionalHazardsModel:
        """A clone of the estimator, fitted to the table that `donor` completes."""
        model, frame = clone(self.estimator), self.gaps.filled(donor)
        if len(self.kept) < frame.shape[1]:
            if isinstance(model, IPWCoxRegressor) and model.strata is not None:
                keys = column_positions(frame.columns, model.strata, "strata")
                model.strata = np.searchsorted(self.kept, keys).tolist()
            frame = frame.iloc[:, self.kept]
            if frame.columns.inferred_type == "integer":
                frame = frame.set_axis(range(len(self.kept)), axis=1)
        return model.fit(frame, self.y, self.sample_weight)


@dataclass(frozen=True, eq=False)
class ImputationJob:
    """One imputation and its fit, from a seed."""

    analysis: Analysis
    imputer: Imputer
    start: dict[int, Ints]
    n_rounds: int

    def __call__(self, seed: Seed) -> ProportionalHazardsModel:
        model = self.analysis.fit(self.imputer.impute(self.n_rounds, np.random.default_rng(seed)))
        model.covariance_  # noqa: B018  (computed here, so that the workers share the cost)
        return model


def prepare(
    analysis: Analysis, auxiliary: Ints, outcome: Outcome, rng: np.random.Generator
) -> ImputationJob:
    """Run one chain from random values, and fix the formula and the models' terms where it ends."""
    gaps, donor = analysis.gaps, {}
    for j, missing in gaps.missing.items():
        donor[j] = np.arange(len(missing))
        donor[j][missing] = rng.choice(np.flatnonzero(~missing), np.count_nonzero(missing))
    n_rounds = _n_rounds(list(gaps.missing.values()), outcome.follow_up.event)
    with silenced():
        imputer = Imputer(analysis.fit(donor), gaps, donor, analysis.kept, auxiliary, rng)
        donor = imputer.impute(_BURN_IN * n_rounds, rng)
        model = analysis.fit(donor)
    imputer = Imputer(model, gaps, donor, analysis.kept, auxiliary, rng)
    if analysis.estimator.formula is not None:
        frozen = clone(analysis.estimator).set_params(formula=model._covariates)
        analysis = replace(analysis, estimator=frozen)
    return ImputationJob(analysis, imputer, donor, n_rounds)


def _n_rounds(missing: list[Bools], event: Bools) -> int:
    """Enough rounds for an imputation to forget where it started.

    Successive rounds are correlated by about the fraction of missing information, taken here as the
    share of the cases, or of the others, who lack one of the two least complete columns.
    """
    share = 0.01
    for group in (event, ~event):
        if group.any():
            observed = np.sort([1 - mask[group].mean() for mask in missing])
            share = max(share, 1 - observed[:2].prod())
    rounds = np.log(_MEMORY) / (2 * np.log(min(share, 0.99)))
    return int(np.clip(np.ceil(rounds), _MIN_ROUNDS, _MAX_ROUNDS))
