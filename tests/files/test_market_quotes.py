"""Quotes that a market file names, on futures contracts and on stocks that pay cash dividends."""

import textwrap

import numpy as np
import oracle
import pytest
from click.testing import CliRunner
from scipy.special import ndtri
from support import KEY, assert_agrees

import jaxasian as ja
from jaxasian._cli.commands import commands

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

OIL = """
format = 1
valuation_date = 2026-03-16

[market]
rate = "4%"

[market.futures.Brent]
expiries = [2026-03-17, 2026-04-30, 2026-05-29]
option_expiries = [2026-03-12, 2026-04-27, 2026-05-26]
prices = { "May-26" = 82, "Jun-26" = 81, "Jul-26" = 80 }
short_vol = "45%"
"""
LIVES, PRICES = np.repeat([42, 71], 3) / 365, np.repeat([81.0, 80.0], 3)
VOLS, DELTAS = np.array([0.40, 0.36, 0.35, 0.38, 0.35, 0.34]), np.tile([0.75, 0.5, 0.25], 2)
STRIKES = PRICES * np.exp(VOLS * LIVES**0.5 * (VOLS * LIVES**0.5 / 2 - ndtri(DELTAS)))
CALLS = oracle.black(PRICES, STRIKES, VOLS**2 * LIVES) * np.exp(-0.04 * LIVES)
MONTHS, DAYS = np.repeat(["Jun-26", "Jul-26"], 3), np.repeat(["2026-04-27", "2026-05-26"], 3)


def listing(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


LAYOUTS = {
    "by contract": listing("Contract,Strike,Implied Vol", MONTHS, STRIKES, VOLS),
    "by code": listing("contract,strike,iv", np.repeat(["COM6", "CON6"], 3), STRIKES, VOLS),
    "by expiry": listing("expiry,strike,iv,forward", DAYS, STRIKES, VOLS, PRICES),
    "by both": listing("Month,Expiry,Delta,Vol", MONTHS, DAYS, ["25P", "ATM", "25C"] * 2, VOLS),
    "by price": listing("contract,strike,type,price", MONTHS, STRIKES, ["C"] * 6, CALLS),
    "two assets": listing("asset,contract,strike,iv", ["Brent"] * 6, MONTHS, STRIKES, VOLS)
    + "\nWTI,Dec-26,70,0.3",
    "structures": "Contract;ATM;25RR;25BF\nJun-26;36%;-5%;1,5%\nJUL 2026;35%;-4%;1%",
    "across": "Delta;Jun-26;Jul-26\n25P;0,40;0,38\nATM;0,36;0,35\n25C;0,35;0,34",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(name, text):
    with open(name, "w") as file:
        file.write(textwrap.dedent(text))
    return name


def read(text, market=OIL, **options):
    return ja.read_quotes(write("q.csv", text), market=write("m.toml", market), **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_quotes(layout):
    quotes = read(LAYOUTS[layout])
    order = np.lexsort((quotes.strikes, quotes.contracts))
    assert quotes.contracts[order].tolist() == [1, 1, 1, 2, 2, 2]
    assert np.allclose(quotes.strikes[order], STRIKES) and np.allclose(
        quotes.implied_vols[order], VOLS
    )


def test_a_shift_applies_to_strikes_and_prices():
    shifted = OIL.replace("= 82", "= -18").replace("= 81", "= -19").replace("= 80", "= -20")
    text = listing("contract,strike,type,price", MONTHS, STRIKES - 100, ["C"] * 6, CALLS)
    quotes = read(text, shifted + "shift = 100")
    assert np.allclose(quotes.strikes, STRIKES - 100) and np.allclose(quotes.implied_vols, VOLS)


FAULTS = {
    "row 3: the contract 'Dec-26' is not": "contract,strike,iv\nJun-26,80,0.3\nDec-26,80,0.3",
    "the contract 'Jun-27' is not on the curve": "contract,strike,iv\nJun-27,80,0.3",
    "the options on 'May-26' have expired": "contract,strike,iv\nMay-26,80,0.3",
    "the options of '2026-03-12' have expired": "expiry,strike,iv\n2026-03-12,80,0.3",
    "those on Jun-26 expire 3 days earlier": "expiry,strike,iv\n2026-04-30,80,0.3",
    "those on Jul-26 expire 29 days later": "contract,expiry,strike,iv\nJul-26,2026-04-27,80,0.3",
    "row 1: the contract 'Aug-26' is not": "delta,Jul-26,Aug-26\n25P,0.4,0.4\nATM,0.3,0.3",
    "is 70, but the price of Jun-26 is 81": "contract,strike,iv,forward\nJun-26,80,0.3,70",
    "row 2: the quote has neither": "contract,ATM,25C\n,0.3,0.3",
    "neither a contract nor an expiry": "contract,strike,iv\nJun-26,80,0.3\n,85,0.3",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_names_its_contract(message):
    with pytest.raises(ValueError, match=message):
        read(FAULTS[message])


def test_a_market_replaces_other_arguments():
    with pytest.raises(ValueError, match="spot and market cannot both be given"):
        read(LAYOUTS["by contract"], spot=80)
    with pytest.raises(ValueError, match="'Gold' is not an asset"):
        read(LAYOUTS["by contract"], asset="Gold")


def run(*arguments):
    result = CliRunner().invoke(commands, arguments, standalone_mode=False, catch_exceptions=False)
    assert result.return_value == 0, result.output
    return result.output


@slow
def test_from_quotes_to_a_stored_fit_and_its_risk(folder):
    write("q.csv", LAYOUTS["structures"])
    direct = ja.read_market(write("direct.toml", OIL + 'smile = "q.csv"')).curves[0]
    assert np.allclose(direct.implied_vol(MONTHS, STRIKES), VOLS, atol=1e-4)
    write("m.toml", stored := OIL + 'smile = "brent.toml"\n')
    output = run("fit", "q.csv", "--market", "m.toml", "-o", "brent.toml", "--plot", "fit.png")
    assert "Jul-26" in output and "[market.futures." in output and (folder / "fit.png").exists()
    assert np.array_equal(ja.read_market("m.toml").curves[0].smiles, direct.smiles)

    rolled = (
        stored.replace("2026-03-17, ", "")
        .replace("2026-03-12, ", "")
        .replace('"May-26" = 82, ', "")
    )
    assert np.array_equal(
        ja.read_market(write("r.toml", rolled)).curves[0].smiles, direct.smiles[1:]
    )
    for text, message in (
        (stored.replace("Jul", "Aug"), "no smile for 'Aug-26'"),
        (stored + "shift = 5", "shift of 0"),
    ):
        with pytest.raises(ValueError, match=message):
            ja.read_market(write("r.toml", text))

    write("book.csv", "trade,quantity,kind,strike,end\nhedge,1000,put,72,2026-04")
    write("trade.toml", stored + '[contract]\ntimes = "2026-04"\nstrike = 72\nkind = "put"')
    assert "Brent Jun-26" in run(
        "smile-risk", "book.csv", "--market", "m.toml", "-o", "book_risk.csv"
    )
    assert "Jul-26" not in run("smile-risk", "trade.toml", "-o", "trade_risk.csv")
    book, trade = (
        np.loadtxt(f"{x}_risk.csv", delimiter=",", skiprows=1, usecols=(2, 4, 6))
        for x in ("book", "trade")
    )
    assert np.allclose(book, 1000 * trade) and trade[1, 0] > 0 > trade[1, 1]


STOCK = """
format = 1
[market]
spot = 100
rate = "3%"
cash_dividends = {{ times = [0.3, 0.8, 1.3], amounts = [4, 4, 4]{} }}
smile = "{}"
"""
EXPIRIES, LEVELS = np.repeat([0.5, 1.0], 5), np.tile([75.0, 85, 95, 105, 115], 2)
SKEW = 0.25 - 0.15 * np.log(LEVELS / 95)
FORWARDS = np.exp(0.03 * EXPIRIES) * (
    100 - 4 * np.exp(-0.009) - 4 * np.exp(-0.024) * (EXPIRIES > 0.8)
)
CURRENCY = """convention = "composite"
[market.currencies.USD]
spot = 1
vol = 0
rate = "3%"
assets = ["S1"]
correlation = 0
"""


@slow
@pytest.mark.parametrize("kind", ["plain", "until expiry", "stored", "abroad"])
def test_a_market_with_cash_dividends_gives_its_quotes_back(kind):
    write("q.csv", listing("expiry,strike,iv", EXPIRIES, LEVELS, SKEW))
    text = STOCK.format(
        ", until_expiry = true" * (kind == "until expiry"),
        "s.toml" if kind == "stored" else "q.csv",
    )
    write("m.toml", text.replace('"3%"', '"9%"') + CURRENCY if kind == "abroad" else text)
    if kind == "stored":
        run("fit", "q.csv", "--spot", "100", "-o", "s.toml")
        with pytest.warns(UserWarning, match="fitted without cash dividends"):
            ja.read_market("m.toml")
        run("fit", "q.csv", "--market", "m.toml", "-o", "s.toml", "--plot", "fit.png")
    market = ja.read_market("m.toml")
    for i in 0, 3, 6, 9:
        growth = np.exp(0.06 * EXPIRIES[i] * (kind == "abroad"))
        call = ja.AsianBasket([EXPIRIES[i]], LEVELS[i] * growth)
        expected = oracle.black(FORWARDS[i], LEVELS[i], SKEW[i] ** 2 * EXPIRIES[i])
        assert_agrees(
            ja.price(call, market, key=KEY),
            expected * np.exp(-0.03 * EXPIRIES[i]),
            2e-3,
            within=3e-3,
        )


@slow
def test_a_market_stands_for_the_forwards_of_a_fit():
    cash = ja.CashDividends([0.3, 0.8, 1.3], [4, 4, 4])
    fit = ja.fit_smile(EXPIRIES, LEVELS, SKEW, ja.BlackScholes(100, 0.2, rate=0.03, dividend=cash))
    assert np.allclose(fit.forwards, FORWARDS) and abs(fit.residuals).max() < 1e-4
    assert np.allclose(fit.dividends[-1], 4 * np.exp(-0.009))
    strikes, percentages = fit.plot().axes[0].lines[0].get_data()
    assert np.allclose(np.interp(LEVELS[:5], strikes, percentages), 100 * SKEW[:5], atol=0.02)
    with pytest.raises(ValueError, match="a market of 2 assets"):
        ja.fit_smile(EXPIRIES, LEVELS, SKEW, ja.BlackScholes([100, 90], 0.2, 0.0))
