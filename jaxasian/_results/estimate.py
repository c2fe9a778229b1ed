"""A number with its error."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import extras
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Names
from jaxasian._base.pytree import assemble, evolve, record
from jaxasian._base.tables import Report, Table, in_use, with_error


@record
class Estimate(Report):
    """A value and its standard error, of any one shape. It prints rounded to its error.

    Attributes:
        value: The mean of the replications.
        stderr: The standard error of that mean, together with every known bias, such as those of
            rounding, interpolation and quadrature.
        converged: Whether the value is finite and meets the tolerance, if one was asked for.
            With none, it is also false if time steps could not follow a smile, and for the Greeks
            of a function that jumps.
        samples: The independent replications, along the last axis. Estimates with one key share
            their paths, so the error of a sum or a difference shows in the scatter of its samples.
            Under a tolerance a price's are spread a little wider, as its error is.

    Examples:
        >>> import jaxasian as ja
        >>> ja.Estimate(value=5.2007398, stderr=0.00021)
        5.20074 ± 0.00021
    """

    value: Array
    stderr: Array
    converged: Array | bool = True
    samples: Array | None = None

    @standard_modes()
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Compute the confidence interval `(low, high)` that holds the truth with this probability.

        It is `value ± t * stderr`, where `t` is Student's quantile for the number of replications.

        Examples:
            >>> import jaxasian as ja
            >>> print([f"{x:.2f}" for x in ja.Estimate(10.0, 1.0).interval(0.95)])
            ['8.04', '11.96']
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}: give a probability between 0 and 1, such as 0.95")
        count = None if self.samples is None else self.samples.shape[-1]
        half_width = quantile(level, count) * self.stderr
        return self.value - half_width, self.value + half_width

    def labelled(self, *axes: Names | None) -> "Estimate":
        """Copy the estimate with names for the entries along each axis, which it prints with.

        The names are no part of the pytree, so a result that is returned from `jit` has none.
        """
        return assemble(Estimate, **vars(self) | {"_axes": axes})

    def labels(self, axis: int) -> Names | None:
        """The labels of the entries along an axis, or None if they have none."""
        return vars(self).get("_axes", (None,) * (axis + 1))[axis]

    def axis_names(self, axis: int) -> list[str]:
        """The names of the entries along an axis, or their numbers if they have none."""
        return list(map(str, self.labels(axis) or range(np.shape(self.value)[axis])))

    def floor(self) -> Any:
        """The part of the error that is not in the scatter of the samples."""
        noise = sampling_error(np.asarray(self.samples, np.float64))
        return np.sqrt(np.maximum(np.asarray(self.stderr, np.float64) ** 2 - noise**2, 0.0))

    def cells(self) -> np.ndarray:
        """Write each entry as text, rounded to its error."""
        return np.vectorize(with_error, otypes=[object])(self.value, self.stderr)

    def parts(self) -> list[str | Table]:
        cells, note = self.cells(), [] if np.asarray(self.converged).all() else ["(not converged)"]
        if cells.ndim == 0:
            return [" ".join([cells.item(), *note])]
        names = [self.axis_names(axis) for axis in range(cells.ndim)]
        if cells.ndim == 2:
            rows = [[name, *row] for name, row in zip(names[0], cells, strict=True)]
            return [Table(["", *names[1]], rows), *note]
        return [self._listing("", "estimate"), *note]

    def to_frame(self) -> Any:
        """Make a pandas frame of the values and errors, indexed by the names of the entries.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> ja.Estimate(np.array([0.25]), np.array([0.5])).to_frame().loc[0].to_dict()
            {'value': 0.25, 'stderr': 0.5}
        """
        pandas = extras.require("pandas", "pandas")
        axes = [list(self.labels(i) or range(n)) for i, n in enumerate(np.shape(self.value))]
        index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else next(iter(axes), None)
        columns = {"value": np.ravel(self.value), "stderr": np.ravel(self.stderr)}
        return pandas.DataFrame(columns, index)

    def table(self, rows: str = "", values: str = "estimate") -> str:
        """List the entries as text, under the headings `rows` for names and `values` for values.

        Named entries that are exactly 0, like the deltas of unused assets, are left out.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> print(ja.Estimate(np.array([0.25]), np.array([0.011])).table("asset", "delta"))
            asset           delta
            0       0.250 ± 0.011
        """
        return self._listing(rows, values).text()

    def _listing(self, *header: str) -> Table:
        cells = self.cells()
        names = itertools.product(*map(self.axis_names, range(cells.ndim)))
        rows = list(zip(map(", ".join, names), cells.flat, strict=True))
        if cells.ndim == 1 and self.labels(0):
            rows = list(itertools.compress(rows, in_use(self)))
        return Table(header, rows)


def quantile(level: float, replications: int | None) -> float:
    """The half-width of an interval, in standard errors."""
    from scipy import special  # It takes longer to import than a small price takes to compute.

    tail = (1 + level) / 2
    return float(special.stdtrit(replications - 1, tail) if replications else special.ndtri(tail))


def without_samples(estimate: Estimate) -> Estimate:
    """Drop the samples to save memory, and widen the error so that the 95% interval stays."""
    count = None if estimate.samples is None else estimate.samples.shape[-1]
    widening = quantile(0.95, count) / quantile(0.95, None)
    return evolve(estimate, stderr=widening * estimate.stderr, samples=None)


def sampling_error(samples: Any) -> Any:
    """The standard error of the mean along the last axis; exactly 0 if all samples are equal."""
    return (samples - samples[..., :1]).std(axis=-1, ddof=1) / samples.shape[-1] ** 0.5


def from_samples(samples: Array, floor: Array, sound: Array | bool = True) -> Estimate:
    """The estimate from replications and from an error `floor` that their scatter cannot show.

    It has converged if it is finite, and the method that made it is `sound` for the problem.
    """
    first = samples[..., 0]
    value = first + (samples - first[..., None]).mean(axis=-1)
    stderr = lax.stop_gradient(jnp.hypot(sampling_error(samples), floor))
    return Estimate(value, stderr, jnp.isfinite(value + stderr) & sound, samples)
