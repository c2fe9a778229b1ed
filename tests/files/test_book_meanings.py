"""A book's volumes, units, settlement and barrier dates are used as written, or refused."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from barrier_oracle import knock_out
from click.testing import CliRunner
from support import KEY, ROOT, approx, assert_agrees, blocks

import jaxasian as ja
from jaxasian._cli.commands import commands

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]
MARKET = "format = 1\nvaluation_date = 2026-11-16\n[market]\nspot = { Oil = 82 }\nvol = 0.35\n"
SWAP = {"Product": "Swap", "Fixed Price": 80}
YEAR = {"Start Date": "2027-01-01", "End Date": "2027-12-31"}
MONTHS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("market.toml").write_text(MARKET)


def book(*rows, **arguments):
    lines = [["Trade", *rows[0]], *([f"T{i}", *row.values()] for i, row in enumerate(rows))]
    Path("book.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    return ja.read_book("book.csv", "market.toml", **arguments)


def volumes(trades):
    """The units that each payment of the first trade is on."""
    return [trades.quantities[0] * float(number) for number, _ in trades.options[0].leaves()]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (YEAR | {"Monthly Volume": 1000}, [1000] * 12),
        ({"Start": "Jan-27", "End": "Dec-27", "Volume per month": 1000}, [1000] * 12),
        (YEAR | {"Volume (bbl/month)": 1000, "Settlement": "quarterly"}, [3000] * 4),
        (YEAR | {"MonthlyVolume": 1000, "Settlement": "once"}, [12000]),
        ({"Tenor": "Cal-27", "Annual Volume": 1200}, [100] * 12),
        ({"Tenor": "Cal-27", "Quarterly Volume": 300}, [100] * 12),
        ({"Start": "2027-01-15", "End": "2027-02-14", "Monthly Volume": 5}, [5]),
        (YEAR | {"Daily Volume": 1}, MONTHS),
        ({"Tenor": "Cal-27", "Volume (bpd)": 1}, MONTHS),
        ({"Tenor": "Cal-27", "Volume": 1, "UoM": "bbl/d"}, MONTHS),
        ({"Tenor": "Cal-27", "Volume": 1, "Total Volume": 365}, MONTHS),
        (YEAR | {"Volume": 1000, "Total Volume": 12000}, [1000] * 12),
        ({"Tenor": "Q1-27", "Volume": 30, "Total Volume": 30}, [10] * 3),
        ({"Tenor": "Q1-27", "Volume": 10, "Notional ($)": 2400}, [10] * 3),
        ({"Tenor": "Q1-27", "Total Volume (bbl)": 30, "Notional (USD)": 2400}, [10] * 3),
    ],
)
def test_a_volume_is_for_the_time_that_the_book_says(row, expected):
    trades = book(SWAP | row)
    assert volumes(trades) == approx(expected)
    assert trades.summaries[0].total_volume == approx(sum(expected))


def test_a_years_swap_is_worth_its_twelve_months():
    assert_agrees(
        book(SWAP | YEAR | {"Monthly Volume": 1000}).price(key=KEY).total_price, 24000, 1e-6
    )


def test_a_strip_is_monthly_and_a_swap_that_does_not_say_gets_a_warning():
    assert len(volumes(book({"Product": "Asian Strip", "C/P": "C", "Strike": 80} | YEAR))) == 12
    for row in SWAP, {"Kind": "Cap", "Strike": 80}:
        with pytest.warns(UserWarning, match="lasts several months, and is read as one average"):
            assert volumes(book(row | YEAR)) == [1]
        assert volumes(book(row | YEAR | {"Settlement": "once"})) == [1]
    assert volumes(book({"Kind": "Call", "Strike": 80} | YEAR)) == [1]
    term = 'times = { start = 2027-01-01, end = 2027-12-31 }\nstrike = 80\nkind = "swap"'
    Path("trade.toml").write_text(f"{MARKET}[contract]\n{term}")
    with pytest.warns(UserWarning, match="this swap lasts several months"):
        ja.read_trade("trade.toml")


DOWN = {"strike": 80, "end": "2027-06-30", "barrier": 75, "barrier_kind": "DO"}


@pytest.mark.parametrize(
    ("row", "first", "last"),
    [
        ({"barrier_frequency": "daily"}, "2026-11-16", "2027-06-30"),
        ({"barrier_start": "2027-04-01"}, "2027-04-01", "2027-06-30"),
        ({"barrier_start": "Jan-27", "barrier_end": "Feb-27"}, "2027-01-01", "2027-02-26"),
        ({"start": "2027-06-01", "barrier_start": "2026-12-01"}, "2026-12-01", "2027-06-30"),
        ({"start": "2027-06-01", "barrier_frequency": "daily"}, "2027-06-01", "2027-06-30"),
    ],
)
def test_when_a_barrier_is_watched(row, first, last):
    trades, days = book(DOWN | row), ja.business_days(first, last)
    np.testing.assert_allclose(trades.options[0].times, ja.year_fractions(days, "2026-11-16"))
    assert trades.summaries[0][6:9] == (len(days), days[0].item(), days[-1].item())


@pytest.mark.slow
def test_a_european_barrier_that_is_watched_daily():
    trades = book(DOWN | {"barrier_frequency": "daily"})
    expected = knock_out(82, 0.35, 0, np.asarray(trades.options[0].times[1:]), 75, False, 80)
    assert_agrees(trades.price(key=KEY).price, expected, 0.01, within=0.02)


@pytest.mark.parametrize(("heading", "cell"), [("Strike %", 100), ("Strike (%)", "100%")])
def test_a_strike_in_percent_is_a_share_of_todays_price(heading, cell):
    with pytest.warns(UserWarning, match="% of today's price"):
        trades = book({heading: cell, "Tenor": "Mar-27", "Barrier %": 150, "Barrier Type": "UO"})
    assert (trades.options[0].option.strike, trades.options[0].level) == (82, 123)


MARCH = {"Strike": 80, "Tenor": "Mar-27"}
ROWS = {
    "adds up to 12,000 for each period": {
        "Strike": 80,
        "Tenor": "Cal-27",
        "Volume": 1000,
        "Total Volume": 300000,
    },
    "adds up to 31 for each day": MARCH | {"Daily Volume": 1, "Total Volume": 1},
    "rebate is 2%": DOWN | {"rebate": "2%"},
    "'$8200000' is an amount of money": MARCH | {"Notional": "$8200000"},
    "Oil: '$5' is an amount of money": MARCH | {"Oil": "$5"},
    "too small to be one": {"Strike %": 1.0, "Tenor": "Mar-27"},
    "the average has begun": {"Strike %": 100, "Tenor": "Nov-26"},
    "'gal' is not the unit in the headings": {
        "Strike ($/bbl)": 80,
        "Tenor": "Mar-27",
        "Unit": "gal",
    },
    "end: the cell is empty": {"Counterparty": "Total", "Strike": 80, "Tenor": ""},
    "but barrier is empty": MARCH | {"barrier_start": "2027-01-01"},
}


@pytest.mark.parametrize("message", ROWS)
def test_what_cannot_be_used_fails_its_row(message):
    assert message in str(book(ROWS[message]).options[0])


BOOKS = {
    r"'Notional \(\$\)' is an amount of money": [MARCH | {"Notional ($)": 8200000}],
    r"the unit of 'Rebate %' cannot be used": [DOWN | {"Rebate %": 2}],
    "Oil is in gal, but in row 2 it is in bbl": [MARCH | {"UoM": x} for x in ("Barrels", "gal")],
    "are in different units": [{"Strike ($/gal)": 2, "Tenor": "Mar-27", "Volume (bbl)": 1}],
    r"the trades are in \$, €": [{"Strike": x, "Tenor": "Mar-27"} for x in ("$80", "€80")],
    r"unknown column \"Volume \('000\)\"": [MARCH | {"Volume ('000)": 1}],
    r"leave it out with columns=\{'Mood': None\}": [MARCH | {"Mood": 1}],
}


@pytest.mark.parametrize("message", BOOKS)
def test_a_unit_that_cannot_be_used_is_refused(message):
    with pytest.raises(ValueError, match=message):
        book(*BOOKS[message])


def test_totals_are_still_no_trades():
    Path("book.csv").write_text(
        "Trade,Portfolio,Strike,Tenor,Volume\nA,Oil,80,Mar-27,1\n,Oil Total,,,1\nTotal,,80,,1"
    )
    assert ja.read_book("book.csv", "market.toml").options.names == ("A",)


FOREIGN = {"Basispreis": 80, "Laufzeit": "Q1-27", "Menge": 7, "Laune": "gut"}


def test_the_user_can_name_the_columns():
    names = {"basispreis": "strike", "Laufzeit": "Tenor", "Menge": "Monthly Volume", "Laune": None}
    assert volumes(book(FOREIGN, columns=names)) == [7] * 3
    with pytest.raises(ValueError, match=r"columns names 'mange'.* did you mean 'Menge'"):
        book(FOREIGN, columns=names | {"Mange": None})
    with pytest.raises(ValueError, match=r"no header row .* columns="):
        book(FOREIGN)


def test_the_command_shows_how_each_row_was_read():
    names = {"Basispreis": "strike", "Laufzeit": "Tenor", "Menge": "Daily Volume", "Laune": None}
    frame = book(FOREIGN, FOREIGN | {"Laufzeit": "soon"}, columns=names).to_frame()
    first = datetime.date(2027, 1, 1)
    assert frame.loc["T0", ["periods", "start", "fixings", "total_volume"]].tolist() == [
        3,
        first,
        64,
        630,
    ]
    given = ["--columns", "Basispreis=strike,Laufzeit=Tenor", "--columns", "Menge=Daily Volume"]
    given += ["book.csv", "--market", "market.toml", "--columns", "Laune=", "--describe"]
    result = CliRunner().invoke(commands, ["book", *given], standalone_mode=False)
    assert result.return_value == 1 and "row 3: period: 'soon'" in result.stderr
    assert result.stdout.split("\n")[1].split() == [
        "T0",
        "call",
        "80",
        "3",
        "2027-01-01",
        "2027-03-31",
        "64",
        "630",
    ]
    assert not Path("results.csv").exists()


def test_the_manuals_brent_swap_takes_the_next_contract_on_the_last_trading_day():
    (curve,) = [x for x in blocks(ROOT / "docs/files.md", "toml") if "futures.Brent" in x]
    top = 'format = 1\nvaluation_date = 2026-03-16\nholidays = "ICE"\n'
    Path("trade.toml").write_text(
        f'{top}{curve}[contract]\ntimes = "2026-04"\nstrike = 0\nkind = "swap"'
    )
    assert_agrees(ja.price(*ja.read_trade("trade.toml"), key=KEY), (20 * 81.9 + 81.3) / 21, 1e-9)


def test_a_history_in_dollars():
    days = "02/27/2026,$53.00", "02/26/2026,$52.00", '02/25/2026,"$1,051.00"'
    Path("prices.csv").write_text("\n".join(["Date,Close/Last", *days]))
    Path("trade.toml").write_text(
        MARKET.replace("2026-11-16", "2026-03-02") + 'fixings = "prices.csv"\n[contract]\n'
        "times = { start = 2026-02-25, end = 2026-02-27 }\npayment = 2026-03-06\nstrike = 50"
    )
    assert ja.read_trade("trade.toml").option.fixings.ravel().tolist() == [1051, 52, 53]
