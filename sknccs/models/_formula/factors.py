"""Turning the Python of a formula's factors into expressions."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from sknccs.models._formula.expressions import NUMPY_FUNCTIONS, Value, combine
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
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
}
_BASES = ("bs", "cr", "cs", "poly")
_FROM_R = {
    "strata": "Strata go in the estimator's `strata`.",
    "cluster": "The design in `y` already knows which rows are one person's.",
    **dict.fromkeys(["factor", "as.factor", "relevel"], "Use `C`."),
    **dict.fromkeys(["ns", "rcs", "pspline"], "Use `spline`."),
    "offset": "The models take no offset.",
    "tt": "For an effect that changes over time, split the follow-up into rows.",
    "ifelse": "Use `np.where`.",
    **dict.fromkeys(["pmin", "pmax"], "Use `np.minimum` or `np.maximum`."),
    "cut": "Use `quantiles`, or `pd.cut` with limits of your own.",
}


def column_names(factor: Factor, columns: list[str]) -> list[str]:
    """The names in a factor that stand for columns, whether or not they are among `columns`."""
    if factor.code is None:
        return [factor.name]
    return _names(ast.parse(factor.code, mode="eval"), columns)


def _names(tree: ast.AST, columns: list[str]) -> list[str]:
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    variables = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    local |= {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    return [name for call in calls if (name := _quoted_name(call)) is not None] + [
        node.id
        for node in variables
        if node.id not in local and (node.id in columns or not _is_defined(node.id))
    ]


def _is_defined(name: str) -> bool:
    return name in namespace() or name in ("int", "float", "str", "bool")


def _quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
            return name
    return None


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
            value = self._read(ast.parse(factor.code, mode="eval").body)
            if not isinstance(value, Value):
                raise ValueError("It uses no column of `X`.")
        except (ValueError, TypeError, AttributeError, LookupError, NameError) as error:
            raise ValueError(f"`formula` cannot compute {factor.name}. {error}") from error
        return value

    def _read(self, node: ast.expr) -> Any:
        """A Value or, if the node uses no column, the Python object that it gives."""
        if (name := _quoted_name(node)) is not None:
            return self._columns[name]
        match node:
            case ast.Call(func=ast.Name(name)) if not (
                name in TRANSFORMS or name in namespace() or hasattr(builtins, name)
            ):
                hint = _FROM_R.get(name, "Add the result to `X` as a column, or use `np`.")
                raise ValueError(f"There is no function `{name}`. {hint}")
            case ast.Constant(constant):
                return constant
            case _ if not _names(node, list(self._columns)):
                return run(ast.unparse(node))
            case ast.Name(name):
                return self._columns[name]
            case ast.Call(func=ast.Name("I"), args=[inner], keywords=[]):
                return self._read(inner)
            case ast.Call(func=ast.Name(name)) if name in TRANSFORMS:
                return self._transform(name, node)
            case ast.BoolOp() | ast.Compare(ops=[_, _, *_]) | ast.UnaryOp(ast.Not()):
                raise ValueError("Combine conditions with &, | and ~, as in `(x > 1) & (x < 2)`.")
            case ast.Call(func=ast.Name("min" | "max"), args=[_, _]):
                raise ValueError("Row by row, that is `np.minimum` or `np.maximum`.")
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError("A power is written `**`, not `^`.")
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
            takes = ", ".join(list(signature.parameters)[1:])
            raise ValueError(f"`{name}` takes {takes}: {error}.") from None
        _, x, *rest = bound.arguments.values()
        if not isinstance(x, Value) or any(isinstance(option, Value) for option in rest):
            raise ValueError(f"`{name}` takes one column, and otherwise constants.")
        return function(*bound.args, **bound.kwargs)

    def _python(self, node: ast.expr) -> Value:
        """Keep a node as code. Columns and transforms inside it become its arguments."""
        arguments: list[Value] = []
        learner, node = self, copy.deepcopy(node)

        class Extractor(ast.NodeTransformer):
            def visit(self, part: Any) -> Any:
                is_column = isinstance(part, ast.Name) and part.id in learner._columns
                if part is not node and (is_column or _learns(part)):
                    arguments.append(learner._read(part))
                    return ast.Name(f"_{len(arguments) - 1}")
                if isinstance(part, ast.Call) and isinstance(part.func, ast.Name):
                    part.args = [self.visit(argument) for argument in part.args]
                    part.keywords = [self.visit(keyword) for keyword in part.keywords]
                    return part
                return self.generic_visit(part)

        node = Extractor().visit(node)
        is_basis = False
        if isinstance(node, ast.Call) and _learns(node):
            node.keywords.append(ast.keyword("_state", ast.Name("_state")))
            is_basis = ast.unparse(node.func) in _BASES
        return learn_code(ast.unparse(node), arguments, is_basis=is_basis)


def _learns(node: ast.AST) -> bool:
    """Whether this calls one of our transforms, or a stateful one of formulaic's."""
    match node:
        case ast.Call(func=ast.Name(name)):
            function = namespace().get(name)
            return name in TRANSFORMS or getattr(function, "__is_stateful_transform__", False)
    return False


def _operation(node: ast.expr) -> tuple[str | None, list[ast.expr]]:
    """The name of the operation that a node applies, if there is one, and its operands."""
    match node:
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return _OPERATORS.get(type(operator)), [left, right]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS.get(type(sign)), [operand]
        case ast.Call(func=ast.Attribute(column, "isin"), args=[levels], keywords=[]):
            return "isin", [column, levels]
        case ast.Call(func=ast.Name(name) | ast.Attribute(ast.Name("np"), name), keywords=[]):
            is_known = (NUMPY_FUNCTIONS | {"where": 3}).get(name) == len(node.args)
            return name if is_known else None, node.args
    return None, []


def _combined(operation: str, operands: list[Any]) -> Value | None:
    """The operation's result; None if the operands are of a kind that it does not take."""
    if operation in ("equal", "not_equal") and not isinstance(operands[0], Value):
        operands = operands[::-1]
    x, other = operands[0], operands[-1]
    if operation == "isin":
        if not isinstance(x, Value) or not isinstance(other, list | tuple | set) or not other:
            return None
        matches = [_combined("equal", [x, level]) for level in other]
        if any(match is None for match in matches):
            return None
        return reduce(lambda a, b: combine("logical_or", a, b), matches)
    names_a_level = operation in ("equal", "not_equal") and not isinstance(other, Value)
    if names_a_level and (x.levels is not None or (isinstance(other, str) and x.is_binary)):
        return combine(operation, x, x.position_of(other))
    for operand in operands:
        if isinstance(operand, Value):
            if operand.levels is not None or operand.values.ndim > 1:
                return None
        elif not isinstance(operand, int | float | np.number):
            return None
    return combine(operation, *operands)
