"""Forwards, swaps, strips, collars and later nearby contracts."""

import futures_oracle as dense
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize
from support import KEY, TIMES, approx, assert_agrees, assert_same, basket, compilations, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

FORWARD = basket(kind="forward")
SMILE = ja.LocalVolatility([100, 90], ja.SSVI(0.3, -0.6, 0.8), 0.4, 0.03, [0.01, 0.02])
MIXTURE = ja.Mixture([market(), market(vol=0.5)], [0.5, 0.5])


def forward(spot=0.0, vol=0.0, correlation=0.0, rate=0.0, dividend=0.0, time=0.0):
    growth = np.exp(np.outer(TIMES - time, 0.03 + rate - np.array([0.01, 0.02]) - dividend))
    average = growth.mean(axis=0) @ (np.array([0.6, 0.4]) * (np.array([100, 90]) + spot))
    return np.exp(-(0.03 + rate) * (1.2 - time)) * (average - 95)


@pytest.mark.parametrize(
    "on",
    [market(), SMILE, MIXTURE, ja.LocalVolatility.from_mixture(MIXTURE)],
    ids=["plain", "smile", "mixture", "mixture dynamics"],
)
def test_a_forward_is_exact(on):
    for options in {}, {"atol": 1e-9}, {"method": ja.Simulation(ja.LT(), ja.Sobol(), 64, 16)}:
        found = ja.price(FORWARD, on, key=KEY, **options)
        assert_agrees(found, forward(), 1e-12, within=0)
        assert found.converged


@slow
@pytest.mark.parametrize("on", [market(), SMILE], ids=["plain", "smile"])
def test_its_greeks(on, x64):
    expected = oracle.greeks(forward)
    for name, found in vars(ja.greeks(FORWARD, on, key=KEY)).items():
        assert_agrees(found, expected[name], 1e-6 if x64 else 1e-3)
    book = ja.price_book([FORWARD, basket(110, kind="forward")], on, key=KEY, atol=1e-3)
    assert_agrees(book.delta, expected["delta"], 1e-6)


@slow
def test_forwards_that_depend_on_volatility():
    forwards, covariance = oracle.moments(TIMES)
    weights = np.tile([0.2, 0.4 / 3], 3)
    logs = (
        weights @ (np.log(forwards) - np.diag(covariance) / 2) + weights @ covariance @ weights / 2
    )
    geometric = basket(kind="forward", average="geometric")
    assert_agrees(
        ja.price(geometric, market(), key=KEY),
        np.exp(-0.036) * (np.exp(logs) - 95),
        1e-12,
        within=0,
    )
    dollar, flat = (
        ({"USD": ja.ExchangeRate(1, 0.2)}, "USD", -0.5),
        ja.LocalVolatility(100, ja.SSVI(0.3, 0, 0)),
    )
    for convention, expected, most in ("quanto", 100 * np.exp(0.03), 0.01), ("composite", 100, 0):
        abroad = ja.MultiCurrency(flat, *dollar, convention=convention)
        found = ja.price(ja.AsianBasket([1.0], 120, kind="forward"), abroad, key=KEY)
        assert_agrees(found, expected - 120, 1e-12, within=most)
    assert ja.cross_check(FORWARD, market(), key=KEY).agrees


def european(strike, kind, time):
    value = oracle.black(100 * np.exp(0.03 * time), strike, 0.09 * time, kind)
    return np.exp(-0.03 * time) * value


STOCK = ja.BlackScholes(100, 0.3, rate=0.03)


def collar(cap, floor=90.0):
    def strip(strike, kind):
        return ja.Strip(
            [ja.AsianBasket([t], strike, kind=kind, average="geometric") for t in TIMES]
        )

    return ja.Strip(
        {"floor": strip(floor, "put"), "cap": strip(cap, "call")}, {"cap": -1, "floor": 1}
    )


def cost(cap, floor=90.0):
    return (european(floor, "put", TIMES) - european(cap, "call", TIMES)).sum()


def test_a_collar_is_the_sum_of_its_strips():
    assert_agrees(ja.price(collar(115), STOCK, key=KEY), cost(115), 1e-12)
    assert_agrees(jax.jit(lambda x: ja.price(x, STOCK, key=KEY))(collar(115)), cost(115), 1e-12)
    book = ja.price_book(collar(115), STOCK, key=KEY)
    assert book.price.axis_names(0) == ["floor", "cap"]
    assert_agrees(book.total_price, cost(115), 1e-12)


@slow
def test_tolerances_apply_to_the_whole():
    legs = ja.Strip([basket(times=TIMES + t) for t in (0, 0.1, 0.2)], [100, 100, -190])
    exact = ja.price(legs, market(), ja.Conditional(2**13), key=KEY)
    for tolerance, width in ({"atol": 1e-2}, 1e-2), ({"rtol": 1e-4}, 1e-4 * abs(exact.value)):
        found = ja.price(legs, market(), key=KEY, **tolerance)
        assert found.converged and found.interval()[1] - found.value <= 1.01 * width
        assert_same(found, exact)
    with compilations() as names:
        ja.price(ja.Strip([*legs.options, basket()]), market(), key=KEY, atol=1e-2)
    assert not [name for name in names if "estimate" in name]


@slow
def test_fair_strikes_and_their_derivatives(x64):
    def cap(floor):
        return optimize.brentq(cost, 80, 200, (floor,))

    close = 1e-7 if x64 else 2e-3
    assert_agrees(ja.fair_strike(collar(0), STOCK, key=KEY), cap(90), close)
    assert_agrees(ja.fair_strike(collar(cap(85)), STOCK, key=KEY, kind="put"), 85, close)
    slope = jax.jit(jax.grad(lambda x: ja.fair_strike(collar(0, x), STOCK, key=KEY).value))(90.0)
    assert float(slope) == approx(oracle.slope(lambda h: cap(90 + h), 0.1), 1e-3)

    def fair(rate):
        swap = ja.Strip([ja.AsianBasket([t], 0, kind="forward") for t in TIMES], [1, 2, 3])
        return ja.fair_strike(swap, ja.BlackScholes(100, 0.3, rate=rate), key=KEY).value

    def exact(h):
        return 600 / (np.exp(-(0.03 + h) * TIMES) @ [1, 2, 3])

    assert float(fair(0.03)) == approx(exact(0), 1e-6)
    assert float(jax.grad(fair)(0.03)) == approx(oracle.slope(exact), 1e-4)
    with pytest.raises(ValueError, match="premium is 1000: no strike of the calls gives it"):
        ja.fair_strike(collar(0), STOCK, key=KEY, premium=1000)


PAST = pd.Series(70.0, pd.bdate_range("2027-01-01", "2027-03-09"))


def test_paid_periods_drop_out_and_the_running_one_is_seasoned():
    terms = {"strike": 75, "valuation_date": "2027-03-10", "kind": "forward", "fixings": PAST}
    swap = ja.Strip.periods("Cal-27", quantities=np.arange(1, 13), payment_lag=8, **terms)
    assert swap.names[:2] == ("2027-02", "2027-03") and len(swap.options) == 11
    assert swap.options[0].payment_time == 0 and len(swap.options[1].fixings) == 7
    expected = 2 * -5 + 3 * ((7 * 70 + 16 * 80) / 23 - 75) + 5 * np.arange(4, 13).sum()
    assert_agrees(ja.price(swap, ja.BlackScholes(80, 0.3), key=KEY), expected, 1e-9)
    quarters = ja.Strip.periods("2027-02-15", "Q3-27", every="quarter", **terms)
    assert (
        quarters.names == ("2027-Q1", "2027-Q2", "2027-Q3") and len(quarters.options[0].times) == 33
    )


@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda x: pd.DataFrame(x).to_dict("index")])
def test_past_prices_are_matched_to_assets(form):
    terms = {"strike": 0, "valuation_date": "2027-03-10", "weights": {"A": 1, "B": 0}}
    strip = ja.Strip.periods("Q1-27", fixings=form({"B": PAST, "A": PAST + 1}), **terms)
    assert np.array_equal(strip.options[0].fixings, [[71, 70]] * 7)


FAULTS = {
    "no prices for 2027-03-10": lambda: ja.Strip.periods(
        "Q1-27", strike=1, valuation_date="2027-03-12", fixings=PAST
    ),
    "has been paid by 2027-05-01": lambda: ja.Strip.periods(
        "Q1-27", strike=1, valuation_date="2027-05-01"
    ),
    "strike has 2 entries for 3 periods": lambda: ja.Strip.periods(
        "Q1-27", strike=[1, 2], valuation_date="2026-05-01"
    ),
    "every is 'week'": lambda: ja.Strip.periods(
        "Q1-27", strike=1, valuation_date="2026-05-01", every="week"
    ),
    r"options\[0\] is None": lambda: ja.Strip([]),
    r"options\[1\] is 3": lambda: ja.Strip([FORWARD, 3]),
    "quantities has 3 entries": lambda: ja.Strip([FORWARD] * 2, [1, 2, 3]),
    r"quantities\[0\] is nan": lambda: ja.Strip([FORWARD], [np.nan]),
    "nearby is 0": lambda: ja.Futures(CURVES, 0.5, nearby=0),
    "Oil then has no 2 contracts left": lambda: ja.price(
        ja.AsianBasket([0.25], 0), ja.Futures(CURVES, 0.5, nearby=2), key=KEY
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


FACTORS = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.5, "correlation": 0.5}
CURVES = {
    "Oil": ja.FuturesCurve([0.1, 0.2, 0.3], [80, 78, 77], **FACTORS),
    "Gas": ja.FuturesCurve([0.5, 0.6], [3, 4], **FACTORS, shift=1),
}


@slow
def test_a_calendar_spread():
    on, times = ja.Futures(CURVES, 0.5, nearby=2), np.array([0.05, 0.1, 0.15])
    assert on.names == ("Oil", "Oil 2", "Gas", "Gas 2") and on.assets == 4
    weights, contracts = {"Gas": 0, "Gas 2": 0, "Oil 2": -1, "Oil": 1}, np.array([0, 0, 1, 1, 1, 2])
    covariance = dense.driver_covariance(FACTORS, np.tile(times, 2), (contracts + 1) / 10)
    amounts = np.array([80, 78, 77])[contracts] * np.repeat([1, -1], 3) / 3
    expected = oracle.by_simulation(lambda s: np.maximum(s.sum(axis=1) - 2, 0), amounts, covariance)
    found = ja.greeks(ja.AsianBasket(times, 2, weights=weights), on, key=KEY)
    assert_agrees(found.price, *expected, within=1e-4)
    assert found.delta.axis_names(0)[2] == "Oil 2" and found.correlation.value.shape == (2, 2)
    swap = ja.AsianBasket(times, 0, weights=[0, 1, 0, 1], kind="forward")
    assert_agrees(ja.delta(swap, on, key=KEY), [0, 2 / 3, 1 / 3, 0, 1], 1e-12)
    abroad = ja.MultiCurrency(
        on, {"USD": ja.ExchangeRate(2, 0.1)}, {"Gas": "USD"}, [0.1, 0.2], convention="composite"
    )
    assert_agrees(ja.price(swap, abroad, key=KEY), (2 * 78 + 77) / 3 + 2 * 4, 1e-12)


def test_nearby_is_part_of_the_structure_only_where_it_is_used():
    one, two = (jax.tree.structure(ja.Futures(CURVES, 0.5, nearby=n)) for n in (1, 2))
    assert one.node_data()[1] == () and two.unflatten([0] * two.num_leaves).nearby == 2


@slow
def test_a_swap_in_ladders_smile_risk_and_calibration():
    stock = ja.LocalVolatility(100, ja.SplineSmile([1.0], [0.6], np.log(np.full((1, 8), 0.03))))
    swap = ja.Strip([ja.AsianBasket([t], 90, kind="forward") for t in TIMES])
    ladder = ja.ladder([swap], stock, key=KEY, spot_moves=[0.1], vol_moves=[-0.05, 0.05])
    assert_agrees(ladder.profit, 30, 1e-9)
    risk = ja.smile_risk(swap, stock, key=KEY)
    assert not risk.errors and risk.price.value == approx(30) and not risk.vega.value.any()
    fit = ja.calibrate(lambda x: ja.BlackScholes(x, 0.3), 80.0, [swap], [30.0], key=KEY)
    assert fit.parameters == approx(100)
