"""What the commands print and write."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click
import numpy as np

from jaxasian import Book, Estimate
from jaxasian._files.sheets import as_text
from jaxasian._files.text import FileError
from jaxasian._files.trades import BookRow


def complain(level: str, message: object) -> None:
    """One line on standard error."""
    click.echo(f"{level}: {' '.join(str(message).split())}", err=True)


def show(*paragraphs: object) -> None:
    """Print results on standard output. A wide table is never cut to fit the terminal."""
    click.echo("\n\n".join(map(str, paragraphs)))


def show_json(assets: Sequence[str], estimates: Mapping[str, Estimate]) -> None:
    """Each estimate's value and error at full precision."""
    result: dict[str, Any] = {"assets": assets, "converged": bool(estimates["price"].converged)}
    for name, estimate in estimates.items():
        result[name] = {"value": estimate.value.tolist(), "stderr": estimate.stderr.tolist()}
    click.echo(json.dumps(result, indent=2, allow_nan=False))


def failures(rows: Sequence[BookRow], book: Book) -> dict[int, str]:
    """Why each trade failed or missed its tolerance, with its file and row."""
    missed = np.flatnonzero(~np.asarray(book.price.converged)).tolist()
    reasons = dict.fromkeys(missed, "the tolerance was not reached") | book.errors
    return {
        i: str(rows[i].option)
        if isinstance(rows[i].option, FileError)
        else f"{rows[i].place}: {why}"
        for i, why in reasons.items()
    }


def result_rows(rows: Sequence[BookRow], book: Book, assets: Sequence[str]) -> Iterator[list[Any]]:
    """The results file: a header, then one row for each trade, in the book's order."""
    names = ["price", *(f"delta_{asset}" for asset in assets)]
    yield ["trade", "quantity", *(x for n in names for x in (n, f"{n}_stderr")), "error"]
    values = np.column_stack([book.price.value, book.delta.value])
    errors = np.column_stack([book.price.stderr, book.delta.stderr])
    reasons = failures(rows, book)
    for i, row in enumerate(rows):
        numbers = [row.quantity, *np.column_stack([values[i], errors[i]]).ravel().tolist()]
        cells = [""] * len(numbers) if i in book.errors else numbers
        yield [as_text(row.name), *cells, as_text(reasons.get(i, ""))]
