"""Smiles on futures: their fit, their prices and their risk."""

import dataclasses
import functools

import futures_oracle as dense
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy.special import ndtri
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

FACTORS = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.0, "correlation": 0.5}
NAMES = "Jan", "Feb", "Mar", "Apr", "May", "Jun"
EXPIRIES, PRICES = (np.arange(6) + 0.7) / 12, 80 - 0.6 * np.arange(6)
TERMS, MILD = [(0.2, 2.2), (-0.25, -2.0)], [(0.4, 1.9), (-0.15, -1.5)]
MONTH = 0.25 + np.arange(21) / 252
PUT = ja.AsianBasket(MONTH, 58, kind="put")


def curve(**changes):
    prices = dict(zip(NAMES, PRICES, strict=True))
    return ja.FuturesCurve(**{"expiries": EXPIRIES, "prices": prices} | FACTORS | changes)


def quotes(terms=TERMS, lives=EXPIRIES, prices=PRICES, reach=2.5):
    variances = np.diag(dense.driver_covariance(FACTORS, lives, EXPIRIES))
    return dense.quotes_of(terms, prices, variances, lives, np.linspace(-reach, reach, 11))


@functools.cache
def fitted():
    return curve().fit_smiles(*quotes())


def in_numpy(smiles, times, weights, strike):
    """A call on a weighted sum of front contracts, and five of its errors."""
    fronts = np.searchsorted(EXPIRIES, times)
    shares, powers = (x[fronts] for x in dense.documented_terms(smiles, FACTORS))
    covariance = dense.driver_covariance(FACTORS, times, EXPIRIES[fronts])
    amounts = weights * np.asarray(smiles.prices + smiles.displacement, float)[fronts]
    value, error = dense.average_call(amounts, shares, powers, covariance, strike, 2**8)
    return value, 5 * error


@pytest.mark.slow
@pytest.mark.essential
def test_an_oil_put_has_the_price_of_the_model_behind_the_quotes(x64):
    # The price is from a dense NumPy pricer of that model. Without the smile it is 0.29.
    fit = fitted() if x64 else curve().fit_smiles(*quotes())
    assert fit.converged and not fit.set_aside.any() and abs(fit.residuals).max() < 1e-3
    market = ja.Futures(fit.curve, rate=0.04)
    assert_agrees(ja.price(PUT, market, key=KEY, atol=1e-3), 0.7064143, 1e-3, within=5e-4)
    value, tolerance = in_numpy(fit.curve, MONTH, -np.ones(21) / 21, -58)
    assert_agrees(
        ja.price(PUT, market, key=KEY, atol=1e-3), value / np.exp(0.04 * MONTH[-1]), tolerance
    )


@pytest.mark.slow
@pytest.mark.essential
def test_the_report_names_contracts():
    fit = fitted()
    assert fit.to_frame()["contract"].iloc[-1] == "Jun" and "\nMay " in str(fit)
    assert [x.get_title() for x in fit.plot().axes] == [f"contract {x}" for x in NAMES]
    assert 1e-4 < fit.negative_chances[-1] < 2e-3 and "negative price is up to" in str(fit)


@slow
@pytest.mark.parametrize("shift", [None, 100.0])
def test_the_pricer_gives_the_options_back(shift):
    lives, level = EXPIRIES - 4 / 365, shift or 0
    contracts, strikes, vols = quotes(MILD, lives)
    plain = curve(prices=PRICES - level, option_expiries=lives, shift=shift)
    fit = plain.fit_smiles(contracts, strikes - level, vols)
    assert abs(fit.residuals).max() < 2e-4 and fit.negative_chances.max() < 1e-5
    assert np.allclose(fit.curve.implied_vol(contracts, strikes - level), vols + fit.residuals)
    for i in range(0, len(vols), 5):
        life, forward = lives[contracts[i]], PRICES[contracts[i]]
        call = ja.AsianBasket([life], strikes[i] - level)
        expected = oracle.black(forward, strikes[i], (vols[i] + fit.residuals[i]) ** 2 * life)
        for atol in None, 1e-4:
            found = ja.price(call, ja.Futures(fit.curve), key=KEY, atol=atol)
            assert_agrees(found, expected, 2e-5, within=1e-4)
    below = ja.AsianBasket([EXPIRIES[-1]], -level, kind="digital_put")
    assert ja.price(below, ja.Futures(fit.curve), key=KEY).value < 1e-5
    value, tolerance = in_numpy(fit.curve, MONTH, np.ones(21) / 21, 85)
    found = ja.price(ja.AsianBasket(MONTH, 85 - level), ja.Futures(fit.curve), key=KEY)
    assert_agrees(found, value, tolerance, within=1e-5)


@slow
def test_every_method_contract_and_greek():
    market, smiles = ja.Futures(fitted().curve), fitted().curve
    seasoned = ja.AsianBasket([-0.1, *MONTH], 70, fixings=[[90]])
    value, tolerance = in_numpy(smiles, MONTH, np.ones(21) / 22, 70 - 90 / 22)
    assert_agrees(ja.price(seasoned, market, key=KEY), value, tolerance, within=1e-5)
    on_the_path = ja.PathOption(MONTH, lambda prices: prices.mean(), 58, kind="put")
    assert_same(ja.price(on_the_path, market, key=KEY), ja.price(PUT, market, key=KEY))
    once = ja.AsianBasket(MONTH[:1], 70, average="geometric")
    assert_agrees(
        ja.price(once, market, key=KEY), *in_numpy(smiles, MONTH[0] + np.array([0, 1e-6]), 0.5, 70)
    )
    assert ja.cross_check(PUT, market, key=KEY).agrees

    def moved(h):
        bumped = dataclasses.replace(smiles, prices=smiles.prices.at[3].add(h))
        return float(ja.price(PUT, ja.Futures(bumped), key=KEY).value)

    def quoted(h):
        contracts, strikes, vols = quotes()
        bumped = curve().fit_smiles(contracts, strikes, vols + h * (contracts == 3)).curve
        return float(ja.price(PUT, ja.Futures(bumped), key=KEY).value)

    found = ja.greeks(PUT, market, key=KEY)
    assert found.vega.axis_names(0) == list(NAMES) and not found.delta.value[:3].any()
    assert found.delta.value[3] == approx(oracle.slope(moved, 0.1), 1e-4)
    # Eight terms can follow a parallel move of the quotes only roughly.
    assert found.vega.value[3] == approx((quoted(0.01) - quoted(-0.01)) / 0.02, 0.02)
    ladder = ja.ladder([PUT], market, key=KEY, spot_moves=[0], vol_moves=[-0.1, 1e-3])
    assert ladder.profit.value[0, 1] == approx(1e-3 * float(found.vega.value.sum()), 5e-3)
    assert ja.ladder([PUT], market, key=KEY, spot_moves=[0], vol_moves=[-0.5]).errors


@slow
def test_a_spread_against_a_curve_without_smiles():
    smiles, times = fitted().curve, MONTH[::7]
    other = ja.FuturesCurve([1.0], [70], **FACTORS)
    market = ja.Futures({"Brent": smiles, "WTI": other}, correlation=0.9)
    fronts = np.searchsorted(EXPIRIES, times)
    covariance = dense.driver_covariance(
        FACTORS, np.tile(times, 2), np.r_[EXPIRIES[fronts], 1, 1, 1]
    )
    covariance *= np.kron([[1, 0.9], [0.9, 1]], np.ones((3, 3)))
    shares, powers = (
        np.vstack([x[fronts], np.eye(1, 8).repeat(3, 0)])
        for x in dense.documented_terms(smiles, FACTORS)
    )
    value, error = dense.average_call(
        np.r_[PRICES[fronts], -70, -70, -70] / 3, shares, powers, covariance, 5
    )
    spread = ja.AsianBasket(times, 5, weights={"WTI": -1, "Brent": 1})
    for atol in None, 1e-2:
        assert_agrees(ja.price(spread, market, key=KEY, atol=atol), value, 5 * error, within=5e-3)


@slow
@pytest.mark.parametrize("convention", ["quanto", "composite"])
def test_currencies(convention):
    # With one factor, the driver and the exchange rate at one date are two correlated normals.
    smiles = dataclasses.replace(fitted().curve, long_vol=0.0, mean_reversion=0.0)
    dollar, time = {"USD": ja.ExchangeRate(0.8, 0.2, 0.0)}, EXPIRIES[3]
    market = ja.MultiCurrency(ja.Futures(smiles), dollar, "USD", -0.6, convention=convention)
    (shares, powers), vol = (
        (np.asarray(x)[3] for x in smiles.terms()),
        float(smiles.implied_vols[3]),
    )
    z = np.linspace(-8, 8, 40001)
    drivers = powers * (vol * time**0.5 * z[:, None] + 0.6 * 0.2 * vol * time)
    prices = PRICES[3] * np.exp(drivers - powers**2 * vol**2 * time / 2) @ shares
    payoffs = np.maximum(prices - 65, 0)
    if convention == "composite":
        given = 0.8 * np.exp(-0.12 * time**0.5 * z - 0.12**2 * time / 2)
        payoffs = oracle.black(np.maximum(prices, 1e-9) * given, 65, 0.16**2 * time)
    expected = payoffs @ np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    for atol in None, 1e-3:
        found = ja.price(ja.AsianBasket([time], 65), market, key=KEY, atol=atol)
        assert_agrees(found, expected, 1e-6, within=5e-4)


@slow
def test_one_gradient_gives_the_vega_to_every_quote(x64):
    contracts, strikes, vols = quotes(MILD)

    def value(vols):
        smiles = curve().fit_smiles(contracts, strikes, vols).curve
        return ja.price(PUT, ja.Futures(smiles), key=KEY).value

    vegas = np.asarray(jax.jit(jax.grad(value))(jnp.asarray(vols)))
    assert abs(vegas[contracts < 3]).sum() < 0.02 * vegas.sum()
    for move in np.ones_like(vols), (contracts == 3) * np.log(strikes / 78):
        assert vegas @ move == approx(
            oracle.slope(lambda h, x=move: float(value(vols + h * x)), 3e-3), 1e-2
        )


@pytest.mark.slow
@pytest.mark.essential
def test_bad_quotes_are_set_aside_and_seasons_need_no_calendar():
    contracts, strikes, vols = quotes(MILD, reach=2)
    clean = vols * np.where(contracts == 1, 1.8, 1)  # Winter's variance is no part of spring's.
    dirty = clean * (1 + 0.4 * (np.arange(66) == 37)) * (np.arange(66) != 50)
    fit = curve().fit_smiles(np.array(NAMES)[contracts], strikes, dirty)
    assert fit.converged and abs(fit.residuals + dirty - clean).max() < 1e-3
    assert {i: x for i, x in enumerate(fit.reasons) if x} == {37: "stale", 50: "placeholder"}


@pytest.mark.slow
@pytest.mark.essential
def test_a_contract_without_quotes_takes_the_shape_of_its_neighbours():
    contracts, strikes, vols = quotes(MILD)
    gaps = np.isin(contracts, (3, 5))
    fit = curve().fit_smiles(contracts[~gaps], strikes[~gaps], vols[~gaps])
    assert "neighbours' smiles: Apr, Jun." in str(fit) and np.ptp(vols[gaps]) > 0.04
    assert abs(fit.curve.implied_vol(contracts[gaps], strikes[gaps]) - vols[gaps]).max() < 0.012


@slow
def test_it_keeps_an_implied_volatility_and_expired_options_do_no_harm():
    contracts, strikes, vols = (x[11:44] for x in quotes(MILD))
    lives = np.r_[-0.01, EXPIRIES[1:]]
    plain = curve(implied_vols=[0.5] * 6, option_expiries=lives)
    smiles = plain.fit_smiles(contracts, strikes, vols).curve
    assert np.allclose(smiles.implied_vol([0, 4, 5], PRICES[[0, 4, 5]]), 0.5, atol=1e-4)


FAULTS = {
    "the curve has no contract 'Dec'": lambda: curve().fit_smiles(
        ["Jan", "Dec"], [80, 80], [0.3, 0.3]
    ),
    "the curve has no contract 6, -1": lambda: curve().fit_smiles([6, -1], [80, 80], [0.3, 0.3]),
    "options on Jan is -0.01: they have expired": lambda: curve(
        option_expiries=np.r_[-0.01, EXPIRIES[1:]]
    ).fit_smiles([0], [80], [0.3]),
    r"strikes\[0\] is -5": lambda: curve().fit_smiles([0], [-5], [0.3]),
    r"strikes has shape \(1,\)": lambda: curve().fit_smiles([0, 1], [80], [0.3, 0.3]),
    "give 0.2 for 20%": lambda: curve().fit_smiles([0], [80], [30]),
    "need a factor to scale": lambda: ja.FuturesCurve([1], [80], short_vol=0).fit_smiles(
        [0], [80], [0.3]
    ),
    "contracts is traced": lambda: jax.jit(lambda x: curve().fit_smiles(x, [80], [0.3]))(
        np.zeros(1)
    ),
    r"smiles has shape \(1, 8\)": lambda: dataclasses.replace(fitted().curve, smiles=np.eye(1, 8)),
    "no smile that was fitted": lambda: ja.smile_risk(PUT, ja.Futures(curve()), key=KEY),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


def test_no_market_takes_a_failed_fit():
    with pytest.warns(UserWarning, match="fit_smiles failed: no quote is usable"):
        fit = curve().fit_smiles([0, 1], [8000, 8000], [0.3, 0.3])
    with pytest.raises(ValueError, match="comes from a fit that failed"):
        ja.Futures(fit.curve)
    assert not fit.converged and "NOT CONVERGED" in str(fit)


@slow
@pytest.mark.parametrize("kind", ["futures", "stock"])
def test_smile_risk_is_the_change_under_a_desks_moves(kind):
    deltas, row = np.array([3, 10, 17, 25, 37, 50, 63, 75, 83, 90, 97]) / 100, np.arange(6)[:, None]
    away = ndtri(deltas) / ndtri(0.25)
    shapes = np.stack([1 + 0 * away, away / 2, away**2])
    put, contracts = ja.AsianBasket(MONTH, 70, kind="put"), np.repeat(np.arange(6), 11)

    def market(move):
        vols = np.array([0.35, -0.03, 0.006]) @ shapes + (row == 3) * (move @ shapes)
        deviations = vols * np.sqrt(EXPIRIES)[:, None]
        strikes = PRICES[:, None] * np.exp(deviations * (deviations / 2 - ndtri(deltas)))
        if kind == "futures":
            return ja.Futures(
                {"A": curve().fit_smiles(contracts, strikes.ravel(), vols.ravel()).curve}
            )
        fit = ja.fit_smile(EXPIRIES[contracts], strikes.ravel(), vols.ravel(), PRICES[contracts])
        return ja.LocalVolatility({"A": 80}, fit.smile)

    risk = ja.smile_risk([put, None], market(np.zeros(3)), key=KEY, quantities=[-2, 1])
    frame = risk.to_frame().loc["A"].loc["Apr" if kind == "futures" else 0.3083]
    assert list(risk.errors) == [1] and "curvature" in str(risk)
    for name, move in zip(("vega", "skew", "curvature"), 2e-3 * np.eye(3), strict=True):
        up, down = (float(ja.price(put, market(x), key=KEY).value) for x in (move, -move))
        assert frame[name] == approx(
            -2 * (up - down) / 4e-3, rel=0.03, abs=0.02 * abs(frame["vega"])
        )


@slow
def test_it_is_exported_for_accelerators():
    market = ja.Futures(fitted().curve)
    price = jax.jit(lambda market: ja.price(PUT, market, key=KEY).value)
    exported = jax.export.export(price, platforms=("cpu", "cuda", "tpu"))(market)
    assert jax.export.deserialize(exported.serialize()).call(market) == approx(float(price(market)))
