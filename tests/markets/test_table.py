"""The manual's table of what combines, against the code. Tracing shows what the code accepts."""

import jax
import numpy as np
import pytest
from support import KEY, ROOT, documented

import jaxasian as ja
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.quantities import Price
from jaxasian._markets.quoted_smiles import QuotedSmiles

HEADER, _, *ROWS = (
    [cell.strip().replace("`", "") for cell in line.strip("|").split("|")]
    for line in (ROOT / "docs/combinations.md").read_text().splitlines()
    if line.startswith("|")
)
TABLE = {row[0]: dict(zip(HEADER[1:], row[1:], strict=True)) for row in ROWS}

SPOTS, TIMES, CASH = [100, 90], [0.4, 0.9], ja.CashDividends([0.5], [1])
CURVE = ja.FuturesCurve([0.5, 1.0], [100, 99], short_vol=0.4, implied_vols=[0.4, 0.3])
SMILE = ja.SplineSmile([0.5, 1], [0.5, 0.7], np.log([[0.4, 0.3, 0.2, 0.2], [0.3] * 4]))
HESTON = 0.04, 1, 0.04, 0.5, -0.5
LEVERAGE = dict(zip(("v0", "kappa", "theta", "xi", "rho"), HESTON, strict=True))


def abroad(market):
    dollar = {"USD": ja.ExchangeRate(0.75, 0.15)}
    return ja.MultiCurrency(market, dollar, "USD", 0.1, convention="composite")


def mixture(**given):
    return ja.Mixture([ja.BlackScholes(SPOTS, x, 0.4, **given) for x in (0.2, 0.4)], [0.5, 0.5])


MARKETS = {
    "BlackScholes": lambda **x: ja.BlackScholes(SPOTS, 0.2, 0.4, **x),
    "BlackScholes with cash dividends": lambda **_: ja.BlackScholes(100, 0.2, dividend=CASH),
    "Mixture": mixture,
    "Futures": lambda **x: ja.Futures(CURVE, **x),
    "Futures with smiles": lambda **x: ja.Futures(
        ja.SmileCurve(**vars(CURVE), smiles=np.eye(8)[[0, 0]]), **x
    ),
    "LocalVolatility": lambda **x: ja.LocalVolatility(100, SMILE, **x),
    "LocalVolatility.from_mixture of several assets": lambda **x: ja.LocalVolatility.from_mixture(
        mixture(**x)
    ),
    "LocalCorrelation": lambda **x: ja.LocalCorrelation(
        SPOTS, SMILE, 0.3, times=[1], widths=[1], lifts=[[0.1] * 4], weights=[[0.5, 0.5]], **x
    ),
    "StochasticLocalVolatility": lambda **x: ja.StochasticLocalVolatility(
        100, SMILE, **LEVERAGE, times=[1], widths=[[1]], variances=np.zeros((1, 4, 1)), **x
    ),
    "Heston of one asset": lambda **x: ja.Heston(100, *HESTON, **x),
    "Heston of several": lambda **x: ja.Heston(SPOTS, *HESTON, 0.4, **x),
    "DiffusionMarket": lambda **x: ja.extend.DiffusionMarket(
        100, documented("architecture.md").SABR(0.3, 0.5, -0.5), **x
    ),
    "MultiCurrency on BlackScholes": lambda **x: abroad(ja.BlackScholes(100, 0.2, **x)),
    "MultiCurrency on LocalVolatility": lambda **x: abroad(ja.LocalVolatility(100, SMILE, **x)),
}
CALL = ja.AsianBasket(TIMES, 100)
CONTRACTS = {
    "arithmetic average": CALL,
    "geometric average": ja.AsianBasket(TIMES, 100, average="geometric"),
    "barrier": ja.Barrier(CALL, 130, "up-and-out"),
    "path option": ja.PathOption(TIMES, lambda prices: prices.mean(), 100),
    "strip": ja.Strip([ja.AsianBasket(TIMES, 100, kind=x) for x in ("forward", "digital_put")]),
}


def accepts(call):
    try:
        call()
    except (ValueError, TypeError):
        return "no"
    return "yes"


def traces(function, *arguments):
    return accepts(lambda: jax.eval_shape(function, *arguments))


def default_method(contract, market):
    ((_, payment),) = CONTRACTS[contract].payments()
    method = job_of(Price(), None, payment.terms(market.assets), market).method
    if isinstance(method, ja.Simulation):
        return "steps" if market.takes_steps() else "paths"
    return "formula" if contract == "geometric average" else type(method).__name__.lower()


def test_every_market_has_a_row():
    public = [getattr(ja, name) for name in ja.__all__] + [ja.extend.DiffusionMarket]
    kinds = {x for x in public if isinstance(x, type) and issubclass(x, ja.extend.Market)}
    assert list(TABLE) == list(MARKETS) and {type(make()) for make in MARKETS.values()} == kinds


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_a_row(name):
    market = MARKETS[name]()

    def value(strike, market=market, method=None):
        return ja.price(ja.AsianBasket(TIMES, strike), market, method, key=KEY).value

    (custom,) = {default_method(x, market) for x in ("barrier", "path option")}
    assert TABLE[name] == {
        **{x: default_method(x, market) for x in ("arithmetic average", "geometric average")},
        "barrier or path option": custom,
        "Conditional": traces(lambda: value(100, method=ja.Conditional())),
        "jax.hessian": traces(jax.hessian(value), 100.0),
        "shared paths": "yes" if market.shares_paths() else "no",
        "cash dividends": traces(lambda: value(100, MARKETS[name](dividend=CASH))),
        "currencies": traces(lambda: value(100, abroad(market))),
        "smile risk": accepts(lambda: QuotedSmiles.of(market)),
        "implied volatility": accepts(lambda: market.with_constant("vol", 0.2)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_every_market_takes_every_contract(name):
    market, every = MARKETS[name](), ja.Strip(list(CONTRACTS.values()))
    method = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 64, 2)

    def results(market):
        weighted = ja.delta(CALL, market, method, key=KEY, estimator=ja.Malliavin())
        deltas = ja.delta(every, market, method, key=KEY), ja.greeks(CALL, market, key=KEY).delta
        return [x.value for x in (weighted, *deltas)]

    assert {x.shape for x in jax.eval_shape(results, market)} == {np.shape(market.spots)}


SEASONED = ja.AsianBasket([-0.2, 0.4], 100, weights=[1, 1], fixings=[[98, 91]], payment_time=0.5)
WITH_OPTIONS = {
    **CONTRACTS,
    "floating strike": ja.AsianBasket.floating_strike(TIMES, final_time=1),
    "continuous": ja.AsianBasket.continuous(-0.2, 0.5, 95, average_so_far=[98, 91]),
    "knock-in": ja.Barrier(SEASONED, 170, "down-and-in", rebate=1),
    "barrier on a strip": ja.Barrier(
        CONTRACTS["strip"], 130, "up-and-out", times=[-0.1, 0.6], weights=[1, 0], fixings=[[9, 9]]
    ),
    "two barriers": ja.Barrier(CONTRACTS["barrier"], 70, "down-and-out"),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != "barrier")) for x in WITH_OPTIONS],
)
@pytest.mark.parametrize("traced", ["key", pytest.param("contract", marks=pytest.mark.slow)])
def test_a_function_under_jit_may_close_over_its_inputs(name, traced):
    inputs = {"contract": WITH_OPTIONS[name], "market": MARKETS["BlackScholes"](), "key": KEY}

    def value(argument):
        contract, market, key = (inputs | {traced: argument}).values()
        return ja.price(contract, market, key=key).value

    assert jax.eval_shape(value, inputs[traced]).shape == ()
