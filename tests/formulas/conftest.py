import numpy as np
import pandas as pd
import pytest

from sknccs import NCCSampler, make_outcome


@pytest.fixture(scope="session")
def cohort():
    """A table with a skewed marker, groups, and columns that no model could use; and its `y`."""
    rng, n = np.random.default_rng(0), 2000
    table = pd.DataFrame(
        {
            "marker": rng.lognormal(0, 0.6, n),
            "age": rng.uniform(40, 70, n),
            "sex": rng.choice(["F", "M"], n),
            "smoking": pd.Categorical.from_codes(
                rng.integers(3, size=n), ["never", "former", "current"]
            ),
            "stage": rng.integers(1, 4, n),
            "treated": rng.choice(["no", "yes"], n),
            "noise": rng.normal(size=n),
            "bmi": np.where(rng.random(n) < 0.3, np.nan, 25.0),
            "name": [f"PERSON-{k}" for k in range(n)],
        }
    )
    score = np.log(table["marker"]) + 0.04 * (table["age"] - 55) + (table["smoking"] == "current")
    time, censoring = rng.exponential(150 / np.exp(score)), rng.uniform(5, 15, n)
    return table, make_outcome(time < censoring, np.minimum(time, censoring))


@pytest.fixture(scope="session")
def design(cohort):
    return NCCSampler(2, match="sex", random_state=0).fit(*cohort).design_


@pytest.fixture(scope="session")
def study(cohort, design):
    return design.align(cohort[0])
