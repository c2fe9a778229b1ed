"""A desk's day: books and Greeks under smiles, and small trades beside QuantLib.

Each task runs in a fresh process with no cache. Name some groups of rows to run only those.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from common import EXAMPLES, KEY, duration, in_fresh_process, print_groups, run_python, timed, warm

import jaxasian as ja

SMILES = [ja.SSVI(0.3, -0.6, 0.8), ja.SSVI(0.2, -0.7, 1.0), ja.SSVI(0.4, 0.2, 0.6)]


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


def smile_book(count: int, greeks: bool) -> float:
    """The warm seconds."""
    market, trades = ja.LocalVolatility([100] * 3, SMILES, 0.4, 0.03), smile_trades(count)
    price = partial(ja.price_book, market=market, key=KEY, atol=1e-2, greeks=greeks)
    book, seconds = settled(lambda: price(trades))
    assert not book.errors and book.price.converged.all()
    return seconds


def smile_greeks() -> list[float]:
    """The seconds of the first call and of later ones."""
    market = ja.LocalVolatility([100, 90], SMILES[:2], 0.4, 0.03)
    greeks = partial(ja.greeks, ja.AsianBasket(np.arange(1, 13) / 12, 95), market, key=KEY)
    return [timed(greeks)[1], *warm(greeks, repeats=5)]


def small_terms(count: int) -> list[tuple[np.ndarray, float]]:
    """The fixing days and the strikes of calls on up to a quarter of days."""
    rng = np.random.default_rng(0)
    return [
        (rng.integers(1, 300) + np.arange(rng.integers(21, 64)), rng.uniform(85, 115))
        for _ in range(count)
    ]


def small_book() -> list[float]:
    """Our seconds to build and to price, the same for QuantLib, and both largest errors."""
    import peers

    terms, market, seconds = small_terms(2000), ja.BlackScholes(100, 0.3, rate=0.04), []
    for _ in range(8):
        options, building = timed(lambda: [ja.AsianBasket(days / 365, x) for days, x in terms])
        book, pricing = timed(partial(ja.price_book, options, market, key=KEY, atol=1e-3))
        theirs, their_building = timed(lambda: peers.turnbull_wakeman_options(terms, 0.3, 0.04))
        found, their_pricing = timed(lambda x=theirs: np.array([(y.NPV(), y.delta()) for y in x]))
        seconds.append([building, pricing, their_building, their_pricing])
    truth = np.asarray(ja.price_book(options[:200], market, key=jax.random.key(1)).price.value)
    errors = (float(abs(x[:200] - truth).max()) for x in (book.price.value, found[:, 0]))
    return [*np.median(seconds[1:], axis=0), *errors]


def smile_books() -> Iterator[list[Any]]:
    for greeks, name in (False, "deltas"), (True, "all Greeks"):
        (small, _), (large, memory) = (
            in_fresh_process(smile_book, count, greeks) for count in (1000, 10_000)
        )
        name = f"10,000 trades under smiles with {name}, warm, in {memory:.1f} GB"
        yield [name, duration(large), f"{duration(small)} for 1,000", f"{large / small:.1f}"]


def two_assets() -> Iterator[list[Any]]:
    first, later = in_fresh_process(smile_greeks)[0]
    yield ["First `greeks` of a two-asset Asian under smiles", duration(first), "", ""]
    yield ["The same, warm", duration(later), "", ""]


def tutorial() -> Iterator[list[Any]]:
    files = str(EXAMPLES / "desk/book.csv"), "--market", str(EXAMPLES / "desk/market.toml")
    with tempfile.TemporaryDirectory() as home:
        run = partial(run_python, home, "-m", "jaxasian", "book", *files, "--greeks")
        for name in "cold", "from the cache":
            memory, seconds = timed(run)
            task = f"The tutorial's book with Greeks, {name}, in {memory:.1f} GB"
            yield [task, duration(seconds), "", ""]


def small_trades() -> Iterator[list[Any]]:
    found, _ = in_fresh_process(small_book)
    building, pricing, their_building, their_pricing, error, their_error = found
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
    print_groups(smile_books, two_assets, tutorial, small_trades)
