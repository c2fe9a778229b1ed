"""Contracts on prices that are sums of lognormals, rewritten on the lognormals themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import einsum
from jaxasian._contracts.underlyings import Arithmetic, Custom, Underlying


class Observation(NamedTuple):
    """How `A` observed prices follow from `C` lognormal columns, of which they are the first.

        observed[j, a] = columns[j, a] + offsets[j, a] + sum(couplings[j, a, c] * columns[j, c])

    An offset is a cash dividend that is still to be paid, or the shift of a futures curve. It
    becomes a coupling when it is converted at an exchange rate that has a column of its own.
    """

    offsets: Array
    couplings: Array | None = None

    def __call__(self, columns: Array) -> Array:
        observed = columns[:, : self.offsets.shape[1]] + self.offsets
        return (
            observed
            if self.couplings is None
            else observed + einsum("jac,jc->ja", self.couplings, columns)
        )

    def rewrite(self, underlying: Underlying) -> Underlying:
        """Turn a function of the observed prices into one of the columns."""
        if not isinstance(underlying, Arithmetic):
            return Custom(_observed, (underlying, self))
        weights = underlying.weights
        if self.couplings is not None:
            weights = jnp.pad(weights, ((0, 0), (0, self.couplings.shape[2] - weights.shape[1])))
            weights += einsum("ja,jac->jc", underlying.weights, self.couplings)
        return Arithmetic(weights, underlying(self.offsets))


def _observed(columns: Array, underlying: Underlying, observation: Observation) -> Array:
    return underlying(observation(columns))
