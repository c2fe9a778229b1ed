"""The Greeks of a function of the path that has kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy.stats import multivariate_normal
from support import KEY, assert_agrees

import jaxasian as ja
from jaxasian._contracts.smoothness import may_kink
from jaxasian._contracts.underlyings import Custom

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow
PAIR = ja.BlackScholes([100, 95], [0.3, 0.2], 0.4)


def worst(prices):
    return prices[-1].min()


@pytest.mark.parametrize(
    ("function", "kinked"),
    [
        (lambda p: jnp.clip(p, 90, 110).mean(), True),
        (lambda p: abs(p[0, 0] - p[1, 0]), True),
        (lambda p: jnp.sort(p[-1])[0], True),
        (lambda p: jnp.median(p), True),
        (lambda p: jax.nn.relu(p - 100).sum(), True),
        (lambda p: jnp.where(p > 100, p, 100).sum(), True),
        (lambda p: jax.lax.scan(lambda x, y: (jnp.maximum(x, y), x), p[0], p)[0].sum(), True),
        (lambda p: 1 / (1 / p).mean(), False),
        (lambda p: (p * jnp.maximum(jnp.arange(2.0), 0.5)).std(), False),
    ],
)
def test_kinks_are_found_without_being_declared(function, kinked):
    assert may_kink(Custom(function), 3, 2) == kinked


@slow
@pytest.mark.essential
def test_the_gamma_of_a_capped_call():
    def spread(move):
        return oracle.black(100 + move, 100, 0.09) - oracle.black(100 + move, 120, 0.09)

    option = ja.PathOption([1], lambda p: jnp.minimum(p[-1, 0], 120), 100)
    gamma = ja.greeks(option, ja.BlackScholes(100, 0.3), key=KEY).gamma
    assert_agrees(gamma, (spread(0.01) - 2 * spread(0) + spread(-0.01)) / 1e-4, within=2e-5)


def both_above(spots, strike):
    vols = np.array([0.3, 0.2])
    limits = np.log(spots / strike) / vols - vols / 2
    return multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]]).cdf(limits)


def worst_call(spots, strike):
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return 100 * weights @ [both_above(spots, strike + 100 * (1 + x)) for x in nodes]


def slopes(function):
    return lambda x: np.array([function(x + h) - function(x - h) for h in np.eye(2) / 10]) * 5


@slow
def test_a_digital_whose_kinked_condition_no_line_can_smooth():
    def both_within(spots):
        corners = np.array([[85, 80], [115, 110], [115, 80], [85, 110]])
        return np.dot([1, 1, -1, -1], [both_above(spots, x) for x in corners])

    def furthest(prices):
        return abs(prices[-1] - np.array([100, 95])).max()

    found = ja.greeks(ja.PathOption([1], furthest, 15, kind="digital_put"), PAIR, key=KEY)
    spots = np.array([100.0, 95.0])
    assert_agrees(found.delta, slopes(both_within)(spots), within=1e-4)
    assert_agrees(found.gamma, slopes(slopes(both_within))(spots), within=1e-4)


@slow
@pytest.mark.parametrize(
    ("kind", "truth", "errors"),
    [("call", worst_call, (1e-3, 1e-4)), ("digital_call", both_above, (1e-5, 2e-5))],
)
def test_the_deltas_and_gammas_of_a_worst_of(kind, truth, errors):
    spots, deltas = np.array([100.0, 95.0]), slopes(lambda x: truth(x, 90))
    found = ja.greeks(ja.PathOption([1], worst, 90, kind=kind), PAIR, key=KEY)
    assert_agrees(found.delta, deltas(spots), errors[0] / 100, within=errors[0])
    assert_agrees(found.gamma, slopes(deltas)(spots), 1e-7, within=errors[1])


@slow
@pytest.mark.essential
def test_malliavin_weights_are_left_out_of_a_check_and_otherwise_warn():
    option = ja.PathOption([0.5, 1, 1.5, 2], lambda p: p.mean(0).min(), 100)
    market = ja.BlackScholes([100] * 3, [0.2, 0.3, 0.4], 0.4)
    check = ja.cross_check(option, market, key=KEY)
    assert check.agrees and not any("Malliavin" in name for name in check.estimates)
    assert "Left out: Malliavin bare, since the function of this contract has a kink" in str(check)
    with pytest.warns(UserWarning, match="has a kink"):
        assert not ja.delta(option, market, key=KEY, estimator=ja.Malliavin()).converged.any()
