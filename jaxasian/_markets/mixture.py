"""The uncertain-volatility market: a Black-Scholes scenario drawn once, at time 0."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import ClassVar

import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL, Named
from jaxasian._base.checks import Check, Numbers, as_labelled, probability_checks, require_type
from jaxasian._base.labels import Labelled, matching_order, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.scenarios import Scenarios


@record
class Mixture(Scenarios, Named):
    """An uncertain-volatility market: one scenario is drawn at time 0 and holds for ever.

        price = sum(probabilities[s] * price on markets[s])

    Brigo and Mercurio's local-volatility mixture has the same distribution at each date but another
    law of paths, and so it gives other Asian prices.

    Args:
        markets: The `S` scenarios, as `BlackScholes` markets on the same assets.
        probabilities: The probability of each scenario, of shape `(S,)`. With a table of shape `(S,
            M)`, as `from_asset_scenarios` makes it, each asset draws its own volatility from
            `markets`, and everything else comes from the first of them.

    Examples:
        >>> import jax, jaxasian as ja
        >>> calm, wild = ja.BlackScholes(100, 0.15), ja.BlackScholes(100, 0.45)
        >>> market = ja.Mixture([calm, wild], probabilities=[0.75, 0.25])
        >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.3f}")
        8.934
    """

    markets: Sequence[BlackScholes]
    probabilities: Numbers

    asset_axes: ClassVar = {"markets": ALL, "probabilities": AFTER_FIRST}
    sets_order = True

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("markets", self.markets, Collection, "a list of BlackScholes markets")
        markets, scenarios = split_items(self.markets)
        for index, market in enumerate(markets):
            require_type(f"markets[{index}]", market, BlackScholes, "a BlackScholes market")
        probabilities = _read_probabilities(self.probabilities, "markets", scenarios)
        vars(self).update(markets=tuple(markets), probabilities=probabilities)
        self.settle_names()
        self.run_checks(complete=all(market.checked for market in markets))

    @classmethod
    @standard_modes()
    def from_asset_scenarios(
        cls,
        spot: Numbers,
        vols: Sequence[Numbers | Curve] | Array,
        probabilities: Numbers,
        *,
        correlation: Numbers | Curve | None = None,
        rate: Numbers | Curve = 0.0,
        dividend: Numbers | Curve = 0.0,
    ) -> "Mixture":
        """Make a mixture in which each asset draws its volatility independently of the others.

        This is the model of Brigo, Mercurio and Rapisarda. The other arguments are those of
        `BlackScholes`.

        Args:
            spot: The prices today, of shape `(M,)`.
            vols: The assets' volatilities in each of `S` scenarios, as a table of shape `(S, M)` or
                a list of constants and curves.
            probabilities: The probability of each scenario, of shape `(S,)`, or `(S, M)` if it
                differs from asset to asset.

        Examples:
            >>> import jaxasian as ja
            >>> spot, vols = [100, 90], [[0.1, 0.2], [0.4, 0.5]]
            >>> market = ja.Mixture.from_asset_scenarios(spot, vols, [0.7, 0.3], correlation=0.4)
            >>> market.probabilities.shape
            (2, 2)
        """
        if hasattr(vols, "columns"):  # A pandas frame, whose iterator would give its column names.
            table, (scenarios, names) = as_labelled("vols", vols, 2)
            vols = [Labelled(row, (names,)) for row in np.array(table)]
        else:
            vols, scenarios = split_items(vols)
        markets = [BlackScholes(spot, vol, correlation, rate, dividend) for vol in vols[:1]]
        markets += [dataclasses.replace(markets[0], vol=vol) for vol in vols[1:]]
        table = _read_probabilities(probabilities, "vols", scenarios)
        if table.values.ndim == 1 and markets:
            table = as_labelled("probabilities", [[p] * markets[0].assets for p in table.values])
        return cls(markets, table)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        sizes, shape = [market.assets for market in self.markets], np.shape(self.probabilities)
        if len(set(sizes)) != 1:
            raise ValueError(f"markets have {sizes} assets: give markets on the same assets")
        if shape not in ((len(sizes),), (len(sizes), sizes[0])):
            raise ValueError(
                f"probabilities has shape {shape}: give one row for each of {len(sizes)} "
                f"scenarios, and in a table one column for each of {sizes[0]} assets"
            )
        yield from probability_checks(self.probabilities)
        for market in self.markets:
            yield from market.checks(horizon)


def _read_probabilities(probabilities: Numbers, source: str, scenarios: Names | None) -> Labelled:
    """Read one row for each scenario, in the order of the labelled `scenarios` of `source`."""
    given = as_labelled("probabilities", probabilities, 1, 2)
    given = given.take(matching_order("probabilities", given.labels(0), source, scenarios), 0)
    return Labelled(given.values, (None, *given.axes[1:]))
