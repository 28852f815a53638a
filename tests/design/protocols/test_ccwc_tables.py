"""A table from R's `Epi::ccwc`, with controls who enter at the case's time and events left out."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import DesignWarning, LangholzBorgan, NCCDesign, NCCSampler, make_outcome

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")

R = json.loads((Path(__file__).parents[2] / "reference" / "ccwc.json").read_text())
COHORT, SETS = pd.DataFrame(R["data"]), pd.DataFrame(R["sets"])
Y = make_outcome(COHORT["event"], COHORT["exit"], COHORT["entry"])
IS_CASE = COHORT.index.isin(SETS["Map"][SETS["Fail"] == 1] - 1)
LEFT_OUT = Y["event"] & ~IS_CASE


def describe(sets=SETS, **options):
    columns = {"set_column": "Set", "subject_column": "Map", "case_column": "Fail"}
    options = {"entry_ties": "include", "first_row_number": 1} | columns | options
    return NCCDesign.from_sets(COHORT, Y, sets, match=["male", "year"], **options)


def test_the_error_names_the_argument():
    with pytest.raises(ValueError, match="enter at their case's very time.*entry_ties='include'"):
        describe(entry_ties="exclude")


def test_events_left_out_had_no_chance_of_being_cases():
    assert LEFT_OUT.sum() > 3
    with pytest.warns(DesignWarning, match=f"{LEFT_OUT.sum()} of the .* no eligible control"):
        design = describe()
    assert_allclose(design.inclusion_probability, np.where(IS_CASE, 1, R["control_probability"]))


@pytest.mark.parametrize(("choice", "labels"), [("omit", int), ("add", int), ("add", str)])
def test_the_choice_for_events_left_out(recwarn, choice, labels):
    design = describe(SETS.astype({"Set": labels}), unmatched_events=choice)
    assert not any("no eligible control" in str(found.message) for found in recwarn)
    certain = IS_CASE | (LEFT_OUT & (choice == "add"))
    assert_allclose(design.inclusion_probability, np.where(certain, 1, R["control_probability"]))
    assert design.sets["is_case"].sum() == certain.sum()


def test_the_conditional_fit_is_that_of_clogit():
    model = LangholzBorgan().fit(*describe().align(COHORT[["kappa"]]))
    assert_allclose(model.coef_, R["clogit"], rtol=1e-6)


def test_a_mask_of_the_same_study():
    sampled = COHORT.index.isin(SETS["Map"] - 1)
    options = {"n_controls": 2, "match": ["male", "year"], "entry_ties": "include"}
    with pytest.warns(DesignWarning, match="no eligible control.*`sampled`"):
        design = NCCDesign.from_indicator(COHORT, Y, sampled, **options)
    assert (design.weights[COHORT.index[IS_CASE]] == 1).all()


def test_events_left_out_by_chance_are_not_taken_for_unmatched():
    options = {"match": ["male", "year"], "case_fraction": 0.5, "random_state": 0}
    drawn = NCCSampler(2, **options).fit(COHORT, Y).design_
    described = NCCDesign.from_sets(COHORT, Y, drawn.sets, match=options["match"])
    assert_allclose(described.weights, drawn.weights)


def test_an_event_whose_pool_earlier_draws_had_emptied():
    X, y = pd.DataFrame(index=list("abcd")), make_outcome([1, 1, 0, 0], [1, 5, 9, 2])
    sets = pd.DataFrame({"set": 0, "subject": ["a", "c"], "is_case": [True, False]})
    design = NCCDesign.from_sets(X, y, sets, reuse_controls=False, unmatched_events="add")
    assert design.weights.to_dict() == {"a": 1, "b": 1, "c": 1}
