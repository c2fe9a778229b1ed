"""Guyon and Henry-Labordere's particle method, which fits a table in one sweep through time.

A price has the Europeans of a local volatility if its mean variance, given that price, is the local
variance (Gyongy, 1986). So in each step the paths so far fix that step's splines, which then move
them on. Paths count toward the splines by weights that are continuous in their positions, and so
the whole sweep can be differentiated.
"""

import abc
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base import linalg, loops, splines
from jaxasian._base.numerics import block_product, constant, einsum, matmul
from jaxasian._constructions.kpa import KPA
from jaxasian._estimators.method import block_size
from jaxasian._problems.stepped import Stepped
from jaxasian._samplers.sampler import Layout, to_normal
from jaxasian._samplers.sobol import Sobol
from jaxasian._smiles.spline_table import Splines

CELLS = 24
"""Each period's splines have this many cells."""
WIDTH = 3.0
"""70% of the cells lie within so many standard deviations of the forward."""
_BINS = 4 * CELLS
"""Paths are first shared among the edges of so many bins, which makes all later work cheap."""
_STIFFNESS = 30.0
"""A second difference of the coefficients weighs as much as so many paths."""
_LEVELLING = 3.0
"""A first difference weighs this much, so that a spline levels off where no path goes."""
_ITERATIONS = 5
"""Each spline starts from the one before, and needs few steps of Fisher's scoring method."""
_BLOCK_BUDGET = 2**18
"""The most normals that are rotated at once."""


class Projection(abc.ABC):
    """The condition that a model's splines must meet. Its fields have a row for each step."""

    widths: Array
    """The widths of the step's `N` splines."""

    @abc.abstractmethod
    def under(self, row: Any, table: Splines) -> Any:
        """The scheme's `row` for a step under these splines."""

    @abc.abstractmethod
    def observe(self, scheme: Any, state: Any, row: Any, end: int) -> tuple[Array, list[Array]]:
        """Each path's place on the splines, and numbers whose sums by place the condition needs.

        All are of shape `(N, P)`. The state is that at the step's start, or with an `end` of 1 at
        its end.
        """

    @abc.abstractmethod
    def shortfall(self, row: Any, values: Array, counts: Array, *sums: Array) -> Array:
        """About how far the splines' `values` at the `nodes` should rise, times the paths there."""

    def owing(self, debt: Array) -> Self:
        """The condition once it also asks for any `debt` that the step before has left."""
        return self

    def debt(self, row: Any, values: Array, counts: Array, *sums: Array) -> Array:
        """What is still owed at the `nodes` after a step under splines with these `values`."""
        return jnp.zeros_like(values)


def refinement_for(horizon: float, dates: int) -> int:
    """The factor on the usual steps that a long table, or one through many dates, needs."""
    return math.ceil(max(math.sqrt(horizon / 2), dates / 16))


def nodes(widths: Array) -> Array:
    """The log prices at the edges of the bins, along a new last axis. The outermost move in."""
    edges = np.clip(np.linspace(-1, 1, _BINS + 1), 1 / _BINS - 1, 1 - 1 / _BINS)
    return widths[..., None] * splines.stretch(jnp.asarray(edges, float))


def sweep(problem: Stepped, projection: Projection, seed: Array, paths: int) -> Array:
    """Fit the splines of each of the finest steps, and return their coefficients, `(S, C, N)`."""
    simulator, blocks = problem.simulator, boomerang.cholesky(problem.increments)
    scheme, rows = simulator.scheme, jax.tree.map(lambda x: x[: len(blocks)], simulator.rows)

    def period(carried: tuple[Any, ...], inputs: Any) -> tuple[tuple[Any, ...], Array]:
        (state, coefficients, debt), (row, own, block, normals) = carried, inputs
        own, bare = own.owing(debt), Splines(coefficients, own.widths)
        at_start = _binned(bare, *own.observe(scheme, state, row, 0))
        guess = _solve(own, row, coefficients, at_start)
        noise = block_product(block[None], normals[None].astype(block.dtype))[0]
        later = scheme.step(state, own.under(row, Splines(guess, own.widths)), noise)
        # The condition is to hold on average over the step, so both of its ends count.
        sums = at_start + _binned(bare, *own.observe(scheme, later, row, 1))
        found = _solve(own, row, guess, sums)
        debt = own.debt(row, matmul(found, constant(_regression()[0].T)), *sums)
        return (later, found, debt), found.T

    start = scheme.start(jnp.zeros((problem.cells.assets, paths)))
    flat = jnp.zeros((projection.widths.shape[1], CELLS + 3))
    inputs = rows, projection, blocks, _normals(*lax.stop_gradient((problem, blocks)), seed, paths)
    first = start, flat, jnp.zeros((len(flat), _BINS + 1))
    return loops.scan(jax.checkpoint(period, prevent_cse=False), first, inputs)[1]


def _normals(problem: Stepped, blocks: Array, seed: Array, paths: int) -> Array:
    """Sobol normals on principal components, of shape `(S, D, P)`."""
    shape, rotation = blocks.shape[:2], KPA().rotation(problem, blocks)
    block = block_size(paths, math.prod(shape), _BLOCK_BUDGET)
    stream = Sobol(None).stream(seed, Layout(math.prod(shape), paths, block, paths))
    found = lax.map(lambda i: rotation(to_normal(stream(i))), jnp.arange(paths // block))
    return found.swapaxes(0, 1).reshape(*shape, paths)


def _binned(table: Splines, k: Array, numbers: list[Array]) -> Array:
    """Share each path, and its numbers, between the two nodes around it, `(1 + F, N, nodes)`."""
    cell, share = splines.locate(_BINS * table.position(k), _BINS)
    parts = [x * w for w in (1 - share, share) for x in (jnp.ones_like(k), *numbers)]
    cells = (cell + _BINS * np.arange(len(k), dtype=np.int32)[:, None]).ravel()
    sums = jax.ops.segment_sum(jnp.stack(parts, -1).reshape(len(cells), -1), cells, len(k) * _BINS)
    below, above = sums.T.reshape(2, -1, len(k), _BINS)
    return jnp.pad(below, ((0, 0), (0, 0), (0, 1))) + jnp.pad(above, ((0, 0), (0, 0), (1, 0)))


def _solve(projection: Projection, row: Any, start: Array, sums: Array) -> Array:
    """Find the penalized splines whose shortfall vanishes along each basis function."""
    basis, penalty = map(constant, _regression())
    inverse = linalg.small_inverse(einsum("ka,nk,kb->nab", basis, sums[0], basis) + penalty)

    def improve(coefficients: Array, _: None) -> tuple[Array, None]:
        shortfall = projection.shortfall(row, matmul(coefficients, basis.T), *sums)
        pull = matmul(shortfall, basis) - matmul(coefficients, penalty)
        return coefficients + splines.squeeze((inverse * pull[:, None]).sum(axis=-1)), None

    return loops.scan(improve, start, length=_ITERATIONS)[0]


def _regression() -> tuple[np.ndarray, np.ndarray]:
    """The basis functions at the nodes, and the matrix of the penalty."""
    distances = abs(np.linspace(0, CELLS, _BINS + 1)[:, None] - np.arange(-1, CELLS + 2))
    basis = (np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3) / 6
    slopes, bends = (np.diff(np.eye(CELLS + 3), order, axis=0) for order in (1, 2))
    return basis, _LEVELLING * slopes.T @ slopes + _STIFFNESS * bends.T @ bends
