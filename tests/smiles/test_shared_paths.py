"""Books and Greeks that are read off one simulation of a market that takes steps."""

import re

import heston_oracle
import jax
import numpy as np
import oracle
import pytest
from smile_cases import MONTHS, cases, cev_call, power_law, ssvi_vol
from support import KEY, approx, assert_agrees, assert_same, compilations

import jaxasian as ja

slow = pytest.mark.slow
SSVI = ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8), rate=0.04)
FLAT_PAIR = (
    ja.LocalVolatility([100, 90], [ja.SSVI(0.3, 0, 0), ja.SSVI(0.2, 0, 0)], 0.4, 0.03, 0.01),
    ja.BlackScholes([100, 90], [0.3, 0.2], 0.4, 0.03, 0.01),
)


def on_the_surface(expiry, strike, spot=100):
    forward = spot * np.exp(0.04 * expiry)
    variance = ssvi_vol(expiry, np.log(strike / forward)) ** 2 * expiry
    return np.exp(-0.04 * expiry) * oracle.black(forward, strike, variance)


def row(estimate, index):
    return ja.Estimate(estimate.value[index], estimate.stderr[index])


@pytest.mark.slow
@pytest.mark.essential
def test_a_book_has_the_true_prices_and_each_trade_its_own_digits():
    known = [x for name, x in cases().items() if name.startswith("ssvi")]
    europeans = [(0.4, 90), (0.77, 100), (1.9, 140)]
    trades = [x[0] for x in known] + [ja.AsianBasket([t], strike) for t, strike in europeans]
    book = ja.price_book(trades, SSVI, key=KEY, atol=0.03)
    expected = [x[2] for x in known] + [on_the_surface(*x) for x in europeans]
    assert book.price.converged.all()
    assert_agrees(book.price, expected, within=0.015)
    deltas = [oracle.slope(lambda h, x=x: on_the_surface(*x, 100 + h)) for x in europeans]
    assert_agrees(row(book.delta, np.s_[3:, 0]), deltas, within=5e-3)

    with compilations() as compiled:
        fewer = ja.price_book(trades[:0:-1] * 3, SSVI, key=KEY, atol=[0.03, 1, 0.03, 1, 1] * 3)
    assert not re.search("martingales|read|replication", str(compiled))
    for ours, theirs in (fewer.price, book.price), (fewer.delta, book.delta):
        np.testing.assert_array_equal(ours.samples[np.array([10, 2])], theirs.samples[5:2:-2])


@slow
@pytest.mark.parametrize("atol", [None, 5e-3])
@pytest.mark.parametrize("name", list(cases())[3:])
def test_a_book_of_one_has_the_reference_price(name, atol):
    option, market, expected, tolerance = cases()[name]
    book = ja.price_book([option], market, key=KEY, atol=atol)
    assert_agrees(book.price, expected, tolerance, within=0.01)


@slow
def test_every_greek_of_a_book_under_flat_smiles():
    days = np.arange(30, 90) / 365
    trades = [
        ja.AsianBasket(MONTHS, 95),
        ja.AsianBasket(days, 8, weights=[1, -1], kind="put"),
        ja.AsianBasket(days + 2.5, 85, weights=[0, 1], payment_time=3),
        ja.AsianBasket(MONTHS - 0.2, 97, weights=[1, 0], fixings=[[96, 0], [104, 0]]),
        ja.AsianBasket(MONTHS, 98, kind="digital_call"),
        ja.AsianBasket(MONTHS - 0.2, 10, fixings=[[96, 90], [104, 90]]),
    ]
    ours, true = (ja.price_book(trades, x, key=KEY, greeks=True) for x in FLAT_PAIR)
    assert not ours.errors
    for name, estimate in vars(ours.greeks).items():
        assert_same(estimate, getattr(true.greeks, name), 1e-9)
        assert_same(getattr(ours.total_greeks, name), getattr(true.total_greeks, name), 1e-9)
        assert estimate.stderr.max() < 0.02 * abs(estimate.value).max()


@slow
def test_an_average_within_one_common_step_gets_a_grid_of_its_own():
    option = ja.AsianBasket.floating_strike(1.9 + np.arange(10) / 365, weights=[1, 0])
    ours, true = (ja.price_book([option], x, key=KEY).price for x in FLAT_PAIR)
    assert_agrees(ours, true.value, within=2e-3)


@slow
def test_a_ladder_under_ssvi_keeps_the_smile_in_moneyness():
    moves = np.array([-0.1, 0, 0.05])
    trades = [ja.AsianBasket([0.8], 95), ja.AsianBasket([1.5], 110)]
    found = ja.ladder(trades, SSVI, key=KEY, quantities=[1, -2], spot_moves=moves, vol_moves=[0])
    values = [
        on_the_surface(0.8, 95, x) - 2 * on_the_surface(1.5, 110, x) for x in 100 * (1 + moves)
    ]
    expected = np.reshape(values - values[1], found.profit.value.shape)
    assert_agrees(found.profit, expected, 1e-12, within=0.01)


@slow
def test_a_book_under_a_volatility_that_depends_on_the_price():
    market = ja.LocalVolatility(100, ja.FunctionSmile(power_law, [0.25, -0.5]), rate=0.03)
    found = ja.price_book([ja.AsianBasket([0.9], 95)], market, key=KEY, greeks=True).greeks

    def price(spot, vol, correlation, rate, dividend, time):
        expiry, carry = 0.9 - time, 0.03 + rate - dividend[0]
        return np.exp(-dividend[0] * expiry) * cev_call(100 + spot[0], 95, expiry, carry)

    expected = oracle.greeks(price, 1)
    for name in "price", "delta", "gamma", "rho", "dividend", "theta":
        size = np.max(abs(expected[name]))
        assert_agrees(row(getattr(found, name), 0), expected[name], within=0.01 * size)


@slow
def test_dask_gives_the_same_digits(cluster):
    trades = [ja.AsianBasket(MONTHS * x, 100) for x in (0.1, 1, 2, 5)]
    here = ja.price_book(trades, SSVI, key=KEY, atol=0.03)
    with cluster.get_client() as client:
        there = ja.price_book(trades, SSVI, key=KEY, atol=0.03, client=client)
    np.testing.assert_allclose(there.price.samples, here.price.samples, rtol=1e-6)


@slow
def test_a_mesh_gives_the_same_greeks():
    option, mesh = ja.AsianBasket(MONTHS, 100), jax.make_mesh((3,), ("paths",))
    alone, spread = (ja.greeks(option, SSVI, key=KEY, mesh=x) for x in (None, mesh))
    for name, estimate in vars(spread).items():
        true = getattr(alone, name)
        assert np.all(abs(estimate.value - true.value) <= 0.01 * true.stderr)


@slow
def test_single_precision():
    with jax.enable_x64(False):
        option, market, expected, _ = cases()["ssvi"]
        book = ja.price_book([option], market, key=KEY, greeks=True)
    assert book.greeks.gamma.value.dtype == np.float32
    assert_agrees(book.price, expected, within=0.01)
    for name, estimate in vars(ja.greeks(cases()["ssvi"][0], SSVI, key=KEY)).items():
        assert_same(row(getattr(book.greeks, name), 0), estimate)


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_greeks_lower_for_accelerators(platform):
    gamma = jax.jit(lambda x: ja.greeks(ja.AsianBasket(MONTHS, 95), x, key=KEY).gamma.value)
    assert jax.export.export(gamma, platforms=[platform])(FLAT_PAIR[0]).out_avals[0].shape == (2, 2)


@slow
@pytest.mark.essential
def test_gamma_under_a_steep_skew():
    def price(spot):
        vol = ssvi_vol(1.0, np.log(108 / spot), 0.2, -0.85, 1.05)
        return oracle.black(spot, 108, vol**2)

    market = ja.LocalVolatility(100, ja.SSVI(0.2, -0.85, 1.05))
    gamma = ja.greeks(ja.AsianBasket([1, 1], 108), market, key=KEY).gamma
    expected = (price(100.01) - 2 * price(100) + price(99.99)) / 1e-4
    assert_agrees(gamma, expected, within=0.015 * expected)
    assert abs(gamma.value - expected) < 0.015 * expected


@slow
def test_gamma_and_a_digitals_delta_across_the_peak_of_hestons_density():
    """Feller's condition is badly broken, and the peak is a tenth of a deviation wide."""
    strikes, market = np.array([94, 100, 103, 106, 112]), ja.Heston(100, **heston_oracle.HARD)
    puts = [
        heston_oracle.put(100, strikes + h, [1.0], np.ones(1), 900, **heston_oracle.HARD)
        for h in (-0.05, 0, 0.05)
    ]
    density = np.array([1, -2, 1]) @ puts / 0.05**2
    gammas, within = density * (strikes / 100) ** 2, 0.06 * density.max()
    calls = [ja.AsianBasket([1, 1], x) for x in strikes]
    assert gammas[1] == approx(0.0300, abs=1e-4)
    assert_agrees(ja.greeks(calls[1], market, key=KEY).gamma, gammas[1], within=0.05 * gammas[1])
    found = ja.price_book(calls, market, key=KEY, greeks=True).greeks.gamma
    assert_agrees(row(found, np.s_[:, 0, 0]), gammas, within=within)
    digitals = [ja.AsianBasket([1, 1], x, kind="digital_call") for x in strikes]
    found = ja.price_book(digitals, market, key=KEY).delta
    assert_agrees(row(found, np.s_[:, 0]), density * strikes / 100, within=within)
