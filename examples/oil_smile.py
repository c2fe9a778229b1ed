"""An oil desk from its quotes to its risk: what the smile does to a put, and what hedges it."""

from pathlib import Path

import jax

import jaxasian as ja

jax.config.update("jax_enable_x64", True)
folder, key = Path(__file__).parent / "oil", jax.random.key(0)

quotes = ja.read_quotes(folder / "wti.csv", asset="WTI", market=folder / "market.toml")
fit = quotes.fit()
print(fit)
fit.plot().savefig("oil_fit.png", dpi=120)

dates = ja.schedule("2026-07", "2026-09", holidays="NYMEX")
put = ja.AsianBasket(ja.year_fractions(dates, "2026-03-16"), strike=62, kind="put")


def value(chosen: slice, vols: jax.Array) -> jax.Array:
    """The put's price when the smiles are fitted to some of the quotes."""
    given = quotes.contracts[chosen], quotes.strikes[chosen], vols[chosen]
    curve = quotes.curve.fit_smiles(*given).curve
    return ja.price(put, ja.Futures(curve, rate=0.04), key=key).value


# The file's first column holds the quotes at the money.
without = value(slice(len(quotes.curve.prices)), quotes.implied_vols)
with_smiles, vegas = jax.value_and_grad(value, 1)(slice(None), quotes.implied_vols)
print(f"\nThe put is worth {with_smiles:.3f} with the smiles, and {without:.3f} without.\n")
print(fit.to_frame().assign(vega=vegas).nlargest(4, "vega")[["contract", "strike", "vega"]], "\n")

market = ja.Futures({"WTI": fit.curve}, rate=0.04)
risk = ja.smile_risk(put, market, key=key)
print(ja.delta(put, market, key=key).table("contract", "delta"), risk, sep="\n\n")
