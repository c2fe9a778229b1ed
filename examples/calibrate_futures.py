"""Fit the two factors of an oil curve to its listed options and to quoted averages.

Listed options fix each contract's total variance. Averages tell how it is spread over time, and how
far the contracts move together. The quotes are invented, from known factors.
"""

import jax
import numpy as np

import jaxasian as ja

expiries, key = (np.arange(18) + 0.7) / 12, jax.random.key(0)
prices, lives = 80 - 0.4 * np.arange(18), expiries - 3 / 252


def make_market(factors: dict) -> ja.Futures:
    return ja.Futures(ja.FuturesCurve(expiries, prices, **factors), rate=0.04)


listed = [ja.AsianBasket([lives[i]], prices[i]) for i in (1, 5, 11, 17)]
averages = [
    ja.AsianBasket(np.linspace(a, b, 12), 77) for a, b in ((0.1, 0.5), (0.1, 1.4), (0.9, 1.4))
]
truth = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.0, "correlation": 0.5}
options = listed + averages
quotes = [ja.price(option, make_market(truth), key=jax.random.key(1)).value for option in options]

start = {"short_vol": 0.3, "long_vol": 0.3, "mean_reversion": 0.5, "correlation": 0.2}
lowest = dict.fromkeys(start, 0.01) | {"correlation": -0.99}
highest = dict.fromkeys(start, 5.0) | {"correlation": 0.99}
fit = ja.calibrate(make_market, start, options, quotes, key=key, bounds=(lowest, highest))
print(fit)
