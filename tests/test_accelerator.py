"""Checks of the default device, which `pytest -m accelerator` runs.

Where that device is a CPU, it is given an accelerator's schedule all the same.
"""

import json
import os
import subprocess
import sys

import coupled_cases
import jax
import numpy as np
import oracle
import pytest
import smile_cases
from barrier_oracle import knock_out
from heston_oracle import MONTHLY
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from references import PAPER, paper, published
from scipy.stats import norm
from support import KEY, ROOT, assert_agrees, compilations

import jaxasian as ja
from jaxasian._base import devices

pytestmark = [pytest.mark.accelerator, pytest.mark.slow]


@pytest.fixture(autouse=True)
def accelerator_schedule():
    with devices.schedule("accelerator" if jax.default_backend() == "cpu" else None):
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    if request.param and not devices.has_float64():
        pytest.skip("the device has no float64")
    with jax.enable_x64(request.param):
        yield request.param


def test_the_papers_price_and_deltas(x64):
    """In float64 a product that a device rounds to fewer bits would be many errors off."""
    price, tolerance, deltas, delta_tolerance = PAPER[0.4, 100]
    found = ja.price_and_delta(*paper(), ja.Conditional(2048), key=KEY)
    assert found[0].value.devices() == {jax.devices()[0]}
    assert_agrees(found[0], price, tolerance, within=3e-6 if x64 else 2e-4)
    assert_agrees(found[1], deltas, delta_tolerance, within=1e-6 if x64 else 1e-5)


def test_the_papers_own_estimator(float32):
    found = ja.price(*paper(), ja.Simulation(ja.LT(), ja.Sobol(), 2048, 16), key=KEY)
    assert_agrees(found, *PAPER[0.4, 100][:2], within=1e-3)


def test_a_book_of_published_prices(x64):
    cases = [x[1:] for x in published() if x[0].startswith("DAX")]
    options, markets, prices, tolerances = zip(*cases, strict=True)
    book = ja.price_book(options, markets[0], key=KEY, atol=5e-3)
    assert book.price.converged.all()
    assert_agrees(book.price, np.array(prices), np.array(tolerances), within=2.5e-3)


def test_all_greeks_under_jit_against_blacks_formula(float32):
    call = ja.AsianBasket([1.0], 100)
    found = jax.jit(lambda x: ja.greeks(call, x, key=KEY))(ja.BlackScholes(100, 0.3))
    density = norm.pdf(0.15)
    expected = {"price": oracle.black(100, 100, 0.09), "delta": norm.cdf(0.15)}
    expected |= {"gamma": density / 30, "vega": 100 * density, "theta": -15 * density}
    for name, value in expected.items():
        assert_agrees(getattr(found, name), value, within=1e-3 * abs(value))


def test_a_barriers_price_and_delta(float32):
    """The price is Fusai, Abrahams and Sgarra's (2006)."""
    times = np.arange(1, 26) / 50
    option = ja.Barrier(ja.AsianBasket([0.5], 100), 95, "down-and-out", times=times)
    price, delta = ja.price_and_delta(option, ja.BlackScholes(100, 0.2, rate=0.1), key=KEY)
    up, down = (knock_out(100 + x, 0.2, 0.1, times, 95, False, 100) for x in (1e-3, -1e-3))
    assert_agrees(price, 6.63156, 1e-5, within=0.01)
    assert_agrees(delta, (up - down) / 2e-3, within=2e-3)


def test_an_average_under_a_smile(float32):
    option, market, *expected = smile_cases.cases()["ssvi"]
    found = ja.price(option, market, key=KEY)
    assert found.converged
    assert_agrees(found, *expected, within=2e-3)


def test_a_book_on_shared_paths_gives_back_the_smile(float32):
    strikes = np.linspace(80, 120, 11)
    options = [ja.AsianBasket([1.0], x) for x in strikes]
    book = ja.price_book(options, ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8)), key=KEY)
    vols = smile_cases.ssvi_vol(1.0, np.log(strikes / 100))
    assert_agrees(book.price, oracle.black(100, strikes, vols**2), within=0.02)


def test_an_average_under_heston(float32):
    option, market = ja.AsianBasket(smile_cases.MONTHS, 100), ja.Heston(100, **MONTHLY, rate=0.03)
    assert_agrees(ja.price(option, market, key=KEY), 6.1829725, 2e-4, within=1e-3)


@pytest.mark.parametrize("name", ["note", "barrier"])
def test_a_contract_with_conditions_under_smiles(name, float32):
    option, market, value, error = smile_cases.notes()[name]
    assert_agrees(ja.price(option, market, key=KEY), value, 3 * error, within=0.01 * value)


def test_a_notes_greeks_against_blacks_formula(x64):
    """With one date and no knock-in, it is a bond and a digital call."""
    note = ja.Autocallable([1.0], 100, 1.0, coupon=0.1)
    found = ja.greeks(note, ja.BlackScholes(100, 0.3), key=KEY)
    density = 0.1 * norm.pdf(0.15)
    expected = {"price": 1 + 0.1 * norm.cdf(-0.15), "delta": density / 30}
    expected |= {"gamma": -density * 0.15 / 900, "vega": -density / 2}
    for name, value in expected.items():
        assert_agrees(getattr(found, name), value, within=0.2 * abs(value))


@pytest.mark.skipif("not devices.has_float64()")
def test_a_notes_gradient_under_jit_is_that_of_the_cpu():
    """XLA has been seen to compile this program wrongly, though not with its default flags."""
    terms = {"coupon": 0.02, "coupon_barrier": 0.8, "memory": True, "knock_in": 0.65}
    times, spots = np.arange(1, 9) / 4, [100, 48, 21]
    note = ja.Autocallable(times, spots, 1.0, knock_in_times=times[1::2], **terms)
    market = ja.BlackScholes(spots, [0.2, 0.3, 0.4], 0.5, 0.03, [0.02, 0, 0.01])
    method = ja.Simulation(ja.KPA(), ja.Sobol(None), 2048, 16)
    gradient = jax.jit(jax.grad(lambda x: ja.price(x, market, method, key=KEY).value))
    found = gradient(note)
    with jax.default_device(jax.devices("cpu")[0]), devices.schedule(None):
        assert_allclose(ravel_pytree(found)[0], ravel_pytree(gradient(note))[0], atol=1e-5)


@pytest.mark.parametrize("name", ["local correlation", "leverage"])
def test_a_fitted_market_prices_an_average_as_the_model_behind_its_quotes(name, float32):
    fit, contracts = {
        "local correlation": (coupled_cases.index_fit, coupled_cases.ON_INDEX),
        "leverage": (coupled_cases.leverage_fit, coupled_cases.ON_ASSET),
    }[name]
    found, (option, value, tolerance) = fit.__wrapped__(), contracts["Asian put"]
    assert found.converged and np.abs(found.residuals).mean() < 1e-3
    assert_agrees(ja.price(option, found.market, key=KEY), value, tolerance, within=tolerance / 3)


@pytest.mark.parametrize("case", ["note", "average"])
def test_a_key_gives_the_same_samples_each_time(case, float32):
    inputs = smile_cases.notes()["note"] if case == "note" else smile_cases.cases()["ssvi"]
    first, *later = (ja.price(*inputs[:2], key=KEY).samples for _ in range(5))
    assert all(np.array_equal(x, first) for x in later)


@pytest.mark.skipif("not devices.has_float64()")
def test_the_machines_cpu_draws_the_same_paths_in_its_own_small_programs():
    """The normals are rotated in float32, whose rounding depends on the shape of the product."""
    note, market, *_ = smile_cases.notes()["note"]
    on_device = ja.price(note, market, key=KEY)
    with jax.default_device(cpu := jax.devices("cpu")[0]), devices.schedule(None):
        with compilations() as names:
            on_cpu = ja.price(note, market, key=KEY)
        assert on_cpu.value.devices() == {cpu} and "jit(_simulate)" in names
    assert_allclose(on_cpu.samples, on_device.samples, rtol=1e-5)


def test_a_cross_check_of_a_note(float32):
    note = ja.Autocallable([0.5, 1.0], 100, 1.0, coupon=0.05, knock_in=0.8)
    check = ja.cross_check(note, ja.BlackScholes(100, 0.3), key=KEY, greek="vega")
    assert check.agrees and len(check.estimates) == 3 and check.resolution < 0.1


def test_a_fit_gives_back_its_quotes(x64):
    expiries, logs = np.repeat([0.5, 1.0], 10), np.tile(np.linspace(-0.3, 0.3, 10), 2)
    vols = smile_cases.ssvi_vol(expiries, logs)
    fit = ja.fit_smile(expiries, 100 * np.exp(logs), vols, 100)
    assert fit.converged
    assert_allclose(fit.smile.implied_vol(expiries, logs), vols, atol=2e-4)


@pytest.mark.parametrize("options", [[], ["--float32"]], ids=["default", "float32"])
def test_the_command_line_prices_and_then_loads_its_programs(options, tmp_path):
    own = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "jaxasian", "price", "examples/paper.toml", "--json", *options]
    first, again = (
        subprocess.run(command, cwd=ROOT, env=inherited | own, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.returncode == again.returncode == 0, first.stderr + again.stderr
    assert "flattened" in first.stderr and "flattened" not in again.stderr
    assert "cache hit for 'jit_call'" in again.stderr
    price, tolerance, deltas, delta_tolerance = PAPER[0.4, 100]
    for result in (json.loads(x.stdout) for x in (first, again)):
        assert_agrees(ja.Estimate(**result["price"]), price, tolerance, within=2e-4)
        assert_agrees(ja.Estimate(**result["delta"]), deltas, delta_tolerance, within=1e-5)
