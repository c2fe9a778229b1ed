"""Books of trades with 1 to 10 assets and 1 to 250 dates, with deltas and compilation."""

import sys

import numpy as np
from common import KEY, duration, in_fresh_process, paper, print_table, timed

import jaxasian as ja


def trade(rng: np.random.Generator) -> ja.AsianBasket:
    assets, dates = rng.integers(1, 11), rng.integers(1, 251)
    return ja.AsianBasket(
        np.arange(1, dates + 1) / dates * rng.uniform(0.25, 2),
        rng.uniform(85, 115),
        weights=rng.permutation(np.arange(10) < assets) / assets,
        kind=str(rng.choice(["call", "put", "digital_call"], p=[0.45, 0.45, 0.1])),
    )


def measure(size: int) -> float:
    rng = np.random.default_rng(0)
    book, seconds = timed(
        lambda: ja.price_book([trade(rng) for _ in range(size)], paper()[1], key=KEY)
    )
    assert not book.errors
    return seconds


if __name__ == "__main__":
    rows = []
    for size in map(int, sys.argv[1:] or (1000, 10_000)):
        seconds, memory = in_fresh_process(measure, size)
        rows.append([f"{size:,}", duration(seconds), duration(seconds / size), f"{memory:.2f} GB"])
    print_table(["trades", "time", "for each", "memory"], rows)
