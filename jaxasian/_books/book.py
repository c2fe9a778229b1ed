"""Many contracts on one market."""

import concurrent.futures
import dataclasses
import functools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.checks import Numbers, as_array, enforce, finite, require_type
from jaxasian._base.compilation import compiled
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.contracts import Option, PathOption, Terms
from jaxasian._contracts.padding import pad_dates, round_up, select_assets
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.method import Method
from jaxasian._markets.mixture import Market
from jaxasian._pricing import engine
from jaxasian._pricing.arguments import as_floats, check_inputs, check_market, default_method
from jaxasian._pricing.quantities import Pathwise
from jaxasian._pricing.scenarios import Job
from jaxasian._results.estimate import Estimate, sampling_error
from jaxasian._results.tables import Report, Table
from jaxasian._samplers.sampler import require_key

_TASK_SIZE = 16
_SHOWN = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Book(Report):
    """The prices and risk of a book.

    Attributes:
        price: Of one unit of each trade, `(T,)`; NaN where the trade failed.
        delta: Of one unit of each trade, `(T, M)`.
        total_price: Of the position: the trades that did not fail, times their quantities.
        total_delta: Of the position, `(M,)`.
        errors: Why each failed trade failed, by its place in the book.
    """

    price: Estimate
    delta: Estimate
    total_price: Estimate
    total_delta: Estimate
    errors: dict[int, str]

    def _parts(self) -> list[str | Table]:
        count, cells = len(self.price.value), self.price._cells()
        prices = [[str(i), self.errors.get(i, cell)] for i, cell in enumerate(cells[:_SHOWN])]
        if count > _SHOWN:
            prices.append([f"{count - _SHOWN} more", "..."])
        return [Table(["trade", "price"], prices), *self._totals()]

    def _totals(self, labels: list[str] | None = None) -> list[str | Table]:
        deltas = self.total_delta._cells()
        rows = [[f"delta {labels[i] if labels else i}", cell] for i, cell in enumerate(deltas)]
        table = Table(
            ["position", "estimate"], [["price", self.total_price._cells().item()], *rows]
        )
        failed = f"{len(self.errors)} of {len(self.price.value)} trades failed and are left out."
        return [table, failed] if self.errors else [table]


class _Trade(NamedTuple):
    place: int
    method: Method
    terms: Terms
    assets: np.ndarray | None


class _Setting(NamedTuple):
    """What every task needs, in NumPy so that a worker's own JAX settings cannot round it."""

    market: Market
    key_data: Any
    key_type: Any
    float64: bool


_Outcome = tuple[int, np.ndarray | str]
"""A trade's place, and its error or its rows: price then deltas, samples then floor."""


def price_book(
    options: Iterable[Option],
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    quantities: Numbers | None = None,
    client: Any = None,
    progress: Callable[[int], None] | None = None,
) -> Book:
    """Price every contract with its deltas, and total the position.

    A trade's result depends only on itself, the market and the key. All trades share the key, and
    the totals' errors allow for that. This runs on the host and cannot be traced.

    Args:
        options: The contracts, of any shapes. One that cannot be priced is listed in `errors`.
        market: The market; a contract gives weight 0 to the assets that it does not use.
        method: As in `price`.
        key: A JAX key.
        quantities: The units held of each contract, by default 1.
        client: A `distributed.Client` to run on; the results are the same.
        progress: Called with the number of trades that have just been finished.
    """
    options = list(options)
    if is_traced((market, key, quantities)):
        raise ValueError("price_book cannot be traced: under jit or grad, vmap price instead")
    require_key(key)
    check_market(market, np.zeros(1))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    held = _read_quantities(quantities, len(options))
    replications = (method or Conditional()).replications
    rows = np.full((len(options), 1 + market.assets, replications + 1), np.nan)
    errors, groups = {}, defaultdict(list)
    for place, option in enumerate(options):
        try:
            trade = _prepare(place, option, market, method)
            shape = jax.tree.structure(trade.terms), *map(np.shape, jax.tree.leaves(trade.terms))
            groups[shape].append(trade)
        except ValueError as error:
            errors[place] = str(error)
    report = progress or (lambda _: None)
    report(len(errors))

    tasks = [g[i : i + _TASK_SIZE] for g in groups.values() for i in range(0, len(g), _TASK_SIZE)]
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    setting = _Setting(
        market=jax.device_get(market),
        key_data=np.asarray(jax.random.key_data(key)),
        key_type=str(jax.random.key_impl(key)) if typed else None,
        float64=jax.numpy.result_type(float) == np.float64,
    )
    for outcomes in _run(tasks, setting, client):
        for place, outcome in outcomes:
            if isinstance(outcome, str):
                errors[place] = outcome
            else:
                rows[place] = outcome
        report(len(outcomes))

    priced = np.isfinite(rows).all(axis=(1, 2))
    # Floors are biases, not noise, so they cannot be trusted to cancel.
    total = np.einsum("t,t...->...", held[priced], rows[priced])
    total[:, -1] = abs(held[priced]) @ rows[priced, :, -1]
    parts = map(_to_estimate, (rows[:, 0], rows[:, 1:], total[0], total[1:]))
    return Book(next(parts), next(parts), next(parts), next(parts), dict(sorted(errors.items())))


def _read_quantities(quantities: Numbers | None, count: int) -> np.ndarray:
    if quantities is None or (count == 0 and len(quantities) == 0):
        return np.ones(count)
    enforce([finite("quantities", as_array("quantities", quantities, 1))])
    if len(quantities) != count:
        raise ValueError(f"quantities has {len(quantities)} entries: give one for each of {count}")
    return np.asarray(quantities, np.float64)


def _prepare(place: int, option: Option, market: Market, method: Method | None) -> _Trade:
    """The trade in its standard shape, which depends on nothing else in the book."""
    check_inputs(option, market)
    if method is None:
        method = default_method(option, Pathwise())
        if isinstance(option, PathOption):
            method = method._resized(replications=Conditional().replications)
    terms = jax.device_get(option._terms(market.assets))
    # Small contracts cost little less than middling ones, and a compilation as much as 100 trades.
    dates = 16 if len(terms.times) <= 16 else round_up(len(terms.times), 256, 2)
    terms, assets = select_assets(pad_dates(terms, dates), 4, 3)
    return _Trade(place, method, jax.tree.map(lambda x: np.asarray(x, np.float64), terms), assets)


def _run(tasks: list[list[_Trade]], setting: _Setting, client: Any) -> Iterator[list[_Outcome]]:
    if client is None:
        # One price keeps little more than one core busy.
        pool = concurrent.futures.ThreadPoolExecutor(min(8, os.cpu_count() or 1))
        try:
            yield from pool.map(_price_task, tasks, [setting] * len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)
        return
    distributed = extras.require("distributed", "dask")
    # Each task carries its own inputs, so the scheduler can rerun it when a worker is lost.
    futures = {
        client.submit(functools.partial(_price_task, task, setting), pure=False): task
        for task in tasks
    }
    for future in distributed.as_completed(futures):
        try:
            yield future.result()
        except (distributed.KilledWorker, MemoryError) as error:
            yield [(trade.place, f"its task failed: {error}") for trade in futures[future]]


def _price_task(trades: list[_Trade], setting: _Setting) -> list[_Outcome]:
    with jax.enable_x64(setting.float64):
        key = jax.random.wrap_key_data(setting.key_data, impl=setting.key_type)
        market = jax.device_put(setting.market)
        return [(trade.place, _price_trade(trade, market, key)) for trade in trades]


def _price_trade(trade: _Trade, market: Market, key: Array) -> np.ndarray | str:
    try:
        result = jax.device_get(
            _evaluate(trade.terms, market, trade.assets, key, method=trade.method)
        )
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]
    price, delta = (
        np.concatenate([x.samples, x._floor()[..., None]], axis=-1)
        for x in (result["price"], result["delta"])
    )
    rows = np.zeros((1 + market.assets, len(price)))
    rows[0], rows[1:][slice(None) if trade.assets is None else trade.assets] = price, delta
    return rows if np.isfinite(rows).all() else "the price or a delta is not finite"


@compiled()
def _evaluate(terms: Terms, market: Market, assets: Array, key: Array, *, method: Method) -> Any:
    terms, market = as_floats((terms, market))
    return engine.run(Job(Pathwise(), method, terms, market, assets), key)


def _to_estimate(rows: Any) -> Estimate:
    samples = rows[..., :-1]
    value = samples[..., 0] + (samples - samples[..., :1]).mean(axis=-1)
    stderr = np.hypot(sampling_error(samples), rows[..., -1])
    return jax.device_put(Estimate(value, stderr, np.isfinite(value), samples))
