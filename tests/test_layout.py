"""The rules of the source's layout that `lint-imports` cannot see."""

import ast
import inspect
from pathlib import Path

import pytest

import sknccs

ROOT = Path(sknccs.__file__).parent
TREES = {
    path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}
# Members of named tuples, and scikit-survival's flag for models that predict times.
FOREIGN = {"_asdict", "_fields", "_replace", "_getframe", "_predict_risk_score"}


def nodes(kind, package=None):
    for path, tree in TREES.items():
        if package in (None, path.parts[0]):
            yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


@pytest.mark.parametrize("package", sorted({path.parts[0] for path in TREES}))
def test_a_package_reads_only_its_own_private_attributes(package):
    own = {node.name for _, node in nodes(ast.FunctionDef, package)}
    own |= {node.id for _, node in nodes(ast.Name, package) if isinstance(node.ctx, ast.Store)}
    attributes = list(nodes(ast.Attribute, package))
    own |= {node.attr for _, node in attributes if isinstance(node.ctx, ast.Store)}
    foreign = [
        f"{path}:{node.lineno} {node.attr}"
        for path, node in attributes
        if node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in own | FOREIGN
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not foreign


def test_only_studies_and_storage_ask_for_a_studys_class():
    classes = {node.name for _, node in nodes(ast.ClassDef) if node.name.endswith("Study")}
    asking = [
        f"{path}:{call.lineno}"
        for path, call in nodes(ast.Call)
        if ast.unparse(call.func) == "isinstance"
        and classes & {name.id for name in ast.walk(call.args[1]) if isinstance(name, ast.Name)}
        and not {"_studies", "_storage"} & set(path.parts)
    ]
    assert classes and not asking


@pytest.mark.parametrize("name", [n for n in sknccs.__all__ if inspect.isfunction(vars(sknccs)[n])])
def test_signatures_are_readable(name):
    parameters = inspect.signature(getattr(sknccs, name)).parameters.values()
    assert max(len(str(parameter)) for parameter in parameters) < 80


def test_a_warning_whose_message_varies_has_a_key():
    keyless = [
        f"{path}:{call.lineno}"
        for path, call in nodes(ast.Call)
        if ast.unparse(call.func) == "warn"
        and not isinstance(call.args[0], ast.Constant)
        and not any(isinstance(argument, ast.Starred) for argument in call.args)
        and "key" not in {keyword.arg for keyword in call.keywords}
    ]
    assert not keyless


def test_nothing_asks_for_a_models_class():
    kinds = {name for name, value in vars(sknccs.models).items() if inspect.isclass(value)}
    kinds |= {node.name for _, node in nodes(ast.ClassDef) if node.name.endswith(("Model", "Fit"))}
    asking = [
        f"{path}:{call.lineno}"
        for path, call in nodes(ast.Call)
        if ast.unparse(call.func) == "isinstance"
        and kinds & {name.id for name in ast.walk(call.args[1]) if isinstance(name, ast.Name)}
        and path.parts[0] != "_protocol.py"
        and "_wrapped" not in path.parts  # they refuse to wrap what already reads the weights
    ]
    assert not asking


def test_only_one_module_reads_the_call_stack():
    # The other is there to point a warning at the user's line.
    reading = {path.name for path, node in nodes(ast.Attribute) if node.attr == "f_back"}
    assert reading == {"_compat.py", "_warnings.py"}
