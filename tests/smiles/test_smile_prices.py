"""Prices under smiles against PDEs and closed forms, and the honesty of their errors."""

import jax
import numpy as np
import oracle
import pytest
from smile_cases import MONTHS, cases, cev_call, power_law, ssvi_vol
from support import KEY, assert_agrees, assert_same

import jaxasian as ja

CASES = cases()
slow = pytest.mark.slow


def european(strike, expiry=1.0, **options):
    """Twelve dates, to share the Asians' program, of which only the last has any weight."""
    return ja.AsianBasket(expiry * MONTHS, strike, time_weights=np.eye(12)[-1], **options)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (not x.startswith("ssvi"))) for x in CASES]
)
def test_reference_prices(name):
    option, market, expected, tolerance = CASES[name]
    assert_agrees(ja.price(option, market, key=KEY), expected, tolerance, within=5e-3)


@slow
@pytest.mark.parametrize("name", ["ssvi", "mixture at 120", "cev"])
def test_the_interval_holds_the_price_for_most_keys(name):
    option, market, expected, _ = CASES[name]
    held = []
    for key in jax.random.split(KEY, 40):
        low, high = ja.price(option, market, key=key).interval()
        held.append(low <= expected <= high)
    assert np.mean(held) >= 0.9


@slow
@pytest.mark.parametrize("name", ["mixture", "mixture at 120"])
def test_the_error_covers_the_bias_of_too_few_steps(name):
    option, market, expected, _ = CASES[name]  # At 100 the two grids happen to agree.
    method = ja.Simulation(ja.LT(12), ja.Sobol(None), 2**17, 16, refinement=0.5)
    estimate = ja.price(option, market, method, key=KEY)
    assert 1e-3 < abs(estimate.value - expected) < 2.5 * estimate.stderr


@slow
def test_a_tolerance_refines_steps_and_points():
    option, market, expected, tolerance = CASES["ssvi at 120"]
    estimate = ja.price(option, market, key=KEY, atol=5e-4)
    assert estimate.converged
    assert_agrees(estimate, expected, tolerance, within=2.4e-4)
    assert not ja.price(option, market, key=KEY, atol=1e-7, max_points=512).converged


@slow
def test_a_traced_tolerance_takes_the_same_stages():
    option, market, *_ = CASES["ssvi at 120"]
    tolerances = np.array([5e-2, 4e-3])
    traced = jax.jit(lambda atol: ja.price(option, market, key=KEY, atol=atol))
    for atol in tolerances:
        plain = ja.price(option, market, key=KEY, atol=atol)
        assert traced(atol).converged and abs(traced(atol).value - plain.value) < 1e-6


@slow
@pytest.mark.parametrize(
    ("expiry", "vol", "gamma"), [(0.02, 0.2, 0.5), (1, 0.3, 0.3), (12, 0.7, 0.5)]
)
def test_ssvi_gives_back_its_implied_volatilities(expiry, vol, gamma, x64):
    market = ja.LocalVolatility(100, ja.SSVI(vol, -0.6, 0.8, gamma), rate=0.04)
    forward = 100 * np.exp(0.04 * expiry)
    for k in np.array([-5, -2.5, 0, 1, 2.2 * (expiry < 5)]) * vol * expiry**0.5:
        variance = ssvi_vol(expiry, k, vol, gamma=gamma) ** 2 * expiry
        expected = 100 * oracle.black(1, np.exp(k), variance)
        estimate = ja.price(european(forward * np.exp(k), expiry), market, key=KEY)
        assert_agrees(estimate, expected, within=0.01 * expected)


@slow
@pytest.mark.parametrize(("vol", "power", "expiry"), [(0.25, -0.5, 1), (0.6, -0.5, 5)])
def test_cev_also_where_prices_are_absorbed_at_zero(vol, power, expiry):
    market = ja.LocalVolatility(100, ja.FunctionSmile(power_law, [vol, power]), rate=0.03)
    expected = cev_call(100, 90, expiry, 0.03, vol, power)
    assert_agrees(ja.price(european(90, expiry), market, key=KEY), expected, within=0.01 * expected)


@slow
def test_a_cev_that_is_too_steep_for_the_usual_steps_says_so_and_a_tolerance_refines_them():
    market = ja.LocalVolatility(100, ja.FunctionSmile(power_law, [0.4, -2]), rate=0.03)
    option, expected = european(90, 2), cev_call(100, 90, 2, 0.03, 0.4, -2)
    usual, refined = (ja.price(option, market, key=KEY, rtol=x) for x in (None, 0.01))
    assert not usual.converged and abs(usual.value - expected) < 2 * usual.stderr
    assert_agrees(refined, expected, within=0.01 * expected)


@slow
def test_a_shifted_mixture_of_curves_is_a_sum_of_black_prices():
    vols = [ja.Piecewise([0.3, 1], [0.1, 0.2]), 0.35]
    market = ja.LocalVolatility(100, ja.LognormalMixture(vols, [0.6, 0.4], shift=-0.5))
    for strike in (-10, 70, 130):
        prices = [oracle.black(150, strike + 50, x) for x in (0.3 * 0.01 + 0.7 * 0.04, 0.35**2)]
        estimate = ja.price(european(strike), market, key=KEY)
        assert_agrees(estimate, np.dot([0.6, 0.4], prices), within=0.01)


@slow
def test_a_jump_that_a_function_does_not_declare_shows_in_the_error():
    smile = ja.FunctionSmile(lambda at, t, price: jax.numpy.where(t < at, 0.15, 0.45), 0.0)
    for at in (0.0417, 0.3003, 0.71, 0.9168):
        market = ja.LocalVolatility(100, jax.tree.map(lambda _, at=at: np.float64(at), smile))
        expected = oracle.black(100, 100, at * 0.15**2 + (1 - at) * 0.45**2)
        assert_agrees(ja.price(european(100), market, key=KEY), expected, within=0.01)


@slow
def test_interpolated_fixings_agree_with_steps_between_all_of_them():
    market, times = CASES["ssvi"][1], np.arange(1, 61) / 60
    schedules = np.ones(60), 1.0 * (times > 0.8), 60 * (times == 1) - 1.0, (-1.0) ** np.arange(60)

    @jax.jit
    def every_date(weights, strike):
        return ja.price(ja.PathOption(times, lambda s: weights @ s[:, 0], strike), market, key=KEY)

    for weights, strike, within in zip(
        schedules, (90, 20, 0, 0), (2e-3, 2e-3, 5e-3, 1), strict=True
    ):
        merged = ja.price(ja.AsianBasket(times, strike, time_weights=weights / 60), market, key=KEY)
        assert_same(merged, every_date(weights / 60, strike), within=2 * within)
        assert merged.stderr < within


SCENARIOS = [[0.15, 0.2], [0.45, 0.35]]


@slow
@pytest.mark.parametrize("form", ["by asset", "listed"])
def test_mixture_dynamics_have_the_mixtures_price_for_one_date(form):
    if form == "listed":
        markets = [
            ja.BlackScholes([100, 90], v, c, 0.03) for v, c in zip(SCENARIOS, (0, 0.8), strict=True)
        ]
        mixture = ja.Mixture(markets, [0.7, 0.3])
    else:
        options = {"correlation": 0.5, "rate": 0.03}
        mixture = ja.Mixture.from_asset_scenarios([100, 90], SCENARIOS, [0.7, 0.3], **options)
    market = ja.LocalVolatility.from_mixture(mixture)
    for weights, strike in ((0.5, 0.5), 110), ((1, -1), 10):
        option = ja.AsianBasket([1.0], strike, weights=weights)
        estimate = ja.price(option, market, key=KEY)
        assert_agrees(estimate, ja.price(option, mixture, key=KEY).value, 1e-5, within=0.03)


@slow
def test_mixture_dynamics_have_the_asian_price_of_the_pde():
    option, _, expected, tolerance = CASES["mixture at 120"]
    alone = ja.Mixture([ja.BlackScholes(100, vol, rate=0.03) for vol in (0.15, 0.45)], [0.75, 0.25])
    estimate = ja.price(option, ja.LocalVolatility.from_mixture(alone), key=KEY)
    assert_agrees(estimate, expected, tolerance, within=5e-3)
    # A second asset that is the same in both scenarios tells nothing, but takes the joint scheme.
    pair = [ja.BlackScholes([100, 50], [vol, 0.2], 0.0, 0.03) for vol in (0.15, 0.45)]
    market = ja.LocalVolatility.from_mixture(ja.Mixture(pair, [0.75, 0.25]))
    estimate = ja.price(ja.AsianBasket(MONTHS, 120, weights=[1, 0]), market, key=KEY)
    assert_agrees(estimate, expected, tolerance, within=0.02)
