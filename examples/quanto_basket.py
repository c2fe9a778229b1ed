"""A call on foreign indices that pays in pounds, at fixed exchange rates or at each day's own."""

import jax
import numpy as np

import jaxasian as ja

indices = ja.BlackScholes({"Europe": 5400, "Japan": 38000}, [0.19, 0.23], 0.55, 0.04, [0.03, 0.018])
rates = {
    "EUR": ja.ExchangeRate(0.86, 0.08, rate=0.02),
    "JPY": ja.ExchangeRate(0.005, 0.11, rate=0.005),
}
# Fixed at today's exchange rates, each index is worth 50 pounds.
units = np.array([50 / 5400 / 0.86, 50 / 38000 / 0.005])

prices = {}
for convention, weights in ("quanto", units * [0.86, 0.005]), ("composite", units):
    market = ja.MultiCurrency(
        indices,
        rates,
        quoted_in={"Europe": "EUR", "Japan": "JPY"},
        correlation={"EUR": [0.2, 0.0], "JPY": [-0.1, -0.45]},
        convention=convention,
        rate_correlation=0.3,
    )
    option = ja.AsianBasket(np.arange(1, 13) / 12, strike=100, weights=weights)
    prices[convention], delta = ja.price_and_delta(option, market, key=jax.random.key(0))
    print(f"{convention}: {prices[convention]}", delta.table("spot", "delta"), sep="\n", end="\n\n")
