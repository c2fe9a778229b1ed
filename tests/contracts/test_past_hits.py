"""A barrier sees every past fixing, and a basket at its level has hit it."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from support import KEY, approx, assert_agrees

import jaxasian as ja

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]

DAYS = pd.bdate_range("2026-01-01", "2026-11-16")
CALM = pd.Series(82.0, DAYS)
SPIKED = CALM.mask(DAYS == "2026-03-10", 130.0)
OIL = ja.BlackScholes(82, 0.35)
SMALL = ja.Simulation(ja.Cholesky(), ja.Sobol(), 256, 16)


def strip(fixings, **terms):
    terms |= {"strike": 80, "valuation_date": "2026-11-16"}
    return ja.Strip.periods("Cal-26", fixings=fixings, **terms)


def price(option, market=OIL):
    return ja.price(option, market, SMALL, key=KEY)


def knock_out(option):
    return ja.Barrier(option, 120, "up-and-out")


def history_of(option):
    return knock_out(option).fixings.fixings


def test_a_hit_in_a_period_that_has_been_paid_voids_the_rest():
    assert strip(SPIKED).names == ("2026-11", "2026-12")
    assert_agrees(price(knock_out(strip(SPIKED))), 0, within=1e-9)
    unpaid = ja.Strip(strip(CALM).options)
    assert price(knock_out(strip(CALM))).value == approx(price(knock_out(unpaid)).value)
    assert price(knock_out(unpaid)).value > 5


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda x: ja.Strip([x, strip(SPIKED, kind="put")], [1, -1]),
        lambda x: ja.Strip([x, strip(SPIKED, every="year")]),
        lambda x: ja.Barrier(x, 10, "down-and-out"),
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: dataclasses.replace(x, quantities=2.0),
        lambda x: jax.tree.map(np.asarray, x),
    ],
    ids=["collar", "longer leg", "barrier", "pickle", "replace", "pytree"],
)
def test_the_paid_fixings_stay_with_a_strip(wrapped):
    paid = history_of(wrapped(strip(SPIKED)))
    assert paid.max() == 130 and len(paid) == (DAYS < "2026-11").sum()


def test_two_strips_must_agree_on_a_paid_date():
    with pytest.raises(ValueError, match=r"different fixings for the date that is 0\.6877 years"):
        knock_out(ja.Strip([strip(SPIKED), strip(CALM)]))


def test_a_replaced_barrier_takes_the_history_of_its_new_option():
    barrier = knock_out(strip(SPIKED))
    assert price(dataclasses.replace(barrier, option=strip(CALM))).value > 5
    assert price(dataclasses.replace(barrier, level=125)).value == 0
    assert dataclasses.replace(barrier, times=[0.1]).fixings is None


def test_the_times_of_a_barrier_are_sorted_past_its_fixings_too():
    option = ja.AsianBasket([-0.3, 1], 80, fixings=[82])
    with pytest.raises(ValueError, match="give sorted times"):
        ja.Barrier(option, 120, "up-and-out", times=[-0.1, -0.3, 1], fixings=[82])


def test_jit_tells_two_histories_apart_but_an_older_export_takes_either():
    highest = jax.jit(lambda x: history_of(x).max())
    assert [highest(strip(x)) for x in (CALM, SPIKED)] == [82, 130]
    plain = ja.Strip(strip(CALM).options, names=("2026-11", "2026-12"))
    stored = jax.export.export(jax.jit(lambda x: x.quantities.sum()))(plain).serialize()
    assert jax.export.deserialize(stored).call(strip(SPIKED)) == 2


@pytest.mark.slow
def test_the_paid_fixings_are_matched_to_the_market_by_name():
    history = pd.DataFrame({"Brent": SPIKED, "WTI": CALM})
    market = ja.BlackScholes({"WTI": 82, "Brent": 82}, 0.35, 0.9)
    on = [strip(history, weights={"Brent": x, "WTI": 1 - x}) for x in (1, 0)]
    brent, wti = (price(knock_out(x), market).value for x in on)
    assert brent == 0 and wti > 5


def test_a_paid_date_without_a_fixing_matters_only_to_a_barrier():
    recent = strip(CALM["2026-10-05":])
    with pytest.warns(
        UserWarning, match="no fixing for 2026-01-01, in a period that has been paid"
    ):
        assert len(history_of(recent)) == 20


def past_of(fixings):
    return np.asarray(strip(fixings).options[0].fixings).ravel().tolist()


def test_a_date_that_is_given_twice_must_agree_with_itself():
    again = pd.Series([82.0, np.nan], pd.to_datetime(["2026-11-03"] * 2))
    assert past_of(pd.concat([CALM, again])) == [82] * 11
    with pytest.raises(ValueError, match="2026-11-03 twice, with different prices"):
        strip(pd.concat([CALM, again + 1]))
    with pytest.raises(ValueError, match="2026-11-03 twice"):
        strip(CALM.to_dict() | {"2026-11-03": 83})


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.to_frame(), lambda x: dict(x.items())])
@pytest.mark.parametrize("dtype", ["Float64", object])
def test_a_missing_price_is_the_spot_today_and_an_error_before(form, dtype):
    history = CALM.astype(dtype)
    history.iloc[-1] = pd.NA
    assert past_of(form(history)) == [82] * 10
    history.iloc[-2] = pd.NA
    with pytest.raises(ValueError, match="no prices for 2026-11-13"):
        strip(form(history))


def test_daily_periods_are_dates_and_longer_ones_are_not():
    assert past_of(CALM.to_period("D")) == [82] * 11
    with pytest.raises(ValueError, match="holds '2026-01': give a date"):
        strip(CALM.to_period("M"))


@pytest.mark.parametrize("x64", [True, False], indirect=True)
@pytest.mark.parametrize(
    ("prices", "level", "kind"),
    [([85.3, 79.2], 6.1, "up"), ([85.2, 79.1], 6.1, "down"), ([1000.3, 1000.1], 0.2, "up")],
)
def test_a_past_spread_at_the_level_is_a_hit(prices, level, kind, x64):
    def alive(level):
        spread = ja.AsianBasket([-0.1, 1], 0, weights=[1, -1], fixings=[prices])
        ((_, payment),) = ja.Barrier(spread, level, f"{kind}-and-out").payments()
        return payment.terms(2).underlying.values(jax.numpy.array([[90.0, 80.0]]))[0] != 0

    assert not alive(level) and alive(level + (0.01 if kind == "up" else -0.01))


@pytest.mark.slow
@pytest.mark.essential
def test_a_ladder_that_moves_the_spot_onto_the_level_hits_it():
    with jax.enable_x64(False):
        option = ja.Barrier(ja.AsianBasket([1.0], 90), 105, "up-and-out", times=[0.0, 1.0])
        market = ja.BlackScholes(100, 0.2)
        moves = {"spot_moves": [0.05, 0.0499], "vol_moves": [0]}
        profit = ja.ladder([option], market, SMALL, key=KEY, **moves).profit.value.ravel()
        today = price(option, market).value
    assert today + profit[0] == approx(0, abs=1e-5) and today + profit[1] > 1
