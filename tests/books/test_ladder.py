"""Ladders, against Black's formula and quadrature on the moved markets."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, TIMES, assert_agrees, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

MOVES = {"spot_moves": [-0.2, 0, 0.1], "vol_moves": [-0.05, 0]}


def profits(price):
    rows = [[price(1 + x, y) for y in MOVES["vol_moves"]] for x in MOVES["spot_moves"]]
    return np.array(rows) - price(1, 0)


def european(strike, weights=None):
    return ja.AsianBasket([1.0], strike, weights=weights, average="geometric")


def test_a_position_with_a_failed_trade():
    calm = market(vol=(0.3, 0.04))
    options = [european(95, [1, 0]), european(95, [0, 1]), None]
    result = ja.ladder(options, calm, key=KEY, quantities=[-10, 5, 1], **MOVES)
    expected = profits(lambda x, y: oracle.black(100 * x * np.exp(0.02), 95, (0.3 + y) ** 2))
    assert_allclose(result.profit.value, -10 * np.exp(-0.03) * expected, atol=1e-10)
    assert list(result.errors) == [1, 2] and "volatilities below 0" in result.errors[1]
    assert "2 of the trades failed" in repr(result) and "vol -5 points" in repr(result)
    assert result.to_frame().loc[(0.1, -0.05), "value"] == result.profit.value[2, 0]
    assert_allclose(result.plot().axes[0].images[0].get_array(), result.profit.value.T)


@pytest.mark.slow
def test_an_arithmetic_basket():
    def price(scale, move):
        moments = oracle.moments(TIMES, scale * np.array([100, 90]), np.array([0.3, 0.2]) + move)
        return np.exp(-0.036) * oracle.by_quadrature(
            moments[0] * np.tile([0.2, 0.4 / 3], 3), moments[1], 95
        )

    result = ja.ladder([basket()], market(), key=KEY, **MOVES)
    assert_agrees(result.profit, profits(price), 1e-7, within=1e-4)


@pytest.mark.slow
def test_futures_move_together_and_exchange_rates_stay():
    curve = ja.FuturesCurve([0.5, 2], [80, 70], short_vol=0.3, implied_vols=[0.4, 0.25])
    rates = {"USD": ja.ExchangeRate(0.5, 0.1)}
    abroad = ja.MultiCurrency(ja.Futures([curve]), rates, ["USD"], 0.0, convention="composite")
    result = ja.ladder([european(36)], abroad, key=KEY, **MOVES)
    expected = profits(lambda x, y: oracle.black(35 * x, 36, (0.25 + y) ** 2 + 0.01))
    assert_allclose(result.profit.value, expected, atol=1e-9)


@pytest.mark.slow
def test_a_flat_smile():
    result = ja.ladder(
        [european(95)], ja.LocalVolatility(100, ja.SSVI(0.3, 0, 0)), key=KEY, **MOVES
    )
    expected = profits(lambda x, y: oracle.black(100 * x, 95, (0.3 + y) ** 2))
    assert_agrees(result.profit, expected, within=5e-3)


@pytest.mark.parametrize("moves", [{"spot_moves": [-20]}, {"vol_moves": 5}, {"vol_moves": np.nan}])
def test_a_bad_move_is_named(moves):
    with pytest.raises(ValueError, match=next(iter(moves))):
        ja.ladder([], market(), key=KEY, **moves)


def test_a_move_that_is_0_but_for_rounding_is_shown_as_0():
    moves = np.linspace(-0.5, 0.2, 8)[4:6]
    assert moves[1] != 0
    profit = ja.Estimate(np.zeros((2, 1)), np.zeros((2, 1)))
    shown = repr(ja.Ladder(moves, np.zeros(1), profit, {}))
    assert "-10%" in shown and "+0%" in shown
