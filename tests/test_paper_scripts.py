"""Each paper's script, run in quick mode and judged by the tables that it prints.

A quick run has a handful of replicates, so only findings that stand far above their noise are
checked. The full runs are in docs/reproductions.md.
"""

import runpy
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PAPERS = Path(__file__).parents[1] / "examples" / "papers"
SCRIPTS = sorted(path.stem for path in PAPERS.glob("[a-z]*.py"))


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS)

    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(PAPERS / f"{name}.py"), run_name="__main__")

    return run_script


def table(output, title, n_labels):
    """The cells, as text, of the one table whose title starts so."""
    (block,) = [b for a, b in pairwise(output.split("\n\n")) if a.strip().startswith(title)]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines()]
    return pd.DataFrame(rows[2:], columns=rows[0]).set_index(rows[0][:n_labels])


def ours(output, title, n_labels):
    """The first number in each cell."""
    first = table(output, title, n_labels).map(lambda cell: cell.split()[0])
    return first.apply(pd.to_numeric, errors="coerce")


def check_salim2017(output):
    for number in (1, 2, 3, 4):
        fits = ours(output, f"Table {number}.", 2).dropna(subset="estimate")
        assert (abs(fits["estimate"] - fits["truth"]) < 3 * fits["estimated SE"]).all()
    # L-B has no coefficient for age or sex under fine matching.
    assert len(fits) == 7 * 3 - 2
    printed = table(output, "Table 3.", 2)
    assert printed.loc[("age", "L-B"), "empirical SE"].endswith("[0.012]")
    assert printed.loc[("sex", "weighted"), "estimate"].endswith("[0.463]")

    risk = ours(output, "Figures 1 and 2", 2).xs("sex")["/ truth, 10 y"]
    assert risk[["L-B", "weighted"]].between(0.8, 1.2).all()
    # Women are half of those at risk.
    assert risk["L-B, unstratified weights"] / risk["L-B"] == pytest.approx(0.49, abs=0.02)
    shares = ours(output, "Per cent", 2).xs("sex, age")["non-cases too high"]
    assert shares["L-B"] > 1.5 * shares["weighted"] > 0


def check_ganna2012(output):
    c = ours(output, "Table 4. Weighted C-index", 2)
    for analysis in ("Prentice", "unmatched", "Borgan II"):
        np.testing.assert_allclose(c[analysis], c["cohort"], atol=0.03)
    assert (c["matched"] < c["cohort"] - 0.05).all()
    assert table(output, "Table 5.", 2).loc[("1:3", "BIO1"), "matched"].endswith("[0.045]")

    fall = ours(output, "The fall in C", 1)
    lost = fall["C in the cohort"].rsub(fall.loc["whole cohort", "C in the cohort"])
    assert lost["same age, the paper's analysis"] > 0.05
    assert lost["same age, weighted"] < 0.01
    # The sample's C is that of the people whom the design can reach.
    weighted = fall.loc[["same age, weighted", "age within 5 years, weighted"]]
    np.testing.assert_allclose(
        weighted["C in the sample"], weighted["cohort's C without them"], atol=0.02
    )


def check_delcoigne2017(output):
    effects = ours(output, "Figure 7.8", 2)
    assert len(effects) == 9 * 3
    assert (abs(effects["estimate"] - effects["truth"]) < 3 * effects["SE"]).all()
    error = effects["SE"].unstack().filter(like="risk factor", axis="index")
    assert (error["conditional"] > 1.4 * error["weighted"]).all()

    recovered = ours(output, "Figure 7.3", 2)["mean, 10 y"]
    np.testing.assert_allclose(recovered["stratified"], 1, atol=0.1)
    assert recovered["unstratified", "confounder = 0"] < 0.8
    assert recovered["unstratified", "confounder = 1"] > 1.2
    confounder = ours(output, "Figure 7.5", 2).xs("confounder")["estimate"]
    assert confounder["stratified"] == pytest.approx(0.953, abs=0.2)
    assert confounder["unstratified"] < 0.6


def check_zhou2022(output):
    bias = ours(output, "Figure 1", 4)
    # Weighting each sampled event by 1 makes events look several times rarer than they are.
    assert (bias.xs("PPV")["Edelmann"] < -10).all()
    assert (bias.xs("NPV")["horvitz-thompson"].abs() < bias.xs("NPV")["Edelmann"]).all()


@pytest.mark.parametrize("script", SCRIPTS)
def test_quick_run_shows_the_findings(script, run, capsys, tmp_path):
    run(script, "--quick", "--output", str(tmp_path / "figures"))
    # A new script fails here until it has a check of its own.
    globals()[f"check_{script}"](capsys.readouterr().out)
    figures = list((tmp_path / "figures").iterdir())
    assert figures
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)


def test_one_replicate_is_refused(run, capsys):
    with pytest.raises(SystemExit):
        run("salim2017", "--replicates", "1")
    assert "needs at least 2" in capsys.readouterr().err
