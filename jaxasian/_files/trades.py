"""The contract of a trade file, and the trades of a book file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment, looks_like_value, timestamp
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.dates import warn_of_dropped_hours, warn_of_shifted_days
from jaxasian._files.document import Section, text
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS, Row, Sheet, read_sheet
from jaxasian._files.text import FileError, canonical, located, suggestion

_COLUMNS = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")
_TOLERANCES = "atol", "rtol"


class BookRow(NamedTuple):
    """A trade, or why its row could not be read."""

    name: str
    place: str
    quantity: float
    option: AsianBasket | FileError
    tolerance: tuple[float | None, float | None] = None, None


def read_contract(file: MarketFile) -> AsianBasket:
    """The `[contract]` of a trade file."""
    section = file.top.section("contract")
    section.allow("times", "strike", "weights", "time_weights", "kind", "average", "payment")
    moments = _schedule(section, file)
    _warn_of_times_of_day(file.top)
    with section.at():
        file.require_within_limit(len(moments), len(file.assets))
        return _contract(
            file,
            moments,
            section.get("payment", section.moment, None),
            strike=section.get("strike", section.number),
            weights=section.get("weights", lambda x: section.numbers(x, file.assets, 0.0), None),
            time_weights=section.get("time_weights", section.numbers, None),
            kind=canonical(section.get("kind", text, "call")),
            average=canonical(section.get("average", text, "arithmetic")),
        )


def _warn_of_times_of_day(top: Section) -> None:
    """A fixing later today would count as due now, since files keep only the date."""
    times = top.table["contract"]["times"]
    given = times.values() if isinstance(times, dict) else np.ravel(np.array(times, dtype=object))
    today, *stamps = (
        timestamp(x, top.dialect) if isinstance(x, str) else x
        for x in (top.table.get("valuation_date"), *given)
    )
    remedy = "give the times in years to keep them"
    warn_of_dropped_hours(f"{top.path}: contract.times", stamps, today, remedy)
    warn_of_shifted_days(f"{top.path}: contract.times", stamps)


def _schedule(contract: Section, file: MarketFile) -> list[Moment]:
    if not isinstance(contract.table.get("times"), dict):
        return list(contract.get("times", contract.moments))
    span = contract.section("times").allow("start", "end", "count")
    start, end = span.get("start", span.moment), span.get("end", span.moment)
    with span.at():
        return file.calendar.schedule(start, end, span.get("count", span.number, None))


def _contract(
    file: MarketFile, moments: Sequence[Moment], payment: Moment | None, **terms: Any
) -> AsianBasket:
    times = file.calendar.times(moments)
    # Weights of a wrong shape are left for the contract to refuse, in its own words.
    used = np.ones((len(times), len(file.assets)), bool)
    weights = np.asarray(terms["weights"], dtype=object)
    if weights.shape in (used.shape, used.shape[1:]):
        used &= weights != 0
    time_weights = np.asarray(terms.get("time_weights"), dtype=object)
    if time_weights.shape == used.shape[:1]:
        used &= (time_weights != 0)[:, None]
    file.require_correlations(np.array(used[np.array(times) > 0].any(axis=0)))
    option = AsianBasket(
        times,
        fixings=file.history.fixings(moments, times, used),
        payment_time=None if payment is None else file.calendar.time(payment),
        **terms,
    )
    option.check_shapes(len(file.assets))
    return option


def read_book(path: Path, file: MarketFile, encoding: str | None = None) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""

    def is_header(cells: list[str]) -> bool:
        return len(set(map(canonical, cells)) & set(_COLUMNS)) >= 2

    sheet = read_sheet(path, is_header, "trade, strike and end", encoding)
    names, assets = list(map(canonical, sheet.header.cells)), list(map(canonical, file.assets))
    sheet.require_distinct(filter(None, names))
    with located(sheet.place(sheet.header)):
        for name, written in zip(names, sheet.header.cells, strict=True):
            if name in _COLUMNS and name in assets:
                raise ValueError(f"{written!r} is both a column and an asset: rename the asset")
            # To skip a misspelt `kind` or asset would be to misprice.
            if name not in (*_COLUMNS, *_TOLERANCES, *TEXT_COLUMNS, *assets):
                known = (*_COLUMNS, *_TOLERANCES, *file.assets)
                raise ValueError(f"unknown column {written!r}; {suggestion(name, known)}")
        for name in ("trade", "strike", "end"):
            if name not in names:
                raise ValueError(f"the column {name!r} is missing")
    for row in sheet.above:
        cells = dict(zip(names, row.cells, strict=False))
        if all(looks_like_value(cells.get(name, "")) for name in ("strike", "end")):
            raise sheet.fault("this looks like a trade, but it is above the header: move it", row)
    rows = []
    for row in sheet.rows:
        name = dict(zip(names, row.cells, strict=False)).get("trade", "")
        try:
            with located(sheet.place(row)):
                rows.append(BookRow(name, sheet.place(row), *_trade(sheet, row, names, file)))
        except FileError as error:
            rows.append(BookRow(name, sheet.place(row), 0.0, error))
    return rows


def _trade(
    sheet: Sheet, row: Row, names: list[str], file: MarketFile
) -> tuple[float, AsianBasket, Any]:
    cells = dict(zip(names, sheet.cells(row), strict=True))
    number, moment = sheet.dialect.number, sheet.dialect.moment

    def get(column: str, read: Callable[[str], Any], *default: Any) -> Any:
        cell = cells.get(canonical(column), "")
        with located(sheet.place(row, column)):
            if not cell and not default:
                raise ValueError("the cell is empty")
            return read(cell) if cell else default[0]

    def positive(cell: str) -> float:
        if (value := number(cell)) <= 0:
            raise ValueError(f"{cell} is not a positive tolerance")
        return value

    weights = None
    if any(canonical(asset) in cells for asset in file.assets):
        weights = [get(asset, number, 0.0) for asset in file.assets]
        if not any(weights):
            raise ValueError("no asset has a weight")
    end = get("end", moment)
    moments = file.calendar.schedule(get("start", moment, end), end, get("count", number, None))
    file.require_within_limit(len(moments), int(np.count_nonzero(weights or file.assets)))
    option = _contract(
        file,
        moments,
        get("payment", moment, None),
        strike=get("strike", number),
        weights=weights,
        kind=get("kind", canonical, "call"),
        average=get("average", canonical, "arithmetic"),
    )
    # An asset that happens to have the name of a tolerance keeps its column.
    own = [name not in map(canonical, file.assets) for name in _TOLERANCES]
    tolerance = tuple(
        get(x, positive, None) if y else None for x, y in zip(_TOLERANCES, own, strict=True)
    )
    return get("quantity", number) if "quantity" in cells else 1.0, option, tolerance
