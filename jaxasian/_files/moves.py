"""The moves of scenarios, from a history of prices or from a table that lists them."""

import datetime
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._base.labels import listed
from jaxasian._base.notices import warn
from jaxasian._base.spelling import Moment, looks_like_value
from jaxasian._files.history import Series, read_series
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS, is_blank, read_sheet
from jaxasian._files.text import canonical, located, suggestion
from jaxasian._markets.market import Market

Table = dict[Any, dict[Any, float]]
"""For each asset or futures contract, its move in each scenario by name."""

_A_VOLATILITY = re.compile(r"(?:vol|volatility)(?:_(.+))?|(.+)_(?:vol|volatility)")
_SCENARIO_COLUMNS = "", "scenario", "name", "date"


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
        first = next(iter(series.values()))
        raise ValueError(f"no past prices are in {first.unread or first.source}")
    if missing := [name for name, own in chosen.items() if own is None]:
        warn(f"the history has no prices of {listed(missing)}, which therefore do not move")
    for fault in {str(x.unread) for x in used.values() if x.unread}:
        warn(f"{fault}; that row is left out")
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


def listed_moves(path: Path, market: Market, encoding: str | None) -> tuple[Table, Table]:
    """The moves of the spots and of the volatilities in a table with a row for each scenario.

    A column is named after an asset, or like `vol WTI`. Those named `spot` and `vol` serve all
    others. What has no column, or an empty cell, does not move.
    """
    synonyms = {field: market.synonyms(field) for field in ("spot", "vol")}
    known = {x: {canonical(str(y)) for names in synonyms[x] for y in names} for x in synonyms}

    def meaning(heading: str) -> tuple[str, str] | None:
        if (name := canonical(heading)) in known["spot"] or name == "spot":
            return "spot", name if name in known["spot"] else ""
        match = _A_VOLATILITY.fullmatch(name)
        own = match and (match[1] or match[2] or "")
        return ("vol", own) if own is not None and own in {"", *known["vol"]} else None

    wanted = "a column for each asset that moves, or one named spot"
    sheet = read_sheet(
        path,
        lambda cells: (
            any(map(meaning, cells))
            and not any(looks_like_value(x) and not meaning(x) for x in cells)
        ),
        wanted,
        encoding,
    )
    headings, columns = sheet.header.cells, {}
    for place, heading in enumerate(headings):
        if (found := meaning(heading)) in columns:
            raise sheet.fault(f"the column {heading!r} appears twice")
        if found:
            columns[found] = place
        elif canonical(heading) not in (*_SCENARIO_COLUMNS, *TEXT_COLUMNS) and place:
            hint = suggestion(heading, [str(x[0]) for x in synonyms["spot"]])
            raise sheet.fault(f"unknown column {heading!r}; {hint}")
    rows: dict[Any, list[float]] = {}
    for row in sheet.rows:
        with located(sheet.place(row)):
            cells = sheet.cells(row)
            if (name := f"row {row.line}" if meaning(headings[0]) else cells[0]) in rows:
                raise ValueError(f"the scenario {name!r} appears twice")
            rows[name] = [
                sheet.dialect.number(x) if i in columns.values() and not is_blank(x) else 0.0
                for i, x in enumerate(cells)
            ]
    if not rows:
        raise sheet.fault("there is no scenario under the header")

    def table(field: str) -> Table:
        stress, found = np.asarray(getattr(market.stress(), field)), {}
        for names, moves_with_all in zip(synonyms[field], stress != 0, strict=True):
            keys = [
                (field, x) for x in (*map(canonical, map(str, names)), *[""] * int(moves_with_all))
            ]
            place = next((columns[x] for x in keys if x in columns), None)
            found[names[0]] = {x: 0.0 if place is None else y[place] for x, y in rows.items()}
        return found

    return table("spot"), table("vol")
