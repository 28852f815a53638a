"""Rows paired with the wrong people are noticed, and rows paired correctly draw no message."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.inspection import permutation_importance
from sklearn.model_selection import KFold, cross_val_score, permutation_test_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import shuffle

from sknccs import (
    CaseCohortDesign,
    CaseCohortSampler,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    full_cohort,
    make_outcome,
    with_weights,
)
from sknccs.exceptions import SknccsWarning
from sknccs.metrics import make_concordance_scorer, weighted_concordance_index

N = 900
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "sex": RNG.integers(0, 2, N)})
TABLE["age"] = RNG.uniform(40, 70, N)
ONSET = np.ceil(RNG.exponential(9000 / np.exp(0.7 * TABLE["x"])))
TABLE["died"], TABLE["days"] = ONSET < 3650, np.minimum(ONSET, 3650)
TABLE["enrolled"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(RNG.integers(0, 900, N), "D")
TABLE["exit"] = TABLE["enrolled"] + pd.to_timedelta(TABLE["days"], "D")
NAMED = TABLE.set_axis(pd.Index([f"P{i}" for i in range(N)], name="id"))
NUMBERED = TABLE.set_axis(pd.Index(np.arange(1, N + 1), name="id"))
COVARIATES = ["x", "sex"]


def outcome(table):
    return make_outcome(table["died"], table["days"] / 365.25)


def draw(table, y=None, m=2, **options):
    y = outcome(table) if y is None else y
    return NCCSampler(m, random_state=0, **options).fit(table, y).design_


def renumbered(table):
    return table.sample(frac=1, random_state=1).reset_index(drop=True)


def fit(X, y):
    return IPWCoxRegressor().fit(X, y)


def polars(table):
    return pl.DataFrame({name: column.to_numpy() for name, column in table.items()})


Y, Y_NAMED = outcome(TABLE), outcome(NAMED)
BARE = make_outcome(Y["event"], Y["time"], unit="years")
DESIGN, BY_SEX = draw(TABLE), draw(TABLE, match="sex")
LABELLED = draw(NAMED)
X, Y_NCC = LABELLED.align(NAMED[COVARIATES])
MODEL = fit(X, Y_NCC)
FILE = draw(TABLE, m=4).sets.join(TABLE[COVARIATES], on="subject")
TEXT_DATES = TABLE[["x", "enrolled", "exit"]].astype({"enrolled": str, "exit": str})

WRONG = {
    # The cohort against its outcome
    "sorted, with labels": (lambda: draw(NAMED[["x"]].sort_values("x"), Y_NAMED), "another order"),
    "sorted, with row numbers": (lambda: draw(TABLE[["x"]].sort_values("x"), Y), "another order"),
    "renumbered, times in days": (lambda: draw(renumbered(TABLE[["days"]]), BARE), "'days'"),
    "renumbered, dates": (
        lambda: draw(renumbered(TABLE[["enrolled", "exit"]]), BARE),
        "'exit' less 'enrolled'",
    ),
    "renumbered, dates as text": (lambda: draw(renumbered(TEXT_DATES), BARE), "'exit' less"),
    "renumbered, events only": (lambda: draw(renumbered(TABLE[["died"]]), Y), "'died'"),
    "renumbered, statuses as words": (
        lambda: draw(
            renumbered(table := TABLE[["died"]].replace({True: "dead", False: "alive"})),
            make_outcome(table["died"], TABLE["days"], event_value="dead"),
        ),
        "'died' has the",
    ),
    "renumbered, ages at entry": (
        lambda: draw(
            renumbered(TABLE)[["age"]], make_outcome(Y["event"], TABLE["age"] + 1, TABLE["age"])
        ),
        "'age' has the entry times",
    ),
    "polars": (lambda: draw(polars(TABLE).sort("x"), BARE), "follow-up times"),
    "an array": (lambda: draw(renumbered(TABLE)[["x", "days"]].to_numpy(), BARE), "column 1"),
    "sorted, with a pickled y": (
        lambda: draw(NAMED[["x"]].sort_values("x"), pickle.loads(pickle.dumps(Y_NAMED))),
        "another order",
    ),
    "y sorted, with labels": (
        lambda: draw(NAMED[["x"]], np.sort(Y_NAMED, order="time")),
        "another order",
    ),
    "y sorted, with row numbers": (lambda: draw(TABLE, np.sort(Y, order="time")), "'days'"),
    "two different halves": (lambda: draw(NAMED[["x"]][450:], Y_NAMED[:450]), "another order"),
    "folds of a sorted cohort": (
        lambda: cross_val_score(
            make_pipeline(NCCSampler(), IPWCoxRegressor()),
            TABLE[["x"]].sort_values("x"),
            Y,
            cv=2,
            error_score="raise",
        ),
        "another order",
    ),
    "sorted, with the labels in a column": (
        lambda: draw(NAMED[["x"]].sort_values("x").reset_index(), Y_NAMED),
        "another order",
    ),
    "a subcohort": (
        lambda: CaseCohortSampler(0.2, random_state=0).fit(renumbered(TABLE), Y),
        "'days'",
    ),
    "a described subcohort": (
        lambda: CaseCohortDesign.from_indicator(renumbered(TABLE), Y, np.arange(N) < 300),
        "'days'",
    ),
    "a mask from before the sort": (
        lambda: CaseCohortDesign.from_indicator(
            table := TABLE.sort_values("x"), outcome(table), TABLE["age"] < 50
        ),
        "row numbers in another order",
    ),
    "a whole cohort": (lambda: fit(NAMED[["x"]][::-1], full_cohort(Y_NAMED)), "another order"),
    "given weights": (lambda: with_weights(Y_NAMED, NAMED["age"].sort_values()), "`weights`"),
    "sample_weight": (
        lambda: IPWCoxRegressor().fit(NAMED[["x"]], Y_NAMED, NAMED["age"].sort_values()),
        "`sample_weight`",
    ),
    "another outcome": (lambda: LABELLED.with_outcome(outcome(NAMED[::-1])), "another order"),
    "the same outcome, reordered": (
        lambda: DESIGN.with_outcome(outcome(renumbered(TABLE))),
        "follow-up times",
    ),
    "a shorter outcome, from a sorted table": (
        lambda: DESIGN.with_outcome(
            outcome(TABLE.sort_values("x").assign(days=lambda t: 0.9 * t["days"]))
        ),
        "table's rows in another order",
    ),
    # `align`
    "align, renumbered": (lambda: DESIGN.align(renumbered(TABLE)[["x"]]), "'x'"),
    "align, sorted within strata": (
        lambda: draw(table := TABLE.sort_values("sex", ignore_index=True), match="sex").align(
            table.sort_values(["sex", "x"], ignore_index=True)[COVARIATES]
        ),
        "'x'",
    ),
    "align, sorted within the ties of a sorted column": (
        lambda: draw(
            table := TABLE[["enrolled", "x"]].sort_values("enrolled", ignore_index=True), BARE
        ).align(table.sort_values(["enrolled", "x"], ignore_index=True)),
        "'x'",
    ),
    "align, an array": (lambda: DESIGN.align(renumbered(TABLE)[["x"]].to_numpy()), "column 0"),
    "align, polars": (lambda: DESIGN.align(polars(TABLE[["x"]]).sort("x")), "'x'"),
    "align, a recoded matching variable": (
        lambda: BY_SEX.align(renumbered(TABLE)[["sex"]].replace({0: "F", 1: "M"})),
        "'sex' disagrees",
    ),
    "align, a caliper": (
        lambda: draw(NAMED, caliper={"age": 8}).align(renumbered(NAMED).set_axis(NAMED.index)),
        "'age' disagrees",
    ),
    "align, rows doubled by a merge": (
        lambda: DESIGN.align(pd.concat([TABLE[:5], TABLE], ignore_index=True)[["x"]]),
        "905 rows",
    ),
    "align, row numbers that overlap the labels": (
        lambda: draw(NUMBERED).align(pd.concat([NUMBERED, NUMBERED[:1]]).reset_index()[::-1]),
        "column 'id' holds",
    ),
    "align, a file of sets that is longer than the cohort": (
        lambda: DESIGN.align(pd.concat([DESIGN.sets] * 2, ignore_index=True)),
        "column 'subject' holds",
    ),
    "align, labels that the design never had": (
        lambda: DESIGN.align(TABLE, subject="age"),
        r"set_index\('age'\)",
    ),
    "a matched file, renumbered": (
        lambda: NCCDesign.from_matched(FILE).align(renumbered(FILE)[["x"]]),
        "no longer those",
    ),
    "a matched file with no subjects, renumbered": (
        lambda: NCCDesign.from_matched(FILE.drop(columns="subject")).align(renumbered(FILE)[["x"]]),
        "'x'",
    ),
    "a matched file whose values differ by set": (
        lambda: NCCDesign.from_matched(FILE).align(FILE[["x", "set"]]),
        "set_column=",
    ),
    # After `align`
    "fit, renumbered": (lambda: fit(renumbered(X), Y_NCC), "`align` returned"),
    "fit, an array": (lambda: fit(X.to_numpy()[::-1], Y_NCC), "`align` returned"),
    "fit, polars": (lambda: fit(polars(X).sort("x"), Y_NCC), "`align` returned"),
    "fit, behind a scaler": (
        lambda: make_pipeline(StandardScaler(), IPWCoxRegressor()).fit(renumbered(X), Y_NCC),
        "`align` returned",
    ),
    "fit, a laboratory's own order": (
        lambda: fit(pd.DataFrame({"assay": RNG.normal(size=len(X))}), LABELLED.y),
        "only row numbers",
    ),
    "a fold, by the matching variable": (
        lambda: fit(renumbered(BY_SEX.align(TABLE[COVARIATES])[0])[:300], BY_SEX.y[:300]),
        "'sex' disagrees",
    ),
    "a fold": (lambda: fit(renumbered(X)[:300], Y_NCC[:300]), "`align` returned"),
    "y sorted, with an array": (
        lambda: fit(X.to_numpy(), Y_NCC[np.argsort(Y_NCC["time"])]),
        "`align` returned",
    ),
    "a merge on a key, with only its new column kept": (
        lambda: fit(
            renumbered((table := NUMBERED.reset_index())[["id", "x"]]).merge(
                (pair := draw(table).align(table[["id", "sex"]]))[0]
            )[["x"]],
            pair[1],
        ),
        "only row numbers",
    ),
    "score": (lambda: MODEL.score(renumbered(X), Y_NCC), "`align` returned"),
    "a scorer": (lambda: make_concordance_scorer()(MODEL, renumbered(X), Y_NCC), "`align` return"),
    "a metric": (lambda: weighted_concordance_index(Y_NAMED, NAMED["x"][::-1]), "`risk`"),
}


@pytest.mark.parametrize("form", WRONG)
def test_a_wrong_pairing_is_named(form):
    program, cause = WRONG[form]
    with pytest.raises((ValueError, SknccsWarning), match=cause):
        program()


def sorted_alike():
    order = np.argsort(TABLE["x"].to_numpy())
    return TABLE.iloc[order].reset_index(drop=True), Y[order]


def censored_at_five():
    y = Y_NAMED.copy()
    y["event"] &= y["time"] <= 5
    y["time"] = np.minimum(y["time"], y["time"][np.abs(y["time"] - 5).argmin()])
    return y


RIGHT = {
    "both sorted and renumbered": lambda: draw(*sorted_alike()),
    "and shuffled alike again": lambda: draw(*shuffle(sorted_alike()[0][["x"]], sorted_alike()[1])),
    "both shuffled, with a pickled y": lambda: draw(
        *shuffle(NAMED[["x"]], pickle.loads(pickle.dumps(Y_NAMED)), random_state=0)
    ),
    "both split": lambda: draw(*train_test_split(NAMED, Y_NAMED, random_state=0)[::2]),
    "labelled after y was made": lambda: draw(
        TABLE[["x"]].set_axis(pd.Index(RNG.permutation(N), name="id")), Y
    ),
    "renumbered after y was made": lambda: draw(
        (table := TABLE.sort_values("x"))[["x"]].reset_index(drop=True), outcome(table)
    ),
    "folds of a table that was split and renumbered": lambda: cross_val_score(
        make_pipeline(NCCSampler(random_state=0), IPWCoxRegressor()),
        (split := train_test_split(TABLE[["x"]], Y, random_state=0))[0].reset_index(drop=True),
        split[2],
        cv=KFold(2, shuffle=True, random_state=0),
        error_score="raise",
    ),
    "other numbers added as 'subject'": lambda: DESIGN.align(
        TABLE.assign(subject=np.arange(N)[::-1])
    ),
    "a fold with a column grouped": lambda: fit(
        (pair := DESIGN.align(TABLE[["age"]].round()))[0].to_numpy()[:300] // 2 * 2, pair[1][:300]
    ),
    "y edited": lambda: draw(NAMED, censored_at_five()),
    "ranks beside times that are ranks": lambda: draw(
        pd.DataFrame({"rank": RNG.permutation(N) + 1}),
        make_outcome(np.arange(N) % 5 == 0, np.arange(N) + 1),
    ),
    "a matching variable recoded": lambda: BY_SEX.align(1 - TABLE[["sex"]]),
    "a matching variable corrected": lambda: BY_SEX.align(
        TABLE[["sex"]].mask(TABLE[["x"]].set_axis(["sex"], axis=1) > 1.8, 1)
    ),
    "a caliper variable grouped": lambda: draw(NAMED, caliper={"age": 8}).align(
        NAMED[["age"]] // 10
    ),
    "a marker drawn afresh": lambda: DESIGN.align(pd.DataFrame({"x": RNG.normal(size=N)})),
    "one marker permuted": lambda: DESIGN.align(TABLE.assign(x=RNG.permutation(TABLE["x"]))),
    "sorted with its index": lambda: DESIGN.align(TABLE.sort_values("x")),
    "the first rows of a larger table": lambda: draw(TABLE[:600]).align(TABLE),
    "an index reset": lambda: fit(X.reset_index(drop=True), Y_NCC),
    "an index reset, and columns transformed": lambda: fit(np.exp(X.reset_index(drop=True)), Y_NCC),
    "a left merge": lambda: fit(
        X[["sex"]].reset_index().merge(NAMED[["x"]][::-1].reset_index(), how="left")[COVARIATES],
        LABELLED.align(NAMED[["sex"]])[1],
    ),
    "an array": lambda: fit(X.to_numpy(), Y_NCC),
    "polars": lambda: fit(polars(X), pickle.loads(pickle.dumps(Y_NCC))),
    "folds of a renumbered table": lambda: cross_val_score(
        IPWCoxRegressor(), X.reset_index(drop=True), Y_NCC, cv=KFold(2), error_score="raise"
    ),
    "permutation importance": lambda: permutation_importance(
        MODEL, *BY_SEX.align(TABLE[COVARIATES]), n_repeats=1, random_state=0
    ),
    "a permutation test": lambda: permutation_test_score(
        IPWCoxRegressor(), NAMED[["x"]], full_cohort(Y_NAMED), cv=2, n_permutations=1
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", RIGHT)
def test_a_right_pairing_draws_no_message(form):
    assert RIGHT[form]() is not None


@pytest.mark.parametrize(
    "rows",
    [
        lambda file: file[["x"]],
        lambda file: file.sort_values("x")[["x"]],
        lambda file: file.set_index("subject")[["x"]],
        lambda file: file[["x"]].to_numpy(),
        lambda file: TABLE[["x"]],
    ],
    ids=["as it is", "sorted", "by subject", "an array", "the cohort"],
)
def test_the_rows_of_a_matched_file_reach_their_subjects(rows):
    design = NCCDesign.from_matched(FILE)
    assert_array_equal(np.ravel(design.align(rows(FILE))[0]), TABLE["x"][design.subjects])


def test_a_matched_file_with_no_repeats_whose_subjects_are_its_row_numbers_in_another_order():
    file = renumbered(FILE.assign(subject=np.arange(len(FILE))))
    design = NCCDesign.from_matched(file)
    assert_array_equal(design.align(file[["x"]])[0]["x"], FILE["x"])
    with pytest.warns(SknccsWarning, match="order of the table of sets"):
        LangholzBorgan().fit(file[["x"]], design.y)


def test_a_pickle_holds_checksums_and_none_of_the_tables_values():
    design = draw(TABLE)
    stored = pickle.dumps((design, design.align(TABLE)[1]))
    assert not any(value.tobytes() in stored for value in TABLE["x"].to_numpy())
    with pytest.warns(SknccsWarning, match="'x' has its values in another order"):
        pickle.loads(stored)[0].align(renumbered(TABLE)[["x"]])


def test_a_column_of_identifiers_pairs_tables_that_have_only_row_numbers():
    cohort = NUMBERED.reset_index()
    design, lab = draw(cohort), renumbered(cohort[["id", "x"]])
    expected = TABLE["x"][design.subjects]
    assert_array_equal(design.align(lab)[0]["x"], expected)
    assert_array_equal(design.align(lab, subject="id")[0]["x"], expected)
    assert_array_equal(design.align(polars(lab))[0]["x"], expected)
    for column in ("id", "subject"):
        sets = design.sets.drop(columns="subject").assign(**{column: design.sets["subject"] + 1})
        table = cohort.rename(columns={"id": column})
        described = NCCDesign.from_sets(table, Y, sets, subject_column=column)
        assert_allclose(described.weights, design.weights)
    assert NCCDesign.from_sets(table, Y, design.sets).subjects.equals(design.subjects)


def test_the_order_of_a_persons_own_rows_is_checked():
    split = NAMED["days"] / 3
    late = NAMED.assign(start=split, stop=NAMED["days"])
    periods = pd.concat([late, late.assign(start=0.0, stop=split, died=False)])
    y = make_outcome(periods["died"], periods["stop"], periods["start"])
    design = LABELLED.with_outcome(y, subject=periods.index)
    X, y = design.align(periods.sort_index(kind="stable"))
    assert_array_equal(X["stop"], y["time"])
    with pytest.warns(SknccsWarning, match="Each person's rows.*'stop'"):
        design.align(periods[::-1])
    with pytest.warns(SknccsWarning, match="Each person's rows.*labels are in another order"):
        design.align(periods.sort_values(["id", "start"])[["x"]])


def test_the_advice_on_repeated_labels_depends_on_their_values():
    with pytest.raises(ValueError, match="exact copies"):
        LABELLED.align(pd.concat([X, X[:2]]))
    with pytest.raises(ValueError, match="differ in 'x', so none can stand") as error:
        LABELLED.align(pd.concat([X, X[:2].assign(x=0.0)]))
    assert "drop" not in str(error.value)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), named=st.booleans(), reset=st.booleans())
def test_rows_selected_alike_from_the_table_and_y_draw_no_message(seed, named, reset):
    rng = np.random.default_rng(seed)
    table = (NAMED if named else TABLE)[["x", "days", "died"]]
    y = full_cohort(outcome(table))
    for _ in range(2):
        rows = rng.permutation(len(y))[: rng.choice([len(y), len(y) // 2])]
        table, y = table.iloc[rows], y[rows]
        assert weighted_concordance_index(y, table["x"]) > 0.55
        table = table.reset_index(drop=True) if reset else table


def test_a_single_column_that_was_sorted_and_renumbered():
    wide = pd.DataFrame(RNG.normal(size=(N, 15))).add_prefix("other").join(TABLE)
    table, y = DESIGN.align(wide)
    assert weighted_concordance_index(y, table["x"].reset_index(drop=True)) > 0.6
    with pytest.warns(SknccsWarning, match="`risk.*'x' has its values in another order"):
        weighted_concordance_index(y, renumbered(table)["x"])


MEASUREMENTS = {
    "fractions": TABLE["age"],
    "fractions as text": TABLE["age"].astype(str),
    "whole numbers": TABLE["age"].round(),
    "whole numbers that all differ": pd.Series(RNG.choice(10**7, N, replace=False)),
    "ranks": TABLE["age"].rank().astype(int),
}


@pytest.mark.parametrize("name", ["id", "patient_age", "cost"])
@pytest.mark.parametrize("values", MEASUREMENTS)
def test_a_shuffled_measurement_is_never_a_key(name, values):
    cohort = TABLE[["x"]].assign(**{name: MEASUREMENTS[values]})
    design = draw(cohort, Y)
    control = cohort.assign(**{name: renumbered(cohort)[name]})
    pd.testing.assert_frame_equal(design.align(control)[0], control.loc[design.subjects])


@pytest.mark.parametrize("name", ["id", "code"])
@pytest.mark.parametrize("keys", [RNG.permutation(N) + 1, NAMED.index, np.arange(N) * 3.0])
def test_a_key_is_known_by_its_values_even_beside_serial_numbers(name, keys):
    cohort = TABLE.assign(**{"line": np.arange(N) + 1, name: np.asarray(keys)})
    lab = renumbered(cohort[[name]].assign(assay=2 * TABLE["x"])).assign(line=cohort["line"])
    design = draw(cohort)
    assert_array_equal(design.align(lab)[0]["assay"], 2 * TABLE["x"][design.subjects])


def test_a_key_that_could_be_a_measurement_is_named_and_two_that_disagree_are_refused():
    cohort = TABLE.assign(a=MEASUREMENTS["whole numbers that all differ"], b=NAMED.index)
    design, lab = draw(cohort), renumbered(cohort)
    with pytest.warns(SknccsWarning, match="by the column 'a'"):
        assert_array_equal(design.align(lab[["a", "x"]])[0]["x"], TABLE["x"][design.subjects])
    with pytest.raises(ValueError, match="'a', 'b' pair its rows with different people"):
        design.align(lab[["a"]].assign(b=NAMED.index[::-1]))


@pytest.mark.parametrize("make", [lambda y: y[:3], lambda y: y[[0, 1, 2]].copy()])
def test_a_pickled_slice_holds_only_its_own_rows(make):
    y = make_outcome(NAMED["died"], NAMED["age"], unit="years")
    stored = pickle.dumps(make(y))
    assert len(stored) < 600
    assert b"P899" not in stored and b"sknccs." not in stored
    assert [time.tobytes() in stored for time in y["time"]] == [True] * 3 + [False] * (N - 3)
