"""Reaching a tolerance, by doubling the points and, where there are any, the time steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base import loops
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._estimators.extrapolation import STRIKES
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._pricing import replications
from jaxasian._results.estimate import Estimate, quantile, sampling_error

_NOISE_SHARE = 0.05
"""Once sampling is below this share of the error, the rest is bias and more points cannot help."""
_MOST_BIAS, _AIMED_BIAS = 0.7, 0.6
"""Steps are refined once their bias surely takes the first share of the allowed error, and by as
much as should bring it down to the second."""
_REFINEMENTS = 1, 2, 4, 8
"""The factors on the method's own steps that are tried in turn."""
_POINTS_AT_USUAL_STEPS = 2**15
"""Past this many points the steps are doubled, and again at each 16 times as many. That keeps them
in proportion to the sampling error, even where the estimate of their bias happens to vanish."""


class Tolerance(NamedTuple):
    """The half-width that the 95% interval should reach, and whether any work is still needed."""

    atol: Array
    rtol: Array
    needed: Array | np.ndarray = np.asarray(True)


class Stage(NamedTuple):
    """One compiled attempt at a tolerance.

    Attributes:
        method: The method, with its steps and the points of one round.
        rounds: The most rounds to draw.
        last: Whether no stage with more steps follows.
        exhaustive: Whether `rounds` is all that the user allows.
    """

    method: Method
    rounds: int = 1
    last: bool = True
    exhaustive: bool = True


Attempt = tuple[Estimate, Array]
"""A stage's estimate, and the refinement that is needed next, or 0 if the estimate is final."""


def stages(method: Method, market: Market, max_points: int) -> list[Stage]:
    """Plan the attempts at a tolerance."""
    rounds = power_of_two_within(max_points // method.points)
    if not (market.takes_steps and isinstance(method, Simulation)):
        return [Stage(method, rounds)]
    plan = []
    for factor in _REFINEMENTS:
        finer, last = (
            method.resized(refinement=factor * method.refinement),
            factor == _REFINEMENTS[-1],
        )
        fitting = int(_POINTS_AT_USUAL_STEPS * finer.refinement**4) // method.points
        most = rounds if last else min(rounds, power_of_two_within(max(1, fitting)))
        plan.append(Stage(finer, most, last, exhaustive=most == rounds))
    return plan


def climb(
    attempt: Callable[[Stage, Tolerance], Attempt], plan: list[Stage], aim: Tolerance
) -> Estimate:
    """Try the stages in turn. On concrete values, one that is not needed is not even compiled."""
    result, wanted = attempt(plan[0], aim)
    for stage in plan[1:]:
        wanted = wanted if is_traced(wanted) else jax.device_get(wanted)
        needed = (wanted > 0) & ((wanted <= stage.method.refinement) | stage.last)
        if is_traced(needed):
            new = attempt(stage, aim._replace(needed=needed))
            result, wanted = _select(needed, new, (result, wanted))
        elif needed:
            result, wanted = attempt(stage, aim)
    return result


def double_points(
    job: Job,
    market: Market,
    draws: Draw,
    valid: Array | float,
    mesh: Mesh | None,
    stage: Stage,
    aim: Tolerance,
) -> Attempt:
    """Double the points, keeping those already drawn, until that is enough or cannot help."""
    quadrature, count = replications.quadrature_error(job, market), job.method.replications

    def double(state: _State) -> _State:
        stop = jnp.maximum(2 * state.rounds, 1)
        new = replications.spread(job, market, evolve(draws, span=(state.rounds, stop)), mesh)
        pairs: Any = (state.result.samples, new.value), (state.bias, new.bias)
        samples, bias = (
            old if x is None else jnp.where(state.rounds == 0, x, (old + x) / 2) for old, x in pairs
        )
        result = replications.summarize(Sample(samples, new.floor, bias), quadrature, valid)
        allowed = jnp.maximum(aim.atol, aim.rtol * abs(result.value)) / quantile(0.95, count)
        met, noise = result.stderr <= allowed, sampling_error(samples)
        stuck = (noise > 0) & (noise < _NOISE_SHARE * result.stderr)
        settled, growth = met | ~jnp.isfinite(result.value), jnp.zeros(())
        if not stage.last:
            shared = jnp.sqrt(jnp.maximum(result.stderr**2 - noise**2, 0.0))
            biased = shared - 2 * sampling_error(bias.T).max() > _MOST_BIAS * allowed
            # Finer steps are of no use once the user's limit on the points holds the error.
            spent = (stop == draws.rounds) & ((shared > noise) | (not stage.exhaustive))
            factor = jnp.where(biased, jnp.sqrt(shared / (_AIMED_BIAS * allowed)), 2.0)
            growth = jnp.where(~settled & (biased | spent | stuck), jnp.clip(factor, 2, 1e3), 0.0)
        return _State(
            stop, evolve(result, converged=met), bias, growth, settled | stuck | (growth > 0)
        )

    zero, zeros = jnp.zeros(()), jnp.zeros(count)
    empty = Estimate(zero, zero, jnp.asarray(False), zeros)
    start = _State(
        jnp.asarray(0), empty, jnp.zeros((count, len(STRIKES))), zero, ~jnp.asarray(aim.needed)
    )
    end = loops.while_loop(lambda state: ~state.done & (state.rounds < draws.rounds), double, start)
    return end.result, end.growth * job.method.refinement


class _State(NamedTuple):
    rounds: Array
    result: Estimate
    bias: Array
    growth: Array
    done: Array


def power_of_two_within(count: int) -> int:
    """The largest power of two that is at most `count`."""
    return 1 << (int(count).bit_length() - 1)


def _select(condition: Array, new: Attempt, old: Attempt) -> Attempt:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)
