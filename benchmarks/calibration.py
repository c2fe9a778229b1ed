"""Seven parameters from 24 quotes made with another key, from a start 50% off, by optimizer."""

from typing import Any

import jax
import numpy as np
import optax
from common import KEY, duration, in_fresh_process, print_table, timed

import jaxasian as ja

SPOT = np.array([100.0, 90.0, 110.0])
TRUE = {"initial": np.array([0.3, 0.4, 0.25]), "final": np.array([0.2, 0.15, 0.35]), "rho": 0.4}
OPTIMIZERS = {
    "Levenberg-Marquardt (default)": lambda: None,
    "`optax.lbfgs()`": optax.lbfgs,
    "`optax.adam(0.02)`": lambda: optax.adam(0.02),
}


def make_market(p: dict[str, Any]) -> ja.BlackScholes:
    return ja.BlackScholes(SPOT, ja.ExponentialDecay(p["initial"], p["final"], 0.5), p["rho"], 0.03)


def options() -> list[ja.AsianBasket]:
    return [
        ja.AsianBasket(np.arange(1, dates + 1) / dates * years, SPOT @ weights, weights=weights)
        for dates, years in [(4, 0.25), (12, 0.5), (26, 1.0), (52, 2.0)]
        for weights in [*np.eye(3), np.ones(3) / 3, np.array([0.5, 0.5, 0]), np.array([1, 0, -1])]
    ]


def fit(name: str, quotes: np.ndarray) -> list[Any]:
    start, optimizer = jax.tree.map(lambda x: 1.5 * x, TRUE), OPTIMIZERS[name]()
    settings = {"key": KEY, "optimizer": optimizer, "bounds": (0.01, 0.99), "max_steps": 25}
    result, seconds = timed(lambda: ja.calibrate(make_market, start, options(), quotes, **settings))
    error = max(np.max(abs(result.parameters[name] - value)) for name, value in TRUE.items())
    return [
        int(result.steps),
        "yes" if result.converged else "no",
        f"{error:.0e}",
        duration(seconds),
    ]


if __name__ == "__main__":
    book = ja.price_book(options(), make_market(TRUE), key=jax.random.key(1))
    rows = [
        [name, *in_fresh_process(fit, name, np.asarray(book.price.value))[0]] for name in OPTIMIZERS
    ]
    print_table(["optimizer", "steps", "converged", "largest error", "time with compilation"], rows)
