"""Saving and opening a recipe: the format's version, and the check of the weights."""

from __future__ import annotations

import os
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import numpy as np

from sknccs._frozen import digest
from sknccs._tables import examples, replacing
from sknccs._typing import Floats, Ints
from sknccs.design._storage.archive import ArchiveReader, ArchiveWriter, Damaged, Refused
from sknccs.design._storage.manifest import RecipeReader, write_recipe
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.chain import WeightChain

FORMAT = "sknccs-design"
VERSION = 3
# Above what iterative fits differ by between platforms, below anything that shows in a result.
_WEIGHT_TOLERANCE = 1e-6
# What entries of the wrong type, shape or value make Python, NumPy and pandas raise.
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)


def save(chain: WeightChain, path: str | os.PathLike[str]) -> None:
    _check_path(path)
    recipe, out = chain.recipe, ArchiveWriter()
    manifest = {"format": FORMAT, "version": VERSION, "written_by": _release()}
    manifest |= write_recipe(out, recipe)
    manifest["check"] = {
        "subjects": out.add(recipe.subjects.astype(np.int64)),
        "weights": out.add(chain.weights) if recipe.has_weights else None,
    }
    with replacing(path) as file:
        out.write(file, manifest)
        # Read it back at once, while the user can still rebuild the design if it is faulty.
        file.seek(0)
        try:
            same = digest(RecipeReader(ArchiveReader(file, np.inf)).recipe()) == digest(recipe)
        except (Damaged, *_MALFORMED) as error:
            raise _not_saved(str(error)) from error
        if not same:
            raise _not_saved("some values change")


def load(path: str | os.PathLike[str], max_bytes: float, check_weights: bool) -> WeightChain:
    _check_path(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            return _read(file, max_bytes, check_weights)
        except Refused as error:
            raise ValueError(f"{os.fspath(path)!r} {error}") from None
        except (Damaged, *_MALFORMED) as error:
            fault = str(error)
            if not isinstance(error, Damaged):
                fault = f"its manifest does not fit the format ({type(error).__name__}: {error})"
            raise ValueError(
                f"The design file {os.fspath(path)!r} is damaged: {fault}. Copy it again, or "
                "restore it from a backup."
            ) from error


def _read(file: IO[bytes], max_bytes: float, check_weights: bool) -> WeightChain:
    source = ArchiveReader(file, max_bytes)
    manifest = source.manifest
    version, release = manifest["version"], manifest.get("written_by")
    if manifest["format"] != FORMAT or type(version) is not int or version < 1:
        raise Damaged("its manifest names no known format and version")
    if version > VERSION:
        raise Refused(
            f"has version {version} of the file format, from {release}, which is newer than "
            f"{_release()} can read (version {VERSION}). Upgrade sknccs."
        )
    reader = RecipeReader(source)
    recipe, check = reader.recipe(), manifest["check"]
    subjects = reader.integers(check, "subjects")
    if not len(subjects) or not np.array_equal(subjects, recipe.subjects):
        raise Damaged("its list of subjects is not that of its studies")
    chain = WeightChain(recipe)
    if recipe.records is not None and len(np.unique(chain.rows[1])) < len(subjects):
        raise Damaged("some subjects have no outcome")
    if recipe.has_weights:
        saved = reader.floats(check, "weights", len(subjects))
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                weights = chain.weights
        except ValueError as error:
            raise Refused(
                f"holds a design, saved by {release}, whose weights cannot be computed: {error}"
            ) from error
        if not np.isfinite(weights).all():
            raise Damaged("some subjects could not have been sampled")
        if check_weights:
            _compare(saved, weights, recipe, subjects, release)
    return chain


def _compare(saved: Floats, weights: Floats, recipe: Recipe, subjects: Ints, release: Any) -> None:
    differs = ~np.isclose(weights, saved, rtol=_WEIGHT_TOLERANCE, atol=0)
    if differs.any():
        worst = np.abs(weights - saved).argmax()
        raise Refused(
            f"was saved by {release} with other weights than {_release()} computes from it, for "
            f"{differs.sum():,} of the {len(saved):,} subjects: for "
            f"{examples(recipe.labels[subjects[[worst]]])}, {saved[worst]:.8g} then and "
            f"{weights[worst]:.8g} now. Either the file was altered, or the method has changed. "
            "To repeat the analysis, install the release that saved it; to accept the new "
            "weights, pass `check_weights=False`."
        )


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a file's name, such as 'study.ncc', not {path!r}.")


def _not_saved(fault: str) -> ValueError:
    return ValueError(
        f"The design was not saved, since it would not be read back as it is: {fault}. If its "
        "labels or matching values have an unusual type, convert them to text or numbers."
    )


def _release() -> str:
    try:
        return f"sknccs {metadata.version('sknccs')}"
    except metadata.PackageNotFoundError:
        return "sknccs"
