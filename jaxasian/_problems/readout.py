"""How the log prices of `M` assets are read off a Gaussian path with `D` components."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base.numerics import at_least, at_most, einsum, matmul, running_sum
from jaxasian._base.pytree import record

_LARGEST_COVARIANCE = 12.0
"""This cap keeps the moments finite. It binds only where the control that uses them is off."""
_RUN = 32
"""The fixings in one run of dates, whose covariance is formed in full."""


class Reach(NamedTuple):
    """How much of each step shows in the average log price of each asset in `G` groups of dates.

    The shares have shape `(N, M, G)` if each asset reads its own component, or else `(N, D, M, G)`.
    """

    shares: Array

    def read(self, steps: Array) -> Array:
        """Turn steps, `(N, D, R)`, into the groups' averages, `(M, G, R)`."""
        own = self.shares.ndim == 3
        return einsum("jag,jar->agr" if own else "jdag,jdr->agr", self.shares, steps)

    def pull(self, averages: Array) -> Array:
        """The transpose of `read`."""
        own = self.shares.ndim == 3
        return einsum("jag,agr->jar" if own else "jdag,agr->jdr", self.shares, averages)

    def covariance(self, increments: Array) -> Array:
        """The covariance matrix of the averages, with `M G` rows."""
        if self.shares.ndim == 3:
            table = einsum(
                "jag,jabh->agbh", self.shares, increments[..., None] * self.shares[:, None]
            )
        else:
            table = einsum("jdag,jde,jebh->agbh", self.shares, increments, self.shares)
        return table.reshape(table[..., 0, 0].size, -1)


@record
class Direct:
    """Each asset's log price is its own component of the path."""

    def read(self, path: Array) -> Array:
        """Turn a path, `(N, D, ...)`, into log prices less their means, `(N, M, ...)`."""
        return path

    def pull(self, table: Array) -> Array:
        """The transpose of `read`."""
        return table

    def variances(self, increments: Array) -> Array:
        """The variance of each log price, of shape `(N, M)`."""
        return running_sum(jnp.diagonal(increments, axis1=1, axis2=2))

    def reach(self, members: Array) -> Reach:
        """Prepare sums of log prices, with the weights `members` of shape `(N, M, G)`."""
        return Reach(running_sum(members, reverse=True))

    def growth_steps(self, increments: Array) -> Array:
        """The increments of the covariance of the prices over their means.

        The elementwise exponential of a boomerang matrix is a boomerang matrix too.
        """
        level = jnp.exp(at_most(running_sum(increments), _LARGEST_COVARIANCE))
        return -level * jnp.expm1(-at_least(increments, -_LARGEST_COVARIANCE))

    def growth_product(self, increments: Array, x: Array) -> Array:
        """Multiply `x`, `(N, M, K)`, by the covariance matrix of the prices over their means."""
        return boomerang.multiply(self.growth_steps(increments), x)


@record
class Legs:
    """Each fixing reads one of `L` combinations of the components, such as a futures contract.

    The methods are those of `Direct`. None costs more than O(N M L) or O(N M D^2).

    Attributes:
        loadings: The weight of each component in each leg, of shape `(L, D)`.
        legs: The leg that each asset reads on each date, of shape `(N, M)`.
    """

    loadings: Array
    legs: Array

    def read(self, path: Array) -> Array:
        return einsum("jad,jd...->ja...", self.loadings[self.legs], path)

    def pull(self, table: Array) -> Array:
        return einsum("jad,ja...->jd...", self.loadings[self.legs], table)

    def variances(self, increments: Array) -> Array:
        return (self.read(running_sum(increments)) * self.loadings[self.legs]).sum(axis=2)

    def reach(self, members: Array) -> Reach:
        shares = self.loadings[self.legs].swapaxes(1, 2)[..., None] * members[:, None]
        return Reach(running_sum(shares, reverse=True))

    def growth_product(self, increments: Array, x: Array) -> Array:
        # Two fixings share the variance up to the earlier one, through the later one's leg. They
        # are paired one by one within a run of dates, and leg by leg from one run to another.
        dates, assets = self.legs.shape
        run = max(1, _RUN // assets)
        shared = einsum("jad,ld->jal", self.read(running_sum(increments)), self.loadings)
        shared = jnp.expm1(at_most(shared, _LARGEST_COVARIANCE))
        own = jax.nn.one_hot(self.legs, len(self.loadings), dtype=x.dtype)
        shared, own, x = (
            jnp.pad(y, ((0, -dates % run), (0, 0), (0, 0))).reshape(-1, run * assets, y.shape[2])
            for y in (shared, own, x)
        )
        pairs, date = matmul(shared, own.mT), np.arange(run * assets) // assets
        product = matmul(jnp.where(date[:, None] <= date, pairs, pairs.mT), x)
        before = np.tri(len(x), k=-1, dtype=x.dtype)
        product += matmul(shared, einsum("sr,slk->rlk", before, matmul(own.mT, x)))
        product += matmul(own, einsum("rs,slk->rlk", before, matmul(shared.mT, x)))
        return product.reshape(-1, assets, x.shape[2])[:dates]


Readout = Direct | Legs
