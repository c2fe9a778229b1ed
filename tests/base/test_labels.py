"""Labelled input is matched by label, in whatever order it comes."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, approx, assert_agrees, compilations

import jaxasian as ja

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]

ABC, CAB = list("ABC"), list("CAB")
DAYS = pd.to_datetime(["2026-01-30", "2026-02-27"])
INPUTS = {
    "spot": pd.Series([50, 100, 200], ABC),
    "vol": pd.Series([0.15, 0.45, 0.2], ABC),
    "correlation": pd.DataFrame([[1, 0.8, 0.1], [0.8, 1, 0.3], [0.1, 0.3, 1]], ABC, ABC),
    "weights": pd.Series([1, 0.3, 0.1], ABC),
    "fixings": pd.DataFrame([[49, 98, 205], [51, 103, 198]], DAYS, ABC),
}
SPOT, VOL, CORRELATION = (INPUTS[name] for name in ("spot", "vol", "correlation"))
PRICE = 2.129464  # Of the inputs as plain arrays.


def shuffled(x):
    if isinstance(x, pd.Series):
        return x[CAB]
    return x.loc[list("BCA"), CAB] if list(x.index) == ABC else x[CAB][::-1]


def trade(*reordered, convert=lambda x: x, **changes):
    x = {
        name: convert(shuffled(x) if name in reordered else x) for name, x in INPUTS.items()
    } | changes
    times = np.arange(-2, 5) / 12
    option = ja.AsianBasket(times, 100, weights=x["weights"], fixings=x["fixings"])
    return option, ja.BlackScholes(x["spot"], x["vol"], x["correlation"], 0.03)


def value(option, market):
    return ja.price(option, market, key=KEY).value


def assert_same_numbers(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_array_equal(x, y)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("convert", [lambda x: x, lambda x: x.to_dict()], ids=["pandas", "dict"])
def test_one_input_in_another_order(name, convert):
    assert_agrees(ja.price(*trade(name, convert=convert), key=KEY), PRICE, 1e-6, within=1e-5)


def test_unlabelled_input_is_in_the_markets_order():
    assert_agrees(ja.price(*trade(convert=np.asarray), key=KEY), PRICE, 1e-6, within=1e-5)
    mixed = trade("fixings", "vol", weights=pd.Series([1, 0.3, 0.1]))
    assert_agrees(ja.price(*mixed, key=KEY), PRICE, 1e-6, within=1e-5)
    nameless = trade("fixings", "correlation", spot=[50, 100, 200])
    assert_agrees(ja.price(*nameless, key=KEY), PRICE, 1e-6, within=1e-5)


TABLE = pd.DataFrame([VOL, 2 * VOL], [0.5, 1.0])
MARKETS = {
    "decay": lambda f: ja.BlackScholes(SPOT, ja.ExponentialDecay(f(VOL), 2 * VOL, [1, 2, 3]), 0.1),
    "steps": lambda f: ja.BlackScholes(SPOT, ja.Piecewise([0.5, 1], f(TABLE)), 0.1),
    "rows": lambda f: ja.BlackScholes(SPOT, ja.Piecewise([0.5, 1], [f(VOL), 2 * VOL]), 0.1),
    "implied": lambda f: ja.BlackScholes(
        SPOT, ja.Piecewise.from_implied_vols([0.5, 1], f(TABLE)), 0
    ),
    "yields": lambda f: ja.BlackScholes(
        SPOT, 0.2, 0, 0, ja.Piecewise.from_zero_rates([0.5, 1], f(TABLE))
    ),
    "matrices": lambda f: ja.BlackScholes(
        SPOT, 0.2, ja.Piecewise([1, 2], [f(CORRELATION), CORRELATION**2])
    ),
    "function": lambda f: ja.BlackScholes(
        SPOT, ja.FunctionCurve(lambda p, t: p["level"], {"level": f(VOL)}), 0.1
    ),
    "forwards": lambda f: ja.BlackScholes.from_forwards(
        SPOT, [0.5, 1], f(100 * TABLE), vol=f(VOL), correlation=0
    ),
    "repaired": lambda f: ja.BlackScholes(SPOT, 0.2, ja.nearest_correlation(f(CORRELATION))),
    "mixture": lambda f: ja.Mixture(
        [ja.BlackScholes(SPOT, VOL, 0), ja.BlackScholes(f(SPOT), f(VOL), 0)], [0.2, 0.8]
    ),
    "scenarios": lambda f: ja.Mixture.from_asset_scenarios(
        SPOT, TABLE, f(pd.DataFrame([VOL, 1 - VOL], [0.5, 1.0])), correlation=f(CORRELATION)
    ),
}


@pytest.mark.parametrize("name", MARKETS)
def test_curves_and_mixtures_are_matched_too(name):
    market = MARKETS[name](shuffled)
    assert market.names == tuple(ABC)
    for x, y in zip(*map(jax.tree.leaves, (market, MARKETS[name](np.asarray))), strict=True):
        assert_allclose(x, y, atol=1e-14)


def test_scenarios_are_matched_by_label():
    markets = {"calm": ja.BlackScholes(100, 0.1), "wild": ja.BlackScholes(100, 0.5)}
    assert_array_equal(
        ja.Mixture(markets, {"wild": 0.25, "calm": 0.75}).probabilities, [0.75, 0.25]
    )


@pytest.mark.parametrize(
    "dates",
    [
        pd.to_datetime(["2026-03-13", "2026-03-02", "2025-12-31"]),
        pd.to_datetime(["2026-03-13", "2026-03-02", "2025-12-31"]).tz_localize("Asia/Tokyo"),
        pd.period_range("2025-12", periods=3, freq="M")[::-1],
        ["2026-03-13", "2026-03-02", "2025-12-31"],
        ["03/13/2026", "03/02/2026", "12/31/2025"],
        ["13 Mar 2026", "2 Mar 2026", "31 Dec 2025"],
        [20260313, 20260302, 20251231],
        [-0.1, -0.2, -0.3],
    ],
    ids=lambda dates: str(dates[0]),
)
def test_dated_rows_are_sorted(dates):
    fixings, time_weights = pd.Series([110, 104, 100], dates), pd.Series([0.6, 0.3, 0.1], dates)
    for weights in ([0.1, 0.3, 0.6], time_weights.iloc[[1, 0, 2]]):
        option = ja.AsianBasket(
            [-0.3, -0.2, -0.1], 100, time_weights=weights, fixings=fixings, payment_time=0
        )
        assert float(value(option, ja.BlackScholes(100, 0.2))) == approx(7.2)


def test_a_term_structure_is_matched_by_tenor():
    curve = ja.Piecewise(pd.Series({"6M": 0.5, "1Y": 1.0}), pd.Series({"1Y": 0.3, "6M": 0.2}))
    assert_array_equal(curve.values, [0.2, 0.3])


MISMATCHES = {
    r"vol .*spot: it lacks 'C'; spot lacks 'D'": lambda: trade(vol=VOL.rename({"C": "D"})),
    r"weights .*market: it lacks 'B'": lambda: value(
        *trade(weights={"A": 1, "C": 1}, fixings=np.ones((2, 2)))
    ),
    r"fixings .*lacks 'Z'": lambda: value(*trade(fixings=INPUTS["fixings"].assign(Z=1))),
    r"repeats 'A'": lambda: trade(vol=VOL.set_axis(list("AAB"))),
    r"rows of correlation.*'Q'": lambda: trade(correlation=CORRELATION.rename(index={"A": "Q"})),
    r"rows of fixings.*2026-01-30": lambda: ja.AsianBasket(
        pd.Series([-0.2, -0.1, 0.5], pd.to_datetime(["2026-01-31", "2026-02-27", "2026-09-30"])),
        100,
        fixings=INPUTS["fixings"],
    ),
    r"times 0.5, 2.0, but times has 0.5, 1": lambda: ja.Piecewise([0.5, 1], {0.5: 0.1, 2.0: 0.2}),
    "only some of its rows": lambda: trade(vol=ja.Piecewise([1, 2], [VOL[CAB], [0.1, 0.2, 0.3]])),
    "day or the month": lambda: ja.Piecewise([0.5, 1], {"01/02/2026": 0.1, "02/01/2026": 0.2}),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_labels_that_only_partly_match_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISMATCHES[message]()


def test_labels_with_nothing_in_common_stay_positional_with_a_warning():
    with pytest.warns(UserWarning, match="by position.*'a', 'b', 'c'"):
        _, market = trade(vol=VOL.rename(str.lower))
    assert_array_equal(market.vol, VOL)


def test_names_survive_copies():
    option, market = trade("weights")
    expected = value(*trade())
    for copy in (
        lambda x: dataclasses.replace(x),
        lambda x: dataclasses.replace(pickle.loads(pickle.dumps(x))),
        lambda x: dataclasses.replace(jax.tree.map(lambda leaf: leaf + 0, x)),
    ):
        assert copy(market).names == tuple(ABC)
        assert value(copy(option), copy(market)) == expected
    assert_same_numbers(dataclasses.replace(market, vol=shuffled(VOL)), market)


def test_a_users_jit_never_reuses_a_program_that_relies_on_other_names():
    traces = []

    @jax.jit
    def geometric(option, market):
        traces.append(None)
        return value(dataclasses.replace(option, average="geometric"), market)

    expected = geometric(*trade())
    for inputs in (trade("weights"), trade("spot"), trade(convert=np.asarray), trade("weights")):
        assert_allclose(geometric(*inputs), expected, rtol=1e-12)
    assert len(traces) == 4


def test_a_gradient_is_in_the_order_of_its_own_input():
    def gradient(*inputs):
        option, market = inputs
        return jax.grad(value, (0, 1))(dataclasses.replace(option, average="geometric"), market)

    (plain, by_spot), (option, market) = gradient(*trade()), gradient(*trade("weights"))
    assert_allclose(option.weights, plain.weights[np.array([2, 0, 1])], rtol=1e-12)
    assert_allclose(market.spot, by_spot.spot, rtol=1e-12)
    assert market.names == tuple(ABC)


def test_names_fit_unlabelled_structures_and_never_compile_the_engine_again():
    plain, named = trade(convert=np.asarray), trade("weights", "spot")
    assert jax.tree.structure(plain) == jax.tree.structure(named)
    value(*plain)
    with compilations() as names:
        value(*named), value(*trade())
    assert not names


def test_results_print_with_the_names():
    option, market = ja.AsianBasket([1.0], 100, average="geometric"), trade("spot")[1]
    result = ja.greeks(option, market, key=KEY)
    assert "C, A" in str(result) and "<td>B</td>" in result._repr_html_()
    assert [line.split()[0] for line in str(result.delta).splitlines()[1:]] == CAB
    assert str(result.gamma).split()[:3] == CAB


def test_quotes_parameters_and_bounds_are_matched_by_label():
    options = {
        x: ja.AsianBasket([1.0], SPOT[x], weights=1.0 * (SPOT.index == x), average="geometric")
        for x in ABC
    }
    market = ja.BlackScholes(SPOT, VOL, 0.0)
    prices = pd.Series({x: float(value(option, market)) for x, option in options.items()})
    result = ja.calibrate(
        lambda vol: ja.BlackScholes(SPOT, vol, 0.0),
        pd.Series(0.1, CAB),
        options,
        shuffled(prices),
        key=KEY,
        weights=pd.Series({"B": 1, "C": 2, "A": 3}),
        bounds=(0.01, pd.Series({"B": 0.4, "A": 1, "C": 1})),
    )
    assert_allclose(result.market.vol, [0.15, 0.4, 0.2], atol=1e-6)
    assert result.unreachable.tolist() == [False, True, False]
    assert "x[C]" in str(result) and str(result).splitlines()[-1].startswith("B ")
