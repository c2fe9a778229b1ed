"""Derivatives of a digital whose average can be tangent to the strike along the first direction.

Where two crossings merge, the chance of exercise falls to zero like a square root. Its first
derivative then has an infinite variance, and its second has no mean at all, so differentiating
path by path is wrong however many paths there are.

The cure is a change of variable. Along a second direction, each path lies on a line that meets the
tangency at one point. As the inputs move, the whole line is slid along itself so that this point
stays where it was, and a likelihood ratio makes up for the slide. Any slide that is the same along
a line leaves the mean unchanged, and this one leaves a bounded integrand to differentiate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.autodiff import displacement
from jaxasian._base.numerics import at_least, einsum, epsilon, matmul, running_sum, safe_divide
from jaxasian._estimators.conditional.nodes import Nodes
from jaxasian._estimators.conditional.residual import Residual

Line = Callable[[Array], Array]
"""Maps a place on each path's line to the weights there, with the strike's as their last row."""

_REACH = 6.0
"""A tangency more standard deviations away than this is too unlikely to matter."""
_LONGEST_STEP = 1.5
"""Newton's method on exponentials overshoots, so a step is cut to this many deviations."""
_FLATTENING_STEPS = 4
"""So many first steps only look for a place where the average is flat along the first direction."""
_MAX_STEPS = 24
"""The whole search takes at most so many steps."""
_FLAT = 0.1
"""Lines become rays where the opposed fixings' slope is below this share of their curvature."""
_SMALL_SHARE = 1e-4
"""A direction with less than this share of the variance is not worth scaling along a ray."""
_ORDER = 3
"""The order of derivative up to which the tangency stays in place."""


class Tangency(NamedTuple):
    """The tangency on each path's line, at `z` along the first direction and `place` on it."""

    z: Array
    place: Array
    found: Array


class Lines(NamedTuple):
    """The line through each path, in the space of the leading normals.

    The average turns back only through the fixings that lose along the first direction while the
    average gains, so the lines normally follow the gradient of those fixings. At a correlation of
    1 or -1 that gradient vanishes and the tangencies lie on a sphere about the mean path. The lines
    are then rays, and a place on one is the logarithm of the distance from the centre.
    """

    middles: Array
    axes: Array
    places: Array
    """Where each path itself is on its line."""
    rays: Array
    dimensions: Array
    """The number of normals that a ray scales."""
    possible: Array
    """Whether the average can turn back at all."""

    @classmethod
    def through(cls, residual: Residual, normals: Array) -> "Lines":
        """Choose the lines through the paths with these leading normals, one in each column."""
        residual = lax.stop_gradient(residual)
        gains = residual.amounts * residual.loadings
        opposed = jnp.where(gains * gains.sum() < 0, residual.amounts, 0.0)
        tails, leading = (
            running_sum(residual.readout.pull(opposed), reverse=True),
            residual.directions.leading,
        )
        gradient = einsum("jab,ja,jbr->r", residual.blocks, tails, leading)
        steepness, curvature = jnp.linalg.norm(gradient), (abs(opposed) * residual.variance).sum()
        rays = steepness < _FLAT * curvature
        axis = safe_divide(gradient, steepness)[:, None]
        scaled = (residual.directions.shares > _SMALL_SHARE)[:, None]
        radii = jnp.linalg.norm(scaled * normals, axis=0)
        # A ray's middle is at the typical distance, where the search for its tangency starts.
        typical = jnp.sqrt(jnp.maximum(scaled.sum(), 1.0))
        along = (axis * normals).sum(axis=0)
        return cls(
            middles=normals - jnp.where(rays, scaled * normals, axis * along),
            axes=jnp.where(rays, scaled * normals * safe_divide(typical, radii), axis),
            places=jnp.where(rays, jnp.log(at_least(radii, epsilon()) / typical), along),
            rays=rays,
            dimensions=typical**2,
            possible=(steepness > 0) | rays,
        )

    def at(self, places: Array) -> Array:
        """The leading normals at a place on each line."""
        return self.middles + self.axes * jnp.where(self.rays, jnp.exp(self.rays * places), places)

    def distance(self, places: Array) -> Array:
        """About how many standard deviations each place is from the likeliest one on its line."""
        radial = jnp.sqrt(self.dimensions) * jnp.expm1(self.rays * places)
        return jnp.where(self.rays, jnp.maximum(abs(radial), -places), abs(places))

    def log_density(self, places: Array) -> Array:
        """The logarithm of the normal density of a place, given its line, up to a constant."""
        radial = self.dimensions * (places - jnp.exp(2 * self.rays * places) / 2)
        return jnp.where(self.rays, radial, -(places**2) / 2)


def find(nodes: Nodes, line: Line, lines: Lines) -> Tangency:
    """Solve for the tangency on each line by Newton's method.

    The search starts from the middle of the line, so its result is the same for all paths on it.
    """
    tolerance = epsilon() ** 0.4

    def within(reach: float, z: Array, place: Array) -> Array:
        return lines.possible & (jnp.hypot(z, lines.distance(place)) < reach)

    def going(z: Array, place: Array, length: Array) -> Array:
        return (length > tolerance) & within(2 * _REACH, z, place)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, place, length, count = state
        (value, slope, bend), (rise, twist, _) = _derivatives(nodes, line, z, place)
        to_tangency = safe_divide(
            jnp.stack([twist * value - rise * slope, slope**2 - bend * value]),
            rise * bend - slope * twist,
        )
        to_flat = safe_divide(-slope * jnp.stack([bend, twist]), bend**2 + twist**2)
        move = jnp.where(count < _FLATTENING_STEPS, to_flat, to_tangency)
        size = jnp.hypot(*move)
        move *= going(z, place, length) * _LONGEST_STEP / jnp.maximum(size, _LONGEST_STEP)
        converging = (count >= _FLATTENING_STEPS) & (rise * bend != 0)
        return z + move[0], place + move[1], jnp.where(converging, size, 1.0), count + 1

    zeros = jnp.zeros(lines.places.shape)
    start: tuple[Array, ...] = zeros, zeros, zeros + 1, jnp.asarray(0)
    z, place, length, _ = loops.while_loop(
        lambda s: going(*s[:3]).any() & (s[3] < _MAX_STEPS),
        step,
        start,
    )
    found = (length <= tolerance) & within(_REACH, z, place)
    return Tangency(jnp.where(found, z, 0.0), jnp.where(found, place, 0.0), found)


def slide(nodes: Nodes, line: Line, fixed: Line, tangency: Tangency) -> Array:
    """Zero on each path, with the derivatives of the place of its tangency.

    `fixed` is `line` held constant. Each chord step makes one more order of derivative right.
    """
    (_, _, bend), (rise, twist, _) = _derivatives(nodes, fixed, tangency.z, tangency.place)
    per_value, per_slope = (safe_divide(1.0 * tangency.found, x) for x in (rise, bend))

    def step(moves: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        sums = _sums(nodes, line(tangency.place + moves[1]), tangency.z + moves[0])
        value, slope, _ = displacement(sums)
        along = -value * per_value
        return (moves[0] - (slope + twist * along) * per_slope, moves[1] + along), None

    zeros = jnp.zeros_like(tangency.z)
    return loops.scan(step, (zeros, zeros), length=_ORDER)[0][1]


def _sums(nodes: Nodes, weights: Array, z: Array) -> Array:
    """The average less the strike and its two derivatives in `z`, all times one positive factor."""
    return matmul(jnp.stack([nodes.loadings**k for k in range(3)]), weights * nodes.terms(z))


def _derivatives(nodes: Nodes, line: Line, z: Array, place: Array) -> tuple[Array, Array]:
    """`_sums` at a place on each line, and their derivatives along it."""
    return jax.jvp(lambda x: _sums(nodes, line(x), z), (place,), (jnp.ones_like(place),))
