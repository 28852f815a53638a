"""Splitting a formula into terms and factors, and deciding which levels each term keeps.

Both are formulaic's work. It is imported on first use, and never sees the data: its own
evaluation drops rows with gaps, and takes an unseen level for the reference.
"""

from __future__ import annotations

import ast
import keyword
import re
from functools import lru_cache
from typing import Any, NamedTuple

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_POWER_OF_A_COLUMN = re.compile(r"([\w.]+)\s*(?:\^|\*\*)\s*(\d+)")
# formulaic cannot parse a call on a column named like a keyword, such as `lambda`, even in
# backticks. A mark makes it an ordinary quoted name, and is taken off after parsing.
_KEYWORD, _MARK = re.compile(f"`({'|'.join(keyword.kwlist)})`"), "\N{WORD JOINER}"


class Factor(NamedTuple):
    """A column's name, or a Python expression in which ``Q("a b")`` quotes a name."""

    name: str  # as the user wrote it
    code: str | None  # None for a column


def parse(formula: Any, columns: list[str]) -> tuple[tuple[Factor, ...], ...]:
    """The factors of each term, without the intercept. "." stands for `columns`."""
    if not isinstance(formula, str):
        raise TypeError(
            f'`formula` must be text, such as "per_sd(marker) + age * sex", not {formula!r}.'
        )
    return _parse(formula, tuple(columns) if "." in formula else ())


@lru_cache(maxsize=256)
def _parse(formula: str, columns: tuple[str, ...]) -> tuple[tuple[Factor, ...], ...]:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    marked = _KEYWORD.sub(rf"`\1{_MARK}`", formula)
    try:
        parsed = Formula.from_spec(marked, context={"__formulaic_variables_available__": columns})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"`formula` cannot be read: {formula!r}. Check its brackets and operators. A column "
            "whose name has spaces or signs, or is a word of Python's such as lambda, goes in "
            "backticks, as in log(`IL-6`)."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"`formula` takes the right-hand side only, in one part, but is {formula!r}. The "
            'outcome is `y`, and strata go in `strata`: write it like "marker + age".'
        )
    factors: dict[str, Factor] = {}
    terms = []
    for term in parsed:
        if any(factor.eval_method.value == "literal" for factor in term.factors):
            if term.degree:
                raise ValueError(
                    f"`formula` has a number in the term {term}. Put arithmetic inside `I`, as "
                    "in `I(age / 10)`."
                )
            continue
        terms.append(
            tuple(
                factors.setdefault(factor.expr.replace(_MARK, ""), _factor(factor, marked, columns))
                for factor in term.factors
            )
        )
    if not terms:
        raise ValueError(f"`formula` has no covariate: it is {formula!r}.")
    _refuse_powers(formula, list(factors.values()))
    return tuple(dict.fromkeys(terms))


def _factor(factor: Any, formula: str, columns: tuple[str, ...]) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr.replace(_MARK, ""), None)
    code, token = _without_backticks(factor.expr), factor.token
    written = formula[token.source_start : token.source_end + 1].strip()
    written += "}" if written.startswith("{") else ""
    try:
        tree = ast.dump(ast.parse(_without_backticks(written.strip("{}").strip())))
    except SyntaxError:
        tree = ""
    name = written if tree == ast.dump(ast.parse(code)) else factor.expr
    return Factor(name.replace(_MARK, ""), _with_dotted_names_quoted(code, columns))


def _with_dotted_names_quoted(code: str, columns: tuple[str, ...]) -> str:
    """A column named as in R, such as alk.phos, would otherwise be read as an attribute."""

    class Quoter(ast.NodeTransformer):
        def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
            if (name := ast.unparse(node)) in columns:
                return ast.Call(ast.Name("Q"), [ast.Constant(name)], [])
            return self.generic_visit(node)

    return ast.unparse(Quoter().visit(ast.parse(code)))


def _without_backticks(code: str) -> str:
    return _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", code.replace(_MARK, ""))


def _refuse_powers(formula: str, factors: list[Factor]) -> None:
    """In a formula, `x**2` crosses x with itself, which gives x and silently no square."""
    outline = _QUOTED.sub("_", _without_code(formula, factors))
    if (match := _POWER_OF_A_COLUMN.search(outline)) and match[1] != ".":
        raise ValueError(
            "`formula` raises a single term to a power, which in a formula leaves it as it is. "
            f"For a power of its values write `I({match[1].strip('_') or 'x'} ** {match[2]})`."
        )


def precedes_slash(formula: str, factors: list[Factor], factor: Factor) -> bool:
    """Whether the formula nests something within this factor, as in ``factor / other``."""
    outline = _without_code(formula, [other for other in factors if other != factor])
    if factor.code is None:
        outline = _QUOTED.sub(lambda match: match[2] if match[2] == factor.name else "_", outline)
    return bool(re.search(rf"(?<![\w.]){re.escape(factor.name)}\s*/", outline))


def _without_code(formula: str, factors: list[Factor]) -> str:
    """The formula with "_" for each of these factors that is a Python expression."""
    for factor in sorted(factors, key=lambda factor: -len(factor.name)):
        if factor.code is not None:
            formula = formula.replace(factor.name, "_")
    return formula


@lru_cache(maxsize=256)
def full_rank_blocks(
    terms: tuple[tuple[int, ...], ...], is_categorical: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """For each term, the products that make its columns, given that the model has a constant.

    A product lists its factors by number, each with whether it leaves out its reference level.
    The constant is the baseline hazard or the intercept, so ``0 + g`` is the same as ``g``.
    """
    import pandas as pd
    from formulaic import Formula

    stand_ins = pd.DataFrame(
        {
            f"f{k}": pd.Categorical([0, 1]) if flag else [0, 1]
            for k, flag in enumerate(is_categorical)
        }
    )
    formula = Formula(" + ".join(":".join(f"f{k}" for k in term) for term in terms))
    structure = formula.get_model_matrix(stand_ins, output="numpy").model_spec.structure
    return [
        [
            [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in product.factors]
            for product in term.scoped_terms
        ]
        for term in structure[1:]
    ]
