"""Drawing a case-cohort study."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from sknccs._numerics.drawing import draw_from_groups
from sknccs._tables import column_positions, read_strata
from sknccs._typing import Floats, Ints
from sknccs.design import CaseCohortDesign
from sknccs.design._api import CohortTable, SubcohortStudy, events_of, new_design, per_stratum
from sknccs.sampling._base import Sampler

# With fewer, the variance within a stratum cannot be estimated.
_SMALLEST_SHARE = 2


class CaseCohortSampler(Sampler):
    """Draw a case-cohort study from a cohort: a random subcohort, and every case.

    `fit_transform` returns the sampled rows only, while `transform` returns every row. So in a
    pipeline, later steps are fitted on the sample and predict for everyone.

    Parameters
    ----------
    subcohort_size : int, float or dict
        The number of people; a float is a fraction of the cohort. A dict gives each stratum's
        number.
    strata : column or list of columns, optional
        The subcohort is drawn within these. Each stratum gets at least two people. Someone with
        several rows is in the stratum of their first.
    allocation : {"proportional", "cases"}, default="proportional"
        Whether each stratum's share follows its size or its number of cases.
    random_state : int, RandomState or Generator, optional
    cause : int or list of int, optional
        The causes whose events are cases. By default every cause.

    Attributes
    ----------
    design_ : CaseCohortDesign
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sknccs import CaseCohortSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> design = CaseCohortSampler(1000, strata="sex", random_state=0).fit(cohort, y).design_
    >>> len(design.subcohort), round(design.weights.sum())
    (1000, 7874)
    """

    def __init__(
        self,
        subcohort_size: float | Mapping[Any, int],
        *,
        strata: Any = None,
        allocation: str = "proportional",
        random_state: Any = None,
        cause: Any = None,
    ) -> None:
        self.subcohort_size = subcohort_size
        self.strata = strata
        self.allocation = allocation
        self.random_state = random_state
        self.cause = cause

    def _draw(self, cohort: CohortTable, rng: np.random.Generator) -> CaseCohortDesign:
        if self.allocation not in ("proportional", "cases"):
            raise ValueError(
                f"`allocation` must be 'proportional' or 'cases', not {self.allocation!r}."
            )
        frame, follow_up = cohort.at_entry, cohort.follow_up
        positions = column_positions(frame.columns, self.strata, "strata")
        stratum, levels = read_strata(frame, positions, "strata")
        case, size = events_of(follow_up, self.cause), np.bincount(stratum)
        if isinstance(self.subcohort_size, Real):
            n_cases = np.bincount(stratum[case], minlength=len(size))
            claim = n_cases if self.allocation == "cases" else size
            n_drawn = _allocate(self._total(size), claim.astype(float), size)
        else:
            stated = per_stratum(self.subcohort_size, levels, "subcohort_size", "strata")
            n_drawn = stated.astype(np.intp)
            if ((n_drawn != stated) | (n_drawn < 1) | (n_drawn > size)).any():
                raise ValueError(
                    "`subcohort_size` must give each stratum a whole number from 1 to its size."
                )
        members = draw_from_groups(stratum, n_drawn, rng)
        study = SubcohortStudy(follow_up, stratum, levels, size, case, members)
        return new_design(CaseCohortDesign, cohort.recipe(study))

    def _total(self, size: Ints) -> int:
        wanted: Any = self.subcohort_size
        n, least = int(size.sum()), int(np.minimum(size, _SMALLEST_SHARE).sum())
        total = (
            round(wanted * n) if not isinstance(wanted, Integral) and 0 < wanted <= 1 else wanted
        )
        if not least <= total <= n or total != int(total):
            raise ValueError(
                f"`subcohort_size` is {wanted}, but must come to a whole number from {least:,} "
                f"(two for each stratum) to the cohort's {n:,} people."
            )
        return int(total)


def _allocate(total: int, claim: Floats, size: Ints) -> Ints:
    """Whole shares of `total`, in proportion to `claim` as far as each stratum's limits allow."""
    if len(size) == 1:
        return np.array([total])
    least = np.minimum(size, _SMALLEST_SHARE)
    # A trace of size lets strata without cases take what the others have no room for.
    claim = claim + 1e-9 * size / size.sum()
    low, high = np.log(least / claim).min() - 1, np.log(size / claim).max() + 1
    for _ in range(60):
        middle = (low + high) / 2
        share = np.clip(np.exp(middle) * claim, least, size)
        low, high = (middle, high) if share.sum() < total else (low, middle)
    whole = np.floor(share + 1e-6).astype(np.intp)
    remainder = np.where(whole < size, share - whole, -1.0)
    whole[np.argsort(-remainder, kind="stable")[: total - whole.sum()]] += 1
    return whole
