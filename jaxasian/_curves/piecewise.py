"""Step functions, and the term structures that they are built from."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, Named, square
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce, finite, inspectable
from jaxasian._base.labels import Labelled
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import epsilon, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._base.rows import Rows
from jaxasian._curves.curve import Curve, Term, along_first_axis


@record
class Piecewise(Curve, Named):
    """A step function of time, which is integrated exactly.

    Args:
        times: The ends of the steps in years, positive and increasing, of shape `(K,)`.
        values: `values[k]` holds up to and including `times[k]`, and the last one holds for ever.
            Each is a number, or an array with an entry for each asset or pair.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.Piecewise(times=[0.5, 1.0], values=[0.25, 0.5])([0.5, 0.7, 3.0]))
        [0.25 0.5  0.5 ]
    """

    times: Numbers
    values: Numbers

    asset_axes: ClassVar = {"values": AFTER_FIRST}

    @standard_modes()
    def __post_init__(self) -> None:
        times, values = read_term_structure("times", self.times, "values", self.values)
        vars(self).update(times=times, values=values)
        self.settle_names()

    @classmethod
    @standard_modes()
    def from_implied_vols(cls, expiries: Numbers, vols: Numbers) -> "Piecewise":
        """Make the step volatility that gives these implied volatilities back.

            integral of vol(t)^2 from 0 to expiries[k] = vols[k]^2 * expiries[k]

        Args:
            expiries: The options' expiries in years, positive and increasing, of shape `(K,)`.
            vols: Their implied volatilities, of shape `(K,)` or `(K, M)`.

        Examples:
            >>> import jaxasian as ja
            >>> print(f"{ja.Piecewise.from_implied_vols([1, 2], [0.1, 0.5])(1.5):.3f}")
            0.700
        """
        expiries, (vols, axes) = read_term_structure("expiries", expiries, "vols", vols)
        with jax.ensure_compile_time_eval():
            variance = along_first_axis(expiries, vols.shape[1:]) * vols**2
            growing = jnp.diff(variance, axis=0, prepend=0.0) >= -8 * epsilon() * variance
            falling = (
                "the implied variance, vol^2 x expiry, falls here from the expiry before, "
                "which is a calendar arbitrage; raise this vol or lower the earlier one"
            )
            enforce(
                [
                    Check(vols >= 0, "vols", vols, "a volatility cannot be negative"),
                    Check(growing, "vols", vols, falling),
                ]
            )
            valid = jnp.where((growing & (vols >= 0)).all(), 1.0, jnp.nan)
            return cls(expiries, Labelled(valid * safe_sqrt(slopes(expiries, variance)), axes))

    @classmethod
    @standard_modes()
    def from_zero_rates(cls, times: Numbers, rates: Numbers) -> "Piecewise":
        """Make the step short rate that gives these zero rates back.

            integral of rate(t) from 0 to times[k] = rates[k] * times[k]

        Args:
            times: The maturities in years, positive and increasing, of shape `(K,)`.
            rates: The continuously compounded zero rates, of shape `(K,)`, or `(K, M)` for yields.

        Examples:
            >>> import jaxasian as ja
            >>> print(f"{ja.Piecewise.from_zero_rates([1, 2], [0.02, 0.03])(1.5):.3f}")
            0.040
        """
        times, (rates, axes) = read_term_structure("times", times, "rates", rates)
        with jax.ensure_compile_time_eval():
            integrals = along_first_axis(times, rates.shape[1:]) * rates
            return cls(times, Labelled(slopes(times, integrals), axes))

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        return jnp.asarray(self.values)[jnp.searchsorted(self.knots(), jnp.asarray(t))]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.values)[1:]

    def knots(self) -> Array:
        return self.times[:-1]

    def terms(self, pieces: Array) -> list[Term]:
        return [(jnp.asarray(self.values)[pieces], None)]

    def extremes(self) -> dict[str, Array]:
        return {".values": self.values}

    def checks(self) -> Iterator[Check]:
        return _term_structure_checks("times", self.times, "values", self.values)


def read_term_structure(
    times_name: str, times: Numbers, values_name: str, values: Numbers
) -> tuple[Array, Labelled]:
    """Read increasing positive times, and a row of values for each with any assets' names."""
    schedule, table = as_labelled(times_name, times, 1), as_labelled(values_name, values)
    times, shape = schedule.values, table.values.shape
    if shape[:1] != times.shape:
        raise ValueError(
            f"{values_name} has shape {shape} but there are {len(times)} {times_name}: "
            "give one row for each"
        )
    table = Rows(times_name, schedule).arrange(values_name, table)
    table = as_labelled(values_name, square(values_name, table)) if len(shape) == 3 else table
    enforce(_term_structure_checks(times_name, times, values_name, table.values))
    return times, Labelled(table.values, (None, *table.axes[1:]))


def slopes(times: Array, integrals: Array) -> Array:
    """The constant rates between `times` that add up to `integrals`."""
    widths = along_first_axis(jnp.diff(times, prepend=0.0), integrals.shape[1:])
    return jnp.diff(integrals, axis=0, prepend=0.0) / widths


def _term_structure_checks(
    times_name: str, times: Array, values_name: str, values: Array
) -> Iterator[Check]:
    yield finite(times_name, times)
    yield finite(values_name, values)
    xp, times = inspectable(times)
    increasing = xp.diff(times, prepend=0.0) > 0
    yield Check(increasing, times_name, times, "give positive times sorted in increasing order")
