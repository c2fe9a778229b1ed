"""Many contracts on one market."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Numbers, as_array, enforce, finite, require_type
from jaxasian._base.labels import matching_order, meaningful, split, split_items
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.pytree import is_traced
from jaxasian._base.tags import Names
from jaxasian._books import runners
from jaxasian._books.tasks import REPLICATIONS, Setting, standardize
from jaxasian._contracts.contract import Contract
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import check_market
from jaxasian._results.book import Book
from jaxasian._results.estimate import Estimate, sampling_error
from jaxasian._samplers.sampler import require_key, seeds_from

_BATCH_SIZE = 16
"""Enough trades to outweigh the cost of a Dask task, and few enough to keep all workers busy."""


@standard_modes()
@expecting_non_finite()
def price_book(
    options: Iterable[Contract],
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    quantities: Numbers | None = None,
    client: Any = None,
    progress: Callable[[int], None] | None = None,
) -> Book:
    """Price every contract of a book with its deltas, and add up the position.

    A trade's result depends only on itself, the market and the key. All trades share the key, and
    the errors of the totals allow for that. This function runs on the host and cannot be traced.

    Args:
        options: The `T` contracts, of any shapes, in a list, or by name in a dictionary or a pandas
            Series. One that cannot be priced is listed in the result's `errors`.
        market: The market. A contract gives weight 0 to the assets that it does not use.
        method: The pricing method, as in `price`.
        key: A JAX random key.
        quantities: The units held of each contract, of shape `(T,)`, and by default 1. If both they
            and the contracts are labelled, they are matched by label.
        client: A `distributed.Client` whose workers do the pricing. The results are the same.
        progress: A function that is called with the number of trades that have just been finished.

    Example:
        >>> import jax, jaxasian as ja
        >>> kinds = "call", "put"
        >>> trades = {x: ja.AsianBasket([1], 90, kind=x, average="geometric") for x in kinds}
        >>> market, key = ja.BlackScholes(100, 0.2), jax.random.key(0)
        >>> book = ja.price_book(trades, market, key=key, quantities={"put": -1, "call": 1})
        >>> print(f"{book.total_price.value:.3f}")  # By put-call parity it is 100 - 90.
        10.000
    """
    options, names = split_items(options)
    if is_traced((market, key, quantities)):
        raise ValueError("price_book cannot be traced: under jit or grad, vmap price instead")
    require_key(key)
    check_market(market, np.zeros(1))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    held, names = _read_quantities(quantities, len(options), names)
    errors, groups = {}, defaultdict(list)
    for place, option in enumerate(options):
        try:
            shape, trade = standardize(place, option, market, method)
            groups[shape].append(trade)
        except ValueError as error:
            errors[place] = str(error)
    report = progress or (lambda _: None)
    report(len(errors))

    replications = method.replications if method else REPLICATIONS
    setting = Setting(
        market=jax.device_get(without_names(market)),
        seeds=np.asarray(seeds_from(key, replications)),
        float64=jax.numpy.result_type(float) == np.float64,
    )
    batches = [
        (shape, trades[i : i + _BATCH_SIZE])
        for shape, trades in groups.items()
        for i in range(0, len(trades), _BATCH_SIZE)
    ]
    rows = np.full((len(options), 1 + market.assets, replications + 1), np.nan)
    for outcomes in (
        runners.run_here(setting, batches)
        if client is None
        else runners.run_on_dask(setting, batches, client)
    ):
        for place, outcome in outcomes:
            if isinstance(outcome, str):
                errors[place] = outcome
            else:
                rows[place] = outcome
        report(len(outcomes))

    priced = np.isfinite(rows).all(axis=(1, 2))
    total = np.einsum("t,t...->...", held[priced], rows[priced])
    # The last column holds biases rather than noise, so they cannot be trusted to cancel.
    total[:, -1] = abs(held[priced]) @ rows[priced, :, -1]
    return Book(
        price=_to_estimate(rows[:, 0]).labelled(names),
        delta=_to_estimate(rows[:, 1:]).labelled(names, market.names),
        total_price=_to_estimate(total[0]),
        total_delta=_to_estimate(total[1:]).labelled(market.names),
        errors=dict(sorted(errors.items())),
    )


def _read_quantities(
    quantities: Numbers | None, count: int, names: Names | None
) -> tuple[np.ndarray, Names | None]:
    """The quantities in the order of the trades, and the trades' names from either input."""
    if quantities is None:
        return np.ones(count), meaningful(names)
    given = split("quantities", quantities)
    enforce([finite("quantities", as_array("quantities", given.values, 1, allow_empty=True))])
    given = given.take(matching_order("quantities", given.labels(0), "options", names), 0)
    if len(given.values) != count:
        raise ValueError(
            f"quantities has {len(given.values)} entries: give one for each of {count}"
        )
    return np.asarray(given.values, np.float64), meaningful(names) or meaningful(given.labels(0))


def _to_estimate(rows: Any) -> Estimate:
    samples = rows[..., :-1]
    value = samples[..., 0] + (samples - samples[..., :1]).mean(axis=-1)
    stderr = np.hypot(sampling_error(samples), rows[..., -1])
    return jax.device_put(Estimate(value, stderr, np.isfinite(value), samples))
