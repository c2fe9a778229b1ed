"""The trades of a book file."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxasian._base import collector
from jaxasian._base.notices import warn
from jaxasian._base.spelling import looks_like_value
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.payoff import Payoff
from jaxasian._files.book_columns import DETAIL_VALUES, Columns, is_header, letters, read_columns
from jaxasian._files.book_rows import RowCells, RowReader
from jaxasian._files.contracts import Paid, on_device
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import Row, Sheet, read_sheet
from jaxasian._files.text import FileError, canonical, located

_TOTAL = re.compile(r"((grand|sub)_?)?totals?\b.*|sum:?|.*_total:?|total_.*")
_MOST_WARNINGS = 10


class BookRow(NamedTuple):
    """A trade, or why its row could not be read, and its `details` by heading."""

    name: str
    place: str
    details: dict[str, str]
    quantity: float
    option: Payoff | FileError
    tolerance: tuple[float | None, float | None] = None, None


@collector.paused()
def read_book_rows(path: Path, file: MarketFile, encoding: str | None = None) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""
    sheet = read_sheet(path, is_header, "trade, strike and end", encoding)
    names, _ = columns = read_columns(sheet, file.assets)
    for row in sheet.above:
        cells = dict(zip(names, row.cells, strict=False))
        if looks_like_value(cells.get("strike", "")) and (
            looks_like_value(cells.get("end", "")) or cells.get("period")
        ):
            raise sheet.fault("this looks like a trade, but it is above the header: move it", row)
    trades = [row for row in sheet.rows if not _is_total(names, row)]
    reader = _Reader(sheet, columns, file, trades)
    rows = list(map(reader.read, trades))
    legs = jax.tree.leaves([row.option for row in rows], is_leaf=_is_asian)
    on_device(filter(_is_asian, legs))
    for message in reader.warnings[:_MOST_WARNINGS]:
        warn(message)
    if (more := len(reader.warnings) - _MOST_WARNINGS) > 0:
        warn(f"{path}: there are {more:,} more such warnings")
    return rows


def _is_asian(node: object) -> bool:
    return isinstance(node, AsianBasket)


def _is_total(names: list[str], row: Row) -> bool:
    """Whether a row says that it adds up others, and has no date, as every trade has."""
    cells = dict(zip(names, row.cells, strict=False))
    end = cells.get("end") or cells.get("period")
    if end and not _TOTAL.fullmatch(canonical(end)):
        return False
    return any(_TOTAL.fullmatch(canonical(cell)) for cell in row.cells)


class _Reader:
    """Turns the rows of one book into trades, and collects the warnings about them."""

    def __init__(self, sheet: Sheet, columns: Columns, file: MarketFile, rows: list[Row]) -> None:
        self._sheet, (self._names, self._details), self._file = sheet, columns, file
        # Details are text, and say nothing of how the sheet writes numbers.
        header = sheet.header._replace(cells=[name or "note" for name in self._names])
        kinds = any(dict(zip(self._names, row.cells, strict=False)).get("kind") for row in rows)
        self._rows = RowReader(
            dataclasses.replace(sheet, header=header).dialect, self._names, file, kinds
        )
        self._allowed = {
            heading: re.compile(values, re.IGNORECASE)
            for heading in self._details
            for name, values in DETAIL_VALUES.items()
            if re.fullmatch(name, letters(heading))
        }
        for heading, place in self._details.items():
            found = {cell.upper() for row in rows for cell in row.cells[place : place + 1] if cell}
            if letters(heading) in ("currency", "ccy") and len(found) > 1:
                listed = ", ".join(sorted(found))
                raise sheet.fault(
                    f"the trades are in {listed}, but a market pays in one: split them"
                )
        self.warnings: list[str] = []

    def read(self, row: Row) -> BookRow:
        """Read a trade, or else why its row is not one."""
        name, place = (
            dict(zip(self._names, row.cells, strict=False)).get("trade", ""),
            self._sheet.place(row),
        )
        details = {x: "".join(row.cells[i : i + 1]) for x, i in self._details.items()}
        try:
            with located(place):
                for heading, allowed in self._allowed.items():
                    if details[heading] and not allowed.fullmatch(details[heading]):
                        raise ValueError(
                            f"{heading}: {details[heading]!r} is not understood, and might change "
                            "the position: remove the row or the column"
                        )
                cells = dict(zip(self._names, self._sheet.cells(row), strict=True))
                return BookRow(
                    name,
                    place,
                    details,
                    *self._trade(RowCells(cells, place, self._rows.assets), place),
                )
        except FileError as error:
            return BookRow(name, place, details, 0.0, error)

    def _trade(
        self, cells: RowCells, place: str
    ) -> tuple[float, Payoff, tuple[float | None, float | None]]:
        try:
            option, slips = self._rows.structure(cells).contract(self._file, in_book=True)
        except Paid as paid:
            # A contract that pays nothing lets the trade keep its row in the results.
            option = AsianBasket([0.0], 0.0, weights=np.zeros(len(self._file.assets)))
            slips = [f"{paid.when}, so it is worth 0"]
        self.warnings += [f"{place}: {slip}" for slip in slips]
        return self._rows.quantity(cells), option, self._rows.tolerance(cells)
