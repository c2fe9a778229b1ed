"""Every Greek, each with its own error."""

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
        labels = self.delta.axis_names(0)
        columns = [cells["delta"], np.diagonal(cells["gamma"]), cells["vega"], cells["dividend"]]
        parts: list[str | Table] = [
            Table(["", "estimate"], [[n, cells[n].item()] for n in ("price", "rho", "theta")]),
            Table(
                ["asset", "delta", "gamma", "vega", "dividend"],
                list(zip(labels, *columns, strict=True)),
            ),
        ]
        pairs = [
            [f"{labels[i]}, {labels[k]}", cells["gamma"][i, k], cells["correlation"][i, k]]
            for i, k in zip(*np.triu_indices(len(labels), 1), strict=True)
        ]
        return [*parts, Table(["pair", "cross gamma", "correlation"], pairs)] if pairs else parts
