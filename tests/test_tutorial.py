"""The tutorial's commands and code run, and print what it shows."""

import re
import shlex
import shutil

import numpy as np
import pytest
from support import ROOT, approx, assert_agrees, blocks

import jaxasian as ja
from jaxasian._cli.commands import commands

TUTORIAL = ROOT / "docs/tutorial.md"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(desk, lines, capsys):
    shutil.copytree(ROOT / "examples" / desk, ".", dirs_exist_ok=True)
    printed = {}
    for line in lines:
        _, *arguments = shlex.split(line)
        assert commands.main(arguments, standalone_mode=False) == 0
        printed[arguments[0]] = capsys.readouterr().out
    return printed


def assert_shown(*texts):
    shown, found = (np.array(re.findall(r"(\S+) +± (\S+)", text), float).T for text in texts)
    assert_agrees(ja.Estimate(*found), shown[0], within=1.5 * shown[1])


@pytest.mark.slow
def test_the_oil_desk(tmp_path, capsys):
    printed = run("oil", blocks(TUTORIAL, "sh")[4:7], capsys)
    assert (tmp_path / "wti.png").exists() and "delta WTI Oct" in printed["book"]
    assert_shown(blocks(TUTORIAL, "text")[1], printed["smile-risk"])


@pytest.mark.slow
def test_the_oil_desks_second_day(tmp_path, capsys):
    printed = run("oil", blocks(TUTORIAL, "sh")[7:], capsys)
    assert_shown(blocks(TUTORIAL, "text")[2], printed["scenarios"])
    assert "leave 'vega WTI Oct'" in printed["hedge"] and (tmp_path / "explain.png").exists()
    causes = dict(re.findall(r"(?m)^(\w+) +(\S+) +±", printed["explain"]))
    assert [round(float(causes[x]), -2) for x in ("profit", "volatilities")] == [-1100, -2200]
    assert float(re.search(r"(\S+)% of the gross", printed["explain"])[1]) < 0.01


@pytest.mark.slow
def test_the_tutorial(tmp_path, capsys):
    printed = run("desk", blocks(TUTORIAL, "sh")[:4], capsys)
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert_shown(blocks(TUTORIAL, "text")[0], printed["book"])

    exec(*blocks(TUTORIAL, "python"), names := {})
    book, profit = names["book"], names["ladder"].profit.value
    assert book.position() in printed["book"] and "Birch buyback" in capsys.readouterr().out
    delta, vega = (
        np.asarray(book.total_greeks.delta.value),
        np.asarray(book.total_greeks.vega.value),
    )
    assert (profit[4, 1] - profit[2, 1]) / 0.1 == approx(delta @ [100, 48.5], rel=0.05)
    assert (profit[3, 2] - profit[3, 0]) / 0.1 == approx(vega.sum(), rel=0.05)
