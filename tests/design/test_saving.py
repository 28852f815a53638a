"""A saved design comes back whole, with its labels and their types."""

import datetime as dt
import decimal
import os
import pickle
import stat
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from sknccs import NCCDesign, SknccsWarning, load_design
from sknccs._frozen import digest
from tests.design.every_design import N, cohort, designs, draw, extras, outcome

pa = pytest.importorskip("pyarrow")

NUMBERS = np.arange(N) * 3 + 7
DAYS = pd.DatetimeIndex(pd.date_range("2020-03-01", periods=N), freq=None)
TEXT = [f"ø{k}\0\U0001f600 x" for k in NUMBERS]
LABELS = {
    "range": pd.RangeIndex(5, 5 + 2 * N, 2),
    "int32": pd.Index(NUMBERS, dtype="int32"),
    "uint64": pd.Index(NUMBERS.astype("uint64") + 2**63),
    "float": pd.Index(NUMBERS / 7),
    "float32": pd.Index(NUMBERS / 4, dtype="float32"),
    "text": pd.Index(TEXT),
    "object text": pd.Index(TEXT, dtype=object),
    "object integers": pd.Index(NUMBERS.tolist(), dtype=object),
    "huge integers": pd.Index([10**30 + k for k in range(N)]),
    "string": pd.Index(TEXT, dtype="string[python]"),
    "string in arrow": pd.Index(TEXT, dtype="string[pyarrow]"),
    "bytes": pd.Index([b"\xff%d" % k for k in NUMBERS]),
    "mixed": pd.Index([k if k % 2 else f"n{k}" for k in range(N - 2)] + [0.5, DAYS[0]]),
    "categorical": pd.CategoricalIndex(TEXT, [*TEXT[::-1], "unused"], ordered=True),
    "nullable": pd.Index(NUMBERS, dtype="UInt16"),
    "nullable float": pd.Index(NUMBERS / 2, dtype="Float64"),
    "datetime": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("Europe/Oslo").as_unit("ns"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "date": pd.Index(DAYS.date),
    "timedelta": pd.to_timedelta(NUMBERS, "h"),
    "period": DAYS.to_period("D"),
    "interval": pd.interval_range(0, N),
    "decimal": pd.Index([decimal.Decimal(k) / 10 for k in range(N)]),
    "uuid": pd.Index([uuid.UUID(int=k) for k in range(N)]),
    "arrow integer": pd.Index(NUMBERS, dtype="int32[pyarrow]"),
    "arrow text": pd.Index(TEXT, dtype=pd.ArrowDtype(pa.string())),
    "arrow date": pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    "arrow zoned": pd.Index(
        DAYS.tz_localize("UTC"), dtype=pd.ArrowDtype(pa.timestamp("ms", "UTC"))
    ),
    "arrow dictionary": pd.Index(TEXT, dtype=pd.ArrowDtype(pa.dictionary(pa.int16(), pa.string()))),
    "multi": pd.MultiIndex.from_arrays(
        [pd.Categorical(["a", "b"] * (N // 2)), DAYS.tz_localize("Asia/Tokyo"), NUMBERS],
        names=["centre", None, 3],
    ),
}


def reopened(design, folder):
    design.save(folder / "study.ncc")
    loaded = load_design(folder / "study.ncc")
    assert type(loaded) is type(design) and repr(loaded) == repr(design)
    assert loaded == design and hash(loaded) == hash(design)
    assert_index_equal(loaded.subjects, design.subjects, exact=True)
    return loaded


def assert_same_outcome(loaded, design):
    assert loaded.y.dtype == design.y.dtype
    for field in design.y.dtype.names:
        np.testing.assert_array_equal(loaded.y[field], design.y[field])


@pytest.mark.parametrize("name", designs())
def test_every_design_comes_back(name, tmp_path):
    design = designs()[name]
    loaded = reopened(design, tmp_path)
    if name != "combined_no_outcome":
        assert_same_outcome(loaded, design)
    if name != "matched_only":
        assert_series_equal(loaded.weights, design.weights, check_exact=True)
        assert_series_equal(loaded.inclusion_probability, design.inclusion_probability)
    if hasattr(design, "sets"):
        assert_frame_equal(loaded.sets, design.sets)
    # The same bytes, also from a copy whose arrays are shared differently.
    for copy in (loaded, pickle.loads(pickle.dumps(design))):
        copy.save(tmp_path / "again.ncc")
        assert (tmp_path / "again.ncc").read_bytes() == (tmp_path / "study.ncc").read_bytes()


def test_the_time_scale_comes_back(tmp_path):
    for design in extras().values():
        loaded = reopened(design, tmp_path)
        scales = [(d._row_follow_up.unit, d._row_follow_up.is_age) for d in (loaded, design)]
        assert scales[0] == scales[1]
    assert extras()["ages"]._row_follow_up.is_age


def test_a_loaded_design_pairs_tables_as_before(tmp_path):
    """The identifiers start at 1, so that each is also somebody else's row number."""
    table = cohort().reset_index(drop=True).assign(id=NUMBERS + 1)
    table[frozenset("odd name")] = table["marker"]
    design = reopened(draw(table), tmp_path)
    expected, moved = table["marker"][design.subjects].tolist(), table.sample(N, random_state=0)
    for lab in (moved.set_index("id"), moved.reset_index(drop=True)):
        assert design.align(lab)[0]["marker"].tolist() == expected
    with pytest.warns(SknccsWarning, match="wrong people"):
        design.align(moved[["marker"]].reset_index(drop=True))

    file = designs()["sampled"].sets.join(cohort()["marker"], on="subject")
    design = reopened(NCCDesign.from_matched(file), tmp_path)
    found = design.align(file[["marker"]])[0]["marker"]
    assert found.tolist() == cohort()["marker"][design.subjects].tolist()


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_type(kind, tmp_path):
    labels = LABELS[kind] if kind == "multi" else LABELS[kind].rename(("id", 1))
    design = draw(cohort().set_axis(labels))
    loaded = reopened(design, tmp_path)
    assert_index_equal(loaded.inclusion_probability.index, labels, exact=True)
    assert_frame_equal(loaded.sets, design.sets)
    assert_same_outcome(loaded, design)


@pytest.mark.parametrize("kind", [kind for kind in LABELS if kind != "multi"])
def test_levels_and_column_names_keep_their_type(kind, tmp_path):
    values, table = LABELS[kind], cohort()
    X = pd.DataFrame({0: values[(table["sex"] == "male").to_numpy(dtype=int)], 1: table["age"]})
    X.columns = values[-2:]
    sets = designs()["sampled"].sets
    design = NCCDesign.from_sets(X, outcome(table), sets, match=0, caliper={1: 30})
    found, expected = (d._recipe.parts[0].study for d in (reopened(design, tmp_path), design))
    assert_frame_equal(found.levels, expected.levels)
    assert found.sets.matching.calipers == (values[-1],)


def test_set_labels_of_several_columns(tmp_path):
    sets = designs()["sampled"].sets.assign(centre=lambda s: np.where(s["set"] % 2, "x", "y"))
    design = NCCDesign.from_matched(sets, set_column=["centre", "set"])
    assert_frame_equal(reopened(design, tmp_path).sets, design.sets)


SCALARS = st.one_of(
    st.integers(), st.floats(allow_nan=False), st.text(), st.binary(), st.dates(), st.booleans()
)


@given(st.recursive(SCALARS, lambda inner: st.tuples(inner, inner), max_leaves=4))
def test_any_index_name_comes_back(tmp_path_factory, name):
    design = draw(cohort().set_axis(pd.RangeIndex(N, name=name)))
    assert repr(reopened(design, tmp_path_factory.mktemp("name")).subjects.name) == repr(name)


def test_the_digest_follows_values_and_not_their_holders():
    alike = [
        ["text", "object text", "string", "string in arrow", "categorical", "arrow text"],
        ["int32", "object integers", "nullable", "arrow integer"],
        ["utc", "arrow zoned"],
    ]
    for kinds in alike:
        assert len({digest(LABELS[kind]) for kind in kinds}) == 1
    assert digest(DAYS.as_unit("ns")) == digest(DAYS.as_unit("s")) != digest(LABELS["utc"])
    assert digest(NUMBERS.astype(">i4")) == digest(NUMBERS)
    different = [[1, "a"], ["1", "a"], [b"1", "a"], ["1a", ""], ["a", "1"], ["a\0b", "c"]]
    different += [["a", "b\0c"], [1, 2], ["1", "2"], [2**53, 1], [2**53 + 1, 1]]
    assert len({digest(pd.Index(labels)) for labels in different}) == len(different)


def test_shared_arrays_are_stored_once(tmp_path):
    designs()["sampled"].save(tmp_path / "study.ncc")
    with np.load(tmp_path / "study.ncc", allow_pickle=False) as archive:
        arrays = [archive[name] for name in archive.files if name.startswith("arrays/")]
    assert sum(np.array_equal(a, cohort()["exit"]) for a in arrays) == 1
    with zipfile.ZipFile(tmp_path / "study.ncc") as archive:
        assert {info.date_time[0] for info in archive.infolist()} == {1980}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "study.ncc"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        designs()["sampled"].save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="permissions and links are POSIX's")
def test_permissions_and_links(tmp_path):
    path, link, ordinary = (tmp_path / name for name in ("study.ncc", "link.ncc", "ordinary"))
    designs()["sampled"].save(str(path))
    ordinary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    designs()["glm"].save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert load_design(path) == designs()["glm"]


def test_what_is_not_saved(tmp_path):
    design = designs()["sampled"]
    with pytest.raises(ValueError, match="perturbed replicate"):
        design._replicate(np.random.default_rng(0)).save(tmp_path / "study.ncc")
    with pytest.raises(TypeError, match="frozenset.*Convert"):
        draw(cohort().set_axis([frozenset([k]) for k in range(N)])).save(tmp_path / "study.ncc")
    with pytest.raises(FileNotFoundError, match="folder"):
        design.save(tmp_path / "absent" / "study.ncc")
    with pytest.raises(IsADirectoryError):
        design.save(tmp_path)
    with pytest.raises(TypeError, match="`path`"):
        design.save(None)
    assert not list(tmp_path.iterdir())
