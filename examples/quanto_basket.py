"""A call on foreign indices that pays in the home currency at a fixed exchange rate."""

import jax
import numpy as np

import jaxasian as ja

home_rate, foreign_rates = 0.04, np.array([0.02, 0.005])
vol, dividend = np.array([0.19, 0.23]), np.array([0.03, 0.018])
# Each exchange rate, in home currency for one foreign unit, and its correlation with its index.
fx_vol, fx_correlation = np.array([0.08, 0.11]), np.array([0.2, -0.45])

# At home, an index drifts at its own rate, less its dividend and its covariance with the currency.
drift = foreign_rates - dividend - fx_correlation * vol * fx_vol
market = ja.BlackScholes([5400, 38000], vol, 0.55, rate=home_rate, dividend=home_rate - drift)
option = ja.AsianBasket(np.arange(1, 13) / 12, strike=100, weights=[50 / 5400, 50 / 38000])
price = ja.price(option, market, key=jax.random.key(0))
print("price", price)
