"""Local correlation: each asset keeps its smile, and their index decides how they move together."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, finite, inspectable
from jaxasian._base.names import Names
from jaxasian._base.notices import warn
from jaxasian._base.numerics import matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record
from jaxasian._contracts.terms import Terms
from jaxasian._dynamics.correlation_scheme import (
    RIDGE,
    Base,
    Blend,
    CorrelationScheme,
    Row,
    mean_correlation,
    whitening,
)
from jaxasian._dynamics.smiles import OUTLASTING, Smiles
from jaxasian._forwards.carry import Carry
from jaxasian._problems.scheme import LogScheme
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View
from jaxasian._smiles.slide import Slide
from jaxasian._smiles.spline_table import SplineTable


@record
class CorrelatedByIndex(Smiles):
    """Smiles whose `correlation` is only the base of a blend.

    The Gaussian path has the correlation at the index's forward, so that all that is worked out
    before any path is drawn suits the paths.

    Attributes:
        table: The lift of the mean correlation above that of the base.
        weights: Each asset's share of the index's forward in each period of the table, `(T, M)`.
    """

    table: SplineTable
    weights: Array

    needs_noise = True

    def problem(
        self, terms: Terms, forwards: Carry, view: View, slide: Slide | None = None
    ) -> Stepped:
        problem = super().problem(terms, forwards, view, slide)
        simulator, periods = problem.simulator, problem.simulator.periods()
        spans = simulator.spans[:, None, None]
        totals = spans * super().correlations(problem.grid.edges, forwards.assets, view)
        bases = safe_divide(*map(simulator.on_each_grid, (totals, spans)))
        bases = jnp.where(np.eye(forwards.assets), 1.0, bases)
        tables, weights = self.table.on_steps(*periods), self._weights(*periods)
        means, base = mean_correlation(bases, weights), Base.of(bases)
        covariances = simulator.on_each_grid(problem.increments)
        matrices = jax.vmap(whitening)(covariances, base, self._at_forward(*periods, bases))
        deviations = safe_sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
        rows = simulator.rows, tables, weights, means, base, matrices, deviations, 0 * weights
        assert isinstance(simulator.scheme, LogScheme)
        scheme = CorrelationScheme(simulator.scheme)
        return evolve(problem, simulator=evolve(simulator, scheme=scheme, rows=Row(*rows)))

    def correlations(self, edges: Array, assets: int, view: View) -> Array:
        bases, identity = super().correlations(edges, assets, view), np.eye(assets)
        blend = self._at_forward(edges[:-1] - edges[0], edges[1:] - edges[0], bases)
        blend = jax.tree.map(lambda x: x[:, None, None], blend)
        return (1 - RIDGE) * blend.mixed(bases, identity, 1.0) + RIDGE * identity

    def checks(
        self, forwards: Carry, horizon: Array | None, names: Names | None
    ) -> Iterator[Check]:
        yield from super().checks(forwards, horizon, names)
        yield from self.table.checks("lifts", 1)
        if (shape := np.shape(self.weights)) != (len(self.table.times), forwards.assets):
            raise ValueError(
                f"weights has shape {shape}: give a row for each of {len(self.table.times)} "
                f"times, and a column for each of {forwards.assets} assets"
            )
        _, weights = inspectable(self.weights)
        yield finite("weights", weights)
        yield Check(weights >= 0, "weights", weights, "an index holds no asset short")
        total, shares = weights.sum(axis=1), "give each asset's share of the index's forward"
        yield Check(abs(total - 1) < 1e-4, "the sum of weights", total, shares)

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        if not is_traced((terms.times, self.table.times)):
            last = np.asarray(self.table.times)[-1]
            if np.asarray(terms.times)[-1] > OUTLASTING * last:
                warn(
                    f"a trade lasts over {OUTLASTING} times as long as the index's quotes, which "
                    f"end after {last:.3g} years: the correlation is taken to stay as it is from "
                    "then on, so fit it to later quotes"
                )
        return super().contract_checks(terms)

    def splits_by_asset(self) -> bool:
        return False

    def _weights(self, starts: Array, ends: Array) -> Array:
        return matmul(self.table.shares(starts, ends), self.weights)

    def _at_forward(self, starts: Array, ends: Array, bases: Array) -> Blend:
        """The blend of each step while the index is at its forward."""
        lifts = jax.vmap(lambda x: x(jnp.zeros((1, 1)))[0, 0])(self.table.on_steps(starts, ends))
        return Blend.of(lifts, mean_correlation(bases, self._weights(starts, ends)))
