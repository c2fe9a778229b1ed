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
from jaxasian._estimators.markets import has_fourier_formula, job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.batches import Batch, Entry, room_for
from jaxasian._pricing.jumps import warn_of_jumps
from jaxasian._pricing.routes import regular_first, stages_for, timeline_job, timelines
from jaxasian._pricing.stages import CommonStage, Request, Stage, TimelineStage
from jaxasian._pricing.tolerance import Tolerance
from jaxasian._problems.grid import common_horizon

_ASSET_COUNTS = 1, 2, 4, 12, 36, 108, 324
"""A trade's own assets are rounded up to one of these, since each count is a compilation."""


class Booked(NamedTuple):
    """A `batch` of payments, the `places` of their trades, and the `numbers` that they count."""

    places: np.ndarray
    numbers: np.ndarray
    batch: Batch


class Sorter:
    """Collects payments by their shape, which depends on nothing else in the book."""

    def __init__(self, market: Market, method: Method | None, quantity: Quantity) -> None:
        self._market, self._method, self._quantity = market, method, quantity
        self._groups: dict[Any, tuple[tuple[Stage, ...], Any, list[Any]]] = {}
        # Two assets that take steps are simulated together, so that one pool serves all trades.
        self._splits = market.splits_by_asset()
        self._counts = (2,) if market.takes_steps() and market.assets == 2 else _ASSET_COUNTS
        self._plans: dict[Any, tuple[Job, tuple[Stage, ...]]] = {}

    def add(self, place: int, option: Payoff, tolerance: list[float]) -> None:
        """File a trade, or raise if it cannot be priced. A tolerance that is NaN is not given."""
        market, tolerant = self._market, not all(map(math.isnan, tolerance))
        if isinstance(option, ValueError):  # It stands for a row of a file that was not readable.
            raise ValueError(*option.args)
        numbers, payments = zip(*checked_payoff(option, market).payments(), strict=True)
        parts = [checked_terms(x, market) for x in payments]
        for terms in [] if isinstance(self._quantity, Price | Profits) else parts:
            warn_of_jumps(terms, market)
        groups, rest = timelines(parts, self._quantity, self._method, market, alone=False)
        jobs = [self._timeline([(numbers[i], parts[i]) for i in x], tolerant) for x in groups]
        jobs += [(numbers[i], *self._payment(parts[i], tolerant)) for i in rest]
        aim = Tolerance(*(x if x > 0 else 0.0 for x in tolerance)).shared_by([x[0] for x in jobs])
        for number, stages, terms, assets in jobs:
            entry = Entry(stages[0].padded(terms, market), assets, aim if tolerant else None)
            leaves, structure = jax.tree.flatten((place, number, entry))
            kind = id(stages), structure, *[getattr(x, "shape", ()) for x in leaves]
            own = None if assets is None else assets.tobytes()
            if isinstance(stages[0], CommonStage):
                kind += common_horizon(terms.times[-1]), own
            elif isinstance(stages[0], TimelineStage):
                kind += terms.times.tobytes(), own
            self._groups.setdefault(kind, (stages, structure, []))[-1].append(leaves)

    def batches(self) -> list[Booked]:
        """Stack the payments of each shape. Shapes take turns, so that several compile at once."""
        turns = defaultdict(list)
        for stages, structure, rows in self._groups.values():
            size = room_for(stages[0], jax.tree.unflatten(structure, rows[0])[2], self._market)
            for turn, start in enumerate(range(0, len(rows), size)):
                columns = map(np.array, zip(*rows[start : start + size], strict=True))
                places, numbers, entries = jax.tree.unflatten(structure, columns)
                turns[turn].append(Booked(places, numbers, Batch(stages, entries, in_book=True)))
        return [booked for turn in turns.values() for booked in turn]

    def _timeline(self, payments: list[tuple[Any, Terms]], tolerant: bool) -> tuple[Any, ...]:
        """The number, the stages, the terms and the assets of payments that share a timeline."""
        numbers, parts = zip(*payments, strict=True)
        own, assets = self._on_own_assets(list(parts), self._counts)
        count = self._market.assets if assets is None else len(assets)
        job = timeline_job(
            list(zip(numbers, own, strict=True)), self._quantity, self._method, count
        )
        return 1.0, self._plan((job.method, tolerant), lambda: job, tolerant)[1], job.terms, assets

    def _payment(self, terms: Terms, tolerant: bool) -> tuple[Any, ...]:
        """The stages, the terms and the assets of a payment that is priced by itself."""
        formula = self._method is None and has_fourier_formula(terms, self._market, self._quantity)
        (own,), assets = self._on_own_assets([terms], _ASSET_COUNTS if formula else self._counts)
        single = not isinstance(own.underlying, Custom) and table_shape(own)[1] == 1
        kind = type(own.underlying), own.linear, own.digital, single, single and len(own.times) == 1
        job, stages = self._plan(
            (kind, tolerant),
            lambda: job_of(self._quantity, self._method, own, self._market, summed=True),
            tolerant,
        )
        return stages, own if job.terms.linear == own.linear else own.contingent(), assets

    def _on_own_assets(
        self, parts: list[Terms], counts: tuple[int, ...]
    ) -> tuple[list[Terms], np.ndarray | None]:
        return select_assets(parts, counts) if self._splits else (parts, None)

    def _plan(self, kind: Any, make_job: Any, tolerant: bool) -> tuple[Job, tuple[Stage, ...]]:
        """The job and the stages of the first payment of this kind."""
        if kind not in self._plans:
            job, by_default = make_job(), self._method is None
            request = Request(job, self._market, by_default, tolerant, alone=False)
            self._plans[kind] = job, regular_first(stages_for(request), job.quantity)
        return self._plans[kind]
