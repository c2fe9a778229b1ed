"""Answering a contract's conditions on a block of paths, so that their jumps have derivatives.

A condition is measured in its own standard deviations, which the block itself shows. Conditions
that must all hold are smoothed as one, in the least of their margins. So the kernel can be wide
even if their dates are close together.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxasian._base import loops
from jaxasian._base.autodiff import displacement, only_once
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_most, clipped, epsilon, safe_divide
from jaxasian._contracts.conditions import PATHS, Conditions
from jaxasian._problems.paths import PILOT_PATHS

BUMPS = "jaxasian bumps"
"""The name of the axis that `vmap` maps a contract over for the two bumps of a spot."""
_KERNEL = 315 / 2048 * Polynomial([1, 0, -1]) ** 2 * Polynomial([15, 0, -110, 0, 143])
"""A density from -1 to 1 whose first five moments are 0, so that its bias is of sixth order."""
_DECIDED = 8.0
"""The margin of a condition that is the same on all paths, which lies beyond every kernel."""
_TIES = 0.15
"""The kernel for a tie between two margins is this share as wide as that of a condition."""


class Smoothed(Conditions):
    """Answers that pass from 0 to 1 within `width` standard deviations of a barrier.

    If the paths are `bumped`, the bumps share their deviations, and undo nothing that is decided.
    """

    def __init__(self, width: Array, *, bumped: bool = False) -> None:
        self._width, self._bumped = width, bumped

    def hold(self, margins: Array) -> Array:
        margins = self._standardized(margins)
        return self._passed(margins[0] if len(margins) == 1 else self._least(margins))

    def hold_so_far(self, margins: Array, last_terms: Array | None = None) -> Array:
        margins = self._standardized(margins, last_terms)
        _, least = loops.scan(lambda *x: (at_most(*x),) * 2, margins[0], margins)
        return self._passed(least)

    def _passed(self, least: Array) -> Array:
        # A margin of exactly 0 is an atom, such as an option that pays nothing, and is not above.
        return jnp.where(least == 0, 0.0, _smooth_step(least * (1 / self._width)))

    def _least(self, margins: Array) -> Array:
        place = _place_of_least(margins)[None]
        return jnp.take_along_axis(margins, place, axis=0, mode="clip")[0]

    def _standardized(self, margins: Array, last_terms: Array | None = None) -> Array:
        first, deviations = _first_and_deviations(margins)
        if last_terms is not None:
            deviations = _first_and_deviations(last_terms)[1]
        middle = first
        if self._bumped:
            middle, deviations = lax.pmean((first, deviations), BUMPS)
        # A margin that is the same on these paths may still move on a rare one.
        scales = jnp.where(deviations > 0, deviations, abs(middle) / _DECIDED)
        factors = 1 / jnp.maximum(scales, epsilon() ** 2)
        offsets = jnp.where(deviations > 0, 0.0, (middle - first) * factors)
        return margins * factors + jnp.where(scales > 0, offsets, -_DECIDED)


class ForReverseMode(Smoothed):
    """The same answers without a look-up, whose transpose would be slow."""

    def _least(self, margins: Array) -> Array:
        return jnp.where(_marks(margins), margins, 0.0).sum(axis=0)


class TwiceSmoothed(ForReverseMode):
    """The same answers, whose second derivatives also hold the kinks at ties and at a strike."""

    def positive_part(self, excess: Array) -> Array:
        width = self._width * _first_and_deviations(excess[None])[1][0]
        density = safe_divide(_kernel(safe_divide(lax.stop_gradient(excess), width)), width)
        return super().positive_part(excess) + density * displacement(excess) ** 2 / 2

    def _least(self, margins: Array) -> Array:
        first = super()._least(margins)
        second = super()._least(jnp.where(_marks(margins), first + _DECIDED, margins))
        # The gap is never negative, so its density at 0 needs a kernel on one side alone.
        share = lax.stop_gradient(second - first) / (_TIES * self._width)
        density = (share < 1) * (9 - 36 * share + 30 * share**2) / (_TIES * self._width)
        return first - density * displacement(second - first) ** 2 / 4


class Exact(Smoothed):
    """The exact answers, whatever the width."""

    hold, hold_so_far = Conditions.hold, Conditions.hold_so_far


class Undecided(Conditions):
    """Answers that give even odds to whatever is random, and so show what rare paths could pay."""

    def hold(self, margins: Array) -> Array:
        random = _first_and_deviations(margins)[1] > 0
        return (random | (margins > 0)).all(axis=0) * jnp.where(random.any(axis=0), 0.5, 1.0)

    def positive_part(self, excess: Array) -> Array:
        deviation = _first_and_deviations(excess[None])[1][0]
        return super().positive_part(excess) + deviation


def _kernel(t: Array) -> Array:
    return _in_squares(_KERNEL.coef[::2], clipped(t, -1.0, 1.0))


@jax.custom_jvp
def _smooth_step(t: Array) -> Array:
    """The kernel's integral, which is exactly 0 or 1 beyond it."""
    t = clipped(t, -1.0, 1.0)
    return jnp.where(abs(t) < 1, 0.5 + t * _in_squares(_KERNEL.integ().coef[1::2], t), t > 0)


@_smooth_step.defjvp
@standard_modes()
def _smooth_step_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """XLA would otherwise work out both polynomials again for every direction."""
    (t,), (change,) = primals, tangents
    value, slope = (only_once(x) for x in (_smooth_step(t), _kernel(t)))
    return value, slope * change


def _in_squares(coefficients: np.ndarray, t: Array) -> Array:
    return functools.reduce(lambda total, x: total * t**2 + x, coefficients[::-1].tolist())


def _first_and_deviations(margins: Array) -> tuple[Array, Array]:
    """The margins on the block's first path, and their standard deviations over its first few."""
    margins, one_path = lax.stop_gradient(margins), margins.ndim == 1
    paths = (lax.all_gather(margins, PATHS, axis=1) if one_path else margins)[:, :PILOT_PATHS]
    first, deviations = paths[:, :1], (paths - paths[:, :1]).std(axis=1, keepdims=True)
    return (first[:, 0], deviations[:, 0]) if one_path else (first, deviations)


def _marks(margins: Array) -> Array:
    return lax.broadcasted_iota(int, margins.shape, 0) == _place_of_least(margins)


def _place_of_least(margins: Array) -> Array:
    """Like `argmin`, and several times faster: each margin carries its place in its last bits."""
    integers, mask = np.dtype(f"i{margins.dtype.itemsize}"), (1 << len(margins).bit_length()) - 1
    # The offset keeps a margin of 0 from becoming a number so small that it is flushed to 0.
    bits = lax.bitcast_convert_type(lax.stop_gradient(margins) + epsilon() ** 3, integers)
    marked = bits & ~mask | lax.broadcasted_iota(integers, margins.shape, 0)
    least = lax.bitcast_convert_type(marked, margins.dtype).min(axis=0)
    return lax.bitcast_convert_type(least, integers) & mask
