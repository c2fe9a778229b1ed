import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY

import jaxasian as ja
from jaxasian._samplers.sampler import Layout, to_normal, to_uniform
from jaxasian._samplers.sobol import _direction_numbers

SAMPLERS = [ja.MonteCarlo(), ja.LatinHypercube(), ja.Sobol(3)]
SEED = np.array([5, 7], np.uint32)


def draw(sampler, keys, points, dimensions):
    one = jax.vmap(lambda key: sampler.uniform(key, points, dimensions))
    return np.asarray(jax.jit(one)(jax.random.split(KEY, keys)))


def test_no_uniform_is_0_or_1(x64):
    ends = jnp.array([0, 2**32 - 1], jnp.uint32)
    low, high = to_uniform(ends)
    assert 0 < low == 1 - high
    low, high = to_normal(ends)
    assert -6 < low == -high < -5


@pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)
def test_each_point_is_uniform_and_keys_are_independent(sampler):
    points = draw(sampler, 4000, 8, 5)
    assert min(stats.kstest(x, "uniform").pvalue for x in points.reshape(4000, -1).T) > 1e-5
    columns = np.hstack([points[:-1, 3], points[1:, 3]])
    assert abs(np.corrcoef(columns.T) - np.eye(10)).max() < 5 / np.sqrt(4000)


@pytest.mark.parametrize("sampler", SAMPLERS[:2], ids=repr)
def test_coordinates_are_as_independent_as_true_random_ones(sampler):
    points = draw(sampler, 1, 8192, 300)[0]
    for x in (points, abs(points - 0.5), np.hstack([points[1:, :150], points[:-1, :150]])):
        z = np.corrcoef(x.T)[np.triu_indices(300, 1)] * np.sqrt(8192)
        assert 0.97 < z.std() < 1.03
        assert abs(z).max() < 5.5


@pytest.mark.parametrize(
    ("sampler", "points"),
    [(ja.LatinHypercube(), 1000), (ja.LatinHypercube(), 1), (ja.Sobol(3), 256)],
)
def test_every_coordinate_is_stratified(sampler, points):
    strata = np.sort(np.floor(draw(sampler, 2, points, 6) * points), axis=1)
    assert (strata == np.arange(points)[:, None]).all()


def test_scrambled_points_stay_a_net():
    x, y = draw(ja.Sobol(), 1, 256, 2)[0].T
    for bits in range(9):
        assert (
            len(set(zip(np.floor(x * 2**bits), np.floor(y * 2 ** (8 - bits)), strict=True))) == 256
        )


def test_scrambling_is_more_than_a_shift():
    first, second = (draw(ja.Sobol(), 2, 64, 1)[..., 0] * 2**32).astype(np.uint32)
    assert len(set(first ^ second)) > 32


def test_direction_numbers_make_scipys_points():
    numbers, points = _direction_numbers(40, 6), np.zeros((1, 40), np.uint32)
    for number in numbers:
        points = np.vstack([points, points ^ number])
    expected = stats.qmc.Sobol(40, scramble=False).random(64)
    assert set(map(tuple, points / 2**32)) == set(map(tuple, expected))


@pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)
def test_points_do_not_depend_on_blocks_or_the_limit(sampler):
    def read(block, limit):
        stream = jax.jit(
            lambda i: sampler.stream(jnp.asarray(SEED), Layout(5, 32, block, limit))(i)
        )
        return np.hstack([stream(i) for i in range(64 // block)])

    points = read(32, 64)
    assert (points == read(8, 1024)).all()
    assert len(set(points[-1])) == 64


def test_normals_have_the_right_moments():
    normals = np.asarray(
        jax.jit(lambda key: ja.Sobol().normal(key, 4096, 3))(jax.random.PRNGKey(1))
    )
    assert abs(normals.mean(axis=0)).max() < 1e-3
    assert abs(np.cov(normals.T) - np.eye(3)).max() < 1e-2


def test_late_direction_numbers_are_scipys_too():
    engine, numbers = stats.qmc.Sobol(21201, scramble=False), _direction_numbers(21201, 32)
    engine.fast_forward(2**11 - 1)  # In Gray-code order, point 2^(k + 1) - 1 is direction k itself.
    assert (engine.random(1)[0] * 2**32 == numbers[10]).all()
    engine = stats.qmc.Sobol(40, scramble=False).fast_forward(2**22 - 1)
    assert (engine.random(1)[0] * 2**32 == numbers[21, :40]).all()
