"""Detecting shifts between plates without a column of plates.

A matched set shares a plate, so such shifts make a case's marker resemble its controls'.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri, stdtrit
from scipy.stats import rankdata

from sknccs._numerics.indexing import group_sum
from sknccs._numerics.splines import natural_spline
from sknccs._tables import examples
from sknccs._typing import Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.outcome._api import Outcome

_LEVEL = 0.001  # the chance of a note when there are no shifts, for all the markers together
_KNOTS = np.linspace(0.02, 0.98, 5)  # quantiles of a caliper variable, or of the sets' times
_FEWEST_FREEDOM = 10


def plate_note(markers: Floats, names: Sequence[str], others: Floats, outcome: Outcome) -> str:
    """A report's note on the markers that are alike within matched sets, or "" if none is.

    `markers` and `others`, the model's other columns, have a row for each row of `outcome`.
    """
    try:
        sets = MatchedSetsView(outcome, "a report")
    except ValueError:  # the design has no matched sets
        return ""
    if sets.matching is None or not len(names):
        return ""
    correlation, freedom = set_correlation(markers, others, sets)
    if freedom < _FEWEST_FREEDOM:
        return ""
    t = -stdtrit(freedom, _LEVEL / len(names))
    alike: list[int] = np.flatnonzero(correlation > t / np.sqrt(freedom + t**2)).tolist()
    if not alike:
        return ""
    return (
        f"Values of {examples([names[j] for j in alike])} are more alike within matched sets than "
        f"the matching explains (correlation up to {correlation[alike].max():.2f}), as when plates "
        "or batches are shifted. That weakens weighted hazard ratios and the gain in every "
        "measure. Put `BatchCorrector` in front of the model, or take the hazard ratios from "
        "`LangholzBorgan`, in which a shift that a set shares cancels."
    )


def set_correlation(markers: Floats, others: Floats, sets: MatchedSetsView) -> tuple[Floats, int]:
    """Each marker's partial rank correlation between a set's case and its controls' mean.

    It is adjusted for all that the members of a set share by design: the matching stratum, the
    caliper variables and the set's time; and for the other columns of the case and the controls.
    The second value is the degrees of freedom.
    """
    scores = ndtri(rankdata(markers, axis=0) / (len(markers) + 1))
    used = sets.n_controls > 0
    case = sets.case_row[sets.first_case][used]

    def of_controls(values: Floats) -> Floats:
        sums = group_sum(sets.control_set, values[sets.control_row], len(sets))
        return sums[used] / sets.n_controls[used, None]

    shared = np.column_stack([sets.measures[case], sets.followed.follow_up.time[case]])
    curves = [natural_spline(x, np.unique(np.quantile(x, _KNOTS))) for x in shared.T]
    adjusters = np.hstack([*curves, others[case], of_controls(others)])
    stratum = np.unique(sets.stratum[case], return_inverse=True)[1]
    adjusters = _within(adjusters, stratum) / np.maximum(adjusters.std(axis=0), 1e-9)
    basis = orth(adjusters, 1e-7)
    a, b = (_within(side, stratum) for side in (scores[case], of_controls(scores)))
    a, b = (side - basis @ (basis.T @ side) for side in (a, b))
    # A marker that the adjusters explain leaves only rounding error, and gets 0.
    spread = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    correlation = (a * b).sum(axis=0) / np.where(spread > 1e-9 * len(a), spread, np.inf)
    return correlation, len(case) - (stratum.max() + 1) - basis.shape[1] - 1


def _within(values: Floats, stratum: Ints) -> Floats:
    """The values less their stratum's mean."""
    size = np.bincount(stratum)
    return values - (group_sum(stratum, values, len(size)) / size[:, None])[stratum]
