"""A market whose volatilities are shifted through the quotes of its fitted smiles."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Check, as_array
from jaxasian._base.names import Names
from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.terms import Terms
from jaxasian._markets.market import Market, of_the_market
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import View
from jaxasian._smiles.quote_moves import Fitted, quote_moves
from jaxasian._smiles.smile_curve import SmileCurve


@record
class QuotedSmiles(Market):
    """A `market`, but that a shift of volatility is a table with three quotes for each expiry.

    Attributes:
        market: The market.
        moves: The `quote_moves` of each of its fitted smiles.
    """

    market: Market
    moves: list[dict[str, Array]]

    @classmethod
    def of(cls, market: Market) -> tuple["QuotedSmiles", list[tuple[Any, Any]]]:
        """Make it, and list the asset and the contract or the expiry of each row of its shift."""
        moves, rows = [], []
        for path, smile in jax.tree.leaves_with_path(market, is_leaf=_is_fitted):
            if _is_fitted(smile):
                place = getattr(path[-1], "idx", None if market.assets > 1 else 0)
                asset = "all" if place is None else (market.names or range(place + 1))[place]
                own: Any = [float(f"{x:.4g}") for x in np.asarray(smile.expiries)]
                if isinstance(smile, SmileCurve):
                    own = smile.labels or range(len(own))
                rows += [(asset, x) for x in own]
                found = quote_moves(without_names(smile))
                moves.append({name: as_array(name, x) for name, x in found.items()})
        if not moves:
            raise ValueError(
                "the market has no smile that was fitted to quotes: fit one, or see the vega "
                "among the Greeks"
            )
        return cls(market, moves), rows

    spots, assets, checked, contract_checks = map(
        of_the_market, ("spots", "assets", "checked", "contract_checks")
    )
    is_lognormal, takes_steps, is_multiplicative = map(
        of_the_market, ("is_lognormal", "takes_steps", "is_multiplicative")
    )
    splits_by_asset, needs_quadrature, lognormal_spots, origin = map(
        of_the_market, ("splits_by_asset", "needs_quadrature", "lognormal_spots", "origin")
    )

    def same_forwards(self) -> Market | None:
        market = self.market.same_forwards()
        return market and evolve(self, market=market)

    def asset_labels(self) -> Names | None:
        return self.market.asset_labels()

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        return self.market.checks(horizon)

    def problem(self, terms: Terms, view: View) -> Problem:
        if view.shift.vol is None:
            return self.market.problem(terms, view)
        counts = [len(jax.tree.leaves(own)[0]) for own in self.moves]
        parts = zip(jnp.split(view.shift.vol, np.cumsum(counts)[:-1]), self.moves, strict=True)

        def moved(smile: Any) -> Any:
            if not _is_fitted(smile):
                return smile
            sizes, moves = next(parts)
            changes = {name: einsum("eq,eq...->...", sizes, x) for name, x in moves.items()}
            return evolve(smile, **{name: getattr(smile, name) + x for name, x in changes.items()})

        market = jax.tree.map(moved, self.market, is_leaf=_is_fitted)
        return market.problem(terms, view._replace(shift=view.shift._replace(vol=None)))


def _is_fitted(node: Any) -> bool:
    return isinstance(node, Fitted)
