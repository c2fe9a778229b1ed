"""What strikes, dates, assets and Greeks cost, in prices of the paper's contract."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import KEY, duration, in_fresh_process, paper, print_table, warm

import jaxasian as ja

MATRIX = np.where(np.eye(10), 1.0, 0.4)


def price(option: ja.AsianBasket, market: ja.BlackScholes) -> Any:
    return ja.price(option, market, key=KEY).value


def strikes(option: ja.AsianBasket, market: ja.BlackScholes) -> Any:
    return jax.vmap(lambda k: price(ja.AsianBasket(option.times, k), market))(
        np.linspace(80, 120, 50)
    )


TASKS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "50 strikes": (strikes, {}),
    "10 assets x 2,500 dates": (price, {"dates": 2500}),
    "100 assets x 250 dates": (price, {"assets": 100}),
    "`delta`": (lambda o, m: ja.delta(o, m, key=KEY), {}),
    "`jax.grad` in the whole market": (jax.grad(price, argnums=1), {}),
    "`greeks`": (lambda o, m: ja.greeks(o, m, key=KEY), {}),
}


def measure(name: str) -> list[float]:
    task, sizes = TASKS[name]
    base, case = paper(MATRIX), paper(**sizes) if sizes else paper(MATRIX)
    one, many = jax.jit(price), jax.jit(task)
    return warm(lambda: one(*base), lambda: many(*case), repeats=15)


if __name__ == "__main__":
    rows = []
    for name in TASKS:
        (one, many), memory = in_fresh_process(measure, name)
        rows.append([name, duration(many), f"{many / one:.1f}", f"{memory:.2f} GB"])
    print_table(["task", "time", "in prices", "memory"], rows)
