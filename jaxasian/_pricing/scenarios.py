"""A quantity on a whole market: one Black-Scholes scenario, or a mixture of them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import evolve
from jaxasian._contracts.contracts import Terms
from jaxasian._curves.curves import Blend, Curve, as_curve
from jaxasian._estimators.method import Draw, Method, Sample, each
from jaxasian._markets.black_scholes import BlackScholes, View
from jaxasian._markets.mixture import Market, Mixture
from jaxasian._pricing import guide
from jaxasian._pricing.quantities import Build, Quantity
from jaxasian._problems.problem import reduce
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_uniform
from jaxasian._samplers.sobol import Sobol

MAX_ENUMERATED = 32
"""Past this many combinations of the assets' scenarios, they are sampled."""
_PRICED = 2  # Combinations priced by each round of each replication.
_GUIDED = 2048  # And those given only the normal approximation.


class Job(NamedTuple):
    """A quantity of one contract, on all of a market's assets or only on those in `assets`."""

    quantity: Quantity
    method: Method
    terms: Terms
    market: Market
    assets: Array | None = None

    def replicate(self, draws: Draw) -> Sample:
        """One sample for each of `draws.seed`, along the first axis."""
        market = self.market
        if isinstance(market, BlackScholes):
            return self._on_scenario(self._build(market), market.spot, draws)
        if market.probabilities.ndim == 1:
            return self._weighted_sum(self._listed(market), market.probabilities, draws)
        count, assets = market.probabilities.shape
        if count**assets > MAX_ENUMERATED:
            return each(self._sampled(market), draws)
        picks = jnp.asarray(list(itertools.product(range(count), repeat=assets)))

        def scenario(index: Array) -> tuple[Build, Array]:
            return self._build(_combination(market, picks[index])), market.markets[0].spot

        return self._weighted_sum(scenario, _picked(market.probabilities, picks).prod(-1), draws)

    def _build(self, market: BlackScholes, rough: bool = False) -> Build:
        return lambda shift: reduce(self.terms, market, View(shift, self.assets, rough))

    def _on_scenario(
        self, build: Build, spot: Array, draws: Draw, method: Method | None = None
    ) -> Sample:
        spot = View(assets=self.assets).per_asset(spot, self.market.assets)
        return self.quantity.replicate(method or self.method, build, spot, draws)

    def _weighted_sum(
        self, scenario: Callable[[Array], tuple[Build, Array]], weights: Array, draws: Draw
    ) -> Sample:
        one = jax.checkpoint(lambda index: self._on_scenario(*scenario(index), draws))
        return _combine(weights, lax.map(one, jnp.arange(len(weights))))

    def _listed(self, mixture: Mixture) -> Callable[[Array], tuple[Build, Array]]:
        """A scenario by its number, so that the estimator is compiled only once."""
        markets = mixture.markets
        spots = jnp.stack([jnp.atleast_1d(market.spot) for market in markets])
        if (
            len({(jax.tree.structure(m), *map(jnp.shape, jax.tree.leaves(m))) for m in markets})
            == 1
        ):
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *markets)
            return lambda i: (self._build(jax.tree.map(lambda x: x[i], stacked)), spots[i])

        def general(market: BlackScholes) -> Build:
            return lambda shift: evolve(self._build(market)(shift), separable=False)

        return lambda i: (
            lambda shift: loops.switch(i, list(map(general, markets)), shift),
            spots[i],
        )

    def _sampled(self, mixture: Mixture) -> Callable[[Draw], Sample]:
        """Price a few combinations, with the normal approximation of many as a control variate."""
        chances, base = mixture.probabilities, mixture.markets[0]
        assets = mixture.assets
        # Unlikely scenarios are drawn too, for the derivative in their probabilities.
        drawn = lax.stop_gradient(jnp.maximum(chances, 0.02))
        drawn /= drawn.sum(axis=0)
        method = self.method.resized(points=max(1, self.method.points // _PRICED))

        def draw_picks(draw: Draw, stream: int, points: int, block: Any) -> tuple[Array, Array]:
            layout = Layout(assets, points, points, points * draw.rounds)
            uniforms = to_uniform(Sobol(None).stream(derive(draw.seed, stream), layout)(block)).T
            picks = (uniforms[:, None] > jnp.cumsum(drawn, axis=0)[:-1]).sum(axis=1)
            return picks, _picked(chances / drawn, picks).prod(axis=-1) / points

        def guided(picks: Array, weights: Array) -> Any:
            return self.quantity.exact(
                guide.on_combinations(self.terms, mixture, self.assets, picks, weights),
                self._in_view(),
            )

        def missed(picks: Array, seed: Array) -> Sample:
            build = self._build(_combination(mixture, picks))
            one = self._on_scenario(build, base.spot, Draw(seed[None], cpu_only=True), method)
            value, floor = jax.tree.map(lambda x: x[0], one)
            return Sample(_add(value, guided(picks[None], -jnp.ones(1))), floor)

        def one_round(draw: Draw, block: Any) -> Sample:
            picks, weights = draw_picks(draw, 0, _PRICED, block)
            seeds = derive(derive(draw.seed, block + 2), jnp.arange(_PRICED)).T
            rest = _combine(weights, lax.map(jax.checkpoint(lambda x: missed(*x)), (picks, seeds)))
            return Sample(
                _add(rest.value, guided(*draw_picks(draw, 1, _GUIDED, block))), rest.floor
            )

        return lambda draw: draw.average(lambda i: one_round(draw, i), Layout(assets, 1, 1, 1))

    def _in_view(self) -> int:
        return self.market.assets if self.assets is None else len(self.assets)

    def quadrature_error(self) -> Any:
        """Twice the move of the quantity under a second rule, by the normal approximation."""
        markets = self.market.markets if isinstance(self.market, Mixture) else [self.market]

        def difference(market: BlackScholes) -> Any:
            fine, rough = self._build(market), self._build(market, rough=True)
            return self.quantity.exact(
                lambda shift: guide.approximate(fine(shift)) - guide.approximate(rough(shift)),
                self._in_view(),
            )

        errors = [difference(market) for market in markets if market._needs_quadrature()]
        if not errors:
            return None
        return jax.tree.map(lambda *x: 2 * abs(jnp.stack(x)).max(axis=0), *errors)


def _combine(weights: Array, samples: Sample) -> Sample:
    return jax.tree.map(lambda x: einsum("s,s...->...", weights, x), samples)


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _picked(table: Array, picks: Array) -> Array:
    """Each asset's entry of an `(S, M)` table in the scenario that it picked."""
    return table[picks, np.arange(table.shape[1])]


def _combination(mixture: Mixture, picks: Array) -> BlackScholes:
    """The market in which each asset has the volatility of the scenario that it picked."""
    vols = [market.vol for market in mixture.markets]
    chosen = jax.nn.one_hot(picks, len(vols)).T
    if any(isinstance(vol, Curve) for vol in vols):
        return evolve(mixture.markets[0], vol=Blend(tuple(map(as_curve, vols)), chosen))
    return evolve(mixture.markets[0], vol=sum(w * vol for w, vol in zip(chosen, vols, strict=True)))
