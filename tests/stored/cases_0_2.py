"""Programs written against release 0.2, whose files, exports and results are in `release_0_2`.

That release wrote the two smiles with `jaxasian fit`, `results.csv` with `jaxasian book --greeks`,
and each JSON file with `jaxasian price --json`. `prices.export.gz` is `exported_prices` and
`fit.export.gz` is `exported_fit`, as it serialized them in float64.
"""

import jax
import numpy as np

import jaxasian as ja

TIMES = np.array([0.3, 0.7, 1.2])
TRADES = ("smiles", "futures", "currencies", "scenarios")


def export_inputs():
    """Each market that release 0.1 did not have, and a contract on two assets."""
    spline = ja.SplineSmile([0.5, 1], [0.5, 0.7], np.log([[0.4, 0.3, 0.2, 0.2], [0.3] * 4]))
    mixture = ja.LognormalMixture([0.15, 0.35], [0.75, 0.25], -0.2)
    curve = ja.FuturesCurve([0.5, 2], [101, 98], short_vol=0.4, long_vol=0.2, mean_reversion=1)
    cash = ja.BlackScholes((100, 90), 0.3, 0.4, 0.03, ja.CashDividends([0.5], [[2, 1]]))
    rates = {"USD": ja.ExchangeRate(0.75, 0.1, 0.02)}
    markets = [
        ja.LocalVolatility((100, 90), [spline, ja.SSVI(0.3, -0.6, 0.8)], 0.4, 0.03),
        ja.LocalVolatility((100, 90), mixture, 0.4),
        ja.Futures([curve, curve], 0.8, 0.03),
        ja.MultiCurrency(cash, rates, ["USD", None], [[-0.4], [0.1]], convention="quanto"),
    ]
    return ja.AsianBasket(TIMES, 95, weights=(0.6, 0.4)), markets


def exported_prices(option, markets):
    return [ja.price(option, on, key=jax.random.key(0)) for on in markets]


def exported_fit(vols):
    return ja.fit_smile([1, 1, 1], [80, 100, 120], vols, 100)
