import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import oracle
import pytest
from references import PAPER
from support import ROOT, approx, assert_agrees

import jaxasian as ja
from jaxasian._cli.run import run

pytestmark = pytest.mark.usefixtures("unoptimized")

TRADE = """format = 1
[market]
spot = [100, 90]
vol = ["30%", "20%"]
correlation = 0.4
rate = 0.03
dividend = [0.01, 0.02]
[contract]
times = [0.3, 0.7, 1.2]
strike = 95
weights = [[0.3, 0.2], [0.2, 0.1], [0.1, 0.1]]
"""
FORWARDS, COVARIANCE = oracle.moments([0.3, 0.7, 1.2])
PRICE = np.exp(-0.036) * oracle.by_quadrature(
    FORWARDS * [0.3, 0.2, 0.2, 0.1, 0.1, 0.1], COVARIANCE, 95
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    (tmp_path / "examples/trade.toml").write_text(TRADE)
    return tmp_path / "examples"


def test_the_first_command_of_the_readme():
    command = [sys.executable, "-m", "jaxasian", "price", "paper.toml", "--json"]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    price, tolerance, deltas, delta_tolerance = PAPER[0.4, 100]
    assert_agrees(ja.Estimate(**result["price"]), price, tolerance, within=1e-5)
    assert_agrees(ja.Estimate(**result["delta"]), deltas, delta_tolerance, within=1e-6)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ("--seed 3", 1e-5),
        ("--atol 2e-7", 1e-7),
        ("--rtol 2e-8", 1e-7),
        ("--method bridge --sampler lhs --points 1000", 0.05),
        ("--method lt --points 4096 --replications 16", 1e-3),
    ],
)
def test_price_options(options, error, capsys):
    assert run(["price", "trade.toml", "--json", *options.split()]) == 0
    assert_agrees(
        ja.Estimate(**json.loads(capsys.readouterr().out)["price"]), PRICE, 1e-8, within=error
    )


def test_greeks_are_labelled_by_asset_and_never_cut_to_fit(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("COLUMNS", "20")
    assert run(["price", "trade.toml", "--greeks"]) == 0
    out = capsys.readouterr().out
    assert f"{PRICE:.6f}"[:-2] in out and "S1, S2" in out and "vega" in out
    assert out.count("±") == 13 and "…" not in out


def test_a_book_with_a_bad_row(folder, capsys):
    (folder / "book.csv").write_text(
        "trade,quantity,strike,end,WTI\n=cmd(),2,80,0.25,1\nbad,1,x,1,1\n"
    )
    assert run(["book", "book.csv", "--market", "market.toml"]) == 1
    assert capsys.readouterr().err == "error: book.csv: row 3: strike: 'x' is not a number\n"
    good, bad = csv.DictReader((folder / "results.csv").read_text().splitlines())
    forward = 78.1 * np.exp((0.042 - 0.055) / 4)
    expected = np.exp(-0.042 / 4) * oracle.black(forward, 80, 0.36**2 / 4)
    assert good["trade"] == "'=cmd()" and float(good["price"]) == approx(expected, rel=1e-10)
    assert bad["price"] == "" and "row 3" in bad["error"]


@pytest.mark.slow
def test_a_book_with_tolerances(folder, capsys):
    rows = [
        "loose,80,0.1,1,9,1,,",
        "own,80,0.1,1,9,1,1e-7,",
        "never,80,0.1,1,9,1,,1e-17",
        "bad,80,0.1,1,9,1,0,",
    ]
    (folder / "book.csv").write_text(
        "\n".join(["trade,strike,start,end,count,WTI,atol,rtol", *rows])
    )
    for option, largest in ("--atol 1e-2", 5e-3), ("--rtol 1e-7", 4e-7):
        assert run(["book", "book.csv", "--market", "market.toml", *option.split()]) == 1
        loose, own, never, bad = csv.DictReader((folder / "results.csv").read_text().splitlines())
        assert float(own["price_stderr"]) < 5e-8 and float(loose["price_stderr"]) < largest
        assert float(never["price"]) == approx(float(loose["price"]), abs=1e-4)
        assert "not reached" in never["error"] and "positive tolerance" in bad["error"]
        assert capsys.readouterr().err.count("error:") == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("price absent.toml", "absent.toml: No such file"),
        ("price book.csv", "book.csv: not valid TOML"),
        ("price market.toml", "market.toml: contract: this key is missing"),
        ("price trade.toml --points 100", "points is 100"),
        ("price trade.toml --method fast", "'fast' is not one of"),
        ("price trade.toml --sampler mc", "--sampler applies to plain simulation"),
        ("price trade.toml --encoding klingon", "unknown encoding"),
        ("book book.csv --market market.toml -o fixings.csv", "this is an input file"),
        ("book book.csv --market market.toml -o absent/results.csv", "cannot be written"),
    ],
)
def test_an_error_is_one_line(command, message, capsys):
    assert run(command.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err
