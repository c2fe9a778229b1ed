"""Continuous averages, and past fixings of a `PathOption`."""

import jax
import numpy as np
import oracle
import pytest
from support import KEY, SIMULATION, TIMES, approx, assert_agrees, market

import jaxasian as ja

# Linetsky (2004), table 3: the spot, volatility, rate and life of a call struck at 2.
LINETSKY = {
    (2, 0.1, 0.02, 1): 0.0559860415,
    (2, 0.3, 0.18, 1): 0.2183875466,
    (2, 0.25, 0.0125, 2): 0.172268741,
    (1.9, 0.5, 0.05, 1): 0.1931737903,
    (2, 0.5, 0.05, 1): 0.2464156905,
    (2.1, 0.5, 0.05, 1): 0.3062203648,
    (2, 0.5, 0.05, 2): 0.350095219,
}


@pytest.mark.parametrize("case", LINETSKY, ids=str)
@pytest.mark.essential
def test_linetskys_prices(case):
    spot, vol, rate, life = case
    option, on = ja.AsianBasket.continuous(0, life, 2), ja.BlackScholes(spot, vol, rate=rate)
    assert_agrees(ja.price(option, on, key=KEY), LINETSKY[case], 1e-9, within=1e-7 * spot)


def test_a_seasoned_average():
    option = ja.AsianBasket.continuous(-1 / 3, 1, 2.05, average_so_far=2.2)
    estimate = ja.price(option, ja.BlackScholes(2, 0.5, rate=0.05), key=KEY)
    assert_agrees(estimate, 0.75 * 0.2464156905, 1e-9, within=2e-7)
    over = ja.AsianBasket.continuous(-1, -0.1, 2, average_so_far=2.2, payment_time=0)
    assert_agrees(ja.price(over, ja.BlackScholes(2, 0.5, rate=0.05), key=KEY), 0.2, 1e-12)


def geometric(start, end, spot=100, so_far=100.0):
    first = max(start, 0)
    share = (end - first) / (end - start)
    variance = 0.09 * share**2 * (first + (end - first) / 3)
    mean = (1 - share) * np.log(so_far) + share * (
        np.log(spot) + (0.04 - 0.045) * (first + end) / 2
    )
    return np.exp(-0.04 * end) * oracle.black(np.exp(mean + variance / 2), 100, variance)


@pytest.mark.parametrize(("start", "so_far"), [(0, None), (0.75, None), (-0.5, 93.0)])
def test_the_error_of_a_geometric_average_is_that_of_its_quadrature(start, so_far):
    option = ja.AsianBasket.continuous(start, 1, 100, average="geometric", average_so_far=so_far)
    estimate = ja.price(option, ja.BlackScholes(100, 0.3, rate=0.04), key=KEY)
    miss = abs(estimate.value - geometric(start, 1, so_far=so_far or 100))
    assert 0 < miss < estimate.stderr < 3e-6


@pytest.mark.slow
def test_traced_ends():
    def value(start):
        option = ja.AsianBasket.continuous(start, 1, 100, average="geometric")
        return ja.price(option, ja.BlackScholes(100, 0.3, rate=0.04), key=KEY).value

    slope = jax.jit(jax.grad(value))
    assert slope(0.25) == approx(oracle.slope(lambda h: geometric(0.25 + h, 1)), rel=1e-6)
    assert np.isnan(slope(-0.25))


@pytest.mark.parametrize(
    ("arguments", "so_far", "message"),
    [
        ((-1, 1), None, "average_so_far"),
        ((0.5, 1), 100, "has not begun"),
        ((1, 1), None, "after the start"),
        ((-1, 1), 100, "each of 2 assets"),
    ],
)
def test_bad_averages(arguments, so_far, message):
    with pytest.raises(ValueError, match=message):
        ja.price(
            ja.AsianBasket.continuous(*arguments, 100, average_so_far=so_far), market(), key=KEY
        )


def harmonic(prices):
    return 1 / (1 / prices[:, 0]).mean()


@pytest.mark.usefixtures("unoptimized")
def test_a_seasoned_harmonic_average():
    named, fixings = market({"A": 100, "B": 90}), {"B": [1, 2], "A": [96, 104]}
    option = ja.PathOption([-0.2, -0.1, *TIMES], harmonic, 100, fixings=fixings)
    forwards, covariance = oracle.moments(TIMES)

    def payoff(prices):
        return np.maximum(5 / (1 / 96 + 1 / 104 + (1 / prices[:, ::2]).sum(axis=1)) - 100, 0)

    expected, tolerance = oracle.by_simulation(payoff, forwards, covariance, points=2**12)
    assert_agrees(
        ja.price(option, named, SIMULATION, key=KEY),
        np.exp(-0.036) * expected,
        tolerance,
        within=1e-3,
    )
    over = ja.PathOption([-0.2, -0.1], harmonic, 90, fixings=fixings, payment_time=0)
    assert_agrees(ja.price(over, named, SIMULATION, key=KEY), 2 / (1 / 96 + 1 / 104) - 90, 1e-12)
    with pytest.raises(ValueError, match="row of fixings"):
        ja.PathOption([-0.2, 1], harmonic, 100)
