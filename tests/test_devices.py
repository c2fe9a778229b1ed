import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from support import KEY, basket, market

import jaxasian as ja


def mesh(count):
    return jax.make_mesh((count,), ("devices",), devices=jax.devices()[:count])


@pytest.mark.parametrize(("count", "atol"), [(2, None), (3, 1e-6)])
def test_a_mesh_gives_the_single_device_price(count, atol):
    alone, spread = (
        ja.price(basket(), market(), key=KEY, atol=atol, mesh=m) for m in (None, mesh(count))
    )
    assert len(spread.value.sharding.device_set) == count
    assert_allclose(spread.samples, alone.samples, rtol=1e-13)


def test_a_mesh_gives_the_single_device_gradient():
    def gradient(on):
        slope = jax.jit(jax.grad(lambda m: ja.price(basket(), m, key=KEY, mesh=on).value))
        return ravel_pytree(slope(market()))[0]

    assert_allclose(gradient(mesh(3)), gradient(None), rtol=1e-11)


def risk(option, on, key, method=None):
    gradient = jax.grad(lambda m: ja.price(option, m, method, key=key).value)(on)
    return ja.price(option, on, method, key=key), ja.delta(option, on, method, key=key), gradient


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
    assert float(done.stdout) == pytest.approx(float(value(spot)), rel=1e-12)


def test_markets_and_results_survive_serialization():
    option = basket(average="geometric")
    exported = jax.export.export(jax.jit(lambda o, m: ja.price(o, m, key=KEY)))(option, market())
    result = jax.export.deserialize(exported.serialize()).call(option, market())
    assert_allclose(result.value, ja.price(option, market(), key=KEY).value, rtol=1e-13)
