"""Pricing a reduced problem on a few Sobol points, all replications at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import at_most, epsilon, matmul
from jaxasian._estimators.conditional.blocks import widened_normals
from jaxasian._estimators.method import Draw, Estimator, Sample
from jaxasian._estimators.reduced.problem import Reduced
from jaxasian._estimators.reduced.remainder import Components, Remainder

POINTS = 16
"""The points of one round."""
MOST_ROUNDS = 16
"""After so many rounds, sampling the whole contract is the quicker way."""
_UNSEEN = 0.08
"""Few points tend to miss the tail of the remainder. This share of its size makes up for that in
the first round, and falls with the square root of the rounds."""
RARE = 3e-7
"""Paths too rare to be drawn at all count for this share of the variance that is left to sample."""
_LARGEST_COVARIANCE = 12.0


def estimator(reduced: Reduced) -> Estimator:
    """Make a function that estimates the price and any deltas, with a row for each seed."""
    components = Components.of(reduced)
    covariance = jnp.expm1(
        at_most(matmul(components.loadings, components.loadings.T), _LARGEST_COVARIANCE)
    )
    merged = matmul(reduced.compression, matmul(covariance, reduced.compression.T))

    def sample(draws: Draw) -> Sample:
        layout = draws.layout(len(components.shares), POINTS, POINTS)

        def block_sum(index: Any) -> Sample:
            def draw(seed: Array) -> tuple[Array, Array]:
                return widened_normals(components.shares, seed, layout)(index)

            normals, ratios = jax.vmap(draw, out_axes=(1, 0))(draws.seed)
            remainder = Remainder.on(reduced, components, normals, ratios / POINTS)
            sample = _with_errors(reduced, components, merged, remainder, _UNSEEN / draws.stop**0.5)
            return jax.tree.map(lambda x: POINTS * x, sample)

        return draws.average(block_sum, layout)

    return sample


def _with_errors(
    reduced: Reduced, components: Components, merged: Array, remainder: Remainder, tail: Any
) -> Sample:
    """Add the bias of merging, which touches only what the controls miss.

    It is judged by how far the legs' `merged` covariance falls short of the exact one at the
    crossing. The factors are set by benchmarks/random_contracts.py.
    """
    call = remainder.expansion
    exact, axis = call.variances[0], call.axes[1]
    short = abs(exact - matmul(axis, matmul(merged, axis))) / (abs(exact) + 100 * epsilon())
    # Components that have lost most of the variance show no remainder, however large it is.
    blind = short**2 * jnp.sqrt(abs(reduced.controls.covariance.sum())) / 10
    unseen = (blind + RARE * abs(reduced.volatility)) * jnp.where(
        reduced.digital, 1 + call.density, 1
    )
    errors = (tail + 2 * short + components.dropped**2) * abs(remainder.missed)
    return remainder._replace(floor=remainder.floor + unseen).in_money(reduced, errors)
