"""Strips beside books, and barriers beside QuantLib's Monte Carlo engine.

With `--coverage`, it prices seeded random barriers with their deltas and gammas instead, and
compares them with the quadrature of the tests.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from common import KEY, duration, print_table, timed, warm

import jaxasian as ja

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from barrier_oracle import knock_out

CASES = {
    "Broadie, Glasserman and Kou": (0.2, 50, 99, 0.3, 2.33639),
    "Fusai, Abrahams and Sgarra": (0.5, 25, 95, 0.2, 6.63156),
}
STDERR, PEER_PATHS = 1e-3, 400_000


def strips() -> None:
    curve = ja.FuturesCurve(np.arange(1, 16) / 12, 80 - np.arange(15) / 2, short_vol=0.4)
    market, rows = ja.Futures(curve, rate=0.04), []
    strip = ja.Strip.periods("Cal-27", strike=75, kind="put", valuation_date="2026-12-01")
    for atol in None, 1e-3:
        whole = partial(ja.price, strip, market, key=KEY, atol=atol)
        book = partial(ja.price_book, strip.options, market, key=KEY, atol=atol and atol / 12)
        ours, theirs = warm(whole, lambda book=book: book().total_price)
        rows.append([atol or "default", duration(ours), duration(theirs), f"{ours / theirs:.2f}"])
    print_table(["`atol`", "strip", "its periods as a book", "ratio"], rows)


def by_quantlib(life: float, dates: int, level: float, vol: float, antithetic: bool) -> float:
    """The seconds to reach the standard error, scaled up from a shorter run."""
    import QuantLib as ql

    today, count = ql.Settings.instance().evaluationDate, ql.Actual360()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.1, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count)),
    )
    payoff, exercise = (
        ql.PlainVanillaPayoff(ql.Option.Call, 100),
        ql.EuropeanExercise(today + round(360 * life)),
    )
    option = ql.BarrierOption(ql.Barrier.DownOut, level, 0.0, payoff, exercise)
    sizes = {"timeSteps": dates, "requiredSamples": PEER_PATHS, "antitheticVariate": antithetic}
    # Only the engine that QuantLib calls biased watches the dates alone.
    option.setPricingEngine(ql.MCBarrierEngine(process, "pr", isBiased=True, seed=1, **sizes))
    return timed(option.NPV)[1] * (option.errorEstimate() / STDERR) ** 2


def barriers() -> None:
    rows = []
    for name, (life, dates, level, vol, truth) in CASES.items():
        times, market = life * np.arange(1, dates + 1) / dates, ja.BlackScholes(100, vol, rate=0.1)
        option = ja.Barrier(ja.AsianBasket([life], 100), level, "down-and-out", times=times)
        keys = jax.random.split(KEY, 5)
        precise = partial(ja.price, option, market, atol=2.13 * STDERR)  # Student's quantile.
        precise(key=KEY)
        found, seconds = zip(*(timed(partial(precise, key=key)) for key in keys), strict=True)
        assert all(x.converged and x.stderr < STDERR for x in found), found
        miss = np.sqrt(np.mean([(x.value - truth) ** 2 for x in found]))
        peer = min(by_quantlib(life, dates, level, vol, x) for x in (False, True))
        price, delta = warm(
            *(partial(f, option, market, key=KEY) for f in (ja.price, ja.delta)), repeats=5
        )
        ours = float(np.mean(seconds))
        rows.append(
            [
                name,
                duration(ours),
                f"{miss:.0e}",
                duration(peer),
                f"{peer / ours:.0f}",
                f"{delta / price:.1f}",
            ]
        )
    print_table(
        ["contract", "jaxasian", "true error", "QuantLib", "times faster", "delta in prices"], rows
    )


def trial(rng: np.random.Generator, key: jax.Array, close: bool) -> list[bool]:
    asian, up = rng.random(2) < (0.3, 0.5)
    vol, life, rate = rng.uniform([0.1, 0.1, 0.0], [0.6, 2.0, 0.06])
    dates = 3 if asian else rng.integers(3, 17)
    times = life * np.linspace(rng.choice([1 / dates, 0.2 / dates, 0.5]), 1, dates)
    distance = rng.uniform(0.001, 0.01) if close else vol * life**0.5 * rng.uniform(0.2, 1.5)
    level = 100 * np.exp(distance if up else -distance)
    kind = str(rng.choice(["call", "put", "digital_call"], p=[0.45, 0.45, 0.1]))
    # The option must be able to end in the money with the barrier unhit.
    reach = (
        vol * life**0.5 * (rng.uniform(0.3, 1.5) if up != (kind == "put") else rng.uniform(-0.5, 1))
    )
    strike = level * np.exp(-reach if up else reach)

    def truth(move: float) -> float:
        return knock_out(100 + move, vol, rate, times, level, up, strike, kind, asian)

    option = ja.AsianBasket(times if asian else [life], strike, kind=kind)
    barrier = ja.Barrier(option, level, "up-and-out" if up else "down-and-out", times=times)
    method = ja.Simulation(ja.KPA(), ja.Sobol(), 1024, 16)
    found = ja.greeks(barrier, ja.BlackScholes(100, vol, rate=rate), method, key=key)
    values = np.array([truth(h) for h in 0.05 * np.arange(-2, 3)])
    exact = values[2], values @ [1, -8, 0, 8, -1] / 0.6, values @ [-1, 16, -30, 16, -1] / 0.03
    bounds = (x.interval() for x in (found.price, found.delta, found.gamma))
    return [
        bool(np.all((low <= x) & (x <= high))) for (low, high), x in zip(bounds, exact, strict=True)
    ]


def coverage(count: int = 400, seed: int = 1) -> None:
    rng, rows = np.random.default_rng(seed), []
    for close in False, True:
        keys = jax.random.split(jax.random.key(2 * seed + close), count)
        held = np.mean([trial(rng, key, close) for key in keys], axis=0)
        rows.append(
            ["within 1% of the spot" if close else "further off", *(f"{x:.1%}" for x in held)]
        )
    print_table(["barrier", "price", "delta", "gamma"], rows)


if __name__ == "__main__":
    if "--coverage" in sys.argv:
        coverage()
    else:
        strips()
        barriers()
