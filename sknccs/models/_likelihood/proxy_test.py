"""The score test of whether the proxies have an effect of their own on the hazard."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Floats
from sknccs.models._likelihood.likelihood import FullLikelihood, Point


def proxy_p_value(
    likelihood: FullLikelihood, point: Point, proxies: Floats, event: Floats
) -> float:
    """Test adding the columns `proxies`, of shape (n, k), to the hazard at the maximum `point`.

    A column that everyone has multiplies a person's cumulative hazard, so its score and
    information follow from the blocks' derivatives in that hazard. Weights are taken to be 1.
    """
    order = np.concatenate([block.people for block in likelihood.blocks])
    V, steps = Scaling.standardise(proxies[order])[1], np.exp(point.log_steps)
    hazard = np.maximum(likelihood.risk_sets.accumulate(steps), 0)
    risk, variance = np.empty((2, len(order)))
    with_parameters, stop = np.zeros((len(point.parameters), V.shape[1])), 0
    for block in likelihood.blocks:
        own = slice(stop, stop := stop + len(block.people))
        part = block.derivatives(point.parameters, hazard[own], likelihood.weight[own])
        assert part is not None
        risk[own], variance[own] = part.risk, part.risk_variance
        with_parameters += (part.risk_slopes * hazard[own]) @ V[own]
    slopes = (risk - hazard * variance)[:, None] * V
    with_steps = steps[:, None] * likelihood.risk_sets.sum(slopes)
    by_parameters, by_steps = point.information.solve(with_parameters, with_steps)
    information = (V.T * hazard) @ slopes
    information -= with_parameters.T @ by_parameters + with_steps.T @ by_steps
    score = (event[order] - hazard * risk) @ V
    score -= point.step[0] @ with_parameters + point.step[1] @ with_steps
    # A proxy that the covariates determine has no information, and is not tested.
    values, vectors = np.linalg.eigh(information)
    tested = values > 1e-6 * event.sum()
    statistic = (score @ vectors[:, tested]) ** 2 @ (1 / values[tested])
    return float(chdtrc(np.count_nonzero(tested), statistic)) if tested.any() else 1.0
