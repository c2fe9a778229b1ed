"""Terms cut into calendar periods, and the past prices of those."""

import datetime
import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.checks import require_one_of
from jaxasian._base.labels import Labelled, split
from jaxasian._base.names import Names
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


class PastPrices(NamedTuple):
    """A user's history of prices, in which a bad row matters only if its date is needed.

    Attributes:
        rows: For each day, the different sets of prices that are given for it in full.
        assets: The labels of the prices within a row, if they have any.
    """

    rows: dict[np.datetime64, set[tuple[float, ...]]]
    assets: Names | None

    @classmethod
    def read(cls, history: Any) -> "PastPrices":
        """Read a pandas Series or frame, a dictionary by date or by asset, or None."""
        if isinstance(history, Mapping) and not any(map(_is_date, history)) and history:
            history = split("fixings", history)  # It has a column for each asset.
        if isinstance(history, Mapping | None):
            days, table = list(history or ()), split("fixings", list((history or {}).values()))
        else:
            table = split("fixings", history)
            days = list(table.labels(0) or ())
        rows: dict[np.datetime64, set[tuple[float, ...]]] = defaultdict(set)
        for day, cells in zip(days, np.asarray(table.values, object) if days else (), strict=True):
            prices = tuple(map(_price, np.ravel(cells)))
            rows[as_day("fixings", day)] |= {prices} if np.isfinite(prices).all() else set()
        return cls(dict(rows), table.axes[1] if len(table.axes) > 1 else None)

    def on(self, dates: np.ndarray, today: np.datetime64) -> Labelled | None:
        """Look up the prices on the past `dates`, and those of today if they are there."""
        found: list[tuple[float, ...]] = []
        for day in dates[dates <= today]:
            given = self.rows.get(day, set())
            if len(given) > 1:
                raise ValueError(f"fixings has {day} twice, with different prices: keep one")
            if not given and day < today:
                raise ValueError(f"fixings has no prices for {day}, which is a past fixing date")
            found += given
        if not found:
            return None
        table = np.array(found)
        plain = self.assets is None and table.shape[1] == 1
        return Labelled(table[:, 0], (None,)) if plain else Labelled(table, (None, self.assets))


class PaidFixings(NamedTuple):
    """The fixings of periods that have been paid, which only a barrier still needs.

    Attributes:
        times: The times of those that are known.
        prices: A row for each of them.
        assets: The labels of the prices within a row, if they have any.
        unknown: The first date whose prices are not known, if there is one.
    """

    times: tuple[float, ...]
    prices: tuple[tuple[float, ...], ...]
    assets: Names | None
    unknown: str | None

    @classmethod
    def of(cls, dates: np.ndarray, times: np.ndarray, history: PastPrices) -> "PaidFixings":
        """Keep what the history says of some past dates."""
        rows = [history.rows.get(day, set()) for day in dates]
        known = np.array([len(x) == 1 for x in rows])
        prices = tuple(x for given in itertools.compress(rows, known) for x in given)
        unknown = None if known.all() else str(dates[known.argmin()])
        return cls(tuple(times[known].tolist()), prices, history.assets, unknown)


class PeriodNames(tuple):
    """The names of the periods that are left of a term, with the fixings of those that are `paid`.

    They equal a plain tuple of the same names. So the structure of a `Strip` is the one that stored
    exports expect, while `jit` still tells two histories apart.
    """

    paid: PaidFixings

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and getattr(other, "paid", self.paid) == self.paid

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def _price(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):  # It is None, pandas' NA, or a word such as "n/a".
        return np.nan


def _is_date(key: Any) -> bool:
    return isinstance(key, datetime.date | np.datetime64) or str(key)[:4].isdigit()


def business_days_later(day: np.datetime64, count: float, holidays: Any) -> np.datetime64:
    """The day that is so many business days after another."""
    if not (0 <= count <= 1000 and count % 1 == 0):
        raise ValueError(f"payment_lag is {count:g}: give a whole number of business days")
    closed = closed_days(holidays, day + np.array([0, 2 * count], "i8").astype("m8[D]"))
    return np.busday_offset(day, int(count), "preceding", holidays=closed) if count else day
