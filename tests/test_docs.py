"""The code in the README, the docs and the examples runs, in JAX's default float32."""

import re
import runpy
import shlex
import sys

import jax
import numpy as np
import oracle
import pytest
from support import KEY, ROOT, approx, assert_agrees, blocks

import jaxasian as ja
from jaxasian._cli.commands import commands

pytestmark = pytest.mark.usefixtures("unoptimized")

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"\d+\.\d+")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")


SLOW_PAGES = ("greeks.md", "calibration.md", "books.md", "methods.md", "smiles.md", "futures.md")
SLOW_PAGES += ("architecture.md", "contracts.md", "heston.md", "notes.md", "fitted-markets.md")
SLOW_PAGES += ("risk.md",)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if blocks(page, "python") and page.name != "tutorial.md"
    ],
)
def test_python_blocks(page, capsys):
    code = "\n".join(blocks(page, "python"))
    with jax.enable_x64(False):
        exec(compile(code, page.name, "exec"), {"__name__": __name__})
    printed = capsys.readouterr().out
    assert printed.count("\n") >= code.count("print(")
    assert not re.search(r"\b(nan|inf|failed|not converged)\b", printed, re.IGNORECASE)
    for promised in re.findall(r"print\(.*# (\d+\.\d+)", code):
        assert approx(float(promised), abs=1e-3) in map(float, NUMBER.findall(printed))


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (path or page.name)
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles
                ]


@pytest.mark.slow
def test_documented_commands(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (block,) = blocks(ROOT / "docs/command-line.md", "sh")
    for line in block.splitlines():
        assert commands.main(shlex.split(line)[1:], standalone_mode=False) == 0
    assert (tmp_path / "check.html").exists() and (tmp_path / "results.csv").exists()


def example(name, *arguments, x64=False):
    with jax.enable_x64(x64), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name))


def by_dense_simulation(amounts, covariance, strike, payment):
    value, tolerance = oracle.by_simulation(
        lambda s: np.maximum(s.sum(axis=1) - strike, 0), amounts.ravel(), covariance, points=2**12
    )
    return value * np.exp(-0.04 * payment), tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oil_roll.py", "crack_spread.py"])
def test_a_futures_example_agrees_with_dense_simulation(name):
    found = example(name)
    option, market = jax.device_get((found["option"], found["market"]))
    fronts = [x.prices[np.searchsorted(x.expiries, option.times)] for x in market.curves]
    amounts = np.transpose(fronts) * (1 if option.weights is None else option.weights)
    covariance = np.asarray(ja.covariance(market, np.float64(option.times)))
    expected = by_dense_simulation(
        amounts / len(amounts), covariance, option.strike, option.times[-1]
    )
    assert_agrees(found["price"], *expected, within=1e-3)


@pytest.mark.slow
def test_the_quanto_example_agrees_with_adjusted_yields():
    vol, times = np.array([0.19, 0.23]), np.arange(1, 13) / 12
    drift = np.array([0.02 - 0.03, 0.005 - 0.018]) - vol * [0.2 * 0.08, -0.45 * 0.11]
    forwards, covariance = oracle.moments(times, (50, 50), vol, 0.55, 0.0, -drift)
    prices = example("quanto_basket.py")["prices"]
    assert_agrees(
        prices["quanto"], *by_dense_simulation(forwards / 12, covariance, 100, 1), within=1e-3
    )
    assert prices["composite"].value > prices["quanto"].value


@pytest.mark.slow
def test_the_two_factors_are_found_again():
    found = example("calibrate_futures.py", x64=True)
    assert found["fit"].converged
    for name, value in found["truth"].items():
        assert abs(found["fit"].parameters[name] - value) < 0.01


@pytest.mark.slow
def test_the_seasoned_example_is_worth_more_than_its_forward():
    found = example("seasoned_basket.py")
    average = (np.sum(found["option"].fixings, axis=0) + 3 * found["market"].spot) / 6
    assert 0 < 100 - average @ found["option"].weights < found["price"].value < 4


@pytest.mark.slow
def test_a_mixture_smiles():
    smile = example("mixture_smile.py")["smile"]
    assert 0.45 > smile[60] > smile[80] > smile[100] < smile[125] < smile[160]
    assert smile[80] == approx(float(smile[125]), abs=1e-4)


@pytest.mark.slow
def test_the_calibration_examples_fit():
    found = example("calibrate_term_structure.py")
    assert found["result"].converged and abs(found["result"].residuals).max() < 1e-3
    with jax.enable_x64(False):
        refits = (found["fit"](found["quotes"] * scale).market for scale in (1.01, 0.99))
        up, down = (ja.price(found["trade"], refit, key=found["key"]).value for refit in refits)
    assert float(found["hedge"] @ found["quotes"]) == approx(float(up - down) / 0.02, rel=5e-3)
    assert example("optax_loop.py")["miss"] < 1e-5


@pytest.mark.slow
def test_the_studies_on_small_settings(tmp_path, capsys):
    example("paper.py", "--points", "1", "--dates", "2", "--constructions", "Cholesky", x64=True)
    assert capsys.readouterr().out.count("###") == 5
    example("delta_study.py", "--points", "64", "--constructions", "Cholesky", x64=True)
    assert (tmp_path / "convergence.png").exists() and (tmp_path / "delta_study.png").exists()


@pytest.mark.slow
def test_the_smile_example(tmp_path):
    found = example("smile_risk.py")
    assert found["fit"].converged and abs(found["fit"].residuals).mean() < 2e-4
    assert found["with_smile"].value > 1.2 * found["without"].value
    vegas, late = np.asarray(found["vegas"]), found["expiries"] > 1
    assert abs(vegas[late].sum()) < 0.01 * vegas.sum()
    assert (tmp_path / "smile_fit.png").exists() and (tmp_path / "smile_vega.png").exists()


@pytest.mark.slow
def test_the_note_example_is_at_its_par_and_agrees_with_its_trade_file(tmp_path):
    found = example("worst_of_note.py")
    assert_agrees(found["risk"].price, 980, within=3)
    assert (found["risk"].delta.value > 0).all() and (found["risk"].vega.value < 0).all()
    assert (tmp_path / "worst_of_note.png").exists()
    filed = ja.fair_coupon(*ja.read_trade(ROOT / "examples/note/phoenix.toml"), key=KEY, par=0.98)
    assert_agrees(found["coupon"], filed.value, 1e-3)


@pytest.mark.slow
def test_the_oil_example(tmp_path):
    found = example("oil_smile.py", x64=True)
    assert found["with_smiles"] > 1.2 * found["without"] and (tmp_path / "oil_fit.png").exists()
    # The quotes by strike move in parallel almost as the quotes by delta do.
    assert float(found["vegas"].sum()) == approx(float(found["risk"].vega.value.sum()), 0.1)


@pytest.mark.slow
def test_heston_and_a_local_volatility_differ_most_on_barriers(tmp_path):
    european, asian, barrier = (
        abs(x).max() for x in example("heston_and_smile.py")["gaps"].values()
    )
    assert european < 0.02 and european < asian < barrier
    assert (tmp_path / "heston_and_smile.png").exists()


@pytest.mark.slow
def test_a_local_correlation_makes_index_puts_dearer_and_worst_of_puts_cheaper(tmp_path):
    found = example("index_smile.py")
    assert found["fit"].converged and abs(found["fit"].residuals).mean() < 5e-4
    local, flat, worst_local, worst_flat = (x[:3] for x in found["prices"].values())
    assert (local > 1.05 * flat).all() and (worst_local < worst_flat).all()
    assert (tmp_path / "index_smile.png").exists()
