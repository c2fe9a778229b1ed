"""Pricing a position again in any number of scenarios, a bounded number at a time."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import as_array
from jaxasian._base.progress import Progress, counting
from jaxasian._base.pytree import evolve
from jaxasian._books.moves import Moves
from jaxasian._books.position import Holdings, Position
from jaxasian._contracts.padding import padded_length
from jaxasian._estimators.method import Method
from jaxasian._estimators.profits import Profits
from jaxasian._markets.market import Market
from jaxasian._results.estimate import Estimate, without_samples

IMPOSSIBLE = "a move takes one of its volatilities below 0 or a price below its floor"

_MOST_IN_A_PASS = 256
"""One pass over the book takes so many scenarios. That bounds its memory, and repays its paths."""

_MOST_UNPADDED = 32
"""Larger numbers of scenarios are rounded up, so that a growing history seldom compiles again."""


class Revaluation(NamedTuple):
    """A position of `T` trades in `S` scenarios.

    Attributes:
        profit: The position's profit, of shape `(S,)`. It is NaN in a scenario that has failed.
        by_trade: The profit of each trade's quantity, `(T, S)`, without its samples.
        errors: The reason of each trade that cannot be priced at all, and is left out.
        failures: For each scenario that has failed, the other trades that it does not suit.
    """

    profit: Estimate
    by_trade: Estimate
    errors: dict[int, str]
    failures: dict[int, list[int]]


def revalue(
    holdings: Holdings,
    market: Market,
    moves: Moves,
    method: Method | None,
    key: Array,
    client: Any,
    progress: Progress,
) -> Revaluation:
    """Price all trades in all scenarios, on the same paths in every pass."""
    tiles, totals, rows, faults = _tiles(moves.vols), [], [], []

    def profits(tile: np.ndarray) -> Profits:
        vols = as_array("vol_moves", moves.vols[tile[:, 0]]) if moves.vols.any() else None
        return Profits(as_array("spot_moves", moves.spots[tile]), vols)

    position = Position(holdings, market, profits(tiles[0]), method, key)
    with counting(progress, len(holdings.options), len(tiles)) as advance:
        for tile in tiles:
            found = position.value(profits(tile), {"scenarios": (tile.size,)}, client, advance)
            total = found.totals["scenarios"]
            total = evolve(total, converged=np.broadcast_to(total.converged, tile.size))
            totals.append(jax.device_get(total))
            rows.append(jax.device_get(without_samples(found.trades["scenarios"])))
            faults.append(found.errors)
    places = np.unique(np.concatenate([x.ravel() for x in tiles]), return_index=True)[1]
    profit = jax.tree.map(lambda *x: np.concatenate(x)[places], *totals)
    units = jax.tree.map(lambda *x: np.concatenate(x, axis=1)[:, places], *rows)
    # A trade whose worker was lost in only one pass fails just the scenarios of that pass.
    errors = {i: why for i, why in faults[0].items() if all(i in x for x in faults)}
    unfit = ~np.isfinite(units.value + units.stderr)
    unfit[list(errors)] = False
    failed = np.flatnonzero(unfit.any(axis=0)).tolist()
    held = holdings.quantities.astype(units.value.dtype)[:, None]
    by_trade = evolve(units, value=held * units.value, stderr=abs(held) * units.stderr)
    return Revaluation(
        jax.device_put(without(profit, failed)),
        jax.device_put(by_trade),
        errors,
        {x: np.flatnonzero(unfit[:, x]).tolist() for x in failed},
    )


def without(profits: Estimate, failed: list[int]) -> Estimate:
    """Put NaN in place of the scenarios that have failed, along the last axis of the values."""
    marks = np.isin(np.arange(np.shape(profits.value)[-1]), failed)
    value, stderr = (np.where(marks, np.nan, x) for x in (profits.value, profits.stderr))
    samples = None if profits.samples is None else np.where(marks[:, None], np.nan, profits.samples)
    converged = ~marks & np.asarray(profits.converged)
    return evolve(profits, value=value, stderr=stderr, converged=converged, samples=samples)


def _tiles(vols: np.ndarray) -> list[np.ndarray]:
    """Cut the scenarios' numbers into tables of one shape, whose rows share their volatilities."""
    groups = np.unique(vols, axis=0, return_inverse=True)[1].ravel()
    table = np.argsort(groups, kind="stable").reshape(-1, np.gcd.reduce(np.bincount(groups)))
    width = _even_share(table.shape[1], _MOST_IN_A_PASS)
    height = _even_share(len(table), _MOST_IN_A_PASS // width)
    table = np.pad(table, ((0, -len(table) % height), (0, -table.shape[1] % width)), "edge")
    return [
        table[row : row + height, column : column + width]
        for row in range(0, len(table), height)
        for column in range(0, table.shape[1], width)
    ]


def _even_share(count: int, most: int) -> int:
    share = math.ceil(count / math.ceil(count / most))
    return share if share <= _MOST_UNPADDED else min(most, padded_length(share))
