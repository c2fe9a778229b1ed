"""The one loop to a tolerance: more points and, where those cannot help, a later stage."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import host, loops
from jaxasian._base.checks import inspectable
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import safe_divide
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._estimators.errors import bias_size
from jaxasian._estimators.method import Draw, Sample
from jaxasian._pricing.stages import Estimation, Stage, Summary
from jaxasian._pricing.tolerance import Tolerance, price_in
from jaxasian._results.estimate import Estimate, from_samples, sampling_error
from jaxasian._results.sums import Sum, each_estimate

_NOISE_SHARE = 0.05
"""Once sampling is below this share of the error, the rest is bias and more points cannot help."""
_HOPELESS_SHARE = 0.4
"""The same share where the bias alone exceeds the tolerance, which then cannot be met."""
_STEADY = 0.5**0.5
"""An error that falls less than Monte Carlo's at twice the points does not depend on them."""


class Attempt(NamedTuple):
    """A stage's results, for one payment or for several along a first axis.

    Attributes:
        results: The estimates.
        refinement: The refinement of the steps that is needed next, or 0 if the results are final.
        points: The points of each replication that they rest on.
    """

    results: Any
    refinement: Array
    points: Array


Run = Callable[[Stage, Any, Attempt | None], Attempt]
"""A function that attempts a stage where it is needed, given any earlier work to build on."""


def run_stages(run: Run, stages: Sequence[Stage], needed: Any) -> Any:
    """Try the stages in turn. On concrete values, one that is not needed is not even compiled."""

    def with_fallback(stage: Stage, earlier: Attempt | None, needed: Any) -> Attempt:
        found = run(stage, needed, earlier)
        if not stage.regular:
            return found
        singular = needed & (inspectable(price_in(found.results).stderr)[1] == np.inf)
        general = dataclasses.replace(stage, regular=False)
        return _again(found, singular, lambda needed: run(general, needed, earlier))

    found = with_fallback(stages[0], None, needed)
    for stage in stages[1:]:
        again = partial(with_fallback, stage, found if stage.refines else None)
        found = _again(found, needed & stage.needed(inspectable(found.refinement)[1]), again)
    return found.results


def _again(old: Attempt, needed: Any, run: Callable[[Any], Attempt]) -> Attempt:
    if not is_traced(needed) and needed.all() == needed.any():
        return run(needed) if needed.any() else old
    return _where(needed, run(needed), old)


def attempt(
    stage: Stage,
    estimation: Estimation,
    draws: Draw,
    needed: Any = None,
    aim: Tolerance | None = None,
    earlier: Attempt | None = None,
) -> Attempt:
    """Run one stage on a payment, or on those of a pool that are `needed`.

    Toward an `aim` it draws more rounds, and keeps those already drawn, until that is enough or
    cannot help. The tolerance applies to the price alone. The results of an `earlier` stage with
    coarser steps are kept too, as far as their bias allows.
    """
    draws = evolve(draws, rounds=stage.rounds, regular=stage.regular)
    summary, options = estimation.summary, {"stage": stage, "method": None}
    if aim is None:
        drawn = None if draws.span is None else draws.stop
        return _finish(summary, estimation.draw(draws, needed), None, None, None, drawn, **options)
    if earlier is not None:  # Its points must not be drawn again.
        draws = evolve(draws, seed=draws.seed + np.uint32(1 + 16 * stage.method.refinement))

    def draw(progress: _Progress) -> Any:
        # A pool's rounds always double, so that no payment's result depends on the others.
        start = progress.rounds.max()
        stop = start + start + (start == 0) if stage.pooled else progress.stop
        return estimation.draw(evolve(draws, span=(start, stop)), progress.going), stop

    def more(state: tuple[Any, _Progress]) -> tuple[Any, _Progress]:
        (means, progress), (new, stop) = state, draw_once(state[1])
        if means is not None:
            new = _where(progress.going, _mean(means, new, progress.rounds.max() / stop), means)
        return new, fetch(_judge(summary, new, progress, stop, aim, earlier, **options))

    state: tuple[Any, _Progress] = None, _Progress.first(needed)
    if host.is_running():
        draw_once, fetch = draw, jax.device_get
        while state[1].going.any():
            state = more(state)
    else:
        draw_once, fetch = jax.jit(draw, inline=True), lambda x: x  # It is traced once.
        shapes = jax.eval_shape(draw_once, state[1])[0]
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        state = loops.while_loop(lambda x: x[1].going.any(), more, (zeros, state[1]))
    return _finish(summary, *state, aim, earlier, None, **options)


class _Progress(NamedTuple):
    """How far the work on a payment has come.

    Attributes:
        rounds: The rounds that have been drawn.
        stop: The rounds at which it will next be judged.
        shared: The part of the price's error that is not noise.
        growth: The factor by which a later stage should refine its steps, or 0 if none is needed.
        going: Whether to draw again.
    """

    rounds: Any
    stop: Any
    shared: Any
    growth: Any
    going: Any

    @classmethod
    def first(cls, needed: Any) -> "_Progress":
        """The progress before any draw."""
        xp: Any = jnp if is_traced(needed) else np
        count, number = (np.zeros(np.shape(needed), jnp.result_type(x)) for x in (int, float))
        unknown = np.full_like(number, np.finfo(number.dtype).max)
        return cls(count, np.ones_like(count), unknown, number, xp.asarray(needed))


def _mean(old: Any, new: Any, share: Array) -> Any:
    """Join the means of earlier rounds, which are this `share` of all, with those of new ones."""
    means = jax.tree.map(lambda x, y: y + share.astype(y.dtype) * (x - y), old, new)
    if isinstance(means, Sample):
        return means._replace(floor=new.floor, transient=new.transient)
    return means


def _where(condition: Any, first: Any, second: Any) -> Any:
    xp: Any = jnp if is_traced((condition, first, second)) else np
    return jax.tree.map(lambda x, y: xp.where(condition, x.T, y.T).T, first, second)


@compiled("stage", options=UNOPTIMIZED)
def _judge(
    summary: Summary,
    means: Any,
    progress: _Progress,
    stop: Array,
    aim: Tolerance,
    earlier: Attempt | None,
    *,
    stage: Stage,
    method: None,
) -> _Progress:
    """Take in the rounds up to `stop`, and judge each payment that was to be judged there."""

    def one(summary: Summary, means: Any, progress: _Progress, aim: Tolerance, earlier: Any) -> Any:
        sample = summary.finisher.sample(means, stop)
        own = _summarized(summary, sample)
        results = _with_earlier(own, stop * stage.method.points, earlier)
        # Earlier work loses its weight as points are added, so only this stage's bias can last.
        lasting = Sum.of(price_in(own)).floor
        if sample.transient is not None:
            lasting = jnp.maximum(lasting - sample.transient.mean(), 0.0)
        judged = _next(stage, price_in(results), lasting, sample.bias, aim, progress)
        drawn = _where(stop == progress.stop, judged, progress._replace(rounds=stop))
        return _where(progress.going, drawn, progress)

    return (jax.vmap(one) if stage.pooled else one)(summary, means, progress, aim, earlier)


def _next(
    stage: Stage, price: Estimate, shared: Array, bias: Any, aim: Tolerance, progress: _Progress
) -> _Progress:
    """Stop, draw more, or ask for a later stage. More points may not lower the `shared` error."""
    allowed, noise = aim.allowed(price), sampling_error(price.samples)
    noise = jnp.where(noise > 0, jnp.sqrt(jnp.maximum(price.stderr**2 - shared**2, noise**2)), 0.0)
    done = (price.stderr <= allowed) | ~jnp.isfinite(price.value + price.stderr)
    # The allowance for paths that were never seen is shared too, but falls with more points.
    steady, sure = shared > _STEADY * progress.shared, shared
    if bias is not None:
        own = bias_size(price_in(bias))
        sure = jnp.where(steady, shared, own) - 2 * sampling_error(price_in(bias).T).max()
    noisy = jnp.where(sure > allowed, _HOPELESS_SHARE, _NOISE_SHARE) * price.stderr
    stuck, growth = steady & (noise > 0) & (noise < noisy), jnp.zeros(())
    if not stage.last:
        biased = sure > stage.most_bias * allowed
        # Finer steps are of no use once the user's limit on the points holds the error.
        spent = (progress.stop == stage.rounds) & ((shared >= noise) | (not stage.exhaustive))
        factor = jnp.where(biased, jnp.sqrt(shared / (stage.most_bias * allowed)), 2.0)
        growth = jnp.where(~done & (biased | spent | stuck), jnp.maximum(factor, 2), 0.0)
    # The noise falls at best in proportion to the points, so these doublings are all needed.
    doublings = jnp.nan_to_num(jnp.ceil(jnp.log2(noise / allowed)))
    doublings = jnp.clip(doublings, 1, max(1, stage.rounds.bit_length() - 1)).astype(int)
    stop = jnp.minimum(progress.stop, stage.rounds >> doublings) << doublings
    going = ~(done | stuck | (growth > 0)) & (progress.stop < stage.rounds)
    return _Progress(progress.stop, stop, shared, growth, going)


@compiled("stage", options=UNOPTIMIZED)
def _finish(
    summary: Summary,
    means: Any,
    progress: _Progress | None,
    aim: Tolerance | None,
    earlier: Attempt | None,
    drawn: Array | None,
    *,
    stage: Stage,
    method: None,
) -> Attempt:
    """Summarize the means of the rounds that were `drawn`, or that the `progress` has counted."""

    def one(summary: Summary, means: Any, progress: Any, aim: Any, earlier: Any) -> Attempt:
        rounds: Any = 1 if drawn is None else drawn
        rounds = rounds if aim is None else jnp.maximum(progress.rounds, 1)
        results = _summarized(summary, summary.finisher.sample(means, rounds))
        points = rounds * stage.method.points
        if aim is None:
            growth = jnp.asarray(summary.finisher.too_coarse, float)
        else:
            results = aim.stopped(_with_earlier(results, points, earlier))
            growth = progress.growth
        points += 0 if earlier is None else earlier.points
        refinement = stage.growth(results, growth) * stage.method.refinement
        return Attempt(results, refinement, jnp.asarray(points, float))

    return (jax.vmap(one) if stage.pooled else one)(summary, means, progress, aim, earlier)


def _summarized(summary: Summary, sample: Sample) -> Any:
    """Make an `Estimate` of each quantity, with every kind of error in its `stderr`."""
    floors = jax.tree.map(lambda x: x.mean(axis=0), sample.floor)
    if summary.quadrature is not None:
        floors = jax.tree.map(jnp.add, floors, summary.quadrature)
    if sample.bias is not None:
        floors = jax.tree.map(lambda x, bias: x + bias_size(bias), floors, sample.bias)
    sound = sample.unsound is None or ~(sample.unsound > 0).any()
    return jax.tree.map(
        lambda x, floor: from_samples(summary.valid * jnp.moveaxis(x, 0, -1), floor, sound),
        sample.value,
        floors,
    )


def _with_earlier(results: Any, points: Any, earlier: Attempt | None) -> Any:
    """Average new results with earlier ones, with the weights that give the least error."""
    if earlier is None:
        return results
    old, new = price_in(earlier.results), price_in(results)
    # One variance for both keeps a scatter that is small by chance from winning the weight.
    variance = sampling_error(old.samples) ** 2 * earlier.points / 2
    variance += sampling_error(new.samples) ** 2 * points / 2
    bias, extra = Sum.of(new).floor, Sum.of(old).floor - Sum.of(new).floor
    best = safe_divide(
        variance / points - bias * extra, extra**2 + variance / points + variance / earlier.points
    )
    kept = jnp.clip(jnp.nan_to_num(best), 0.0, earlier.points / (earlier.points + points))

    def average(old: Estimate, new: Estimate) -> Estimate:
        both = jax.tree.map(jnp.add, Sum.of(old, kept), Sum.of(new, 1 - kept)).estimate()
        return _where(kept > 0, evolve(both, converged=new.converged), new)

    return each_estimate(average, earlier.results, results)
