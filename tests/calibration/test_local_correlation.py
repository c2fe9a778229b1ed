"""A local correlation gives an index its quotes, and leaves each asset its own smile."""

import dataclasses
import warnings

import coupled_cases as cases
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from coupled_cases import EXPIRIES, INDEX_VOLS, RATE, STRIKES, WEIGHTS
from numpy.testing import assert_allclose
from smile_cases import power_law, ssvi_vol
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

slow, essential = pytest.mark.slow, pytest.mark.essential
TIMES, SPREAD = np.repeat([0.25, 0.5, 1.0], 5), np.tile([-1.5, -0.75, 0, 0.75, 1.5], 3)
K = 0.2 * SPREAD * TIMES**0.5
SKEW = ssvi_vol(TIMES, K, 0.235, -0.45, 0.55)


def pair(correlation=0.3, smiles=None, spot=(100.0, 100.0), **given):
    smiles = smiles or [ja.SSVI(0.25, -0.4, 0.5), ja.SSVI(0.3, -0.4, 0.5)]
    return ja.LocalVolatility(spot, smiles, correlation, **given)


def fitted(market=None, vols=SKEW, strikes=None, key=KEY, weights=(0.5, 0.5), **options):
    strikes = 100 * np.exp(K) if strikes is None else strikes
    market = market or pair()
    return ja.fit_local_correlation(market, weights, TIMES, strikes, vols, key=key, **options)


def european(expiry, strike, weights, kind="call"):
    return ja.AsianBasket([expiry], strike, weights=weights, kind=kind)


@slow
@essential
def test_the_known_index_is_recovered_from_its_quotes():
    fit = cases.index_fit()
    assert fit.converged and not fit.set_aside.any() and abs(fit.residuals).mean() < 1e-3
    k = np.array([-0.15, 0.0, 0.15])
    assert_allclose(fit.market.share(0.6, k), 0.8 / (1 + np.exp(8 * k + 0.7)), atol=0.03)
    for option, value, tolerance in cases.ON_INDEX.values():
        estimate = ja.price(option, fit.market, key=KEY)
        assert abs(estimate.value - value) < tolerance and estimate.stderr < tolerance / 4


@slow
def test_one_correlation_misses_by_what_the_manual_says():
    call = european(1.0, 100 * np.exp(RATE), WEIGHTS)
    quote = ja.price(call, cases.index_fit().market, key=KEY).value
    flat = cases.members(ja.implied_correlation(call, cases.members(), quote, key=KEY))
    ratios = [ja.price(x, flat, key=KEY).value / value for x, value, _ in cases.ON_INDEX.values()]
    assert_allclose(ratios[:2], [0.91, 1.08], atol=0.006)


@slow
@pytest.mark.parametrize("strike", [70, 100, 135])
def test_each_asset_keeps_its_europeans(strike):
    forward, market = 100 * np.exp(RATE), cases.index_fit().market
    for weights, vol in zip(np.eye(4), cases.VOLS, strict=True):
        variance = ssvi_vol(1.0, np.log(strike / forward), vol, -0.4, 0.6) ** 2
        expected = np.exp(-RATE) * oracle.black(forward, strike, variance)
        assert_agrees(
            ja.price(european(1.0, strike, weights), market, key=KEY), expected, within=0.02
        )


@slow
def test_the_residuals_are_what_price_finds():
    fit, chosen = cases.index_fit(), [21, 45, 78]
    for quote in chosen:
        expiry, strike, forward = EXPIRIES[quote], STRIKES[quote], cases.FORWARDS[quote]
        vols = INDEX_VOLS[quote] + fit.residuals[quote] + np.array([0, 4 * fit.stderr[quote]])
        near, far = np.exp(-RATE * expiry) * oracle.black(forward, strike, vols**2 * expiry)
        estimate = ja.price(european(expiry, strike, WEIGHTS), fit.market, key=jax.random.key(5))
        assert_agrees(estimate, near, far - near, within=0.005)


@slow
@essential
def test_vegas_to_the_quotes_of_the_index_and_of_a_member_are_those_of_a_refit():
    own = ssvi_vol(TIMES, 1.3 * K, 0.25, -0.4, 0.5)
    method = ja.Simulation(ja.BrownianBridge(), ja.Sobol(), 2048, 8)  # It ignores the market.
    option = ja.AsianBasket([0.5, 1.0], 0, weights=[1, -1])

    def value(quotes):
        smile = ja.fit_smile(TIMES, 100 * np.exp(1.3 * K), quotes[1], 100.0).smile
        market = fitted(pair(smiles=[smile, ja.SSVI(0.3, -0.4, 0.5)]), quotes[0]).market
        return ja.price(option, market, method, key=KEY).value

    quotes = jnp.array([SKEW, own])
    vegas = jax.grad(value)(quotes)
    assert vegas[0].sum() < 0 < vegas[1].sum()  # A dearer index means more correlation.
    for row, columns in (0, slice(None)), (0, 7), (0, 11), (1, slice(None)), (1, 12):
        move = jnp.zeros_like(quotes).at[row, columns].set(2e-4)
        refit = (value(quotes + move) - value(quotes - move)) / 4e-4
        assert vegas[row, columns].sum() == approx(float(refit), rel=0.03, abs=0.1)


CASH = ja.CashDividends([0.3, 0.8], [[2, 0], [1, 3]])
SHIFTED = ja.LognormalMixture([0.12, 0.25], [0.6, 0.4], shift=-0.6)
MARKETS = {
    "a base that is too high": lambda: pair(0.8),
    "a singular base": lambda: pair(1.0),
    "no base": lambda: pair(0.0),
    "a base that changes": lambda: pair(ja.Piecewise([0.4, 1.0], [0.1, 0.6])),
    "cash dividends": lambda: pair(dividend=CASH, rate=0.03),
    "yields that differ": lambda: pair(dividend=[0.0, 0.12], rate=0.05),
    "a shifted smile": lambda: pair(smiles=[SHIFTED, ja.SSVI(0.28, -0.5, 0.6)]),
    "a smile of the price": lambda: pair(smiles=ja.FunctionSmile(power_law, [0.29, -1.2])),
}


@slow
@pytest.mark.parametrize("name", MARKETS)
def test_the_index_gets_its_quotes_on_any_market(name):
    market = MARKETS[name]()
    forwards = np.array(
        [ja.price(european(x, 0, [0.5, 0.5], "forward"), market, key=KEY).value for x in TIMES]
    )
    discounts = np.exp(-market.rate * TIMES)
    forwards /= discounts
    fit = fitted(market, strikes=forwards * np.exp(K))
    assert fit.converged and abs(fit.residuals).mean() < 4e-4
    strike = forwards[11] * np.exp(K[11])
    expected = discounts[11] * oracle.black(forwards[11], strike, SKEW[11] ** 2, "put")
    put = european(1.0, strike, [0.5, 0.5], "put")
    assert_agrees(ja.price(put, fit.market, key=KEY), expected, 0.01, within=0.01)
    if name == "a base that is too high":
        assert fit.market.share(0.5, 0.0) < -0.2


@slow
def test_quotes_out_of_reach_are_named_and_never_priced_in_silence():
    dear = SKEW + 0.09 * (TIMES == 1)
    with pytest.warns(UserWarning, match=r"fit_local_correlation failed on \d+ of 15 options"):
        fit = fitted(vols=dear)
    assert not fit.converged and fit.unreachable[10:].all() and not fit.unreachable[:5].any()
    assert "unreachable" in str(fit) and fit.residuals[12] < -0.02
    option = european(1.0, 100, [0.5, 0.5])
    with pytest.warns(UserWarning, match="could not reach"):
        assert np.isfinite(ja.price(option, fit.market, key=KEY).value)
    hidden = jax.jit(lambda vols: fitted(vols=vols))(dear)
    assert not hidden.converged and np.isnan(hidden.market.lifts).all()


@slow
def test_a_bad_quote_is_set_aside():
    vols = INDEX_VOLS + 0.08 * (np.arange(80) == 44)
    fit = ja.fit_local_correlation(cases.members(), WEIGHTS, EXPIRIES, STRIKES, vols, key=KEY)
    assert fit.converged and np.flatnonzero(fit.set_aside).tolist() == [44]
    assert abs(np.delete(fit.residuals, 44)).mean() < 3e-4
    assert fit.to_frame().set_aside[44] == "stale" and len(fit.plot().axes) == 8


@slow
def test_under_jit_and_vmap_and_in_float32():
    plain = fitted()
    both = jax.jit(jax.vmap(lambda x: fitted(vols=x)))(jnp.array([SKEW, SKEW + 0.005]))
    assert both.converged.all() and (both.market.lifts[1] > both.market.lifts[0]).mean() > 0.9
    assert_allclose(both.residuals[0], plain.residuals, atol=2e-5)
    with jax.enable_x64(False):
        rough = fitted()
        assert rough.converged and rough.market.lifts.dtype == np.float32
    assert_allclose(rough.residuals, plain.residuals, atol=2e-4)


@slow
def test_labels_are_matched_and_kept():
    smiles = {"B": ja.SSVI(0.3, -0.4, 0.5), "A": ja.SSVI(0.25, -0.4, 0.5)}
    named = fitted(pair(smiles=smiles, spot={"A": 50, "B": 150}), weights={"B": 1 / 3, "A": 1})
    assert named.market.names == ("A", "B")
    assert_allclose(named.market.share(0.5, K), fitted().market.share(0.5, K), atol=1e-6)


def constant(share, base=0.3, **given):
    """A local correlation that is the same everywhere, and the local volatility that it equals."""
    table = {"times": [1], "widths": [1], "weights": [[0.5, 0.5]]}
    plain = pair(base + share * (1 - base), **given)
    inputs = plain.spot, plain.smile, base, plain.rate, plain.dividend
    return ja.LocalCorrelation(*inputs, lifts=[[share * (1 - base)] * 4], **table), plain


@slow
@pytest.mark.parametrize("convention", [None, "quanto", "composite"])
def test_a_constant_share_has_the_greeks_of_a_constant_correlation(convention):
    markets, option = constant(0.5, dividend=CASH), ja.AsianBasket([0.5, 1.0], 98)
    if convention:
        dollar = {"USD": ja.ExchangeRate(1.0, 0.15, 0.02)}
        markets = [
            ja.MultiCurrency(x, dollar, "USD", [[-0.5], [0.1]], convention=convention)
            for x in markets
        ]
    local, plain = (ja.greeks(option, x, key=KEY) for x in markets)
    for name in ("price", "delta", "gamma", "vega", "rho", "dividend", "theta"):
        # The rounded corners of the blend move the correlation by 1e-4.
        assert_same(
            getattr(local, name), getattr(plain, name), 1e-4 * abs(getattr(plain, name).value).max()
        )


@slow
def test_greeks_books_and_ladders_agree_with_moving_the_market():
    market, method = fitted().market, ja.Simulation(ja.KPA(), ja.Sobol(), 4096, 16)
    option = ja.AsianBasket([0.5, 1.0], 95, kind="put")
    note = ja.Autocallable([0.5, 1.0], [100, 100], 1.0, coupon=0.04, knock_in=0.7)

    def value(contract, **changes):
        return ja.price(contract, dataclasses.replace(market, **changes), method, key=KEY).value

    greeks = ja.greeks(option, market, key=KEY)
    down, middle, up = (value(option, spot=[100 + h, 100]) for h in (-3, 0, 3))
    assert greeks.delta.value[0] == approx(float(up - down) / 6, abs=1e-3)
    assert greeks.gamma.value[0, 0] == approx(float(up - 2 * middle + down) / 9, rel=0.05)
    slope = (value(option, correlation=0.31) - value(option, correlation=0.29)) / 0.02
    assert greeks.correlation.value[0, 1] == approx(float(slope), rel=0.02)
    book = ja.price_book([option, note], market, key=KEY)
    assert not book.errors and book.price.value[1] == approx(float(value(note)), abs=1e-3)
    assert_allclose(book.delta.value[0], greeks.delta.value, atol=1e-3)
    profit = ja.ladder([option], market, key=KEY, spot_moves=[-0.1], vol_moves=[0]).profit
    assert_agrees(profit, value(option, spot=[90, 90]) - middle, 0.005, within=0.02)


def test_a_trade_that_outlasts_the_quotes_gets_a_warning():
    market = constant(0.5)[0]
    with pytest.warns(UserWarning, match="over 2 times as long as the index's quotes"):
        list(market.contract_checks(european(2.5, 100, [1, 1]).terms(2)))
    with warnings.catch_warnings(action="error"):
        list(market.contract_checks(european(1.5, 100, [1, 1]).terms(2)))


FAULTS = {
    "give a LocalVolatility": lambda: fitted(ja.BlackScholes([100, 100], 0.2, 0.3)),
    "weights has 3 entries": lambda: fitted(weights=[1, 1, 1]),
    "holds no asset short": lambda: fitted(weights=[1, -1]),
    "an index of one asset": lambda: fitted(weights=[1, 0]),
    "give a power of 2": lambda: fitted(paths=5000),
    "refinement is 100": lambda: fitted(refinement=100),
    "implied_vols": lambda: fitted(vols=SKEW[1:]),
    "expiries is traced": lambda: jax.jit(
        lambda t: ja.fit_local_correlation(pair(), [1, 1], t, K + 1, SKEW, key=KEY)
    )(TIMES),
    "the correlation of the assets and exchange rates": lambda: ja.MultiCurrency(
        constant(0.9)[0],
        {"USD": ja.ExchangeRate(1, 0.1)},
        "USD",
        [[-0.5], [0.5]],
        convention="composite",
    ),
    "the sum of weights": lambda: dataclasses.replace(constant(0.5)[0], weights=[[1, 1]]),
    "give a row of each": lambda: dataclasses.replace(constant(0.5)[0], times=[1, 2]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()
