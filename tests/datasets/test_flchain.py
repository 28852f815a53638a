import numpy as np
import pandas as pd
import pytest
import sksurv.datasets

from sknccs.datasets import load_flchain


def test_columns_are_those_of_the_source():
    raw, follow_up = sksurv.datasets.load_flchain()
    X, y = load_flchain("any")
    assert list(X) == ["age", "sex", "sample_year", "mgus", "log_kappa", "log_lambda"]
    assert X.shape == (7874, 6)
    assert np.isfinite(X.to_numpy()).all()
    assert (X["sex"].sum(), X["mgus"].sum()) == (3524, 115)
    assert (X["sample_year"].min(), X["sample_year"].max()) == (1995, 2003)
    np.testing.assert_allclose(np.exp(X[["log_kappa", "log_lambda"]]), raw[["kappa", "lambda"]])
    np.testing.assert_allclose(y["time"] * 365.25, follow_up["futime"])
    np.testing.assert_array_equal(y["event"], follow_up["death"])


def test_the_three_outcomes_agree():
    circulatory, any_cause = load_flchain()[1], load_flchain("any")[1]
    competing = load_flchain("competing")[1]
    assert circulatory.dtype.names == any_cause.dtype.names == ("event", "time")
    assert np.bincount(competing["cause"]).tolist() == [5705, 745, 1424]
    np.testing.assert_array_equal(competing["cause"] == 1, circulatory["event"])
    np.testing.assert_array_equal(competing["event"], any_cause["event"])


def test_deaths_on_the_first_day_are_kept():
    y = load_flchain("any")[1]
    assert y["event"][y["time"] == 0].tolist() == [True] * 3


def test_each_call_gives_fresh_copies():
    X, y = load_flchain()
    X_before, y_before = X.copy(), y.copy()
    X.iloc[:, :] = 0
    y["time"], y["event"] = 0, False
    pd.testing.assert_frame_equal(load_flchain()[0], X_before)
    np.testing.assert_array_equal(load_flchain()[1], y_before)


def test_unknown_outcome():
    with pytest.raises(ValueError, match=r"`outcome` must be .* not 'cancer'"):
        load_flchain("cancer")
