"""A number with its error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxasian._base.pytree import record
from jaxasian._results.tables import Report, Table, with_error


@record
class Estimate(Report):
    """A value and its standard error, of any one shape.

    Attributes:
        value: The mean of the replications.
        stderr: The standard error of that mean, with all rounding, interpolation and quadrature.
        converged: Whether the value is finite and meets the tolerance, if one was asked for.
        samples: The independent replications, along the last axis. Estimates with one key share
            their paths, so the error of a sum or difference is in the scatter of its samples.
    """

    value: Array
    stderr: Array
    converged: Array | bool = True
    samples: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The Student-t confidence interval, as `(low, high)`."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}: give a probability between 0 and 1, such as 0.95")
        count = None if self.samples is None else self.samples.shape[-1]
        half_width = quantile(level, count) * self.stderr
        return self.value - half_width, self.value + half_width

    def _floor(self) -> Any:
        """The part of the error that is not in the scatter of the samples."""
        noise = sampling_error(np.asarray(self.samples, np.float64))
        return np.sqrt(np.maximum(np.asarray(self.stderr, np.float64) ** 2 - noise**2, 0.0))

    def _cells(self) -> np.ndarray:
        return np.vectorize(with_error, otypes=[object])(self.value, self.stderr)

    def _parts(self) -> list[str | Table]:
        cells, note = self._cells(), [] if np.all(self.converged) else ["(not converged)"]
        if cells.ndim == 0:
            return [" ".join([cells.item(), *note])]
        if cells.ndim == 2:
            header = ["", *map(str, range(cells.shape[1]))]
            return [Table(header, [[str(i), *row] for i, row in enumerate(cells)]), *note]
        rows = [[", ".join(map(str, index)), cell] for index, cell in np.ndenumerate(cells)]
        return [Table(["", "estimate"], rows), *note]


def quantile(level: float, replications: int | None) -> float:
    """The half-width of an interval, in standard errors."""
    tail = (1 + level) / 2
    return float(special.stdtrit(replications - 1, tail) if replications else special.ndtri(tail))


def sampling_error(samples: Any) -> Any:
    """The standard error of the mean along the last axis; exactly 0 if all samples are equal."""
    return (samples - samples[..., :1]).std(axis=-1, ddof=1) / samples.shape[-1] ** 0.5


def from_samples(samples: Array, floor: Array) -> Estimate:
    """The estimate from replications and from an error `floor` that their scatter cannot show."""
    first = samples[..., 0]
    value = first + (samples - first[..., None]).mean(axis=-1)
    stderr = lax.stop_gradient(jnp.hypot(sampling_error(samples), floor))
    return Estimate(value, stderr, jnp.isfinite(value + stderr), samples)
