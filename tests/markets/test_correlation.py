"""The nearest valid correlation matrix."""

from numpy.testing import assert_allclose

import jaxasian as ja


def test_nearest_correlation_matches_highams_example():
    nearest = ja.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert ja.BlackScholes([1, 1, 1], 0.2, nearest).assets == 3
