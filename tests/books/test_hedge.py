"""Hedges, against Black's Greeks and against pricing the hedged position afresh."""

import numpy as np
import oracle
import pytest
from day_cases import RATE, black, european
from numpy.testing import assert_allclose
from support import KEY, approx, assert_agrees

import jaxasian as ja

pytestmark = [
    pytest.mark.usefixtures("unoptimized"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
slow, essential = pytest.mark.slow, pytest.mark.essential

MARKET = ja.BlackScholes({"A": 100, "B": 50}, [0.3, 0.2], 0.4, RATE)
CALL, PUT = european(1.0, 95, [1, 0]), european(0.5, 52, [0, 1], "put")
LISTED = european(0.25, 100, [1, 0])


def oil(nearby=1):
    terms = {"short_vol": 0.4, "implied_vols": [0.4, 0.35], "option_expiries": [0.2, 0.24]}
    curve = ja.FuturesCurve([0.25, 0.5], {"Jul": 79, "Aug": 78}, **terms)
    return ja.Futures({"WTI": curve}, rate=RATE, nearby=nearby)


def test_an_asset_and_an_option_offset_blacks_delta_and_vega(x64):
    result = ja.hedge([CALL], MARKET, {"stock": "A", "listed": LISTED}, key=KEY, quantities=[-100])
    (_, delta, gamma, vega), (_, *own) = black(100, 95, 0.3, 1), black(100, 100, 0.3, 0.25)
    options = 100 * vega / own[2]
    expected = [100 * delta - options * own[0], options]
    assert_agrees(ja.Estimate(result.quantities, result.stderr), expected, 1e-9, within=0.05)
    assert_agrees(result.before.vega, [-100 * vega, 0], 1e-9, within=0.1)
    for greek in result.after.delta, result.after.vega:
        assert_agrees(greek, 0, 1e-9, within=1e-4 * 100 * vega * (not x64))
    assert result.after.gamma.value[0, 0] == approx(options * own[1] - 100 * gamma, 1e-4)
    assert result.to_frame().quantity["listed"] == result.quantities[1]
    assert not result.unspanned and "delta A" in repr(result) and "delta B" not in repr(result)
    assert result.plot().axes[0].patches[0].get_width() == approx(-100 * delta, 1e-4)


def test_risk_that_the_instruments_cannot_span_is_named():
    with pytest.warns(
        UserWarning, match="cannot span the risk, and leave 'vega A', 'delta B', 'vega B'"
    ):
        result = ja.hedge([CALL, PUT, None], MARKET, ["A"], key=KEY)
    assert result.quantities == approx([-black(100, 95, 0.3, 1)[1]])
    assert result.after.delta.value[1] == approx(black(50, 52, 0.2, 0.5, "put")[1])
    assert "cannot span" in repr(result) and list(result.errors) == [2]


def test_one_option_weighs_a_percent_of_the_spot_against_a_point_of_volatility():
    with pytest.warns(UserWarning, match="cannot span"):
        result = ja.hedge(CALL, MARKET, LISTED, key=KEY)
    risk, own = (
        np.array([100 * x[1], x[3]]) for x in (black(100, 95, 0.3, 1), black(100, 100, 0.3, 0.25))
    )
    assert result.quantities == approx([-risk @ own / (own @ own)])


def test_instruments_that_repeat_others_are_named_and_not_traded():
    parity, nothing = european(0.25, 100, [1, 0], "put"), european(0.0, 200, [1, 0])
    instruments = {"stock": "A", "call": LISTED, "put": parity, "expired": nothing}
    with pytest.warns(UserWarning) as caught:
        result = ja.hedge([LISTED], MARKET, instruments, key=KEY)
    assert [str(x.message).partition(",  and")[0][:40] for x in caught] == [
        "instrument 'put' only repeats 'stock', '",
        "instrument 'expired' has no delta or veg",
    ]
    assert_allclose(result.quantities, [0, -1, 0, 0], atol=1e-12)
    assert result.repeated == {"put": ["stock", "call"], "expired": []}


@pytest.mark.parametrize(
    ("instruments", "message"),
    [
        ([], "instruments is empty"),
        (["C"], "no asset 'C': it has 'A', 'B'"),
        ([3.0], "instrument 0 cannot"),
    ],
)
def test_bad_instruments_are_named(instruments, message):
    with pytest.raises(ValueError, match=message):
        ja.hedge([CALL], MARKET, instruments, key=KEY)


def test_a_listed_future_is_not_discounted_and_its_option_is_blacks():
    market = oil(nearby=2)
    book = ja.price_book(
        [market.listed("WTI Aug", 75), market.listed("WTI Aug", 80, "put")], market, key=KEY
    )
    put = np.exp(-RATE * 0.24) * oracle.black(78, 80, 0.35**2 * 0.24, "put")
    assert_allclose(book.price.value, [3, put], rtol=1e-9)
    assert_allclose(book.delta.value[0], [0, 1], atol=1e-12)


def test_a_contract_that_cannot_be_listed_is_named():
    for arguments, message in (
        (["WTI Sep"], "no contract 'WTI Sep': it has 'WTI Jul', 'WTI Aug'"),
        (["WTI Aug", 80, "put"], "give the market a nearby of 2"),
        (["WTI Jul", 80, "swap"], "kind is 'swap'"),
    ):
        with pytest.raises(ValueError, match=message):
            oil().listed(*arguments)


@slow
@essential
def test_futures_and_their_options_by_name_hedge_an_average_over_a_roll():
    market, names = oil(nearby=2), ["WTI Jul", "WTI Aug", "WTI Jul 80 call", "WTI Aug 75 put"]
    average = ja.AsianBasket([0.1, 0.2, 0.3, 0.4], 80, weights=[1, 0])
    result = ja.hedge(average, market, names, key=KEY, quantities=[-1000])
    tools = [market.listed(x) for x in names[:2]]
    tools += [market.listed("WTI Jul", 80, "call"), market.listed("WTI Aug", 75, "put")]
    moves = {"spot_moves": 1e-4 * np.eye(4, 2), "vol_moves": 1e-4 * np.eye(4, 2, -2)}
    held = [-1000, *result.quantities]
    profits = ja.scenarios([average, *tools], market, key=KEY, quantities=held, **moves)
    assert (abs(profits.profit.value) < 1e-3 * abs(profits.by_trade.value[0])).all()
