"""The one rule by which estimates on common paths are added up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base.pytree import is_traced
from jaxasian._results.estimate import Estimate, sampling_error


class Sum(NamedTuple):
    """An estimate in a form whose fields all add up, in NumPy or in JAX.

    Attributes:
        value: The value.
        samples: The replications, so that noise is added path by path and can cancel.
        floor: The rest of the error. It holds biases, which are not trusted to cancel.
        failures: The number of terms that have not converged.
    """

    value: Any
    samples: Any
    floor: Any
    failures: Any

    @classmethod
    def of(cls, estimate: Estimate, number: Any = 1.0) -> "Sum":
        """Take a multiple of an estimate. The number broadcasts against its value."""
        xp: Any = jnp if is_traced((estimate, number)) else np
        value, error, number = map(xp.asarray, (estimate.value, estimate.stderr, number))
        samples = None
        if estimate.samples is not None:
            samples = xp.asarray(estimate.samples)
            error = xp.sqrt(xp.maximum(error**2 - sampling_error(samples) ** 2, 0.0))
            samples = number[..., None] * samples
        failures = 1 - xp.broadcast_to(estimate.converged, value.shape).astype(np.int32)
        return cls(number * value, samples, abs(number) * error, failures)

    @classmethod
    def zeros(cls, shape: tuple[int, ...], replications: int | None) -> "Sum":
        """A table of empty sums in NumPy, which keeps no samples without `replications`."""
        samples = None if replications is None else np.zeros((*shape, replications))
        return cls(np.zeros(shape), samples, np.zeros(shape), np.zeros(shape, np.int32))

    def add_at(self, places: Any, terms: "Sum") -> None:
        """Add terms to the entries of a NumPy table at some places, which may repeat."""
        for total, term in zip(self, terms, strict=True):
            if total is not None:
                np.add.at(total, places, term)

    def times(self, numbers: Any) -> "Sum":
        """Multiply a NumPy table by numbers that broadcast against its values."""
        numbers = np.asarray(numbers)
        samples = None if self.samples is None else numbers[..., None] * self.samples
        failures = self.failures * (numbers != 0)
        return Sum(numbers * self.value, samples, abs(numbers) * self.floor, failures)

    def plus(self, other: "Sum") -> "Sum":
        """Add another table. One without samples has all its error in its floor."""
        first, second = (
            x.value[..., None] if x.samples is None else x.samples for x in (self, other)
        )
        samples = None if self.samples is None and other.samples is None else first + second
        return Sum(
            self.value + other.value,
            samples,
            self.floor + other.floor,
            self.failures + other.failures,
        )

    def less(self, other: "Sum") -> "Sum":
        """Subtract another table. Entries that are alike in every respect differ by exactly 0."""
        difference = self.plus(other.times(-1.0))
        differs = difference.samples is None or difference.samples.any(axis=-1)
        return difference._replace(floor=(differs | (self.floor != other.floor)) * difference.floor)

    def total(self, *axes: int) -> "Sum":
        """Add up a table along some axes of its values, counted from the first."""
        return jax.tree.map(lambda x: x.sum(axis=axes), self)

    def estimate(self) -> Estimate:
        """The estimate of the sum."""
        xp: Any = jnp if is_traced(self) else np
        error = self.floor
        if self.samples is not None:
            error = xp.hypot(sampling_error(self.samples), error)
        error = jax.lax.stop_gradient(error) if xp is jnp else error
        return Estimate(
            self.value, error, (self.failures == 0) & xp.isfinite(self.value), self.samples
        )


def each_estimate(function: Callable[..., Any], *trees: Any) -> Any:
    """Map a function over the estimates of some pytrees."""
    return jax.tree.map(function, *trees, is_leaf=lambda x: isinstance(x, Estimate))


def weighted_sums(rows: Estimate, weights: np.ndarray, groups: np.ndarray, count: int) -> Estimate:
    """Add up multiples of the rows of an estimate in so many groups, in NumPy."""
    shape = np.shape(rows.value)[1:]
    sums = Sum.zeros((count, *shape), None if rows.samples is None else rows.samples.shape[-1])
    sums.add_at(groups, Sum.of(rows, weights.reshape(-1, *[1] * len(shape))))
    return jax.device_put(sums.estimate())
