"""CSV files of fixings and correlations, whose columns are labelled by asset name."""

import bisect
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._files.calendar import Calendar
from jaxasian._files.sheets import Row, Sheet, read_sheet
from jaxasian._files.text import canonical, located

_SAME_TIME = 1e-6  # Half a minute, in years: times in files are rounded.


class History(NamedTuple):
    """Past prices by time, NaN where a cell is empty."""

    source: str
    assets: Sequence[str]
    times: list[float]
    prices: np.ndarray

    def fixings(
        self, moments: Sequence[Moment], times: Sequence[float], used: np.ndarray
    ) -> np.ndarray | None:
        """A row for each past date, and for today once its prices are in.

        Only the `used` entries of the `(N, M)` table have to be known.
        """
        rows = []
        for moment, time, needed in zip(moments, times, used, strict=True):
            if time > 0:
                break
            place = bisect.bisect_left(self.times, time - _SAME_TIME)
            found = place < len(self.times) and self.times[place] <= time + _SAME_TIME
            row = self.prices[place] if found else np.full(len(self.assets), np.nan)
            missing = np.isnan(row) & needed
            if time == 0 and (missing == needed).all():
                break
            if missing.any():
                asset = self.assets[int(missing.argmax())]
                raise ValueError(f"the fixing of {asset} on {moment} is missing from {self.source}")
            rows.append(np.where(needed, row, 1.0))
        return np.array(rows) if rows else None


def read_history(
    path: Path, assets: Sequence[str], calendar: Calendar, encoding: str | None
) -> History:
    """A column of dates or times, in any order, and one for each asset; others are ignored."""
    sheet, columns = _read(path, assets, encoding)
    names = [canonical(name) for name in sheet.header.cells]
    when = next((i for i, name in enumerate(names) if name in ("date", "time")), 0)
    history: dict[float, np.ndarray] = {}
    for row in sheet.rows:
        with located(sheet.place(row)):
            cells = sheet.cells(row)
            time = calendar.time(sheet.dialect.moment(cells[when]))
            prices = np.array([_cell(sheet, row, column) for column in columns])
            if not np.array_equal(history.setdefault(time, prices), prices, equal_nan=True):
                raise ValueError(f"{cells[when]} appears twice, with different prices")
    times = sorted(history)
    return History(str(path), assets, times, np.array([history[time] for time in times]))


def read_correlation(path: Path, assets: Sequence[str], encoding: str | None) -> np.ndarray:
    """A matrix with names along the top and down the first column; one triangle is enough."""
    sheet, columns = _read(path, assets, encoding)
    rows: dict[str, Row] = {}
    first = canonical(assets[0])
    label = next((i for r in sheet.rows for i, x in enumerate(r.cells) if canonical(x) == first), 0)
    for row in sheet.rows:
        with located(sheet.place(row)):
            if rows.setdefault(canonical(sheet.cells(row)[label]), row) is not row:
                raise ValueError(f"{row.cells[label]!r} appears twice")
    with located(path):
        for asset, column in zip(assets, columns, strict=True):
            if column is None or canonical(asset) not in rows:
                raise ValueError(
                    f"{asset!r} is missing: name it in the header and the first column"
                )
        matrix = np.array([[_cell(sheet, rows[canonical(a)], c) for c in columns] for a in assets])
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        if np.isnan(matrix).any():
            first, second = (assets[i] for i in np.argwhere(np.isnan(matrix))[0])
            raise ValueError(f"the correlation of {first} and {second} is missing")
    return matrix


def _read(
    path: Path, assets: Sequence[str], encoding: str | None
) -> tuple[Sheet, list[int | None]]:
    wanted = [canonical(asset) for asset in assets]
    sheet = read_sheet(
        path,
        lambda names: len(names) > 1 and not names.isdisjoint(wanted),
        f"the assets' names, such as {assets[0]!r}, after a column of labels",
        encoding,
    )
    places = {canonical(name): place for place, name in enumerate(sheet.header.cells)}
    return sheet, [places.get(name) for name in wanted]


def _cell(sheet: Sheet, row: Row, column: int | None) -> float:
    if column is None or row.cells[column].casefold() in ("", "-", "na", "n/a", "#n/a", "nan"):
        return np.nan
    with located(sheet.place(row, sheet.header.cells[column])):
        return sheet.dialect.number(row.cells[column])
