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
_MERGED_FIXINGS = 128


class Directions(NamedTuple):
    """Orthonormal directions in the space of the normals."""

    first: Array
    """The one to integrate, `(N, M)`."""
    leading: Array
    """The next ones, `(N, M, count)`."""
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
    """Runs of dates that each lose about as much by being merged; a change of sign ends one."""
    dates, assets = weights.shape
    count = min(max(4, _MERGED_FIXINGS // assets), 32)
    if dates <= count:
        return jnp.eye(dates)
    size = abs(weights).sum(axis=1)
    gaps = jnp.sqrt(jnp.diff(times) * (size[1:] + size[:-1]))
    flips = (weights[1:] * weights[:-1] < 0).any(axis=1)
    gaps = safe_divide(gaps, gaps.sum()) + flips * 2 / jnp.maximum(count, 8 * flips.sum())
    place = running_sum(jnp.append(0.0, safe_divide(gaps, gaps.sum())))
    # The odd factor keeps even grids off the boundaries, where rounding would decide.
    return (jnp.floor(place * (count - 0.0137)) == jnp.arange(count)[:, None]).astype(times.dtype)


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, shape)


def _untie(sizes: Array) -> Array:
    """Identical assets tie eigenvalues, whose vectors would then jump with the last bit."""
    return sizes * (1 + 0.05 * _pattern(sizes.shape))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a covariance, largest first, and its eigenvectors."""
    values, vectors = linalg.eigh(matrix)
    return jnp.maximum(values, 0.0), vectors


def _signs(vectors: Array) -> Array:
    """Signs that settle those an eigensolver leaves open."""
    return jnp.where(matmul(_pattern(vectors.shape[:1]), vectors) < 0, -1.0, 1.0)
