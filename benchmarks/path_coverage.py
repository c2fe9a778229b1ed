"""How often the 95% intervals of contracts on stored paths hold the truth.

Each seeded case has one asset, so that a quadrature or a backward equation gives its true values.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import print_table

import jaxasian as ja

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import pde_oracle
from barrier_oracle import autocallable, knock_out
from smile_cases import ssvi_vol
from support import documented

GREEKS = "price", "delta", "gamma", "vega"
NOTE = documented("architecture.md").Autocallable
SPOT_STEP, VOL_STEP = 0.05, 1e-3


class Case(NamedTuple):
    """A contract, a market, and the true values of the `GREEKS`."""

    option: Any
    market: Any
    truth: list[float]


def by_differences(value: Callable[[float, float], float], step: float = SPOT_STEP) -> list[float]:
    """The Greeks of a function of the spot and of a move of the volatility."""
    values = np.array([value(100 + x * step, 0.0) for x in range(-2, 3)])
    delta, gamma = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ values / 12
    vega = (value(100, VOL_STEP) - value(100, -VOL_STEP)) / (2 * VOL_STEP)
    return [values[2], delta / step, gamma / step**2, vega]


def flat(rng: np.random.Generator, close: bool) -> Case:
    """A barrier under a smile that is flat, but is simulated in steps as any other."""
    up, kind = (
        rng.random() < 0.5,
        str(rng.choice(["call", "put", "digital_call"], p=[0.4, 0.4, 0.2])),
    )
    vol, life, rate = rng.uniform([0.1, 0.1, 0.0], [0.6, 2.0, 0.06])
    dates, deviation = rng.integers(9, 13), vol * life**0.5
    times = life * np.linspace(rng.choice([1 / dates, 0.2 / dates, 0.5]), 1, dates)
    distance = rng.uniform(0.001, 0.01) if close else deviation * rng.uniform(0.2, 1.5)
    level = 100 * np.exp(distance if up else -distance)
    # The option must be able to end in the money with the barrier unhit.
    reach = deviation * (rng.uniform(0.3, 1.5) if up != (kind == "put") else rng.uniform(-0.5, 1))
    strike = level * np.exp(-reach if up else reach)
    side = "up-and-out" if up else "down-and-out"
    return Case(
        ja.Barrier(ja.AsianBasket([life], strike, kind=kind), level, side, times=times),
        ja.LocalVolatility(100, ja.SSVI(vol, 0, 0), rate=rate),
        by_differences(lambda s, x: knock_out(s, vol + x, rate, times, level, up, strike, kind)),
    )


def up_and_out(rng: np.random.Generator, vol: float) -> tuple[Any, Callable[..., Any], Any, float]:
    life = rng.uniform(0.25, 2.0)
    times, deviation = life * np.arange(1, 5) / 4, vol * life**0.5
    level, strike = 100 * np.exp(deviation * rng.uniform([0.1, -1.2], [1.3, -0.2]))
    option = ja.Barrier(ja.AsianBasket([life], strike), level, "up-and-out", times=times)
    return option, lambda prices: np.maximum(prices - strike, 0), times, level


def ssvi(rng: np.random.Generator) -> Case:
    vol, rho, steepness = rng.uniform([0.15, -0.9, 0.4], [0.45, -0.3, 0.95])
    eta = steepness * 2 / (1 - rho)
    local_vol = pde_oracle.dupire(partial(ssvi_vol, vol=vol, rho=rho, eta=eta))
    option, call, times, level = up_and_out(rng, vol)

    def value(spot: float, move: float) -> float:
        # The smile moves with the spot, which comes to moving the strike and the level instead.
        moved = lambda *x: local_vol(*x) + move, lambda prices: call(spot / 100 * prices)
        return pde_oracle.local(*moved, times, 100 * level / spot, steps=100)[0]

    step = 15 * vol * times[0] ** 0.5
    return Case(
        option, ja.LocalVolatility(100, ja.SSVI(vol, rho, eta)), by_differences(value, step)
    )


def heston(rng: np.random.Generator) -> Case:
    v0, kappa, theta, rho = rng.uniform([0.02, 0.5, 0.02, -0.9], [0.09, 3, 0.09, 0.0])
    xi = min(0.9, (2 * kappa * theta * rng.uniform(0.5, 6)) ** 0.5)
    option, call, times, level = up_and_out(rng, v0**0.5)
    times = np.arange(1, 5) * float(np.float32(times[0]))  # Equal periods share their exponential.

    def values(move: float) -> np.ndarray:
        first, mean = (v0**0.5 + move) ** 2, (theta**0.5 + move) ** 2
        return pde_oracle.heston(call, times, level, first, kappa, mean, xi, rho)

    middle = values(0.0)
    truth = [*middle, (values(1e-5)[0] - middle[0]) / 1e-5]
    return Case(option, ja.Heston(100, v0, kappa, theta, xi, rho), truth)


def note(rng: np.random.Generator, eve: bool) -> Case:
    """The documented note, perhaps on the eve of a date with the spot at its trigger."""
    vol, period, rate, coupon = rng.uniform([0.1, 0.1, 0.0, 1], [0.5, 0.5, 0.06, 6])
    times = period * np.arange(6) + (1 / 365 if eve else period)
    trigger = 100 * np.exp(vol * times[0] ** 0.5 * rng.uniform(-1, 1.5))
    truth = by_differences(
        lambda s, x: autocallable(s, vol + x, rate, times, trigger, coupon), 5e-3
    )
    return Case(NOTE(times, trigger, coupon), ja.BlackScholes(100, vol, rate=rate), truth)


CASES = {
    "flat": ("Barrier, flat smile", partial(flat, close=False)),
    "close": ("Barrier within 1% of the spot, flat smile", partial(flat, close=True)),
    "SSVI": ("Barrier, SSVI", ssvi),
    "Heston": ("Barrier, Heston", heston),
    "note": ("Autocallable, lognormal", partial(note, eve=False)),
    "eve": ("Autocallable on the eve of a date, lognormal", partial(note, eve=True)),
}


def study(name: str, count: int, seed: int, points: int | None) -> list[str]:
    (title, draw), rng, held, errors = CASES[name], np.random.default_rng(seed), [], []
    method = points and ja.Simulation(ja.KPA(), ja.Sobol(None), points, 16)
    for key, other in jax.random.split(jax.random.key(seed), (count, 2)):
        case = draw(rng)
        found = ja.greeks(case.option, case.market, method, key=key)
        atol = 3 * found.price.stderr
        estimates = [getattr(found, x) for x in GREEKS]
        estimates.append(ja.price(case.option, case.market, key=other, atol=atol))
        low, high = np.array([np.ravel(x.interval()) for x in estimates]).T
        truth = np.array([*case.truth, case.truth[0]])
        held.append((low <= truth) & (truth <= high))
        errors.append([x.stderr.item() for x in estimates] / abs(truth))
    pairs = zip(np.mean(held, axis=0), np.median(errors, axis=0), strict=True)
    return [title, *(f"{share:.1%} ({error:.2%})" for share, error in pairs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2, help="The kernels were tuned on 0 and 1.")
    parser.add_argument("--points", type=int, help="By default the method is left out.")
    given = parser.parse_args()
    rows = (study(name, given.count, given.seed, given.points) for name in given.cases)
    print_table(["contract", *GREEKS, "price under a tolerance"], rows)
