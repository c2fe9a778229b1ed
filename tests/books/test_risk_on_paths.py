"""Scenarios, explanations and hedges on sampled paths, against formulas and fresh prices."""

import jax
import numpy as np
import pytest
from day_cases import (
    CLOSES,
    MARKETS,
    SPOTS,
    black,
    explained,
    fixings,
    flat,
    market_of,
    mixed_book,
    times,
)
from scipy.stats import norm
from smile_cases import ssvi_vol
from support import KEY, approx, assert_agrees, documented

import jaxasian as ja

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
essential = pytest.mark.essential

SPOT_MOVES = np.random.default_rng(1).normal(0, 0.02, (40, 2))


@essential
@pytest.mark.parametrize("sticky", [None, "strike"])
def test_europeans_under_a_smile_have_blacks_profits(sticky):
    market = ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8))
    strikes, moves = np.array([[70], [100], [125]]), np.array([-0.05, -0.01, 0.002, 0.04])
    calls = [ja.AsianBasket([0.5], x) for x in strikes[:, 0]]

    def price(spot):
        return black(
            spot, strikes, ssvi_vol(0.5, np.log(strikes / (100 if sticky else spot))), 0.5, rate=0
        )[0]

    found = ja.scenarios(calls, market, moves[:, None], key=KEY, sticky=sticky).by_trade
    assert_agrees(found, price(100 * (1 + moves)) - price(100), within=0.01)


@essential
def test_one_simulation_of_lognormal_averages_agrees_with_conditional_prices(x64):
    book, moves = mixed_book(kinds=["basket", "seasoned", "digital"]), 5 * SPOT_MOVES
    market = market_of("dividends")
    found = ja.scenarios(book, market, moves, key=KEY).by_trade
    exact = ja.scenarios(book, market, moves, key=KEY, method=ja.Conditional()).by_trade
    assert_agrees(found, exact.value, 5 * exact.stderr, within=3e-3)
    assert (found.value != exact.value).mean() > 0.9  # They are two estimators.


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[essential] * (x == "smiles")) for x in MARKETS]
)
def test_a_mixed_book_agrees_with_pricing_each_market_afresh(kind):
    book, moves = mixed_book(), np.vstack([[[-0.08, 0.05], [0.03, 0.02]], SPOT_MOVES[:18]])
    found = ja.scenarios(book, market_of(kind), moves, key=KEY)
    assert not found.errors and not found.failed
    prices = [
        ja.price_book(book, market_of(kind, SPOTS * (1 + x)), key=jax.random.key(1)).price
        for x in (0, *moves[:2])
    ]
    for row, moved in enumerate(prices[1:]):
        own = jax.tree.map(lambda x, row=row: x[:, row], found.by_trade)
        noise = 5 * np.hypot(moved.stderr, prices[0].stderr)
        assert_agrees(own, moved.value - prices[0].value, noise + 1e-9, within=0.02)


def test_a_whole_market_of_a_users_own_has_scenarios_and_explanations():
    bachelier = documented("extending.md").Bachelier

    def price(spot, life, vol=20):
        deviation = vol * np.sqrt(life)
        return (spot - 95) * norm.cdf((spot - 95) / deviation) + deviation * norm.pdf(
            (spot - 95) / deviation
        )

    call, later = ja.AsianBasket([1.0], 95), ja.AsianBasket([0.99], 95)
    found = ja.scenarios(call, bachelier(100.0, 20.0), SPOT_MOVES[:, :1], key=KEY).profit
    assert_agrees(found, price(100 + 100 * SPOT_MOVES[:, 0], 1) - price(100, 1), within=1e-3)
    parts = explained((call, bachelier(100.0, 20.0)), (later, bachelier(101.0, 21.0))).by_cause
    assert_agrees(parts["time"], price(100, 0.99) - price(100, 1), within=1e-3)
    assert_agrees(parts["delta"], norm.cdf(5 / 20 / 0.99**0.5), within=1e-3)
    assert_agrees(parts["volatilities"], price(101, 0.99, 21) - price(101, 0.99), within=1e-3)


@pytest.mark.parametrize("kind", ["lognormal", "Heston"])
def test_moves_of_volatility_agree_with_pricing_afresh(kind):
    book = mixed_book(kinds=["basket", "note"])
    found = ja.scenarios(book, market_of(kind), [[-0.05, 0.0]], key=KEY, vol_moves=[[0.1, 0.0]])
    markets = market_of(kind), market_of(kind, SPOTS * [0.95, 1], 0.1)
    first, moved = (ja.price_book(book, x, key=KEY).price for x in markets)
    own = jax.tree.map(lambda x: x[:, 0], found.by_trade)
    assert_agrees(own, moved.value - first.value, 5 * (moved.stderr + first.stderr), within=0.01)


@essential
@pytest.mark.parametrize(("close", "spot"), [(111.0, 104.0), (105.0, 111.0)])
def test_a_hit_is_a_fixing_and_its_rebate_is_cash(close, spot):
    def day(today, spot):
        days = range(1, 21)
        call = ja.AsianBasket(times(days, today), 95, fixings=fixings(days, today, {1: close}))
        return [ja.Barrier(call, 110, "up-and-out", rebate=1, rebate_at="hit")], flat(spot)

    before, result = day(0, 104), explained(day(0, 104), day(2, spot))
    value = ja.price(before[0][0], before[1], key=jax.random.key(1))
    assert_agrees(result.profit, 1 - value.value, 5 * value.stderr, within=0.01)
    # A rebate that is due today is still part of the value.
    assert result.by_cause["cash"].value == -(close > 110) and result.by_cause["fixings"].value < -2
    assert [result.by_cause[x].value for x in ("delta", "gamma", "unexplained", "trades")] == [
        0
    ] * 4


@pytest.mark.parametrize("own", [False, True], ids=["autocallable", "own contract"])
def test_a_note_that_is_called_pays_its_redemption(own):
    def day(today, spot):
        dates, past = times([1, 180], today), fixings([1, 180], today, {1: 106.0})
        if own:
            return [WithFixings(dates, 105, 4, past)], flat(spot)
        return [
            ja.Strip([ja.Autocallable(dates, 100, 1.05, coupon=0.04, fixings=past)], 100)
        ], flat(spot)

    result = explained(day(0, 100), day(2, 101))
    value = ja.price_book(*day(0, 100), key=KEY).total_price
    assert result.by_cause["cash"].value == approx(-104) and result.unexplained.value == 0
    assert_agrees(result.total, -value.value, 5 * value.stderr, within=0.01)


@ja.extend.record
class WithFixings(documented("architecture.md").Autocallable):
    fixings: object = None


def test_with_sticky_strikes_a_european_has_blacks_delta():
    days = [
        ([ja.AsianBasket([0.5], 100)], ja.LocalVolatility(x, ja.SSVI(0.3, -0.6, 0.8)))
        for x in (100, 101)
    ]
    result, (first, delta, gamma, _) = (
        explained(*days, sticky="strike"),
        black(100, 100, 0.3, 0.5, rate=0),
    )
    stuck, last = (
        black(101, 100, x, 0.5, rate=0)[0] for x in (0.3, ssvi_vol(0.5, np.log(100 / 101)))
    )
    parts = {"delta": delta, "gamma": gamma / 2, "volatilities": last - stuck, "unexplained": 0}
    for name, expected in parts.items():
        assert_agrees(result.by_cause[name], expected, 1e-4, within=0.01)
    assert_agrees(result.total, last - first, within=0.01)


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[essential] * (x == "smiles")) for x in MARKETS]
)
def test_a_mixed_book_agrees_with_pricing_each_day_afresh(kind):
    kinds = ["basket", "seasoned", "swap"] if kind == "smiles" else None
    before = mixed_book(0, kinds), market_of(kind)
    after = mixed_book(3, kinds), market_of(kind, CLOSES[3], 0.01, 3, 0.43, 0.031)
    result = explained(before, after)
    first, last = (ja.price_book(*x, key=jax.random.key(1)).price for x in (before, after))
    noise = 5 * np.hypot(first.stderr, last.stderr) + 1e-9
    assert_agrees(result.by_trade["total"], last.value - first.value, noise, within=0.02)
    parts = {name: np.asarray(x.value) for name, x in result.by_trade.items()}
    assert not parts["trades"].any() and parts["cash"] == approx(
        [0, 0, 0, 0, 0, -0.02][: len(noise)]
    )
    assert parts["volatilities"][0] > 0 < parts["correlations"][0] and parts["rates"][0] != 0
    assert abs(parts["unexplained"]).sum() < 0.01 * result.gross_profit


@essential
@pytest.mark.parametrize("kind", ["lognormal", "smiles"])
def test_a_day_of_small_moves_leaves_little_of_a_plain_book_unexplained(kind):
    def book(today):
        rng = np.random.default_rng(5)
        return [
            ja.AsianBasket(
                times(rng.integers(1, 300) + np.arange(22), today),
                SPOTS[i % 2] * rng.uniform(0.9, 1.1),
                weights=np.eye(2)[i % 2],
                kind=str(rng.choice(["call", "put"])),
            )
            for i in range(40)
        ]

    after = market_of(kind, SPOTS * [1.01, 0.99], 0.003, 1)
    result = explained((book(0), market_of(kind)), (book(1), after))
    assert abs(result.by_trade["unexplained"].value).sum() < 0.01 * result.gross_profit


def test_a_repeat_is_seen_through_the_noise_of_a_smile():
    market = ja.LocalVolatility({"A": 100}, ja.SSVI(0.3, -0.6, 0.8))
    call, put = (ja.AsianBasket([0.5], 100, kind=x) for x in ("call", "put"))
    with pytest.warns(UserWarning, match="instrument 2 only repeats 'A', 1"):
        result = ja.hedge([ja.AsianBasket([0.25, 0.5], 95)], market, ["A", call, put], key=KEY)
    assert result.quantities[2] == 0 and abs(result.quantities).max() < 1


@pytest.mark.parametrize(
    "kind", [x for x in MARKETS if x in ("lognormal", "smiles", "Heston", "mixture")]
)
def test_a_mixed_book_that_is_priced_afresh_with_its_hedge_has_no_risk_left(kind):
    book, market = mixed_book(), market_of(kind)
    tools = [
        ja.AsianBasket([0.25], spot, weights=weights, kind=x)
        for spot, weights in zip(SPOTS, np.eye(2), strict=True)
        for x in ("forward", "call")
    ]
    held = [1, -2, 10, 1, 1, 100]
    result = ja.hedge(book, market, tools, key=KEY, quantities=held)
    both = {"quantities": [*held, *result.quantities], "greeks": True}
    fresh = ja.price_book([*book.values(), *tools], market, key=jax.random.key(1), **both)
    for name in "delta", "vega":
        before, after = getattr(result.before, name), getattr(result.after, name)
        most = 0.02 * abs(before.value).max()
        assert_agrees(getattr(fresh.total_greeks, name), 0, 5 * after.stderr + 1e-9, within=most)
