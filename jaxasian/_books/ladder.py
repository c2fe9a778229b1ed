"""A position's profit and loss over a grid of moves of the market."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._books.position import NOT_FINITE, Holdings, value_position
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._estimators.profits import Profits
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._results.ladder import Ladder


@standard_modes()
@expecting_non_finite()
def ladder(
    options: Iterable[Payoff],
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    quantities: Numbers | None = None,
    spot_moves: Numbers = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2),
    vol_moves: Numbers = (-0.05, 0.0, 0.05),
    client: Any = None,
    progress: Callable[[int], None] | None = None,
    sticky: str | None = None,
) -> Ladder:
    """Price a book again under each pair of moves, and find the position's profit and loss.

    All moves share their paths, so the errors of the differences are small. Past fixings and
    exchange rates stay as they are, and smiles move as they do for a delta. The other arguments are
    those of `price_book`.

    Args:
        spot_moves: The shares by which all spots or futures prices move together, so -0.1 for a
            fall of 10%.
        vol_moves: What is added to all volatilities, as for a vega, so 0.05 for five points.

    Examples:
        >>> import jax, jaxasian as ja
        >>> forward, key = ja.AsianBasket([1.0], 0, average="geometric"), jax.random.key(0)
        >>> result = ja.ladder([forward], ja.BlackScholes(80, 0.2), key=key, quantities=[100])
        >>> print(f"{result.profit.value[0, 0]:.0f}")  # The spot falls by 20%.
        -1600
    """
    moves = []
    for name, given, reach in ("spot_moves", spot_moves, 10), ("vol_moves", vol_moves, 1):
        as_array(name, given, 0, 1)
        moves.append(values := np.atleast_1d(np.asarray(given, np.float64)))
        sensible = Check(
            (values > -1) & (values < reach), name, values, "give 0.05 for 5%, and more than -1"
        )
        enforce([finite(name, values), sensible])
    grid = np.stack(np.meshgrid(*moves, indexing="ij"), axis=-1)
    quantity = Profits(as_array("moves", grid.reshape(-1, 2)))
    holdings, shapes = Holdings.read(options, quantities), {"scenarios": (grid[..., 0].size,)}
    market = sticking(market, sticky)
    found = value_position(holdings, market, quantity, shapes, method, key, client, progress)
    profit = jax.tree.map(
        lambda x: x.reshape(*grid.shape[:2], *x.shape[1:]), found.totals["scenarios"]
    )
    impossible = "a move takes one of its volatilities below 0 or a price below its floor"
    errors = {i: impossible if why == NOT_FINITE else why for i, why in found.errors.items()}
    return Ladder(moves[0], moves[1], profit, errors)
