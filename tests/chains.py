"""Invented option chains, clean and with the defects of real ones, in NumPy and SciPy alone."""

import numpy as np
from scipy import special
from smile_cases import ssvi_vol

DEFECTS = ("noise", "stale", "tick", "placeholder", "calendar")
_EXPIRIES = [4 / 365, 0.04, 0.08, 0.17, 0.25, 0.5, 0.75, 1, 1.5, 2]


def otm_price(k, deviation):
    """Black's price on a forward of 1 of the put if `k` is negative, and else of the call."""
    sign, d = np.where(k < 0, -1, 1), deviation / 2 - k / deviation
    return sign * (special.ndtr(sign * d) - np.exp(k) * special.ndtr(sign * (d - deviation)))


def deviation_of(k, price):
    low, high = np.full((2, len(k)), [[1e-5], [10.0]])
    for _ in range(60):
        middle = np.sqrt(low * high)
        low, high = np.where(otm_price(k, middle) < price, (middle, high), (low, middle))
    return middle


def spoilt(seed, defects=DEFECTS, expiries=None, strikes=None):
    """A random SSVI surface on a forward of 100: the arguments of `fit_smile`, and the truth.

    The last two results are the true volatilities, and marks on the quotes that were spoilt singly.
    """
    rng = np.random.default_rng(seed)
    vol, rho = rng.uniform(0.12, 0.6), rng.uniform(-0.8, 0.3)
    eta = rng.uniform(0.4, 1.8) / (1 + abs(rho))
    times = np.sort(rng.choice(_EXPIRIES, expiries or rng.integers(1, 7), replace=False))
    if calendar := "calendar" in defects and len(times) > 1:
        times[-1] = 1.1 * times[-2]
    count = strikes or rng.choice([7, 11, 21, 61])
    z = np.linspace(-2.5, 2, count)
    if "tick" in defects:
        z = np.r_[np.linspace(-9, -3, count // 3 + 1), z, np.linspace(2.5, 6, count // 4 + 1)]
    t = np.repeat(times, len(z))
    k = np.tile(z, len(times)) * vol * np.sqrt(t)
    truth = ssvi_vol(t, k, vol, rho, eta)
    vols, bad = truth.copy(), np.zeros(len(t), bool)
    if calendar:  # The last variance is 4% below the one before.
        vols[t == times[-1]] *= 0.98 * np.sqrt(times[-2] / times[-1])
    if "noise" in defects:
        vols *= 1 + rng.choice([0.003, 0.01, 0.02]) * rng.normal(size=len(t))
    if "tick" in defects:
        prices = otm_price(k, vols * np.sqrt(t))
        vols, bad = deviation_of(k, np.maximum(prices, 1e-4)) / np.sqrt(t), prices < 1e-4
    if "stale" in defects:
        chosen = rng.choice(len(t), max(1, len(t) // 20), replace=False)
        vols[chosen] *= np.exp(
            rng.choice([-1, 1], len(chosen)) * rng.uniform(0.15, 0.7, len(chosen))
        )
        bad[chosen] = True
    if "placeholder" in defects:
        chosen = rng.choice(len(t), max(1, len(t) // 15), replace=False)
        vols[chosen], bad[chosen] = 1e-5, True
    return (t, 100 * np.exp(k), vols, 100.0), truth, bad
