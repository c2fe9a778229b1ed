"""Seeing early exercise in a file's prices, and taking it out of them."""

import numpy as np

from jaxasian._files.quotes import early_exercise
from jaxasian._files.quotes.columns import Quoted
from jaxasian._files.quotes.forwards import Given, Levels, Reading
from jaxasian._files.quotes.readings import near_the_money

_MOST_ROUNDS = 20
"""Forwards and early-exercise premiums are found in turn, at most so many times."""
_SETTLED = 3e-5
"""That ends sooner once no forward moves by this share of itself."""
_FEWEST_PAIRS = 5
"""It takes so many strikes to see that parity is bent."""
_LEAST_PREMIUM = 2e-4
"""A smaller share of the forward moves no volatility by much."""


def as_european(given: Given, reading: Reading, prices: Quoted) -> tuple[Levels, Quoted, str]:
    """Find the levels and the prices of European options, and a sentence that says so."""
    sheet, known = given.table.sheet, given.known
    if not (given.trusted or known.carry or known.curve or known.dividends):
        raise sheet.fault("the value of early exercise depends on the interest rate: give rate")
    if not (given.spot or (given.forwards > 0).any()):
        raise sheet.fault(
            "the value of early exercise depends on the spot: give spot or, for options on "
            "futures, a market or a column 'forward'"
        )
    given, styles = given._replace(trusted=True), given.table.cells("style")
    chosen = np.array([not cell.startswith(("E", "e")) for cell in styles])

    def premiums(levels: Levels, wanted: np.ndarray) -> np.ndarray:
        spots = levels.forwards if given.spot is None else np.full(len(wanted), given.spot)
        parts = given.times, given.sides, levels.strikes, spots, levels.forwards, levels.discounts
        money = levels.forwards * levels.discounts / levels.units
        found = np.where(chosen, np.nan, 0)
        own = wanted & chosen & (given.times > 0)
        options = early_exercise.Options(*parts).where(own)
        found[own] = early_exercise.premiums(options, (prices.mid * money)[own], known.cash)
        return found / money

    levels = given.levels(reading, prices.mid)
    paired = np.where(given.has_twin_with(prices.mid), prices.mid, np.nan)
    near = near_the_money(given, levels, paired)
    for _ in range(_MOST_ROUNDS * bool((near & np.isnan(given.forwards)).any())):
        before, levels = levels, given.levels(reading, prices.mid - premiums(levels, near))
        if np.nanmax(abs(np.log(levels.forwards / before.forwards))) < _SETTLED:
            break
    # An option deep in the money gives way to its twin, so its premium is not needed.
    outside = given.sides * (levels.strikes - at_the_money(given, levels)) >= 0
    early = premiums(levels, near | np.isnan(paired) | outside)
    note = (
        f"Early exercise of {'the stock' if given.spot else 'futures'} is taken out of the prices."
    )
    return levels, Quoted(*(x - early for x in prices)), note


def at_the_money(given: Given, levels: Levels) -> np.ndarray | float:
    """The strike above which a call has less value in early exercise than its put."""
    return given.spot or levels.forwards


def shows_early_exercise(
    given: Given, levels: Levels, bounds: tuple[np.ndarray, np.ndarray]
) -> bool:
    """Whether options deep in the money cost more than parity allows, within their `bounds`."""
    (low, high), depths = bounds, -given.sides * levels.k
    parity = -given.sides * np.expm1(levels.k)
    excess = (low - high[given.twins]) / levels.units - parity
    residuals = given.gaps((low + high) / 2) / levels.units - parity
    # Early exercise is worth most at the longest expiry.
    times, counts = np.unique(given.times[np.isfinite(residuals)], return_counts=True)
    if not (counts >= _FEWEST_PAIRS).any():
        return False
    own = (given.times == times[counts >= _FEWEST_PAIRS][-1]) & (given.twins >= 0)
    calls, puts = (np.flatnonzero(own & np.isfinite(excess) & (given.sides == x)) for x in (1, -1))
    noise = np.median(abs(np.diff(residuals[calls[np.argsort(depths[calls])]], 2)))

    def are_dear(options: np.ndarray) -> bool:
        deepest = options[np.argsort(-depths[options])[: max(2, len(options) // 5)]]
        # An excess that is as large at the money only shows a wrong forward.
        central = np.median(excess[options[np.argsort(abs(depths[options]))[:3]]])
        dear = (depths > 0) & (excess - max(central, 0) > max(2 * noise, _LEAST_PREMIUM))
        return bool(2 * dear[deepest].sum() > len(deepest))

    return are_dear(calls) or are_dear(puts)
