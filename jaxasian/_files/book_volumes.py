"""How much of a trade a row of a book holds, and for which stretch of time that is given."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxasian._files.book_cells import RowCells
from jaxasian._files.calendar import Span
from jaxasian._files.structures import periods_of
from jaxasian._files.text import canonical
from jaxasian._files.units import multiples

_SIDES = dict.fromkeys(("buy", "b", "bought", "long", "l"), 1)
_SIDES |= dict.fromkeys(("sell", "s", "sold", "short"), -1)
_ROUNDING = 1e-4
"""A volume and its total may differ by this share."""


class Volume(NamedTuple):
    """The `quantity` that is held, negative if it was sold, and the stretch that it is `per`."""

    quantity: float
    per: str


def read_volume(
    row: RowCells, number: Callable[[str], float], span: Span, settlement: str
) -> Volume:
    """Read the volume, which must add up to any total that stands beside it."""

    def amount(cell: str) -> float:
        if "%" in cell:
            raise ValueError(f"{cell!r} is no number of units: give a volume, such as barrels")
        return number(cell)

    per = row.unit("quantity").per
    if "total_quantity" in row.cells and not row.cells.get("quantity"):
        column, quantity, per = "total_quantity", row.get("total_quantity", amount), "term"
    else:
        column = "quantity"
        quantity = row.get(column, amount) if column in row.cells else 1.0
        if (total := row.optional("total_quantity", amount)) is not None:
            per = _agreeing(quantity, total, per, [*periods_of(span, settlement).values()])
    if "side" in row.cells and "side" not in row.assets:
        if (side := row.get("side", _side)) > 0 > quantity:
            raise ValueError(f"it is bought, but its {column} is negative")
        quantity = side * abs(quantity)
    return Volume(quantity, per or "period")


def _agreeing(quantity: float, total: float, stated: str | None, periods: list[Span]) -> str:
    """Find the stretch of time for which a volume adds up to the total."""
    totals = {
        per: abs(quantity) * sum(multiples(periods, per))
        for per in ([stated] if stated else ["period", "month", "day", "term"])
    }
    for per, found in totals.items():
        if math.isclose(found, abs(total), rel_tol=_ROUNDING):
            return per
    ways = ", ".join(f"{x:,.7g} for each {per}" for per, x in totals.items() if per != "term")
    raise ValueError(
        f"the total volume is {abs(total):,.7g}, but a volume of {abs(quantity):,.7g} adds up to "
        f"{ways}: correct one, or leave it empty"
    )


def _side(cell: str) -> int:
    if canonical(cell) not in _SIDES:
        raise ValueError(f"{cell!r} is neither Buy nor Sell")
    return _SIDES[canonical(cell)]
