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
    heston, local = (
        ja.price_book(map(contract, strikes), x, key=key, atol=0.02).price for x in markets
    )
    gaps[name] = heston.value - local.value
    errors = 2 * np.hypot(heston.stderr, local.stderr)
    axes.errorbar(strikes, gaps[name], errors, marker=".", capsize=3, label=name)
    print(
        f"{name} at 100: {heston.value[2]:.3f} under Heston, {local.value[2]:.3f} under the smile"
    )
axes.axhline(0, color="0.7", zorder=0)
axes.set(xlabel="strike", ylabel="Heston's price less the local volatility's, on a spot of 100")
axes.legend(frameon=False)
figure.savefig("heston_and_smile.png", dpi=110)
