"""A file of quotes must agree with itself, and the user can always say how to read it."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from quote_files import STRIKES, assert_flat, both_sides, out_of_the_money, price, read, write
from smile_cases import ssvi_vol
from support import approx

import jaxasian as ja
from jaxasian._cli.commands import commands

TODAY = {"valuation_date": "2026-03-02"}
LIFE = 60 / 365


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("given", [{"spot": 200}, {}])
def test_strikes_in_thousandths_with_one_pair(given):
    options = [(200.0, "P"), *out_of_the_money()]
    rows = [(0.25, 1000 * k, side, price(k, side, rate=0.03)) for k, side in options]
    quotes = read("expiry,strike,type,price", rows, rate=0.03, **given)
    assert_flat(quotes)
    assert_allclose(np.sort(quotes.strikes), STRIKES)


@pytest.mark.parametrize("scale", [1, 100])
def test_bids_and_asks_that_are_volatilities_beside_a_price(scale):
    rows = [(0.25, k, 0.249 * scale, 0.251 * scale, 200, price(k, "C")) for k in STRIKES]
    assert_flat(quotes := read("Expiry,Strike,Bid,Ask,Fwd,CallMid", rows))
    assert_allclose(quotes.spreads, 0.002)


def test_volatilities_for_fewer_days_give_way_only_where_they_miss_the_prices():
    rows = []
    for days in 9, 700:
        for k, side in out_of_the_money():
            mid = price(k, side, (days - 2) / 365)
            rows.append((days, k, side, 0.99 * mid, 1.01 * mid, 0.25))
    quotes = read("days,strike,type,bid,ask,iv", rows, spot=200, rate=0)
    assert_allclose(quotes.implied_vols, np.repeat([0.25 * (7 / 9) ** 0.5, 0.25], len(STRIKES)))
    assert "at 1 of 2 expiries" in quotes.notes[0]


def test_a_wrong_day_shows_in_the_prices():
    rows = [("2026-05-01", k, side, price(k, side, LIFE), 0.25) for k, side in both_sides()]
    with pytest.warns(UserWarning, match="the prices give 2 times .* check the valuation_date"):
        read("expiry,strike,type,price,iv", rows, valuation_date="2026-04-16", warns=True)


@pytest.mark.parametrize("more", ["", ",mid_price"])
def test_prices_in_coins_out_of_the_money(more):
    rows = []
    for k, side in out_of_the_money(300 * STRIKES, 60000):
        mark = price(k, side, LIFE, 60000, 0.5) / 60000
        rows.append([f"BTC-1MAY26-{k:.0f}-{side}", mark, 60000, *[1.01 * mark] * bool(more)])
    assert_flat(
        read(f"instrument_name,mark_price,underlying_price{more}", rows, **TODAY), 60000, 0.5
    )


@pytest.mark.parametrize("forward", [0.7, 1.1, 3.0])
def test_small_prices_on_a_small_forward_stay_money(forward):
    strikes = forward * STRIKES / 200
    vols = 0.25 + 0.5 * abs(np.log(strikes / forward))
    options = zip(out_of_the_money(strikes, forward), vols, strict=True)
    rows = [(0.25, k, side, price(k, side, 0.25, forward, vol)) for (k, side), vol in options]
    assert_flat(read("expiry,strike,type,price", rows, spot=forward, rate=0), forward, vols)


def random_chain(rng):
    """A header, rows and arguments with ticks, spreads and stale prices, and the true surface."""
    spot, vol, rate = np.exp(rng.uniform(-1, 9)), rng.uniform(0.08, 0.9), rng.uniform(0, 0.08)
    tick = 10 ** np.floor(np.log10(spot * vol) - rng.uniform(2.5, 4))
    surface = {"vol": vol, "rho": rng.uniform(-0.8, 0.3), "eta": rng.uniform(0.2, 1)}
    both, quoted, with_vols, with_forwards = rng.random(4) < 0.5
    rows, grid = [], np.linspace(-1, 1, rng.choice([3, 7, 15, 41])) * rng.uniform(0.7, 4)
    for life in rng.choice([0.01, 0.05, 0.25, 1, 2], rng.integers(1, 4), replace=False):
        forward = spot * np.exp(rate * life)
        strikes = forward * np.exp(grid * vol * life**0.5 + 1e-3)
        for k, side in both_sides(strikes) if both else out_of_the_money(strikes, forward):
            own = ssvi_vol(life, np.log(k / forward), **surface)
            mid = price(k, side, life, forward, own * (1 + 0.1 * (rng.random() < 0.03)), rate)
            half = tick + 0.01 * mid
            mid += rng.uniform(-0.5, 0.5) * half * quoted
            prices = tick * np.round(np.array([mid - half, mid + half] if quoted else [mid]) / tick)
            cells = [f"{x:.10g}" for x in np.maximum(prices, 0)]
            rows.append(
                (life, k, side, *cells, *[own] * int(with_vols), *[forward] * int(with_forwards))
            )
    header = "expiry,strike,type," + ("bid,ask" if quoted else "settle")
    header += ",iv" * int(with_vols) + ",forward" * int(with_forwards)
    return header, rows, {"spot": spot, "carry": rate, "rate": rng.choice([rate, None])}, surface


@pytest.mark.parametrize("seed", range(4))
def test_ordinary_chains_keep_the_usual_reading(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        header, rows, given, surface = random_chain(rng)
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", ".*skipped")
            quotes = ja.read_quotes(write(header, rows), **given)
        assert not any(x in " ".join(quotes.notes) for x in ("thousandths", "of the asset"))
        k = np.log(quotes.strikes / given["spot"]) - given["carry"] * quotes.expiries
        misses = quotes.implied_vols / ssvi_vol(quotes.expiries, k, **surface) - 1
        assert np.median(abs(misses)) < 0.03


FUTURES = """format = 1
valuation_date = 2026-03-02
[market]
rate = 0.045
[market.futures.Oil]
expiries = [1, 2]
prices = { Mar-27 = 200, Mar-28 = 200 }
short_vol = 0.3
"""


@pytest.mark.parametrize("rate", [0, 0.045])
def test_parity_shows_whether_prices_are_discounted(rate):
    Path("market.toml").write_text(FUTURES)
    rows = [
        (month, k, side, round(price(k, side, life, rate=rate), 2))
        for month, life in (("Mar-27", 1), ("Mar-28", 2))
        for k, side in both_sides()
    ]
    quotes = read("contract,strike,type,settle", rows, market="market.toml")
    assert_flat(quotes, within=1e-4)
    assert 8e-5 < np.median(quotes.spreads) < 2e-4  # That is a cent over the vega.
    assert ("Prices are not discounted." in quotes.notes) == (rate == 0)


def test_a_rate_that_parity_defies_gets_a_warning():
    rows = [(2, k, side, price(k, side, 2, rate=0.07)) for k, side in both_sides(2 * STRIKES - 200)]
    with pytest.warns(UserWarning, match=r"defy the rate that is given, and fit one of 7\.00%"):
        read("expiry,strike,type,price", rows, rate=0.02, warns=True)


def test_calls_at_their_intrinsic_value_do_not_contradict_a_volatility():
    rows = [(0.01, k, "C", round(price(k, "C", 0.01), 2), 0.25) for k in range(100, 211, 10)]
    assert_flat(read("expiry,strike,type,price,iv", rows, spot=200))


def test_parity_overrules_a_forward_that_is_a_little_stale():
    rows = [(0.25, k, side, price(k, side), 202) for k, side in both_sides()]
    assert_flat(read("expiry,strike,type,price,forward", rows))


@pytest.mark.parametrize(
    ("column", "usual", "adjusted"),
    [("ss_flag", 0, 1), ("root", "XYZ", "XYZ1"), ("contract_size", 100, 105)],
)
def test_an_adjusted_series_is_skipped_and_counted(column, usual, adjusted):
    rows = [(0.25, k, side, price(k, side), usual) for k, side in both_sides()]
    rows += [(0.25, k, side, price(k, side, forward=210), adjusted) for k, side in both_sides()[4:]]
    with pytest.warns(UserWarning, match="adjusted for a corporate action"):
        quotes = read(f"expiry,strike,type,price,{column}", rows, warns=True)
    assert_flat(quotes)
    assert list(quotes.skipped.values()) == [14]


def test_an_adjusted_root_in_a_name_can_also_be_asked_for():
    rows = [
        (f"{root}260501{side}{1000 * k:08.0f}", price(k, side, LIFE, forward))
        for root, forward in (("XYZ", 200), ("XYZ1", 210))
        for k, side in both_sides()
    ]
    assert_flat(read("symbol,price", rows, asset="XYZ1", **TODAY), 210)
    with pytest.warns(UserWarning, match="adjusted"):
        assert_flat(read("symbol,price", rows, asset="XYZ", warns=True, **TODAY))


def test_the_time_of_expiry():
    table = "instrument_name,mark_iv,underlying_price", [("BTC-12MAR26-60000-C", "50%", 60000)]
    now = {"valuation_date": "2026-03-11 20:00+00:00"}
    with pytest.warns(UserWarning, match="their time of day matters.* give expiry_time"):
        assert read(*table, warns=True, **now).expiries * 365 == approx(1)
    for time in "08:00 UTC", "09:00+01:00", "3:00 AM EST", datetime.time(8):
        assert read(*table, expiry_time=time, **now).expiries * 365 == approx(0.5)


def test_deltas_are_forward_deltas_and_say_so():
    assert "forward deltas" in read("Tenor,25P,ATM,25C", [("1Y", 12, 10, 11)], spot=150).notes[0]


def side_by_side():
    for k in STRIKES:
        call, put = (f"{x - 0.05:.4f},{x + 0.05:.4f}" for x in (price(k, y, LIFE) for y in "CP"))
        yield "", '"1,20,500"', "-", 25.0, 9.9, 75, call, k, 75, put, 9.9, 25.0, "-", 7, ""


NSE = "CALLS,,PUTS\n,OI,CHNG IN OI,IV,LTP,BID QTY,BID,ASK,STRIKE,BID QTY,BID,ASK,LTP,IV,CHNG,OI,"


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("option-chain-ED-FIR-01-May-2026.csv", {}),
        ("fir-exp-2026-05-01-saved-2026-03-02.csv", {}),
        ("fir-exp-2026-05-01-saved-2026-03-03.csv", {}),
        ("fir-2026-03-02.csv", {"expiry": datetime.date(2026, 5, 1)}),
        ("fir.csv", {"expiry": LIFE}),
    ],
)
def test_one_expiry_that_no_column_gives(name, given):
    assert_flat(quotes := read(NSE, side_by_side(), name, **TODAY, **given))
    assert_allclose(quotes.expiries, LIFE)


def test_sides_that_are_swapped_are_named_and_a_title_above_an_empty_column_does_no_harm():
    with pytest.raises(ValueError, match="defy put-call parity: check which side is which"):
        read(NSE.replace("CALLS,,PUTS", "PUTS,,CALLS"), side_by_side(), expiry=LIFE)
    assert_flat(read(f"Saved by Ann\n{NSE}", side_by_side(), expiry=LIFE))


def test_a_daily_report_with_futures_among_the_options():
    rows = [("FUTIDX", "FIR", "01-May-2026", 0, "XX", 200, 200, 9, "02-MAR-2026", "")]
    for k, side in both_sides():
        prices = 1.0, price(k, side, LIFE)
        rows.append(("OPTIDX", "FIR", "01-May-2026", k, f"{side}E", *prices, 9, "02-MAR-2026", ""))
    header = "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,CLOSE,SETTLE_PR,CONTRACTS,TIMESTAMP,"
    assert_flat(read(header, rows))


def test_an_exchanges_settlements_run_past_the_curve():
    Path("market.toml").write_text(FUTURES)
    rows = [
        (
            3,
            float(year),
            side,
            k,
            f"XOH{year % 100} {side}{k:.0f}00",
            "Oil Option",
            price(k, side, year - 2026),
            1,
            "03/02/2026",
        )
        for year in (2027, 2028, 2029)
        for k, side in both_sides()
    ]
    header = (
        "CONTRACT MONTH,CONTRACT YEAR,PUT/CALL,STRIKE,CONTRACT,PRODUCT DESCRIPTION,SETTLE,"
        "PRIOR SETTLE,TRADEDATE"
    )
    with pytest.warns(UserWarning, match="skipped 18 of .* '3-2029' is not on the curve"):
        assert_flat(read(header, rows, market="market.toml", warns=True))
    with pytest.raises(ValueError, match="several futures contracts: give a market"):
        read(header, rows, expiry=1, **TODAY)


def test_a_matrix_with_tenors_dates_and_forwards_on_three_sheets():
    book = openpyxl.Workbook()
    for title, move in ("Mid", 0), ("Bid", -0.5), ("Ask", 0.5):
        sheet = book.create_sheet(title)
        sheet.append(
            ["Act Date", "Spot", "Expiry", "Exp Date", "Risk Free", "ImplFwd", "90%", "100%"]
        )
        sheet.append(["2026-03-02", 200, "2M", "2026-05-01", 4.1, 201.5, 27 + move, 25 + move])
        sheet.append([None, None, "1Y", "2027-03-02", 3.9, 207, 26 + move, 24 + move])
    book.save("vols.xlsx")
    quotes = ja.read_quotes("vols.xlsx")
    expected = [LIFE, 1] * 2, [180, 180, 200, 200], [0.27, 0.26, 0.25, 0.24], [201.5, 207] * 2
    assert_allclose(quotes[:4], expected)
    assert_allclose(quotes.spreads, 0.01)


@pytest.mark.parametrize(
    ("today", "expiry", "given", "days"),
    [
        ("17/3/26", "15/5/26", {}, 59),
        ("3/17/26", "5/15/26", {}, 59),
        ("03/02/2026", "05/01/2026", TODAY, 60),
    ],
)
def test_the_order_of_dates_is_the_one_that_makes_sense(today, expiry, given, days):
    quotes = read("date,expiry,strike,iv", [(today, expiry, 200, 0.25)], spot=200, **given)
    assert quotes.expiries * 365 == approx(days)


def test_units_in_headings_are_used():
    quotes = read("expiry,Strike (%),iv,spot,Rate (%)", [(1, 90, 0.2, 200, 0.25)])
    assert_allclose([quotes.strikes, quotes.forwards], [[180], [200 * np.exp(0.0025)]])


CHAIN = [(0.25, k, side, price(k, side)) for k, side in both_sides()]
REFUSED = {
    r"'iv' are far from .* 'price'.* columns=\{'price': None\}": (
        "expiry,strike,type,price,iv",
        [(0.25, k, side, 0.001, 0.25) for k, side in out_of_the_money()[3:6]],
    ),
    r"'price' lies outside 'bid' and 'ask'": (
        "expiry,strike,type,price,bid,ask",
        [(*x, 2 * x[3], 2.1 * x[3]) for x in CHAIN],
    ),
    r"'Fwd' is 180, but by put-call parity .* give 200": (
        "expiry,strike,type,price,Fwd",
        [(*x, 180) for x in CHAIN],
    ),
    r"'Skew' is not understood.* columns=\{'Skew': None\}": (
        "expiry,strike,iv,Skew",
        [(1, 200, 0.2, 1)],
    ),
    r"'Premium %' is not understood": ("expiry,strike,type,Premium %", [(1, 200, "C", 5.2)]),
    "'Premium-adjusted spot deltas' names other deltas": (
        "Premium-adjusted spot deltas\nTenor,25P,ATM,25C",
        [("1Y", 12, 10, 11)],
    ),
    "the header has 4 cells, but every row has 3": ("expiry,strike,Ratio,iv", [(1, 200, 0.2)] * 2),
    "'expiry' is missing: .* expiry=": ("strike,iv", [(200, 0.2)]),
    "or give it as the valuation_date": (
        "date,expiry,strike,iv",
        [("03/02/2026", "05/06/2026", 200, 0.2)],
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_columns_and_the_remedy(message):
    with pytest.raises(ValueError, match=message):
        read(*REFUSED[message], spot=200)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"columns": {"iv": "sigmas"}}, "columns has the name 'sigmas'"),
        ({"columns": {"vega": None}}, "columns names 'vega', which the file lacks"),
        ({"columns": ["iv"]}, "give a dictionary"),
        ({"expiry": 1}, "expiry is given, but so is the column 'expiry'"),
        ({"expiry_time": "noon"}, "expiry_time is 'noon'"),
        ({"american": "yes"}, "give True or False"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read("expiry,strike,iv", [(1, 200, 0.2)], spot=200, **given)


FOREIGN = "Basis,Rang,Vola", [(k, 1, 0.25) for k in (198, 200, 202)]
NAMES = {"Basis": "strike", "Vola": "implied_vol", "Rang": None}


def test_the_user_can_name_any_column_or_one_that_has_no_cells():
    assert_flat(read(*FOREIGN, columns=NAMES, expiry="3M", spot=200))
    assert_flat(read(FOREIGN[0], [(200, 0.25)] * 2, columns=NAMES, expiry="3M", spot=200))


@pytest.mark.slow
@pytest.mark.essential
@pytest.mark.usefixtures("unoptimized")
def test_the_command_and_a_market_file_take_the_same():
    given = ["--columns", "Basis=strike,Vola=iv,Rang=", "--expiry", "2026-03-03", "--spot", "200"]
    given += ["--valuation-date", "2026-03-02 20:00", "--expiry-time", "08:00", "--american"]
    result = CliRunner().invoke(commands, ["fit", write(*FOREIGN), *given], standalone_mode=False)
    assert result.return_value == 0, result.output
    top = "format = 1\nvaluation_date = 2026-03-02T20:00:00\n[market]\nspot = 200\n"
    Path("stored.toml").write_text(top + 'smile = "smile.toml"')
    Path("direct.toml").write_text(
        top + '[market.smile]\nfile = "quotes.csv"\nexpiry = 2026-03-03\nexpiry_time = 08:00:00\n'
        'american = true\ncolumns = { Basis = "strike", Vola = "iv", Rang = false }'
    )
    stored, direct = (ja.read_market(x).smile[0] for x in ("stored.toml", "direct.toml"))
    assert_allclose([stored.expiries, direct.expiries], 0.5 / 365)
    assert_allclose(stored.coefficients, direct.coefficients)
