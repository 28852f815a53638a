"""Numbers that stand for "missing", such as -99 or 999, among real measurements.

A skewed marker also has values far from the rest, and a detection limit, a top-coded value or a
dose of 0 is also repeated. So a value is reported only if it is spelled as codes are and the tail
of the other values does not reach it, or if it is repeated at a distance that dwarfs their range.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from sknccs._tables._messages import count, examples, show
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn

_NINES = [10**digits - 1 for digits in range(1, 10)]
_HIGH = {
    *_NINES,
    *(nines - less for nines in _NINES[1:] for less in (1, 2, 3)),
    *(nines // 9 * digit for nines in _NINES[1:] for digit in (6, 7, 8)),
    *(round(nines + decimals, 2) for nines in _NINES[:5] for decimals in (0.9, 0.99)),
}
_CODES = frozenset({*_HIGH, *(-code for code in _HIGH), *range(-9, 0)})
_SPIKES = (99, 999, 9999)  # the codes that are also looked for below the largest real values
_FEWEST_ROWS, _FEWEST_REPEATS = 20, 3
_TAIL = 20  # the values from which the decay of the tail is estimated
# Minus the log of the chance that the tail leaves such a gap before so many values.
_SURPRISE = 14
# In multiples of the range of the other values: beyond this, any repeated value is suspect.
_REMOTE = 5
_GAP_ABOVE_0 = 5  # in multiples of the mean spacing of the lowest values


def column_limits(matrix: Floats) -> Floats:
    """The minimum and maximum of each column, as two rows; NaN for a column with a NaN."""
    n, p = matrix.shape
    if not (matrix.flags.c_contiguous and 1 < p < 64 and n > 256):
        return np.array([matrix.min(axis=0), matrix.max(axis=0)])
    # NumPy reduces short rows slowly, so 64 of them are laid side by side.
    wide, rest = matrix[: n - n % 64].reshape(-1, 64 * p), matrix[-64:]
    extremes = np.vstack([wide.min(axis=0).reshape(64, p), wide.max(axis=0).reshape(64, p), rest])
    return np.array([extremes.min(axis=0), extremes.max(axis=0)])


def warn_if_codes(matrix: Floats, limits: Floats, name_of: Callable[[int], str | None]) -> None:
    """Warn once of codes in the columns that have a name. `limits` are their `column_limits`."""
    suspects = ((j, name_of(j)) for j in _suspect_columns(matrix, limits))
    _warn({name: _describe_codes(matrix[:, j]) for j, name in suspects if name})


def codes_by_column(matrix: Floats) -> dict[int, str]:
    """The columns of a complete matrix that have codes, each with the words that say which."""
    suspects = _suspect_columns(matrix, column_limits(matrix))
    return {j: text for j in suspects if (text := _describe_codes(matrix[:, j]))}


def _suspect_columns(matrix: Floats, limits: Floats) -> Iterator[int]:
    if len(matrix) < _FEWEST_ROWS:
        return
    # Only columns whose extremes could be codes are sorted. A few rows give rough quartiles.
    probes = np.sort(matrix[:: max(len(matrix) // 32, 1)], axis=0)
    quartiles = probes[[len(probes) // 4, 3 * len(probes) // 4]]
    for j, (least, most, low, high) in enumerate(np.vstack([limits, quartiles]).T.tolist()):
        if not least < most or most - least == 1:
            continue
        reach = _REMOTE * (high - low)
        suspects = [code for code in _SPIKES if high < code < most]
        suspects += [least] * (low - least > reach) + [most] * (most - high > reach)
        if (_is_code(least) or _is_code(most)) or any(
            np.count_nonzero(matrix[:, j] == value) >= _FEWEST_REPEATS for value in suspects
        ):
            yield j


def _describe_codes(column: Floats) -> str:
    return _describe(column, _find_codes(column))


def warn_if_new_codes(
    matrix: Floats, limits: Floats, fitted: Floats, name_of: Callable[[int], str | None]
) -> bool:
    """Warn once of codes in new rows, far outside the `fitted` limits. True if there are any."""
    found = {}
    for j, (lowest, highest, least, most) in enumerate(np.vstack([limits, fitted]).T.tolist()):
        is_suspect = (lowest < least and _is_code(lowest)) or (highest > most and _is_code(highest))
        if not (is_suspect and least < most and (name := name_of(j))):
            continue
        column = matrix[:, j]
        outside = np.unique(column[(column < least) | (column > most)])
        is_code = np.array([_is_code(value) for value in outside.tolist()])
        real = np.r_[least, most, outside[~is_code]]
        codes = [
            value
            for value in outside[is_code].tolist()
            if (value <= -7 and real.min() >= 0)
            or max(value - real.max(), real.min() - value) > np.ptp(real) * (1 + (0 < value < 100))
        ]
        found[name] = _describe(column, codes, real)
    _warn(found)
    return any(found.values())


def warn_if_column_has_codes(values: Floats, name: str) -> None:
    """`warn_if_codes` for one column, whose values that are not finite are ignored."""
    if len(values) >= _FEWEST_ROWS:
        limits = column_limits(values[:, None])
        if np.isfinite(limits).all():
            warn_if_codes(values[:, None], limits, lambda _: name)
        else:
            warn_if_column_has_codes(values[np.isfinite(values)], name)


def warn_if_table_has_codes(frame: pd.DataFrame) -> None:
    """`warn_if_codes` for the numeric columns of `X`, which may have gaps."""
    numbers = frame.select_dtypes("number", exclude=["timedelta", "complex"])
    if len(numbers) and numbers.shape[1]:
        matrix = numbers.to_numpy(dtype=float, na_value=np.nan)
        limits = np.array([np.fmin.reduce(matrix), np.fmax.reduce(matrix)])
        warn_if_codes(matrix, limits, lambda j: f"`X` column {show(numbers.columns[j])}")


def _find_codes(column: Floats) -> list[float]:
    """The values of one column that look like codes for "missing"."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if counts.sum() < _FEWEST_ROWS:
        return []
    low = _n_codes_at_top(-values[::-1], counts[::-1], sign=-1)
    high = _n_codes_at_top(values[low:], counts[low:], sign=1)
    if high and not low:
        low = _n_codes_at_top(-values[-high - 1 :: -1], counts[-high - 1 :: -1], sign=-1)
    inner = slice(low, len(values) - high)
    spikes = _spikes(values[inner], counts[inner])
    return [*values[:low].tolist(), *spikes, *values[len(values) - high :].tolist()]


def _is_code(value: float) -> bool:
    # float32 holds 99.9 as 99.900002.
    return value in _CODES or float(f"{value:.7g}") in _CODES


def _n_codes_at_top(values: Floats, counts: Ints, sign: int) -> int:
    """How many of the largest of these rising values are codes; `sign` -1 if they are negated."""
    n_codes = 0
    for k in range(1, min(len(values) - 1, 6)):
        rest, nearest, n = values[:-k], values[-k], counts[-k:].sum()
        if not _is_code(sign * nearest):
            remote = nearest != 0 and nearest - rest[-1] > _REMOTE * np.ptp(rest)
            # With several rows for each person, an outlier is repeated as its neighbours are.
            repeated = counts[-k] >= _FEWEST_REPEATS * counts[:-k][-5:].min()
            is_minority = n < counts.sum() / 5 and len(rest) >= _TAIL
            return k if remote and repeated and is_minority else n_codes
        if sign < 0:
            is_apart = _is_apart_below(-nearest, n, -rest[::-1], counts[:-k][::-1])
        else:
            is_apart = nearest > 0 and (n > 1 or nearest > 900)
            is_apart = is_apart and _is_beyond_tail(nearest, n, rest, counts[:-k])
        n_codes = k if is_apart else n_codes
    return n_codes


def _is_apart_below(value: float, n: int, rest: Floats, counts: Ints) -> bool:
    if value > 0 or (n == 1 and value > -90):
        return False
    if rest[0] >= 0 and value <= -7:
        return bool(value != -rest[-1])
    # The logarithm of half a detection limit may be -1. The other values then crowd against 0,
    # where those of a positive measurement thin out before it.
    if len(rest) >= _TAIL and value < 0 and rest[0] > _GAP_ABOVE_0 * np.ptp(rest[:_TAIL]) / _TAIL:
        return True
    if value > -7 and rest[0] - value <= max(np.ptp(rest), 2):
        return False
    return _is_beyond_tail(-value, n, -rest[::-1], counts[::-1])


def _is_beyond_tail(value: float, n: int, rest: Floats, counts: Ints) -> bool:
    """Whether `n` copies of `value` are too far above the rising values `rest` to be their tail."""
    if value - rest[-1] < 3 * np.diff(rest[-5:]).max():
        return False
    tail = np.repeat(rest[-_TAIL:], np.minimum(counts[-_TAIL:], _TAIL))[-_TAIL:]
    if rest[0] >= 0:
        # Measurements that cannot be negative are often skewed, with a tail that decays as a power.
        tail, value = np.log(tail[tail > 0]), np.log(value)
    decay = (tail[1:] - tail[0]).sum() / max(len(tail) - 1, 1)
    gap = value - tail[-1]
    return bool(gap >= decay and n * gap >= _SURPRISE * decay)


def _spikes(values: Floats, counts: Ints) -> list[float]:
    """Codes in the upper tail, which a few real values exceed: far commoner than those nearby."""
    spikes = []
    for k in np.flatnonzero(np.isin(values[:-1], _SPIKES) & (counts[:-1] >= 5)).tolist():
        nearby = np.r_[counts[max(k - 10, 0) : k], counts[k + 1 : k + 11]]
        in_tail = k >= _TAIL and counts[k + 1 :].sum() <= counts[:k].sum() / 20
        if in_tail and counts[k] >= 5 * nearby.max():
            spikes.append(float(values[k]))
    return spikes


def _describe(column: Floats, codes: list[float], real: Floats | None = None) -> str:
    if not codes:
        return ""
    is_code = np.isin(column, codes)
    real = column[~is_code & np.isfinite(column)] if real is None else real
    shown = examples([f"{code:.7g}" for code in codes]).replace("'", "")
    return (
        f"has {shown} in {count(np.count_nonzero(is_code), 'row')}, where other values run from "
        f"{real.min():.4g} to {real.max():.4g}"
    )


def _warn(found: dict[str, str]) -> None:
    faults = [f"{name} {fault}" for name, fault in found.items() if fault]
    if faults:
        more = f"; and so do {len(faults) - 3:,} more columns" * (len(faults) > 3)
        warn(
            f"{'; '.join(faults[:3])}{more}. Such a value looks like a code for missing or "
            "unknown, but is used as a number. If it is a code, make it NaN, as with `na_values` "
            "when reading the file, and treat it as any other missing value.",
            key=("codes", *(name for name, fault in found.items() if fault)),
        )
