"""A position's profit and loss over a grid of moves of the market."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._books.moves import Moves
from jaxasian._books.position import Holdings, check_arguments
from jaxasian._books.revaluation import IMPOSSIBLE, revalue
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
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

    These are `scenarios` on a grid, in which exchange rates stay as they are. A trade that cannot
    be priced under one of the moves is left out of all. The other arguments are those of
    `price_book`.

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
    holdings = Holdings.read(options, quantities)
    check_arguments(market, method, key)
    # Exchange rates stay as they are, since `stress` leaves them out.
    stress, grid = jax.device_get(market.stress()), np.meshgrid(*moves, indexing="ij")
    tables = Moves(np.outer(grid[0], stress.spot != 0), np.outer(grid[1], stress.vol))
    run = partial(revalue, market=sticking(market, sticky), moves=tables, method=method, key=key)
    found = run(holdings, client=client, progress=progress or False)
    # A ladder is of no use with gaps, so the trade that would leave one is left out instead.
    if unfit := set().union(*found.failures.values()):
        kept: Any = [
            ValueError(IMPOSSIBLE) if i in unfit else x for i, x in enumerate(holdings.options)
        ]
        found = run(holdings._replace(options=kept), client=client, progress=False)
    profit = jax.tree.map(
        lambda x: x.reshape(*grid[0].shape, *x.shape[1:]) if x.ndim else x, found.profit
    )
    return Ladder(moves[0], moves[1], profit, found.errors)
