"""An oil average-price call on the front future, which rolls to the next in mid-month."""

import jax
import numpy as np

import jaxasian as ja

dates = ja.business_days("2026-06-01", "2026-06-30", holidays=["2026-06-19"])
front = dates <= np.datetime64("2026-06-22")
option = ja.AsianBasket(
    ja.year_fractions(dates, "2026-03-16"),
    strike=78,
    weights=np.column_stack([front, ~front]) / len(dates),
)
# A future costs nothing to hold, so its yield equals the rate.
market = ja.BlackScholes([78.4, 77.6], [0.36, 0.34], correlation=0.98, rate=0.04, dividend=0.04)
price = ja.price(option, market, key=jax.random.key(0))
print("price", price)
