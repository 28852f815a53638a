"""What the paper scripts share: their arguments, the loop over replicates, tables and figures."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from sknccs import DesignWarning, ExtrapolationWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas.api.typing import DataFrameGroupBy

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments of every script. A script may add its own before `read_arguments`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--replicates", type=int, help="repetitions of each setting")
    parser.add_argument("--first-seed", type=int, default=0, help="for a rerun on fresh data")
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for every core")
    parser.add_argument("--output", type=Path, metavar="DIR", help="save the figures here")
    return parser


def read_arguments(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, *, quick: int, full: int = 500
) -> argparse.Namespace:
    """Parse ``argv``; ``quick`` and ``full`` are the default numbers of replicates."""
    options = parser.parse_args(argv)
    if options.replicates is None:
        options.replicates = quick if options.quick else full
    if options.replicates < 2:
        parser.error(f"--replicates is {options.replicates}, but a spread needs at least 2")
    if options.output is not None:
        # Now, so that a bad path or a missing matplotlib does not cost a whole run.
        options.output.mkdir(parents=True, exist_ok=True)
        new_figure(1, 1)
    return options


def _quietly(function: Callable[..., Any], seed: int, *args: Any) -> Any:
    # The papers try poor designs on purpose. Those warn in nearly every replicate, and the
    # tables show what comes of them.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        return function(seed, *args)


def repeat(
    function: Callable[..., Any], options: argparse.Namespace, *args: Any, label: str | None = None
) -> list[Any]:
    """``function(seed, *args)`` for each replicate's seed, with a progress bar."""
    seeds = range(options.first_seed, options.first_seed + options.replicates)
    tasks = (delayed(_quietly)(function, seed, *args) for seed in seeds)
    results = Parallel(options.jobs, return_as="generator")(tasks)
    return list(tqdm(results, total=len(seeds), desc=label, leave=False, disable=None))


def as_table(rows: dict[tuple, Any], levels: Sequence[str], columns: Any = None) -> pd.DataFrame:
    """A table from rows that are keyed by their labels at these levels."""
    index = pd.MultiIndex.from_tuples(rows, names=levels)
    return pd.DataFrame(list(rows.values()), index=index, columns=columns)


def over_replicates(results: list[dict[str, Any]], name: str) -> "DataFrameGroupBy":
    """The table of that name from every replicate, grouped by row: take its mean, std, ..."""
    table = pd.concat([result[name] for result in results])
    return table.groupby(level=table.index.names, sort=False)


def beside(ours: pd.DataFrame, published: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Cells of "ours [published]", matched by label; ours alone where the paper has none."""

    def cell(value: float, printed: float) -> str:
        return _text(value, digits) + ("" if pd.isna(printed) else f" [{printed:g}]")

    published = published.reindex_like(ours)
    columns = {name: list(map(cell, ours[name], published[name])) for name in ours}
    return pd.DataFrame(columns, index=ours.index)


def _text(value: object, digits: int) -> str:
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:z.{digits}f}"
    return str(value)


def print_table(table: pd.DataFrame, title: str, digits: int = 3) -> None:
    """Print a table and its index as aligned Markdown."""
    labels = [name or "" for name in table.index.names]
    header = labels + [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in table]
    index = table.index.to_frame().itertuples(index=False)
    rows = [
        [*map(str, label), *(_text(value, digits) for value in row)]
        for label, row in zip(index, table.itertuples(index=False), strict=True)
    ]
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    print(f"\n{title}\n")
    for row in [header, ["-" * width for width in widths], *rows]:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure, sized in inches. It needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", options: argparse.Namespace, name: str) -> None:
    """Write ``name``.png in the ``--output`` directory."""
    path = options.output / f"{name}.png"
    figure.savefig(path, dpi=90, pil_kwargs={"optimize": True})
    print(f"\nSaved {path}")
