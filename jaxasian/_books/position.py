"""Running one quantity over all trades of a book, and adding up the position."""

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
from jaxasian._books.tasks import Setting
from jaxasian._books.trades import Entry, Sorter
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.strip import Strip
from jaxasian._estimators.markets import REPLICATIONS
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import check_market
from jaxasian._results.estimate import Estimate, sampling_error
from jaxasian._results.greeks import NAMES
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
    if is_traced((market, key)):
        raise ValueError(UNTRACEABLE)
    require_key(key)
    check_market(market, np.zeros(1))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    errors, sorter = {}, Sorter(market, method, quantity)
    for place, (option, tolerance) in enumerate(
        zip(holdings.options, holdings.tolerances.tolist(), strict=True)
    ):
        try:
            sorter.add(place, option, tolerance)
        except ValueError as error:
            errors[place] = str(error)
    report = progress or (lambda _: None)
    report(len(errors))

    count = method.replications if method else REPLICATIONS
    float64 = jax.numpy.result_type(float) == np.float64
    plain, quantity, seeds = jax.device_get(
        (without_names(market), quantity, seeds_from(key, count))
    )
    setting = Setting(plain, quantity, seeds, float64)
    batches, outcomes = sorter.batches(), {}
    left = Counter(place for batch in batches for place in batch.entries.place.tolist())
    for number, outcome in runners.run(setting, batches, client):
        outcomes[number], places = outcome, batches[number].entries.place
        left.subtract(places.tolist())
        report(sum(not left[place] for place in set(places.tolist())))
        if isinstance(outcome, str):
            errors |= dict.fromkeys(places.tolist(), outcome)
        else:
            cells = np.hstack(
                [(x.value + x.stderr).reshape(len(places), -1) for x in outcome.values()]
            )
            errors |= dict.fromkeys(places[~np.isfinite(cells).all(axis=1)].tolist(), NOT_FINITE)

    failed = np.isin(np.arange(len(holdings.options)), list(errors))
    ledgers = {x: _Ledger(holdings.quantities, failed, shape, count) for x, shape in shapes.items()}
    for number, (*_, entries) in enumerate(batches):
        if not isinstance(outcome := outcomes.pop(number), str):
            good = ~failed[entries.place]
            entries, outcome = jax.tree.map(
                lambda x, good=good: x[good], (entries._replace(terms=None), outcome)
            )
            for name, rows in outcome.items():
                ledgers[name].enter(entries, rows, by_asset=name in NAMES)
    return PositionValue(
        {name: ledger.trades() for name, ledger in ledgers.items()},
        {name: ledger.total() for name, ledger in ledgers.items()},
        dict(sorted(errors.items())),
    )


class _Ledger:
    """One quantity of every trade on the whole market, and its sum over the position."""

    def __init__(
        self, held: np.ndarray, failed: np.ndarray, shape: tuple[int, ...], replications: int
    ) -> None:
        self._held, self._value = held, np.zeros((len(held), *shape))
        self._value[failed] = np.nan
        self._stderr, self._converged = self._value.copy(), np.isfinite(self._value)
        kept = len(shape) < 2 or self._value.size * replications <= _MOST_SAMPLES
        self._samples = np.repeat(self._value[..., None], replications, -1) if kept else None
        self._all_converged = True
        self._sums, self._floors = np.zeros((*shape, replications)), np.zeros(shape)

    def enter(self, entries: Entry, rows: Estimate, *, by_asset: bool) -> None:
        """Add the results of some payments, which may be on their own assets alone."""
        row, *cells = np.indices(rows.value.shape, sparse=True)
        if by_asset and entries.assets is not None:
            cells = [entries.assets[row, x] for x in cells]
        own, number = (entries.place[row], *cells), entries.number[row]
        np.add.at(self._value, own, number * rows.value)
        np.add.at(self._stderr, own, abs(number) * rows.stderr)
        np.logical_and.at(self._converged, own, rows.converged)
        if self._samples is not None:
            np.add.at(self._samples, own, number[..., None] * rows.samples)
        self._all_converged &= bool(np.all(rows.converged))
        held, whole = number * self._held[own[0]], (np.zeros(rows.value.shape, int), *cells)
        np.add.at(self._sums[None], whole, held[..., None] * rows.samples)
        # The floors are biases rather than noise, so they cannot be trusted to cancel.
        np.add.at(self._floors[None], whole, abs(held) * rows.floor())

    def trades(self) -> Estimate:
        return Estimate(
            *jax.device_put((self._value, self._stderr, self._converged, self._samples))
        )

    def total(self) -> Estimate:
        first = self._sums[..., :1]
        value = first[..., 0] + (self._sums - first).mean(axis=-1)
        stderr = np.hypot(sampling_error(self._sums), self._floors)
        converged = np.isfinite(value) & self._all_converged
        return Estimate(*jax.device_put((value, stderr, converged, self._sums)))
