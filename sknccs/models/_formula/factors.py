"""Turning the code of a formula's factors into expressions."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
from collections.abc import Callable, Container
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sknccs._tables import as_text, examples
from sknccs.models._formula.expressions import LOGIC, NUMPY_FUNCTIONS, Value, combine
from sknccs.models._formula.parsing import Factor
from sknccs.models._formula.population import Population
from sknccs.models._formula.python_code import learn_code, namespace, run
from sknccs.models._formula.transforms import TRANSFORMS

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Invert: "logical_not",
}
_N_OPERANDS = NUMPY_FUNCTIONS | LOGIC | {"where": 3}
# R's functions that are NumPy's under another name.
_IN_NUMPY = {
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
    "asinh": "arcsinh",
    "xor": "logical_xor",
}
# NumPy would take a third argument of these for the array to write to.
_OF_ANY_NUMBER = ("minimum", "maximum", "fmin", "fmax", "logical_and", "logical_or")
_BASES = ("bs", "cr", "cs", "poly")
_NOT_ROW_WISE = "Use `center`, `per_sd` or `quantiles`, or write the number out."
_FROM_R = {
    "strata": "Strata go in the estimator's `strata`.",
    "cluster": "The design in `y` already knows which rows are one person's.",
    **dict.fromkeys(["rcs", "pspline"], "Use `spline`."),
    "offset": "An offset must be added as a term of its own, as in `age + offset(score)`.",
    "tt": "For an effect that changes over time, split the follow-up into rows.",
    "interaction": "Write `a:b`.",
    "is_na": "A formula takes no missing values: see `MultipleImputation`.",
    **dict.fromkeys(["mean", "median", "sd", "quantile"], _NOT_ROW_WISE),
}


def column_names(factor: Factor, columns: Container[str]) -> list[str]:
    """The names in a factor that stand for columns, whether or not they are among `columns`."""
    if factor.code is None:
        return [factor.name]
    return _names(ast.parse(factor.code, mode="eval"), columns)


def _names(tree: ast.AST, columns: Container[str]) -> list[str]:
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    local = _local_names(tree)
    variables = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return [name for call in calls if (name := _quoted_name(call)) is not None] + [
        node.id
        for node in variables
        if node.id not in local and (node.id in columns or not _is_defined(node.id))
    ]


def _local_names(tree: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    names = set()
    for node in ast.walk(tree):
        match node:
            case ast.arg(name) | ast.Name(name, ast.Store()):
                names.add(name)
    return names


def _is_defined(name: str) -> bool:
    return name in namespace() or name in ("int", "float", "str", "bool")


def _quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
            return name
    return None


def _numpy(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name("np"), name), list(arguments), [])


class _InNumpy(ast.NodeTransformer):
    """Rewrites R's logic and functions as NumPy's, and refuses calls that NumPy would misread."""

    def __init__(self, columns: Container[str]) -> None:
        self._columns = columns

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        return self.visit(_numpy(name, *node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self.visit(_numpy("logical_not", node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            raise ValueError("Combine conditions with &, | and !, as in `x > 1 & x < 2`.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("log"), [x, base], []) | ast.Call(
                ast.Name("log"), [x], [ast.keyword("base", base)]
            ):
                return ast.BinOp(_numpy("log", x), ast.Div(), _numpy("log", base))
            case ast.Call(ast.Name("min" | "max"), [_, _, *_]) if any(
                name in self._columns for name in _names(node, self._columns)
            ):
                raise ValueError("Row by row, that is `pmin` or `pmax`.")
            case ast.Call(ast.Name(name)) if name in _IN_NUMPY:
                node.func = _numpy(_IN_NUMPY[name]).func
            case ast.Call(ast.Name(name)) if isinstance(namespace().get(name), np.ufunc):
                node.func = _numpy(name).func
            case ast.Call(ast.Name(name)) if not (
                name in TRANSFORMS or name in namespace() or hasattr(builtins, name)
            ):
                hint = _FROM_R.get(name, "Add the result to `X` as a column, or use `np`.")
                raise ValueError(f"There is no function `{name}` here. {hint}")
        match node.func:
            case ast.Attribute(ast.Name("np"), name) if (
                name in _OF_ANY_NUMBER and not node.keywords
            ):
                return reduce(lambda a, b: _numpy(name, a, b), node.args)
            case ast.Attribute(ast.Name("np"), name):
                _refuse_output_argument(name, node)
        return node


def _refuse_output_argument(name: str, call: ast.Call) -> None:
    """NumPy's functions write their result into an argument that follows their inputs."""
    function = getattr(np, name)
    n = function.nin if isinstance(function, np.ufunc) else {"clip": 3, "round": 2}.get(name)
    options = {keyword.arg for keyword in call.keywords}
    if options & {"out", "where"} or (n is not None and len(call.args) > n):
        raise ValueError(
            f"`{name}` has an argument too many, which NumPy would take for the place to write its "
            "result. For a logarithm to another base, write `log(x, 2)` without `np`."
        )


class FactorLearner:
    """Learns factors from the training rows.

    Parameters
    ----------
    columns : dict of Value
        The columns that the formula reads, by name.
    population : Population
    """

    def __init__(self, columns: dict[str, Value], population: Population) -> None:
        self._columns, self._population = columns, population

    def learn(self, factor: Factor) -> Value:
        if factor.code is None:
            return self._columns[factor.name]
        try:
            value = self._read(
                _InNumpy(self._columns).visit(ast.parse(factor.code, mode="eval").body)
            )
            if not isinstance(value, Value):
                raise ValueError("It uses no column of `X`.")
        except (
            ValueError,
            TypeError,
            AttributeError,
            LookupError,
            NameError,
            ArithmeticError,
        ) as error:
            raise ValueError(f"`formula` cannot compute {factor.name}. {error}") from error
        return value

    def _read(self, node: ast.expr) -> Any:
        """A Value or, if the node uses no column, the Python object that it gives."""
        if (name := _quoted_name(node)) is not None:
            return self._columns[name]
        match node:
            case ast.Constant(constant):
                return constant
            case _ if not _names(node, self._columns):
                return run(ast.unparse(node))
            case ast.Name(name):
                return self._columns[name]
            case ast.Call(func=ast.Name("I"), args=[inner], keywords=[]):
                return self._read(inner)
            case ast.Call(func=ast.Name(name)) if name in TRANSFORMS:
                return self._transform(name, node)
        operation, operands = _operation(node)
        if operation is not None:
            value = _combined(operation, [self._read(operand) for operand in operands])
            if value is not None:
                return value
        return self._python(node)

    def _transform(self, name: str, call: ast.Call) -> Value:
        function: Callable[..., Value] = TRANSFORMS[name]
        given = [self._read(argument) for argument in call.args]
        options = {str(keyword.arg): self._read(keyword.value) for keyword in call.keywords}
        signature = inspect.signature(function)
        try:
            bound = signature.bind(self._population, *given, **options)
        except TypeError as error:
            takes = ", ".join(p for p in list(signature.parameters)[1:] if not p.startswith("_"))
            raise ValueError(f"`{name}` takes {takes}: {error}.") from None
        for parameter, argument in list(bound.arguments.items())[1:]:
            if isinstance(argument, Value) != (parameter in ("x", "by")):
                kind = "a constant" if isinstance(argument, Value) else "a column, without quotes"
                raise ValueError(f"The argument `{parameter}` of `{name}` must be {kind}.")
        return function(*bound.args, **bound.kwargs)

    def _python(self, node: ast.expr) -> Value:
        """Keep a node as code. Columns, transforms and conditions in it become its arguments."""
        arguments: list[Value] = []
        learner, node = self, copy.deepcopy(node)
        local = _local_names(node)

        class Extractor(ast.NodeTransformer):
            def visit(self, part: Any) -> Any:
                operation, names = _operation(part)[0], set(_names(part, learner._columns))
                is_argument = (
                    isinstance(part, ast.Name)
                    or _quoted_name(part) is not None
                    or operation in (*LOGIC, "isin", "where")
                    or _learns(part)
                )
                if part is not node and is_argument and names and not names & local:
                    arguments.append(learner._read(part))
                    return ast.Name(f"_{len(arguments) - 1}")
                if isinstance(part, ast.Call) and isinstance(part.func, ast.Name):
                    part.args = [self.visit(argument) for argument in part.args]
                    part.keywords = [self.visit(keyword) for keyword in part.keywords]
                    return part
                self.generic_visit(part)
                if operation in (*NUMPY_FUNCTIONS, "remainder"):
                    # In pandas, the sum of two conditions would be a condition.
                    given = [ast.Call(ast.Name("_number"), [a], []) for a in _operation(part)[1]]
                    return _numpy(operation, *given)
                return part

        node = Extractor().visit(node)
        if any(argument.is_recoded for argument in arguments) and _has_text(node):
            raise ValueError(
                "It uses text on a column whose own text was read as numbers, or as yes and no in "
                "several spellings. Convert that column first, or compare it with `==` or `%in%`."
            )
        is_basis = False
        if isinstance(node, ast.Call) and _learns(node):
            node.keywords.append(ast.keyword("_state", ast.Name("_state")))
            is_basis = ast.unparse(node.func) in _BASES
        # Mapping groups to numbers gives scores, although pandas keeps them categorical.
        is_mapping = getattr(getattr(node, "func", None), "attr", None) in ("map", "apply")
        return learn_code(ast.unparse(node), arguments, is_basis=is_basis, is_mapping=is_mapping)


def _has_text(node: ast.AST) -> bool:
    """Whether the code holds text that it may compare with its data, or treats its data as text."""
    if isinstance(node, ast.keyword) and node.arg not in ("other", "values", "arg"):
        return False
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or any(map(_has_text, ast.iter_child_nodes(node)))


def _learns(node: ast.AST) -> bool:
    """Whether this calls one of our transforms, or a stateful one of formulaic's."""
    match node:
        case ast.Call(func=ast.Name(name)):
            return name in TRANSFORMS or name in (*_BASES, "cc")
    return False


def _operation(node: ast.AST) -> tuple[str | None, list[ast.expr]]:
    """The name of the operation that a node applies, if there is one, and its operands."""
    match node:
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return _OPERATORS.get(type(operator)), [left, right]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS.get(type(sign)), [operand]
        case ast.Call(func=ast.Attribute(column, "isin"), args=[levels], keywords=[]) if (
            ast.unparse(column) != "np"
        ):
            return "isin", [column, levels]
        case ast.Call(func=ast.Attribute(ast.Name("np"), name), keywords=[]):
            return name if _N_OPERANDS.get(name) == len(node.args) else None, node.args
    return None, []


def _combined(operation: str, operands: list[Any]) -> Value | None:
    """The operation's result; None if the operands are of a kind that only Python code takes."""
    if operation in ("equal", "not_equal") and not isinstance(operands[0], Value):
        operands = operands[::-1]
    x, other = operands[0], operands[-1]
    if operation == "isin":
        return _among(x, other)
    if operation == "where":
        return _chosen(*operands)
    if operation in ("equal", "not_equal") and np.isscalar(other):
        operands = [replace(x, levels=None, cells=None), _as_number(x, other)]
    elif operation.startswith("logical"):
        operands = [_as_condition(operand) for operand in operands]
    elif operation in LOGIC and not _spelled_alike(x, other):
        return None
    if not all(map(_is_number, operands)):
        if any(np.ndim(operand) for operand in operands if not isinstance(operand, Value)):
            raise ValueError("It sets a column against a list. To test membership, use `%in%`.")
        return None
    if operation == "remainder":
        return combine("subtract", x, combine("multiply", combine("floor_divide", x, other), other))
    return combine(operation, *operands, is_logical=operation in LOGIC)


def _is_number(operand: Any) -> bool:
    if isinstance(operand, Value):
        return operand.levels is None and operand.values.ndim == 1
    return isinstance(operand, int | float | np.number | np.bool_)


def _spelled_alike(*operands: Any) -> bool:
    """Whether comparing the operands' numbers is the same as comparing the user's own values."""
    first, second = (getattr(operand, "cells", None) for operand in operands)
    if first is None or second is None:
        return first is second
    return first.tolist() == second.tolist()


def _as_number(x: Value, constant: Any) -> float:
    """The number that `x` holds in the rows where the user's column has this value."""
    is_text = isinstance(constant, str)
    shown = x.levels if x.cells is None else x.cells
    if shown is None:
        if is_text and x.is_logical and x.is_recoded:
            return x.position_of(constant)
        try:
            return float(constant)
        except ValueError:
            raise ValueError(f"It compares numbers with the text {constant!r}.") from None
    position = x.position_of(constant)
    # Levels are found whatever their case, and 1 finds "yes". A comparison must be exact.
    level = shown.tolist()[position]
    if (is_text or isinstance(level, str)) and as_text(level) != as_text(constant):
        raise ValueError(f"There is no level {constant!r}. The levels are {examples(shown, 10)}.")
    return position


def _as_condition(operand: Any) -> Any:
    """An operand of logic. As in R, a number is true unless it is 0."""
    if isinstance(operand, Value) and operand.levels is not None:
        if sorted(map(str.casefold, map(as_text, operand.levels))) == ["no", "yes"]:
            return combine("equal", operand, operand.position_of("yes"), is_logical=True)
        raise ValueError(
            f"It takes the groups {examples(operand.levels)} for a condition. Compare them with a "
            "level, as in `g == 'a'`."
        )
    if not _is_number(operand):
        raise ValueError("A condition must be one column of true and false.")
    return operand


def _among(x: Any, choices: Any) -> Value | None:
    if isinstance(choices, Value):
        raise ValueError("It looks for values in a whole column. List them, as in `c(1, 2)`.")
    if not isinstance(choices, list | tuple | set | range | np.ndarray) or not len(choices):
        return None
    matches = [_combined("equal", [x, level]) for level in choices]
    if any(match is None for match in matches):
        return None
    # Joining them in pairs keeps the expression shallow.
    while len(matches) > 1:
        matches = [*matches[2:], combine("logical_or", *matches[:2], is_logical=True)]
    return matches[0]


def _chosen(condition: Any, *branches: Any) -> Value:
    """`ifelse`. A branch that is text or groups makes the result so."""
    condition = _as_condition(condition)
    if all(map(_is_number, branches)):
        is_logical = all(getattr(b, "is_logical", isinstance(b, bool)) for b in branches)
        return combine("where", condition, *branches, is_logical=is_logical)
    if not all(isinstance(branch, Value) or np.isscalar(branch) for branch in branches):
        raise ValueError("Each of its two results must be a column or one value.")
    operands = [combine("not_equal", condition, 0, is_logical=True), *branches]
    arguments = [operand for operand in operands if isinstance(operand, Value)]
    written = [f"_{arguments.index(v)}" if isinstance(v, Value) else repr(v) for v in operands]
    return learn_code(f"np.where({', '.join(written)})", arguments)
