"""The uncertain-volatility market: a Black-Scholes scenario drawn once, at time 0."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jax import Array

from jaxasian._base.assets import by_asset, first_names, settle_names
from jaxasian._base.checks import (
    Check,
    Checked,
    Numbers,
    as_array,
    as_labelled,
    finite,
    inspectable,
    require_type,
)
from jaxasian._base.labels import matching_order, meaningful, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._base.tags import Names, attach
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

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("markets", self.markets, Collection, "a list of BlackScholes markets")
        markets, scenarios = split_items(self.markets)
        for index, market in enumerate(markets):
            require_type(f"markets[{index}]", market, BlackScholes, "a BlackScholes market")
        probabilities = _read_probabilities(self.probabilities, "markets", scenarios)
        vars(self).update(markets=tuple(markets), probabilities=probabilities)
        settle_names(self)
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
        """Each asset draws its volatility independently, as in Brigo, Mercurio and Rapisarda.

        `vols[s]` is the volatility of the assets in scenario `s`, a constant or a curve.
        `probabilities[s]` is its probability: one number, or one for each asset.
        """
        if hasattr(vols, "columns"):  # A pandas frame, whose iterator would give its column names.
            table, (scenarios, names) = as_labelled("vols", vols, 2)
            vols = [attach(row, (names,)) for row in np.array(table)]
        else:
            vols, scenarios = split_items(vols)
        markets = [BlackScholes(spot, vol, correlation, rate, dividend) for vol in vols]
        table = _read_probabilities(probabilities, "vols", scenarios)
        if table.ndim == 1 and markets:
            table = as_array("probabilities", [[p] * markets[0].assets for p in table])
        return cls(markets, table)

    @property
    def assets(self) -> int:
        """The number of assets, M."""
        return self.markets[0].assets

    @property
    def names(self) -> Names | None:
        """The assets' labels in order, or None if the market was built from unlabelled input."""
        return meaningful(first_names(self)[1])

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


def _read_probabilities(probabilities: Numbers, source: str, scenarios: Names | None) -> Array:
    """Read one row for each scenario, in the order of the labelled `scenarios` of `source`."""
    given = as_labelled("probabilities", probabilities, 1, 2)
    given = given.take(matching_order("probabilities", given.labels(0), source, scenarios), 0)
    if given.values.ndim == 1:
        return as_array("probabilities", given.values)
    return by_asset("probabilities", given)


Market = BlackScholes | Mixture
