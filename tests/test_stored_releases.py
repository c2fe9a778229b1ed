"""What each release from 0.2 on has stored still opens, and gives the results that it gave then."""

import csv
import gzip
import json
import shlex

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored import cases_0_2, cases_0_3, cases_0_4
from support import ROOT, approx, assert_same

import jaxasian as ja
from jaxasian._cli.run import run

STORED = ROOT / "tests/stored"
RELEASES = {"release_0_2": cases_0_2, "release_0_3": cases_0_3, "release_0_4": cases_0_4}
TRADES = [f"{release}/{name}" for release, cases in RELEASES.items() for name in cases.TRADES]
PROGRAMS = [(release, name) for release in list(RELEASES)[1:] for name in RELEASES[release].CASES]


def stored_export(name):
    return jax.export.deserialize(bytearray(gzip.decompress((STORED / name).read_bytes())))


def as_estimate(field):
    return ja.Estimate(*np.array([field["value"], field["stderr"]]))


def rows_of(path):
    return list(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize("name", TRADES)
def test_a_trade_file_opens(name):
    market = ja.read_trade(STORED / f"{name}.toml").market
    assert list(market.names) == json.loads((STORED / f"{name}.json").read_text())["assets"]


@pytest.mark.parametrize("name", ["quotes.csv", "desk.xlsx#Quotes"])
def test_quotes_open_and_are_given_back_by_the_stored_smile(name):
    expiries, strikes, vols, forwards, weights = ja.read_quotes(
        STORED / "release_0_2" / name, spot=100, carry=0.03, valuation_date="2026-03-16"
    )
    smile = ja.read_market(STORED / "release_0_2/smiles.toml").smile[0]
    assert weights.tolist() == [1] * 38
    assert_allclose(smile.implied_vol(expiries, np.log(strikes / forwards)), vols, atol=1.5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRADES)
def test_a_trade_file_gives_the_stored_result(name, capsys):
    assert run(["price", str(STORED / f"{name}.toml"), "--json"]) == 0
    now, then = map(json.loads, (capsys.readouterr().out, (STORED / f"{name}.json").read_text()))
    assert list(now) == list(then)
    for field in ("price", "delta"):
        assert list(now[field]) == list(then[field])
        assert_same(*(as_estimate(x[field]) for x in (now, then)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "book", ["release_0_2/desk.xlsx#Book", *(f"{x}/book.csv" for x in RELEASES)]
)
def test_a_book_gives_the_stored_results(book, tmp_path):
    folder = (STORED / book).parent
    files = STORED / book, "--market", folder / "market.toml", "-o", tmp_path / "results.csv"
    assert run(["book", *map(str, files), "--greeks"]) == 0
    now, then = (rows_of(x / "results.csv") for x in (tmp_path, folder))
    assert now[0] == then[0] and [row[:2] for row in now] == [row[:2] for row in then]
    end = now[0].index("error")
    assert [row[end:] for row in now] == [row[end:] for row in then]
    # Release 0.3's vegas on futures with smiles did not move the whole smile, and were too small.
    corrected = np.array([name.startswith("vega_WTI ") for name in now[0][2:end]])
    now, then = (np.array([row[2:end] for row in x[1:]], float) for x in (now, then))
    assert_allclose(now[0, corrected][::2], then[0, corrected][::2], rtol=0.15)
    now, then = now[:, ~corrected], then[:, ~corrected]
    assert_same(*(ja.Estimate(x[:, ::2], x[:, 1::2]) for x in (now, then)))


@pytest.mark.slow
@pytest.mark.parametrize("name", cases_0_4.COMMANDS)
def test_a_command_for_risk_writes_the_stored_table(name, tmp_path, monkeypatch):
    monkeypatch.chdir(cases_0_4.FOLDER)
    assert run([*shlex.split(cases_0_4.COMMANDS[name]), "-o", str(tmp_path / name)]) == 0
    now, then = (rows_of(x / name) for x in (tmp_path, cases_0_4.FOLDER))
    assert now[0] == then[0] and [row[0] for row in now] == [row[0] for row in then]
    end = len(now[0]) - (now[0][-1] == "error")
    now, then = (np.array([row[1:end] for row in x[1:]], float) for x in (now, then))
    assert_same(*(ja.Estimate(x[:, ::2], x[:, 1::2]) for x in (now, then)))


@pytest.mark.slow
def test_a_note_has_the_stored_cash_flows_and_fair_coupon(capsys):
    assert run(["note", str(cases_0_4.FOLDER / "phoenix.toml"), "--json", "--points", "2048"]) == 0
    now = json.loads(capsys.readouterr().out)
    then = json.loads((cases_0_4.FOLDER / "phoenix_note.json").read_text())
    assert list(now) == list(then)
    for field in (x for x, y in then.items() if isinstance(y, dict)):
        assert_same(*(as_estimate(x[field]) for x in (now, then)))


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_an_exported_pricer_runs_on_todays_markets(release):
    cases = RELEASES[release]
    inputs = cases.export_inputs()
    stored = stored_export(f"{release}/prices.export.gz").call(*inputs)
    for then, now in zip(stored, cases.exported_prices(*inputs), strict=True):
        assert_same(then, now)


@pytest.mark.slow
def test_an_exported_fit_returns_a_result_that_prints():
    fit = stored_export("release_0_2/fit.export.gz").call(np.array([0.24, 0.2, 0.18]))
    assert "Converged" in str(fit) and len(fit.to_frame()) == 3
    assert fit.smile.implied_vol(1.0, 0.0) == approx(0.2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), PROGRAMS)
def test_a_program_gives_the_stored_results_with_errors_that_have_not_grown(release, name):
    now = RELEASES[release].run(name)
    then = json.loads((STORED / release / "results.json").read_text())
    assert list(now) == list(then[name])
    for field, stored in then[name].items():
        pair = (ja.Estimate(*np.array(x)) for x in (now[field], stored))
        assert_same(*pair, within=3 * np.max(stored[1]) + 1e-14)
        assert np.max(now[field][1]) <= 2.5 * np.max(stored[1]) + 1e-14
