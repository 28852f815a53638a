"""Warnings are held back in one thread at a time, and progress bars stay out of log files."""

import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import Pipeline

import sknccs
from sknccs import _parallel
from sknccs._warnings import collected, silenced, warn, warn_once
from sknccs.evaluation._refitting import seeded
from sknccs.exceptions import DesignWarning


def test_contexts_that_overlap_in_two_threads_silence_nothing_else():
    first_in, second_in, first_out, checked = Event(), Event(), Event(), Event()

    def first():
        with silenced():
            first_in.set()
            second_in.wait(10)
            warn("first")
        first_out.set()

    def second():
        first_in.wait(10)
        with collected() as messages:
            second_in.set()
            checked.wait(10)
            warn("second")
        return list(messages.values())

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        show = warnings.showwarning
        futures = [pool.submit(first), pool.submit(second)]
        first_out.wait(10)
        warn("during")
        checked.set()
        assert [future.result() for future in futures] == [None, ["second"]]
        warn("after")
        assert warnings.showwarning is show
    assert [str(w.message) for w in caught] == ["during", "after"]


def test_one_warning_of_each_kind_is_issued_at_the_caller():
    with pytest.warns(Warning) as caught, warn_once(), silenced(DesignWarning):
        for n in (1, 2_000):
            warn(f"{n:,} rows", key="rows")
            warn("dropped", DesignWarning)
        for column in ("il6", "il8", "il6"):
            warn(f"{column} is odd")
    assert [str(w.message) for w in caught] == ["1 rows", "il6 is odd", "il8 is odd"]
    assert {w.filename for w in caught} == {__file__}


def test_the_source_never_swaps_the_warning_filters():
    files = Path(sknccs.__file__).parent.rglob("*.py")
    users = {file.name for file in files if "catch_warnings" in file.read_text(encoding="utf-8")}
    assert users <= {"_warnings.py", "exceptions.py"}  # which only mention it


@pytest.mark.parametrize("terminal", [False, True])
def test_a_bar_is_drawn_only_on_a_terminal(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_parallel, "_SECONDS_BEFORE_BAR", 0)
    assert _parallel.run(abs, [-1, -2], n_jobs=None, progress=True, noun="runs") == [1, 2]
    assert ("runs" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    "cv", [sknccs.DesignKFold(2, shuffle=True), KFold(2, shuffle=True), ShuffleSplit(2)]
)
def test_a_seed_reaches_nested_splitters_and_a_grids_candidates(cv):
    forest = RandomForestRegressor()
    inner = GridSearchCV(
        Pipeline([("model", sknccs.IPWCoxRegressor())]), {"model": [forest]}, cv=cv
    )
    first, second = (
        seeded(Pipeline([("search", inner)]), np.random.default_rng(0))[-1] for _ in range(2)
    )
    assert first.cv.random_state == second.cv.random_state is not None
    assert first.param_grid["model"][0].random_state is not None
    assert cv.random_state is None and forest.random_state is None


def test_a_fit_gives_a_warning_once_unless_it_was_silenced():
    given = set()
    with silenced():
        warn("about the fit", given=given)
    with pytest.warns(Warning) as caught:
        for _ in range(3):
            warn("about the fit", given=given)
    assert len(caught) == 1
