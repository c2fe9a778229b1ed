"""How accurate a price should be."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import safe_divide
from jaxasian._base.pytree import evolve
from jaxasian._results.estimate import Estimate, quantile, sampling_error

_FULLEST = 0.99
"""An error is widened to at most this share of what is allowed, so rounding cannot take it past."""


class Tolerance(NamedTuple):
    """The half-width that the 95% interval should reach, in money or as a share of the price."""

    atol: Any
    rtol: Any

    def allowed(self, price: Estimate) -> Array:
        """The largest standard error that meets it."""
        assert price.samples is not None
        return self.half_width(price) / quantile(0.95, len(price.samples))

    def half_width(self, price: Estimate) -> Array:
        """The looser of the two tolerances, in money."""
        return jnp.maximum(self.atol, self.rtol * abs(price.value))

    def shared_by(self, numbers: Sequence[Array]) -> "Tolerance":
        """The tolerance of each of several payments, at which their errors may all add up."""
        return self._replace(atol=self.atol / (sum(map(abs, numbers)) + 1e-30))

    def judged(self, results: Any) -> Any:
        """Mark whether the price among some results has converged."""
        price = price_in(results)
        price = evolve(price, converged=price.stderr <= self.allowed(price))
        return _with_price(results, price)

    def stopped(self, results: Any) -> Any:
        """Judge the results of drawing until the tolerance was met, and widen their scatter.

        Work tends to stop when the scatter is too small by chance. So it is raised by its own
        standard error, as far as the tolerance has room.
        """
        price = price_in(results := self.judged(results))
        noise, most = sampling_error(price.samples), _FULLEST * self.allowed(price)
        room = safe_divide(jnp.maximum(most**2 - price.stderr**2, 0.0), noise**2)
        doubt = (2 * (len(price.samples) - 1)) ** -0.5
        factor = jnp.minimum(jnp.sqrt(1 + room), 1 + doubt)
        samples = price.samples + (factor - 1) * (price.samples - price.value)
        stderr = jnp.hypot(price.stderr, noise * jnp.sqrt(factor**2 - 1))
        return _with_price(results, evolve(price, stderr=stderr, samples=samples))


def price_in(results: Any) -> Any:
    """The price's entry, if the results are a dictionary of quantities."""
    return results["price"] if isinstance(results, dict) else results


def _with_price(results: Any, price: Estimate) -> Any:
    return results | {"price": price} if isinstance(results, dict) else price
