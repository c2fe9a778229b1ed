"""Greeks and autodiff, against closed forms and differences of an independent pricer."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from support import KEY, SIMULATION, TIMES, approx, assert_agrees, assert_same, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

WEIGHTS = np.outer([1 / 3] * 3, [0.6, 0.4])


def shifted(payoff, correlation=0.4, vol=(0.3, 0.2)):
    """The Greeks of a function of the forwards and covariance, in `support.market`."""

    def price(spot, dvol, rho, rate, dividend, time):
        spot, dividend = np.add(spot, [100, 90]), np.add(dividend, [0.01, 0.02])
        inputs = spot, dvol + vol, correlation + rho, 0.03 + rate, dividend
        return np.exp(-(0.03 + rate) * (1.2 - time)) * payoff(
            *oracle.moments(TIMES - time, *inputs)
        )

    return oracle.greeks(price)


@functools.cache
def by_quadrature(kind):
    return shifted(lambda f, c: oracle.by_quadrature(f * WEIGHTS.ravel(), c, 95, kind, order=6))


def geometric(forwards, covariance):
    weights = WEIGHTS.ravel()
    variance = weights @ covariance @ weights
    mean = weights @ (np.log(forwards) - np.diag(covariance) / 2)
    return oracle.black(np.exp(mean + variance / 2), 95, variance)


def margrabe(forwards, covariance):
    return oracle.black(*forwards[-2:], covariance[-2:, -2:].ravel() @ [1, -1, -1, 1])


def assert_greeks(result, expected, precision, tolerance=2e-6):
    for name, value in expected.items():
        size = max(np.max(abs(value)), 1e-3)  # Some are 0, such as the rho of an exchange.
        assert_agrees(getattr(result, name), value, tolerance * size, within=precision * size)


@pytest.mark.parametrize(
    "kind", ["call", "put", pytest.param("digital_call", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("method", "precision"), [(None, 1e-3), (SIMULATION, 0.3)], ids=["conditional", "simulation"]
)
def test_greeks_of_an_asian_basket(kind, method, precision):
    result = ja.greeks(basket(kind=kind), market(), method, key=KEY)
    assert_greeks(result, by_quadrature(kind), precision)


@pytest.mark.slow
@pytest.mark.essential
@pytest.mark.parametrize(
    ("method", "precision"), [(None, 1e-3), (SIMULATION, 0.1)], ids=["conditional", "simulation"]
)
@pytest.mark.parametrize(
    "inputs",
    [{}, {"correlation": 0.0}, {"correlation": 1.0}, {"correlation": -1.0}, {"vol": (0.0, 0.2)}],
    ids=str,
)
def test_margrabes_greeks_also_where_the_factor_is_singular(inputs, method, precision):
    option = basket(0, [1, -1], time_weights=[0, 0, 1])
    expected = shifted(margrabe, **inputs)
    if "vol" in inputs:
        assert_allclose(expected.pop("correlation"), 0, atol=1e-9)
    assert_greeks(ja.greeks(option, market(**inputs), method, key=KEY), expected, precision)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "digital_call"])
def test_greeks_that_rest_on_a_few_paths_are_within_their_errors(kind):
    """Of the 2,048 paths, about twenty down to less than one reach these strikes."""
    method, misses = ja.Simulation(ja.LT(), ja.Sobol(), 256, 8), []
    for strike in 150, 165, 180, 190:
        option = ja.AsianBasket(TIMES, strike, weights=WEIGHTS, kind=kind)
        truth = ja.greeks(option, market(), key=KEY)
        for key in jax.random.split(KEY, 60):
            found = ja.greeks(option, market(), method, key=key)
            pairs = ((getattr(x, y) for x in (found, truth)) for y in ("delta", "gamma", "theta"))
            misses.append([np.ravel(abs(x.value - y.value) > 2.4 * x.stderr)[0] for x, y in pairs])
    assert np.reshape(misses, (4, 60, 3)).mean(axis=1).max() <= 0.12


def test_greeks_of_a_geometric_average(x64):
    result = ja.greeks(basket(average="geometric"), market(), key=KEY)
    assert_greeks(result, shifted(geometric), 1e-10 if x64 else 1e-3)


@pytest.mark.slow
def test_greeks_of_a_path_option():
    option = ja.PathOption(TIMES, lambda s: jnp.exp((WEIGHTS * jnp.log(s)).sum()), 95)
    assert_greeks(ja.greeks(option, market(), SIMULATION, key=KEY), shifted(geometric), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False], indirect=True)
def test_greeks_in_float32_are_within_their_errors(x64):
    assert_greeks(ja.greeks(basket(), market(), key=KEY), by_quadrature("call"), 1e-3)
    for inputs in ({"vol": (0, 0)}, {"vol": (0, 0.2)}, {"correlation": 1}, {"correlation": -1}):
        assert np.isfinite(ravel_pytree(ja.greeks(basket(), market(**inputs), key=KEY))[0]).all()


def test_theta_on_curves_satisfies_the_pricing_equation():
    on = ja.BlackScholes(
        100, ja.ExponentialDecay(0.5, 0.1, 0.4), rate=ja.Piecewise([0.3, 2], [0.06, 0.01])
    )
    g = ja.greeks(ja.AsianBasket(TIMES, 100, average="geometric"), on, key=KEY)
    expected = 0.06 * (g.price.value - 100 * g.delta.value[0]) - 50**2 / 2 * g.gamma.value[0, 0]
    assert float(g.theta.value) == approx(float(expected), rel=1e-10)


@pytest.mark.slow
def test_the_gradient_and_hessian_in_every_number():
    """Each input is perturbed in the package and, separately, in the dense pricer."""
    knots, times = [0.5, 9.0], np.array([0.4, 1.0])
    start = {
        "spot": [100.0, 90.0],
        "vol": [[0.3, 0.2], [0.25, 0.35]],
        "correlation": [0.6, 0.1, 0.8],
        "rate": 0.03,
        "strike": 95.0,
        "weights": [[0.3, 0.2], [0.25, 0.25]],
        "times": times,
    }
    x, unravel = ravel_pytree({name: jnp.asarray(value) for name, value in start.items()})
    scale = np.maximum(abs(np.asarray(x)), 0.3)

    def ours(move):
        p = unravel(x + scale * move)
        curves = ja.Piecewise(knots, p["vol"]), ja.ExponentialDecay(*p["correlation"])
        option = ja.AsianBasket(p["times"], p["strike"], weights=p["weights"])
        return ja.price(option, ja.BlackScholes(p["spot"], *curves, p["rate"]), key=KEY).value

    def dense(move):
        p = jax.device_get(unravel(x + scale * move))
        first, last, tau = p["correlation"]

        def block(vol, a, b):
            mean = last + (first - last) * tau * (np.exp(-a / tau) - np.exp(-b / tau)) / (b - a)
            return np.outer(vol, vol) * oracle.correlations(mean, 2) * (b - a)

        (early, late), (t, end) = p["vol"], p["times"]
        covariance = oracle.boomerang(
            [block(early, 0, t), block(early, 0, 0.5) + block(late, 0.5, end)]
        )
        amounts = p["weights"] * p["spot"] * np.exp(p["rate"] * p["times"][:, None])
        return np.exp(-p["rate"] * end) * oracle.by_quadrature(
            amounts.ravel(), covariance, p["strike"]
        )

    def twice(move):
        gradient = jax.grad(ours)(move)
        return gradient, gradient

    hessian, gradient = jax.jit(jax.jacfwd(twice, has_aux=True))(0 * x)
    assert_allclose(
        gradient, [oracle.slope(lambda h, e=e: dense(h * e)) for e in np.eye(len(x))], atol=3e-4
    )
    assert_allclose(hessian, hessian.T, atol=1e-9)
    for a, b in np.random.default_rng(0).normal(size=(6, 2, len(x))):
        expected = oracle.slope(lambda h, a=a, b=b: oracle.slope(lambda k: dense(h * a + k * b)))
        assert a @ hessian @ b == approx(expected, rel=1e-3, abs=0.02)


@pytest.mark.slow
def test_reverse_mode_twice_gives_blacks_gamma():
    def value(spot):
        return ja.price(ja.AsianBasket([1.0], 100), ja.BlackScholes(spot, 0.2), key=KEY).value

    gamma = np.exp(-(0.1**2) / 2) / np.sqrt(2 * np.pi) / 20
    assert_allclose(jax.jit(jax.grad(jax.grad(value)))(100.0), gamma, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_with_merged_dates():
    """Enough dates for two levels; a weight on the last alone makes it Margrabe's option."""
    option = ja.AsianBasket(
        np.linspace(0.03, 1.2, 40), 0, weights=[1, -1], time_weights=np.eye(40)[-1]
    )
    for correlation in (0.4, 1.0):
        result = ja.greeks(option, market(correlation=correlation), key=KEY)
        assert_greeks(result, shifted(margrabe, correlation), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("construction", [ja.PCA(), ja.KPA()], ids=repr)
def test_gradients_are_right_at_repeated_eigenvalues(construction):
    method, option = ja.Simulation(construction, ja.Sobol()), ja.AsianBasket([1.0], 100)
    vol = ja.ExponentialDecay(0.3, 0.3, 1.0)
    gradient = jax.jit(jax.jacfwd(lambda m: ja.price(option, m, method, key=KEY).value))
    for rho in (0.0, 0.4):

        def dense(h, rho=rho):
            return oracle.by_quadrature(
                np.full(3, 100 / 3), 0.09 * oracle.correlations(rho + h, 3), 100
            )

        result = gradient(ja.BlackScholes([100] * 3, vol, rho))
        assert np.isfinite(ravel_pytree(result)[0]).all()
        assert result.correlation == approx(oracle.slope(dense), rel=5e-3)


@pytest.mark.parametrize("kind", ["call", "digital_call"])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_second_derivative_of_the_plain_payoff_is_an_error(kind, outer, inner):
    method = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 2**17, 2)

    def value(spot):
        return ja.price(basket(kind=kind), market(spot), method, key=KEY).value

    with pytest.raises(ValueError, match="differentiated only once"):
        jax.eval_shape(outer(inner(value)), jnp.array([100.0, 90.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [ja.Conditional(1024), ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 2**13)],
    ids=["conditional", "simulation"],
)
def test_reverse_mode_memory_does_not_grow_with_points(method):
    option = ja.AsianBasket(np.arange(1, 65) / 64, 100)

    def largest_array(method):
        gradient = jax.grad(
            lambda s: ja.price(option, ja.BlackScholes(s, 0.2), method, key=KEY).value
        )
        shapes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(gradient).lower(100.0).as_text())
        return max(np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in shapes)

    assert largest_array(dataclasses.replace(method, points=64 * method.points)) == largest_array(
        method
    )


MALLIAVIN = {
    "negative correlation": (basket(), market(correlation=-0.1)),
    "strongly negative correlation": (basket(), market(correlation=-0.9)),
    "spread": (basket(5, [1, -1]), market()),
    "floating strike put": (basket(0, time_weights=[-0.5, -0.5, 1], kind="put"), market()),
    "digital": (basket(kind="digital_put"), market()),
    "digital spread": (basket(5, [1, -1], kind="digital_call"), market()),
    "two dates, fast decay": (
        ja.AsianBasket([0.5, 1], 95),
        market(vol=ja.ExponentialDecay([0.9, 0.6], 0.05, 0.1)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("localization", [0.0, 3.0])
@pytest.mark.parametrize("name", MALLIAVIN)
def test_malliavin_deltas(name, localization):
    inputs = MALLIAVIN[name]
    result = ja.delta(*inputs, SIMULATION, key=KEY, estimator=ja.Malliavin(localization))
    assert_same(result, ja.delta(*inputs, key=KEY))
    assert (result.stderr < 0.05 * abs(result.value)).all()
