"""Table 1 against pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs import baseline_table, full_cohort, make_outcome, with_weights
from tests.design.every_design import cohort, designs


@given(st.integers(0, 10**6))
def test_whole_weights_are_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.lognormal(size=30), "g": rng.permutation(list("abc") * 10)})
    X = X.mask(rng.random(X.shape) < 0.1)
    event, weight = np.arange(30) % 3 == 0, rng.integers(1, 5, 30)
    y = with_weights(make_outcome(event, np.ones(30)), weight)
    table = baseline_table(X, y, formatted=False)
    people = {"cases": X[event], "controls": X[~event], "cohort": X.loc[X.index.repeat(weight)]}
    for column, rows in people.items():
        x, found = rows["x"], table[column].to_dict()
        assert found["people", "n"] == len(rows)
        assert [found["x", key] for key in ("mean", "sd", "median")] == pytest.approx(
            [x.mean(), x.std(), x.median()]
        )
        assert found["x", "q3"] == pytest.approx(
            np.quantile(x.dropna(), 0.75, method="averaged_inverted_cdf")
        )
        assert found.get(("g", "missing"), 0) == rows["g"].isna().sum()
        assert found["g", "a: percent"] == pytest.approx(100 * (rows["g"].dropna() == "a").mean())


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_text(container):
    X = container(
        {
            "crp": [0.011, 0.012, 0.016, 0.02, None],
            "smoker": ["yes", "no", "NA", "no", "no"],
            "sex": [1, 2, 2, 1, 1],
            "site": ["north"] * 5,
        }
    )
    table = baseline_table(X, full_cohort(make_outcome([1, 1, 0, 0, 0], [1, 2, 3, 4, 5])))
    assert table["controls"].to_dict() == {
        ("people", "n"): "3",
        ("crp", "mean (SD)"): "0.0180 (0.0028)",
        ("crp", "median (IQR)"): "0.0180 (0.0160 to 0.0200)",
        ("crp", "missing"): "1",
        ("smoker", "no"): "2 (100.0%)",
        ("smoker", "yes"): "0 (0.0%)",
        ("smoker", "missing"): "1",
        ("sex", "1"): "2 (66.7%)",
        ("sex", "2"): "1 (33.3%)",
        ("site", "north"): "3 (100.0%)",
    }


def test_a_level_called_missing_is_kept_beside_the_gaps():
    X = pd.DataFrame({"smoking": ["missing"] * 3 + ["yes"] + [None] * 2 + ["yes"]})
    table = baseline_table(X, full_cohort(make_outcome([1] * 6 + [0], np.arange(1, 8))))
    cases = table.loc["smoking", "cases"].to_dict()
    assert cases == {"'missing'": "3 (75.0%)", "yes": "1 (25.0%)", "missing": "2"}


def test_each_person_counts_once():
    table = cohort()[["age", "sex"]]
    whole, split, matched = (
        baseline_table(*designs()[name].align(table))
        for name in ("sampled", "several_rows", "matched_only")
    )
    pd.testing.assert_frame_equal(split, whole)
    pd.testing.assert_frame_equal(matched, whole[["cases", "controls"]])


def test_each_member_of_each_set_counts_at_index_dates():
    sets = designs()["sampled"].sets.assign(dose=lambda table: table["set"] % 7)
    for name in ("sampled", "matched_only"):
        X, y = designs()[name].align(sets, subject="subject", set_column="set")
        table = baseline_table(X[["dose"]], y, formatted=False)
        assert table.loc["people", "n"].tolist() == sets["is_case"].value_counts()[::-1].tolist()


def test_rows_in_another_order_are_refused():
    X, y = designs()["sampled"].align(cohort()[["age"]])
    with pytest.raises(ValueError, match="order"):
        baseline_table(X.sort_values("age"), y)


def test_the_cohort_has_its_known_size():
    X, y = designs()["sampled"].align(cohort()[["sex"]])
    counts = baseline_table(X, y, formatted=False)["cohort"]
    assert y["weight"].sum() != pytest.approx(len(cohort()))
    assert counts["people", "n"] == pytest.approx(len(cohort()))
    assert counts["sex"].filter(like=": n").sum() == pytest.approx(len(cohort()))
    half = baseline_table(X[::2], y[::2], formatted=False)["cohort"]
    assert half["people", "n"] == pytest.approx(y["weight"][::2].sum())


def test_standardized_differences_and_the_choice_of_statistic():
    X, y = designs()["sampled"].align(cohort()[["age", "sex"]])
    X["square"] = X["age"] ** 2
    options = {"statistic": {"age": "mean", "square": "median"}, "standardized_differences": True}
    found = baseline_table(X, y, formatted=False, **options)["standardized_difference"].dropna()
    columns = pd.get_dummies(X, columns=["sex"], dtype=float)
    groups = columns.groupby(y["event"])
    variance = groups.var(ddof=0).assign(**groups[["age", "square"]].var())
    expected = groups.mean().diff().iloc[1] / np.sqrt(variance.mean())
    assert found.tolist() == pytest.approx(expected.iloc[[0, 2, 3, 1]].tolist())
    rows = baseline_table(X, y, **options).index.tolist()
    assert (rows[1], rows[-1], len(rows)) == (("age", "mean (SD)"), ("square", "median (IQR)"), 5)
    for statistic in ("mode", {"agee": "mean"}):
        with pytest.raises(ValueError, match="statistic"):
            baseline_table(X, y, statistic=statistic)


def test_exports(tmp_path):
    X, y = designs()["sampled"].align(cohort()[["age", "sex"]])
    table = baseline_table(X, y).rename(index={"age": "<b>age_1"})
    table.to_latex(tmp_path / "one.tex")
    text = (tmp_path / "one.tex").read_text()
    assert r"age\_1" in text and r"\%)" in text and "toprule" not in text
    assert "&lt;b&gt;age_1" in table.to_html() and "Number of people" in table.to_html()
    assert table.to_html(border=0) == pd.DataFrame(table).to_html(border=0)
