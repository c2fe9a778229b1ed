"""Dynamics that step all assets together."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import KEY, assert_agrees

import jaxasian as ja
from jaxasian.extend import DiffusionMarket, JointDiffusion, record

LOADINGS = np.array([[0.3, 0.0], [0.1, 0.2]])
EXCHANGE = ja.AsianBasket([1.0], 0, weights=[1, -1])


@record
class Factors(JointDiffusion):
    """Each log price moves with a row of a table of loadings, and vega scales that row."""

    loadings: np.ndarray

    def start(self):
        return jnp.zeros(len(self.loadings))

    def step(self, logs, t, dt, dw):
        return logs + self.loadings @ dw[0] - (self.loadings**2).sum(axis=1) * dt / 2

    def read(self, logs):
        return jnp.exp(logs)

    def bumped(self, vol):
        return Factors(self.loadings * (1 + vol[:, None]))


def margrabe(loadings=LOADINGS, spots=(100, 90)):
    return oracle.black(*spots, ((loadings[0] - loadings[1]) ** 2).sum())


@pytest.mark.slow
@pytest.mark.essential
def test_an_exchange_option_has_margrabes_price_and_greeks():
    found = ja.greeks(EXCHANGE, DiffusionMarket([100, 90], Factors(LOADINGS), 0.0), key=KEY)
    assert_agrees(found.price, margrabe(), within=0.01)
    deltas = [oracle.slope(lambda h, x=x: margrabe(spots=(100, 90) + h * x)) for x in np.eye(2)]
    assert_agrees(found.delta, deltas, within=2e-3)
    rows = np.eye(2)[..., None]
    vegas = [oracle.slope(lambda h, x=x: margrabe(LOADINGS * (1 + h * x))) for x in rows]
    assert_agrees(found.vega, vegas, within=0.05)


@pytest.mark.slow
def test_a_book_simulates_the_assets_that_a_trade_does_not_pay_on():
    call = ja.AsianBasket([1.0], 90, weights=[0, 1])
    book = ja.price_book([call], DiffusionMarket([100, 90], Factors(LOADINGS), 0.0), key=KEY)
    assert_agrees(book.price, oracle.black(90, 90, 0.05), within=0.01)


@pytest.mark.slow
def test_a_price_is_differentiable_in_the_table():
    def price(loadings):
        return ja.price(EXCHANGE, DiffusionMarket([100, 90], Factors(loadings), 0.0), key=KEY).value

    units = np.eye(4).reshape(4, 2, 2)
    expected = [oracle.slope(lambda h, x=x: margrabe(LOADINGS + h * x)) for x in units]
    np.testing.assert_allclose(jax.grad(price)(LOADINGS).ravel(), expected, atol=0.2)


def test_it_must_read_one_price_for_each_asset():
    with pytest.raises(ValueError, match="return one for each of 3 assets"):
        ja.price(
            ja.AsianBasket([1.0], 90), DiffusionMarket([90] * 3, Factors(LOADINGS), 0), key=KEY
        )


def test_a_drift_that_the_correlation_brings_is_refused():
    with pytest.raises(ValueError, match=r"the drift of Factors .*\[1\] is 0.01"):
        ja.price(EXCHANGE, DiffusionMarket([100, 90], Factors(LOADINGS), 0.6), key=KEY)
