"""One small cohort, and a study drawn from it."""

import numpy as np
import pytest

from sknccs import NCCSampler, make_outcome
from sknccs.datasets import make_zhou_cohort


@pytest.fixture(scope="session")
def cohort():
    X, y = make_zhou_cohort(1500, random_state=0)
    return X[["z", "b"]], y


@pytest.fixture(scope="session")
def design(cohort):
    return NCCSampler(2, random_state=0).fit(*cohort).design_


@pytest.fixture(scope="session")
def study(cohort, design):
    return design.align(cohort[0])


@pytest.fixture(scope="session")
def split_study(cohort, design):
    """The same study, with everyone's follow-up cut in two."""
    X, y = design.align(cohort[0])
    cut = 0.4 * y["time"]
    rows = make_outcome(
        np.r_[np.zeros(len(y), bool), y["event"]],
        np.r_[cut, y["time"]],
        np.r_[np.zeros(len(y)), cut],
    )
    return design.with_outcome(rows, subject=np.tile(X.index, 2)).align(cohort[0])


@pytest.fixture(scope="session")
def aged_study(cohort):
    """A study on the scale of age."""
    X, y = cohort
    entry = np.random.default_rng(1).choice([50.0, 50.3, 50.6], len(y))
    aged = make_outcome(y["event"], entry + y["time"], entry)
    return NCCSampler(2, random_state=0).fit_resample(X, aged)
