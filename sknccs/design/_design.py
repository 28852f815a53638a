"""The base class of the public designs, and the joining of several into one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._frozen import digest
from sknccs._numerics.kaplan_meier import SurvivalCurve
from sknccs._tables import MatchingColumn, SourceTable
from sknccs._typing import Array, Floats, Ints
from sknccs.design._checks.protocol import warn_if_glm_misfits, warn_if_short
from sknccs.design._checks.reach import warn_if_unrepresented
from sknccs.design._checks.summary import DesignSummary, summarise, time_grid
from sknccs.design._plates import plate_layout
from sknccs.design._reading import changes
from sknccs.design._reading.labelled_rows import align, matching_columns, source_of
from sknccs.design._reading.raking_variables import raking_variables
from sknccs.design._storage.file import save
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.sets_only import NO_WEIGHTS
from sknccs.design._views.set_rows import NO_WEIGHTS_AT_INDEX_DATES, IndexDateRows
from sknccs.design._weights.chain import Perturbation, WeightChain, raked_chain
from sknccs.outcome._api import DesignBase, FollowUp, remember_table


class Design(DesignBase):
    """Who was sampled from a cohort, and how.

    The base class of `NCCDesign`, `CaseCohortDesign` and `TwoPhaseDesign`, and what
    `combine_designs` returns. Get one from those or from a sampler, not by calling the class. A
    design never changes: its methods return new ones. Two designs are equal when their content is.

    A design holds the follow-up of the cohort's members, and so does any `y` that carries it and
    any model fitted on that `y`. Treat them as you treat the cohort's file.

    Examples
    --------
    >>> from sknccs import NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> design = NCCSampler(n_controls=2, match="sex", random_state=0).fit(cohort, y).design_
    >>> X, y_ncc = design.align(cohort)
    >>> len(X) == len(y_ncc) == len(design.subjects)
    True
    >>> float(design.weights.min())
    1.0
    """

    def __init__(self, _recipe: Recipe, _perturbation: Perturbation | None = None) -> None:
        if not isinstance(_recipe, Recipe):
            raise TypeError(
                f"`{type(self).__name__}` is not called directly. Use a sampler's `design_`, or "
                "a constructor such as `NCCDesign.from_sets`."
            )
        self._recipe, self._perturbation, self._chain = _recipe, _perturbation, WeightChain(_recipe)

    @property
    def subjects(self) -> pd.Index:
        """The labels of the sampled people, in the cohort's order."""
        return self._labels.copy()

    @property
    def y(self) -> Array:
        """The subjects' outcome, which carries the weights and this design.

        A structured array with the fields `event`, `time`, `entry` (-inf for none), `cause`,
        `weight`, `row`, `subject` and `design`.
        """
        labels = self._labels.take(self._row_person)
        numeric = pd.api.types.is_numeric_dtype(labels)
        return self._pack(labels.to_numpy() if numeric else labels.to_numpy(dtype=object))

    @property
    def weights(self) -> pd.Series:
        """How many people of the cohort each of `subjects` stands for."""
        self._require_weights()
        return pd.Series(self._weights.copy(), index=self.subjects, name="weight")

    @property
    def inclusion_probability(self) -> pd.Series:
        """Each cohort member's chance of being sampled; each sampled person's, without a cohort.

        It is that of the sampling itself, before failed assays and calibration.
        """
        self._require_weights()
        chance = self._chain.protocol.inclusion_probability()
        return pd.Series(chance, index=self._recipe.labels.copy(), name="inclusion_probability")

    def align(
        self, table: Any, *, subject: Any = None, set_column: Any = None
    ) -> tuple[Any, Array]:
        """Pick the subjects' rows from a table, in the order of `y`.

        Parameters
        ----------
        table : DataFrame or array
            Labelled by subject; other people's rows are not used. An array or a polars frame has
            no index, so it must hold the cohort's rows in order, or be given `subject`. When
            people have several rows in `y`, the table has one for each person, or the same rows
            in the order in which `with_outcome` got them.
        subject : str or int, optional
            The column that holds the labels, if the index does not.
        set_column : str or int, optional
            For covariates as of each set's index date: the column that holds the labels of the
            sets. The table then has a row for each member of each set, and so have `X` and `y`,
            in the order of `NCCDesign.sets`, with the set's time as the `time` of `y`. Only
            `LangholzBorgan` takes such a `y`, as it has no weights.

        Returns
        -------
        X : DataFrame or array
        y : structured array
        """
        if set_column is not None:
            by_set = IndexDateDesign(self._recipe, self._perturbation)
            by_set._chain = self._chain
            X = by_set._rows.align(table, self._recipe, subject, set_column)
            return X, remember_table(by_set.y, X)
        return align(table, self._recipe, self._row_person, subject, self.y)

    def reweight(
        self, method: str | None = None, *, events: str | None = None, auxiliary: Any = None
    ) -> Self:
        """Use other weights for the same sample. An argument left None keeps its choice.

        Parameters
        ----------
        method : {"km", "glm", "gam", "local"}, optional
            Where the chance of being a control comes from. "km", the first choice, is the
            protocol's (Samuelsen 1997). The others regress being sampled on exit time, entry
            time, the matching variables and `auxiliary`, among the cohort's non-cases: by
            logistic regression, by penalised splines, or by averaging in cells. They suit fine
            matching and sampling that strayed from the protocol, and need a linked cohort.
        events : {"horvitz-thompson", "case-fraction", "samuelsen"}, optional
            The weight of events, when only a fraction pi of them are cases and p0 is the chance
            of being a control (Zhou et al. 2022). The first choice gives every sampled event
            ``1 / (pi + (1 - pi) p0)``. "case-fraction" gives cases ``1 / pi`` and other events
            0. "samuelsen" gives cases 1 and other events ``1 / p0``; it is noisy, and its
            intervals cover too seldom.
        auxiliary : DataFrame or array, optional
            More columns that predict being sampled, for the whole cohort.

        Returns
        -------
        Design
        """
        self._require_weights()
        design = self._from(changes.reweight(self._recipe, method, events, auxiliary))
        warn_if_glm_misfits(design._chain)
        return design

    def controls_only(self) -> Self:
        """Keep only the people drawn as controls, each weighted by one over their chance of that.

        They stand for the whole cohort, its cases included. Of a case-cohort design this leaves
        the subcohort.

        Returns
        -------
        Design
        """
        self._require_weights()
        return self._from(changes.controls_only(self._recipe), check_coverage=True)

    def with_outcome(self, y: Array, *, subject: ArrayLike | None = None) -> Self:
        """Analyse another outcome, or finer rows of the same one, with the same sample.

        Parameters
        ----------
        y : structured array
            From `make_outcome`. Without `subject` it has one row for each member of the cohort,
            or for each of `subjects`, in order. The cohort's is better: censoring is then
            estimated from everyone, and `add_cases` can find its cases.
        subject : array-like, optional
            The label of each row's person. A person may have several rows: consecutive ones for
            time-varying covariates, overlapping ones for paired organs.

        Returns
        -------
        Design
        """
        self._require_weights()
        recipe = changes.with_outcome(self._recipe, y, subject)
        return self._from(recipe, check_coverage=recipe.reused)

    def add_cases(
        self, mask: ArrayLike, *, y: Array | None = None, drop_duplicates: bool = False
    ) -> Self:
        """Add people who were measured with certainty, such as every case of a new outcome.

        Parameters
        ----------
        mask : array-like
            A Boolean mask over the cohort, or labels. It marks the whole group, those who were
            sampled already included. A design with no linked cohort also takes new labels.
        y : structured array, optional
            Their outcome, one row each, where the design does not have it.
        drop_duplicates : bool, default=False
            For a separate table of all the new cases, labelled differently from the sample. A
            sampled person with that event is then in the table too, and would count twice: True
            leaves out the sample's row, and False refuses.

        Returns
        -------
        Design
        """
        self._require_weights()
        return self._from(changes.add_cases(self._recipe, mask, y, drop_duplicates))

    def with_lag(self, time: float) -> Self:
        """Leave out the start of everyone's follow-up, as a check for reverse causation.

        Each person enters `time` later, on the same time scale. Those who leave by then are no
        longer subjects, and the sets whose cases do are left out. The controls of those sets keep
        their weights, and go on standing for the cohort. Call it after `with_outcome`, `add_cases`
        and `combine_designs`; a second call adds to the lag.

        The outcome then has delayed entry, so predictions need `start`: after a lag of 2,
        ``times=8, start=2`` is the risk from 2 to 10. Metrics count a horizon from the new entry.

        Parameters
        ----------
        time : float
            In the unit of the outcome's times. An event at exactly this time is left out.

        Returns
        -------
        Design

        Examples
        --------
        >>> from sknccs import NCCSampler
        >>> from sknccs.datasets import load_flchain
        >>> design = NCCSampler(2, random_state=0).fit(*load_flchain()).design_
        >>> y = design.with_lag(2).y
        >>> float(y["entry"].max()), bool(y["time"].min() > 2)
        (2.0, True)
        """
        return self._from(changes.with_lag(self._recipe, time))

    def drop_unmeasured(self, subjects: ArrayLike, *, by_stratum: bool = True) -> Self:
        """Leave out subjects whose assay failed, and let those like them stand for them.

        Dropping their rows from `X` and `y` instead is biased: losing a quarter of the controls
        raises the hazard by a third. Here the weights are divided by the share measured, within
        case status and matching stratum. That assumes that assays fail at random within those.

        Parameters
        ----------
        subjects : array-like
            Their labels, or a Boolean mask over the design's `subjects`.
        by_stratum : bool, default=True
            False reweights within case status alone, for strata too small to do without them.

        Returns
        -------
        Design
        """
        return self._from(changes.drop_unmeasured(self._recipe, subjects, by_stratum))

    def calibrate(self, X: Any, *, estimator: Any = None, proxies: Any = None) -> Self:
        """Tune the weights to what is known for the whole cohort, for more precise estimates.

        A Cox model is fitted to the cohort, one for each cause. The weights of the people who
        were sampled by chance are then raked until they reproduce the cohort's totals of its
        influence values, for the coefficients and the baseline (Breslow et al. 2009). Most is
        gained for covariates known for everyone, and for those with a good proxy. A poor model
        costs precision but adds no bias in large samples. Weights stay positive, and standard
        errors and perturbation allow for the raking. A second call replaces the first.

        A total that this sample cannot meet, as when by chance it has nobody from a rare category,
        is left out.

        Parameters
        ----------
        X : DataFrame or array
            The whole cohort, labelled by subject, without the outcome. A column with NaN is an
            expensive covariate. It is replaced, for everyone, by its weighted regression on the
            complete columns, fitted in the sample, and left out if that adds nothing to them.
        estimator : estimator, optional
            An `IPWCoxRegressor`, `CaseCohortCox` or `TimeSpecificGLM`, or a pipeline that ends in
            one, to calibrate for its transformed columns, strata or horizons. It is not changed,
            and its penalty is not used. Complete columns that a pipeline drops serve as proxies.
        proxies : column or list of columns, optional
            Complete columns that predict the expensive ones but are not covariates. Left
            unnamed they enter the model themselves, which is as precise when they are few.

        Returns
        -------
        Design

        Raises
        ------
        ValueError
            If no positive weights reproduce the totals, and chance does not explain it.

        Examples
        --------
        >>> from sknccs import IPWCoxRegressor, NCCSampler
        >>> from sknccs.datasets import make_salim_cohort
        >>> cohort, y = make_salim_cohort(20_000, random_state=0)
        >>> design = NCCSampler(n_controls=2, random_state=0).fit(cohort, y).design_
        >>> X = cohort[["age", "sex"]].join(cohort.loc[design.subjects, "cholesterol"])
        >>> before = IPWCoxRegressor().fit(*design.align(X))
        >>> after = IPWCoxRegressor().fit(*design.calibrate(X).align(X))
        >>> bool(after.standard_errors_[0] < 0.9 * before.standard_errors_[0])
        True
        """
        self._require_weights()
        chain = self._chain
        if self._recipe.raking_variables is not None:
            chain = WeightChain(replace(self._recipe, raking_variables=None))
        variables = raking_variables(self._recipe, chain.weights, X, estimator, proxies)
        raked = raked_chain(chain, variables)
        design = type(self)(raked.recipe)
        design._chain = raked
        return design

    def summary(
        self, *, by: Any = None, times: ArrayLike | None = None, register_by: Any = None
    ) -> DesignSummary:
        """Check how well the weighted sample stands for the cohort.

        It warns if too much of the cohort could never be sampled, as under fine matching. For a
        plot, see `sknccs.plotting.DesignDisplay`.

        Parameters
        ----------
        by : name, list of names, Series, DataFrame or array, optional
            Subgroups to compare as well. Either exact-matching variables by name, with "strata"
            for all of them; or columns for the whole cohort, labelled as for `align`. Without a
            linked cohort, the columns are the subjects'.
        times : float or array-like, optional
            Points on the time scale of `y`, at which to count those at risk. By default a few
            round ones.
        register_by : Series, DataFrame or array, optional
            For an unlinked design, the columns of `by` for the register's rows, in order.

        Returns
        -------
        DesignSummary
        """
        return summarise(repr(self)[1:-1], self._chain, self._weights, by, times, register_by)

    def plate_layout(
        self, wells: int = 96, *, reserved: int = 0, random_state: Any = None, exclude: Any = None
    ) -> pd.DataFrame:
        """Assign each subject a well on a plate, for the list that goes to the laboratory.

        A matched set stays on one plate, so that the plate's shift cancels within it. Someone who
        is in several sets gets one well, and those sets share a plate; it warns of the number of
        sets for which there was no room. Without sets, the cases are spread evenly over the
        plates. The order on a plate is random, and the table does not show who is a case.

        Parameters
        ----------
        wells : int, default=96
            The number of wells on a plate.
        reserved : int, default=0
            How many of them to leave free, for blanks and standards. They are the last ones.
        random_state : int, RandomState or Generator, optional
        exclude : array-like, optional
            The labels of people who need no well, such as those assayed in an earlier wave.

        Returns
        -------
        DataFrame
            The columns `subject`, `plate` and `well`, in order of plate and well, both from 1.

        Examples
        --------
        >>> from sknccs import NCCSampler
        >>> from sknccs.datasets import make_salim_cohort
        >>> design = NCCSampler(2, random_state=0).fit(*make_salim_cohort(random_state=0)).design_
        >>> layout = design.plate_layout(96, reserved=8, random_state=0)
        >>> len(layout) == len(design.subjects), int(layout["well"].max())
        (True, 88)
        """
        return plate_layout(self._recipe, wells, reserved, exclude, random_state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a file that `load_design` opens, in this release or a later one.

        The file holds the labels, follow-up and matching values of the cohort's members. If the
        cohort's index was only row numbers, it also holds the columns that could identify people.
        So keep it where the cohort's own file is kept. A file already at `path` is replaced only
        once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            Used as it is; the usual suffix is ``.ncc``.
        """
        if self._perturbation is not None:
            raise ValueError(
                "This design is one perturbed replicate, whose weights are random, and is not "
                "saved. Save the design that it was made from."
            )
        save(self._chain, path)

    def __repr__(self) -> str:
        recipe = self._recipe
        sample = f"{len(recipe.subjects):,} subjects"
        if recipe.is_cohort:
            sample += f" of {len(recipe.labels):,}"
        studies = [
            part.study.describe() + ", controls only" * part.controls_only for part in recipe.parts
        ]
        notes = {
            "another outcome": recipe.reused,
            f"{len(recipe.certain):,} added": len(recipe.certain),
            f"{recipe.method} weights": recipe.method != "km",
            f"{recipe.events} weights for events": recipe.events != "horvitz-thompson",
            f"{len(recipe.unmeasured):,} unmeasured": len(recipe.unmeasured),
            "calibrated": recipe.raking_variables is not None,
            "perturbed": self._perturbation is not None,
        }
        terms = [sample, *studies, *(note for note, holds in notes.items() if holds)]
        if recipe.lag is not None:
            n_events = np.count_nonzero(self._chain.rows[0].event)
            terms[0] += f", with {n_events:,} events after a lag of {recipe.lag:g}"
            terms[1] = f"drawn as {terms[1]}"
        return f"<{type(self).__name__}: {'; '.join(terms)}>"

    @classmethod
    def _from(cls, recipe: Recipe, *, check_coverage: bool = False) -> Self:
        """A design whose weights are computed, so that any error comes now."""
        design = cls(recipe)
        design._chain.weights  # noqa: B018
        if check_coverage:
            warn_if_unrepresented(design._chain)
        return design

    def _content(self) -> tuple[Any, ...]:
        return self._recipe, self._perturbation

    _is_everyone = False

    @cached_property
    def _labels(self) -> pd.Index:
        return self._recipe.labels.take(self._recipe.subjects)

    @property
    def _weights(self) -> Floats:
        return (self._perturbation or self._chain).weights

    @property
    def _row_follow_up(self) -> FollowUp:
        return self._chain.rows[0]

    @property
    def _row_person(self) -> Ints:
        return self._chain.rows[1]

    @cached_property
    def _row_weights(self) -> Floats:
        return self._weights[self._row_person]

    @property
    def _unperturbed_row_weights(self) -> Floats:
        return self._chain.weights[self._row_person]

    @property
    def _cohort_size(self) -> int | None:
        return self._recipe.cohort_size

    @cached_property
    def _matching_columns(self) -> list[MatchingColumn]:
        return matching_columns(self._recipe, self._recipe.subjects[self._row_person])

    @property
    def _source(self) -> SourceTable | None:
        return source_of(self._recipe)

    def _require_weights(self) -> None:
        if not self._recipe.has_weights:
            raise ValueError(NO_WEIGHTS)

    def _covariance(self, contributions: Floats) -> Floats:
        return self._chain.covariance(contributions)

    def _fit_censoring_curve(self, since_entry: bool) -> SurvivalCurve | None:
        if self._recipe.census is None:
            return None
        table = self._recipe.census.follow_up.censoring(since_entry)
        perturbation = self._perturbation
        return table.curve(None if perturbation is None else perturbation.census_multiplier)

    @property
    def _is_replicate(self) -> bool:
        return self._perturbation is not None

    def _replicate(self, rng: np.random.Generator) -> Self:
        replicate = type(self)(self._recipe, self._chain.perturb(rng))
        replicate._chain, replicate._labels = self._chain, self._labels
        return replicate

    def _was_drawn_from(self, follow_up: FollowUp) -> bool:
        records = self._recipe.given_records
        cohort = (self._recipe.study if records is None else records).follow_up
        return len(cohort) == len(follow_up) and bool(cohort.agrees_with(follow_up).all())


class IndexDateDesign(Design):
    """The design inside a `y` that has one row for each member of each set, and no weights."""

    @cached_property
    def _rows(self) -> IndexDateRows:
        return IndexDateRows.of(self._chain)

    @property
    def _row_follow_up(self) -> FollowUp:
        return self._rows.follow_up

    @property
    def _row_person(self) -> Ints:
        return self._rows.subject

    @cached_property
    def _row_weights(self) -> Floats:
        return np.full(len(self._row_person), np.nan)

    @cached_property
    def _digest(self) -> bytes:
        return digest(("index dates", *self._content()))

    def _require_weights(self) -> None:
        raise ValueError(NO_WEIGHTS_AT_INDEX_DATES)

    def _replicate(self, rng: np.random.Generator) -> Self:
        replicate = super()._replicate(rng)
        replicate._rows = self._rows
        return replicate


D = TypeVar("D", bound=Design)


def new_design(kind: type[D], recipe: Recipe) -> D:
    """The design of a study that was just drawn or described, with the warnings that it needs."""
    warn_if_short(recipe.study)
    return kind._from(recipe, check_coverage=True)


def subject_positions(design: Design) -> Ints:
    """The position of each of ``design.subjects`` in the table that the design was built from."""
    return design._recipe.subjects


def follow_up_grid(design: Design, most: int) -> Floats:
    """Up to `most` round times, evenly spread over the design's follow-up."""
    return time_grid(design._chain, most)


def combine_designs(designs: list[Design] | Mapping[Any, Design]) -> Design:
    """Join independent studies, from one cohort or from several, into one design.

    The cohort is the union of the studies' cohorts. A person's chance of being sampled is
    ``1 - prod(1 - p)`` over the studies whose cohort they were in (Salim et al. 2009). The outcome
    is the first design's if that covers everyone, else the studies' own where they agree;
    `with_outcome` sets another.

    Parameters
    ----------
    designs : list or dict of Design
        In a list, the same label means the same person; it warns if their follow-up or matching
        values say otherwise. A dict names cohorts that have nobody in common, whose people get
        the labels (name, label), as from ``pd.concat`` of a dict of their tables. Each design must
        be linked to its cohort. Apply `reweight`, `drop_unmeasured` and `calibrate` afterwards.

    Returns
    -------
    Design

    Examples
    --------
    >>> from sknccs import NCCSampler, combine_designs
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> a, b = (NCCSampler(random_state=seed).fit(cohort, y).design_ for seed in (0, 1))
    >>> both = combine_designs([a, b])
    >>> both.subjects.equals(a.subjects.union(b.subjects))
    True

    Two cohorts whose people are numbered alike:

    >>> import pandas as pd
    >>> tables = {"A": cohort[:4000], "B": cohort[4000:].set_axis(cohort.index[:3874])}
    >>> a = NCCSampler(random_state=0).fit(tables["A"], y[:4000]).design_
    >>> b = NCCSampler(random_state=1).fit(tables["B"], y[4000:]).design_
    >>> X, y_both = combine_designs({"A": a, "B": b}).align(pd.concat(tables))
    >>> int(y_both["event"].sum())
    745
    """
    names = list(designs) if isinstance(designs, Mapping) else None
    given = list(designs.values()) if isinstance(designs, Mapping) else designs
    is_list = isinstance(given, list | tuple) and len(given) > 1
    if not is_list or not all(isinstance(design, Design) for design in given):
        raise TypeError("`designs` must be a list or a dict of two or more designs.")
    return Design._from(changes.combine([design._recipe for design in given], names))
