"""Control variates: the conditional price to second order about the mean path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, normal_pdf
from jaxasian._estimators.conditional import crossings
from jaxasian._estimators.conditional.nodes import Nodes, Tail
from jaxasian._estimators.conditional.residual import Residual

_SLOTS = 4  # The mean path's crossings that the controls use.


class Expansion(NamedTuple):
    """A function of the weights with a known mean. Any such function would leave no bias."""

    values: Array
    mean: Array
    chance: Array
    """Of exercise, on the mean path."""
    density: Array
    """Of the average at the strike, on the mean path."""


class Controls(NamedTuple):
    """The moments of the weights, and how far each control can be trusted."""

    mean: Array
    covariance: Array
    linear: Array
    quadratic: Array
    bounded_slope: Array
    """The slope whose removal leaves a bounded payoff: 1 for a call and 0 for a put."""

    @classmethod
    def of(cls, residual: Residual, by_asset: bool) -> "Controls":
        """Both controls outgrow the price on the lognormal tails of a volatile residual."""
        frozen = lax.stop_gradient(residual)
        volatility = (abs(frozen.amounts) * frozen.variance).sum()
        largest = (frozen.variance + frozen.loadings**2).max()
        accurate = jnp.clip(jnp.minimum(4 - largest / 2, 3 - 2 * frozen.nodes.radius), 0, 1)
        total = frozen.amounts.sum()
        linear = jnp.where(abs(total) > 0.999, _fade(volatility, 2.0), 1.0)
        return cls(
            *residual.moments(by_asset),
            linear,
            accurate * _fade(volatility, 0.5),
            1.0 * (total > 0),
        )

    def at(self, levels: Array) -> "Controls":
        """With each asset moved to its level, and the moments summed over assets."""
        covariance = einsum("a,anbm,b->nm", levels, self.covariance, levels)
        return self._replace(mean=matmul(levels, self.mean), covariance=covariance)

    def expand(
        self, nodes: Nodes, weights: Array, strike_weight: Array, found: crossings.Crossings
    ) -> Expansion:
        """The expansion on each path, about the first, which must be the mean path."""
        z, direction = found.z[:_SLOTS, 0], found.direction[:_SLOTS, 0]
        centre = crossings.with_strike(self.mean, strike_weight)
        tails = crossings.signed_tail(nodes, centre[:, None], z, direction)
        tail = Tail(*(x.sum(axis=1, keepdims=True) for x in tails))
        chances = nodes.probabilities(tail, found.exercised[0])[:, 0]
        gradient = self.linear * chances[:-1] + (1 - self.linear) * self.bounded_slope

        z = crossings.root(nodes, centre[:, None], z, direction)
        terms = nodes.terms(z)
        slope = jnp.where(direction == 0, 1.0, crossings.steepness(nodes, centre[:, None], terms))
        density = abs(direction) * normal_pdf(z - nodes.centre) / slope
        variance = (terms[:-1] * matmul(self.covariance, terms[:-1])).sum(axis=0)
        # A quadratic describes the price only while the crossing moves little.
        bend = density / 2 * self.quadratic * _fade(lax.stop_gradient(variance / slope**2), 0.25)

        value = matmul(centre, chances)
        moves = matmul(jnp.vstack([gradient, terms[:-1].T]), weights - self.mean[:, None])
        return Expansion(
            values=value + moves[0] + matmul(bend, moves[1:] ** 2),
            mean=value + matmul(bend, variance),
            chance=abs(chances).max(),
            density=matmul(density, terms[-1] ** 2),
        )


def _fade(x: Array, half: float) -> Array:
    return 1 / (1 + jnp.minimum(x / half, 1e6) ** 2)
