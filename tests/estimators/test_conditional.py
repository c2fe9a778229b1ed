"""Crossings, levels, tolerances and the honesty of the error bar."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from references import three_asset_spread
from support import KEY, SIMULATION, approx, assert_agrees, basket, compilations, market

import jaxasian as ja


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "digital_put"])
def test_every_crossing_is_found(kind):
    """Five assets on one factor, with weights solved for so that they cross at chosen places."""
    loadings = np.array([-0.9, -0.4, 0.3, 0.7, 1.2])
    on = ja.BlackScholes(np.ones(5), abs(loadings), np.sign(np.outer(loadings, loadings)))
    for places in (
        [-2, -1, 0.2, 1.1, 2.3],
        [-2.5, -1.2, 0.3, 0.35, 1.9],
        [-3, -1.6, -0.4, 1.5, 1.6],
    ):
        weights = np.linalg.solve(np.exp(np.outer(places, loadings) - loadings**2 / 2), np.ones(5))
        expected, crossings = oracle.on_one_factor(weights, loadings, 1.0, kind)
        assert crossings == 5
        estimate = ja.price(ja.AsianBasket([1], 1, weights=weights, kind=kind), on, key=KEY)
        assert_agrees(estimate, expected, within=1e-4)
        assert estimate.value == approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["call", "put", "digital_call"])
def test_one_lognormal_is_blacks_formula_far_into_the_tails(kind):
    for strike, vol in [(100, 0.2), (33, 0.2), (330, 0.2), (100, 4.0), (100.01, 1e-4)]:
        estimate = ja.price(
            ja.AsianBasket([1], strike, kind=kind), ja.BlackScholes(100, vol), key=KEY
        )
        expected = oracle.black(100, strike, vol**2, kind)
        assert_agrees(estimate, expected, within=1e-4 * expected)


@pytest.mark.slow
def test_what_the_cheap_level_leaves_out_is_sampled():
    """Weights that alternate in sign defeat the merging of dates: only the error may grow."""
    times, time_weights = np.arange(1, 101) / 50, np.tile([1.0, -0.9], 50)
    option = ja.AsianBasket(times, 500, time_weights=time_weights)
    forwards, covariance = oracle.moments(times, [100], [0.5], 1.0, 0.0, [0.0])
    expected = oracle.by_simulation(
        lambda s: np.maximum(500 - s @ time_weights, 0), forwards, covariance, 2**12
    )
    assert_agrees(ja.price(option, ja.BlackScholes(100, 0.5), key=KEY), *expected, within=0.1)


@pytest.mark.slow
def test_interpolation_error_is_reported_at_absurd_volatilities():
    on = ja.BlackScholes([100, 100], [4.5, 4.0], -1.0)
    expected, _ = oracle.on_one_factor(np.array([50, 50]), np.array([4.5, -4.0]), 100)
    estimate = ja.price(ja.AsianBasket([1], 100), on, key=KEY)
    # One factor leaves nothing to sample, so only the bound can cover the miss.
    assert np.ptp(estimate.samples) < 1e-6 < abs(estimate.value - expected) < estimate.stderr < 50


@pytest.mark.slow
@pytest.mark.parametrize("atol", [None, 1e-4])
def test_the_interval_covers_where_rare_paths_matter(atol):
    option, on, price, tolerance = three_asset_spread()
    truth = ja.price(option, on, key=KEY, atol=1e-6)
    assert_agrees(truth, price, tolerance, within=1e-6)
    intervals = [
        ja.price(option, on, key=jax.random.key(i), atol=atol).interval() for i in range(1, 151)
    ]
    assert np.mean([low <= truth.value <= high for low, high in intervals]) >= 0.88


@pytest.mark.slow
def test_tolerances_are_met_lane_by_lane_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def run(atol, rtol):
        return ja.price(basket(), market(), key=KEY, atol=atol, rtol=rtol, max_points=4096)

    atol, rtol = jnp.array([1e-2, 1e-6, 0.0, 1e-12]), jnp.array([0.0, 0.0, 1e-7, 0.0])
    result = run(atol, rtol)
    half_width = result.interval()[1] - result.value
    assert result.converged.tolist() == [True, True, True, False]
    assert (half_width <= np.maximum(atol, rtol * result.value))[:3].all()
    assert half_width[0] > 3 * half_width[1]
    forwards, covariance = oracle.moments([0.3, 0.7, 1.2])
    expected = oracle.by_quadrature(forwards * np.tile([0.2, 0.4 / 3], 3), covariance, 95, order=9)
    assert_agrees(result, expected * np.exp(-0.036), 1e-8)
    # Doubling keeps the points that it has, so the capped lane is the fixed-size estimate.
    fixed = ja.price(basket(), market(), ja.Conditional(4096), key=KEY)
    assert_allclose(result.samples[3], fixed.samples, rtol=1e-12)


def test_a_simulation_reaches_a_tolerance():
    method = ja.Simulation(ja.Cholesky(), ja.LatinHypercube(), 1000, 10)
    estimate = ja.price(basket(), market(), method, key=KEY, atol=0.02)
    assert estimate.converged
    assert_agrees(estimate, ja.price(basket(), market(), key=KEY).value, within=0.01)


def test_a_simulation_that_never_sees_exercise_does_not_claim_certainty():
    option = basket(30, kind="put")
    plain = ja.price(option, market(), SIMULATION, key=KEY)
    assert plain.value == 0 < ja.price(option, market(), key=KEY).value < plain.stderr


def test_differentiating_through_a_tolerance_is_an_error():
    with pytest.raises(ValueError, match="atol or rtol cannot be differentiated"):
        jax.grad(lambda m: ja.price(basket(), m, key=KEY, atol=1e-3).value)(market())


@pytest.mark.slow
@pytest.mark.essential
def test_a_batch_of_strikes_shares_the_paths():
    def run(strike):
        return ja.price(basket(strike), market(), key=KEY).value

    strikes = jnp.linspace(80, 110, 7)
    lowered = jax.jit(jax.vmap(run)).lower(strikes)
    assert_allclose(lowered.compile()(strikes), [run(strike) for strike in strikes], rtol=1e-10)
    paths = "47x512x"  # The normals of one replication, on 24 dates with the padding.
    assert f"<{paths}" in lowered.as_text() and f"7x{paths}" not in lowered.as_text()


def test_new_numbers_compile_nothing():
    ja.price(basket(), market(), key=KEY)
    other_key = jax.random.key(1)
    with compilations() as names:
        option = basket(np.float32(90), times=[1, 2, 3], kind="put")
        ja.price(option, market(spot=np.array([70, 80]), rate=0), key=other_key)
        jax.jit(lambda x: x + 1)(0.0)  # This shows that a compilation would be seen.
    assert len(names) == 1


@pytest.mark.slow
def test_a_limit_on_points_beyond_any_need_changes_nothing():
    huge, usual = (
        ja.price(basket(), market(), key=KEY, atol=1e-4, max_points=n) for n in (10**10, None)
    )
    assert_allclose(huge.samples, usual.samples, rtol=1e-12)
