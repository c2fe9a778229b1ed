"""Uncertain volatility makes a smile."""

import jax

import jaxasian as ja

key, flat = jax.random.key(0), ja.BlackScholes(100, 0.2)
mixture = ja.Mixture([ja.BlackScholes(100, 0.15), ja.BlackScholes(100, 0.45)], [0.75, 0.25])

smile = {}
for strike in (60, 80, 100, 125, 160):
    # With one date the two averages are the same, and the geometric one is a formula.
    option = ja.AsianBasket(
        [1.0], strike, kind="put" if strike < 100 else "call", average="geometric"
    )
    price = ja.price(option, mixture, key=key)
    smile[strike] = ja.implied_volatility(option, flat, price.value, key=key)
    print(f"strike {strike:3}: price {price.value:7.4f}, implied volatility {smile[strike]:.2%}")
