"""Smiles whose implied volatilities stay with their strikes when a spot moves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import epsilon, matmul
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.terms import Terms
from jaxasian._dynamics.cubic import Cubic
from jaxasian._dynamics.dynamics import Dynamics, Integral
from jaxasian._dynamics.smiles import Smiles, Tabulation
from jaxasian._forwards.carry import Carry
from jaxasian._problems.grid import TimeGrid
from jaxasian._problems.scheme import Scheme
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View
from jaxasian._smiles.slide import Slide

_SPACING_POWER = 1 / 7
"""The three moves of a spot are the precision to this power apart, in deviations at the first
fixing. Closer ones would drown in rounding."""
_EARLY = 12
"""Where fixings may come at any time, they count from two in so many of the steps. Those are the
shortest, and end too early to matter to any average."""
_LEAST_SPACING = 0.03
"""Closer ones than this would only see how the surface is interpolated."""


@record
class StickyStrikes(Dynamics):
    """The `smiles`, tabulated anew for any shift of the spots and for a move to either side."""

    smiles: Smiles

    correlation = property(lambda self: self.smiles.correlation)

    def problem(self, terms: Terms, forwards: Carry, view: View) -> Stepped:
        grid, resting = TimeGrid.of(terms, view, Cubic.order), view.without_spot_shift()
        first = jnp.where(grid.fixings > grid.edges[0], grid.fixings, jnp.inf).min()
        if terms.continuous:
            first = jnp.minimum(first, grid.edges[2 * (len(grid.edges) // _EARLY)])
        cells = Tabulation(self.smiles, forwards, resting).cells(grid)
        variances = matmul((cells.edges[1:] <= first).astype(float), cells.variances)
        share = max(epsilon() ** _SPACING_POWER, _LEAST_SPACING)
        spacing = lax.stop_gradient(share * jnp.sqrt(jnp.where(variances > 0, variances, 1.0)))
        moves = jnp.log1p(view.shift.filled().spot / forwards.risky_spots(view))

        def at(place: Array) -> tuple[Any, Stepped]:
            slide = Slide(moves + place * spacing, first)
            problem = self.smiles.problem(terms, forwards, view, slide)
            simulator = problem.simulator
            return simulator.rows, evolve(problem, simulator=evolve(simulator, rows=None))

        rows, problem = jax.vmap(at, out_axes=(1, None))(jnp.array([-1.0, 0, 1]))
        scheme = Sliding(problem.simulator.scheme, spacing)
        return evolve(problem, simulator=evolve(problem.simulator, scheme=scheme, rows=rows))

    def outside_covariances(
        self, terms: Terms, forwards: Carry, view: View, integral: Integral
    ) -> Array:
        return self.smiles.outside_covariances(terms, forwards, view.without_spot_shift(), integral)

    def follows_forwards(self) -> bool:
        return False


@record
class Sliding(Scheme):
    """A `scheme` whose rows are given for moves of the log spots by `spacing` times -1, 0 and 1.

    Each asset's step lies on the parabola through those three, at the move of its own spot. So the
    paths have the right first and second derivatives in that. The state holds the moves too.
    """

    scheme: Scheme
    spacing: Array

    order = property(lambda self: self.scheme.order)
    absolute = property(lambda self: jnp.ones_like(self.spacing))

    def start(self, moves: Array) -> tuple[Any, Array]:
        return self.scheme.start(0 * moves), moves

    def step(self, state: tuple[Any, Array], row: Any, noise: Array) -> tuple[Any, Array]:
        (inner, moves), place = state, state[1] / self.spacing[:, None]

        def on_parabola(table: Array) -> Array:
            down, middle, up = table
            if middle.shape != place.shape:  # It belongs to no one asset, and to the step's start.
                return middle
            return middle + place * ((up - down) + place * ((up - middle) + (down - middle))) / 2

        three = jax.vmap(partial(self.scheme.step, inner, noise=noise))(row)
        return jax.tree.map(on_parabola, three), moves

    def read(self, state: tuple[Any, Array]) -> Array:
        return self.scheme.read(state[0]) * jnp.exp(state[1])

    def for_first_derivatives(self, rows: Any) -> Any:
        return self.scheme.for_first_derivatives(rows)

    def with_drift(self, rows: Any, drift: Array) -> Any:
        return self.scheme.with_drift(rows, jnp.repeat(drift[:, None], 3, axis=1))
