import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sksurv.nonparametric import kaplan_meier_estimator

from sknccs import datasets

N = 200_000
both = pytest.mark.parametrize("name", ["salim", "zhou"])


def make(name, *args, **kwargs):
    return getattr(datasets, f"make_{name}_cohort")(*args, **kwargs)


@pytest.fixture(scope="module")
def cohorts():
    return {name: make(name, N, random_state=0) for name in ("salim", "zhou")}


def test_salim_covariates_have_the_published_moments(cohorts):
    X, y = cohorts["salim"]
    assert list(X) == ["age", "sex", "cholesterol", "hdl", "sbp", "treatment", "smoking"]
    error = X.mean() - [63.1, 0.51, 203, 53.8, 136, 0.27, 0.18]
    assert (error.abs() < 4 * X.sem()).all()
    continuous = X[["age", "cholesterol", "hdl", "sbp"]]
    np.testing.assert_allclose(continuous.var(), [59.3, 1278, 159, 488], rtol=0.015)
    np.testing.assert_allclose(
        continuous.corr().to_numpy()[np.triu_indices(4, 1)],
        [0.049, 0.148, 0.267, 0.362, 0.103, -0.054],
        atol=0.01,
    )
    # Cutting a normal at the quantile q multiplies its correlations by pdf(q) / sd.
    shrinkage = stats.norm.pdf(stats.norm.ppf(0.51)) / np.sqrt(0.51 * 0.49)
    assert X["sex"].corr(X["hdl"]) == pytest.approx(-0.315 * shrinkage, abs=0.01)
    assert (X["age"] % 1 == 0).all()
    assert X[["sex", "treatment", "smoking"]].isin([0, 1]).all(axis=None)
    assert y["event"].mean() == pytest.approx(0.031, abs=0.002)


def test_zhou_covariates(cohorts):
    X, y = cohorts["zhou"]
    np.testing.assert_allclose(X[["z", "b"]].cov(), [[1, 1], [1, 2]], atol=0.025)
    assert X["z"][X["match_exact"] == 1].mean() == pytest.approx(1 / np.sqrt(np.pi), abs=0.012)
    below = stats.norm.cdf(stats.norm.ppf([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]), scale=np.sqrt(3))
    shares = np.bincount(X["match_caliper"].astype(int)) / N
    np.testing.assert_allclose(shares, np.diff(below), atol=0.004)
    assert y["event"].mean() == pytest.approx(0.10, abs=0.01)


@pytest.mark.parametrize(
    ("name", "censoring", "end"),
    [("salim", stats.expon(scale=20), 25), ("zhou", stats.gamma(2, loc=0.1, scale=0.5), 2)],
)
def test_censoring(cohorts, name, censoring, end):
    y = cohorts[name][1][:50_000]
    times, uncensored = kaplan_meier_estimator(~y["event"], y["time"])
    assert times[-1] == end
    np.testing.assert_allclose(uncensored[:-1], censoring.sf(times[:-1]), atol=0.01)


@both
def test_the_score_of_the_true_model_is_centred(cohorts, name):
    X, y = cohorts[name]
    beta = getattr(datasets, f"{name}_coefficients")()
    t = y["time"]
    baseline = 6.23e-6 * t**1.011 if name == "salim" else (t / np.exp(1.5)) ** 2
    expected = baseline * np.exp(X[beta.index] @ beta).to_numpy()
    directions = np.c_[np.ones(N), X - X.mean()]
    z = (y["event"] - expected) @ directions / np.sqrt(expected @ directions**2)
    assert np.abs(z).max() < 4


def test_true_coefficients():
    assert datasets.salim_coefficients().tolist() == [
        0.054,
        0.469,
        0.006,
        -0.023,
        0.013,
        0.286,
        0.537,
    ]
    assert datasets.zhou_coefficients().to_dict() == {"z": 0.5, "b": 0.5}


def test_true_risks():
    person = np.array([60, 1, 220, 45, 150, 1, 0])
    ratio = np.exp(person @ datasets.salim_coefficients())
    hazard = integrate.quad(lambda t: 6.23e-6 * 1.011 * t**0.011 * ratio, 0, 10)[0]
    np.testing.assert_allclose(datasets.salim_risk([person], 10), [1 - np.exp(-hazard)])
    weibull = stats.weibull_min(2, scale=np.exp(1.5 - (0.5 * 1 + 0.5 * 2) / 2))
    np.testing.assert_allclose(datasets.zhou_risk([[1, 2]], [0, 1, 2]), [weibull.cdf([0, 1, 2])])


@both
def test_true_risk_finds_columns_by_name(name):
    risk = getattr(datasets, f"{name}_risk")
    X = make(name, 5, random_state=0)[0]
    np.testing.assert_array_equal(risk(X.iloc[:, ::-1].assign(other="a"), 1), risk(X, 1))
    with pytest.raises(ValueError, match="lacks the columns"):
        risk(X.iloc[:, 1:], 1)
    with pytest.raises(ValueError, match="has the shape"):
        risk(np.zeros((2, 3)), 1)
    with pytest.raises(ValueError, match="`time` must be"):
        risk(X, -1)


@both
@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_seeds(name, seed):
    (X, y), (X_again, y_again), (_, y_other) = (
        make(name, 50, random_state=seed(s)) for s in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(X, X_again)
    np.testing.assert_array_equal(y, y_again)
    assert y.dtype == [("event", bool), ("time", float)]
    assert (y["time"] != y_other["time"]).any()


def test_a_cohort_does_not_share_its_stream_with_other_users_of_the_seed():
    z = make("zhou", 2_000, random_state=0)[0]["z"]
    assert abs(np.corrcoef(z, np.random.default_rng(0).standard_normal(2_000))[0, 1]) < 0.1


@both
@pytest.mark.parametrize("n", [0, -1, 2.5, True, "10"])
def test_bad_size(name, n):
    with pytest.raises(ValueError, match="`n` must be a positive integer"):
        make(name, n)
