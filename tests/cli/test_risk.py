"""The commands of a desk's morning, with each of their options."""

import csv

import numpy as np
import pytest
from day_cases import black
from numpy.testing import assert_allclose
from support import approx

from jaxasian._cli.run import run

pytestmark = pytest.mark.usefixtures("unoptimized")

MARKET = """format = 1
valuation_date = {date}
day_count = "{day_count}"
[market]
spot = {{ Brent = 80, WTI = {spot} }}
vol = {vol}
correlation = 0.5
fixings = "prices.csv"
"""
HEADER = "trade,quantity,kind,average,strike,end,WTI\n"
CALL = "=call,-10,call,geometric,70,2027-03-06,1\n"
PRICES = {"03-02": 64, "03-03": 80, "03-04": 72, "03-05": 63, "03-06": 70, "03-09": 74, "03-10": 71}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_markets(tmp_path, "Act/365F")
    rows = "".join(f"2026-{day},80,{price}\n" for day, price in PRICES.items())
    (tmp_path / "prices.csv").write_text("date,Brent,WTI\n" + rows)
    (tmp_path / "book.csv").write_text(HEADER + CALL)
    return tmp_path


def write_markets(folder, day_count):
    for name, date, spot, vol in ("friday", "03-06", 70, 0.3), ("tuesday", "03-10", 71, 0.31):
        text = MARKET.format(date=f"2026-{date}", spot=spot, vol=vol, day_count=day_count)
        (folder / f"{name}.toml").write_text(text)


def columns_of(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def profits(spot_moves, vol_moves=0.0):
    moved = black(70 * (1 + np.array(spot_moves)), 70, 0.3 + np.array(vol_moves), 1, rate=0)[0]
    return -10 * (moved - black(70, 70, 0.3, 1, rate=0)[0])


def command(line):
    return run([x.replace("~", " ") for x in line.split()])


SCENARIOS = "scenarios book.csv --market friday.toml -o out.csv"


def test_the_markets_own_fixings_are_the_history(folder, capsys):
    assert command(f"{SCENARIOS} --level 75% --plot out.png") == 0
    columns, expected = columns_of(folder / "out.csv"), profits([0.25, -0.1, -0.125, 1 / 9])
    assert columns["scenario"] == ("2026-03-03", "2026-03-04", "2026-03-05", "2026-03-06")
    assert_allclose(np.array(columns["profit"], float), expected)
    level = capsys.readouterr().out.splitlines()[1].split()
    assert [float(level[1]), float(level[4])] == approx([-expected[3], -expected[0]], 1e-6)
    assert (folder / "out.png").stat().st_size > 5000


def test_a_history_over_several_days(folder):
    (folder / "prices.csv").rename(folder / "history.csv")
    (folder / "prices.csv").write_text("date,Brent,WTI\n")
    assert command(f"{SCENARIOS} --history history.csv --days 2 --last 1") == 0
    assert_allclose(np.array(columns_of(folder / "out.csv")["profit"], float), profits([-1 / 36]))


def test_a_table_of_moves_with_one_that_is_impossible(folder, capsys):
    rows = "Crash;-30%;;10%;\n=Rally;5%;20%;;-2%\nNegative;;-120%;;\nBase;;;;\n"
    (folder / "moves.csv").write_text("Stress test\n\nScenario;Spot;WTI;Vol;WTI vol\n" + rows)
    assert command(f"{SCENARIOS} --moves moves.csv") == 1
    columns = columns_of(folder / "out.csv")
    assert columns["scenario"][1] == "'=Rally" and columns["profit"][2] == ""
    found = np.array(columns["profit"])[[0, 1, 3]].astype(float)
    assert_allclose(found, profits([-0.3, 0.2, 0], [0.1, -0.02, 0]), atol=1e-12)
    assert "scenario Negative: a move of -120% takes WTI below" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("scenario,WTI,Bernt\na,1%,1%", "", "unknown column 'Bernt'; did you mean 'Brent'"),
        ("scenario,WTI,wti\na,1%,1%", "", "appears twice"),
        ("scenario,WTI\na,1%\na,2%", "", "row 3: the scenario 'a' appears twice"),
        ("scenario,WTI\na,down", "", "row 2"),
        ("scenario,WTI\na,15", "", "give 0.05 for 5%"),
        ("scenario,WTI", "", "no scenario"),
        ("scenario,WTI\na,1%", "--days 2", "takes the place of"),
        ("scenario,WTI\na,1%", "--level 99", "not a probability"),
        ("scenario,WTI\na,1%", "-o moves.csv", "this is an input file"),
    ],
)
def test_bad_moves_are_named(folder, capsys, table, options, message):
    (folder / "moves.csv").write_text(table)
    assert command(f"{SCENARIOS} --moves moves.csv {options}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("day_count", ["Act/365F", "Business/252"])
def test_a_weekend_with_a_payment_and_a_new_trade(folder, capsys, day_count):
    write_markets(folder, day_count)
    monday = "monday,2,call,geometric,69,2026-03-09,1\n"
    call = CALL.replace("03-06", "03-05")
    (folder / "book.csv").write_text(HEADER + call + monday)
    (folder / "later.csv").write_text(HEADER + "new,3,forward,,61,2026-06-01,1\n" + monday + call)
    line = "explain book.csv later.csv --before friday.toml --after tuesday.toml"
    assert command(f"{line} -o out.csv --plot out.png") == 0
    columns = columns_of(folder / "out.csv")
    assert columns["trade"] == ("'=call", "monday", "new")
    parts = {
        name: np.array(columns[name], float) for name in ("fixings", "cash", "trades", "total")
    }
    assert_allclose([*parts.values()][:3], [[0, 8, 0], [0, -10, 0], [0, 0, 30]], atol=1e-10)
    lives = (364 / 365, 360 / 365) if day_count == "Act/365F" else (260 / 252, 258 / 252)
    change = black(71, 70, 0.31, lives[1], rate=0)[0] - black(70, 70, 0.3, lives[0], rate=0)[0]
    assert parts["total"][0] == approx(-10 * change)
    assert "is unexplained" in capsys.readouterr().out and (folder / "out.png").exists()


def test_days_in_the_wrong_order_and_a_bad_row_are_named(folder, capsys):
    assert command("explain book.csv --before tuesday.toml --after friday.toml") == 2
    assert "2026-03-10, which is later than after" in capsys.readouterr().err
    (folder / "book.csv").write_text(HEADER + CALL + "bad,1,call,,x,2027-03-06,1\n")
    assert command("explain book.csv --before friday.toml --after tuesday.toml") == 1
    assert "trade bad: book.csv: row 3: strike" in capsys.readouterr().err


def test_a_hedge_by_name_and_from_a_file(folder, capsys):
    (folder / "listed.csv").write_text(HEADER + "put,7,put,geometric,70,2027-03-06,1\n")
    line = "hedge book.csv --market friday.toml --with WTI"
    assert command(f"{line} --instruments listed.csv -o out.csv --plot out.png") == 0
    columns = columns_of(folder / "out.csv")
    assert columns["instrument"] == ("WTI", "put") and (folder / "out.png").exists()
    assert_allclose(np.array(columns["quantity"], float), [10, 10])
    assert command(f"{line} --with WTI") == 0
    out, err = capsys.readouterr()
    assert "cannot span the risk, and leave 'vega WTI'" in out and "only repeats" in out and not err
    assert command("hedge book.csv --market friday.toml") == 2
