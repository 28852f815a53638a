"""The likelihoods that a fit has maximised, as score tests read them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sknccs._typing import Bools, Floats, Ints


def has_scores(estimator: Any) -> bool:
    """Whether this estimator's fit will give `likelihoods` and a `marker_scan`."""
    return getattr(type(estimator), "_has_scores", False)


class Score(NamedTuple):
    """A score, its information, and its contributions in the rows that `covariance_of` takes."""

    value: Floats
    information: Floats
    contributions: Floats


class FittedLikelihood(ABC):
    """One likelihood at its maximum. A fit gives a list of them as its `likelihoods`.

    Most fits have one. A conditional fit that takes some coefficients from a weighted fit has two,
    each of which holds all the columns.

    Attributes
    ----------
    columns : array of int
        The position in the model's matrix of each of the likelihood's columns.
    owns : array of bool
        Which of those have the coefficient that this likelihood gives them.
    scale : array
        The numbers by which those columns were divided.
    event_row, event_weight : arrays of shape (n_events,)
        Each event's training row and weight. Tied cases who share a matched set count as one.
    is_model_based : bool
        Whether the information is the score's variance, so that no sandwich is needed.
    """

    columns: Ints
    owns: Bools
    scale: Floats
    event_row: Ints
    event_weight: Floats
    is_model_based: bool

    @abstractmethod
    def score(self, factor: Floats) -> Score:
        """The score with each event's term multiplied by its factor, which is positive."""

    @property
    @abstractmethod
    def schoenfeld_residuals(self) -> Floats:
        """Each event's columns minus their expected value, shape (n_events, n_columns)."""

    @property
    def leverage(self) -> Floats:
        """For each row of the contributions, its person's share of the information.

        It is a single 0 where the sandwich needs no correction for leverage.
        """
        return np.zeros(1)
