"""Markets that are one of several lognormal ones, drawn at time 0."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Numbers
from jaxasian._base.pytree import evolve
from jaxasian._contracts.terms import Terms
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._markets.market import Market
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import View

MAX_ENUMERATED = 32
"""Past this many combinations of the assets' scenarios, they are sampled rather than summed."""


class Scenarios(Market):
    """One of `S` `markets`, drawn by a vector of `probabilities`.

    With a table of those, `(S, M)`, each asset picks the volatility of one market for itself, and
    all else is the first market's.
    """

    markets: Sequence[Any]
    probabilities: Numbers

    @property
    def spots(self) -> Array:
        return self.markets[0].spots

    @property
    def assets(self) -> int:
        return self.markets[0].assets

    @property
    def by_asset(self) -> bool:
        """Whether each asset picks for itself."""
        return np.ndim(self.probabilities) == 2

    @property
    def count(self) -> int:
        """The number of joint scenarios."""
        return len(self.markets) ** (self.assets if self.by_asset else 1)

    def problem(self, terms: Terms, view: View) -> Problem:
        name = type(self).__name__
        raise ValueError(f"market is a {name}, which is not Gaussian: study one of its markets")

    def same_forwards(self) -> Market:
        return self.markets[0] if self.by_asset else self

    def is_linear_in_spots(self) -> bool:
        return all(market.is_linear_in_spots() for market in self.markets)

    def has_offsets(self) -> bool:
        return any(market.has_offsets() for market in self.markets)

    def needs_quadrature(self) -> bool:
        return any(market.needs_quadrature() for market in self.markets)

    def combinations(self) -> tuple[Array, Array]:
        """List every combination of the assets' picks, one in each row, and their probabilities."""
        picks = jnp.asarray(list(itertools.product(range(len(self.markets)), repeat=self.assets)))
        return picks, picked(self.probabilities, picks)

    def combination(self, picks: Array) -> Any:
        """Make the market in which each asset has the volatility of the scenario that it picked."""
        vols = [market.vol for market in self.markets]
        chosen = jax.nn.one_hot(picks, len(vols)).T
        if any(isinstance(vol, Curve) for vol in vols):
            return evolve(self.markets[0], vol=Blend(tuple(map(as_curve, vols)), chosen))
        return evolve(self.markets[0], vol=sum(w * x for w, x in zip(chosen, vols, strict=True)))

    def covariances(self, times: Array, view: View) -> tuple[Array, Array]:
        """The joint scenarios' probabilities, and their covariances by period, `(N, C, M, M)`."""

        def increments(market: Any) -> Array:
            return market.dynamics.increments(times, self.assets, view, market.vol)

        if not self.by_asset:
            return self.probabilities, jnp.stack(list(map(increments, self.markets)), axis=1)
        picks, chances = self.combinations()
        return chances, jax.vmap(lambda x: increments(self.combination(x)), 0, 1)(picks)


def picked(table: Array, picks: Array) -> Array:
    """Multiply each asset's entry of an `(S, M)` table in the scenario that it picked."""
    return table[picks, np.arange(table.shape[1])].prod(axis=-1)


def gaussian_markets(market: Market) -> Sequence[Market]:
    """The scenarios of a market, or else the market itself."""
    return market.markets if isinstance(market, Scenarios) else [market]
