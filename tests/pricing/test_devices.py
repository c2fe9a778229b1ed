import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from support import KEY, approx, basket, market

import jaxasian as ja


def mesh(count):
    return jax.make_mesh((count,), ("devices",), devices=jax.devices()[:count])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "atol"), [pytest.param(2, None, marks=pytest.mark.essential), (3, 1e-6)]
)
def test_a_mesh_gives_the_single_device_price(count, atol):
    alone, spread = (
        ja.price(basket(), market(), key=KEY, atol=atol, mesh=m) for m in (None, mesh(count))
    )
    assert len(spread.value.sharding.device_set) == count
    assert_allclose(spread.samples, alone.samples, rtol=1e-13)


@pytest.mark.slow
def test_a_mesh_gives_the_single_device_gradient():
    def gradient(on):
        slope = jax.jit(jax.grad(lambda m: ja.price(basket(), m, key=KEY, mesh=on).value))
        return ravel_pytree(slope(market()))[0]

    assert_allclose(gradient(mesh(3)), gradient(None), rtol=1e-11)


def risk(option, on, key, method=None):
    gradient = jax.grad(lambda m: ja.price(option, m, method, key=key).value)(on)
    return ja.price(option, on, method, key=key), ja.delta(option, on, method, key=key), gradient


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False], indirect=True)
@pytest.mark.parametrize(
    "method", [None, ja.Simulation(ja.LT(), ja.Sobol())], ids=["conditional", "simulation"]
)
def test_price_deltas_and_gradient_lower_for_accelerators(method, x64):
    option = ja.AsianBasket(np.arange(1, 51) / 50, 95)
    exported = jax.export.export(jax.jit(risk), platforms=["cuda", "tpu"])(
        option, market(), KEY, method
    )
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "f64" not in text and "lapack" not in text and "callback" not in text


@pytest.mark.slow
def test_a_serialized_export_runs_in_a_fresh_process_without_the_package(tmp_path):
    def value(spot):
        return ja.price(basket(), market(spot), key=jax.random.key(0)).value

    spot = np.array([100.0, 90.0])
    (tmp_path / "price").write_bytes(jax.export.export(jax.jit(value))(spot).serialize())
    script = (
        "import jax, numpy, pathlib; jax.config.update('jax_enable_x64', True);"
        "price = jax.export.deserialize(bytearray(pathlib.Path('price').read_bytes()));"
        "print(price.call(numpy.array([100.0, 90.0])))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == approx(float(value(spot)), rel=1e-12)


def test_markets_and_results_survive_serialization():
    option = basket(average="geometric")
    exported = jax.export.export(jax.jit(lambda o, m: ja.price(o, m, key=KEY)))(option, market())
    result = jax.export.deserialize(exported.serialize()).call(option, market())
    assert_allclose(result.value, ja.price(option, market(), key=KEY).value, rtol=1e-13)


STRIKES = np.array([90.0, 95.0, 100.0, 105.0])


def at(strike, **options):
    return ja.price(basket(strike), market(), key=KEY, **options).value


def sharded(values):
    return jax.device_put(values, jax.NamedSharding(mesh(2), jax.P("devices")))


def in_shard_map(function):
    spec = jax.P("devices")
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh(2), in_specs=spec, out_specs=spec))


@pytest.mark.parametrize(
    "transform",
    [in_shard_map, lambda f: jax.jit(jax.vmap(f))],
    ids=["shard_map", "vmap"],
)
@pytest.mark.slow
@pytest.mark.essential
def test_strikes_sharded_over_a_users_mesh(transform):
    result = transform(at)(sharded(STRIKES))
    assert_allclose(result, [at(strike) for strike in STRIKES], rtol=1e-11)
    assert result.sharding.spec == jax.P("devices")


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(at),
        lambda strike: at(strike, atol=1e-3),
        jax.grad(lambda strike: at(strike, method=ja.Simulation(ja.LT(), ja.Sobol(2), 256, 4))),
        lambda strike: ja.delta(basket(strike, kind="digital_put"), market(), key=KEY).value,
    ],
    ids=["gradient", "tolerance", "simulation", "digital"],
)
def test_more_inside_a_users_shard_map(function):
    results = np.asarray(in_shard_map(function)(sharded(STRIKES)))
    assert_allclose(results[1], function(95.0), rtol=1e-6)


SMALL = ja.Simulation(ja.LT(2), ja.Sobol(2), 64, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind"), [(None, "call"), (None, "digital_put"), (SMALL, "digital_call")]
)
def test_no_derivative_is_summed_over_the_devices_of_a_users_shard_map(method, kind):
    def vega(vol):
        on = market(vol=ja.FunctionCurve(lambda level, t: level, vol))
        return ja.greeks(basket(kind=kind), on, method, key=KEY).vega.stderr

    assert "psum" not in str(in_shard_map(vega).trace(sharded(STRIKES / 400)).jaxpr)


@pytest.mark.slow
@pytest.mark.essential
def test_greeks_inside_a_users_shard_map():
    def vega(strike):
        return ja.greeks(basket(strike, average="geometric"), market(), key=KEY).vega.value

    assert_allclose(in_shard_map(vega)(sharded(STRIKES)), list(map(vega, STRIKES)), rtol=1e-10)


@pytest.mark.slow
def test_a_result_can_be_used_on_the_mesh_that_made_it():
    option = basket(average="geometric")

    def value(spot, **options):
        return ja.price(option, market(spot), key=KEY, **options).value

    spot = np.array([100.0, 90.0])
    expected, slope = value(spot) + STRIKES, jax.grad(value)(spot)
    assert_allclose(value(spot, mesh=mesh(2)) + sharded(STRIKES), expected)
    assert_allclose(jax.grad(value)(spot, mesh=mesh(2)), slope)
    with jax.set_mesh(mesh(2)):
        for options in ({}, {"mesh": mesh(2)}):
            assert_allclose(value(spot, **options) + sharded(STRIKES), expected)
            assert_allclose(jax.jit(jax.grad(partial(value, **options)))(sharded(spot)), slope)
        with pytest.raises(ValueError, match="same mesh"):
            value(spot, mesh=mesh(3))
    with pytest.raises(ValueError, match="inside shard_map"):
        in_shard_map(lambda strike: at(strike, mesh=mesh(2)))(sharded(STRIKES))
