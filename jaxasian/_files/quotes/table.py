"""Quotes as text, with one in each row and a column for each role."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxasian._files.quotes import spellings
from jaxasian._files.quotes.headings import delta_label
from jaxasian._files.renaming import to_ignore
from jaxasian._files.sheets import Row, Sheet, is_blank
from jaxasian._files.text import located

EXPIRIES = "expiry", "tenor", "years", "days", "delivery"
STRIKES = "strike", "moneyness", "forward_moneyness", "log_moneyness", "delta"


class QuoteColumn(NamedTuple):
    """The cell of each quote, under the heading that the file gave them."""

    name: str
    cells: list[str]


class QuoteTable(NamedTuple):
    """The columns of each role, and the row of the sheet that each quote comes from."""

    sheet: Sheet
    rows: list[Row]
    columns: dict[str, list[QuoteColumn]]

    def first(self, *roles: str) -> str | None:
        """The first of these roles that has a column."""
        return next((role for role in roles if role in self.columns), None)

    def headings(self, *roles: str) -> list[str]:
        """The file's headings of the columns with these roles."""
        return [column.name for role in roles for column in self.columns.get(role, [])]

    def cells(self, role: str) -> list[str]:
        """The cells of a role's first column, which are empty if it has none."""
        return self.columns[role][0].cells if role in self.columns else [""] * len(self.rows)

    def read(self, role: str, parse: Callable[[str], float] | None = None) -> np.ndarray:
        """Read a role as numbers, with NaN where a cell holds no digit or there is no column.

        Several columns may have one role if they agree.
        """
        found = [self.numbers(role, column, parse) for column in self.columns.get(role, [])]
        if any((abs(x - found[0]) > 1e-6 * abs(x)).any() for x in found):
            names = self.headings(role)
            raise self.sheet.fault(
                f"{len(found)} columns could each be the {role}: keep one of "
                f"{', '.join(map(repr, names))}, as with {to_ignore(*names[1:])}"
            )
        return np.fmax.reduce(found) if found else np.full(len(self.rows), np.nan)

    def numbers(
        self, role: str, column: QuoteColumn, parse: Callable[[str], Any] | None = None
    ) -> Any:
        """Read one column. Without `parse`, the cells are numbers."""
        known: dict[str, Any] = {}
        for row, cell in zip(self.rows, column.cells, strict=True):
            if cell not in known:
                worded = not (any(map(str.isdigit, cell)) or is_label(cell))
                empty = worded or is_blank(cell) or cell.startswith("#")  # As in #DIV/0!.
                with located(self.sheet.place(row, role)):
                    known[cell] = np.nan if empty else (parse or self.sheet.dialect.number)(cell)
        return np.array([known[cell] for cell in column.cells])

    def lines_up_with(self, other: "QuoteTable") -> bool:
        """Whether two tables have the same columns, and the same options in the same order."""
        same = all(self.cells(role) == other.cells(role) for role in (*EXPIRIES, *STRIKES, "type"))
        return same and self.columns.keys() == other.columns.keys()

    def where(self, chosen: Any) -> "QuoteTable":
        """Keep the chosen quotes."""
        places = np.flatnonzero(chosen).tolist()
        columns = {
            role: [QuoteColumn(name, [cells[i] for i in places]) for name, cells in own]
            for role, own in self.columns.items()
        }
        return QuoteTable(self.sheet, [self.rows[i] for i in places], columns)


def is_label(cell: str) -> bool:
    """Whether a cell is a tenor or a delta in words, such as `3M` or `ATM`."""
    return bool(spellings.tenor(cell) or delta_label(cell))
