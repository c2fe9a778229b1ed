"""The loop to a tolerance, on an estimator whose noise and bias are known."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxasian as ja
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.shared.pool import AsDrawn
from jaxasian._pricing.driver import attempt
from jaxasian._pricing.stages import Estimation, Stage, Summary
from jaxasian._pricing.tolerance import Tolerance

REPLICATIONS, POINTS, ROUNDS = 16, 128, 1024
SEEDS = np.random.default_rng(0).integers(0, 2**32, (400, REPLICATIONS, 2), np.uint32)


def run(seeds, atol, bias, earlier=None):
    """Estimate 0 with a known bias. One round has a standard error of 1."""

    def draw(draws, _):
        def mean(seed):
            key = jax.random.fold_in(jax.random.wrap_key_data(seed), draws.start)
            return jax.random.normal(key) * jnp.sqrt(REPLICATIONS / (draws.stop - draws.start))

        biases = jnp.full((REPLICATIONS, 1), bias, float)
        return Sample(jax.vmap(mean)(draws.seed) + bias, jnp.zeros(REPLICATIONS), biases)

    stage, aim = Stage(ja.Conditional(POINTS), ROUNDS), Tolerance(atol, 0.0)
    estimation = Estimation(draw, Summary(AsDrawn(), None, 1.0))
    return attempt(stage, estimation, Draw(seeds), np.True_, aim, earlier)


def test_it_stops_under_a_bias_that_no_points_can_lower():
    found = jax.jit(jax.vmap(lambda x: run(x, 0.2, 1.0)))(SEEDS)
    assert not found.results.converged.any() and (found.results.stderr >= 1).all()
    assert found.points.max() <= 64 * POINTS


def test_earlier_work_saves_points_as_far_as_its_bias_allows():
    @jax.jit
    def after(bias):
        return jax.vmap(lambda x: run(x, 0.25, 0.0, run(x, 0.3, bias)))(SEEDS)

    alone, first = (jax.jit(jax.vmap(lambda x, y=y: run(x, y, 0.0)))(SEEDS) for y in (0.25, 0.3))
    kept, spoilt = after(0.01), after(3.0)
    assert (kept.points - first.points).mean() < 0.7 * alone.points.mean()
    assert abs(spoilt.results.value.mean()) < 0.03
    for found in kept, spoilt:
        low, high = found.results.interval()
        assert found.results.converged.all() and np.mean((low < 0) & (high > 0)) > 0.93
