import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxasian._base import devices
from jaxasian._smiles import dupire, tridiagonal

pytestmark = pytest.mark.usefixtures("unoptimized")
Z = np.append(dupire.EXACT[0], dupire.PADE[0])


def dense(below, above, right):
    matrix = np.diag(below + above) - np.diag(below[1:], -1) - np.diag(above[:-1], 1)
    return np.stack([np.linalg.solve(matrix + z * np.eye(len(below)), right) for z in Z], axis=1)


@pytest.mark.parametrize("schedule", ["cpu", "accelerator"])
@pytest.mark.parametrize("nodes", [64, 65])
@pytest.mark.parametrize("x64", [True, False], indirect=True)
def test_stiff_systems_and_their_gradients_agree_with_dense_algebra(schedule, nodes, x64):
    rng = np.random.default_rng(nodes)
    below, above = rng.uniform(0.5, 1.5, (2, nodes)) * np.geomspace(1e2, 1e5, nodes)
    below[0] = above[-1] = 0
    right, weights = rng.uniform(size=(2, nodes))

    def total(scale):
        z = Z.astype(jax.numpy.result_type(complex))
        x = tridiagonal.solve(z, scale * below, scale**2 * above, right[:, None] + 0 * z)
        return (weights @ x).real.sum(), x

    with devices.schedule(schedule):
        slope, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    up, down = (dense(x * below, x**2 * above, right) for x in (1 + 1e-4, 1 - 1e-4))
    assert_allclose(found, dense(below, above, right), rtol=1e-9 if x64 else 1e-5)
    assert_allclose(slope, (weights @ (up - down)).real.sum() / 2e-4, rtol=1e-4 if x64 else 1e-2)
