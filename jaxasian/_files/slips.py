"""Terms of a contract that can be priced, but that are more likely slips than meant."""

import datetime
from collections.abc import Iterator, Sequence

import numpy as np

from jaxasian._base.spelling import Moment

_LONGEST_LIFE = 25
"""A last fixing this many years away is more often a number of days, or a mistyped year."""
_OTHER_UNIT = 20
"""Two prices that differ by this factor are more often in two units, such as pounds and pence."""
_NEAR_ONE = 2
"""A basket that is worth less than this may be one of performances, or a rate."""


def of_dates(
    moments: Sequence[Moment], last: float, later: dict[str, tuple[Moment, float]]
) -> Iterator[str]:
    """Look at the time of the `last` fixing, and at `later` moments with their times by name."""
    dated = isinstance(moments[-1], datetime.date)
    if last >= _LONGEST_LIFE:
        hint = "check the year" if dated else "a number is a time in years, so write days as a date"
        yield f"the last fixing, {moments[-1]}, is {last:.0f} years away: {hint}"
    for name, (moment, time) in later.items():
        counted = not isinstance(moment, datetime.date) and moment >= 1 and moment % 1 == 0
        if time - last > 1 or (dated and counted):
            yield (
                f"{name} is {moment}, which is {time - last:.2g} years after the last fixing: a "
                "number counts years from today, so write a number of days after it as a date"
            )


def of_strike(strike: float, parts: np.ndarray, *, percentage: bool) -> Iterator[str]:
    """Compare a strike with the `parts` of the average, which are weights times today's prices.

    A `percentage` is refused unless the basket is near 1, where it can be meant as it stands.
    """
    net, gross = float(parts.sum()), float(abs(parts).sum())
    level = (gross + abs(net)) / 2  # The larger of the long side and the short side.
    if percentage and strike:
        said = f"strike is {100 * strike:g}%, which is read as {strike:g}"
        if not abs(strike) / _NEAR_ONE**2 < level < _NEAR_ONE:
            raise ValueError(
                f"{said}, but the basket is worth {level:.6g}: give the strike as a price, which "
                f"for that share of today's basket is {strike * level:.6g}"
            )
        if abs(level - 1) > 1e-3 and abs(strike) > 1 / _NEAR_ONE**2:
            yield f"{said} and not as a share of the basket, which is worth {level:.6g}"
    elif net == gross and 0 < _OTHER_UNIT * min(strike, level) <= max(strike, level):
        yield (
            f"strike is {strike:g}, but the basket is worth {level:.6g}: check the units of the "
            "strike and of the weights"
        )


def of_fixings(
    moments: Sequence[Moment | str], fixings: np.ndarray, used: np.ndarray, prices: dict[str, float]
) -> Iterator[str]:
    """Compare the past fixings that are `used` with today's `prices` by asset."""
    sizes, today = abs(fixings), np.abs(list(prices.values()))
    odd = used[: len(sizes)] & ((sizes * _OTHER_UNIT < today) | (sizes > today * _OTHER_UNIT))
    for row, column in np.argwhere(odd)[:1]:
        asset, fixing = list(prices)[column], fixings[row, column]
        hint = "check its units" if fixing else "leave the cell empty if there is no price"
        yield (
            f"the fixing of {asset} on {moments[row]} is {fixing:g}, but its price today is "
            f"{prices[asset]:.6g}: {hint}"
        )
