"""An equity basket put, half fixed, that pays two business days late, on curves."""

import jax

import jaxasian as ja

today, holidays = "2026-07-15", ["2026-10-12"]
dates = ja.roll_dates([f"2026-{month:02}-12" for month in range(2, 13, 2)], holidays=holidays)
option = ja.AsianBasket(
    ja.year_fractions(dates, today),
    strike=100,
    weights=[0.5, 0.25, 1.0],
    kind="put",
    fixings=[[80.1, 118.0, 30.2], [78.4, 121.5, 29.1], [82.0, 116.3, 28.7]],
    payment_time=ja.year_fractions("2026-12-16", today),
)
market = ja.BlackScholes(
    spot=[81.2, 114.9, 29.5],
    vol=ja.Piecewise.from_implied_vols([0.25, 0.5], [[0.28, 0.22, 0.35], [0.26, 0.23, 0.32]]),
    correlation=[[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]],
    rate=ja.Piecewise.from_zero_rates([0.25, 1.0], [0.041, 0.038]),
    dividend=[0.02, 0.01, 0.035],
)
price = ja.price(option, market, key=jax.random.key(0))
print("price", price)
