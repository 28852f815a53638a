"""scikit-learn's own checks of an estimator, with their numeric `y` made a survival outcome."""

import functools

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from sknccs import IPWCoxRegressor, ModelPair

# One line for each estimator: an instance, and {check: reason} for those that cannot pass.
# The checks' tiny data sets are often separable or collinear, hence the ridge.
ESTIMATORS = [
    (IPWCoxRegressor(alpha=1.0), {}),
    (IPWCoxRegressor(alpha=0.5, l1_ratio=0.5), {}),
    (ModelPair(IPWCoxRegressor(alpha=5.0), IPWCoxRegressor(alpha=1.0)), {}),
]


def as_outcome(y):
    """Events at the times ``1 + |y|``: row by row, so that repeating rows commutes with it."""
    if y is None or np.asarray(y).dtype.names:
        return y
    time = 1 + np.abs(np.asarray(y).astype(complex)).ravel()
    return np.rec.fromarrays([np.ones(len(time), dtype=bool), time], names="event,time")


def taking_numbers(method):
    @functools.wraps(method)
    def wrapper(self, X, y, *args, **kwargs):
        return method(self, X, as_outcome(y), *args, **kwargs)

    return wrapper


def exceptions(estimator):
    return next(listed for known, listed in ESTIMATORS if repr(known) == repr(estimator))


@pytest.mark.filterwarnings("ignore::sknccs.NoDesignWarning")
@parametrize_with_checks(
    [estimator for estimator, _ in ESTIMATORS], expected_failed_checks=exceptions, xfail_strict=True
)
def test_scikit_learn_check(estimator, check, monkeypatch):
    for name in ("fit", "score"):
        monkeypatch.setattr(type(estimator), name, taking_numbers(getattr(type(estimator), name)))
    check(estimator)
