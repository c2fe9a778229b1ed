"""Maps from free numbers to valid parameters."""

import numpy as np
from numpy.testing import assert_allclose

import jaxasian as ja


def test_maps_and_their_inverses():
    free = np.random.default_rng(0).normal(size=10) * 3
    matrix = ja.transforms.correlation(free)
    assert ja.BlackScholes(np.ones(5), 0.2, matrix).assets == 5
    assert_allclose(ja.transforms.correlation_inverse(matrix), free, rtol=1e-7)
    assert_allclose(ja.transforms.positive_inverse(ja.transforms.positive(free)), free, rtol=1e-10)
