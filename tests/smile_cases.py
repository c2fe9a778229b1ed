"""Asian options under smiles with independent prices, and closed forms for European ones."""

import numpy as np
from scipy import stats

import jaxasian as ja

MONTHS = np.arange(1, 13) / 12


def power_law(parameters, t, price):
    return parameters[0] * (price / 100) ** parameters[1]


def one(smile, rate, strike, kind="call"):
    return ja.AsianBasket(MONTHS, strike, kind=kind), ja.LocalVolatility(100, smile, rate=rate)


def skewed(vols, correlation):
    smiles = [ja.SSVI(vol, -0.6, 0.8) for vol in vols]
    return ja.LocalVolatility(np.full(len(vols), 100.0), smiles, correlation, 0.04)


def cases():
    """Each case's contract, market, price and that price's tolerance.

    The prices come from a PDE for the Laplace transform of the average, extrapolated over three
    grids. The two correlated baskets come from Euler's scheme in NumPy, and ORE agrees with them.
    """
    ssvi, steep = ja.SSVI(0.3, -0.6, 0.8), ja.LognormalMixture([0.15, 0.45], [0.75, 0.25])
    shifted = ja.LognormalMixture([0.08, 0.2], [0.75, 0.25], -1.0)
    three, ten = (0.2, 0.3, 0.4), np.linspace(0.1, 0.5, 10)
    monthly, daily = (ja.AsianBasket(x / 365, 100) for x in (360 * MONTHS, np.arange(1, 251)))
    return {
        "ssvi": (*one(ssvi, 0.04, 100), 8.447231, 2e-5),
        "ssvi put at 80": (*one(ssvi, 0.04, 80, "put"), 1.626947, 2e-5),
        "ssvi at 120": (*one(ssvi, 0.04, 120), 1.3306, 2e-5),
        "mixture": (*one(steep, 0.03, 100), 6.241442, 8e-4),
        "mixture at 120": (*one(steep, 0.03, 120), 1.390012, 6e-4),
        "shifted mixture": (*one(shifted, 0.03, 80), 21.568687, 2e-4),
        "cev": (*one(ja.FunctionSmile(power_law, [0.25, -0.5]), 0.05, 80), 22.006947, 2e-5),
        "three independent": (ja.AsianBasket(MONTHS, 100), skewed(three, 0.0), 5.585561, 2e-5),
        "three correlated": (monthly, skewed(three, 0.4), 6.844, 3e-3),
        "ten daily": (daily, skewed(ten, 0.4), 4.677, 3e-3),
    }


def ssvi_vol(expiry, k, vol=0.3, rho=-0.6, eta=0.8, gamma=0.5):
    theta = vol**2 * expiry
    u = eta / (theta**gamma * (1 + theta) ** (1 - gamma)) * k
    return np.sqrt(theta / 2 * (1 + rho * u + np.sqrt((u + rho) ** 2 + 1 - rho**2)) / expiry)


def cev_call(spot, strike, expiry, rate=0.0, vol=0.25, power=-0.5):
    """Schroder's (1989) formula for the local volatility `vol * (price / 100) ** power`."""
    growth = 2 * rate * power * expiry
    variance = (vol * 100.0**-power) ** 2 * expiry * (np.expm1(growth) / growth if growth else 1)
    discounted = strike * np.exp(-rate * expiry)
    a, c = (x ** (-2 * power) / (power**2 * variance) for x in (discounted, spot))
    return spot * stats.ncx2.sf(a, 2 - 1 / power, c) - discounted * stats.ncx2.cdf(c, -1 / power, a)


def notes():
    """Contracts on three skewed assets, their prices by extrapolated Euler steps in NumPy, and the
    standard errors of those."""
    smiles = [ja.SSVI(vol, -0.6, 0.8) for vol in (0.2, 0.3, 0.4)]
    market = ja.LocalVolatility(np.full(3, 100.0), smiles, 0.4, 0.04)
    terms = {"coupon": 0.02, "memory": True, "knock_in": 0.7}
    note = ja.Autocallable(np.arange(91, 729, 91) / 365, 100, 1.0, **terms)
    barrier = ja.Barrier(ja.AsianBasket(np.arange(30, 361, 30) / 365, 100), 125, "up-and-out")
    return {"note": (note, market, 0.81785, 1.6e-4), "barrier": (barrier, market, 1.901, 3e-3)}
