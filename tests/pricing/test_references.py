import numpy as np
import pytest
from references import PAPER, paper, published
from support import KEY, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.essential

CASES = {name: case for name, *case in published()}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_published_price(name):
    option, market, price, tolerance = CASES[name]
    assert_agrees(ja.price(option, market, key=KEY), price, tolerance, within=2e-3 * price)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "strike"), PAPER)
def test_paper_price_and_deltas(correlation, strike):
    price, tolerance, deltas, delta_tolerance = PAPER[correlation, strike]
    inputs = paper(correlation, strike)
    assert_agrees(ja.price(*inputs, key=KEY), price, tolerance, within=1e-4)
    assert_agrees(ja.delta(*inputs, key=KEY), deltas, delta_tolerance, within=3e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False], indirect=True)
@pytest.mark.parametrize(("correlation", "strike"), PAPER)
def test_paper_price_in_float32(correlation, strike, x64):
    price, tolerance, *_ = PAPER[correlation, strike]
    estimate = ja.price(*paper(correlation, strike), key=KEY)
    low, high = estimate.interval()
    assert estimate.value.dtype == np.float32
    assert abs(estimate.value - price) < 2e-4
    assert low - tolerance <= price <= high + tolerance
