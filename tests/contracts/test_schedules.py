"""Schedules, exchanges' holidays and Business/252, against printed calendars."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasian as ja


@pytest.mark.parametrize(
    ("arguments", "options", "expected"),
    [
        (("2027-03-24", "2027-03-30"), {"holidays": "NYSE"}, "03-24 03-25 03-29 03-30"),
        (("2027-03-12", "2027-04-02", "weekly"), {"holidays": "nyse"}, "03-12 03-19 03-29 04-02"),
        (
            ("2027-03-19", "2027-03", "weekly"),
            {"holidays": ["NYSE", "2027-03-19"], "roll": "preceding"},
            "03-18 03-25",
        ),
        (("2027-03-31", "2027-07", "monthly"), {}, "03-31 04-30 05-31 06-30 08-02"),
        (("2027-01-15", "2027-03-14", "monthly"), {}, "01-15 02-15"),
        (("2027-04", "June 2027", "month-end"), {"holidays": "NYSE"}, "04-30 05-28 06-30"),
        (("2027-01-30", "2027-03-30", "month-end"), {}, "02-26"),
    ],
)
def test_a_schedule(arguments, options, expected):
    dates = ja.schedule(*arguments, **options)
    assert [str(date) for date in dates] == [f"2027-{day}" for day in expected.split()]


def test_a_contract_month_is_all_its_business_days():
    days = ja.schedule("2028-02")
    assert (len(days), str(days[0]), str(days[-1])) == (21, "2028-02-01", "2028-02-29")


def test_the_trading_days_of_a_year():
    """The NYSE traded on 252 days of 2024, and on 250 of 2025, with a day of mourning."""
    counts = [len(ja.schedule(f"{x}-01", f"{x}-12", holidays="NYSE")) for x in (2024, 2025)]
    assert counts == [252, 250]


def test_business_252_skips_the_carnival():
    dates = ["2027-02-04", "2027-02-05", "2027-02-10", "2027-02-12"]
    times = ja.year_fractions(dates, "2027-02-05", day_count="Business/252", holidays="BVMF")
    assert_allclose(times * 252, [-1, 0, 1, 3])


def test_each_leg_averages_over_its_own_dates():
    dates, weights = ja.merge_legs({"A": (2, ["b", "a", "a"]), "B": (-1, ["c", "b"])})
    assert list(dates) == ["a", "b", "c"]
    assert_allclose([weights["A"], weights["B"]], [[4 / 3, 2 / 3, 0], [0, -0.5, -0.5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.schedule("2027-03", holidays="NYSX"), "NYSE"),
        (lambda: ja.schedule("2101-03", holidays="NYSE"), "to 2100, not 2101"),
        (lambda: ja.schedule("2027-03", frequency="hourly"), "frequency"),
        (lambda: ja.schedule("2027-03", "2027-02"), "on or after the start"),
        (lambda: ja.schedule("2027-03-01", "2027-03-05", "month-end"), "no month-end fixing"),
        (lambda: ja.merge_legs({"A": (1, np.array([]))}), "'A' has no dates"),
    ],
)
def test_a_bad_schedule_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
