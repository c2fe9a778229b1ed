"""The value of exercising an option early, at the one volatility that gives its American price.

The price less the value of the cash dividends before the option's expiry is lognormal. Rates and
yields are constant over an option's life.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxasian._files.quotes import black

_REACH = 4.5
"""The lattices reach so many standard deviations."""
_CELLS = 72
"""The finer lattice has so many cells."""
_LEAST_TIME_VALUE = 0.01
"""A price that exceeds an exercise today by less than this share of a standard deviation hardly
depends on the volatility."""
_QUICK: type[Any] = np.float32
"""The lattice needs only five digits, and runs twice as fast in this."""
_CHUNK = 512
"""The lattices of so many options fit into a processor's cache."""
_MOST_SECANTS = 10
"""The search for a volatility takes at most so many secant steps."""
_CLOSE_ENOUGH = 3e-3
"""It ends sooner once the volatility moves by less than this share of itself."""


class Dividends(NamedTuple):
    """The ex-dividend `times` after today, and the cash `amounts`."""

    times: np.ndarray = np.zeros(0)
    amounts: np.ndarray = np.zeros(0)


class Options(NamedTuple):
    """American options, with an entry for each. On a futures contract, the spot is the forward."""

    times: np.ndarray
    sides: np.ndarray
    strikes: np.ndarray
    spots: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Options":
        """Keep the chosen ones."""
        return Options(*(x[chosen] for x in self))


def premiums(options: Options, prices: np.ndarray, dividends: Dividends) -> np.ndarray:
    """Find how much of each price is for early exercise.

    It is NaN for an option that is worth hardly more than exercising it now.
    """
    k, units = np.log(options.strikes / options.forwards), options.forwards * options.discounts
    target = black.implied_deviations(k, options.sides, prices / units)
    exercise = options.sides * (options.spots - options.strikes)
    target[(exercise > 0) & (prices < exercise + _LEAST_TIME_VALUE * target * units)] = np.nan
    deviations, slopes = target.copy(), np.ones(len(k))
    # Secants find the deviation at which the American price looks like the quoted one to Black.
    for premiums_at in _rough_premiums, _fine_premiums:
        going, (last_step, last_miss) = np.isfinite(deviations), np.full((2, len(k)), np.nan)
        for _ in range(_MOST_SECANTS):
            if not going.any():
                break
            own, x = options.where(going), deviations[going]
            chunks = (slice(i, i + _CHUNK) for i in range(0, len(x), _CHUNK))
            early = np.concatenate([premiums_at(own.where(i), x[i], dividends) for i in chunks])
            american = black.option_prices(k[going], own.sides, x) + early
            miss = np.log(black.implied_deviations(k[going], own.sides, american) / target[going])
            secants = np.clip((miss - last_miss[going]) / last_step[going], 0.05, 2)
            slopes[going] = np.where(np.isnan(secants), slopes[going], secants)
            step = np.clip(-miss / slopes[going], -0.5, 0.5)
            deviations[going], last_step[going], last_miss[going] = x * np.exp(step), step, miss
            going[going] = abs(step) > _CLOSE_ENOUGH
    return prices - units * black.option_prices(k, options.sides, deviations)


def _rough_premiums(options: Options, deviations: np.ndarray, dividends: Dividends) -> np.ndarray:
    return _on_lattice(options, deviations, dividends, _CELLS // 2)


def _fine_premiums(options: Options, deviations: np.ndarray, dividends: Dividends) -> np.ndarray:
    fine = _on_lattice(options, deviations, dividends, _CELLS)
    return fine + (fine - _rough_premiums(options, deviations, dividends)) / 3


def _on_lattice(
    options: Options, deviations: np.ndarray, dividends: Dividends, cells: int
) -> np.ndarray:
    """The American less the European price, as a share of the discounted forward."""
    nodes, spacing = np.linspace(-_REACH, _REACH, cells + 1, retstep=True)
    # A node then passes a sixth of its value to each neighbour, which cancels the leading error.
    steps = round(3 / spacing**2)
    shares, to_come, ex_dividend = _schedule(options, dividends, steps)
    # Values are in money of the expiry, in which the pay of an exercise is `scale * M - strike`.
    pure = options.spots - to_come[0]
    interest = options.discounts ** (shares - 1) / options.forwards
    scales = interest * pure * (options.forwards / pure) ** shares
    scales *= options.sides * np.exp(-(deviations**2) * shares / 2)
    strikes = options.sides * interest * (options.strikes - to_come)
    growth = np.exp(np.outer(nodes, deviations))

    # Black's formula takes the last step, which smooths the payoff's kink.
    martingales = growth * np.exp(-(deviations**2) * shares[-2] / 2)
    last = deviations * np.sqrt(1 - shares[-2])
    values = []
    for strike in options.sides * strikes[-1], options.strikes / options.forwards:
        k = np.log(np.fmax(strike, 1e-9) / martingales)
        values.append(martingales * black.option_prices(k, options.sides, last))
    passed_on = np.diff(shares, axis=0) / (2 * spacing**2)
    both, growth, scales, strikes, passed_on = (
        np.asarray(x, _QUICK) for x in (values, growth, scales, strikes, passed_on)
    )
    kinked = set(np.flatnonzero(ex_dividend.any(axis=1)))
    for step in reversed(range(steps - 1)):
        exercise = growth * scales[step + 1] - strikes[step + 1]
        if step + 1 in kinked:
            both[0] += ex_dividend[step + 1] * _over_cells(exercise - both[0])
        np.maximum(both[0], exercise, out=both[0])
        rises = both[:, 1:] - both[:, :-1]
        both[:, 1:-1] += passed_on[step] * (rises[:, 1:] - rises[:, :-1])
    american, european = both[:, cells // 2]
    return american - european


def _over_cells(gains: np.ndarray) -> np.ndarray:
    """The mean of `max(gains, 0)` over each node's cell, which is smooth wherever its kink lies."""
    half = abs(np.gradient(gains, axis=0)) / 2 + 1e-12
    return np.where(abs(gains) < half, (gains + half) ** 2 / (4 * half), np.maximum(gains, 0))


def _schedule(options: Options, dividends: Dividends, steps: int) -> tuple[np.ndarray, ...]:
    """Lay out each step's end as a share of the life, the dividends to come, and when any is paid.

    The nearest step moves to each ex-dividend time. There a call is exercised just before the
    dividend, and a put just after it.
    """
    shares = np.outer(np.linspace(0, 1, steps + 1), np.ones(len(options.times)))
    due = [(time / options.times, amount) for time, amount in zip(*dividends, strict=True)]
    due = [(share, amount) for share, amount in due if amount and share.min() <= 1]
    ex_dividend = np.zeros(shares.shape, bool)
    for share, _ in due:
        (within,) = np.nonzero(share < 1 - 1e-6)
        nearest = np.clip(np.round(steps * share[within]).astype(int), 1, steps - 1)
        shares[nearest, within], ex_dividend[nearest, within] = share[within], True
    to_come = np.zeros(shares.shape)
    for share, amount in due:
        unpaid = (shares < share + 1e-6 * options.sides) & (share <= 1 + 1e-6)
        to_come += unpaid * amount * options.discounts ** (share - shares)
    return shares, to_come, ex_dividend
