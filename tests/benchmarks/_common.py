"""What the benchmarks share: one thread, a clock, and Markdown tables."""

import os
import platform
import time
from importlib.metadata import version

# These are read when NumPy loads, so the scripts import this module first. Peers inherit them.
for _variable in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{_variable}_NUM_THREADS"] = "1"


def cpu_seconds(function, *args):
    """The processor time of one call, user and system, and its result."""
    start = time.process_time()
    result = function(*args)
    return time.process_time() - start, result


def least_seconds(repeats, function, *args):
    """The least processor time of several calls."""
    return min(cpu_seconds(function, *args)[0] for _ in range(repeats))


def duration(seconds):
    value, unit = (seconds, "s") if seconds >= 1 else (1000 * seconds, "ms")
    return f"{value:.{0 if value >= 100 else 1}f} {unit}"


def print_table(title, columns, rows):
    print(f"\n{title}\n\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def print_versions(*others):
    packages = ("sknccs", "numpy", "scipy", "pandas", "scikit-learn", "scikit-survival")
    ours = [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)]
    print("\nVersions: " + ", ".join([*ours, *others]) + ".")
