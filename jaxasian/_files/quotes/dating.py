"""The dates in a file of quotes that no single cell settles: their order, and a missing expiry."""

import contextlib
import datetime
import re

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._base.spelling import may_start_with_day
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes.selection import title_fact
from jaxasian._files.quotes.spellings import instant
from jaxasian._files.quotes.table import EXPIRIES, QuoteColumn, QuoteTable

_ORDERS = "%d %m %y", "%m %d %y", "%y %m %d", "%d %m %Y", "%m %d %Y"
_NUMERIC_DATE = re.compile(r"(\d+)[-/.] ?(\d+)[-/.] ?(\d+)(.*)")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(\d{4}-\d\d-\d\d|20\d{6}|\d\d?-?[a-z]{3}-?(?:\d{4}|\d\d)|\d\d-\d\d-\d{4})(?!\d)",
    re.IGNORECASE,
)
_SOON = 7 / 365
"""Within so many years of an expiry, the hours of a day are several percent of an option."""


def in_one_order(table: QuoteTable, calendar: Calendar) -> QuoteTable:
    """Rewrite dates like `17/3/26`, if only one order puts the expiries after the quotes' day."""
    today, expiries = (set(table.cells(role)) - {""} for role in ("today", "expiry"))
    unclear = set(filter(may_start_with_day, today | expiries))
    with contextlib.suppress(ValueError):
        for cell in unclear:
            table.sheet.dialect.date(cell)
        return table

    def in_order(order: str) -> dict[str, str] | None:
        parts = {cell: _NUMERIC_DATE.findall(cell)[0] for cell in unclear}
        try:
            days = {
                x: datetime.datetime.strptime(" ".join(p[:3]), order).date()
                for x, p in parts.items()
            }
        except ValueError:
            return None
        quoted = [days[x] for x in today & unclear] or list(filter(None, [calendar.today]))
        if not quoted or calendar.today not in (None, *quoted):
            return None
        if any(days[x] < min(quoted) for x in expiries & unclear):
            return None
        return {cell: f"{day}{parts[cell][3]}" for cell, day in days.items()}

    found = list(filter(None, map(in_order, _ORDERS)))
    if not found or any(x != found[0] for x in found):
        return table  # Reading the cell will say what is unclear.
    changed = {
        role: [QuoteColumn(name, [found[0].get(x, x) for x in cells]) for name, cells in own]
        for role, own in table.columns.items()
        if role in ("today", "expiry")
    }
    return table._replace(columns=table.columns | changed)


def with_expiry(
    table: QuoteTable, calendar: Calendar, expiry: str | None
) -> tuple[QuoteTable, list[str]]:
    """Give a table without expiries the caller's, or else with a note that of its title or name."""
    sheet = table.sheet
    notes: list[str] = []
    if role := table.first(*EXPIRIES[:-1]):
        if expiry is not None:
            name = table.headings(role)[0]
            raise sheet.fault(f"expiry is given, but so is the column {name!r}: keep one")
        return table, notes
    if any(len(set(table.cells(role))) > 1 for role in ("delivery", "delivery_year")):
        raise sheet.fault(
            "the quotes are on several futures contracts: give a market that has them"
        )
    if expiry is None:
        expiry = title_fact(table, "expiry") or _in_the_name(table, calendar.today)
        notes.append(f"The expiry is {expiry}, by the file's title or name.")
    if expiry is None:
        remedy = "expiry='2026-05-01'" + " and the valuation_date" * (calendar.today is None)
        raise sheet.fault(f"the column 'expiry' is missing: add it, or give one like {remedy}")
    column = QuoteColumn("expiry", [expiry] * len(table.rows))
    return table._replace(columns=table.columns | {"expiry": [column]}), notes


def _in_the_name(table: QuoteTable, today: datetime.date | None) -> str | None:
    """The one date in the file's name that follows "exp", or else that is after today."""
    name, later = table.sheet.path.stem, set()
    for match in _DATE_IN_NAME.finditer(name):
        with contextlib.suppress(ValueError):
            if (day := table.sheet.dialect.date(match[0])) is None:
                continue
            if re.search(r"exp[a-z]*[-_ ]*$", name[: match.start()], re.IGNORECASE):
                return str(day)
            later |= {day} if today and day > today else set()
    return str(later.pop()) if len(later) == 1 else None


def warn_of_hours(table: QuoteTable, calendar: Calendar, times: np.ndarray) -> None:
    """Warn if the quotes have a time of day, but an expiry that is near has none."""
    nearest = int(np.where(times >= 0, times, np.inf).argmin())
    day = instant(table.cells("expiry")[nearest], table.sheet.dialect)
    unknown = type(day) is datetime.date and calendar.clock and not calendar.expiry_clock
    if unknown and 0 <= times[nearest] < _SOON:
        warn(
            f"{table.sheet.path}: options expire on {day}, so soon that their time of day matters, "
            "but whole days are counted: give expiry_time, such as '08:00 UTC'"
        )
