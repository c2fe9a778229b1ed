"""Every Greek, each with its own error."""

import numpy as np

from jaxasian._base.pytree import record
from jaxasian._results.estimate import Estimate
from jaxasian._results.tables import Report, Table


@record
class Greeks(Report):
    """The price and its sensitivities, per 1.0 and per year. Curves shift in parallel.

    Attributes:
        price: The price.
        delta: In each spot, `(M,)`.
        gamma: In each two spots, `(M, M)`.
        vega: In each volatility, `(M,)`.
        correlation: In each pair's correlation, both entries moving together, `(M, M)`.
        rho: In the rate.
        dividend: In each dividend yield, `(M,)`.
        theta: In the valuation time, with spots unchanged and curves fixed to the calendar.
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
