"""A local correlation and a leverage in market files, and from the command line."""

import re
import shutil

import jax
import numpy as np
import pytest
from coupled_cases import HESTON
from numpy.testing import assert_allclose
from support import KEY, ROOT, approx

import jaxasian as ja
from jaxasian._cli.run import run
from jaxasian._files.stored_tables import write_tables

slow = pytest.mark.slow
PAIR = """format = 1
[market]
spot = { A = 100, B = 50 }
correlation = 0.3
smile = { A = { vol = 0.2, rho = -0.5, eta = 0.8 }, B = { vol = 0.3, power = -0.5 } }
"""
PLAIN = PAIR.replace("power = -0.5", "rho = -0.3, eta = 0.5")
PARAMETERS = "heston = { v0 = 0.04, kappa = 1.5, theta = 0.05, xi = 0.6, rho = -0.5 }\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/index", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def read(folder):
    def market(text):
        (folder / "own.toml").write_text(text, encoding="utf-8")
        return ja.read_market(folder / "own.toml")

    return market


def assert_equal_markets(found, expected, tolerance=0.0):
    assert type(found) is type(expected) and found.names == expected.names
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(*pair, rtol=tolerance, atol=tolerance)


def invented(key, names=("A", "B")):
    """A market with random tables, whose assets are in the order of `names`."""
    rng, order = np.random.default_rng(0), ["AB".index(x) for x in names]
    smiles = {"A": ja.SSVI(0.2, -0.5, 0.8), "B": ja.SSVI(0.3, -0.3, 0.5)}
    parts = {x: {"A": 100, "B": 50}[x] for x in names}, smiles, 0.3
    if key == "local_correlation":
        weights = np.array([[0.3, 0.7], [0.4, 0.6]])[:, order]
        lifts = rng.normal(0, 0.1, (2, 5))
        return ja.LocalCorrelation(
            *parts, times=[0.5, 1], widths=[0.4, 0.6], lifts=lifts, weights=weights
        )
    widths, variances = rng.uniform(0.3, 1, (2, 2)), rng.normal(0, 0.1, (2, 5, 2))
    tables = {"times": [0.5, 1], "widths": widths[:, order], "variances": variances[..., order]}
    return ja.StochasticLocalVolatility(*parts, **HESTON | {"xi": {"A": 0.6, "B": 0.3}}, **tables)


@pytest.mark.parametrize("key", ["local_correlation", "leverage"])
@pytest.mark.parametrize("names", ["AB", "BA"])
def test_a_stored_fit_is_read_back_whole_and_by_name(key, names, read, folder):
    write_tables(folder / "fit.toml", invented(key, names))
    assert_equal_markets(read(f'{PLAIN}{key} = "fit.toml"'), invented(key))


FAULTS = {
    "there is no smile": PLAIN.partition("smile")[0] + 'vol = 0.2\nleverage = "fit.toml"',
    "cannot both be given": PLAIN + 'leverage = "fit.toml"\nlocal_correlation = "fit.toml"',
    "smile and heston cannot both": PLAIN + PARAMETERS,
    "holds no local_correlation": PLAIN + 'local_correlation = "fit.toml"',
    "leave heston out": PLAIN + PARAMETERS + 'leverage = "fit.toml"',
    "'B' is not an asset": PLAIN.replace("B", "C") + 'leverage = "fit.toml"',
    "market.heston: this key is missing": PLAIN + "leverage = { horizon = 1 }",
    "leverage.horizon: this key is missing": PLAIN + PARAMETERS + "leverage = { mixing = 1 }",
    "leverage.mix: unknown key": PLAIN + PARAMETERS + "leverage = { horizon = 1, mix = 1 }",
    "or a table with a horizon": PLAIN + 'leverage = "index.csv"',
    "or that of the index's quotes": PLAIN + "local_correlation = true",
    "market.index: this key is missing": PLAIN + 'local_correlation = "index.csv"',
    "two or more assets a positive": PLAIN + 'index = { A = 1 }\nlocal_correlation = "index.csv"',
    "all be quoted in one currency": PLAIN
    + 'index = 0.5\nlocal_correlation = "index.csv"\nconvention = "quanto"\n'
    + 'currencies.USD = { spot = 1, vol = 0.1, rate = 0, assets = "A", correlation = 0 }',
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message, read, folder):
    write_tables(folder / "fit.toml", invented("leverage"))
    with pytest.raises(ValueError, match=re.escape(message)):
        read(FAULTS[message])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (r"\[0.3, 0.7\]", "[0.3]", "weights: its rows differ in length"),
        (r"\[0.3, 0.7\]", "[0.3, 0.8]", "the sum of weights"),
        (r"(?s)weights = .*", "weights = [[1], [1]]", "1 columns for 2 assets"),
        (r"times = .*", "times = [1]", "give a row of each"),
        (r"times = .*", "times = 1", "give a row of each"),
        (r"widths = .*", "", "widths: this key is missing"),
    ],
)
def test_a_damaged_fit_is_refused(old, new, message, read, folder):
    write_tables(path := folder / "fit.toml", invented("local_correlation"))
    path.write_text(re.sub(old, new, path.read_text()))
    with pytest.raises(ValueError, match=message):
        read(PLAIN + 'local_correlation = "fit.toml"')


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("index.csv --model local-correlation", "an index needs --market"),
        ("index.csv --model local-correlation --market market.toml --spot 9", "--spot does not"),
        ("index.csv --mixing 0.5", "--mixing applies only to --model leverage"),
    ],
)
def test_a_wrong_command_is_refused(arguments, message, capsys):
    assert run(["fit", *arguments.split()]) == 2 and message in capsys.readouterr().err


@slow
@pytest.mark.essential
def test_the_command_stores_the_local_correlation_that_a_file_fits(read, folder, capsys):
    command = "fit index.csv --model local-correlation --market market.toml --plot fit.png"
    assert run(command.split()) == 0 and (folder / "fit.png").exists()
    line = re.search(r"put (.*) under \[market\]", capsys.readouterr().out)[1]
    text = (folder / "market.toml").read_text()
    stored = read(text + line)
    assert_equal_markets(stored, read(text + 'local_correlation = "index.csv"'))
    quotes = ja.read_quotes("index.csv", spot=100, carry=0.03, valuation_date="2027-01-04")
    fit = ja.fit_local_correlation(read(text), [0.25, 0.5, 0.3, 1], *quotes[:3], key=KEY)
    assert_equal_markets(stored, fit.market, 1e-5)


@slow
def test_an_index_abroad_is_fitted_at_its_own_rate(read, folder):
    text = (folder / "market.toml").read_text() + 'local_correlation = "index.csv"\n'
    dollar = 'spot = 1, vol = 0.1, rate = "3%", correlation = -0.2, '
    dollar += 'assets = ["Alder", "Birch", "Cedar", "Larch"]'
    abroad = read(
        text.replace('"3%"', "0.08") + f'convention = "quanto"\ncurrencies.USD = {{ {dollar} }}'
    )
    assert_allclose(abroad.market.lifts, read(text).lifts, atol=1e-6)
    assert abroad.market.rate == 0.08


@slow
def test_quotes_out_of_reach_are_never_stored_or_read(read, folder, capsys):
    (folder / "dear.csv").write_text("expiry,strike,implied_vol\n1,90,0.42\n1,100,0.4\n1,110,0.39")
    assert run(["fit", "dear.csv", "--model", "local-correlation", "--market", "market.toml"]) == 1
    assert "unreachable" in capsys.readouterr().out and not list(folder.glob("local*"))
    with pytest.raises(ValueError, match=r"dear\.csv: the fit of a local correlation did not"):
        read((folder / "market.toml").read_text() + 'local_correlation = "dear.csv"')


@slow
@pytest.mark.parametrize("text", [PLAIN, PAIR], ids=["SSVI", "of the price"])
def test_the_command_stores_the_leverage_that_a_file_fits(text, read, folder):
    fitted = read(text + PARAMETERS + 'leverage = { horizon = 0.5, mixing = "50%" }')
    assert_allclose([fitted.times[-1], fitted.xi], [0.5, 0.3])
    (folder / "both.toml").write_text(text + PARAMETERS)
    assert (
        run(["fit", "both.toml", "--model", "leverage", "--horizon", "0.5", "--mixing", "50%"]) == 0
    )
    assert_equal_markets(read(text + 'leverage = "leverage.toml"'), fitted)


@slow
def test_one_file_of_quotes_gives_a_smile_and_its_leverage(read, capsys):
    command = "fit index.csv --model leverage --spot 100 --carry 3% --valuation-date 2027-01-04"
    assert run([*command.split(), "--mixing", "0.7", "--seed", "3"]) == 0
    lines = re.search(r"put (.*) and (.*) under", capsys.readouterr().out).groups()
    market = read("\n".join(["format = 1", "[market]", "spot = 100", "rate = 0.03", *lines]))
    put, local = (
        ja.AsianBasket([1.0], 90, kind="put"),
        ja.LocalVolatility(100, market.smile, rate=0.03),
    )
    assert isinstance(market, ja.StochasticLocalVolatility) and market.xi > 0.1
    assert_allclose(*(ja.price(put, x, key=KEY).value for x in (market, local)), atol=0.03)


@slow
def test_the_commands_take_sticky_strikes(folder, capsys):
    (folder / "trade.toml").write_text(
        PLAIN + "[contract]\ntimes = [1]\nstrike = 100\nweights = [1, 0]"
    )
    (folder / "book.csv").write_text("trade,strike,end,count,A\ncall,100,1,1,1")
    delta = 0.5398  # It is Black's at 20%. By default the skew would add 0.08.
    assert run(["price", "trade.toml", "--sticky", "strike"]) == 0
    assert re.search(r"A +0\.5(39|40)", capsys.readouterr().out)
    assert run(["book", "book.csv", "--market", "trade.toml", "--sticky", "strike"]) == 0
    assert np.genfromtxt("results.csv", delimiter=",", names=True)["delta_A"] == approx(
        delta, abs=3e-3
    )
    command = (
        "ladder book.csv --market trade.toml --sticky strike --spot-moves 1% --vol-moves 0 -o l.csv"
    )
    assert run(command.split()) == 0
    assert np.genfromtxt("l.csv", delimiter=",", names=True)["profit"] == approx(
        delta + 0.01, abs=0.01
    )
