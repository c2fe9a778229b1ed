"""The cubic scheme with its splines sampled in many narrow cells, which halves the cost of a step.

A path takes the coefficients at the middle of its cell, and the spline's slopes there for its
derivatives. The bias is of second order in the width of a cell. Coarser grids get wider cells, so
it is extrapolated and reported with that of the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.autodiff import moving
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import clipped
from jaxasian._base.pytree import record

_INTEGERS = 2.0**23
"""From here on a float32 is a whole number, whose last bits are those of its storage."""


@record
class Staircase:
    """The tables of all `S` steps and `M` assets.

    Attributes:
        tables: The coefficients of the powers of `z` in each cell, `(S, M, cells, 4)`, followed by
            their first two derivatives in the scaled log price.
        per_width: One over the scale of the log price, `(S, M)`.
        per_deviation: One over the standard deviation of each Gaussian step, `(S, M)`.
        half: Half the number of cells that are in use, `(S, M)`.
    """

    tables: tuple[Array, ...]
    per_width: Array
    per_deviation: Array
    half: Array

    @classmethod
    def of(
        cls, coefficients: Callable[[Array], Array], cells: int, shares: Array, **scales: Array
    ) -> "Staircase":
        """Sample a function of scaled log prices. Each row uses its share of the `cells`."""
        half = lax.stop_gradient(shares) * (cells // 2) - 1
        last = 1 - 0.5 / half[..., None]
        places = clipped((np.arange(cells) - cells // 2) / half[..., None], -last, last)
        middles = places / (1 - abs(places))

        def with_slopes(x: Array) -> tuple[Array, Array]:
            return jax.jvp(coefficients, (x,), (jnp.ones_like(x),))

        (values, slopes), (_, bends) = jax.jvp(with_slopes, (middles,), (jnp.ones_like(middles),))
        return cls((values, *lax.stop_gradient((slopes, bends))), half=half, **scales)

    def advance(self, logs: Array, step: Array) -> Array:
        """Move log prices by one Gaussian step, both `(M, P)`. This is called on a single row."""
        scaled, (assets, cells, _) = logs * self.per_width[:, None], self.tables[0].shape
        place = lax.stop_gradient(self.half[:, None] * scaled / (1 + abs(scaled)))
        # This rounds several times faster than a conversion, and keeps even NaN within the table.
        bits = lax.bitcast_convert_type(
            place.astype(np.float32) + (_INTEGERS + cells // 2), np.int32
        )
        rows = (bits & (cells - 1)) + cells * np.arange(assets, dtype=np.int32)[:, None]
        found, z = _look_up(self.tables, scaled, rows), step * self.per_deviation[:, None]
        a, b, c, d = (found[..., n] for n in range(4))
        return logs + step + a + z * (b + z * (c + z * d))


def _rows(table: Array, rows: Array) -> Array:
    axes = lax.GatherDimensionNumbers((2,), (0,), (0,))
    return lax.gather(table.reshape(-1, 4), rows[..., None], axes, (1, 4), mode="promise_in_bounds")


@jax.custom_jvp
def _look_up(tables: tuple[Array, ...], scaled: Array, rows: Array) -> Array:
    return _rows(tables[0], rows)


@partial(_look_up.defjvp, symbolic_zeros=True)
@standard_modes()
def _look_up_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (tables, scaled, rows), change = primals, _look_up(primals[0][1:], *primals[1:])
    change = change * tangents[1][..., None] if moving(tangents[1]) else jnp.zeros_like(change)
    if moving(tangents[0][0]):
        change += _rows(tangents[0][0], rows)
    return _look_up(tables, scaled, rows), change
