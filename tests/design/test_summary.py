"""A design's diagnostics, against counts made the slow way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import DesignWarning, NCCSampler, make_outcome
from tests.design.every_design import N, cohort, designs, draw, outcome

TIMES = [0.5, 2.0, 5.0, 9.0, 30.0]
NO_CENSUS = {"n_at_risk_only", "unlinked_added_cases", "case_cohort_sample_only"}
NO_COUNTS = {"matched_only", "combined_no_outcome"}


def quietly(design, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return design.summary(**options)


def at_risk(y, weight=1.0):
    return [np.sum(weight * ((y["entry"] < t) & (t <= y["time"]))) for t in TIMES]


@pytest.mark.parametrize("name", designs())
def test_every_design_prints_and_counts(name):
    design = designs()[name]
    summary = quietly(design)
    assert summary.counts["subjects"] == summary.counts[["cases", "others"]].sum()
    assert summary.to_frame().loc[0, "subjects"] == len(design.subjects)
    for text in (repr(summary), summary._repr_html_()):
        assert "Subjects" in text and "nan" not in text.lower()
    if name in NO_COUNTS:
        assert summary.at_risk is None
        with pytest.raises(ValueError, match="need weights and an outcome"):
            design.summary(by="sex")
        return
    y, w = design.y, design.weights
    table = quietly(design, times=TIMES).at_risk
    assert_allclose(table["recovered"], at_risk(y, y["weight"]))
    assert table["sampled"].tolist() == at_risk(y)
    assert summary.effective_sample_size == pytest.approx(w.sum() ** 2 / (w**2).sum())
    assert summary.weights.loc["all", ["median", "max"]].tolist() == [w.median(), w.max()]
    first, second = (np.array(at_risk(outcome(cohort(), suffix))) for suffix in ("", "2"))
    expected = {"reused_added_cases": second, "paired_organs": first + second}.get(name, first)
    assert_allclose(table["cohort"], np.nan if name in NO_CENSUS else expected)


@pytest.mark.parametrize("name", ["sampled", "several_rows", "combined", "case_cohort", "unlinked"])
def test_subgroups_by_matching_variable(name):
    design, table = designs()[name], cohort()
    summary = quietly(design, by="sex", times=TIMES)
    X, y = design.align(table)
    for sex, members in table.groupby("sex"):
        rows, found = y[(X["sex"] == sex).to_numpy()], summary.at_risk_by_group.loc[sex]
        assert_allclose(found["recovered"], at_risk(rows, rows["weight"]))
        assert_allclose(found["cohort"], at_risk(outcome(members)))
        assert_allclose(
            summary.person_time_by_group.loc[sex, ["recovered", "cohort"]],
            [
                rows["weight"] @ (rows["time"] - rows["entry"]),
                (members["exit"] - members["entry"]).sum(),
            ],
        )


def test_subgroups_may_be_given_in_any_form():
    design, sex = designs()["sampled"], cohort()["sex"]
    expected = design.summary(by="sex").at_risk_by_group
    for by in ("strata", ["sex"], sex, sex[::-1], sex.to_frame(), sex.astype("category")):
        pd.testing.assert_frame_equal(design.summary(by=by).at_risk_by_group, expected)


def test_subgroups_by_position():
    table = cohort().reset_index()
    design = draw(table)
    expected = design.summary(by="sex").at_risk_by_group.to_numpy()
    for by in (table["sex"].to_numpy(), table["sex"].tolist()):
        assert_allclose(design.summary(by=by).at_risk_by_group, expected)


def test_an_unlinked_register_gives_the_linked_numbers():
    by = cohort()[["sex"]].assign(old=cohort()["age"] > 60)
    unlinked = designs()["unlinked"]
    found = unlinked.summary(by=by.loc[unlinked.subjects], register_by=by[["old", "sex"]])
    expected = designs()["sampled"].summary(by=by)
    pd.testing.assert_frame_equal(found.at_risk_by_group, expected.at_risk_by_group)
    assert found.counts["cohort"] == N
    assert found.unrepresented_share == pytest.approx(expected.unrepresented_share)


def test_subgroups_without_a_cohort():
    design = designs()["n_at_risk_only"]
    for by in ("sex", cohort()["sex"].loc[design.subjects]):
        found = design.summary(by=by, times=TIMES).at_risk_by_group
        expected = designs()["sampled"].summary(by="sex", times=TIMES).at_risk_by_group
        assert_allclose(found["recovered"], expected["recovered"])
        assert found["cohort"].isna().all()


def test_fine_matching_is_counted_and_warned_of():
    design, table = designs()["short_sets"], cohort()
    with pytest.warns(DesignWarning, match="could never be sampled") as caught:
        summary = design.summary(by="sex")
    assert len(caught) == 1
    length, sizes = table["exit"] - table["entry"], design.sets.groupby("set").size()
    share = length[design.inclusion_probability == 0].sum() / length.sum()
    assert summary.unrepresented_share == pytest.approx(share)
    assert summary.counts["short_sets"] == (sizes < 5).sum() > 0
    assert summary.counts["empty_sets"] == (sizes == 1).sum()
    assert "too fine" in repr(summary).replace("\n", " ")


def test_times_tied_but_for_rounding_and_time_zero():
    y = make_outcome([1, 0, 0, 0], [0.0, 0.3, 0.3, 1.0])
    design = NCCSampler(3).fit(pd.DataFrame({"x": range(4)}), y).design_
    assert design.summary(times=[0, 0.1 + 0.2]).at_risk["cohort"].tolist() == [4, 3]
    assert design.summary().at_risk.index.tolist() == [0, 0.2, 0.4, 0.6, 0.8, 1]


def test_names_stay_text_in_html():
    table = cohort().rename(columns={"sex": "<b>sex"}).replace({"male": "<i>male"})
    page = draw(table, match="<b>sex").summary(by="strata")._repr_html_()
    assert "&lt;b&gt;sex" in page and "<b>" not in page and "<i>" not in page


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sampled", {"by": "age"}, "keeps only the variables.*'sex'"),
        ("sampled", {"by": cohort()["sex"][:50]}, "`by` has no row"),
        ("sampled", {"by": cohort()["age"].mask(cohort()["age"] > 60)}, "missing"),
        ("sampled", {"times": []}, "`times`"),
        ("sampled", {"by": "sex", "register_by": cohort()["sex"]}, "Leave it out"),
        ("unlinked", {"by": cohort()["sex"]}, "as `register_by`"),
        ("unlinked", {"by": cohort()["sex"], "register_by": cohort()["sex"][:9]}, "240 rows"),
        ("unlinked_added_cases", {"by": "sex"}, "were added"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(ValueError, match=message):
        designs()[name].summary(**options)
