"""Choosing among the ways to read a file's prices, by which of them agrees with itself.

Under the right reading, a price gives about the volatility of its twin, or of the file, or at least
of its neighbours. Under a wrong unit, forward or discounting it does not.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxasian._files.quotes import black
from jaxasian._files.quotes.columns import Quoted
from jaxasian._files.quotes.forwards import Given, Levels, Reading
from jaxasian._files.quotes.parity import PAIRS
from jaxasian._files.text import FileError

_CLEARLY = 3.0
"""A rarer reading must agree so many times better than a commoner one."""
_AGREES = 1e-3
"""Volatilities that differ by less than this share leave nothing to explain."""
UNRELATED = 1.0
"""No convention of days, rates or forwards makes the logarithms of two differ by this much."""
_IDLE = 0.002
"""A price within this share of its intrinsic value is all rounding."""
_SMILE = 0.1
"""Neighbours differ by about this share in any case, so a closer likeness proves nothing."""
PLACEHOLDER = 1e-3
"""Vendors write a volatility below this where they have none."""


class Choice(NamedTuple):
    """A reading, what follows from it, and the typical share by which its volatilities disagree."""

    reading: Reading
    levels: Levels
    misfit: float


def choose(given: Given, prices: Quoted, vols: np.ndarray, *, american: bool) -> Choice:
    """Find the commonest reading that no rarer one clearly beats."""
    best: Choice | None = None
    faults = []
    for place, reading in enumerate(_candidates(given, prices.mid, american)):
        try:
            found = _judged(given, reading, prices, vols)
        except FileError as error:
            faults.append(error)
            continue
        if place == 0 or _CLEARLY * found.misfit < min(best.misfit if best else np.inf, UNRELATED):
            best = found
        if best and best.misfit < _AGREES:
            break
    if best is None:
        raise faults[0]
    return best


def rate_by_parity(given: Given, choice: Choice, prices: Quoted, vols: np.ndarray) -> float | None:
    """Find the rate that parity implies, if it agrees clearly better than one that was given."""
    if not given.trusted or choice.misfit < _CLEARLY * _AGREES:
        return None
    _, levels, misfit = _judged(given._replace(trusted=False), choice.reading, prices, vols)
    last = np.nanargmax(given.times)
    rate = -np.log(levels.discounts[last]) / given.times[last]
    return rate if _CLEARLY * misfit < choice.misfit else None


def implied_vols(given: Given, levels: Levels, prices: np.ndarray) -> np.ndarray:
    """The volatility that each price gives, or NaN."""
    deviations = black.implied_deviations(levels.k, given.sides, prices / levels.units)
    return deviations / np.sqrt(given.times)


def near_the_money(given: Given, levels: Levels, prices: np.ndarray) -> np.ndarray:
    """Mark the nearest `PAIRS` of each expiry's quotes that have a price."""
    distances = np.where((prices > 0) & (given.times > 0), abs(levels.k), np.nan)
    order = np.lexsort((distances, given.times))
    times, ranks = given.times[order], np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(times, times)
    return (ranks < PAIRS) & np.isfinite(distances)


def _candidates(given: Given, prices: np.ndarray, american: bool) -> Iterator[Reading]:
    """List the readings that the file could tell apart, commonest first."""
    if not (prices > 0).any():
        yield Reading()
        return
    pairs = np.isfinite(given.gaps(prices))
    # Stale trades and early exercise bend parity, and must not pass for anything else.
    firm = not american and given.tick > 0
    forwards = firm and (pairs & (given.forwards > 0)).sum() > 2
    for by_parity, discounted in itertools.product([False, True][: 1 + forwards], [True, False]):
        if discounted or (firm and given.trusted):
            yield Reading(discounted=discounted, by_parity=by_parity)
    if not (given.in_thousandths or given.known.forwards):
        yield Reading(thousandths=True)
    yield from (Reading(per_forward=True, discounted=x) for x in (False, True))


def _judged(given: Given, reading: Reading, quoted: Quoted, vols: np.ndarray) -> Choice:
    """Measure how far volatilities differ, beyond what the bids and asks of their prices allow."""
    levels, prices = given.levels(reading, quoted.mid), quoted.mid
    # A price that is all but its intrinsic value says nothing of a volatility.
    idle = abs(prices / levels.units / black.intrinsic_values(levels.k, given.sides) - 1) < _IDLE
    prices = np.where(idle, np.nan, prices)
    if not (near := near_the_money(given, levels, prices)).any():
        return Choice(reading, levels, 0.0)
    implied, highest = (
        implied_vols(given, levels, np.where(near | near[given.twins], x, np.nan))
        for x in (prices, prices + quoted.spreads() / 2)
    )
    slack = np.nan_to_num(np.log(highest / implied))
    usual = np.full(len(near), np.nan)
    for time in np.unique(given.times[near]):
        own = given.times == time
        if (found := own & near & (implied > 0)).any():
            usual[own] = np.median(implied[found])
    # Prices in too small a unit also put every option far from the money.
    remote = (abs(levels.k) / (implied * np.sqrt(given.times)) - 2) / 5
    misfits = np.maximum(np.maximum(abs(np.log(implied / usual)), remote), _SMILE)
    misfits = np.where(vols > PLACEHOLDER, abs(np.log(implied / vols)) - slack, misfits)
    gaps = abs(np.log(implied / implied[given.twins])) - np.maximum(slack, slack[given.twins])
    misfits = np.maximum(np.where(given.has_twin_with(prices), gaps, misfits), 0.0)
    return Choice(reading, levels, float(np.median(np.where(misfits >= 0, misfits, np.inf)[near])))
