"""Loose tolerances, quadrature in few dimensions, and how seldom anything is compiled."""

import jax
import numpy as np
import oracle
import pytest
from references import PAPER
from support import KEY, assert_agrees, assert_same, compilations, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")


def seasoned(past, dates=21, strike=95, **options):
    times = (np.arange(dates) - past + 0.5) / 252
    return ja.AsianBasket(times, strike, fixings=np.tile([100, 90], (past, 1)), **options)


@pytest.mark.parametrize(
    "function",
    [ja.price, *(pytest.param(f, marks=pytest.mark.slow) for f in (ja.delta, ja.greeks))],
)
def test_new_dates_and_fixings_compile_nothing(function):
    function(seasoned(0), market(), key=KEY)
    with compilations() as names:
        for past, dates in (1, 21), (7, 21), (19, 21), (0, 13), (3, 27):
            function(seasoned(past, dates, kind="put"), market(), key=KEY)
    assert not names


@pytest.mark.parametrize("correlation", [0.0, 0.4])
@pytest.mark.slow
@pytest.mark.essential
def test_the_papers_contract_needs_only_its_sketch(correlation, x64):
    vol = ja.ExponentialDecay(np.linspace(0.1, 0.5, 10), 0.09, 1.5)
    on, atol = ja.BlackScholes(np.full(10, 100.0), vol, correlation, 0.04), 2e-4 if x64 else 1e-3
    for strike in (90, 100, 110):
        estimate = ja.price(ja.AsianBasket(np.arange(1, 251) / 250, strike), on, key=KEY, atol=atol)
        assert estimate.converged
        assert_agrees(estimate, *PAPER[correlation, strike][:2], within=atol / 2)


@pytest.mark.parametrize("kind", ["call", "put", "digital_call"])
def test_quadrature_needs_no_key_and_agrees_with_a_dense_one(kind):
    option = ja.AsianBasket([0.5, 1.2], 95, kind=kind)
    forwards, covariance = oracle.moments([0.5, 1.2])
    expected = np.exp(-0.036) * oracle.by_quadrature(forwards / 4, covariance, 95, kind, order=15)
    first, second = (ja.price(option, market(), key=jax.random.key(i), atol=1e-6) for i in range(2))
    assert first.converged and first.value == second.value
    assert_agrees(first, expected, 1e-12)


@pytest.mark.slow
def test_quadrature_gives_way_where_the_average_touches_the_strike():
    on = ja.BlackScholes([100, 100], (0.25, 0.5), 0.98)

    def at(strike):
        option = ja.AsianBasket([1.0], strike, weights=(1, -0.45), kind="digital_call")
        return ja.price(option, on, key=KEY, atol=1e-4)

    strikes = np.linspace(45, 62, 12)
    expected = [oracle.two_asset_digital((100, -45), (0.25, 0.5), 0.98, x) for x in strikes]
    estimate = jax.jit(jax.vmap(at))(strikes)
    assert estimate.converged.all()
    assert_agrees(estimate, expected, 1e-7, within=5e-5)


@pytest.mark.slow
def test_loose_intervals_hold_the_price_of_random_contracts():
    rng, held, misses = np.random.default_rng(7), [], []
    for i in range(60):
        dates, life = rng.integers(33, 65), np.exp(rng.uniform(-4, 2))
        times, in_time = life * np.arange(1, dates + 1) / dates, np.full(dates, 1 / dates)
        in_time = [in_time, np.eye(dates)[-1] - in_time, in_time * (-1.0) ** np.arange(dates)][
            i % 3
        ]
        table = np.outer(in_time, [1, rng.choice([-1, 1]) * rng.uniform(0.3, 1)])
        vol, correlation = rng.uniform(0.05, 0.7, 2), rng.uniform(-0.9, 0.95)
        forwards, covariance = oracle.moments(times, vol=vol, correlation=correlation)
        amounts = table.ravel() * forwards
        deviation = np.sqrt(amounts @ covariance @ amounts)
        option = ja.AsianBasket(
            times, amounts.sum() + rng.uniform(-3, 3) * deviation, weights=table
        )
        on = market(vol=vol, correlation=correlation)
        truth = ja.price(option, on, ja.Conditional(1024), key=KEY)
        for share in (1e-2, 1e-3):
            estimate = ja.price(
                option, on, key=jax.random.key(len(held) + 1), atol=share * deviation
            )
            miss = abs(estimate.value - truth.value) - 2 * truth.stderr
            held.append(miss <= estimate.interval()[1] - estimate.value)
            misses.append(miss / (share * deviation))
    assert np.mean(held) >= 0.92 and max(misses) < 3


@pytest.mark.slow
def test_degenerate_contracts_under_a_tolerance():
    cases = (seasoned(21, payment_time=0.1), market()), (seasoned(3), market(vol=(0, 0)))
    cases += (seasoned(3, strike=-5), market()), (seasoned(3), market(correlation=-1.0))
    for option, on in cases:
        assert_same(ja.price(option, on, key=KEY, atol=1e-4), ja.price(option, on, key=KEY))
