"""Lookbacks, and barriers on the worst or best asset or with a rebate at the hit."""

from functools import partial

import jax
import note_oracle as plain
import numpy as np
import pytest
from support import KEY, assert_agrees, assert_same

import jaxasian as ja

slow = pytest.mark.slow
TIMES, STOCKS = np.arange(1, 5) / 4, ([100, 50], [0.3, 0.2], 0.4, 0.03, 0.0)
MARKETS = {
    "lognormal": ja.BlackScholes(*STOCKS),
    "steps": ja.LocalVolatility(STOCKS[0], [ja.SSVI(x, 0, 0) for x in STOCKS[1]], *STOCKS[2:]),
}
METHOD = ja.Simulation(ja.KPA(), ja.Sobol(None), 4096, 16)


def assert_as_in_numpy(option, payoff, market="lognormal", times=TIMES, fixings=()):
    def greeks(seed):
        return plain.Paths(times, *STOCKS, fixings=fixings, seed=seed).greeks(payoff, 4.0)

    true, error = plain.mean_and_error(greeks)
    for i, found in enumerate(ja.price_and_delta(option, MARKETS[market], METHOD, key=KEY)):
        first = ja.Estimate(np.ravel(found.value)[0], np.ravel(found.stderr)[0])
        assert_same(first, ja.Estimate(true[i], error[i]), within=(0.02, 0.1)[i] * abs(true[i]))


@pytest.mark.parametrize(
    ("option", "paid"),
    [
        (ja.Lookback([1, 2, 3], 10), 2),
        (ja.Lookback([1, 2, 3], 10, kind="put"), 3),
        (ja.Lookback([1, 2, 3], 5, on="lowest"), 2),
        (ja.Lookback.floating_strike([1, 2, 3]), 1),
        (ja.Lookback.floating_strike([1, 2, 3], kind="put"), 4),
    ],
)
def test_a_lookback_is_on_the_extreme_that_favours_its_holder(option, paid):
    assert option.amount(np.array([[13, 11], [8, 6], [7, 9]])) == paid


@slow
@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize(("strike", "floating"), [(75, False), (0, True)])
def test_seasoned_lookbacks(strike, floating, market):
    terms, fixings = {"times": TIMES - 0.3, "strike": strike, "floating": floating}, [[104, 50]]
    payoff = partial(plain.lookback, **terms, on="lowest" if floating else "highest")
    assert_as_in_numpy(ja.Lookback(**terms, fixings=fixings), payoff, market, TIMES - 0.3, fixings)


@slow
@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize(
    ("on", "kind", "level", "rebate_at"),
    [
        pytest.param("worst", "down-and-in", 0.85, "end", marks=pytest.mark.essential),
        ("worst", "up-and-out", 1.15, "hit"),
        ("best", "up-and-out", 1.2, "end"),
        ("best", "down-and-out", 0.95, "hit"),
        ("basket", "down-and-out", 1.8, "hit"),
    ],
)
def test_barriers_on_performances(on, kind, level, rebate_at, market):
    terms = {"times": TIMES, "weights": [0.01, 0.02], "on": on, "rebate": 2, "rebate_at": rebate_at}

    def payoff(at):
        put = [[1.0, np.maximum(80 - at(1.0).mean(axis=0), 0)]]
        return plain.knocked(at, put, level, kind, **terms)

    option = ja.Barrier(ja.AsianBasket([1.0], 80, kind="put"), level, kind, **terms)
    assert_as_in_numpy(option, payoff, market)


@slow
@pytest.mark.essential
def test_a_sure_hit_pays_its_rebate_on_that_date():
    market = ja.BlackScholes(100, 0.01, rate=0.05, dividend=ja.CashDividends([0.2], [40]))
    terms = {"times": [0.25, 2], "rebate": 10, "rebate_at": "hit"}
    option = ja.Barrier(ja.AsianBasket([2.0], 100), 75, "down-and-out", **terms)
    found = jax.jit(lambda x: ja.price(x, market, METHOD, key=KEY))(option)
    assert_agrees(found, 10 * np.exp(-0.05 / 4), 1e-9, within=1e-3)


@slow
@pytest.mark.parametrize(
    ("times", "fixings", "worth"),
    [
        ([-0.5, 0, 1], [[100, 40], [100, 40]], 0),
        ([-0.5, 0, 1], [[100, 45], [39, 50]], 3),
        ([-0.5, -0.1, 1], [[100, 45], [100, 40]], 0),
    ],
)
def test_a_past_hit_of_the_worst_asset_has_been_paid_unless_it_was_today(times, fixings, worth):
    call = ja.AsianBasket(times, 60, fixings=fixings)
    option = ja.Barrier(call, 40, "down-and-out", on="worst", rebate=3, rebate_at="hit")
    assert_agrees(ja.price(option, MARKETS["lognormal"], METHOD, key=KEY), worth, within=1e-9)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"on": "lowest"}, "on is 'lowest'"),
        ({"rebate_at": "now"}, "rebate_at is 'now'"),
        ({"rebate_at": "hit"}, "a knock-in pays its rebate if there is none"),
    ],
)
def test_bad_barriers(terms, message):
    with pytest.raises(ValueError, match=message):
        ja.Barrier(ja.AsianBasket([1.0], 80), 60, "down-and-in", **terms)
