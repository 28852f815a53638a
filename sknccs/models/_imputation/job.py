"""The task that each worker runs: complete the table once, and fit the estimator to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from sknccs._parallel import Seed
from sknccs._tables import column_positions
from sknccs._typing import Array, Ints
from sknccs._warnings import silenced
from sknccs.models._covariate_model.gaps import Gaps
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._imputation.imputer import Imputer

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

    def __call__(self, seed: Seed) -> ProportionalHazardsModel:
        donor = self.imputer.impute(self.imputer.n_rounds, np.random.default_rng(seed))
        model = self.analysis.fit(donor)
        model.covariance_  # noqa: B018  (computed here, so that the workers share the cost)
        return model


def prepare(analysis: Analysis, auxiliary: Ints, rng: np.random.Generator) -> ImputationJob:
    """Run one chain from random values, and fix the formula and the models' terms where it ends."""
    gaps, donor = analysis.gaps, {}
    for j, missing in gaps.missing.items():
        donor[j] = np.arange(len(missing))
        donor[j][missing] = rng.choice(np.flatnonzero(~missing), np.count_nonzero(missing))
    with silenced():
        imputer = Imputer(analysis.fit(donor), gaps, donor, analysis.kept, auxiliary, rng)
        donor = imputer.impute(_BURN_IN * imputer.n_rounds, rng)
        model = analysis.fit(donor)
    imputer = Imputer(model, gaps, donor, analysis.kept, auxiliary, rng)
    if analysis.estimator.formula is not None:
        frozen = clone(analysis.estimator).set_params(formula=model._covariates)
        analysis = replace(analysis, estimator=frozen)
    return ImputationJob(analysis, imputer, donor)
