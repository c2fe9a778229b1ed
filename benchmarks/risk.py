"""Scenarios and a day's explanation beside pricing the book once, and beside QuantLib's formula.

Each task runs in a fresh process with no cache. Name some groups of rows to run only those.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import KEY, duration, in_fresh_process, print_groups, timed, warm
from desk import SMILES, small_terms, smile_trades

import jaxasian as ja

TRADES, DAILY_MOVE = 1000, 0.015


def market(kind: str, spots: Any = (100, 100, 100), rate: float = 0.03) -> Any:
    if kind == "smiles":
        return ja.LocalVolatility(spots, SMILES, 0.4, rate)
    return ja.BlackScholes(spots, [0.3, 0.2, 0.4], 0.4, rate)


def moves(count: int, assets: int = 3) -> np.ndarray:
    return np.random.default_rng(0).normal(0, DAILY_MOVE, (count, assets))


def in_scenarios(kind: str, count: int) -> list[float]:
    """The seconds of the scenarios and of one price, and the value at risk's relative error."""
    inputs = smile_trades(TRADES), market(kind)
    run = partial(ja.scenarios, *inputs, moves(count), key=KEY)
    seconds = warm(run, partial(ja.price_book, *inputs, key=KEY), repeats=3 if count < 1000 else 1)
    risk = run().value_at_risk(0.99)
    return [*seconds, float(risk.stderr / risk.value)]


def a_day(kind: str) -> list[float]:
    """The seconds of an explanation and of one price, and the share that is unexplained."""
    trades = smile_trades(TRADES)
    later = [
        ja.AsianBasket(np.asarray(x.times) - 1 / 365, x.strike, weights=x.weights, kind=x.kind)
        for x in trades
    ]
    days = (trades, market(kind)), (later, market(kind, [101, 99, 101], 0.0305))
    run = partial(ja.explain, *days, key=KEY)
    seconds, found = warm(run, partial(ja.price_book, *days[0], key=KEY), repeats=3), run()
    return [*seconds, float(abs(found.by_trade["unexplained"].value).sum() / found.gross_profit)]


def beside_quantlib() -> list[float]:
    """Our seconds and QuantLib's for 250 scenarios, and the largest error of each in a profit."""
    import peers

    terms, lognormal = small_terms(TRADES), ja.BlackScholes(100, 0.3, rate=0.04)
    options, shares = [ja.AsianBasket(days / 365, x) for days, x in terms], moves(250, 1)
    ours = partial(ja.scenarios, options, lognormal, key=KEY)
    theirs = partial(peers.turnbull_wakeman_profits, terms, 0.3, 0.04, shares[:, 0])
    seconds = warm(partial(ours, shares), theirs, repeats=2)
    truth = np.asarray(ours(shares[:10], method=ja.Conditional()).by_trade.value)
    found = ours(shares).by_trade.value, timed(theirs)[0]
    return [*seconds, *(float(abs(x[:, :10] - truth).max()) for x in found)]


def scenarios() -> Iterator[list[Any]]:
    for kind, count in ("smiles", 250), ("smiles", 2500), ("lognormal", 250):
        (ours, once, error), memory = in_fresh_process(in_scenarios, kind, count)
        name = f"{count:,} scenarios, {kind}, in {memory:.1f} GB, value at risk to {error:.2%}"
        yield [name, duration(ours), f"one price: {duration(once)}", f"{ours / once:.1f}"]


def explanations() -> Iterator[list[Any]]:
    for kind in "smiles", "lognormal":
        (ours, once, share), memory = in_fresh_process(a_day, kind)
        name = f"A day explained, {kind}, in {memory:.1f} GB, {share:.3%} unexplained"
        yield [name, duration(ours), f"one price: {duration(once)}", f"{ours / once:.1f}"]


def quantlib() -> Iterator[list[Any]]:
    ours, theirs, error, their_error = in_fresh_process(beside_quantlib)[0]
    yield [
        "250 scenarios of calls on one lognormal asset",
        f"{duration(ours)}, off by {error:.0e}",
        f"QuantLib: {duration(theirs)}, off by {their_error:.0e}",
        f"{ours / theirs:.1f}",
    ]


if __name__ == "__main__":
    print_groups(scenarios, explanations, quantlib)
