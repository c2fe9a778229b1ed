"""A position's profit and loss in any scenarios, such as those of a history of prices."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import Numbers
from jaxasian._base.labels import listed
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.progress import Progress
from jaxasian._books.moves import Moves
from jaxasian._books.position import Holdings, as_book, check_arguments
from jaxasian._books.revaluation import IMPOSSIBLE, revalue, without
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._results.scenarios import ScenarioProfits


@standard_modes()
@expecting_non_finite()
def scenarios(
    options: Iterable[Payoff] | Payoff,
    market: Market,
    spot_moves: Numbers,
    *,
    key: Array,
    vol_moves: Numbers | None = None,
    quantities: Numbers | None = None,
    method: Method | None = None,
    sticky: str | None = None,
    client: Any = None,
    progress: Progress = None,
) -> ScenarioProfits:
    """Price a position again in each scenario, for its profits and its value at risk.

    All scenarios share their paths, so the errors of the profits are small. No time passes, past
    fixings stay as they are, and smiles move as they do for a delta. A scenario that makes the
    market invalid fails alone. The other arguments are those of `price_book`.

    Args:
        options: The contracts, or one contract.
        spot_moves: A row for each scenario, with the share by which each asset or futures contract
            moves, so -0.1 for a fall of 10%. One column may serve a whole commodity, or all assets.
            Exchange rates move only if they have columns. Labelled columns are matched by label,
            and labelled rows name the scenarios. `read_moves` makes such a table from a history.
        vol_moves: A table like that, of what is added to each volatility, as for a vega.
        progress: Whether to show a bar, by default on a terminal. Or else a function that counts
            the trades done, as for `price_book`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> swap, market = ja.AsianBasket([1.0], 80, kind="forward"), ja.BlackScholes(80, 0.2)
        >>> moves, key = [[-0.1], [-0.05], [0.0], [0.05]], jax.random.key(0)
        >>> result = ja.scenarios([swap], market, moves, key=key, quantities=[100])
        >>> print(f"{result.expected_shortfall(0.5).value:.0f}")  # The mean of 800 and 400.
        600
    """
    holdings = Holdings.read(as_book(options), quantities)
    check_arguments(market, method, key)
    moves = Moves.read(market, spot_moves, vol_moves)
    failed = moves.faults(market)
    kept = ~np.isin(np.arange(len(moves.spots)), list(failed))[:, None]
    # Such a scenario keeps its group of volatilities, so that the others still share their paths.
    possible = Moves(
        np.where(kept, moves.spots, 0.0), np.nan_to_num(moves.vols, posinf=0, neginf=0)
    )
    found = revalue(holdings, sticking(market, sticky), possible, method, key, client, progress)
    names = holdings.names or range(len(holdings.options))
    for scenario, places in found.failures.items():
        failed.setdefault(scenario, f"for trade {listed(names[i] for i in places)}, {IMPOSSIBLE}")
    profit, by_trade = (jax.device_put(without(x, list(failed))) for x in found[:2])
    return ScenarioProfits(
        profit.labelled(moves.names),
        by_trade.labelled(holdings.names, moves.names),
        dict(sorted(failed.items())),
        found.errors,
    )
