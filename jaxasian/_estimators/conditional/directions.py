"""The direction to integrate, and the order in which to sample the rest.

All of this only steers the sampling, so callers hold it constant under differentiation. It is
continuous in the market but for rare flips of sign, and so is the estimate for one key.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base import linalg
from jaxasian._base.numerics import einsum, epsilon, matmul, running_sum, safe_divide
from jaxasian._problems.readout import Reach, Readout

MAX_DIRECT = 64
"""Up to this many fixings, every direction is a Sobol coordinate and no dates are merged."""
_LEADING = 32
"""The directions that get Sobol points when dates are merged. Later ones hold little variance."""
_MERGED_FIXINGS = 128
"""Dates are merged until about this many fixings are left, since their covariance is decomposed."""
FEWEST_GROUPS = 4
"""They are merged into at least so many groups, however many assets there are."""
_MOST_GROUPS = 32
"""They are merged into at most so many."""
_FLIP_GROUPS = 8
"""Changes of sign each get a group of their own only while there are this many groups for each."""
_OFF_GRID = 0.0137
"""An odd offset keeps evenly spaced dates off the groups' edges, where rounding would decide."""
_UNTYING = 0.05
"""The relative size of the fixed perturbation that separates equal eigenvalues."""


class Directions(NamedTuple):
    """Orthonormal directions in the space of the normals."""

    first: Array
    """The direction that is integrated exactly, of shape `(N, D)`."""
    leading: Array
    """The directions that get Sobol points, of shape `(N, D, count)`."""
    shares: Array
    """Each leading direction's share of the weighted variance that the first leaves."""
    groups: Array | None
    """Which dates the cheap level merges, `(groups, N)`."""
    reach: Reach | None
    """How much of each period's step shows in each group's average."""


def choose(
    times: Array, weights: Array, amounts: Array, blocks: Array, readout: Readout
) -> Directions:
    """The first LT direction, then principal components weighted by the size of each fixing."""
    first = _first_direction(readout.pull(leaning(amounts)), blocks)
    if first.size <= MAX_DIRECT:
        return Directions(first, *_all_components(abs(amounts), blocks, first, readout), None, None)
    count = min(max(FEWEST_GROUPS, _MERGED_FIXINGS // amounts.shape[1]), _MOST_GROUPS)
    groups = merge_dates(times, weights, count)
    sizes, members = group_members(groups, amounts)
    reach = readout.reach(members)
    return Directions(first, *_leading_components(sizes, reach, blocks, first), groups, reach)


def leaning(amounts: Array) -> Array:
    """The amounts with a tiny extra, which takes over if the legs cancel to first order."""
    return amounts + 1e-6 * abs(amounts)


def group_members(groups: Array, amounts: Array) -> tuple[Array, Array]:
    """Each asset's size in each group, `(M, G)`, and each fixing's share of it, `(N, M, G)`."""
    sizes = matmul(groups, abs(amounts)).T
    return sizes, safe_divide(groups.T[:, None, :] * abs(amounts)[..., None], sizes)


def _first_direction(exposures: Array, blocks: Array) -> Array:
    gradient = boomerang.factor_transpose(blocks, exposures)
    # The tiny extra takes over if nothing is random.
    gradient = safe_divide(gradient, abs(gradient).max()).at[0, 0].add(1e-12)
    return gradient / jnp.linalg.norm(gradient)


def _all_components(
    sizes: Array, blocks: Array, first: Array, readout: Readout
) -> tuple[Array, Array]:
    size = first.size
    mirror = first.ravel() + jnp.where(first[0, 0] < 0, -1, 1) * np.eye(size)[0]
    complement = (np.eye(size) - jnp.outer(mirror, mirror) / abs(mirror[0]))[:, 1:]
    complement = complement.reshape(*first.shape, size - 1)
    if size == 1:
        return complement, jnp.zeros(0)
    loadings = readout.read(boomerang.factor_multiply(blocks, complement))
    values, vectors = eigen(einsum("jar,jas->rs", untie(sizes)[..., None] * loadings, loadings))
    leading = matmul(complement, vectors)
    signs = signs_of(leading.reshape(size, -1))
    return leading * signs, safe_divide(values, values.sum())


def _leading_components(
    sizes: Array, reach: Reach, blocks: Array, first: Array
) -> tuple[Array, Array]:
    """The components of the merged dates, mapped back to the normals; empty ones are 0."""
    reach = Reach(reach.shares * jnp.sqrt(untie(sizes)))
    along_first = reach.read(matmul(blocks, first[..., None])).ravel()
    covariance = reach.covariance(matmul(blocks, blocks.mT))
    values, vectors = eigen(covariance - jnp.outer(along_first, along_first))
    shares = safe_divide(values, values.sum())[:_LEADING]
    values, vectors = values[:_LEADING], vectors[:, :_LEADING]
    resolved = values > epsilon() ** 0.7 * (values[0] + matmul(along_first, along_first))
    vectors *= signs_of(vectors) * safe_divide(resolved, jnp.sqrt(values))
    steps = reach.pull(vectors.reshape(*sizes.shape, -1))
    leading = einsum("jab,jar->jbr", blocks, steps)
    return leading - first[..., None] * matmul(along_first, vectors), shares


def merge_dates(times: Array, weights: Array, count: int) -> Array:
    """Make `count` groups of neighbouring dates, and return which dates each group holds.

    Each group loses about as much variance by being merged, and a weight that changes sign ends a
    group.
    """
    if len(times) <= count:
        return jnp.eye(len(times))
    size = abs(weights).sum(axis=1)
    gaps = jnp.sqrt(jnp.diff(times) * (size[1:] + size[:-1]))
    flips = (weights[1:] * weights[:-1] < 0).any(axis=1)
    apart = jnp.cumsum(jnp.append(0, gaps > 0))
    gaps = safe_divide(gaps, gaps.sum()) + flips * 2 / jnp.maximum(
        count, _FLIP_GROUPS * flips.sum()
    )
    place = running_sum(jnp.append(0.0, safe_divide(gaps, gaps.sum())))
    # If the dates are few but for padding, each keeps a group to itself.
    group = jnp.where(apart[-1] < count, apart, jnp.floor(place * (count - _OFF_GRID)))
    return (group == jnp.arange(count)[:, None]).astype(times.dtype)


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, shape)


def untie(sizes: Array) -> Array:
    """Perturb the sizes a little, since identical assets would tie eigenvalues.

    The eigenvectors of a tie jump with the last bit of the input, and the estimate would jump with
    them.
    """
    return sizes * (1 + _UNTYING * _pattern(sizes.shape))


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a covariance, largest first, and its eigenvectors."""
    values, vectors = linalg.eigh(matrix)
    return jnp.maximum(values, 0.0), vectors


def signs_of(vectors: Array) -> Array:
    """Fix the sign of each eigenvector, which an eigensolver leaves open."""
    return jnp.where(matmul(_pattern(vectors.shape[:1]), vectors) < 0, -1.0, 1.0)
