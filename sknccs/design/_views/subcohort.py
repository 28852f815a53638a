"""A case-cohort design as the classical estimators see it: cases, and a subcohort."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import group_sum, mask_of
from sknccs._tables import examples
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._design import Design
from sknccs.design._known_weights import KnownWeights
from sknccs.design._studies.draws import Draws
from sknccs.design._studies.study import UnsupportedError
from sknccs.design._weights.chain import allowing_for_failures
from sknccs.design._weights.protocol import ProtocolWeights
from sknccs.outcome._api import DesignBase, Outcome


def is_full_cohort(design: DesignBase | None) -> bool:
    """Whether this is the design of `full_cohort`, perturbed or not."""
    return isinstance(design, KnownWeights) and design._rows.is_cohort


def require_case_cohort(design: DesignBase | None, owner: str) -> None:
    """Refuse anything but one case-cohort study or a full cohort, which is its own subcohort."""
    if is_full_cohort(design):
        return
    if design is None:
        found = "no design"
        way_out = "Use the `y` of a `CaseCohortDesign`, or `full_cohort(y)` if these are everyone."
    elif not isinstance(design, Design):
        found, way_out = "only weights", "Use `IPWCoxRegressor`, or build a `CaseCohortDesign`."
    elif len(design._recipe.parts) > 1:
        found, way_out = "several studies combined", "Use `IPWCoxRegressor`."
    else:
        try:
            design._recipe.study.subcohort_frame_sizes()
            return
        except UnsupportedError as error:
            found, way_out = error.found, error.way_out
    raise ValueError(f"{owner} needs a case-cohort design, but `y` carries {found}. {way_out}")


class SubcohortView:
    """The part that each row of an outcome plays in its case-cohort design."""

    def __init__(self, outcome: Outcome) -> None:
        assert isinstance(outcome.design, Design)
        self._outcome, self._design = outcome, outcome.design
        self._recipe = recipe = outcome.design._recipe
        self._study = recipe.study
        self._subject = outcome.design._row_person[outcome.row]

    def require_every_case(self, owner: str) -> None:
        """Refuse an outcome some of whose cases were measured only if chance drew them."""
        recipe, event = self._recipe, self._outcome.follow_up.event
        certain = mask_of(recipe.certain, len(recipe.labels))
        certain[self._study.case] |= not recipe.parts[0].controls_only
        cases = recipe.subjects[self._subject[event]]
        if recipe.is_cohort and recipe.census is not None:
            causes = self._design._row_follow_up.cause[self._outcome.row[event]]
            of_cohort = np.isin(recipe.census.follow_up.cause, causes[causes > 0])
            cases = np.union1d(cases, recipe.census.owner[of_cohort])
        if len(left := np.unique(cases[~certain[cases]])):
            raise ValueError(
                f"{owner} needs every case of the outcome to be measured, but {len(left):,} people "
                f"with the event are not among the design's cases ({examples(recipe.labels[left])}"
                "), as with a reused outcome or `controls_only`. If they all were measured, say "
                "so with `design.add_cases`; if not, use `IPWCoxRegressor`."
            )

    @property
    def adjustment(self) -> str | None:
        """What the design's weights hold that the subcohort's sampling fractions would lose."""
        recipe = self._recipe
        if recipe.raking_variables is not None:
            return "calibrated weights"
        if recipe.method != "km":
            return f"estimated ({recipe.method!r}) weights"
        if len(recipe.labels) > len(self._study.stratum):
            return "cases added from a separate table, who may or may not be in the subcohort"
        return None

    @cached_property
    def _drawn(self) -> Bools:
        """Which of the sampled people are in the subcohort.

        If it is not known which cases are, all count as members, with their weight of 1. Every
        classical method is then Borgan's second.
        """
        if not self._study.knows_cases_as_controls:
            return np.ones(len(self._recipe.sampled), dtype=bool)
        return mask_of(self._study.control, len(self._recipe.labels))[self._recipe.sampled]

    @property
    def is_member(self) -> Bools:
        """Whether each row's person is in the subcohort."""
        return self._drawn[self._recipe.measured][self._subject]

    def weights(self) -> tuple[Floats, Floats]:
        """Each row's weight as one measured person, and as a member of the subcohort.

        The first is 1 but for failed assays, a perturbation and `sample_weight`. The second is
        that over the sampling fraction of the row's stratum, whether or not it is a member.
        """
        if not self._study.knows_cases_as_controls:
            return self._outcome.weight, self._outcome.weight
        recipe, size = self._recipe, self._study.subcohort_frame_sizes()
        as_drawn, as_used = self._design._chain.protocol.weights, self._design._weights
        all_strata = self._study.stratum[recipe.sampled]
        stratum, base = all_strata[recipe.measured], as_drawn[recipe.measured]
        # The fraction is a ratio of two counts, and a replicate must perturb both.
        n_cohort = (
            size
            + group_sum(stratum, as_used, len(size))
            - group_sum(all_strata, as_drawn, len(size))
        )
        n_drawn = group_sum(stratum, self._drawn[recipe.measured] * as_used / base, len(size))
        inverse = np.divide(n_cohort, n_drawn, out=np.ones(len(size)), where=n_drawn > 0)
        own = self._outcome.weight / base[self._subject]
        return own, own * inverse[stratum[self._subject]]

    def covariance(self, contributions: Floats) -> Floats:
        """The covariance of estimates that used `weights`, from each row's contribution."""
        if not self._study.knows_cases_as_controls:
            return self._outcome.covariance(contributions)
        if self._outcome.has_repeats:
            return self._outcome.covariance(contributions, robust=True)
        recipe = self._recipe
        totals = group_sum(recipe.measured[self._subject], contributions, len(recipe.sampled))
        return allowing_for_failures(_WholeSubcohort(recipe), recipe).covariance(totals)


class _WholeSubcohort(ProtocolWeights):
    """The variance when the subcohort stands for the whole cohort, and not its non-cases alone.

    The subcohort's fixed size saves the square of an estimate's covariance with that size, over
    the variance that the size would have had. With f the sampling fraction, that covariance is
    the sum of the contributions times 1 - f for members, and times -f for the cases outside.
    """

    @cached_property
    def draws(self) -> list[tuple[Draws, Ints, Floats]]:
        (part,) = self.parts
        draws = part.study.control_draws(part.people, controls_only=True)
        fraction = part.study.control_probability(controls_only=True)[part.people]
        drawn = mask_of(part.study.control, len(part.study.stratum))[part.people]
        return [(draws, part.rows, drawn / np.where(drawn, fraction, 1.0) - 1)]
