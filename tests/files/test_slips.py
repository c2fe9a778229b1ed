"""Files that could be misread give the right result, or a message that names the cause."""

import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, ROOT, approx

import jaxasian as ja

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]

TOP = "format = 1\nvaluation_date = 2026-03-16\n"
PLAIN = "[market]\nspot = 100\nvol = 0.2\n"
PAIR = "[market]\nspot = { A = 100, B = 100 }\ncorrelation = 0\n"
CALL = "[contract]\ntimes = [1]\nstrike = 100\n"
OIL = "[market.futures.Oil]\nexpiries = [0.5, 1]\nprices = [80, 70]\nshort_vol = 0.4\n"
BRAZIL = 'format = 1\nday_count = "Business/252"\nholidays = "BVMF"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    return tmp_path / "examples"


@pytest.fixture
def trade(folder):
    def read(text, top=TOP):
        (folder / "trade.toml").write_text(top + text)
        return ja.read_trade("trade.toml")

    return read


@pytest.fixture
def book(folder):
    def read(*lines):
        (folder / "own.csv").write_text("\n".join(lines))
        return ja.read_book("own.csv", "market.toml")

    return read


def value(trade):
    return float(ja.price(*trade, key=KEY).value)


def test_a_table_with_a_list_for_each_asset_is_not_transposed(trade):
    vol = 'vol = { times = [0.5, 1], implied_vols = { A = ["20%", "20%"], B = ["40%", "40%"] } }\n'
    dividend = "dividend = { times = [0.5, 1], values = { B = [0.1, 0.2] } }\n"
    found = trade(PAIR + vol + dividend + CALL + 'weights = { A = 1 }\naverage = "geometric"')
    assert value(found) == approx(7.965567, abs=1e-6)
    assert_array_equal(found.market.dividend.values, [[0, 0.1], [0, 0.2]])
    terms = "[contract]\ntimes = [0.5, 1]\nstrike = 900\nweights = { A = [1, 2], B = [3, 4] }"
    assert_array_equal(trade(PAIR + "vol = 0.2\n" + terms).option.weights, [[1, 3], [2, 4]])


@pytest.mark.parametrize(("expiry", "fixing", "front"), [(21, 22, 70), (21, 21, 80), (22, 21, 80)])
def test_the_front_contract_goes_by_dates(trade, x64, expiry, fixing, front):
    curve = OIL.replace("0.5, 1", f"2026-04-{expiry}, 2026-05-20")  # The 21st is a holiday.
    terms = f"[contract]\ntimes = [2026-04-{fixing}]\nstrike = 0"
    found = trade(curve + terms, BRAZIL + "valuation_date = 2026-03-16\n")
    assert value(found) == approx(front, rel=1e-5)


@pytest.mark.parametrize(("day", "forward"), [(16, 95), (15, 95), (14, 100)])
def test_a_dividend_is_paid_by_its_date(trade, day, forward):
    cash = f"cash_dividends = {{ times = [2026-03-{day}], amounts = [5] }}\n"
    terms = "[contract]\ntimes = [2026-06-01]\nstrike = 0"
    saturday = BRAZIL + "valuation_date = 2026-03-14\n"
    assert value(trade(PLAIN + cash + terms, saturday)) == approx(forward)


def test_dividends_until_expiry(trade):
    cash = "cash_dividends = { times = [2], amounts = [5], until_expiry = true }\n"
    assert value(trade(PLAIN + cash + CALL)) == approx(7.965567, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "rate = 4.2\n" + CALL, "for 4.2% give 0.042"),
        (PLAIN + "dividend = 1.8\n" + CALL, "for 1.8% give 0.018"),
        (PLAIN + "rate = { times = [1, 2], values = [3, 4] }\n" + CALL, "rate is 3.5"),
        (OIL.replace("0.4", "45") + CALL, "short_vol is 45"),
        (OIL.replace("0.5, 1", "30, 60") + CALL, "if that is days"),
        (OIL + "long_vol = 0.2\n" + CALL, "no effect while mean_reversion is 0"),
        ("[market]\nspot = 100\nsmile = { vol = 32, rho = 0, eta = 0 }\n" + CALL, "vol is 32"),
        (PLAIN + CALL.replace("1]", "2026-06-30]") + "payment = 5", "counts years from today"),
        (PLAIN + CALL.replace("1]", "2062-06-30]"), "check the year"),
        (PLAIN + CALL.replace("1]", "90]"), "write days as a date"),
        (PLAIN + CALL.replace("100", "10000"), "check the units"),
    ],
)
def test_a_likely_slip_gets_a_warning(trade, text, message):
    with pytest.warns(UserWarning, match=message):
        trade(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + CALL.replace("100", '"100%"'), "strike is 100%.* give the strike as a price"),
        (PLAIN + CALL.replace("1]", "2926-06-30]"), "2926-06-30 .* check the year"),
        (OIL.replace("[80, 70]", "{ Jul = 60, Jun = 70 }") + CALL, "'Jul' before 'Jun'"),
        (OIL.replace("[80, 70]", "{ CLZ6 = 60, CLN6 = 70 }") + CALL, "'CLZ6' before 'CLN6'"),
        (OIL.replace("[80, 70]", "{ CL2 = 60, CL1 = 70 }") + CALL, "'CL2' before 'CL1'"),
    ],
)
def test_a_certain_slip_is_refused(trade, text, message):
    with pytest.raises(ValueError, match=message):
        trade(text)


def test_what_only_resembles_a_slip_is_read_in_silence(trade):
    performance = trade(PLAIN + CALL.replace("100", '"95%"') + "weights = [0.01]")
    assert performance.option.strike == 0.95
    new_year = trade(OIL.replace("[80, 70]", "{ Dec = 60, Jun = 70 }") + CALL)
    assert_array_equal(new_year.market.spots, [60, 70])
    trade(PLAIN + "forwards = { times = [0.1, 0.2], values = [80, 110] }\n" + CALL)


def test_a_past_fixing_of_zero_gets_a_warning(trade, folder):
    (folder / "past.csv").write_text("date,S1\n2026-03-13,0")
    with pytest.warns(UserWarning, match="fixing of S1 on 2026-03-13 is 0"):
        trade(PLAIN + 'fixings = "past.csv"\n' + CALL.replace("[1]", "[2026-03-13, 2026-03-20]"))


def test_a_point_between_tabs_gets_a_warning(book):
    with pytest.warns(UserWarning, match="10.000 is read as 10"):
        book("trade\tquantity\tstrike\tend\tWTI", "a\t10.000\t80\t2026-06-30\t1")


def test_an_empty_cell_that_would_change_the_trade_fails_it(book):
    rows = "a,put,,2026-06,80,1", "b,,,2026-06,80,1", "c,put,weekly,2026-06-30,80,1"
    good, kind, start = book("trade,kind,frequency,end,strike,WTI", *rows).options
    assert good.kind == "put" and "kind: the cell is empty" in str(kind)
    assert "frequency is given, but start is empty" in str(start)


@pytest.mark.parametrize("index", ["", "Unnamed: 0", "index"])
@pytest.mark.parametrize("month", ["Jun-26", "jun 2026", "June '26"])
def test_an_index_a_total_and_a_month_by_name(book, index, month):
    clean = book("trade,quantity,strike,end,WTI", "a,5,80,2026-06,1")
    found = book(f"{index},trade,quantity,strike,end,WTI", f"0,a,5,80,{month},1", "1,Total,5,,,")
    assert found.options.names == ("a",) and found.quantities == [5]
    jax.tree.map(assert_array_equal, found.options[0], clean.options[0])


def test_a_trade_that_has_been_paid_is_worth_nothing(book):
    with pytest.warns(UserWarning, match="row 2: .* so it is worth 0"):
        trades = book("trade,strike,end,WTI", "old,10,2025-06,1")
    priced = trades.price(key=KEY, atol=1)
    assert not priced.errors and priced.total_price.value == 0
    assert not np.any(priced.total_delta.value)


def test_a_row_of_a_book_is_what_the_constructor_makes(book, x64):
    header = "trade,kind,strike,end,payment,WTI"
    rows = "a,put,80,0.5,0.6,1", "b,putt,80,0.5,0.6,1", "c,put,80,0.5,0.4,1"
    option, kind, payment = book(header, *rows).options
    made = ja.AsianBasket([0.5], 80, weights=[0, 1, 0], kind="put", payment_time=0.6)
    assert jax.tree.structure(option) == jax.tree.structure(made)
    for ours, theirs in zip(*map(jax.tree.leaves, (option, made)), strict=True):
        assert isinstance(ours, jax.Array) and jax.typeof(ours) == jax.typeof(theirs)
        assert_allclose(ours, theirs)
    assert "kind is 'putt'" in str(kind) and "at or after the last fixing" in str(payment)
