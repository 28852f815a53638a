"""Checking that labelled arguments list their rows in one order."""

from __future__ import annotations

from typing import Any

import pandas as pd


def check_same_order(**columns: Any) -> None:
    """Refuse pandas arguments that hold the same labels in different orders.

    A `y` with no design has no labels, so this is the only sign of such a slip.
    """
    labelled = [(k, v.index) for k, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in labelled[1:]:
        first_name, first = labelled[0]
        comparable = len(index) == len(first) and index.nlevels == first.nlevels
        if comparable and not index.equals(first) and index.isin(first).all():
            raise ValueError(
                f"`{name}` has the labels of `{first_name}` in another order. Reorder it with "
                "`.loc` or, if the rows do pair up as they stand, pass `.to_numpy()`."
            )
