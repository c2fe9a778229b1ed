"""Pricing a batch of trades, with one call of a compiled program for each stage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import side_by_side
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.pytree import evolve
from jaxasian._books.trades import Batch, Entry, batch_size
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._estimators.shared.averages import Reader
from jaxasian._estimators.shared.estimator import Pool, reader_of
from jaxasian._markets.composed import Composed
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats
from jaxasian._pricing.driver import Attempt, Prepared, Tolerance, attempt, attempt_together, climb
from jaxasian._pricing.stages import CommonStage, Stage
from jaxasian._problems.grid import common_horizon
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
        (chosen,), size = np.nonzero(needed), batch_size(stage, batch.entries)
        parts = np.split(chosen, range(size, len(chosen), size))
        found = [_run(setting, stage, _take(batch.entries, x), batch.tolerant) for x in parts]
        return jax.tree.map(lambda *x: np.concatenate(x)[np.cumsum(needed) - 1], *found)

    try:
        with jax.enable_x64(setting.float64):
            return climb(run, batch.stages, np.ones(len(batch.entries.place), bool))
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]


def _run(setting: Setting, stage: Stage, entries: Entry, tolerant: bool) -> Attempt:
    market, count = setting.market, len(entries.place)
    options = {"method": stage.method, "stage": stage}
    entries = _take(entries, np.arange(batch_size(stage, entries)) % count)
    aims = entries.tolerance if tolerant else None
    if isinstance(stage, CommonStage):
        job = Job(setting.quantity, stage.method, entries.terms, entries.assets[0])
        pool = Pool(job, count, np.float64(common_horizon(job.terms.times[0, -1])))
        read = _reader(market, pool.without_payments(), method=stage.method)
        found = _together(read, pool, aims, setting.seeds, **options)
        return jax.tree.map(lambda x: np.asarray(x)[:count], found)
    if not stage.samples_apart:
        found = _evaluate(setting.quantity, market, entries, aims, count, setting.seeds, **options)
        return jax.tree.map(lambda x: np.asarray(x)[:count], found)
    terms, digital = entries.terms, np.asarray(entries.terms.digital)
    if not (market.needs_quadrature() or terms.continuous):
        # One program then serves calls and digitals.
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
) -> Attempt:
    def one(entry: Entry, aim: Array | None) -> Attempt:
        job = Job(quantity, method, as_floats(entry.terms), entry.assets)
        prepared, draws = Prepared.of(stage, job, as_floats(market)), Draw(seeds)
        return attempt(stage, prepared, draws, None if aim is None else Tolerance(*aim))

    return side_by_side.stack(one, (entries, aims), count)


@compiled(options=UNOPTIMIZED)
def _reader(market: Composed, pool: Pool, *, method: Method) -> Reader:
    """Prepare a common grid. This is most of the code, and serves payments of every shape."""
    return reader_of(as_floats(market), pool._replace(horizon=as_floats(pool.horizon)))


@compiled("stage")
def _together(
    read: Reader,
    pool: Pool,
    aims: Array | None,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
) -> Attempt:
    job, horizon = pool.job._replace(terms=as_floats(pool.job.terms)), as_floats(pool.horizon)
    aim = None if aims is None else Tolerance(aims[:, 0], aims[:, 1], np.ones(len(aims), bool))
    pool, draws = Pool(job, pool.size, horizon), Draw(seeds)
    return attempt_together(stage, read, pool, draws, aim)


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
) -> Prepared:
    """Reduce each payment. This small program is the only one that depends on their shape."""

    def pad(x: Array) -> Array:
        return jnp.pad(x, [(0, -len(x) % _SPOTS)] + [(0, 0)] * (x.ndim - 1)) if x.ndim else x

    def one(entry: Entry) -> Prepared:
        job = Job(quantity, method, as_floats(entry.terms), entry.assets)
        reduced, errors = Prepared.of(stage, job, as_floats(market))
        slopes, errors = jax.tree.map(pad, (reduced.slopes, errors))
        return Prepared(reduced._replace(slopes=slopes, digital=digital), errors)

    return side_by_side.stack(one, (entries,), count)


@compiled("stage")
def _sample(
    reduced: Prepared,
    aims: Array,
    count: Array,
    seeds: Array,
    *,
    method: Method,
    stage: Stage,
) -> Attempt:
    draws = Draw(seeds)
    return side_by_side.stack(
        lambda x, aim: attempt(stage, x, draws, Tolerance(*aim)), (reduced, aims), count
    )


def _take(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], rows)
