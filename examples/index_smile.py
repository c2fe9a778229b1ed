"""Fit an index and its members, and price with and without a local correlation.

One correlation can match the index at the money, but then gives it too little skew. With a local
correlation the members fall together, so puts on the index are dearer. A worst-of put gains when
they part, and is cheaper.
"""

import dataclasses
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxasian as ja

folder, key = Path(__file__).with_name("index"), jax.random.key(0)
members = ja.read_market(folder / "market.toml")  # This fits each member's smile.
units = {"Alder": 0.25, "Birch": 0.5, "Cedar": 0.3, "Larch": 1.0}
quotes = ja.read_quotes(folder / "index.csv", spot=100, carry=0.03, valuation_date="2027-01-04")
fit = ja.fit_local_correlation(members, units, *quotes[:3], key=key)
print(fit)

at_the_money = ja.AsianBasket([1.0], 103, weights=units)
quote = ja.price(at_the_money, fit.market, key=key).value
correlation = ja.implied_correlation(at_the_money, members, quote, key=key)
print(f"A correlation of {correlation:.2f} matches the index at the money.")
markets = {
    "local correlation": fit.market,
    "one correlation": dataclasses.replace(members, correlation=correlation),
}

months, strikes = np.arange(1, 13) / 12, np.arange(75, 101, 5)
contracts = {
    "Asian put on the index": lambda strike: ja.AsianBasket(
        months, strike, weights=units, kind="put"
    ),
    "worst-of put": lambda strike: ja.PerformanceBasket(
        [1.0], strike / 100, initial=members.spot, weights=[1, 0, 0, 0], ranked=True, kind="put"
    ),
}

figure, (left, *panels) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
levels = np.linspace(70, 125)
shares = fit.market.share(0.6, np.log(levels / 100) - 0.03 * 0.6)
left.plot(levels, 0.3 + np.where(shares > 0, 0.7, 0.3) * shares)  # The base is 0.3.
left.axhline(correlation, color="C1")
left.set(title="correlation after seven months", xlabel="index")
prices = {}
for axes, (title, contract) in zip(panels, contracts.items(), strict=True):
    for name, market in markets.items():
        book = ja.price_book([contract(x) for x in strikes], market, key=key)
        prices[title, name] = np.asarray(book.price.value)
        axes.plot(strikes, prices[title, name], marker=".", label=name)
    gap = prices[title, "local correlation"][2] / prices[title, "one correlation"][2] - 1
    print(f"The local correlation changes the {title} at {strikes[2]} by {gap:+.0%}.")
    axes.set(title=title, xlabel="strike, in % of today's level", ylabel="price", ylim=(0, None))
panels[0].legend(frameon=False)
figure.savefig("index_smile.png", dpi=110)
