"""Reaching a tolerance, by drawing more points and, where those cannot help, by a later stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import loops
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._estimators.extrapolation import bias_size
from jaxasian._estimators.method import Draw, Sample
from jaxasian._pricing import replications
from jaxasian._pricing.stages import Stage
from jaxasian._results.estimate import Estimate, quantile, sampling_error

_NOISE_SHARE = 0.05
"""Once sampling is below this share of the error, the rest is bias and more points cannot help."""
_UNKNOWN = 1e30
_STEADY = 0.7
"""An error that keeps this share of its size at twice the points does not depend on them."""
_MOST_BIAS, _AIMED_BIAS = 0.7, 0.6
"""A stage is given up once its bias surely takes the first share of the allowed error. Steps are
then refined by as much as should bring it down to the second."""
_MOST_SKETCH_BIAS = 1.3
"""A sketch may start from more, because part of its shared error falls with further rounds."""
_HOPEFUL_RATE, _MOST_DOUBLINGS = 0.85, 4
"""The points grow by as much as is needed if the error falls with this power of their number."""


class Tolerance(NamedTuple):
    """The half-width that the 95% interval should reach, and whether any work is still needed."""

    atol: Any
    rtol: Any
    needed: Any = np.True_


Attempt = tuple[Any, Array]
"""A stage's estimates, and the refinement that is needed next, or 0 if they are final."""


def climb(attempt: Callable[[Stage, Tolerance], Attempt], plan: list[Stage], aim: Tolerance) -> Any:
    """Try the stages in turn. On concrete values, one that is not needed is not even compiled."""
    result, wanted = attempt(plan[0], aim)
    for stage in plan[1:]:
        needed = stage.needed(wanted if is_traced(wanted) else np.asarray(wanted))
        if is_traced(needed):
            result, wanted = _select(
                needed, attempt(stage, aim._replace(needed=needed)), (result, wanted)
            )
        elif needed:
            result, wanted = attempt(stage, aim)
    return result


def refine(
    sample: Callable[[Draw], Sample],
    draws: Draw,
    stage: Stage,
    aim: Tolerance,
    biases: replications.Biases,
    valid: Array | float,
) -> Attempt:
    """Draw more rounds, keeping those already drawn, until that is enough or cannot help.

    The tolerance applies to the price, if `sample` estimates a dictionary of quantities.
    """
    draw = jax.jit(lambda span: sample(evolve(draws, span=span)), inline=True)  # It is traced once.

    def judge(samples: Sample) -> tuple[Any, Estimate, Array]:
        results = replications.summarize(samples, biases, valid)
        price = _price_in(results)
        allowed = jnp.maximum(aim.atol, aim.rtol * abs(price.value))
        return results, price, allowed / quantile(0.95, len(draws.seed))

    def more(state: _State) -> _State:
        new, share = draw((state.rounds, state.stop)), state.rounds / state.stop
        samples = jax.tree.map(lambda old, x: x + share * (old - x), state.samples, new)
        samples = samples._replace(floor=new.floor)
        _, price, allowed = judge(samples)
        noise = sampling_error(price.samples)
        shared = jnp.sqrt(jnp.maximum(price.stderr**2 - noise**2, 0.0))
        done = (price.stderr <= allowed) | ~jnp.isfinite(price.value)
        # The allowance for paths that were never seen is shared too, but falls with more points.
        steady = shared > _STEADY * state.shared
        stuck, growth = steady & (noise > 0) & (noise < _NOISE_SHARE * price.stderr), jnp.zeros(())
        if not stage.last:
            sure = shared
            if samples.bias is not None:
                bias = _price_in(samples.bias)
                sure = jnp.where(steady, shared, bias_size(bias)) - 2 * sampling_error(bias.T).max()
            most = _MOST_SKETCH_BIAS if stage.shortcut == "sketch" else _MOST_BIAS
            biased = sure > most * allowed
            # Finer steps are of no use once the user's limit on the points holds the error.
            spent = (state.stop == draws.rounds) & ((shared >= noise) | (not stage.exhaustive))
            factor = jnp.where(biased, jnp.sqrt(shared / (_AIMED_BIAS * allowed)), 2.0)
            growth = jnp.where(~done & (biased | spent | stuck), jnp.clip(factor, 2, 1e3), 0.0)
        doublings = jnp.ceil(jnp.log2(noise / allowed) / _HOPEFUL_RATE - 0.5)
        doublings = jnp.clip(jnp.nan_to_num(doublings), 1, _MOST_DOUBLINGS).astype(int)
        stop = jnp.minimum(state.stop, draws.rounds >> doublings) << doublings
        stop = jnp.where(stop > state.stop, stop, draws.rounds)
        return _State(state.stop, stop, samples, shared, growth, done | stuck | (growth > 0))

    first = jnp.asarray(0), jnp.asarray(1)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(draw, first))
    start = _State(
        *first, zeros, jnp.asarray(_UNKNOWN, float), jnp.zeros(()), ~jnp.asarray(aim.needed)
    )
    end = loops.while_loop(lambda state: ~state.done & (state.rounds < draws.rounds), more, start)
    results, price, allowed = judge(end.samples)
    price = evolve(price, converged=price.stderr <= allowed)
    results = results | {"price": price} if isinstance(results, dict) else price
    return results, end.growth * stage.method.refinement


class _State(NamedTuple):
    rounds: Array
    stop: Array
    samples: Sample
    shared: Array
    growth: Array
    done: Array


def _price_in(results: Any) -> Any:
    return results["price"] if isinstance(results, dict) else results


@jax.jit
def _select(condition: Array, new: Attempt, old: Attempt) -> Attempt:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)
