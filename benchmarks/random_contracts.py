"""How often a price under `atol` holds the truth, on 360 seeded random contracts.

Lives run from a week to 15 years, volatilities up to 90%, and strikes up to 3.5 deviations from the
forward. A tolerance is a share of the average's standard deviation. The truth is `Conditional` on
16,384 points, and two of its own errors are allowed for.
"""

from typing import NamedTuple

import jax
import numpy as np
from common import KEY, print_table

import jaxasian as ja

FAMILIES, EACH, SHARES = ("basket", "spread", "floating strike"), 120, (1e-2, 1e-3, 1e-4, 1e-5)


class Trial(NamedTuple):
    option: ja.AsianBasket
    market: ja.BlackScholes
    deviation: float


def trial(family: str, rng: np.random.Generator) -> Trial:
    assets = int(rng.choice([2, 4] if family == "spread" else [1, 2, 4]))
    dates = int(rng.choice([1, 2, 5, 12, 24][family == "floating strike" :]))
    dates = dates if assets > 1 or rng.random() < 0.5 else 60
    life, start = np.exp(rng.uniform(np.log(1 / 52), np.log(15))), rng.choice([0, 0, 0.5, 0.9])
    times = life * (start + (1 - start) * np.arange(1, dates + 1) / dates)
    factors = rng.normal(size=(assets, assets + 1)) + rng.uniform(0, 3) * np.eye(assets + 1)[0]
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    spot, vol = rng.uniform(50, 150, assets), rng.uniform(0.05, 0.9, assets)
    market = ja.BlackScholes(spot, vol, factors @ factors.T, 0.03, rng.uniform(0, 0.05, assets))

    weights = rng.dirichlet(np.full(assets, 3.0)) * (
        1 - 2 * (family == "spread") * (np.arange(assets) % 2)
    )
    in_time = np.full(dates, 1 / dates)
    table = np.outer(
        np.eye(dates)[-1] - in_time if family == "floating strike" else in_time, weights
    )
    amounts = (table * spot * np.exp(np.outer(times, 0.03 - np.asarray(market.dividend)))).ravel()
    covariance = np.kron(np.minimum.outer(times, times), np.outer(vol, vol) * (factors @ factors.T))
    # The deviation is taken to first order, since the exact one can be 400 times the forward.
    deviation, forward = np.sqrt(amounts @ covariance @ amounts), amounts.sum()
    distance = rng.uniform(-3.5, 3.5) * deviation
    strike = forward * np.exp(distance / forward) if family == "basket" else forward + distance
    kind = str(rng.choice(["call", "put"]))
    return Trial(ja.AsianBasket(times, strike, weights=table, kind=kind), market, deviation)


def trials(family: str, count: int = EACH) -> list[Trial]:
    rng = np.random.default_rng(100 + FAMILIES.index(family))  # Tune on seeds below 100.
    return [trial(family, rng) for _ in range(count)]


def study(family: str) -> list[str]:
    held, misses, converged = (np.zeros((EACH, len(SHARES))) for _ in range(3))
    for i, (option, market, deviation) in enumerate(trials(family)):
        truth = ja.price(option, market, ja.Conditional(2**14), key=KEY)
        for j, share in enumerate(SHARES):
            key = jax.random.key(1 + len(SHARES) * i + j)
            estimate = ja.price(option, market, key=key, atol=share * deviation)
            miss = abs(estimate.value - truth.value) - 2 * truth.stderr
            held[i, j] = miss <= estimate.interval()[1] - estimate.value
            converged[i, j] = estimate.converged
            misses[i, j] = estimate.converged * miss / (share * deviation)
    return [
        family,
        *(f"{x:.1%}" for x in held.mean(axis=0)),
        f"{misses.max():.2f}",
        f"{converged.mean():.1%}",
    ]


if __name__ == "__main__":
    header = ["family", *(f"{x:g}" for x in SHARES), "largest miss, in tolerances", "converged"]
    print_table(header, list(map(study, FAMILIES)))
