"""The prices and risk of a book."""

import dataclasses
import itertools
from typing import Any

from jaxasian._base import extras
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import Greeks, named_entries
from jaxasian._results.tables import Report, Table, in_use

_SHOWN = 20
"""The most trades that a printed book lists."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Book(Report):
    """The prices and deltas of `T` trades on `M` assets, as `price_book` returns them.

    Attributes:
        price: The price of one unit of each trade, of shape `(T,)`. It is NaN if the trade failed.
        delta: The deltas of one unit of each trade, of shape `(T, M)`.
        total_price: The value of the position, which is the sum of quantity times price over the
            trades that did not fail.
        total_delta: The deltas of the position, of shape `(M,)`.
        errors: The reason why each failed trade failed, by its place in the book.
        greeks: Every Greek of one unit of each trade, along a first axis, if they were asked for.
        total_greeks: Those of the position.

    Example:
        >>> import jax, jaxasian as ja
        >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
        >>> book = ja.price_book([call, None], ja.BlackScholes(100, 0.2), key=jax.random.key(0))
        >>> print(f"{book.total_price.value:.3f}", list(book.errors))
        7.966 [1]
    """

    price: Estimate
    delta: Estimate
    total_price: Estimate
    total_delta: Estimate
    errors: dict[int, str]
    greeks: Greeks | None = None
    total_greeks: Greeks | None = None

    def position(self) -> str:
        """Describe the position's price and risk as text, without the single trades.

        Example:
            >>> import jax, jaxasian as ja
            >>> book = ja.price_book([], ja.BlackScholes({"Brent": 80}, 0.3), key=jax.random.key(0))
            >>> print(book.position())
            position      estimate
            price            0 ± 0
            delta Brent      0 ± 0
        """
        return self.as_text(self._position_parts())

    def parts(self) -> list[str | Table]:
        names, cells = self.price.axis_names(0), self.price.cells()
        rows = [[names[i], self.errors.get(i, cell)] for i, cell in enumerate(cells[:_SHOWN])]
        if len(cells) > _SHOWN:
            rows.append([f"{len(cells) - _SHOWN} more", "..."])
        return [Table(["trade", "price"], rows), *self._position_parts()]

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each trade, and columns like `delta_Brent`.

        Each column is followed by its error, and the last one says why a trade failed.

        Example:
            >>> import jax, jaxasian as ja
            >>> trades = {"call": ja.AsianBasket([1.0], strike=100, average="geometric")}
            >>> market = ja.BlackScholes({"Brent": 100}, 0.2)
            >>> frame = ja.price_book(trades, market, key=jax.random.key(0)).to_frame()
            >>> list(frame.loc["call"].index)
            ['price', 'price_stderr', 'delta_Brent', 'delta_Brent_stderr', 'error']
        """
        reasons = [self.errors.get(i, "") for i in range(len(self.price.value))]
        frame = extras.require("pandas", "pandas").DataFrame
        names = self.price.labels(0) or range(len(reasons))
        return frame(self.columns() | {"error": reasons}, list(names))

    def columns(self) -> dict[str, Any]:
        """The numbers of `to_frame` by column, without pandas.

        Example:
            >>> import jax, jaxasian as ja
            >>> list(ja.price_book([], ja.BlackScholes(80, 0.3), key=jax.random.key(0)).columns())
            ['price', 'price_stderr', 'delta_0', 'delta_0_stderr']
        """
        estimates = vars(self.greeks) if self.greeks else {"price": self.price, "delta": self.delta}
        entries = named_entries(estimates).items()
        return {
            name + end: x
            for name, pair in entries
            for end, x in zip(("", "_stderr"), pair, strict=True)
        }

    def _position_parts(self) -> list[str | Table]:
        deltas = zip(self.total_delta.axis_names(0), self.total_delta.cells(), strict=True)
        rows = [[f"delta {a}", x] for a, x in itertools.compress(deltas, in_use(self.total_delta))]
        table = Table(["position", "estimate"], [["price", self.total_price.cells().item()], *rows])
        parts = self.total_greeks.parts() if self.total_greeks else [table]
        failed = f"{len(self.errors)} of {len(self.price.value)} trades failed and are left out."
        return [*parts, failed] if self.errors else [*parts]
