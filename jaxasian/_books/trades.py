"""Trades brought to a few standard shapes, and stacked into batches of one shape each."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._contracts.padding import select_assets, table_shape
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Quantity
from jaxasian._estimators.shared.estimator import GROUP
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.driver import Tolerance
from jaxasian._pricing.jumps import warn_of_jumps
from jaxasian._pricing.stages import (
    CommonStage,
    FormulaStage,
    ReducedStage,
    Stage,
    plan_stages,
    regular_first,
    usual_stages,
)
from jaxasian._problems.grid import common_horizon

_BATCH, _REDUCED_BATCH, _FORMULA_BATCH = 16, 64, 256
"""Enough trades to outweigh the cost of a Dask task, and few enough to keep all workers busy."""
_POOL, _POOL_PAIRS = 512, 2**14
"""A pool holds at most so many assets of all its payments, and so many of their pairs."""
_ASSET_COUNTS = 1, 2, 4, 12, 36, 108, 324
"""A trade's own assets are rounded up to one of these, since each count is a compilation."""


class Entry(NamedTuple):
    """One payment of a trade in NumPy, or several that are stacked along a first axis.

    Attributes:
        place: Where the trade stands in the book.
        number: How many times the payment counts in it.
        terms: The payment's terms on its own assets.
        assets: The indices of those assets, or None if it is priced on all of them.
        tolerance: Its `atol` and its `rtol`.
    """

    place: Any
    number: Any
    terms: Any
    assets: Any
    tolerance: Any


class Batch(NamedTuple):
    """Stacked `entries` that share their `stages`, which aim at a tolerance if `tolerant`."""

    stages: tuple[Stage, ...]
    tolerant: bool
    entries: Entry


class Sorter:
    """Collects payments by their shape, which depends on nothing else in the book."""

    def __init__(self, market: Market, method: Method | None, quantity: Quantity) -> None:
        self._market, self._method, self._quantity = market, method, quantity
        self._groups: dict[Any, tuple[tuple[Stage, ...], bool, Any, list[Any]]] = {}
        self._splits = market.splits_by_asset()
        self._plans: dict[Any, tuple[Job, tuple[Stage, ...]]] = {}

    def add(self, place: int, option: Payoff, tolerance: list[float]) -> None:
        """File a trade, or raise if it cannot be priced. A tolerance that is NaN is not given."""
        market, tolerant = self._market, not all(map(math.isnan, tolerance))
        if isinstance(option, ValueError):  # It stands for a row of a file that was not readable.
            raise ValueError(*option.args)
        numbers, payments = zip(*checked_payoff(option, market).payments(), strict=True)
        share = Tolerance(*(x if x > 0 else 0.0 for x in tolerance)).shared_by(numbers)[:2]
        parts = [checked_terms(x, market) for x in payments]
        for number, terms in zip(numbers, parts, strict=True):
            if not isinstance(self._quantity, Profits):
                warn_of_jumps(terms, market)
            own, assets = self._on_own_assets(terms)
            job, stages = self._plan(own, tolerant)
            if job.terms.linear != terms.linear:
                own, assets = self._on_own_assets(terms.contingent())
            entry = Entry(place, number, stages[0].padded(own, market), assets, np.array(share))
            leaves, structure = jax.tree.flatten(entry)
            kind = id(stages), structure, *[getattr(x, "shape", ()) for x in leaves]
            if isinstance(stages[0], CommonStage):
                kind += common_horizon(terms.times[-1]), *assets  # type: ignore[misc]
            self._groups.setdefault(kind, (stages, tolerant, structure, []))[-1].append(leaves)

    def batches(self) -> list[Batch]:
        """Stack the payments of each shape. Shapes take turns, so that several compile at once."""
        turns = defaultdict(list)
        for stages, tolerant, structure, rows in self._groups.values():
            size = batch_size(stages[0], jax.tree.unflatten(structure, rows[0]))
            for turn, start in enumerate(range(0, len(rows), size)):
                columns = map(np.array, zip(*rows[start : start + size], strict=True))
                turns[turn].append(Batch(stages, tolerant, jax.tree.unflatten(structure, columns)))
        return [batch for turn in turns.values() for batch in turn]

    def _on_own_assets(self, terms: Terms) -> tuple[Terms, np.ndarray | None]:
        return select_assets(terms, _ASSET_COUNTS) if self._splits else (terms, None)

    def _plan(self, terms: Terms, tolerant: bool) -> tuple[Job, tuple[Stage, ...]]:
        """The job and the stages of the first payment of this kind."""
        single = not isinstance(terms.underlying, Custom) and table_shape(terms)[1] == 1
        european = single and len(terms.times) == 1
        kind = type(terms.underlying), terms.linear, terms.digital, single, european, tolerant
        if kind not in self._plans:
            market, given = self._market, self._method
            job = job_of(self._quantity, given, terms, market, summed=True)
            stages = usual_stages(job, market, by_default=given is None, alone=False)
            if tolerant:
                stages = plan_stages(job, market, None, by_default=given is None, alone=False)
            self._plans[kind] = job, tuple(regular_first(stages, job.quantity))
        return self._plans[kind]


def batch_size(stage: Stage, entries: Entry) -> int:
    """The number of such payments that a stage's program has room for."""
    if isinstance(stage, CommonStage):
        assets = entries.assets.shape[-1]
        return max(1, min(_POOL // assets, _POOL_PAIRS // assets**2) // GROUP) * GROUP
    if isinstance(stage, FormulaStage):
        return _FORMULA_BATCH
    return _REDUCED_BATCH if isinstance(stage, ReducedStage) else _BATCH
