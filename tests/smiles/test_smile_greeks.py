"""Derivatives under smiles, against Black-Scholes and closed forms."""

import jax
import numpy as np
import oracle
import pytest
from smile_cases import cev_call, power_law, ssvi_vol
from support import KEY, TIMES, assert_agrees, assert_same, basket

import jaxasian as ja

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]

SMALL = ja.Simulation(ja.LT(4), ja.Sobol(None), 1024, 16, refinement=0.5)
each_method = pytest.mark.parametrize("method", [None, SMALL], ids=["default", "simulation"])


@pytest.fixture(scope="module")
def flat_pair():
    """One market, as flat smiles and as Black-Scholes, in which every curve jumps."""
    vols = np.array([[0.2, 0.35], [0.4, 0.2]])

    def markets(correlation):
        curves = (
            ja.Piecewise([0.45, 2], correlation),
            ja.ExponentialDecay(0.05, 0.01, 1),
            [0.01, 0.02],
        )
        first, second = (ja.Piecewise([0.55, 2], column) for column in vols.T)
        smiles = [ja.SSVI(first, 0.3, 0.0), ja.LognormalMixture([second] * 2, [0.5, 0.5])]
        flat = ja.BlackScholes([100, 90], ja.Piecewise([0.55, 2], vols), *curves)
        return ja.LocalVolatility([100, 90], smiles, *curves), flat

    return markets


@each_method
@pytest.mark.parametrize("correlation", [(0.6, -0.2), (1.0, 1.0)], ids=["regular", "singular"])
def test_flat_smiles_give_the_greeks_of_black_scholes(correlation, method, flat_pair):
    smiling, flat = flat_pair(correlation)
    ours, expected = (
        ja.greeks(basket(), smiling, method, key=KEY),
        ja.greeks(basket(), flat, key=KEY),
    )
    for name, estimate in vars(ours).items():
        true = np.asarray(getattr(expected, name).value)
        share = 0.2 if (name, correlation[0]) == ("correlation", 1) else 0.03
        assert_agrees(estimate, true, 1e-5, within=share * abs(true).max())


@each_method
def test_the_greeks_of_cev(method):
    def price(spot, vol, correlation, rate, dividend, time):
        return cev_call(
            (100 + spot[0]) * np.exp(-dividend[0] * (1 - time)), 95, 1 - time, 0.03 + rate
        )

    market = ja.LocalVolatility(100, ja.FunctionSmile(power_law, [0.25, -0.5]), rate=0.03)
    greeks, expected = (
        ja.greeks(ja.AsianBasket([1.0], 95), market, method, key=KEY),
        oracle.greeks(price, 1),
    )
    for name in ("price", "delta", "gamma", "rho", "theta"):
        assert_agrees(
            getattr(greeks, name), expected[name], within=0.02 * np.max(abs(expected[name]))
        )


def test_a_digital_under_ssvi_has_the_price_and_delta_of_the_surface():
    def call(spot, strike):
        return oracle.black(spot, strike, ssvi_vol(1.0, np.log(strike / spot)) ** 2)

    def digital(spot):
        return -oracle.slope(lambda h: call(spot, 95 + h), 0.1)

    market, option = (
        ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8)),
        ja.AsianBasket([1], 95, kind="digital_call"),
    )
    price, delta = ja.price_and_delta(option, market, SMALL, key=KEY)
    assert_agrees(price, digital(100), within=3e-3)
    assert_agrees(delta, oracle.slope(lambda h: digital(100 + h), 0.1), within=1e-3)
    found = ja.greeks(option, market, key=KEY)
    assert_agrees(found.delta, oracle.slope(lambda h: digital(100 + h), 0.1), within=2e-4)
    assert_agrees(found.gamma, digital(101) - 2 * digital(100) + digital(99), within=5e-5)


def test_the_gradient_in_a_shifted_mixture():
    def closed_form(spot, low, high, chance, shift):
        prices = (oracle.black((1 - shift) * spot, 90 - shift * spot, v**2) for v in (low, high))
        return np.dot([chance, 1 - chance], list(prices))

    def value(x):
        smile = ja.LognormalMixture(x[1:3], jax.numpy.stack([x[3], 1 - x[3]]), x[4])
        return ja.price(ja.AsianBasket([1.0], 90), ja.LocalVolatility(x[0], smile), key=KEY).value

    point = np.array([100, 0.12, 0.2, 0.7, -0.5])
    expected = [oracle.slope(lambda h, e=e: closed_form(*point + h * e)) for e in np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(point), expected, rtol=5e-3, atol=5e-3)


@each_method
def test_vega_shifts_the_volatility_of_the_whole_price(method):
    """Displaced diffusion, written once as a shifted mixture and once as a function."""

    def displaced(bump, t, price):
        return 0.1 * (price + 50) / price + bump

    option = ja.AsianBasket(TIMES, 90)
    market = ja.LocalVolatility(100, ja.LognormalMixture([0.1], [1.0], shift=-0.5))
    up, down = (
        ja.price(option, ja.LocalVolatility(100, ja.FunctionSmile(displaced, x)), SMALL, key=KEY)
        for x in (1e-3, -1e-3)
    )
    slopes = (up.samples - down.samples) / 2e-3
    expected = ja.Estimate(slopes.mean(), slopes.std() / 4)
    assert_same(ja.greeks(option, market, method, key=KEY).vega, expected)


def test_all_estimators_of_the_deltas_agree():
    smiles = [ja.SSVI(0.3, -0.6, 0.8), ja.FunctionSmile(power_law, [0.2, -0.5])]
    market = ja.LocalVolatility([100, 90], smiles, 0.4, 0.03)
    check = ja.cross_check(basket(), market, key=KEY, simulation=SMALL)
    assert check.agrees and len(check.estimates) == 6
    assert check.estimates["Malliavin localized"].stderr.max() < 2e-3


def test_the_deltas_of_mixture_dynamics_for_one_date():
    vols = [[0.15, 0.2], [0.3, 0.35]]
    mixture = ja.Mixture.from_asset_scenarios([100, 90], vols, [0.7, 0.3], correlation=0.5)
    option, market = ja.AsianBasket([1.0], 95), ja.LocalVolatility.from_mixture(mixture)
    expected = ja.delta(option, mixture, key=KEY).value
    assert_agrees(ja.delta(option, market, SMALL, key=KEY), expected, within=3e-3)


def test_the_memory_of_a_gradient_does_not_grow_with_the_points():
    def megabytes(points):
        method = ja.Simulation(ja.Cholesky(), ja.Sobol(None), points, 2)
        gradient = jax.jit(
            jax.grad(lambda on: ja.price(basket(weights=[1]), on, method, key=KEY).value)
        )
        compiled = gradient.lower(ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8))).compile()
        return compiled.memory_analysis().temp_size_in_bytes / 1e6

    assert megabytes(2**22) < 1.05 * megabytes(2**14) < 200
