"""Contracts on prices that are sums of parts, rewritten on the parts themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import evolve
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Underlying, beside, compose


class Observation(NamedTuple):
    """How `A` observed prices follow from `C` random columns, of which they are the first.

        observed[j, a] = columns[j, a] + offsets[j, a] + sum(couplings[j, a, c] * columns[j, c])

    An offset is a cash dividend that is still to be paid, or the shift of a futures curve. It
    becomes a coupling when it is converted at an exchange rate that has a column of its own.
    """

    offsets: Array
    couplings: Array | None = None

    def __call__(self, columns: Array) -> Array:
        observed = columns[:, : self.offsets.shape[1]] + beside(self.offsets, columns)
        return (
            observed
            if self.couplings is None
            else observed + einsum("jac,jc...->ja...", self.couplings, columns)
        )

    def rewrite(self, terms: Terms) -> Terms:
        """Turn a contract on the observed prices into one on the columns."""
        underlying = terms.underlying
        if not isinstance(underlying, Arithmetic):
            return evolve(terms, underlying=compose(underlying, self))
        weights = underlying.weights
        if self.couplings is not None:
            weights = jnp.pad(weights, ((0, 0), (0, self.couplings.shape[2] - weights.shape[1])))
            weights += einsum("ja,jac->jc", underlying.weights, self.couplings)
        return evolve(terms, underlying=Arithmetic(weights, underlying(self.offsets)))


class Summands(NamedTuple):
    """How each of `M` prices is a sum of `K` columns, with `shares` of shape `(N, K, M)`.

    Any further columns are passed on as they are.
    """

    shares: Array

    def __call__(self, columns: Array) -> Array:
        own, rest = jnp.split(columns, [self.shares[0].size], axis=1)
        terms = beside(self.shares, columns) * own.reshape(*self.shares.shape, *own.shape[2:])
        return jnp.hstack([terms.sum(axis=1), rest])

    def rewrite(self, underlying: Underlying) -> Underlying:
        """Turn a function of the sums into one of the columns."""
        if not isinstance(underlying, Arithmetic):
            return compose(underlying, self)
        own, rest = jnp.split(underlying.weights, [self.shares.shape[2]], axis=1)
        weights = jnp.hstack([(own[:, None] * self.shares).reshape(len(own), -1), rest])
        return evolve(underlying, weights=weights)
