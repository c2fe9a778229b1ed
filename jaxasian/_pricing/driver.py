"""The one way to a tolerance: more points and, where those cannot help, a later stage."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxasian._base import loops
from jaxasian._base.checks import inspectable
from jaxasian._base.numerics import safe_divide
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.errors import bias_size, quadrature_error
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.shared import estimator as shared_paths
from jaxasian._estimators.shared.averages import Reader
from jaxasian._markets.market import Market
from jaxasian._pricing.stages import Stage
from jaxasian._results.estimate import Estimate, from_samples, quantile, sampling_error

_NOISE_SHARE = 0.05
"""Once sampling is below this share of the error, the rest is bias and more points cannot help."""
_STEADY = 0.5**0.5
"""An error that falls less than Monte Carlo's at twice the points does not depend on them."""
_FULLEST = 0.99
"""An error is widened to at most this share of what is allowed, so rounding cannot take it past."""
_FIRST_ROUND = 0, 1


class Tolerance(NamedTuple):
    """The half-width that the 95% interval should reach, and whether any work is still needed."""

    atol: Any
    rtol: Any
    needed: Any = np.True_

    def allowed(self, price: Estimate) -> Array:
        """The largest standard error that meets it."""
        assert price.samples is not None
        return self.half_width(price) / quantile(0.95, len(price.samples))

    def half_width(self, price: Estimate) -> Array:
        """The looser of the two tolerances, in money."""
        return jnp.maximum(self.atol, self.rtol * abs(price.value))

    def shared_by(self, numbers: Sequence[Array]) -> "Tolerance":
        """The tolerance of each of several payments, at which their errors may all add up."""
        return self._replace(atol=self.atol / (sum(map(abs, numbers)) + 1e-30))

    def judged(self, results: Any) -> Any:
        """Mark whether the price among some results has converged."""
        price = price_in(results)
        price = evolve(price, converged=price.stderr <= self.allowed(price))
        return _with_price(results, price)

    def stopped(self, results: Any) -> Any:
        """Judge the results of drawing until the tolerance was met, and widen their scatter.

        Work tends to stop when the scatter is too small by chance. So it is raised by its own
        standard error, as far as the tolerance has room.
        """
        price = price_in(results := self.judged(results))
        noise, most = sampling_error(price.samples), _FULLEST * self.allowed(price)
        room = safe_divide(jnp.maximum(most**2 - price.stderr**2, 0.0), noise**2)
        doubt = (2 * (len(price.samples) - 1)) ** -0.5
        factor = jnp.minimum(jnp.sqrt(1 + room), 1 + doubt)
        samples = price.samples + (factor - 1) * (price.samples - price.value)
        stderr = jnp.hypot(price.stderr, noise * jnp.sqrt(factor**2 - 1))
        return _with_price(results, evolve(price, stderr=stderr, samples=samples))


Attempt = tuple[Any, Array]
"""A stage's estimates, and the refinement that is needed next, or 0 if they are final."""


def climb(
    run: Callable[[Stage, Any], Attempt], stages: Sequence[Stage], needed: Any = np.True_
) -> Any:
    """Try the stages in turn. On concrete values, one that is not needed is not even compiled.

    `run(stage, needed)` makes an attempt at one trade, or at each of several along a first axis.
    Its results count only where they are `needed`.
    """

    def with_fallback(stage: Stage, needed: Any) -> Attempt:
        found = run(stage, needed)
        if not stage.regular:
            return found
        singular = needed & (inspectable(price_in(found[0]).stderr)[1] == np.inf)
        return _again(found, singular, partial(run, dataclasses.replace(stage, regular=False)))

    found = with_fallback(stages[0], needed)
    for stage in stages[1:]:
        found = _again(found, stage.needed(inspectable(found[1])[1]), partial(with_fallback, stage))
    return found[0]


def _again(old: Attempt, needed: Any, run: Callable[[Any], Attempt]) -> Attempt:
    if not is_traced(needed) and needed.all() == needed.any():
        return run(needed) if needed.any() else old
    xp: Any = jnp if is_traced(needed) else np
    return jax.tree.map(lambda x, y: xp.where(needed, x.T, y.T).T, run(needed), old)


class Prepared(NamedTuple):
    """What a stage has made of a job, and the job's error of numerical integration, if any."""

    inputs: Any
    quadrature: Any

    @classmethod
    def of(cls, stage: Stage, job: Job, market: Market) -> "Prepared":
        """Prepare a job whose inputs have been checked."""
        if job.terms.linear and isinstance(job.terms.underlying, Arithmetic):
            market = market.same_forwards() or market
        return cls(stage.prepare(job, market), quadrature_error(*lax.stop_gradient((market, job))))


def attempt(
    stage: Stage,
    prepared: Prepared,
    draws: Draw,
    aim: Tolerance | None = None,
    valid: Array | float = 1.0,
    mesh: Mesh | None = None,
) -> Attempt:
    """Run one stage inside a compiled program, and multiply its results by `valid`, 1 or NaN.

    Toward an `aim` it draws more rounds, and keeps those already drawn, until that is enough or
    cannot help. The tolerance applies to the price alone.
    """
    sample = stage.estimator(prepared.inputs, mesh)
    draws = evolve(draws, rounds=stage.rounds, regular=stage.regular)
    summarize = partial(summarized, prepared.quadrature, valid)
    if aim is None:
        return summarize(sample(draws)), jnp.zeros(())
    draw = jax.jit(lambda span: sample(evolve(draws, span=span)), inline=True)  # It is traced once.

    def more(state: _State) -> _State:
        span = state.rounds, state.stop
        return _next(stage, summarize, aim, state, span, draw(span))

    start = _State.first(jax.eval_shape(draw, _FIRST_ROUND), aim.needed)
    end = loops.while_loop(partial(_State.goes_on, stage=stage), more, start)
    return aim.stopped(summarize(end.samples)), end.growth * stage.method.refinement


def attempt_together(
    stage: Stage, read: Reader, pool: shared_paths.Pool, draws: Draw, aims: Tolerance | None
) -> Attempt:
    """Do the same for all payments of a pool, on one set of paths.

    The rounds always double, and each payment stops when it would on its own. So its result does
    not depend on the others.
    """
    plan, draws = shared_paths.prepare(read.market, pool, read), evolve(draws, rounds=stage.rounds)
    errors = pool.each(partial(quadrature_error, read.market))
    wanted = np.arange(len(pool.job.terms.times)) < jnp.asarray(pool.size)
    summarize = jax.vmap(lambda error, samples: summarized(error, 1.0, samples))
    if aims is None:
        results, growth = summarize(errors, plan.sample(draws, wanted)), 1.0 * plan.blurred
    else:
        draw = jax.jit(lambda span, x: plan.sample(evolve(draws, span=span), x), inline=True)

        def take_in(span: Any, state: _State, new: Sample, error: Any, aim: Tolerance) -> _State:
            judged = _next(stage, partial(summarized, error, 1.0), aim, state, span, new)
            later = state._replace(rounds=span[1], samples=judged.samples)
            return _either(state.done, state, _either(span[1] == state.stop, judged, later))

        def more(states: _State) -> _State:
            span = states.rounds.max(), jnp.maximum(2 * states.rounds.max(), 1)
            return jax.vmap(partial(take_in, span))(states, draw(span, ~states.done), errors, aims)

        shapes = jax.eval_shape(draw, _FIRST_ROUND, wanted)
        start = jax.vmap(_State.first)(jax.tree.map(jnp.zeros_like, shapes), wanted)
        end = loops.while_loop(lambda states: states.goes_on(stage).any(), more, start)
        results = jax.vmap(Tolerance.stopped)(aims, summarize(errors, end.samples))
        growth = end.growth
    # The common grid outlasts a payment, and the market may be invalid by its end.
    sums = sum(x.value.reshape(len(wanted), -1).sum(axis=1) for x in results.values())
    return results, jnp.where(jnp.isfinite(sums), growth, 2.0) * stage.method.refinement


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)


class _State(NamedTuple):
    """The `rounds` that have been drawn, and those at which the next draw will `stop`.

    Of the price's error, `shared` is the part that is not noise. `growth` is the factor by which a
    later stage should refine its steps, or 0 if none is needed.
    """

    rounds: Array
    stop: Array
    samples: Sample
    shared: Array
    growth: Array
    done: Array

    @classmethod
    def first(cls, like: Sample, needed: Any) -> "_State":
        """The state before any draw of samples that are `like` these."""
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        unknown = jnp.asarray(jnp.finfo(jnp.result_type(float)).max)
        rounds, stop = map(jnp.asarray, _FIRST_ROUND)
        return cls(rounds, stop, zeros, unknown, jnp.zeros(()), ~jnp.asarray(needed))

    def goes_on(self, stage: Stage) -> Array:
        """Whether to draw again."""
        return ~self.done & (self.rounds < stage.rounds)


def _next(
    stage: Stage,
    summarize: Callable[[Sample], Any],
    aim: Tolerance,
    state: _State,
    span: tuple[Array, Array],
    new: Sample,
) -> _State:
    """Add the rounds of a `span`. Then stop, ask for more, or leave the work to a later stage."""
    samples = jax.tree.map(lambda old, x: x + span[0] / span[1] * (old - x), state.samples, new)
    samples = samples._replace(floor=new.floor)
    price = price_in(summarize(samples))
    allowed, noise = aim.allowed(price), sampling_error(price.samples)
    shared = jnp.sqrt(jnp.maximum(price.stderr**2 - noise**2, 0.0))
    done = (price.stderr <= allowed) | ~jnp.isfinite(price.value + price.stderr)
    # The allowance for paths that were never seen is shared too, but falls with more points.
    steady = shared > _STEADY * state.shared
    stuck, growth = steady & (noise > 0) & (noise < _NOISE_SHARE * price.stderr), jnp.zeros(())
    if not stage.last:
        sure = shared
        if samples.bias is not None:
            bias = price_in(samples.bias)
            sure = jnp.where(steady, shared, bias_size(bias)) - 2 * sampling_error(bias.T).max()
        biased = sure > stage.most_bias * allowed
        # Finer steps are of no use once the user's limit on the points holds the error.
        spent = (state.stop == stage.rounds) & ((shared >= noise) | (not stage.exhaustive))
        factor = jnp.where(biased, jnp.sqrt(shared / (stage.most_bias * allowed)), 2.0)
        growth = jnp.where(~done & (biased | spent | stuck), jnp.maximum(factor, 2), 0.0)
    # The noise falls at best in proportion to the points, so these doublings are all needed.
    doublings = jnp.nan_to_num(jnp.ceil(jnp.log2(noise / allowed)))
    doublings = jnp.clip(doublings, 1, max(1, stage.rounds.bit_length() - 1)).astype(int)
    stop = jnp.minimum(state.stop, stage.rounds >> doublings) << doublings
    return _State(state.stop, stop, samples, shared, growth, done | stuck | (growth > 0))


def summarized(quadrature: Any, valid: Array | float, samples: Sample) -> Any:
    """Make an `Estimate` of each quantity, with every kind of error in its `stderr`."""
    floors = jax.tree.map(lambda x: x.mean(axis=0), samples.floor)
    if quadrature is not None:
        floors = jax.tree.map(jnp.add, floors, quadrature)
    if samples.bias is not None:
        floors = jax.tree.map(lambda x, bias: x + bias_size(bias), floors, samples.bias)
    sound = samples.lost is None or ~(samples.lost > 0).any()
    return jax.tree.map(
        lambda x, floor: from_samples(valid * jnp.moveaxis(x, 0, -1), floor, sound),
        samples.value,
        floors,
    )


def price_in(results: Any) -> Any:
    """The price's entry, if the results are a dictionary of quantities."""
    return results["price"] if isinstance(results, dict) else results


def _with_price(results: Any, price: Estimate) -> Any:
    return results | {"price": price} if isinstance(results, dict) else price
