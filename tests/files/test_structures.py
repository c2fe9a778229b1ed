"""Swaps, strips, collars and barriers in files, and books as trading systems export them."""

import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from support import KEY, approx, assert_agrees

import jaxasian as ja
from jaxasian._cli.commands import commands

pytestmark = pytest.mark.usefixtures("unoptimized")

MARKET = """format = 1
valuation_date = 2027-02-10
[market]
spot = { Brent = 80, WTI = 76 }
vol = 0.3
correlation = 0.9
fixings = "fixings.csv"
"""
DAYS = ja.business_days("2027-01-01", "2027-02-09")
PAST = {day: [95 if str(day) == "2027-01-20" else 70, 60] for day in DAYS}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("market.toml").write_text(MARKET)
    Path("fixings.csv").write_text(
        "date,Brent,WTI\n" + "\n".join(f"{d},{a},{b}" for d, (a, b) in PAST.items())
    )


def strip(*term, **terms):
    terms = {
        "weights": [1, 0],
        "strike": 75,
        "valuation_date": "2027-02-10",
        "fixings": PAST,
    } | terms
    return ja.Strip.periods(*term, **terms)


def assert_alike(found, expected):
    """Two contracts have the same payments on the market of the file."""
    ours, theirs = ([(n, x.terms(2)) for n, x in y.leaves()] for y in (found, expected))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert all(map(np.allclose, jax.tree.leaves(ours), jax.tree.leaves(theirs)))


def book(text):
    Path("book.csv").write_text(text)
    return ja.read_book("book.csv", "market.toml")


def trade(text, market=MARKET):
    Path("trade.toml").write_text(f"{market}[contract]\n{text}")
    return ja.read_trade("trade.toml")


EXPORT = """Trade ID;Trade Date;\
Portfolio;Trader;Buy/Sell;Underlying;Type;C/P;Period;Strike Price;Volume;UoM;Status
T1;2026-11-02;Hedges;Ann;Buy;Brent;Asian Option;P;Cal-27;75,00;10.000;bbl;Live
T2;2026-11-03;Hedges;Bo;SELL;brent;Swap;;Q2-27;75;5.000;BBL;Live
T3;2026-11-04;Spec;Ann;Sell;Brent-WTI;APO;C;Mar27-May27;4,5;-2.000;bbl;Confirmed
T4;2026-11-05;Spec;Ann;B;WTI;Swap;;Jun-27;75;1.000;bbl;Live
Total;;;;;;;;;;14.000;;
"""


def test_a_trading_systems_export():
    trades = book(EXPORT)
    assert trades.quantities == [10000, -5000, -2000, 1000] and trades.options.names[0] == "T1"
    assert trades.details["Portfolio"] == ["Hedges", "Hedges", "Spec", "Spec"]
    expected = [
        strip("Cal-27", kind="put"),
        strip("2027-04", "2027-06", kind="forward"),
        strip("2027-03", "2027-05", strike=4.5, weights=[1, -1]),
        strip("2027-06", kind="forward", weights=[0, 1]),
    ]
    for found, wanted in zip(trades.options, expected, strict=True):
        assert_alike(found, wanted)


def test_settlement_lags_totals_and_collars():
    header = (
        "trade,underlying,kind,strike,put_strike,call_strike,period,settlement,payment_lag,"
        "total_volume\n"
    )
    rows = (
        "a,Brent,call,75,,,2027-Q2,once,,600\n"
        "b,Brent,swap,75,,,2H27,quarterly,5,600\n"
        "c,Brent,collar,,70,90,Q2 2027,,,600"
    )
    once, quarterly, collar = book(header + rows).options
    assert_alike(once, strip("Q2-27", every="quarter"))
    assert_alike(
        quarterly, strip("H2-27", every="quarter", kind="forward", payment_lag=5, quantities=0.5)
    )
    legs = strip("Q2-27", strike=70, kind="put"), strip("Q2-27", strike=90)
    assert_alike(collar, ja.Strip(legs, [1 / 3, -1 / 3]))
    text = (
        'times = "Q2-27"\n'
        "weights = { Brent = 1 }\n"
        'legs = [{ kind = "put", strike = 70 }, { strike = 90, quantity = -1 }]'
    )
    assert_alike(trade(text).option, ja.Strip(legs, [1, -1]))


def test_a_barrier_remembers_the_periods_that_were_paid():
    header = (
        "trade,underlying,strike,period,barrier,barrier_type,rebate,frequency,barrier_frequency\n"
    )
    rows = (
        "hit,Brent,75,Q1-27,95,Up & Out,,,\n"
        "live,Brent,75,Q1-27,96,UO,2,,\n"
        "ends,Brent,75,Q1-27,95,UI,,month-end,daily"
    )
    hit, live, ends = book(header + rows).options
    assert all(
        leg.terms(2).underlying.values(np.ones((len(leg.terms(2).times), 2)))[0] == 0
        for _, leg in hit.leaves()
    )
    assert_alike(live, ja.Barrier(strip("Q1-27"), 96, "up-and-out", rebate=2))
    assert len(ends.times) == 64 and [len(x.times) for x in ends.option.options] == [1, 1]
    text = (
        'times = "Q1-27"\n'
        "strike = 75\n"
        "weights = [1, 0]\n"
        "[contract.barrier]\n"
        "level = 50\n"
        'kind = "down-and-in"\n'
        "weights = { WTI = 1 }"
    )
    barrier = trade(text).option
    assert barrier.kind == "down-and-in" and np.all(barrier.fixings[:, 1] == 60)


FUTURES = """format = 1
valuation_date = 2027-02-10
[market]
nearby = 2
[market.futures.Brent]
expiries = [2027-03-31, 2027-04-30]
prices = [80, 78]
short_vol = 0.4
"""


def test_what_theta_holds():
    Path("market.toml").write_text(FUTURES.replace("nearby = 2", 'theta_holds = "quotes"'))
    assert ja.read_market("market.toml").theta_holds == "quotes"


def test_later_contracts():
    Path("market.toml").write_text(FUTURES)
    named = book(
        "trade,underlying,nearby,kind,strike,period\n"
        "a,Brent-Brent 2,,swap,0,Mar-27\nb,Brent,2,swap,70,Mar-27"
    )
    assert_agrees(named.price(key=KEY).price, [2, 8], 1e-12)
    assert_agrees(
        ja.price(*trade('times = "2027-03"\nstrike = 70\nkind = "swap"', FUTURES), key=KEY),
        10,
        1e-12,
    )


HEADER = "trade,side,underlying,kind,strike,period,volume,"
ROWS = {
    "side: 'Hold' is neither Buy nor Sell": "note\na,Hold,Brent,C,75,Q2-27,1,",
    "bought, but its quantity is negative": "note\na,Buy,Brent,C,75,Q2-27,-1,",
    "'Gold' is not an asset": "note\na,Buy,Gold,C,75,Q2-27,1,",
    "'Bal-27' is not a period": "note\na,Buy,Brent,C,75,Bal-27,1,",
    "Status: 'Cancelled' is not understood": "Status\na,Buy,Brent,C,75,Q2-27,1,Cancelled",
    "unit: 'lots' is not understood": "unit\na,Buy,Brent,C,75,Q2-27,1,lots",
    "'European' is not an Asian option": "product\na,Buy,Brent,C,75,Q2-27,1,European",
    "the product is 'Swap', but the kind is 'call'": "product\na,Buy,Brent,C,75,Q2-27,1,Swap",
    "payment is given, but each period": "payment\na,Buy,Brent,C,75,Q2-27,1,2027-07-05",
    "barrier_kind: the cell is empty": "barrier\na,Buy,Brent,C,75,Q2-27,1,90",
    "but barrier is empty": "rebate\na,Buy,Brent,C,75,Q2-27,1,1",
    "lies outside the period": "end\na,Buy,Brent,C,75,Q2-27,1,2027-08-01",
    "this call has fixed_price": "Fixed Price\na,Buy,Brent,C,75,Q2-27,1,76",
    "both weights and an underlying": "WTI\na,Buy,Brent,C,75,Q2-27,1,1",
    "give the market at least that nearby": "nearby\na,Buy,Brent,C,75,Q2-27,1,2",
    "Brent on 2026-12-01 is missing": "barrier,barrier_kind\na,Buy,Brent,C,75,Dec26-Mar27,1,90,UO",
}


@pytest.mark.parametrize("message", ROWS)
def test_a_fault_fails_its_row(message):
    assert message in str(book(HEADER + ROWS[message]).options[0])


BOOKS = {
    "unknown column 'Multiplier'": "Multiplier\na,Buy,Brent,C,75,Q2-27,1,2",
    "'volume' and 'qty' both give the quantity": "qty\na,Buy,Brent,C,75,Q2-27,1,2",
    "the trades are in EUR, USD": "ccy\na,Buy,Brent,C,75,Q2-27,1,USD\nb,Buy,Brent,C,75,Q2-27,1,EUR",
}


@pytest.mark.parametrize("message", BOOKS)
def test_a_column_that_might_change_a_price_is_an_error(message):
    with pytest.raises(ValueError, match=message):
        book(HEADER + BOOKS[message])


def run(*arguments):
    result = CliRunner().invoke(commands, arguments, standalone_mode=False, catch_exceptions=False)
    assert result.return_value == 0, result.output
    return result.output


@pytest.mark.slow
def test_details_reach_the_results_and_group_the_totals():
    priced = book(EXPORT).price(key=KEY, atol=0.01)
    values = np.asarray(priced.price.value) * priced.quantities
    groups = priced.totals_by("portfolio")
    assert_agrees(groups.price, [values[:2].sum(), values[2:].sum()], 1e-6, within=100)
    assert priced.to_frame()["Trader"].tolist() == ["Ann", "Bo", "Ann", "Ann"]
    options = (
        "--atol",
        "0.01",
        "--group-by",
        "Portfolio",
        "--group-by",
        "trader",
        "--totals",
        "totals.csv",
    )
    assert "Hedges, Bo delta Brent" in run("book", "book.csv", "--market", "market.toml", *options)
    results, totals = (
        list(csv.DictReader(Path(x).read_text("utf-8-sig").splitlines()))
        for x in ("results.csv", "totals.csv")
    )
    assert results[1]["Trader"] == "Bo" and float(totals[1]["price"]) == approx(-5000 * 3 * 5)
    with pytest.raises(ValueError, match="--group-by is 'desk'"):
        run("book", "book.csv", "--market", "market.toml", "--group-by", "desk")


def test_a_strip_by_period():
    trade('times = "Q2-27"\nstrike = 75\nkind = "swap"\nweights = [1, 0]')
    assert "2027-05 delta Brent" in run("price", "trade.toml", "--by-period")
    found = json.loads(run("price", "trade.toml", "--by-period", "--json"))
    assert found["periods"]["names"][0] == "2027-04" and found["price"]["value"] == approx(15)
