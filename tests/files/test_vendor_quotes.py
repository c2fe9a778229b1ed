"""Invented quotes in the layouts of vendors and desks, read against the surface that made them."""

import datetime
import warnings

import numpy as np
import openpyxl
import pytest
from chains import otm_price
from numpy.testing import assert_allclose
from scipy.special import ndtr
from smile_cases import ssvi_vol

import jaxasian as ja

TODAY, RATE, CARRY = datetime.date(2026, 3, 9), 0.05, 0.03


def options(spot=100.0, days=(32, 193), hours=0):
    """Each strike's expiry date, strike, forward, volatility, call price and put price."""
    for count in days:
        t = (count + hours / 24) / 365
        forward = spot * np.exp(CARRY * t)
        for strike in spot * np.arange(85, 116, 5) / 100:
            k = np.log(strike / forward)
            value = forward * otm_price(k, ssvi_vol(t, k) * t**0.5)
            prices = (np.exp(-RATE * t) * (value + max(x * (forward - strike), 0)) for x in (1, -1))
            yield (
                TODAY + datetime.timedelta(count),
                round(strike, 6),
                forward,
                ssvi_vol(t, k),
                *prices,
            )


def by_side(**arguments):
    for day, strike, forward, vol, call, put in options(**arguments):
        yield day, strike, forward, vol, "Call", call
        yield day, strike, forward, vol, "Put", put


@pytest.fixture
def read(tmp_path):
    def reader(*lines, warns=False, **arguments):
        (tmp_path / "quotes.csv").write_text("\n".join(lines))
        with warnings.catch_warnings(action="always" if warns else "error"):
            return ja.read_quotes(tmp_path / "quotes.csv", **arguments)

    return reader


def assert_on_surface(quotes, spot=100.0, days=(32, 193), hours=0, count=14):
    assert len(quotes.strikes) == count
    assert_allclose(np.unique(quotes.expiries), (np.array(days) + hours / 24) / 365, rtol=1e-9)
    assert_allclose(quotes.forwards, spot * np.exp(CARRY * quotes.expiries), rtol=1e-6)
    assert_allclose(np.unique(quotes.strikes), spot * np.arange(85, 116, 5) / 100)
    k = np.log(quotes.strikes / quotes.forwards)
    assert_allclose(quotes.implied_vols, ssvi_vol(quotes.expiries, k), atol=1e-5)


def test_calls_and_puts_side_by_side_under_a_title(read):
    def side(day, strike, letter, price, vol):
        name = f"ABC{day:%y%m%d}{letter}{round(strike * 1000):08}"
        return f"{name},9.9,0.1,{price - 0.01},{price + 0.01},8,{vol},0.5,0.01,115"

    half = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
    quotes = read(
        "\nABC Corporation,Last: 100.2,Change:  4.96",
        '"Date: March 9, 2026 at 9:30 PM EST",Bid: 100.1,Ask: 100.3,"Volume: 265,377,359"',
        f"Expiration Date,Calls,{half},Strike,Puts,{half}",
        *(
            f"{d:%a %b %d %Y},{side(d, k, 'C', call, v)},{k},{side(d, k, 'P', put, v)}"
            for d, k, _, v, call, put in options()
        ),
    )
    assert_on_surface(quotes)
    assert "parity" in quotes.notes[0] and "American" in quotes.notes[-1]
    deviations, k = (
        quotes.implied_vols * quotes.expiries**0.5,
        np.log(quotes.strikes / quotes.forwards),
    )
    slopes = (otm_price(k, deviations + 1e-6) - otm_price(k, deviations)) / 1e-6
    vegas = slopes * quotes.forwards * quotes.expiries**0.5 * np.exp(-RATE * quotes.expiries)
    assert_allclose(quotes.spreads, 0.02 / vegas, rtol=0.02)


def test_volatilities_on_a_wrong_forward_give_way_to_prices(read):
    lines = [
        ",ticker,expiration,timeToMaturity,strike,optionType,lastPrice,bid,ask,openInterest,"
        "impliedVolatility,inTheMoney,spotPrice,interestRate"
    ]
    for name, spot in ("ABC", 100.0), ("^XYZ", 20.0):
        lines += [
            f"0,{name},{d},{(d - TODAY).days / 365},{k},{side},9,{x - 1e-3},{x + 1e-3},7,"
            f"{v + 0.02 * (side == 'Call')},True,{spot},5.0"
            for d, k, _, v, side, x in by_side(spot=spot)
        ]
    assert_on_surface(read(*lines, asset="xyz"), spot=20.0)
    with pytest.raises(ValueError, match=r"several assets, in the column 'ticker'.* ABC, \^XYZ"):
        read(*lines)


@pytest.mark.parametrize("now", ["2026-03-09", "2026-03-09 06:00", "2026-03-09T07:00+01:00"])
def test_marks_in_percent_with_a_time_of_day_and_prices_in_coins(read, now):
    hours = 8 if len(now) == 10 else 2
    lines = [
        "instrument_name,currency,expiration_timestamp,expiration,creation_timestamp,spot_ref,"
        "mark_price,underlying_price,mark_iv,bid_iv,ask_iv,volume_usd,delta"
    ]
    for d, k, f, v, side, x in by_side(spot=60000.0, hours=hours):
        stamp = datetime.datetime.combine(d, datetime.time(8), datetime.UTC)
        lines.append(
            f"BTC-{d:%d%b%y}-{k:.0f}-{side[0]},BTC,{stamp.timestamp() * 1000:.0f},{stamp},"
            f"1771910221000,60001,{x / f},{f},{100 * v},{100 * v - 1},{100 * v + 1},0,0.5"
        )
    quotes = read(*lines, valuation_date=now)
    assert_on_surface(quotes, spot=60000.0, hours=hours)
    assert_allclose(quotes.spreads, 0.02)


def test_bid_and_ask_volatilities_under_the_names_of_contracts(read):
    quotes = read(
        "symbol,bid_price_usd,ask_price_usd,bid_iv,ask_iv,total traded volume",
        *(
            f"ETH-{d:%d%b%y}-{k:.0f}-{side[0]},{x - 0.1},{x + 0.1},{100 * v - 2},{100 * v + 2},0"
            for d, k, _, v, side, x in by_side(spot=2000.0)
        ),
        valuation_date=TODAY,
    )
    assert_on_surface(quotes, spot=2000.0)


@pytest.mark.parametrize("priced", [True, False])
def test_strikes_in_thousandths_on_one_of_several_days(read, priced):
    lines = [
        "secid,date,exdate,cp_flag,strike_price,impl_volatility" + ",best_bid,best_offer" * priced
    ]
    for today in "20260309", "20260310":
        lines += [
            f"108105,{today},{d:%Y%m%d},{side[0]},{k * 1000:.0f},{v}" + f",{x},{x}" * priced
            for d, k, _, v, side, x in by_side()
        ]
    given = {} if priced else {"spot": 100, "carry": CARRY}
    assert_on_surface(read(*lines, valuation_date=TODAY, **given), count=14 if priced else 28)
    assert_on_surface(read(*lines[:29], **given), count=14 if priced else 28)
    with pytest.raises(ValueError, match=r"of 2 days.* 'date'"):
        read(*lines, **given)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("expiry,strike,call,put", "{0},{1},{4},{5}"),
        ("Expiry,Put Bid,Put Ask,Strike,Call Bid,Call Ask", "{0},{5},{5},{1},{4},{4}"),
        (",Puts,,Calls\nExpiry,Mid,Strike,Mid", "{0},{5},{1},{4}"),
        ("First expiry,\nExpiry:,2026-04-10\nexpiry,strike,forward,iv", "{0},{1},{2},{3}"),
        ("expiry,strike,call,put,Vol,forward_price", "{0},{1},{4},{5},12,-99.99"),
        ("Exp Date,Fwd,Symbol,K,Vol (%)", "{0:%d%b%y},{2},ABC,{1},{3:.8%}"),
    ],
)
def test_other_lists(read, header, row):
    assert_on_surface(read(header, *(row.format(*x) for x in options()), valuation_date=TODAY))


def test_prices_out_of_the_money_alone_need_a_rate(read, tmp_path):
    lines = ["days,strike,type,price"]
    lines += [
        f"{(d - TODAY).days},{k},{side},{x}"
        for d, k, f, _, side, x in by_side()
        if (side == "Put") == (k < f)
    ]
    assert "discounted at 3.00%" in read(*lines, spot=100, carry=CARRY).notes[0]
    assert_on_surface(read(*lines, spot=100, carry=CARRY, rate=RATE))


def test_a_stale_price_does_not_move_the_forward(read):
    rows = [f"{d},{k},{call + 3 * (k == 105)},{put}" for d, k, _, _, call, put in options()]
    quotes = read("expiry,strike,call,put", *rows, valuation_date=TODAY)
    assert_allclose(quotes.forwards, 100 * np.exp(CARRY * quotes.expiries), rtol=1e-8)


def deltas_of(quotes):
    deviations = quotes.implied_vols * np.sqrt(quotes.expiries)
    return ndtr(np.log(quotes.forwards / quotes.strikes) / deviations + deviations / 2)


@pytest.mark.parametrize(
    "text",
    [
        "expiry,delta,vol\n6M,-0.25,0.125\n6M,0.5,0.1\n6M,0.25,0.105",
        "expiry,delta,type,vol\n0.5,25,P,12.5\n0.5,50,C,10\n0.5,25,C,10.5",
        "tenor,delta,vol\n6m,25DP,12.5%\n6m,ATM,10%\n6m,25D Call,10.5%",
        "Tenor,25P,ATM,25C\n6M,12.5,10,10.5",
        "Tenor,ATM,25D RR,25D BF\n6M,10,-2,1.5\n1Y,10,,\n2Y,10,,",
        "expiry;atm;rr25;bf25\n0,5;0,1;-0,02;0,015",
        "delta,6 months\n-25,12.5\n50,10\n25,10.5",
    ],
)
def test_deltas_and_structures(read, text):
    quotes = read(text, spot=1.1, carry=0.02)
    order = np.argsort(np.where(quotes.expiries == 0.5, quotes.strikes, np.inf))[:3]
    assert_allclose(quotes.implied_vols[order], [0.125, 0.1, 0.105])
    assert_allclose(deltas_of(quotes)[order], [0.75, 0.5, 0.25])
    assert_allclose(quotes.forwards[order], 1.1 * np.exp(0.01))


@pytest.mark.parametrize(
    "text",
    [
        "expiry,45,50,55\n0.25,0.3,0.2,\n1,0.28,0.22,0.21",
        ",45,50,55\n3M,30,20,-\n1Y,28,22,21",
        "Strike \\ Expiry,3M,12M\n45,30%,28%\n50,20%,22%\n55,,21%",
        ",3M,1Y\n90%,30%,28%\nATM,20%,22%\n110%,,21%",
        "Tenor/Moneyness,90,100,110\n3M,0.3,0.2,\n1Y,0.28,0.22,0.21",
        "expiry,moneyness,iv\n3M,0.9,0.3\n3M,1,0.2\n1Y,0.9,0.28\n1Y,1,0.22\n1Y,1.1,0.21\nNote",
    ],
)
def test_matrices_and_moneyness(read, text):
    found = sorted(zip(*read(text, spot=50, carry=0.04)[:3], strict=True))
    expected = [(0.25, 45, 0.3), (0.25, 50, 0.2), (1, 45, 0.28), (1, 50, 0.22), (1, 55, 0.21)]
    assert_allclose(found, expected)


def test_a_matrix_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Vols"],
        ["Expiry", "Forward", 90, 100.5],
        [datetime.date(2027, 3, 9), 102, 0.3, 0.2],
    ):
        book.active.append(row)
    book.save(tmp_path / "vols.xlsx")
    quotes = ja.read_quotes(tmp_path / "vols.xlsx", valuation_date=TODAY)
    assert_allclose(quotes, [[1, 1], [90, 100.5], [0.3, 0.2], [102, 102], [1, 1]])


@pytest.mark.parametrize(
    ("expiry", "days"),
    [
        ("ON", 1),
        ("2W", 14),
        ("1M", 28),
        ("1Y6M", 546),
        ("13MAR26", 41),
        ("Fri Mar 13 2026", 41),
        ("2026-03-13 00:00:00", 41),
        ("2026-01-31 18:00", 0.75),
    ],
)
def test_expiries(read, expiry, days):
    quotes = read("expiry,strike,iv", f"{expiry},90,0.2", spot=100, valuation_date="2026-01-31")
    assert_allclose(quotes.expiries * 365, days)


def test_one_index_under_two_roots_with_errors_and_a_total(read):
    rows = "SPX,1,90,call.,0.2", "SPXW,1,95,PUT,0.3", "SPX,1,99,C,#DIV/0!", "Total,,284,,0.5"
    with pytest.warns(UserWarning, match="skipped 1 of 3"):
        quotes = read("root,expiry,strike,type,iv", *rows, spot=100, warns=True)
    assert quotes.implied_vols.tolist() == [0.2, 0.3]


def test_unusable_rows_are_skipped_and_counted(read):
    rows = (
        "1,90,0.2",
        "1,95,",
        "1,100,0",
        "0,100,0.2",
        "1,,0.2",
        "1,105,n/a",
        "1,110,0.3",
        "1,99,25",
    )
    with pytest.warns(UserWarning, match=r"skipped 6 of 8 quotes: 1 like row 5 \(expiry"):
        quotes = read("expiry,strike,iv", *rows, spot=100, warns=True)
    assert quotes.strikes.tolist() == [90, 110] and sum(quotes.skipped.values()) == 6
    assert quotes._replace(weights=2 * quotes.weights).skipped == quotes.skipped


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [("Colour", "7", "'Colour' is ignored"), ("Style", "American", "taken as European")],
)
def test_warnings(read, column, cell, message):
    with pytest.warns(UserWarning, match=message):
        read(f"expiry,strike,iv,{column}", f"1,90,0.2,{cell}", spot=100, warns=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,strike,iv,Fwd Pts\n1,90,0.2,35", "'Fwd Pts' is not understood"),
        ("expiry,spot_delta,strike,iv\n1,0.3,90,0.2", "'spot_delta' is not understood"),
        ("expiry,strike,iv,Firm" + "\n1,90,0.2,A\n1,90,0.4,B" * 2, "'Firm' is not understood"),
        ("expiry,strike,iv,Symbol\n1,90,0.2,A\n1,90,0.4,B", "several assets"),
        ("expiry,strike,iv,Fwd\n1,90,0.2,100\n1,45,0.4,50", "cannot be one asset's"),
        ("expiry,strike,iv\n1,90,4.5\n1,95,4.2\n1,99,4.1", "it is 4.5: .* 20%"),
        ("expiry,strike,iv\n1,0.9,0.2\n1,1,0.2", "one unit"),
        ("expiry,moneyness,iv\n1,-0.1,0.2", "log_moneyness"),
        ("expiry,strike,bid,ask\n1,90,3,4", "'type'"),
        ("expiry,strike,call,put\n1,90,0.3,0.3\n1,99,0.2,0.2", "defy put-call parity"),
        ("expiry,ATM,25RR\n1,0.1,0.01", "'25RR' needs .* a butterfly"),
        (",1,2\n3,0.2,0.2", "which way the expiries run"),
        ("strike,3M,6M\nforward,101,102\n90,0.2,0.2", "row 'forward' is not understood"),
        ("expiry,maturity,strike,iv\n1,2,90,0.2", "2 columns could each be the expiry"),
        ('expiry,strike,iv\n1,"1,500",20%', "could have a decimal mark"),
    ],
)
def test_an_ambiguous_file_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"quotes.csv: .*{message}"):
        read(text, spot=100)
