"""How often the 95% intervals of scenarios, value at risk and explanations hold the truth.

The books and the truths are those of `book_coverage.py`. Moves range from 0.1% to 30%.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from book_coverage import RATE, SEED, SURFACE, european, random_book, ssvi_market
from common import print_table

import jaxasian as ja

KEYS, SCENARIOS, DAY = 40, 40, 1 / 365


def covers(estimate: ja.Estimate, truth: Any, slack: Any = 1e-9) -> float:
    low, high = estimate.interval()
    return float(np.mean((low - slack <= truth) & (truth <= high + slack)))


def keys() -> Iterator[jax.Array]:
    return (jax.random.key(SEED + i) for i in range(KEYS))


def scenario_row(name: str, kinds: list[str], *, smile: bool) -> list[str]:
    rng = np.random.default_rng(SEED)
    moves = rng.choice([-1, 1], SCENARIOS) * np.geomspace(1e-3, 0.3, SCENARIOS)
    if smile:
        trades, market = random_book(rng, SURFACE[:1], 48, [1], kinds, 5)[0], ssvi_market()
        truth = np.array(
            [[european(x, 100 + 100 * y) - european(x, 100) for y in moves] for x in trades]
        )
        slack: Any = 1e-9
    else:
        vols = np.linspace(0.1, 0.9, 5)
        trades = random_book(rng, vols, 100, [2, 5, 12, 24, 60], kinds, 15)[0]
        market, method = ja.BlackScholes([100] * 5, vols, 0.4, RATE), ja.Conditional()
        exact = ja.scenarios(trades, market, moves[:, None], key=jax.random.key(0), method=method)
        truth, slack = np.asarray(exact.by_trade.value), 2 * np.asarray(exact.by_trade.stderr)
    held = rng.normal(size=len(trades))
    truth, slack, found = held[:, None] * truth, abs(held[:, None]) * slack, []
    losses, in_all = np.sort(-truth.sum(axis=0)), slack.sum(axis=0).max()
    for key in keys():
        result = ja.scenarios(trades, market, moves[:, None], key=key, quantities=held)
        found.append(
            [
                covers(result.by_trade, truth, slack),
                covers(result.profit, truth.sum(axis=0), in_all),
                covers(result.value_at_risk(0.9), losses[-5], in_all),
                covers(result.expected_shortfall(0.9), losses[-4:].mean(), in_all),
            ]
        )
    return [name, *(f"{x:.1%}" for x in np.mean(found, axis=0))]


def explanation_row(name: str, kinds: list[str]) -> list[str]:
    trades = random_book(np.random.default_rng(SEED), SURFACE[:1], 48, [1], kinds, 5)[0]
    later = [ja.AsianBasket(x.times - DAY, x.strike, kind=x.kind) for x in trades]
    days = (trades, ssvi_market()), (later, ja.LocalVolatility(101, ja.SSVI(*SURFACE), rate=RATE))
    first, (down, aged, up, last) = (
        np.array([european(x, 100) for x in trades]),
        (np.array(list(map(partial(european, spot=x), later))) for x in (99.99, 100, 100.01, 101)),
    )
    truth = {"total": last - first, "time": aged - first, "delta": (up - down) / 0.02}
    truth["gamma"] = (up - 2 * aged + down) / 2e-4
    truth["unexplained"] = last - aged - truth["delta"] - truth["gamma"]
    found = defaultdict(list)
    for key in keys():
        parts = ja.explain(*days, key=key).by_trade
        for part, expected in truth.items():
            found[part].append(covers(parts[part], expected))
    return [name, *(f"{np.mean(x):.1%}" for x in found.values())]


if __name__ == "__main__":
    plain, digital = ["call", "put"], ["digital_call", "digital_put"]
    rows = (
        scenario_row(f"{name} {where}", kinds, smile=smile)
        for where, smile in (("under SSVI", True), ("on lognormal averages", False))
        for name, kinds in (("calls and puts", plain), ("digitals", digital))
    )
    print_table(
        ["book", "a trade's profit", "the position's", "value at risk", "expected shortfall"], rows
    )
    print_table(
        ["book", "total", "time", "delta", "gamma", "unexplained"],
        (
            explanation_row(f"{x} under SSVI", y)
            for x, y in (("calls and puts", plain), ("digitals", digital))
        ),
    )
