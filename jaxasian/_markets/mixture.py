"""The uncertain-volatility market: a Black-Scholes scenario drawn once, at time 0."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import loops
from jaxasian._base.assets import AFTER_FIRST, ALL, Named
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_labelled,
    probability_checks,
    require_type,
)
from jaxasian._base.labels import Labelled, matching_order, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._curves.curve import Curve
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._estimators.reading import Reading
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import AssetScenarios, weighted_sum
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import View


@record
class Mixture(Market, Named):
    """An uncertain-volatility market: one scenario is drawn at time 0 and holds for ever.

        price = sum(probabilities[s] * price on markets[s])

    Brigo and Mercurio's local-volatility mixture has the same distribution at each date but another
    law of paths, and so it gives other Asian prices.

    Args:
        markets: The `S` scenarios, as `BlackScholes` markets on the same assets.
        probabilities: The probability of each scenario, of shape `(S,)`. With a table of shape `(S,
            M)`, as `from_asset_scenarios` makes it, each asset draws its own volatility from
            `markets`, and everything else comes from the first of them.

    Example:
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

        Example:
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

    @property
    def spots(self) -> Array:
        return self.markets[0].spots

    @property
    def assets(self) -> int:
        return self.markets[0].assets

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

    def default_method(self, weighted: bool) -> Method:
        return self.markets[0].default_method(weighted)

    def has_offsets(self) -> bool:
        return any(market.has_offsets() for market in self.markets)

    def problem(self, terms: Terms, view: View) -> Problem:
        raise ValueError("market is a Mixture, which is not Gaussian: study one of its markets")

    def replicate(self, job: Job, draws: Draw) -> Sample:
        if self.probabilities.ndim == 2:
            return AssetScenarios(tuple(self.markets), self.probabilities).replicate(job, draws)
        return weighted_sum(self.probabilities, lambda index: self._on_listed(index, job, draws))

    def quadrature_error(self, job: Job) -> Any:
        errors = [x for market in self.markets if (x := market.quadrature_error(job)) is not None]
        return jax.tree.map(lambda *x: jnp.stack(x).max(axis=0), *errors) if errors else None

    def approximation(self, terms: Terms) -> Lognormal:
        return self.markets[0].approximation(terms)

    def price_bounds(self, terms: Terms) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.full((), jnp.inf)  # The scenarios' forwards may differ.

    def _on_listed(self, index: Array, job: Job, draws: Draw) -> Sample:
        """Estimate the job on the market with this traced index."""
        markets = self.markets
        forms = {(jax.tree.structure(m), *map(jnp.shape, jax.tree.leaves(m))) for m in markets}
        if len({market.has_offsets() for market in markets}) > 1 and not isinstance(
            job.terms.underlying, Arithmetic
        ):
            raise ValueError(
                "only some of the markets have CashDividends: give them to all, if need be of 0"
            )
        if len(forms) == 1:
            return jax.tree.map(lambda *x: jnp.stack(x)[index], *markets).replicate(job, draws)

        readings = [market.reading(job) for market in markets]
        builds = [lambda shift, x=x: evolve(x(shift), separable=False) for x in readings]
        parts = jax.tree.map(lambda *x: jnp.stack(x)[index], *(reading[1:] for reading in readings))
        build = Reading(partial(loops.switch, index, builds), *parts)
        return job.quantity.replicate(job.method, build, draws)


def _read_probabilities(probabilities: Numbers, source: str, scenarios: Names | None) -> Labelled:
    """Read one row for each scenario, in the order of the labelled `scenarios` of `source`."""
    given = as_labelled("probabilities", probabilities, 1, 2)
    given = given.take(matching_order("probabilities", given.labels(0), source, scenarios), 0)
    return Labelled(given.values, (None, *given.axes[1:]))
