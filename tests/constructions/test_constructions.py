"""Constructions, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CONSTRUCTIONS

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")


def decaying(assets, correlation):
    vol = ja.ExponentialDecay(np.linspace(0.2, 0.6, assets), 0.1, 0.3)
    return ja.BlackScholes(np.full(assets, 100), vol, correlation, 0.02)


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=repr)
@pytest.mark.parametrize(("dates", "assets"), [(1, 1), (1, 3), (7, 1), (19, 3)])
def test_factor_reproduces_the_covariance(construction, dates, assets):
    times = np.sort(np.random.default_rng(0).uniform(0, 2, dates))
    repeated = np.maximum(np.floor(times * 4) / 4, 0)
    for grid, correlation in [(times, 0.3), (repeated, 1.0), (times, -0.5)]:
        market = decaying(assets, correlation)
        factor = np.asarray(ja.factor(ja.AsianBasket(grid, 100), market, construction))
        assert_allclose(factor @ factor.T, ja.covariance(market, grid), atol=1e-10, rtol=0)


TIMES = np.arange(1, 20) / 10
OPTION = ja.AsianBasket(TIMES, 100)


@pytest.mark.parametrize(
    "market",
    [decaying(3, 0.3), ja.BlackScholes([100] * 3, [0.1, 0.2, 0.4], 0.3)],
    ids=["dense", "kron"],
)
def test_pca_columns_are_eigenvectors_in_order(market):
    factor = np.asarray(ja.factor(OPTION, market, ja.PCA()))
    values = np.linalg.eigvalsh(ja.covariance(market, TIMES))[::-1]
    assert_allclose(factor.T @ factor, np.diag(values), atol=1e-11)


def test_lt_columns_follow_imai_and_tan():
    market = decaying(3, 0.3)
    covariance = np.asarray(ja.covariance(market, TIMES))
    cholesky, columns = np.linalg.cholesky(covariance), np.zeros((57, 0))
    drift = np.repeat(0.02 * TIMES, 3) - np.diag(covariance) / 2
    for _ in range(6):
        gradient = cholesky.T @ np.exp(drift + cholesky @ columns.sum(axis=1))
        for _ in range(2):
            gradient -= columns @ (columns.T @ gradient)
        columns = np.column_stack([columns, gradient / np.linalg.norm(gradient)])
    assert_allclose(ja.factor(OPTION, market, ja.LT())[:, :6], cholesky @ columns, atol=1e-9)


def test_kpa_is_the_papers_formula():
    market, clock = decaying(3, 0.3), np.minimum.outer(TIMES, TIMES)
    covariance = np.asarray(ja.covariance(market, TIMES))
    nearest = np.einsum("jakb,jk->ab", covariance.reshape(19, 3, 19, 3), clock) / (clock**2).sum()
    values, vectors = np.linalg.eigh(product := np.kron(clock, nearest))
    rotation = np.linalg.solve(np.linalg.cholesky(product), vectors * np.sqrt(values))[:, ::-1]
    expected = np.linalg.cholesky(covariance) @ rotation
    assert_allclose(abs(ja.factor(OPTION, market, ja.KPA())), abs(expected), atol=1e-9)


def test_the_bridge_sets_the_last_date_first():
    factor = ja.factor(OPTION, ja.BlackScholes(100, 1.0), ja.BrownianBridge())
    assert_allclose(factor[:, 0], TIMES / np.sqrt(TIMES[-1]))
    assert_allclose(factor[-1, 1:], 0, atol=1e-14)


def test_effective_dimension_of_cholesky_by_the_martingale_property():
    market = ja.BlackScholes(100, 0.3)
    variances = [
        np.expm1(0.09 * np.minimum(np.minimum.outer(TIMES, TIMES), t)).sum() for t in TIMES
    ]
    expected = 1 + np.argmax(np.array(variances) >= 0.9 * variances[-1])
    assert ja.effective_dimension(OPTION, market, ja.Cholesky(), share=0.9) == expected
