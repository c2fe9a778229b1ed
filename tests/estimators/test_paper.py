"""The paper's own experiment, with the corrections in docs/paper.md."""

import numpy as np
import pytest
from references import PAPER, paper
from support import KEY, assert_agrees

import jaxasian as ja

pytestmark = pytest.mark.slow

BEST = ja.Simulation(ja.LT(), ja.Sobol())


@pytest.mark.parametrize("sampler", [ja.MonteCarlo(), ja.LatinHypercube(), ja.Sobol()], ids=repr)
@pytest.mark.parametrize("construction", [ja.Cholesky(), ja.PCA(), ja.LT(), ja.KPA()], ids=repr)
def test_every_pair_prices_the_contract(construction, sampler):
    estimate = ja.price(*paper(), ja.Simulation(construction, sampler, 256, 16), key=KEY)
    assert_agrees(estimate, *PAPER[0.4, 100][:2], within=0.2)


@pytest.mark.essential
@pytest.mark.parametrize(("correlation", "delta_error"), [(0.4, 1.2e-5), (0.0, 8e-5)])
def test_lt_with_sobol_is_as_accurate_as_in_the_paper(correlation, delta_error):
    price, tolerance, deltas, delta_tolerance = PAPER[correlation, 100]
    assert_agrees(ja.price(*paper(correlation), BEST, key=KEY), price, tolerance, within=4e-4)
    estimate = ja.delta(*paper(correlation), BEST, key=KEY, estimator=ja.Malliavin())
    assert_agrees(estimate, deltas, delta_tolerance)
    assert np.mean(estimate.stderr) <= delta_error


@pytest.mark.parametrize(
    ("construction", "correlation", "frozen", "integrated"),
    [(ja.LT(), 0.0, 11, 5), (ja.LT(), 0.4, 9, 1), (ja.KPA(), 0.0, 20, 17), (ja.PCA(), 0.4, 9, 7)],
    ids=repr,
)
def test_effective_dimension(construction, correlation, frozen, integrated):
    inputs = *paper(correlation), construction
    assert abs(ja.effective_dimension(*inputs, tail="frozen") - frozen) <= 1
    assert abs(ja.effective_dimension(*inputs) - integrated) <= 1
