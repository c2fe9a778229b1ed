"""A barrier and an autocallable under SSVI beside DAL, and books of them beside one trade."""

import sys
from functools import partial
from typing import Any, NamedTuple

import dal_peer
import jax
import numpy as np
from common import KEY, duration, in_fresh_process, print_table, timed, warm
from dal_peer import fixing
from smile import CORRELATION, ETA, RATE, RHO, local_variance

import jaxasian as ja

VOLS = 0.2, 0.3, 0.4
PEER_PATHS, PEER_STEP = 65536, 2
KEYS = 12
QUARTERS = np.arange(91, 729, 91)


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


def note(trigger: float = 1.0, coupon: float = 0.02, knock_in: float = 0.7) -> ja.Strip:
    terms: dict[str, Any] = {"coupon": coupon, "memory": True, "knock_in": knock_in}
    return ja.Strip([ja.Autocallable(QUARTERS / 365, 100, trigger, **terms)], 100)


def autocallable() -> Case:
    worst = f"MIN(MIN({fixing(0)}, {fixing(1)}), {fixing(2)})"
    script = {
        day: f"worst = {worst} IF worst >= 100:1 THEN note pays alive * {102 + 2 * i} alive = 0 END"
        for i, day in enumerate(QUARTERS.tolist())
    }
    script[91] = "alive = 1 " + script[91]
    script[728] += " IF worst >= 70:1 THEN note pays alive * 100 ELSE note pays alive * worst END"
    return Case(note(), script, 0.04)


def market(vols: Any = VOLS) -> ja.LocalVolatility:
    smiles = [ja.SSVI(vol, RHO, ETA) for vol in vols]
    return ja.LocalVolatility(np.full(len(vols), 100.0), smiles, CORRELATION, RATE)


def first_call(name: str) -> float:
    option = CASES[name]().option if name in CASES else ja.AsianBasket(QUARTERS / 365, 100)
    return timed(lambda: ja.price(option, market(), key=KEY))[1]


def first_calls() -> None:
    names = "plain average", *CASES
    found = np.median([[in_fresh_process(first_call, x) for x in names] for _ in range(3)], axis=0)
    rows = (
        [name, duration(seconds), f"{seconds / found[0, 0]:.2f}", f"{memory:.2f} GB"]
        for name, (seconds, memory) in zip(names, found, strict=True)
    )
    print_table(["contract", "first price", "in those of the average", "memory"], rows)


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
    print(f"{name}: {truth}", file=sys.stderr)
    return rows


def barriers() -> tuple[list[Any], ja.LocalVolatility]:
    calls = [ja.AsianBasket(np.arange(1, 13) / 12, strike) for strike in np.linspace(90, 110, 100)]
    terms = zip(calls, np.linspace(120, 140, 100), strict=True)
    return [ja.Barrier(*x, "up-and-out", rebate=1) for x in terms], market((0.3, 0.2))


def notes() -> tuple[list[Any], ja.LocalVolatility]:
    terms = np.random.default_rng(0).uniform([0.9, 0.01, 0.5], [1.1, 0.03, 0.8], (100, 3))
    return [note(*x) for x in terms], market()


def book(name: str, atol: float | None) -> list[float]:
    trades, on = BOOKS[name]()
    runs = (lambda n=n: ja.price_book(trades[:n], on, key=KEY, atol=atol).price for n in (1, 100))
    return warm(*runs, repeats=3 if atol else 1)


def books() -> None:
    rows = []
    for name, atol in ("barriers", None), ("notes", None), ("notes", 0.08):
        (one, hundred), memory = in_fresh_process(book, name, atol)
        times = duration(one), duration(hundred), f"{hundred / one:.1f}"
        rows.append([name, atol or "none", *times, f"{memory:.2f} GB"])
    print_table(["book", "`atol`", "one", "a hundred", "ratio", "memory"], rows)


def races() -> None:
    header = ["contract", "jaxasian", "its error", "DAL", "its error", "times faster"]
    print_table(header, [row for name in CASES for row in race(name)])


CASES = {"barrier": barrier, "autocallable": autocallable}
BOOKS = {"barriers": barriers, "notes": notes}

if __name__ == "__main__":
    for part in races, first_calls, books:
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
