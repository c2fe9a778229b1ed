"""Listed futures and options, by the names that a market gives its deltas."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.checks import Numbers, require_one_of
from jaxasian._base.labels import listed
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.listed import Future
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._markets.market import Market

KINDS = "future", "call", "put"

_AN_OPTION = re.compile(r"(.+) (-?[\d.]+) (call|put)")


class Listing(NamedTuple):
    """One of the contracts of a `curve`, in a market of so many `assets`.

    Attributes:
        name: What the market calls it.
        curve: Its commodity's curve.
        place: Its place on that.
        columns: The assets that are that commodity's front contract, its second, and so on.
        assets: The number of all assets.
    """

    name: Any
    curve: FuturesCurve
    place: int
    columns: range
    assets: int

    def expiry(self, kind: str) -> float:
        """When the future expires, or else its options."""
        return float(
            np.asarray(self.curve.expiries if kind == "future" else self.curve.lives)[self.place]
        )

    def price(self) -> float:
        """The future's price today."""
        return float(np.asarray(self.curve.prices)[self.place])

    def weights(self, time: float) -> np.ndarray:
        """Mark the asset that this contract is at some time."""
        behind = self.place - int(self.curve.front(np.array([time]))[0])
        if behind < 0:
            raise ValueError(f"{self.name} expires before the option does")
        if behind >= len(self.columns):
            raise ValueError(
                f"{self.name} is not yet the front contract when the option expires: give the "
                f"market a nearby of {behind + 1}"
            )
        return np.eye(self.assets)[self.columns[behind]]

    def contract(
        self, strike: Numbers | None, kind: str, expiry: float | None = None
    ) -> AsianBasket:
        """The future or an option on it, by default at today's price and at the listed expiry."""
        require_one_of("kind", kind, KINDS)
        if (time := self.expiry(kind) if expiry is None else expiry) < 0:
            raise ValueError(f"the {kind} on {self.name} has expired")
        strike, weights = self.price() if strike is None else strike, self.weights(time)
        if kind == "future":
            return Future([time], strike, weights=weights, kind="forward")
        return AsianBasket([time], strike, weights=weights, kind=kind)


def listings(market: Any) -> dict[Any, Listing]:
    """The futures contracts of a market by name, but for any that are in a foreign currency."""
    inner, found = getattr(market, "market", market), dict[Any, Listing]()
    names, currencies = iter(inner.labels().spot or ()), getattr(market, "quoted_in", None)
    for number, curve in enumerate(getattr(inner, "curves", ())):
        columns = range(number * inner.nearby, (number + 1) * inner.nearby)
        own = zip(range(len(curve.prices)), names, strict=False)
        contracts = {x: Listing(x, curve, place, columns, market.assets) for place, x in own}
        found |= {} if currencies and currencies[number] else contracts
    return found


def listing(market: Market, name: Any) -> Listing:
    """Find a futures contract by its name."""
    if name not in (known := listings(market)):
        raise ValueError(f"the market has no contract {name!r}: it has {listed(known)}")
    return known[name]


def instrument(market: Market, name: str) -> AsianBasket:
    """Make a future or an asset from its name, or an option from one like `WTI Aug 80 put`."""
    if not (known := listings(market)):
        if name not in (names := market.names or ()):
            raise ValueError(
                f"the market has no asset {name!r}: it has {listed(names) or 'no names'}"
            )
        weights = np.eye(market.assets)[names.index(name)]
        return AsianBasket([0.0], 0.0, weights=weights, kind="forward")
    if name not in known and (option := _AN_OPTION.fullmatch(name)):
        return listing(market, option[1]).contract(float(option[2]), option[3])
    return listing(market, name).contract(None, "future")
