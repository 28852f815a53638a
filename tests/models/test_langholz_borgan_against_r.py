"""The conditional likelihood against R's `clogit`, on sets that `Epi::ccwc` drew."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import LangholzBorgan, NCCDesign, make_outcome

STORED = json.loads((Path(__file__).parents[1] / "reference" / "clogit.json").read_text())
COHORT = pd.DataFrame(STORED["data"])
COLUMNS = {"set_column": "Set", "case_column": "Fail"}

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")


def assert_agrees(model, answer):
    names = list(answer["coef"])
    own = pd.Index(model.coef_names_).get_indexer(names)
    errors = np.sqrt(np.diag(answer["covariance"]))
    assert_allclose(model.coef_[own], list(answer["coef"].values()), rtol=1e-6)
    assert_allclose(model.standard_errors_[own], errors, rtol=1e-6)
    assert_allclose(model.covariance_[np.ix_(own, own)], answer["covariance"], rtol=1e-6)


def test_the_stored_sets_have_tied_cases():
    assert STORED["fits"]["tied_and_matched"]["most_cases"] >= 8
    assert STORED["fits"]["delayed_entry"]["most_cases"] >= 3


@pytest.mark.parametrize("name", STORED["fits"])
def test_sets_with_their_cohort(name):
    answer = STORED["fits"][name]
    entry = COHORT[answer["entry"]] if answer["entry"] else None
    design = NCCDesign.from_sets(
        COHORT,
        make_outcome(COHORT["event"], COHORT[answer["exit"]], entry),
        pd.DataFrame(answer["sets"]).sample(frac=1, random_state=0),
        match="male" if answer["matched"] else None,
        tied_cases="exclude",
        subject_column="Map",
        first_row_number=1,
        **COLUMNS,
    )
    model = LangholzBorgan().fit(*design.align(COHORT[list({**answer["coef"], "male": 0})]))
    assert_agrees(model, answer)
    assert np.isnan(model.coef_[-1]) == answer["matched"]


@pytest.mark.parametrize("name", STORED["fits"])
@pytest.mark.parametrize("labelled", [True, False])
def test_sets_alone(name, labelled):
    answer = STORED["fits"][name]
    sets = pd.DataFrame(answer["sets"])
    table = COHORT[list({**answer["coef"], "male": 0})].set_axis(COHORT.index + 1)
    if not labelled:
        table = table.loc[sets["Map"]].reset_index(drop=True)
    design = NCCDesign.from_matched(sets, subject_column="Map" if labelled else None, **COLUMNS)
    X, y = design.align(table)
    model = LangholzBorgan().fit(X, y)
    assert_agrees(model, answer)
    assert_allclose(model.predict(X), X @ np.nan_to_num(model.coef_))
    for ask in (model.predict_cumulative_risk, model.predict_risk_interval):
        with pytest.raises(ValueError, match="hazard ratios only.*follow-up"):
            ask(X, 5)
    with pytest.raises(ValueError, match="hazard ratios only"):
        model.predict_survival_function(X)
