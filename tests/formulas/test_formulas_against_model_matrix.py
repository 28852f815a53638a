"""Written and random formulas against R's `model.matrix`, and random expressions against pandas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import full_cohort, make_outcome
from sknccs._warnings import silenced
from sknccs.models._formula.covariates import learn_formula
from sknccs.outcome._api import read_outcome

STORED = json.loads((Path(__file__).parents[1] / "reference" / "model_matrix.json").read_text())
TABLE, NEW = pd.DataFrame(STORED["data"]), pd.DataFrame(STORED["new"])
OUTCOME = read_outcome(full_cohort(make_outcome(TABLE.index % 2 == 0, TABLE.index + 1.0)))


def learn(formula, table=TABLE):
    with silenced():
        return learn_formula(formula, table, OUTCOME, ())


def assert_same_model(answer):
    covariates, matrix = learn(answer["formula"])
    offsets = covariates.offset_columns
    assert len(covariates.terms) == answer["n_terms"]
    assert_allclose(matrix[:6, offsets].sum(axis=1), answer["offset"], atol=1e-8)
    with silenced():
        old, new = (
            np.column_stack([np.ones(len(rows)), np.delete(rows, offsets, axis=1)])
            for rows in (matrix, covariates.transform(NEW))
        )
    coef, _, rank, _ = np.linalg.lstsq(old, STORED["probe"], rcond=1e-10)
    assert rank == answer["rank"]
    assert_allclose(old[:6] @ coef, answer["fitted"], atol=1e-7)
    if rank == old.shape[1]:
        assert_allclose(new @ coef, answer["predicted"], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("answer", STORED["written"], ids=lambda answer: answer["formula"])
def test_written_formulas_are_rs(answer):
    assert_same_model(answer)


def test_random_formulas_are_rs_or_refused():
    refusals = []
    for answer in STORED["random"]:
        try:
            assert_same_model(answer)
        except ValueError as error:
            refusals.append(str(error))
    causes = ("single term to a power", "no covariate", "cannot be read")
    assert all(any(cause in text for cause in causes) for text in refusals)
    assert len(refusals) < len(STORED["random"]) / 5


def draw_number(rng, depth):
    """Text with only the brackets that R needs, how tightly it binds, and its values by pandas."""
    kind = rng.integers(7) if depth else 0
    if kind == 0:
        name = rng.choice(["x", "z", "stage", "male", "alk.phos"])
        return name, 9, TABLE[name].astype(float)
    if kind == 1:
        text, tightness, values = draw_condition(rng, depth - 1)
        return text, tightness, values.astype(float)
    a, b = draw_number(rng, depth - 1), draw_number(rng, depth - 1)
    if kind == 2:
        return f"{within(a, 9)}^2", 8, a[2] ** 2
    if kind == 3:
        return f"pmax({a[0]}, {b[0]}, 1)", 9, pd.concat([a[2], b[2]], axis=1).max(axis=1).clip(1)
    if kind == 4:
        text, _, condition = draw_condition(rng, depth - 1)
        return f"ifelse({text}, {a[0]}, {b[0]})", 9, a[2].where(condition, b[2])
    if kind == 5:
        return f"{within(a, 5)} - {within(b, 6)}", 5, a[2] - b[2]
    if rng.random() < 0.5:
        return f"{within(a, 6)} * {within(b, 7)}", 6, a[2] * b[2]
    return f"np.sin({within(a, 5)} + {within(b, 6)})", 9, np.sin(a[2] + b[2])


def draw_condition(rng, depth):
    simple = [
        ("old", 9, TABLE["old"]),
        ("smoker == 'yes'", 4, TABLE["smoker"] == "yes"),
        ("smoker.eq('no')", 9, TABLE["smoker"] == "no"),
        ("g.str.startswith('b')", 9, TABLE["g"] == "b"),
        ("g %in% c('a', 'c')", 7, TABLE["g"] != "b"),
        ("stage.astype(str) != '2'", 4, TABLE["stage"] != 2),
    ]
    kind = rng.integers(5) if depth else 0
    if kind == 0:
        return simple[rng.integers(len(simple))]
    if kind == 1:
        number = draw_number(rng, depth - 1)
        return f"{within(number, 5)} > 0.7", 4, number[2] > 0.7
    a, b = draw_condition(rng, depth - 1), draw_condition(rng, depth - 1)
    if kind == 2:
        return f"!{within(a, 3)}", 3, ~a[2]
    if kind == 3:
        return f"{within(a, 2)} & {within(b, 3)}", 2, a[2] & b[2]
    return f"{within(a, 1)} | {within(b, 2)}", 1, a[2] | b[2]


def within(drawn, tightness):
    return drawn[0] if drawn[1] >= tightness else f"({drawn[0]})"


@pytest.mark.parametrize("text_type", [object, "string", "category"])
def test_random_expressions_are_those_of_pandas(text_type):
    rng = np.random.default_rng(0)
    table = TABLE.astype(dict.fromkeys(["g", "smoker"], text_type))
    for _ in range(25):
        text, _, expected = draw_number(rng, 4)
        covariates, matrix = learn(f"I({text})", table)
        assert_allclose(matrix[:, 0], expected, atol=1e-12, err_msg=text)
        with silenced():
            assert_allclose(covariates.transform(TABLE[:3]), matrix[:3], err_msg=text)
