"""Fitting a smile to quotes, on an invented surface and on quotes with arbitrage."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from smile_cases import cases, ssvi_vol
from support import KEY, approx, assert_agrees

import jaxasian as ja

slow = pytest.mark.slow

# Ragged and out of order. Every fit here has these expiries, and so shares one program.
_ROWS = [
    (t, z)
    for t, n in ((0.08, 5), (0.25, 9), (0.5, 9), (1.0, 11))
    for z in np.linspace(-2.5, 1.5, n)
]
EXPIRIES, _DISTANCES = np.random.default_rng(0).permutation(_ROWS).T
K, FORWARDS = 0.3 * _DISTANCES * EXPIRIES**0.5, 100 * np.exp(0.04 * EXPIRIES)
STRIKES, VOLS = FORWARDS * np.exp(K), ssvi_vol(EXPIRIES, K)


def fit(vols=VOLS, **options):
    return ja.fit_smile(EXPIRIES, STRIKES, vols, FORWARDS, **options)


def quote(expiry, distance):
    return np.argmin(abs(_DISTANCES - distance) + 100 * abs(EXPIRIES - expiry))


@slow
def test_a_surface_is_matched_between_and_beyond_its_quotes(x64):
    result = fit()
    assert result.converged and not result.arbitrage.any() and abs(result.residuals).max() < 5e-4
    assert "Converged" in str(result) and "arbitrage" not in str(result)
    k = np.linspace(-0.7, 0.4, 12)
    assert_allclose(result.smile.implied_vol(1.0, k), ssvi_vol(1.0, k), atol=5e-4)
    far = np.asarray(result.smile.local_vol([[0.01], [1], [30]], np.linspace(-20, 20, 401)))
    assert far.min() > 0.1 and far.max() < 2


@slow
def test_flat_quotes_give_the_forward_volatilities():
    result = fit(np.where(EXPIRIES > 0.5, 0.25, 0.2))
    forward_vol = np.sqrt((0.25**2 - 0.5 * 0.2**2) / 0.5)
    expected = np.outer([0.2, forward_vol, forward_vol], np.ones(3))
    assert_allclose(
        result.smile.local_vol([[0.3], [0.7], [5]], [-0.3, 0, 0.3]), expected, atol=5e-4
    )


@slow
def test_a_butterfly_arbitrage_is_named_and_a_weight_of_zero_removes_it():
    culprit = np.arange(len(VOLS)) == quote(0.5, 0)
    result = fit(VOLS + 0.05 * culprit)
    assert result.converged and result.arbitrage[culprit] and result.arbitrage.sum() == 3
    assert abs(result.residuals).argmax() == culprit.argmax()
    assert f"{STRIKES[culprit][0]:.7g}" in str(result) and len(result.plot().axes) == 4
    without = fit(VOLS + 0.05 * culprit, weights=1 - culprit)
    assert not without.arbitrage.any()
    assert_allclose(without.residuals, -0.05 * culprit, atol=1e-3)


@slow
def test_a_calendar_arbitrage_gets_the_nearest_surface():
    result = fit(np.select([EXPIRIES == 0.5, EXPIRIES == 1], [0.3, 0.2], 0.25))
    late = EXPIRIES >= 0.5
    assert (
        result.converged
        and result.arbitrage[EXPIRIES == 0.5].any()
        and not result.arbitrage[~late].any()
    )
    # The nearest volatilities with one total variance are 0.2943 and 0.2081, if evenly weighted.
    assert_allclose(result.smile.implied_vol([0.5, 1.0], 0.0), [0.2943, 0.2081], atol=3e-3)


@slow
def test_labelled_quotes_are_matched():
    frame = pd.DataFrame({"t": EXPIRIES, "k": STRIKES, "v": VOLS, "f": FORWARDS}).rename(
        "q{}".format
    )
    result = ja.fit_smile(frame.t, frame.k, frame.v[::-1], frame.f.sort_values())
    assert_allclose(result.residuals, fit().residuals, atol=1e-12)


@slow
def test_prices_give_the_fitted_volatilities_back():
    result = fit()
    market = ja.LocalVolatility(100, result.smile, rate=0.04)
    for i in (quote(t, z) for t in (0.08, 0.5, 1) for z in (-2, 0, 1)):
        price = ja.price(ja.AsianBasket([EXPIRIES[i]], STRIKES[i]), market, key=KEY).value
        vol = float(VOLS[i] + result.residuals[i])
        low, high = (
            100 * oracle.black(1, np.exp(K[i]), (vol + x) ** 2 * EXPIRIES[i]) for x in (-3e-4, 3e-4)
        )
        assert low < price < high
    option, _, expected, _ = cases()["ssvi"]  # Four expiries cannot pin down the paths any better.
    assert_agrees(ja.price(option, market, key=KEY), expected, 0.05)


@slow
def test_the_vega_to_each_quote(x64):
    def local_vols(vols):
        smile = fit(vols).smile
        return smile.local_vol(0.7, -0.1) + smile.local_vol(0.1, 0.05)

    bumpy = VOLS + np.random.default_rng(1).normal(0, 2e-3, len(VOLS))  # So that misses remain.
    gradient = jax.jit(jax.grad(local_vols))(bumpy)
    direction = np.random.default_rng(2).normal(size=len(VOLS))
    with jax.enable_x64(True):
        expected = oracle.slope(lambda h: float(local_vols(bumpy + h * direction)), 2e-4)
    assert np.asarray(gradient) @ direction == approx(expected, rel=0.01)


@slow
@pytest.mark.parametrize(
    ("expiries", "strikes"),
    [([1], [105]), ([0.01] * 3 + [10] * 3, [50, 100, 200] * 2)],
    ids=["one quote", "worthless quotes"],
)
def test_sparse_quotes_give_a_flat_smile(expiries, strikes):
    result = ja.fit_smile(expiries, strikes, [0.2] * len(strikes), 100)
    assert result.converged
    assert_allclose(result.smile.local_vol([[0.005], [3]], [-1, 0, 1]), 0.2, atol=2e-4)


FAULTS = {
    r"strikes has shape \(1,\)": ([1, 2], [100], [0.2, 0.2], 100),
    r"expiries\[0\] is 0": ([0], [100], [0.2], 100),
    r"implied_vols\[1\] is nan": ([1, 1], [90, 100], [0.2, np.nan], 100),
    "0.2 for 20%": ([1], [100], [20], 100),
    r"forwards\[0\] is -1": ([1], [100], [0.2], -1),
    "expiries is empty": ([], [], [], 100),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_quotes(message):
    with pytest.raises(ValueError, match=message):
        ja.fit_smile(*FAULTS[message])


def test_traced_expiries_are_refused():
    with pytest.raises(ValueError, match="expiries is traced"):
        jax.jit(ja.fit_smile)(EXPIRIES, STRIKES, VOLS, FORWARDS)
