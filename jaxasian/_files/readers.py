"""The public functions that read markets, trades, books and quotes from files."""

import dataclasses
import datetime
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxasian._base.checks import require_one_of
from jaxasian._base.labels import NamedList
from jaxasian._base.modes import standard_modes
from jaxasian._books.book import price_book
from jaxasian._books.ladder import ladder
from jaxasian._books.smile_risk import smile_risk
from jaxasian._contracts.dates import DAY_COUNTS, as_stamp
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._files.book import read_book_rows
from jaxasian._files.calendar import Calendar
from jaxasian._files.market import read_known, read_market_file
from jaxasian._files.quotes.forwards import Known
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.trades import read_contract
from jaxasian._files.workbooks import split_sheet_name
from jaxasian._markets.market import Market
from jaxasian._results.book import Book
from jaxasian._results.ladder import Ladder
from jaxasian._results.smile_risk import SmileRisk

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


@dataclasses.dataclass(frozen=True, repr=False)
class Trades:
    """The `T` trades of a book file with their market, as `read_book` returns them.

    Attributes:
        options: The contracts, with their `names`. A row that could not be read holds its
            `ValueError` instead, and is listed among the `errors` of any result.
        market: The market.
        quantities: The units held of each trade.
        tolerances: Each trade's own `atol` and `rtol`, with None for one that it does not give.
        places: The file and the row of each trade.
        sources: All the files that were read.
        details: The cells of columns such as `portfolio` and `trader`, by heading.

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     book, market = pathlib.Path(name, "book.csv"), pathlib.Path(name, "market.toml")
        ...     _ = market.write_text("format = 1\\n[market]\\nspot = 100\\nvol = 0.2")
        ...     _ = book.write_text("trade,quantity,strike,end\\ncall,5,100,1")
        ...     print(ja.read_book(book, market).quantities)
        [5.0]
    """

    options: list[Any]
    market: Market
    quantities: list[float]
    tolerances: list[tuple[float | None, float | None]]
    places: list[str]
    sources: list[Path]
    details: dict[str, list[str]] | None = None

    def price(
        self,
        method: Method | None = None,
        *,
        key: Array,
        atol: float | None = None,
        rtol: float | None = None,
        **options: Any,
    ) -> Book:
        """Call `price_book`. The tolerances given here serve the trades that have none.

        Examples:
            >>> import jax, jaxasian as ja
            >>> call = ja.AsianBasket([1.0], 100, average="geometric")
            >>> market = ja.BlackScholes(100, 0.2)
            >>> trades = ja.Trades([call], market, [2.0], [(None, None)], ["row 2"], [])
            >>> print(f"{trades.price(key=jax.random.key(0)).total_price.value:.2f}")
            15.93
        """
        pairs = [own if any(own) else (atol, rtol) for own in self.tolerances]
        options |= {"atol": [pair[0] for pair in pairs], "rtol": [pair[1] for pair in pairs]}
        book = price_book(
            self.options, self.market, method, key=key, quantities=self.quantities, **options
        )
        return dataclasses.replace(book, details=self.details)

    def ladder(self, method: Method | None = None, *, key: Array, **options: Any) -> Ladder:
        """Call `ladder` on the position.

        Examples:
            >>> import jax, jaxasian as ja
            >>> trades = ja.Trades([], ja.BlackScholes(100, 0.2), [], [], [], [])
            >>> trades.ladder(key=jax.random.key(0), vol_moves=[0]).profit.value.shape
            (7, 1)
        """
        return ladder(
            self.options, self.market, method, key=key, quantities=self.quantities, **options
        )

    def smile_risk(self, method: Method | None = None, *, key: Array, **options: Any) -> SmileRisk:
        """Call `smile_risk` on the position.

        Examples:
            >>> import jax, numpy as np, jaxasian as ja
            >>> curve = ja.SmileCurve([1], [80], short_vol=1, implied_vols=[1], smiles=np.eye(1, 8))
            >>> trades = ja.Trades([], ja.Futures(curve), [], [], [], [])
            >>> print(trades.smile_risk(key=jax.random.key(0)).vega.value)
            [0.]
        """
        return smile_risk(
            self.options, self.market, method, key=key, quantities=self.quantities, **options
        )

    def __repr__(self) -> str:
        faults = [str(option) for option in self.options if isinstance(option, ValueError)]
        title = f"{len(self.options)} trades on a {type(self.market).__name__} market"
        return "\n".join(
            [title + (f", of which {len(faults)} cannot be read:" if faults else ""), *faults[:20]]
        )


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
def read_book(path: File, market: File, *, encoding: str | None = None) -> Trades:
    """Read the trades of a CSV file or a workbook. A fault in a row fails that trade alone.

    Args:
        path: The book. One sheet of a workbook is named like `"desk.xlsx#Book"`.
        market: The market file, which also gives the valuation date, calendars and past fixings.
        encoding: The code page of any file that is not in Unicode.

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
    rows = read_book_rows(Path(path), file, encoding)
    return Trades(
        options=NamedList((row.option for row in rows), (row.name for row in rows)),
        market=file.market,
        quantities=[row.quantity for row in rows],
        tolerances=[row.tolerance for row in rows],
        places=[row.place for row in rows],
        sources=[split_sheet_name(Path(x))[0] for x in (path, market, *file.sources)],
        details={x: [row.details[x] for row in rows] for x in rows[0].details} if rows else None,
    )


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
) -> SmileQuotes:
    """Read the quotes of European options from a CSV file or a workbook, as a vendor wrote it.

    The file may hold volatilities, prices, or bids and asks, by strike, moneyness or delta, as a
    list or as a matrix. American quotes are taken as European. Quotes that cannot be used are
    skipped, with a warning that counts them. See docs/files.md for the layouts.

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

    Examples:
        >>> import pathlib, tempfile, jaxasian as ja
        >>> with tempfile.TemporaryDirectory() as name:
        ...     path = pathlib.Path(name, "quotes.csv")
        ...     _ = path.write_text("expiry,strike,implied_vol\\n0.5,90,25%")
        ...     print(ja.read_quotes(path, spot=100).implied_vols)
        [0.25]
    """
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
        return quotes_in(Path(path), *read_known(Path(market), asset, encoding), encoding)
    require_one_of("day_count", day_count, DAY_COUNTS)
    calendar = Calendar(None, day_count, holidays)
    if valuation_date is not None:
        now = as_stamp("valuation_date", valuation_date)
        clock = None if now.time() == datetime.time() else now.timetz()
        calendar = calendar._replace(today=now.date(), clock=clock)
    forwards = None if spot is None else lambda expiries: spot * np.exp(carry * expiries)
    discounts = None if rate is None else lambda expiries: np.exp(-rate * expiries)
    return quotes_in(Path(path), calendar, Known(spot, forwards, discounts, carry), asset, encoding)
