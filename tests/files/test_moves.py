"""Moves from a history of prices, and listed contracts in books."""

import datetime
import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import KEY, approx

import jaxasian as ja

pytestmark = [
    pytest.mark.usefixtures("unoptimized"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

STOCKS = """format = 1
valuation_date = 2026-03-05
[market]
spot = { Alder = 100, Birch = 50 }
vol = 0.3
correlation = 0.5
"""
OIL = """format = 1
valuation_date = 2026-03-05
[market]
rate = 0.04
[market.futures.WTI]
expiries = [2026-03-04, 2026-04-21, 2026-05-19, 2026-06-22]
option_expiries = [2026-03-01, 2026-04-16, 2026-05-14, 2026-06-16]
prices = { Apr = 81, May = 80, Jun = 79, Jul = 78 }
short_vol = 0.4
"""
DAYS = [datetime.date(2026, 3, x) for x in (2, 3, 4, 5, 6)]
ALDER, BIRCH = [80, 100, 125, 100, 1], [50, 55, 44, 55, 1]
WIDE = "Date,Alder,Birch\n" + "".join(
    f"{x},{a},{b}\n" for x, a, b in zip(DAYS, ALDER, BIRCH, strict=True)
)
MOVES = {"Alder": [0.25, 0.25, -0.2], "Birch": [0.1, -0.2, 0.25]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"stocks.toml": STOCKS, "oil.toml": OIL, "wide.csv": WIDE}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def assert_moves(found, expected=MOVES, days=DAYS[1:4]):
    assert list(found) == list(expected)
    for name, moves in expected.items():
        assert found[name] == approx(dict(zip(days, moves, strict=True)), nan_ok=True)


def of_one_asset(prices):
    rows = (f"{x},1,{price},1000\n" for x, price in zip(DAYS, prices, strict=True))
    return "Date,Open,Close,Volume\n" + "".join(rows)


def test_every_layout_of_fixings_gives_the_same_moves(folder):
    rows = zip(DAYS, ALDER, BIRCH, strict=True)
    long = "".join(
        f"{x:%d-%b-%Y};Alder;{a},0\n{x:%d-%b-%Y};Birch;{b},0\n" for x, a, b in [*rows][::-1]
    )
    (folder / "long.csv").write_text("date;ticker;close\n" + long)
    (folder / "Alder.csv").write_text(of_one_asset(ALDER))
    (folder / "birch.csv").write_text(of_one_asset(BIRCH))
    by_name = {"Birch": "birch.csv", "alder": "Alder.csv"}
    for history in "wide.csv", "long.csv", ["birch.csv", "Alder.csv"], by_name:
        assert_moves(ja.read_moves(history, "stocks.toml"))
    (folder / "stocks.toml").write_text(STOCKS + 'fixings = "wide.csv"')
    assert_moves(ja.read_moves(None, "stocks.toml"))


def test_longer_moves_and_only_the_latest():
    longer = {"Alder": [0.5625, 0], "Birch": [-0.12, 0]}
    assert_moves(ja.read_moves("wide.csv", "stocks.toml", days=2), longer, DAYS[2:4])
    latest = {name: x[1:] for name, x in MOVES.items()}
    assert_moves(ja.read_moves("wide.csv", "stocks.toml", last=2), latest, DAYS[2:4])
    with pytest.raises(ValueError, match=r"there are 4 past dates .* 251 are needed"):
        ja.read_moves("wide.csv", "stocks.toml", last=250)


def test_gaps_in_a_history_are_named(folder):
    (folder / "wide.csv").write_text(WIDE.replace(",55\n", ",#N/A\n", 1))
    with pytest.warns(UserWarning, match="1 dates of the history lack some prices"):
        found = ja.read_moves("wide.csv", "stocks.toml")
    assert_moves(found, {"Alder": [0.5625, -0.2], "Birch": [-0.12, 0.25]}, DAYS[2:4])
    (folder / "Alder.csv").write_text(of_one_asset([80, -4, 125, 100, 1]))
    with pytest.warns(UserWarning, match="no prices of 'Birch'"):
        found = ja.read_moves("Alder.csv", "stocks.toml")
    assert_moves(found, {"Alder": [-1.05, np.nan, -0.2], "Birch": [0, 0, 0]})
    (folder / "wide.csv").write_text(WIDE.replace("125", "l25"))
    with pytest.raises(ValueError, match="row 4: Alder"):
        ja.read_moves("wide.csv", "stocks.toml")
    with pytest.raises(ValueError, match="names no fixings file"):
        ja.read_moves(None, "stocks.toml")


@pytest.mark.parametrize(
    ("rows", "cause"), [("46083,80\n46084,81\n", "row 2: .*46083"), ("", r"in wti\.csv$")]
)
def test_a_history_of_a_commodity_with_no_dates_to_use_names_the_cause(folder, rows, cause):
    (folder / "wti.csv").write_text(f"Date,WTI\n{rows}")
    with pytest.raises(ValueError, match=cause):
        ja.read_moves("wti.csv", "oil.toml")


@pytest.mark.parametrize(("second", "later"), [("WTI 2", "Birch"), ("wti jun", "Alder")])
def test_a_futures_contract_takes_the_nearest_column(folder, second, later):
    (folder / "wide.csv").write_text(WIDE.replace("Alder,Birch", f"WTI,{second}"))
    columns = {"WTI Apr": "Alder", "WTI May": "Alder", "WTI Jun": "Birch", "WTI Jul": later}
    assert_moves(ja.read_moves("wide.csv", "oil.toml"), {x: MOVES[y] for x, y in columns.items()})


def book_of(folder, text):
    (folder / "book.csv").write_text(text)
    return ja.read_book("book.csv", "oil.toml")


def test_listed_contracts_are_booked_by_the_names_of_their_deltas(folder):
    trades = book_of(
        folder,
        "Deal,B/S,Qty,Contract,Product,C/P,Strike,end\n"
        "a,Buy,1000,WTI Jun,Future,,77,\n"
        "b,Sell,500,wti jul,Futures option,P,75,\n"
        "c,Buy,200,WTI Jul,,call,80,2026-06-01\n",
    )
    book = trades.price(key=KEY)
    put, call = (
        np.exp(-0.04 * days / 365) * oracle.black(78, strike, 0.16 * days / 365, kind)
        for days, strike, kind in ((103, 75, "put"), (88, 80, "call"))
    )
    assert book.total_price.value == approx(2000 - 500 * put + 200 * call)
    assert book.total_delta.to_frame().value["WTI Jun"] == approx(1000)
    assert list(trades.to_frame().end.map(str)) == ["2026-05-19", "2026-06-16", "2026-06-01"]
    assert pickle.loads(pickle.dumps(trades)).describe() == trades.describe()


def test_a_future_without_a_price_or_past_its_expiry_is_worth_nothing(folder):
    with pytest.warns(UserWarning) as caught:
        trades = book_of(folder, "trade,quantity,underlying\na,5,WTI May\nb,5,WTI Apr\n")
    first, second = (str(x.message) for x in caught)
    assert "traded today at 80" in first and "has expired, so it is worth 0" in second
    book = trades.price(key=KEY)
    assert_allclose([book.total_price.value, *book.total_delta.value], [0, 0, 5, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("WTI Jnu,future,77,,", "'WTI Jnu' is not an asset; did you mean 'WTI Jun'"),
        ("WTI Jun,,77,,", "give future, call or put"),
        ("WTI Jun,swap,77,,", "its kind is 'swap'"),
        ("WTI Jun,call,,,", "needs a strike"),
        ("WTI Jun,call,100%,,", "is a percentage"),
        ("WTI Jun,call,77,2026-04-01,2026-04-30", "start is given, but WTI Jun is a listed"),
        ("WTI Jun,call,77,,2026-06-01", "expires before the option"),
        ("WTI Jun,call,77,,2026-04-01", "nearby of 2"),
    ],
)
def test_a_bad_listed_row_is_named(folder, row, message):
    (fault,) = book_of(folder, f"trade,underlying,kind,strike,start,end\na,{row}").options
    assert isinstance(fault, ValueError) and message in str(fault) and "row 2" in str(fault)
