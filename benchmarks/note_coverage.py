"""How often the 95% intervals of seeded random notes hold the values from plain NumPy.

The truth has an error of its own, which is added in squares. The last column shows how large that
is beside ours, for the Greek where it is largest.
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
import note_oracle as oracle

GREEKS = "price", "delta", "gamma", "vega"
DAY, TRUE_POINTS = 1 / 365, 2**15


class Case(NamedTuple):
    """A contract for each pricer, its dates and fixings, a market, and the step for true deltas."""

    option: Any
    payoff: Callable[..., Any]
    times: Any
    fixings: Any
    market: tuple[Any, ...]
    step: float


def market(rng: np.random.Generator, assets: int) -> tuple[Any, ...]:
    spots = np.append(100, rng.uniform(20, 200, assets - 1))
    correlation, rate = rng.uniform([-0.2, 0], [0.9, 0.06])
    return spots, rng.uniform(0.12, 0.5, assets), correlation, rate, rng.uniform(0, 0.04, assets)


def autocallable(rng: np.random.Generator, eve: bool = False, monthly: bool = False) -> Case:
    """On the eve the note is seasoned, and its first asset is the worst and at the trigger."""
    on, dates = market(rng, 2), 12 if monthly else 6
    period = 1 / 12 if monthly else rng.uniform(0.2, 0.5)
    times = period * (np.arange(dates) - eve) + (DAY if eve else period * rng.uniform(0.3, 1))
    triggers = rng.uniform(0.95, 1.05) - rng.choice([0, 0.1]) * np.arange(dates) / dates
    levels = rng.uniform(0.85, 1.1, 2)
    if eve:
        levels = triggers[1] * np.array([1, 1 + rng.choice([0.0, 0.01, 0.1])])
    terms = {
        "times": times,
        "initial": on[0] / levels,
        "trigger": triggers,
        "coupon": rng.uniform(0.02, 0.12) * period,
        "coupon_barrier": rng.uniform(0.6, 1.0),
        "memory": bool(rng.random() < 0.5),
        "knock_in": rng.uniform(0.5, 0.8),
        "knock_in_times": times if rng.random() < 0.5 else None,
        "on": "basket" if monthly else "worst",
    }
    fixings = [terms["initial"] * rng.uniform([0.55, 0.7], [0.94, 1.2])] * eve
    step = 40 * on[1][0] * times[int(eve)] ** 0.5
    option = ja.Autocallable(**terms, fixings=fixings)
    return Case(option, partial(oracle.autocallable, **terms), times, fixings, on, step)


def target_redemption(rng: np.random.Generator, eve: bool = False) -> Case:
    """On the eve, a last fixing of its first period at today's spot would just reach the target."""
    on, gap = market(rng, 1), rng.uniform(0.02, 0.1)
    periods = (gap * (np.arange(12) - eve) + (DAY if eve else gap)).reshape(6, 2)
    deviation = 100 * on[1][0] * (6 * gap) ** 0.5
    strike = 100 - deviation * rng.uniform(0.2, 0.8)
    terms = {
        "periods": periods,
        "strike": strike,
        "target": 100 - strike if eve else deviation * rng.uniform(0.5, 3),
        "leverage": rng.uniform(1, 2),
        "last": str(rng.choice(["full", "part", "none"])),
    }
    fixings, step = [[100.0]] * eve, 30 * on[1][0] * periods[0, int(eve)] ** 0.5
    option = ja.TargetRedemption(**terms, fixings=fixings)
    return Case(option, partial(oracle.target_redemption, **terms), periods, fixings, on, step)


def performance(rng: np.random.Generator) -> Case:
    """A capped rainbow, which is still averaging in."""
    on, life = market(rng, 3), rng.uniform(1, 5)
    terms = {
        "times": life * np.array([0.8, 0.9, 1.0]),
        "strike": rng.uniform(0.9, 1.1),
        "initial_times": np.array([-1, 1]) / 24,
        "weights": rng.dirichlet(np.ones(3)),
        "ranked": True,
        "floor": rng.uniform(0.5, 0.85),
        "cap": rng.uniform(1.2, 1.8),
        "kind": str(rng.choice(["call", "put", "digital_call"])),
    }
    fixings, times = (
        [on[0] * rng.uniform(0.9, 1.1, 3)],
        np.append(terms["initial_times"], terms["times"]),
    )
    option, payoff = ja.PerformanceBasket(**terms, fixings=fixings), oracle.performance_basket
    return Case(option, partial(payoff, **terms), times, fixings, on, 20 * on[1][0] * life**0.5)


def worst_barrier(rng: np.random.Generator) -> Case:
    """A worst-of call that its worst asset knocks out, with a rebate at the hit."""
    on, times = market(rng, 2), rng.uniform(0.5, 2) * np.arange(1, 7) / 6
    initial = on[0] * rng.uniform(0.95, 1.05, 2)
    call = {"times": times[-1:], "initial": initial, "weights": [1, 0], "ranked": True}
    terms = {"level": rng.uniform(0.7, 0.95), "kind": "down-and-out", "times": times, "on": "worst"}
    terms |= {"weights": 1 / initial, "rebate": rng.uniform(0, 0.1), "rebate_at": "hit"}

    def payoff(at: Any) -> Any:
        return oracle.knocked(at, oracle.performance_basket(at, **call), **terms)

    option = ja.Barrier(ja.PerformanceBasket(**call), **terms)
    return Case(option, payoff, times, [], on, 40 * on[1][0] * times[0] ** 0.5)


def lookback(rng: np.random.Generator) -> Case:
    """It is seasoned, and has a fixed or a floating strike."""
    on, times = market(rng, 2), rng.uniform(0.1, 0.4) * np.arange(-0.5, 5)
    floating, kind = bool(rng.random() < 0.5), str(rng.choice(["call", "put"]))
    terms = {"times": times, "strike": 0.0 if floating else rng.uniform(0.9, 1.1), "kind": kind}
    terms |= {"on": "highest" if (kind == "call") != floating else "lowest"}
    terms |= {"floating": floating, "weights": 0.5 / on[0]}
    fixings, step = [on[0] * rng.uniform(0.9, 1.1, 2)], 20 * on[1][0] * times[1] ** 0.5
    option = ja.Lookback(**terms, fixings=fixings)
    return Case(option, partial(oracle.lookback, **terms), times, fixings, on, step)


CASES = {
    "worst": ("Worst-of autocallable", autocallable),
    "eve": ("Autocallable on the eve, at its trigger", partial(autocallable, eve=True)),
    "steps": ("The same in time steps", partial(autocallable, eve=True)),
    "monthly": ("Monthly autocallable on a basket", partial(autocallable, monthly=True)),
    "target": ("Target redemption", target_redemption),
    "reached": (
        "Target redemption on the eve, at its target",
        partial(target_redemption, eve=True),
    ),
    "rainbow": ("Capped rainbow", performance),
    "barrier": ("Worst-of barrier with a rebate at the hit", worst_barrier),
    "lookback": ("Lookback", lookback),
}


def truth(case: Case) -> tuple[np.ndarray, np.ndarray]:
    def greeks(seed: int) -> Any:
        options = {"fixings": case.fixings, "points": TRUE_POINTS, "seed": seed}
        return oracle.Paths(case.times, *case.market, **options).greeks(case.payoff, case.step)

    return oracle.mean_and_error(greeks)


def study(name: str, count: int, seed: int, points: int) -> list[str]:
    (title, draw), rng, held, ratios = CASES[name], np.random.default_rng(seed), [], []
    for key in jax.random.split(jax.random.key(seed), count):
        case = draw(rng)
        on: Any = ja.BlackScholes(*case.market)
        if name == "steps":
            smiles = [ja.SSVI(vol, 0, 0) for vol in case.market[1]]
            on = ja.LocalVolatility(case.market[0], smiles, *case.market[2:])
        plain = name in ("rainbow", "lookback")  # These take the usual path options' method.
        parts = (ja.LT(), ja.Sobol()) if plain else (ja.KPA(), ja.Sobol(None))
        found = ja.greeks(
            case.option, on, ja.Simulation(*parts, points, 16) if points else None, key=key
        )
        estimates, (true, doubt) = [getattr(found, x) for x in GREEKS], truth(case)
        value, error = np.array(
            [(np.ravel(x.value)[0], np.ravel(x.stderr)[0]) for x in estimates]
        ).T
        factor = (found.price.interval()[1] - found.price.value) / found.price.stderr
        held.append(abs(value - true) <= factor * np.hypot(error, doubt))
        ratios.append(doubt / error)
    shares = (f"{x:.1%}" for x in np.mean(held, axis=0))
    return [title, *shares, f"{np.median(ratios, axis=0).max():.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1, help="The notes were developed on seed 0.")
    parser.add_argument("--points", type=int, default=1024, help="With 0 the method is left out.")
    given = parser.parse_args()
    rows = (study(name, given.count, given.seed, given.points) for name in given.cases)
    print_table(["note", *GREEKS, "the truth's error over ours"], rows)
