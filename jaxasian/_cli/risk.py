"""The commands of a desk's morning: scenarios, yesterday's profit explained, and the hedge."""

import warnings
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxasian as ja
from jaxasian._base import progress
from jaxasian._base.labels import NamedList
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
    number,
    save_plot,
    sized_method,
)
from jaxasian._files.moves import historical_moves
from jaxasian._files.sheets import write_sheet
from jaxasian._files.stress_tests import read_stress_tests


def _save(
    found: Any, heading: str, names: list[Any], results: Path | None, plot: Path | None
) -> None:
    if results:
        columns = {x: np.asarray(y).tolist() for x, y in found.columns().items()}
        write_sheet(results, output.rows_of({heading: names} | columns))
    save_plot(found, plot)


def _level(text: str) -> float:
    if not 0 < (level := number(text)) < 1:
        raise ValueError(f"{text} is not a probability such as 99%")
    return level


@click.command(short_help="Print a book's value at risk, or its profits in some scenarios.")
@click.option(
    "--history",
    type=FILE,
    multiple=True,
    help="A file of past prices, whose moves are the scenarios. It may be given several times. "
    "By default they are the market's fixings.",
)
@click.option(
    "--days", type=click.IntRange(1), help="The dates that each move spans, by default 1."
)
@click.option("--last", type=click.IntRange(1), help="Use only so many of the latest moves.")
@click.option(
    "--moves",
    type=FILE,
    help="A table with a row of moves for each scenario, in place of a history.",
)
@click.option(
    "--level",
    "levels",
    type=_level,
    multiple=True,
    metavar="SHARE",
    help="A level for the value at risk and the expected shortfall. It may be given several times.",
)
@with_outputs("a plot of the profits", "each scenario's profit")
@on_a_book
def scenarios(
    book: Path,
    market: Path,
    history: tuple[Path, ...],
    days: int | None,
    last: int | None,
    moves: Path | None,
    levels: tuple[float, ...],
    results: Path | None,
    plot: Path | None,
    sticky: str | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Price a book again in each move of a history of prices, or in each row of a table.

    The exit status is 1 if any trade or scenario failed. The others are still priced.
    """
    if moves and (history or days or last):
        raise click.UsageError("--moves takes the place of --history, --days and --last")
    progress.report(f"reading {book}")
    trades = ja.read_book(book, market, encoding=encoding, columns=columns)
    prepare_outputs(results, plot, *trades.sources, *history, *filter(None, [moves]))
    if moves:
        spot_moves, vol_moves = read_stress_tests(moves, trades.market, encoding)
    else:
        # `read_moves` would read the market again, and fit its smiles again.
        assert trades.market_file is not None
        files, vol_moves = list(history) or None, None
        spot_moves = historical_moves(files, trades.market_file, days or 1, last, encoding)
    method = sized_method(trades.market, trades.options, sizes)
    with connected(scheduler) as client:
        found = trades.scenarios(
            spot_moves, key=key, vol_moves=vol_moves, method=method, sticky=sticky, client=client
        )
    names, good = found.profit.axis_names(0), np.delete(found.profit.converged, list(found.failed))
    for place, why in found.failed.items():
        output.complain("error", f"scenario {names[place]}: {why}")
    shown = found.as_text(found.parts(levels))
    status = reported(book, output.failures(trades, found.errors), shown, good.all())
    _save(found, "scenario", list(found.profit.labels(0) or names), results, plot)
    return 1 if found.failed else status


@click.command(short_help="Split the change in a book's value between two days by cause.")
@click.argument("book", type=FILE)
@click.argument("later_book", type=FILE, required=False)
@click.option("--before", type=FILE, required=True, help="The market file of the earlier day.")
@click.option("--after", type=FILE, required=True, help="The market file of the later day.")
@with_outputs("a plot of the causes", "the parts of each trade")
@on_a_cluster
def explain(
    book: Path,
    later_book: Path | None,
    before: Path,
    after: Path,
    results: Path | None,
    plot: Path | None,
    sticky: str | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Explain the change in value of BOOK from one market to the next, by cause and by trade.

    Give LATER_BOOK if trades have come or gone. The exit status is as for a ladder.
    """
    progress.report(f"reading {book}")
    first, last = (
        ja.read_book(trades, market, encoding=encoding, columns=columns)
        for trades, market in ((book, before), (later_book or book, after))
    )
    prepare_outputs(results, plot, *first.sources, *last.sources)
    method = sized_method(first.market, [*first.options, *last.options], sizes)
    with connected(scheduler) as client:
        found = ja.explain(first, last, key=key, method=method, sticky=sticky, client=client)
    names = found.by_trade["total"].axis_names(0)
    reasons = {i: f"trade {names[i]}: {why}" for i, why in found.errors.items()}
    status = reported(book, reasons, found, found.total.converged)
    _save(found, "trade", names, results, plot)
    return status


@click.command(short_help="Find the quantities of some instruments that hedge a book.")
@click.option(
    "--with",
    "names",
    multiple=True,
    metavar="NAME",
    help="An asset, a futures contract such as 'WTI Aug', or an option such as 'WTI Aug 80 put'. "
    "It may be given several times.",
)
@click.option(
    "--instruments", type=FILE, help="A book of more instruments, whose quantities are ignored."
)
@with_outputs("a plot of the risk before and after", "the quantities")
@on_a_book
def hedge(
    book: Path,
    market: Path,
    names: tuple[str, ...],
    instruments: Path | None,
    results: Path | None,
    plot: Path | None,
    sticky: str | None,
    scheduler: str | None,
    key: jax.Array,
    encoding: str | None,
    columns: dict[str, str | None],
    **sizes: int | None,
) -> int:
    """Find the quantities that best offset a book's deltas and vegas, and the risk that is left.

    The exit status is as for a ladder. Risk that the instruments cannot span is no failure.
    """
    if not (names or instruments):
        raise click.UsageError("give the instruments, by --with or by --instruments")
    progress.report(f"reading {book}")
    trades = ja.read_book(book, market, encoding=encoding, columns=columns)
    tools = NamedList(names, names)
    if instruments:
        with warnings.catch_warnings():  # A future that is yet to be traded has no price.
            warnings.filterwarnings("ignore", ".*taken to be traded today")
            more = ja.read_book(instruments, market, encoding=encoding).options
        tools = NamedList([*names, *more], [*names, *getattr(more, "names", ())])
    prepare_outputs(results, plot, *trades.sources, *filter(None, [instruments]))
    method = sized_method(trades.market, [*trades.options, *tools[len(names) :]], sizes)
    with connected(scheduler) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(the )?instruments? ")  # The result says the same.
        found = trades.hedge(tools, key=key, method=method, sticky=sticky, client=client)
    status = reported(
        book, output.failures(trades, found.errors), found, found.before.price.converged
    )
    _save(found, "instrument", list(map(str, found.instruments)), results, plot)
    return status
