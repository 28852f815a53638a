"""Folds that share out the cases and keep people whole."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator, check_cv

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.folds import Groups
from sknccs._parallel import read_count
from sknccs._tables import as_column, read_strata
from sknccs._typing import Array, Ints
from sknccs._warnings import warn
from sknccs.outcome._outcome import Outcome
from sknccs.outcome._read import read_outcome

Folds = list[tuple[Ints, Ints]]


class DesignKFold(BaseCrossValidator):
    """K-fold cross-validation that balances the cases and keeps each person's rows together.

    People are lined up by cause and then by exit time, and dealt to the folds in turn. So the
    folds' numbers of cases of each cause differ by at most one, and each fold has its share of
    early events and of long follow-up, where the sampling weights are smallest.

    Matched sets are not kept together: a control can belong to many, and with the design's
    weights each fold stands for its share of the cohort.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=False
        Whether each round of `n_splits` people is dealt in random order.
    random_state : int, RandomState or Generator, optional
        Needs ``shuffle=True``, or repeats. With an int, every call of `split` gives the same folds.
    n_repeats : int, default=1
        How often everyone is dealt, each time to other folds. Averaging over repeats takes out
        most of the luck of one split. Without `shuffle` or `random_state`, the repeats are the
        same at every call, and the first is the split that one repeat gives.

    Examples
    --------
    >>> from sknccs import DesignKFold, make_outcome
    >>> y = make_outcome([1, 1, 1, 0, 0, 0, 0, 0, 0], [1, 2, 3, 4, 5, 6, 7, 8, 9])
    >>> [int(y["event"][test].sum()) for _, test in DesignKFold(3).split(None, y)]
    [1, 1, 1]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        n_repeats: int = 1,
    ):
        self.n_splits = read_count(n_splits, "n_splits", 2)
        self.n_repeats = read_count(n_repeats, "n_repeats", 1)
        if not isinstance(shuffle, bool):
            raise TypeError(f"`shuffle` must be True or False, not {shuffle!r}.")
        if random_state is not None and not shuffle and n_repeats == 1:
            raise ValueError("`random_state` has no effect without `shuffle=True`. Set that too.")
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds in all the repeats; the arguments are not used."""
        return self.n_splits * self.n_repeats

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Generate the positions of each fold's training and test rows.

        Parameters
        ----------
        X : DataFrame, array or None
            Only its length is read.
        y : structured array of shape (n,)
            With or without a design.
        groups : array-like of shape (n,), optional
            Labels of rows that must stay together: families, or the people of a plain `y`.

        Yields
        ------
        train, test : ndarray of int
        """
        outcome = read_outcome(y, need_weights=False)
        if X is not None and (n := X.shape[0] if hasattr(X, "shape") else len(X)) != len(y):
            raise ValueError(
                f"`X` has {n:,} rows but `y` has {len(y):,}. Use `X, y = design.align(X)`."
            )
        lined_up = self._line_up(outcome, _read_groups(groups, outcome))
        is_random = self.shuffle or self.random_state is not None
        rng = as_generator(self.random_state if is_random else 0)
        for repeat in range(self.n_repeats):
            fold = lined_up.deal(self.n_splits, rng if is_random or repeat else None)
            for k in range(self.n_splits):
                yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)

    def _line_up(self, outcome: Outcome, group: Ints) -> Groups:
        # An event with no weight is no case. The weights' sizes are not used, so that perturbed
        # replicates get the same folds.
        rows = outcome.follow_up
        groups = Groups.of(group, rows.cause * (outcome.weight != 0), rows.time)
        if (n := len(groups.cause)) < self.n_splits:
            raise ValueError(f"`n_splits` is {self.n_splits}, but `y` has only {n} people.")
        counts = np.bincount(groups.cause, minlength=2)[1:]
        if (fewest := counts[counts > 0].min(initial=counts.max())) < self.n_splits:
            warn(
                f"`y` has only {fewest} cases{' of some cause' * (len(counts) > 1)}, so some of "
                f"the {self.n_splits} test folds get none. Use fewer folds.",
                key="folds without cases",
            )
        return groups


def read_folds(cv: Any, X: Any, y: Array) -> list[Folds]:
    """The folds of each repeat, which test every row once and never on a fit to its person."""
    if cv is None or isinstance(cv, bool | int | float | np.number):
        cv = DesignKFold(read_count(cv, "cv", 2))
    rows = np.arange(len(y))
    folds = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y)]
    n_tested = np.cumsum([len(test) for _, test in folds], dtype=np.intp)
    ends = np.flatnonzero(n_tested % len(y) == 0) + 1
    repeats = [folds[begin:end] for begin, end in pairwise([0, *ends])]
    tested = (np.sort(np.concatenate([test for _, test in repeat])) for repeat in repeats)
    if len(folds) not in ends or not all(np.array_equal(each, rows) for each in tested):
        raise ValueError(
            "`cv` must put each row in exactly one test fold of each repeat, to give it an "
            "out-of-fold risk. Use a number of folds, or `DesignKFold`."
        )
    person = _people(read_outcome(y, need_weights=False))
    if any(np.isin(person[test], person[train]).any() for train, test in folds):
        raise ValueError(
            "`cv` puts some people in both the training and the test rows of a fold, which makes "
            "the risks look better than they are. Use a number of folds, or `DesignKFold`."
        )
    return repeats


def _people(outcome: Outcome) -> Ints:
    """Each row's person, numbered from 0. A bootstrap's copies of someone count as one."""
    if outcome.design is None:
        return np.arange(len(outcome))
    return pd.factorize(outcome.subject)[0]


def _read_groups(groups: Any, outcome: Outcome) -> Ints:
    person = _people(outcome)
    if groups is None:
        return person
    column = as_column(groups, "`groups`")[0]
    if len(column) != len(outcome):
        raise ValueError(f"`groups` has {len(column):,} labels but `y` has {len(outcome):,} rows.")
    group = read_strata(pd.DataFrame({"groups": column.array}), [0], "groups")[0]
    of_person = np.empty(person.max() + 1, dtype=np.intp)
    of_person[person] = group
    if (of_person[person] != group).any():
        raise ValueError(
            "`groups` gives different labels to rows of one person in `y`. Give them the same."
        )
    return group
