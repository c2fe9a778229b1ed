"""A cheap approximation of the price, which guides sampling and sizes errors but is no answer."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.numerics import normal_cdf, normal_pdf
from jaxasian._contracts.underlyings import CashFlows
from jaxasian._problems.lognormal import Linear, Lognormal
from jaxasian._problems.paths import PILOT_PATHS, fixed_normals

_LEAST_VARIANCE = 1e-7
"""Added to the relative variance, so that the formula stays smooth where nothing is random."""


def approximate(problem: Lognormal) -> Array:
    """The price that the option would have if its underlying were linear in the log prices."""
    if isinstance(problem, Linear):
        return problem.discount * (problem.expected() - problem.strike)
    if isinstance(problem.underlying, CashFlows):  # Its slope at the forwards may well be 0.
        paths = problem.paths(boomerang.cholesky(problem.increments))
        normals = fixed_normals((*paths.blocks.shape[:2], PILOT_PATHS))
        return problem.discount * paths.excess(normals).mean()
    parts = (bachelier(x, x.variance_of(x.exposures()[1])) for x in problem.stand_ins())
    return sum(parts, jnp.zeros(()))


def bachelier(problem: Lognormal, variance: Array) -> Array:
    """The price that the option would have if its underlying were normal with this variance."""
    excess = problem.sign * (problem.underlying(problem.forwards) - problem.strike)
    size = problem.scales()[0] + abs(lax.stop_gradient(problem.strike))
    size = jnp.where(size > 0, size, 1.0)
    deviation = jnp.sqrt(variance / size**2 + _LEAST_VARIANCE)
    d = excess / size / deviation
    if problem.digital:
        return problem.discount * normal_cdf(d)
    return problem.discount * (excess * normal_cdf(d) + size * deviation * normal_pdf(d))
