"""Terms cut into calendar periods, and the past prices of those."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxasian._base.checks import require_one_of
from jaxasian._base.labels import Labelled, split
from jaxasian._contracts.dates import as_day, closed_days
from jaxasian._contracts.schedules import first_and_last

PERIODS = {"month": 1, "quarter": 3, "year": 12}
"""The months in each."""


def cut_term(start: Any, end: Any, every: str) -> dict[str, tuple[Any, Any]]:
    """Name the calendar periods of a term, and find the first and the last day of each in it."""
    require_one_of("every", every, PERIODS)
    (first, last), size, spans = first_and_last(start, end), PERIODS[every], {}
    if last < first:
        raise ValueError(f"end is {last}, before the start, {first}")
    low, high = (int(day.astype("M8[M]").astype(int)) for day in (first, last))
    for month in range(low - low % size, high + 1, size):
        begins, following = np.array([month, month + size], "M8[M]").astype("M8[D]")
        year, number = divmod(month, 12)
        suffix = {1: f"-{number + 1:02}", 3: f"-Q{number // 3 + 1}", 12: ""}[size]
        ends = min(following - np.timedelta64(1, "D"), last)
        spans[f"{1970 + year}{suffix}"] = max(begins, first).item(), ends.item()
    return spans


def fixings_on(dates: np.ndarray, today: np.datetime64, history: Any) -> Labelled | None:
    """Look up the prices on the past `dates`, and those of today if they are there."""
    if not (needed := dates[dates <= today]).size:
        return None
    if isinstance(history, Mapping) and not any(map(_is_date, history)) and history:
        history = split("fixings", history)  # It has a column for each asset.
    if isinstance(history, Mapping | None):
        days, table = list(history or ()), split("fixings", list((history or {}).values()))
    else:
        table = split("fixings", history)
        days = list(table.labels(0) or ())
    known = {as_day("fixings", day): row for row, day in enumerate(days)}
    values = np.asarray(table.values, float)
    known = {day: row for day, row in known.items() if np.isfinite(values[row]).all()}
    if missing := [day for day in needed if day not in known and day < today]:
        raise ValueError(f"fixings has no prices for {missing[0]}, which is a past fixing date")
    rows = [known[day] for day in needed if day in known]
    return Labelled(values[rows], (None, *table.axes[1:])) if rows else None


def _is_date(key: Any) -> bool:
    return isinstance(key, datetime.date | np.datetime64) or str(key)[:4].isdigit()


def business_days_later(day: np.datetime64, count: float, holidays: Any) -> np.datetime64:
    """The day that is so many business days after another."""
    if not (0 <= count <= 1000 and count % 1 == 0):
        raise ValueError(f"payment_lag is {count:g}: give a whole number of business days")
    closed = closed_days(holidays, day + np.array([0, 2 * count], "i8").astype("m8[D]"))
    return np.busday_offset(day, int(count), "preceding", holidays=closed) if count else day
