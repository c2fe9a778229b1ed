"""Trades brought to a few standard shapes, and stacked into batches of one shape each."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.pytree import evolve
from jaxasian._contracts.contract import Contract
from jaxasian._contracts.padding import select_assets
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import AllGreeks, Pathwise, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_option, checked_terms, default_method
from jaxasian._pricing.jumps import warn_of_jumps
from jaxasian._pricing.stages import Stage, plan_stages, sketch_stage

REPLICATIONS = 16
"""By default all trades have this many, because totals add them up one by one."""
_BATCH, _SKETCHED_BATCH = 16, 64
"""Enough trades to outweigh the cost of a Dask task, and few enough to keep all workers busy."""
_ASSET_COUNTS = 1, 2, 4, 12, 36, 108, 324
"""A trade's own assets are rounded up to one of these, since each count is a compilation."""


class Trade(NamedTuple):
    """One trade in NumPy, or several that are stacked along a first axis.

    Attributes:
        place: Where it stands in the book.
        terms: Its terms on its own assets.
        assets: The indices of those assets, or None if it is priced on all of them.
        digital: Whether it is a digital, even if `terms` are those of the call.
        tolerance: Its `atol` and its `rtol`.
    """

    place: Any
    terms: Any
    assets: Any
    digital: Any
    tolerance: Any


class Batch(NamedTuple):
    """Stacked `trades` that share their `stages`, which aim at a tolerance if `tolerant`."""

    stages: tuple[Stage, ...]
    tolerant: bool
    trades: Trade


class Sorter:
    """Collects trades by their shape, which depends on nothing else in the book."""

    def __init__(self, market: Market, method: Method | None, quantity: Quantity) -> None:
        self._market, self._method, self._quantity = market, method, quantity
        self._groups: dict[Any, list[list[Any]]] = defaultdict(list)
        self._plans: dict[Any, tuple[Stage, ...]] = {}

    def add(self, place: int, option: Contract, tolerance: np.ndarray) -> None:
        """File a trade, or raise if it cannot be priced. A tolerance that is NaN is not given."""
        market, tolerant = self._market, not np.isnan(tolerance).all()
        if isinstance(option, ValueError):  # It stands for a row of a file that was not readable.
            raise ValueError(*option.args)
        option = checked_option(option, market)
        terms, assets = checked_terms(option, market), None
        if isinstance(self._quantity, Pathwise | AllGreeks):
            warn_of_jumps(terms, market)
        digital = option.kind.startswith("digital")
        if market.splits_by_asset():
            terms, assets = select_assets(terms, _ASSET_COUNTS)
        kind = type(terms.underlying), tolerant
        if kind not in self._plans:
            self._plans[kind] = self._plan(option, terms, tolerant)
        stages = self._plans[kind]
        terms = stages[0].padded(terms, market)
        if stages[0].shortcut and not (market.needs_quadrature() or terms.continuous):
            terms = evolve(terms, digital=False)  # One sketch serves calls and digitals.
        leaves, structure = jax.tree.flatten(
            Trade(place, terms, assets, digital, np.fmax(tolerance, 0))
        )
        leaves = list(map(np.asarray, leaves))
        self._groups[stages, tolerant, structure, *(x.shape for x in leaves)].append(leaves)

    def batches(self) -> list[Batch]:
        """Stack the trades of each shape. Shapes take turns, so that several compile at once."""
        turns = defaultdict(list)
        for (stages, tolerant, structure, *_), rows in self._groups.items():
            size = batch_size(stages[0])
            for turn, start in enumerate(range(0, len(rows), size)):
                columns = map(np.stack, zip(*rows[start : start + size], strict=True))
                turns[turn].append(Batch(stages, tolerant, jax.tree.unflatten(structure, columns)))
        return [batch for turn in turns.values() for batch in turn]

    def _plan(self, option: Contract, terms: Any, tolerant: bool) -> tuple[Stage, ...]:
        market, quantity, by_default = self._market, self._quantity, self._method is None
        method = self._method or default_method(option, market, Pathwise()).resized(
            replications=REPLICATIONS
        )
        if not tolerant:
            return (Stage(method),)
        plan = plan_stages(method, market, terms, None, by_default=by_default)
        if plan[0].shortcut:  # Quadrature would be one more program, and sketches give no gammas.
            plan = [sketch_stage(plan[0].method)][isinstance(quantity, AllGreeks) :] + plan[1:]
        return tuple(plan)


def batch_size(stage: Stage) -> int:
    """The number of trades that a stage's program has room for."""
    return _SKETCHED_BATCH if stage.shortcut else _BATCH
