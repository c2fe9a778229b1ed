"""The one way from payments to their estimates, for a single trade and for a book alike."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base import devices, host, loops, side_by_side
from jaxasian._base.autodiff import forbid_derivative, taint_derivatives
from jaxasian._base.checks import Check, validity
from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Quantity
from jaxasian._estimators.shared.pool import Pool
from jaxasian._markets.market import Market
from jaxasian._pricing.driver import Attempt, attempt, run_stages
from jaxasian._pricing.stages import CommonStage, Prepared, Stage
from jaxasian._problems.grid import common_horizon
from jaxasian._samplers.sampler import seeds_from

_SPOTS = 12
"""Reduced problems are padded to a multiple of this many spots, so that they share one program."""
_NO_DERIVATIVE = (
    "a price with atol or rtol cannot be differentiated, since its number of points jumps with "
    "the inputs and the tolerance says nothing of the derivative: leave them out and set the "
    "method's points instead"
)


class Setting(NamedTuple):
    """What all payments share. The `key` may have been turned into the replications' seeds.

    Any `points` are a traced number to draw, in rounds of the method's own.
    """

    market: Market
    quantity: Quantity
    key: Any
    points: Any = None


class Entry(NamedTuple):
    """One payment, or several that are stacked along a first axis.

    Attributes:
        terms: Its terms on its own assets.
        assets: The indices of those assets, or None if it is priced on all of them.
        tolerance: Its `Tolerance`, or None.
        valid: 1, or NaN if it is traced and has failed a check.
    """

    terms: Any
    assets: Any = None
    tolerance: Any = None
    valid: Any = np.float32(1)


class Batch(NamedTuple):
    """Entries of one shape with their `stages`. Those of a book are cut up to fit each program.

    A single payment need not be `padded` yet, and each stage then gives it the dates that suit it.
    """

    stages: tuple[Stage, ...]
    entries: Entry
    in_book: bool = False
    padded: bool = True


def price_batch(setting: Setting, batch: Batch, mesh: Mesh | None = None) -> Any:
    """Estimate each payment, which goes through only as many stages as it needs."""
    entries = batch.entries

    def whole(stage: Stage, needed: Any, earlier: Attempt | None) -> Attempt:
        marks, own = None if entries.tolerance is None else needed, entries
        if not batch.padded:
            own = entries._replace(terms=stage.padded(entries.terms, setting.market))
        return _run(setting, stage, _Work(own, marks, earlier), mesh)

    def in_rooms(stage: Stage, needed: np.ndarray, earlier: Attempt | None) -> Attempt:
        (chosen,), room, found = np.nonzero(needed), room_for(stage, entries, setting.market), []
        for part in np.split(chosen, range(room, len(chosen), room)):
            rows, before = _take((entries, earlier), part[np.arange(room) % len(part)])
            work = _Work(rows, np.arange(room) < len(part), before, np.int32(len(part)))
            if isinstance(stage, CommonStage):
                work = work._replace(horizon=np.float64(common_horizon(rows.terms.times[0, -1])))
            results = jax.device_get(_run(setting, stage, work, None))
            found.append(_take(results, np.s_[: len(part)]))
        return jax.tree.map(lambda *x: np.concatenate(x)[np.cumsum(needed) - 1], *found)

    needed = np.ones(np.shape(entries.terms.strike), bool)
    return run_stages(in_rooms if batch.in_book else whole, batch.stages, needed)


def room_for(stage: Stage, entries: Entry, market: Market) -> int:
    """The number of such payments of a book that a stage's program takes at once."""
    return stage.room(market.assets if entries.assets is None else entries.assets.shape[-1])


class _Work(NamedTuple):
    """What one attempt is made on.

    Attributes:
        entries: The payments.
        needed: Marks for those whose results are needed, or None for all.
        earlier: Their results on coarser steps, or None.
        count: The number of payments before any padding, or None if there is none.
        horizon: The end of their common grid, if they have one.
    """

    entries: Entry
    needed: Any
    earlier: Attempt | None
    count: Any = None
    horizon: Any = None


def _run(setting: Setting, stage: Stage, work: _Work, mesh: Mesh | None) -> Attempt:
    """Make one attempt, as several programs where that pays, and otherwise as one."""
    in_programs = stage.pooled and mesh is None and not isinstance(setting.quantity, Profits)
    in_programs &= setting.points is None  # Python's loops would take longer than small rounds.
    if in_programs and host.can_run((setting, work)):
        return host.run(partial(_attempt, setting, stage, work, None))
    if stage.samples_apart and work.count is not None:
        return _in_two_programs(setting, stage, work)
    checked = not is_traced((setting.market, work.entries))
    return _estimate(setting, work, method=stage.method, stage=stage, mesh=mesh, checked=checked)


@compiled("stage", "mesh", "checked")
def _estimate(
    setting: Setting, work: _Work, *, method: Method, stage: Stage, mesh: Mesh | None, checked: bool
) -> Attempt:
    def compute(*inputs: Any) -> Attempt:
        setting, work = loops.vary_alike(inputs)
        entries = work.entries
        (terms, market), valid = as_floats((entries.terms, setting.market)), entries.valid
        if not checked:
            checks = list(market.checks(jnp.maximum(terms.times.max(), 1e-9)))
            if (aim := entries.tolerance) is not None:
                terms, market = forbid_derivative((terms, market), _NO_DERIVATIVE)
                checks.append(Check(jnp.minimum(aim.atol, aim.rtol) >= 0, "atol", None, ""))
            valid = valid * validity(checks)
            terms, market = taint_derivatives((terms, market), valid.prod())
        work = work._replace(entries=entries._replace(terms=terms, valid=valid))
        return _attempt(setting._replace(market=market), stage, work, mesh)

    return devices.on_mesh(compute, (setting, work))


def _attempt(setting: Setting, stage: Stage, work: _Work, mesh: Mesh | None) -> Attempt:
    draws = Draw(_seeds_of(setting.key, stage.method))
    if setting.points is not None:
        rounds = -(-setting.points // stage.method.points)
        draws = evolve(draws, span=(0 * rounds, rounds), in_all=rounds * stage.method.points)

    def one(entry: Entry, needed: Any, earlier: Attempt | None) -> Attempt:
        assets = _take(entry.assets, 0) if stage.pooled else entry.assets
        job: Any = Job(setting.quantity.on_assets(assets), stage.method, entry.terms, assets)
        if stage.pooled:
            job = Pool(job, work.count, work.horizon)
        estimation = stage.estimation(stage.prepare(job, setting.market), entry.valid, mesh)
        return attempt(stage, estimation, draws, needed, entry.tolerance, earlier)

    if stage.pooled or not np.ndim(work.entries.terms.strike):
        return one(*work[:3])
    return side_by_side.stack(one, work[:3], work.count)


def _seeds_of(key: Any, method: Method) -> Any:
    if np.ndim(key) == 2:
        return key
    seeds = _seeds(key, method=None, count=method.replications)
    return np.asarray(seeds) if host.is_running() else seeds


@compiled("count", options=UNOPTIMIZED)
def _seeds(key: Array, *, method: None, count: int) -> Array:
    return seeds_from(key, count)


def _in_two_programs(setting: Setting, stage: Stage, work: _Work) -> Attempt:
    """Reduce the payments of a book, and sample them in a program that every shape shares."""
    entries, market = work.entries, setting.market
    options = {"method": stage.method, "stage": stage}
    digital = np.asarray(entries.terms.digital)
    if not (market.needs_quadrature() or entries.terms.continuous):
        # One program then serves calls and digitals.
        entries = entries._replace(terms=evolve(entries.terms, digital=False))
    reduced = _reduce(setting.quantity, market, entries, digital, work.count, **options)
    found = jax.device_get(_sample(reduced, entries.tolerance, work.count, setting.key, **options))
    if "delta" in found.results:
        spots = np.size(market.spots) if entries.assets is None else entries.assets.shape[1]
        found.results["delta"] = _take(found.results["delta"], np.s_[:, :spots])
    return found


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
    def pad(x: Array) -> Array:
        return jnp.pad(x, [(0, -len(x) % _SPOTS)] + [(0, 0)] * (x.ndim - 1)) if x.ndim else x

    def one(entry: Entry) -> Prepared:
        job = Job(quantity, method, as_floats(entry.terms), entry.assets)
        reduced, errors = stage.prepare(job, as_floats(market))
        slopes, errors = jax.tree.map(pad, (reduced.slopes, errors))
        return Prepared(reduced._replace(slopes=slopes, digital=digital), errors)

    return side_by_side.stack(one, (entries,), count)


@compiled("stage")
def _sample(
    reduced: Prepared, aims: Any, count: Array, seeds: Array, *, method: Method, stage: Stage
) -> Attempt:
    def one(prepared: Prepared, aim: Any) -> Attempt:
        return attempt(stage, stage.estimation(prepared, 1.0, None), Draw(seeds), np.True_, aim)

    return side_by_side.stack(one, (reduced, aims), count)


def _take(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], rows)
