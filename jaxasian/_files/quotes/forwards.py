"""The strike, the forward and the discounting of each quote, from whatever is given."""

from typing import NamedTuple

import numpy as np

from jaxasian._files.quotes import columns
from jaxasian._files.quotes.headings import delta_label
from jaxasian._files.quotes.known import Known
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


class Reading(NamedTuple):
    """One way to understand a file's prices.

    Attributes:
        thousandths: Whether strikes are written a thousand times too large beside them.
        per_forward: Whether they are shares of the forward, as prices in coins are.
        discounted: Whether they are paid today. On some exchanges options are margined instead.
        by_parity: Whether the forwards that they imply overrule those that are given.
    """

    thousandths: bool = False
    per_forward: bool = False
    discounted: bool = True
    by_parity: bool = False


class Levels(NamedTuple):
    """A number for each quote under one `Reading`, and sentences on how they were found.

    Attributes:
        strikes: The strikes, which are NaN for quotes by delta.
        forwards: The forwards.
        discounts: The discount factors.
        units: What a price is divided by to make it an undiscounted share of the forward.
        assumed: Whether the discounting is only assumed.
        notes: The sentences.
    """

    strikes: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray
    units: np.ndarray
    assumed: bool
    notes: list[str]

    @property
    def k(self) -> np.ndarray:
        """Each `log(strike / forward)`."""
        return np.log(self.strikes / self.forwards)


class Given(NamedTuple):
    """What the file and the caller say of each quote, apart from its prices and volatilities.

    Attributes:
        table: The quotes.
        known: What the caller knows.
        role: The role of the column that gives the strikes.
        times: The expiries.
        sides: 1 for a call, -1 for a put, and 0 if the file does not say.
        strikes: The strikes, which are NaN unless they are given as prices.
        twins: The place of each call's put and of each put's call, or -1.
        forwards: Those of the file or of a futures curve, or NaN.
        spot: The price today, or None.
        discounts: The discount factors.
        trusted: Whether those are given rather than assumed.
        tick: The last digit of the prices, or 0 if there are only last trades, which may be old.
        in_thousandths: Whether the spot or a forward showed the file's strikes to be so.
    """

    table: QuoteTable
    known: Known
    role: str
    times: np.ndarray
    sides: np.ndarray
    strikes: np.ndarray
    twins: np.ndarray
    forwards: np.ndarray
    spot: float | None
    discounts: np.ndarray
    trusted: bool
    tick: float
    in_thousandths: bool

    @classmethod
    def of(cls, table: QuoteTable, role: str, times: np.ndarray, known: Known) -> "Given":
        """Read a table whose strikes have this `role`."""
        (forwards, spot), sides = columns.underlying(table, times), columns.sides(table)
        forwards, spot = forwards + known.shift, known.spot or spot
        if known.curve is not None and known.forwards:
            forwards, spot = np.where(forwards > 0, forwards, known.forwards(times)), None
        strikes, in_thousandths = np.full(len(times), np.nan), False
        if role == "strike" and not _are_shares(table):
            strikes, level = table.read(role), _median(forwards) or spot
            if level and 1 / _NEAR < _median(strikes) / level / 1000 < _NEAR:
                strikes, in_thousandths = strikes / 1000, True
        strikes, (discounts, trusted) = strikes + known.shift, _discounts(table, times, known)
        options = times, sides, strikes, twins(times, strikes, sides)
        written = columns.tick(table), in_thousandths
        return cls(table, known, role, *options, forwards, spot, discounts, trusted, *written)

    def has_twin_with(self, prices: np.ndarray) -> np.ndarray:
        """Mark the quotes whose twin has one of these prices."""
        return (self.twins >= 0) & (prices[self.twins] > 0)

    def gaps(self, prices: np.ndarray) -> np.ndarray:
        """Each call's price less its put's, and NaN for other quotes."""
        return np.where((self.twins >= 0) & (self.sides > 0), prices - prices[self.twins], np.nan)

    def levels(self, reading: Reading, prices: np.ndarray) -> Levels:
        """Complete the forwards and the discounting by put-call parity, or else from the spot."""
        table, times, known = self.table, self.times, self.known
        scale = 1000 if reading.thousandths else 1
        strikes, forwards = self.strikes / scale, self.forwards / scale
        discounts = self.discounts if reading.discounted else np.ones(len(times))
        how = {"trusted": self.trusted, "per_forward": reading.per_forward}
        parity = Parity.of(times, strikes, gaps := self.gaps(prices), discounts, **how)
        defied = np.isfinite(gaps[times > 0]).any() and np.isnan(parity.forward).all()
        dispensable = table.first("implied_vol", "bid_vol") and (self.spot or (forwards > 0).any())
        if defied and not dispensable:
            raise table.sheet.fault(
                "the prices of calls and puts defy put-call parity: check which side is which, or "
                "if they are volatilities say so, as with columns={'call': 'call_iv'}"
            )
        notes = ["Strikes are in thousandths."] * (self.in_thousandths or reading.thousandths)
        notes += ["Prices are in units of the asset."] * reading.per_forward
        notes += ["Prices are not discounted."] * (not (reading.discounted or reading.per_forward))

        if reading.by_parity:
            forwards = np.where(parity.forward > 0, parity.forward, forwards)
            notes.append("Forwards come from put-call parity, which those that are given defy.")
        if np.isnan(forwards).any() and (parity.forward > 0).any():
            forwards = np.where(forwards > 0, forwards, _filled(times, parity.forward, known.carry))
            notes.append("Forwards come from put-call parity.")
        elif np.isnan(forwards).all():
            forwards = self._from_spot() / scale
        _require_one_forward(table, times, forwards)
        if np.isnan(strikes).all() and self.role != "delta":
            strikes = _relative_strikes(table, self.role, forwards, self.spot)
        _require_like_units(table, strikes, forwards)

        # An expiry without parity takes the rate that the others show.
        excess = np.log(parity.discount / discounts) / times
        usual = np.median(excess[np.isfinite(excess)]) if np.isfinite(excess).any() else 0.0
        discounts = discounts * np.exp(np.where(np.isfinite(excess), excess, usual) * times)
        units = discounts * (1 if reading.per_forward else forwards)
        assumed = reading.discounted and not (self.trusted or np.isfinite(excess).any())
        return Levels(strikes, forwards, discounts, units, assumed, notes)

    def _from_spot(self) -> np.ndarray:
        if self.known.forwards:
            return self.known.forwards(np.fmax(self.times, 0.0))
        if self.spot:
            rate, paid = (np.nan_to_num(columns.rates(self.table, x)) for x in ("rate", "dividend"))
            return self.spot * np.exp((self.known.carry or rate - paid) * self.times)
        if np.isfinite(self.strikes).any():
            raise self.table.sheet.fault(_NO_FORWARD)
        return np.ones(len(self.times))  # A smile knows strikes only as shares of the forward.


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
