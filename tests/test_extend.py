"""Classes of a user's own, built on `jaxasian.extend` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from stored.markets_0_2 import Bachelier, EvenMixture
from support import CONSTRUCTIONS, KEY, approx, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

TIMES = np.array([0.3, 0.7, 1.2])
OPTION = ja.AsianBasket(TIMES, 103)
DEVIATION = np.sqrt(np.minimum.outer(TIMES, TIMES).mean())
METHOD = ja.Simulation(ja.LT(), ja.Sobol(), 2048, 16)


def call(spot=100.0, vol=20.0, strike=103.0):
    d = (spot - strike) / (vol * DEVIATION)
    return vol * DEVIATION * (d * norm.cdf(d) + norm.pdf(d))


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=repr)
def test_every_construction_prices_on_a_market_that_is_not_lognormal(construction):
    method = ja.Simulation(construction, ja.Sobol(), 2048, 16)
    estimate = ja.price(OPTION, Bachelier(100.0, 20.0), method, key=KEY)
    assert_agrees(estimate, call(), within=1e-3 if construction == ja.LT() else 1e-2)


def test_a_negative_strike_is_not_taken_for_certain_exercise():
    estimate = ja.price(ja.AsianBasket(TIMES, -1), Bachelier(2.0, 20.0), METHOD, key=KEY)
    assert_agrees(estimate, call(2.0, strike=-1.0), within=1e-3)


@pytest.mark.slow
def test_malliavin_weights_on_it():
    market, d = Bachelier(100.0, 20.0), -3 / (20 * DEVIATION)
    bare = ja.delta(OPTION, market, METHOD, key=KEY, estimator=ja.Malliavin(0.0))
    assert_agrees(bare, norm.cdf(d), within=1e-3)
    result = ja.greeks(OPTION, market, METHOD, key=KEY)
    assert_agrees(result.gamma, norm.pdf(d) / (20 * DEVIATION), within=1e-4)
    assert_agrees(result.vega, norm.pdf(d) * DEVIATION, within=1e-3)


@pytest.mark.slow
def test_books_calibration_and_cross_checks_on_it():
    market = Bachelier(100.0, 20.0)
    assert_agrees(ja.price_book([OPTION], market, key=KEY).price, call(), within=1e-3)
    fit = ja.calibrate(lambda vol: Bachelier(100.0, vol), 10.0, [OPTION], [call()], key=KEY)
    assert float(fit.parameters) == approx(20, abs=1e-2)
    assert ja.cross_check(OPTION, market, key=KEY).agrees
    with pytest.raises(ValueError, match="needs lognormal prices"):
        ja.price(OPTION, market, ja.Conditional(), key=KEY)


def test_a_class_can_be_defined_again_as_in_a_notebook():
    for _ in range(3):

        @ja.extend.record
        class Level:
            height: float

        exported = jax.export.export(jax.jit(lambda x: 2 * x.height))(Level(jnp.ones(())))
        assert jax.export.deserialize(exported.serialize()).call(Level(jnp.ones(()))) == 2


def test_a_market_can_choose_its_method_and_combine_the_replications_of_others():
    markets = [ja.BlackScholes(100, vol) for vol in (0.15, 0.45)]
    option = ja.AsianBasket([1.0], 100, average="geometric")
    price, delta = ja.price_and_delta(option, EvenMixture(*markets), key=KEY)
    halves = np.array([0.15, 0.45]) / 2
    assert_agrees(price, 100 * (2 * norm.cdf(halves) - 1).mean(), 1e-12)
    assert_agrees(delta, norm.cdf(halves).mean(), 1e-12)
    assert price.samples.shape == (4,)
