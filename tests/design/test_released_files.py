"""Files of every version keep opening, and keep giving the results that they gave."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import load_design
from tests.design.every_design import cohort, designs, extras
from tests.design.fixtures.record import (
    FIXTURES,
    FOLDER,
    SETS_ALONE,
    labels_of_every_type,
    results,
)

FILES = sorted(
    str(path.relative_to(FIXTURES).with_suffix("")) for path in FIXTURES.glob("*/*.json")
)


@pytest.mark.parametrize("file", FILES)
def test_results_are_as_they_were(file, tmp_path):
    path = FIXTURES / f"{file}.ncc"
    design, record = load_design(path), json.loads(path.with_suffix(".json").read_text())
    assert type(design).__name__ == record["class"]
    assert design.subjects.tolist() == record["subjects"]
    found = results(path.stem, design, record["marker"])
    for key, expected in record["results"].items():
        assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)

    today = (designs() | extras())[path.stem]
    assert design.subjects.equals(today.subjects)
    assert design.subjects.name in (today.subjects.name, "subject")
    if path.stem not in SETS_ALONE:
        assert_allclose(design.weights, today.weights, rtol=1e-6)
    if path.parent != FOLDER:
        design.save(tmp_path / "again.ncc")
        assert load_design(tmp_path / "again.ncc") == design


def test_every_design_has_a_file_of_the_current_version():
    assert {path.stem for path in FOLDER.glob("*.json")} == set(designs() | extras())


def test_version_2_keeps_the_time_scale_and_the_identifiers():
    follow_up = load_design(FIXTURES / "v2" / "ages.ncc")._row_follow_up
    assert (follow_up.unit, follow_up.is_age) == ("years", True)
    design, markers = load_design(FIXTURES / "v2" / "row_numbers.ncc"), cohort()["marker"]
    X, _ = design.align(markers[::-1].reset_index())
    assert X["marker"].tolist() == markers.iloc[design.subjects].tolist()


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_labels_are_as_they_were(version):
    pytest.importorskip("pyarrow")
    found, expected = (
        load_design(FIXTURES / version / "labels.ncc").subjects,
        labels_of_every_type(),
    )
    assert found.tolist() == expected.tolist()
    for level, wanted in zip(found.levels, expected.levels, strict=True):
        pd.testing.assert_index_equal(level, wanted)
