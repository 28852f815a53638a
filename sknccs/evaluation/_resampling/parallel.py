"""Running one job many times, on any joblib backend, with failures and warnings gathered."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import gen_even_slices
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from sknccs._warnings import warn

# The job, which holds the data, is sent with each batch. More batches would move the bar oftener.
_BATCHES_PER_WORKER = 4
_SECONDS_BEFORE_BAR = 3.0

# What an unlucky draw raises; anything else is a fault in the code, and stops the run.
BAD_LUCK = (ValueError, ArithmeticError, RuntimeError)

Seed = np.random.SeedSequence
Notice = tuple[type[Warning], str]


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a run that raised an error."""

    message: str

    @classmethod
    def of(cls, error: Exception) -> Self:
        return cls(f"{type(error).__name__}: {error}")


class WarnOnce:
    """A context that holds warnings back, and at its end gives one of each kind."""

    def __init__(self, *, emit: bool = True) -> None:
        self._emit = emit
        self._catcher = warnings.catch_warnings(record=True)
        self.notices: dict[Notice, str] = {}

    def __enter__(self) -> Self:
        self._caught = self._catcher.__enter__()
        warnings.simplefilter("always")
        return self

    def __exit__(self, *error: Any) -> None:
        self._catcher.__exit__(*error)
        for caught in self._caught or ():
            message = str(caught.message)
            # Warnings that differ only in their counts are of one kind.
            kind = re.sub(r"[\d.,]+| \(In \d+ of the \d+ \w+\.\)$", "", message)
            self.notices.setdefault((caught.category, kind), message)
        if self._emit and error[0] is None:
            for (category, _), message in self.notices.items():
                warn(message, category)


def read_count(value: Any, name: str, minimum: int) -> int:
    """A whole number that a user gives."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def spawn_seeds(rng: np.random.Generator, n: int) -> list[Seed]:
    """Independent seeds, of which the first k do not depend on `n`."""
    return Seed(rng.integers(2**32, size=4).tolist()).spawn(n)


def run(
    job: Callable[[Any], Any],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool,
    noun: str,
    tolerate: tuple[type[Exception], ...] = BAD_LUCK,
) -> list[Any]:
    """The job's result for each item in order, or a `Failure` for an error that is tolerated.

    `noun` is what the runs are called, in the plural. Each kind of warning is given once.
    """
    results = []
    counts: Counter[Notice] = Counter()
    messages: dict[Notice, str] = {}
    bar = tqdm(
        total=len(items), desc=noun, delay=_SECONDS_BEFORE_BAR, leave=False, disable=not progress
    )
    # Threads share the warning filters, and may leave each other's in place: this restores them.
    with bar, WarnOnce():
        for batch in _batches(job, items, tolerate, n_jobs):
            for result, notices in batch:
                results.append(result)
                counts.update(notices.keys())
                messages = notices | messages
            bar.update(len(batch))
    for notice, count in counts.items():
        warn(f"{messages[notice]} (In {count} of the {len(items)} {noun}.)", notice[0])
    return results


def _batches(
    job: Any, items: Sequence[Any], tolerate: Any, n_jobs: int | None
) -> Iterator[list[Any]]:
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1 and n_jobs in (None, 1):
        return (_run_batch(job, [item], tolerate) for item in items)
    parts = gen_even_slices(len(items), _BATCHES_PER_WORKER * n_workers)
    tasks = [delayed(_run_batch)(job, items[part], tolerate) for part in parts]
    try:
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # this backend returns everything at the end
        parallel = Parallel(n_jobs, batch_size=1)
    return iter(parallel(tasks))


def _run_batch(
    job: Any, items: Sequence[Any], tolerate: Any
) -> list[tuple[Any, dict[Notice, str]]]:
    batch = []
    for item in items:
        with WarnOnce(emit=False) as held:
            try:
                result = job(item)
            except tolerate as error:
                result = Failure.of(error)
        batch.append((result, held.notices))
    return batch
