"""The layout that all reports and printed tables share."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sknccs._page import Table, as_html, as_latex, as_text, deliver, interval_cells

TABLE = Table(
    ["", "HR", "p"],
    [["Sex"], ["  <b>_1", "1.20", "0.03"], ["[x] 5% & $", "10.00", "< 0.001"]],
    [("", 1), ("Adjusted for age", 2)],
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(-30, 30) | st.floats(-1e-4, 0), min_size=12, max_size=12))
def test_numbers_line_up_and_none_is_minus_zero(numbers):
    coarse, fine = np.reshape(numbers, (2, 2, 3))
    cells = interval_cells([(coarse, ".3f"), (fine, ".4f")])
    assert len({(len(cell), cell.index(".")) for cell in cells}) == 1
    assert cells[0].index(",") == cells[1].index(",")
    assert not re.search(r"-0\.0+\b", " ".join(cells))


def test_a_table_as_text():
    assert as_text({"Title": [TABLE]}).splitlines()[2:] == [
        "            Adjusted for age",
        "                 HR        p",
        "Sex",
        "  <b>_1        1.20     0.03",
        "[x] 5% & $    10.00  < 0.001",
    ]


def test_text_stays_text_in_html_and_latex():
    html, latex = as_html({"Title": [TABLE]}, level=1), as_latex({"Title": [TABLE]})
    assert "&lt;b&gt;_1</th><td>1.20</td>" in html
    assert '<th colspan="3">Sex</th>' in html
    assert r"~~~~\textless{}b\textgreater{}\_1 & 1.20 & 0.03 \\" in latex
    assert r"{[}x{]} 5\% \& \$ & 10.00" in latex
    assert r"\multicolumn{2}{c}{Adjusted for age}" in latex


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    path = tmp_path / "page.html"
    deliver("old", path)
    with pytest.raises(UnicodeError):
        deliver("\ud800", path)
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        deliver("new", path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
