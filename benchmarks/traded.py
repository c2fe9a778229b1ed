"""An average over a futures curve beside one on a single asset, and Linetsky's continuous ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers
from common import KEY, duration, print_table, timed, warm
from pyfeng import asian

import jaxasian as ja

# Linetsky (2004), table 3: the spot, volatility, rate and life of a call struck at 2.
LINETSKY = {
    (2, 0.1, 0.02, 1): 0.0559860415,
    (2, 0.3, 0.18, 1): 0.2183875466,
    (2, 0.25, 0.0125, 2): 0.172268741,
    (1.9, 0.5, 0.05, 1): 0.1931737903,
    (2, 0.5, 0.05, 1): 0.2464156905,
    (2.1, 0.5, 0.05, 1): 0.3062203648,
    (2, 0.5, 0.05, 2): 0.350095219,
}


def futures() -> None:
    option, months = ja.AsianBasket(np.arange(1, 757) / 252, 75), np.arange(37)
    factors = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1.0, "correlation": 0.5}
    curve = ja.FuturesCurve((months + 0.7) / 12, 80 - 0.3 * months, **factors)
    markets = ja.Futures(curve, rate=0.04), ja.BlackScholes(75, 0.3, rate=0.04)
    rows = []
    for name, atol in ("default", None), ("`atol=1e-3`", 1e-3):
        rolling, plain = warm(*(partial(ja.price, option, x, key=KEY, atol=atol) for x in markets))
        rows.append([name, duration(rolling), duration(plain), f"{rolling / plain:.1f}"])
    print_table(["accuracy", "37 contracts", "one asset", "ratio"], rows)


def ours(spot: float, vol: float, rate: float, life: float) -> float:
    option, market = ja.AsianBasket.continuous(0, life, 2), ja.BlackScholes(spot, vol, rate=rate)
    return float(ja.price(option, market, key=KEY, atol=1e-6).value)


class Ju(asian.BsmParams, asian.BsmContinuousAsianJu2002):
    """PyFENG 0.5 leaves this pricer without its parameters."""


def by_pyfeng(model: Any, spot: float, vol: float, rate: float, life: float) -> float:
    return float(model(sigma=vol, intr=rate).price(2.0, spot, life))


def continuous() -> None:
    pricers: dict[str, Callable[..., float]] = {
        "jaxasian, `atol=1e-6`": ours,
        "PyFENG, Linetsky's series": partial(by_pyfeng, asian.BsmAsianLinetsky2004),
        "PyFENG, Ju's expansion": partial(by_pyfeng, Ju),
        "PyFENG, Johnson's SU": partial(by_pyfeng, asian.BsmAsianJsu),
        "QuantLib, Levy's formula": peers.quantlib_continuous,
    }
    for case in LINETSKY:
        ours(*case)
    rows = []
    for name, price in pricers.items():
        values, seconds = np.array([timed(partial(price, *case)) for case in LINETSKY]).T
        errors = abs(values - list(LINETSKY.values()))
        rows.append(
            [
                name,
                duration(np.median(seconds)),
                f"{errors.max():.0e}",
                f"{(errors < 1e-6).sum()} of 7",
            ]
        )
    print_table(["pricer", "median time", "largest error", "within 1e-6"], rows)


if __name__ == "__main__":
    futures()
    continuous()
