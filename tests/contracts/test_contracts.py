"""Seasoned, degenerate and user-written contracts, and properties that all must have."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, SIMULATION, TIMES, approx, assert_agrees, assert_same, basket, market

import jaxasian as ja

METHODS = pytest.mark.parametrize("method", [None, SIMULATION], ids=["conditional", "simulation"])
WEIGHTS = np.outer([1 / 3] * 3, [0.6, 0.4])


def simulated(strike=95, weights=WEIGHTS, times=TIMES, **inputs):
    """The discounted call by the independent simulation, and its tolerance."""
    value, tolerance = oracle.by_simulation(
        lambda s: np.maximum(s @ np.ravel(weights) - strike, 0),
        *oracle.moments(times, **inputs),
        points=2**13,
    )
    return value * np.exp(-inputs.get("rate", 0.03) * times[-1]), tolerance + 1e-12 * abs(value)


DEGENERATE = {
    "correlation 1": ({}, {"correlation": 1.0}),
    "correlation -1": ({}, {"correlation": -1.0}),
    "spread at correlation 1": (
        {"strike": 8, "weights": WEIGHTS / [0.6, -0.4]},
        {"correlation": 1.0},
    ),
    "legs that cancel to first order": (
        {"strike": -50, "weights": WEIGHTS / [0.6, -0.4]},
        {"correlation": 1.0, "spot": (100, 150), "dividend": (0.03, 0.03)},
    ),
    "one volatility 0": ({}, {"vol": (0.0, 0.2)}),
    "all volatilities 0": ({}, {"vol": (0.0, 0.0)}),
    "tiny volatilities": ({}, {"vol": (1e-7, 1e-9)}),
    "one weight 0": ({"strike": 35, "weights": WEIGHTS * [0, 1]}, {}),
    "all weights 0": ({"strike": -2, "weights": 0 * WEIGHTS}, {}),
    "strike 0": ({"strike": 0}, {}),
    "negative rate": ({}, {"rate": -0.05}),
    "rate equal to dividend": ({}, {"dividend": (0.03, 0.03)}),
    "spots far apart": ({"weights": WEIGHTS * [1e-3, 1e4]}, {"spot": (1e5, 1e-2)}),
    "repeated dates": ({"times": np.array([0.3, 0.3, 1.2])}, {}),
    "a fixing today": ({"times": np.array([0.0, 0.5, 1.2])}, {}),
}


@METHODS
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_input_gives_the_right_number(name, method, x64):
    contract, inputs = DEGENERATE[name]
    estimate = ja.price(basket(**contract), market(**inputs), method, key=KEY)
    assert_agrees(estimate, *simulated(**contract, **inputs), within=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_input_gives_the_same_deltas_by_every_estimator(name):
    contract, inputs = DEGENERATE[name]
    inputs = basket(**contract), market(**inputs)
    malliavin = ja.delta(*inputs, SIMULATION, key=KEY, estimator=ja.Malliavin())
    assert_same(malliavin, ja.delta(*inputs, key=KEY))


@METHODS
def test_past_fixings_move_the_strike_and_late_payment_discounts(method):
    option = ja.AsianBasket(
        [-0.2, 0.0, *TIMES], 95, weights=[0.6, 0.4], fixings=[[80, 120], [90, 100]], payment_time=2
    )
    value, tolerance = simulated(95 - (96 + 94) / 5, WEIGHTS * 3 / 5)
    assert_agrees(ja.price(option, market(), method, key=KEY), value * np.exp(-0.024), tolerance)


@pytest.mark.slow
@METHODS
def test_a_settled_contract_is_its_payoff_discounted(method):
    option = ja.AsianBasket(
        [-0.2, -0.1], 105, fixings=[[90, 100], [98, 104]], kind="put", payment_time=0.5
    )
    estimate = ja.price(option, market(), method, key=KEY)
    assert estimate.stderr == 0
    assert estimate.value == approx(7 * np.exp(-0.015), rel=1e-14)


@METHODS
def test_certain_exercise_is_exact(method):
    forward = oracle.moments(TIMES)[0] @ WEIGHTS.ravel()
    call, put = (ja.price(basket(-5, kind=k), market(), method, key=KEY) for k in ("call", "put"))
    assert_agrees(call, (forward + 5) * np.exp(-0.036), 1e-12, within=0)
    assert_agrees(put, 0, within=0)


@pytest.mark.parametrize("kind", ["put", "digital_call"])
def test_a_geometric_average_with_250_past_fixings(kind, x64):
    times, fixings = np.append(np.arange(-250, 0) / 250, TIMES), np.linspace(900, 1100, 250)
    option = ja.AsianBasket(times, 998, fixings=fixings, average="geometric", kind=kind)
    variance = 0.09 * np.minimum.outer(TIMES, TIMES).sum() / 253**2
    mean = (np.log(fixings).sum() + (np.log(1000) - 0.015 * TIMES).sum()) / 253
    expected = oracle.black(np.exp(mean + variance / 2), 998, variance, kind) * np.exp(-0.036)
    estimate = ja.price(option, ja.BlackScholes(1000, 0.3, rate=0.03), key=KEY)
    assert_agrees(estimate, expected, 1e-10, within=0 if x64 else 0.01)


def test_simulation_agrees_with_the_geometric_closed_form():
    option = basket(average="geometric")
    assert_same(
        ja.price(option, market(), SIMULATION, key=KEY), ja.price(option, market(), key=KEY)
    )


def test_a_floating_strike_observed_after_the_average():
    option = ja.AsianBasket.floating_strike(
        TIMES[:2], final_time=1.2, multiplier=0.9, weights=[0.6, 0.4]
    )
    expected = simulated(0, np.outer([-0.45, -0.45, 1], [0.6, 0.4]))
    assert_agrees(ja.price(option, market(), key=KEY), *expected, within=1e-3)


@pytest.mark.slow
def test_a_path_option_on_a_ratio_has_blacks_price_and_deltas():
    option = ja.PathOption(TIMES, lambda s: 100 * s[-1, 0] / s[-1, 1], 110, kind="put")
    forward, variance = 1e4 / 90 * np.exp((0.01 + 0.04 - 0.024) * 1.2), (0.13 - 0.048) * 1.2

    def put(growth):
        return np.exp(-0.036) * oracle.black(forward * (1 + growth), 110, variance, "put")

    assert_agrees(ja.price(option, market(), key=KEY), put(0), within=1e-3)
    deltas = ja.delta(option, market(), key=KEY, estimator=ja.Malliavin())
    assert_agrees(deltas, oracle.slope(put) / np.array([100, -90]), within=1e-4)


def test_a_path_option_is_differentiable_in_what_it_closes_over():
    def value(scale):
        return ja.price(ja.PathOption([1.0], lambda s: scale * s[0, 0], 100), on, key=KEY).value

    on = ja.BlackScholes(100, 0.2)
    expected = oracle.slope(lambda h: oracle.black(100 * (1 + h), 100, 0.04))
    assert float(jax.grad(value)(1.0)) == approx(expected, rel=1e-3)


def number(low, high):
    return st.integers(0, 1000).map(lambda i: low + (high - low) * i / 1000)


def pair(low, high):
    return st.tuples(number(low, high), number(low, high)).map(np.array)


SEEDED = settings(max_examples=30, deadline=None, derandomize=True, database=None)
CASES = given(
    spot=pair(50, 150),
    vol=pair(0, 0.7),
    rho=number(-1, 1),
    weights=st.tuples(*[pair(-0.5, 0.5)] * 3).map(np.array),
    offset=number(-20, 20),
)


def priced(spot, vol, rho, weights, offset, *, scale=1.0, method=None, kind="call"):
    option = basket(scale * (weights.sum(axis=0) @ spot + offset), weights, kind=kind)
    return ja.price(option, market(scale * spot, vol, rho, 0.03, (0.03, 0.03)), method, key=KEY)


@SEEDED
@CASES
def test_put_call_parity(spot, vol, rho, weights, offset):
    call, put = (priced(spot, vol, rho, weights, offset, kind=kind) for kind in ("call", "put"))
    assert_same(call, ja.Estimate(put.value - offset * np.exp(-0.036), put.stderr))


@SEEDED
@CASES
def test_scaling_spot_and_strike_scales_the_price(spot, vol, rho, weights, offset):
    plain, scaled = (priced(spot, vol, rho, weights, offset, scale=s) for s in (1, 1e4))
    assert_same(plain, ja.Estimate(scaled.value / 1e4, scaled.stderr / 1e4))


@SEEDED
@CASES
def test_the_order_of_assets_does_not_matter(spot, vol, rho, weights, offset):
    swapped = priced(spot[::-1], vol[::-1], rho, weights[:, ::-1], offset)
    assert_same(priced(spot, vol, rho, weights, offset), swapped)


@SEEDED
@CASES
def test_an_asset_can_be_split_in_two(spot, vol, rho, weights, offset):
    split = priced(spot[[0, 0]], vol[[0, 0]], 1.0, weights, offset)
    whole = np.column_stack([weights.sum(axis=1), jnp.zeros(3)])
    assert_same(split, priced(spot, vol, rho, whole, offset))


@SEEDED
@CASES
def test_the_methods_agree(spot, vol, rho, weights, offset):
    usual, simulated = (
        priced(spot, vol, rho, weights, offset, method=m) for m in (None, SIMULATION)
    )
    # A price may be next to nothing, so its error is also measured against the spots.
    assert_same(usual, simulated, within=0.02 * abs(usual.value) + 1e-4 * spot.sum())
