"""From the cells of one row of a book to a contract."""

import datetime
import functools
import re

import numpy as np

from jaxasian._base.spelling import CURRENCY_SIGN, Dialect, Moment, period_of
from jaxasian._contracts.asian_basket import AVERAGES
from jaxasian._files.barriers import (
    WrittenBarrier,
    read_barrier_kind,
    read_rebate_time,
    read_watched,
)
from jaxasian._files.book_cells import RowCells
from jaxasian._files.book_columns import require_volume
from jaxasian._files.book_listed import ListedRow
from jaxasian._files.book_notes import NoteRow, product_of
from jaxasian._files.book_volumes import read_volume
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.contracts import LOOKBACK, Written, read_average
from jaxasian._files.market import MarketFile
from jaxasian._files.notes import NOTES
from jaxasian._files.structures import (
    Structure,
    read_kind,
    read_settlement,
    unsaid_settlement,
    usual_settlement,
)
from jaxasian._files.text import canonical, suggestion
from jaxasian._files.units import lasts_several_months
from jaxasian._files.workbooks import ShownAsMonth
from jaxasian._markets.futures import nearby_name
from jaxasian._markets.listed import listings

_OPTION_WORDS = {"asian", "apo", "average", "price", "avg", "option", "opt", "commodity", "strip"}
_OPTION_WORDS |= {"lookback", "look", "back"}
_LEAST_SHARE = 0.05
"""A smaller percentage of a price is more often a share like 1.0 under the wrong heading."""


class RowReader:
    """Reads the rows of one book. Cells repeat down a column, so each spelling is read once."""

    def __init__(self, dialect: Dialect, names: list[str], file: MarketFile, kinds: bool) -> None:
        self._file, self._default_kind = file, () if kinds else ("call",)
        self._dialect = dialect
        self.assets = {canonical(asset): place for place, asset in enumerate(file.assets)}
        self._weighted = [name for name in names if name in self.assets]
        contracts = {canonical(str(name)): x for name, x in listings(file.market).items()}
        self._listings = {name: x for name, x in contracts.items() if name not in self.assets}
        self._price = functools.cache(dialect.number)
        self._moment = functools.cache(dialect.moment)
        self._period = functools.cache(lambda cell: read_period(cell, self._moment))
        self._usual_settlement = functools.cache(usual_settlement)

    def trade(self, row: RowCells) -> tuple[Structure | NoteRow | ListedRow, float, list[str]]:
        """Read what one unit of the trade is, the units that are held, and any doubts."""
        if (product := product_of(row)) in NOTES:
            return *self._note(product, row), []
        require_volume(row.units, {})
        if listing := self._listings.get(row.optional("underlying", canonical)):
            quantity = read_volume(row, self._number, Span(0.0, 0.0), "once").quantity
            return ListedRow.read(listing, row, self._price, self._one_day), quantity, []
        if not any(map(row.cells.get, ("end", "period"))):
            self._weights(row)  # A contract that is misspelt is a likelier fault than the dates.
        (span, usual), floating = self._span(row), row.optional("floating", self._multiple)
        kind, weights = self._kind(row), self._weights(row)
        strikes = {"fixed_price" if row.optional("fixed_price", str) else "strike": (1.0, kind)}
        if kind == "collar":
            strikes = {"put_strike": (1.0, "put"), "call_strike": (-1.0, "call")}
        for name in {"strike", "fixed_price", "put_strike", "call_strike"} - strikes.keys():
            if row.optional(name, str):
                raise ValueError(f"{name} is given, but this {kind} has {' and '.join(strikes)}")
        terms = Written(
            times=span,
            strike=None,
            weights=weights,
            time_weights=None,
            kind=kind,
            average=row.get("average", read_average, product or "arithmetic"),
            payment=row.get("payment", self._one_day, None),
            floating=floating,
            final=row.optional("final", self._one_day),
            so_far=row.optional("average_so_far", self._price),
            percentage=False,
        )
        if product == LOOKBACK and terms.average in AVERAGES:
            raise ValueError(f"average is {terms.average}, but a lookback has highest or lowest")
        legs: list[tuple[float, Written]] = []
        doubts: list[str] = []
        for name, (quantity, own) in strikes.items():
            strike = row.get(name, self._price, *[None] * (floating is not None))
            percentage = "%" in row.cells.get(name, "") and not row.unit(name).share
            strike = strike and self._as_price(row, name, strike, terms, doubts)
            legs.append((quantity, terms._replace(strike=strike, kind=own, percentage=percentage)))

        words, said = (
            [row.cells.get(x, "") for x in ("kind", "product")],
            row.optional("settlement", read_settlement),
        )
        if lasts_several_months(span) and any("strip" in canonical(x) for x in words):
            usual = "monthly"
        quantity, per = read_volume(row, self._number, span, said or usual)
        if lasts_several_months(span) and per in ("day", "month"):
            usual = "monthly"
        if not said and usual == "once":
            doubts += unsaid_settlement(words, terms)
        lag, barrier = row.optional("payment_lag", self._number), self._barrier(row, terms, doubts)
        return Structure(legs, said or usual, lag, barrier, per), quantity, doubts

    def tolerance(self, row: RowCells) -> tuple[float | None, float | None]:
        """Read any `atol` and `rtol`."""
        return row.optional("atol", self._positive), row.optional("rtol", self._positive)

    def _note(self, product: str, row: RowCells) -> tuple[NoteRow, float]:
        note = NoteRow.read(product, row, self._file, self._dialect)
        if product == "target redemption":
            require_volume(row.units, {})
            settlement = row.optional("settlement", read_settlement) or "monthly"
            quantity, per = read_volume(row, self._number, self._span(row)[0], settlement)
            return note._replace(
                per="period" if (per, settlement) == ("month", "monthly") else per
            ), quantity
        if notional := row.cells["notional"]:  # It stands beside the volumes of other trades.
            row = row._replace(cells=row.cells | {"quantity": notional})
        return note, read_volume(row, self._price, Span(0.0, 0.0), "once").quantity

    def _as_price(
        self, row: RowCells, name: str, value: float, terms: Written, doubts: list[str]
    ) -> float:
        """Turn a value under a heading like `Strike %` into that share of today's basket."""
        if not row.unit(name).share:
            return value
        share, file = value if "%" in row.cells[name] else value / 100, self._file
        weights = terms.asset_weights(file, "a percentage")
        reasons = {
            "it is too small to be one": share < _LEAST_SHARE,
            "the trade is on futures": "futures" in file.top.table["market"],
            "the trade is on no plain basket": terms.floating
            or (weights < 0).any()
            or (terms.average == "geometric" and weights.max() < 1),
            "the average has begun": file.calendar.place(terms.moments(file)[0]) < 0,
        }
        for reason in filter(reasons.get, reasons):
            raise ValueError(f"{name} is a percentage of today's price, but {reason}: give a price")
        price = share * float(weights @ list(file.prices.values()))
        doubts.append(
            f"{name} is {100 * share:g}% of today's price, so it is {price:.7g} only today"
        )
        return price

    def _kind(self, row: RowCells) -> str:
        if (product := row.optional("product", _product)) is None:
            return row.get("kind", _product_or_kind, *self._default_kind)
        if (kind := row.get("kind", _product_or_kind, product)) != (product or kind) or not kind:
            raise ValueError(f"the product is {row.cells['product']!r}, but the kind is {kind!r}")
        return kind

    def _span(self, row: RowCells) -> tuple[Span, str]:
        """The schedule of the whole term, and how it is settled unless the row says otherwise."""
        start = row.get("start", self._days, None)
        if (term := row.optional("period", self._term)) is None:
            end = row.get("end", self._days)
            usual = self._usual_settlement(row.cells.get("start"), row.cells["end"])
        else:
            end, usual = term
            given = (start or end)[0], row.get("end", self._days, end)[1]
            if not end[0] <= given[0] <= given[1] <= end[1]:
                raise ValueError(f"its start or end lies outside the period {row.cells['period']}")
            start = end = given
        count, frequency = (
            row.get("count", self._number, None),
            row.optional("frequency", read_frequency),
        )
        if start is None and end[0] == end[1] and (frequency or (count or 1) > 1):
            raise ValueError(
                f"{'frequency' if frequency else 'count'} is given, but start is empty: give the "
                "first day of the average, or a month such as 2026-06 for its end"
            )
        roll = row.optional("roll", read_roll) or "following"
        return Span((start or end)[0], end[1], count, frequency, roll), usual

    def _term(self, cell: str) -> tuple[tuple[Moment, Moment], str]:
        """Read a period, or two with a dash or a word between them."""
        cell = cell[:7] if isinstance(cell, ShownAsMonth) else cell
        if whole := period_of(cell):
            return whole, usual_settlement(cell)
        for mark in re.finditer(r"\s*(-|/|\u2013|\bto\b)\s*", cell):
            first, last = period_of(cell[: mark.start()]), period_of(cell[mark.end() :])
            if first and last:
                return (first[0], last[1]), "monthly"
        raise ValueError(f"{cell!r} is not a period such as Mar-27, Q1-27, Cal-27 or Jan27-Jun27")

    def _weights(self, row: RowCells) -> np.ndarray | None:
        named = "underlying" in row.cells and "underlying" not in self.assets
        nearby = row.optional("nearby", self._number)
        if not (self._weighted or named or nearby):
            return None
        weights = np.zeros(len(self.assets))
        for asset in (self.assets[name] for name in self._weighted if row.cells[name]):
            weights[asset] = row.get(self._file.assets[asset], self._number)
        if weights.any() and (row.optional("underlying", str) or nearby):
            raise ValueError("it has both weights and an underlying or a nearby: keep one")
        if (named or nearby) and not weights.any():
            for sign, asset in zip((1, -1), row.get("underlying", self._legs), strict=False):
                name = nearby_name(self._file.assets[asset], int(nearby or 1))
                if canonical(name) not in self.assets or (nearby or 1) % 1:
                    raise ValueError(f"nearby is {nearby:g}: give the market at least that nearby")
                weights[self.assets[canonical(name)]] += sign
        if not weights.any():
            raise ValueError("no asset has a weight")
        return weights

    def _legs(self, cell: str) -> list[int]:
        """Read an asset, or the long and the short one of a spread."""
        marks = re.finditer(r"-|\bvs\b\.?", cell, re.IGNORECASE)
        for names in [cell], *([cell[: x.start()], cell[x.end() :]] for x in marks):
            if all(canonical(name) in self.assets for name in names):
                return [self.assets[canonical(name)] for name in names]
        known = [*self._file.assets, *(str(x.name) for x in self._listings.values())]
        raise ValueError(f"{cell!r} is not an asset; {suggestion(cell, known)}")

    def _barrier(self, row: RowCells, terms: Written, doubts: list[str]) -> WrittenBarrier | None:
        frequency, rebate = (
            row.optional("barrier_frequency", read_frequency),
            row.optional("rebate", self._price),
        )
        start, end = (row.optional(name, self._days) for name in ("barrier_start", "barrier_end"))
        on, paid = (
            row.optional("barrier_on", read_watched),
            row.optional("rebate_at", read_rebate_time),
        )
        if (level := row.optional("barrier", self._price)) is None:
            named = row.optional("barrier_kind", lambda x: canonical(x) != "none")
            if frequency or rebate or start or end or named or on or paid:
                raise ValueError("it has the terms of a barrier, but barrier is empty")
            return None
        for name in "barrier", "rebate":
            if row.optional(name, lambda x: "%" in x) and not row.unit(name).share:
                raise ValueError(f"{name} is {row.cells[name]}: give it as a price")
        if on not in (None, "basket") and row.unit("barrier").share:
            raise ValueError(
                f"barrier is a share of the basket, but is on the {on} asset: give a price"
            )
        span, times, today = terms.times, None, self._file.calendar.today
        assert isinstance(span, Span)
        if frequency or start or end:
            first = span.start
            # A trade with one fixing has no term of its own, and is watched from today.
            if today and isinstance(first, datetime.date) and first == span.end:
                first = min(today, first)
            first, last = start[0] if start else first, end[1] if end else span.end
            times = Span(first, last, None, frequency, span.roll)
        kind, level = (
            row.get("barrier_kind", read_barrier_kind),
            self._as_price(row, "barrier", level, terms, doubts),
        )
        return WrittenBarrier(
            level, kind, times, None, rebate or 0.0, on or "basket", paid or "end"
        )

    def _number(self, cell: str) -> float:
        if CURRENCY_SIGN.search(cell):
            raise ValueError(f"{cell!r} is an amount of money: give a plain number")
        return self._price(cell)

    def _days(self, cell: str) -> tuple[Moment, Moment]:
        return self._period(cell[:7] if isinstance(cell, ShownAsMonth) else cell)

    def _one_day(self, cell: str) -> Moment:
        if isinstance(cell, ShownAsMonth) and cell.endswith("-01"):
            raise ValueError(f"{cell[:7]} is a month: give the day")
        return self._moment(cell)

    def _positive(self, cell: str) -> float:
        if (value := self._number(cell)) <= 0:
            raise ValueError(f"{cell} is not a positive tolerance")
        return value

    def _multiple(self, cell: str) -> float | None:
        words = {"yes": 1.0, "true": 1.0, "no": None, "false": None}
        return words[canonical(cell)] if canonical(cell) in words else self._number(cell) or None


@functools.cache
def _product_or_kind(cell: str) -> str:
    """Read a kind, without any words that only say that it is on an average."""
    return read_kind("_".join(x for x in canonical(cell).split("_") if x not in _OPTION_WORDS))


def _product(cell: str) -> str:
    """Read the kind that a product implies, which is empty for any option on an average."""
    if (kind := _product_or_kind(cell)) not in ("", "call", "put", "forward", "collar"):
        raise ValueError(f"{cell!r} is not an Asian option, a swap or a collar, nor a note")
    return kind
