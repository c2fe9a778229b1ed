"""The functions that read markets, trades, books and quotes from files."""

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.checks import require_count, require_one_of
from jaxasian._base.labels import NamedList
from jaxasian._base.modes import standard_modes
from jaxasian._contracts.dates import DAY_COUNTS, as_stamp
from jaxasian._contracts.payoff import Payoff
from jaxasian._files.book import read_book_rows
from jaxasian._files.book_trades import Trades
from jaxasian._files.calendar import Calendar
from jaxasian._files.document import read_document
from jaxasian._files.market import read_known, read_market_file, read_models
from jaxasian._files.models import Models
from jaxasian._files.moves import historical_moves
from jaxasian._files.quotes.known import Known, Told
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.renaming import Renaming
from jaxasian._files.text import FileError
from jaxasian._files.trades import read_contract
from jaxasian._files.workbooks import split_sheet_name
from jaxasian._markets.market import Market

File = str | os.PathLike[str]


class Trade(NamedTuple):
    """A contract and its market, in the order in which `price` and `greeks` take them.

    Examples:
        >>> import jaxasian as ja
        >>> ja.Trade(ja.AsianBasket([1.0], 100), ja.BlackScholes(100, 0.2)).market.assets
        1
    """

    option: Payoff
    market: Market


@standard_modes()
def read_market(path: File, *, encoding: str | None = None) -> Market:
    """Read the market of a TOML file, with its assets' names. See docs/files.md for the format.

    Args:
        path: A market file or a trade file.
        encoding: The code page of any file that is not in Unicode, such as `"cp1251"`.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     path = pathlib.Path(name, "market.toml")
        ...     _ = path.write_text("format = 1\\n[market]\\nspot = { Brent = 80 }\\nvol = 0.3")
        ...     print(ja.read_market(path).names)
        ('Brent',)
    """
    file = read_market_file(Path(path), encoding)
    file.require_correlations(np.ones(len(file.assets), bool))
    return file.market


@standard_modes()
def read_trade(path: File, *, encoding: str | None = None) -> Trade:
    """Read the contract and the market of a TOML file, and look up any past fixings.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> lines = "[market]", "spot = 80", "vol = 0.3", "[contract]", "times = [1]", "strike = 75"
        >>> with tempfile.TemporaryDirectory() as name:
        ...     path = pathlib.Path(name, "trade.toml")
        ...     _ = path.write_text("\\n".join(["format = 1", *lines]))
        ...     print(ja.read_trade(path).option.strike)
        75.0
    """
    file = read_market_file(Path(path), encoding)
    return Trade(read_contract(file), file.market)


@standard_modes()
def read_book(
    path: File,
    market: File,
    *,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> Trades:
    """Read the trades of a CSV file or a workbook. A fault in a row fails that trade alone.

    Args:
        path: The book. One sheet of a workbook is named like `"desk.xlsx#Book"`.
        market: The market file, which also gives the valuation date, calendars and past fixings.
        encoding: The code page of any file that is not in Unicode.
        columns: Documented names for any of the book's headings, or None to ignore a column.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     book, market = pathlib.Path(name, "book.csv"), pathlib.Path(name, "market.toml")
        ...     _ = market.write_text("format = 1\\n[market]\\nspot = 100\\nvol = 0.2")
        ...     _ = book.write_text("trade,strike,end\\ncall,100,1\\nput,90,1")
        ...     print(ja.read_book(book, market))
        2 trades on a BlackScholes market
    """
    file = read_market_file(Path(market), encoding)
    rows = read_book_rows(Path(path), file, encoding, Renaming.read(columns))
    return Trades(
        options=NamedList((row.option for row in rows), (row.name for row in rows)),
        market=file.market,
        quantities=[row.quantity for row in rows],
        tolerances=[row.tolerance for row in rows],
        places=[row.place for row in rows],
        sources=[split_sheet_name(Path(x))[0] for x in (path, market, *file.sources)],
        details={x: [row.details[x] for row in rows] for x in rows[0].details} if rows else None,
        summaries=[row.summary for row in rows],
        market_file=file,
    )


@standard_modes()
def read_moves(
    history: File | Sequence[File] | Mapping[str, File] | None,
    market: File,
    *,
    days: int = 1,
    last: int | None = None,
    encoding: str | None = None,
) -> dict[str, dict[Any, float]]:
    """Read the relative moves in a history of prices, as the `spot_moves` of `scenarios`.

    The result has each asset's or futures contract's moves by the date on which they end. Only
    dates up to the market's own count, and only those on which all assets have prices.

    Args:
        history: A file in any layout that fixings may have, or several in a list or by asset. With
            None it is the market's own fixings. A column may be named after a futures contract,
            or after a place on the curve, such as `WTI` or `WTI 2`, which also serves later ones.
        market: The market file.
        days: The number of the history's dates that each move spans. Longer moves overlap.
        last: How many of the latest moves to keep, by default all.
        encoding: The code page of any file that is not in Unicode.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     prices, market = pathlib.Path(name, "prices.csv"), pathlib.Path(name, "market.toml")
        ...     _ = market.write_text("format = 1\\n[market]\\nspot = { Brent = 80 }\\nvol = 0.3")
        ...     _ = prices.write_text("date,Brent\\n2026-03-02,64\\n2026-03-03,80")
        ...     print(ja.read_moves(prices, market))
        {'Brent': {datetime.date(2026, 3, 3): 0.25}}
    """
    require_count("days", days, 1)
    if last is not None:
        require_count("last", last, 1)
    return historical_moves(history, read_market_file(Path(market), encoding), days, last, encoding)


def read_quotes(
    path: File,
    *,
    spot: float | None = None,
    carry: float = 0.0,
    rate: float | None = None,
    asset: str | None = None,
    valuation_date: Any = None,
    day_count: str = "Act/365F",
    holidays: Any = (),
    encoding: str | None = None,
    market: File | None = None,
    columns: Mapping[str, str | None] | None = None,
    expiry: Any = None,
    expiry_time: Any = None,
    american: bool = False,
) -> SmileQuotes:
    """Read the quotes of options from a CSV file or a workbook, as a vendor wrote it.

    The file may hold volatilities, prices, or bids and asks, by strike, moneyness or delta, as a
    list or as a matrix. It must agree with itself, which decides among the ways to read it. Quotes
    that cannot be used are skipped, with a warning that counts them. See docs/files.md for more.

    Args:
        path: The file. The plainest has the columns `expiry`, `strike` and `implied_vol`.
        spot: The price today, which is needed if the file gives neither it nor any forwards.
        carry: The rate less the dividend yield, by which the forwards then grow.
        rate: The rate that discounts the options' prices. By default it is the file's, or the one
            that put-call parity implies, or else `carry`.
        asset: Whose quotes to read, if the file holds those of several.
        valuation_date: The date of the quotes, with any time of day. It is needed if the expiries
            are dates and the file does not give it.
        day_count: How dates become times, as for `year_fractions`.
        holidays: The days that `"Business/252"` skips.
        encoding: The code page of a file that is not in Unicode.
        market: A market file that gives the asset's dates, rates and forwards, in place of the
            arguments for those. It is needed for cash dividends and for futures contracts.
        columns: Documented names for any of the file's headings, or None to ignore a column.
        expiry: The expiry of a file that has no column for it, as a date, a tenor or years.
        expiry_time: The time of day of expiries that are dates alone, such as `"08:00 UTC"`.
        american: Whether the prices are those of American options. The value of early exercise is
            then taken out, which needs the rate, and for a stock its spot.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     path = pathlib.Path(name, "quotes.csv")
        ...     _ = path.write_text("expiry,strike,implied_vol\\n0.5,90,25%")
        ...     print(ja.read_quotes(path, spot=100).implied_vols)
        [0.25]
    """
    told = Told.read(columns, expiry, expiry_time, american)
    if market is not None:
        given = {
            "spot": spot,
            "carry": carry or None,
            "rate": rate,
            "valuation_date": valuation_date,
        }
        given |= {"day_count": None if day_count == "Act/365F" else day_count}
        given |= {"holidays": holidays if np.size(holidays) else None}
        if clash := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{clash[0]} and market cannot both be given: keep one")
        return quotes_in(Path(path), *read_known(Path(market), asset, encoding), encoding, told)
    require_one_of("day_count", day_count, DAY_COUNTS)
    calendar = Calendar(None, day_count, holidays)
    if valuation_date is not None:
        now = as_stamp("valuation_date", valuation_date)
        clock = None if now.time() == datetime.time() else now.timetz()
        calendar = calendar._replace(today=now.date(), clock=clock)
    forwards = None if spot is None else lambda expiries: spot * np.exp(carry * expiries)
    discounts = None if rate is None else lambda expiries: np.exp(-rate * expiries)
    known = Known(spot, forwards, discounts, carry)
    return quotes_in(Path(path), calendar, known, asset, encoding, told)


def read_smiles(path: Path, encoding: str | None) -> tuple[Models, Market]:
    """Read a market file's smiles, for a local correlation or a leverage to be fitted on."""
    faults: dict[tuple[int, int], FileError] = {}
    found = read_models(read_document(path, encoding), faults)
    for fault in faults.values():
        raise fault
    found.section.get("smile", bool)  # This says so if they are missing.
    with found.section.at():
        return found, found.on_spots()
