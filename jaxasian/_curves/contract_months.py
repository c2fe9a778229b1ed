"""The months that the names of futures contracts spell, and the order that they must be in."""

import datetime
import math
import re
from typing import Any

import numpy as np

from jaxasian._base.names import Names
from jaxasian._base.spelling import month_number, month_of

_CODES = "FGHJKMNQUVXZ"
"""The exchanges' letters for January to December."""
_SLACK = 4.5
"""The months by which two names may lie further apart than their contracts' expiries."""


def require_in_order(source: str, names: Names, expiries: np.ndarray) -> None:
    """Raise if names that spell months, or count contracts, disagree with increasing expiries."""
    months = _counted(names) or [month_count(name) for name in names]
    if None in months:
        return
    for i, gap in enumerate(12 * np.diff(expiries)):
        (first, cycle), (second, other) = months[i : i + 2]
        if cycle != other:
            continue
        # Without a whole year, the second is taken to be the next month of that name.
        if (second - first) % cycle > gap + _SLACK if cycle else second < first:
            raise ValueError(
                f"{source} lists {names[i]!r} before {names[i + 1]!r}, but the expiries are in "
                "increasing order: list the contracts from the nearest to the furthest"
            )


def same_month(first: Any, second: Any) -> bool:
    """Whether two names spell one month, as far as both tell its year."""
    if None in (months := [month_count(first), month_count(second)]):
        return False
    (a, cycle), (b, other) = months  # type: ignore[misc]
    return (a - b) % (math.gcd(cycle, other) or 1200) == 0


def _counted(names: Names) -> list[Any] | None:
    """The places of names that are one stem and a number, like `CL1` and `CL2`."""
    matches = [re.fullmatch(r"(\D+)(\d\d?)", str(name)) for name in names]
    if (
        all(matches)
        and len({match[1] for match in matches if match}) == 1
        and not month_count(names[0])
    ):
        return [(int(match[2]), 0) for match in matches if match]
    return None


def month_count(name: Any) -> tuple[int, int] | None:
    """Count the months up to a name, with the period after which that count repeats, or 0."""
    name = getattr(name, "start_time", name)  # A pandas Period.
    if isinstance(name, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", name):
        name = name[:7]
    if isinstance(day := (month_of(name) or [name])[0], datetime.date):
        return 12 * day.year + day.month, 0
    if month := month_number(str(name)):
        return month, 12
    if code := re.fullmatch(rf"(?:[A-Z]{{2,3}} ?)?([{_CODES}])(\d|\d\d|\d{{4}})", str(name)):
        years = 10 ** len(code[2])
        return 12 * int(code[2]) + _CODES.index(code[1]) + 1, 12 * years * (years == 10)
    return None
