"""Block algebra, against dense NumPy."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from jaxasian import boomerang

pytestmark = pytest.mark.usefixtures("unoptimized")


def increments(dates, assets, rank):
    roots = np.random.default_rng(0).normal(size=(dates, assets, rank))
    return roots @ roots.transpose(0, 2, 1)


def test_products_solves_and_the_inverse():
    steps, x = increments(5, 3, 6), np.random.default_rng(1).normal(size=(5, 3, 2))
    dense, flat = oracle.boomerang(steps.cumsum(axis=0)), x.reshape(15, 2)
    blocks, factor = boomerang.cholesky(steps), np.linalg.cholesky(dense)
    for result, matrix in [
        (boomerang.multiply(steps, x), dense),
        (boomerang.solve(steps, x), np.linalg.inv(dense)),
        (boomerang.factor_multiply(blocks, x), factor),
        (boomerang.factor_transpose(blocks, x), factor.T),
    ]:
        assert_allclose(result.reshape(15, 2), matrix @ flat, atol=1e-11)
    diagonal, beside = boomerang.inverse(steps)
    inverse = np.linalg.inv(dense).reshape(5, 3, 5, 3)
    assert_allclose(diagonal, [inverse[j, :, j] for j in range(5)], atol=1e-11)
    assert_allclose(beside, [inverse[j, :, j + 1] for j in range(4)], atol=1e-11)


@pytest.mark.parametrize(("assets", "rank"), [(8, 0), (8, 1), (8, 3), (8, 7), (17, 0), (17, 5)])
def test_singular_increments_are_factored(assets, rank, x64):
    steps = increments(200, assets, rank)
    blocks = np.asarray(jax.jit(boomerang.cholesky)(steps), float)
    assert_allclose(blocks @ blocks.transpose(0, 2, 1), steps, atol=1e-11 if x64 else 2e-4)


def test_more_than_sixteen_assets_are_factored_by_lapack_with_their_derivative():
    steps, change = increments(3, 20, 40), increments(3, 20, 2)
    blocks, tangent = jax.jit(lambda *x: jax.jvp(boomerang.cholesky, *x))((steps,), (change,))
    assert_allclose(blocks, np.linalg.cholesky(steps), atol=1e-11)
    expected = oracle.slope(lambda h: np.linalg.cholesky(steps + h * change))
    assert_allclose(tangent, expected, atol=1e-8)
