"""What one average pays on a block of paths, and how that changes with the market.

Derivatives are taken path by path. Where that would need the density of the average at the strike,
as gamma and all Greeks of a digital do, kernels of several widths find it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import at_least, einsum
from jaxasian._estimators.shared.averages import Average
from jaxasian._estimators.shared.kernels import kernels
from jaxasian._estimators.shared.martingales import Gains, Pairs
from jaxasian._problems.scheme import STRIKES


def block_sums(
    average: Average, grids: list[Gains], likelihoods: Array, pairs: Pairs | None, order: int
) -> dict[str, Array]:
    """Add up over paths all that the price and its derivatives up to this `order` need.

    Each result has a first axis for the grids, and each derivative a second for the kernels, which
    has one entry if it needs no density.
    """
    ends = np.cumsum([gains.values.shape[1] for gains in grids])[:-1]
    weights = jnp.split(average.loadings.weights, ends, axis=-1)

    def read(tables: list[Array]) -> Array:
        return jnp.stack([einsum("mr,mrp->mp", *x) for x in zip(weights, tables, strict=True)])

    parts = read([x.values for x in grids])
    excess, hedge = average.mean + parts.sum(axis=1), average.hedge
    struck = excess[:, None] - average.deviation * np.array(STRIKES)[:, None]
    payoffs = struck > 0 if average.digital else at_least(struck, 0) - hedge * struck
    kernel, kernel_slope = kernels(excess, average.spread)
    rare = (excess[0] > 0) != (average.mean > 0)
    sums = {
        "payoffs": (payoffs * likelihoods).sum(axis=-1),
        "density": (kernel[:, 1] * likelihoods).sum(axis=-1),
        "rare": jnp.stack([rare.sum(dtype=excess.dtype), (rare * likelihoods).sum()])[None],
    }
    if order == 0:
        return sums

    if average.digital or order > 1:
        sums["within"] = (kernel[:1] != 0).sum(axis=-1, dtype=excess.dtype)
    slopes = likelihoods * (kernel if average.digital else (excess > 0)[:, None] - hedge)
    by_spot = [read(list(x)) for x in zip(*(x.by_spot for x in grids), strict=True)]
    exposures = average.loadings.sizes[:, None] + (by_spot[0] if by_spot else parts)
    sums["spot"] = (slopes[:, :, None] * exposures[:, None]).sum(axis=-1)
    if order == 1:
        return sums

    def pull(tables: list[Any], weights: list[Array], pattern: str) -> Array:
        rows = zip(slopes, tables, weights, strict=True)
        return jnp.stack([einsum(pattern, einsum("...p,qp->...q", b, a), c) for a, b, c in rows])

    assert average.changes is not None
    bends = likelihoods * (kernel_slope if average.digital else kernel)
    changes = jnp.split(average.changes.weights, ends, axis=-1)
    moves = pull([x.values for x in grids], changes, "mrq,kmr->qkm")
    moves += slopes.sum(axis=-1)[..., None, None] * average.changes.means
    of_paths = pull([x.by_move for x in grids], weights, "kmrq,mr->qkm")
    sums["moves"] = moves.at[:, :, : of_paths.shape[2]].add(of_paths)
    sums["gamma"] = _products(bends, exposures)
    if by_spot:
        own = (slopes[:, :, None] * by_spot[1][:, None]).sum(axis=-1)
        sums["gamma"] += own[..., None] * np.eye(own.shape[-1])
    if pairs is not None:
        both = pull([x.by_pair for x in grids], weights, "kmrq,mr->qkm")
        # A derivative in a covariance is also the second derivative in the two Brownian motions.
        probed = _products(bends, read([x.by_pair[0] for x in grids]))  # type: ignore[index]
        sums["pairs"] = jnp.where(pairs.regular, (both + both.mT) / 2, probed)
    return sums


def _products(weights: Array, vectors: Array) -> Array:
    """Add up each path's weights `(L, Q, P)` times the outer square of its vector `(L, M, P)`."""
    scaled = weights[:, :, None] * vectors[:, None]
    if vectors.shape[1] > 2:
        return einsum("lqap,lbp->lqab", scaled, vectors)
    return (scaled[:, :, :, None] * vectors[:, None, None]).sum(axis=-1)
