"""The volatilities of a file, once they have been priced back and compared with its prices."""

from typing import NamedTuple

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._files.quotes import american, black, columns, readings
from jaxasian._files.quotes.columns import Quoted
from jaxasian._files.quotes.forwards import SAME_FORWARD, Given, Levels
from jaxasian._files.quotes.parity import RATE_DOUBT
from jaxasian._files.quotes.readings import UNRELATED, Choice, implied_vols
from jaxasian._files.renaming import to_ignore

_SAME_VOL = 0.01
"""Two volatilities agree if they differ by less than this share."""
_ROUGHLY = 0.1
"""Two that differ by less than this share are at least the same kind of number."""
_FAR = 0.25
"""A larger difference in their logarithms more often comes from a wrong date than a convention."""
_FEW = 0.1
"""This share of a vendor's volatilities may miss their prices, as stale ones do."""


class Agreed(NamedTuple):
    """Each quote's levels, its price and its volatility, and sentences on how they were found."""

    levels: Levels
    prices: Quoted
    vols: Quoted
    notes: list[str]


def agreed(given: Given, *, are_american: bool) -> Agreed:
    """Read the prices and the volatilities, and raise if they cannot belong together."""
    prices, vols, notes = columns.prices(given.table), columns.vols(given.table), []
    choice = readings.choose(given, prices, vols.mid, american=are_american)
    levels = choice.levels
    if given.role == "delta" or not (prices.mid > 0).any():
        return Agreed(levels, prices, vols, levels.notes)
    if _mostly_outside(prices):
        prices, vols = prices.without_spreads(), _with_bids_and_asks(given, levels, prices, vols)
        notes.append("Bids and asks are volatilities.")
    _require_agreement(given, choice)
    if are_american:
        levels, prices, note = american.as_european(given, choice.reading, prices)
        notes.append(note)
        if given.tick:  # A vendor may have left early exercise in.
            vols = Quoted(*np.full((3, len(vols.mid)), np.nan))
    else:
        _warn_of_parity(given, choice, prices, vols)
    vols, said = _by_their_prices(given, levels, prices, vols)
    return Agreed(levels, prices, vols, levels.notes + notes + said)


def _warn_of_parity(given: Given, choice: Choice, prices: Quoted, vols: Quoted) -> None:
    path, bounds = given.table.sheet.path, _bounds(given, prices)
    if american.shows_early_exercise(given, choice.levels, bounds):
        warn(
            f"{path}: options deep in the money are dearer than European ones could be, which "
            "shows early exercise or a wrong rate: if they are American, give american=True"
        )
    elif (rate := readings.rate_by_parity(given, choice, prices, vols.mid)) is not None:
        warn(
            f"{path}: the prices of calls and puts defy the rate that is given, and fit one of "
            f"{rate:.2%}: give that rate or, if they are American, american=True"
        )


def _by_their_prices(
    given: Given, levels: Levels, prices: Quoted, vols: Quoted
) -> tuple[Quoted, list[str]]:
    """Take from the prices any volatilities that are missing or miss them, and say so."""
    implied, notes = Quoted(*(implied_vols(given, levels, x) for x in prices)), []
    replaced = np.isnan(vols.mid).all() | _miss_their_prices(given, levels, prices, vols, implied)
    if replaced.any() and np.isfinite(vols.mid).any():
        some, every = (len(np.unique(x[x > 0])) for x in (given.times[replaced], given.times))
        where = "" if some == every else f" at {some} of {every} expiries"
        notes.append(f"The volatilities miss the prices{where}, so the prices are used.")
        _warn_if_far(given, levels, np.where(replaced, vols.mid, np.nan), implied.mid)
    if replaced.any() and levels.assumed:
        notes.append(f"No rate is given, so prices count as discounted at {given.known.carry:.2%}.")
    if replaced.all() and np.isnan([prices.ask, vols.ask]).all():  # Rounding is then the spread.
        low, high = (implied_vols(given, levels, x) for x in _bounds(given, prices))
        implied = implied._replace(bid=low, ask=high)
    own_spreads = np.isfinite(vols.ask).any() & ~(replaced & np.isfinite(implied.ask).any())
    bid, ask = np.where(own_spreads, vols[:2], implied[:2])
    return Quoted(bid, ask, np.where(replaced, implied.mid, vols.mid)), notes


def _warn_if_far(given: Given, levels: Levels, vols: np.ndarray, implied: np.ndarray) -> None:
    near = (abs(levels.k) < implied * np.sqrt(given.times)) & (vols > readings.PLACEHOLDER)
    if near.any() and abs(np.log(ratio := np.median((implied / vols)[near]))) > _FAR:
        warn(
            f"{given.table.sheet.path}: the prices give {ratio:.2g} times the file's volatilities, "
            "and are used instead: check the valuation_date and the expiries"
        )


def _mostly_outside(quoted: Quoted) -> bool:
    """Whether most mids lie further outside their bids and asks than those are apart."""
    beyond = np.maximum(quoted.bid - quoted.mid, quoted.mid - quoted.ask)
    outside = beyond > np.fmax(quoted.spreads(), _ROUGHLY * quoted.mid)
    return bool(2 * outside.sum() > np.isfinite(beyond).sum())


def _with_bids_and_asks(given: Given, levels: Levels, prices: Quoted, vols: Quoted) -> Quoted:
    """Take bids and asks that are no prices for volatilities, if the prices give about those."""
    near = readings.near_the_money(given, levels, prices.mid)
    middle, implied = (prices.bid + prices.ask) / 2, implied_vols(given, levels, prices.mid)
    for scale in 1, 100:
        if 2 * (abs(np.log(scale * implied / middle))[near] < _ROUGHLY).sum() > near.sum():
            mid = np.where(vols.mid > 0, vols.mid, middle / scale)
            return Quoted(prices.bid / scale, prices.ask / scale, mid)
    single = given.table.headings("price", "mid", "last")[0]
    sides = " and ".join(map(repr, given.table.headings("bid", "ask")))
    raise given.table.sheet.fault(
        f"the column {single!r} lies outside {sides}: leave out whichever is wrong, as with "
        f"{to_ignore(single)}"
    )


def _require_agreement(given: Given, choice: Choice) -> None:
    (reading, levels, misfit), table = choice, given.table
    priced = table.headings("price", "mid", "bid", "ask") or table.headings("last")
    names, own = ", ".join(map(repr, priced)), table.headings("implied_vol", "bid_vol", "ask_vol")
    if misfit > UNRELATED and own and given.tick:
        raise table.sheet.fault(
            f"the volatilities in {own[0]!r} are far from those that the prices in {names} give: "
            f"leave out whichever is wrong, as with {to_ignore(*priced)}"
        )
    far = abs(np.log(levels.forwards / given.forwards)) > SAME_FORWARD
    if reading.by_parity and far.any() and (heading := table.headings("forward", "spot")):
        place = int(far.argmax())
        raise table.sheet.fault(
            f"{heading[0]!r} is {given.forwards[place]:.7g}, but by put-call parity the prices in "
            f"{names} give {levels.forwards[place]:.7g}: leave out whichever is wrong, as with "
            f"{to_ignore(heading[0])}",
            table.rows[place],
        )


def _bounds(given: Given, prices: Quoted) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each price can be, or NaN for a last trade, which may be old."""
    rounding = given.tick / 2 or np.nan
    return np.fmin(prices.bid, prices.mid) - rounding, np.fmax(prices.ask, prices.mid) + rounding


def _miss_their_prices(
    given: Given, levels: Levels, prices: Quoted, vols: Quoted, implied: Quoted
) -> np.ndarray:
    """Mark the expiries whose volatilities are for another forward, rate or count of days."""
    k, roots, twins = levels.k, np.sqrt(given.times), given.twins
    near = (abs(k) < 2 * implied.mid * roots) & (vols.mid > 0)
    low, high = _bounds(given, prices)
    if np.isnan(low).all():  # Calls and puts that differ still show a wrong forward.
        near &= (twins >= 0) & (abs(k) < implied.mid * roots / 2) & (vols.mid[twins] > 0)
        apart = abs(vols.mid - vols.mid[twins]) > _SAME_VOL * vols.mid
        return np.full(len(k), 3 * (near & apart).sum() > near.sum())
    # A price alone is one point of a market whose width is unknown.
    slack = np.where(prices.ask > 0, 0.0, np.fmax(vols.spreads() / 2, _SAME_VOL * vols.mid))
    doubt = np.exp(levels.assumed * RATE_DOUBT * given.times)
    least, most = (
        levels.units * black.option_prices(k, given.sides, x * roots)
        for x in (vols.mid - slack, vols.mid + slack)
    )
    missed = (least > high * doubt) | (most < low / doubt)
    expiries = np.unique(given.times, return_inverse=True)[1]
    return (np.bincount(expiries, near & missed) > _FEW * np.bincount(expiries, near))[expiries]
