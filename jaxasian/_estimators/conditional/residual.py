"""The nodes' weights as a function of everything but the integrated direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.numerics import einsum, matmul, running_sum
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.conditional import directions
from jaxasian._estimators.conditional.directions import Directions
from jaxasian._estimators.conditional.nodes import COUNT, Nodes
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.readout import Direct, Readout
from jaxasian._samplers.hashing import noise
from jaxasian._samplers.sampler import to_normal


class CheapLevel(NamedTuple):
    """The weights from the leading normals alone, on merged dates if there are any."""

    loadings: Array
    drift: Array
    compression: Array

    def weights(self, levels: Array, normals: Array) -> Array:
        """The nodes' weights, with each asset moved to its level."""
        compression = (self.compression * levels[:, None]).reshape(COUNT, -1)
        return matmul(compression, jnp.exp(matmul(self.loadings, normals) - self.drift))


class WholeLevel(NamedTuple):
    """The weights on whole paths, with every date and every direction."""

    axes: Array
    coordinates: Array
    blocks: Array
    drift: Array
    compression: Array
    readout: Readout

    def growth(self, levels: Array, leading: Array, seed: Array, block: Array | int) -> Array:
        """Compute each price over its mean. The normals beyond `leading` are pseudo-random."""
        bits = noise(seed, block, (len(self.axes), leading.shape[1]))
        normals = to_normal(bits).astype(leading.dtype)
        wanted = jnp.pad(leading, ((1, 0), (0, 0)))
        normals += matmul(self.axes, wanted - matmul(self.coordinates, normals))
        normals = normals.reshape(*self.blocks.shape[:2], -1)
        return levels[:, None] * jnp.exp(
            self.readout.read(boomerang.factor_multiply(self.blocks, normals)) - self.drift
        )

    def weights(self, growth: Array) -> Array:
        """The nodes' weights for this `growth`."""
        return matmul(self.compression, growth.reshape(self.drift.size, -1))


class Residual(NamedTuple):
    """A problem split into its first direction and the rest, in units of `scale`."""

    scale: Array
    amounts: Array
    """Each fixing's weight times its forward, with the sign of the option, `(N, M)`."""
    strike_weight: Array
    blocks: Array
    directions: Directions
    loadings: Array
    """How far each log price moves for one standard deviation along the first direction."""
    variance: Array
    """What the first direction leaves of each log price's variance."""
    nodes: Nodes
    compression: Array
    """Each fixing's amount, spread over the nodes, `(N, M, nodes)`."""
    readout: Readout

    @classmethod
    def of(cls, problem: Lognormal, blocks: Array) -> "Residual":
        """Split an arithmetic problem whose Cholesky factor has these `blocks`."""
        assert isinstance(problem.underlying, Arithmetic)
        weights, accrued = problem.underlying.weights, problem.underlying.accrued
        scale = lax.stop_gradient(abs(weights * problem.base_forwards).sum())
        scale = jnp.where(scale > 0, scale, 1.0)
        amounts = weights * problem.base_forwards / scale
        readout = problem.readout
        chosen = directions.choose(
            *lax.stop_gradient((problem.times, weights, amounts, blocks, readout))
        )
        amounts *= problem.sign
        strike_weight = problem.sign * (accrued - problem.strike) / scale
        loadings = readout.read(boomerang.factor_multiply(blocks, chosen.first))
        variance = readout.variances(matmul(blocks, blocks.mT)) - loadings**2
        nodes = Nodes.around(loadings)
        compression = amounts[..., None] * nodes.interpolate(loadings)
        return cls(
            scale,
            amounts,
            strike_weight,
            blocks,
            chosen,
            loadings,
            variance,
            nodes,
            compression,
            readout,
        )

    def cheap_level(self) -> CheapLevel:
        """Make the coarse level of the two-level estimator.

        Only its mean must be exact, because the whole paths correct the rest.
        """
        steps = matmul(self.blocks, self.directions.leading)
        if self.directions.reach is None:
            loadings = self.readout.read(running_sum(steps)).swapaxes(0, 1)
            compression = self.compression.T
        else:
            loadings = self.directions.reach.read(steps)
            compression = einsum("gj,jan->nag", self.directions.groups, self.compression)
        loadings = loadings.reshape(compression[0].size, -1)
        return CheapLevel(loadings, (loadings**2).sum(axis=1, keepdims=True) / 2, compression)

    def whole_level(self) -> WholeLevel:
        """Make the fine level of the two-level estimator, with its matrices laid out for speed."""
        axes = jnp.dstack([self.directions.first, self.directions.leading])
        axes = axes.reshape(self.directions.first.size, -1)
        compression = self.compression.reshape(-1, COUNT).T
        return WholeLevel(
            axes, axes.T, self.blocks, self.variance[..., None] / 2, compression, self.readout
        )

    def moments(self, by_asset: bool) -> tuple[Array, Array]:
        """Compute the mean and the covariance of the nodes' weights.

        If they are split `by_asset`, their shapes are `(M, nodes)` and `(M, nodes, M, nodes)`.
        """
        increments, mean = matmul(self.blocks, self.blocks.mT), self.compression.sum(axis=0)
        if not by_asset:
            product = self.readout.growth_product(increments, self.compression)
            total, mean = einsum("jan,jam->nm", self.compression, product), mean.sum(axis=0)
            return mean, self.nodes.without_first(total, jnp.outer(mean, mean))
        assert isinstance(self.readout, Direct)
        steps = self.readout.growth_steps(increments)
        tails = running_sum(self.compression, reverse=True)
        total = einsum("jan,jabm->anbm", tails, steps[..., None] * tails[:, None])
        total, products = (x.swapaxes(1, 2) for x in (total, mean[..., None, None] * mean))
        return mean, self.nodes.without_first(total, products).swapaxes(1, 2)
