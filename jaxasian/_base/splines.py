"""B-splines of degree 1 or 3 on even cells, and a map that spreads cells over the whole line."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def squeeze(x: Array) -> Array:
    """Map the real line onto the interval from -1 to 1, with slope 1 at 0."""
    return x * jnp.sqrt(1 / (1 + x * x))  # XLA does not vectorize `rsqrt` in float64.


def stretch(u: Array) -> Array:
    """The inverse of `squeeze`."""
    return u * lax.rsqrt(1 - u * u)


def locate(place: Array, cells: int) -> tuple[Array, Array]:
    """Split places from 0 to `cells` into the number of the cell and the share of it."""
    cell = jnp.clip(lax.stop_gradient(place).astype(jnp.int32), 0, cells - 1)
    return cell, place - cell


def weights(share: Array, degree: int = 3) -> tuple[Array, ...]:
    """The weights of coefficients `cell` to `cell + degree` at this share of a cell."""
    rest = 1 - share
    if degree == 1:
        return rest, share
    return (
        rest**3 / 6,
        2 / 3 - share**2 * (1 - share / 2),
        2 / 3 - rest**2 * (1 - rest / 2),
        share**3 / 6,
    )


def evaluate(coefficients: Array, place: Array) -> Array:
    """Evaluate the spline with a vector of `cells + 3` coefficients."""
    cell, share = locate(place, len(coefficients) - 3)
    return jnp.asarray(sum(w * coefficients[cell + i] for i, w in enumerate(weights(share))))


def nearby(degree: int, tables: Array, place: Array) -> tuple[Array, Array]:
    """Find the `degree + 1` rows that each place needs, side by side, and its share of its cell.

    Each of the `tables`, `(M, cells + degree, W)`, serves one row of the places, `(M, P)`.
    """
    count, cells = len(tables), tables.shape[1] - degree
    cell, share = locate(place, cells)
    # XLA gathers one whole row of a table far faster than a part of several.
    windows = jnp.concatenate([tables[:, i : i + cells] for i in range(degree + 1)], axis=2)
    rows = (cell + cells * np.arange(count, dtype=np.int32)[:, None])[..., None]
    axes, sizes = lax.GatherDimensionNumbers((2,), (0,), (0,)), (1, windows.shape[2])
    found = lax.gather(lax.collapse(windows, 0, 2), rows, axes, sizes, mode="promise_in_bounds")
    return found, share


def by_powers(coefficients: Any) -> Any:
    """Turn coefficients along the last axis into each cell's cubic, by powers of its share."""
    a, b, c, d = (coefficients[..., i : i - 3 or None] for i in range(4))
    powers = (a + 4 * b + c) / 6, (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    return coefficients.__array_namespace__().stack(powers, axis=-1)


def coefficients(values: Array) -> Array:
    """Find the coefficients that give these values to fourth order, along the last axis.

    The values are at places -2 to `cells + 2`, so there are two more of them than coefficients.
    """
    return (8 * values[..., 1:-1] - values[..., :-2] - values[..., 2:]) / 6
