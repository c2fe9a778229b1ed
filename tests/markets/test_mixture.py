import itertools

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, assert_agrees, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

GEOMETRIC = ja.AsianBasket([1.0], 100, average="geometric")


def geometric(vols, spot=100.0):
    """On equal spots at correlation 0.4, for each row of `vols`."""
    assets = vols.shape[-1]
    variance = np.einsum("...a,ab,...b", vols, oracle.correlations(0.4, assets), vols) / assets**2
    return oracle.black(spot * np.exp((variance - (vols**2).mean(axis=-1)) / 2), 100, variance)


def enumerated(price, vols, probabilities):
    picks = np.array(list(itertools.product(range(len(vols)), repeat=vols.shape[1])))
    assets = np.arange(vols.shape[1])
    return probabilities[picks, assets].prod(axis=1) @ price(vols[picks, assets])


@pytest.mark.slow
def test_listed_markets_of_different_forms_add_up_with_their_gradients():
    markets = [ja.BlackScholes(100, 0.1), ja.BlackScholes(100, ja.Piecewise([0.5, 1], [0.3, 0.5]))]
    prices = oracle.black(100, 100, np.array([0.01, 0.17]))
    value, gradient = jax.value_and_grad(
        lambda m: ja.price(ja.AsianBasket([1], 100), m, key=KEY).value
    )(ja.Mixture(markets, [0.8, 0.2]))
    assert_allclose(value, prices @ [0.8, 0.2], rtol=1e-11)
    assert_allclose(gradient.probabilities, prices, rtol=1e-11)
    vega = oracle.slope(lambda h: oracle.black(100, 100, (0.1 + h) ** 2))
    assert_allclose(gradient.markets[0].vol, 0.8 * vega, rtol=1e-8)


def test_listed_markets_of_one_form():
    vols = np.array([[0.1, 0.2], [0.5, 0.3], [0.2, 0.2]])
    mixture = ja.Mixture([market((100, 100), vol, 0.4, 0, 0) for vol in vols], [0.2, 0.5, 0.3])
    assert_agrees(ja.price(GEOMETRIC, mixture, key=KEY), geometric(vols) @ [0.2, 0.5, 0.3], 1e-12)


def test_few_combinations_are_summed_exactly_also_for_curves():
    vols, chances = (
        np.array([[0.1, 0.2, 0.3], [0.4, 0.6, 0.5]]),
        np.array([[0.7, 0.5, 1.0], [0.3, 0.5, 0.0]]),
    )
    curves = [
        ja.Piecewise([0.4, 2], [vols[0], vols[0]]),
        ja.ExponentialDecay(vols[1], vols[1], 1.0),
    ]
    mixture = ja.Mixture.from_asset_scenarios([100] * 3, curves, chances, correlation=0.4)
    assert_agrees(
        ja.price(GEOMETRIC, mixture, key=KEY),
        enumerated(geometric, vols, chances),
        1e-11,
        within=1e-12,
    )


VOLS = np.linspace([0.1, 0.3], [0.3, 0.6], 10).T
CHANCES = np.linspace([0.99, 0.01], [0.4, 0.6], 10).T
MANY = ja.Mixture.from_asset_scenarios([100] * 10, VOLS, CHANCES, correlation=0.4)


@pytest.mark.slow
def test_many_combinations_are_sampled_with_their_deltas_and_gradient():
    assert_agrees(
        ja.price(GEOMETRIC, MANY, key=KEY), enumerated(geometric, VOLS, CHANCES), within=0.02
    )
    delta = oracle.slope(lambda h: enumerated(lambda v: geometric(v, 100 + h), VOLS, CHANCES)) / 10
    assert_agrees(ja.delta(GEOMETRIC, MANY, key=KEY), delta, within=1e-3)

    move = np.outer([-1, 1], np.ones(10))

    def ours(h):
        mixture = ja.Mixture(MANY.markets, CHANCES + h * move)
        return ja.price(GEOMETRIC, mixture, ja.Conditional(replications=256), key=KEY).samples

    slopes = jax.jacfwd(ours)(0.0)
    expected = oracle.slope(lambda h: enumerated(geometric, VOLS, CHANCES + h * move))
    assert_agrees(ja.Estimate(slopes.mean(), slopes.std() / 16), expected, within=0.1 * expected)


@pytest.mark.slow
def test_a_sampled_arithmetic_mixture_reaches_a_tolerance():
    rng = np.random.default_rng(0)
    vols = np.where(rng.random((10**6, 10)) < CHANCES[0], *VOLS)
    normals = np.sqrt(0.4) * rng.normal(size=(10**6, 1)) + np.sqrt(0.6) * rng.normal(
        size=vols.shape
    )
    logs = vols * normals - vols**2 / 2
    arithmetic, control = (
        np.maximum(100 * x - 100, 0) for x in (np.exp(logs).mean(axis=1), np.exp(logs.mean(axis=1)))
    )
    expected = (arithmetic - control).mean() + enumerated(geometric, VOLS, CHANCES)
    estimate = ja.price(ja.AsianBasket([1], 100), MANY, key=KEY, atol=1e-3)
    assert estimate.converged
    assert_agrees(estimate, expected, 5e-3 * (arithmetic - control).std(), within=5e-4)
