"""The library under JAX's strict and debugging modes."""

import contextlib
import subprocess
import sys

import jax
import numpy as np
import optax
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, TIMES, approx, assert_agrees, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

MODES = {
    "strict": lambda: [jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")],
    "debugging": lambda: [jax.debug_nans(True), jax.debug_infs(True), jax.debug_key_reuse(True)],
    "checking": lambda: [jax.checking_leaks(), jax.enable_checks(True)],
}
SMALL = ja.Simulation(ja.LT(4), ja.Sobol(3), 256, 8)
CALL = ja.AsianBasket([1.0], 100, average="geometric")
FORWARDS, COVARIANCE = oracle.moments(TIMES)
PRICE = np.exp(-0.036) * oracle.by_quadrature(FORWARDS * np.tile([0.2, 0.4 / 3], 3), COVARIANCE, 95)


@pytest.fixture(
    params=["strict", *(pytest.param(x, marks=pytest.mark.slow) for x in list(MODES)[1:])]
)
def mode(request):
    with contextlib.ExitStack() as stack:
        for context in MODES[request.param]():
            stack.enter_context(context)
        yield


def test_prices(mode):
    for _ in range(2):  # One key is used twice on purpose.
        assert_agrees(ja.price(basket(), market(), key=KEY), PRICE, 1e-7, within=1e-4)
    simulated = ja.price(basket(), market(), SMALL, key=KEY)
    assert_agrees(simulated, PRICE, within=0.02)
    assert abs(float(str(simulated).split()[0]) - simulated.value) < simulated.stderr


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "digital_call"])
@pytest.mark.parametrize("method", [None, SMALL], ids=["conditional", "simulation"])
def test_derivatives(kind, method, mode):
    option = basket(kind=kind)
    gradient = jax.grad(lambda on: ja.price(option, on, method, key=KEY).value)(market())
    assert_allclose(gradient.spot, ja.delta(option, market(), method, key=KEY).value, rtol=1e-8)


@pytest.mark.slow
def test_calibration(mode):
    quote = oracle.black(100, 100, 0.25**2)
    for optimizer in (None, optax.adam(0.02)):
        fit = ja.calibrate(
            lambda v: ja.BlackScholes(100, v), 0.4, [CALL], [quote], key=KEY, optimizer=optimizer
        )
        assert fit.converged and "Converged" in str(fit)
        assert_allclose(fit.parameters, 0.25, atol=1e-4)
    slope = jax.grad(lambda x: ja.implied_volatility(CALL, ja.BlackScholes(100, 0.1), x, key=KEY))
    assert_allclose(
        1 / slope(quote), oracle.slope(lambda h: oracle.black(100, 100, (0.25 + h) ** 2)), rtol=1e-6
    )


def test_inputs_and_results(mode):
    vol = ja.Piecewise.from_implied_vols([1, 2], [[0.2, 0.3], [0.2, 0.3]])
    on = ja.BlackScholes.from_forwards([100, 90], [1], [[100, 90]], vol=vol, correlation=0.4)
    mixture = ja.Mixture.from_asset_scenarios([100, 90], [vol, vol], [0.5, 0.5], correlation=0.4)
    book = ja.price_book([CALL, None], on, key=KEY)
    assert_allclose(book.price.value[0], ja.price(CALL, mixture, key=KEY).value, rtol=1e-12)
    assert "failed" in str(book) and np.isnan(np.asarray(book.price.value)[1])
    assert_allclose(book.total_delta.interval(), np.asarray(book.delta.value)[[0, 0]])
    assert_allclose(ja.covariance(on, [1.0])[0], [0.04, 0.024])
    assert_allclose(ja.ExponentialDecay([1, 2], 0, 1)([0, 0]), [[1, 2], [1, 2]])
    assert ja.AsianBasket.floating_strike(TIMES, final_time=2).time_weights[-1] == 1
    assert_allclose(ja.transforms.correlation_inverse(ja.transforms.correlation([0.5])), [0.5])
    assert (np.asarray(ja.Sobol().normal(KEY, 4, 2)) > 0).sum(axis=0).tolist() == [2, 2]


def test_the_transfer_guard():
    option, on = jax.device_put((CALL, ja.BlackScholes(100, 0.2)))
    gradient = jax.jit(jax.grad(lambda m, o, key: ja.price(o, m, key=key).value))
    with jax.transfer_guard("disallow"):
        price, risk = ja.price(option, on, key=KEY, atol=1e-3), gradient(on, option, KEY)
    assert_agrees(price, oracle.black(100, 100, 0.04), 1e-12)
    assert_allclose(risk.spot, oracle.slope(lambda h: oracle.black(100 + h, 100, 0.04)))


def test_the_first_import_may_be_inside_a_transformation():
    script = """
import jax

def value(spot):
    import jaxasian as ja
    call = ja.AsianBasket([1.0], 100, average="geometric")
    return ja.price(call, ja.BlackScholes(spot, 0.2), key=jax.random.key(0)).value

print(jax.grad(value)(100.0))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert float(done.stdout or "nan") == approx(0.5398, abs=1e-4), done.stderr
