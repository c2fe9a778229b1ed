"""Fit a smile to quotes, price an Asian put with and without it, and plot its vega to each quote.

The quotes that ship with this example are invented. A file of your own needs the columns `expiry`
in years, `strike` and `implied_vol`, and either a column `forward` or the option `--spot`.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxasian as ja

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("quotes", nargs="?", default=Path(__file__).with_name("quotes.csv"))
parser.add_argument("--spot", type=float, help="The forward at every expiry, if the file has none.")
arguments = parser.parse_args()

table = np.genfromtxt(arguments.quotes, delimiter=",", names=True)
expiries, strikes, vols = table["expiry"], table["strike"], table["implied_vol"]
if "forward" in table.dtype.names:
    forwards = table["forward"]
else:
    level = arguments.spot or np.median(strikes[expiries == expiries.min()])
    print(f"The file has no forwards, so all of them are taken to be {level:g}.")
    forwards = np.full(len(table), level)

fit = ja.fit_smile(expiries, strikes, vols, forwards)
print(fit)
fit.plot().savefig("smile_fit.png", dpi=110)

times, first = np.unique(expiries, return_index=True)
spot, key = arguments.spot or forwards[first[0]], jax.random.key(0)
at_the_money = ja.Piecewise.from_implied_vols(times, fit.smile.implied_vol(times, 0.0))
flat = ja.BlackScholes.from_forwards(spot, times, forwards[first], vol=at_the_money)
put = ja.AsianBasket(np.arange(1, 13) / 12, strike=0.9 * spot, kind="put")


def smile_price(vols: jax.Array) -> ja.Estimate:
    smile = ja.fit_smile(expiries, strikes, vols, forwards).smile
    return ja.price(put, ja.LocalVolatility(spot, smile, dividend=flat.dividend), key=key)


with_smile, without = smile_price(vols), ja.price(put, flat, key=key)
print(f"\nA one-year Asian put at 90% of the spot is worth {with_smile} with the smile,")
print(f"and {without} on the volatilities at the money.")

vegas = jax.grad(lambda vols: smile_price(vols).value)(vols) / 100
print(f"One point on every quote adds {vegas.sum():.4g}.")
figure, axes = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
most, rows = abs(vegas).max(), np.searchsorted(times, expiries)
dots = axes.scatter(strikes, rows, 150, vegas, marker="s", cmap="RdBu", vmin=-most, vmax=most)
dots.set_edgecolor("0.7")
axes.set_yticks(range(len(times)), [f"{time:g}" for time in times])
axes.set(xlabel="strike", ylabel="expiry in years", title="The Asian put's vega to each quote")
figure.colorbar(dots, label="gain for one point of volatility")
figure.savefig("smile_vega.png", dpi=110)
