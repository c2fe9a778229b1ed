"""A book with every kind of contract, and every kind of market, on any day and at any spots."""

import jax
import numpy as np
import oracle
from scipy.stats import norm
from smile_cases import power_law
from support import KEY, approx, documented

import jaxasian as ja

SPOTS = np.array([100.0, 50.0])
CLOSES = {
    -2: [99, 51],
    -1: [100.5, 50.5],
    0: SPOTS,
    1: [101.5, 50.2],
    2: [99, 49.6],
    3: [101, 49.5],
}
"""The prices by day. Day 0 is the earlier of two."""

RATE = 0.03


def black(spot, strike, vol, life, kind="call", rate=RATE):
    """Black and Scholes's price, delta, gamma and vega."""
    deviation = vol * np.sqrt(life)
    d = np.log(spot / strike) / deviation + rate * life / deviation + deviation / 2
    price = np.exp(-rate * life) * oracle.black(
        spot * np.exp(rate * life), strike, deviation**2, kind
    )
    delta = norm.cdf(d) - (kind == "put")
    return price, delta, norm.pdf(d) / spot / deviation, spot * norm.pdf(d) * np.sqrt(life)


def european(life, strike, weights=None, kind="call"):
    """As a geometric average it has a formula, which compiles soonest."""
    return ja.AsianBasket([life], strike, weights=weights, kind=kind, average="geometric")


def times(days, today):
    return (np.asarray(days) - today) / 365


def fixings(days, today, closes=CLOSES):
    return [closes[x] for x in days if x < today] or None


def mixed_book(today=0, kinds=None):
    def on(days):
        return {"times": times(days, today), "fixings": fixings(days, today)}

    month, first = range(-2, 20), [1, 0]
    average = ja.AsianBasket(strike=98, weights=first, **on(month))
    book = {
        "basket": ja.AsianBasket(strike=75, **on([60, 120, 180])),
        "seasoned": average,
        "digital": ja.AsianBasket(
            strike=50, weights=[0, 1], kind="digital_put", **on([60, 120, 180])
        ),
        "swap": ja.AsianBasket(strike=45, weights=[1, -1], kind="forward", **on(month)),
        "barrier": ja.Barrier(average, 108, "up-and-out", rebate=0.5),
        "note": ja.Autocallable(
            initial=SPOTS,
            trigger=1.03,
            coupon=0.02,
            coupon_barrier=0.8,
            knock_in=0.8,
            **on([2, 90, 180]),
        ),
    }
    return {name: book[name] for name in kinds or book}


def _smiles(more):
    return [ja.SSVI(0.3 + more, -0.6, 0.8), ja.SSVI(0.2, -0.3, 0.5)]


def _futures(spots, more, today, *inputs):
    curves = [
        ja.FuturesCurve(
            times([10, 100, 200], today), spot * np.array([1, 0.99, 0.98]), short_vol=vol
        )
        for spot, vol in zip(spots, (0.3 + more, 0.2), strict=True)
    ]
    return ja.Futures(curves, *inputs)


def _abroad(market, convention):
    rates = {"USD": ja.ExchangeRate(1.0, 0.1, 0.05)}
    return ja.MultiCurrency(market, rates, [None, "USD"], -0.3, convention=convention)


def market_of(kind, spots=SPOTS, more=0.0, today=0, correlation=0.4, rate=RATE):
    """A market on two assets, the first of which has `more` volatility than usual."""
    inputs, vols = (correlation, rate), np.array([0.3 + more, 0.2])
    lognormal = ja.BlackScholes(spots, vols, *inputs)
    heston = {"v0": vols**2, "kappa": 1.5, "theta": vols**2, "xi": 0.4, "rho": -0.5}
    table = {"times": [1], "widths": [0.6], "lifts": [[0.3, 0.2, 0.1, 0]], "weights": [[0.5, 0.5]]}
    leverage = {"times": [1], "widths": [[0.6] * 2], "variances": np.zeros((1, 4, 2))}
    makers = {
        "lognormal": lambda: lognormal,
        "dividends": lambda: ja.BlackScholes(
            spots, vols, *inputs, ja.CashDividends(times([90], today), [[2, 1]])
        ),
        "smiles": lambda: ja.LocalVolatility(spots, _smiles(more), *inputs),
        "smiles of the price": lambda: ja.LocalVolatility(
            spots, ja.FunctionSmile(power_law, np.array([0.25 + more, -0.5])), *inputs
        ),
        "Heston": lambda: ja.Heston(spots, **heston, correlation=correlation, rate=rate),
        "mixture": lambda: ja.Mixture(
            [lognormal, ja.BlackScholes(spots, 2 * vols, *inputs)], [0.8, 0.2]
        ),
        "futures": lambda: _futures(spots, more, today, *inputs),
        "quanto": lambda: _abroad(lognormal, "quanto"),
        "composite": lambda: _abroad(makers["smiles"](), "composite"),
        "local correlation": lambda: ja.LocalCorrelation(spots, _smiles(more), *inputs, **table),
        "leverage": lambda: ja.StochasticLocalVolatility(
            spots, _smiles(more), *inputs, **heston, **leverage
        ),
        "own dynamics": lambda: ja.extend.DiffusionMarket(spots, SABR(vols, 0.6, -0.5), *inputs),
    }
    return makers[kind]()


SABR = documented("architecture.md").SABR
MARKETS = (
    *("lognormal", "dividends", "smiles", "smiles of the price", "Heston", "mixture", "futures"),
    *("quanto", "composite", "local correlation", "leverage", "own dynamics"),
)


def explained(before, after, **options):
    """Explain, and check that the parts add up by trade and in total."""
    result = ja.explain(before, after, key=KEY, **options)
    scale = 1e-9 if jax.config.jax_enable_x64 else 1e-4
    *parts, totals = (np.asarray(x.value) for x in result.by_trade.values())
    assert sum(parts) == approx(
        totals, abs=scale * (1 + float(np.nansum(abs(totals)))), nan_ok=True
    )
    assert sum(x.value for x in result.by_cause.values()) == approx(
        result.total.value, scale, abs=scale
    )
    assert np.nansum(totals) == approx(result.total.value, scale, abs=scale)
    return result


def flat(spot, vol=0.3, rate=RATE, dividend=0.0):
    return ja.BlackScholes(spot, vol, rate=rate, dividend=dividend)
