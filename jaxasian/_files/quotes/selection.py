"""Choosing the quotes of one asset on one day, from a file that may hold several of each."""

import datetime

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes.headings import heading, side_of
from jaxasian._files.quotes.spellings import day_of, instant, title_facts
from jaxasian._files.quotes.table import QuoteColumn, QuoteTable
from jaxasian._files.text import canonical, located

_WEEKLIES = {"spxw": "spx", "vixw": "vix", "rutw": "rut", "ndxp": "ndx"}
"""An index's weekly options have a root of their own."""


def options_of(table: QuoteTable, asset: str | None) -> QuoteTable:
    """Keep one asset's options, and mark as `special` those with a root like `XYZ1`."""
    adjusted, columns = np.zeros(len(table.rows), bool), dict(table.columns)
    for role in columns.keys() & {"asset", "symbol"}:
        columns[role] = list(columns[role])
        for place, (name, cells) in enumerate(table.columns[role]):
            names = set(cells)
            roots = {
                x: x[:-1]
                for x in names
                if x[-1:].isdigit() and x[:-1].isalpha() and x[:-1] in names
            }
            if _plain(asset or "") not in map(_plain, roots):
                adjusted |= [cell in roots for cell in cells]
                columns[role][place] = QuoteColumn(name, [roots.get(x, x) for x in cells])
    adjusted |= abs(table.read("special")) > 0
    columns["special"] = [QuoteColumn("special", ["1" if x else "0" for x in adjusted])]
    # An exchange may list its futures among the options.
    others = [bool(x) and not side_of(x) for x in table.cells("type")]
    options = ~(others & np.isin(table.cells("strike"), ("", "0", "0.0", "0.00")))
    table = table._replace(columns=columns)
    return _one_asset(table.where(options) if 0 < options.sum() < len(options) else table, asset)


def _one_asset(table: QuoteTable, asset: str | None) -> QuoteTable:
    """Keep the quotes of the asset. A vendor's own symbol for the only one may differ from it."""
    sheet, wanted = table.sheet, _plain(asset or "")
    columns = table.columns.get("asset") or table.columns.get("symbol", [])
    for column in table.columns.get("asset", []):
        if "" in column.cells:
            raise sheet.fault("the asset is missing", table.rows[column.cells.index("")])
    for column in columns if wanted else ():
        if any(chosen := [_plain(x) == wanted for x in column.cells]):
            return table.where(chosen)
    for name, cells in columns:
        names = list({_plain(x): x for x in cells if x}.values())
        listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        if wanted and (len(names) > 1 or "asset" in table.columns):
            raise sheet.fault(f"there are no quotes of {asset}, only of {listed}")
        if len(names) > 1:
            raise sheet.fault(
                f"the quotes are on several assets, in the column {name!r}: say which of {listed} "
                f"to fit, as with asset={names[0]!r}"
            )
    if wanted and columns:
        owner = columns[0].cells[0]
        warn(f"{sheet.path}: the quotes of {owner} are taken for {asset}")
    return table


def one_day(table: QuoteTable, calendar: Calendar) -> tuple[QuoteTable, Calendar]:
    """Keep the quotes of the valuation date, or else take that date from the file."""
    sheet = table.sheet
    stamps: list[datetime.date | None] = []
    for column in table.columns.get("today", [])[:1]:
        try:
            known = {cell: instant(cell, sheet.dialect) for cell in set(column.cells)}
        except ValueError as error:
            raise sheet.fault(f"{column.name}: {error}, or give it as the valuation_date") from None
        stamps = [known[cell] for cell in column.cells]
    if len(days := sorted({day_of(x) for x in stamps if x})) > 1:
        if calendar.today not in days:
            raise sheet.fault(
                f"the quotes are of {len(days)} days, from {days[0]} to {days[-1]}, in the column "
                f"{table.columns['today'][0].name!r}: give one of them as the valuation_date"
            )
        chosen = [bool(x and day_of(x) == calendar.today) for x in stamps]
        table, stamps = table.where(chosen), [x for x, y in zip(stamps, chosen, strict=True) if y]
    if not days and calendar.today is None and (cell := title_fact(table, "today")):
        with located(sheet.path):
            stamps = [instant(cell, sheet.dialect)]
    if (latest := max(filter(None, stamps), key=str, default=None)) is None:
        return table, calendar
    if calendar.today not in (None, day_of(latest)):
        message = f"the quotes are of {day_of(latest)}, but expiries count from {calendar.today}"
        warn(f"{sheet.path}: {message}")
        return table, calendar
    clock = latest.timetz() if isinstance(latest, datetime.datetime) else None
    return table, calendar._replace(today=day_of(latest), clock=calendar.clock or clock)


def are_adjusted(table: QuoteTable) -> np.ndarray:
    """Mark the series that a corporate action has changed, unless the table holds no others."""
    sizes, adjusted = table.read("contract_size"), table.read("special") > 0
    if (sizes > 0).any():
        values, counts = np.unique(sizes[sizes > 0], return_counts=True)
        adjusted |= (sizes > 0) & (sizes != values[counts.argmax()])
    return adjusted & ~adjusted.all()


def title_fact(table: QuoteTable, *roles: str) -> str | None:
    """What the rows above the header give for any of these roles."""
    facts = title_facts([row.cells for row in table.sheet.above])
    return next((x for label, x in facts.items() if x and heading(label).role in roles), None)


def _plain(name: str) -> str:
    plain = canonical(name).lstrip("^$.")
    return _WEEKLIES.get(plain, plain)
