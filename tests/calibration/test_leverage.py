"""A leverage gives Heston's dynamics the Europeans of a smile."""

import dataclasses

import coupled_cases as cases
import heston_oracle
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from coupled_cases import HESTON, MONTHS
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from smile_cases import cev_call, power_law, ssvi_vol
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

slow, essential = pytest.mark.slow, pytest.mark.essential
SHAPE = 0.2, -0.5, 0.8
FORWARD_START, BARRIER = (cases.ON_ASSET[x][0] for x in ("forward start", "up-and-out"))


def smile(**given):
    return ja.LocalVolatility(100.0, ja.SSVI(*SHAPE), **given)


def fitted(market=None, heston=HESTON, horizon=1.0, **options):
    return ja.fit_leverage(market or smile(), heston, horizon, key=KEY, **options)


def assert_keeps_the_smile(market, miss, expiry=1.0, weights=None, shape=SHAPE):
    """Europeans are within their errors of the smile's prices, and so much volatility more."""
    for k in np.array([-0.3, 0, 0.2]) * expiry**0.5:
        vols, strike = ssvi_vol(expiry, k, *shape) + np.array([0, miss]), 100 * np.exp(k)
        near, far = oracle.black(100, strike, vols**2 * expiry)
        estimate = ja.price(ja.AsianBasket([expiry], strike, weights=weights), market, key=KEY)
        assert_agrees(estimate, near, far - near, within=0.1)


@slow
@essential
def test_the_known_leverage_is_recovered_from_its_quotes():
    fit, k = cases.leverage_fit(), np.array([-0.2, 0.0, 0.15])
    assert fit.converged and abs(fit.residuals).mean() < 1e-3
    assert_allclose(
        fit.market.leverage(0.6, k)[:, 0], 1.1 * np.exp(-0.3 * np.tanh(k / 0.4)), rtol=0.04
    )
    for option, value, tolerance in cases.ON_ASSET.values():
        estimate = ja.price(option, fit.market, key=KEY)
        assert abs(estimate.value - value) < tolerance and estimate.stderr < tolerance / 3


@slow
def test_price_gives_back_the_quotes_themselves():
    market, misses = cases.leverage_fit().market, []
    for expiry, strike, forward, vol in zip(
        cases.EXPIRIES, cases.STRIKES, cases.FORWARDS, cases.ASSET_VOLS, strict=True
    ):
        kind = "put" if strike < forward else "call"
        value = ja.price(ja.AsianBasket([expiry], strike, kind=kind), market, key=KEY).value
        misses.append(implied(value * forward / 100, forward, strike, expiry, kind) - vol)
    assert np.abs(misses).mean() < 1e-3


def implied(value, forward, strike, expiry, kind="put"):
    return brentq(lambda x: oracle.black(forward, strike, x**2 * expiry, kind) - value, 0.01, 2)


@slow
@pytest.mark.parametrize(
    "option", [cases.ASIAN_PUT, FORWARD_START, BARRIER], ids=lambda x: type(x).__name__
)
def test_no_mixing_is_the_local_volatility(option):
    markets = fitted(mixing=0).market, smile()
    assert_same(*(ja.price(option, x, key=KEY) for x in markets))


@slow
def test_hestons_own_smile_needs_no_leverage():
    times = np.repeat(np.array([0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12]) / 12, 13)
    strikes = 100 * np.exp(0.2 * times**0.5 * np.tile(np.linspace(-3.5, 2.2, 13), 11))
    vols = [
        implied(heston_oracle.put(100, x, [t], [1.0], reach=600, **HESTON), 100, x, t)
        for t, x in zip(times, strikes, strict=True)
    ]
    market = fitted(ja.LocalVolatility(100, ja.fit_smile(times, strikes, vols, 100).smile)).market
    t = np.array([3.5, 6.5, 9, 11])[:, None] / 12
    assert_allclose(market.leverage(t, 0.2 * t**0.5 * np.array([-1.5, -0.7, 0, 0.7])), 1, atol=0.03)
    plain = ja.Heston(100, **HESTON)
    assert_same(*(ja.price(FORWARD_START, x, key=KEY) for x in (market, plain)), 1.5e-4)


@slow
@pytest.mark.parametrize(("kappa", "xi", "rho"), [(1, 1, -0.7), (0.5, 1, -0.9), (1, 1.5, -0.7)])
def test_it_stays_sound_when_fellers_condition_is_badly_broken(kappa, xi, rho):
    fit = fitted(heston={"v0": 0.04, "kappa": kappa, "theta": 0.04, "xi": xi, "rho": rho})
    assert fit.converged and abs(fit.residuals).mean() < 2e-3
    assert_keeps_the_smile(fit.market, 2e-3)


@slow
def test_several_assets_each_keep_their_own_smile():
    shapes = {"A": SHAPE, "B": (0.35, -0.3, 0.5)}
    market = ja.LocalVolatility(
        {"A": 100, "B": 100}, {x: ja.SSVI(*y) for x, y in shapes.items()}, 0.5
    )
    fit = fitted(market, HESTON | {"v0": {"B": 0.1, "A": 0.04}}, mixing={"B": 0.5, "A": 1})
    assert (
        fit.converged
        and fit.market.names == ("A", "B")
        and list(fit.to_frame().asset[53:55]) == ["A", "B"]
    )
    assert_allclose(fit.market.xi, [0.6, 0.3])
    assert len(fit.plot().axes) == 12
    for weights, shape in zip(np.eye(2), shapes.values(), strict=True):
        assert_keeps_the_smile(fit.market, 5e-4, 0.5, weights, shape)
    trades = [ja.AsianBasket([1.0], 100, weights=[0, 1]), ja.AsianBasket(MONTHS, 100)]
    book = ja.price_book(trades, fit.market, key=KEY)
    assert book.price.value[0] == approx(oracle.black(100, 100, 0.35**2), abs=0.05)
    assert_allclose(book.delta.value[1], ja.delta(trades[1], fit.market, key=KEY).value, atol=3e-3)


CASH = ja.CashDividends([0.3, 0.8, 1.3], [2, 1, 2])
MARKETS = {
    "cash dividends": lambda: smile(rate=0.03, dividend=CASH),
    "a shifted smile": lambda: ja.LocalVolatility(
        100, ja.LognormalMixture([0.1, 0.2], [0.6, 0.4], -0.5)
    ),
    "a volatility that jumps": lambda: ja.LocalVolatility(
        100, ja.SSVI(ja.Piecewise([0.4, 0.45, 1], [0.15, 0.6, 0.2]), -0.5, 0.6)
    ),
}


@slow
@pytest.mark.parametrize("name", MARKETS)
def test_any_market_keeps_its_europeans(name):
    plain = MARKETS[name]()
    fit, put = fitted(plain), ja.AsianBasket([0.75], 90, kind="put")
    assert fit.converged and abs(fit.residuals).mean() < 1e-3
    assert_same(*(ja.price(put, x, key=KEY) for x in (fit.market, plain)), 0.01)


@slow
def test_a_smile_of_the_price_itself_is_tied_to_the_forwards():
    plain = ja.LocalVolatility(110, ja.FunctionSmile(power_law, [0.25, -0.5]), rate=0.05)
    estimate = ja.price(ja.AsianBasket([1.0], 100), fitted(plain).market, key=KEY)
    assert_agrees(estimate, cev_call(110, 100, 1.0, 0.05), 0.015, within=0.03)


@slow
@essential
def test_vegas_through_both_fits_are_those_of_a_refit():
    method = ja.Simulation(ja.BrownianBridge(), ja.Sobol(), 2048, 8)  # It ignores the market.

    def value(vols, mixing):
        market = fitted(cases.asset(vols), mixing=mixing).market
        return ja.price(FORWARD_START, market, method, key=KEY).value

    vols = jnp.asarray(cases.ASSET_VOLS)
    vegas, by_mixing = jax.grad(value, (0, 1))(vols, 1.0)
    for quotes in slice(None), slice(40, 50), 75:
        move = jnp.zeros(80).at[quotes].set(1e-4)
        refit = (value(vols + move, 1.0) - value(vols - move, 1.0)) / 2e-4
        assert vegas[quotes].sum() == approx(float(refit), rel=0.03, abs=2e-3)
    assert by_mixing == approx(float(value(vols, 1.01) - value(vols, 0.99)) / 0.02, rel=0.03)


@slow
def test_under_jit_and_in_float32():
    plain = fitted()
    assert_allclose(jax.jit(lambda x: fitted(x).residuals)(smile()), plain.residuals, atol=2e-5)
    with jax.enable_x64(False):
        rough = fitted()
        assert rough.converged and rough.market.variances.dtype == np.float32
        assert_keeps_the_smile(rough.market, 5e-4)
    assert_allclose(rough.residuals, plain.residuals, atol=3e-4)


def flat(vol, **changes):
    """With no smile and a table of zeros, it is Heston's model with a scaled variance."""
    table = {"times": [1], "widths": [[0.6]], "variances": np.zeros((1, 4, 1))}
    heston = HESTON | {"theta": 0.04} | changes
    return ja.StochasticLocalVolatility(100, ja.SSVI(vol, 0, 0), **heston, **table)


@slow
@pytest.mark.parametrize("convention", [None, "quanto", "composite"])
def test_a_constant_leverage_has_the_greeks_of_heston(convention):
    markets = flat(0.3), ja.Heston(100, 0.09, 1.5, 0.09, 0.9, -0.5)
    if convention:
        dollar = {"USD": ja.ExchangeRate(1.0, 0.15, 0.02)}
        markets = [ja.MultiCurrency(x, dollar, "USD", -0.5, convention=convention) for x in markets]
    local, plain = (ja.greeks(ja.AsianBasket([0.5, 1.0], 98), x, key=KEY) for x in markets)
    for name in ("price", "delta", "gamma", "rho", "dividend", "theta"):
        assert_same(
            getattr(local, name),
            getattr(plain, name),
            within=0.05 * abs(getattr(plain, name).value).max(),
        )


@slow
def test_greeks_and_ladders_agree_with_moving_the_market():
    market, method = fitted().market, ja.Simulation(ja.KPA(), ja.Sobol(), 16384, 16)

    def value(**changes):
        return ja.price(
            cases.ASIAN_PUT, dataclasses.replace(market, **changes), method, key=KEY
        ).value

    greeks = ja.greeks(cases.ASIAN_PUT, market, key=KEY)
    down, middle, up = (value(spot=100 + h) for h in (-1.5, 0, 1.5))
    assert_agrees(greeks.delta, (up - down) / 3, 5e-4, within=1e-3)
    assert_agrees(greeks.gamma, (up - 2 * middle + down) / 2.25, 3e-4, within=5e-4)
    ladder = ja.ladder([cases.ASIAN_PUT], market, key=KEY, spot_moves=[0], vol_moves=[-0.01, 0.01])
    assert_agrees(greeks.vega, np.diff(ladder.profit.value[0]) / 0.02, 0.1, within=0.1)


def test_a_trade_past_the_horizon_gets_a_warning():
    with pytest.warns(UserWarning, match="only up to its horizon of 1"):
        list(flat(0.2).contract_checks(ja.AsianBasket([1.5], 100).terms(1)))


FAULTS = {
    "give a LocalVolatility": lambda: fitted(ja.BlackScholes(100, 0.2)),
    "heston has the keys": lambda: fitted(heston={"v0": 0.04}),
    "give a dictionary of v0": lambda: fitted(heston=[0.04, 1, 0.04, 0.5, 0]),
    "rho is -2": lambda: fitted(heston=HESTON | {"rho": -2}),
    "no leverage can lift a variance of 0": lambda: fitted(heston=HESTON | {"v0": 0}),
    r"xi has shape \(2,\)": lambda: fitted(heston=HESTON | {"xi": [1, 1]}),
    "mixing is -1": lambda: fitted(mixing=-1),
    "horizon is 365": lambda: fitted(horizon=365),
    "horizon is traced": lambda: jax.jit(lambda x: fitted(horizon=x))(1.0),
    "smile depends on the price itself": lambda: dataclasses.replace(
        flat(0.2), smile=ja.FunctionSmile(power_law, [0.25, -0.5])
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()
