"""A 3:2:1 crack spread call on a quarter's month ends, in dollars a barrel."""

import jax

import jaxasian as ja

today, gallons = "2026-03-16", 42
month_ends = ja.year_fractions(["2026-07-31", "2026-08-31", "2026-09-30"], today)
crude_expiries = ja.year_fractions(["2026-08-20", "2026-09-22", "2026-10-20"], today)
shape = {"long_vol": 0.2, "mean_reversion": 0.9, "correlation": 0.6}
market = ja.Futures(
    {
        "gasoline": ja.FuturesCurve(month_ends, [2.41, 2.36, 2.22], short_vol=0.46, **shape),
        "heating oil": ja.FuturesCurve(month_ends, [2.58, 2.59, 2.6], short_vol=0.4, **shape),
        "crude": ja.FuturesCurve(crude_expiries, [78.1, 77.5, 77.0], short_vol=0.42, **shape),
    },
    correlation=[[1, 0.8, 0.85], [0.8, 1, 0.88], [0.85, 0.88, 1]],
    rate=0.04,
)
weights = [2 * gallons / 3, gallons / 3, -1]
option = ja.AsianBasket(month_ends, strike=25, weights=weights)
price = ja.price(option, market, key=jax.random.key(0))
print("price", price)
