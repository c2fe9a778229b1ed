"""What release 0.1 stored still opens, and what it computed is still computed."""

import csv
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored import cases
from support import ROOT, assert_same

import jaxasian as ja
from jaxasian._cli.run import run

FORMAT_1 = ROOT / "tests/stored/format1"
RESULTS = json.loads((FORMAT_1 / "results.json").read_text())
QUICK = ("price", "spread", "simulation")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in RESULTS]
)
def test_the_same_key_gives_the_same_result_within_errors_that_have_not_grown(name):
    """A `Simulation` has kept its paths. `Conditional` pads its dates, and so draws other ones."""
    result, same = cases.run(name), cases.SIMULATION in cases.CASES[name]()
    for field, (value, stderr) in RESULTS[name].items():
        rounding = (1e-6 if same else 1e-9) * np.max(np.abs(value))
        noise = 0 if same else 5 * np.hypot(stderr, result[field][1])
        assert np.all(abs(np.subtract(result[field][0], value)) <= rounding + noise)
        assert np.max(result[field][1]) <= (1.01 if same else 2.5) * np.max(stderr) + 1e-14


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.filterwarnings("ignore:JAX is matching input with the names")
def test_a_stored_export_runs_on_todays_markets_and_contracts(labelled):
    exported = jax.export.deserialize(bytearray((FORMAT_1 / "price.export").read_bytes()))
    inputs = cases.export_inputs(*[{"B": 100, "A": 90}, {"B": 0.6, "A": 0.4}] * labelled)
    for stored, fresh in zip(exported.call(*inputs), cases.exported_prices(*inputs), strict=True):
        assert_same(stored, fresh)


@pytest.mark.slow
def test_stored_files_give_the_stored_results(tmp_path, capsys):
    assert run(["price", str(FORMAT_1 / "seasoned.toml"), "--json"]) == 0
    now, then = (
        json.loads(capsys.readouterr().out),
        json.loads((FORMAT_1 / "price.json").read_text()),
    )
    assert list(now) == list(then) and now["assets"] == then["assets"]
    for name in ("price", "delta"):
        assert_same(*(ja.Estimate(*map(np.array, x[name].values())) for x in (now, then)))

    files = (
        FORMAT_1 / "book.csv",
        "--market",
        FORMAT_1 / "market.toml",
        "-o",
        tmp_path / "results.csv",
    )
    assert run(["book", *map(str, files)]) == 0
    now, then = (
        list(csv.reader((x / "results.csv").read_text().splitlines())) for x in (tmp_path, FORMAT_1)
    )
    assert now[0] == then[0] and [row[0] for row in now] == [row[0] for row in then]
    now, then = (np.array([row[1:-1] for row in x[1:]], float) for x in (now, then))
    assert_allclose(now[:, 0], then[:, 0])
    assert_same(*(ja.Estimate(x[:, 1::2], x[:, 2::2]) for x in (now, then)))


def test_a_stored_smile_gives_its_quotes_back(tmp_path):
    """It was fitted to quotes that include these three, at 186 days and a carry of 3%."""
    market = f'format = 1\n[market]\nspot = 100\nsmile = "{FORMAT_1.as_posix()}/smile.toml"'
    (tmp_path / "market.toml").write_text(market)
    (smile,), expiry = ja.read_market(tmp_path / "market.toml").smile, 186 / 365
    vols = smile.implied_vol(expiry, np.log([0.8, 1.0, 1.2]) - 0.03 * expiry)
    assert_allclose(vols, [0.3168, 0.2468, 0.2013], atol=2e-4)


def test_a_rebuilt_market_holds_its_fields_in_their_order():
    """Programs written against release 0.1 unpack `vars` of a market that has been through JAX."""
    market = jax.device_get(ja.BlackScholes([100, 90], 0.2, 0.4))
    assert list(vars(market)) == ["spot", "vol", "correlation", "rate", "dividend"]
