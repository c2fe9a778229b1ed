"""Commodities whose price is that of the front futures contract."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxasian._base.array_labels import attached
from jaxasian._base.assets import ALL, ITEMS, Named
from jaxasian._base.checks import Check, Numbers, require_count, require_one_of, require_type
from jaxasian._base.labels import Labelled, meaningful, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.pytree import added_static, assemble, record
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._dynamics.two_factor import TwoFactor
from jaxasian._forwards.roll import Roll, curve_name
from jaxasian._markets.composed import Composed
from jaxasian._markets.listed import listing
from jaxasian._markets.market import no_shift
from jaxasian._problems.view import Shift

_THETA_HOLDS = "model", "quotes"
_A_CURVE = "a FuturesCurve, or a list or a dictionary with one for each commodity"
_MOST_NEARBY = 1000
"""No exchange lists so many contracts, and each adds a column to every trade."""


@record
class Futures(Composed, Named):
    """Commodities that are each priced by their front futures contract.

    An asset's price at time `t` is that of the first contract whose expiry is `t` or later, so an
    average rolls by itself. Deltas and gammas are by contract, for one curve after another. So are
    vegas for a curve with `implied_vols`. Any other curve has one vega, in both its volatilities.

    Args:
        curves: A `FuturesCurve` for each of the `M` commodities, alone, in a list or by name.
        correlation: The correlation of the commodities' short-term factors, as a number, an `(M,
            M)` matrix or a curve. The part of each long-term factor that its own short-term factor
            does not explain has the same correlation with those parts of the others, and with
            nothing else. So the matrix of all factors is valid whenever this one is.
        rate: The continuously compounded short rate, which only discounts.
        nearby: The number of assets that contracts see for each curve: its front contract, then the
            next, and so on. For a curve named `Brent` they are `Brent`, `Brent 2`, and so on.
            It is at most 1,000.
        theta_holds: What stays the same as time passes. With `"model"` it is each contract's
            volatility on each future day, so its implied volatility drifts. With `"quotes"` it is
            the `implied_vols` and smiles, as when tomorrow's market is built from today's quotes.

    Examples:
        >>> import jax, jaxasian as ja
        >>> curve = ja.FuturesCurve([0.1, 0.2], [80, 78], short_vol=0.4)
        >>> swap = ja.AsianBasket([0.05, 0.1, 0.15, 0.2], strike=0)
        >>> deltas = ja.delta(swap, ja.Futures(curve), key=jax.random.key(0))
        >>> print([f"{x:.2f}" for x in deltas.value])
        ['0.50', '0.50']
    """

    curves: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    _: dataclasses.KW_ONLY
    nearby: int = added_static(1)
    theta_holds: str = added_static("model")

    asset_axes: ClassVar = {"curves": ITEMS, "correlation": ALL, "rate": ALL}
    sets_order = True

    @standard_modes()
    def __post_init__(self) -> None:
        require_count("nearby", self.nearby, 1)
        if self.nearby > _MOST_NEARBY:
            raise ValueError(f"nearby is {self.nearby}: give at most {_MOST_NEARBY:,}")
        vars(self).update(nearby=int(self.nearby))
        require_one_of("theta_holds", self.theta_holds, _THETA_HOLDS)
        given = [self.curves] if isinstance(self.curves, FuturesCurve) else self.curves
        require_type("curves", given, Collection, _A_CURVE)
        curves, names = split_items(given)
        for index, curve in enumerate(curves or [None]):
            require_type(f"curves[{index}]", curve, FuturesCurve, _A_CURVE)
        noted = (attached(curves[0]) or (None,))[0]  # They may be another market's `curves`.
        names = names or (
            noted if isinstance(given, tuple) and len(noted or ()) == len(curves) else None
        )
        copies = tuple(jax.tree.map(lambda x: x, curves))  # No note must stick to the user's.
        vars(self).update(curves=Labelled(copies, (names,)))
        self.read_curves("correlation", "rate")

    @property
    def forwards(self) -> Roll:
        return Roll(self.curves, self.rate, self.nearby)

    @property
    def dynamics(self) -> TwoFactor:
        return TwoFactor(self.curves, self.correlation, self.theta_holds == "quotes")

    @property
    def assets(self) -> int:
        return len(self.curves) * self.nearby

    @standard_modes()
    def listed(self, contract: Any, strike: Numbers | None = None, kind: str = "future") -> Payoff:
        """Make a position in one unit of a futures contract, or in a European option on it.

        A future is settled each day, so its value is not discounted and its delta is 1. An option
        expires at the contract's `option_expiries`.

        Args:
            contract: The name that its delta has, such as `"WTI Aug"`.
            strike: The price that a future was traded at, or an option's strike. By default it is
                today's price.
            kind: `"future"`, `"call"` or `"put"`.

        Examples:
            >>> import jax, jaxasian as ja
            >>> curve = ja.FuturesCurve([0.3, 0.4], {"Jul": 79, "Aug": 78}, short_vol=0.4)
            >>> oil = ja.Futures({"WTI": curve}, rate=0.04)
            >>> future = oil.listed("WTI Aug", 75)
            >>> print(f"{ja.price(future, oil, key=jax.random.key(0)).value:.2f}")
            3.00
        """
        return listing(self, contract).contract(strike, kind)

    def fronts(self) -> "Futures":
        return assemble(Futures, **vars(self) | {"nearby": 1})

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        yield from self.forwards.contract_checks(terms, self.fronts().names)
        yield from super().contract_checks(terms)

    def asset_labels(self) -> Names | None:
        names = super().asset_labels()
        if self.nearby == 1 or not meaningful(names):
            return names if self.nearby == 1 else None
        return tuple(nearby_name(x, n + 1) for x in names or () for n in range(self.nearby))

    def is_multiplicative(self) -> bool:
        return not (self.has_offsets() or self.dynamics.has_smiles())

    def origin(self) -> Shift:
        vegas = jnp.zeros(sum(self.dynamics.vega_counts()))
        return no_shift(len(self.curves))._replace(spot=jnp.zeros(len(self.spots)), vol=vegas)

    def labels(self) -> Shift:
        contracts: list[Any] = []
        vegas: list[Any] = []
        names = self.fronts().names
        for asset, curve in enumerate(self.curves):
            name, own = curve_name(names, asset), curve.labels or range(len(curve.prices))
            own = [f"{name} {x}" if names or len(self.curves) > 1 else x for x in own]
            contracts += own
            vegas += [name] if curve.implied_vols is None else own
        return Shift(tuple(contracts), tuple(vegas), names, dividend=names)

    def synonyms(self, field: str) -> list[Names]:
        """A contract also goes by its place on the curve, and by the places that lie before it."""
        labels, names, found = getattr(self.labels(), field), self.fronts().names, list[Names]()
        for asset, curve in enumerate(self.curves):
            name, places = curve_name(names, asset), curve.places_from_front().tolist()
            for place in places if field == "spot" or curve.implied_vols is not None else [1]:
                nearer = (nearby_name(name, n) for n in range(place, 1, -1))
                found.append((labels[len(found)], *(x for x in nearer if x not in labels), name))
        return found


def nearby_name(name: Any, place: int) -> Any:
    """The name of the asset that is a commodity's contract at this place, counted from 1."""
    return name if place == 1 else f"{name} {place}"
