"""The moves of scenarios, from a history of prices."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._base.labels import listed
from jaxasian._base.notices import warn
from jaxasian._base.spelling import Moment
from jaxasian._files.history import Series, read_series
from jaxasian._files.market import MarketFile
from jaxasian._files.text import canonical, suggestion

Table = dict[Any, dict[Any, float]]
"""For each asset or futures contract, its move in each scenario by name."""


def historical_moves(
    files: Any, file: MarketFile, days: int, last: int | None, encoding: str | None
) -> Table:
    """The relative moves over so many of the dates on which all assets have prices."""
    synonyms = file.market.synonyms("spot")
    names = list(dict.fromkeys(str(x) for each in synonyms for x in each))
    series = file.history.series if files is None else _read_files(files, names, file, encoding)
    found = {name: x for name, x in series.items() if any(x.at(t) is not None for t in _past(x))}
    chosen = {str(x[0]): next((y for y in map(str, x) if y in found), None) for x in synonyms}
    if not (used := {name: found[name] for name in chosen.values() if name is not None}):
        telling = max(series.values(), key=lambda x: (bool(x.unread), x.has_column))
        raise ValueError(f"no past prices are in {telling.unread or telling.source}")
    if missing := [name for name, own in chosen.items() if own is None]:
        warn(f"the history has no prices of {listed(missing)}, which therefore do not move")
    for fault in {str(x.unread) for x in used.values() if x.unread}:
        warn(f"{fault}; the moves pass over any such row")
    moments, prices = _common_dates(list(used.values()), days, last)
    with np.errstate(all="ignore"):  # A move from a price that is not positive has no meaning.
        moves = np.where(prices[:-days] > 0, prices[days:] / prices[:-days] - 1, np.nan)
    columns = dict(zip(used, moves.T.tolist(), strict=True))
    return {
        name: dict(zip(moments[days:], columns.get(own or "", [0.0] * len(moves)), strict=True))
        for name, own in chosen.items()
    }


def _read_files(
    files: Any, names: list[str], file: MarketFile, encoding: str | None
) -> dict[str, Series]:
    # Without a valuation date, every date is past.
    calendar = file.calendar._replace(today=file.calendar.today or datetime.date.max)
    known, found = {canonical(x): x for x in names}, dict[str, Series]()
    if isinstance(files, Mapping):
        for name, path in files.items():
            if (own := known.get(canonical(name))) is None:
                raise ValueError(f"{name!r} is not an asset; {suggestion(name, names)}")
            found |= read_series(Path(path), [own], calendar, encoding, own=True)
        return found
    for path in files if isinstance(files, list | tuple) else [files]:
        series = read_series(Path(path), names, calendar, encoding, own=False)
        found = series | {name: x for name, x in found.items() if any(map(x.at, x.moments))}
    return found


def _past(series: Series) -> list[float]:
    return [time for time in series.moments if time <= 0]


def _common_dates(
    series: Sequence[Series], days: int, last: int | None
) -> tuple[list[Moment], np.ndarray]:
    """The latest dates that all have prices on, and those. Earlier cells are not even read."""
    moments = {time: x.moments[time] for x in series for time in _past(x)}
    rows, partial = dict[Moment, list[Any]](), 0
    for time in sorted(moments, reverse=True):
        prices = [x.at(time) for x in series]
        partial += None in prices and any(x is not None for x in prices)
        rows |= {} if None in prices else {moments[time]: prices}
        if last is not None and len(rows) == last + days:
            break
    if len(rows) < days + (last or 1):
        raise ValueError(
            f"{series[0].source}: there are {len(rows)} past dates with prices of all assets, and "
            f"{days + (last or 1)} are needed"
        )
    if partial:
        warn(f"{partial} dates of the history lack some prices, so the moves pass over them")
    return list(rows)[::-1], np.array(list(rows.values())[::-1])
