"""Every command in float32, which a device without float64 gets by default."""

import csv
import json
import shutil

import jax
import numpy as np
import oracle
import pytest
from support import ROOT, approx, assert_agrees, assert_same

import jaxasian as ja
from jaxasian._cli.run import run

pytestmark = pytest.mark.usefixtures("unoptimized")

TRADE = """format = 1
[market]
spot = 100
vol = 0.3
[contract]
times = [1]
strike = 100
average = "geometric"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    (tmp_path / "examples/trade.toml").write_text(TRADE)
    return tmp_path / "examples"


def price(capsys, *options):
    assert run(["price", "trade.toml", "--json", *options]) == 0
    return ja.Estimate(**json.loads(capsys.readouterr().out)["price"])


@pytest.mark.parametrize(
    ("float64_device", "options", "wide"),
    [
        (True, [], True),
        (True, ["--float32"], False),
        (False, [], False),
        (False, ["--float64"], True),
    ],
)
def test_the_option_or_else_the_device_decides(float64_device, options, wide, capsys, monkeypatch):
    monkeypatch.setattr("jaxasian._base.devices.has_float64", lambda: float64_device)
    with jax.enable_x64(not wide):
        found = price(capsys, *options)
        assert jax.config.jax_enable_x64 == (not wide)
    assert (float(np.float32(found.value)) != found.value) == wide
    assert_agrees(found, oracle.black(100, 100, 0.09), 1e-13, within=1e-11 if wide else 1e-3)


def test_a_refused_option_leaves_the_precision_alone():
    assert run(["price", "trade.toml", "--float32", "--points", "0"]) == 2
    assert jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_large_seed_draws_the_same_paths_in_both_precisions(capsys):
    options = ["--method", "cholesky", "--sampler", "mc", "--points", "64", "--seed"]
    narrow, wide, other = (
        price(capsys, precision, *options, str(seed)).value
        for precision, seed in [("--float32", 2**62), ("--float64", 2**62), ("--float32", 0)]
    )
    assert narrow == approx(wide, rel=1e-5) and abs(narrow - other) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "book book.csv --market market.toml --greeks",
        "ladder book.csv --market market.toml",
        "smile-risk oil/book.csv --market oil/market.toml",
    ],
)
def test_a_file_of_results_agrees_with_that_of_float64(command, folder):
    found = []
    for precision in "--float32", "--float64":
        assert run([*command.split(), precision, "-o", "out.csv"]) == 0
        rows = list(csv.DictReader((folder / "out.csv").read_text().splitlines()))
        names = [x.removesuffix("_stderr") for x in rows[0] if x.endswith("_stderr")]
        columns = [[[row[x + end] for x in names] for row in rows] for end in ("", "_stderr")]
        found.append(ja.Estimate(*np.array(columns, float)))
    assert found[0].value.size > 3 and np.array_equal(np.float32(found[0].value), found[0].value)
    assert_same(*found)


@pytest.mark.slow
def test_a_check_agrees_and_a_fit_gives_back_its_quotes(folder):
    assert run(["check", "seasoned.toml", "--float32"]) == 0
    setting = {"spot": 100, "carry": 0.03, "valuation_date": "2026-03-16"}
    options = [f"--{name.replace('_', '-')}={value}" for name, value in setting.items()]
    assert run(["fit", "desk/quotes.csv", *options, "--float32"]) == 0
    (folder / "fitted.toml").write_text('format = 1\n[market]\nspot = 100\nsmile = "smile.toml"\n')
    expiries, strikes, vols, forwards, _ = ja.read_quotes("desk/quotes.csv", **setting)
    (smile,) = jax.tree.leaves(
        ja.read_market("fitted.toml").smile, is_leaf=lambda x: isinstance(x, ja.SplineSmile)
    )
    assert abs(smile.implied_vol(expiries, np.log(strikes / forwards)) - vols).max() < 2e-4
