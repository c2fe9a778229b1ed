"""The trades of a book file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxasian._base.spelling import looks_like_value
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.contracts import Written
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS, Row, Sheet, read_sheet
from jaxasian._files.text import FileError, canonical, located, suggestion

_COLUMNS = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")
_OPTIONAL = "frequency", "roll", "floating", "final", "average_so_far", "atol", "rtol"
"""An asset that happens to have one of these names keeps the column for its weights."""


class BookRow(NamedTuple):
    """A trade, or why its row could not be read."""

    name: str
    place: str
    quantity: float
    option: AsianBasket | FileError
    tolerance: tuple[float | None, float | None] = None, None


def read_book_rows(path: Path, file: MarketFile, encoding: str | None = None) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""

    def is_header(cells: list[str]) -> bool:
        return len(set(map(canonical, cells)) & set(_COLUMNS)) >= 2

    sheet = read_sheet(path, is_header, "trade, strike and end", encoding, months=True)
    names, assets = list(map(canonical, sheet.header.cells)), list(map(canonical, file.assets))
    sheet.require_distinct(filter(None, names))
    with located(sheet.place(sheet.header)):
        for name, written in zip(names, sheet.header.cells, strict=True):
            if name in _COLUMNS and name in assets:
                raise ValueError(f"{written!r} is both a column and an asset: rename the asset")
            # To skip a misspelt `kind` or asset would be to misprice.
            if name not in (*_COLUMNS, *_OPTIONAL, *TEXT_COLUMNS, *assets):
                known = (*_COLUMNS, *_OPTIONAL, *file.assets)
                raise ValueError(f"unknown column {written!r}; {suggestion(name, known)}")
        for name in ("trade", "strike", "end"):
            if name not in names and not (name == "strike" and "floating" in names):
                raise ValueError(f"the column {name!r} is missing")
    for row in sheet.above:
        cells = dict(zip(names, row.cells, strict=False))
        if all(looks_like_value(cells.get(name, "")) for name in ("strike", "end")):
            raise sheet.fault("this looks like a trade, but it is above the header: move it", row)
    rows = []
    for row in sheet.rows:
        name = dict(zip(names, row.cells, strict=False)).get("trade", "")
        try:
            with located(sheet.place(row)):
                rows.append(BookRow(name, sheet.place(row), *_trade(sheet, row, names, file)))
        except FileError as error:
            rows.append(BookRow(name, sheet.place(row), 0.0, error))
    return rows


def _trade(
    sheet: Sheet, row: Row, names: list[str], file: MarketFile
) -> tuple[float, AsianBasket, Any]:
    cells = dict(zip(names, sheet.cells(row), strict=True))
    number, moment = sheet.dialect.number, sheet.dialect.moment
    assets = set(map(canonical, file.assets))

    def get(column: str, read: Callable[[str], Any], *default: Any) -> Any:
        cell = cells.get(canonical(column), "")
        with located(sheet.place(row, column)):
            if not cell and not default:
                raise ValueError("the cell is empty")
            return read(cell) if cell else default[0]

    def optional(column: str, read: Callable[[str], Any]) -> Any:
        return None if column in assets else get(column, read, None)

    def positive(cell: str) -> float:
        if (value := number(cell)) <= 0:
            raise ValueError(f"{cell} is not a positive tolerance")
        return value

    def multiple(cell: str) -> float | None:
        words = {"yes": 1.0, "true": 1.0, "no": None, "false": None}
        return words[canonical(cell)] if canonical(cell) in words else number(cell) or None

    weights = None
    if not assets.isdisjoint(cells):
        weights = [get(asset, number, 0.0) for asset in file.assets]
        if not any(weights):
            raise ValueError("no asset has a weight")
    end = get("end", lambda x: read_period(x, moment))
    start = get("start", lambda x: read_period(x, moment), end)
    count, frequency = get("count", number, None), optional("frequency", read_frequency)
    roll, floating = optional("roll", read_roll) or "following", optional("floating", multiple)
    written = Written(
        times=Span(start[0], end[1], count, frequency, roll),
        strike=get("strike", number, *[None] * (floating is not None)),
        weights=weights,
        time_weights=None,
        kind=get("kind", canonical, "call"),
        average=get("average", canonical, "arithmetic"),
        payment=get("payment", moment, None),
        floating=floating,
        final=optional("final", moment),
        so_far=optional("average_so_far", number),
    )
    option = written.contract(file, whole_market=False)
    quantity = get("quantity", number) if "quantity" in cells else 1.0
    return quantity, option, (optional("atol", positive), optional("rtol", positive))
