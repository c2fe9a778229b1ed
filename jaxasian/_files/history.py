"""Past prices, read from CSV files so that a bad cell matters only to a trade that needs it."""

import bisect
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Dialect, Moment, timestamp
from jaxasian._contracts.dates import warn_of_shifted_days
from jaxasian._files.calendar import Calendar
from jaxasian._files.layouts import Column, Layout, read_layout
from jaxasian._files.sheets import Row, is_blank
from jaxasian._files.text import FileError, located

_SAME_TIME = 1e-6
"""Half a minute in years. Times in files are rounded, so those this close are the same."""


class Series(NamedTuple):
    """The past prices of one asset, sorted by time."""

    source: str
    times: Sequence[float] = ()
    prices: Sequence[float | FileError] = ()
    """A cell that cannot be read holds the error to raise if a trade needs it."""
    unread: FileError | None = None
    """The first row of prices that could not be placed in time, which may be a missing one."""

    def at(self, time: float) -> float | FileError | None:
        """The price at a time, the fault of its cell, or None if there is neither."""
        place = bisect.bisect_left(self.times, time - _SAME_TIME)
        found = place < len(self.times) and self.times[place] <= time + _SAME_TIME
        return self.prices[place] if found else None


@dataclasses.dataclass(frozen=True)
class History:
    """The past prices of a market's assets, by name and in the market's order."""

    series: Mapping[str, Series]

    def fixings(
        self, moments: Sequence[Moment], times: Sequence[float], used: np.ndarray
    ) -> np.ndarray | None:
        """Make a row for each past date, and one for today once its prices are in.

        Only the `used` entries of the `(N, M)` table have to be known. The others are set to 1.
        """
        rows, missing = [], []
        for moment, time, needed in zip(moments, times, used, strict=True):
            if time > 0:
                break
            assets = [asset for asset, flag in zip(self.series, needed, strict=True) if flag]
            prices = {asset: self.series[asset].at(time) for asset in assets}
            for price in prices.values():
                if isinstance(price, FileError):
                    raise FileError(*price.args)
            if time == 0 and all(price is None for price in prices.values()):
                for fault in {str(x) for asset in assets if (x := self.series[asset].unread)}:
                    warnings.warn(f"{fault}; today's fixing is taken to be the spot", stacklevel=1)
                break
            missing += [(asset, moment) for asset, price in prices.items() if price is None]
            rows.append([prices.get(asset, 1.0) for asset in self.series])
        if missing:
            asset, moment = missing[0]
            source, *_, unread = self.series[asset]
            hint = f"; perhaps because of {unread}" if unread else ""
            raise ValueError(f"the fixing of {asset} on {moment} is missing from {source}{hint}")
        return np.array(rows) if rows else None


def read_series(
    path: Path, assets: Sequence[str], calendar: Calendar, encoding: str | None, *, own: bool
) -> dict[str, Series]:
    """Read the prices of `assets` from one file. An asset's `own` file need not name it."""
    layout = read_layout(path, assets, encoding, own=own)
    dialect = layout.dialect()
    dates = {column.date for column in layout.columns.values() if isinstance(column, Column)}
    placed = {date: _place_rows(layout, date, dialect, calendar) for date in dates}
    series = {}
    for asset in assets:
        column = layout.columns.get(asset, "it has no column for this asset")
        if isinstance(column, str):
            series[asset] = Series(f"{path}: {column}")
        else:
            series[asset] = _series(layout, asset, column, dialect, *placed[column.date])
    return series


def _place_rows(
    layout: Layout, date: int, dialect: Dialect, calendar: Calendar
) -> tuple[list[tuple[float, Row]], FileError | None]:
    """Each row with its time, and the fault of the first row of prices that has none."""
    rows, stamps, unread = [], [], None
    for row in layout.rows:
        cell = row.cells[date] if date < len(row.cells) else ""
        try:
            with located(layout.sheet.place(row)):
                rows.append((calendar.place(dialect.moment(cell)), row))
            stamps.append(timestamp(cell, dialect))
        except FileError as error:  # A footer or a note is no fault.
            if unread is None and layout.holds_prices(row, date):
                unread = error
    warn_of_shifted_days(str(layout.sheet.path), stamps)
    return rows, unread


def _series(
    layout: Layout,
    asset: str,
    column: Column,
    dialect: Dialect,
    rows: list[tuple[float, Row]],
    unread: FileError | None,
) -> Series:
    prices: dict[float, float | FileError] = {}
    ragged: dict[float, FileError] = {}
    for time, row in rows:
        if not column.applies_to(row):
            continue
        try:
            with located(layout.sheet.place(row)):
                cell = layout.cells(row)[column.price]
        except FileError as error:  # Yahoo puts a short row for a dividend beside the day's prices.
            ragged.setdefault(time, error)
            continue
        if is_blank(cell):
            continue
        try:
            with located(layout.sheet.place(row, asset)):
                price = dialect.number(cell)
            with located(layout.sheet.place(row)):
                if prices.setdefault(time, price) != price:
                    raise ValueError(
                        f"{row.cells[column.date]} appears twice, with different prices"
                    )
        except FileError as error:
            prices[time] = error
    known = ragged | prices
    times = sorted(known)
    return Series(str(layout.sheet.path), times, [known[time] for time in times], unread)
