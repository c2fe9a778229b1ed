"""An oil average-price call on the front future, which rolls to the next in mid-month."""

import jax

import jaxasian as ja

today = "2026-03-16"
curve = ja.FuturesCurve(
    expiries=ja.year_fractions(["2026-05-19", "2026-06-22", "2026-07-21"], today),
    prices={"June": 79.1, "July": 78.4, "August": 77.6},
    short_vol=0.45,
    long_vol=0.2,
    mean_reversion=1.0,
    correlation=0.5,
    implied_vols=[0.38, 0.36, 0.34],
    option_expiries=ja.year_fractions(["2026-05-14", "2026-06-16", "2026-07-16"], today),
)
market = ja.Futures(curve, rate=0.04)
dates = ja.business_days("2026-06-01", "2026-06-30", holidays=["2026-06-19"])
option = ja.AsianBasket(ja.year_fractions(dates, today), strike=78)
price, delta = ja.price_and_delta(option, market, key=jax.random.key(0))
print(f"price {price}", delta.table("contract", "delta"), sep="\n\n")
