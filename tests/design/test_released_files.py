"""Files of version 1 keep opening, and keep giving the results that they gave."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import load_design
from tests.design.every_design import designs
from tests.design.fixtures.make_v1 import FOLDER, labels_of_every_type, results


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.json")))
def test_results_are_as_they_were(name):
    design = load_design(FOLDER / f"{name}.ncc")
    record = json.loads((FOLDER / f"{name}.json").read_text())
    assert type(design).__name__ == record["class"]
    assert design.subjects.tolist() == record["subjects"] and design.subjects.name in (
        "id",
        "subject",
    )
    found = results(name, design, record["marker"])
    for key, expected in record["results"].items():
        assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)


def test_labels_are_as_they_were():
    pytest.importorskip("pyarrow")
    found, expected = load_design(FOLDER / "labels.ncc").subjects, labels_of_every_type()
    assert found.tolist() == expected.tolist()
    for level, wanted in zip(found.levels, expected.levels, strict=True):
        pd.testing.assert_index_equal(level, wanted)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_a_version_1_design_is_the_one_drawn_today_and_saves_whole(path, tmp_path):
    design, today = load_design(path.with_suffix(".ncc")), designs()[path.stem]
    assert design.subjects.equals(today.subjects)
    if path.stem != "matched_only":
        assert_allclose(design.weights, today.weights, rtol=1e-6)
    design.save(tmp_path / "again.ncc")
    assert load_design(tmp_path / "again.ncc") == design
