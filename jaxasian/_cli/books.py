"""The commands that work on a whole book."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxasian as ja
from jaxasian._base import progress
from jaxasian._base.checks import require_one_of
from jaxasian._cli import output
from jaxasian._cli.book_options import (
    connected,
    on_a_book,
    on_a_cluster,
    prepare_outputs,
    reported,
    with_outputs,
)
from jaxasian._cli.options import (
    FILE,
    POSITIVE,
    number,
    require_writable,
    save_plot,
    sized_method,
    sticky_option,
)
from jaxasian._files.sheets import write_sheet


@contextlib.contextmanager
def _running(trades: ja.Trades, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Connect to any cluster and count the trades done. It yields the arguments for both."""
    with connected(scheduler) as client, progress.counting(None, len(trades.options), 1) as advance:
        yield {"client": client, "progress": advance}


@click.command()
@click.option(
    "-o",
    "--output",
    "results",
    type=FILE,
    default="results.csv",
    help="The CSV file to write the results to.",
)
@click.option("--greeks", is_flag=True, help="Give all the Greeks, not only the deltas.")
@click.option(
    "--atol",
    type=POSITIVE,
    help="The half-width of the 95% interval that each price should reach, unless its row has a "
    "tolerance of its own. A loose one is far quicker than none.",
)
@click.option("--rtol", type=POSITIVE, help="The same as --atol, but as a share of each price.")
@click.option(
    "--group-by",
    multiple=True,
    metavar="COLUMN",
    help="Print the totals for each value of a column, such as portfolio. It may be given several "
    "times.",
)
@click.option("--totals", type=FILE, help="Also write the groups' totals to this CSV file.")
@click.option(
    "--describe",
    is_flag=True,
    help="Price nothing, but show how each row was read: its periods, fixings, barrier dates and "
    "total volume.",
)
@sticky_option
@on_a_book
def book(
    book: Path,
    market: Path,
    results: Path,
    greeks: bool,
    describe: bool,
    group_by: tuple[str, ...],
    totals: Path | None,
    atol: float | None,
    rtol: float | None,
    sticky: str | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Price the trades in a CSV file or a workbook, with their deltas.

    The exit status is 1 if any trade failed or did not converge. The others are still priced.
    """
    progress.report(f"reading {book}")
    trades = ja.read_book(book, market, encoding=encoding, columns=columns)
    if describe:
        faults = [x for x in trades.options if isinstance(x, ValueError)]
        for fault in faults:
            output.complain("error", fault)
        output.show(trades.describe())
        return 1 if faults else 0
    require_writable(results, *trades.sources)
    if results.suffix.lower() in (".xlsx", ".xls"):
        raise ValueError(f"{results}: the results are CSV, so give a name that ends in .csv")
    known = {name.casefold() for name in ("trade", *(trades.details or ()))}
    for column in group_by:
        require_one_of("--group-by", column.casefold(), sorted(known))
    if totals:
        if not group_by:
            raise click.UsageError("--totals needs --group-by")
        if totals.resolve() == results.resolve():
            raise click.UsageError("--totals and --output name the same file")
        require_writable(totals, *trades.sources)
    method = sized_method(trades.market, trades.options, sizes)
    with _running(trades, scheduler) as running:
        priced = trades.price(
            method, key=key, atol=atol, rtol=rtol, greeks=greeks, sticky=sticky, **running
        )
    failures = output.failures(
        trades, output.unconverged(trades, priced, atol, rtol) | priced.errors
    )
    write_sheet(results, output.result_rows(trades, priced, failures))
    for reason in failures.values():
        output.complain("error", reason)
    tables = []
    if group_by:
        groups, heading = priced.totals_by(*group_by), ", ".join(group_by)
        tables.append(output.by_row(groups, heading))
        if totals:
            figures = {name: np.asarray(x).tolist() for name, x in groups.columns().items()}
            write_sheet(totals, output.rows_of({heading: groups.price.axis_names(0)} | figures))
    output.show(*tables, priced.position(), f"Wrote {len(trades.options)} trades to {results}.")
    return 1 if failures else 0


def _moves(text: str) -> list[float]:
    return [number(item) for item in text.split(",")]


@click.command(short_help="Print a book's profit and loss under moves of the market.")
@click.option(
    "--spot-moves",
    type=_moves,
    default="-20%,-10%,-5%,0,5%,10%,20%",
    metavar="LIST",
    help="The shares by which all spots move together.",
)
@click.option(
    "--vol-moves",
    type=_moves,
    default="-5%,0,5%",
    metavar="LIST",
    help="What is added to all volatilities.",
)
@with_outputs("a heat map", "the ladder")
@on_a_book
def ladder(
    book: Path,
    market: Path,
    spot_moves: list[float],
    vol_moves: list[float],
    sticky: str | None,
    plot: Path | None,
    results: Path | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Print a book's profit and loss under moves of the spots and the volatilities.

    The exit status is 1 if time steps cannot follow a smile, or if any trade failed. Such a trade
    is left out of every figure.
    """
    progress.report(f"reading {book}")
    trades = ja.read_book(book, market, encoding=encoding, columns=columns)
    prepare_outputs(results, plot, *trades.sources)
    method = sized_method(trades.market, trades.options, sizes)
    with _running(trades, scheduler) as running:
        found = trades.ladder(
            method, key=key, spot_moves=spot_moves, vol_moves=vol_moves, sticky=sticky, **running
        )
    status = reported(book, output.failures(trades, found.errors), found, found.profit.converged)
    if results:
        write_sheet(results, output.ladder_rows(found))
    save_plot(found, plot)
    return status


@click.command("smile-risk", short_help="Print the vega, skew and curvature risk by expiry.")
@click.argument("book", type=FILE)
@click.option("--market", type=FILE, help="The market file. Without it, BOOK is a trade file.")
@click.option("-o", "--output", "results", type=FILE, help="Also write the risk to this CSV file.")
@on_a_cluster
def smile_risk(
    book: Path,
    market: Path | None,
    results: Path | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Print a book's or a trade's risk in each expiry of the smiles that were fitted to quotes.

    Vega, skew and curvature are the derivatives in the volatility at the money, the 25-delta risk
    reversal and the 25-delta butterfly. The exit status is as for a ladder.
    """
    progress.report(f"reading {book}")
    if market:
        trades = ja.read_book(book, market, encoding=encoding, columns=columns)
    elif book.suffix.lower() == ".toml":
        option, on = ja.read_trade(book, encoding=encoding)
        trades = ja.Trades([option], on, [1.0], [(None, None)], [str(book)], [book])
    else:
        raise click.UsageError("a book needs --market, and a trade file's name ends in .toml")
    if results:
        require_writable(results, *trades.sources)
    method = sized_method(trades.market, trades.options, sizes)
    with _running(trades, scheduler) as running:
        found = trades.smile_risk(method, key=key, **running)
    if results:
        write_sheet(results, output.rows_of(found.columns()))
    return reported(book, output.failures(trades, found.errors), found, found.vega.converged)
