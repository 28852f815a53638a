"""Newton's method on a logistic likelihood, whose maximum scikit-learn also finds."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sknccs._numerics.fitting.newton import (
    CollinearError,
    ConstantColumnError,
    Scaling,
    SeparationError,
    maximise,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3))
EVENT = RNG.random(200) < expit(X @ [2.0, -1.0, 0.0])


def logistic(X, event):
    def evaluate(coef):
        eta = X @ coef
        p = expit(eta)
        return SimpleNamespace(
            value=event @ eta - np.logaddexp(0, eta).sum(),
            score=(event - p) @ X,
            information=X.T * (p * (1 - p)) @ X,
        )

    return evaluate


@pytest.mark.parametrize("ridge", [1e-12, 5.0])
def test_finds_the_maximum(ridge):
    coef, _ = maximise(logistic(X, EVENT), "abc", np.full(3, ridge))
    peer = LogisticRegression(C=1 / ridge, fit_intercept=False, solver="newton-cg", tol=1e-12)
    assert_allclose(coef, peer.fit(X, EVENT).coef_[0], atol=1e-8)


@pytest.mark.parametrize(
    ("last", "kind", "columns", "message"),
    [
        (X[:, 0] - X[:, 1], CollinearError, "abd", "'a', 'b', 'd' are collinear"),
        (np.zeros(200), ConstantColumnError, "d", "for 'd': constant"),
        (EVENT & (X[:, 2] > 0), SeparationError, "d", "of 'd' runs to infinity"),
    ],
)
def test_names_the_columns_at_fault(last, kind, columns, message):
    with pytest.raises(kind, match=message) as caught:
        maximise(logistic(np.c_[X, last], EVENT), "abcd")
    error = pickle.loads(pickle.dumps(caught.value))  # as from a worker
    assert error.columns == list(columns)
    assert str(error) == f"{error.problem} {error.way_out}"


def test_a_huge_ridge_does_not_make_other_columns_look_constant():
    coef, _ = maximise(logistic(X, EVENT), "abc", np.array([0, 1e20, 1e20]))
    assert coef[0] == pytest.approx(maximise(logistic(X[:, :1], EVENT), "a")[0][0])


def test_a_constant_column_is_standardised_to_exactly_zero():
    _, Z = Scaling.standardise(np.c_[2000 + X[:, 0], np.full(200, 0.1)])
    assert_allclose([Z[:, 0].mean(), Z[:, 0].std()], [0, 1], atol=1e-10)
    assert_array_equal(Z[:, 1], 0)
