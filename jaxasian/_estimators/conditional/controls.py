"""Control variates: the conditional price to second order about the mean path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import at_most, clipped, einsum, matmul, normal_pdf
from jaxasian._estimators.conditional import crossings
from jaxasian._estimators.conditional.nodes import Nodes, Tail

_SLOTS = 4
"""The most crossings of the mean path that the controls use."""
_LARGEST_VARIANCES = 6.0, 8.0
"""Between these variances of a log price the quadratic control is switched off. Beyond them its
mean is inexact, because the moments have capped exponents."""
_STEEPEST = 3.5, 5.0
"""It is also switched off where interpolation spoils its mean. That error grows with the nodes'
radius times the slope of an exponent, which is a typical loading plus a crossing's place, 2."""
_LINEAR_FADE = 2.0
"""At this residual variance of the average, the linear control is given half its weight."""
_QUADRATIC_FADE = 0.5
"""The same for the quadratic control."""
_CROSSING_FADE = 0.25
"""The variance of a crossing's place at which the quadratic control is given half its weight."""
_ONE_SIGN = 0.999
"""Amounts whose sizes add up to 1 are all of one sign if their sum is this large."""


class Expansion(NamedTuple):
    """A control variate: the conditional price expanded about the mean path, and its known mean.

    Any function of the weights with a known mean would leave no bias, so it may be approximate.
    """

    centre: Array
    value: Array
    axes: Array
    """The gradient in the weights, and then the direction of curvature at each crossing."""
    bends: Array
    """Half the curvature along each of those directions."""
    variances: Array
    """The variance of the weights along each."""
    chance: Array
    """The chance of exercise on the mean path."""
    density: Array
    """The density of the average at the strike on the mean path."""

    def at(self, weights: Array) -> Array:
        """The control on paths with these weights, one in each column."""
        moves = matmul(self.axes, weights - self.centre[:, None])
        return self.value + moves[0] + matmul(self.bends, moves[1:] ** 2)

    @property
    def mean(self) -> Array:
        """The control's exact mean."""
        return self.value + matmul(self.bends, self.variances)


class Controls(NamedTuple):
    """The moments of the weights, and how far each control can be trusted."""

    mean: Array
    covariance: Array
    linear: Array
    quadratic: Array
    bounded_slope: Array
    """The slope whose removal leaves a bounded payoff: 1 for a call and 0 for a put."""

    @classmethod
    def of(cls, residual: Any, mean: Array, covariance: Array) -> "Controls":
        """Set up the controls, and fade them out where the residual is volatile.

        There the lognormal tails make both controls vary more than the price that they are meant to
        follow. The `residual` has the fields `amounts`, `loadings`, `variance` and `nodes`.
        """
        frozen = lax.stop_gradient(residual)
        volatility = (abs(frozen.amounts) * frozen.variance).sum()
        largest = (frozen.variance + frozen.loadings**2).max()
        steepness = frozen.nodes.radius * (
            2 + (abs(frozen.amounts) * frozen.loadings**4).sum() ** 0.25
        )
        accurate = at_most(_ramp(largest, *_LARGEST_VARIANCES), _ramp(steepness, *_STEEPEST))
        total = frozen.amounts.sum()
        linear = jnp.where(abs(total) > _ONE_SIGN, _fade(volatility, _LINEAR_FADE), 1.0)
        return cls(
            mean,
            covariance,
            linear,
            accurate * _fade(volatility, _QUADRATIC_FADE),
            1.0 * (total > 0),
        )

    def at(self, levels: Array) -> "Controls":
        """Scale each asset to its level, and add up the moments over the assets."""
        if len(levels) == 1:
            return self._replace(mean=levels * self.mean, covariance=levels**2 * self.covariance)
        covariance = einsum("a,anbm,b->nm", levels, self.covariance, levels)
        return self._replace(mean=matmul(levels, self.mean), covariance=covariance)

    def expand(self, nodes: Nodes, strike_weight: Array, found: crossings.Crossings) -> Expansion:
        """Expand the price about the first of the paths, which must be the mean path."""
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
        bend = (
            density
            / 2
            * self.quadratic
            * _fade(lax.stop_gradient(variance / slope**2), _CROSSING_FADE)
        )

        return Expansion(
            centre=self.mean,
            value=matmul(centre, chances),
            axes=jnp.vstack([gradient, terms[:-1].T]),
            bends=bend,
            variances=variance,
            chance=abs(chances).max(),
            density=matmul(density, terms[-1] ** 2),
        )


def _ramp(x: Array, start: float, end: float) -> Array:
    """Fall linearly from 1 at `start` to 0 at `end`."""
    return clipped((end - x) / (end - start), 0, 1)


def _fade(x: Array, half: float) -> Array:
    """Fall smoothly from 1 at 0, through one half at `half`, to 0."""
    return 1 / (1 + at_most(x / half, 1e6) ** 2)  # The cap keeps float32 from overflowing.
