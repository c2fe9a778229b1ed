"""The strike and the forward of each quote, from whatever the file and the caller give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._files.quotes import columns
from jaxasian._files.quotes.columns import Quoted
from jaxasian._files.quotes.headings import delta_label
from jaxasian._files.quotes.parity import Parity, twins
from jaxasian._files.quotes.selection import title_fact
from jaxasian._files.quotes.table import QuoteTable

SAME_FORWARD = 0.05
"""One expiry's forwards differ by less than this share, even if they were taken hours apart."""
_NEAR = 5.0
"""Some strike is within this factor of the forward, unless the two are in different units."""
_NO_FORWARD = (
    "the column 'forward' is missing: add it, or give the spot, or the prices of calls and puts at "
    "the same strikes"
)

ByExpiry = Callable[[np.ndarray], np.ndarray]


class Known(NamedTuple):
    """What the caller knows of the asset. Each part is optional.

    Attributes:
        spot: The price today.
        forwards: A function from expiries to forwards.
        discounts: A function from expiries to discount factors.
        carry: The rate at which a spot in the file grows, which also stands in for the rate.
        dividends: A function from expiries to the value then of cash dividends still to come.
        curve: The futures contracts that the quotes are on.
    """

    spot: float | None = None
    forwards: ByExpiry | None = None
    discounts: ByExpiry | None = None
    carry: float = 0.0
    dividends: ByExpiry | None = None
    curve: FuturesCurve | None = None

    @property
    def shift(self) -> float:
        """What is added to strikes and forwards before Black's formula applies."""
        return 0.0 if self.curve is None else float(self.curve.displacement)


class Levels(NamedTuple):
    """A number for each quote, and sentences on how they were found.

    Attributes:
        strikes: The strikes, which are NaN for quotes by delta.
        forwards: The forwards.
        units: What the file's prices are divided by to undo discounting and any other scaling.
        assumed: Whether the discounting in `units` is only assumed.
        notes: The sentences.
    """

    strikes: np.ndarray
    forwards: np.ndarray
    units: np.ndarray
    assumed: bool
    notes: list[str]

    @classmethod
    def of(
        cls, table: QuoteTable, role: str, times: np.ndarray, prices: Quoted, known: Known
    ) -> "Levels":
        """Read a table whose strikes have this `role`."""
        forwards, spot = columns.underlying(table, times)
        forwards, spot = forwards + known.shift, spot if known.curve is None else None
        spot, sides, notes = known.spot or spot, columns.sides(table), []
        absolute = role == "strike" and not _are_shares(table)
        strikes = table.read(role) + known.shift if absolute else np.full(len(times), np.nan)
        discounts, trusted = _discounts(table, times, known)
        puts = twins(times, strikes, sides)
        gaps = np.where((puts >= 0) & (sides > 0), prices.mid - prices.mid[puts], np.nan)
        implied, units = Parity.of(times, strikes, gaps, discounts, trusted)
        defied = np.isfinite(gaps).any() and np.isnan(implied).all()
        if defied and not table.first("implied_vol", "bid_vol"):
            raise table.sheet.fault(
                "the prices of calls and puts defy put-call parity: if they are volatilities, head "
                "them like 'call_iv'"
            )

        scale = _median(units / discounts) or 1.0
        level = _median(forwards) or spot
        if 1 / _NEAR < (_median(strikes) / level if level else 1 / scale) / 1000 < _NEAR:
            strikes, implied, units = strikes / 1000, implied / 1000, units * 1000
            notes.append("Strikes are in thousandths.")
        if known.curve is not None and known.forwards:
            forwards = np.where(forwards > 0, forwards, known.forwards(times))
        elif np.isnan(forwards).any() and (implied > 0).any():
            forwards = np.where(forwards > 0, forwards, _filled(times, implied, known.carry))
            notes.append("Forwards come from put-call parity.")
        elif np.isnan(forwards).all():
            forwards = _from_spot(table, times, spot, known, needed=absolute)
        _require_one_forward(table, times, forwards)
        if not absolute and role != "delta":
            strikes = _relative_strikes(table, role, forwards, spot)
        _require_like_units(table, strikes, forwards)
        others = discounts * (_median(units / discounts) or 1.0)
        assumed = not trusted and bool(np.isnan(units).all())
        return cls(strikes, forwards, np.where(np.isnan(units), others, units), assumed, notes)


def require_forwards(table: QuoteTable, known: Known) -> None:
    """Refuse strikes that nothing could give a forward for, before any cell is read."""
    spot = known.spot or title_fact(table, "spot", "last")
    given = spot or known.forwards or table.first("forward", "spot", "type")
    if "strike" in table.columns and not (given or _are_shares(table)):
        raise table.sheet.fault(_NO_FORWARD)


def _discounts(table: QuoteTable, times: np.ndarray, known: Known) -> tuple[np.ndarray, bool]:
    """Find the discount factors, and say whether they are given rather than assumed."""
    if known.discounts:
        return known.discounts(np.fmax(times, 0.0)), True
    given = np.fmax(table.read("discount"), np.exp(-columns.rates(table, "rate") * times))
    return np.where(given > 0, given, np.exp(-known.carry * times)), bool((given > 0).any())


def _filled(times: np.ndarray, forwards: np.ndarray, carry: float) -> np.ndarray:
    """Give an expiry that has no forward the one that grows from its neighbours'."""
    found = forwards > 0
    knots, first = np.unique(times[found], return_index=True)
    logs = np.log(forwards[found][first])
    growth = (logs[-1] - logs[0]) / np.ptp(knots) if len(knots) > 1 else carry
    return np.exp(np.interp(times, knots, logs - growth * knots) + growth * times)


def _from_spot(
    table: QuoteTable, times: np.ndarray, spot: float | None, known: Known, *, needed: bool
) -> np.ndarray:
    if known.forwards:
        return known.forwards(np.fmax(times, 0.0))
    if spot:
        rate, dividend = (np.nan_to_num(columns.rates(table, x)) for x in ("rate", "dividend"))
        return spot * np.exp((known.carry or rate - dividend) * times)
    if needed:
        raise table.sheet.fault(_NO_FORWARD)
    return np.ones(len(times))  # A smile knows strikes only as shares of the forward.


def _are_shares(table: QuoteTable) -> bool:
    """Whether the column of strikes holds shares of the spot, such as `90%` or `ATM`."""
    return any("%" in cell or delta_label(cell) for cell in set(table.columns["strike"][0].cells))


def _relative_strikes(
    table: QuoteTable, role: str, forwards: np.ndarray, spot: float | None
) -> np.ndarray:
    """Read moneyness, as a share of the spot if that is known, and else of the forward."""

    def share(cell: str) -> float:
        if label := delta_label(cell):
            if label[1] != 0.5:
                raise ValueError(f"{cell!r} is a delta among strikes: give all quotes one way")
            return float(role != "log_moneyness")
        if role == "strike" and "%" not in cell:
            raise ValueError(f"{cell!r} has no % sign, but other strikes are shares of the spot")
        value = table.sheet.dialect.number(cell)
        if role != "log_moneyness" and value <= 0:
            raise ValueError(f"it is {cell}: give a share such as 90%, or head it 'log_moneyness'")
        return value / 100 if role != "log_moneyness" and value > 2 * _NEAR else value

    values = table.read(role, share)
    if role == "log_moneyness":
        return forwards * np.exp(values)
    return values * (spot if spot and role != "forward_moneyness" else forwards)


def _require_one_forward(table: QuoteTable, times: np.ndarray, forwards: np.ndarray) -> None:
    for time in np.unique(times[forwards > 0]):
        own = forwards[(times == time) & (forwards > 0)]
        if own.size and own.max() > (1 + SAME_FORWARD) * own.min():
            raise table.sheet.fault(
                f"these quotes cannot be one asset's, since the expiry {time:.4g} has forwards "
                f"from {own.min():.7g} to {own.max():.7g}: add a column 'asset'"
            )


def _require_like_units(table: QuoteTable, strikes: np.ndarray, forwards: np.ndarray) -> None:
    gaps = abs(np.log(strikes / forwards))
    if np.isfinite(gaps).sum() > 1 and np.nanmin(gaps) > np.log(_NEAR):
        raise table.sheet.fault(
            f"the strikes are about {_median(strikes):.4g} and the forwards about "
            f"{_median(forwards):.4g}: give both in one unit, or head shares 'moneyness'"
        )


def _median(values: np.ndarray) -> float:
    """The median of the positive values, or 0 if there is none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0
