"""The functions of the path that options are written on."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import record, static


@record
class Arithmetic:
    """The average `accrued + sum(weights * prices)`, in which `accrued` holds the past fixings."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        return self.accrued + einsum("ja,ja", self.weights, prices)


@record
class Geometric:
    """The average `exp(accrued + sum(weights * log(prices)))`."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        return jnp.exp(self.accrued + einsum("ja,ja", self.weights, jnp.log(prices)))


@record
class Custom:
    """A user's function of the table of prices, and of the traced values that it closes over."""

    function: Callable[..., Array] = static()
    closure: tuple[Any, ...] = ()

    def __call__(self, prices: Array) -> Array:
        return jnp.asarray(self.function(prices, *self.closure), prices.dtype)


Underlying = Arithmetic | Geometric | Custom
