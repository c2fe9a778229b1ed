"""Quotes and prices that were simulated in NumPy from two known models, for fits to recover.

With `x` the logarithm of a price over its forward, the index of `members` had the share
`0.8 / (1 + exp(8 x + 0.7))` of perfect correlation. The single asset had `HESTON`'s variance and
the leverage `1.1 exp(-0.3 tanh(x / 0.4))`. Each tolerance allows half a percent for interpolation.
"""

import functools

import jax
import numpy as np

import jaxasian as ja

KEY = jax.random.key(0)  # The benchmarks import this without pytest, which `support` needs.
RATE, WEIGHTS, VOLS = 0.03, np.full(4, 0.25), (0.24, 0.28, 0.32, 0.36)
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.5}
MONTHS = np.arange(1, 13) / 12
EXPIRIES = np.repeat([1, 2, 3, 4, 6, 8, 10, 12], 10) / 12
# fmt: off
STRIKES = np.array([
    84.36, 87.78, 91.35, 94.44, 97.3, 100.25, 102.95, 105.72, 108.56, 111.49,
    78.73, 83.29, 88.12, 92.36, 96.34, 100.5, 104.35, 108.34, 112.49, 116.79,
    74.71, 80.05, 85.77, 90.85, 95.67, 100.75, 105.5, 110.46, 115.66, 121.11,
    71.52, 77.45, 83.87, 89.63, 95.15, 101.01, 106.52, 112.33, 118.45, 124.92,
    66.51, 73.32, 80.84, 87.69, 94.35, 101.51, 108.33, 115.62, 123.39, 131.68,
    62.61, 70.08, 78.43, 86.16, 93.75, 102.02, 109.98, 118.56, 127.81, 137.78,
    59.4, 67.37, 76.42, 84.88, 93.29, 102.53, 111.51, 121.28, 131.91, 143.47,
    56.67, 65.05, 74.68, 83.78, 92.91, 103.05, 112.98, 123.86, 135.8, 148.88,
])
INDEX_VOLS = np.array([
    0.3091, 0.29105, 0.27273, 0.25772, 0.24478, 0.23295, 0.22373, 0.21638, 0.21093, 0.20737,
    0.31537, 0.29541, 0.27585, 0.25969, 0.24586, 0.23304, 0.22307, 0.21501, 0.2092, 0.20568,
    0.31858, 0.29834, 0.27808, 0.26108, 0.24647, 0.23299, 0.22258, 0.2142, 0.20788, 0.20424,
    0.32095, 0.30039, 0.27939, 0.26199, 0.24693, 0.2329, 0.22209, 0.2136, 0.20757, 0.20364,
    0.3233, 0.30288, 0.28164, 0.2636, 0.24772, 0.23298, 0.22158, 0.21228, 0.20591, 0.20227,
    0.32535, 0.30463, 0.28303, 0.26451, 0.24829, 0.23296, 0.22111, 0.21173, 0.20511, 0.20111,
    0.32614, 0.30561, 0.28391, 0.26536, 0.24877, 0.23295, 0.22056, 0.21093, 0.20452, 0.20079,
    0.32656, 0.30618, 0.28487, 0.26617, 0.2492, 0.23286, 0.22024, 0.21049, 0.2039, 0.1998,
])
ASSET_VOLS = np.array([
    0.29307, 0.27635, 0.25869, 0.24349, 0.22949, 0.2155, 0.20409, 0.19514, 0.18957, 0.18683,
    0.31639, 0.29465, 0.27118, 0.25059, 0.23131, 0.212, 0.19708, 0.18743, 0.18361, 0.18417,
    0.33043, 0.30563, 0.27893, 0.25492, 0.23214, 0.20955, 0.19276, 0.18329, 0.18123, 0.18353,
    0.34047, 0.31337, 0.28407, 0.25784, 0.2328, 0.20802, 0.19018, 0.18102, 0.18004, 0.18324,
    0.3533, 0.32342, 0.29092, 0.2616, 0.23378, 0.20648, 0.1873, 0.17833, 0.17843, 0.18286,
    0.36117, 0.32957, 0.29514, 0.26412, 0.2348, 0.20621, 0.18621, 0.17692, 0.17696, 0.18175,
    0.36577, 0.33344, 0.298, 0.26607, 0.23597, 0.20658, 0.18594, 0.17618, 0.1762, 0.18114,
    0.36889, 0.33604, 0.3001, 0.26768, 0.23713, 0.20726, 0.1862, 0.17576, 0.17527, 0.17998,
])
# fmt: on
FORWARDS = 100 * np.exp(RATE * EXPIRIES)

ASIAN_PUT = ja.AsianBasket(MONTHS, 90, kind="put")
ON_INDEX = {
    "Asian put": (ASIAN_PUT, 1.902247, 0.018),
    "worst-of put": (
        ja.PerformanceBasket(
            [1.0], 0.85, initial=[100] * 4, weights=[1, 0, 0, 0], ranked=True, kind="put"
        ),
        0.117958,
        0.0008,
    ),
    "exchange": (ja.AsianBasket([1.0], 0, weights=[1, -1, 0, 0]), 10.801454, 0.07),
}
ON_ASSET = {
    "Asian put": (ASIAN_PUT, 1.844258, 0.015),
    "forward start": (ja.PerformanceBasket([1.0], initial_times=[0.5]), 0.06548, 0.00041),
    "up-and-out": (
        ja.Barrier(ja.AsianBasket([1.0], 100), 125, "up-and-out", times=MONTHS),
        5.073425,
        0.048,
    ),
}


def members(correlation=0.25, spot=(100.0,) * 4, **given):
    return ja.LocalVolatility(
        spot, [ja.SSVI(x, -0.4, 0.6) for x in VOLS], correlation, RATE, **given
    )


def asset(vols=ASSET_VOLS):
    smile = ja.fit_smile(EXPIRIES, STRIKES, vols, FORWARDS).smile
    return ja.LocalVolatility(100.0, smile, rate=RATE)


@functools.cache
def index_fit():
    return ja.fit_local_correlation(members(), WEIGHTS, EXPIRIES, STRIKES, INDEX_VOLS, key=KEY)


@functools.cache
def leverage_fit():
    return ja.fit_leverage(asset(), HESTON, 1.0, key=KEY)
