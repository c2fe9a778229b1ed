"""A position's risk in the quotes of its fitted smiles."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array

from jaxasian._base.checks import Numbers
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._books.position import Holdings, as_book, check_arguments, value_position
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.greeks import Vegas
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._markets.quoted_smiles import QuotedSmiles
from jaxasian._results.smile_risk import SmileRisk


@standard_modes()
@expecting_non_finite()
def smile_risk(
    options: Iterable[Payoff] | Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    quantities: Numbers | None = None,
    client: Any = None,
    progress: Callable[[int], None] | None = None,
) -> SmileRisk:
    """Find a position's vega, and its risk in skew and curvature, at each expiry of its smiles.

    These are the derivatives in the volatility at the money, the 25-delta risk reversal and the
    25-delta butterfly. As one of them moves, that expiry's smile moves by a parabola in Black's
    `d1`, and all others stay as they are. Only smiles from `fit_smile` and `fit_smiles` have
    expiries, and so only they are listed. The arguments are those of `price_book`, but `options`
    may also be one contract.

    Examples:
        >>> import jax, jaxasian as ja
        >>> curve = ja.FuturesCurve([0.5], {"Jul": 80}, short_vol=0.4)
        >>> oil = ja.Futures(curve.fit_smiles([0, 0, 0], [65, 80, 95], [0.38, 0.35, 0.34]).curve)
        >>> risk = ja.smile_risk(ja.AsianBasket([0.5], 69, kind="put"), oil, key=jax.random.key(0))
        >>> print(f"{risk.skew.value[0] / risk.vega.value[0]:.1f}")  # It is about a 25-delta put.
        -0.5
    """
    holdings = Holdings.read(as_book(options), quantities)
    check_arguments(market, method, key)
    quoted, rows = QuotedSmiles.of(market)
    shapes = {"price": (), "quotes": (len(rows), 3)}
    quantity = Vegas(shapes["quotes"])
    found = value_position(holdings, quoted, quantity, shapes, method, key, client, progress)
    vega, skew, curvature = (
        jax.tree.map(lambda x, i=i: x[:, i], found.totals["quotes"]).labelled(tuple(rows))
        for i in range(3)
    )
    return SmileRisk(found.totals["price"], vega, skew, curvature, found.errors)
