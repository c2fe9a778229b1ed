"""Averages of the front futures contract, against dense NumPy on the model's own equation."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow
FACTORS = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.0, "correlation": 0.5}
OIL = ja.FuturesCurve((np.arange(8) + 0.7) / 12, 80 - 0.6 * np.arange(8), **FACTORS)
CRUDE = {"expiries": [0.3, 0.6, 1.1], "prices": [80, 78, 77], **FACTORS}
FUEL = {"expiries": [0.5, 1.2], "prices": [95, 97], "short_vol": 0.35, "long_vol": 0.25}
FUEL |= {"mean_reversion": 2.0, "correlation": -0.2}
TIMES = np.array([0.3, 0.55, 1.0])
CRACK = ja.AsianBasket(TIMES, 17, weights=[-1, 1])


def dense(times, curves, correlation, start=0.0, scales=None):
    """The forwards and covariance of the front contracts, by quadrature of their volatilities."""
    fronts = [
        (t, a, np.searchsorted(x["expiries"], t)) for t in times for a, x in enumerate(curves)
    ]
    roots = [np.array([[1, 0], [c, np.sqrt(1 - c**2)]]) for c in (x["correlation"] for x in curves)]

    def loading(u, t, asset, contract):
        curve = curves[asset]
        fade = np.exp(-curve["mean_reversion"] * (curve["expiries"][contract] - u))
        vols = np.array([curve["short_vol"] * fade, curve["long_vol"] * (1 - fade)])
        return (u < t) * (scales[asset][contract] if scales else 1) * vols @ roots[asset]

    def rate(u):
        rows, assets = np.array([loading(u, *x) for x in fronts]), np.array([x[1] for x in fronts])
        return rows @ rows.T * np.where(assets[:, None] == assets, 1, correlation)

    covariance = np.diff(oracle.integrals(rate, [start, times[-1]], times), axis=0)[0]
    return np.array([curves[a]["prices"][c] for _, a, c in fronts], float), covariance


def crack(crude=CRUDE, fuel=FUEL, correlation=0.2, start=0.0, rate=0.04, scales=None):
    forwards, covariance = dense(TIMES, [crude, fuel], correlation, start, scales)
    value = oracle.by_quadrature(forwards * np.tile([-1, 1], 3) / 3, covariance, 17, order=7)
    return np.exp(-rate * (1 - start)) * value


def two(crude=CRUDE, fuel=FUEL, correlation=0.2):
    curves = {"crude": ja.FuturesCurve(**crude), "fuel": ja.FuturesCurve(**fuel)}
    return ja.Futures(curves, correlation, 0.04)


@pytest.mark.parametrize(
    ("days", "strike", "kind", "expected", "tolerance"),
    [((63, 84), 78, "call", 6.3133838, 1e-6), ((1, 127), 72, "put", 2.1050533, 1e-06)],
)
def test_prices_from_a_dense_pricer(days, strike, kind, expected, tolerance, x64):
    option, market = (
        ja.AsianBasket(np.arange(*days) / 252, strike, kind=kind),
        ja.Futures(OIL, rate=0.04),
    )
    assert_agrees(
        ja.price(option, market, key=KEY), expected, tolerance, within=1e-5 if x64 else 2e-4
    )
    assert_agrees(ja.price(option, market, key=KEY, atol=1e-3), expected, tolerance)


@slow
def test_two_commodities():
    assert_allclose(ja.covariance(two(), TIMES), dense(TIMES, [CRUDE, FUEL], 0.2)[1], atol=1e-13)
    assert_agrees(ja.price(CRACK, two(), key=KEY), crack(), 2e-6, within=1e-3)
    seasoned = ja.AsianBasket(
        [-1, *TIMES], 15, weights={"fuel": 1, "crude": -1}, fixings=[[80, 89]]
    )
    assert_agrees(ja.price(seasoned, two(), key=KEY), 0.75 * crack(), 2e-6, within=1e-3)


@slow
def test_greeks_are_by_contract():
    listed = CRUDE | {"implied_vols": [0.4, 0.37, 0.33], "option_expiries": [0.28, 0.58, 1.08]}
    own = [np.sqrt(dense([t], [CRUDE], 1)[1][0, 0] / t) for t in listed["option_expiries"]]

    def price(spot=(0,) * 5, vol=(0,) * 4, **moves):
        crude = CRUDE | {"prices": np.add(CRUDE["prices"], spot[:3])}
        fuel = FUEL | {"prices": np.add(FUEL["prices"], spot[3:])}
        fuel |= {name: FUEL[name] + vol[3] for name in ("short_vol", "long_vol")}
        return crack(
            crude, fuel, scales=[np.add(listed["implied_vols"], vol[:3]) / own, [1, 1]], **moves
        )

    def slope(function, step=1e-4):
        return (function(step) - function(-step)) / (2 * step)

    greeks = ja.greeks(CRACK, two(listed), key=KEY)
    assert_agrees(
        greeks.delta, [slope(lambda h, e=e: price(h * e)) for e in np.eye(5)], 1e-6, within=1e-4
    )
    assert_agrees(
        greeks.vega, [slope(lambda h, e=e: price(vol=h * e)) for e in np.eye(4)], 1e-4, within=1e-2
    )
    assert_agrees(greeks.theta, (price(start=1e-5) - price()) / 1e-5, 1e-3, within=1e-2)
    assert_agrees(greeks.rho, -price(), 2e-6)
    by_pair = slope(lambda h: price(correlation=0.2 + h))
    assert_agrees(greeks.correlation, by_pair * (1 - np.eye(2)), 1e-4, within=1e-2)
    bend = (price(0.1 * np.eye(5)[4]) + price(-0.1 * np.eye(5)[4]) - 2 * price()) / 0.01
    assert greeks.gamma.value[4, 4] == approx(bend, rel=1e-3)
    assert greeks.vega.labels(0) == ("crude 0", "crude 1", "crude 2", "fuel") and "fuel 1" in str(
        greeks
    )


def test_listed_options_are_matched():
    vols, lives = np.array([0.4, 0.37, 0.33]), np.array([0.28, 0.58, 1.08])
    market = ja.Futures(ja.FuturesCurve(**CRUDE, implied_vols=vols, option_expiries=lives))
    for price, vol, life in zip(CRUDE["prices"], vols, lives, strict=True):
        estimate = ja.price(ja.AsianBasket([life], 82, average="geometric"), market, key=KEY)
        assert_agrees(estimate, oracle.black(price, 82, vol**2 * life), 1e-12)


@slow
def test_a_negative_price():
    market = ja.Futures(ja.FuturesCurve([0.02, 0.1], [-37, 20], short_vol=0.9, shift=100))
    price, delta = ja.price_and_delta(ja.AsianBasket([0.02], -30, kind="put"), market, key=KEY)
    assert_agrees(price, oracle.black(63, 70, 0.81 * 0.02, "put"), 1e-10)
    assert_agrees(delta, [oracle.slope(lambda h: oracle.black(63 + h, 70, 0.0162, "put")), 0], 1e-9)
    with pytest.raises(ValueError, match="no geometric average"):
        ja.price(ja.AsianBasket([0.02], 5, average="geometric"), market, key=KEY)


@slow
def test_all_estimators_and_books_agree_on_a_shifted_curve():
    market = two(CRUDE | {"shift": 30.0})
    check = ja.cross_check(
        CRACK, market, key=KEY, simulation=ja.Simulation(ja.LT(), ja.Sobol(), 512, 16)
    )
    assert check.agrees and len(check.estimates) == 6
    book = ja.price_book([CRACK], market, key=KEY, atol=1e-2)
    assert_same(jax.tree.map(lambda x: x[0], book.delta), check.estimates["conditional"])


def test_names_survive_copies():
    assert (
        jax.tree.map(lambda x: x, two()).names
        == dataclasses.replace(two(), rate=0).names
        == ("crude", "fuel")
    )
    curve = ja.FuturesCurve({"Jan": 0.1, "Feb": 0.2}, {"Feb": 78, "Jan": 80}, short_vol=0.3)
    market = ja.Futures({"Brent": curve})
    assert curve.prices[0] == 80 and market.labels().spot == ("Brent Jan", "Brent Feb")
    assert market.names == ("Brent",) and ja.Futures(curve).names is None


@pytest.mark.slow
@pytest.mark.essential
def test_a_fixing_past_the_last_expiry():
    late = ja.AsianBasket([0.3, 0.55, 1.15], 17, weights=[-1, 1])
    with pytest.raises(ValueError, match=r"time is 1\.15: that is past the last expiry of crude"):
        ja.price(late, two(), key=KEY)
    assert np.isnan(jax.jit(lambda *x: ja.price(*x, key=KEY).value)(late, two()))
    assert ja.price(dataclasses.replace(late, weights=[0, 1]), two(), key=KEY).value > 70


FAULTS = {
    "increasing": {"expiries": [0.3, 0.3, 1]},
    "a shift that makes it one": {"prices": [-37, 20, 20]},
    "one for each expiry": {"implied_vols": [0.3]},
    "cannot outlive": {"option_expiries": [0.4, 0.5, 1]},
    "mean_reversion is -1": {"mean_reversion": -1},
    "correlation is 2": {"correlation": 2},
    "a factor to scale": {"short_vol": 0, "long_vol": 0, "implied_vols": [0.3] * 3},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_curve(message):
    with pytest.raises(ValueError, match=message):
        ja.FuturesCurve(**CRUDE | FAULTS[message])
