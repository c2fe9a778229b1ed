"""Functions of time and of a log price that are fitted on paths, as a spline for each period."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import splines
from jaxasian._base.checks import Check, finite, inspectable
from jaxasian._base.numerics import einsum, matmul, safe_divide


class Splines(NamedTuple):
    """`N` cubic splines in `k / sqrt(k^2 + width^2)`, on even cells from -1 to 1.

    Attributes:
        coefficients: Those of each spline, of shape `(N, cells + 3)`.
        widths: The scale of each spline's `k`, `(N,)`.
    """

    coefficients: Array
    widths: Array

    def __call__(self, k: Array) -> Array:
        """Evaluate each spline at its own row of `k`, which is of shape `(N, P)`."""
        place = self.position(k) * (self.coefficients.shape[1] - 3)
        found, share = splines.nearby(3, self.coefficients[..., None], place)
        return jnp.asarray(sum(w * found[..., i] for i, w in enumerate(splines.weights(share))))

    def position(self, k: Array) -> Array:
        """How far along its spline each `k` lies, from 0 to 1."""
        return (1 + splines.squeeze(k * (1 / self.widths[:, None]))) / 2


class SplineTable(NamedTuple):
    """`N` splines for each of `T` periods. The last period goes on for ever.

    Attributes:
        times: The end of each period, in years from the valuation time.
        widths: The splines' widths, of shape `(T, N)`.
        coefficients: Their coefficients, `(T, cells + 3, N)`.
    """

    times: Array
    widths: Array
    coefficients: Array

    def checks(self, name: str, columns: int) -> Iterator[Check]:
        """Raise for wrong shapes, and yield the conditions on the values, which have this name."""
        shape, periods = np.shape(self.coefficients), np.shape(self.times)
        fits = len(shape) == 3 and shape[1] >= 4 and (shape[:1], shape[2]) == (periods, columns)
        if not (fits and np.shape(self.widths) == shape[::2]):
            raise ValueError(
                f"times, widths and {name} have the shapes {periods}, {np.shape(self.widths)} and "
                f"{shape}: give a row of each for every period, with 4 or more coefficients"
            )
        xp, times, widths, values = inspectable(*self)
        yield Check(xp.isfinite(values), name, values, "no fit that failed makes a market")
        yield from (finite("times", times), finite("widths", widths))
        rising = (xp.diff(times, prepend=0.0) >= 0) & (times[-1] > 0)
        yield Check(rising, "times", times, "give positive times in increasing order")
        yield Check(widths > 0, "widths", widths, "give a positive number")

    def shares(self, starts: Array, ends: Array) -> Array:
        """The share of each of `R` steps that lies in each period, of shape `(R, T)`."""
        knots, spans = self.times[:-1], (ends - starts)[:, None]
        first, last = (jnp.where(x[:, None] <= knots, x[:, None], knots) for x in (starts, ends))
        spent = jnp.diff(last - first, axis=1, prepend=0.0, append=spans)
        # A step of no length does not count, but must have finite values.
        return jnp.where(spans > 0, safe_divide(spent, spans), 1 / len(self.times))

    def on_steps(self, starts: Array, ends: Array) -> Splines:
        """The mean splines of each step, stacked along a first axis."""
        shares = self.shares(starts, ends)
        return Splines(
            einsum("rt,tcn->rnc", shares, self.coefficients), matmul(shares, self.widths)
        )

    def at(self, t: Array, k: Array) -> Array:
        """The splines' values at times `t` and at `k`, of one shape, along a new last axis."""
        period, size = jnp.searchsorted(self.times[:-1], t.ravel()), self.coefficients.shape[1]
        rows = self.coefficients[period].mT.reshape(-1, size), self.widths[period].ravel()
        columns = self.widths.shape[1]
        return Splines(*rows)(jnp.repeat(k.ravel(), columns)[:, None]).reshape(*t.shape, columns)
