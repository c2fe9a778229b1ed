"""What the commands print and write."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click
import numpy as np

from jaxasian import Book, Estimate, Ladder, Trades
from jaxasian._base import progress
from jaxasian._files.sheets import as_text


def complain(level: str, message: object) -> None:
    """One line on standard error."""
    with progress.cleared():
        click.echo(f"{level}: {' '.join(str(message).split())}", err=True)


def show(*paragraphs: object) -> None:
    """Print results on standard output. A wide table is never cut to fit the terminal."""
    with progress.cleared():
        click.echo("\n\n".join(map(str, paragraphs)))


def show_json(assets: Sequence[Any], estimates: Mapping[str, Estimate]) -> None:
    """Each estimate's value and error at full precision, and its names if they are not `assets`."""
    result: dict[str, Any] = {"assets": assets, "converged": bool(estimates["price"].converged)}
    for name, estimate in estimates.items():
        result[name] = {"value": estimate.value.tolist(), "stderr": estimate.stderr.tolist()}
        if estimate.value.ndim and estimate.axis_names(0) != list(assets):
            result[name]["names"] = estimate.axis_names(0)
    show(json.dumps(result, indent=2, allow_nan=False))


def why_unconverged(*tolerances: float | None) -> str:
    """Say what it means that a price with these tolerances did not converge."""
    if any(tolerances):
        return "the tolerance was not reached"
    return (
        "the time steps cannot follow the smile, so the error is large: give a tolerance, or fit "
        "its quotes again"
    )


def unconverged(trades: Trades, book: Book, *tolerances: float | None) -> dict[int, str]:
    """The trades whose prices did not converge, by their places."""
    missed = np.flatnonzero(~np.asarray(book.price.converged)).tolist()
    return {i: why_unconverged(*trades.tolerances[i], *tolerances) for i in missed}


def failures(trades: Trades, reasons: Mapping[int, str]) -> dict[int, str]:
    """Put each failed trade's file and row in front of its reason, unless they are there."""
    unread = [isinstance(option, ValueError) for option in trades.options]
    return {i: why if unread[i] else f"{trades.places[i]}: {why}" for i, why in reasons.items()}


def result_rows(trades: Trades, book: Book, reasons: Mapping[int, str]) -> Iterator[list[Any]]:
    """The results file: a header, then one row for each trade, in the book's order."""
    columns, details = book.columns(), book.details or {}
    yield ["trade", "quantity", *columns, "error", *map(as_text, details)]
    table = np.column_stack([trades.quantities, *columns.values()]).tolist()
    for i, (name, numbers) in enumerate(zip(book.price.axis_names(0), table, strict=True)):
        cells = [""] * len(numbers) if i in book.errors else numbers
        yield [
            as_text(name),
            *cells,
            as_text(reasons.get(i, "")),
            *(as_text(x[i]) for x in details.values()),
        ]


def ladder_rows(ladder: Ladder) -> Iterator[list[Any]]:
    """A header, then one row for each pair of moves."""
    yield ["spot_move", "vol_move", "profit", "profit_stderr"]
    moves = np.meshgrid(ladder.spot_moves, ladder.vol_moves, indexing="ij")
    columns = (*moves, ladder.profit.value, ladder.profit.stderr)
    yield from np.column_stack([np.ravel(column) for column in columns]).tolist()


def rows_of(columns: Mapping[str, list[Any]]) -> Iterator[list[Any]]:
    """A header, then the rows of some columns of names and numbers."""
    yield list(columns)
    for row in zip(*columns.values(), strict=True):
        cells = (as_text(x) if isinstance(x, str) else x for x in row)
        yield ["" if isinstance(x, float) and np.isnan(x) else x for x in cells]


def by_row(book: Book, heading: str) -> str:
    """The price and the deltas in use of each row of a book."""
    names = [
        f"{row} {figure}"
        for row in book.price.axis_names(0)
        for figure in ("price", *(f"delta {x}" for x in book.delta.axis_names(1)))
    ]
    parts = (
        np.column_stack(x).ravel()
        for x in ((book.price.value, book.delta.value), (book.price.stderr, book.delta.stderr))
    )
    return Estimate(*parts).labelled(tuple(names)).table(heading)  # type: ignore[arg-type]
