"""The time steps of a contract, and how its fixings are read off them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import matmul, safe_divide, sum_by_owner
from jaxasian._base.pytree import record, static
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom
from jaxasian._problems.scheme import strides
from jaxasian._problems.view import View

_STEPS = 32
"""The steps of the coarsest grid before any refinement, unless the fixings need more."""
_SPARE = 8
"""The fewest steps beyond one for each fixing. Nearly all go before the first fixing."""
_HORIZON = 2.1
"""Common grids end at a little over two years, or at that times a power of 8. So a payment lasts
for at least half of the steps."""
_SHORTEST = 1e-3
"""Payments that end within these few hours all have one common grid."""
_SLIVER = 1e-4
"""A fixing within this share of a cell of its edge lies on that edge, but for rounding. The root of
such a sliver would have no derivative."""


class TimeGrid(NamedTuple):
    """The finest of several nested grids, each of which has twice the steps of the next.

    A smile changes fastest just after today, so the steps are even in the cube root of time, as far
    as the fixings allow. A weighted average with many dates gets fewer steps than it has fixings,
    and these are then interpolated.

    Attributes:
        edges: Today, and then the end of each of the `S` steps.
        fixings: The `N` fixing times.
        rows: The edge at which each fixing lies, or None if fixings are interpolated.
    """

    edges: Array
    fixings: Array
    rows: Array | None

    @classmethod
    def of(cls, terms: Terms, view: View, order: float, *, graded: bool = True) -> "TimeGrid":
        """Make the finest grid of a scheme of this weak order, with even steps unless `graded`."""
        start, times = view.span(terms.times)
        steps, spare = (round(x * view.refinement) for x in (_STEPS, _SPARE))
        parts = int(strides(order)[-1])
        if isinstance(terms.underlying, Custom) or len(times) + spare <= steps:
            edges, rows = _graded(start, times, max(steps, len(times) + spare), parts, graded)
            return cls(edges, times, rows)
        sizes = abs(terms.underlying.weights).sum(axis=1)
        anchors = _anchors(*lax.stop_gradient((times, sizes)), steps // 2)
        return cls(_graded(start, times[anchors], steps, parts, graded)[0], times, None)

    def kept(self, stride: Array) -> Array:
        """Number the edges of a coarser grid. The last repeats, so that all have one shape."""
        return jnp.minimum(stride * np.arange(len(self.edges)), len(self.edges) - 1)

    def between_fixings(self, increments: Array) -> Array:
        """Add up a table with a row for each step over each period between two fixings."""
        if self.rows is None:
            return _weighted_rows(_shares_before(self.edges, self.fixings), increments)
        period = jnp.searchsorted(self.rows, np.arange(1, len(self.edges)), method="compare_all")
        return sum_by_owner(increments, period, len(self.rows))


@record
class Cells:
    """Short periods that make up the steps, over each of which the volatilities hardly change.

    Attributes:
        edges: Today, and then the end of each of `K` cells.
        variances: The variance of each asset's Gaussian step over each cell, `(K, M)`.
        covariances: Their covariances, of shape `(K, M, M)`.
        owners: The step that each cell belongs to.
        steps: The number of steps.
    """

    edges: Array
    variances: Array
    covariances: Array
    owners: Array
    steps: int = static()

    @classmethod
    def whole_steps(cls, edges: Array, covariances: Array) -> "Cells":
        """Make one cell of each step."""
        variances, count = jnp.diagonal(covariances, axis1=1, axis2=2), len(covariances)
        return cls(edges, variances, covariances, jnp.arange(count), count)

    @property
    def assets(self) -> int:
        """The number of assets, `M`."""
        return self.variances.shape[1]

    def by_step(self, values: Array) -> Array:
        """Add up the cells of each step."""
        return sum_by_owner(values, self.owners, self.steps)

    def before(self, fixings: Array) -> Array:
        """The share of each cell that lies in the period before each fixing, of shape `(K, N)`."""
        return _shares_before(self.edges, fixings)

    def between(self, fixings: Array, vols: Array) -> Array:
        """The log prices' covariances between fixings, given each step's `vols`, `(S, M)`."""
        vols = vols[self.owners]
        return _weighted_rows(
            self.before(fixings), self.covariances * vols[:, None] * vols[..., None]
        )


def _shares_before(edges: Array, fixings: Array) -> Array:
    shares = safe_divide(fixings - edges[:-1, None], jnp.diff(edges)[:, None])
    elapsed = jnp.where(shares >= 1 - _SLIVER, 1.0, jnp.where(shares <= _SLIVER, 0.0, shares))
    return jnp.diff(elapsed, axis=1, prepend=0.0)


def _weighted_rows(shares: Array, table: Array) -> Array:
    return matmul(shares.T, table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])


def spanning(refinement: float) -> np.ndarray:
    """The dates that pin the last seven eighths of a grid, as shares of its horizon."""
    steps = round(_STEPS * refinement)
    return (np.arange(steps // 2, steps + 1) / steps) ** 3


def common_horizon(last: Any) -> float:
    """The horizon of the grid that is shared by the payments whose fixings end about then."""
    return _HORIZON * 8.0 ** math.ceil(math.log(max(last, _SHORTEST) / _HORIZON, 8))


def _anchors(times: Array, sizes: Array, count: int) -> Array:
    """Pick the first and the last fixing, and others so that each gap loses as little variance."""
    cost = jnp.cumsum(jnp.append(0.0, jnp.sqrt(jnp.diff(times) * (sizes[1:] + sizes[:-1]))))
    # Unlike a whole number of shares, these targets never tie with evenly spaced dates.
    targets = cost[-1] * np.arange(count - 1) / (count - 0.9863)
    return jnp.append((cost < targets[:, None]).sum(axis=1), len(times) - 1)


def _graded(
    start: Array, dates: Array, steps: int, parts: int, graded: bool
) -> tuple[Array, Array]:
    """Cut time into `steps * parts` steps, and return their edges and the edge of each date.

    Every period of any length gets at least `parts` steps. Which period gets how many does not
    change as the `start` moves, so that a small move keeps its paths, nor under differentiation.
    """
    ends = jnp.append(start, dates)
    lives = lax.stop_gradient(jnp.where(ends > start, ends, 0.0))
    clock = (jnp.cbrt if graded else jnp.asarray)(safe_divide(lives, lives[-1]))
    lengths, used = jnp.diff(clock), jnp.diff(lives) > 0
    wanted = jnp.cumsum(jnp.maximum(steps * lengths - 1, 1e-3 * lengths).at[-1].add(1e-9))
    extra = jnp.round((steps - used.sum()) * wanted / wanted[-1]).astype(int)
    rows = parts * (jnp.cumsum(used) + extra)

    edge = np.arange(1, steps * parts + 1)
    period = jnp.searchsorted(rows, edge, method="compare_all")
    first = jnp.append(0, rows)[period]
    done = (edge - first) / (rows[period] - first)
    a, c = clock[period], clock[period + 1]
    b = a + done * (c - a)
    share = done * safe_divide(a * a + a * b + b * b, a * a + a * c + c * c) if graded else done
    inner = ends[period] + share * (ends[period + 1] - ends[period])
    return jnp.append(start, jnp.where(done == 1, ends[period + 1], inner)), rows
