"""The numbers in a table of quotes, in the library's units whatever the file's are."""

from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import looks_like_value
from jaxasian._calibration.chain import LARGEST_VOL
from jaxasian._contracts.dates import DAY_COUNTS
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes import spellings
from jaxasian._files.quotes.headings import OTHER_DELTAS, delta_label, says_percent, side_of
from jaxasian._files.quotes.selection import title_fact
from jaxasian._files.quotes.table import EXPIRIES, QuoteTable

_UNCLEAR_VOL = 3.0
"""Volatilities above this may be percentages."""
_FEWEST = 3
"""It takes so many quotes to show that they are."""
_LARGEST_RATE = 0.3
"""A rate or a yield above this is a percentage."""
_NO_BID = 0.05
"""A bid volatility below this share of the ask stands for no bid."""
_ENOUGH = 1000
"""So many cells show how a column is rounded."""
_INSIDE = 0.8
"""Bare bids and asks are volatilities if this share of the volatilities lie between them."""


class Quoted(NamedTuple):
    """Each quote's bid, ask and best single figure, which are NaN where there is none."""

    bid: np.ndarray
    ask: np.ndarray
    mid: np.ndarray

    def spreads(self) -> np.ndarray:
        """Each ask less its bid."""
        return self.ask - self.bid

    def without_spreads(self) -> "Quoted":
        """Keep the single figures alone."""
        return Quoted(self.mid * np.nan, self.mid * np.nan, self.mid)


def expiries(table: QuoteTable, calendar: Calendar) -> np.ndarray:
    """Read the expiries in years. Without a valuation date, a column of times comes first."""
    role, dialect = table.first(*EXPIRIES) or "expiry", table.sheet.dialect
    dated = any(spellings.instant(x, dialect) for x in table.columns[role][0].cells[:1])
    if dated and calendar.today is None:
        role = table.first("years", "days", "tenor") or role
    if role == "days":
        return table.read(role) / max(DAY_COUNTS[calendar.day_count], 360)
    return table.read(role, lambda cell: spellings.years_to(cell, dialect, calendar))


def sides(table: QuoteTable) -> np.ndarray:
    """Read 1 for a call, -1 for a put, and 0 where the file does not say."""
    known = {cell: side_of(cell) for cell in set(table.cells("type"))}
    return np.array([known[cell] for cell in table.cells("type")], float)


def prices(table: QuoteTable) -> Quoted:
    """Read the prices of calls and puts. A last trade serves only a file that has nothing else."""
    if not (typed := sides(table) != 0).any():
        return Quoted(*np.full((3, len(typed)), np.nan))
    bid, ask = table.read("bid"), table.read("ask")
    if role := table.first("price", "mid"):
        mid = table.read(role)
    elif (bid > 0).any():
        mid = np.where((bid > 0) & (ask >= bid), (bid + ask) / 2, np.nan)
    else:
        mid = table.read("last")
    found = Quoted(*(np.where(typed & (x > 0), x, np.nan) for x in (bid, ask, mid)))
    if _bare_bids_and_asks(table) is None:
        return found
    return found.without_spreads() if role else Quoted(*np.full((3, len(typed)), np.nan))


def tick(table: QuoteTable) -> float:
    """The unit of the last digit of the bids, mids or settlements, or 0 if there are none."""
    if not ((role := table.first("price", "mid", "bid")) and "type" in table.columns):
        return 0.0
    values = table.where(np.arange(len(table.rows)) % (1 + len(table.rows) // _ENOUGH) == 0).read(
        role
    )
    for unit in 10.0 ** -np.arange(8):
        if not (abs(values / unit - np.round(values / unit)) > 1e-6).any():
            break
    return unit


def vols(table: QuoteTable) -> Quoted:
    """Read the volatilities that the file gives."""
    bid, ask, mid = (_volatilities(table, x) for x in ("bid_vol", "ask_vol", "implied_vol"))
    bid, ask = _bare_bids_and_asks(table) or (bid, ask)
    ask = np.where(ask > 0, ask, np.nan)
    bid = np.where(bid > _NO_BID * ask, bid, np.nan)
    return Quoted(bid, ask, mid if "implied_vol" in table.columns else (bid + ask) / 2)


def _bare_bids_and_asks(table: QuoteTable) -> tuple[np.ndarray, np.ndarray] | None:
    """Read `bid` and `ask` as volatilities, if the file's own lie between them."""
    if "bid_vol" in table.columns or not {"bid", "ask", "implied_vol"} <= table.columns.keys():
        return None
    mid = _volatilities(table, "implied_vol")
    low, high = (mid / table.read("implied_vol") * table.read(role) for role in ("bid", "ask"))
    return (low, high) if np.mean((low <= mid) & (mid <= high)) > _INSIDE else None


def _volatilities(table: QuoteTable, role: str) -> np.ndarray:
    """Read volatilities, which are percentages if they say so or if most are far above 1."""
    values = table.read(role)
    if role not in table.columns:
        return values
    name, cells = table.columns[role][0]
    bare = np.array(["%" not in cell for cell in cells])
    sizes = values[bare & (values > 0) & ~np.isin(_structures(table), ("reversal", "butterfly"))]
    middle = np.median(sizes) if sizes.size else 0.0
    if (says_percent(name) and middle > 1) or (middle >= LARGEST_VOL and sizes.size >= _FEWEST):
        return np.where(bare, values / 100, values)
    if middle > _UNCLEAR_VOL:
        place = int(np.argmax(bare & (values >= middle)))
        reason = f"{role}: it is {cells[place]}: give a volatility such as 0.2 or 20%"
        raise table.sheet.fault(reason, table.rows[place])
    return values


def deltas(table: QuoteTable, times: np.ndarray, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read deltas, negative for puts and 0 for the forward, and give each its volatility.

    A risk reversal and a butterfly become the call and the put that they are made of.
    """
    sheet, number = table.sheet, table.sheet.dialect.number
    for row in *sheet.above, sheet.header, *sheet.rows:
        for cell in filter(OTHER_DELTAS.search, row.cells):
            raise sheet.fault(
                f"{cell!r} names other deltas than undiscounted forward ones without the premium: "
                "give the quotes by strike",
                row,
            )
    labels, structures = table.columns["delta"][0].cells, _structures(table)
    values = table.read("delta", lambda x: (delta_label(x) or (0, number(x)))[1])
    values = np.where((structures == "") & (np.nanmax(abs(values)) > 1), values / 100, values)
    puts = np.isin(structures, ("put", "butterfly")) | (sides(table) < 0)
    places = {key: i for i, key in enumerate(zip(times, structures, values, strict=True))}
    outright = vols.copy()
    for i in np.flatnonzero(np.isin(structures, ("reversal", "butterfly"))):
        parts = ("forward", 0.5), ("call", 0.5), ("reversal", values[i]), ("butterfly", values[i])
        for names in ("forward", "call"), ("reversal",), ("butterfly",):
            if not any(np.isin(names, structures)):
                raise table.sheet.fault(
                    f"{labels[i]!r} needs an ATM, a risk reversal and a butterfly"
                )
        found = [places.get((times[i], *part)) for part in parts]
        forward, neutral, reversal, fly = (np.nan if x is None else vols[x] for x in found)
        outright[i] = np.fmax(forward, neutral) + fly + (-reversal if puts[i] else reversal) / 2
    values = np.where(
        (abs(values) < 1) & (values != 0), np.where(puts, -abs(values), values), np.nan
    )
    return np.where(structures == "forward", 0.0, values), outright


def rates(table: QuoteTable, role: str) -> np.ndarray:
    """Read rates or yields, which are percentages if they are large or their heading says so."""
    values, bare = table.read(role), np.array(["%" not in cell for cell in table.cells(role)])
    percent = any(map(says_percent, table.headings(role))) or (abs(values) > _LARGEST_RATE).any()
    return np.where(percent & bare, values / 100, values)


def underlying(table: QuoteTable, times: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Read the forwards and the spot. An underlying price that goes by the expiry is a forward."""
    forwards, spot = table.read("forward"), None
    for column in table.columns.get("spot", []):
        values = table.numbers("spot", column)
        groups = [x for t in np.unique(times) if len(x := values[(times == t) & (values > 0)])]
        if not groups:
            continue
        if np.ptp([np.median(x) for x in groups]) <= 4 * max(map(np.ptp, groups)):
            spot = spot or float(np.median(np.concatenate(groups)))
        elif "forward" not in table.columns:
            forwards = values
    if spot is None and (cell := title_fact(table, "spot", "last")) and looks_like_value(cell):
        spot = table.sheet.dialect.number(cell)
    return np.where(forwards > 0, forwards, np.nan), spot


def _structures(table: QuoteTable) -> np.ndarray:
    """What each quote's label makes it: a call, a put, a reversal, and so on, or `""`."""
    cells = table.cells("delta")
    known = {cell: (delta_label(cell) or [""])[0] for cell in set(cells)}
    return np.array([known[cell] for cell in cells])
