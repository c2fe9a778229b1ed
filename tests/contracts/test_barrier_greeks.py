"""A barrier's Greeks under a skew and under Heston's dynamics, against backward equations."""

import numpy as np
import pde_oracle
import pytest
from heston_oracle import MONTHLY
from smile_cases import ssvi_vol
from support import KEY, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.slow
NAMES = "price", "delta", "gamma", "vega", "theta"
QUARTERS, BUMP = np.arange(1, 5) / 4, 2**-8
OPTION = ja.Barrier(ja.AsianBasket([1.0], 90), 125, "up-and-out", times=QUARTERS)


def call(prices):
    return np.maximum(prices - 90, 0)


def test_under_a_skew():
    skew = pde_oracle.dupire(ssvi_vol)

    def value(spot=100, move=0, times=QUARTERS):
        # The smile moves with the spot, which comes to moving the strike and the level instead.
        def payoff(prices):
            return call(spot / 100 * prices)

        return pde_oracle.local(lambda *x: skew(*x) + move, payoff, times, 12500 / spot)[0]

    down, price, up = map(value, (99, 100, 101))
    expected = price, (up - down) / 2, up - 2 * price + down, *vega_and_theta(value)
    market = ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8))
    assert_greeks(market, expected, errors=(5e-3, 1e-3, 1e-3, 0.1, 0.03))


@pytest.mark.parametrize(
    ("parameters", "errors"),
    [
        (MONTHLY | {"xi": 0.4, "rho": -0.3}, (5e-3, 1e-3, 1e-3, 0.1, 0.03)),
        (MONTHLY, (0.04, 0.02, 0.015, 2.5, 0.4)),
    ],
    ids=["smoothed", "too skewed to smooth"],
)
def test_under_heston(parameters, errors):
    def values(move=0, times=QUARTERS):
        moved = {name: (parameters[name] ** 0.5 + move) ** 2 for name in ("v0", "theta")}
        return pde_oracle.heston(call, times, 125, **parameters | moved)

    expected = *values(), *vega_and_theta(lambda **moves: values(**moves)[0])
    assert_greeks(ja.Heston(100, **parameters), expected, errors)


def vega_and_theta(value):
    vega = (value(move=BUMP) - value(move=-BUMP)) / (2 * BUMP)
    return vega, (value(times=QUARTERS - BUMP) - value(times=QUARTERS + BUMP)) / (2 * BUMP)


def assert_greeks(market, expected, errors):
    found = ja.greeks(OPTION, market, key=KEY)
    for name, value, error in zip(NAMES, expected, errors, strict=True):
        assert_agrees(getattr(found, name), value, within=error)
