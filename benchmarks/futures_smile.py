"""Averages of futures with smiles: their time beside those without, and their coverage.

With `--coverage`, each of 200 seeded random curves is fitted to the quotes of a random model. A
random average on it is then priced by the dense NumPy pricer of the tests, two of whose own errors
are allowed for.
"""

import dataclasses
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import KEY, duration, print_table, warm

import jaxasian as ja

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import futures_oracle as oracle

FACTORS = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.0, "correlation": 0.5}
AVERAGES = {
    "one month, three months out": (0.25 + np.arange(21) / 252, 62, "put"),
    "half a year, weekly": (np.arange(1, 27) / 52, 88, "call"),
    "a year, daily": (np.arange(1, 253) / 252, 70, "put"),
}
SHARES = 1e-2, 1e-3, 1e-4, None


def fitted(factors: dict[str, float], terms: Any, expiries: np.ndarray) -> ja.FuturesFit:
    prices, lives = 80 - 5 * expiries, expiries - 3 / 365
    variances = np.diag(oracle.driver_covariance(factors, lives, expiries))
    quotes = oracle.quotes_of(terms, prices, variances, lives, np.linspace(-1.8, 1.8, 9))
    return ja.FuturesCurve(expiries, prices, **factors, option_expiries=lives).fit_smiles(*quotes)


def speed() -> None:
    curve = fitted(FACTORS, [(0.35, 1.9), (-0.17, -1.6)], (np.arange(18) + 0.7) / 12).curve
    plain = ja.FuturesCurve(
        **{x.name: getattr(curve, x.name) for x in dataclasses.fields(curve)[:-1]}
    )
    markets, rows = [ja.Futures(x, rate=0.04) for x in (curve, plain)], []
    for name, (times, strike, kind) in AVERAGES.items():
        for atol in 1e-3, 1e-4, 1e-5:
            option = ja.AsianBasket(times, strike, kind=kind)
            prices = [partial(ja.price, option, x, key=KEY, atol=atol) for x in markets]
            assert all(price().converged for price in prices)
            smile, none = warm(*prices, repeats=25)
            rows.append([name, f"{atol:g}", duration(smile), duration(none), f"{smile / none:.1f}"])
    print_table(["average", "`atol`", "with smiles", "without", "ratio"], rows)


def trial(rng: np.random.Generator, key: jax.Array) -> list[float]:
    sizes = rng.uniform([0.2, 0.1, 0.3, -0.2], [0.7, 0.3, 3.0, 0.9])
    factors, up, down = dict(zip(FACTORS, sizes, strict=True)), *rng.uniform([1, -1.5], [2.2, -0.3])
    skew, expiries = (
        rng.uniform(0, 0.35),
        (np.arange(12) + rng.uniform(0.5, 1)) / rng.choice([6, 12]),
    )
    fit = fitted(factors, [((1 - skew) / up, up), (skew / down, down)], expiries)
    start, end = np.sort(rng.uniform(0, expiries[-1], 2))
    times = np.linspace(rng.choice([start, end / 24, max(end - 1 / 12, end / 2)]), end, 24)
    weights = np.eye(24)[-1] - 1 / 24 if rng.random() < 0.2 else np.full(24, 1 / 24)

    fronts, sign = np.searchsorted(expiries, times), rng.choice([1, -1])
    amounts = weights * np.asarray(fit.curve.prices)[fronts]
    covariance = oracle.driver_covariance(factors, times, expiries[fronts])
    deviation = np.sqrt(amounts @ covariance @ amounts)
    strike = amounts.sum() + rng.uniform(-2, 2.5) * deviation
    shares, powers = (x[fronts] for x in oracle.documented_terms(fit.curve, factors))
    truth, error = oracle.average_call(sign * amounts, shares, powers, covariance, sign * strike)

    option = ja.AsianBasket(times, strike, time_weights=weights, kind="call" if sign > 0 else "put")
    held = []
    for share, own in zip(SHARES, jax.random.split(key, len(SHARES)), strict=True):
        found = ja.price(option, ja.Futures(fit.curve), key=own, atol=share and share * deviation)
        held.append(abs(found.value - truth) - 2 * error <= found.interval()[1] - found.value)
    return [*held, fit.converged, abs(fit.residuals).mean(), fit.negative_chances.max()]


def coverage(count: int = 200, seed: int = 1) -> None:
    rng = np.random.default_rng(seed)
    found = np.array([trial(rng, key) for key in jax.random.split(jax.random.key(seed), count)])
    header = [*(f"{x:g}" if x else "default" for x in SHARES), "fits converged", "mean miss"]
    row = [*(f"{x:.1%}" for x in found[:, :-2].mean(axis=0)), f"{found[:, -2].mean():.1e}"]
    chances = np.quantile(found[:, -1], [0.5, 1])
    print_table([*header, "median and largest chance of a negative price"], [[*row, chances]])


if __name__ == "__main__":
    coverage() if "--coverage" in sys.argv else speed()
