"""How often a book's 95% intervals hold the truth, for its trades and for its totals.

Each book is priced with many keys, by default and under tolerances that are shares of each trade's
standard deviation. The truth of a European is the surface's own formula. That of an average comes
from another estimator on many more paths, and two of its own errors are allowed for.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from common import print_table
from scipy import stats

import jaxasian as ja

SEED, KEYS, SHARES = 100, 50, (None, 1e-2, 1e-3)  # Tune on seeds below 100.
RATE = 0.03
SURFACE = 0.25, -0.7, 1.0
"""The volatility, `rho` and `eta` of the SSVI surface."""
Truth = dict[str, tuple[np.ndarray, np.ndarray]]
"""The value of some quantities for each trade, and its error."""
Case = tuple[list[ja.AsianBasket], np.ndarray, Any, Truth]
"""A book, the scale of each trade's price, the market and the truth."""


def random_book(
    rng: np.random.Generator,
    vols: Any,
    count: int,
    dates: list[int],
    kinds: list[str],
    years: float,
) -> tuple[list[ja.AsianBasket], np.ndarray]:
    """Trades on one asset each, with strikes up to 2.5 deviations from the forward."""
    trades, scales = [], []
    for _ in range(count):
        asset, size, kind = rng.integers(len(vols)), rng.choice(dates), str(rng.choice(kinds))
        life, start = np.exp(rng.uniform(np.log(1 / 26), np.log(years))), rng.choice([0, 0.5, 0.9])
        times = life * (start + (1 - start) * np.arange(1, size + 1) / size)
        deviation = vols[asset] * np.sqrt(np.minimum.outer(times, times).mean())
        strike = 100 * np.exp(RATE * times.mean() + rng.uniform(-2.5, 2.5) * deviation)
        trades.append(ja.AsianBasket(times, strike, weights=np.eye(len(vols))[asset], kind=kind))
        scales.append(5.0 if kind.startswith("digital") else 100 * deviation)
    return trades, np.array(scales)


def ssvi_market() -> ja.LocalVolatility:
    return ja.LocalVolatility(100, ja.SSVI(*SURFACE), rate=RATE)


def european(option: ja.AsianBasket, spot: float) -> float:
    """Black's formula on the surface, and its slope in the strike for a digital."""
    (vol, rho, eta), years = SURFACE, float(option.times[0])
    sign, theta = (-1 if option.kind.endswith("put") else 1), vol**2 * years

    def price(strike: float) -> float:
        k = np.log(strike / spot) - RATE * years
        u = eta / np.sqrt(theta * (1 + theta)) * k
        s = np.sqrt(theta / 2 * (1 + rho * u + np.sqrt((u + rho) ** 2 + 1 - rho**2)))
        above, below = (stats.norm.cdf(sign * (x - k / s)) for x in (s / 2, -s / 2))
        return sign * spot * (above - np.exp(k) * below)

    strike, h = float(option.strike), 0.1 * theta**0.5
    digital = sign * (price(strike - h) - price(strike + h)) / (2 * h)
    return digital if option.kind.startswith("digital") else price(strike)


def europeans(kinds: list[str]) -> Callable[[np.random.Generator], Case]:
    def case(rng: np.random.Generator) -> Case:
        trades, scales = random_book(rng, SURFACE[:1], 48, [1], kinds, 5)
        h = np.array([0.03 * float(x.times[0]) ** 0.5 for x in trades])
        down, price, up = (
            np.array([european(x, 100 + side * y) for x, y in zip(trades, h, strict=True)])
            for side in (-1, 0, 1)
        )
        truth = {"price": price, "delta": (up - down) / (2 * h)}
        truth["gamma"] = (up - 2 * price + down) / h**2
        return trades, scales, ssvi_market(), {name: (x, 0 * x) for name, x in truth.items()}

    return case


def by_method(trades: list[ja.AsianBasket], market: Any, method: Any) -> Truth:
    book = ja.price_book(trades, market, method, key=jax.random.key(0))
    return {name: on_own_asset(getattr(book, name)) for name in ("price", "delta")}


def smile_averages(rng: np.random.Generator) -> Case:
    trades, scales = random_book(rng, SURFACE[:1], 24, [5, 12, 24, 60], ["call", "put"], 5)
    market, method = ssvi_market(), ja.Simulation(ja.LT(4), ja.Sobol(None), 2**15, 16, refinement=2)
    return trades, scales, market, by_method(trades, market, method)


def lognormal_averages(rng: np.random.Generator) -> Case:
    vols = np.linspace(0.1, 0.9, 5)
    trades, scales = random_book(rng, vols, 200, [2, 5, 12, 24, 60], ["call", "put"], 15)
    market = ja.BlackScholes([100] * 5, vols, 0.4, RATE)
    return trades, scales, market, by_method(trades, market, ja.Conditional(2**13))


def on_own_asset(estimate: ja.Estimate) -> tuple[np.ndarray, np.ndarray]:
    """A trade's value and error. Those of the assets that it does not use are 0."""
    value, stderr = (np.reshape(x, (len(x), -1)).sum(1) for x in (estimate.value, estimate.stderr))
    return np.asarray(value), np.asarray(stderr)


def rows(name: str, case: Callable[[np.random.Generator], Case]) -> Iterator[list[str]]:
    rng = np.random.default_rng(SEED)
    trades, scales, market, truth = case(rng)
    for share in SHARES:
        held: dict[str, list[Any]] = {x: [] for x in ("price", "delta", "gamma", "total")}
        for key in jax.random.split(jax.random.key(SEED), KEYS):
            quantities = rng.choice([-1, 1, 1], len(trades)) / scales
            options = {"atol": share and share * scales, "greeks": "gamma" in truth}
            book = ja.price_book(trades, market, key=key, quantities=quantities, **options)
            low, high = book.total_price.interval()
            factor = (high - low) / 2 / book.total_price.stderr
            for quantity, (true, error) in truth.items():
                value, stderr = on_own_asset(getattr(book.greeks or book, quantity))
                held[quantity].append(abs(value - true) - 2 * error <= factor * stderr)
            true, error = quantities @ truth["price"][0], quantities * truth["price"][1]
            slack = 2 * np.linalg.norm(error)
            held["total"].append(low - slack <= true <= high + slack)
        shown = [f"{np.mean(x):.1%}" if x else "" for x in held.values()]
        yield [name, f"{share:g}" if share else "none", *shown]


BOOKS = {
    "Europeans under SSVI": europeans(["call", "put"]),
    "digitals under SSVI": europeans(["digital_call", "digital_put"]),
    "averages under SSVI": smile_averages,
    "lognormal averages": lognormal_averages,
}

if __name__ == "__main__":
    chosen = [x for x in BOOKS if x.split()[0] in sys.argv or not sys.argv[1:]]
    table = (row for name in chosen for row in rows(name, BOOKS[name]))
    print_table(["book", "`atol`", "price", "delta", "gamma", "total price"], table)
