"""Running one quantity over all trades of a book, and adding up the position."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, require_type
from jaxasian._base.labels import NamedList, matching_order, meaningful, split, split_items
from jaxasian._base.names import Names
from jaxasian._base.pytree import is_traced
from jaxasian._books import runners
from jaxasian._books.tasks import Outcome, Task
from jaxasian._books.trades import Sorter
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.strip import Strip
from jaxasian._estimators.markets import REPLICATIONS
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import check_market
from jaxasian._pricing.batches import Setting
from jaxasian._pricing.stages import are_finite
from jaxasian._results.estimate import Estimate, without_samples
from jaxasian._results.greeks import NAMES
from jaxasian._results.sums import Sum
from jaxasian._samplers.sampler import require_key, seeds_from

NOT_FINITE = "the price or a Greek is not finite"
UNTRACEABLE = "a book cannot be traced: under jit or grad, vmap price instead"
_MOST_SAMPLES = 20_000_000
"""The trades' replications of a quantity are kept only up to this many numbers."""


class Holdings(NamedTuple):
    """The contracts of a book, with their names, quantities and tolerances in the same order."""

    options: list[Payoff]
    names: Names | None
    quantities: np.ndarray
    tolerances: np.ndarray
    """Each trade's `atol` and `rtol`, with NaN for one that is not given."""

    @classmethod
    def read(
        cls,
        options: Iterable[Payoff] | Strip,
        quantities: Numbers | None,
        atol: Numbers | None = None,
        rtol: Numbers | None = None,
    ) -> "Holdings":
        """Match labelled inputs by label. The trades take their names from any of them."""
        if isinstance(options, Strip):
            if quantities is not None:
                raise ValueError("quantities is given for the parts of a Strip, which has its own")
            parts, quantities = options.options, options.quantities
            options = NamedList(parts, options.names or range(len(parts)))
        contracts, names = split_items(options)
        given = {"quantities": quantities, "atol": atol, "rtol": rtol}
        if is_traced(given):
            raise ValueError(UNTRACEABLE)
        columns, source = [], "options"
        for name, numbers in given.items():
            held = name == "quantities"
            found = split(name, (1.0 if held else np.nan) if numbers is None else numbers)
            found = found.take(matching_order(name, found.labels(0), source, names), 0)
            if not meaningful(names) and meaningful(found.labels(0)):
                source, names = name, found.labels(0)
            values = found.values if held else _none_as_nan(found.values)
            as_array(
                name, values, *([1] if held and numbers is not None else [0, 1]), allow_empty=True
            )
            values = np.asarray(values, np.float64)
            if values.ndim and len(values) != len(contracts):
                raise ValueError(
                    f"{name} has {len(values)} entries: give one for each of {len(contracts)}"
                )
            usable = ~(values < 0) & ~np.isinf(values)
            tolerable = Check(usable, name, values, "give a positive tolerance")
            enforce([finite(name, values) if held else tolerable])
            columns.append(np.broadcast_to(values, len(contracts)))
        return cls(contracts, meaningful(names), columns[0], np.column_stack(columns[1:]))


def as_book(options: Iterable[Payoff] | Payoff) -> Any:
    """Make a book of one out of a single contract."""
    return [options] if isinstance(options, Payoff) else options


def _none_as_nan(values: Any) -> Any:
    return [np.nan if x is None else x for x in values] if np.ndim(values) == 1 else values


class PositionValue(NamedTuple):
    """Each quantity by name, for one unit of each trade and for the position, and the failures."""

    trades: dict[str, Estimate]
    totals: dict[str, Estimate]
    errors: dict[int, str]


def value_position(
    holdings: Holdings,
    market: Market,
    quantity: Quantity,
    shapes: Mapping[str, tuple[int, ...]],
    method: Method | None,
    key: Array,
    client: Any,
    progress: Callable[[int], None] | None,
) -> PositionValue:
    """Estimate a quantity, whose parts have these `shapes` on the whole market, for every trade."""
    position = Position(holdings, market, quantity, method, key)
    return position.value(quantity, shapes, client, progress)


class Position:
    """Holdings that have been sorted into batches, for any quantities of one kind."""

    def __init__(
        self, holdings: Holdings, market: Market, kind: Quantity, method: Method | None, key: Array
    ) -> None:
        check_arguments(market, method, key)
        self._unpriceable, sorter = {}, Sorter(market, method, kind)
        for place, (option, tolerance) in enumerate(
            zip(holdings.options, holdings.tolerances.tolist(), strict=True)
        ):
            try:
                sorter.add(place, option, tolerance)
            except ValueError as error:
                self._unpriceable[place] = str(error)
        self._held, self._booked = holdings.quantities, sorter.batches()
        seeds = seeds_from(key, method.replications if method else REPLICATIONS)
        self._market, self._seeds = jax.device_get((without_names(market), seeds))

    def value(
        self,
        quantity: Quantity,
        shapes: Mapping[str, tuple[int, ...]],
        client: Any,
        progress: Callable[[int], None] | None,
    ) -> PositionValue:
        """Estimate a quantity for every trade, and add up those that do not fail."""
        outcomes, errors = self._run(quantity, client, progress or (lambda _: None))
        failed, count = np.isin(np.arange(len(self._held)), list(errors)), len(self._seeds)
        ledgers = {x: _Ledger(self._held, failed, shape, count) for x, shape in shapes.items()}
        for number, (places, numbers, batch) in enumerate(self._booked):
            if not isinstance(outcome := outcomes.pop(number), str):
                good, rows = ~failed[places], (places, numbers, batch.entries.assets, outcome)
                places, numbers, assets, outcome = jax.tree.map(lambda x, good=good: x[good], rows)
                for name, ledger in ledgers.items():
                    own = outcome[name] if isinstance(outcome, dict) else outcome
                    ledger.enter(places, numbers, assets if name in NAMES else None, own)
        return PositionValue(
            {name: ledger.trades() for name, ledger in ledgers.items()},
            {name: ledger.total() for name, ledger in ledgers.items()},
            dict(sorted(errors.items())),
        )

    def _run(
        self, quantity: Quantity, client: Any, report: Callable[[int], None]
    ) -> tuple[dict[int, Outcome], dict[int, str]]:
        """The outcome of each batch by its number, and the reason of each trade that has failed."""
        booked, outcomes, errors = self._booked, {}, dict(self._unpriceable)
        report(len(errors))
        float64 = jax.numpy.result_type(float) == np.float64
        task = Task(Setting(self._market, jax.device_get(quantity), self._seeds), float64)
        left = Counter(place for x in booked for place in x.places.tolist())
        for number, outcome in runners.run(task, [x.batch for x in booked], client):
            outcomes[number], places = outcome, booked[number].places
            left.subtract(places.tolist())
            report(sum(not left[place] for place in set(places.tolist())))
            if isinstance(outcome, str):
                errors |= dict.fromkeys(places.tolist(), outcome)
            else:
                errors |= dict.fromkeys(places[~are_finite(outcome)].tolist(), NOT_FINITE)
        return outcomes, errors


def check_arguments(market: Market, method: Method | None, key: Array) -> None:
    """Raise unless a book can be priced with these."""
    if is_traced((market, key)):
        raise ValueError(UNTRACEABLE)
    require_key(key)
    check_market(market, np.zeros(1))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")


class _Ledger:
    """One quantity of every trade on the whole market, and its sum over the position."""

    def __init__(
        self, held: np.ndarray, failed: np.ndarray, shape: tuple[int, ...], replications: int
    ) -> None:
        kept = len(shape) < 2 or len(held) * math.prod(shape) * replications <= _MOST_SAMPLES
        self._held, self._failed = held, failed
        self._trades = Sum.zeros((len(held), *shape), replications if kept else None)
        self._total = Sum.zeros((1, *shape), replications)

    def enter(
        self, places: np.ndarray, numbers: np.ndarray, assets: np.ndarray | None, rows: Estimate
    ) -> None:
        """Add the results of some payments, which may be on their own `assets` alone."""
        row, *cells = np.indices(rows.value.shape, sparse=True)
        cells = cells if assets is None else [assets[row, x] for x in cells]
        own = without_samples(rows) if self._trades.samples is None else rows
        self._trades.add_at((places[row], *cells), Sum.of(own, numbers[row]))
        whole = np.zeros(rows.value.shape, int), *cells
        self._total.add_at(whole, Sum.of(rows, (numbers * self._held[places])[row]))

    def trades(self) -> Estimate:
        for table in filter(lambda x: x is not None, self._trades[:3]):
            table[self._failed] = np.nan
        return jax.device_put(self._trades.estimate())

    def total(self) -> Estimate:
        total = jax.tree.map(lambda x: x[0], self._total)
        return jax.device_put(total._replace(failures=total.failures.sum()).estimate())
