"""Running one job many times, on any joblib backend, with failures and warnings gathered."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from sklearn.utils import gen_even_slices
from tqdm import tqdm

from sknccs._warnings import Kind, collected, warn

# The job, which holds the data, is sent with each batch. More would only update the bar sooner.
_BATCHES_PER_WORKER = 4
_SECONDS_BEFORE_BAR = 2.0

# Errors that a degenerate resample can raise. Any other is a bug, and stops the run.
BAD_LUCK = (ValueError, ArithmeticError, RuntimeError)

Seed = np.random.SeedSequence


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a run that raised an error."""

    message: str

    @classmethod
    def of(cls, error: Exception) -> Self:
        """Our own subclasses of errors are private, and go by the name of their base."""
        kind = next(k for k in type(error).__mro__ if not k.__module__.startswith("sknccs."))
        return cls(f"{kind.__name__}: {error}")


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
    counts: Counter[Kind] = Counter()
    messages: dict[Kind, str] = {}
    with progress_bar(noun, len(items), progress) as bar:
        for batch in _batches(job, items, tolerate, n_jobs):
            for result, warned in batch:
                results.append(result)
                counts.update(warned.keys())
                messages = warned | messages
            bar.update(len(batch))
    for kind, count in counts.items():
        warn(f"{messages[kind]} (In {count} of the {len(items)} {noun}.)", *kind)
    return results


def progress_bar(noun: str, total: int | None = None, progress: bool = True) -> tqdm:
    """A bar that appears once the work has taken two seconds, in a terminal or a notebook."""
    hidden = not (progress and _someone_is_watching())
    return tqdm(total=total, desc=noun, delay=_SECONDS_BEFORE_BAR, leave=False, disable=hidden)


def _someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook, rather than a log file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _batches(
    job: Any, items: Sequence[Any], tolerate: Any, n_jobs: int | None
) -> Iterator[list[Any]]:
    n_workers, config = effective_n_jobs(n_jobs), get_config()
    if n_workers == 1 and n_jobs in (None, 1):
        return (_run_batch(job, [item], tolerate, config) for item in items)
    parts = gen_even_slices(len(items), _BATCHES_PER_WORKER * n_workers)
    # scikit-learn's own `delayed` resets the warning filters, which threads share.
    tasks = [delayed(_run_batch)(job, items[part], tolerate, config) for part in parts]
    try:
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # this backend returns everything at the end
        parallel = Parallel(n_jobs, batch_size=1)
    return iter(parallel(tasks))


def _run_batch(
    job: Any, items: Sequence[Any], tolerate: Any, config: dict[str, Any]
) -> list[tuple[Any, dict[Kind, str]]]:
    """Each item's result and warnings, under the caller's scikit-learn configuration."""
    batch = []
    for item in items:
        with config_context(**config), collected() as warned:
            try:
                result = job(item)
            except tolerate as error:
                result = Failure.of(error)
        batch.append((result, warned))
    return batch
