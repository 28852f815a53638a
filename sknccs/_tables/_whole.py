"""Numbering whole numbers of a narrow range by counting, which is faster than hashing them."""

from __future__ import annotations

import numpy as np

from sknccs._typing import Array, Ints


def number_whole(values: Array) -> tuple[Ints, Array] | None:
    """Codes into the sorted distinct values, or None unless they are whole and close together."""
    if not len(values):
        return None
    low, high = values.min().item(), values.max().item()
    # NaN and infinity fail these comparisons too.
    if not (-(2**31) < low <= high < 2**31 and high - low <= len(values) + 256):
        return None
    codes = values.astype(np.intp)
    if values.dtype.kind == "f" and not (codes == values).all():
        return None
    if low:
        codes -= int(low)
    if high - low <= 1:
        occurring = np.arange(int(high - low) + 1)
    else:
        present = np.zeros(int(high - low) + 1, dtype=bool)
        present[codes] = True
        occurring = np.flatnonzero(present)
        if len(occurring) < len(present):
            codes = (np.cumsum(present, dtype=np.intp) - 1)[codes]
    return codes, (occurring + int(low)).astype(values.dtype)
