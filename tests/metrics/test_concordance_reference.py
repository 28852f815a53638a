"""The C-index against the answers that tests/reference/concordance.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from sksurv.datasets import load_flchain

from sknccs import make_outcome
from sknccs.metrics import weighted_concordance_index

ANSWERS = json.loads((Path(__file__).parents[1] / "reference" / "concordance.json").read_text())


@pytest.fixture(scope="module")
def cohort():
    d, y = load_flchain()
    d = d.assign(death=y["death"], futime=y["futime"], group=d["flc.grp"].astype(float))
    year = d["sample.yr"].astype(int)
    return d.assign(
        w=np.where(d.death, 1 + d.age % 2 / 2, 1 + year % 4 + d.age % 3 / 4),
        years=np.ceil(d.futime / 365.25),
        entry=d.age * 365,
        exit=d.age * 365 + d.futime,
        exit_age=d.age + np.ceil(d.futime / 365.25),
    )


@pytest.mark.parametrize(
    ("name", "entry", "time", "risk", "weight", "strata", "options"),
    [
        ("plain", None, "futime", "kappa", None, None, {}),
        ("weights", None, "futime", "kappa", "w", None, {}),
        ("heavy_ties", None, "years", "group", "w", None, {}),
        ("tau", None, "years", "group", "w", None, {"tau": 5}),
        ("strata", None, "futime", "kappa", "w", "sex", {}),
        ("two_strata", None, "years", "group", "w", ["sex", "sample.yr"], {}),
        ("entry", "entry", "exit", "kappa", "w", None, {}),
        ("entry_strata", "entry", "exit", "group", "w", "sex", {}),
        ("entry_tied", "age", "exit_age", "group", "w", "sex", {}),
        ("entry_tau", "age", "exit_age", "kappa", "w", None, {"tau": 80}),
        ("uno", None, "futime", "kappa", None, None, {"method": "uno"}),
        ("uno_weights", None, "futime", "kappa", "w", None, {"method": "uno", "tau": 4000}),
        ("uno_heavy_ties", None, "years", "group", "w", None, {"method": "uno", "tau": 12}),
    ],
)
def test_agrees_with_r(cohort, name, entry, time, risk, weight, strata, options):
    d = cohort[cohort.futime > 0] if entry else cohort
    found = weighted_concordance_index(
        make_outcome(d.death, d[time], d[entry] if entry else None),
        d[risk],
        strata=d[strata] if strata else None,
        sample_weight=d[weight] if weight else None,
        **options,
    )
    assert found == pytest.approx(ANSWERS[name], abs=1e-9)
