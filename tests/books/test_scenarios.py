"""Scenarios, against Black's formula and against pricing each moved market afresh."""

import jax
import numpy as np
import pandas as pd
import pytest
from day_cases import RATE, SPOTS, black, european
from numpy.testing import assert_allclose
from support import KEY, approx, assert_agrees, compilations

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")
slow, essential = pytest.mark.slow, pytest.mark.essential

MARKET = ja.BlackScholes({"A": 100, "B": 50}, [0.3, 0.2], 0.4, RATE)
OPTIONS = {"call": european(1.0, 95, [1, 0]), "put": european(0.5, 52, [0, 1], "put")}
HELD = [-10, 25]
SPOT_MOVES = np.random.default_rng(1).normal(0, 0.02, (40, 2))
VOL_MOVES = np.random.default_rng(2).normal(0, 0.01, (40, 2))


def by_formula(spot_moves, vol_moves=0.0):
    """Each trade's profit, with a row for each."""

    def values(spots, vols):
        call, put = black(spots[0], 95, vols[0], 1.0), black(spots[1], 52, vols[1], 0.5, "put")
        return np.array([HELD[0] * call[0], HELD[1] * put[0]]).reshape(2, -1)

    vols = np.broadcast_to(np.array([0.3, 0.2]) + vol_moves, np.shape(spot_moves))
    return values((SPOTS * (1 + spot_moves)).T, vols.T) - values(SPOTS, [0.3, 0.2])


def run(spot_moves, **options):
    return ja.scenarios(OPTIONS, MARKET, spot_moves, key=KEY, quantities=HELD, **options)


def test_europeans_have_blacks_profits_and_their_measures_of_risk(x64):
    result, expected = run(SPOT_MOVES, vol_moves=VOL_MOVES), by_formula(SPOT_MOVES, VOL_MOVES)
    rounding = 0 if x64 else 2 * 35 * 4e-4  # Two prices of 35 units, each good to 4e-4.
    assert_agrees(result.profit, expected.sum(axis=0), 1e-10, within=rounding)
    assert_agrees(result.by_trade, expected, 1e-10, within=rounding)
    losses = np.sort(-expected.sum(axis=0))
    assert_agrees(result.value_at_risk(0.95), losses[37], 1e-10, within=rounding)
    assert_agrees(result.value_at_risk(0.96), losses[38], 1e-10, within=rounding)
    assert_agrees(result.expected_shortfall(0.95), losses[38:].mean(), 1e-10, within=rounding)
    shortfall = (0.6 * losses[38] + losses[39]) / 1.6
    assert_agrees(result.expected_shortfall(0.96), shortfall, 1e-10, within=rounding)
    assert losses[37] > 0 and "expected shortfall" in repr(result)
    assert result.plot(level=0.95).axes[0].lines[0].get_xdata()[0] == approx(-losses[37], 1e-4)


@pytest.mark.slow
def test_a_lone_trades_interval_is_the_positions_though_it_keeps_no_samples():
    method = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), points=64, replications=4)
    found = ja.scenarios(ja.AsianBasket([0.5, 1], 75), MARKET, [[0.1, 0.0]], key=KEY, method=method)
    assert found.by_trade.samples is None and found.profit.stderr > 1e-3
    assert_allclose(np.ravel(found.by_trade.interval()), np.ravel(found.profit.interval()))


def test_labelled_moves_are_matched_by_name():
    days = pd.date_range("2026-01-01", periods=40)
    spots = pd.DataFrame(SPOT_MOVES, days, ["A", "B"])[["B", "A"]]
    vols = pd.DataFrame(VOL_MOVES, days, ["A", "B"])[::-1]
    frame = run(spots, vol_moves=vols).to_frame()
    assert_allclose(frame.profit[days], by_formula(SPOT_MOVES, VOL_MOVES).sum(axis=0), atol=1e-10)


@pytest.mark.parametrize(
    ("given", "table"),
    [
        ({"B": -0.1, "A": 0.05}, [[0.05, -0.1]]),
        ([[-0.1]], [[-0.1, -0.1]]),
        (-0.1, [[-0.1, -0.1]]),
    ],
)
def test_one_scenario_by_name_or_for_all_assets(given, table):
    assert_allclose(run(given).profit.value, by_formula(np.array(table)).sum(axis=0), atol=1e-10)


def test_more_scenarios_than_one_pass_takes_share_one_program():
    moves, done = np.random.default_rng(3).normal(0, 0.02, (700, 2)), []
    result = run(moves, progress=done.append)
    assert_allclose(result.profit.value, by_formula(moves).sum(axis=0), atol=1e-10)
    assert sum(done) == len(OPTIONS)
    with compilations() as names:
        run(moves[:-1])
    assert "jit(_estimate)" not in names


def test_scenarios_that_share_their_volatilities_may_come_in_any_order():
    vols = np.tile([0.02, 0.0, -0.03, 0.02], 10)
    expected = by_formula(SPOT_MOVES, vols[:, None]).sum(axis=0)
    assert_allclose(run(SPOT_MOVES, vol_moves=vols).profit.value, expected, atol=1e-10)


def test_an_impossible_scenario_fails_alone_and_is_named():
    spots, vols = SPOT_MOVES.copy(), VOL_MOVES.copy()
    spots[0, 0], spots[1, 1], vols[2, 1] = np.nan, -1.2, -0.25
    names = [f"day {i}" for i in range(40)]
    options = OPTIONS | {"broken": None}
    result = ja.scenarios(
        options, MARKET, pd.DataFrame(spots, names), key=KEY, vol_moves=vols, quantities=[*HELD, 1]
    )
    assert result.failed == {
        0: "the move of A is nan",
        1: "a move of -120% takes B below its floor",
        2: "for trade 'put', a move takes one of its volatilities below 0 "
        "or a price below its floor",
    }
    expected = by_formula(SPOT_MOVES, VOL_MOVES).sum(axis=0)[3:]
    assert_allclose(result.profit.value, [np.nan] * 3 + [*expected], atol=1e-10)
    assert list(result.errors) == [2] and "Scenario day 1 failed" in repr(result)
    assert result.to_frame().error["day 1"] == result.failed[1]
    with pytest.warns(UserWarning, match="leaves out .*'day 0', 'day 1', 'day 2'"):
        assert result.value_at_risk(0.99).value == approx(-expected.min())


def test_the_error_of_a_measure_allows_for_scenarios_in_the_wrong_order():
    profit = ja.Estimate(np.array([-10.0, -9.9, 3]), np.array([0.0, 1.0, 0.0]))
    found = ja.ScenarioProfits(profit, profit, {}, {}).value_at_risk(0.9)
    assert (found.value, found.stderr) == (10, approx(0.9))
    with pytest.raises(ValueError, match="level is 99"):
        ja.ScenarioProfits(profit, profit, {}, {}).expected_shortfall(99)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        ({"spot_moves": np.zeros((5, 3))}, "3 columns: give 2, for 'A', 'B'"),
        ({"spot_moves": [0.1, 0.2]}, "a row for each scenario"),
        ({"spot_moves": [[15, 0]]}, "give 0.05 for 5%"),
        ({"spot_moves": {"A": [0.1], "C": [0.1]}}, "the market lacks 'C'; it lacks 'B'"),
        ({"spot_moves": []}, "spot_moves is empty"),
        ({"spot_moves": "crash"}, "give a real number"),
        ({"spot_moves": np.zeros((5, 2)), "vol_moves": np.zeros((4, 2))}, "each of the 5"),
        ({"spot_moves": np.zeros((1, 2)), "vol_moves": 5}, "vol_moves is 5"),
    ],
)
def test_bad_moves_are_named(moves, message):
    with pytest.raises(ValueError, match=message):
        run(**moves)


def test_scenarios_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda x: run(x).profit.value)(SPOT_MOVES)


def test_futures_move_by_contract_by_place_or_by_commodity():
    curves = {
        "WTI": ja.FuturesCurve([0.1, 0.2, 0.3], {"Jun": 80, "Jul": 70, "Aug": 60}, short_vol=0.3),
        "Gas": ja.FuturesCurve([0.15], {"Jun": 3}, short_vol=0.5),
    }
    oil = ja.Futures(curves, 0.2, RATE)
    futures = [oil.listed(x) for x in ("WTI Jun", "WTI Jul", "WTI Aug", "Gas Jun")]
    for moves, expected in (
        ([[0.1, 0.2, 0.3, -1 / 3]], [8, 14, 18, -1]),
        ([[0.1, -1 / 3]], [8, 7, 6, -1]),
        ({"WTI": 0.1, "WTI Jul": 0.2, "Gas": 0}, [8, 14, 6, 0]),
        ({"WTI": 0.1, "WTI 2": 0.2, "Gas Jun": 0}, [8, 14, 12, 0]),
    ):
        found = ja.scenarios(futures, oil, moves, key=KEY).by_trade
        assert_allclose(found.value[:, 0], expected, atol=1e-12)


@slow
def test_an_exchange_rate_moves_only_if_it_has_a_column():
    rates = {"USD": ja.ExchangeRate(0.5, 0.1)}
    abroad = ja.MultiCurrency(
        ja.BlackScholes({"A": 80}, 0.3), rates, "USD", 0, convention="composite"
    )
    swap = ja.AsianBasket([1.0], 40, kind="forward")
    for moves, expected in ([[0.1]], 4), ([[0.1, 0.5]], 26), ({"USD": 0.5, "A": 0}, 20):
        assert ja.scenarios(swap, abroad, moves, key=KEY).profit.value[0] == approx(expected)


@slow
@essential
def test_a_cluster_gives_the_same_profits(cluster):
    moves = np.vstack([SPOT_MOVES, [[-1.5, 0]]])
    with cluster.get_client() as client:
        found = run(moves, client=client)
    assert_allclose(found.profit.value, [*by_formula(SPOT_MOVES).sum(axis=0), np.nan], atol=1e-10)
