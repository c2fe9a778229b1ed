"""Discrete barriers on one lognormal asset, by Gauss-Legendre quadrature from date to date."""

import numpy as np
import oracle
from scipy.stats import norm

NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)


def knock_out(spot, vol, rate, times, level, up, strike, kind="call", asian=False, carry=None):
    """The price of a European option that is void beyond a level, or of an Asian on three dates.

    A `kind` of None pays 1.
    """
    steps = np.diff(times, prepend=0.0)
    drifts, deviations = ((rate if carry is None else carry) - vol**2 / 2) * steps, vol * steps**0.5
    edge, reach = np.log(level), 9 * vol * times[-1] ** 0.5
    low, high = (
        (min(edge, np.log(spot)) - reach, edge) if up else (edge, max(edge, np.log(spot)) + reach)
    )
    x, w = low + (high - low) * (NODES + 1) / 2, WEIGHTS * (high - low) / 2

    def move(j, start):
        return norm.pdf(x, np.asarray(start)[..., None] + drifts[j], deviations[j]) * w

    def last(logs, strikes):
        forward, variance = np.exp(logs + drifts[-1] + deviations[-1] ** 2 / 2), deviations[-1] ** 2

        def above(cut):
            cut = np.maximum(cut, 1e-12)
            chance = oracle.black(forward, cut, variance, "digital_call")
            paid = oracle.black(forward, cut, variance) + (cut - strikes) * chance
            return {"call": paid, "put": -paid, "forward": paid}.get(kind, chance)

        first, second = (0.0, level) if up else (level, 1e12)
        if kind and kind != "forward":
            cut = np.clip(strikes, first, second)
            first, second = (cut, second) if kind.endswith("call") else (first, cut)
        return above(first) - above(second)

    if asian:
        values = last(x, 3 * strike - np.exp(x) - np.exp(x)[:, None]) / (
            3 if kind in ("call", "put") else 1
        )
        values = (move(1, x) * values).sum(axis=1)
    else:
        values = last(x, strike)
        for j in range(len(times) - 2, 0, -1):
            values = move(j, x) @ values
    return np.exp(-rate * times[-1]) * move(0, np.log(spot)) @ values


def autocallable(spot, vol, rate, times, trigger, coupon):
    """The note of docs/architecture.md, by a fine grid of log prices below its trigger."""
    steps, edge = np.diff(times, prepend=0.0), np.log(trigger)
    drifts, deviations = (rate - vol**2 / 2) * steps, vol * steps**0.5
    reach = 8 * vol * times[-1] ** 0.5 + abs(edge - np.log(spot))
    x, w = edge - reach * (1 - NODES) / 2, WEIGHTS * reach / 2
    values = np.exp(x)
    for j in reversed(range(len(times))):
        means = (x if j else np.log([spot])) + drifts[j]
        redeemed = norm.sf(edge, means, deviations[j]) * (100 + (j + 1) * coupon)
        later = norm.pdf(x, means[:, None], deviations[j]) @ (w * values)
        values = np.exp(-rate * steps[j]) * (redeemed + later)
    return values[0]
