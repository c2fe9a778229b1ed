"""Fit a term structure of volatility to Asian quotes, and read a trade's risk in those quotes."""

import jax
import numpy as np

import jaxasian as ja

key, expiries = jax.random.key(0), [0.25, 0.5, 1.0]
options = [ja.AsianBasket(np.arange(1, 12 * t + 1) / 12, 100) for t in expiries]
quotes = np.array([4.6, 5.7, 7.6])


def make_market(vols: jax.Array) -> ja.BlackScholes:
    return ja.BlackScholes(100, ja.Piecewise(expiries, vols), rate=0.03)


def fit(quotes: jax.Array) -> ja.Calibration:
    return ja.calibrate(make_market, [0.2, 0.2, 0.2], options, quotes, key=key, bounds=(0.01, 2))


result = fit(quotes)
print(result)

trade = ja.AsianBasket(np.arange(1, 10) / 12, 100, average="geometric")
hedge = jax.grad(lambda quotes: ja.price(trade, fit(quotes).market, key=key).value)(quotes)
print("\nA nine-month call moves like this many of each quoted one:", hedge.round(3))
