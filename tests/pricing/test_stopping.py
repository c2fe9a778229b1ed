"""An interval covers even though the work stopped as soon as it looked narrow enough."""

import jax
import numpy as np
import pytest

from jaxasian._pricing.tolerance import Tolerance
from jaxasian._results.estimate import from_samples, quantile


@pytest.mark.parametrize("true_error", [0.8, 1.0, 1.1])
def test_those_that_stop_cover_the_truth_and_keep_their_tolerance(true_error):
    aim = Tolerance(quantile(0.95, 16), 0.0)  # It allows a standard error of 1.
    samples = 4 * true_error * np.random.default_rng(0).normal(size=(8000, 16))
    found = jax.jit(jax.vmap(lambda x: aim.stopped(from_samples(x, 0.0))))(samples)
    low, high = np.array(found.interval())[:, found.converged]
    assert np.mean((low < 0) & (high > 0)) > 0.93 and (high - low).max() < 2 * aim.atol
    np.testing.assert_allclose(found.samples.mean(axis=1), samples.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(found.floor(), 0, atol=1e-6)
