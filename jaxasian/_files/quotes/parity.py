"""Forwards and discount factors from the prices of calls and puts at the same strikes."""

from typing import NamedTuple

import numpy as np

PAIRS = 20
"""So many strikes near the money give an expiry's discount factor."""
_CLOSEST = 7
"""So many of those give its forward."""
RATE_DOUBT = 0.05
"""How far a rate that is assumed may be from the true one. Precise prices overrule it."""
_SLOPE_DOUBT = 0.3
"""How far noise may take the slope of parity from the discount factor, as a share of it."""


class Parity(NamedTuple):
    """For each quote, the `forward` and the `discount` of its expiry in `call - put = D (F - K)`.

    Both are NaN at an expiry that has no strike with both prices, or whose prices defy parity.
    """

    forward: np.ndarray
    discount: np.ndarray

    @classmethod
    def of(
        cls,
        expiries: np.ndarray,
        strikes: np.ndarray,
        gaps: np.ndarray,
        discounts: np.ndarray,
        *,
        trusted: bool,
        per_forward: bool,
    ) -> "Parity":
        """Find them from `gaps`, a call's price less its put's, which may be shares of the forward.

        Medians keep stale prices out. The slope corrects `discounts` that are not `trusted`.
        """
        forward, discount = np.full((2, len(expiries)), np.nan)
        for expiry in np.unique(expiries[np.isfinite(gaps) & (expiries > 0)]):
            own = expiries == expiry
            (near,) = np.nonzero(own & np.isfinite(gaps))
            near = near[np.argsort(abs(gaps[near]))[:PAIRS]]
            x, y, factor = strikes[near], gaps[near], discounts[near[0]]
            if np.ptp(x) > 0:
                from scipy import stats  # Importing this would slow every start.

                slope = -stats.siegelslopes(y, x)[0]
                level = np.median((x + y / slope)[:_CLOSEST])
                ratio = slope * (level if per_forward else 1) / factor
                if not abs(np.log(ratio)) < _SLOPE_DOUBT + 2 * RATE_DOUBT * expiry:
                    continue
                noise = np.median(abs(x + y / slope - level)) / x.std()
                share = 1 / (1 + (2 * noise / (RATE_DOUBT * expiry)) ** 2 / len(x))
                factor *= ratio ** (share * (len(x) > 2 and not trusted))
            levels = x / (1 - y / factor) if per_forward else x + y / factor
            forward[own], discount[own] = np.median(levels[:_CLOSEST]), factor
        return cls(forward, discount)


def twins(expiries: np.ndarray, strikes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Find for each call its put, and for each put its call, or -1 if there is none."""
    keys = list(zip(expiries.tolist(), strikes.tolist(), sides.tolist(), strict=True))
    places = {key: place for place, key in enumerate(keys) if key[2]}
    return np.array([places.get((expiry, strike, -side), -1) for expiry, strike, side in keys])
