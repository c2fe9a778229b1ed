"""The control variate and the change of measure that an arithmetic average under a smile gets."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import normal_cdf, one_sign, safe_divide
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.paths import VarianceReduction

_NEAR = 1.0
"""Importance sampling moves paths toward a strike that is more than so many deviations away."""
_LONGEST_TILT = 2.5
"""They move by at most so many deviations, because under a smile that distance is only a guess."""
_FULL_HEDGE = 0.3
"""From this tilt on the hedge is 0 or 1, so that only the rare side of the strike is sampled."""


def variance_reduction(
    problem: Lognormal, gradient: Array, fat_tails: Array | bool
) -> VarianceReduction:
    """Choose both from a lognormal approximation and the average's `gradient` in the normals.

    The hedge is the slope of the regression of the payoff on the excess. For a normal average that
    is the chance of exercise. An average of one sign is nearer to lognormal, and there the long
    tail decides the slope. With `fat_tails`, only the bounded side of the payoff is sampled.
    """
    mean = problem.sign * (problem.underlying(problem.forwards) - problem.strike)
    problem, gradient = lax.stop_gradient((problem, gradient))
    level, amounts = problem.exposures()
    deviation, forward = problem.scales()[1], amounts.sum()
    needed, spread = problem.strike - (level - forward), safe_divide(deviation, forward)
    skewed = one_sign(amounts) & (forward * needed > 0)
    ratio = safe_divide(jnp.log(jnp.where(skewed, safe_divide(forward, needed), 1.0)), spread)
    distance = jnp.where(
        skewed, ratio + 1.5 * spread, safe_divide(level - problem.strike, deviation)
    )
    chance = normal_cdf(problem.sign * distance)

    side = jnp.sign(distance)
    nearest = jnp.minimum(abs(distance), side * (ratio - spread / 2))
    length = skewed * jnp.clip(nearest - _NEAR, 0, _LONGEST_TILT)
    tilt = -side * length * safe_divide(gradient, jnp.linalg.norm(gradient))
    hedge = chance + (jnp.round(chance) - chance) * jnp.minimum(length / _FULL_HEDGE, 1)
    bounded = fat_tails & skewed
    hedge = jnp.where(bounded, problem.sign * forward > 0, hedge)
    return VarianceReduction(hedge, mean, tilt * ~(bounded & (side * forward < 0)))
