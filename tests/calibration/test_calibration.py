import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

TRUE = {"vol": np.array([0.3, 0.2]), "rho": np.array(0.4)}
START = {"vol": [0.45, 0.1], "rho": 0.6}
OPTIONS = [
    basket(100, [1, 0]),
    basket(85, [0, 1], kind="put"),
    basket(10, [1, -1]),
    ja.AsianBasket([0.5], 95),
]


def make_market(p):
    return market(vol=p["vol"], correlation=p["rho"])


@pytest.fixture(scope="module")
def quotes():
    """From the independent pricer."""
    prices = []
    for option in OPTIONS:
        times = np.asarray(option.times)
        forwards, covariance = oracle.moments(times)
        weights = 0.5 if option.weights is None else np.ravel(option.weights)
        value = oracle.by_quadrature(
            forwards * weights, covariance, float(option.strike), option.kind
        )
        prices.append(value * np.exp(-0.03 * times[-1]))
    return np.array(prices)


def fit(prices, make=make_market, start=START, **options):
    return ja.calibrate(make, start, OPTIONS, prices, key=KEY, **options)


def test_parameters_are_recovered_deterministically(quotes, capsys):
    result = fit(quotes, progress=True)
    assert result.converged and not result.unreachable.any()
    assert not any(map(np.any, result.undetermined.values()))
    for name, value in TRUE.items():
        assert_allclose(result.parameters[name], value, atol=1e-5)
    assert_allclose(result.market.vol, TRUE["vol"], atol=1e-5)
    assert (fit(quotes).residuals == result.residuals).all()
    assert "step 1" in capsys.readouterr().err
    assert "Converged" in str(result) and "vol[1]" in str(result)


def test_maps_keep_a_market_valid(quotes):
    def make(p):
        return market(
            vol=ja.transforms.positive(p[0]), correlation=ja.transforms.correlation(p[1])[0, 1]
        )

    assert_allclose(
        fit(quotes, make, (np.zeros(2), np.zeros(1))).market.correlation, 0.4, atol=1e-5
    )


def test_a_bound_holds_and_the_missed_quote_is_reported(quotes):
    result = fit(quotes, bounds=({"vol": 0.0, "rho": 0.55}, None))
    assert result.converged and result.parameters["rho"] == 0.55
    assert result.unreachable[2]


def test_an_arbitrage_is_unreachable_unless_it_has_no_weight(quotes):
    prices = quotes + np.array([0, 0, 0, 500])
    result = fit(prices, max_steps=3)
    assert not result.converged and result.unreachable[3]
    ignored = fit(prices, weights=[1, 1, 1, 0])
    assert ignored.converged and ignored.unreachable.tolist() == [False, False, False, True]


def test_running_out_of_steps_is_reported(quotes):
    result = fit(quotes, max_steps=1)
    assert not result.converged and "NOT CONVERGED" in str(result)


def test_undetermined_parameters_are_named(quotes):
    def make(p):
        return market(vol=jnp.stack([p["a"] * p["b"], p["c"]]))

    result = fit(quotes, make, {"a": 0.5, "b": 0.8, "c": 0.3, "unused": 1.0})
    assert result.converged
    assert jax.tree.map(bool, result.undetermined) == {
        "a": True,
        "b": True,
        "c": False,
        "unused": True,
    }


@pytest.mark.slow
def test_the_fit_is_differentiable_in_quotes_that_it_cannot_match(quotes):
    prices, move = quotes + np.array([0.5, -0.4, 0.6, -0.5]), np.array([1.0, 0.5, -1.0, 2.0])

    def fitted(h):
        def make(p):
            return market(spot=jnp.array([100 + h, 90]), vol=p["vol"], correlation=p["rho"])

        parameters = fit(prices + h * move, make).parameters
        return jnp.append(parameters["vol"], parameters["rho"])

    assert_allclose(jax.jacrev(fitted)(0.0), (fitted(0.01) - fitted(-0.01)) / 0.02, rtol=2e-3)


VANILLAS = [ja.AsianBasket([t], 100, average="geometric") for t in (0.5, 1.0)]
VANILLA_PRICES = oracle.black(100, 100, 0.25**2 * np.array([0.5, 1.0]))


def fit_vanillas(prices=VANILLA_PRICES, **options):
    return ja.calibrate(
        lambda v: ja.BlackScholes(100, v), 0.4, VANILLAS, prices, key=KEY, **options
    )


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.02), optax.lbfgs()], ids=["default", "adam", "lbfgs"]
)
def test_any_optimizer_in_either_precision(optimizer, x64):
    result = fit_vanillas(optimizer=optimizer, bounds=(0.01, 2))
    assert result.converged
    assert_allclose(result.parameters, 0.25, atol=1e-4)


@pytest.mark.slow
def test_calibration_composes_with_jit_vmap_and_grad_but_only_once():
    def fitted(scale):
        return fit_vanillas(
            oracle.black(100, 100, 0.25**2 * np.array([0.5, 1.0])) * scale
        ).parameters

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted)))(jnp.array([1.0, 1.2]))
    assert_allclose(values, [0.25, fitted(1.2)], rtol=1e-7)
    assert_allclose(slopes[1], (fitted(1.21) - fitted(1.19)) / 0.02, rtol=1e-4)
    with pytest.raises(ValueError, match="only once"):
        jax.hessian(fitted)(1.0)


@pytest.mark.slow
@pytest.mark.essential
def test_implied_volatility_inverts_black_with_its_derivative():
    def implied(quote, strike=100):
        option = ja.AsianBasket([1.0], strike, average="geometric")
        return ja.implied_volatility(option, ja.BlackScholes(100, 0.9), quote, key=KEY)

    for strike, vol in [(100, 0.25), (180, 0.13), (60, 1.7)]:
        assert_allclose(implied(oracle.black(100, strike, vol**2), strike), vol, rtol=1e-6)
    vega = oracle.slope(lambda h: oracle.black(100, 100, (0.25 + h) ** 2))
    assert_allclose(jax.grad(implied)(VANILLA_PRICES[1]), 1 / vega, rtol=1e-6)
    with pytest.raises(ValueError, match="quote is 101: no vol"):
        implied(101.0)


@pytest.mark.slow
def test_implied_correlation(quotes):
    assert_allclose(
        ja.implied_correlation(OPTIONS[2], market(correlation=0), quotes[2], key=KEY),
        0.4,
        atol=1e-5,
    )


@pytest.mark.slow
def test_an_implied_volatility_shows_its_progress(capsys):
    call, market = ja.AsianBasket([1.0], 100, average="geometric"), ja.BlackScholes(100, 0.5)
    found = ja.implied_volatility(call, market, 7.9656, key=KEY, progress=True)
    shown = capsys.readouterr().err
    assert abs(found - 0.2) < 1e-5 and "scanning 17 values" in shown and "step 1: rms" in shown
