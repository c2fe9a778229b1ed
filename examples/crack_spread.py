"""A 3:2:1 crack spread call on a quarter's month ends, in dollars a barrel."""

import jax

import jaxasian as ja

gallons = 42
option = ja.AsianBasket(
    ja.year_fractions(["2026-07-31", "2026-08-31", "2026-09-30"], "2026-03-16"),
    strike=25,
    weights=[2 * gallons / 3, gallons / 3, -1],  # Gasoline and heating oil, less crude.
)
market = ja.BlackScholes(
    spot=[2.41, 2.58, 78.1],
    vol=[0.38, 0.33, 0.35],
    correlation=[[1, 0.8, 0.85], [0.8, 1, 0.88], [0.85, 0.88, 1]],
    rate=0.04,
    dividend=0.04,
)
price = ja.price(option, market, key=jax.random.key(0))
print("price", price)
