"""How often the 95% intervals of Greeks on shared paths hold the truth, where densities have peaks.

Each seeded market has one asset, under Heston with Feller's condition broken or under a steep SSVI
skew. A European's date is given twice, so that no formula serves it.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import print_table

import jaxasian as ja

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import oracle
import pde_oracle
from smile_cases import ssvi_vol

KINDS = "call", "digital_call"
GREEKS = "price", "delta", "gamma", "vega", "rho", "dividend", "theta"


class Case(NamedTuple):
    """A market, an expiry, a strike, and the function from a kind and a strike to true Greeks."""

    market: Any
    expiry: float
    strike: float
    truth: Callable[[str, float], dict[str, float]]


def heston(rng: np.random.Generator) -> Case:
    v0, kappa, theta, rho = rng.uniform([0.01, 0.3, 0.02, -0.95], [0.12, 3, 0.1, 0.2])
    xi, expiry = min(1.5, (2 * kappa * theta * rng.uniform(2, 25)) ** 0.5), 0.1 * 30 ** rng.random()
    market = ja.Heston(100, v0, kappa, theta, xi, rho)

    def truth(kind: str, strike: float) -> dict[str, float]:
        option = ja.AsianBasket([expiry], strike, kind=kind)
        found = ja.greeks(option, market, key=jax.random.key(0))  # This is Fourier's formula.
        return {name: getattr(found, name).value.item() for name in GREEKS}

    return Case(market, expiry, 100 * np.exp(rng.uniform(-0.8, 0.8) * (v0 * expiry) ** 0.5), truth)


def ssvi(rng: np.random.Generator) -> Case:
    vol, rho, steepness = rng.uniform([0.15, -0.9, 0.6], [0.45, -0.3, 0.99])
    eta, expiry = steepness * 2 / (1 - rho), 0.1 * 20 ** rng.random()

    surface = partial(ssvi_vol, vol=vol, rho=rho, eta=eta)

    def call(forward: float, strike: float, life: float) -> float:
        return oracle.black(forward, strike, surface(life, np.log(strike / forward)) ** 2 * life)

    def truth(kind: str, strike: float) -> dict[str, float]:
        def value(spot: float, life: float = expiry, step: float = 1e-2) -> float:
            low, middle, high = (call(spot, strike + x, life) for x in (-step, 0, step))
            return middle if kind == "call" else (low - high) / (2 * step)

        def by_equation(move: float) -> float:  # Vega moves the local volatility.
            local_vol = pde_oracle.dupire(surface)
            payoff = {
                "call": lambda s: np.maximum(s - strike, 0),
                "digital_call": lambda s: s > strike,
            }
            return pde_oracle.local(lambda *x: local_vol(*x) + move, payoff[kind], [expiry])[0]

        down, price, up = map(value, (99.98, 100, 100.02))
        delta = (up - down) / 0.04
        return {
            "price": price,
            "delta": delta,
            "gamma": (up - 2 * price + down) / 0.02**2,
            "vega": (by_equation(1e-4) - by_equation(-1e-4)) / 2e-4,
            "rho": expiry * (100 * delta - price),
            "dividend": -expiry * 100 * delta,
            "theta": (value(100, expiry - 1e-4) - value(100, expiry + 1e-4)) / 2e-4,
        }

    market = ja.LocalVolatility(100, ja.SSVI(vol, rho, eta))
    return Case(market, expiry, 100 * np.exp(rng.uniform(-0.8, 0.8) * vol * expiry**0.5), truth)


def estimates(case: Case, route: str, key: jax.Array) -> Iterator[tuple[str, ja.Greeks]]:
    for kind in KINDS:
        option = ja.AsianBasket([case.expiry] * 2, case.strike, kind=kind)
        if route == "greeks":
            yield kind, ja.greeks(option, case.market, key=key)
        else:
            yield kind, ja.price_book([option], case.market, key=key, greeks=True).total_greeks


def study(model: str, route: str, count: int, seed: int) -> Iterator[list[str]]:
    rng, held, errors = np.random.default_rng(seed), defaultdict(list), defaultdict(list)
    for key in jax.random.split(jax.random.key(seed), count):
        case = {"Heston": heston, "SSVI": ssvi}[model](rng)
        unit = case.truth("call", 100.0)["gamma"]
        for kind, found in estimates(case, route, key):
            for name, truth in case.truth(kind, case.strike).items():
                low, high = getattr(found, name).interval()
                held[kind, name].append(low.item() <= truth <= high.item())
            # A digital's delta is a density, as a call's gamma is.
            errors[kind].append(
                (found.gamma if kind == "call" else found.delta).stderr.item() / unit
            )
    for kind in KINDS:
        shares = (f"{np.mean(held[kind, x]):.1%}" for x in GREEKS)
        yield [model, f"`{route}`", kind, *shares, f"{np.median(errors[kind]):.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--models", nargs="+", default=["Heston", "SSVI"], choices=["Heston", "SSVI"]
    )
    routes = ["greeks", "price_book"]
    parser.add_argument("--routes", nargs="+", default=routes, choices=routes)
    parser.add_argument("--markets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2, help="The kernels were tuned on seed 0.")
    given = parser.parse_args()
    pairs = ((model, route) for model in given.models for route in given.routes)
    rows = (row for pair in pairs for row in study(*pair, given.markets, given.seed))
    print_table(["model", "route", "kind", *GREEKS, "median error of the density"], rows)
