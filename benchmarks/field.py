"""Time to a given true error, against every peer. Saves `error_against_time.png`."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from common import (
    KEY,
    PAPER_PRICES,
    Case,
    duration,
    in_fresh_process,
    paper,
    print_table,
    timed,
    warm,
)
from scipy import stats

import jaxasian as ja

LONGEST = 4.0  # Seconds after which a peer's ladder is not climbed further.


class Run(NamedTuple):
    seconds: float
    error: float
    setting: str


def one_asset(dates: int) -> Case:
    return ja.AsianBasket(np.arange(1, dates + 1) / dates, 100), ja.BlackScholes(
        100, 0.3, rate=0.04
    )


def by_convolution(dates: int, vol: float = 0.3, rate: float = 0.04) -> float:
    """`one_asset`'s price to 1e-9, by Carverhill and Clewlow's recursion for the sum's density."""
    deviation, drift = vol / dates**0.5, (rate - vol**2 / 2) / dates
    grid = np.arange(-3, 10, deviation / 2.5)
    step = stats.norm.pdf(grid[:, None], np.logaddexp(0, grid) + drift, deviation) * deviation / 2.5
    mass = stats.norm.pdf(grid, drift, deviation) * deviation / 2.5
    for _ in range(dates - 2):
        mass = step @ mass
    forward = 100 / dates * (1 + np.exp(grid)) * np.exp(rate / dates)
    d = np.log(forward / 100) / deviation - deviation / 2
    return (
        np.exp(-rate) * mass @ (forward * stats.norm.cdf(d + deviation) - 100 * stats.norm.cdf(d))
    )


def dax() -> Case:
    """Beisser's five stocks, over five years."""
    correlation = np.eye(5)
    correlation[np.triu_indices(5, 1)] = (
        0.84,
        -0.07,
        0.45,
        0.43,
        0.08,
        0.62,
        0.57,
        -0.54,
        -0.59,
        0.86,
    )
    market = ja.BlackScholes(
        [42.55, 48.21, 34.3, 100, 66.19],
        [0.3334, 0.3113, 0.3327, 0.3512, 0.3636],
        correlation + np.triu(correlation, 1).T,
        0.06,
        [0.0259, 0.0263, 0.0332, 0.0069, 0.0124],
    )
    times = 5 - np.arange(4, -1, -1) / 12
    return ja.AsianBasket(times, 50, weights=[0.25, 0.2, 0.3, 0.1, 0.15]), market


def dax_reference() -> float:
    """The published 12.60572 is good only to the target itself, so it is refined here."""
    value = float(ja.price(*dax(), ja.Conditional(2**17), key=jax.random.key(999)).value)
    assert abs(value - 12.6057181) < 1e-4
    return value


# Each row has its contract, its true price and the error to reach. The last two are Choi's (2018).
ROWS = {
    "paper, correlation 0.4": (paper, lambda: PAPER_PRICES[0.4], 2e-4),
    "paper, correlation 0": (lambda: paper(0.0), lambda: PAPER_PRICES[0.0], 2e-4),
    **{
        f"one asset, {n} dates": (lambda n=n: one_asset(n), lambda n=n: by_convolution(n), 1e-5)
        for n in (12, 52, 250)
    },
    "DAX Asian basket": (dax, dax_reference, 1e-4),
    "four-asset basket": (
        lambda: (ja.AsianBasket([5], 100), ja.BlackScholes([100] * 4, 0.4, 0.5)),
        lambda: 28.0073695,
        1e-4,
    ),
    "two-asset spread": (
        lambda: (
            ja.AsianBasket([1], 4, weights=[1, -1]),
            ja.BlackScholes([100, 96], [0.2, 0.1], 0.5, 0.1, 0.05),
        ),
        lambda: 6.65306511,
        1e-5,
    ),
}


def first_call(name: str) -> float:
    make, _, target = ROWS[name]
    case = make()
    return timed(lambda: ja.price(*case, key=KEY, atol=target))[1]


def ours(case: Case, truth: float, target: float) -> list[Run]:
    """The error is the root mean square over ten keys."""
    runs, keys = [], list(jax.random.split(KEY, 10))
    ja.price(*case, key=KEY, atol=1.0)
    for atol in target * np.array([8, 2, 1, 0.25]):
        results = [timed(lambda k=k, a=atol: ja.price(*case, key=k, atol=a).value) for k in keys]
        values, seconds = np.array(results).T
        runs.append(Run(np.median(seconds), np.sqrt(np.mean((values - truth) ** 2)), f"{atol=:g}"))
    return runs


def climb(ladders: Iterable[peers.Ladder], truth: float, target: float) -> list[Run]:
    """A sampler's error is the larger of its true and standard errors, so luck does not count."""
    runs = []
    for ladder in ladders:
        for setting, price in ladder:
            values, seconds = timed(price)
            if seconds < 0.2:
                (seconds,) = warm(price, repeats=3)
            noise = stats.sem(values) if np.ndim(values) else 0.0
            runs.append(Run(seconds, max(abs(np.mean(values) - truth), noise), setting))
            if runs[-1].error <= target or seconds > LONGEST + 2 * runs[0].seconds:
                break
    return runs


def batched(case: Case, target: float) -> float:
    """The seconds for each of 100 such contracts on spots within 1%, under `jit` and `vmap`."""
    option, market = case
    markets = jax.vmap(lambda x: dataclasses.replace(market, spot=x * market.spot))(
        np.linspace(0.99, 1.01, 100)
    )
    price = jax.jit(jax.vmap(lambda on: ja.price(option, on, key=KEY, atol=target)))
    assert price(markets).converged.all()
    return warm(lambda: price(markets))[0] / 100


def ore() -> None:
    """ORE's script needs fixings on days and flat volatilities, so it gets its own contract."""
    import ore_peer

    vols, days = np.linspace(0.1, 0.5, 10), np.arange(1, 251)
    case = ja.AsianBasket(days / 365, 100), ja.BlackScholes(np.full(10, 100), vols, 0.4, 0.04)
    truth = float(ja.price(*case, ja.Conditional(2**13), key=KEY).value)
    trade = ore_peer.Trade(
        [lambda *_, vol=vol: vol for vol in vols], 0.4, 0.04, days.tolist(), 100.0
    )
    ladder = (
        (f"{n} paths", partial(ore_peer.price, trade, "BlackScholes", n)) for n in (4000, 16000)
    )
    runs = ours(case, truth, 2e-4), climb([ladder], truth, 2e-4)
    print_table(
        ["contract", "error", "jaxasian", "ORE"],
        [["10 x 250, flat", "2e-04", *(best(x, 2e-4) for x in runs)]],
    )


def best(runs: list[Run], target: float) -> str:
    if not runs:
        return "not run"
    if good := [run for run in runs if run.error <= target]:
        return duration(min(good).seconds)
    nearest = min(runs, key=lambda run: run.error)
    return f"only {nearest.error:.1e} in {duration(nearest.seconds)}"


def main() -> None:
    figure, panels = plt.subplots(2, 4, figsize=(13, 6.5), layout="constrained", sharex=True)
    table = []
    for axes, (name, (make, reference, target)) in zip(panels.flat, ROWS.items(), strict=True):
        case, truth = make(), reference()
        basket, quantlib = peers.Basket.of(*case), []
        if case[1].assets == 1:
            quantlib = peers.quantlib_asian_ladders(len(case[0].times), 0.3, 0.04)
        results = {
            "jaxasian": ours(case, truth, target),
            "PyFENG": climb([peers.pyfeng_ladder(basket)], truth, target),
            "QuantLib": climb([peers.quantlib_basket_ladder(basket), *quantlib], truth, target),
            "SciPy": climb([peers.scipy_ladder(basket)], truth, target),
        }
        first = duration(in_fresh_process(first_call, name)[0])
        table.append([name, f"{target:.0e}", first, *(best(r, target) for r in results.values())])
        if case[0].times.size == 1:
            table[-1][3] += f", or {duration(batched(case, target))} in a batch"
        for color, (pricer, runs) in enumerate(results.items()):
            points = np.array([run[:2] for run in runs]).reshape(-1, 2)
            axes.loglog(*points.T, "o", color=f"C{color}", markersize=4, label=pricer)
            if runs:
                print(
                    name,
                    pricer,
                    min(runs, key=lambda run: (max(run.error, target), run.seconds)),
                    flush=True,
                )
        axes.axhline(target, color="0.6", linestyle="--", linewidth=0.8, label="target")
        axes.set_title(name)
    panels.flat[0].legend()
    figure.supxlabel("seconds, warm")
    figure.supylabel("error of the price")
    figure.savefig("error_against_time.png", dpi=110)
    print_table(
        ["contract", "error", "jaxasian, first call", "jaxasian", "PyFENG", "QuantLib", "SciPy"],
        table,
    )


if __name__ == "__main__":
    main()
    ore()
