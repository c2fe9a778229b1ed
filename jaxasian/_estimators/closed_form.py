"""Prices that need no sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import einsum, epsilon, normal_cdf, normal_pdf, running_sum, safe_sqrt
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric
from jaxasian._estimators.method import Sample
from jaxasian._problems.problem import Problem


def covariance_of(left: Array, increments: Array, right: Array) -> Array:
    """The covariances of weighted sums of log prices, asset by asset, `(M, M)`."""
    left, right = running_sum(left, reverse=True), running_sum(right, reverse=True)
    return einsum("ja,jab,jb->ab", left, increments, right)


def scales(problem: Problem) -> tuple[Array, Array]:
    """The size of the underlying's parts, and its standard deviation to first order."""
    problem = lax.stop_gradient(problem)
    level, exposures = problem.exposures()
    variance = covariance_of(exposures, problem.increments, exposures).sum()
    return jnp.maximum(abs(level), abs(exposures).sum()), safe_sqrt(variance)


def rounding(size: Array, chance: Array | float, density: Array | float, digital: bool) -> Array:
    """The rounding error of an expected payoff whose parts add up to `size`.

    `chance` is that of exercise, and `density` that of the underlying at the strike.
    """
    return 3 * epsilon() * (chance + size * density if digital else size * chance)


def geometric(problem: Problem) -> Sample:
    """The expected payoff on a geometric average, which is lognormal."""
    assert isinstance(problem.underlying, Geometric)
    weights = problem.underlying.weights
    variance = covariance_of(weights, problem.increments, weights).sum()
    return black(problem, variance, drag(weights, problem.increments).sum())


def drag(weights: Array, increments: Array) -> Array:
    """Each asset's weighted variance, half of which its log price loses on average."""
    return (weights * running_sum(jnp.diagonal(increments, axis1=1, axis2=2))).sum(axis=0)


def black(problem: Problem, variance: Array, drag: Array) -> Sample:
    """Black's formula on a geometric average with this log `variance` and `drag`."""
    sign, strike = problem.sign, problem.strike
    forward = problem.underlying(problem.forwards) * jnp.exp((variance - drag) / 2)
    known = (variance <= 0) | (strike <= 0)
    deviation = jnp.sqrt(jnp.where(known, 1.0, variance))
    d = jnp.log(forward / jnp.where(known, forward, strike)) / deviation - deviation / 2
    chance, share = (
        jnp.where(known, sign * (forward - strike) > 0, normal_cdf(sign * x))
        for x in (d, d + deviation)
    )
    value = chance if problem.digital else sign * (forward * share - strike * chance)
    density = jnp.where(known, 0.0, normal_pdf(d) / (forward * deviation))
    error = rounding(forward + abs(strike), jnp.maximum(chance, share), density, problem.digital)
    error *= 1 + abs(jnp.log(forward))  # The exponential magnifies the rounding of its argument.
    return Sample(value, _visible(error))


class Settlement(NamedTuple):
    """Turns an expected payoff into a price, exactly so where the outcome is `certain`."""

    discount: Array
    certain: Array
    exact: Sample

    @classmethod
    def of(cls, problem: Problem) -> "Settlement":
        """It is certain where nothing is random, or where exercise is already decided."""
        underlying, moving = problem.underlying, (problem.increments != 0).any(axis=2)
        if not isinstance(underlying, Custom):
            moving = (running_sum(moving * 1.0) > 0) & (underlying.weights != 0)
        certain = ~moving.any()
        if isinstance(underlying, Arithmetic):
            parts = jnp.append(underlying.weights, underlying.accrued - problem.strike)
            certain |= (parts >= 0).all() | (parts <= 0).all()
        level = underlying(problem.forwards)
        excess = problem.sign * (level - problem.strike)
        value = jnp.where(excess > 0, 1.0 if problem.digital else excess, 0.0)
        error = rounding(abs(level) + abs(problem.strike), excess > 0, 0.0, problem.digital)
        error = jnp.where(problem.times[-1] > 0, _visible(error), 0.0)
        return cls(problem.discount, certain, Sample(value, error))

    def __call__(self, payoff: Sample) -> Sample:
        pairs = zip(self.exact, payoff, strict=True)
        return Sample(*(self.discount * jnp.where(self.certain, x, y) for x, y in pairs))


def _visible(error: Array) -> Array:
    """A formula's rounding counts in float32; in float64 the formula is reported as exact."""
    return error if epsilon() > 1e-10 else jnp.zeros_like(error)
