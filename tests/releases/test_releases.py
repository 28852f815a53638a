"""Programs and risk equations written against a release keep working."""

import json
import pkgutil

import pytest
from numpy.testing import assert_allclose

from sknccs import RiskEquation
from tests.releases.record import FOLDER, drawn, equation_risks, parameters_of


def recorded(name):
    """Each entry of this record in every release, with the release's folder."""
    return [
        pytest.param(path.parent, key, value, id=f"{path.parent.name}-{key}")
        for path in sorted(FOLDER.glob(f"*/{name}.json"))
        for key, value in json.loads(path.read_text()).items()
    ]


@pytest.mark.parametrize(("release", "name", "people"), recorded("draws"))
def test_a_seed_draws_the_same_people(release, name, people):
    assert drawn(name) == people


@pytest.mark.parametrize(("release", "name", "risks"), recorded("risks"))
def test_a_saved_equation_gives_the_same_risks(release, name, risks):
    equation = RiskEquation.from_json((release / f"{name}_equation.json").read_text())
    assert_allclose(equation_risks(equation), risks, rtol=1e-12)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/signatures.json")), ids=lambda p: p.parent.name
)
def test_every_public_name_and_argument_is_kept(path):
    for name, parameters in json.loads(path.read_text()).items():
        now = parameters_of(pkgutil.resolve_name(name))
        positional = [p for p in parameters if not p.endswith("=")]
        assert now[: len(positional)] == positional, name
        assert {p.rstrip("=") for p in parameters} <= {p.rstrip("=") for p in now}, name
