"""Finding each asset's closing prices in a price history, however its vendor lays it out.

A history may have a column for each asset (FRED), a column for each field of one asset (Yahoo,
Bloomberg), several header rows that give each column a ticker and a field (yfinance, Bloomberg),
or a column of tickers with a row for each ticker and date.
"""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxasian._base.notices import warn
from jaxasian._base.spelling import Dialect, looks_like_value, may_start_with_day
from jaxasian._files.sheets import TEXT_COLUMNS, Row, Sheet, read_sheet, require_width
from jaxasian._files.text import canonical

_DATES = ("date", "time", "dates", "datetime", "timestamp", "observation_date")
_CLOSES = ("close", "px_last", "last_price", "close/last", "px_settle", "settle", "last", "price")
_CLOSES_OF_LAST_RESORT = ("value", "adj_close")
_OTHER_FIELDS = re.compile(r"(px_)?(open|high|low|volume|bid|ask)(_price)?|dividends|stock_splits")
_TICKERS = ("ticker", "symbol", "security", "asset")
_MARKET_SECTOR = re.compile(r"_(comdty|equity|index|curncy)$")
"""What Bloomberg puts after a ticker, and a market file may leave out."""
_MAJORITY = 0.8
"""The share of cells that settles a history's decimal mark and its order of day and month."""


class PriceColumn(NamedTuple):
    """Where an asset's dates and prices are, and the ticker that marks its rows if any does."""

    date: int
    price: int
    ticker: tuple[int, str] | None = None

    def applies_to(self, row: Row) -> bool:
        """Whether the row is about this asset."""
        if self.ticker is None:
            return True
        place, asset = self.ticker
        return place < len(row.cells) and asset in _spellings(row.cells[place])


class HistoryLayout(NamedTuple):
    """A history's rows of data, and each asset's column or the reason why it has none."""

    sheet: Sheet
    rows: list[Row]
    width: int
    columns: dict[str, PriceColumn | str]

    def cells(self, row: Row) -> list[str]:
        """One cell for each column."""
        return require_width(row, self.width)

    def holds_prices(self, row: Row, date: int) -> bool:
        """Whether a row has a number in any column of prices that goes with these dates."""
        places = (c.price for c in self._found() if c.date == date and c.price < len(row.cells))
        return any(looks_like_value(row.cells[place]) for place in places)

    def dialect(self) -> Dialect:
        """How the file writes numbers and dates, whatever a few stray cells may suggest."""
        places = {place for column in self._found() for place in column[:2]}
        cells = (cell for row in self.rows for i, cell in enumerate(row.cells) if i in places)
        used = self.sheet.dialect_of(cells, _MAJORITY)
        places = {column.date for column in self._found()}
        dates = {row.cells[i] for row in self.rows for i in places if i < len(row.cells)}
        if used.day_first is None and any(map(may_start_with_day, dates)):
            return used._replace(day_first=self.sheet.dialect.day_first)
        return used

    def _found(self) -> list[PriceColumn]:
        return [column for column in self.columns.values() if isinstance(column, PriceColumn)]


def read_layout(
    path: Path, assets: Sequence[str], encoding: str | None, *, own: bool
) -> HistoryLayout:
    """Find the header of a history and the columns of `assets`.

    An asset's `own` file may name it differently or not at all.
    """
    wanted = set(map(canonical, assets))

    def is_header(cells: list[str]) -> bool:
        names = set().union(*map(_spellings, cells))
        if len(cells) < 2 or _is_security_row(cells):
            return False
        return not names.isdisjoint(wanted) or (
            not names.isdisjoint(_DATES) and not any(map(looks_like_value, cells))
        )

    needed = f"a column of dates and the assets' names, such as {assets[0]!r}"
    sheet = read_sheet(path, is_header, needed, encoding)
    below = list(itertools.takewhile(lambda row: _is_text(row, wanted), sheet.rows))
    width = max(len(row.cells) for row in (sheet.header, *below))
    above = [row for row in sheet.above[-2:] if len(row.cells) == width and _is_text(row, wanted)]
    above = [row for row in above if not _is_security_row(row.cells)]
    labels = _labels([*above, sheet.header, *below], width, wanted)
    rows = sheet.rows[len(below) :]
    dates = [i for i, names in enumerate(labels) if not names.isdisjoint(_DATES)] or [0]
    others = [i for i in range(width) if i not in dates]

    def column(places: list[int], ticker: tuple[int, str] | None = None) -> PriceColumn | str:
        price = _closing(places, labels)
        if isinstance(price, str):
            return price
        # Histories that stand side by side each have their own dates, on their left.
        left = [date for date in dates if date < price and labels[date] & labels[dates[0]]]
        side_by_side = len(left) > 1 and left[-1] > left[-2] + 1
        return PriceColumn(left[-1] if side_by_side else dates[0], price, ticker)

    columns = {
        asset: column(places)
        for asset in assets
        if (places := [i for i in others if canonical(asset) in labels[i]])
    }
    tickers = [i for i in others if not labels[i].isdisjoint(_TICKERS)]
    if not columns and tickers:
        fields = [i for i in others if i not in tickers]
        columns = {asset: column(fields, (tickers[0], canonical(asset))) for asset in assets}
    elif not columns:
        columns = {_only_asset(sheet, assets, labels, others, own=own): column(others)}
    return HistoryLayout(sheet, rows, width, columns)


@functools.lru_cache(maxsize=4096)
def _spellings(cell: str) -> frozenset[str]:
    """The names that a header cell may stand for, such as both parts of `Close_Brent`."""
    name = canonical(cell)
    names = {name, _MARKET_SECTOR.sub("", name)}
    joined = canonical(re.sub(r"[.,*()'\"]", " ", cell))
    if match := re.fullmatch(r"close_close_price_.*|close|close_(.+)|(.+?)(?<!adj)_close", joined):
        names |= {"close", *filter(None, match.groups())}
    return frozenset(names)


def _is_security_row(cells: list[str]) -> bool:
    """Bloomberg starts a history of one asset with a row like `Security, CO1 Comdty`."""
    filled = [canonical(cell) for cell in cells if cell]
    return len(filled) == 2 and filled[0] == "security" and filled[1] not in _DATES


def _is_text(row: Row, assets: set[str]) -> bool:
    return not any(looks_like_value(cell) and canonical(cell) not in assets for cell in row.cells)


def _labels(header: list[Row], width: int, assets: set[str]) -> list[set[str]]:
    """All the names that the header rows give each column."""
    labels: list[set[str]] = [set() for _ in range(width)]
    for row in header:
        last: frozenset[str] = frozenset()
        for place, cell in enumerate(row.cells + [""] * (width - len(row.cells))):
            # A ticker above several fields is written once, in a merged cell.
            if cell or len(header) == 1 or last.isdisjoint(assets):
                last = _spellings(cell)
            labels[place] |= last - {""}
    return labels


def _closing(places: list[int], labels: list[set[str]]) -> int | str:
    """Choose the closing prices among an asset's columns, or say why none can be chosen."""
    for field in (*_CLOSES, *_CLOSES_OF_LAST_RESORT):
        if closes := [place for place in places if field in labels[place]]:
            break
    else:
        closes = [
            place
            for place in places
            if not any(_OTHER_FIELDS.fullmatch(x) or x in TEXT_COLUMNS for x in labels[place])
        ]
    if len(closes) == 1:
        return closes[0]
    if closes:
        return "several columns could hold the closing prices of this asset; keep one"
    return "no column holds the closing prices of this asset"


def _only_asset(
    sheet: Sheet, assets: Sequence[str], labels: list[set[str]], places: list[int], *, own: bool
) -> str:
    """The asset of a file whose header names none."""
    if own:
        return assets[0]
    named = [" ".join(row.cells[1:]).strip() for row in sheet.above if _is_security_row(row.cells)]
    for name in named or [sheet.path.stem]:
        for asset in assets:
            if canonical(asset) in _spellings(name):
                return asset
    if len(assets) > 1:
        raise sheet.fault(
            f"the header names no asset, such as {assets[0]!r}: name the columns after the assets, "
            f'or give each asset its own file, as in fixings = {{ "{assets[0]}" = "prices.csv" }}'
        )
    fields = (*_CLOSES, *_CLOSES_OF_LAST_RESORT)
    unknown = [
        sheet.header.cells[place]
        for place in places[: len(sheet.header.cells) - 1]
        if not any(x in fields or _OTHER_FIELDS.fullmatch(x) for x in labels[place])
    ]
    plain = not named and any(not labels[place].isdisjoint(fields) for place in places)
    if not plain and (names := named or unknown):
        warn(
            f"{sheet.path}: the prices of {names[0]!r} are read as those of {assets[0]!r}; to say "
            f'so, write fixings = {{ "{assets[0]}" = "{sheet.path.name}" }}'
        )
    return assets[0]
