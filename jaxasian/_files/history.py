"""Past prices, read from CSV files so that a bad cell matters only to a trade that needs it."""

import bisect
import dataclasses
import datetime
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._base.spelling import Dialect, Moment, timestamp
from jaxasian._contracts.dates import warn_of_shifted_days
from jaxasian._files.calendar import Calendar
from jaxasian._files.layouts import HistoryLayout, PriceColumn, read_layout
from jaxasian._files.sheets import Row, is_blank
from jaxasian._files.text import FileError, located

_SAME_TIME = 1e-6
"""Half a minute in years. Times in files are rounded, so those this close are the same."""


class DatedRows(NamedTuple):
    """The rows of a history, sorted by the time that one column of dates gives them."""

    times: Sequence[float] = ()
    rows: Sequence[Row] = ()
    unread: FileError | None = None
    """The first row of prices that could not be placed in time, which may be a missing one."""
    moments: Mapping[float, Moment] = {}
    """The date, or the time as it is written, at each of the times."""

    def at(self, time: float) -> Sequence[Row]:
        """The rows of a time."""
        first = bisect.bisect_left(self.times, time - _SAME_TIME)
        return self.rows[first : bisect.bisect_right(self.times, time + _SAME_TIME, first)]


class _Prices(dict[float, float | None]):
    """Prices by time, each of which is read when it is first asked for. It can be pickled."""

    def __init__(self, read: Callable[[float], float | None] | None = None) -> None:
        self._read = read

    def __missing__(self, time: float) -> float | None:
        return self.setdefault(time, self._read(time) if self._read else None)


class Series(NamedTuple):
    """The past prices of one asset. A cell is read only when a trade needs it."""

    source: str
    prices: _Prices = _Prices()
    unread: FileError | None = None
    moments: Mapping[float, Moment] = {}
    has_column: bool = False

    def at(self, time: float) -> float | None:
        """The price at a time, or None if there is none. It raises if the cell cannot be read."""
        return self.prices[time]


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
        rows, missing, names = [], [], list(self.series)
        for moment, time, needed in zip(moments, times, used, strict=True):
            if time > 0:
                break
            assets = list(itertools.compress(names, needed.tolist()))
            prices = {asset: self.series[asset].at(time) for asset in assets}
            if time == 0 and all(price is None for price in prices.values()):
                for fault in {str(x) for asset in assets if (x := self.series[asset].unread)}:
                    warn(f"{fault}; today's fixing is taken to be the spot")
                break
            missing += [(asset, moment) for asset, price in prices.items() if price is None]
            rows.append([prices.get(asset, 1.0) for asset in self.series])
        if missing:
            asset, moment = missing[0]
            source, _, unread, *_ = self.series[asset]
            hint = f"; perhaps because of {unread}" if unread else ""
            raise ValueError(f"the fixing of {asset} on {moment} is missing from {source}{hint}")
        return np.array(rows) if rows else None


def read_series(
    path: Path, assets: Sequence[str], calendar: Calendar, encoding: str | None, *, own: bool
) -> dict[str, Series]:
    """Read the prices of `assets` from one file. An asset's `own` file need not name it."""
    layout = read_layout(path, assets, encoding, own=own)
    dialect = layout.dialect()
    dates = {column.date for column in layout.columns.values() if isinstance(column, PriceColumn)}
    placed = {date: _place_rows(layout, date, dialect, calendar) for date in dates}
    series = {}
    for asset in assets:
        column = layout.columns.get(asset, "it has no column for this asset")
        if isinstance(column, str):
            series[asset] = Series(f"{path}: {column}")
        else:
            dated = placed[column.date]
            price = functools.partial(_price, layout, asset, column, dialect, dated)
            series[asset] = Series(str(path), _Prices(price), dated.unread, dated.moments, True)
    return series


def _place_rows(
    layout: HistoryLayout, date: int, dialect: Dialect, calendar: Calendar
) -> DatedRows:
    @functools.cache
    def read(cell: str) -> tuple[float, datetime.datetime | None]:
        moment = dialect.moment(cell)
        moments[time := calendar.place(moment)] = moment
        return time, timestamp(cell, dialect)

    rows, stamps, unread, moments = [], [], None, dict[float, Moment]()
    for row in layout.rows:
        try:
            time, stamp = read(row.cells[date] if date < len(row.cells) else "")
        except ValueError as error:  # A footer or a note is no fault.
            if unread is None and layout.holds_prices(row, date):
                unread = layout.sheet.fault(str(error), row)
        else:
            rows.append((time, row))
            stamps.append(stamp)
    warn_of_shifted_days(str(layout.sheet.path), stamps)
    rows.sort(key=lambda pair: pair[0])
    return DatedRows([time for time, _ in rows], [row for _, row in rows], unread, moments)


def _price(
    layout: HistoryLayout,
    asset: str,
    column: PriceColumn,
    dialect: Dialect,
    dated: DatedRows,
    time: float,
) -> float | None:
    rows, price = list(filter(column.applies_to, dated.at(time))), None
    # Yahoo puts a short row for a dividend beside the day's prices, so those count only if alone.
    ragged = [row for row in rows if len(row.cells) != layout.width]
    for row in rows:
        if row not in ragged and not is_blank(cell := row.cells[column.price]):
            with located(layout.sheet.place(row, asset)):
                earlier, price = price, dialect.number(cell)
            if earlier not in (None, price):
                twice = f"{row.cells[column.date]} appears twice, with different prices"
                raise layout.sheet.fault(twice, row)
    if price is None and ragged:
        with located(layout.sheet.place(ragged[0])):
            layout.cells(ragged[0])
    return price
