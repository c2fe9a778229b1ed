"""The commands for a desk's risk and smiles, with each of their options."""

import csv
import warnings

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import approx

import jaxasian as ja
from jaxasian._base.pytree import evolve
from jaxasian._cli.run import run

pytestmark = pytest.mark.usefixtures("unoptimized")

MARKET = """format = 1
[market]
spot = { Brent = 80, WTI = 70, Gasoil = 100 }
vol = 0.3
correlation = 0.5
"""
BOOK = "trade,quantity,average,strike,end,WTI\ncall,-10,geometric,70,1,1\nbad,1,,x,1,1\n"
QUOTES = "asset,expiry,strike,iv\n" + "".join(
    f"{name},2027-03-16,{strike},{vol + 0.1 * (100 - strike) / 100}\n"
    for name, vol in [("Ærø", 0.2), ("B", 0.4)]
    for strike in (80, 100, 120)
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"market.toml": MARKET, "book.csv": BOOK, "quotes.csv": QUOTES}.items():
        (tmp_path / name).write_text(text, "utf-8")
    return tmp_path


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_every_greek_of_a_book(folder, capsys):
    assert run(["book", "book.csv", "--market", "market.toml", "--greeks"]) == 1
    good, bad = rows_of(folder / "results.csv")
    density = norm.pdf(0.15)
    expected = {"vega_WTI": 70 * density, "gamma_WTI": density / 21, "vega_Brent": 0}
    expected |= {"theta": -10.5 * density, "rho": 70 * norm.cdf(-0.15), "delta_WTI": norm.cdf(0.15)}
    assert {name: float(good[name]) for name in expected} == approx(expected, rel=1e-10)
    assert "vega_WTI_stderr" in good and bad["vega_WTI"] == "" and "row 3" in bad["error"]
    out = capsys.readouterr().out
    assert f"{-700 * density:.4f}" in out and "Brent" not in out and "1 of 2 trades failed" in out


def test_a_ladder(folder, capsys):
    options = "--spot-moves=-10%,0.25 --vol-moves 0,2% -o ladder.csv --plot ladder.png"
    assert run(["ladder", "book.csv", "--market", "market.toml", *options.split()]) == 1
    rows = np.array([list(row.values()) for row in rows_of(folder / "ladder.csv")], float)
    assert_allclose(rows[:, :2], [[-0.1, 0], [-0.1, 0.02], [0.25, 0], [0.25, 0.02]])
    moved = [oracle.black(70 * (1 + x), 70, (0.3 + y) ** 2) for x, y in rows[:, :2]]
    assert_allclose(rows[:, 2], -10 * (np.array(moved) - oracle.black(70, 70, 0.09)), rtol=1e-10)
    out, err = capsys.readouterr()
    assert "+25%" in out and "row 3: strike" in err
    assert (folder / "ladder.png").stat().st_size > 10_000


FIT = "fit quotes.csv --spot 100 --valuation-date 2026-03-16 --asset B"


@pytest.mark.slow
def test_a_stored_fit_is_the_smile_of_its_quotes(folder, capsys):
    options = "--carry 3% --day-count Business/252 --holidays NYSE --holidays 2026-03-17"
    (folder / "quotes.csv").write_text(QUOTES, "cp850")
    assert run(f"{FIT} {options} --encoding cp850 --plot fit.png".split()) == 0
    assert 'B = "smile.toml"' in capsys.readouterr().out and (folder / "fit.png").exists()
    smiles = []
    for source in ("smile.toml", "quotes.csv"):
        top = 'valuation_date = 2026-03-16\nday_count = "Business/252"\n'
        top += 'holidays = ["NYSE", 2026-03-17]\nformat = 1\n'
        market = f'[market]\nspot.B = 100\nrate = "4%"\ndividend = "1%"\nsmile.B = "{source}"'
        (folder / "market.toml").write_text(top + market)
        smiles += ja.read_market("market.toml", encoding="cp850").smile
    stored, fitted = smiles
    assert_allclose(stored.coefficients, fitted.coefficients, atol=1e-8)
    assert_allclose(stored.expiries, [250 / 252])
    assert_allclose(stored.implied_vol(250 / 252, np.log(0.8) - 0.03 * 250 / 252), 0.42, atol=3e-4)


@pytest.mark.slow
def test_a_fit_that_does_not_converge_writes_no_smile(folder, monkeypatch, capsys):
    fit = ja.SmileQuotes.fit
    monkeypatch.setattr(ja.SmileQuotes, "fit", lambda x: evolve(fit(x), converged=False))
    assert run(f"{FIT} -o b.toml".split()) == 1
    assert "did not converge" in capsys.readouterr().err and not (folder / "b.toml").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit quotes.csv --spot 100", "on several assets"),
        ("fit quotes.csv --asset B", "'forward' is missing"),
        ("fit quotes.csv --asset B --spot 100", "valuation_date"),
        (f"{FIT} -o smile.csv", "ends in .toml"),
        (f"{FIT} --plot quotes.csv", "this is an input file"),
        (f"{FIT} --day-count 30/360", "day_count"),
        ("book book.csv --market market.toml -o results.xlsx", "the results are CSV"),
        ("ladder book.csv --market market.toml --spot-moves=-20,20", "give 0.05 for 5%"),
        ("ladder book.csv --market market.toml --vol-moves up", "'up' is not a number"),
        ("ladder book.csv --market market.toml -o book.csv", "this is an input file"),
    ],
)
def test_an_error_is_one_line(command, message, capsys):
    assert run(command.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err


@pytest.mark.slow
@pytest.mark.essential
def test_a_vendors_prices_give_one_smile_by_command_and_by_market_file(folder, capsys):
    """Puts and calls out of the money at a volatility of 30%, which expire in 30 hours."""
    t, lines = 1.25 / 365, ["Symbol,Expiration,Strike,Type,Bid,Ask"]
    for strike in range(97, 104):
        call = oracle.black(100 * np.exp(0.5 * t), strike, 0.09 * t)
        price = np.exp(-0.5 * t) * (call - (strike <= 100) * (100 * np.exp(0.5 * t) - strike))
        side = "P" if strike <= 100 else "C"
        lines.append(f"B,2026-03-17 16:00,{strike},{side},{price * 0.999},{price * 1.001}")
    (folder / "chain.csv").write_text("\n".join([*lines, "B,2026-03-17 16:00,120,C,0,0.01"]))
    options = ["--spot", "100", "--carry", "50%", "--rate", "50%"]
    assert run(["fit", "chain.csv", *options, "--valuation-date", "2026-03-16 10:00"]) == 0
    out, err = capsys.readouterr()
    assert "taken as European" in out and "skipped 1 of 8 quotes" in err
    for source in ("smile.toml", "chain.csv"):
        market = f'[market]\nspot.B = 100\nrate = "50%"\nsmile = "{source}"'
        (folder / "b.toml").write_text(
            f"format = 1\nvaluation_date = 2026-03-16T10:00:00\n{market}"
        )
        with warnings.catch_warnings(action="ignore"):
            (smile,) = ja.read_market("b.toml").smile
        assert_allclose(smile.expiries, [t])
        assert_allclose(smile.local_vol(t, [-0.02, 0, 0.02]), 0.3, atol=2e-4)
