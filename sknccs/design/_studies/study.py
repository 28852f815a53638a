"""The `Study` protocol: everything that differs by kind of draw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._typing import Array, Floats, Ints
from sknccs.design._studies.draws import CaseSelection, Draws
from sknccs.design._studies.matching import Matching, Roster
from sknccs.outcome._api import FollowUp


class UnsupportedError(ValueError):
    """Raised by a study that lacks what was asked for. The caller words the message.

    `found` is a noun phrase for the design, and `way_out` a sentence of advice.
    """

    def __init__(self, found: str, way_out: str) -> None:
        super().__init__(found, way_out)
        self.found, self.way_out = found, way_out


@dataclass(frozen=True, eq=False)
class SetMembers:
    """Which matched set each of a study's cases and controls belongs to.

    Attributes
    ----------
    case_set, control_set : arrays of int
        The set of each entry of ``study.case`` and of ``study.control``, in ascending order.
    labels : Index
        The user's label of each set.
    matching : Matching or None
        None if the sets came without follow-up.
    columns : dict
        Further columns of `NCCDesign.sets`, with one value for each set.
    roster : Roster or None
        The people's matching values over time; None if the sets came without follow-up.
    draw_set, draw_share : arrays or None
        For each draw of `Study.control_draws`: its set, and its number of controls over the size
        that its pool has before any control is drawn.
    case_offset, control_offset : arrays of float or None
        In a counter-matched study, each member's ``log(n / m)``, where m of the n people at risk
        in their level are in the set.
    case_level, control_level : arrays of int or None
        That level, numbered from 0, if it is known.
    depletion : array of float or None
        If controls are never reused, for each case and then each control: the log of the share of
        their pool that was still undrawn, over their own chance of being still undrawn. As an
        offset it removes that protocol's bias from the conditional likelihood.
    """

    case_set: Ints
    control_set: Ints
    labels: pd.Index
    matching: Matching | None
    columns: dict[str, Array]
    roster: Roster | None = None
    draw_set: Ints | None = None
    draw_share: Floats | None = None
    case_offset: Floats | None = None
    control_offset: Floats | None = None
    case_level: Ints | None = None
    control_level: Ints | None = None
    depletion: Floats | None = None

    @property
    def excludes_cases(self) -> bool:
        """Whether people who become cases were in no pool."""
        return self.matching is not None and self.matching.later_cases == "exclude"


class Study(Protocol):
    """The record of one draw from a cohort.

    A study's *people* are its cohort or, if that was not given, its sampled people. All positions
    refer to them. Only the storage code may ask which class a study has.
    """

    @property
    def case(self) -> Ints:
        """The positions of the cases."""

    @property
    def control(self) -> Ints:
        """The positions of the controls or the subcohort, once for each time they were drawn."""

    @property
    def follow_up(self) -> FollowUp:
        """Each person's follow-up for the outcome that the study was drawn for."""

    @property
    def stratum(self) -> Ints:
        """Each person's row of `levels`; if it changes over time, the one at their exit."""

    @property
    def levels(self) -> pd.DataFrame:
        """The exact-matching or sampling strata: one row each, one column for each variable."""

    @property
    def measures(self) -> Floats:
        """Each person's values of the caliper variables, shape (n_people, n_calipers)."""

    @property
    def selection(self) -> CaseSelection:
        """How the cases were chosen from the events."""

    @property
    def has_weights(self) -> bool:
        """Whether inclusion probabilities can be computed."""

    @property
    def has_event_weight_choice(self) -> bool:
        """Whether the `events` argument of `Design.reweight` applies."""

    @property
    def knows_cases_as_controls(self) -> bool:
        """Whether `control` also lists the cases who were drawn as controls."""

    @property
    def cohort_size(self) -> int | None:
        """The size of the cohort, if the study records it apart from its own people."""

    @property
    def register(self) -> Roster | None:
        """The cohort, if the study's people are a sample that cannot be linked to it."""

    def control_probability(self, controls_only: bool) -> Floats:
        """Each person's probability of being drawn as a control at least once.

        With `controls_only`, the controls stand for the cases too.
        """

    def register_probability(self) -> Floats:
        """The same probability for each row of `register`."""

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        """The fixed-size draws of controls, with their pools restricted to these people."""

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        """The strata for a model of who was drawn: each person's row of the table, and the table.

        The row is -1 for people whom the protocol bars from every draw. Raises `ValueError` if no
        model on one stratum and one stretch of follow-up for each person fits the protocol.
        """

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """One perturbation of `control_draws`, as the `exponent` of `Draws.probability`.

        None if it is not known who was drawn in which draw, or if the draws depend on each other.
        Replicates then use `Decorrelator`.
        """

    def set_members(self) -> SetMembers:
        """The matched sets. Raises `UnsupportedError` if there are none."""

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> Floats | None:
        """For each set, the cohort's number at risk in its stratum, or in all if `pooled`.

        None if that is not known. `has_cohort` says whether the study's people are the cohort.
        """

    def subcohort_frame_sizes(self) -> Ints:
        """The cohort's size in each stratum from which a subcohort was drawn.

        Raises `UnsupportedError` if there is no subcohort.
        """

    def counts(self) -> dict[str, int]:
        """The study's own entries of `DesignSummary.counts`."""

    def describe(self) -> str:
        """The study in words, for the design's repr."""


class StudyWithoutPools(Frozen):
    """The members of `Study` for a study with no risk-set pools: no calipers and no register."""

    has_event_weight_choice = False
    register = None

    @property
    def measures(self: Study) -> Floats:
        return np.empty((len(self.stratum), 0))

    def register_probability(self) -> Floats:
        return np.empty(0)

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> None:
        return None

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> None:
        return None
