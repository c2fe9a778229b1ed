"""The trades of a book file."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base import collector
from jaxasian._base.notices import warn
from jaxasian._base.spelling import Moment, looks_like_value
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.contracts import Paid, Written, on_device
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS, Row, Sheet, read_sheet
from jaxasian._files.text import FileError, canonical, located, suggestion
from jaxasian._files.workbooks import ShownAsMonth

_COLUMNS = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")
_OPTIONAL = "frequency", "roll", "floating", "final", "average_so_far", "atol", "rtol"
"""An asset that happens to have one of these names keeps the column for its weights."""
_INDEX = re.compile(r"|index|level_0|unnamed:_\d+(\.\d+)?|#")
"""The headings that pandas and others give to a column of row labels."""
_TOTAL = re.compile(r"((grand|sub)_?)?totals?\b.*|sum:?|.*_total:?|total_.*")
_MOST_WARNINGS = 10


class BookRow(NamedTuple):
    """A trade, or why its row could not be read."""

    name: str
    place: str
    quantity: float
    option: AsianBasket | FileError
    tolerance: tuple[float | None, float | None] = None, None


@collector.paused()
def read_book_rows(path: Path, file: MarketFile, encoding: str | None = None) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""

    def is_header(cells: list[str]) -> bool:
        return len(set(map(canonical, cells)) & set(_COLUMNS)) >= 2

    sheet = read_sheet(path, is_header, "trade, strike and end", encoding)
    names = _column_names(sheet, file.assets)
    for row in sheet.above:
        cells = dict(zip(names, row.cells, strict=False))
        if all(looks_like_value(cells.get(name, "")) for name in ("strike", "end")):
            raise sheet.fault("this looks like a trade, but it is above the header: move it", row)
    trades = [row for row in sheet.rows if not _is_total(names, row)]
    reader = _Reader(sheet, names, file, trades)
    rows = list(map(reader.read, trades))
    on_device(row.option for row in rows if isinstance(row.option, AsianBasket))
    for message in reader.warnings[:_MOST_WARNINGS]:
        warn(message)
    if (more := len(reader.warnings) - _MOST_WARNINGS) > 0:
        warn(f"{path}: there are {more:,} more such warnings")
    return rows


def _column_names(sheet: Sheet, assets: list[str]) -> list[str]:
    """Name each column, with no name for one of row labels, and refuse any that is unknown."""
    names, weighted = list(map(canonical, sheet.header.cells)), set(map(canonical, assets))
    labels = 0
    while _INDEX.fullmatch(names[labels]) and names[labels] not in weighted:
        cells = [
            row.cells[labels] for row in sheet.rows if row.cells[labels:] and row.cells[labels]
        ]
        # Row labels are names or counts. Other numbers are weights that have lost their heading.
        if not all(re.fullmatch(r"\d+|.*[^\d.,%\s+-].*", cell) for cell in cells):
            break
        names[labels], labels = "", labels + 1
    if labels and "trade" not in names:
        names[labels - 1] = "trade"
    sheet.require_distinct(filter(None, names))
    with located(sheet.place(sheet.header)):
        for name, written in zip(names[labels:], sheet.header.cells[labels:], strict=True):
            if name in _COLUMNS and name in weighted:
                raise ValueError(f"{written!r} is both a column and an asset: rename the asset")
            # To skip a misspelt `kind` or asset would be to misprice.
            if name not in (*_COLUMNS, *_OPTIONAL, *TEXT_COLUMNS, *weighted):
                known = (*_COLUMNS, *_OPTIONAL, *assets)
                raise ValueError(f"unknown column {written!r}; {suggestion(name, known)}")
        for name in ("trade", "strike", "end"):
            if name not in names and not (name == "strike" and "floating" in names):
                raise ValueError(f"the column {name!r} is missing")
    return names


def _is_total(names: list[str], row: Row) -> bool:
    """Whether a row says that it adds up others, and has no date, as every trade has."""
    end = dict(zip(names, row.cells, strict=False)).get("end", "")
    if end and not _TOTAL.fullmatch(canonical(end)):
        return False
    return any(_TOTAL.fullmatch(canonical(cell)) for cell in row.cells)


class _Reader:
    """Turns the rows of one book into trades, and collects the warnings about them."""

    def __init__(self, sheet: Sheet, names: list[str], file: MarketFile, rows: list[Row]) -> None:
        self._sheet, self._names, self._file = sheet, names, file
        self._assets = {canonical(asset): place for place, asset in enumerate(file.assets)}
        self._weighted = [name for name in names if name in self._assets]
        # Cells repeat down a column, so each spelling is read once.
        self._number = functools.cache(sheet.dialect.number)
        self._moment = functools.cache(sheet.dialect.moment)
        self._period = functools.cache(lambda cell: read_period(cell, self._moment))
        kinds = {dict(zip(names, row.cells, strict=False)).get("kind", "") for row in rows}
        self._default_kind = () if any(kinds) else ("call",)
        self.warnings: list[str] = []

    def read(self, row: Row) -> BookRow:
        """Read a trade, or else why its row is not one."""
        name, place = (
            dict(zip(self._names, row.cells, strict=False)).get("trade", ""),
            self._sheet.place(row),
        )
        try:
            with located(place):
                return BookRow(name, place, *self._trade(row, place))
        except FileError as error:
            return BookRow(name, place, 0.0, error)

    def _trade(self, row: Row, place: str) -> tuple[float, AsianBasket, Any]:
        cells = dict(zip(self._names, self._sheet.cells(row), strict=True))

        def get(column: str, read: Callable[[str], Any], *default: Any) -> Any:
            try:
                if not (cell := cells.get(canonical(column))) and not default:
                    raise ValueError("the cell is empty")
                return read(cell) if cell else default[0]
            except ValueError as error:
                raise FileError(f"{place}: {column}: {error}") from None

        def optional(column: str, read: Callable[[str], Any]) -> Any:
            return None if column in self._assets else get(column, read, None)

        weights = np.zeros(len(self._assets)) if self._weighted else None
        if weights is not None:
            for asset in (self._assets[name] for name in self._weighted if cells[name]):
                weights[asset] = get(self._file.assets[asset], self._number)
            if not weights.any():
                raise ValueError("no asset has a weight")
        end, start = get("end", self._month_or_moment), get("start", self._month_or_moment, None)
        count, frequency = get("count", self._number, None), optional("frequency", read_frequency)
        if start is None and end[0] == end[1] and (frequency or (count or 1) > 1):
            raise ValueError(
                f"{'frequency' if frequency else 'count'} is given, but start is empty: give the "
                "first day of the average, or a month such as 2026-06 for its end"
            )
        roll, floating = optional("roll", read_roll), optional("floating", self._multiple)
        written = Written(
            times=Span((start or end)[0], end[1], count, frequency, roll or "following"),
            strike=get("strike", self._number, *[None] * (floating is not None)),
            weights=weights,
            time_weights=None,
            kind=get("kind", canonical, *self._default_kind),
            average=get("average", canonical, "arithmetic"),
            payment=get("payment", self._one_day, None),
            floating=floating,
            final=optional("final", self._one_day),
            so_far=optional("average_so_far", self._number),
            percentage="%" in cells.get("strike", ""),
        )
        try:
            option, slips = written.contract(self._file, in_book=True)
        except Paid as paid:
            option, slips = _worthless(len(self._assets)), [f"{paid.when}, so it is worth 0"]
        self.warnings += [f"{place}: {slip}" for slip in slips]
        quantity = get("quantity", self._number) if "quantity" in cells else 1.0
        return (
            quantity,
            option,
            (optional("atol", self._positive), optional("rtol", self._positive)),
        )

    def _month_or_moment(self, cell: str) -> tuple[Moment, Moment]:
        return self._period(cell[:7] if isinstance(cell, ShownAsMonth) else cell)

    def _one_day(self, cell: str) -> Moment:
        if isinstance(cell, ShownAsMonth) and cell.endswith("-01"):
            raise ValueError(f"{cell[:7]} is a month: give the day")
        return self._moment(cell)

    def _positive(self, cell: str) -> float:
        if (value := self._number(cell)) <= 0:
            raise ValueError(f"{cell} is not a positive tolerance")
        return value

    def _multiple(self, cell: str) -> float | None:
        words = {"yes": 1.0, "true": 1.0, "no": None, "false": None}
        return words[canonical(cell)] if canonical(cell) in words else self._number(cell) or None


def _worthless(assets: int) -> AsianBasket:
    """A contract that pays nothing, so that a paid trade keeps its row in the results."""
    return AsianBasket([0.0], 0.0, weights=np.zeros(assets))
