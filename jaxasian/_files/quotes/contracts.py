"""Finding the futures contract that each quote is on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxasian._base.labels import listed
from jaxasian._base.spelling import Dialect
from jaxasian._curves.contract_months import month_count, same_month
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes import spellings
from jaxasian._files.quotes.headings import words
from jaxasian._files.quotes.table import EXPIRIES, QuoteTable
from jaxasian._files.sheets import Sheet
from jaxasian._files.text import canonical, located

_HEADINGS = "contractmonth", "deliverymonth", "month", "delivery", "contract", "contracts"
_SAME_EXPIRY = 1.5 / 365
"""Expiries may differ by a day, as times of day and curves that roll a day early make them."""


class Contracts(NamedTuple):
    """The contracts of a curve, as a file of quotes names them."""

    curve: FuturesCurve

    @property
    def lives(self) -> np.ndarray:
        """When the options on each contract expire."""
        return np.asarray(self.curve.lives, float)

    def header(self, cells: list[str]) -> list[str]:
        """Rewrite a header in the words of other files. A contract in it becomes its expiry."""

        # Beside a column of months, one that is headed "contract" names each option.
        names = ["".join(words(cell)) for cell in cells]
        chief = next((x for x in _HEADINGS if x in names), None)

        def rewritten(cell: str) -> str:
            if "".join(words(cell)) == chief:
                return "futures contract"
            places = self._named(cell)
            return f"{round(1e9 * self.lives[places[0]])}e-9" if places else cell

        return list(map(rewritten, cells))

    def with_header(self, sheet: Sheet) -> Sheet:
        """Rewrite a sheet's header, and raise for any contract in it that cannot be quoted."""
        if any(map(self._named, cells := sheet.header.cells)):
            with located(sheet.place(sheet.header)):
                for cell in filter(lambda x: self._named(x) or month_count(x), cells):
                    self._by_name(cell)
        return dataclasses.replace(sheet, header=sheet.header._replace(cells=self.header(cells)))

    def of(self, table: QuoteTable, calendar: Calendar) -> tuple[np.ndarray, str]:
        """Find each quote's contract by its name or its expiry, which must agree.

        An exchange lists more than a curve holds. So while most quotes have a contract, the others
        get -1, and the second result says what is wrong with the first of them.
        """
        role = table.first(*EXPIRIES[:-1]) or "expiry"
        names = map(_with_year, table.cells("delivery"), table.cells("delivery_year"))
        pairs, faults = list(zip(names, table.cells(role), strict=True)), []
        known: dict[tuple[str, str], int] = {}
        for row, (name, date) in zip(table.rows, pairs, strict=True):
            if (name, date) not in known:
                try:
                    known[name, date] = self._find(name, date, role, table.sheet.dialect, calendar)
                except ValueError as error:
                    known[name, date] = -1
                    faults.append((str(error), row))
        places = np.array([known[pair] for pair in pairs])
        if 2 * (places < 0).sum() >= len(places):
            raise table.sheet.fault(*faults[0])
        return places, faults[0][0] if faults else ""

    def _find(self, name: str, date: str, role: str, dialect: Dialect, calendar: Calendar) -> int:
        if date and not name and self._named(date, exactly=True):
            return self._by_name(date)
        text = f"{date}d" if role == "days" else date
        return self._place(
            name, date, spellings.years_to(text, dialect, calendar) if date else None
        )

    def _place(self, name: str, date: str, time: float | None) -> int:
        if name and (self.curve.labels or time is None):
            place = self._by_name(name)
        elif time is None:
            raise ValueError("the quote has neither a contract nor an expiry")
        elif time <= 0:
            raise ValueError(f"the options of {name or date!r} have expired: remove their quotes")
        else:
            place = int(abs(self.lives - time).argmin())
        if time is not None and abs(days := 365 * (time - self.lives[place])) > 365 * _SAME_EXPIRY:
            raise ValueError(
                f"the curve has no options that expire on {date!r}: those on "
                f"{self.curve.name_of(place)} expire {abs(days):.0f} days "
                f"{'earlier' if days > 0 else 'later'}; check its option_expiries"
            )
        return place

    def _by_name(self, name: str) -> int:
        if not self.curve.labels:
            raise ValueError(
                f"the contract {name!r} is unknown, since the curve's prices have no names: give "
                "them as a table by contract, or give the quotes a column 'expiry'"
            )
        if len(places := self._named(name)) != 1:
            problem = "could be several" if places else "is not on the curve"
            raise ValueError(f"the contract {name!r} {problem}: give {listed(self.curve.labels)}")
        if self.lives[places[0]] <= 0:
            raise ValueError(f"the options on {name!r} have expired: remove their quotes")
        return places[0]

    def _named(self, name: str, *, exactly: bool = False) -> list[int]:
        """The contracts that have this name, or else those whose names spell the same month."""
        labels = list(enumerate(self.curve.labels or ()))
        same = [i for i, label in labels if canonical(str(label)) == canonical(name)]
        return same if same or exactly else [i for i, x in labels if same_month(x, name)]


def _with_year(month: str, year: str) -> str:
    """Join a contract's month to a year that has a column of its own."""
    month, year = (x.removesuffix(".0") for x in (month, year))  # As pandas may write them.
    return f"{month}-{'20' * (len(year) == 2)}{year}" if year else month
