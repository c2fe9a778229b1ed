"""A desk's day: smile books and Greeks beside the last release, and small trades beside QuantLib.

Each task runs in a fresh process with no cache. Name some groups of rows to run only those.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import KEY, duration, timed
from processes import ROOT, fresh, in_turn, main, python

import jaxasian as ja

SMILES = [ja.SSVI(0.3, -0.6, 0.8), ja.SSVI(0.2, -0.7, 1.0), ja.SSVI(0.4, 0.2, 0.6)]
GREEKS = "price", "delta", "gamma", "vega", "correlation", "rho", "dividend", "theta"


def smile_trades(count: int) -> list[ja.AsianBasket]:
    """Calls and puts on one of three assets, on up to a quarter of days or two years of months."""
    rng = np.random.default_rng(0)

    def trade() -> ja.AsianBasket:
        daily = (rng.integers(1, 600) + np.arange(rng.integers(21, 64))) / 365
        monthly = (rng.uniform(0.05, 1) + np.arange(rng.integers(3, 25))) / 12
        return ja.AsianBasket(
            daily if rng.random() < 0.7 else monthly,
            rng.uniform(85, 115),
            weights=np.eye(3)[rng.integers(3)],
            kind=str(rng.choice(["call", "put"])),
        )

    return [trade() for _ in range(count)]


def settled(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the seconds of the first call that compiles nothing."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    while True:
        events.clear()
        found = timed(function)
        if not any("backend_compile" in name for name in events):
            return found


def smile_book(count: int, greeks: bool) -> list[float]:
    """The warm seconds, and the root mean square of the prices' and the deltas' errors."""
    market, trades = ja.LocalVolatility([100] * 3, SMILES, 0.4, 0.03), smile_trades(count)
    price = partial(ja.price_book, market=market, key=KEY, atol=1e-2, greeks=greeks)
    book, seconds = settled(lambda: price(trades))
    assert not book.errors and book.price.converged.all()
    errors = book.price.stderr, book.delta.stderr.max(axis=1)
    return [seconds, *(float(np.sqrt(np.mean(x**2))) for x in errors)]


def smile_greeks() -> list[float]:
    """The seconds of the first call and of later ones, and then the largest error of each Greek."""
    market = ja.LocalVolatility([100, 90], SMILES[:2], 0.4, 0.03)
    greeks = partial(ja.greeks, ja.AsianBasket(np.arange(1, 13) / 12, 95), market)
    first = timed(lambda: greeks(key=KEY))[1]
    runs = [timed(partial(greeks, key=key)) for key in jax.random.split(KEY, 5)]
    errors = [[float(getattr(x, name).stderr.max()) for name in GREEKS] for x, _ in runs]
    return [first, np.median([seconds for _, seconds in runs]), *np.mean(errors, axis=0)]


def small_book() -> list[float]:
    """Our seconds to build and to price, the same for QuantLib, and both largest errors."""
    import peers

    rng, market = np.random.default_rng(0), ja.BlackScholes(100, 0.3, rate=0.04)
    terms = [
        (rng.integers(1, 300) + np.arange(rng.integers(21, 64)), rng.uniform(85, 115))
        for _ in range(2000)
    ]
    seconds = []
    for _ in range(8):
        options, building = timed(lambda: [ja.AsianBasket(days / 365, x) for days, x in terms])
        book, pricing = timed(partial(ja.price_book, options, market, key=KEY, atol=1e-3))
        theirs, their_building = timed(lambda: peers.turnbull_wakeman_options(terms, 0.3, 0.04))
        found, their_pricing = timed(lambda x=theirs: np.array([(y.NPV(), y.delta()) for y in x]))
        seconds.append([building, pricing, their_building, their_pricing])
    truth = np.asarray(ja.price_book(options[:200], market, key=jax.random.key(1)).price.value)
    errors = (float(abs(x[:200] - truth).max()) for x in (book.price.value, found[:, 0]))
    return [*np.median(seconds[1:], axis=0), *errors]


def faster(name: str, ours: float, released: float) -> list[Any]:
    ratio = f"{released / ours:.1f} times faster"
    return [name, duration(ours), f"{duration(released)} in the release", ratio]


def smile_books(release: Path) -> Iterator[list[Any]]:
    for greeks, name in (False, "deltas"), (True, "all Greeks"):
        # The release prices each trade by itself, so its time for a tenth of them is scaled up.
        ours, old = (
            fresh(smile_book, ROOT, 1000, greeks)[0],
            fresh(smile_book, release, 100, greeks)[0],
        )
        old[0] *= 10
        errors = f"errors {ours[1] / old[1]:.2f} and {ours[2] / old[2]:.2f} of the release's"
        yield faster(f"1,000 trades under smiles with {name}, warm; {errors}", ours[0], old[0])


def large_books(_: Path) -> Iterator[list[Any]]:
    for greeks, name in (False, "deltas"), (True, "all Greeks"):
        (small, _), (large, memory) = (fresh(smile_book, ROOT, n, greeks) for n in (1000, 10_000))
        name = f"10,000 trades under smiles with {name}, warm, in {memory:.1f} GB"
        yield [
            name,
            duration(large[0]),
            f"{duration(small[0])} for 1,000",
            f"{large[0] / small[0]:.1f}",
        ]


def two_assets(release: Path) -> Iterator[list[Any]]:
    ours, old = in_turn(smile_greeks, release, repeats=2)
    yield faster("First `greeks` of a two-asset Asian under smiles", ours[0], old[0])
    errors = ", ".join(f"{x} {y:.2f}" for x, y in zip(GREEKS, ours[2:] / old[2:], strict=True))
    yield faster(f"The same, warm; errors over the release's: {errors}", ours[1], old[1])


def tutorial(release: Path) -> Iterator[list[Any]]:
    folder = ROOT / "examples/desk"
    files = str(folder / "book.csv"), "--market", str(folder / "market.toml")
    command = "-m", "jaxasian", "book", *files, "--greeks"
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        for name in "cold", "from the cache":
            ((_, memory), now), (_, then) = (
                timed(partial(python, *x, *command)) for x in ((ROOT, ours), (release, theirs))
            )
            yield faster(f"The tutorial's book with Greeks, {name}, in {memory:.1f} GB", now, then)


def small_trades(_: Path) -> Iterator[list[Any]]:
    (building, pricing, their_building, their_pricing, error, their_error), _ = fresh(small_book)
    for name, ours, theirs in (
        ("pricing alone", pricing, their_pricing),
        ("building and pricing", building + pricing, their_building + their_pricing),
    ):
        yield [
            f"2,000 lognormal trades with deltas, {name}",
            f"{duration(ours)}, off by {error:.0e}",
            f"QuantLib: {duration(theirs)}, off by {their_error:.0e}",
            f"{ours / theirs:.1f}",
        ]


if __name__ == "__main__":
    main(smile_books, large_books, two_assets, tutorial, small_trades)
