"""The serum free light chain cohort."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
import sksurv.datasets

from sknccs._typing import Array, Floats
from sknccs.outcome import make_outcome


def load_flchain(outcome: str = "circulatory") -> tuple[pd.DataFrame, Array]:
    """Load the serum free light chain cohort: 7,874 people aged 50 or more, followed for death.

    The light chains were measured on everyone, so they can play the expensive marker and a
    sampled study can be compared with the whole cohort. The data are those of Dispenzieri et al.
    [1]_, from Olmsted County, Minnesota, as shipped with scikit-survival.

    Parameters
    ----------
    outcome : {"circulatory", "any", "competing"}, default="circulatory"
        Death from circulatory disease, with other deaths censored (745 events); death from any
        cause (2,169); or both, as cause 1 for circulatory disease and cause 2 for the rest.

    Returns
    -------
    X : DataFrame of shape (7874, 6)
        With no missing values: `age` in years; `sex`, 1 for male and 0 for female; `sample_year`,
        when blood was drawn; `mgus`, 1 for a diagnosis of monoclonal gammopathy; `log_kappa` and
        `log_lambda`, the natural logarithms of the two light chains.
    y : structured array of shape (7874,)
        `event`, and `time` in years from the blood sample; also `cause` for ``"competing"``.
        Three people died on the day of the sample, and have an event at time 0.

    References
    ----------
    .. [1] Dispenzieri A, Katzmann J, Kyle R, et al. Use of nonclonal serum immunoglobulin free
       light chains to predict overall survival in the general population. Mayo Clinic
       Proceedings 2012; 87: 512-523.

    Examples
    --------
    >>> from sknccs.datasets import load_flchain
    >>> X, y = load_flchain()
    >>> X.shape, int(y["event"].sum())
    ((7874, 6), 745)
    """
    if not isinstance(outcome, str) or outcome not in ("circulatory", "any", "competing"):
        raise ValueError(f"`outcome` must be 'circulatory', 'any' or 'competing', not {outcome!r}.")
    X, cause, years = _parsed()
    event = {"circulatory": cause == 1, "any": cause > 0, "competing": cause}[outcome]
    return X.copy(), make_outcome(event, years, unit="years")


@cache
def _parsed() -> tuple[pd.DataFrame, Array, Floats]:
    raw, follow_up = sksurv.datasets.load_flchain()
    X = pd.DataFrame(
        {
            "age": raw["age"],
            "sex": (raw["sex"] == "M").astype(np.int64),
            "sample_year": raw["sample.yr"].astype(str).astype(np.int64),
            "mgus": (raw["mgus"] == "yes").astype(np.int64),
            "log_kappa": np.log(raw["kappa"]),
            "log_lambda": np.log(raw["lambda"]),
        }
    )
    cause = follow_up["death"] * np.where(raw["chapter"] == "Circulatory", 1, 2)
    return X, cause, follow_up["futime"] / 365.25
