"""The ways to pass a cohort of several rows, and what each protocol refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs import CaseCohortSampler, IPWCoxRegressor, NCCDesign, NCCSampler, make_outcome
from tests.design.protocols.twin import split_cohort

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")

ROWS, ROWS_Y = split_cohort(0, n=200)
TABLE, Y = split_cohort(1, n=200, most_rows=1)


def draw(n_controls=1, **rule):
    return NCCSampler(n_controls, random_state=0, **rule).fit(TABLE, Y).design_


@pytest.mark.parametrize(
    "sampler", [NCCSampler(2, random_state=0), CaseCohortSampler(50, random_state=0)]
)
def test_every_way_to_name_the_subjects_gives_the_same_rows(sampler):
    X, y = sampler.fit_resample(ROWS, ROWS_Y, subject="id")
    assert "id" not in X and len(X) == ROWS["id"].isin(sampler.design_.subjects).sum()
    assert_array_equal(X["exit"], y["time"])
    assert_array_equal(X.index, y["subject"])
    pd.testing.assert_frame_equal(X, sampler.design_.align(ROWS, subject="id")[0])
    labelled, numbers = ROWS.set_index("id"), ROWS[["marker", "age"]].to_numpy()
    for table, outcome, subject in [
        (labelled, ROWS_Y, "id"),
        (labelled, ROWS_Y, labelled.index),
        (labelled, sknccs.full_cohort(ROWS_Y, subject=ROWS["id"]), None),
        (ROWS, ROWS_Y, ROWS["id"].sort_values()),
        (numbers, ROWS_Y, ROWS["id"].to_numpy()),
    ]:
        found = sampler.fit_resample(table, outcome, subject=subject)[0]
        assert_array_equal(found[:, 0] if table is numbers else found["marker"], X["marker"])


def test_splitting_rows_changes_no_draw_and_no_estimate():
    middle = TABLE["entry"] / 2 + TABLE["exit"] / 2
    rows = pd.concat([TABLE.assign(exit=middle, event=False), TABLE.assign(entry=middle)])
    y, rule = make_outcome(rows["event"], rows["exit"], rows["entry"]), {"match": "site"}
    sets = draw(2, **rule).sets.assign(subject=lambda s: TABLE["id"][s["subject"]].to_numpy())
    whole = NCCDesign.from_sets(TABLE, Y, sets, subject="id", **rule)
    split = NCCDesign.from_sets(rows, y, sets, subject="id", **rule)
    for model in (IPWCoxRegressor(), sknccs.LangholzBorgan()):
        results = []
        for design, table in ((whole, TABLE), (split, rows)):
            X, outcome = design.align(table[["id", "marker", "site"]], subject="id")
            model.fit(X, outcome)
            risk = model.predict_risk_interval(X[:1], 3, start=2)
            results.append(np.r_[model.coef_[0], model.standard_errors_[0], np.ravel(risk)])
        assert_allclose(*results, rtol=1e-8)
    assert_allclose(split.reweight("glm").weights, whole.reweight("glm").weights)


def test_a_pipeline_passes_the_subjects_on():
    table = ROWS[["id", "marker", "site"]]
    sampler = NCCSampler(2, match="site", random_state=0)
    pipeline = make_pipeline(sampler, IPWCoxRegressor())
    pipeline.fit(table, ROWS_Y, nccsampler__subject="id")
    direct = IPWCoxRegressor().fit(*sampler.fit_resample(table, ROWS_Y, subject="id"))
    assert_allclose(pipeline.predict(table), direct.predict(table.drop(columns="id")))


def test_repeated_labels_of_consecutive_rows_point_to_the_argument():
    with pytest.raises(ValueError, match="follow one another in time.*subject=X.index"):
        NCCSampler().fit(ROWS.set_index("id"), ROWS_Y)
    with pytest.raises(ValueError, match="Label the rows by person"):
        NCCSampler().fit(ROWS, sknccs.full_cohort(ROWS_Y, subject=ROWS["id"]))


def test_row_numbers_are_not_taken_for_whole_number_subjects():
    subject = pd.factorize(ROWS["id"])[0]
    design = NCCSampler(random_state=0).fit(ROWS, ROWS_Y, subject=subject).design_
    with pytest.raises(ValueError, match="row numbers"):
        design.align(ROWS[["marker"]])


@pytest.mark.parametrize(
    ("event", "entry", "subject", "message"),
    [
        ([0, 1, 0], [0, 1, 0], list("aab"), "1 people .'a'. have rows that overlap"),
        ([1, 0, 0], [0, 2, 0], list("aab"), "rows after an event"),
        ([0, 1, 0], [0, 2, 0], ["a", "a", None], "`subject`.*missing"),
        ([0, 1, 0], [0, 2, 0], np.array([1, 1]), "2 labels but `X` has 3 rows"),
    ],
)
def test_rows_that_are_not_consecutive(event, entry, subject, message):
    y = make_outcome(event, [2, 4, 5], entry)
    with pytest.raises(ValueError, match=message):
        NCCSampler().fit(pd.DataFrame(index=range(3)), y, subject=subject)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"later_cases": False}, "'eligible' or 'exclude'"),
        ({"entry_ties": True}, "'exclude' or 'include'"),
        ({"reuse_controls": "no"}, "True or False"),
        ({"counter_match": "exposed", "n_controls": 2}, "must be 1, 3, 5 or so on"),
        ({"counter_match": "marker"}, "a few levels, but it has 200"),
        ({"counter_match": "site", "match": "site"}, "`match` holds fixed"),
    ],
)
def test_impossible_arguments(rule, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(**rule)


@pytest.mark.parametrize(
    ("drawn", "stated", "message"),
    [
        ({}, {"reuse_controls": False}, "controls in another set too"),
        ({}, {"later_cases": "exclude"}, "have the event in `y`"),
        ({}, {"counter_match": "exposed"}, "not counter-matched on it"),
        ({"counter_match": "exposed"}, {}, "Name that variable with `counter_match`"),
        ({"reuse_controls": False}, {}, "`n_at_risk` disagrees.*`reuse_controls`"),
    ],
)
def test_a_table_that_contradicts_its_description(drawn, stated, message):
    with pytest.raises(ValueError, match=message):
        NCCDesign.from_sets(TABLE, Y, draw(3, **drawn).sets, **stated)


def test_a_counter_matched_sample_alone_needs_its_offsets():
    design = draw(counter_match="exposed")
    rows, sets = design.subjects, design.sets.drop(columns="counter_offset")
    with pytest.raises(ValueError, match="`offset_column`"):
        NCCDesign.from_sets(TABLE.loc[rows], Y[rows], sets, counter_match="exposed")


@pytest.mark.parametrize("mistake", [np.exp, np.negative])
def test_weights_or_log_fractions_are_not_taken_for_offsets(mistake):
    sets = draw(counter_match="exposed").sets
    with pytest.raises(ValueError, match="take their logs.*change their sign"):
        NCCDesign.from_matched(sets.assign(counter_offset=mistake(sets["counter_offset"])))


def test_counter_matched_sets_alone_keep_their_offsets():
    design = draw(3, counter_match="exposed")
    fits = [
        sknccs.LangholzBorgan().fit(*d.align(TABLE[["marker", "exposed"]].rename_axis("subject")))
        for d in (design, NCCDesign.from_matched(design.sets))
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)


def test_weights_that_need_cases_among_the_controls_are_refused():
    with pytest.raises(ValueError, match="no case could be a control"):
        draw(later_cases="exclude").controls_only()
    with pytest.raises(ValueError, match="none of those could be a control"):
        draw(later_cases="exclude", case_fraction=0.5).reweight(events="samuelsen")


def test_estimated_weights_follow_the_protocol():
    design = draw(counter_match="exposed").reweight("local")
    non_cases = TABLE[~TABLE["event"]]
    recovered = design.weights.groupby(non_cases["exposed"]).sum()
    assert_allclose(recovered, non_cases.groupby("exposed").size())

    design = draw(2, later_cases="exclude", case_fraction=0.5)
    events = TABLE.index[TABLE["event"]]
    chances = (d.inclusion_probability[events] for d in (design, design.reweight("glm")))
    assert_allclose(*chances)

    with pytest.raises(ValueError, match="change over time"):
        NCCSampler(match="site").fit(ROWS, ROWS_Y, subject="id").design_.reweight("glm")


def test_an_unlinked_sample_of_controls_who_never_become_cases():
    rule = {"later_cases": "exclude", "entry_ties": "include", "match": "site"}
    design = draw(2, **rule)
    rows = design.subjects
    unlinked = NCCDesign.from_unlinked(TABLE.loc[rows], Y[rows], TABLE, Y, n_controls=2, **rule)
    assert_allclose(unlinked.weights, design.weights)
