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

MAX_DIRECT = 64
"""Up to this many fixings, every direction is a Sobol coordinate and no dates are merged."""
_LEADING = 32
"""The directions that get Sobol points when dates are merged. Later ones hold little variance."""
_MERGED_FIXINGS, _FEWEST_GROUPS, _MOST_GROUPS = 128, 4, 32
"""Dates are merged until about this many fixings are left, since their covariance is decomposed."""
_FLIP_GROUPS = 8
"""Changes of sign each get a group of their own only while there are this many groups for each."""
_OFF_GRID = 0.0137
"""An odd offset keeps evenly spaced dates off the groups' edges, where rounding would decide."""
_UNTYING = 0.05
"""The relative size of the fixed perturbation that separates equal eigenvalues."""


class Directions(NamedTuple):
    """Orthonormal directions in the space of the normals."""

    first: Array
    """The direction that is integrated exactly, of shape `(N, M)`."""
    leading: Array
    """The directions that get Sobol points, of shape `(N, M, count)`."""
    shares: Array
    """Each leading direction's share of the weighted variance that the first leaves."""
    groups: Array | None
    """Which dates the cheap level merges, `(groups, N)`."""
    reach: Array | None
    """How much of each period's step shows in each group's average, `(N, M, groups)`."""


def choose(times: Array, weights: Array, amounts: Array, blocks: Array) -> Directions:
    """The first LT direction, then principal components weighted by the size of each fixing."""
    first = _first_direction(amounts, blocks)
    if amounts.size <= MAX_DIRECT:
        return Directions(first, *_all_components(abs(amounts), blocks, first), None, None)
    groups = _merge_dates(times, weights)
    members = groups.T[:, None, :] * abs(amounts)[..., None]
    tails = running_sum(members, reverse=True)
    reach = safe_divide(tails, tails[0])
    return Directions(first, *_leading_components(tails[0], reach, blocks, first), groups, reach)


def _first_direction(amounts: Array, blocks: Array) -> Array:
    # The tiny extras take over if the legs cancel to first order, or if nothing is random.
    gradient = boomerang.factor_transpose(blocks, amounts + 1e-6 * abs(amounts))
    gradient = safe_divide(gradient, abs(gradient).max()).at[0, 0].add(1e-12)
    return gradient / jnp.linalg.norm(gradient)


def _all_components(sizes: Array, blocks: Array, first: Array) -> tuple[Array, Array]:
    size = sizes.size
    mirror = first.ravel() + jnp.where(first[0, 0] < 0, -1, 1) * np.eye(size)[0]
    complement = (np.eye(size) - jnp.outer(mirror, mirror) / abs(mirror[0]))[:, 1:]
    complement = complement.reshape(*first.shape, size - 1)
    if size == 1:
        return complement, jnp.zeros(0)
    loadings = boomerang.factor_multiply(blocks, complement)
    values, vectors = _eigen(einsum("jar,jas->rs", _untie(sizes)[..., None] * loadings, loadings))
    leading = matmul(complement, vectors)
    signs = _signs(leading.reshape(size, -1))
    return leading * signs, safe_divide(values, values.sum())


def _leading_components(
    sizes: Array, reach: Array, blocks: Array, first: Array
) -> tuple[Array, Array]:
    """The components of the merged dates, mapped back to the normals; empty ones are 0."""
    reach *= jnp.sqrt(_untie(sizes))
    along_first = einsum("jag,ja->ag", reach, einsum("jab,jb->ja", blocks, first)).ravel()
    spread = matmul(blocks, blocks.mT)[..., None] * reach[:, None]
    covariance = einsum("jag,jabh->agbh", reach, spread).reshape(sizes.size, -1)
    values, vectors = _eigen(covariance - jnp.outer(along_first, along_first))
    shares = safe_divide(values, values.sum())[:_LEADING]
    values, vectors = values[:_LEADING], vectors[:, :_LEADING]
    resolved = values > epsilon() ** 0.7 * (values[0] + matmul(along_first, along_first))
    vectors *= _signs(vectors) * safe_divide(resolved, jnp.sqrt(values))
    steps = einsum("jag,agr->jar", reach, vectors.reshape(*sizes.shape, -1))
    leading = einsum("jab,jar->jbr", blocks, steps)
    return leading - first[..., None] * matmul(along_first, vectors), shares


def _merge_dates(times: Array, weights: Array) -> Array:
    """Group neighbouring dates for the cheap level, and return which dates each group holds.

    Each group loses about as much variance by being merged, and a weight that changes sign ends a
    group.
    """
    dates, assets = weights.shape
    count = min(max(_FEWEST_GROUPS, _MERGED_FIXINGS // assets), _MOST_GROUPS)
    if dates <= count:
        return jnp.eye(dates)
    size = abs(weights).sum(axis=1)
    gaps = jnp.sqrt(jnp.diff(times) * (size[1:] + size[:-1]))
    flips = (weights[1:] * weights[:-1] < 0).any(axis=1)
    gaps = safe_divide(gaps, gaps.sum()) + flips * 2 / jnp.maximum(
        count, _FLIP_GROUPS * flips.sum()
    )
    place = running_sum(jnp.append(0.0, safe_divide(gaps, gaps.sum())))
    return (jnp.floor(place * (count - _OFF_GRID)) == jnp.arange(count)[:, None]).astype(
        times.dtype
    )


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, shape)


def _untie(sizes: Array) -> Array:
    """Perturb the sizes a little, since identical assets would tie eigenvalues.

    The eigenvectors of a tie jump with the last bit of the input, and the estimate would jump with
    them.
    """
    return sizes * (1 + _UNTYING * _pattern(sizes.shape))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a covariance, largest first, and its eigenvectors."""
    values, vectors = linalg.eigh(matrix)
    return jnp.maximum(values, 0.0), vectors


def _signs(vectors: Array) -> Array:
    """Fix the sign of each eigenvector, which an eigensolver leaves open."""
    return jnp.where(matmul(_pattern(vectors.shape[:1]), vectors) < 0, -1.0, 1.0)
