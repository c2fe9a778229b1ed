"""What release 0.1 stored still opens, and what it computed is still computed."""

import csv
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored import cases
from support import ROOT

from jaxasian._cli.run import run

FORMAT_1 = ROOT / "tests/stored/format1"
RESULTS = json.loads((FORMAT_1 / "results.json").read_text())
QUICK = ("price", "spread", "simulation")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in RESULTS]
)
def test_the_same_key_gives_the_same_result(name):
    """A `Simulation` rotates its normals in float32, and that is its rounding."""
    rounding = 1e-6 if cases.SIMULATION in cases.CASES[name]() else 1e-9
    result = cases.run(name)
    for field, (value, stderr) in RESULTS[name].items():
        assert_allclose(result[field][0], value, rtol=0, atol=rounding * np.max(np.abs(value)))
        assert_allclose(result[field][1], stderr, rtol=1e-2, atol=1e-14)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_stored_export_runs_on_todays_markets_and_contracts(labelled):
    exported = jax.export.deserialize(bytearray((FORMAT_1 / "price.export").read_bytes()))
    inputs = cases.export_inputs(*[{"B": 100, "A": 90}, {"B": 0.6, "A": 0.4}] * labelled)
    for stored, fresh in zip(exported.call(*inputs), cases.exported_prices(*inputs), strict=True):
        assert_allclose(stored.value, fresh.value, rtol=1e-12)


@pytest.mark.slow
def test_stored_files_give_the_stored_results(tmp_path, capsys):
    assert run(["price", str(FORMAT_1 / "seasoned.toml"), "--json"]) == 0
    now, then = (
        json.loads(capsys.readouterr().out),
        json.loads((FORMAT_1 / "price.json").read_text()),
    )
    assert list(now) == list(then) and now["assets"] == then["assets"]
    for name in ("price", "delta"):
        assert_allclose(now[name]["value"], then[name]["value"], rtol=1e-8)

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
    assert_allclose(
        *(np.array([row[1:-1] for row in x[1:]], float) for x in (now, then)), rtol=1e-7, atol=1e-9
    )
