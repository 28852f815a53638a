"""Reading a `y`, and the design that it carries or that a sampler left on the index of `X`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import read_flags, read_numbers, read_times
from sknccs._typing import Array, Floats
from sknccs._warnings import warn
from sknccs.exceptions import NoDesignWarning
from sknccs.outcome._alignment import DESIGN_LEVEL, check_aligned
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._outcome import Outcome
from sknccs.outcome._provenance import Provenance

DESIGN_FIELDS = ("event", "time", "entry", "cause", "weight", "row", "subject", "design")
# Weights of 1 or more that were saved with two decimals differ in their logs by up to this much.
_ROUNDING = 0.01
# Logs of weights that correlate above this, in at least so many rows, measure the same thing.
_ALIKE, _FEWEST_ROWS = 0.9, 20
_AGAIN = "weights passed again"


def carries_design(y: Any) -> bool:
    """Whether `y` has the fields that a design gives it."""
    return getattr(getattr(y, "dtype", None), "names", None) == DESIGN_FIELDS


def read_outcome(
    y: Any, sample_weight: ArrayLike | None = None, *, need_weights: bool = True
) -> Outcome:
    """Check `y` and return its columns, which callers must not write to."""
    if getattr(getattr(y, "dtype", None), "names", None) is None or len(y.dtype) < 2 or y.ndim != 1:
        found = "None" if y is None else f"a {type(y).__name__} without the fields of an outcome"
        raise ValueError(
            f"This requires y to be passed, but the target y is {found}. It must be a structured "
            "array of event and time: use `design.y`, or `make_outcome(event, time)`."
        )
    if not len(y):
        raise ValueError("`y` has no rows. Check the selection that made it.")
    if carries_design(y):
        outcome = _read_with_design(y, need_weights)
    else:
        outcome = Outcome(_read_plain(y), np.ones(len(y)), None, np.arange(len(y)))
    if sample_weight is None:
        return outcome
    extra = read_weights(sample_weight, len(y), "`sample_weight`")
    if isinstance(sample_weight, pd.Series):
        check_aligned(sample_weight, y, outcome, "sample_weight")
    if outcome.is_sample:
        extra = _without_design_weights(extra, outcome)
    return replace(outcome, weight=outcome.weight * extra)


def _without_design_weights(extra: Floats, outcome: Outcome) -> Floats:
    """`sample_weight`; or 1 for each row that it keeps, if it repeats the weights in `y`.

    Weights that only resemble those of `y`, such as trimmed ones, are applied, with a warning.
    """
    candidates = [outcome.weight, *[outcome.unperturbed_weight] * outcome.is_replicate]
    for weight in candidates:
        used = (extra > 0) & (weight > 0)
        own, given = np.log(weight[used]), np.log(extra[used])
        # Weights that are all equal look like any other constant, and do no harm.
        if not used.any() or np.ptp(own) <= _ROUNDING or np.ptp(given) == 0:
            continue
        found = "`y` carries its design's weights, which every model and metric applies by itself"
        if np.ptp(given - own) <= _ROUNDING:
            warn(
                f"{found}. `sample_weight` repeats them, and is ignored. Leave it out.", key=_AGAIN
            )
            return (extra > 0).astype(float)
        if len(own) >= _FEWEST_ROWS and np.corrcoef(own, given)[0, 1] > _ALIKE:
            warn(
                f"{found}. `sample_weight` multiplies them, and looks like sampling weights too, "
                "so the sampling would count twice and risks would be too low. Leave the design's "
                "weights out of it. To use others in their place, see `design.reweight` and "
                "`with_weights`.",
                key=_AGAIN,
            )
            break
    return extra


def warn_if_no_design(outcome: Outcome, owner: str) -> None:
    """Warn that `owner` takes the rows for a whole cohort, if nothing says how they were drawn."""
    if outcome.design is None:
        warn(
            f"`y` carries no design, so {owner} treats its rows as a full cohort. If they are a "
            "sample, pass `design.y` or `with_weights(y, weights)`; if they are everyone, say so "
            "with `full_cohort(y)`.",
            NoDesignWarning,
            key=("no design", owner),
        )


def read_weights(weights: ArrayLike, n: int, name: str) -> Floats:
    """Check weights that a user gives."""
    values = read_numbers(weights, name)
    if len(values) != n:
        raise ValueError(f"{name} has {len(values):,} values but `y` has {n:,} rows.")
    if values.min() < 0:
        raise ValueError(f"{name} has {(values < 0).sum():,} negative values. Correct them.")
    if not values.any():
        raise ValueError(f"Every weight in {name} is zero. At least one must be positive.")
    return values


def rewrite(y: Array, **fields: Any) -> Array:
    """A copy of `y` with these fields replaced."""
    # Field by field, since NumPy copies records that hold objects one at a time.
    copy = np.zeros(y.shape, y.dtype)
    for name, values in ({name: y[name] for name in y.dtype.names or ()} | fields).items():
        copy[name] = values
    return copy


def _read_with_design(y: Array, need_weights: bool) -> Outcome:
    designs = y["design"].tolist()
    design = designs[0]
    if designs.count(design) < len(designs):
        raise ValueError(
            "`y` holds rows from different designs, whose weights do not add up to one cohort. "
            "Join the designs with `combine_designs`, and use its `y`."
        )
    if need_weights:
        design._require_weights()
    entry, time, cause, weight, row = (
        np.ascontiguousarray(y[name]) for name in ("entry", "time", "cause", "weight", "row")
    )
    # `event` decides, so that setting it to False censors a row whatever its cause.
    cause = np.where(y["event"], np.maximum(cause, 1), 0)
    designed = design._row_follow_up
    follow_up = designed.with_rows(entry, time, cause)
    if (designed.unit or designed.is_age) and not time[time == designed.time[row]].any():
        # Every time was edited in `y`, as by a change of unit, so the scale is no longer known.
        follow_up = FollowUp(entry, time, cause)
    return Outcome(follow_up, weight, design, row)


def _read_plain(y: Array) -> FollowUp:
    assert y.dtype.names is not None
    event_field, time_field, *others = y.dtype.names
    if set(others) - {"entry", "cause"}:
        raise ValueError(
            f"`y` has the fields {list(y.dtype.names)}, and some would be ignored. Build it with "
            "`make_outcome`, and attach any weights with `with_weights`."
        )
    event = read_flags(y[event_field], f"the first field of `y`, {event_field!r},")
    time = read_times(y[time_field], f"the second field of `y`, {time_field!r},")
    entry = None
    if "entry" in others:
        entry = read_times(y["entry"], "the field 'entry' of `y`", allow_minus_inf=True)
    cause = np.where(event, np.maximum(y["cause"], 1), 0) if "cause" in others else event
    made = Provenance.of(y)
    if made is not None and (made.unit or made.is_age) and made.has_scale_of(time, event):
        return FollowUp.checked(entry, time, cause, made.unit, made.is_age)
    return FollowUp.checked(entry, time, cause)


def carry_design(rows: pd.DataFrame, design: Any) -> pd.DataFrame:
    """The sampled rows, with the design as one more level of their index."""
    index = rows.index
    if not isinstance(index, pd.MultiIndex):
        index = pd.MultiIndex([index], [np.arange(len(index))], names=[index.name])
    level = np.empty(1, dtype=object)
    level[0] = design
    carrier = pd.MultiIndex(
        [*index.levels, pd.Index(level)],
        [*index.codes, np.zeros(len(index), dtype=np.int8)],
        names=[*index.names, DESIGN_LEVEL],
        verify_integrity=False,
    )
    return rows.set_axis(carrier)


def training_outcome(X: Any, y: Any) -> Any:
    """The `y` for the rows of `X`: the design's, if a sampler left one on the index."""
    index = getattr(X, "index", None)
    if not isinstance(index, pd.MultiIndex) or DESIGN_LEVEL not in index.names:
        return y
    design = index.levels[index.names.index(DESIGN_LEVEL)][0]
    if y is None or not design._was_drawn_from(read_outcome(y).follow_up):
        if y is not None and len(y) == len(index) and read_outcome(y).design == design:
            return y
        raise ValueError(
            "`X` came from a sampler, but `y` is neither the cohort's outcome that the sampler "
            "saw nor its `design_.y`. Pass one of those."
        )
    return design.y
