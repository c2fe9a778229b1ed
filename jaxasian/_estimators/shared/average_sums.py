"""What one average pays on a block of paths, and how that changes with the market.

Derivatives are taken path by path. Where that would need the density of the average at the strike,
as gamma and all Greeks of a digital do, kernels of several widths find it.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import at_least, einsum
from jaxasian._contracts.underlyings import sum_over_assets
from jaxasian._estimators.shared.averages import Average
from jaxasian._estimators.shared.kernels import kernels
from jaxasian._estimators.shared.martingales import Gains, Pairs
from jaxasian._problems.scheme import STRIKES

_FEW_SPOTS = 4
"""For so few, a sum that is written out is quicker than a matrix product."""


def block_sums(
    average: Average, grids: list[Gains], likelihoods: Array, pairs: Pairs | None, order: int
) -> dict[str, Array]:
    """Add up over paths all that the price and its derivatives up to this `order` need.

    Each result has a first axis for the grids, and each derivative a second for the kernels, which
    has one entry if it needs no density.
    """
    weights = _by_grid(average.loadings.weights, grids)
    read = partial(_weighted, weights)
    parts = gains_by_asset(average, grids)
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
    changes = _by_grid(average.changes.weights, grids)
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


def scenario_sums(
    average: Average, parts: Array, likelihoods: Array, amounts: Array
) -> dict[str, Array]:
    """Add up the payoffs alone once the spots have moved by each row of amounts, `(K, L, 1)`.

    A move only scales each spot's part of the gains, `(L, M, P)`, so it costs a few operations.
    """
    excess = likelihoods * (average.mean + parts.sum(axis=1))
    exposures = likelihoods * (average.loadings.sizes[:, None] + parts)
    shares = amounts / average.spots
    if len(average.spots) > _FEW_SPOTS:
        moved = excess + einsum("km,lmp->klp", shares, exposures)
    else:
        moved = excess + sum_over_assets(shares[:, :, None, None], exposures.swapaxes(0, 1)[None])
    if average.digital:
        return {"payoffs": jnp.where(moved > 0, likelihoods, 0.0).sum(axis=-1, keepdims=True)}
    linear = excess.sum(axis=-1) + einsum("km,lm->kl", shares, exposures.sum(axis=-1))
    return {"payoffs": (jnp.maximum(moved, 0).sum(axis=-1) - average.hedge * linear)[..., None]}


def gains_by_asset(average: Average, grids: list[Gains]) -> Array:
    """Each asset's part of an average less its mean, `(L, M, P)`."""
    return _weighted(_by_grid(average.loadings.weights, grids), [x.values for x in grids])


def _by_grid(weights: Array, grids: list[Gains]) -> list[Array]:
    return jnp.split(weights, np.cumsum([x.values.shape[1] for x in grids])[:-1], axis=-1)


def _weighted(weights: list[Array], tables: list[Array]) -> Array:
    """Each asset's weighted sum over the steps of each grid, `(L, M, P)`."""
    return jnp.stack([einsum("mr,mrp->mp", *x) for x in zip(weights, tables, strict=True)])


def _products(weights: Array, vectors: Array) -> Array:
    """Add up each path's weights `(L, Q, P)` times the outer square of its vector `(L, M, P)`."""
    scaled = weights[:, :, None] * vectors[:, None]
    if vectors.shape[1] > 2:
        return einsum("lqap,lbp->lqab", scaled, vectors)
    return (scaled[:, :, :, None] * vectors[:, None, None]).sum(axis=-1)
