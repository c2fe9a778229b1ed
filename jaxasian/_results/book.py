"""The prices and risk of a book."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from jaxasian._base import extras
from jaxasian._base.checks import require_one_of
from jaxasian._base.modes import standard_modes
from jaxasian._base.tables import Report, Table, in_use
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import Greeks, named_entries
from jaxasian._results.sums import weighted_sums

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
        quantities: The units held of each trade.
        details: The cells of a book file's columns such as `portfolio` and `trader`, by heading.

    Examples:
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
    quantities: Any = None
    details: dict[str, list[str]] | None = None

    @standard_modes()
    def totals_by(self, *keys: Any) -> "Book":
        """Add up the position by group, and return a book with one row for each group.

        Args:
            *keys: Each is the heading of one of the `details`, such as `"portfolio"`, or `"trade"`
                for the trades' names, or a list with a label for each trade.

        Examples:
            >>> import jax, jaxasian as ja
            >>> swaps = [ja.AsianBasket([1.0], strike, kind="forward") for strike in (70, 75, 90)]
            >>> book = ja.price_book(swaps, ja.BlackScholes(80, 0.3), key=jax.random.key(0))
            >>> print([f"{x:.2f}" for x in book.totals_by(["oil", "oil", "gas"]).price.value])
            ['15.00', '-10.00']
        """
        columns = [self._labels(key) for key in keys or ["trade"]]
        labels = (
            columns[0] if len(columns) == 1 else list(map(", ".join, zip(*columns, strict=True)))
        )
        groups = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        good = np.array([i for i in range(len(labels)) if i not in self.errors], int)
        held = np.ones(len(labels)) if self.quantities is None else np.asarray(self.quantities)
        owners, names = np.array([groups[x] for x in labels], int)[good], tuple(groups)

        def grouped(rows: Estimate) -> Estimate:
            axes = map(rows.labels, range(1, np.ndim(rows.value)))
            chosen = jax.tree.map(lambda x: np.asarray(x)[good], rows)
            return weighted_sums(chosen, held[good], owners, len(names)).labelled(names, *axes)

        greeks = self.greeks and Greeks(**{n: grouped(x) for n, x in vars(self.greeks).items()})
        totals: Any = self.total_price, self.total_delta, {}, greeks, self.total_greeks
        return Book(grouped(self.price), grouped(self.delta), *totals)

    def _labels(self, key: Any) -> list[str]:
        details = {"trade": self.price.axis_names(0)} | (self.details or {})
        if isinstance(key, str):
            known = {name.casefold(): cells for name, cells in details.items()}
            require_one_of("the column to group by", key.casefold(), known)
            key = known[key.casefold()]
        if len(labels := list(map(str, key))) != len(self.price.value):
            raise ValueError(f"there are {len(labels)} labels: give one for each trade")
        return labels

    def position(self) -> str:
        """Describe the position's price and risk as text, without the single trades.

        Examples:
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

        Each column is followed by its error, and one says why a trade failed. Any `details` follow.

        Examples:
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
        return frame(self.columns() | {"error": reasons} | (self.details or {}), list(names))

    def columns(self) -> dict[str, Any]:
        """The numbers of `to_frame` by column, without pandas.

        Examples:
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
