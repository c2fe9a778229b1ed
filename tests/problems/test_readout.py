"""Log prices that are read off a path through legs, against the dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxasian._problems.readout import Legs


@pytest.mark.parametrize(("dates", "assets"), [(70, 1), (23, 3), (3, 40)])
def test_the_covariance_of_prices(dates, assets):
    rng = np.random.default_rng(0)
    roots, loadings = rng.normal(0, 0.05, (dates, 4, 4)), rng.normal(size=(7, 4))
    legs, x = rng.integers(7, size=(dates, assets)), rng.normal(size=(dates, assets, 2))
    totals, index = np.cumsum(roots @ roots.mT, axis=0), np.arange(dates)
    shared = totals[np.minimum.outer(index, index)]
    logs = np.einsum("jad,jlde,lbe->jalb", loadings[legs], shared, loadings[legs])
    readout = Legs(loadings, legs)
    expected = np.einsum("jalb,lbk->jak", np.expm1(logs), x)
    assert_allclose(readout.growth_product(roots @ roots.mT, x), expected, atol=1e-10)
    assert_allclose(readout.variances(roots @ roots.mT), np.einsum("jaja->ja", logs))
