import os
import signal

import distributed
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, approx, assert_agrees, assert_same, compilations

import jaxasian as ja

SPOT, VOL = np.linspace(80, 130, 6), np.linspace(0.15, 0.4, 6)
MARKET = ja.BlackScholes(SPOT, VOL, 0.3, 0.02)
OPTIONS = [
    ja.AsianBasket([0.5], 118, weights=[0, 0, 0, 0, 1, 0], kind="put"),
    ja.AsianBasket([0.3, 0.8], 30, weights=[0, -1, 0, 0, 0, 1]),
    ja.AsianBasket([-0.1, 0.4], 90, weights=[0.5, 0, 0.5, 0, 0, 0], fixings=[SPOT], payment_time=1),
]


def independent(index, spot):
    times, weights, strike, payment = [
        ([0.5], np.eye(6)[4], 118, 0.5),
        ([0.3, 0.8], (np.eye(6)[5] - np.eye(6)[1]) / 2, 30, 0.8),
        ([0.4], (np.eye(6)[0] + np.eye(6)[2]) / 4, 45, 1.0),
    ][index]
    used = weights != 0
    forwards, covariance = oracle.moments(times, spot[used], VOL[used], 0.3, 0.02, 0.0)
    if index == 0:
        return np.exp(-0.01) * oracle.black(forwards[0], strike, covariance[0, 0], "put")
    amounts = forwards * np.tile(weights[used], len(times))
    return np.exp(-0.02 * payment) * oracle.by_quadrature(amounts, covariance, strike, order=11)


def test_prices_deltas_and_totals():
    held = np.array([10, -3, 2.5])
    book = ja.price_book(OPTIONS, MARKET, key=KEY, quantities=held)
    prices = np.array([independent(i, SPOT) for i in range(3)])
    deltas = np.array(
        [
            [oracle.slope(lambda h, i=i, e=e: independent(i, SPOT + h * e)) for e in np.eye(6)]
            for i in range(3)
        ]
    )
    assert_agrees(book.price, prices, 1e-8, within=1e-4)
    assert_agrees(book.delta, deltas, 1e-8, within=1e-5)
    assert_agrees(book.total_price, held @ prices, 1e-8)
    assert_agrees(book.total_delta, held @ deltas, 1e-8)


def test_the_total_error_allows_for_shared_paths():
    def total(quantities):
        book = ja.price_book([OPTIONS[1]] * 2, MARKET, key=KEY, quantities=quantities)
        return book.total_price.stderr / book.price.stderr[0]

    assert total([1, 1]) == approx(2)
    assert total([1, -1]) < 0.2


def test_a_trade_does_not_depend_on_its_neighbours_and_a_bad_one_fails_alone():
    alone, done = ja.price_book([OPTIONS[1]], MARKET, key=KEY), []
    wrong = ja.AsianBasket([1], 100, weights=[1, 1])
    book = ja.price_book([wrong, *OPTIONS[::-1], None], MARKET, key=KEY, progress=done.append)
    assert_array_equal(book.price.samples[2], alone.price.samples[0])
    assert_array_equal(book.delta.value[2], alone.delta.value[0])
    assert list(book.errors) == [0, 4] and "weights has shape" in book.errors[0]
    assert_allclose(book.total_price.value, np.nansum(book.price.value))
    assert sum(done) == 5 and "2 of 5 trades failed" in str(book)


def test_many_shapes_share_one_compilation():
    ja.price_book(OPTIONS, MARKET, key=KEY)
    with compilations() as names:
        options = [
            ja.AsianBasket(np.arange(1, n + 1) / 12, 100, weights=np.roll(np.arange(6) < 2, n))
            for n in range(2, 25)
        ]
        assert not ja.price_book(options, MARKET, key=KEY).errors
    assert not names


@pytest.mark.slow
def test_each_trade_has_its_own_tolerance():
    trades = dict(zip("abc", OPTIONS, strict=True))
    book = ja.price_book(trades, MARKET, key=KEY, atol={"c": None, "b": 1e-3, "a": 1e-2})
    usual = ja.price_book(OPTIONS, MARKET, key=KEY)
    assert book.price.converged.all() and usual.price.stderr[1] < book.price.stderr[1] < 1e-3 / 2
    assert_array_equal(book.price.samples[2], usual.price.samples[2])
    assert_same(book.price, usual.price)
    assert_same(book.delta, usual.delta)
    assert book.delta.stderr.max() < 1e-3 / 2
    alone = ja.price_book(OPTIONS[1:2], MARKET, key=KEY, atol=1e-3)
    assert_array_equal(alone.delta.samples[0], book.delta.samples[1])
    with pytest.raises(ValueError, match=r"atol\[1\] is -1"):
        ja.price_book(OPTIONS, MARKET, key=KEY, atol=[1, -1, 1])


@pytest.mark.slow
def test_reduced_problems_hand_over_to_the_whole_contract_and_digitals_share_them():
    times, weights = np.arange(1, 41) / 20, [0, -1, 0, 0, 0, 1]
    kinds = "call", "digital_call", "digital_put", "put", "digital_call", "call"
    options = [ja.AsianBasket(times, 35, weights=weights, kind=kind) for kind in kinds]
    options.append(ja.AsianBasket(times, -1, weights=np.abs(weights), kind="digital_call"))
    book = ja.price_book(options, MARKET, key=KEY, rtol=[1e-3, 1e-3, 1e-3, 1e-6, 1e-3, 1e-15, 1e-3])
    assert book.price.converged.tolist() == [True] * 5 + [False, True] and not book.errors
    truth = ja.price_book(options, MARKET, ja.Conditional(2048), key=jax.random.key(1))
    assert_same(book.price, truth.price)
    assert_same(book.delta, truth.delta)


@pytest.mark.slow
def test_every_greek_of_a_book():
    held = np.array([2.0, -3.0])
    book = ja.price_book(OPTIONS[1:], MARKET, key=KEY, quantities=held, greeks=True)
    pair = np.array([1, 5])
    option = ja.AsianBasket([0.3, 0.8], 30, weights=[-1, 1])
    expected = ja.greeks(option, ja.BlackScholes(SPOT[pair], VOL[pair], 0.3, 0.02), key=KEY)
    for name, estimate in vars(book.greeks).items():
        values = np.asarray(estimate.value)
        own = values[0][np.ix_(*[pair] * (values.ndim - 1))]
        assert_allclose(own, getattr(expected, name).value, rtol=1e-4)
        assert_allclose(abs(values[0]).sum(), abs(own).sum())
        assert_allclose(getattr(book.total_greeks, name).value, np.tensordot(held, values, 1))


def test_an_empty_book():
    book = ja.price_book([], MARKET, key=KEY)
    assert book.total_price.value == 0 and "position" in str(book)


@pytest.mark.slow
def test_dask_gives_the_same_results_even_if_a_worker_is_lost(cluster):
    options, killed = OPTIONS * 40, []
    expected = ja.price_book(options, MARKET, key=KEY)
    with distributed.Client(cluster, set_as_default=False) as client:
        workers = client.run(os.getpid)

        def kill_a_busy_worker(count):
            if count and not killed:
                killed.append(next(name for name, tasks in client.processing().items() if tasks))
                os.kill(workers[killed[0]], signal.SIGKILL)

        book = ja.price_book(options, MARKET, key=KEY, client=client, progress=kill_a_busy_worker)
    assert killed and not book.errors
    assert_allclose(book.price.samples, expected.price.samples, rtol=1e-13)
    assert_allclose(book.total_delta.value, expected.total_delta.value, rtol=1e-12)


def test_labelled_trades_and_quantities_are_matched_and_printed():
    trades = pd.Series(OPTIONS, ["put", "spread", "seasoned"])
    named = ja.BlackScholes(dict(zip("UVWXYZ", SPOT, strict=True)), VOL, 0.3, 0.02)
    held = pd.Series({"seasoned": 2.5, "put": 10, "spread": -3})
    book = ja.price_book(trades, named, key=KEY, quantities=held)
    plain = ja.price_book(OPTIONS, MARKET, key=KEY, quantities=[10, -3, 2.5])
    assert_array_equal(book.total_delta.samples, plain.total_delta.samples)
    assert "seasoned" in str(book) and "delta Z" in str(book) and "spread" in str(book.delta)
    with pytest.raises(ValueError, match=r"quantities.*lacks 'put'.*lacks 'call'"):
        ja.price_book(trades, named, key=KEY, quantities=held.rename({"put": "call"}))


def test_a_raw_key_of_another_generator():
    with jax.default_prng_impl("rbg"):
        raw, typed = (
            ja.price_book(OPTIONS, MARKET, key=f(3)) for f in (jax.random.PRNGKey, jax.random.key)
        )
    assert not raw.errors
    assert_array_equal(raw.price.samples, typed.price.samples)


@pytest.mark.slow
def test_one_asset_needs_no_paths_until_the_tolerance_is_tight():
    times, strikes, alone = np.array([0.5, 1.0, 2.0]), [90, 130, 200], np.eye(6)[5]
    options = [ja.AsianBasket(times, strike, weights=alone) for strike in strikes]

    def true(spot):
        forwards, covariance = oracle.moments(times, [spot], VOL[5:], 0.0, 0.02, 0.0)
        prices = [oracle.by_quadrature(forwards / 3, covariance, x, order=21) for x in strikes]
        return np.exp(-0.04) * np.array(prices)

    loose, tight = (ja.price_book(options, MARKET, key=KEY, atol=x) for x in (0.1, 1e-4))
    assert not np.ptp(loose.price.samples, axis=1).any() and np.ptp(tight.price.samples, 1).all()
    assert np.all(abs(loose.price.value - true(130)) <= loose.price.stderr)
    deltas = np.outer(oracle.slope(lambda h: true(130 + h)), alone)
    for book in loose, tight:
        assert book.price.converged.all()
        assert_agrees(book.price, true(130))
        assert_agrees(book.delta, deltas, 1e-8)


@pytest.mark.slow
def test_the_delta_of_the_formula_is_within_its_error_at_high_volatility():
    option, market = ja.AsianBasket([4.4, 4.6, 4.8], 1000), ja.BlackScholes(100, 0.9)
    true = ja.delta(option, market, ja.Conditional(2048), key=KEY).value
    delta = ja.price_book([option], market, key=KEY, atol=0.1).delta
    assert not np.ptp(delta.samples) and abs(delta.value - true) < 2 * delta.stderr
