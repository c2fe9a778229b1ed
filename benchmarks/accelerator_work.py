"""One measurement for `accelerator.py`, printed as JSON. With no arguments, the device instead.

Each piece of work returns a call, and the function that gives the true error of its result.
"""

import json
import os
import platform
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import KEY, PAPER_PRICES, paper, peak_memory, timed

import jaxasian as ja
from jaxasian._base import devices

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import coupled_cases
import oracle
import smile_cases
from barrier_oracle import knock_out
from heston_oracle import MONTHLY
from references import PAPER

Work = tuple[Callable[[], Any], Callable[[Any], Any]]
WARM_SECONDS = 0.5
"""Warm calls are repeated for this long, and their median counts."""


def price(option: Any, market: Any, truth: float, method: Any = None) -> Work:
    return partial(ja.price, option, market, method, key=KEY), lambda x: float(x.value) - truth


def paper_price(method: Any = None) -> Work:
    return price(*paper(), PAPER_PRICES[0.4], method)


def gradient() -> Work:
    """The gradient in the whole market under `jit`, whose error is that of its ten deltas."""
    option, market = paper()
    slopes = jax.jit(jax.grad(lambda x: ja.price(option, x, key=KEY).value))
    return partial(slopes, market), lambda x: np.asarray(x.spot) - PAPER[0.4, 100][2]


def barrier() -> Work:
    """All Greeks of a down-and-out call on six dates, with the error of its delta."""
    times = np.arange(1, 7) / 12
    option = ja.Barrier(ja.AsianBasket([0.5], 100), 95, "down-and-out", times=times)
    up, down = (knock_out(100 + x, 0.2, 0.1, times, 95, False, 100) for x in (1e-3, -1e-3))
    call = partial(ja.greeks, option, ja.BlackScholes(100, 0.2, rate=0.1), key=KEY)
    return call, lambda x: np.asarray(x.delta.value) - (up - down) / 2e-3


def book() -> Work:
    """European calls to a tolerance of 1e-2 with their deltas, beside the surface's own prices."""
    expiries, strikes = np.random.default_rng(0).uniform([0.6, 80], [1, 120], (200, 2)).T
    options = [ja.AsianBasket([t], k) for t, k in zip(expiries, strikes, strict=True)]
    market = ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8))
    vols = smile_cases.ssvi_vol(expiries, np.log(strikes / 100))
    truth = oracle.black(100, strikes, vols**2 * expiries)

    def call() -> ja.Estimate:
        return ja.price_book(options, market, key=KEY, atol=1e-2).price

    return call, lambda x: np.asarray(x.value) - truth


def fit() -> Work:
    """Quotes of SSVI on five expiries, with the fit's misses in volatility."""
    expiries = np.repeat([0.1, 0.25, 0.5, 1, 2], 20)
    logs = 0.3 * expiries**0.5 * np.tile(np.linspace(-2, 2, 20), 5)
    quotes = expiries, 100 * np.exp(logs), smile_cases.ssvi_vol(expiries, logs)
    return partial(ja.fit_smile, *quotes, 100), lambda x: np.asarray(x.residuals)


def note(method: Any = None) -> Work:
    return price(*smile_cases.notes()["note"][:3], method)


def note_greeks() -> Work:
    """All Greeks of that autocallable, with the error of the price that comes with them."""
    option, market, truth, _ = smile_cases.notes()["note"]
    return partial(ja.greeks, option, market, key=KEY), lambda x: float(x.price.value) - truth


def correlation_fit() -> Work:
    """Quotes on an index of four assets, with the fit's misses on fresh paths."""
    cases = coupled_cases
    quotes = cases.WEIGHTS, cases.EXPIRIES, cases.STRIKES, cases.INDEX_VOLS
    call = partial(ja.fit_local_correlation, cases.members(), *quotes, key=KEY)
    return call, lambda x: np.asarray(x.residuals)


def leverage_fit() -> Work:
    market = ja.LocalVolatility(100, ja.SSVI(0.2, -0.5, 0.8))
    call = partial(ja.fit_leverage, market, coupled_cases.HESTON, 1.0, key=KEY)
    return call, lambda x: np.asarray(x.residuals)


WORK: dict[str, Callable[[], Work]] = {
    "conditional": paper_price,
    "conditional-wide": lambda: paper_price(ja.Conditional(2**20, 2)),
    "lt": lambda: paper_price(ja.Simulation(ja.LT(), ja.Sobol())),
    "lt-wide": lambda: paper_price(ja.Simulation(ja.LT(), ja.Sobol(), 2**20, 2)),
    "gradient": gradient,
    "smiles": lambda: price(*smile_cases.cases()["three independent"][:3]),
    "heston": lambda: price(
        ja.AsianBasket(smile_cases.MONTHS, 100), ja.Heston(100, **MONTHLY, rate=0.03), 6.1829725
    ),
    "barrier": barrier,
    "note": note,
    "note-wide": lambda: note(ja.Simulation(ja.KPA(), ja.Sobol(None), 2**16, 16)),
    "note-greeks": note_greeks,
    "book": book,
    "fit": fit,
    "correlation-fit": correlation_fit,
    "leverage-fit": leverage_fit,
}


def measure(row: str, precision: str, schedule: str) -> None:
    """Print the first call's time, and the other figures once a line of input says to go on."""
    jax.config.update("jax_enable_x64", precision == "float64")
    with devices.schedule(None if schedule == "native" else schedule):
        call, errors = WORK[row]()
        result, first = timed(call)
        print(json.dumps({"first": first}), flush=True)
        input()
        seconds: list[float] = []
        while sum(seconds) < WARM_SECONDS:
            seconds.append(timed(call)[1])
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    figures = {
        "warm": float(np.median(seconds)),
        "true error": float(np.max(np.abs(errors(result)))),
        "memory": on_device / 1e9 if on_device else peak_memory(),
    }
    print(json.dumps(figures), flush=True)


def describe() -> dict[str, Any]:
    return {
        "device": jax.devices()[0].device_kind,
        "platform": jax.default_backend(),
        "float64": devices.has_float64(),
        "CPU cores": os.cpu_count(),
        "JAX": jax.__version__,
        "Python": platform.python_version(),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*sys.argv[1:])
    else:
        print(json.dumps(describe()))
