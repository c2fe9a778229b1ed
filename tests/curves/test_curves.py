"""Curves in any mix, against adaptive quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, TIMES, approx, assert_agrees, basket

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

KNOTS = [0.2, 0.7, 0.9, 5.0]


def steps(values):
    return ja.Piecewise(KNOTS, values), lambda t: np.array(values)[np.searchsorted(KNOTS, t)]


def decay(initial, final, tau):
    curve = ja.ExponentialDecay(initial, final, tau)
    return curve, lambda t: final + (np.array(initial) - final) * np.exp(-t / np.array(tau))


def wave(level):
    curve = ja.FunctionCurve(lambda p, t: p["level"] * (1 + jnp.sin(9 * t) / 2), {"level": level})
    return curve, lambda t: np.array(level) * (1 + np.sin(9 * t) / 2)


MATRICES = [oracle.correlations(rho, 2) for rho in (0.9, -0.3, 0.1, 0.5)]
MIXES = {
    "exact": (
        decay([0.5, 0.2], 0.1, [0.3, 2.0]),
        steps(MATRICES),
        steps([0.01, -0.02, 0.05, 0.03]),
        decay([0.0, 0.04], 0.02, 0.5),
    ),
    "stepped vol": (
        steps([[0.2, 0.1], [0.0, 0.3], [0.4, 0.2], [0.3, 0.3]]),
        decay(0.9, -0.2, 0.4),
        decay(0.05, 0.01, 1.0),
        steps([0.0, 0.1, 0.0, 0.02]),
    ),
    "quadrature": (decay([0.9, 0.2], 0.2, 1e-3), wave(0.5), wave(0.03), wave([0.01, 0.02])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXES)
def test_a_mix_of_curves_prices_a_geometric_average(name):
    curves, (vol, correlation, rate, dividend) = zip(*MIXES[name], strict=True)
    market, breaks = ja.BlackScholes([100, 90], *curves), [1e-2, *KNOTS[:3]]

    def covariance_rate(t):
        return np.outer(vol(t), vol(t)) * oracle.correlations(correlation(t), 2)

    covariance = oracle.boomerang(oracle.integrals(covariance_rate, TIMES, breaks))
    assert_allclose(ja.covariance(market, TIMES), covariance, atol=1e-12)
    carry = oracle.integrals(lambda t: rate(t) - dividend(t) * np.ones(2), TIMES, breaks)
    weights = np.outer([1 / 3] * 3, [0.6, 0.4]).ravel()
    mean = weights @ ((np.log([100, 90]) + carry).ravel() - np.diag(covariance) / 2)
    variance = weights @ covariance @ weights
    discount = np.exp(-oracle.integrals(rate, [1.5], breaks)[0])
    expected = discount * oracle.black(np.exp(mean + variance / 2), 95, variance)
    option = basket(average="geometric", payment_time=1.5)
    assert_agrees(ja.price(option, market, key=KEY), expected, 1e-10, within=1e-6)


@pytest.mark.slow
@pytest.mark.essential
def test_an_undeclared_jump_shows_in_the_error_and_a_declared_one_is_exact():
    def vol(jump, t):
        return jnp.where(t < jump, 0.1, 0.5)

    option = ja.AsianBasket([1.0], 100, average="geometric")
    for jump in np.random.default_rng(0).uniform(0, 1, 40):
        expected = oracle.black(100, 100, 0.01 * jump + 0.25 * (1 - jump))
        hidden = ja.BlackScholes(100, ja.FunctionCurve(vol, jump))
        assert_agrees(ja.price(option, hidden, key=KEY), expected, within=0.1)
    declared = ja.BlackScholes(100, ja.FunctionCurve(vol, jump, breaks=[jump]))
    assert_agrees(ja.price(option, declared, key=KEY), expected, 1e-11, within=1e-10)


@pytest.mark.parametrize(("tau", "vol"), [(1e-30, 0.2), (1e-9, 0.2), (1e9, 0.5), (1e30, 0.5)])
def test_extreme_tau(tau, vol, x64):
    market = ja.BlackScholes(100, ja.ExponentialDecay(0.5, 0.2, tau))
    variance, gradient = jax.value_and_grad(lambda m: ja.covariance(m, [2.0])[0, 0])(market)
    assert_allclose(variance, 2 * vol**2, rtol=1e-6)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_curves_reproduce_implied_vols_zero_rates_and_forwards():
    vols, rates, forwards = (
        np.array([0.3, 0.25, 0.28]),
        np.array([0.02, -0.01, 0.04]),
        [99, 104, 97],
    )
    market = ja.BlackScholes.from_forwards(
        100,
        TIMES,
        forwards,
        vol=ja.Piecewise.from_implied_vols(TIMES, vols),
        rate=ja.Piecewise.from_zero_rates(TIMES, rates),
    )
    prices = [
        ja.price(ja.AsianBasket([t], 98, average="geometric"), market, key=KEY) for t in TIMES
    ]
    expected = np.exp(-rates * TIMES) * oracle.black(np.array(forwards), 98, vols**2 * TIMES)
    assert_allclose([price.value for price in prices], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.essential
def test_dividends_after_the_last_fixing_can_be_left_out():
    def price(make, times):
        market = ja.BlackScholes(100, 0.3, dividend=make(times, [5] * len(times)))
        return ja.price(ja.AsianBasket([0.5], 100), market, key=KEY).value

    assert price(ja.CashDividends, [1, 2, 3, 4]) == approx(6.7576, abs=1e-4)
    assert price(ja.CashDividends.until_expiry, [1, 2, 3, 4]) == approx(8.4470, abs=1e-4)
    # Black's formula on a forward of 95.
    assert price(ja.CashDividends.until_expiry, [0.5, 2, 3, 4]) == approx(5.9745, abs=1e-4)
