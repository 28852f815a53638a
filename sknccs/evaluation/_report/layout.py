"""Laying out headings, sentences and tables, as plain text or as HTML."""

from __future__ import annotations

from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np

from sknccs._typing import Floats

_WIDTH = 100
_STYLE = """\
.sknccs-report table { border-collapse: collapse; margin: 0.4em 0; table-layout: auto; }
.sknccs-report th, .sknccs-report td { padding: 0.25em 0.8em; }
.sknccs-report td { text-align: right; white-space: pre; font-family: ui-monospace, monospace; }
.sknccs-report thead th { text-align: right; border-bottom: 1px solid #888; }
.sknccs-report tbody th { text-align: left; font-weight: normal; white-space: pre-wrap; }
.sknccs-report tbody tr:nth-child(even) { background: #8881; }
.sknccs-report dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.2em 1.2em; }
.sknccs-report dt, .sknccs-report dd { margin: 0; float: none; width: auto; }
.sknccs-report dt { font-weight: bold; }
.sknccs-report dd { overflow-wrap: anywhere; }
.sknccs-report .scroll { overflow-x: auto; }
.sknccs-report img { max-width: 100%; }
"""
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


class Table(NamedTuple):
    """Cells of text; the first of each row names it."""

    header: list[str]
    rows: list[list[str]]


# A paragraph, a list of labelled facts, or a table.
Block = str | dict[str, str] | Table
Sections = dict[str, list[Block]]


def interval_cells(groups: list[tuple[Floats, str]]) -> list[str]:
    """Cells of one width, "estimate (lower, upper)", with the estimates' decimal points in line.

    Each group has rows of those three numbers, and their format. Within it the limits line up too.
    """
    cells = []
    for values, form in groups:
        texts = [["" if np.isnan(v) else f"{v:z{form}}" for v in row] for row in values]
        _, low, high = (max(map(len, column)) for column in zip(*texts, strict=True))
        cells += [
            value + (f" ({lower:>{low}}, {upper:>{high}})" if value and lower else "")
            for value, lower, upper in texts
        ]
    point = max(cell.find(".") for cell in cells)
    cells = [" " * (point - cell.find(".")) + cell if cell else "" for cell in cells]
    return [cell.ljust(max(map(len, cells))) for cell in cells]


def p_text(p: float) -> str:
    """A p-value with four decimals, so that a column of them lines up."""
    return "< 0.0001" if p < 1e-4 else f"{p:.4f}"


def p_phrase(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:#.2g}"


def as_text(sections: Sections) -> str:
    return "\n\n".join(
        "\n".join([title, "-" * len(title), "\n\n".join(map(_block_as_text, blocks))])
        for title, blocks in sections.items()
    )


def as_html(sections: Sections, *, level: int, closing: str = "") -> str:
    """A fragment whose first heading has this level. Everything but `closing` is escaped."""
    parts = []
    for k, (title, blocks) in enumerate(sections.items()):
        tag = f"h{level + (k > 0)}"
        parts += [f"<{tag}>{escape(title)}</{tag}>", *map(_block_as_html, blocks)]
    # Notebooks typeset whatever lies between dollar signs, unless it is in one of these classes.
    opening = '<div class="sknccs-report tex2jax_ignore mathjax_ignore">'
    return "\n".join([f"<style>\n{_STYLE}</style>", opening, *parts, closing, "</div>"])


def as_page(sections: Sections, closing: str) -> str:
    body = as_html(sections, level=1, closing=closing)
    return _PAGE.format(title=escape(next(iter(sections))), body=body)


def _block_as_text(block: Block) -> str:
    if isinstance(block, str):
        return fill(block, _WIDTH)
    if isinstance(block, dict):
        indent = max(map(len, block)) + 2
        return "\n".join(
            fill(text, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent)
            for name, text in block.items()
        )
    rows = [block.header, *block.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    )


def _block_as_html(block: Block) -> str:
    if isinstance(block, str):
        return _tagged("p", [block])
    if isinstance(block, dict):
        items = (_tagged("dt", [name]) + _tagged("dd", [text]) for name, text in block.items())
        return f"<dl>{''.join(items)}</dl>"
    rows = (f"<tr>{_tagged('th', row[:1])}{_tagged('td', row[1:])}</tr>\n" for row in block.rows)
    return (
        f'<div class="scroll"><table>\n<thead><tr>{_tagged("th", block.header)}</tr></thead>\n'
        f"<tbody>\n{''.join(rows)}</tbody></table></div>"
    )


def _tagged(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
