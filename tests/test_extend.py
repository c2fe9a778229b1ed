"""Classes of a user's own, built on `jaxasian.extend` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import CONSTRUCTIONS, KEY, ROOT, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

TIMES = np.array([0.3, 0.7, 1.2])
OPTION = ja.AsianBasket(TIMES, 103)
DEVIATION = np.sqrt(np.minimum.outer(TIMES, TIMES).mean())
METHOD = ja.Simulation(ja.LT(), ja.Sobol(), 2048, 16)


@pytest.fixture(scope="module")
def bachelier():
    """The market that docs/architecture.md builds, in which prices are normal."""
    page, found = (ROOT / "docs/architecture.md").read_text(), {"__name__": __name__}
    exec(page.split("```python")[1].split("```")[0].rsplit("\nmarket =")[0], found)
    return found["Bachelier"]


def call(spot=100.0, vol=20.0, strike=103.0):
    d = (spot - strike) / (vol * DEVIATION)
    return vol * DEVIATION * (d * norm.cdf(d) + norm.pdf(d))


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=repr)
def test_every_construction_prices_on_a_market_that_is_not_lognormal(construction, bachelier):
    method = ja.Simulation(construction, ja.Sobol(), 2048, 16)
    estimate = ja.price(OPTION, bachelier(100.0, 20.0), method, key=KEY)
    assert_agrees(estimate, call(), within=1e-3 if construction == ja.LT() else 1e-2)


def test_a_negative_strike_is_not_taken_for_certain_exercise(bachelier):
    estimate = ja.price(ja.AsianBasket(TIMES, -1), bachelier(2.0, 20.0), METHOD, key=KEY)
    assert_agrees(estimate, call(2.0, strike=-1.0), within=1e-3)


@pytest.mark.slow
def test_malliavin_weights_on_it(bachelier):
    market, d = bachelier(100.0, 20.0), -3 / (20 * DEVIATION)
    bare = ja.delta(OPTION, market, METHOD, key=KEY, estimator=ja.Malliavin(0.0))
    assert_agrees(bare, norm.cdf(d), within=1e-3)
    result = ja.greeks(OPTION, market, METHOD, key=KEY)
    assert_agrees(result.gamma, norm.pdf(d) / (20 * DEVIATION), within=1e-4)
    assert_agrees(result.vega, norm.pdf(d) * DEVIATION, within=1e-3)


@pytest.mark.slow
def test_books_calibration_and_cross_checks_on_it(bachelier):
    market = bachelier(100.0, 20.0)
    assert_agrees(ja.price_book([OPTION], market, key=KEY).price, call(), within=1e-3)
    fit = ja.calibrate(lambda vol: bachelier(100.0, vol), 10.0, [OPTION], [call()], key=KEY)
    assert float(fit.parameters) == pytest.approx(20, abs=1e-2)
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
