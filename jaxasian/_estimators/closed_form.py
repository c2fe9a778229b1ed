"""Prices that need no sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import epsilon, normal_cdf, normal_pdf, one_sign, running_sum
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric, payoff
from jaxasian._estimators.method import Sample
from jaxasian._problems.lognormal import Linear, Lognormal, lognormal_like
from jaxasian._problems.problem import Problem

_ROUNDINGS = 3
"""About how many units of rounding a sum of weighted prices is off by."""


def rounding(size: Array, chance: Array | float, density: Array | float, digital: bool) -> Array:
    """The rounding error of an expected payoff whose parts add up to `size`.

    `chance` is that of exercise, and `density` that of the underlying at the strike.
    """
    return _ROUNDINGS * epsilon() * (chance + size * density if digital else size * chance)


def geometric(problem: Lognormal) -> Sample:
    """The expected payoff on a geometric average, which is lognormal."""
    assert isinstance(problem.underlying, Geometric)
    weights = problem.underlying.weights
    return black(problem, problem.variance_of(weights), (weights * problem.variances()).sum())


def forward(problem: Linear) -> Sample:
    """The price of a forward."""
    error = rounding(problem.scales()[0] + abs(problem.strike), 1.0, 0.0, False)
    value = problem.expected() - problem.strike
    return Sample(problem.discount * value, problem.discount * _visible(error))


def drag(weights: Array, increments: Array) -> Array:
    """Each asset's weighted variance, half of which its log price loses on average."""
    return (weights * running_sum(jnp.diagonal(increments, axis1=1, axis2=2))).sum(axis=0)


def black(problem: Lognormal, variance: Array, drag: Array) -> Sample:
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


class KnownOutcome(NamedTuple):
    """The step from an expected payoff to a price, which is `exact` if the outcome is `certain`."""

    discount: Array
    certain: Array
    exact: Sample

    @classmethod
    def of(cls, problem: Problem) -> "KnownOutcome":
        """A problem's outcome is certain if nothing is random or if exercise is decided."""
        positive, problem = problem.stays_positive(), lognormal_like(problem)
        underlying, moving = problem.underlying, problem.variances() != 0
        if not isinstance(underlying, Custom):
            moving &= underlying.weights != 0
        certain = ~moving.any()
        if isinstance(underlying, Arithmetic):
            parts = jnp.append(underlying.weights, underlying.accrued - problem.strike)
            certain |= positive & one_sign(parts)
        level = underlying(problem.forwards)
        value = intrinsic(problem)
        error = rounding(abs(level) + abs(problem.strike), value != 0, 0.0, problem.digital)
        error = jnp.where(problem.times[-1] > 0, _visible(error), 0.0)
        return cls(problem.discount, certain, Sample(value, error))

    def price(self, sample: Sample) -> Sample:
        """Turn a sample of the expected payoff into one of the price."""
        exact = jax.tree.map(lambda _: 0.0, sample)._replace(
            value=self.exact.value, floor=self.exact.floor
        )
        return jax.tree.map(
            lambda x, y: self.discount * jnp.where(self.certain, x, y), exact, sample
        )


def intrinsic(problem: Lognormal) -> Array:
    """What is paid if every price ends at its forward."""
    return payoff(problem, problem.forwards, problem.digital)


def _visible(error: Array) -> Array:
    """Keep a formula's rounding error in float32, and report the formula as exact in float64."""
    return error if epsilon() > 1e-10 else jnp.zeros_like(error)
