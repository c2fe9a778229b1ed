"""A barrier and an autocallable under SSVI beside DAL, and a book of barriers beside one."""

import sys
from functools import partial
from typing import Any, NamedTuple

import dal_peer
import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, duration, in_fresh_process, print_table, timed, warm
from dal_peer import fixing
from smile import CORRELATION, ETA, RATE, RHO, local_variance

import jaxasian as ja

VOLS = 0.2, 0.3, 0.4
PEER_PATHS, PEER_STEP = 65536, 2
KEYS = 12


@ja.extend.record
class WorstOf(ja.extend.Contract):
    """A note of 100 that is called with 2 for each date so far, and is at risk below 70."""

    times: np.ndarray

    def start(self) -> float:
        return 1.0

    def step(self, alive: Any, date: Any, prices: Any, above: Any) -> tuple[Any, Any]:
        called = alive * above(prices, 100.0)
        repaid = prices.min() + above(prices, 70.0) * (100 - prices.min())
        left = jnp.where(date == len(self.times) - 1, (alive - called) * repaid, 0.0)
        return alive - called, called * (102 + 2 * date) + left


class Case(NamedTuple):
    """A contract for each pricer, and the standard error that ours is to reach."""

    option: Any
    script: dict[int, str]
    error: float


def barrier() -> Case:
    days, basket = np.arange(30, 361, 30), f"({' + '.join(map(fixing, range(3)))}) / 3"
    each = f"basket = {basket} total = total + basket IF basket >= 125:1 THEN hit = 1 END"
    script = dict.fromkeys(days.tolist(), each)
    script[360] += " option pays (1 - hit) * MAX(total / 12 - 100, 0)"
    return Case(ja.Barrier(ja.AsianBasket(days / 365, 100), 125, "up-and-out"), script, 0.008)


def autocallable() -> Case:
    days, worst = np.arange(91, 729, 91), f"MIN(MIN({fixing(0)}, {fixing(1)}), {fixing(2)})"
    script = {
        day: f"worst = {worst} IF worst >= 100:1 THEN note pays alive * {102 + 2 * i} alive = 0 END"
        for i, day in enumerate(days.tolist())
    }
    script[91] = "alive = 1 " + script[91]
    script[728] += " IF worst >= 70:1 THEN note pays alive * 100 ELSE note pays alive * worst END"
    return Case(WorstOf(days / 365), script, 0.04)


def market(vols: Any = VOLS) -> ja.LocalVolatility:
    smiles = [ja.SSVI(vol, RHO, ETA) for vol in vols]
    return ja.LocalVolatility(np.full(len(vols), 100.0), smiles, CORRELATION, RATE)


def first_call(name: str) -> float:
    case = CASES[name]()
    return timed(lambda: ja.price(case.option, market(), key=KEY, atol=2 * case.error))[1]


def race(name: str) -> list[list[str]]:
    """Our error is over many keys. DAL has no seed, so its error is that of its one answer."""
    case, on, rows = CASES[name](), market(), []
    truth = ja.price(case.option, on, key=jax.random.key(2), atol=case.error / 4)
    surfaces: Any = [lambda t, k, vol=vol: np.sqrt(local_variance(vol, t, k)) for vol in VOLS]
    trade = dal_peer.Trade(case.script, surfaces, CORRELATION, RATE, PEER_STEP)
    keys = jax.random.split(jax.random.key(1), KEYS)
    for deltas in False, True:

        def ours(key: Any, deltas: bool = deltas) -> Any:
            if deltas:
                return ja.price_book([case.option], on, key=key, atol=2 * case.error).total_price
            return ja.price(case.option, on, key=key, atol=2 * case.error)

        for _ in range(2):  # Some keys ask for more steps, which the first pass compiles.
            found, seconds = zip(*(timed(partial(ours, key)) for key in keys), strict=True)
        error = np.sqrt(np.mean([(x.value - truth.value) ** 2 for x in found]))
        peer = [timed(partial(dal_peer.price, trade, PEER_PATHS, deltas=deltas)) for _ in range(3)]
        value, peer_seconds = np.median(peer, axis=0)
        ratio = f"{peer_seconds / np.mean(seconds):.1f}"
        theirs = duration(peer_seconds), f"{abs(value - truth.value):.1e}"
        label = f"{name}, with deltas" if deltas else name
        rows.append([label, duration(np.mean(seconds)), f"{error:.1e}", *theirs, ratio])
    first, memory = in_fresh_process(first_call, name)
    print(f"{name}: {truth}; first call {duration(first)} in {memory:.2f} GB", file=sys.stderr)
    return rows


def book() -> None:
    months, on = np.arange(1, 13) / 12, market((0.3, 0.2))
    calls = [ja.AsianBasket(months, strike) for strike in np.linspace(90, 110, 100)]
    levels = np.linspace(120, 140, 100)
    trades = [ja.Barrier(*x, "up-and-out", rebate=1) for x in zip(calls, levels, strict=True)]
    runs = (lambda n=n: ja.price_book(trades[:n], on, key=KEY).price for n in (1, 100))
    one, hundred = warm(*runs, repeats=3)
    row = [duration(one), duration(hundred), f"{hundred / one:.1f}"]
    print_table(["one barrier", "100 barriers", "ratio"], [row])


CASES = {"barrier": barrier, "autocallable": autocallable}

if __name__ == "__main__":
    header = ["contract", "jaxasian", "its error", "DAL", "its error", "times faster"]
    print_table(header, [row for name in CASES for row in race(name)])
    book()
