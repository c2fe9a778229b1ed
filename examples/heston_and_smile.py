"""Fit Heston and a local volatility to the same quotes, and plot how far their prices differ.

Europeans decide the distribution of the price on each date, but not how the dates are joined. An
average depends little on that, and a barrier much. So that nothing else differs, the quotes here
are Heston's own Europeans, after its fit to the invented quotes that ship with this example.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxasian as ja

quotes = ja.read_quotes(Path(__file__).with_name("quotes.csv"))
fit = quotes.fit_heston()
print(fit)
shared = quotes._replace(implied_vols=quotes.implied_vols + np.asarray(fit.residuals))

times, first = np.unique(quotes.expiries, return_index=True)
carry = ja.BlackScholes.from_forwards(100, times, quotes.forwards[first], vol=0.2).dividend
markets = (
    ja.Heston(100, **fit.parameters, dividend=carry),
    ja.LocalVolatility(100, shared.fit().smile, dividend=carry),
)

months, strikes, key = np.arange(1, 13) / 12, np.arange(80, 111, 10), jax.random.key(0)
contracts = {
    "European call": lambda strike: ja.AsianBasket([1.0], strike),
    "Asian call": lambda strike: ja.AsianBasket(months, strike),
    "European call, out at 125 on any month's end": lambda strike: ja.Barrier(
        ja.AsianBasket([1.0], strike), 125, "up-and-out", times=months
    ),
}

figure, axes = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
gaps = {}
for name, contract in contracts.items():
    prices = [[ja.price(contract(k), market, key=key) for k in strikes] for market in markets]
    (heston, local), errors = np.transpose(
        [[(x.value, x.stderr) for x in row] for row in prices], (2, 0, 1)
    )
    gaps[name] = heston - local
    axes.errorbar(strikes, gaps[name], 2 * np.hypot(*errors), marker=".", capsize=3, label=name)
    print(f"{name} at 100: {prices[0][2]} under Heston, {prices[1][2]} under the smile")
axes.axhline(0, color="0.7", zorder=0)
axes.set(xlabel="strike", ylabel="Heston's price less the local volatility's, on a spot of 100")
axes.legend(frameon=False)
figure.savefig("heston_and_smile.png", dpi=110)
