"""Measuring a fitted market's implied volatilities on paths that the fit has not seen."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base import host
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import at_least, einsum, epsilon, normal_cdf
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._constructions.construction import Rotation
from jaxasian._constructions.kpa import FixingsKPA
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._estimators.method import Draw, block_size, each
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._problems.stepped_paths import SteppedPaths
from jaxasian._problems.view import View
from jaxasian._samplers.sampler import Layout, to_normal
from jaxasian._samplers.sobol import Sobol
from jaxasian._smiles import black

REPLICATIONS = 16
_BLOCK_BUDGET = 2**11
"""The normals of one step of a block of paths."""
_ERRORS = 4.0
"""An option is out of reach once it is missed by so many standard errors, and by more."""
_VISIBLE = 0.02
"""The more is this share of its volatility, which the fit's own noise stays well within."""


class Europeans(NamedTuple):
    """`Q` options out of the money, each on one of `N` sums of the martingales at one of `E` dates.

    Attributes:
        dates: The expiries, in order.
        exposures: The weights of the martingales' gains in each sum over its forward, `(E, N, M)`.
        period: The place of each option's expiry.
        underlying: The place of its sum.
        k: The logarithm of its strike over the forward.
        vols: The implied volatility that the market was meant to give it.
    """

    dates: Array
    exposures: Array
    period: Array
    underlying: Array
    k: Array
    vols: Array


class Measured(NamedTuple):
    """Implied volatilities, their standard errors, and whether each is far from what was meant."""

    vols: Array
    errors: Array
    missed: Array


def measure(market: Market, options: Europeans, seeds: Array, paths: int, steps: int) -> Measured:
    """Price the options on so many `paths`, with `steps` times the usual number of steps."""
    method = Simulation(
        FixingsKPA(), Sobol(None), paths // len(seeds), len(seeds), refinement=steps
    )
    inputs = jax.lax.stop_gradient((market, options, seeds))
    if not is_traced(inputs):
        with jax.core.eval_context():
            if host.can_run(inputs):
                return host.run(partial(_measure, *inputs, method=method))
    return _in_one_program(*inputs, method=method)


def _measure(market: Market, options: Europeans, seeds: Array, *, method: Simulation) -> Measured:
    model = _model(market, options.dates, method=method)
    steps, components = model[0].blocks.shape[:2]
    block = block_size(method.points, components, _BLOCK_BUDGET)
    layout = Layout(steps * components, method.points, block, method.points)

    def replication(draw: Draw) -> Array:
        sums = partial(_payoffs, *model, options, draw.seed, method=method, layout=layout)
        return draw.average(sums, layout)

    each_seed: Any = np.asarray(seeds) if host.is_running() else seeds
    return _implied(
        options, each(replication, Draw(each_seed, differentiated=False)), method=method
    )


_in_one_program = compiled()(_measure)


@compiled(options=UNOPTIMIZED)
def _model(market: Market, dates: Array, *, method: Simulation) -> tuple[SteppedPaths, Rotation]:
    problem: Any = market.problem(bare_timeline(dates), View(refinement=method.refinement))
    paths = problem.paths(boomerang.cholesky(problem.increments))
    paths = evolve(paths, simulator=paths.simulator.for_first_derivatives())
    return paths, method.construction.rotation(problem, paths.blocks)


@compiled("layout")
def _payoffs(
    paths: SteppedPaths,
    rotation: Rotation,
    options: Europeans,
    seed: Array,
    index: Array,
    *,
    method: Simulation,
    layout: Layout,
) -> Array:
    """Add up what each option pays on a block of paths, by each extrapolation."""
    normals = rotation(to_normal(method.sampler.stream(seed, layout)(index)))
    growth = paths.growth_on_all_grids(normals.reshape(*paths.blocks.shape[:2], -1).astype(float))
    gains = einsum("enm,lemp->enlp", options.exposures, growth - 1)
    excess = gains[options.period, options.underlying] - jnp.expm1(options.k)[:, None, None]
    payoffs = at_least(jnp.where(options.k < 0, -1, 1)[:, None, None] * excess, 0.0)
    return einsum("rl,ql->rq", paths.simulator.rules, payoffs.sum(axis=-1))


@compiled(options=UNOPTIMIZED)
def _implied(options: Europeans, means: Array, *, method: Simulation) -> Measured:
    k, roots = options.k, jnp.sqrt(options.dates)[options.period]
    deviations, prices = options.vols * roots, means.mean(axis=0)
    variance = means[:, 0].var(axis=0, ddof=1) / len(means) + (prices[0] - prices[1]) ** 2
    # Where few paths should end in the money, they say little. The price that was meant then
    # counts as one more such path, so that it has an implied volatility whatever they did.
    meant = black.log_price(k, deviations)
    chance = normal_cdf(jnp.where(k < 0, 1, -1) * (k / deviations + deviations / 2))
    count, unit = method.points * len(means) * chance, at_least(jnp.exp(meant), epsilon() ** 2)
    logs = meant + jnp.log1p(count * at_least(prices[0], 0.0) / unit) - jnp.log1p(count)
    found = black.implied_deviation(k, logs, deviations)
    noise = jnp.hypot(jnp.sqrt(variance) * count / unit, 1.0) / (1 + count)
    errors = noise * jnp.exp(meant - black.log_vega(k, jnp.maximum(found, deviations))) / roots
    vols = found / roots
    return Measured(
        vols, errors, ~(abs(vols - options.vols) < _ERRORS * errors + _VISIBLE * options.vols)
    )
