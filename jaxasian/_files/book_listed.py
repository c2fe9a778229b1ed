"""A row of a book that names a futures contract, such as `WTI Aug`, as its underlying."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._files.book_cells import RowCells
from jaxasian._files.contracts import Paid
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS
from jaxasian._files.structures import Built, Summary
from jaxasian._files.text import canonical
from jaxasian._markets.listed import Listing

_COLUMNS = (
    *("trade", "underlying", "kind", "product", "strike", "fixed_price", "end", "atol", "rtol"),
    *("quantity", "total_quantity", "notional", "side", "", *TEXT_COLUMNS),
)
_KINDS = {"c": "call", "call": "call", "p": "put", "put": "put"}
_KINDS |= dict.fromkeys(("f", "fut", "future", "futures"), "future")
_FILLERS = {"", "listed", "option", "options", "opt", "on", "european", "commodity"}


class ListedRow(NamedTuple):
    """A future or an option on it. Its `end` is None if it is the one that the market lists."""

    listing: Listing
    kind: str
    strike: float | None
    end: Moment | None

    @classmethod
    def read(
        cls,
        listing: Listing,
        row: RowCells,
        price: Callable[[str], float],
        day: Callable[[str], Moment],
    ) -> "ListedRow":
        """Read its kind and its price, and refuse the terms of an average."""
        for name in (x for x, cell in row.cells.items() if cell and x not in _COLUMNS):
            raise ValueError(
                f"{name} is given, but {listing.name} is a listed contract: leave it empty, or for "
                "an average give the commodity as the underlying"
            )
        if row.unit("strike").share or "%" in row.cells.get("strike", ""):
            raise ValueError(f"the strike of {listing.name} is a percentage: give a price")
        prices = [
            x for name in ("strike", "fixed_price") if (x := row.optional(name, price)) is not None
        ]
        if len(set(prices)) > 1:
            raise ValueError("it has both a strike and a fixed price: keep one")
        kind = _kind(row, struck=bool(prices))
        if kind != "future" and not prices:
            raise ValueError(f"the {kind} on {listing.name} needs a strike")
        return cls(listing, kind, prices[0] if prices else None, row.optional("end", day))

    def used(self, file: MarketFile) -> np.ndarray:
        """Mark its commodity."""
        return np.arange(len(file.assets)) == self.listing.columns[0]

    def contract(self, file: MarketFile, *, in_book: bool) -> Built:
        """Build it."""
        listing, slips = self.listing, []
        time = listing.expiry(self.kind) if self.end is None else file.calendar.time(self.end)
        if self.kind == "future":  # An exchange's last trading day may follow the market's roll.
            time = listing.expiry(self.kind)
        if time < 0:
            raise Paid(f"the {self.kind} on {listing.name} has expired")
        option = listing.contract(self.strike, self.kind, time)
        if self.strike is None:
            slips.append(
                f"it has no price, so it is taken to be traded today at {listing.price():g}"
            )
        strike, end = f"{float(option.strike):.7g}", self.end or file.calendar.moment(time)
        return Built(option, slips, Summary(self.kind, strike, 1, end, end, 1, 0, None, None, 1.0))


def _kind(row: RowCells, *, struck: bool) -> str:
    cells = [row.cells.get(x, "") for x in ("product", "kind")]
    words = {x for cell in cells for x in canonical(cell).split("_")}
    kinds = {_KINDS.get(x, x) for x in words - _FILLERS}
    if words & {"option", "options", "opt"} or len(kinds) > 1:  # It is a futures option.
        kinds -= {"future"}
    elif not kinds and not struck:
        return "future"
    if len(kinds) != 1 or not kinds <= {*_KINDS.values()}:
        given = " ".join(filter(None, cells))
        raise ValueError(f"its kind is {given!r}: for a listed contract give future, call or put")
    return kinds.pop()
