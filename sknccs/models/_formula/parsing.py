"""Reading a formula's text by R's rules: its terms, their factors, and which levels each keeps.

The operators are read here, since formulaic gives several of them other meanings than R does. The
inside of a call is respelled as Python, with R's order of operations. Nothing here sees the data.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, compress, product
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""(?P<text>r?"(?:[^"\\]|\\.)*"|r?'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]*`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)(?![\w.])
    |(?P<name>(?:[\w.]|[^\x00-\x7f\s])+)
    |(?P<sign>%[\w/*]*%|\*\*|//|[<>=!]=|\S)""",
    re.VERBOSE,
)
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Python's words for logic bind as loosely as R's signs do. Its `&` and `|` do not.
_RESPELLED = {"&": "and", "|": "or", "!": "not", "^": "**"}
_SPECIAL = {"%in%": "({}).isin(c({}))", "%%": "({}) % ({})", "%/%": "({}) // ({})"}
_RANGE = re.compile(r"((?:- )?[0-9]+) : ((?:- )?[0-9]+)")
_BACKTICKS = "A column whose name has spaces or signs goes in backticks, as in log(`IL-6`)."


class Factor(NamedTuple):
    """A column's name, or a Python expression in which ``Q("a b")`` quotes a name."""

    name: str  # as the user wrote it
    code: str | None  # None for a column

    @property
    def text(self) -> str:
        """How to write it in another formula."""
        return f"`{self.name}`" if self.code is None else self.name


Product = tuple[Factor, ...]
# Terms in their order, by their set of factors: `a:b` and `b:a` are one term.
_Terms = dict[frozenset[Factor], Product]


class Formula(NamedTuple):
    """What a formula says.

    Attributes
    ----------
    terms : tuple
        The factors of each term, main effects first.
    offsets : tuple of Factor
        The argument of each `offset`, under the name of the whole call.
    mentioned : tuple of Factor
        Every factor, also those of the terms that were removed.
    nesting : tuple of Factor
        Those that stand before a slash.
    never_added : tuple of str
        The terms that it removes although it does not have them.
    has_intercept : bool
    """

    terms: tuple[Product, ...]
    offsets: tuple[Factor, ...]
    mentioned: tuple[Factor, ...]
    nesting: tuple[Factor, ...]
    never_added: tuple[str, ...]
    has_intercept: bool

    @property
    def factors(self) -> list[Factor]:
        """The factors of the terms, each once."""
        return list(dict.fromkeys(chain.from_iterable(self.terms)))


def term_name(term: Sequence[Factor]) -> str:
    return ":".join(factor.name for factor in term)


def parse(formula: Any, columns: list[str]) -> Formula:
    """Read the formula for a table with these columns, which "." stands for."""
    if not isinstance(formula, str):
        raise TypeError(
            f'`formula` must be text, such as "per_sd(marker) + age * sex", not {formula!r}.'
        )
    return _parse(formula, tuple(columns))


@lru_cache(maxsize=64)
def _parse(formula: str, columns: tuple[str, ...]) -> Formula:
    _refuse_hyphens(formula, columns)
    try:
        return _TermReader(formula, columns).read()
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f"`formula` cannot be read: {formula!r}. Check its brackets and operators. Arithmetic "
            f"and conditions go inside `I`, as in I(age > 60 & smoker). {_BACKTICKS}"
        ) from error


def _refuse_hyphens(formula: str, columns: tuple[str, ...]) -> None:
    """Without backticks, a name such as HDL-C would be read as HDL without C."""
    bare = _TOKEN.sub(lambda m: " " if m.lastgroup in ("text", "quoted") else m[0], formula)
    for name in columns:
        is_suspect = "-" in name.strip("-") and name in bare
        if is_suspect and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise ValueError(
                f"`formula` has {name}, which is a column of `X` but reads as a subtraction. For "
                f"the column, write it in backticks: `{name}`. To subtract, put spaces around the "
                "minus sign."
            )


class _Token(NamedTuple):
    """A word, number, text or sign; or a pair of brackets, with the tokens inside it."""

    kind: str  # a group's name in `_TOKEN`, or the opening bracket
    text: str
    start: int
    end: int
    inner: Sequence[_Token] = ()


def _tokens(formula: str) -> list[_Token]:
    outer: list[tuple[re.Match[str], list[_Token]]] = []
    tokens: list[_Token] = []
    for match in _TOKEN.finditer(formula):
        if match[0] in _BRACKETS:
            outer.append((match, tokens))
            tokens = []
        elif match[0] in _BRACKETS.values():
            if not outer or _BRACKETS[outer[-1][0][0]] != match[0]:
                raise SyntaxError("A bracket is closed that was not opened.")
            inner, (opening, tokens) = tokens, outer.pop()
            start, end = opening.start(), match.end()
            tokens.append(_Token(opening[0], formula[start:end], start, end, inner))
        else:
            tokens.append(_Token(str(match.lastgroup), match[0], *match.span()))
    if outer:
        raise SyntaxError("A bracket is not closed.")
    return tokens


def _split(tokens: Sequence[_Token], *signs: str) -> list[tuple[str, list[_Token]]]:
    """The operands between these signs, each with the sign before it; "" for the first."""
    operands: list[tuple[str, list[_Token]]] = [("", [])]
    for token in tokens:
        if token.text in signs:
            operands.append((token.text, []))
        else:
            operands[-1][1].append(token)
    return operands


class _TermReader:
    """R's algebra of terms, with one method for each level of precedence, loosest first."""

    def __init__(self, formula: str, columns: tuple[str, ...]) -> None:
        self._formula, self._columns = formula, dict.fromkeys(columns)
        self._factors: dict[tuple[bool, str], Factor] = {}
        self._offsets: dict[str | None, Factor] = {}
        self._nesting: list[Factor] = []
        self._never_added: list[str] = []
        self._has_intercept = True

    def read(self) -> Formula:
        tokens = _tokens(self._formula)
        tokens = tokens[1:] if tokens and tokens[0].text == "~" else tokens
        if len(_split(tokens, "~", "|")) > 1:
            raise ValueError(
                f"`formula` takes the right-hand side only, in one part, but is {self._formula!r}. "
                'The outcome is `y`, and strata go in `strata`: write it like "marker + age".'
            )
        terms = self._sum(tokens, is_outermost=True) if tokens else {}
        if not terms and not self._offsets:
            raise ValueError(f"`formula` has no covariate: it is {self._formula!r}.")
        return Formula(
            tuple(sorted(terms.values(), key=len)),
            tuple(self._offsets.values()),
            (*self._factors.values(), *self._offsets.values()),
            tuple(self._nesting),
            tuple(self._never_added),
            self._has_intercept,
        )

    def _sum(self, tokens: Sequence[_Token], *, is_outermost: bool = False) -> _Terms:
        terms: _Terms = {}
        operands = _split(tokens, "+", "-")
        for k, (sign, operand) in enumerate(operands):
            texts = [token.text for token in operand]
            follows_sign = k > 1 and not operands[k - 1][1]
            if not operand and sign != "-" and k < len(operands) - 1:
                continue  # a leading sign, or a doubled plus
            if is_outermost and texts in (["0"], ["1"]):
                self._has_intercept = (texts == ["1"]) != (sign == "-")
            elif is_outermost and sign != "-" and _is_offset(operand):
                code = self._code(operand[1:])
                self._offsets.setdefault(code, Factor(self._written(operand), code))
            elif sign != "-":
                for key, term in self._product(operand).items():
                    terms.setdefault(key, term)
            elif follows_sign:
                raise SyntaxError("In R, `a + -b` does not remove b.")
            else:
                removed = [terms.pop(key, None) for key in self._product(operand)]
                if not any(removed):
                    self._never_added.append(self._written(operand))
        return terms

    def _product(self, tokens: Sequence[_Token]) -> _Terms:
        (_, first), *others = _split(tokens, "*", "/")
        terms = self._within(first)
        for sign, operand in others:
            right = self._within(operand)
            if sign == "/":
                self._nesting += chain.from_iterable(terms.values())
                terms = _joined(terms, _crossed(_as_one(terms), right))
            else:
                terms = _joined(terms, right, _crossed(terms, right))
        return terms

    def _within(self, tokens: Sequence[_Token]) -> _Terms:
        terms, *others = (self._interaction(operand) for _, operand in _split(tokens, "%in%"))
        for groups in others:
            terms = _crossed(_as_one(groups), terms)
        return terms

    def _interaction(self, tokens: Sequence[_Token]) -> _Terms:
        terms, *others = (self._power(operand) for _, operand in _split(tokens, ":"))
        for right in others:
            terms = _crossed(terms, right)
        return terms

    def _power(self, tokens: Sequence[_Token]) -> _Terms:
        (_, base), *exponents = _split(tokens, "^", "**")
        terms = self._operand(base)
        if not exponents:
            return terms
        written, power = self._written(base), "".join(token.text for token in exponents[0][1])
        if len(_as_one(terms).popitem()[1]) == 1 and written != ".":
            raise ValueError(
                "`formula` raises a single term to a power, which in a formula leaves it as it is. "
                f"For a power of its values write `I({written} ** {power})`."
            )
        if len(exponents) > 1 or not power.isdecimal() or not int(power):
            raise SyntaxError("The power of a sum of terms must be a whole number.")
        result = terms
        for _ in range(min(int(power), len(terms)) - 1):
            result = _crossed(result, terms)
        return result

    def _operand(self, tokens: Sequence[_Token]) -> _Terms:
        kinds = [token.kind for token in tokens]
        if kinds == ["number"]:
            raise ValueError(
                f"`formula` has the number {tokens[0].text} in a term. Put arithmetic inside `I`, "
                f"as in `I(age / 10)`. {_BACKTICKS}"
            )
        if _is_offset(tokens):
            raise ValueError(
                f"`formula` must add {self._written(tokens)} as a term of its own, outside "
                "brackets, as in `age + offset(score)`."
            )
        if kinds in (["("], ["["]) and len(_split(tokens[0].inner, *_COMPARISONS)) == 1:
            if terms := self._sum(tokens[0].inner):
                return terms
            raise SyntaxError("These brackets hold no term.")
        if kinds == ["name"] and tokens[0].text == ".":
            factors = [self._factor(name, None) for name in self._columns]
        elif kinds in (["name"], ["quoted"]):
            factors = [self._factor(tokens[0].text.strip("`"), None)]
        elif kinds == ["{"]:
            factors = [self._factor(tokens[0].text, self._code(tokens[0].inner))]
        elif kinds[:1] in (["name"], ["quoted"], ["("]) and all(map(_continues, tokens[1:])):
            factors = [self._factor(self._written(tokens), self._code(tokens))]
        else:
            raise SyntaxError("An operator is missing, or lacks an operand.")
        return {frozenset([factor]): (factor,) for factor in factors}

    def _factor(self, name: str, code: str | None) -> Factor:
        """One object for each factor, however it is spaced."""
        return self._factors.setdefault((code is None, code or name), Factor(name, code))

    def _written(self, tokens: Sequence[_Token]) -> str:
        return self._formula[tokens[0].start : tokens[-1].end]

    def _code(self, tokens: Sequence[_Token]) -> str:
        return ast.unparse(ast.parse(_as_python(tokens, self._columns), mode="eval"))


def _is_offset(tokens: Sequence[_Token]) -> bool:
    return len(tokens) == 2 and tokens[0].text == "offset" and tokens[1].kind == "("


def _continues(token: _Token) -> bool:
    """Whether this token can carry on an expression: a call, a subscript or an attribute."""
    return token.kind in ("(", "[") or (token.kind == "name" and token.text.startswith("."))


def _joined(*parts: _Terms) -> _Terms:
    terms: _Terms = {}
    for key, term in chain.from_iterable(part.items() for part in parts):
        terms.setdefault(key, term)
    return terms


def _crossed(left: _Terms, right: _Terms) -> _Terms:
    """The interaction of each term on the left with each on the right."""
    terms: _Terms = {}
    for a, b in product(left.values(), right.values()):
        terms.setdefault(frozenset(a + b), tuple(dict.fromkeys(a + b)))
    return terms


def _as_one(terms: _Terms) -> _Terms:
    """The one term that has all their factors."""
    factors = tuple(dict.fromkeys(chain.from_iterable(terms.values())))
    return {frozenset(factors): factors}


def _as_python(tokens: Sequence[_Token], columns: dict[str, None], bracket: str = "(") -> str:
    """An expression of R or of Python, as Python that has R's order of operations.

    Python has no operator that binds like `%in%`: tighter than a product, and looser than a sign
    or a power. So each run of tokens between looser operators is rewritten on its own.
    """
    words = list(_words(tokens, columns))
    is_range = bracket == "(" and "lambda" not in words
    tight = {"**", "~", *_SPECIAL, *(":" * is_range)}
    pieces: list[str] = []
    run: list[str] = []
    after_operand = False
    for token, word in zip(tokens, words, strict=True):
        is_operator = token.kind == "sign" or (
            keyword.iskeyword(word) and word not in ("True", "False", "None")
        )
        if not is_operator or word in tight or (word in ("+", "-") and not after_operand):
            run.append(word)
        else:
            pieces += [_with_special_operators(run), word]
            run = []
        after_operand = not is_operator
    return " ".join([*pieces, _with_special_operators(run)]).strip()


def _with_special_operators(run: list[str]) -> str:
    """Rewrite `%in%`, `%%`, `%/%` and ranges such as 1:3."""
    if signs := [k for k, word in enumerate(run) if word in _SPECIAL]:
        left, right = map(_with_special_operators, (run[: signs[-1]], run[signs[-1] + 1 :]))
        if not left or not right:
            raise SyntaxError("An operator lacks an operand.")
        return f"({_SPECIAL[run[signs[-1]]].format(left, right)})"
    text = " ".join(run)
    return f"seq({ends[1]}, {ends[2]})" if (ends := _RANGE.fullmatch(text)) else text


def _words(tokens: Sequence[_Token], columns: dict[str, None]) -> Iterator[str]:
    """Each token in Python's spelling."""
    nothing = _Token("sign", "", 0, 0)
    for before, token, after in zip(
        [nothing, *tokens], tokens, [*tokens[1:], nothing], strict=False
    ):
        if token.kind in _BRACKETS:
            yield token.kind + _as_python(token.inner, columns, token.kind) + _BRACKETS[token.kind]
        elif token.kind == "quoted":
            yield f"Q({token.text[1:-1]!r})"
        elif token.kind == "number":
            yield token.text.removesuffix("L")
        elif token.kind == "name":
            yield _name(token.text, before, after, columns)
        elif token.text == "#":
            raise SyntaxError("Python would take the rest for a comment.")
        else:
            yield _RESPELLED.get(token.text, token.text)


def _name(name: str, before: _Token, after: _Token, columns: dict[str, None]) -> str:
    """A name in Python's spelling. A column that Python would misread is quoted."""
    if name.startswith(".") and before.kind != "sign":
        return name
    is_called = after.kind == "("
    if after.text == "=" or (is_called and name.startswith(("as.", "is."))):
        return name.replace(".", "_")
    parts = name.split(".")
    for k in range(len(parts) - is_called, 0, -1):
        if (column := ".".join(parts[:k])) in columns:
            is_plain = column.isascii() and column.isidentifier() and not keyword.iskeyword(column)
            return name if is_plain else f"Q({column!r}){name[len(column) :]}"
    if name in ("T", "F") and before.text in ("=", "=="):
        return str(name == "T")
    if not is_called and (not name.isascii() or name[0].isdigit()):
        return f"Q({name!r})"
    return {"TRUE": "True", "FALSE": "False", "Inf": "np.inf"}.get(name, name)


# A product of factors, given by their numbers: whether each leaves out its reference level.
Coding = dict[int, bool]


def code_terms(
    terms: Sequence[tuple[int, ...]], is_categorical: Sequence[bool]
) -> tuple[list[list[Coding]], dict[int, tuple[int, ...]]]:
    """The products that make each term's columns, which span what R's do and are independent.

    The model has a constant, the baseline hazard or the intercept, so ``0 + g`` is the same as
    ``g``. R leaves a factor's reference level out of a term if an earlier term has all the term's
    other factors. That can leave an effect out: in ``x:z + x:g``, the slope of x in the first
    group of g. The second result gives such an effect by its term's position.
    """

    def effects(term: tuple[int, ...], whole: list[int]) -> list[tuple[int, ...]]:
        """The products of contrasts that a term spans, if the `whole` factors keep all levels."""
        dropped = (set(compress(whole, drop)) for drop in product((0, 1), repeat=len(whole)))
        return [tuple(k for k in term if k not in part) for part in dropped]

    earlier: set[frozenset[int]] = {frozenset()}
    spanned, codings = set(earlier), []
    for term in terms:
        rests = {k: frozenset(term) - {k} for k in term if is_categorical[k]}
        whole = [
            k
            for k, rest in rests.items()
            if rest not in earlier and not any(map(rest.issubset, earlier))
        ]
        new = [effect for effect in effects(term, whole) if frozenset(effect) not in spanned]
        codings.append(_merged([{k: is_categorical[k] for k in effect} for effect in new]))
        spanned.update(map(frozenset, new))
        earlier.add(frozenset(term))
    left_out = {
        position: effect
        for position, term in enumerate(terms)
        for effect in effects(term, [k for k in term if is_categorical[k]])
        if frozenset(effect) not in spanned
    }
    return codings, left_out


def _merged(codings: list[Coding]) -> list[Coding]:
    """Join products that differ in one factor: ``x`` and ``x:g`` become x in every level of g."""
    kept: list[Coding] = []
    for coding in sorted(codings, key=len):
        for lower in kept:
            extra = [k for k in coding if k not in lower]
            if len(extra) == 1 and coding[extra[0]] and lower.items() < coding.items():
                kept.remove(lower)
                kept = _merged([*kept, coding | {extra[0]: False}])
                break
        else:
            kept.append(coding)
    return kept
