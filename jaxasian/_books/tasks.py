"""Pricing a batch of trades, with one call of a compiled program for each stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import loops
from jaxasian._base.compilation import compiled
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.pytree import evolve
from jaxasian._books.trades import Batch, Trade, batch_size
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats
from jaxasian._pricing.attempts import Sketched, attempt
from jaxasian._pricing.stages import Stage
from jaxasian._pricing.tolerance import Attempt, Tolerance
from jaxasian._results.estimate import Estimate

_SPOTS = 12
"""Sketches are padded to a multiple of this many spots, so that they share one program."""


class Setting(NamedTuple):
    """What all trades share. It is held in NumPy, so a worker's JAX settings cannot change it."""

    market: Market
    quantity: Quantity
    seeds: np.ndarray
    float64: bool


Outcome = dict[str, Estimate] | str
"""The estimates of a batch by name, with a row for each trade, or why all of them failed."""


@standard_modes()
@expecting_non_finite()
def price_batch(setting: Setting, batch: Batch) -> Outcome:
    """Price trades of one shape. Each goes through only as many stages as it needs."""
    try:
        with jax.enable_x64(setting.float64):
            results, wanted = _run(setting, batch.stages[0], batch.trades, batch.tolerant)
            for stage in batch.stages[1:]:
                for digital in (False, True):
                    (open_,) = np.nonzero(stage.needed(wanted) & (batch.trades.digital == digital))
                    for rows in np.split(open_, range(0, len(open_), batch_size(stage)))[1:]:
                        trades = _take(batch.trades, rows)
                        trades = trades._replace(terms=evolve(trades.terms, digital=digital))
                        new = _run(setting, stage, trades, True)
                        for old, rerun in zip(
                            *map(jax.tree.leaves, ((results, wanted), new)), strict=True
                        ):
                            old[rows] = rerun
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]
    return results


def _run(setting: Setting, stage: Stage, trades: Trade, tolerant: bool) -> tuple[Any, np.ndarray]:
    count = len(trades.place)
    trades = _take(trades, np.arange(batch_size(stage)) % count)
    shared = setting.quantity, setting.market, trades, count
    if stage.shortcut:
        sketches = _sketch(*shared, method=stage.method)
        options = {"method": stage.method, "stage": stage}
        results, wanted = _sample(sketches, trades.tolerance, count, setting.seeds, **options)
        spots = np.size(setting.market.spots) if trades.assets is None else trades.assets.shape[1]
        results = jax.device_get(results)
        if "delta" in results:
            results["delta"] = jax.tree.map(lambda x: x[:, :spots], results["delta"])
    else:
        options = {"method": stage.method, "stage": stage, "tolerant": tolerant}
        results, wanted = _evaluate(*shared, setting.seeds, **options)
    return jax.tree.map(lambda x: np.array(x)[:count], (results, wanted))


@compiled("stage", "tolerant")
def _evaluate(
    quantity: Quantity,
    market: Market,
    trades: Trade,
    count: Array,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
    tolerant: bool,
    cpu_only: bool,
) -> Attempt:
    draws = Draw(seeds, rounds=stage.rounds, cpu_only=cpu_only)

    def one(trade: Trade) -> Attempt:
        job = Job(quantity, method, as_floats(trade.terms), trade.assets)
        aim = Tolerance(*trade.tolerance) if tolerant else None
        return attempt(job, as_floats(market), draws, stage, aim)

    return _map_first(one, trades, count)


@compiled()
def _sketch(
    quantity: Quantity,
    market: Market,
    trades: Trade,
    count: Array,
    *,
    method: Method,
    cpu_only: bool,
) -> Sketched:
    """Sketch each trade. This small program is the only one that depends on the trades' shape."""

    def one(trade: Trade) -> Sketched:
        job = Job(quantity, method, as_floats(trade.terms), trade.assets)
        return Sketched.of(job, as_floats(market), trade.digital).widened(_SPOTS)

    return _map_first(one, trades, count)


@compiled("stage")
def _sample(
    sketches: Sketched,
    tolerances: Array,
    count: Array,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
    cpu_only: bool,
) -> Attempt:
    draws = Draw(seeds, rounds=stage.rounds, cpu_only=cpu_only)

    def one(row: tuple[Sketched, Array]) -> Attempt:
        return row[0].attempt(draws, stage, Tolerance(*row[1]), 1.0)

    return _map_first(one, (sketches, tolerances), count)


def _map_first(function: Callable[[Any], Any], rows: Any, count: Array) -> Any:
    """Map over the first `count` rows, in turn, so that no result depends on another row."""
    row = jax.jit(lambda index: function(_take(rows, index)), inline=True)  # It is traced once.
    size, start = len(jax.tree.leaves(rows)[0]), jnp.zeros((), jnp.int32)
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(row, start))

    def fill(index: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda all_, new: jax.lax.dynamic_update_index_in_dim(all_, new, index, 0),
            results,
            row(index),
        )

    return loops.fori_loop(start, jnp.asarray(count, jnp.int32), fill, zeros)


def _take(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], rows)
