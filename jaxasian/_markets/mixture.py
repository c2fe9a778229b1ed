"""The uncertain-volatility market: a Black-Scholes scenario drawn once, at time 0."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax import Array

from jaxasian._base.checks import (
    Check,
    Checked,
    Numbers,
    as_array,
    finite,
    inspectable,
    require_type,
)
from jaxasian._base.pytree import record
from jaxasian._curves.curves import Curve
from jaxasian._markets.black_scholes import BlackScholes


@record
class Mixture(Checked):
    """One of `markets` is drawn at time 0 with these `probabilities`, and holds for ever.

    This is the uncertain-volatility model. Brigo and Mercurio's local-volatility mixture has the
    same distribution at each date but another law of paths, and so other Asian prices.

    `probabilities` has one entry a market. `from_asset_scenarios` makes it an `(S, M)` table: each
    asset then draws its own volatility from `markets`, and all else comes from the first.
    """

    markets: Sequence[BlackScholes]
    probabilities: Numbers

    def __post_init__(self) -> None:
        require_type("markets", self.markets, list | tuple, "a list of BlackScholes markets")
        for index, market in enumerate(self.markets):
            require_type(f"markets[{index}]", market, BlackScholes, "a BlackScholes market")
        probabilities = as_array("probabilities", self.probabilities, 1, 2)
        vars(self).update(markets=tuple(self.markets), probabilities=probabilities)
        self._enforce(complete=all(market._checked for market in self.markets))

    @classmethod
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
        """Each asset draws its volatility independently, as in Brigo, Mercurio and Rapisarda.

        `vols[s]` is the volatility of the assets in scenario `s`, a constant or a curve.
        `probabilities[s]` is its probability: one number, or one for each asset.
        """
        markets = [BlackScholes(spot, vol, correlation, rate, dividend) for vol in vols]
        table = as_array("probabilities", probabilities, 1, 2)
        if table.ndim == 1 and markets:
            table = as_array("probabilities", [[p] * markets[0].assets for p in table])
        return cls(markets, table)

    @property
    def assets(self) -> int:
        """The number of assets, M."""
        return self.markets[0].assets

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Raise for wrong shapes and yield conditions on values, sampled up to any `horizon`."""
        sizes, shape = [market.assets for market in self.markets], np.shape(self.probabilities)
        if len(set(sizes)) != 1:
            raise ValueError(f"markets have {sizes} assets: give markets on the same assets")
        if shape not in ((len(sizes),), (len(sizes), sizes[0])):
            raise ValueError(
                f"probabilities has shape {shape}: give one row for each of {len(sizes)} "
                f"scenarios, and in a table one column for each of {sizes[0]} assets"
            )
        yield finite("probabilities", self.probabilities)
        _, chances = inspectable(self.probabilities)
        yield Check(chances >= 0, "probabilities", chances, "a probability cannot be negative")
        total = chances.sum(axis=0)
        yield Check(abs(total - 1) <= 1e-6, "the sum of probabilities", total, "make them sum to 1")
        for market in self.markets:
            yield from market.checks(horizon)


Market = BlackScholes | Mixture
