"""Dates, schedules and times of day."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import KEY, approx

import jaxasian as ja


def test_every_kind_of_date_gives_the_same_times():
    texts = ["2027-12-30", "2028-03-01"]
    for dates in (
        texts,
        [datetime.date.fromisoformat(text) for text in texts],
        np.array(texts, "M8[ns]"),
        pd.to_datetime(texts),
        pd.Series(pd.to_datetime(texts)),
        pd.to_datetime(texts).tz_localize("Asia/Tokyo"),
    ):
        assert_allclose(ja.year_fractions(dates, "2028-01-01"), [-2 / 365, 60 / 365])
    assert (
        ja.year_fractions("2028-03-01", pd.Timestamp("2028-01-01 17:00"), day_count="Act/360")
        == 1 / 6
    )


@pytest.mark.parametrize("date", ["today", "2026", "01/02/2026", "2026-02-30", 5, None, pd.NaT])
def test_what_is_not_a_date_is_refused(date):
    with pytest.raises(ValueError, match="valuation_date"):
        ja.year_fractions(["2026-01-01"], date)


def test_business_days_and_rolling():
    holidays = {"2026-04-03", "2026-04-06"}
    days = ja.business_days("2026-04-02", "2026-04-07", holidays=holidays)
    assert list(map(str, days)) == ["2026-04-02", "2026-04-07"]
    rolled = ja.roll_dates(["2026-04-03", "2026-04-07"], holidays=holidays)
    assert list(map(str, rolled)) == ["2026-04-07"] * 2


@pytest.mark.parametrize("zone", ["Europe/Paris", "Asia/Tokyo", "Asia/Kolkata"])
def test_midnights_converted_to_utc_get_a_warning(zone):
    stamps = pd.bdate_range("2023-08-08", "2023-08-16", tz=zone).tz_convert("UTC")
    for dates in (stamps, stamps.astype(str), stamps.tz_localize(None), stamps[:2]):
        with pytest.warns(UserWarning, match="a day early"):
            ja.year_fractions(dates, "2023-08-20")


@pytest.mark.filterwarnings("error")
def test_closing_times_get_no_warning():
    closes = pd.bdate_range("2023-08-07", "2023-08-18", tz="America/New_York") + pd.Timedelta("16h")
    for dates in (closes, closes.tz_convert("UTC"), closes.tz_localize(None)):
        assert ja.year_fractions(dates, "2023-08-07")[-1] == 11 / 365


def test_the_time_of_day_can_be_kept():
    with pytest.warns(UserWarning, match="intraday=True"):
        assert ja.year_fractions("2026-03-16 16:00", "2026-03-16 10:00") == 0
    times = ja.year_fractions(["2026-03-16 16:00"], "2026-03-16 10:00", intraday=True)
    call = ja.AsianBasket(times, 100, average="geometric")
    price = ja.price(call, ja.BlackScholes(100, 0.2, rate=0.05), key=KEY)
    assert float(price.value) == approx(0.210529, abs=1e-6)
    spring = [pd.Timestamp(f"2026-03-{day} 12:00", tz="Europe/London") for day in (29, 28)]
    assert ja.year_fractions(*spring, intraday=True) == approx(23 / 24 / 365)
    with pytest.raises(ValueError, match="time zone"):
        ja.year_fractions(spring[0], "2026-03-16 10:00", intraday=True)


@pytest.mark.parametrize("name", ["CME", "NYMEX", "comex"])
def test_commodities_fix_on_the_days_that_have_a_settlement_price(name):
    assert len(ja.schedule("2023-01", holidays=name)) == 20
    days = set(ja.business_days("2018-01-01", "2026-12-31", holidays=name).astype(str))
    assert {"2018-12-05", "2025-01-09"} <= days  # Stocks closed for mourning, but WTI settled.
    assert days.isdisjoint(f"2026-{x}" for x in ("01-19", "02-16", "05-25", "06-19", "07-03"))


def test_brent_and_brazil_have_their_calendars():
    assert len(ja.schedule("2026-01", holidays="ICE")) == 21  # It is open on 19 January.
    year = ja.year_fractions(
        "2026-01-01", "2025-01-01", day_count="Business/252", holidays="ANBIMA"
    )
    assert year == 1


@pytest.mark.parametrize(("name", "month"), [("XNSE", "2040-03"), ("NYSE", "2101-03")])
def test_a_year_that_a_calendar_does_not_cover_is_refused(name, month):
    with pytest.raises(ValueError, match=f"not {month[:4]}"):
        ja.schedule(month, holidays=name)


def test_two_dates_with_one_time_get_a_warning():
    with pytest.warns(UserWarning, match="2026-04-21 and 2026-04-22 the same time"):
        dates = ["2026-04-21", "2026-04-22"]
        ja.year_fractions(dates, "2026-03-16", day_count="Business/252", holidays="BVMF")
