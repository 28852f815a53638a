"""Files that must not open, and what their errors say."""

import io
import json
import pickle
import zipfile

import numpy as np
import pytest

from sknccs import load_design
from tests.design.every_design import N, designs, extras

MANIFEST = "sknccs-design.json"


class Editable:
    """A saved design, unpacked so that a test can alter it."""

    def __init__(self, path, name="sampled"):
        self.path, self.design = path, (designs() | extras())[name]
        self.design.save(path)
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.manifest = json.loads(self.members[MANIFEST])
        self.study = self.manifest["studies"][0]

    def change(self, entry, key, function):
        buffer = io.BytesIO()
        np.save(buffer, function(np.load(io.BytesIO(self.members[entry[key]]))))
        entry[key] = "arrays/changed.npy"
        self.members[entry[key]] = buffer.getvalue()

    def load(self, compression=zipfile.ZIP_STORED, **options):
        with zipfile.ZipFile(self.path, "w", compression) as archive:
            for name, content in (self.members | {MANIFEST: json.dumps(self.manifest)}).items():
                archive.writestr(name, content)
        return load_design(self.path, **options)


@pytest.fixture
def file(tmp_path):
    return Editable(tmp_path / "study.ncc")


def test_a_repacked_file_opens(file):
    assert file.load() == file.design


def test_truncated(file):
    whole = file.path.read_bytes()
    for length in (0, 2, 20, 40, len(whole) // 2, len(whole) - 30, len(whole) - 1):
        file.path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"study.ncc' is damaged.*(truncated|empty)"):
            load_design(file.path)


def test_a_changed_byte_is_refused_or_harmless(file):
    whole, refused = file.path.read_bytes(), 0
    for position in np.linspace(0, len(whole) - 1, 200).astype(int):
        altered = bytearray(whole)
        altered[position] ^= 0x41
        file.path.write_bytes(altered)
        try:
            assert load_design(file.path) == file.design
        except ValueError as error:
            assert "study.ncc" in str(error)
            refused += 1
    assert refused > 150


def test_foreign(file):
    other_zip = io.BytesIO()
    np.savez(other_zip, x=np.arange(3))
    for content in (b"set,subject\n1,2\n", pickle.dumps(file.design), other_zip.getvalue()):
        file.path.write_bytes(content)
        with pytest.raises(ValueError, match="is not a design file"):
            load_design(file.path)
    with pytest.raises(FileNotFoundError):
        load_design(file.path.with_name("absent.ncc"))


def test_newer(file):
    file.manifest = {"format": "sknccs-design", "version": 99, "written_by": "sknccs 9.0"}
    with pytest.raises(ValueError, match=r"version 99 .* sknccs 9.0.*Upgrade"):
        file.load()


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("controls", lambda a: a + N, "'controls' has values out of range"),
        ("cases", lambda a: a - N, "'cases' has values out of range"),
        ("cases", lambda a: a[::-1], "not in order"),
        ("case_sets", lambda a: a[::-1], "out of order"),
        ("n_drawn", lambda a: a[1:], "'n_drawn' has the wrong length"),
        ("n_drawn", lambda a: a + N, "more controls than were eligible"),
        ("n_drawn", lambda a: a + 1, "wrong sizes"),
        ("event_group", lambda a: a.astype(float), "holds float64"),
        ("controls", lambda a: a.astype(object), "only numbers"),
        ("controls", lambda a: np.maximum(a, 30), "list of subjects"),
        ("n_eligible", lambda a: a + 1, "other weights"),
    ],
)
def test_inconsistent(file, key, change, message):
    file.change(file.study, key, change)
    with pytest.raises(ValueError, match=message):
        file.load()


@pytest.mark.parametrize("name", ["every_protocol", "case_cohort", "two_phase", "offsets_only"])
def test_every_entry_is_needed_or_harmless(tmp_path, name):
    def places(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    file = Editable(tmp_path / "study.ncc", name)
    for node, key in places(file.manifest):
        kept, node[key] = node[key], [[-1.5]]
        try:
            assert file.load() == file.design
        except ValueError as error:
            assert "is damaged" in str(error)
        node[key] = kept


def test_changed_weights_are_noticed(file):
    file.change(file.manifest["check"], "weights", lambda w: w * (1 + 1e-12))
    assert file.load() == file.design
    file.change(file.manifest["check"], "weights", lambda w: w * np.r_[1.0001, np.ones(len(w) - 1)])
    with pytest.raises(ValueError, match=r"other weights.*for 1 of.*check_weights=False"):
        file.load()
    assert file.load(check_weights=False).weights.equals(file.design.weights)


def test_sizes_are_checked_before_unpacking(file, monkeypatch):
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(ValueError, match=r"over the limit of 5,000.*`max_bytes`"):
        load_design(file.path, max_bytes=5000)
    with pytest.raises(ValueError, match="`max_bytes` must be"):
        load_design(file.path, max_bytes=None)


@pytest.mark.parametrize(("length", "message"), [(10**12, "over the limit"), (10**6, "but holds")])
def test_an_array_that_declares_more_than_it_holds(file, length, message):
    header = io.BytesIO()
    fields = {"descr": "<i8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(header, fields)
    file.members[file.study["controls"]] = header.getvalue() + bytes(80)
    with pytest.raises(ValueError, match=message):
        file.load()


@pytest.mark.parametrize("stop", [10**12, 10**30])
def test_a_range_of_too_many_labels(file, stop):
    labels = {"type": "range", "start": 0, "stop": stop, "step": 1, "name": None}
    file.manifest["people"]["labels"] = labels
    with pytest.raises(ValueError, match="over the limit"):
        file.load()


def test_missing_members_and_other_compression(file):
    with pytest.raises(ValueError, match="another method"):
        file.load(zipfile.ZIP_BZIP2)
    del file.members[file.study["cases"]]
    with pytest.raises(ValueError, match="lacks the member"):
        file.load()
