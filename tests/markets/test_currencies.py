"""Assets in other currencies, and cash dividends, against published figures and dense NumPy."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from smile_cases import MONTHS
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow
SMALL = ja.Simulation(ja.LT(), ja.Sobol(), 1024, 16)
INDEX, DOLLAR = ja.BlackScholes(100, 0.3, rate=0.04, dividend=0.01), ja.ExchangeRate(1.0, 0.1, 0.02)
CALL, CASH = ja.AsianBasket(MONTHS, 100), ja.CashDividends([0.3, 0.8], [2, 2])


def abroad(market=INDEX, convention="quanto", rate=DOLLAR, **options):
    return ja.MultiCurrency(market, {"USD": rate}, "USD", -0.4, convention=convention, **options)


@pytest.mark.parametrize(("convention", "expected"), [("quanto", 7.6815), ("composite", 7.3541)])
def test_the_two_conventions(convention, expected):
    assert_agrees(
        ja.price(CALL, abroad(convention=convention), key=KEY), expected, 2e-4, within=1e-5
    )


@slow
def test_conversion_at_the_average_rate_and_at_the_last():
    def at_average(prices):
        return prices.mean(axis=0).prod()

    def at_last(prices):
        return prices[:, 0].mean() * prices[-1, 1]

    for function, expected, tolerance in (at_average, 7.4536, 1e-4), (at_last, 8.1140, 5e-4):
        estimate = ja.price(
            ja.PathOption(MONTHS, function, 100), abroad(observe_rates=True), SMALL, key=KEY
        )
        assert_agrees(estimate, expected, tolerance, within=3e-3)


@slow
@pytest.mark.parametrize("convention", ["quanto", "composite"])
def test_the_greeks_in_the_exchange_rate(convention):
    def price(spot, vol, correlation, rate, dividend, time):
        (s, x), (a, b), life = np.add([100, 80], spot), np.add([0.3, 0.1], vol), 1 - time
        shared, foreign = (correlation - 0.4) * a * b, 0.02 + dividend[1]
        if convention == "quanto":
            forward, variance = 80 * s * np.exp((foreign - shared) * life), a**2
        else:
            forward, variance = s * x * np.exp((0.04 + rate) * life), a**2 + b**2 + 2 * shared
        forward *= np.exp(-(0.01 + dividend[0]) * life)
        return np.exp(-(0.04 + rate) * life) * oracle.black(forward, 8000, variance * life)

    option = ja.AsianBasket([1.0], 8000, weights=80 if convention == "quanto" else 1)
    greeks = ja.greeks(option, abroad(INDEX, convention, ja.ExchangeRate(80, 0.1, 0.02)), key=KEY)
    for name, expected in oracle.greeks(price).items():
        assert_agrees(getattr(greeks, name), expected, 1e-5, within=1e-4)
    assert greeks.delta.labels(0) == (0, "USD")


@slow
def test_labels_and_several_currencies():
    home = ja.BlackScholes({"A": 100, "B": 90, "C": 80}, [0.3, 0.2, 0.25], 0.4, 0.04)
    rates = {"USD": DOLLAR, "JPY": ja.ExchangeRate(0.5, 0.15)}
    cross = {"JPY": {"C": 0.3, "B": 0.2, "A": 0.1}, "USD": {"C": -0.3, "B": -0.2, "A": -0.1}}
    market = ja.MultiCurrency(
        home, rates, {"C": "USD", "A": "JPY"}, cross, convention="composite", rate_correlation=0.5
    )
    joint = np.block(
        [
            [oracle.correlations(0.4, 3), np.outer([0.1, 0.2, 0.3], [-1, 1])],
            [np.outer([-1, 1], [0.1, 0.2, 0.3]), oracle.correlations(0.5, 2)],
        ]
    )
    loadings = np.array([[0.3, 0, 0, 0, 0.15], [0, 0.2, 0, 0, 0], [0, 0, 0.25, 0.1, 0]])
    assert_allclose(ja.covariance(market, [1.0]), loadings @ joint @ loadings.T, atol=1e-14)
    forward = ja.AsianBasket([1.0], 0, weights={"B": 0, "A": 1, "C": 0})
    assert_agrees(ja.price(forward, market, key=KEY), 50, 1e-12)


@slow
def test_a_quanto_on_futures_and_under_a_smile():
    curve = ja.FuturesCurve(
        [1.5], [100], short_vol=0.45, long_vol=0.2, mean_reversion=1, correlation=0.5
    )
    fade = np.exp(-0.5) * (1 - np.exp(-1))
    forward = 100 * np.exp(0.04 * (0.45 * fade + 0.5 * 0.2 * (1 - fade)))
    assert_agrees(
        ja.price(ja.AsianBasket([1.0], 0), abroad(ja.Futures(curve)), key=KEY), forward, 1e-10
    )

    smiling = abroad(ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.0), rate=0.04, dividend=0.01))
    method = ja.Simulation(ja.LT(4), ja.Sobol(None), 1024, 16, refinement=0.5)
    ours, flat = (
        ja.price_and_delta(CALL, smiling, method, key=KEY),
        ja.price_and_delta(CALL, abroad(), key=KEY),
    )
    for pair in zip(ours, flat, strict=True):
        assert_same(*pair)

    skewed = abroad(
        ja.LocalVolatility(100, ja.LognormalMixture([0.15], [1.0], shift=-1)),
        rate=ja.ExchangeRate(1, 0.3),
    )
    expected = oracle.black(200 * np.exp(0.4 * 0.15 * 0.3), 190, 0.15**2)
    assert_agrees(
        ja.price(ja.AsianBasket([1.0], 90), skewed, method, key=KEY), expected, within=3e-3
    )


def test_cash_dividends():
    market = ja.BlackScholes(100, 0.25, rate=0.03, dividend=CASH)
    for strike, expected in (90, 11.3625), (100, 5.6386), (110, 2.3883):
        assert_agrees(
            ja.price(ja.AsianBasket(MONTHS, strike), market, key=KEY), expected, 2e-4, within=1e-5
        )


@slow
def test_the_greeks_with_cash_dividends_and_a_yield():
    def price(spot, vol, correlation, rate, dividend, time):
        carry, life = 0.02 + rate - dividend[0], 0.5 - time
        part = 100 + spot[0] - 2 * np.exp(-carry * (np.array([0.5, 0.8]) - time)).sum()
        strike = 97 - 2 * np.exp(-0.3 * carry)
        black = oracle.black(part * np.exp(carry * life), strike, (0.25 + vol[0]) ** 2 * life)
        return np.exp(-(0.03 + rate) * life) * black

    cash = ja.CashDividends([-0.1, 0.5, 0.8], [5, 2, 2], dividend_yield=0.01)
    market = ja.BlackScholes(100, 0.25, rate=0.03, dividend=cash)
    greeks = ja.greeks(ja.AsianBasket([0.5], 97), market, key=KEY)
    for name, expected in oracle.greeks(price, 1).items():
        assert_agrees(getattr(greeks, name), expected, 1e-6, within=1e-6)
    geometric = ja.price_and_delta(ja.AsianBasket([0.5], 97, average="geometric"), market, key=KEY)
    assert_same(geometric[0], greeks.price)
    assert_same(geometric[1], greeks.delta)


@slow
def test_cash_dividends_are_converted_with_the_price():
    times = np.array([0.5, 1.0])
    escrowed = 2 * np.exp(-0.02 * np.array([0.3, 0.8]))
    amounts = (
        [100 - escrowed.sum(), escrowed[1], 100 - escrowed.sum(), 0]
        * np.exp(0.04 * times.repeat(2))
        / 2
    )
    covariance = np.kron(
        np.minimum.outer(times, times), [[0.09 + 0.01 + 0.024, 0.022], [0.022, 0.01]]
    )
    expected = np.exp(-0.04) * oracle.by_quadrature(amounts[:3], covariance[:3, :3], 100, order=11)
    home = ja.BlackScholes(100, 0.3, rate=0.04, dividend=CASH)
    market = ja.MultiCurrency(home, {"USD": DOLLAR}, "USD", 0.4, convention="composite")
    assert_agrees(
        ja.price(ja.AsianBasket(times, 100), market, key=KEY), expected, 1e-7, within=1e-5
    )


PAIR = ja.BlackScholes([100, 90], 0.2, 0.9)
FAULTS = {
    "convention is 'fixed'": lambda: abroad(convention="fixed"),
    "market is Mixture": lambda: abroad(ja.Mixture([INDEX], [1])),
    "only for 'USD'": lambda: ja.MultiCurrency(
        INDEX, {"USD": DOLLAR}, "EUR", 0, convention="quanto"
    ),
    "smallest eigenvalue": lambda: ja.MultiCurrency(
        PAIR, {"USD": DOLLAR}, "USD", [0.5, -0.5], convention="quanto"
    ),
    "rate_correlation is None": lambda: ja.MultiCurrency(
        INDEX, {"A": DOLLAR, "B": DOLLAR}, "A", 0, convention="quanto"
    ),
    "whole spot or more": lambda: ja.BlackScholes(3.9, 0.2, dividend=CASH),
    "cannot be negative": lambda: ja.CashDividends([1], [-1]),
    "only a dividend can be": lambda: ja.BlackScholes(100, 0.2, rate=CASH),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


def test_there_is_no_default_convention():
    with pytest.raises(TypeError, match="convention"):
        ja.MultiCurrency(INDEX, {"USD": DOLLAR}, "USD", 0.0)


@pytest.mark.parametrize(("convention", "forward"), [("quanto", 76), ("composite", 73.0200)])
def test_quoted_forwards_are_those_of_the_assets_own_currency(convention, forward):
    local = ja.BlackScholes.from_forwards(80, [1], [76], vol=0, rate=0.01)
    rates = {"USD": ja.ExchangeRate(1, 0, 0.05)}
    abroad = ja.MultiCurrency(local, rates, ["USD"], [0], convention=convention)
    price = ja.price(ja.AsianBasket([1.0], 0, average="geometric"), abroad, key=KEY)
    assert price.value * np.exp(0.01) == approx(forward, abs=1e-4)
