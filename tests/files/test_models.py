"""Each kind of market and contract in a file is the one that the library builds."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, approx

import jaxasian as ja

TOP = "format = 1\nvaluation_date = 2026-03-16\n"
SPOTS = "[market]\nspot = { A = 100, B = 90 }\ncorrelation = 0.4\nrate = 0.03\n"
PLAIN = SPOTS + "vol = [0.3, 0.2]\n"
SCENARIOS = (
    "scenarios = [{ probability = 0.75, vol = 0.1 }, { probability = 0.25, vol = [0.4, 0.5] }]"
)
HESTON = 'heston = { v0 = 0.05, kappa = 2, theta = 0.07, xi = "70%", rho = -0.7 }\n'
DOLLAR = """[market.currencies.USD]
spot = 0.75
vol = "10%"
rate = 0.02
assets = "B"
correlation = { B = 0.1, A = -0.4 }
"""
FUTURES = """[market.futures.Oil]
expiries = [2026-05-28, 1]
option_expiries = [0.19, 0.9]
prices = { Jun = -37, Mar = 40 }
implied_vols = ["30%", "20%"]
short_vol = 0.4
long_vol = 0.2
mean_reversion = 1.5
correlation = 0.5
shift = 100
"""


def plain(vol=(0.3, 0.2), **options):
    return ja.BlackScholes([100, 90], vol, 0.4, 0.03, **options)


def mixture():
    return ja.Mixture([plain(0.1), plain([0.4, 0.5])], [0.75, 0.25])


def abroad(convention):
    rates = {"USD": ja.ExchangeRate(0.75, 0.1, 0.02)}
    return ja.MultiCurrency(plain(), rates, [None, "USD"], [-0.4, 0.1], convention=convention)


def oil():
    factors = {"short_vol": 0.4, "long_vol": 0.2, "mean_reversion": 1.5, "correlation": 0.5}
    options = {"implied_vols": [0.3, 0.2], "option_expiries": [0.19, 0.9], "shift": 100}
    return ja.Futures([ja.FuturesCurve([0.2, 1], [-37, 40], **factors, **options)])


MARKETS = {
    "forwards": (
        PLAIN + "forwards = { times = [0.5, 1], values = { B = [91, 89], A = [99, 97] } }",
        lambda: ja.BlackScholes.from_forwards(
            [100, 90], [0.5, 1], [[99, 91], [97, 89]], vol=[0.3, 0.2], correlation=0.4, rate=0.03
        ),
    ),
    "cash dividends": (
        PLAIN + "dividend = 0.01\ncash_dividends = { times = [2026-05-28, 1], amounts.B = [2, 3] }",
        lambda: plain(dividend=ja.CashDividends([0.2, 1], [[0, 2], [0, 3]], 0.01)),
    ),
    "one smile": (
        SPOTS + "smile = { vol = 0.3, rho = -0.6, eta = 0.8, gamma = 0.4 }",
        lambda: ja.LocalVolatility([100, 90], [ja.SSVI(0.3, -0.6, 0.8, 0.4)] * 2, 0.4, 0.03),
    ),
    "a smile for each": (
        SPOTS + "smile.b = { vols = [0.1, 0.4], probabilities = [0.7, 0.3], shift = -0.2 }\n"
        "smile.a = { vol = 0.3 }",
        lambda: ja.LocalVolatility(
            [100, 90],
            [ja.SSVI(0.3, 0, 0), ja.LognormalMixture([0.1, 0.4], [0.7, 0.3], -0.2)],
            0.4,
            0.03,
        ),
    ),
    "heston": (
        SPOTS + HESTON.replace("v0 = 0.05", "v0 = { B = 0.03, A = 0.05 }"),
        lambda: ja.Heston([100, 90], [0.05, 0.03], 2, 0.07, 0.7, -0.7, 0.4, 0.03),
    ),
    "heston for each": (
        SPOTS
        + HESTON.replace("heston", "heston.b").replace("2", "3")
        + HESTON.replace("heston", "heston.A"),
        lambda: ja.Heston(
            [100, 90], [0.05] * 2, [2, 3], [0.07] * 2, [0.7] * 2, [-0.7] * 2, 0.4, 0.03
        ),
    ),
    "mixture": (SPOTS + SCENARIOS, mixture),
    "local mixture": (
        SPOTS + SCENARIOS + "\nlocal = true",
        lambda: ja.LocalVolatility.from_mixture(mixture()),
    ),
    "mixture by asset": (
        SPOTS + SCENARIOS + "\nby_asset = true",
        lambda: ja.Mixture(mixture().markets, [[0.75, 0.75], [0.25, 0.25]]),
    ),
    "futures": (FUTURES, oil),
    "quanto": (PLAIN + 'convention = "Quanto"\n' + DOLLAR, lambda: abroad("quanto")),
    "composite": (PLAIN + 'convention = "composite"\n' + DOLLAR, lambda: abroad("composite")),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="trade.toml"):
        (tmp_path / name).write_text(TOP * name.endswith(".toml") + text)
        return tmp_path / name

    return save


def assert_equal_trees(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(*pair, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("name", MARKETS)
def test_a_market(name, saved):
    text, build = MARKETS[name]
    assert_equal_trees(ja.read_market(saved(text)), build())


def test_constant_elasticity(saved):
    market = ja.read_market(saved(SPOTS + "smile = { vol = 0.3, power = -0.5 }"))
    vols = [smile.function(smile.parameters, 0.0, 25.0) for smile in market.smile]
    assert_allclose(vols, [0.6, 0.3 * 3.6**0.5])


def test_the_markets_in_the_manual(saved, tmp_path):
    whole, *blocks = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/files.md").read_text(), re.DOTALL
    )
    (tmp_path / "whole.toml").write_text(whole)
    assert len(ja.read_trade(tmp_path / "whole.toml").option.times) == 22  # June's weekdays
    kinds = [type(ja.read_market(saved(block))).__name__ for block in blocks]
    assert kinds == [
        "BlackScholes",
        "Heston",
        "Mixture",
        "Futures",
        "MultiCurrency",
        *["BlackScholes"] * 3,
    ]
    spread, collars, note = (ja.read_trade(saved(block)).option for block in blocks[-3:])
    assert len(collars.option.options) == 24
    assert_allclose(note.coupon, [0.02] * 8)
    weights = np.asarray(spread.weights)
    assert_allclose(weights.sum(axis=0), [1, -1])
    assert np.count_nonzero(weights[:, 0]) != np.count_nonzero(weights[:, 1])


MONTH_ENDS = np.array([45, 74, 106]) / 365
CONTRACTS = {
    "floating": (
        {"times": "[0.5, 1]", "floating": "true", "kind": '"put"'},
        {"start": 0.5, "end": 1, "count": 2, "floating": "yes", "kind": "put"},
        lambda: ja.AsianBasket([0.5, 1], 0, weights=[[-0.25, -0.25], [0.25, 0.25]], kind="put"),
    ),
    "floating, observed later": (
        {"times": "[0.5, 1]", "floating": '"90%"', "final": 1.5, "strike": 2, "weights.B": 2},
        {"start": 0.5, "end": 1, "count": 2, "floating": "90%", "final": 1.5, "strike": 2, "B": 2},
        lambda: ja.AsianBasket([0.5, 1, 1.5], 2, weights=[[0, -0.9], [0, -0.9], [0, 2]]),
    ),
    "continuous": (
        {"times": '{ start = 0.5, end = 1, frequency = "continuous" }', "strike": 95},
        {"start": 0.5, "end": 1, "frequency": "Continuous", "strike": 95, "floating": "no"},
        lambda: ja.AsianBasket.continuous(0.5, 1, 95, weights=[0.5, 0.5]),
    ),
    "month-ends": (
        {"times": '{ start = "2026-04", end = "2026-06", frequency = "month-end" }', "strike": 9},
        {"start": "Apr 2026", "end": "06/2026", "frequency": "Month End", "strike": 9},
        lambda: ja.AsianBasket(MONTH_ENDS, 9),
    ),
    "rolled weeks": (
        {
            "times": '{ start = 2026-03-21, end = 2026-03-28, frequency = "weekly", '
            'roll = "preceding" }',
            "strike": 9,
        },
        {"start": "2026-03-21", "end": "2026-03-28", "frequency": "weekly"}
        | {"roll": "Preceding", "strike": 9},
        lambda: ja.AsianBasket(np.array([4, 11]) / 365, 9),
    ),
    "contract month": (
        {"times": '"2027-02"', "strike": 9},
        {"end": "2027-02", "strike": 9},
        lambda: ja.AsianBasket(np.array([322 + x for x in range(26) if x % 7 < 5]) / 365, 9),
    ),
}


def trade(saved, keys, market=PLAIN):
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items())
    return ja.read_trade(saved(f"{market}\n[contract]\n{lines}"))


@pytest.mark.parametrize("name", CONTRACTS)
def test_a_contract_in_a_trade_file_and_in_a_book(name, saved):
    keys, cells, build = CONTRACTS[name]
    assert_equal_trees(trade(saved, keys).option, build())
    rows = ",".join(["trade", *cells]), ",".join(["one", *map(str, cells.values())])
    trades = ja.read_book(saved("\n".join(rows), "book.csv"), saved(PLAIN))
    assert_equal_trees(trades.options[0], build())


@pytest.mark.slow
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_the_average_so_far_is_that_of_the_basket(average, saved):
    keys = {"times": '{ start = -1, end = 0, frequency = "continuous" }', "strike": 90}
    keys |= {"average_so_far": 97, "weights": [0.4, 0.6], "average": f'"{average}"'}
    price = ja.price(*trade(saved, keys), key=jax.random.key(0))
    assert float(price.value) == approx(7, rel=1e-12)


def test_business_252_and_a_calendar_for_each_leg(saved):
    top = 'day_count = "business/252"\nholidays = 2026-03-17\n'
    keys = {"times": "{ start = 2026-03-17, end = 2026-03-20 }", "strike": 0, "weights": [1, -1]}
    option = trade(saved, keys, top + PLAIN + "holidays.B = [2026-03-17, 2026-03-19]").option
    assert_allclose(option.times * 252, [1, 2, 3])
    assert_allclose(option.weights, [[1 / 3, -1 / 2], [1 / 3, 0], [1 / 3, -1 / 2]])


@pytest.mark.parametrize(("convention", "fixing"), [("quanto", 80), ("composite", 56)])
def test_past_fixings_are_converted_only_where_the_market_converts(convention, fixing, saved):
    saved("date,A,B,USD\n2026-03-13,101,80,0.7", "fixings.csv")
    market = PLAIN + f'fixings = "fixings.csv"\nconvention = "{convention}"\n' + DOLLAR
    option = trade(saved, {"times": "[2026-03-13, 1]", "strike": 90}, market).option
    assert_allclose(option.fixings, [[101, fixing]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "smile = { vol = 0.3 }", "vol and smile cannot both be given"),
        (PLAIN + FUTURES.replace("Oil", "A"), "cannot both be given"),
        (PLAIN + "local = true", "local is given, but there are no scenarios"),
        (PLAIN + DOLLAR, "market.convention: this key is missing"),
        (PLAIN + 'convention = "fixed"\n' + DOLLAR, "expected one of quanto, composite"),
        (SPOTS + "smile.A = { vol = 0.3 }", "market.smile: the asset 'B' is missing"),
        (SPOTS + "smile = { vol = 0.3, rho = -0.6 }", "market.smile.eta: this key is missing"),
        (SPOTS + "smile = { vol = 0.3, rho = -6, eta = 1 }", "market.smile: rho is -6"),
        (PLAIN + HESTON, "vol and heston cannot both be given"),
        (SPOTS + HESTON.replace("xi", "sigma"), "market.heston.sigma: unknown key"),
        (SPOTS + HESTON.replace("kappa = 2,", ""), "market.heston.kappa: this key is missing"),
        (SPOTS + HESTON.replace("-0.7", "-7"), "rho is -7"),
        (SPOTS + HESTON.replace("heston", "heston.A"), "the asset 'B' is missing"),
        (SPOTS + 'smile = "absent.csv"', "absent.csv: No such file"),
        (SPOTS + SCENARIOS.replace("0.75", "0.7"), "probabilities"),
        (FUTURES.replace("long_vol", "longvol"), "did you mean 'long_vol'"),
        (PLAIN + "forwards = { times = [1, 2], values = { A = [9], B = [9, 8] } }", "in length"),
        ('holidays = "NYSX"\n' + PLAIN, "holidays: .* NYSE"),
    ],
)
def test_a_bad_market_is_named(text, message, saved):
    with pytest.raises(ValueError, match=message):
        ja.read_market(saved(text))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"final": 2}, "final needs a floating strike"),
        ({"floating": 1, "final": 0.7}, "before the last fixing"),
        ({"floating": 1, "average": '"geometric"'}, "needs an arithmetic average"),
        ({"average_so_far": 90}, "is for continuous averages"),
        ({"times": '{ start = 0, end = 1, frequency = "weekly" }'}, "needs calendar dates"),
        ({"times": '{ start = -1, end = 1, frequency = "continuous" }'}, "average_so_far"),
        ({"times": '{ start = 0, end = 1, frequency = "weakly" }'}, "did you mean 'weekly'"),
        ({"times": '{ start = 0, end = 1, count = 2, roll = "on" }'}, "'on' is not a roll"),
    ],
)
def test_a_bad_contract_is_named(keys, message, saved):
    with pytest.raises(ValueError, match=message):
        trade(saved, {"times": "[0.5, 1]", "strike": 90} | keys)
