"""The prices at the fixings between two days, as they turned out and as if nothing had moved."""

import functools
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxasian._base.checks import as_labelled
from jaxasian._base.labels import Labelled, matching_order
from jaxasian._contracts.ageing import KnownFixings
from jaxasian._contracts.knock_out import SAME_TIME
from jaxasian._contracts.paid_history import paid_periods
from jaxasian._markets.market import Market
from jaxasian._markets.next_day import aged, prices_today


class UnmovedPrices:
    """The prices of the earlier day's market, after only its rolls and its cash dividends."""

    def __init__(self, market: Market, elapsed: float) -> None:
        self._at = functools.cache(lambda t: prices_today(aged(market, max(t + elapsed, 0.0))))

    def __call__(self, times: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
        return np.array(list(map(self._at, times.tolist()))) if otherwise is None else otherwise


class ActualPrices:
    """One trade's prices, each from the first of the `sources` that has it.

    A fixing on either day that none has is that day's spot, as it is for a price. One that lies
    between the days can only be guessed.
    """

    def __init__(
        self, sources: Iterable[KnownFixings], elapsed: float, first: np.ndarray, last: np.ndarray
    ) -> None:
        self._sources, self._elapsed, self._ends = list(sources), elapsed, (first, last)
        self.guessed: set[float] = set()

    def __call__(self, times: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
        table = np.full((len(times), len(self._ends[0])), np.nan)
        # A barrier may watch an asset whose fixings are held by an option that does not use it.
        for strict in True, False:
            for known in self._sources:
                same = abs(times[:, None] - known.times) < 2 * SAME_TIME
                if same.any():
                    prices = np.where(known.used | (not strict), known.prices, np.nan)
                    missing = np.isnan(table) & same.any(axis=1, keepdims=True)
                    table = np.where(missing, prices[same.argmax(axis=1)], table)
        if otherwise is None:
            earlier = (times < SAME_TIME - self._elapsed) & (times < 0)
            otherwise = np.where(earlier[:, None], *self._ends)
            self.guessed.update(times[np.isnan(table).any(axis=1) & ~earlier & (times < 0)])
        return np.where(np.isnan(table), otherwise, table)


def read_fixings(given: Any, market: Market) -> KnownFixings:
    """Read a dictionary or a pandas frame that has a row of prices for each time."""
    if isinstance(given, Mapping):
        times, table = list(given), as_labelled("fixings", list(given.values()), 1, 2)
    else:
        table = as_labelled("fixings", given, 1, 2)
        times = list(table.labels(0) or ())
    if not times or not all(isinstance(x, numbers.Real) and x <= 0 for x in times):
        raise ValueError(
            "fixings needs a row for each time, in years from the later day, such as -0.01"
        )
    return KnownFixings(np.array(times, float), _in_order(table, market))


def of_paid_periods(option: Any, market: Market) -> Iterator[KnownFixings]:
    """Yield the fixings that strips have kept of the periods that they have dropped."""
    for paid in paid_periods(option):
        if paid.times:
            table = Labelled(np.array(paid.prices), (None, paid.assets))
            yield KnownFixings(np.array(paid.times), _in_order(table, market))


def _in_order(table: Labelled, market: Market) -> np.ndarray:
    if np.ndim(table.values) == 2:
        order = matching_order("fixings", table.labels(1), "the market", market.asset_labels())
        table = table.take(order, 1)
    prices = np.reshape(table.values, (len(table.values), -1))
    if prices.shape[1] != market.assets:
        raise ValueError(f"fixings needs a price for each of {market.assets} assets at each time")
    return np.asarray(prices)
