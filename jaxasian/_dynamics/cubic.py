"""A scheme of weak order 2 for assets that each have their own local volatility.

Over one step an asset's log price moves by a cubic polynomial in its own standard normal `z`:

    c0 + c1 z + c2 (z^2 - 1) + c3 (z^3 - 3 z)

These are the first terms of the step's expansion in Hermite polynomials. `c1` gives the step its
variance, `c2` its skewness and `c3` its kurtosis, and `c0` makes the price an exact martingale. No
Levy areas arise, because a volatility depends on no other asset. The coefficients depend on the log
price at which the step starts, and are tabulated once as splines, so that a step costs the same
for every smile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e

from jaxasian._base import splines
from jaxasian._base.autodiff import moving, only_once, some_leaves, with_leaves
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_least, constant, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record, static

_CELLS = 96
"""The cells of the finest grid's tables. Coarser grids get fewer, so that their error shows."""
WIDTH = 4.0
"""The middle 70% of the cells cover this many standard deviations either side of the forward."""
_MOST_SKEW = 0.35
"""Past this share of the step's deviation, `c2` would fold the step back on itself."""
_MOST_KURTOSIS = 0.1
"""The same limit for `c3`."""
_LARGEST_SKEW = 0.15
"""This limit on `c2` itself keeps the tails of a very large step in hand."""
_LARGEST_KURTOSIS = 0.02
"""The same limit for `c3`."""


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and probabilities of a rule for a standard normal."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


_MIDWAY = gauss_hermite(5)
"""The rule that averages the local variance halfway through a step."""
_WHOLE_STEP = gauss_hermite(8)
"""The rule that averages over the whole step."""


def cell_count(refinement: float) -> int:
    """The number of cells. Their error is of fourth order, so they grow more slowly than steps."""
    return 4 * round(_CELLS * refinement**0.5 / 4)


def standard_nodes(cells: int, stride: Array | int = 1) -> Array:
    """The places at which a table is filled, in standard deviations from the forward.

    A coarser grid uses the middle of the table, and the outermost node repeats beyond it.
    """
    half = cells // 2 / stride
    place = jnp.clip(np.arange(-2, cells + 3) - cells // 2, 1 - half, half - 1)
    return WIDTH * splines.stretch(place / half)


@record
class Cubic:
    """The tables of all `S` steps and `M` assets.

    Attributes:
        tables: The spline coefficients of each power of `z`, `(S, M, cells + degree, 4)`.
        per_width: One over the scale of the log price that each table covers, `(S, M)`.
        per_deviation: One over the standard deviation of each Gaussian step, `(S, M)`.
        half: Half the number of cells that are in use, `(S, M)`.
        degree: The degree of the splines, 3 or 1.
    """

    tables: Array
    per_width: Array
    per_deviation: Array
    half: Array
    degree: int = static(default=3)

    order: ClassVar[int] = 2

    @classmethod
    def for_asset(
        cls,
        relative: Callable[[Array], Array],
        variances: Array,
        deviations: Array,
        cells: int,
        stride: Array,
    ) -> "Cubic":
        """Tabulate one asset, whose arrays then lack the axis `M`.

        Args:
            relative: A function from log prices, of shape `(S, K)`, to each step's local variance
                there as a multiple of that at the forward.
            variances: The variance of each step at the forward.
            deviations: The standard deviation of the log price after each step.
            cells: The cells of the table.
            stride: The factor by which this grid is coarser than the finest.
        """
        nodes = deviations[:, None] * standard_nodes(cells, stride)
        powers = _polynomials(relative, variances[:, None], nodes)
        return cls(
            tables=jnp.moveaxis(splines.coefficients(powers), 0, -1),
            per_width=1 / (WIDTH * deviations),
            per_deviation=safe_divide(1.0, safe_sqrt(variances)),
            half=jnp.full(len(variances), cells // 2 / stride),
        )

    def advance(self, logs: Array, step: Array) -> Array:
        """Move log prices by one Gaussian step, both `(M, P)`. This is called on a single row."""
        middle = (self.tables.shape[1] - self.degree) // 2
        place = middle + self.half[:, None] * splines.squeeze(logs * self.per_width[:, None])
        z = step * self.per_deviation[:, None]
        # Under a caller's `jit`, a look-up that also works out its place takes twice as long.
        return logs + step + _look_up(self.degree, self.tables, only_once(place), z)

    def for_first_derivatives(self) -> "Cubic":
        """The same steps on linear splines, which halve their cost but have no curvature.

        Each line has the cubic's mean over its cell. Coarser grids have wider cells, so what bias
        is left is extrapolated and reported with that of the steps.
        """
        before, own, after = (self.tables[..., i : i - 2 or None, :] for i in range(3))
        return evolve(self, tables=(before + 10 * own + after) / 12, degree=1)

    def after(self, logs: Array, normals: Array) -> Array:
        """Move one asset's log prices by standard normals. This is called on a single row."""
        step = normals * safe_divide(1.0, self.per_deviation)
        return jax.tree.map(lambda x: x[None], self).advance(logs[None], step[None])[0]


def _polynomials(relative: Callable[[Array], Array], variance: Array, nodes: Array) -> Array:
    """Compute what a step from each node adds to the Gaussian step, by powers of `z`."""
    deviation = safe_sqrt(variance)

    def capped(logs: Array) -> Array:
        # Where volatility explodes, as under CEV near 0, a step exceeds the variance at the forward
        # by at most 1. The cap acts ever later as steps shrink, so it is part of their bias.
        surplus = relative(logs.reshape(len(logs), -1)).reshape(logs.shape) - 1
        size = variance.reshape(-1, *[1] * (logs.ndim - 1)) * at_least(surplus, 0.0)
        return 1 + surplus * lax.rsqrt(1 + size**2)

    # The volatility is sampled where the price may be halfway through the step. The drift is that
    # under the asset's own measure, which is the one that weighs the variance of a price.
    z, weights = (constant(x)[:, None] for x in _MIDWAY)
    start = (variance * capped(nodes))[:, None]
    squares = capped(nodes[:, None] + start / 4 + safe_sqrt(start / 2) * z)
    vols, square = safe_sqrt(squares), (weights * squares).sum(axis=1)
    level, slope, bend = ((weights * x * vols).sum(axis=1) for x in (1, z, z**2 - 1))
    size, vol = deviation * safe_sqrt(square), safe_sqrt(square)
    skew = _limit(safe_divide(slope, vol) / 2**0.5, _MOST_SKEW, _LARGEST_SKEW, size)
    kurtosis = safe_divide(bend + safe_divide(slope**2, level), vol) / 3
    kurtosis = _limit(kurtosis, _MOST_KURTOSIS, _LARGEST_KURTOSIS, size)

    c2, c3 = size * skew, size * kurtosis
    c1 = size * (jnp.sqrt(1 - 2 * skew**2 - 6 * kurtosis**2) * (1 - 2 * c2) - 3 * size * c3)
    z, weights = (constant(x)[:, None, None] for x in _WHOLE_STEP)
    z = z + c1
    rest = (weights * jnp.expm1(c2 * (z**2 - 1) + c3 * z * (z**2 - 3))).sum(axis=0)
    c0 = -(c1**2) / 2 - jnp.log1p(rest)
    return jnp.stack([c0 - c2, c1 - 3 * c3 - deviation, c2, c3])


def _limit(share: Array, most: float, largest: float, size: Array) -> Array:
    """Keep `share` smoothly within `most`, and `share * size` within `largest`."""
    ratio = share * (1 / most + size / largest)
    return share * lax.rsqrt(jnp.sqrt(1 + ratio**4))


def _evaluate(degree: int, tables: Array, place: Array, z: Array) -> Array:
    found, share = splines.nearby(degree, tables, place)
    weights = list(enumerate(splines.weights(share, degree)))
    a, b, c, d = (sum(w * found[..., 4 * i + n] for i, w in weights) for n in range(4))
    return a + z * (b + z * (c + z * d))


_look_up = jax.custom_jvp(_evaluate, nondiff_argnums=(0,))


@partial(_look_up.defjvp, symbolic_zeros=True)
@standard_modes()
def _look_up_jvp(degree: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Work out each slope once, however many directions there are derivatives along."""
    (_, place, z), changes = primals, moving(tangents)
    value, change = _evaluate(degree, *primals), jnp.zeros_like(z)
    for index in changes.keys() - {0}:
        ones = {index: jnp.ones_like(z)}
        _, slope = jax.jvp(
            lambda new: _evaluate(degree, *with_leaves(primals, new)),
            (some_leaves(primals, ones),),
            (ones,),
        )
        change += only_once(slope, lax.stop_gradient(z)) * changes[index]
    if 0 not in changes:
        return value, change
    if degree == 1:
        return value, change + _evaluate(degree, changes[0], place, z)
    # As one product, the derivative in the tables has a far faster transpose.
    found, share = splines.nearby(degree, changes[0], place)
    z, entry = z[..., None], np.arange(16)
    a, b, c, d = splines.weights(share[..., None])
    weights = jnp.where(entry < 8, jnp.where(entry < 4, a, b), jnp.where(entry < 12, c, d))
    powers = jnp.where(entry & 1, z, 1.0) * jnp.where(entry & 2, z * z, 1.0)
    return value, change + (found * (weights * powers)).sum(axis=-1)
