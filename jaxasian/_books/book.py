"""Many contracts on one market."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array

from jaxasian._base.checks import Numbers, require_type
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._books.position import Holdings, value_position
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.strip import Strip
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Pathwise
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._results.book import Book
from jaxasian._results.greeks import NAMES, Greeks, greek_axes


@standard_modes()
@expecting_non_finite()
def price_book(
    options: Iterable[Payoff] | Strip,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    quantities: Numbers | None = None,
    client: Any = None,
    progress: Callable[[int], None] | None = None,
    atol: Numbers | None = None,
    rtol: Numbers | None = None,
    greeks: bool = False,
    sticky: str | None = None,
) -> Book:
    """Price every contract of a book with its deltas, and add up the position.

    A trade's result depends only on itself, the market and the key. All trades share the key, and
    the errors of the totals allow for that. This function runs on the host and cannot be traced.

    Args:
        options: The `T` contracts, of any shapes, in a list, or by name in a dictionary or a pandas
            Series. One that cannot be priced is listed in the result's `errors`. A `Strip` in
            place of the list gives its results by period.
        market: The market. A contract gives weight 0 to the assets that it does not use.
        method: The pricing method, as in `price`.
        key: A JAX random key.
        quantities: The units held of each contract, of shape `(T,)`, and by default 1. If both they
            and the contracts are labelled, they are matched by label.
        client: A `distributed.Client` whose workers do the pricing. The results are the same.
        progress: A function that is called with the number of trades that have just been finished.
        atol: A tolerance for the price of one unit, as in `price`. Give one for all trades or one
            for each, with None or NaN for a trade that should get the usual accuracy. A loose
            tolerance is far quicker than none. `price.converged` says which trades met theirs.
        rtol: The same as a share of the price.
        greeks: Whether to compute every Greek rather than the deltas alone.
        sticky: `"strike"` to keep implied volatilities with their strikes, as in `delta`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> kinds = "call", "put"
        >>> trades = {x: ja.AsianBasket([1], 90, kind=x, average="geometric") for x in kinds}
        >>> market, key = ja.BlackScholes(100, 0.2), jax.random.key(0)
        >>> book = ja.price_book(trades, market, key=key, quantities={"put": -1, "call": 1})
        >>> print(f"{book.total_price.value:.3f}")  # By put-call parity it is 100 - 90.
        10.000
    """
    holdings = Holdings.read(options, quantities, atol, rtol)
    require_type("market", market, Market, "a market, such as BlackScholes")
    origin, labels = jax.eval_shape(market.origin), market.labels()
    shapes = {
        name: tuple(x.shape[0] for x in greek_axes(name, origin))
        for name in NAMES[: None if greeks else 2]
    }
    quantity = AllGreeks() if greeks else Pathwise()
    market = sticking(market, sticky)
    found = value_position(holdings, market, quantity, shapes, method, key, client, progress)
    trades = {
        n: x.labelled(holdings.names, *greek_axes(n, labels)) for n, x in found.trades.items()
    }
    totals = {n: x.labelled(*greek_axes(n, labels)) for n, x in found.totals.items()}
    return Book(
        price=trades["price"],
        delta=trades["delta"],
        total_price=totals["price"],
        total_delta=totals["delta"],
        errors=found.errors,
        greeks=Greeks(**trades) if greeks else None,
        total_greeks=Greeks(**totals) if greeks else None,
        quantities=holdings.quantities,
    )
