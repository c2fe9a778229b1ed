"""Smoothing a payment's conditions exactly, by conditional sampling along one direction.

Given the other normals, the conditions hold on an interval of the normal `z` along that direction.
The payoff's mean is the interval's probability times the amount at a `z` that is drawn within it,
which is continuous in every input. This is the method of Achtsis, Cools and Nuyens, with the ends
of the interval found on the paths themselves, so that it serves any market.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.special import ndtri

from jaxasian._base import loops
from jaxasian._base.autodiff import displacement, moving, some_leaves, with_leaves
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import (
    clipped,
    einsum,
    epsilon,
    matmul,
    normal_cdf,
    safe_divide,
    safe_sqrt,
)
from jaxasian._estimators.method import KEPT
from jaxasian._problems.paths import PILOT_PATHS, Paths, fixed_normals

_REACH = 6.0
"""An end of the interval that is further out than this counts as infinite."""
_LONGEST_STEP = 3.0
"""Secants overshoot on exponentials, so a step is cut to this length."""
_LAST_STEP = 3e-4
"""The search stops at a step this short. That leaves an error a hundred times smaller, which is
reported."""
_MAX_STEPS = 16
"""Otherwise it stops after so many steps."""
_PILOT_PLACES = np.linspace(-4, 4, 9)
_KERNEL = 0.6
"""The width of the kernel for ties, in standard deviations of the gap between two crossings. Its
bias is of third order in this, and touches second derivatives alone."""


class Line(NamedTuple):
    """The direction along which conditions are smoothed. Nothing here has a derivative.

    Attributes:
        direction: A unit vector in the space of the normals, of shape `(S, D)`.
        widths: The kernel's width for each pair of the `K` conditions, of shape `(K, K)`.
        monotone: Whether each condition changed sign at most once on each of a few lines.
    """

    direction: Array
    widths: Array
    monotone: Array

    @classmethod
    def of(cls, paths: Paths) -> "Line":
        """Choose the direction that moves all conditions most, each by its own deviations."""
        paths = lax.stop_gradient(paths)
        shape = paths.blocks.shape[:2]
        origin = loops.vary_like(jnp.zeros(shape), lambda x: paths.values(x[..., None]))
        gradients = jax.jacrev(lambda x: paths.values(x[..., None])[1:, 0])(origin)
        gradients = gradients.reshape(len(gradients), -1)
        units = safe_divide(gradients, jnp.linalg.norm(gradients, axis=1, keepdims=True))
        overlaps = matmul(units, units.T)
        total = matmul(jnp.sign(overlaps[abs(overlaps).sum(axis=1).argmax()]), units)
        total = total.at[0].add(1e-12)  # This takes over if nothing is random.
        direction = total / jnp.linalg.norm(total)

        # To first order a crossing is at minus the product of its row with the other normals.
        rows = safe_divide(units, matmul(units, direction)[:, None])
        products = matmul(rows, rows.T)
        squares = jnp.diagonal(products)
        gaps = safe_sqrt(squares + squares[:, None] - 2 * products)
        apart = (gaps > 0) & (squares > 0) & (squares[:, None] > 0)
        nearest = jnp.where(apart, gaps, jnp.inf).min(axis=1)
        usual = jnp.nanmedian(jnp.where(nearest < jnp.inf, nearest, jnp.nan))
        widths = _KERNEL * jnp.where(apart, jnp.minimum(gaps, usual), 0.0)

        line = cls(direction.reshape(shape), widths, jnp.ones((), bool))
        normals = jnp.tile(fixed_normals((*shape, PILOT_PATHS)), len(_PILOT_PLACES))
        conditions = line._through(paths, normals)[0].values(np.repeat(_PILOT_PLACES, PILOT_PATHS))[
            1:
        ]
        met = conditions.reshape(len(conditions), len(_PILOT_PLACES), -1) > 0
        return line._replace(monotone=((met[:, 1:] != met[:, :-1]).sum(axis=1) <= 1).all())

    def payoffs(self, paths: Paths, normals: Array) -> tuple[Array, Array, Array]:
        """Each path's smoothed payoff, its chance of being paid, and how far it may be off.

        A path whose own `z` is paid outside the interval, or not inside it, adds the difference.
        So the mean is right even where the conditions are not monotone.
        """
        lines, z = self._through(paths, normals)
        both = lines._replace(middle=jnp.tile(lines.middle, 2), sides=np.repeat([-1.0, 1], len(z)))
        # With the lower end mirrored, each end is where a falling condition first reaches 0.
        ends, slack, barred = checkpoint_name(_search(lax.stop_gradient(both)), KEPT)
        doubt = (
            (slack * jnp.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)).reshape(2, -1).sum(axis=0)
        )
        finite, ends = abs(ends) < _REACH, _moving(both, self.widths, ends)
        low, high = jnp.split(jnp.where(finite, ends, 10 * _REACH * jnp.sign(ends)), 2)
        low, open_ = -low, ~barred[: len(z)] & (high > -low)

        # Probabilities are taken on the side of 0 where they are small, and so accurate.
        side = jnp.where(low + high > 0, -1.0, 1.0)
        first, last = normal_cdf(side * low), normal_cdf(side * high)
        place = first + normal_cdf(z) * (last - first)
        inside = side * ndtri(clipped(place, epsilon() ** 2, 1 - epsilon()))
        chance = open_ * abs(last - first)

        own = lax.stop_gradient(lines).values(z)
        missed = own[0] * (1.0 * (own[1:] > 0).all(axis=0) - (open_ & (low < z) & (z < high)))
        amount = lines.values(inside)[0]
        return chance * amount + missed, chance, abs(missed) + open_ * doubt * abs(amount)

    def _through(self, paths: Paths, normals: Array) -> tuple["_Lines", Array]:
        """The line through each path, and the path's own place on it."""
        z = einsum("sd,sdp->p", self.direction, normals)
        shift = paths.returns(self.direction[..., None])
        return _Lines(paths, paths.returns(normals) - shift * z, shift, 1.0), z


class _Lines(NamedTuple):
    """Gaussian paths `middle + shift * sides * place`, as functions of one place on each."""

    paths: Paths
    middle: Array
    shift: Array
    sides: Any

    def values(self, places: Any) -> Array:
        return self.paths.values_at(self.middle + self.shift * (self.sides * places))


def _search(lines: _Lines) -> tuple[Array, Array, Array]:
    """Follow secants to the first zero of a falling condition on each line and its mirror image.

    The second result is the step that would have come next, had the steps shrunk no faster than the
    last did. The third says whether a condition that does not move is not met.
    """
    start = jnp.ones(len(lines.sides))
    values = lines.values(start)[1:]
    first = (values - jnp.roll(values, len(start) // 2, axis=1)) / 2

    def target(t: Array, values: Array, slopes: Array) -> Array:
        moves = jnp.where((slopes < 0) & (first < 0), safe_divide(-values, slopes), jnp.inf).min(0)
        step = jnp.where(moves < jnp.inf, jnp.clip(moves, -_LONGEST_STEP, _LONGEST_STEP), moves)
        return clipped(t + step, -_REACH, _REACH)

    def going(t: Array, new: Array) -> Array:
        # An end matters only as much as its density.
        return (abs(new - t) > _LAST_STEP * jnp.exp(jnp.minimum(t**2, new**2) / 4)) & possible

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, new, values, count, slack = state
        found = lines.values(new)[1:]
        further = target(new, found, (found - values) * safe_divide(1.0, new - t))
        last, moved = abs(further - new), going(t, new)
        slack = jnp.where(moved, last * jnp.minimum(safe_divide(last, abs(new - t)), 1.0), slack)
        return new, jnp.where(moved, further, new), found, count + 1, slack

    possible = (first < 0).any(axis=0)
    guess = target(start, values, first)
    state: tuple[Array, ...] = start, guess, values, jnp.asarray(0), possible * abs(guess - start)
    end = loops.while_loop(lambda s: going(*s[:2]).any() & (s[3] < _MAX_STEPS), step, state)
    return end[1], end[4], ((first == 0) & (values <= 0)).any(axis=0)


@jax.custom_jvp
def _moving(lines: _Lines, widths: Array, ends: Array) -> Array:
    """Give ends that have been found their first two derivatives."""
    return ends


@partial(_moving.defjvp, symbolic_zeros=True)
@standard_modes()
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (lines, widths, _), ends, changes = primals, _moving(*primals), moving(tangents[0])
    values, slopes = (x[1:] for x in jax.jvp(lines.values, (ends,), (jnp.ones_like(ends),)))
    _, moves = jax.jvp(
        lambda new: with_leaves(lines, new).values(ends)[1:],
        (some_leaves(lines, changes),),
        (changes,),
    )
    inverses = safe_divide(1.0, abs(slopes))
    gaps, signs = values * inverses, lax.stop_gradient(jnp.sign(slopes))
    first = jnp.where(slopes < 0, abs(gaps), jnp.inf).argmin(axis=0)
    chosen = (np.arange(len(gaps))[:, None] == first) & (slopes < 0)
    change = jnp.where(chosen, moves * inverses, 0.0).sum(axis=0)
    # Where another condition ties with the first, the end has a kink. That adds to its second
    # derivative the density of their gap at 0, which a one-sided kernel finds.
    widths = lax.stop_gradient(widths)[:, first]
    share = safe_divide(abs(lax.stop_gradient(gaps)), widths)
    density = safe_divide((share < 1) * (9 - 36 * share + 30 * share**2), widths)
    kinks = signs * density * displacement(gaps) * (moves * inverses + signs * change)
    return ends, change + kinks.sum(axis=0) / 2
