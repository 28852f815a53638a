"""The levels of one column, and strata: the combinations of levels in several."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric, quoted
from sknccs._tables._messages import examples, show
from sknccs._tables._text import distinct, folded, number_whole, spelled_flags, spelled_numbers
from sknccs._typing import Bools, Floats, Ints

# Above this a float cannot tell neighbouring integers apart.
_EXACT = 2.0**53


def read_levels(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Each row's code and the levels, in an order that depends on neither rows nor types."""
    codes, values = distinct(column, name)
    rank, levels = sort_levels(values, name)
    in_order = np.array_equal(rank, np.arange(len(rank)))
    return (codes if in_order else rank[codes]), levels


def read_groups(values: Any, name: str) -> tuple[Ints, pd.Index]:
    """Each row's code and the levels: in a categorical's own order, else sorted."""
    column, name = as_column(values, name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return read_levels(column, name)
    codes, values = distinct(column, name)
    rank, levels = sort_levels(values, name)
    place, order = pd.factorize(rank)
    return place[codes], levels[order]


def sort_levels(values: pd.Index, name: str) -> tuple[Ints, pd.Index]:
    """The level of each distinct value, and the sorted levels. Variant spellings are refused."""
    if is_numeric(values.dtype):
        numbers = values.to_numpy()
        if (numbers[1:] > numbers[:-1]).all() and (numbers == np.rint(numbers)).all():
            return np.arange(len(values)), values
    if values.dtype.kind == "O":
        keys = _sort_keys(values, name)
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    else:
        order = values.argsort()
    first = np.ones(len(values), dtype=bool)
    if values.dtype.kind == "f":
        numbers = values.to_numpy(dtype=np.float64)[order]
        first[1:] = ~_close(numbers[1:], numbers[:-1], _scale(numbers))
    rank = np.empty(len(values), dtype=np.intp)
    rank[order] = np.cumsum(first) - 1
    return rank, values[order[first]]


def match_levels(values: pd.Index, levels: pd.Index) -> Ints:
    """The position in `levels` of each distinct value, or -1, whatever types hold them."""
    if is_numeric(values.dtype) and is_numeric(levels.dtype):
        if values.dtype.kind in "iu" and levels.dtype.kind in "iu" and levels.is_unique:
            return levels.get_indexer(values)
        return _nearest(spelled_numbers(values), spelled_numbers(levels))
    flags, level_flags = spelled_flags(values), spelled_flags(levels)
    if flags is not None and level_flags is not None:
        return _nearest(flags.astype(float), level_flags.astype(float))
    position = {text: i for i, text in enumerate(folded(levels))}
    found = np.array([position.get(text, -1) for text in folded(values)], dtype=np.intp)
    numbers = spelled_numbers(values)
    retry = (found < 0) & (np.abs(numbers) < _EXACT)
    found[retry] = _nearest(numbers[retry], spelled_numbers(levels))
    return found


def _sort_keys(values: pd.Index, name: str) -> list[tuple[float, str]]:
    """Numbers in their own order, then words."""
    flags = spelled_flags(values)
    numbers = spelled_numbers(values) if flags is None else flags.astype(float)
    if isinstance(values, pd.IntervalIndex):
        numbers = values.argsort().argsort().astype(float)
    keys = [
        (number, "") if abs(number) < _EXACT else (np.inf, text)
        for number, text in zip(numbers.tolist(), folded(values), strict=True)
    ]
    if len(set(keys)) == len(keys):
        return keys
    spellings: dict[tuple[float, str], list[Any]] = {}
    for key, value in zip(keys, values, strict=True):
        spellings.setdefault(key, []).append(value)
    key = min(key for key, group in spellings.items() if len(group) > 1)
    if len({str(value).strip().lower() for value in spellings[key]}) == 1:
        fix = "`column.astype(str).str.strip().str.lower()`"
    elif flags is None and not np.isnan(numbers).any():
        fix = "`pd.to_numeric(column)`"
    else:
        fix = "`column.replace(...)`"
    raise ValueError(
        f"{name} has several spellings of what looks like one value: "
        f"{examples(sorted(spellings[key], key=repr))}. Make them the same with {fix}, or rename "
        "them if they are different groups."
    )


def _scale(numbers: Floats) -> float:
    return float(np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0))


def _close(a: Floats, b: Floats, scale: float) -> Bools:
    """Whether values differ only by rounding. Whole numbers never do: they may be codes."""
    with np.errstate(invalid="ignore", over="ignore"):
        # The term in `scale` is for what should have been 0, which has no size of its own.
        near = np.abs(a - b) <= 1e-9 * np.minimum(np.abs(a), np.abs(b)) + 1e-15 * scale
        narrowed = (a.astype(np.float32) == b) | (b.astype(np.float32) == a)
    return (a == b) | ((near | narrowed) & ((a != np.rint(a)) | (b != np.rint(b))))


def _nearest(numbers: Floats, levels: Floats) -> Ints:
    found = np.full(len(numbers), -1, dtype=np.intp)
    order = np.argsort(levels)[: np.count_nonzero(~np.isnan(levels))]
    if not len(order):
        return found
    ordered = levels[order]
    above = np.searchsorted(ordered, numbers).clip(max=len(order) - 1)
    below = (above - 1).clip(min=0)
    with np.errstate(invalid="ignore"):
        best = np.where(numbers - ordered[below] < ordered[above] - numbers, below, above)
    return np.where(_close(numbers, ordered[best], _scale(ordered)), order[best], found)


def read_strata(
    frame: pd.DataFrame, positions: Sequence[int], argument: str
) -> tuple[Ints, pd.DataFrame]:
    """Codes 0..k-1 for the combinations that occur, and their values in k sorted rows."""
    if not len(positions):
        return np.zeros(len(frame), dtype=np.intp), pd.DataFrame(index=pd.RangeIndex(1))
    read = [read_levels(column, name) for column, name in _columns(frame, positions, argument)]
    codes, values = read[0][0], [read[0][1]]
    for column_codes, levels in read[1:]:
        # Renumbering after each column keeps the product from overflowing.
        joint = codes * len(levels) + column_codes
        codes, occurring = number_whole(joint) or pd.factorize(joint, sort=True)
        earlier, last = np.divmod(occurring, len(levels))
        values = [*(column[earlier] for column in values), levels[last]]
    names = [frame.columns[position] for position in positions]
    return codes, pd.DataFrame(dict(zip(names, values, strict=True)))


def match_strata(
    frame: pd.DataFrame, positions: Sequence[int], levels: pd.DataFrame, argument: str
) -> Ints:
    """The row of `levels` for each row of `frame`, or -1. The columns pair up in order."""
    codes = np.zeros(len(frame), dtype=np.intp)
    level_codes = np.zeros(len(levels), dtype=np.intp)
    known_columns = _columns(levels, range(levels.shape[1]), argument)
    for given, known in zip(_columns(frame, positions, argument), known_columns, strict=True):
        known_codes, known_values = distinct(*known)
        given_codes, given_values = distinct(*given)
        found = match_levels(given_values, known_values)
        level_codes, seen = pd.factorize(level_codes * len(known_values) + known_codes)
        if codes.any():
            found = found[given_codes]
            joint = np.where((codes < 0) | (found < 0), -1, codes * len(known_values) + found)
            codes = pd.Index(seen).get_indexer(joint)
        else:
            # While all rows are in one stratum, only the distinct values need looking up.
            codes = pd.Index(seen).get_indexer(found)[given_codes]
    # The rows of `levels` are distinct, so numbering them by first appearance gave their positions.
    return codes


def _columns(
    frame: pd.DataFrame, positions: Sequence[int], argument: str
) -> Iterator[tuple[pd.Series, str]]:
    for position in positions:
        name = f"{quoted(argument)} column {show(frame.columns[position])}"
        yield as_column(frame.iloc[:, position], name)
