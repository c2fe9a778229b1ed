"""The map from normals to prices through a scheme, on each of several grids."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import Arithmetic, Underlying
from jaxasian._problems.paths import Paths, VarianceReduction
from jaxasian._problems.scheme import RICHARDSON, Scheme, take_steps


class Level(NamedTuple):
    """One grid, with an entry for each of the `S` periods of the finest.

    Attributes:
        rows: What the scheme needs for the step that each period is part of.
        active: Whether a step ends with the period.
        underlying: The underlying as a function of this grid's table of prices.
        twin: The same for the geometric average of any `Twin`.
    """

    rows: Any
    active: Array
    underlying: Underlying
    twin: Underlying | None


@record
class SteppedPaths(Paths):
    """The paths on one `level`, which is the finest outside `blend`.

    Attributes:
        level: The grid that `prices` uses.
        levels: All grids, stacked.
        drift: What is added to the Gaussian path, or None.
        fixings: The edge at which each fixing lies. If it is None, the fixings are interpolated,
            and the table of prices holds the martingales at every edge.
        forwards: The forwards at the fixings, of shape `(N, C)`.
        drivers: The derivative of each column's log price in each log spot, or None for one each.
        reduction: The variance reduction, for an arithmetic average whose mean is known.

    The other fields are those of the `Stepped` problem.
    """

    level: Level
    levels: Level
    scheme: Scheme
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
    def linear_in_spots(self) -> bool:
        plain = self.scheme.absolute is None and self.conversion is None
        return plain and isinstance(self.underlying, Arithmetic)

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        returns = returns if self.drift is None else returns + self.drift[..., None]
        rates = 0 if self.conversion is None else self.conversion.shape[1]
        (path, rate_path), columns = (
            jnp.split(returns, [returns.shape[1] - rates], 1),
            self.forwards.shape[1],
        )
        assets = self.spots - rates if rates else columns
        start, logs = jnp.zeros((assets, returns.shape[-1])), None
        if moves is not None:
            logs = moves if self.drivers is None else matmul(self.drivers, moves)
            if self.scheme.absolute is not None:
                start += self.scheme.absolute[:, None] * moves[:assets]
                logs -= jnp.pad(start, ((0, columns - assets), (0, 0)))

        states = take_steps(
            self.scheme, self.scheme.start(start), self.level.rows, self.level.active, path
        )
        kept = states, jnp.pad(rate_path, ((1, 0), (0, 0), (0, 0)))
        if self.fixings is not None:
            kept = jax.tree.map(lambda x: x[self.fixings], kept)
        growth = jax.vmap(self.scheme.read)(kept[0])
        if self.conversion is not None:
            growth = jnp.pad(growth, ((0, 0), (0, columns - assets), (0, 0)), constant_values=1.0)
            growth *= jnp.exp(einsum("cf,jfp->jcp", self.conversion, kept[1]))
        growth = growth if logs is None else growth * jnp.exp(logs)
        return growth if self.fixings is None else self.forwards[..., None] * growth

    def variance_reduction(self) -> VarianceReduction | None:
        return self.reduction

    def hedged(self, normals: Array, reduction: VarianceReduction) -> tuple[Array, Array]:
        if (control := reduction.control) is None or self.level.twin is None:
            return super().hedged(normals, reduction)
        prices = self.prices(self.returns(normals))
        own, twin = (jax.vmap(x, -1)(prices) for x in (self.level.underlying, self.level.twin))
        hedges = jnp.where(control.usable, control.exercised(jnp.log(twin)), reduction.hedge)
        return self.sign * (own - self.strike), hedges

    def finest(self) -> "SteppedPaths":
        return evolve(self, levels=jax.tree.map(lambda x: x[:1], self.levels))

    def blend(self, function: Callable[[Paths], Any]) -> Any:
        """Compute `function` on each grid, and stack its two extrapolations."""
        results = lax.map(
            lambda x: function(evolve(self, level=x, underlying=x.underlying)), self.levels
        )
        rules = np.array(RICHARDSON[self.scheme.order] if len(self.levels.active) > 1 else [[1.0]])
        return jax.tree.map(lambda x: einsum("rl,l...->r...", rules.astype(x.dtype), x), results)
