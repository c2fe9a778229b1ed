"""Cold starts, small trades and whole books, beside release 0.1 and QuantLib.

Each task runs in a fresh process with no cache. The release is taken from this repository's
history. Name some tasks to run only those.
"""

import compileall
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import KEY, duration, paper, print_table, timed, warm

import jaxasian as ja

ROOT, RELEASE = Path(__file__).parent.parent, "2c2a4d6"
TOLERANT = {"atol": 1e-3} if hasattr(ja, "use_cache") else {}  # The release's books take none.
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
        lambda: ja.price_book([trade() for _ in range(size)], paper()[1], key=KEY, **TOLERANT)
    )
    assert not book.errors and book.price.converged.all()
    return seconds


def large_book() -> list[float]:
    return [mixed_book(10_000), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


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


def small_trades() -> list[float]:
    """Seconds for each of 10,000 one-asset trades here and in QuantLib, and both largest errors."""
    from peers import turnbull_wakeman

    rng, market = np.random.default_rng(0), ja.BlackScholes(100, 0.3, rate=0.04)
    terms = [
        (rng.integers(1, 300) + np.arange(rng.integers(21, 64)), rng.uniform(85, 115))
        for _ in range(10_000)
    ]
    options = [ja.AsianBasket(days / 365, strike) for days, strike in terms]
    ja.price_book(options[:1], market, key=KEY, atol=1e-3)
    book, ours = timed(lambda: ja.price_book(options, market, key=KEY, atol=1e-3))
    formula, theirs = timed(lambda: turnbull_wakeman(terms, 0.3, 0.04))
    truth = np.asarray(ja.price_book(options[:500], market, key=jax.random.key(1)).price.value)
    errors = (float(abs(x[:500] - truth).max()) for x in (book.price.value, formula))
    return [ours / len(terms), theirs / len(terms), *errors]


def python(source: Path, home: str, *arguments: str) -> bytes:
    """Run Python on one version of the package, with its cache in `home`."""
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": home}
    return subprocess.check_output([sys.executable, *arguments], env=environment, cwd=home)


def command_line(release: Path) -> list[float]:
    """Later runs of `jaxasian price` now and in the release, beyond what importing JAX takes."""
    command = "-m", "jaxasian", "price", str(ROOT / "examples/paper.toml")
    with tempfile.TemporaryDirectory() as home:
        runs = (ROOT, home, *command), (release, home, *command), (ROOT, home, "-c", "import jax")
        *both, bare = warm(*(partial(python, *run) for run in runs))
    return [seconds - bare for seconds in both]


def fresh(task: Callable[[], Any], source: Path = ROOT) -> Any:
    with tempfile.TemporaryDirectory() as home:
        return json.loads(python(source, home, os.path.abspath(__file__), "--task", task.__name__))


def in_turn(task: Callable[[], float], release: Path) -> list[float]:
    """The median seconds now and in the release, over three fresh processes each."""
    return np.median([[fresh(task), fresh(task, release)] for _ in range(3)], axis=0).tolist()


def rows(release: Path, wanted: Callable[[Any], bool]) -> Any:
    for name, task in {
        "First `price` of the paper's contract": first_price,
        "The same with `atol=2e-4`": first_price_to_tolerance,
        "First `greeks`": first_greeks,
        "`jaxasian price`, second run, beyond `import jax`": command_line,
        "Mixed book of 1,000 trades, `atol=1e-3`, with compilation": mixed_book,
    }.items():
        if wanted(task):
            ours, old = command_line(release) if task is command_line else in_turn(task, release)
            yield [name, duration(ours), f"{duration(old)} in 0.1", f"{ours / old:.2f}"]
            if task is mixed_book:
                large, memory = fresh(large_book)
                yield [
                    f"10,000 such trades, in {memory:.1f} GB",
                    duration(large),
                    "1,000 trades",
                    f"{large / ours:.1f}",
                ]
    if wanted(small_trades):
        ours, theirs, *errors = fresh(small_trades)
        ours_text, peer = (
            f"{duration(x)}, off by {e:.0e}" for x, e in zip((ours, theirs), errors, strict=True)
        )
        yield [
            "Each of 10,000 one-asset trades with deltas, warm",
            ours_text,
            f"QuantLib: {peer}",
            f"{ours / theirs:.1f}",
        ]
    for name, unit, task in (
        ("One trade on each of its 21 days", "its first call", month),
        ("Every count of dates from 1 to 250", "one compilation", every_count),
        ("`greeks` of a two-asset digital, warm", "its price", digital_greeks),
    ):
        if wanted(task):
            yield [name, "", unit, f"{fresh(task):.2g}"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        print(json.dumps(globals()[sys.argv[2]]()))
    else:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxasian"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            for source in (ROOT, Path(folder)):  # An installed package comes with its bytecode.
                compileall.compile_dir(source / "jaxasian", quiet=1)
            table = list(
                rows(Path(folder), lambda task: task.__name__ in sys.argv or not sys.argv[1:])
            )
        print_table(["task", "jaxasian", "compared with", "ratio"], table)
