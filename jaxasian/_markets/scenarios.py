"""Estimating a mixture whose assets each draw their own volatility, so that scenarios abound."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul
from jaxasian._base.pytree import evolve
from jaxasian._contracts.underlyings import Geometric
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._estimators import closed_form
from jaxasian._estimators.approximation import bachelier
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample, each
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._problems.lognormal import covariance_of
from jaxasian._problems.view import Shift, View
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_uniform
from jaxasian._samplers.sobol import Sobol

MAX_ENUMERATED = 32
"""Past this many combinations of the assets' scenarios, they are sampled rather than summed."""
_PRICED = 2
"""The combinations that each round of each replication prices in full."""
_GUIDED = 2048
"""The combinations that each round prices by the cheap approximation alone."""
_LEAST_CHANCE = 0.02
"""Unlikely scenarios are drawn this often, for the sake of the derivative in their probability."""


class AssetScenarios(NamedTuple):
    """Each asset picks the volatility of one of `S` markets, by an `(S, M)` table of chances."""

    markets: tuple[BlackScholes, ...]
    chances: Array

    def replicate(self, job: Job, draws: Draw) -> Sample:
        """Estimate the job's quantity once for each seed of `draws`."""
        count, assets = self.chances.shape
        if count**assets > MAX_ENUMERATED:
            return each(lambda draw: self._sample(job, draw), draws)
        picks, weights = self.enumerate()
        return weighted_sum(weights, lambda i: self.combination(picks[i]).replicate(job, draws))

    def enumerate(self) -> tuple[Array, Array]:
        """List every combination of the assets' picks, one in each row, and their probabilities."""
        count, assets = self.chances.shape
        picks = jnp.asarray(list(itertools.product(range(count), repeat=assets)))
        return picks, _picked(self.chances, picks).prod(axis=-1)

    def combination(self, picks: Array) -> BlackScholes:
        """Make the market in which each asset has the volatility of the scenario that it picked."""
        vols = [market.vol for market in self.markets]
        chosen = jax.nn.one_hot(picks, len(vols)).T
        if any(isinstance(vol, Curve) for vol in vols):
            return evolve(self.markets[0], vol=Blend(tuple(map(as_curve, vols)), chosen))
        return evolve(self.markets[0], vol=sum(w * x for w, x in zip(chosen, vols, strict=True)))

    def _sample(self, job: Job, draw: Draw) -> Sample:
        """Price a few combinations, with the approximate price of many as a control variate."""
        assets, reading = self.chances.shape[1], self.markets[0].reading(job)
        drawn = lax.stop_gradient(jnp.maximum(self.chances, _LEAST_CHANCE))
        drawn /= drawn.sum(axis=0)
        job = job._replace(method=job.method.resized(points=max(1, job.method.points // _PRICED)))

        def draw_picks(stream: int, points: int, block: Any) -> tuple[Array, Array]:
            layout = Layout(assets, points, points, points * draw.rounds)
            uniforms = to_uniform(Sobol(None).stream(derive(draw.seed, stream), layout)(block)).T
            picks = (uniforms[:, None] > jnp.cumsum(drawn, axis=0)[:-1]).sum(axis=1)
            return picks, _picked(self.chances / drawn, picks).prod(axis=-1) / points

        def guided(picks: Array, weights: Array) -> Any:
            return job.quantity.exact(self._approximate(job, picks, weights), reading)

        def missed(picks: Array, seed: Array) -> Sample:
            # With one seed there is nothing to run together, so one schedule suits every platform.
            one = self.combination(picks).replicate(job, Draw(seed[None], cpu_only=True))
            value, floor, _ = jax.tree.map(lambda x: x[0], one)
            return Sample(_add(value, guided(picks[None], -jnp.ones(1))), floor)

        def one_round(block: Any) -> Sample:
            picks, weights = draw_picks(0, _PRICED, block)
            seeds = derive(derive(draw.seed, block + 2), jnp.arange(_PRICED)).T
            rest = weighted_sum(weights, lambda i: missed(picks[i], seeds[i]))
            return Sample(_add(rest.value, guided(*draw_picks(1, _GUIDED, block))), rest.floor)

        return draw.average(one_round, Layout(assets, 1, 1, 1))

    def _approximate(self, job: Job, picks: Array, weights: Array) -> Callable[[Shift], Array]:
        """Make a weighted sum of approximate prices, with one term for each row of `picks`.

        The variance is a quadratic form in the picks, so thousands of rows cost little.
        """
        base, markets, times = self.markets[0], self.markets, job.terms.times
        chosen = jax.nn.one_hot(picks if job.assets is None else picks[:, job.assets], len(markets))

        def price(shift: Shift) -> Array:
            view = View(shift, job.assets)
            problem = base.problem(job.terms, view)
            increments = [
                [evolve(base, vol=row.vol).increments(times, view, x.vol) for x in markets]
                for row in markets
            ]

            def variance(exposures: Array) -> Array:
                blocks = [[covariance_of(exposures, x, exposures) for x in r] for r in increments]
                return einsum("pas,stab,pbt->p", chosen, jnp.array(blocks), chosen)

            if not isinstance(problem.underlying, Geometric):
                return matmul(weights, bachelier(problem, variance(problem.exposures()[1])))
            powers = problem.underlying.weights
            drags = jnp.array([closed_form.drag(powers, r[s]) for s, r in enumerate(increments)])
            drag = einsum("pas,sa->p", chosen, drags)
            payoffs = closed_form.black(problem, variance(powers), drag)
            return problem.discount * matmul(weights, payoffs.value)

        return price


def weighted_sum(weights: Array, scenario: Callable[[Array], Sample]) -> Sample:
    """Add up the samples of scenarios given by their number, so that only one is compiled."""
    samples = lax.map(jax.checkpoint(scenario), jnp.arange(len(weights)))
    return jax.tree.map(lambda x: einsum("s,s...->...", weights, x), samples)


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _picked(table: Array, picks: Array) -> Array:
    """Each asset's entry of an `(S, M)` table in the scenario that it picked."""
    return table[picks, np.arange(table.shape[1])]
