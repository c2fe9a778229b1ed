"""From option prices to forwards by put-call parity, and to volatilities by Black's formula."""

from typing import NamedTuple

import numpy as np

_PAIRS, _CLOSEST = 20, 7
"""So many strikes near the money give an expiry's discount factor, and so many its forward."""
_RATE_DOUBT = 0.05
"""How far a rate that is assumed may be from the true one. Precise prices overrule it."""
_SLOPE_DOUBT = 0.3
"""How far noise may take the slope of parity from the discount factor, as a share of it."""
_BISECTIONS = 52


class Parity(NamedTuple):
    """For each quote, the `forward` of its expiry and the `unit` in `call - put = unit (F - K)`.

    The unit is the discount factor, times any factor by which the file scales prices or strikes.
    Both are NaN at an expiry that has no strike with both prices, or whose prices defy parity.
    """

    forward: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(
        cls,
        expiries: np.ndarray,
        strikes: np.ndarray,
        gaps: np.ndarray,
        discounts: np.ndarray,
        trusted: bool,
    ) -> "Parity":
        """Find them from `gaps`, a call's price less its put's, and from assumed `discounts`.

        Medians keep stale prices out. The slope corrects discounts that are not `trusted`.
        """
        from scipy import stats  # Importing this would slow every start.

        forward, unit = np.full((2, len(expiries)), np.nan)
        for expiry in np.unique(expiries[np.isfinite(gaps) & (expiries > 0)]):
            own = expiries == expiry
            (near,) = np.nonzero(own & np.isfinite(gaps))
            near = near[np.argsort(abs(gaps[near]))[:_PAIRS]]
            x, y, factor = strikes[near], gaps[near], discounts[near[0]]
            if np.ptp(x) > 0:
                slope = -stats.siegelslopes(y, x)[0]
                level = np.median((x + y / slope)[:_CLOSEST])
                # Strikes may be in thousandths, and prices in units of the asset.
                scales = np.array([factor, factor / 1000, 1 / abs(level)])
                misfits = abs(np.log(scales / slope))
                if not misfits.min() < _SLOPE_DOUBT + 2 * _RATE_DOUBT * expiry:
                    continue
                factor = scales[misfits.argmin()]
                noise = np.median(abs(x + y / slope - level)) / x.std()
                share = 1 / (1 + (2 * noise / (_RATE_DOUBT * expiry)) ** 2 / len(x))
                factor *= (slope / factor) ** (share * (len(x) > 2 and not trusted))
            forward[own], unit[own] = np.median((x + y / factor)[:_CLOSEST]), factor
        return cls(forward, unit)


def twins(expiries: np.ndarray, strikes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Find for each call its put, and for each put its call, or -1 if there is none."""
    keys = list(zip(expiries.tolist(), strikes.tolist(), sides.tolist(), strict=True))
    places = {key: place for place, key in enumerate(keys) if key[2]}
    return np.array([places.get((expiry, strike, -side), -1) for expiry, strike, side in keys])


def implied_deviations(k: np.ndarray, sides: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Invert Black's formula on a forward of 1. A price that no volatility gives becomes NaN."""
    from scipy.special import ndtr

    sign = np.where(k < 0, -1.0, 1.0)
    values = prices - np.maximum(-sides * np.expm1(k), 0.0)
    low, high = np.full((2, len(k)), [[1e-6], [20.0]])
    for _ in range(_BISECTIONS):
        x = np.sqrt(low * high)
        price = sign * (ndtr(sign * (x / 2 - k / x)) - np.exp(k) * ndtr(-sign * (x / 2 + k / x)))
        low, high = np.where(price < values, (x, high), (low, x))
    return np.where((values > 1e-12) & (values < np.minimum(1, np.exp(k))), x, np.nan)


def log_strikes(deltas: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Find the `log(strike / forward)` that has each undiscounted forward delta.

    A put's delta is negative, and 0 stands for the forward itself.
    """
    from scipy.special import ndtri

    k = deviations * (deviations / 2 - np.sign(deltas) * ndtri(abs(deltas)))
    return np.where(deltas == 0, 0.0, k)
