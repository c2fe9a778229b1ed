"""Cold starts and mixed books of lognormal trades.

Each task runs in a fresh process with no cache. Name some groups of rows to run only those.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from common import (
    EXAMPLES,
    KEY,
    duration,
    in_fresh_process,
    paper,
    print_groups,
    run_python,
    timed,
    warm,
)

import jaxasian as ja

PAIR = ja.BlackScholes([100, 90], [0.3, 0.2], 0.4, 0.03)


def first_price() -> float:
    return timed(lambda: ja.price(*paper(), key=KEY))[1]


def first_price_to_tolerance() -> float:
    return timed(lambda: ja.price(*paper(), key=KEY, atol=2e-4))[1]


def first_greeks() -> float:
    return timed(lambda: ja.greeks(*paper(), key=KEY))[1]


def mixed_book(size: int = 1000) -> float:
    """Calls, puts and digitals on 1 to 10 assets and 1 to 250 dates, built and priced."""
    rng = np.random.default_rng(0)

    def trade() -> ja.AsianBasket:
        assets, dates = rng.integers(1, 11), rng.integers(1, 251)
        return ja.AsianBasket(
            np.arange(1, dates + 1) / dates * rng.uniform(0.25, 2),
            rng.uniform(85, 115),
            weights=rng.permutation(np.arange(10) < assets) / assets,
            kind=str(rng.choice(["call", "put", "digital_call"], p=[0.45, 0.45, 0.1])),
        )

    book, seconds = timed(
        lambda: ja.price_book([trade() for _ in range(size)], paper()[1], key=KEY, atol=1e-3)
    )
    assert not book.errors and book.price.converged.all()
    return seconds


def month() -> float:
    """One trade on each of its 21 days, in units of the first day's call."""

    def day(past: int) -> ja.Estimate:
        times, fixings = (np.arange(21) - past + 0.5) / 252, np.tile([100, 90], (past, 1))
        return ja.price(ja.AsianBasket(times, 95, fixings=fixings), PAIR, key=KEY)

    seconds = [timed(lambda past=past: day(past))[1] for past in range(21)]
    return sum(seconds) / seconds[0]


def every_count() -> int:
    """The compilations for all counts of dates from 1 to 250."""
    events, market = [], ja.BlackScholes(100, 0.3)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for dates in range(1, 251):
        ja.price(ja.AsianBasket(np.arange(1, dates + 1) / 250, 100), market, key=KEY)
    return sum("backend_compile" in name for name in events)


def digital_greeks() -> float:
    option = ja.AsianBasket(np.arange(1, 13) / 12, 95, kind="digital_call")
    price, greeks = warm(*(lambda f=f: f(option, PAIR, key=KEY) for f in (ja.price, ja.greeks)))
    return greeks / price


def first_calls() -> Iterator[list[Any]]:
    for name, task in (
        ("First `price` of the paper's contract", first_price),
        ("The same with `atol=2e-4`", first_price_to_tolerance),
        ("First `greeks`", first_greeks),
    ):
        yield [name, duration(np.median([in_fresh_process(task)[0] for _ in range(3)])), "", ""]


def command_line() -> Iterator[list[Any]]:
    commands = ("-m", "jaxasian", "price", str(EXAMPLES / "paper.toml")), ("-c", "import jax")
    with tempfile.TemporaryDirectory() as home:
        ours, bare = warm(*(partial(run_python, home, *x) for x in commands), repeats=3)
    name = "`jaxasian price`, from the cache"
    yield [name, duration(ours), f"`import jax`: {duration(bare)}", f"{ours / bare:.1f}"]


def books() -> Iterator[list[Any]]:
    (small, _), (large, memory) = (in_fresh_process(mixed_book, x) for x in (1000, 10_000))
    name = f"Mixed book of 10,000 trades, `atol=1e-3`, with compilation, in {memory:.1f} GB"
    yield [name, duration(large), f"{duration(small)} for 1,000", f"{large / small:.1f}"]


def compilations() -> Iterator[list[Any]]:
    for name, unit, task in (
        ("One trade on each of its 21 days", "its first call", month),
        ("Every count of dates from 1 to 250", "one compilation", every_count),
        ("`greeks` of a two-asset digital, warm", "its price", digital_greeks),
    ):
        yield [name, "", unit, f"{in_fresh_process(task)[0]:.2g}"]


if __name__ == "__main__":
    print_groups(first_calls, command_line, books, compilations)
