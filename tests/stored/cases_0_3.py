"""Programs written against release 0.3, whose files, exports and results are in `release_0_3`.

That release wrote `heston_fit.toml` and `wti_fit.toml` with `jaxasian fit`, `results.csv` with
`jaxasian book --greeks`, and each JSON file with `jaxasian price --json`. `prices.export.gz` is
`exported_prices`, as it serialized that in float64, and `results.json` is what it returned for
`CASES` with key 0.
"""

import jax
import numpy as np
from stored.cases import by_field
from stored.extensions_0_3 import SABR, Autocallable

import jaxasian as ja

TIMES = np.array([0.3, 0.7, 1.2])
TRADES = ("heston", "collar")


def export_inputs():
    """Each market and each contract that release 0.2 did not have."""
    curve = ja.FuturesCurve([0.5, 2, 3], [101, 98, 97], short_vol=0.4, implied_vols=[0.4] * 3)
    smiles = ja.SmileCurve(**vars(curve), smiles=np.eye(8)[[0, 0, 0]])
    swap = ja.AsianBasket(TIMES, 95, kind="forward")
    options = [
        ja.AsianBasket(TIMES, 95, average="geometric"),
        ja.Strip([swap, ja.AsianBasket(TIMES, 95, kind="put")], [1, -2]),
        ja.Barrier(ja.AsianBasket(TIMES, 95), 130, "up-and-out", rebate=1),
    ]
    heston = ja.Heston(100, 0.05, 2, 0.07, 0.7, -0.7)
    return options, [heston, ja.Futures(smiles, nearby=2), ja.BlackScholes(100, 0.3)]


def exported_prices(options, markets):
    return [ja.price(*x, key=jax.random.key(0)) for x in zip(options, markets, strict=True)]


def lognormal():
    return ja.BlackScholes((100, 90), (0.3, 0.2), 0.4, 0.03)


def skewed():
    smiles = [ja.SSVI(0.3, -0.6, 0.8), ja.SSVI(0.2, -0.4, 0.6)]
    return ja.LocalVolatility((100, 90), smiles, 0.4, 0.03)


def stochastic():
    return ja.Heston((100, 90), 0.05, 2, 0.07, 0.5, -0.7, 0.4)


def quanto_sabr():
    stock = ja.extend.DiffusionMarket(100, SABR(0.3, 0.6, -0.5), rate=0.03)
    dollar = {"USD": ja.ExchangeRate(0.75, vol=0.1, rate=0.02)}
    return ja.MultiCurrency(stock, dollar, "USD", correlation=-0.4, convention="quanto")


def call():
    return ja.AsianBasket(TIMES, 95)


def barrier():
    return ja.Barrier(call(), 125, "up-and-out", rebate=1)


def worst_average(prices):
    return prices.mean(axis=0).min()


CASES = {
    "smile greeks": lambda: (ja.greeks, call(), skewed()),
    "heston greeks": lambda: (ja.greeks, call(), stochastic()),
    "barrier greeks": lambda: (ja.greeks, barrier(), lognormal()),
    "smile barrier deltas": lambda: (ja.delta, barrier(), skewed()),
    "smile path option deltas": lambda: (
        ja.delta,
        ja.PathOption(TIMES, worst_average, 85),
        skewed(),
    ),
    "own dynamics": lambda: (ja.price, call(), quanto_sabr()),
    "own payoff": lambda: (ja.delta, Autocallable([0.5, 1.0], 100, 4), lognormal()),
}


def run(name):
    """The values and errors of a case, by the name of each field."""
    function, *arguments = CASES[name]()
    return by_field(function(*arguments, key=jax.random.key(0)))
