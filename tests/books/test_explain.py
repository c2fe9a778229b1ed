"""A change in value by its causes, against Black's formula and pricing each day afresh."""

import numpy as np
import oracle
import pandas as pd
import pytest
from day_cases import (
    black,
    european,
    explained,
    fixings,
    flat,
    market_of,
    times,
)
from support import KEY, approx, assert_agrees

import jaxasian as ja

pytestmark = [
    pytest.mark.usefixtures("unoptimized"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
slow, essential = pytest.mark.slow, pytest.mark.essential

DAY = 1 / 365


def assert_causes(result, tolerance=1e-9, **expected):
    """These are the parts, and all others are 0."""
    found = {name: float(x.value) for name, x in result.by_cause.items()}
    assert found == approx(dict.fromkeys(found, 0.0) | expected, abs=tolerance)
    assert not result.errors


def swap(days, today, strike=0.0, closes=None, **terms):
    past = closes and fixings(days, today, closes)
    return ja.AsianBasket(times(days, today), strike, kind="forward", fixings=past, **terms)


def test_each_cause_of_a_european_is_blacks(x64):
    before, after = (
        ([european(1, 95)], flat(100)),
        ([european(1 - DAY, 95)], flat(102, 0.32, 0.035)),
    )
    result = explained(before, after, quantities=[10])
    first, (aged, delta, gamma, _) = black(100, 95, 0.3, 1)[0], black(100, 95, 0.3, 1 - DAY)
    spots, vols = (black(102, 95, x, 1 - DAY)[0] for x in (0.3, 0.32))
    last = black(102, 95, 0.32, 1 - DAY, rate=0.035)[0]
    expected = {"time": aged - first, "delta": 2 * delta, "gamma": 2 * gamma}
    expected |= {"volatilities": vols - spots, "rates": last - vols}
    expected |= {"unexplained": spots - aged - 2 * delta - 2 * gamma}
    assert_causes(result, 1e-9 if x64 else 2e-3, **{x: 10 * y for x, y in expected.items()})
    assert_agrees(result.total, 10 * (last - first), 1e-9, within=0.01)
    assert result.elapsed == approx(DAY, abs=1e-7) and result.by_spot.value == approx(
        [20 * delta], 1e-4
    )
    assert result.to_frame().loc[0, "rates"] == approx(result.by_cause["rates"].value)
    assert "0.0" in repr(result).splitlines()[-1] and len(result.plot().axes[0].patches) == 11


@slow
def test_a_correlation_moves_a_geometric_basket_by_its_formula():
    def price(correlation):
        variance = (0.09 + 0.04 + 2 * correlation * 0.06) / 4
        return oracle.black(np.sqrt(5000) * np.exp(variance / 2 - 0.13 / 4), 70, variance)

    days = (([european(1, 70)], market_of("lognormal", correlation=x, rate=0)) for x in (0.4, 0.6))
    assert_causes(explained(*days), correlations=price(0.6) - price(0.4))


def test_curves_keep_their_dates_so_that_a_quiet_day_is_all_time():
    def day(today):
        vol = ja.Piecewise(times([1, 100, 400], today)[today > 0 :], [0.9, 0.4, 0.2][today > 0 :])
        return [european(1 - today * DAY, 100)], ja.BlackScholes(100, vol)

    variance = (0.81 + 0.16 * 99 + 0.04 * 265) * DAY
    prices = [oracle.black(100, 100, x) for x in (variance, variance - (0.81 + 2 * 0.16) * DAY)]
    assert_causes(explained(day(0), day(3)), time=prices[1] - prices[0])


def test_a_fixing_is_no_move_of_the_spot():
    closes, days = {0: 100.0, 1: 104.0}, [0, 1, 2, 50]
    before, after = ([swap(days, x, closes=closes)] for x in (0, 2))
    result = explained((before, flat(100, rate=0)), (after, flat(101, rate=0)))
    assert_causes(result, fixings=(4 + 1) / 4, delta=1 / 4)


@pytest.mark.parametrize("history", [{-DAY: 104}, pd.Series([104.0], [-DAY])])
def test_a_payment_is_cash_and_no_loss(history):
    other = [swap([50], x) for x in (0, 2)]
    before, after = {"paid": swap([0, 1], 0, 90), "other": other[0]}, {"other": other[1]}
    days = (before, flat(100, rate=0)), (after, flat(101, rate=0))
    result = explained(*days, quantities={"paid": 3, "other": 1}, fixings=history)
    assert_causes(result, fixings=3 * 2, cash=-3 * 12, delta=1)
    assert result.profit.value == approx(7) and result.gross_profit == approx(7)
    with pytest.warns(
        UserWarning, match="'paid' had fixings between the two days that are not known"
    ):
        assert explained(*days).by_cause["cash"].value == approx(-10.5)


def test_a_payment_on_the_later_day_is_cash_once_the_trade_has_gone():
    before = [european(DAY, 95)], flat(100)
    booked = explained(before, ([european(0, 95)], flat(103)))
    gone = explained(before, ([], flat(103)), elapsed=DAY)
    time = 5 - black(100, 95, 0.3, DAY)[0]
    assert_causes(booked, time=time, fixings=3)
    assert_causes(gone, time=time, fixings=3, cash=-8)


def test_a_strip_pays_one_period_and_keeps_its_fixings():
    closes = {f"2026-03-{x}": 80.0 + x % 4 for x in range(10, 32)} | {"2026-04-01": 85.0}

    def day(date):
        terms = {"strike": 78, "kind": "forward", "valuation_date": date, "fixings": closes}
        return ja.Strip.periods("2026-03-27", "2026-04-02", **terms), flat(closes[date], rate=0)

    result = explained(day("2026-03-27"), day("2026-04-01"))
    march = np.mean([83, 82, 83])
    assert_causes(result, cash=78 - march, fixings=march - 83 + 2 / 2, delta=2 / 2)


def test_a_dividend_is_no_fall_of_the_spot():
    def day(today, spot):
        dividends = ja.CashDividends(times([1, 200], today), [3, 2])
        return [ja.AsianBasket(times([365], today), 95)], flat(spot, rate=0, dividend=dividends)

    first, (aged, delta, gamma, _) = (black(95, 95, 0.3, x, rate=0) for x in (1, 1 - DAY))
    assert_causes(explained(day(0, 100), day(1, 97)), time=aged - first[0])
    moved = explained(day(0, 100), day(1, 98))
    left = black(96, 95, 0.3, 1 - DAY, rate=0)[0] - aged - delta - gamma / 2
    assert_causes(moved, time=aged - first[0], delta=delta, gamma=gamma / 2, unexplained=left)


@pytest.mark.parametrize("keeps_expired", [False, True])
def test_a_roll_is_no_move_of_the_futures(keeps_expired, x64):
    def day(today, prices):
        expiries = times([{"May": 1, "Jun": 30, "Jul": 60, "Aug": 90}[x] for x in prices], today)
        market = ja.Futures({"WTI": ja.FuturesCurve(expiries, prices, short_vol=0.3)})
        average = swap([1, 2, 3, 30, 31], today, closes={1: 82.0, 2: 71.0})
        return [average, market.listed("WTI Jul", 60)], market

    later = {"May": 82.0} if keeps_expired else {}
    before = day(0, {"May": 80.0, "Jun": 70.0, "Jul": 60.0})
    result = explained(before, day(3, later | {"Jun": 72.0, "Jul": 63.0, "Aug": 50.0}))
    assert_causes(result, 1e-9 if x64 else 1e-4, fixings=(2 + 1 + 2) / 5, delta=2 / 5 + 3 / 5 + 3)
    assert dict(result.by_spot.to_frame().value) == approx(
        {"WTI May": 0, "WTI Jun": 0.4, "WTI Jul": 3.6}, abs=1e-4
    )


@slow
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_a_continuous_average_takes_in_its_days(average):
    def day(today, so_far):
        terms = {"kind": "forward", "average": average, "average_so_far": so_far}
        return [ja.AsianBasket.continuous(*times([-8, 92], today), 0, **terms)], flat(100, 0, 0)

    result = explained(day(0, 90), day(2, 95))
    unmoved, actual = (8 * 90 + 200) / 100 + 90, 95 / 10 + 90
    if average == "geometric":
        unmoved, actual = 90**0.08 * 100**0.92, 95**0.1 * 100**0.9
    assert_causes(result, 1e-8, fixings=actual - unmoved)


def test_trades_that_came_went_and_changed():
    def trades(today, strikes):
        return [swap([100], today, x) for x in strikes], flat(100 + today, rate=0)

    before, after = trades(0, [10, 20, 30, 40]), trades(1, [20, 35, 40, 50])
    result = explained(before, after, quantities=([1, 1, 1, 2], [1, 1, 5, 1]))
    assert result.by_trade["trades"].value == approx([-91, 0, -5, 3 * 61, 51])
    assert_causes(result, delta=5, trades=-91 - 5 + 3 * 61 + 51)


def test_a_trade_that_fails_on_either_day_is_left_out():
    before = {"good": european(1, 95), "bad": None, "worse": european(1, 90)}
    after = before | {"bad": european(1, 95), "worse": european(1, 90, [1, 0])}
    done = []
    result = explained((before, flat(100)), (after, flat(100, 0.31)), progress=done.append)
    assert list(result.errors) == [1, 2] and "market of 1 assets" in result.errors[2]
    assert result.total.value == approx(black(100, 95, 0.31, 1)[0] - black(100, 95, 0.3, 1)[0])
    assert sum(done) == 3 and "2 of 3 trades failed" in repr(result)


def test_bad_days_are_named():
    day, named = ([european(1, 95)], flat(100)), ([], ja.BlackScholes({"A": 1, "B": 1}, 0.2, 0))
    for before, after, message in (
        (day, ([european(1.1, 95)], flat(100)), "give the earlier day first"),
        (day[0], day, "before is .* a pair of options and a market"),
        (day, (day[0], 100), "the market of after is 100"),
        (named, ([], ja.BlackScholes({"B": 1, "A": 1}, 0.2, 0)), "the same assets .* in one order"),
    ):
        with pytest.raises(ValueError, match=message):
            ja.explain(before, after, key=KEY)
    with pytest.warns(UserWarning, match="give elapsed"):
        assert ja.explain(day, ([], flat(100)), key=KEY).elapsed == 0


@slow
@essential
def test_a_cluster_gives_the_same_parts(cluster):
    days = ([european(1, 95)], flat(100)), ([european(1 - DAY, 95)], flat(102, 0.32))
    with cluster.get_client() as client:
        found = explained(*days, client=client)
    assert_causes(found, **{x: float(y.value) for x, y in explained(*days).by_cause.items()})
