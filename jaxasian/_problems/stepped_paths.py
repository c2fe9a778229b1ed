"""The map from normals to prices through a scheme, on each of several grids."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import block_product, einsum, matmul, running_sum
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import Arithmetic, Underlying
from jaxasian._problems.paths import Paths, VarianceReduction
from jaxasian._problems.simulator import Simulator, with_start


class Level(NamedTuple):
    """The fields of these names that `SteppedPaths` has on one grid. None leaves one as it is."""

    grid: Array
    underlying: Underlying | None
    control: Underlying | None


@record
class SteppedPaths(Paths):
    """The paths on one `grid`, which is the finest outside `blend`.

    Attributes:
        control: The geometric average of any control variate.
        grid: The number of the grid that `prices` uses.
        levels: What differs between the grids, stacked.
        fixings: The finest grid's edge at which each fixing lies. If it is None, the fixings lie
            within the steps, and the table of prices holds the martingales at every edge.
        forwards: The forwards at the fixings, of shape `(N, C)`.
        drivers: The derivative of each column's log price in each log spot, or None for one each.
        reduction: The variance reduction, for an arithmetic average whose mean is known.

    The other fields are those of the `Stepped` problem.
    """

    control: Underlying | None
    grid: Array
    levels: Level
    simulator: Simulator
    drift: Array | None
    conversion: Array | None
    fixings: Array | None
    forwards: Array
    drivers: Array | None
    reduction: VarianceReduction | None

    @property
    def spots(self) -> int:
        return (self.forwards if self.drivers is None else self.drivers).shape[1]

    @property
    def scales_with_spots(self) -> bool:
        """Whether a move of a spot only multiplies prices, and leaves the martingales alone."""
        return self.simulator.scheme.absolute is None

    @property
    def linear_in_spots(self) -> bool:
        plain = self.scales_with_spots and self.conversion is None
        return plain and isinstance(self.underlying, Arithmetic)

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        if self.drift is not None:
            returns += running_sum(self.drift)[..., None]
        path, rates = self._split(returns)
        start, stride = self._start(moves, path), jnp.asarray(self.simulator.strides)[self.grid]
        states = with_start(start, self.simulator.states_on(self.grid, start, path))
        edges = self.fixings
        if edges is None:
            edges = jnp.minimum(stride * np.arange(len(path) + 1), len(path))
        else:
            states = jax.tree.map(lambda x: x[edges // stride], states)
        growth = self._converted(jax.vmap(self.simulator.scheme.read)(states), rates, edges)
        return self.with_forwards(growth, moves)

    def growth_on_all_grids(self, normals: Array, moves: Array | None = None) -> Array:
        """Each column over its forward at the fixings, `(L, N, C, P)`, for `with_forwards`."""
        assert self.fixings is not None
        simulator, steps = self.simulator, block_product(self.blocks, normals)
        noise, rates = self._split(steps if self.drift is None else steps + self.drift[..., None])
        start = self._start(moves, noise)
        taken = self.fixings // simulator.strides[:, None]
        rows = jnp.where(taken > 0, simulator.firsts[:, None] + taken, 0)
        states = jax.tree.map(lambda x: x[rows], with_start(start, simulator.states(start, noise)))
        growth = jax.vmap(jax.vmap(simulator.scheme.read))(states)
        return self._converted(growth, running_sum(rates) if rates.size else rates, self.fixings)

    def with_forwards(self, growth: Array, moves: Array | None) -> Array:
        """Turn the columns' growth into prices, with whatever part of the `moves` scales them."""
        if moves is not None:
            logs = moves if self.drivers is None else matmul(self.drivers, moves)
            if (absolute := self.simulator.scheme.absolute) is not None:
                logs = logs.at[: len(absolute)].add(-absolute[:, None] * moves[: len(absolute)])
            growth *= jnp.exp(logs)
        return growth if self.fixings is None else self.forwards[..., None] * growth

    def variance_reduction(self) -> VarianceReduction | None:
        return self.reduction

    def hedged(self, normals: Array, reduction: VarianceReduction) -> tuple[Array, Array]:
        if (control := reduction.control) is None or self.control is None:
            return super().hedged(normals, reduction)
        prices = self.prices(self.returns(normals))
        own, geometric = (jax.vmap(x, -1)(prices) for x in (self.underlying, self.control))
        hedges = jnp.where(control.usable, control.exercised(jnp.log(geometric)), reduction.hedge)
        return self.sign * (own - self.strike), hedges

    def finest(self) -> "SteppedPaths":
        return evolve(self, levels=jax.tree.map(lambda x: x[:1], self.levels))

    def blend(self, function: Callable[[Paths], Any]) -> Any:
        """Compute `function` on each grid, and stack its two extrapolations."""

        def on_grid(level: Level) -> Any:
            fields = {name: x for name, x in level._asdict().items() if x is not None}
            return function(evolve(self, **fields))

        results = lax.map(on_grid, self.levels)
        rules = self.simulator.rules if len(self.levels.grid) > 1 else np.ones((1, 1))
        return jax.tree.map(lambda x: einsum("rl,l...->r...", rules.astype(x.dtype), x), results)

    def _split(self, table: Array) -> list[Array]:
        """Part the components that drive the scheme from those of the exchange rates."""
        return jnp.split(table, [table.shape[1] - self._rates], axis=1)

    @property
    def _rates(self) -> int:
        return 0 if self.conversion is None else self.conversion.shape[1]

    def _start(self, moves: Array | None, noise: Array) -> Any:
        assets = self.spots - self._rates if self._rates else self.forwards.shape[1]
        logs, absolute = jnp.zeros((assets, noise.shape[-1])), self.simulator.scheme.absolute
        if moves is not None and absolute is not None:
            logs += absolute[:, None] * moves[:assets]
        return self.simulator.scheme.start(logs)

    def _converted(self, growth: Array, rates: Array, edges: Array) -> Array:
        """Multiply martingales `(..., M, P)` by the exchange rates, given their log paths."""
        if self.conversion is None:
            return growth
        padding = [(0, 0)] * growth.ndim
        padding[-2] = 0, len(self.conversion) - growth.shape[-2]
        logs = einsum(
            "cf,jfp->jcp", self.conversion, jnp.pad(rates, ((1, 0), (0, 0), (0, 0)))[edges]
        )
        return jnp.pad(growth, padding, constant_values=1.0) * jnp.exp(logs)
