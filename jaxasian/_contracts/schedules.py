"""Schedules of fixing dates, as term sheets write them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxasian._base.checks import require_one_of
from jaxasian._base.spelling import period_of
from jaxasian._contracts.dates import as_day, business_days, roll_dates

MONTHS_APART = {"monthly": 1, "quarterly": 3, "semiannual": 6, "annual": 12}
FREQUENCIES = "daily", "weekly", *MONTHS_APART, "month-end"
_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")


def schedule(
    start: Any,
    end: Any = None,
    frequency: str = "daily",
    *,
    holidays: Any = (),
    roll: str = "following",
) -> np.ndarray:
    """List the fixing dates from `start` to `end`, both included, as an array of NumPy dates.

    Args:
        start: A date, or a period such as `"2027-03"`, `"Q1-27"` or `"Cal-27"` for its first day.
        end: A date, or a period for its last day. By default it is `start`.
        frequency: `"daily"` for every business day, or `"month-end"` for the last business day of
            each month. `"weekly"` repeats the weekday of `start`. `"monthly"`, `"quarterly"`,
            `"semiannual"` and `"annual"` repeat its day, or take the last of a shorter month.
        holidays: Dates or names of exchanges, as for `business_days`.
        roll: How a repeated date is moved off a closed day, as for `roll_dates`.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.schedule("2027-01", "2027-03", "month-end"))
        ['2027-01-29' '2027-02-26' '2027-03-31']
        >>> len(ja.schedule("2027-03", holidays=["2027-03-26"]))
        22
    """
    require_one_of("frequency", frequency, FREQUENCIES)
    first, last = first_and_last(start, end)
    dates = business_days(first, last, holidays=holidays)
    months = np.arange(first.astype("M8[M]"), last.astype("M8[M]") + _MONTH)
    month_ends = (months + _MONTH).astype("M8[D]") - _DAY
    if frequency == "month-end":
        dates = dates[np.isin(dates, roll_dates(month_ends, holidays=holidays, roll="preceding"))]
    elif frequency == "weekly":
        dates = roll_dates(np.arange(first, last + _DAY, 7 * _DAY), holidays=holidays, roll=roll)
    elif frequency in MONTHS_APART:
        days = np.minimum(months.astype("M8[D]") + (first - months[0].astype("M8[D]")), month_ends)
        days = days[:: MONTHS_APART[frequency]]
        dates = roll_dates(days[days <= last], holidays=holidays, roll=roll)
    if not dates.size:
        raise ValueError(f"there is no {frequency} fixing from {first} to {last}")
    return dates


def first_and_last(start: Any, end: Any) -> tuple[np.datetime64, np.datetime64]:
    """The first and the last day of a term whose ends are dates or periods."""
    end = start if end is None else end
    first, last = (period_of(start) or [start])[0], (period_of(end) or [end])[-1]
    return as_day("start", first), as_day("end", last)


def merge_legs(legs: Mapping[Any, tuple[float, Any]]) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
    """Put legs that each average over their own dates on one schedule.

    Args:
        legs: For each asset by name, its weight and its fixing dates or times.

    Returns:
        All dates in order, and the `weights` of an `AsianBasket` on them.

    Examples:
        >>> import jaxasian as ja
        >>> times, weights = ja.merge_legs({"Brent": (1, [0.1, 0.2]), "WTI": (-1, [0.2])})
        >>> print(times, weights["Brent"], weights["WTI"])
        [0.1 0.2] [0.5 0.5] [ 0. -1.]
    """
    own = {name: np.atleast_1d(dates) for name, (_, dates) in legs.items()}
    if empty := [name for name, dates in own.items() if not dates.size]:
        raise ValueError(f"the leg {empty[0]!r} has no dates: give it at least one")
    merged = np.unique(np.concatenate(list(own.values())))
    shares = {name: (dates == merged[:, None]).mean(axis=1) for name, dates in own.items()}
    return merged, {name: legs[name][0] * share + 0.0 for name, share in shares.items()}
