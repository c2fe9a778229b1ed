"""The columns of a book that no contract is made of, but that could change a position."""

import re
from collections import defaultdict

from jaxasian._base.spelling import CURRENCY_SIGN
from jaxasian._files.book_columns import PRICES, Columns, letters
from jaxasian._files.renaming import to_ignore
from jaxasian._files.sheets import Row, Sheet
from jaxasian._files.units import Unit, split_unit

_LIVE = re.compile("live|active|open|new|booked|confirmed|verified|validated|executed|done")


def require_one_currency(sheet: Sheet, columns: Columns, rows: list[Row]) -> None:
    """Raise if the headings, a column of currencies or the signs in prices name several."""

    def cells(places: list[int]) -> set[str]:
        return {cell for row in rows for i in places for cell in row.cells[i : i + 1] if cell}

    own = [place for x, place in columns.details.items() if letters(x) in ("currency", "ccy")]
    # A sign such as $ serves many currencies, so only a heading's code can contradict a column.
    headings = letters("".join(sheet.header.cells[i] for i, x in enumerate(columns.names) if x))
    codes = {x.money for x in columns.units.values() if x.money and x.money.lower() in headings}
    codes |= {x.upper() for x in cells(own)}
    prices = cells([place for place, name in enumerate(columns.names) if name in PRICES])
    for found in codes, {sign.strip() for sign in CURRENCY_SIGN.findall(" ".join(prices))}:
        if len(found) > 1:
            listed = ", ".join(sorted(found))
            raise sheet.fault(f"the trades are in {listed}, but a market pays in one: split them")


def units_of(details: dict[str, str], headings: dict[str, Unit]) -> dict[str, Unit]:
    """Join a row's own unit to those of the `headings`, and refuse a trade that is not live."""
    units = headings
    for heading, cell in details.items():
        if cell and letters(heading) == "status" and not _LIVE.fullmatch(cell.casefold()):
            raise _not_understood(heading, cell)
        if cell and letters(heading) in ("unit", "units", "uom"):
            (rest, unit), per = split_unit(cell), units.get("quantity", Unit()).per
            if rest or unit.share or unit.money or not unit.measure:
                raise _not_understood(heading, cell)
            measures = {x.measure for x in units.values()} - {None, unit.measure}
            if measures or (per and unit.per and per != unit.per):
                raise ValueError(f"{heading}: {cell!r} is not the unit in the headings: convert it")
            units = units | {"quantity": unit._replace(per=unit.per or per)}
    return units


def require_one_measure(sheet: Sheet, uses: list[tuple[str, str, Row]]) -> None:
    """Raise if two `uses`, each an asset, a measure and a row, give one asset two measures."""
    rows: dict[str, dict[str, Row]] = defaultdict(dict)
    for asset, measure, row in uses:
        rows[asset].setdefault(measure, row)
        if (first := next(iter(rows[asset]))) != measure:
            raise sheet.fault(
                f"{asset} is in {measure}, but in row {rows[asset][first].line} it is in {first}: "
                "convert the volume and the prices to the market's unit",
                row,
            )


def _not_understood(heading: str, cell: str) -> ValueError:
    return ValueError(
        f"{heading}: {cell!r} is not understood, and might change the position: remove the row, or "
        f"leave the column out with {to_ignore(heading)}"
    )
