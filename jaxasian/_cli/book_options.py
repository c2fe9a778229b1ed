"""What all commands that work on a whole book share."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxasian._base import extras
from jaxasian._cli import output
from jaxasian._cli.options import (
    FILE,
    columns_option,
    common,
    prepare_plot,
    require_writable,
    sticky_option,
)
from jaxasian._files.text import located


def on_a_cluster(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options of every command that prices many trades."""
    scheduler = "Price on the Dask cluster whose scheduler has this address."
    return click.option("--scheduler", metavar="ADDRESS", help=scheduler)(
        columns_option(common(command))
    )


def on_a_book(command: Callable[..., int]) -> Callable[..., int]:
    """Add those, a book and its market."""
    market = "The TOML file that describes the market."
    command = click.option("--market", type=FILE, required=True, help=market)(on_a_cluster(command))
    return click.argument("book", type=FILE)(command)


def with_outputs(plot: str, table: str) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Add `--sticky`, and the options that save a `plot` and a `table` that are so described."""
    draw = click.option("--plot", type=FILE, help=f"Save {plot} to this image file.")
    written = f"Also write {table} to this CSV file."
    write = click.option("-o", "--output", "results", type=FILE, help=written)
    return lambda command: write(sticky_option(draw(command)))


def prepare_outputs(results: Path | None, plot: Path | None, *inputs: Path) -> None:
    """Check before any pricing that those files can be written, and would replace no input."""
    prepare_plot(plot, *inputs)
    if results:
        require_writable(results, *inputs)


@contextlib.contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the cluster at any address, or else None."""
    if not scheduler:
        yield None
        return
    with located(f"--scheduler {scheduler}"):
        connect = extras.require("distributed", "dask").Client
        client = connect(scheduler, timeout=10, set_as_default=False)
    with client:
        yield client


def reported(book: Path, failures: Mapping[int, str], figures: object, converged: Any) -> int:
    """Print the figures of a position and whatever went wrong, and return the exit status."""
    for reason in failures.values():
        output.complain("error", reason)
    output.show(figures)
    if lost := not np.all(converged):
        output.complain("error", f"{book}: {output.why_unconverged()}")
    return 1 if failures or lost else 0
