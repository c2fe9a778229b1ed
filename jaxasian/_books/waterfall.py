"""A position valued at each step from one day to another, on common paths."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base.assets import without_names
from jaxasian._base.checks import as_array
from jaxasian._books.position import Holdings, value_position
from jaxasian._books.versions import Version, Versions, is_same
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.markets import REPLICATIONS
from jaxasian._estimators.method import Method
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets import next_day
from jaxasian._markets.market import Market
from jaxasian._markets.next_day import CORRELATIONS, RATES
from jaxasian._markets.sticky import sticking
from jaxasian._results.sums import Sum

PASSES = 9
"""The book is valued at eight steps, and once for its Greeks. What has not changed is skipped."""


class Markets(NamedTuple):
    """The market `before`, the same once it has `aged`, and then as each kind of input moves."""

    before: Market
    aged: Market
    spots: Market
    volatilities: Market
    rates: Market
    after: Market

    @classmethod
    def between(cls, before: Market, after: Market, elapsed: float) -> "Markets":
        """Make those between two markets on the same assets."""
        first, last = without_names((before, after))
        aged = next_day.aged(first, elapsed)
        rates = next_day.with_inputs_of(last, aged, CORRELATIONS)
        volatilities = next_day.with_inputs_of(rates, aged, RATES)
        middle = aged, next_day.with_spots_of(aged, last), volatilities, rates
        for market in middle:  # Otherwise every trade would check it again.
            market.run_checks(complete=before.checked and after.checked)
        return cls(before, *middle, after)


class Changes(NamedTuple):
    """What has happened to one unit of each trade.

    Attributes:
        before: Its value on the earlier day.
        causes: The change in that by cause.
        by_spot: The part that is due to each delta, of shape `(T, spots)`.
        carried: Its value on the later day.
        after: The value of the trade as it is booked then.
    """

    before: Sum
    causes: dict[str, Sum]
    by_spot: Sum
    carried: Sum
    after: Sum


@dataclasses.dataclass
class Waterfall:
    """Values some `trades` step by step, and collects the `errors` of those that fail at any."""

    trades: list[Versions]
    errors: dict[int, str]
    method: Method | None
    key: Array
    client: Any
    advance: Callable[[int], None]

    def __post_init__(self) -> None:
        self._values = self._zeros()
        self._last: tuple[list[Version], Market] | None = None

    def changes(self, markets: Markets, sticky: str | None) -> Changes:
        """Take all steps."""
        before, unmoved, fixed, after = (
            [getattr(x, step) for x in self.trades] for step in Versions._fields[:4]
        )
        # Dates that were counted from the later day are sure to agree with that day's expiries.
        carried = [y if is_same(x.terms, y.terms) else x for x, y in zip(fixed, after, strict=True)]
        expected, paid = (self._cash(x) for x in (unmoved, fixed))
        first, aged = self._value(before, markets.before), self._value(unmoved, markets.aged)
        settled, moved = self._value(fixed, markets.aged), sticking(markets.aged, sticky)
        moves = np.subtract(markets.spots.spots, markets.aged.spots, dtype=np.float64)
        by_spot, gamma = self._expansion(fixed, moved, moves)
        if moved is markets.aged:
            spots = self._value(fixed, markets.spots)
        else:
            spots = self._with_sticky_strikes(fixed, moved, moves)
        volatilities, rates, last = (self._value(carried, x) for x in markets[3:])
        causes = {
            "time": aged.less(first).plus(expected),
            "fixings": settled.less(aged).plus(paid.less(expected)),
            "cash": paid.times(-1.0),
            "delta": (delta := by_spot.total(1)),
            "gamma": self._zeros().plus(gamma),  # A large table of gammas keeps no samples.
            "volatilities": volatilities.less(spots),
            "rates": rates.less(volatilities),
            "correlations": last.less(rates),
            "unexplained": spots.less(settled).less(delta.plus(gamma)),
        }
        return Changes(first, causes, by_spot, last, self._value(after, markets.after))

    def _value(self, versions: list[Version], market: Market) -> Sum:
        """Price the trades for which this step differs from the last one."""
        changed = np.ones(len(versions), bool)
        if self._last is not None and is_same(*without_names((self._last[1], market))):
            pairs = zip(self._last[0], versions, strict=True)
            changed[:] = [x is not y and not is_same(x.terms, y.terms) for x, y in pairs]
        new = self._estimate(versions, changed, market, Price(), {"price": ()})["price"]
        self._values = jax.tree.map(lambda x, y: np.where(changed, x.T, y.T).T, new, self._values)
        self._last = versions, market
        return self._values

    def _expansion(
        self, versions: list[Version], market: Market, moves: np.ndarray
    ) -> tuple[Sum, Sum]:
        """Each delta times its spot's move, and the term of second order."""
        shapes = {"delta": moves.shape, "gamma": 2 * moves.shape}
        found = self._estimate(versions, moves.any(), market, AllGreeks(), shapes)
        return found["delta"].times(moves), found["gamma"].times(np.outer(moves, moves) / 2).total(
            1, 2
        )

    def _with_sticky_strikes(
        self, versions: list[Version], market: Market, moves: np.ndarray
    ) -> Sum:
        """No market holds the moved smiles, so their values are those of a scenario."""
        profits = Profits(as_array("moves", moves / np.asarray(market.spots))[None, None], None)
        found = self._estimate(versions, moves.any(), market, profits, {"scenarios": (1,)})
        self._values = self._values.plus(found["scenarios"].total(1))
        self._last = None if moves.any() else self._last
        return self._values

    def _estimate(
        self,
        versions: list[Version],
        wanted: Any,
        market: Market,
        quantity: Quantity,
        shapes: dict[str, tuple[int, ...]],
    ) -> dict[str, Sum]:
        """A quantity of each trade, which is 0 for one that is not wanted or has nothing left."""
        live = [bool(x.terms) and i not in self.errors for i, x in enumerate(versions)]
        places = np.flatnonzero(np.array(live, bool) & wanted).tolist()
        self.advance(len(versions) - len(places))
        if not places:
            return {name: self._zeros(*shape) for name, shape in shapes.items()}
        holdings = Holdings.read([versions[i].payments for i in places], None)
        found = value_position(
            holdings, market, quantity, shapes, self.method, self.key, self.client, self.advance
        )
        self.errors |= {places[i]: why for i, why in found.errors.items()}
        tables = {}
        for name, estimate in found.trades.items():
            rows, sampled = Sum.of(estimate), estimate.samples is not None
            tables[name] = Sum.zeros(
                (len(versions), *shapes[name]), self._count if sampled else None
            )
            tables[name].add_at(places, rows)
        return tables

    def _cash(self, versions: list[Version]) -> Sum:
        amounts, zeros = np.array([x.cash for x in versions]), self._zeros()
        return zeros._replace(value=amounts, samples=zeros.samples + amounts[:, None])

    def _zeros(self, *shape: int) -> Sum:
        return Sum.zeros((len(self.trades), *shape), self._count if len(shape) < 2 else None)

    @property
    def _count(self) -> int:
        return self.method.replications if self.method else REPLICATIONS
