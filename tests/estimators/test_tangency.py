"""Greeks where the average only just touches the strike along the first direction."""

import jax
import numpy as np
import oracle
import pytest
from support import KEY, approx, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

CASES = {
    "spread": ((0.25, 0.5), 0.98, (1, -0.45), 54),
    "the mean path touches": ((0.25, 0.5), 0.98, (1, -0.45), 56.5),
    "nearly one factor": ((0.25, 0.5), 0.999, (1, -0.45), 55.5),
    "a basket that hedges itself": ((0.3, 0.4), -0.95, (0.5, 0.5), 92),
}


def by_quadrature(vol, correlation, weights, strike):
    def price(spot, dvol, rho, rate, dividend, time):
        life = 1 - time
        forwards = (100 + spot) * np.exp((rate - dividend) * life)
        deviations = (vol + dvol) * np.sqrt(life)
        chance = oracle.two_asset_digital(weights * forwards, deviations, correlation + rho, strike)
        return np.exp(-rate * life) * chance

    return oracle.greeks(price, step=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_greeks_agree_with_quadrature_for_every_key(name):
    vol, correlation, weights, strike = CASES[name]
    option = ja.AsianBasket([1.0], strike, weights=weights, kind="digital_call")
    market, expected = ja.BlackScholes([100, 100], vol, correlation), by_quadrature(*CASES[name])
    assert name != "spread" or expected["gamma"][0, 0] == approx(-0.004234, abs=1e-6)
    for seed in range(4):
        result = ja.greeks(option, market, key=jax.random.key(seed))
        for field, value in expected.items():
            size = max(np.max(abs(value)), 0.1 * (field != "gamma"), 1e-3)
            # A correlation has only 1 - |correlation| to move in, which magnifies its noise.
            usual = max(size, (field == "correlation") * 0.01 / (1 - abs(correlation)))
            assert_agrees(getattr(result, field), value, 2e-4 * size, within=1e-2 * usual)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_interval_holds_the_gamma_of_a_call(name):
    """A call's gamma is a digital's delta, whose variance over the paths is infinite here."""
    vol, correlation, weights, strike = CASES[name]

    def delta(spot):
        """The chance of exercise when the first asset is the numeraire."""
        amounts = np.multiply(weights, [spot, 100]) * np.exp(
            vol[0] * np.multiply(vol, [1, correlation])
        )
        return weights[0] * oracle.two_asset_digital(amounts, vol, correlation, strike)

    expected = oracle.slope(lambda h: delta(100 + h))
    option = ja.AsianBasket([1.0], strike, weights=weights)
    market = ja.BlackScholes([100, 100], vol, correlation)
    gammas = [ja.greeks(option, market, key=jax.random.key(seed)).gamma for seed in range(50)]
    values, errors = np.array([(x.value[0, 0], x.stderr[0, 0]) for x in gammas]).T
    assert np.mean(abs(values - expected) <= 2.131 * errors) >= 0.92
    assert np.median(errors) < 3 * values.std()


@pytest.mark.slow
def test_forward_mode_twice_gives_the_same_gamma():
    option = ja.AsianBasket([1.0], 54, weights=[1, -0.45], kind="digital_call")

    def samples(spot):
        market = ja.BlackScholes(jax.numpy.stack([spot, 100.0]), [0.25, 0.5], 0.98)
        return ja.price(option, market, ja.Conditional(1024, 8), key=KEY).samples

    gammas = jax.jit(jax.jacfwd(jax.jacfwd(samples)))(100.0)
    assert_agrees(ja.Estimate(gammas.mean(), gammas.std() / 8**0.5), -0.004234, 1e-6, within=1e-6)


@pytest.mark.slow
def test_one_factor_on_two_dates():
    """The touches then lie around the mean path, and each date's normal can be integrated."""
    option = ja.AsianBasket([0.5, 1.0], 54, weights=[1, -0.45], kind="digital_call")
    vols = np.array([0.25, 0.5])

    def price(spot):
        """Given the first normal, the average is a quadratic in the second's exponential."""
        x = np.linspace(-8, 8, 2_000_001)
        halves = 0.5 * np.array([spot, -45]) * np.exp(np.outer(x, vols) * 0.5**0.5 - vols**2 / 4)
        (b, a), c = (halves * np.exp(-(vols**2) / 4)).T, halves.sum(axis=1) - 54
        root = np.sqrt(np.maximum(b**2 - 4 * a * c, 0))
        ends = [
            np.log(np.maximum((-b + s * root) / (2 * a), 1e-300)) / (0.25 * 0.5**0.5)
            for s in (1, -1)
        ]
        density = np.exp(-(x**2) / 2)
        return density @ (oracle.ndtr(ends[1]) - oracle.ndtr(ends[0])) / density.sum()

    gamma = oracle.slope(lambda h: oracle.slope(lambda k: price(100 + h + k), 0.05), 0.05)
    for seed in range(4):
        result = ja.greeks(option, ja.BlackScholes([100, 100], vols, 1.0), key=jax.random.key(seed))
        first = jax.tree.map(lambda x: x[0, 0], result.gamma)
        assert_agrees(first, gamma, 1e-3 * abs(gamma), within=1e-2 * abs(gamma))
        assert result.correlation.stderr[0, 1] < 0.1 * abs(result.correlation.value[0, 1])
