"""Risks from one or several cause-specific hazard models, their derivatives and their errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sknccs._numerics.incidence import MOST_INTERPOLATED_HAZARD, CauseHazards
from sknccs._numerics.indexing import by_row, group_sum, order_by, run_starts
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._parallel import progress_bar
from sknccs._protocol import ends_in_fixed, fitted_hazards, is_penalised, unwrap
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.design._api import EarlyEvents
from sknccs.models._hazards.baseline import Baseline, warn_if_eventless, warn_if_no_hazard
from sknccs.models._hazards.model import HazardRows

# For each cause's model, the derivatives of m risks in its increments and in its coefficients.
Gradients = list[tuple[Floats, Floats]]

_FEW_ROWS = 48  # that share their windows; the derivatives of more are interpolated
_ROWS_IN_CACHE = 2048


class _Block(NamedTuple):
    """The derivatives of some risks, those of `rows` at `horizons`, in each model's increments.

    `in_steps` has arrays of shape (n_steps, m). Without `loadings` each risk has its own column.
    With them, of shape (len(rows), m), a risk's derivatives are that combination of the columns.
    """

    rows: Ints
    horizons: Ints
    in_steps: list[Floats]
    loadings: Floats | None = None


@dataclass(frozen=True, eq=False)
class _Stratum:
    """The steps shared by rows that have the same baseline under every model.

    Model k's own steps ``steps[k]`` are at the positions ``places[k]`` of `times`.
    """

    times: Floats
    hazards: CauseHazards
    steps: list[slice]
    places: list[Ints]

    def ranges(self, rows: Ints, after: Floats, until: Floats) -> tuple[Ints, Ints]:
        first, stop = (
            np.searchsorted(self.times, v if len(v) == 1 else v[rows], side="right")
            for v in (after, until)
        )
        return first, stop

    def sharing_windows(
        self, rows: Ints, after: Floats, until: Floats
    ) -> Iterator[tuple[Ints, int, Ints]]:
        """Each large group of `rows` with the same ranges of steps, and its `first` and stops."""
        first, stop = self.ranges(rows, after, until)
        if len(stop) == 1:
            yield rows, int(first[0, 0]), stop[0]
            return
        keys = np.vstack([np.broadcast_to(first[:, 0], len(rows)), stop.T])
        order = np.lexsort(keys)
        starts = run_starts(*keys[:, order])
        ends = np.append(starts[1:], len(rows))
        for k in np.flatnonzero(ends - starts > _FEW_ROWS):
            group = order[starts[k] : ends[k]]
            yield rows[group], int(keys[0, group[0]]), stop[group[0]]

    def fill(self, in_steps: list[Floats], columns: slice, gradient: Floats) -> None:
        """Copy a `CauseHazards.gradient` into these columns of each model's own steps."""
        for k, (steps, places) in enumerate(zip(self.steps, self.places, strict=True)):
            in_steps[k][steps, columns] = gradient[k, places]


@dataclass(frozen=True, eq=False)
class JointHazards:
    """The hazards of all causes for n rows; the lists have one entry for each cause.

    Windows are ``(after, until]``, of shapes (n, 1) and (n, n_times), or with one row for all.
    """

    baselines: list[Baseline]
    rows: list[HazardRows]

    def incidence(self, cause: int, after: Floats, until: Floats, *, merge: bool = True) -> Floats:
        """The risks of the cause at this position, shape (n, n_times)."""
        if len(self.baselines) == 1:
            (baseline,), (rows,) = self.baselines, self.rows
            return -np.expm1(
                -by_row(rows.relative_hazard, baseline.increase(*self._ranges(after, until)))
            )
        risk = np.empty((len(self._relative), until.shape[1]))
        for part, stratum in self._by_stratum(self._order):
            members = self._order[part]
            risk[members] = stratum.hazards.incidence(
                cause, self._relative[members], *stratum.ranges(members, after, until), merge=merge
            )
        return risk

    def total_hazard(self, times: Floats) -> Floats:
        """The cumulative hazard of any event, shape (n, n_times)."""
        total = np.zeros((len(self._relative), len(times)))
        for baseline, rows in zip(self.baselines, self.rows, strict=True):
            present, place = np.unique(rows.stratum, return_inverse=True)
            hazard = baseline.through(present[:, None], times)[place]
            total += hazard * rows.relative_hazard[:, None]
        return total

    def variance(self, cause: int, after: Floats, until: Floats, fits: CauseFits) -> Floats:
        """The delta-method variances of `incidence`."""
        variance = np.zeros((len(self._relative), until.shape[1]))
        for block in self._blocks(cause, after, until, fits.windows_at_once):
            slopes, loadings = self._slopes(block), block.loadings
            if loadings is None:
                gradients = [(a, b.T) for a, b in zip(block.in_steps, slopes, strict=True)]
                variance[block.rows, block.horizons] = np.diag(fits.covariance(gradients))
                continue
            # The covariance of the block's columns, followed by every model's coefficients.
            widths = [loadings.shape[1], *(slope.shape[1] for slope in slopes)]
            own, *of_coef = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
            gradients = [(a @ own, b) for a, b in zip(block.in_steps, of_coef, strict=True)]
            covariance = fits.covariance(gradients)
            for part in gen_batches(len(loadings), _ROWS_IN_CACHE):
                z = np.vstack([values[part].T for values in (loadings, *slopes)])
                own = np.einsum("ji,ji->i", covariance @ z, z)
                variance[block.rows[part], block.horizons[part]] = own
        return variance

    def sum_gradients(self, cause: int, after: Floats, until: Floats, weight: Floats) -> Gradients:
        """The derivatives of ``incidence.T @ weight``, flattened; `weight` has shape (n, m)."""
        shape = until.shape[1], weight.shape[1]
        in_steps = [np.zeros((len(baseline.increments), *shape)) for baseline in self.baselines]
        in_coef = [np.zeros((rows.centered.shape[1], *shape)) for rows in self.rows]
        if len(self.baselines) == 1:
            # The risk is 1 - exp(-H), whose derivative is the same in all of a window's steps.
            (baseline,), (rows,) = self.baselines, self.rows
            ranges = self._ranges(after, until)
            for t, (first, stop) in enumerate(zip(*(ends.T for ends in ranges), strict=True)):
                increase, relative = baseline.increase(first, stop), rows.relative_hazard
                slope = by_row(relative * np.exp(-relative * increase), weight)
                in_steps[0][:, t] = RiskSets(first, stop, len(baseline.increments)).sum(slope)
                in_coef[0][:, t] = rows.centered.T @ by_row(increase, slope)
        else:
            for block in self._blocks(cause, after, until, _FEW_ROWS):
                for t in np.flatnonzero(np.bincount(block.horizons)).tolist():
                    own = by_row(block.horizons == t, weight[block.rows])
                    mixture = own if block.loadings is None else block.loadings.T @ own
                    for k, slope in enumerate(self._slopes(block)):
                        in_steps[k][:, t] += block.in_steps[k] @ mixture
                        in_coef[k][:, t] += slope.T @ own
        flat = [[a.reshape(-1, shape[0] * shape[1]) for a in part] for part in (in_steps, in_coef)]
        return list(zip(*flat, strict=True))

    def _ranges(self, after: Floats, until: Floats) -> tuple[Ints, Ints]:
        """For a single cause, the ranges of steps in the windows, shape (n, n_times)."""
        (baseline,), stratum = self.baselines, self.rows[0].stratum
        if len(until) > 1:
            return baseline.step_ranges(stratum[:, None], after, until)
        first, stop = baseline.step_ranges(np.arange(len(baseline.shift))[:, None], after, until)
        return first.take(stratum, axis=0), stop.take(stratum, axis=0)

    def _slopes(self, block: _Block) -> list[Floats]:
        """The risks' derivatives in each model's coefficients, shape (len(rows), n_columns)."""
        slopes = []
        for in_steps, rows, baseline in zip(block.in_steps, self.rows, self.baselines, strict=True):
            # A coefficient scales all of a row's hazard steps alike.
            scale = baseline.increments @ in_steps
            scale = scale if block.loadings is None else block.loadings @ scale
            slopes.append(by_row(scale, rows.centered.take(block.rows, axis=0)))
        return slopes

    def _blocks(self, cause: int, after: Floats, until: Floats, at_once: int) -> Iterator[_Block]:
        """The derivatives of all the risks: interpolated if possible, else `at_once` at a time."""
        n, n_times = len(self._relative), until.shape[1]
        is_left = np.ones(n, dtype=bool)
        with progress_bar("risks", n * n_times) as bar:
            for block in self._interpolated_blocks(cause, after, until):
                is_left[block.rows] = False
                yield block
                bar.update(len(block.rows))
            after, until = np.broadcast_to(after, (n, 1)), np.broadcast_to(until, (n, n_times))
            left = self._order[is_left[self._order]]
            for begin in range(0, len(left) * n_times, at_once):
                end = min(begin + at_once, len(left) * n_times)
                place, horizons = np.divmod(np.arange(begin, end), n_times)
                rows = left[place]
                ends = after[rows, 0], until[rows, horizons]
                yield _Block(rows, horizons, self._in_steps(cause, rows, *ends))
                bar.update(len(rows))

    def _interpolated_blocks(self, cause: int, after: Floats, until: Floats) -> Iterator[_Block]:
        """Blocks for the rows that share their strata and windows with many others."""
        for part, stratum in self._by_stratum(self._order):
            for rows, first, stops in stratum.sharing_windows(self._order[part], after, until):
                relative, hazards = self._relative[rows], stratum.hazards
                is_moderate = hazards.total(relative, first, stops.max()) < MOST_INTERPOLATED_HAZARD
                rows = rows[is_moderate & (relative[:, cause] > 1e-100)]
                # Rows that fail the check, which are unusual ones, are tried again on their own.
                while len(rows) > _FEW_ROWS:
                    chosen, loadings, is_accurate = hazards.interpolate_gradient(
                        cause, self._relative[rows], first, stops.max()
                    )
                    if is_accurate.sum() <= len(chosen):
                        break
                    done, loadings = rows[is_accurate], loadings.T.compress(is_accurate, axis=1).T
                    exemplars, rows = self._relative[rows[chosen]], rows[~is_accurate]
                    for t, stop in enumerate(stops):
                        in_steps = self._no_steps(len(chosen))
                        ends = np.full(len(chosen), first), np.full(len(chosen), stop)
                        gradient = hazards.gradient(cause, exemplars, *ends)
                        stratum.fill(in_steps, slice(None), gradient)
                        yield _Block(done, np.full(len(done), t), in_steps, loadings)

    def _in_steps(self, cause: int, rows: Ints, after: Floats, until: Floats) -> list[Floats]:
        """The exact derivatives of one risk for each of `rows`, which are in order of stratum."""
        in_steps = self._no_steps(len(rows))
        for part, stratum in self._by_stratum(rows):
            first, stop = (np.searchsorted(stratum.times, v[part], "right") for v in (after, until))
            gradient = stratum.hazards.gradient(cause, self._relative[rows[part]], first, stop)
            stratum.fill(in_steps, part, gradient)
        return in_steps

    def _no_steps(self, m: int) -> list[Floats]:
        return [np.zeros((len(baseline.increments), m)) for baseline in self.baselines]

    @cached_property
    def _relative(self) -> Floats:
        return np.column_stack([rows.relative_hazard for rows in self.rows])

    @cached_property
    def _order(self) -> Ints:
        """The rows, with those of the same strata together."""
        order = np.arange(len(self._relative))
        for baseline, rows in zip(self.baselines, self.rows, strict=True):
            if len(baseline.shift) > 1:
                order = order[order_by(rows.stratum[order], len(baseline.shift))]
        return order

    def _by_stratum(self, row: Array) -> Iterator[tuple[slice, _Stratum]]:
        """The runs of `row` that have the same strata, and their steps."""
        codes = [rows.stratum[row] for rows in self.rows]
        starts = run_starts(*codes).tolist()
        for begin, end in zip(starts, [*starts[1:], len(row)], strict=True):
            yield slice(begin, end), self._stratum([int(code[begin]) for code in codes])

    def _stratum(self, codes: list[int]) -> _Stratum:
        steps = [
            slice(*np.searchsorted(baseline.steps.stratum, [code, code + 1]))
            for baseline, code in zip(self.baselines, codes, strict=True)
        ]
        own = [b.steps.time[part] for b, part in zip(self.baselines, steps, strict=True)]
        times = np.unique(np.concatenate(own))
        places = [np.searchsorted(times, values) for values in own]
        increments = np.zeros((len(codes), len(times)))
        for k, baseline in enumerate(self.baselines):
            increments[k, places[k]] = baseline.increments[steps[k]]
        return _Stratum(times, CauseHazards(increments), steps, places)


@dataclass(frozen=True, eq=False)
class CompletedBaseline:
    """A baseline with early steps added, which of its steps are the model's, and the variances."""

    baseline: Baseline
    is_own: Bools
    added_variance: Floats

    @classmethod
    def of(
        cls, baseline: Baseline, early: EarlyEvents, rows: HazardRows, weight: Floats
    ) -> CompletedBaseline:
        """Add steps that give the training `rows`, on average, the cohort's early hazard.

        The covariates of the people with those events are unknown, so the model's hazard ratios
        are taken to hold for them too.
        """
        n_strata = len(baseline.shift)
        total = np.bincount(rows.stratum, weight * rows.relative_hazard, n_strata)
        per_hazard = np.bincount(rows.stratum, weight, n_strata) / np.where(total > 0, total, 1)
        added = np.outer(per_hazard, early.hazard)
        stratum = np.r_[np.repeat(np.arange(n_strata), len(early.times)), baseline.steps.stratum]
        time = np.r_[np.tile(early.times, n_strata), baseline.steps.time]
        order = np.argsort(stratum, kind="stable")
        completed = replace(
            baseline,
            steps=SetTimes(stratum[order], time[order]),
            increments=np.r_[added.ravel(), baseline.increments][order],
        )
        return cls(completed, order >= added.size, (added**2 / early.n_events).ravel())

    def split(self, in_steps: Floats) -> tuple[Floats, Floats]:
        """From risks' derivatives in all steps: those in the model's, and the covariance added."""
        early = in_steps[~self.is_own]
        return in_steps[self.is_own], early.T @ by_row(self.added_variance, early)


@dataclass(frozen=True, eq=False)
class CohortLink:
    """Which member of the cohort each of the cohort's rows, and each sampled row, belongs to."""

    of_cohort_row: Ints
    of_sampled_row: Ints

    def added_covariance(self, in_cohort: Floats, in_sample: Floats) -> Floats:
        """What estimates gain in covariance from contributions of the cohort's rows.

        The sampled people are in the cohort too. Their contributions hold their weights, so the
        products estimate the whole cohort's covariance of the two parts. Terms of matched sets,
        below the rows' in `in_sample`, are left out: under the model, different causes' events
        are uncorrelated.
        """
        by_person = group_sum(self.of_cohort_row, in_cohort, self.of_cohort_row.max() + 1)
        shared = in_sample[: len(self.of_sampled_row)].T @ by_person[self.of_sampled_row]
        return by_person.T @ by_person + shared + shared.T


@dataclass(frozen=True, eq=False)
class CauseFits:
    """The fit of each cause's model, for the covariance of estimates that depend on them all.

    Attributes
    ----------
    fits : list of InfluenceFit
    own : int
        The position of the one that is always fitted to the sample.
    completed : dict
        By position, the baselines that have early steps added.
    link : CohortLink or None
        Given if the other fits are to the whole cohort.
    """

    fits: list[Any]
    own: int = 0
    completed: dict[int, CompletedBaseline] = field(default_factory=dict)
    link: CohortLink | None = None

    @property
    def baselines(self) -> list[Baseline]:
        return [self.completed.get(k, fit).baseline for k, fit in enumerate(self.fits)]

    @property
    def windows_at_once(self) -> int:
        return int(min(fit.windows_at_once for fit in self.fits))

    def coef_covariance(self) -> Floats:
        """The covariance of all the fits' coefficients in turn; 0 for those not estimated."""
        ends = np.cumsum([len(fit.coef) for fit in self.fits])
        own = np.split(np.eye(ends[-1]), ends[:-1])
        no_steps = [np.zeros((len(baseline.increments), ends[-1])) for baseline in self.baselines]
        covariance = self.covariance(list(zip(no_steps, own, strict=True)))
        # A conditional fit's own covariance is model-based, and not that of its contributions.
        for fit, end in zip(self.fits, ends, strict=True):
            block = slice(end - len(fit.coef), end)
            covariance[block, block] = np.nan_to_num(fit.covariance)
        return covariance

    def covariance(self, gradients: Gradients, direct: Floats | None = None) -> Floats:
        """The covariance of the m estimates that have these derivatives.

        `direct`, of shape (n_training_rows, m), holds any contributions that the sampled rows make
        to the estimates other than through the fits.
        """
        parts, added = [], np.zeros(2 * gradients[0][1].shape[1:])
        for k, (fit, (in_steps, in_coef)) in enumerate(zip(self.fits, gradients, strict=True)):
            if k in self.completed:
                in_steps, of_early_steps = self.completed[k].split(in_steps)
                added += of_early_steps
            parts.append(fit.coef_contributions @ in_coef)
            # Estimates that are just coefficients come last, and need no pass over the steps.
            if m := np.flatnonzero(in_steps.any(axis=0)).max(initial=-1) + 1:
                parts[k][:, :m] += fit.step_contributions(np.ascontiguousarray(in_steps[:, :m]))
            if hasattr(fit, "added_covariance_of"):
                added += fit.added_covariance_of(in_steps, in_coef)
        if direct is not None:
            parts[self.own][: len(direct)] += direct
        if self.link is not None and len(parts) > 1:
            in_sample = parts.pop(self.own)
            added += self.link.added_covariance(sum(parts[1:], parts[0]), in_sample)
            return self.fits[self.own].covariance_of(in_sample) + added
        # A fit to matched sets appends the sets' contributions to the rows'. Its `covariance_of`
        # handles both, so the other fits' contributions are padded to its length.
        fullest = max(range(len(parts)), key=lambda k: (len(parts[k]), k == self.own))
        total = parts.pop(fullest)
        for part in parts:
            total[: len(part)] += part
        return self.fits[fullest].covariance_of(total) + added


@dataclass(frozen=True, eq=False)
class RiskInfluence:
    """A model's predicted risks for some rows, and how their weighted sums depend on its fit.

    Attributes
    ----------
    risk : array of shape (n, n_times)
        That of the cause at the position `cause`, in the windows ``(after, until]``.
    """

    risk: Floats
    hazards: JointHazards
    fits: CauseFits
    cause: int
    after: Floats
    until: Floats

    @classmethod
    def of(cls, fitted: Any, X: Any, times: ArrayLike, start: Any = None) -> RiskInfluence | None:
        """From the arguments of `predict_cumulative_risk`; None if there are no influence values.

        The earlier steps of a pipeline, and the choice of a search, are taken as fixed.
        """
        model, X = unwrap(fitted, X)
        if is_penalised(model) or ends_in_fixed(fitted):
            return None
        if hasattr(model, "_risk_influence"):
            return model._risk_influence(X, times, start)
        hazards = fitted_hazards(model)
        if hazards is None or not hasattr(hazards.fit, "step_contributions"):
            return None
        joint = JointHazards([hazards.fit.baseline], [hazards.rows(X, quiet=True)])
        return cls.of_hazards(joint, CauseFits([hazards.fit]), 0, X, times, start)

    @classmethod
    def of_hazards(
        cls,
        hazards: JointHazards,
        fits: CauseFits,
        cause: int,
        X: Any,
        times: ArrayLike,
        start: Any,
    ) -> RiskInfluence:
        """Check `times` and `start` against follow-up, and predict for the rows of `X`."""
        rows = hazards.rows
        has_steps, stratum = hazards.baselines[cause].has_steps, rows[cause].stratum
        warn_if_eventless(has_steps, stratum)
        # A risk needs every cause's hazard, so the model with the least follow-up sets the limit.
        spans = [baseline.span for baseline in hazards.baselines]
        lengths = [
            (s.end - s.first_start)[r.stratum].mean() for s, r in zip(spans, rows, strict=True)
        ]
        k = int(np.argmin(lengths))
        windows = spans[k].windows(X, len(stratum), times, start, rows[k].stratum)
        bounds = spans[k].bounds(windows)
        risk = hazards.incidence(cause, *bounds)
        warn_if_no_hazard(risk, windows.times, has_steps[stratum])
        return cls(risk, hazards, fits, cause, *bounds)

    def variance(self) -> Floats:
        """The variance of each `risk`."""
        return self.hazards.variance(self.cause, self.after, self.until, self.fits)

    def covariance(self, weight: Floats, direct: Callable[[slice], Floats]) -> Floats:
        """At each time, the covariance of m sums of `risk`; shape (n_times, m, m).

        `weight`, of shape (n, m), holds the weights of the sums. Given a slice of the times,
        `direct` returns what each training row contributes to the sums other than through the fit,
        shape (n_training_rows, n_times, m).
        """
        n_times, m = self.risk.shape[1], weight.shape[1]
        covariance = np.empty((n_times, m, m))
        for times in gen_batches(n_times, max(self.fits.windows_at_once // m, 1)):
            gradients = self.hazards.sum_gradients(
                self.cause, self.after, self.until[:, times], weight
            )
            own = direct(times)
            joint = self.fits.covariance(gradients, own.reshape(len(own), -1))
            covariance[times] = np.einsum("titj->tij", joint.reshape(2 * own.shape[1:]))
        return covariance
