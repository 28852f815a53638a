"""The layout of every report and printed table, as plain text, HTML or LaTeX.

A result describes itself as `Sections` of plain text. All of that text is escaped here, so a
column's name can never become markup.
"""

from __future__ import annotations

import os
import re
import unicodedata
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from html import escape
from io import BytesIO
from textwrap import fill
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sknccs._tables import replacing
from sknccs._typing import Floats

_WIDTH = 100
_STYLE = """\
.sknccs-report table { margin: 0.4em 0; table-layout: auto; }
.sknccs-report th, .sknccs-report td { padding: 0.25em 0.8em; }
.sknccs-report td { text-align: right; white-space: pre; font-variant-numeric: tabular-nums; }
.sknccs-report .padded td { font-family: ui-monospace, monospace; }
.sknccs-report thead th { text-align: right; }
.sknccs-report thead th:first-child { text-align: left; }
.sknccs-report thead th[colspan] { text-align: center; }
.sknccs-report tbody th { text-align: left; font-weight: normal; }
.sknccs-report tbody th[colspan] { font-weight: bold; }
.sknccs-report tbody tr:nth-child(even) { background: #8881; }
.sknccs-report dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.2em 1.2em; }
.sknccs-report dt, .sknccs-report dd { margin: 0; float: none; width: auto; }
.sknccs-report dt { font-weight: bold; }
.sknccs-report dd { overflow-wrap: anywhere; }
.sknccs-report .scroll { overflow-x: auto; }
.sknccs-report img { max-width: 100%; }
"""
# Word processors keep the styles that are written on the elements themselves.
_RULE = "1px solid #888"
_TABLE_STYLE = f' style="border-collapse: collapse; border-top: {_RULE}; border-bottom: {_RULE}"'
_HEADER_STYLE = f' style="border-bottom: {_RULE}"'
_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em; }}
</style>
</head>
<body>
{body}
</body>
</html>
"""
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    # After a line break, LaTeX would read a bracket or a star as an argument.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "\n": " ",
}
# pdfLaTeX has these characters, which are common in markers' names, only in mathematics.
_GREEK = {
    char: unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
    for char in map(chr, range(0x3B1, 0x3CA))
}
_MATH = {
    **{char: f"\\{name}" for char, name in _GREEK.items() if name != "omicron"},
    **{char.upper(): f"\\{_GREEK[char].title()}" for char in "γδθλξπσφψω"},
    **{chr(0x2080 + digit): f"_{digit}" for digit in range(10)},
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{MINUS SIGN}": "-",
    "\N{SUPERSCRIPT PLUS SIGN}": "^+",
    "\N{SUPERSCRIPT MINUS}": "^-",
}


class Table(NamedTuple):
    """Cells of text.

    The first cell of a row names it, and its leading spaces indent it. A row with no other cell
    is the heading of the rows below. `spans` is a further header above `header`: each of its
    titles, with the number of columns that it covers.
    """

    header: list[str]
    rows: list[list[str]]
    spans: Sequence[tuple[str, int]] = ()


# A paragraph, a list of labelled facts, or a table.
Element = str | dict[str, str] | Table
Sections = dict[str, list[Element]]


class Page:
    """Base class of results that print, show in a notebook, and save as one HTML page."""

    # What the figure shows, for readers who cannot see it. Empty if the page has no figure.
    _figure_text: ClassVar[str] = ""

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Save as one page that needs no other file and no network.

        Without matplotlib the page has the tables but no figure.

        Parameters
        ----------
        path : str or path-like, optional
            A file that is there is replaced only once the whole page is written.

        Returns
        -------
        str or None
            The page, if there is no `path`.
        """
        figure = _figure_as_html(self._draw, self._figure_text) if self._figure_text else ""
        return deliver(as_page(self._sections(), figure, self._appendix()), path)

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections(), level=3)

    def _sections(self) -> Sections:
        raise NotImplementedError

    def _appendix(self) -> Sections:
        """Sections that are too long to print. The saved page has them after the figure."""
        return {}

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        """The figure. `new_figure` makes an empty one, from the arguments of `plt.figure`."""
        raise NotImplementedError


def deliver(text: str, path: str | os.PathLike[str] | None) -> str | None:
    """Return the text if there is no path. Else write it, keeping any old file if that fails."""
    if path is None:
        return text
    with replacing(path) as file:
        file.write(text.encode("utf-8"))
    return None


def interval_cells(groups: list[tuple[Floats, str]]) -> list[str]:
    """Cells of one width, "estimate (lower, upper)", with the estimates' decimal points in line.

    Each group has rows of those three numbers, and their format. Within it the limits line up too.
    """
    cells = []
    for values, form in groups:
        texts = [["" if np.isnan(v) else f"{v:z{form}}" for v in row] for row in values]
        low, high = (max((len(row[k]) for row in texts), default=0) for k in (1, 2))
        cells += [
            value + (f" ({lower:>{low}}, {upper:>{high}})" if value and lower else "")
            for value, lower, upper in texts
        ]
    point = max(cell.find(".") for cell in cells)
    cells = [" " * (point - cell.find(".")) + cell if cell else "" for cell in cells]
    return [cell.ljust(max(map(len, cells))) for cell in cells]


def ratio_format(values: Floats) -> str:
    """For rows of a ratio and its limits: a format with enough digits to tell them apart."""
    if ((values[:, 0] <= 1e-3) | (values[:, 0] >= 1e4)).any():
        return ".2e"
    width = max(np.fmin.reduce(values[:, 2] - values[:, 1], initial=1), 1e-9)
    return f".{2 if width >= 0.1 else 1 - int(np.floor(np.log10(width)))}f"


def p_text(p: float) -> str:
    """A p-value with four decimals, so that a column of them lines up."""
    return "< 0.0001" if p < 1e-4 else f"{p:.4f}"


def p_phrase(p: float) -> str:
    """A p-value for use in a sentence."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:#.2g}"


def as_text(sections: Sections) -> str:
    return "\n\n".join(
        "\n".join([title, "-" * len(title), "\n\n".join(map(_element_as_text, elements))])
        for title, elements in sections.items()
    )


def _element_as_text(element: Element) -> str:
    if isinstance(element, str):
        return fill(element, _WIDTH)
    if isinstance(element, dict):
        indent = max(map(len, element)) + 2
        return "\n".join(
            fill(text, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent)
            for name, text in element.items()
        )
    rows = [element.header, *element.rows]
    full = [row for row in rows if len(row) == len(element.header)]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    titles, start = [], 0
    for title, n in element.spans:
        room = sum(widths[start : start + n]) + 2 * (n - 1)
        widths[start] += max(len(title) - room, 0)
        titles.append(title.center(room))
        start += n
    lines = [[name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])] for name, *cells in rows]
    return "\n".join("  ".join(line).rstrip() for line in [titles, *lines] if line)


def as_page(sections: Sections, figure: str = "", appendix: Sections | None = None) -> str:
    """A whole HTML document. `figure` is ready HTML, which stands before the appendix."""
    closing = "\n".join([figure, *_sections_as_html(appendix or {}, 2, 2)])
    body = as_html(sections, level=1, closing=closing)
    return _PAGE.format(title=escape(next(iter(sections))), body=body)


def as_html(sections: Sections, *, level: int, closing: str = "") -> str:
    """A fragment whose first heading has this level. Everything but `closing` is escaped."""
    parts = _sections_as_html(sections, level, level + 1)
    # Notebooks typeset whatever lies between dollar signs, unless it is in one of these classes.
    opening = '<div class="sknccs-report tex2jax_ignore mathjax_ignore">'
    return "\n".join([f"<style>\n{_STYLE}</style>", opening, *parts, closing, "</div>"])


def _sections_as_html(sections: Sections, first_level: int, level: int) -> Iterator[str]:
    for k, (title, elements) in enumerate(sections.items()):
        yield _tagged(f"h{level if k else first_level}", title)
        yield from map(_element_as_html, elements)


def _element_as_html(element: Element) -> str:
    if isinstance(element, str):
        return _tagged("p", element)
    if isinstance(element, dict):
        items = (_tagged("dt", name) + _tagged("dd", text) for name, text in element.items())
        return f"<dl>{''.join(items)}</dl>"
    head = [
        [_tagged("th", title, f' colspan="{n}"') for title, n in element.spans],
        [_tagged("th", title, _HEADER_STYLE) for title in element.header],
    ]
    body = [
        [
            _tagged("th", _indented(name, "\u00a0"), "" if cells else f' colspan="{len(head[1])}"'),
            *(_tagged("td", cell) for cell in cells),
        ]
        for name, *cells in element.rows
    ]
    thead, tbody = ("".join(f"<tr>{''.join(r)}</tr>\n" for r in rows if r) for rows in (head, body))
    # Cells that were padded with spaces line up only in a font of one width.
    is_padded = any(cell != cell.strip() for row in element.rows for cell in row[1:])
    return (
        f'<div class="scroll{" padded" * is_padded}"><table{_TABLE_STYLE}>\n'
        f"<thead>\n{thead}</thead>\n<tbody>\n{tbody}</tbody></table></div>"
    )


def _tagged(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def _indented(text: str, space: str) -> str:
    """The text with its leading spaces made of ones that HTML or LaTeX keep."""
    return re.sub("^ +", lambda found: space * 2 * len(found[0]), text)


def _figure_as_html(draw: Callable[[Any], Any], description: str) -> str:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        return "<p>The figure is left out, because matplotlib is not installed.</p>"
    image = BytesIO()
    # With these settings the same report always gives the same bytes.
    with rc_context({"svg.hashsalt": "sknccs", "svg.fonttype": "path"}):
        draw(Figure).savefig(image, format="svg", metadata={"Date": None})
    return (
        f'<h2>Figure</h2>\n<img alt="{escape(description)}" '
        f'src="data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}">'
    )


def as_latex(sections: Sections) -> str:
    """A fragment for the body of a document, which needs no package."""
    parts = []
    for title, elements in sections.items():
        parts += [rf"\noindent\textbf{{{_latex_text(title)}}}", *map(_element_as_latex, elements)]
    return "\n\n\\smallskip\n".join(parts) + "\n"


def _element_as_latex(element: Element) -> str:
    if isinstance(element, str):
        return rf"\noindent {_latex_text(element)}"
    if isinstance(element, dict):
        return "\n\n".join(_element_as_latex(f"{name}: {text}") for name, text in element.items())
    n_columns = len(element.header)

    def line(row: list[str]) -> str:
        name, *cells = map(_latex_text, row)
        if not cells:
            return rf"\multicolumn{{{n_columns}}}{{l}}{{\textbf{{{name}}}}} \\"
        return " & ".join([_indented(name, "~"), *map(str.strip, cells)]) + r" \\"

    spans = [rf"\multicolumn{{{n}}}{{c}}{{{_latex_text(title)}}}" for title, n in element.spans]
    return "\n".join(
        [
            rf"\noindent\begin{{tabular}}{{l{'r' * (n_columns - 1)}}}",
            r"\hline",
            *([" & ".join(spans) + r" \\"] if spans else []),
            line(element.header),
            r"\hline",
            *map(line, element.rows),
            r"\hline",
            r"\end{tabular}",
        ]
    )


def _latex_text(text: str) -> str:
    return "".join(map(_latex_character, text)).replace("--", "-{}-")


def _latex_character(char: str) -> str:
    return _LATEX.get(char) or (f"${_MATH[char]}$" if char in _MATH else char)
