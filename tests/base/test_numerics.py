"""Numerical helpers, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxasian._base.numerics import running_sum

pytestmark = pytest.mark.usefixtures("unoptimized")


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shape", [(1, 3), (30, 2), (250, 40), (251, 40), (1301,)])
def test_running_sum(shape, reverse):
    x, step = np.random.default_rng(0).normal(size=shape), -1 if reverse else 1
    assert_allclose(running_sum(x, reverse=reverse), x[::step].cumsum(axis=0)[::step], atol=1e-11)
