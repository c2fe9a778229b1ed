"""The trades of a book file."""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.notices import warn
from jaxasian._base.spelling import looks_like_value
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.payoff import Payoff
from jaxasian._files.book_cells import RowCells
from jaxasian._files.book_columns import PRICES, Columns, is_header, meaning, read_columns
from jaxasian._files.book_details import require_one_currency, require_one_measure, units_of
from jaxasian._files.book_rows import RowReader
from jaxasian._files.contracts import Paid, on_device
from jaxasian._files.market import MarketFile
from jaxasian._files.renaming import Renaming
from jaxasian._files.sheets import Row, Sheet, read_sheet
from jaxasian._files.structures import Summary
from jaxasian._files.text import FileError, canonical, located
from jaxasian._markets.listed import listings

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
    summary: Summary | None = None


def read_book_rows(
    path: Path, file: MarketFile, encoding: str | None = None, renaming: Renaming | None = None
) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""
    wanted = "trade, strike and end; name the file's own with columns={'its heading': 'strike'}"
    sheet = read_sheet(path, is_header, wanted, encoding, renaming)
    names, *_ = columns = read_columns(sheet, file.assets, listed=bool(listings(file.market)))
    for row in sheet.above:
        cells = dict(zip(names, row.cells, strict=False))
        if looks_like_value(cells.get("strike", "")) and (
            looks_like_value(cells.get("end", "")) or cells.get("period")
        ):
            raise sheet.fault("this looks like a trade, but it is above the header: move it", row)
    trades = [row for row in sheet.rows if not _is_total(names, row)]
    require_one_currency(sheet, columns, trades)
    reader = _Reader(sheet, columns, file, trades)
    rows = list(map(reader.read, trades))
    require_one_measure(sheet, reader.measures)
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
    """Whether a row says that it adds up others, and has none of the terms of a trade."""
    cells = dict(zip(names, row.cells, strict=False))

    def has(*columns: str) -> bool:
        return any(cells.get(x) and not _TOTAL.fullmatch(canonical(cells[x])) for x in columns)

    if has("end", "period", "start", "kind", "product") or (has("trade") and has(*PRICES)):
        return False
    return any(_TOTAL.fullmatch(canonical(cell)) for cell in row.cells)


class _Reader:
    """Turns the rows of one book into trades, and collects their warnings and their measures."""

    def __init__(self, sheet: Sheet, columns: Columns, file: MarketFile, rows: list[Row]) -> None:
        self._sheet, (self._names, self._details, self._units), self._file = sheet, columns, file
        # Details are text, and say nothing of how the sheet writes numbers.
        header = sheet.header._replace(cells=[name or "note" for name in self._names])
        kinds = any(dict(zip(self._names, row.cells, strict=False)).get("kind") for row in rows)
        self._rows = RowReader(
            dataclasses.replace(sheet, header=header).dialect, self._names, file, kinds
        )
        self.measures: list[tuple[str, str, Row]] = []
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
                units = units_of(details, self._units)
                cells = dict(zip(self._names, self._sheet.cells(row), strict=True))
                notionals = (x for y, x in details.items() if meaning(y)[0] == "quantity")
                cells.setdefault("notional", next(notionals, ""))
                own = RowCells(cells, units, place, self._rows.assets)
                return BookRow(name, place, details, *self._trade(own, row))
        except FileError as error:
            return BookRow(name, place, details, 0.0, error)

    def _trade(self, cells: RowCells, row: Row) -> tuple[Any, ...]:
        """The fields of a `BookRow` from its quantity on."""
        structure, quantity, slips = self._rows.trade(cells)
        if measure := cells.unit("quantity").measure:
            used = np.flatnonzero(structure.used(self._file))
            if len(used) == 1:  # A spread has the unit of only one of its legs.
                self.measures.append((self._file.assets[used[0]], measure, row))
        summary: Summary | None = None
        try:
            option, own, summary = structure.contract(self._file, in_book=True)
            summary = summary._replace(total_volume=quantity * summary.total_volume)
        except Paid as paid:
            # A contract that pays nothing lets the trade keep its row in the results.
            option = AsianBasket([0.0], 0.0, weights=np.zeros(len(self._file.assets)))
            slips, own = [], [f"{paid.when}, so it is worth 0"]
        self.warnings += [f"{cells.place}: {slip}" for slip in (*slips, *own)]
        return quantity, option, self._rows.tolerance(cells), summary
