"""Estimating a quantity on a market that is a mixture of scenarios."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import einsum, matmul
from jaxasian._base.pytree import evolve
from jaxasian._contracts.underlyings import Arithmetic, Geometric
from jaxasian._estimators import closed_form
from jaxasian._estimators.approximation import bachelier
from jaxasian._estimators.job import Family, Job
from jaxasian._estimators.method import Draw, Sample, each
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import MAX_ENUMERATED, Scenarios, picked
from jaxasian._problems.lognormal import covariance_of
from jaxasian._problems.view import Shift, View
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_uniform
from jaxasian._samplers.sobol import Sobol

_PRICED = 2
"""The combinations that each round of each replication prices in full."""
_GUIDED = 2048
"""The combinations that each round prices by the cheap approximation alone."""
_LEAST_CHANCE = 0.02
"""Unlikely scenarios are drawn this often, for the sake of the derivative in their probability."""


def replicate(market: Scenarios, job: Job, draws: Draw) -> Sample:
    """Add up the job's quantity over the scenarios, or sample them if they are too many."""

    def on(family: Family) -> Sample:
        return job.quantity.replicate(job.method, family, draws)

    if not market.by_asset:
        return _weighted_sum(market.probabilities, lambda i: on(_listed(market.markets, job, i)))
    if market.count > MAX_ENUMERATED:
        return each(partial(_sample, market, job), draws)
    picks, weights = market.combinations()
    return _weighted_sum(weights, lambda i: on(market.combination(picks[i]).reading(job)))


def _listed(markets: Sequence[Market], job: Job, index: Array) -> Family:
    """The job's problems on the market with this traced index."""
    linear = isinstance(job.terms.underlying, Arithmetic)
    if len({market.has_offsets() for market in markets}) > 1 and not linear:
        raise ValueError(
            "only some of the markets have CashDividends: give them to all, if need be of 0"
        )

    def chosen(*trees: Any) -> Any:
        return jax.tree.map(lambda *x: jnp.stack(x)[index], *trees)

    if len({(jax.tree.structure(x), *map(jnp.shape, jax.tree.leaves(x))) for x in markets}) == 1:
        return chosen(*markets).reading(job)
    families = [market.reading(job) for market in markets]
    builds = [lambda shift, x=x: evolve(x(shift), separable=False) for x in families]
    discount = partial(loops.switch, index, [x.discount for x in families])
    spots, origin, whole_spots = chosen(*((x.spots, x.origin, x.whole_spots) for x in families))
    return Family(partial(loops.switch, index, builds), spots, origin, whole_spots, discount)


def _sample(market: Scenarios, job: Job, draw: Draw) -> Sample:
    """Price a few combinations, with the approximate price of many as a control variate."""
    assets, family = market.assets, market.markets[0].reading(job)
    drawn = lax.stop_gradient(jnp.maximum(market.probabilities, _LEAST_CHANCE))
    drawn /= drawn.sum(axis=0)
    job = job._replace(method=job.method.resized(points=max(1, job.method.points // _PRICED)))

    def draw_picks(stream: int, points: int, block: Any) -> tuple[Array, Array]:
        layout = Layout(assets, points, points, points * draw.rounds)
        uniforms = to_uniform(Sobol(None).stream(derive(draw.seed, stream), layout)(block)).T
        picks = (uniforms[:, None] > jnp.cumsum(drawn, axis=0)[:-1]).sum(axis=1)
        return picks, picked(market.probabilities / drawn, picks) / points

    def guided(picks: Array, weights: Array) -> Any:
        return job.quantity.exact(_approximate(market, job, picks, weights), family)

    def missed(picks: Array, seed: Array) -> Sample:
        one = Draw(seed[None], regular=draw.regular)
        found = job.quantity.replicate(job.method, market.combination(picks).reading(job), one)
        value, floor, *_ = jax.tree.map(lambda x: x[0], found)
        return Sample(_add(value, guided(picks[None], -jnp.ones(1))), floor)

    def one_round(block: Any) -> Sample:
        picks, weights = draw_picks(0, _PRICED, block)
        seeds = derive(derive(draw.seed, block + 2), jnp.arange(_PRICED)).T
        rest = _weighted_sum(weights, lambda i: missed(picks[i], seeds[i]))
        return Sample(_add(rest.value, guided(*draw_picks(1, _GUIDED, block))), rest.floor)

    return draw.average(one_round, Layout(assets, 1, 1, 1))


def _approximate(
    market: Scenarios, job: Job, picks: Array, weights: Array
) -> Callable[[Shift], Array]:
    """Make a weighted sum of approximate prices, with one term for each row of `picks`.

    The variance is a quadratic form in the picks, so thousands of rows cost little.
    """
    base, markets, times = market.markets[0], market.markets, job.terms.times
    chosen = jax.nn.one_hot(picks if job.assets is None else picks[:, job.assets], len(markets))

    def price(shift: Shift) -> Array:
        view = View(shift, job.assets)
        problem = base.problem(job.terms, view)
        increments = [
            [
                evolve(base.dynamics, vol=row.vol).increments(times, base.assets, view, x.vol)
                for x in markets
            ]
            for row in markets
        ]

        def variance(exposures: Array) -> Array:
            blocks = [[covariance_of(exposures, x, exposures) for x in r] for r in increments]
            return einsum("pas,stab,pbt->p", chosen, jnp.array(blocks), chosen)

        if not isinstance(problem.underlying, Geometric):
            parts = (bachelier(x, variance(x.exposures()[1])) for x in problem.stand_ins())
            return matmul(weights, sum(parts, jnp.zeros(())))
        powers = problem.underlying.weights
        drags = jnp.array([closed_form.drag(powers, r[s]) for s, r in enumerate(increments)])
        drag = einsum("pas,sa->p", chosen, drags)
        payoffs = closed_form.black(problem, variance(powers), drag)
        return problem.discount * matmul(weights, payoffs.value)

    return price


def _weighted_sum(weights: Array, scenario: Callable[[Array], Sample]) -> Sample:
    """Add up the samples of scenarios given by their number, so that only one is compiled."""
    samples = lax.map(jax.checkpoint(scenario), jnp.arange(len(weights)))
    return jax.tree.map(lambda x: einsum("s,s...->...", weights, x), samples)


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)
