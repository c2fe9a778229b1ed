"""The contract of a trade file, and the trades of a book file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.contracts import AsianBasket
from jaxasian._files.document import Section, text
from jaxasian._files.market import MarketFile
from jaxasian._files.sheets import TEXT_COLUMNS, Row, Sheet, read_sheet
from jaxasian._files.text import FileError, canonical, located, suggestion

_COLUMNS = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")


class BookRow(NamedTuple):
    """A trade, or why its row could not be read."""

    name: str
    place: str
    quantity: float
    option: AsianBasket | FileError


def read_contract(file: MarketFile) -> AsianBasket:
    """The `[contract]` of a trade file."""
    section = file.top.section("contract")
    section.allow("times", "strike", "weights", "time_weights", "kind", "average", "payment")
    moments = _schedule(section, file)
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
    option = AsianBasket(
        times,
        fixings=file.history.fixings(moments, times, used),
        payment_time=None if payment is None else file.calendar.time(payment),
        **terms,
    )
    option._check_shapes(len(file.assets))
    return option


def read_book(path: Path, file: MarketFile, encoding: str | None = None) -> list[BookRow]:
    """Every row of a book. A fault in a row fails that trade alone."""
    sheet = read_sheet(
        path, lambda names: len(names & set(_COLUMNS)) >= 2, "trade, strike and end", encoding
    )
    names, assets = list(map(canonical, sheet.header.cells)), list(map(canonical, file.assets))
    with located(sheet.place(sheet.header)):
        for name, written in zip(names, sheet.header.cells, strict=True):
            if name in _COLUMNS and name in assets:
                raise ValueError(f"{written!r} is both a column and an asset: rename the asset")
            # To skip a misspelt `kind` or asset would be to misprice.
            if name not in (*_COLUMNS, *TEXT_COLUMNS, *assets):
                known = (*_COLUMNS, *file.assets)
                raise ValueError(f"unknown column {written!r}; {suggestion(name, known)}")
        for name in ("trade", "strike", "end"):
            if name not in names:
                raise ValueError(f"the column {name!r} is missing")
    rows = []
    for row in sheet.rows:
        name = dict(zip(names, row.cells, strict=False)).get("trade", "")
        try:
            with located(sheet.place(row)):
                rows.append(BookRow(name, sheet.place(row), *_trade(sheet, row, names, file)))
        except FileError as error:
            rows.append(BookRow(name, sheet.place(row), 0.0, error))
    return rows


def _trade(sheet: Sheet, row: Row, names: list[str], file: MarketFile) -> tuple[float, AsianBasket]:
    cells = dict(zip(names, sheet.cells(row), strict=True))
    number, moment = sheet.dialect.number, sheet.dialect.moment

    def get(column: str, read: Callable[[str], Any], *default: Any) -> Any:
        cell = cells.get(canonical(column), "")
        with located(sheet.place(row, column)):
            if not cell and not default:
                raise ValueError("the cell is empty")
            return read(cell) if cell else default[0]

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
    return get("quantity", number) if "quantity" in cells else 1.0, option
