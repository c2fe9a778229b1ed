"""Heston's monthly Asian and its fit beside QuantLib, a gradient's cost, and a basket's memory.

With `--quotes FILE SPOT`, both fit that file in place of invented quotes. With `--coverage`,
this instead measures how often 95% intervals hold the truth on seeded random parameters.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from common import KEY, duration, in_fresh_process, print_table, timed, warm
from scipy import stats

import jaxasian as ja

PARAMETERS, RATE, TARGET = (0.05, 2.0, 0.07, 0.7, -0.7), 0.03, 1e-3
MONTHS, CASES, SEED = np.arange(1, 13) / 12, 150, 100  # Tune on seeds below 100.


def race() -> Iterator[list[Any]]:
    """QuantLib's time is scaled to the same standard error, which leaves out its bias."""
    import heston_peer

    case = ja.AsianBasket(MONTHS, 100), ja.Heston(100, *PARAMETERS, rate=RATE)
    truth = ja.price(*case, key=KEY).value  # Its standard error is a sixth of the target.
    atol = stats.t.ppf(0.975, 15) * TARGET  # The half-width at that error, on 16 replications.
    for _ in range(2):
        keys = jax.random.split(jax.random.key(1), 50)
        runs = [timed(partial(ja.price, *case, key=key, atol=atol)) for key in keys]
    assert all(x.stderr <= TARGET for x, _ in runs)
    ours = np.mean([seconds for _, seconds in runs])
    error = np.sqrt(np.mean([(x.value - truth) ** 2 for x, _ in runs]))
    yield ["jaxasian", duration(ours), f"{error:.1e}", 1]
    for steps in 12, 48, 360:
        run = partial(heston_peer.monthly_call, PARAMETERS, RATE, steps, 600_000 // steps, False, 1)
        seconds = warm(run, repeats=3)[0] * (run()[1] / TARGET) ** 2
        yield [
            f"QuantLib, {steps} steps",
            duration(seconds),
            f"{TARGET:.1e}",
            f"{seconds / ours:.0f}",
        ]
    run = partial(heston_peer.monthly_call, PARAMETERS, RATE, 12, 2**14 - 1, True)
    values, seconds = np.array([timed(lambda x=x: run(x)[0]) for x in range(1, 9)]).T
    error, ratio = np.sqrt(np.mean((values - truth) ** 2)), seconds.mean() / ours
    yield [
        "QuantLib, 12 steps on Sobol points",
        duration(seconds.mean()),
        f"{error:.1e}",
        f"{ratio:.0f}",
    ]


def fits() -> Iterator[list[Any]]:
    import heston_peer

    if "--quotes" in sys.argv:
        path, spot = sys.argv[sys.argv.index("--quotes") + 1 :][:2]
        expiries, strikes, vols, forwards, _ = ja.read_quotes(path, spot=float(spot))
        strikes = 100 * strikes / forwards
    else:
        expiries, distances = (
            x.ravel() for x in np.meshgrid(np.geomspace(0.1, 5, 10), np.linspace(-2, 1.5, 15))
        )
        strikes = 100 * np.exp(0.25 * distances * np.sqrt(expiries))
        vols = 0.25 * np.sqrt((1 - 0.14 * distances + np.hypot(0.2 * distances - 0.7, 0.71)) / 2)
    quotes = np.round(360 * expiries) / 360, strikes, vols, 100.0
    runs = {
        "jaxasian": lambda: ja.fit_heston(*quotes).residuals,
        "QuantLib": lambda: heston_peer.fit(*quotes),
    }
    for (name, run), seconds in zip(runs.items(), warm(*runs.values(), repeats=5), strict=True):
        yield [
            name,
            duration(seconds),
            f"{np.sqrt(np.mean(run() ** 2)):.4e}",
            f"{abs(run()).max():.2e}",
        ]


def costs(assets: int, dates: int) -> tuple[float, float]:
    option = ja.AsianBasket(np.arange(1, dates + 1) / dates, 100)
    market = ja.Heston([100] * assets, *np.outer(PARAMETERS, np.ones(assets)), 0.4, RATE)
    value = jax.jit(lambda market: ja.price(option, market, key=KEY).value)
    gradient = jax.jit(jax.grad(value))
    price, both = warm(lambda: value(market), lambda: gradient(market), repeats=3)
    return price, both / price


def gradients() -> Iterator[list[Any]]:
    for assets, dates in (1, 12), (10, 250):
        (seconds, ratio), memory = in_fresh_process(costs, assets, dates)
        yield [f"{assets} x {dates}", duration(seconds), f"{ratio:.1f}", f"{memory:.2f} GB"]


def holds(estimate: ja.Estimate, truth: ja.Estimate) -> bool:
    low, high = (x.ravel()[0] for x in estimate.interval())
    value, slack = truth.value.ravel()[0], 2 * truth.stderr.ravel()[0]
    return bool(low - slack <= value <= high + slack)


def trial(seed: int) -> dict[str, bool]:
    """A European is simulated by giving its market a second asset."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    (v0, theta), rho = rng.uniform(0.1, 0.5, 2) ** 2, np.clip(rng.uniform(-1.1, 0.6), -1, 1)
    kappa, xi, life = np.exp(rng.uniform(np.log([0.2, 0.2, 1 / 26]), np.log([6, 1.5, 10])))
    alone, pair = (ja.Heston(x, v0, kappa, theta, xi, rho, 0.5, RATE) for x in (100, [100, 100]))
    distance, kind = (
        rng.uniform(-1.5, 1.5) * np.sqrt((v0 + theta) / 2 * life),
        str(rng.choice(["call", "put"])),
    )
    european = partial(ja.AsianBasket, [life], 100 * np.exp(RATE * life + distance), kind=kind)
    truth, found = (
        ja.greeks(european(), alone, key=key),
        ja.greeks(european(weights=[1, 0]), pair, key=key),
    )
    held = {
        f"a simulated European's {name}": holds(getattr(found, name), getattr(truth, name))
        for name in ("price", "delta", "gamma", "vega", "rho", "theta")
    }
    asian = ja.AsianBasket(life * MONTHS, 100 * np.exp(RATE * life / 2 + 0.6 * distance), kind=kind)
    price, delta = ja.price_and_delta(asian, alone, key=jax.random.key(0))
    loose = ja.price_book([asian], alone, key=key, atol=np.sqrt(v0 * life))
    quick = ja.price(asian, alone, key=key, atol=0.1 * np.sqrt(v0 * life))
    return held | {
        "an Asian's price under a loose tolerance": holds(quick, price),
        "the same in a book": holds(loose.price, price),
        "its delta in that book": holds(loose.delta, delta),
    }


if __name__ == "__main__":
    if "--coverage" in sys.argv:
        trials = list(map(trial, range(SEED, SEED + CASES)))
        rows = ([name, f"{np.mean([x[name] for x in trials]):.1%}"] for name in trials[0])
        print_table(["estimate", "coverage"], rows)
    else:
        print_table(["pricer", "time", "error", "times slower"], race())
        print_table(["fit", "time", "root mean square miss", "largest"], fits())
        print_table(["assets x dates", "price", "gradient, in prices", "memory"], gradients())
