"""Take a worst-of Phoenix note from three option chains to its coupon, its life and its risk.

The chains are invented. `note/phoenix.toml` writes the same market and note for the command line.
"""

import dataclasses
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxasian as ja

today, rate, key = "2026-03-16", 0.04, jax.random.key(0)
spots = {"Alder": 100.0, "Birch": 48.5, "Cedar": 212.0}
dividends = {"Alder": 0.01, "Birch": 0.025, "Cedar": 0.0}

smiles = {}
for name, spot in spots.items():
    chain = Path(__file__).with_name("note") / f"{name.lower()}.csv"
    fit = ja.read_quotes(chain, spot=spot, rate=rate, valuation_date=today).fit()
    print(f"{name}'s smile misses its quotes by {abs(fit.residuals).mean():.2%} on average.")
    smiles[name] = fit.smile
market = ja.LocalVolatility(spots, smiles, correlation=0.6, rate=rate, dividend=dividends)

dates = ja.schedule("2026-06-16", "2028-03-16", "quarterly")
terms = {"trigger": 1.0, "coupon_barrier": 0.7, "memory": True, "knock_in": 0.6}
draft = ja.Autocallable(ja.year_fractions(dates, today), initial=spots, **terms)
method = ja.Simulation(ja.KPA(), ja.Sobol(None), points=2048, replications=16)

coupon = ja.fair_coupon(draft, market, method, key=key, par=0.98)
print(f"\nA quarterly coupon of {coupon} leaves the issuer 2%.\n")
note = ja.Strip([dataclasses.replace(draft, coupon=coupon.value)], 1000)

flows = ja.cash_flows(note, market, method, key=key)
risk = ja.greeks(note, market, method, key=key)
print(flows, risk, sep="\n\n")

moves = np.linspace(-0.5, 0.2, 8)
ladder = ja.ladder([note], market, method, key=key, spot_moves=moves)
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
flows.plot(left)
ladder.plot(right)
figure.savefig("worst_of_note.png", dpi=100)
