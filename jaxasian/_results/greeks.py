"""Every Greek, each with its own error."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from jaxasian._base.pytree import record
from jaxasian._problems.view import Shift
from jaxasian._results.estimate import Estimate
from jaxasian._results.tables import Report, Table

NAMES = "price", "delta", "gamma", "vega", "correlation", "rho", "dividend", "theta"
_AXES = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("vol",),
    "correlation": ("correlation", "correlation"),
    "dividend": ("dividend",),
}


def greek_axes(name: str, by_input: Shift) -> list[Any]:
    """Pick the field of `by_input` that each axis of the Greek with this name runs over."""
    return [getattr(by_input, field) for field in _AXES.get(name, ())]


@record
class Greeks(Report):
    """The price and its derivatives, as `greeks` returns them. Each field is an `Estimate`.

    A derivative is per 1.0 of its input, so a vega is the gain for 100 points of volatility, and
    theta is per year. Curves shift in parallel.

    Attributes:
        price: The price.
        delta: The derivative in each spot, of shape `(M,)`.
        gamma: The second derivative in each two spots, of shape `(M, M)`.
        vega: The derivative in each asset's volatility, of shape `(M,)`.
        correlation: The derivative in each pair's correlation, with both entries of the matrix
            moving together, of shape `(M, M)`.
        rho: The derivative in the rate.
        dividend: The derivative in each dividend yield, of shape `(M,)`.
        theta: The derivative in the valuation time, with spots unchanged and curves fixed to the
            calendar.

    Example:
        >>> import jax, jaxasian as ja
        >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
        >>> result = ja.greeks(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0))
        >>> print(f"{result.theta.value / 365:.4f}")  # The loss in one day.
        -0.0109
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    correlation: Estimate
    rho: Estimate
    dividend: Estimate
    theta: Estimate

    def parts(self) -> list[str | Table]:
        cells = {name: value.cells() for name, value in vars(self).items()}
        if cells["price"].ndim:  # A batch, from vmap.
            return [part for name, x in vars(self).items() for part in (name, *x.parts())]
        # Greeks share a table if they have the same rows, as all do but those of futures.
        singles: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
        pairs: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
        for name in ("delta", "gamma", "vega", "dividend"):
            column = np.diagonal(cells[name]) if name == "gamma" else cells[name]
            singles[tuple(getattr(self, name).axis_names(0))][name] = column
        for name, title in ("gamma", "cross gamma"), ("correlation", "correlation"):
            labels = getattr(self, name).axis_names(0)
            rows = tuple(map(", ".join, itertools.combinations(labels, 2)))
            pairs[rows][title] = cells[name][np.triu_indices(len(labels), 1)]
        parts: list[str | Table] = [
            Table(["", "estimate"], [[n, cells[n].item()] for n in ("price", "rho", "theta")])
        ]
        for corner, tables in ("asset", singles), ("pair", pairs):
            for rows, columns in tables.items():
                if rows:
                    parts.append(
                        Table([corner, *columns], list(zip(rows, *columns.values(), strict=True)))
                    )
        return parts
