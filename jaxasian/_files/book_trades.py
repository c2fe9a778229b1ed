"""The trades of a book file with their market, and what can be done with them."""

import dataclasses
from pathlib import Path
from typing import Any

from jax import Array

from jaxasian._base import extras
from jaxasian._base.tables import Table
from jaxasian._books.book import price_book
from jaxasian._books.hedge import hedge
from jaxasian._books.ladder import ladder
from jaxasian._books.scenarios import scenarios
from jaxasian._books.smile_risk import smile_risk
from jaxasian._contracts.ageing import KnownFixings
from jaxasian._estimators.method import Method
from jaxasian._files.market import MarketFile
from jaxasian._files.structures import Summary
from jaxasian._markets.market import Market
from jaxasian._results.book import Book
from jaxasian._results.hedge import Hedge
from jaxasian._results.ladder import Ladder
from jaxasian._results.scenarios import ScenarioProfits
from jaxasian._results.smile_risk import SmileRisk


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
        summaries: How each row was read, or None for one that was not or that has been paid.
        market_file: What else the market file holds, such as its date and its past prices.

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
    summaries: list[Summary | None] | None = None
    market_file: MarketFile | None = None

    def describe(self) -> str:
        """Show how each row was read: its periods, fixings, barrier dates and total volume.

        Examples:
            >>> import pathlib, tempfile, jaxasian as ja
            >>> with tempfile.TemporaryDirectory() as name:
            ...     book, market = pathlib.Path(name, "book.csv"), pathlib.Path(name, "market.toml")
            ...     _ = market.write_text("format = 1\\n[market]\\nspot = 100\\nvol = 0.2")
            ...     _ = book.write_text("trade,quantity,strike,end\\nA,5,100,1")
            ...     print(ja.read_book(book, market).describe())
            trade   kind   strike   periods   start   end   fixings   total volume
            A       call      100         1       1     1         1              5
        """

        def text(value: Any) -> str:
            return f"{value:,.10g}" if isinstance(value, float) else str(value or "")

        columns = {x.replace("_", " "): list(map(text, y)) for x, y in self._summaries().items()}
        columns = {name: cells for name, cells in columns.items() if any(cells)}
        rows = list(zip(map(str, self._names()), *columns.values(), strict=True))
        return Table(["trade", *columns], rows).text()

    def to_frame(self) -> Any:
        """Make a pandas frame of what `describe` shows, with a row for each trade.

        Examples:
            >>> import jaxasian as ja
            >>> trades = ja.Trades([], ja.BlackScholes(100, 0.2), [], [], [], [])
            >>> list(trades.to_frame().columns[:3])
            ['kind', 'strike', 'periods']
        """
        return extras.require("pandas", "pandas").DataFrame(self._summaries(), self._names())

    def _summaries(self) -> dict[str, list[Any]]:
        rows = self.summaries or [None] * len(self.options)
        return {name: [getattr(row, name, None) for row in rows] for name in Summary._fields}

    def _names(self) -> list[Any]:
        return list(getattr(self.options, "names", None) or range(len(self.options)))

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

    def scenarios(self, spot_moves: Any, *, key: Array, **options: Any) -> ScenarioProfits:
        """Call `scenarios` on the position.

        Examples:
            >>> import jax, jaxasian as ja
            >>> trades = ja.Trades([], ja.BlackScholes(100, 0.2), [], [], [], [])
            >>> trades.scenarios([[-0.1], [0.1]], key=jax.random.key(0)).profit.value.shape
            (2,)
        """
        options |= {"key": key, "quantities": self.quantities}
        return scenarios(self.options, self.market, spot_moves, **options)

    def hedge(self, instruments: Any, *, key: Array, **options: Any) -> Hedge:
        """Call `hedge` on the position.

        Examples:
            >>> import jax, jaxasian as ja
            >>> trades = ja.Trades([], ja.BlackScholes({"Brent": 80}, 0.2), [], [], [], [])
            >>> trades.hedge(["Brent"], key=jax.random.key(0)).quantities
            array([0.])
        """
        options |= {"key": key, "quantities": self.quantities}
        return hedge(self.options, self.market, instruments, **options)

    def since(self, earlier: Any) -> tuple[float, KnownFixings] | None:
        """The years and the fixings since the day of earlier `Trades`, if both have dates."""
        before, after = getattr(earlier, "market_file", None), self.market_file
        if not (before and after and (day := before.calendar.today) and after.calendar.today):
            return None
        if before.calendar.day_count != after.calendar.day_count:
            raise ValueError("the two market files differ in their day_count: give both the same")
        if day > after.calendar.today:
            raise ValueError(f"before is on {day}, which is later than after: swap the two")
        return 0.0 - after.calendar.time(day), after.fixings_since(day)

    def __repr__(self) -> str:
        faults = [str(option) for option in self.options if isinstance(option, ValueError)]
        title = f"{len(self.options)} trades on a {type(self.market).__name__} market"
        return "\n".join(
            [title + (f", of which {len(faults)} cannot be read:" if faults else ""), *faults[:20]]
        )
