"""Every Greek, each with its own error."""

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base.pytree import record
from jaxasian._contracts.contracts import Option
from jaxasian._estimators.method import Method
from jaxasian._markets.mixture import Market
from jaxasian._pricing.engine import estimate
from jaxasian._pricing.quantities import AllGreeks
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

    def _parts(self, labels: list[str] | None = None) -> list[str | Table]:
        cells = {name: value._cells() for name, value in vars(self).items()}
        if cells["price"].ndim:  # A batch, from vmap.
            return [part for name, x in vars(self).items() for part in (name, *x._parts())]
        labels = labels or [str(i) for i in range(len(cells["delta"]))]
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


def greeks(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    mesh: Mesh | None = None,
) -> Greeks:
    """The price and all Greeks from one set of paths. See `price` for the arguments.

    Under a `Simulation`, gamma and all Greeks of digitals come from Malliavin weights.
    """
    return Greeks(**estimate(AllGreeks(), option, market, method, key, mesh))
