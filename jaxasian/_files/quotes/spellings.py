"""Expiries, the time of the quotes and the names of contracts, as vendors spell them."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Dialect, Moment, timestamp
from jaxasian._contracts.dates import BUSINESS, DAY_COUNTS
from jaxasian._files.calendar import Calendar

_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|days?|w|wks?|weeks?|m|mo|months?|y|yrs?|years?) ?")
_ZONES = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "pst": -8, "pdt": -7, "cet": 1, "cest": 2}
_EPOCH = re.compile(r"(1\d{9}|2\d{9})(\d{3}){0,3}(\.0*)?")
_CONTRACTS = (
    re.compile(r"(?P<root>\w+)-(?P<day>\d{1,2}[A-Z]{3}\d\d)-(?P<strike>[\d.]+)-(?P<side>[CP])"),
    re.compile(r"(?:O:)?(?P<root>[A-Z.]+\d?) *(?P<day>\d{6})(?P<side>[CP])(?P<strike>\d+)(-\w+)?"),
)
_LABELLED = re.compile(r"([a-z][a-z _]*?) *(?::|=|(?<=as of) ) *(.*)", re.IGNORECASE)


class OptionSymbol(NamedTuple):
    """The parts of an option's name, as the cells of columns would spell them."""

    symbol: str
    expiry: str
    strike: str
    type: str


def contract(text: str) -> OptionSymbol | None:
    """Read a name like `BTC-13MAR26-61000-C` or the OCC's `NVDA250110C00050000`, or return None."""
    if match := _CONTRACTS[0].fullmatch(text.upper()):
        return OptionSymbol(*match.group("root", "day", "strike", "side"))
    if match := _CONTRACTS[1].fullmatch(text.upper()):
        return OptionSymbol(
            match["root"], f"20{match['day']}", f"{match['strike']}e-3", match["side"]
        )
    return None


def instant(text: str, dialect: Dialect) -> datetime.date | None:
    """Read a date, with its time of day and zone if it has them, or return None."""
    text = re.sub(r"\s+at\s+|\s*@\s*", " ", text.strip().casefold())
    if match := _EPOCH.fullmatch(text):
        return datetime.datetime.fromtimestamp(int(match[1]), datetime.UTC)
    hours = None
    if match := re.search(rf" ({'|'.join(_ZONES)}|et)$", text):
        text, hours = text[: match.start()], _ZONES.get(match[1])
    stamp = timestamp(text, dialect)
    if stamp is None or stamp.time() == datetime.time():  # Programs give every date a midnight.
        return dialect.date(text)
    zone = stamp.tzinfo if hours is None else datetime.timezone(datetime.timedelta(hours=hours))
    return stamp.replace(tzinfo=zone)


def day_of(moment: datetime.date) -> datetime.date:
    """Drop any time of day."""
    return moment.date() if isinstance(moment, datetime.datetime) else moment


def tenor(text: str) -> tuple[float, float] | None:
    """Read a tenor like `3M`, `1Y6M` or `ON` as months and days, or return None."""
    text = re.sub(r"^o/?n$", "1d", text.strip().casefold())
    if not re.fullmatch(f"(?:{_TENOR.pattern})+", text):
        return None
    sizes = dict.fromkeys("dwmy", 0.0) | {x[2][0]: float(x[1]) for x in _TENOR.finditer(text)}
    return 12 * sizes["y"] + sizes["m"], 7 * sizes["w"] + sizes["d"]


def years_to(text: str, dialect: Dialect, calendar: Calendar) -> float:
    """Read an expiry as a time in years: a date with any time of day, a tenor, or that time."""
    moment: Moment
    if (span := tenor(text)) is not None:
        if calendar.today is None or span[0] % 1 or span[1] % 1:
            return span[0] / 12 + span[1] / 365
        month = np.datetime64(calendar.today, "M") + np.timedelta64(int(span[0]), "M")
        first, after = (month + np.arange(2).astype("m8[M]")).astype("M8[D]").tolist()
        days = min(calendar.today.day, (after - first).days) - 1 + span[1]
        moment = first + datetime.timedelta(days)
    else:
        moment = instant(text, dialect) or dialect.moment(text)
    if (
        calendar.today is not None
        and calendar.day_count == BUSINESS
        and isinstance(moment, datetime.date)
    ):
        return float(calendar.business_years([day_of(moment)])[0])
    if type(moment) is datetime.date and calendar.expiry_clock is not None:
        moment = datetime.datetime.combine(moment, calendar.expiry_clock)
    if not isinstance(moment, datetime.datetime) or calendar.today is None:
        return calendar.time(day_of(moment) if isinstance(moment, datetime.date) else moment)
    now = datetime.datetime.combine(calendar.today, calendar.clock or datetime.time())
    if now.tzinfo is None or moment.tzinfo is None:
        now = now.replace(tzinfo=moment.tzinfo)
    return (moment - now) / datetime.timedelta(DAY_COUNTS[calendar.day_count])


def title_facts(rows: list[list[str]]) -> dict[str, str]:
    """Find the cells above a header that are like `Last: 150.28`, or a label and then a value."""
    facts = {}
    for cells in filter(None, rows):
        for cell, following in zip(cells, [*cells[1:], ""], strict=True):
            match = _LABELLED.fullmatch(cell)
            label, value = (match[1], match[2] or following) if match else (cell, following)
            facts[label] = value
    return facts
