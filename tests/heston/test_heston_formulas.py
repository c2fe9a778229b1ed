"""Heston's Europeans and geometric averages, against published prices and a numerical solver."""

import heston_oracle
import jax
import numpy as np
import oracle
import pytest
from heston_oracle import HARD, MONTHLY
from scipy import integrate, stats
from smile_cases import MONTHS
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow


def geometric(times, strike=100, **options):
    return ja.AsianBasket(times, strike, average="geometric", **options)


def price(option, parameters, **options):
    return ja.price(option, ja.Heston(100, **parameters, **options), key=KEY)


def test_known_prices(x64):
    # The first is case I of Andersen (2008). The others come from another Fourier inversion.
    for option, parameters, rate, expected, digits in (
        (geometric([10.0, 10.0]), HARD, 0.0, 13.08467, 5e-6),
        (geometric(MONTHS), MONTHLY, 0.03, 6.0005393, 1e-7),
        (geometric(np.arange(1, 11) / 2, 110), HARD, 0.03, 4.5566007, 1e-7),
    ):
        estimate = price(option, parameters, rate=rate)
        assert_agrees(estimate, expected, digits, within=1e-9 if x64 else 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_random_geometric_averages(seed):
    rng = np.random.default_rng(seed)
    parameters, times = heston_oracle.random_parameters(rng), np.sort(rng.uniform(0.5, 4, 3))
    weights, strike = rng.dirichlet(np.ones(3)), rng.uniform(60, 150)
    expected = heston_oracle.put(100, strike, times, weights, **parameters)
    option = geometric(times, strike, time_weights=weights, kind="put")
    assert_agrees(price(option, parameters), expected, 1e-7, within=1e-8)


@pytest.mark.parametrize("kappa", [0, 1e-9, 3])
@pytest.mark.parametrize("xi", [0, 1e-9])
def test_a_variance_that_is_not_random(kappa, xi):
    parameters = {"v0": 0.04, "kappa": kappa, "theta": 0.09, "xi": xi, "rho": -1}
    variance = 0.08 if kappa < 1 else 0.18 + 0.05 * np.expm1(-6) / 3
    for strike in 10, 95, 900:
        estimate = price(geometric([2.0, 2.0], strike), parameters)
        assert_agrees(estimate, oracle.black(100, strike, variance), 1e-7, within=1e-7)


def test_a_price_that_cannot_fall_below_a_floor():
    # Here the log price is the variance less 0.24, and the variance is a scaled chi-square.
    scale = -np.expm1(-5) / 2
    law = stats.ncx2(0.08, 0.04 * np.exp(-5) / scale, scale=scale)
    for strike in 75, 80, 120:
        top = max(np.log(strike / 100) + 0.24, 0)
        expected = integrate.quad(lambda v: 100 * np.exp(v - 0.24) * law.cdf(v), 0, top)[0]
        estimate = price(geometric([10.0, 10.0], strike, kind="put"), HARD | {"rho": 1})
        assert_agrees(estimate, expected, 1e-6, within=1e-6)


def test_a_call_on_a_power_with_no_mean_is_not_a_number():
    call, put = (geometric([9.0, 10.0], 1e6, weights=[3], kind=x) for x in ("call", "put"))
    assert np.isnan(price(call, HARD | {"rho": 0.5}).value)
    assert 0 < price(put, HARD | {"rho": 0.5}).value < 1e6


@slow
def test_every_greek_and_the_gradient_of_a_european():
    def put(spot=100, rate=0.03, dividend=0.0, expiry=2.0, **changes):
        forward = spot * np.exp((rate - dividend) * expiry)
        undiscounted = heston_oracle.put(forward, 95, [expiry], np.ones(1), **MONTHLY | changes)
        return np.exp(-rate * expiry) * undiscounted

    option, market = ja.AsianBasket([2.0], 95, kind="put"), ja.Heston(100, **MONTHLY, rate=0.03)
    expected = {
        "delta": oracle.slope(lambda h: put(100 + h)),
        "gamma": (put(100.05) - 2 * put() + put(99.95)) / 0.05**2,
        "vega": oracle.slope(lambda h: put(v0=(0.05**0.5 + h) ** 2, theta=(0.07**0.5 + h) ** 2)),
        "rho": oracle.slope(lambda h: put(rate=0.03 + h)),
        "dividend": oracle.slope(lambda h: put(dividend=h)),
        "theta": oracle.slope(lambda h: put(expiry=2 - h)),
    }
    greeks = ja.greeks(option, market, key=KEY)
    for name, value in expected.items():
        assert_agrees(getattr(greeks, name), value, 1e-5 * abs(value), within=1e-8)
    gradient = jax.grad(lambda x: ja.price(option, x, key=KEY).value)(market)
    for name, value in MONTHLY.items():
        slope = oracle.slope(lambda h, name=name, value=value: put(**{name: value + h}))
        assert getattr(gradient, name) == approx(slope, rel=1e-5)


@slow
def test_digitals_seasoning_cash_dividends_and_negative_weights():
    def put(strike, forward=100):
        return heston_oracle.put(forward, strike, [1.0], np.ones(1), **MONTHLY)

    chance = oracle.slope(lambda h: put(90 + h))
    for option, options, expected in (
        (ja.AsianBasket([1], 90, kind="digital_put"), {}, chance),
        (ja.AsianBasket([1], -90, weights=[-1], kind="digital_put"), {}, 1 - chance),
        (ja.AsianBasket([-1, 1], 100, fixings=[110], kind="put"), {}, put(90) / 2),
        (ja.AsianBasket([-1, 1], 50, fixings=[110]), {}, 55),
        (ja.AsianBasket([1], -90, weights=[-1]), {}, put(90)),
        (
            ja.AsianBasket([1], 90, kind="put"),
            {"dividend": ja.CashDividends([2], [5])},
            put(85, 95),
        ),
    ):
        assert_agrees(price(option, MONTHLY, **options), expected, 1e-7, within=1e-9)


@slow
@pytest.mark.essential
def test_a_book_uses_the_formulas_for_trades_on_one_of_its_assets():
    market = ja.Heston(
        {"A": 90, "B": 100}, **MONTHLY | {"v0": {"B": 0.05, "A": 0.1}}, correlation=0.5
    )
    trades = [geometric(MONTHS, weights=[0, 1]), ja.AsianBasket([2], 120, weights=[0, 1])]
    found = ja.price_book(trades, market, key=KEY, atol=1e-8).price
    assert found.converged.all()
    for place, alone in enumerate([geometric(MONTHS), ja.AsianBasket([2], 120)]):
        assert_same(price(alone, MONTHLY), ja.Estimate(found.value[place], found.stderr[place]))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("v0", -0.01, "v0 is -0.01: give 0 or more"),
        ("kappa", -1, "kappa is -1"),
        ("theta", np.nan, "theta is nan"),
        ("xi", [0.5, -0.5], r"xi\[1\] is -0.5"),
        ("xi", [0.5] * 3, r"xi has shape \(3,\)"),
        ("rho", 1.01, "rho is 1.01: give a correlation"),
        ("rho", "high", "rho is 'high'"),
    ],
)
def test_an_invalid_parameter_is_named(name, value, message):
    with pytest.raises(ValueError, match=message):
        ja.Heston([100, 90], **MONTHLY | {name: value}, correlation=0.3)


@slow
def test_an_invalid_parameter_is_not_a_number_when_traced():
    both = jax.vmap(
        jax.value_and_grad(lambda x: price(geometric([1.0]), MONTHLY | {"xi": x}).value)
    )
    assert np.isfinite(both(np.array([0.5, -0.5]))).tolist() == [[True, False]] * 2
