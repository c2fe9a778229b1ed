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
from jaxasian._books.trades import Batch, Entry, batch_size
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats
from jaxasian._pricing.driver import Attempt, Prepared, Tolerance, attempt, climb
from jaxasian._pricing.stages import ReducedStage, Stage
from jaxasian._results.estimate import Estimate

_SPOTS = 12
"""Reduced problems are padded to a multiple of this many spots, so that they share one program."""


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
    """Price payments of one shape. Each goes through only as many stages as it needs."""

    def run(stage: Stage, needed: np.ndarray) -> Attempt:
        (chosen,), size = np.nonzero(needed), batch_size(stage)
        parts = np.split(chosen, range(size, len(chosen), size))
        found = [_run(setting, stage, _take(batch.entries, x), batch.tolerant) for x in parts]
        return jax.tree.map(lambda *x: np.concatenate(x)[np.cumsum(needed) - 1], *found)

    try:
        with jax.enable_x64(setting.float64):
            return climb(run, batch.stages, np.ones(len(batch.entries.place), bool))
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]


def _run(setting: Setting, stage: Stage, entries: Entry, tolerant: bool) -> Attempt:
    market, count, options = (
        setting.market,
        len(entries.place),
        {"method": stage.method, "stage": stage},
    )
    entries = _take(entries, np.arange(batch_size(stage)) % count)
    aims = entries.tolerance if tolerant else None
    if not isinstance(stage, ReducedStage):
        found = _evaluate(setting.quantity, market, entries, aims, count, setting.seeds, **options)
        return jax.tree.map(lambda x: np.asarray(x)[:count], found)
    terms, digital = entries.terms, np.asarray(entries.terms.digital)
    if not (
        market.needs_quadrature() or terms.continuous
    ):  # One program serves calls and digitals.
        entries = entries._replace(terms=evolve(terms, digital=False))
    reduced = _reduce(setting.quantity, market, entries, digital, count, **options)
    results, wanted = jax.device_get(_sample(reduced, aims, count, setting.seeds, **options))
    if "delta" in results:
        spots = np.size(market.spots) if entries.assets is None else entries.assets.shape[1]
        results["delta"] = jax.tree.map(lambda x: x[:, :spots], results["delta"])
    return jax.tree.map(lambda x: x[:count], (results, wanted))


@compiled("stage")
def _evaluate(
    quantity: Quantity,
    market: Market,
    entries: Entry,
    aims: Array | None,
    count: Array,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
    cpu_only: bool,
) -> Attempt:
    def one(entry: Entry, aim: Array | None) -> Attempt:
        job = Job(quantity, method, as_floats(entry.terms), entry.assets)
        prepared, draws = Prepared.of(stage, job, as_floats(market)), Draw(seeds, cpu_only=cpu_only)
        return attempt(stage, prepared, draws, None if aim is None else Tolerance(*aim))

    return _map_first(one, (entries, aims), count)


@compiled("stage")
def _reduce(
    quantity: Quantity,
    market: Market,
    entries: Entry,
    digital: Array,
    count: Array,
    *,
    method: Method,
    stage: Stage,
    cpu_only: bool,
) -> Prepared:
    """Reduce each payment. This small program is the only one that depends on their shape."""

    def pad(x: Array) -> Array:
        return jnp.pad(x, [(0, -len(x) % _SPOTS)] + [(0, 0)] * (x.ndim - 1)) if x.ndim else x

    def one(entry: Entry) -> Prepared:
        job = Job(quantity, method, as_floats(entry.terms), entry.assets)
        reduced, errors = Prepared.of(stage, job, as_floats(market))
        slopes, errors = jax.tree.map(pad, (reduced.slopes, errors))
        return Prepared(reduced._replace(slopes=slopes, digital=digital), errors)

    return _map_first(one, (entries,), count)


@compiled("stage")
def _sample(
    reduced: Prepared,
    aims: Array,
    count: Array,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
    cpu_only: bool,
) -> Attempt:
    draws = Draw(seeds, cpu_only=cpu_only)
    return _map_first(
        lambda x, aim: attempt(stage, x, draws, Tolerance(*aim)), (reduced, aims), count
    )


def _map_first(function: Callable[..., Any], rows: Any, count: Array) -> Any:
    """Map over the first `count` rows, in turn, so that no result depends on another row."""
    row = jax.jit(lambda index: function(*_take(rows, index)), inline=True)  # It is traced once.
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
