"""With `sticky="strike"`, implied volatilities stay with their strikes when a spot moves."""

import coupled_cases
import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from smile_cases import cev_call, power_law, ssvi_vol
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

slow, essential = pytest.mark.slow, pytest.mark.essential
SHAPE, RATE, STICKY = (0.2, -0.6, 0.8), 0.03, {"key": KEY, "sticky": "strike"}
FORWARD = 100 * np.exp(RATE)


def black(spot, strike, vol):
    return np.exp(-RATE) * oracle.black(spot * np.exp(RATE), strike, vol**2)


def black_greeks(strike, vol, spot=100):
    def delta(move):
        return oracle.slope(lambda h: black(spot + move + h, strike, vol), 0.05)

    return delta(0), oracle.slope(delta, 0.05)


def implied(value, strike):
    return brentq(lambda vol: black(100, strike, vol) - value, 0.01, 2)


def shifted(vols, shift):
    def vol(strike):
        calls = oracle.black(FORWARD * (1 - shift), strike - shift * FORWARD, np.square(vols))
        return implied(np.exp(-RATE) * calls @ [0.7, 0.3], strike)

    return ja.LognormalMixture(vols, [0.7, 0.3], shift), vol


def spline():
    smile = coupled_cases.asset().smile
    return smile, lambda strike: float(smile.implied_vol(1.0, np.log(strike / FORWARD)))


SMILES = {
    "SSVI": lambda: (ja.SSVI(*SHAPE), lambda x: ssvi_vol(1.0, np.log(x / FORWARD), *SHAPE)),
    "fitted": spline,
    "shifted down": lambda: shifted([0.1, 0.3], -0.5),
    "shifted up": lambda: shifted([0.2, 0.6], 0.3),
    "of the price": lambda: (
        ja.FunctionSmile(power_law, [0.25, -0.5]),
        lambda x: implied(cev_call(100, x, 1.0, RATE), x),
    ),
}


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[essential] * (x == "SSVI")) for x in SMILES]
)
def test_a_european_has_blacks_delta_and_gamma(name, x64):
    smile, vol = SMILES[name]()
    market = ja.LocalVolatility(100, smile, rate=RATE)
    for strike in 85, 100, 115:
        greeks = ja.greeks(ja.AsianBasket([1.0], strike), market, **STICKY)
        delta, gamma = black_greeks(strike, vol(strike))
        assert_agrees(greeks.delta, delta, within=1e-3)
        assert_agrees(greeks.gamma, gamma, within=3e-4)


@slow
@pytest.mark.parametrize("name", SMILES)
def test_a_ladder_of_a_european_is_blacks(name):
    smile, vol = SMILES[name]()
    market = ja.LocalVolatility(100, smile, rate=RATE)
    found = ja.ladder([ja.AsianBasket([1.0], 95)], market, vol_moves=[0], **STICKY)
    expected = black(100 * (1 + found.spot_moves), 95, vol(95)) - black(100, 95, vol(95))
    assert_agrees(found.profit, expected[:, None], within=0.02)


@slow
@pytest.mark.parametrize("estimator", [ja.Pathwise(), ja.Malliavin()], ids=repr)
def test_a_simulation_under_jit(estimator, x64):
    smile, vol = SMILES["SSVI"]()
    call, method = ja.AsianBasket([1.0], 95), ja.Simulation(ja.KPA(), ja.Sobol(), 2048, 16)
    delta = jax.jit(lambda x: ja.delta(call, x, method, estimator=estimator, **STICKY))
    found = delta(ja.LocalVolatility(100, smile, rate=RATE))
    assert_agrees(found, black_greeks(95, vol(95))[0], within=2e-3)


@slow
def test_under_cash_dividends_it_is_the_delta_of_black_scholes_with_the_same():
    cash, call = ja.CashDividends([0.4, 1.4], [3, 3]), ja.AsianBasket([1.0], 95)
    vol = ssvi_vol(1.0, np.log(92 / 94), *SHAPE)
    markets = (
        ja.LocalVolatility(100, ja.SSVI(*SHAPE), dividend=cash),
        ja.BlackScholes(100, vol, dividend=cash),
    )
    assert_same(*(ja.delta(call, x, **STICKY) for x in markets))


QUARTERS = np.arange(1, 5) / 4
CONTRACTS = {
    "average": ja.AsianBasket(QUARTERS, 100),
    "worst-of": ja.PerformanceBasket(
        [1.0], initial=[100, 100], weights=[1, 0], ranked=True, kind="put"
    ),
    "autocallable": ja.Autocallable(QUARTERS, [100, 100], 1.0, coupon=0.02, knock_in=0.7),
}


def refitted(spot):
    """A basket whose first smile is fitted to the same quotes, whatever its spot."""
    times = np.repeat(QUARTERS, 21)
    k = np.tile(np.linspace(-3.5, 2.5, 21), 4) * 0.22 * times**0.5
    smile = ja.fit_smile(times, 100 * np.exp(k), ssvi_vol(times, k, *SHAPE), spot).smile
    return ja.LocalVolatility({"A": spot, "B": 100}, [smile, ja.SSVI(0.3, -0.4, 0.5)], 0.4)


@slow
@pytest.mark.parametrize("name", CONTRACTS)
def test_any_contract_has_the_delta_of_a_refit(name):
    option, method = CONTRACTS[name], ja.Simulation(ja.KPA(), ja.Sobol(), 2**15, 16)
    down, up = (ja.price(option, refitted(x), method, key=KEY).value for x in (98.0, 102.0))
    sticky, usual = (ja.delta(option, refitted(100.0), key=KEY, sticky=x) for x in ("strike", None))
    assert sticky.value[0] == approx(float(up - down) / 4, rel=0.01)
    assert abs(usual.value[0] / sticky.value[0] - 1) > 0.1


@slow
def test_a_book_and_a_quanto_get_it_too():
    market, days = refitted(100.0), np.arange(1, 70) / 250
    trades = [CONTRACTS["average"], ja.AsianBasket(days, 100, weights=[1, 0])]
    book = ja.price_book(trades, market, **STICKY)
    for row, trade in enumerate(trades):
        assert_same(
            jax.tree.map(lambda x, row=row: x[row], book.delta), ja.delta(trade, market, **STICKY)
        )
    dollar = {"USD": ja.ExchangeRate(1.0, 0.1)}
    quanto = ja.MultiCurrency(market, dollar, "USD", 0, convention="quanto")
    assert_allclose(ja.delta(trades[0], quanto, **STICKY).value[:2], book.delta.value[0], atol=2e-3)


@slow
def test_only_delta_and_gamma_change():
    sticky, usual = (
        ja.greeks(CONTRACTS["average"], refitted(100.0), key=KEY, sticky=x)
        for x in ("strike", None)
    )
    for name in vars(usual).keys() - {"delta", "gamma"}:
        assert_same(getattr(sticky, name), getattr(usual, name))


@slow
def test_on_the_fitted_markets():
    market = ja.LocalVolatility(100, ja.SSVI(*SHAPE), rate=RATE)
    levered = ja.fit_leverage(market, coupled_cases.HESTON, 1.0, key=KEY).market
    expected = black_greeks(95, SMILES["SSVI"]()[1](95))[0]
    # The leverage is carried along rather than fitted again, which the manual says costs this.
    assert_agrees(
        ja.delta(ja.AsianBasket([1.0], 95), levered, **STICKY), expected, 0.002, within=1e-3
    )
    member = ja.AsianBasket([1.0], 95, weights=[1, 0, 0, 0])
    expected = black_greeks(95, ssvi_vol(1.0, np.log(95 / FORWARD), 0.24, -0.4, 0.6))[0]
    found = ja.delta(member, coupled_cases.index_fit().market, **STICKY)
    assert_agrees(found, [expected, 0, 0, 0], within=2e-3)


def test_without_a_smile_it_changes_nothing():
    call, market = (
        ja.AsianBasket([1.0], 100, average="geometric"),
        ja.BlackScholes(100, 0.2, rate=RATE),
    )
    assert_agrees(ja.delta(call, market, **STICKY), black_greeks(100, 0.2)[0], 1e-8)


@pytest.mark.parametrize(
    ("market", "sticky", "message"),
    [
        (ja.BlackScholes(100, 0.2), "delta", "sticky is 'delta': give 'strike'"),
        (ja.Heston(100, 0.04, 1, 0.04, 0.5, -0.5), "strike", "smile of this Heston comes from its"),
    ],
)
def test_bad_input(market, sticky, message):
    call = ja.AsianBasket([1.0], 100)
    for function, option in (
        (ja.delta, call),
        (ja.greeks, call),
        (ja.price_book, [call]),
        (ja.ladder, [call]),
    ):
        with pytest.raises(ValueError, match=message):
            function(option, market, key=KEY, sticky=sticky)
