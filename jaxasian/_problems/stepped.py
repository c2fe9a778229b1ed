"""The problem of a market that is simulated in steps, on several grids at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric, Underlying
from jaxasian._problems.exchange_rates import ExchangeRates
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.paths import Paths, VarianceReduction
from jaxasian._problems.problem import Problem
from jaxasian._problems.scheme import RICHARDSON, Scheme, strides, take_steps
from jaxasian._problems.variance_reduction import variance_reduction

_NARROWEST = 0.5
"""A miss of the steps is taken to vary with the strike over at least so many deviations."""


class Level(NamedTuple):
    """One grid, with an entry for each of the `S` periods of the finest.

    Attributes:
        rows: What the scheme needs for the step that each period is part of.
        active: Whether a step ends with the period.
        underlying: The underlying as a function of this grid's table of prices.
    """

    rows: Any
    active: Array
    underlying: Underlying


@record
class Stepped(Problem):
    """A problem whose Gaussian path drives a scheme on each of several nested grids.

    The path ends in a component for each of any `F` exchange rates, and the table of prices has `C`
    columns, of which the first `M` are the assets.

    Attributes:
        grid: The finest grid.
        scheme: The rule of the steps.
        rows: What it needs for each step of each grid, padded to the finest's length.
        vols: About how far each log price moves for each unit of its own component, `(S, M)`.
        lognormal: The approximation that follows from those, which holds the forwards.
        positive: Whether the martingales are sure to stay positive.
        misses: A function that finds how far each asset's European options are off after each
            coarse step, as a share of the forward and beyond what the grids' difference shows.
        cells: The covariances within the steps, if each asset moves by its own components alone.
        wings: A function that finds the cells' variances away from the forward, if those differ.
        drift: What is added to each Gaussian step, of shape `(S, D)`, or None.
        conversion: 1 where a column is multiplied by an exchange rate, `(C, F)`, or None.
        adjustment: The factor by which a quanto's drift has raised the approximation's forwards,
            `(N, M)`. They are exact only if it is None.
    """

    grid: TimeGrid
    scheme: Scheme
    rows: Any
    vols: Array
    lognormal: Lognormal
    positive: Array | bool = False
    misses: Callable[[], Array] | None = None
    cells: Cells | None = None
    wings: Callable[[], Array] | None = None
    drift: Array | None = None
    conversion: Array | None = None
    adjustment: Array | None = None

    takes_steps = True

    @classmethod
    def on(
        cls,
        grid: TimeGrid,
        increments: Array,
        scheme: Scheme,
        rows: Any,
        vols: Array,
        lognormal: Callable[[Array], Lognormal],
        **fields: Any,
    ) -> "Stepped":
        """Make the problem, given a function from covariances between fixings to its like."""
        own = increments[:, : vols.shape[1], : vols.shape[1]]
        like = lognormal(grid.between_fixings(own * vols[:, None] * vols[..., None]))
        fields |= {"grid": grid, "scheme": scheme, "rows": rows, "vols": vols, "lognormal": like}
        return cls.of(like, times=grid.edges[1:], increments=increments, **fields)

    def approximation(self) -> Lognormal:
        return self.lognormal

    def stays_positive(self) -> Array | bool:
        return self.positive & (self.adjustment is None)  # A sure exercise is worth its forward.

    def hidden_bias(self) -> Array | None:
        if self.misses is None:
            return None
        by_step, like = self.misses(), self.lognormal
        ends = self.times.reshape(len(by_step), -1)[:, -1]
        misses = by_step[(ends[:-1] < like.times[:, None]).sum(axis=1)]

        def of_option(option: Lognormal) -> Array:
            # An option on a sum is no further off than the options on its terms are together.
            bias = (abs(option.exposures()[1][:, : misses.shape[1]]) * misses).sum()
            if option.digital:  # It is a call spread, over which a miss can come and go.
                bias = jnp.minimum(safe_divide(bias, _NARROWEST * option.scales()[1]), 1.0)
            return option.discount * bias

        return sum(map(of_option, like.stand_ins()), jnp.zeros(()))

    def quanto(self, drift: Array, rates: int) -> "Stepped":
        between = self._between_fixings(drift[..., None])[..., 0]
        like, adjustment = self.lognormal.quanto(between, rates), jnp.exp(running_sum(between))
        return evolve(self, drift=drift, lognormal=like, adjustment=adjustment)

    def converted(self, rates: ExchangeRates) -> "Stepped":
        between = rates._replace(
            cross=self._between_fixings(rates.cross),
            increments=self.grid.between_fixings(rates.increments),
        )
        own = rates.drift(rates.conversion) + (0.0 if self.drift is None else self.drift)
        return evolve(
            self,
            increments=rates.beside(self.increments),
            lognormal=self.lognormal.converted(between),
            drift=jnp.hstack([own, -jnp.diagonal(rates.increments, axis1=1, axis2=2) / 2]),
            conversion=jnp.asarray(rates.conversion, float),
        )

    def paths(self, blocks: Array) -> "SteppedPaths":
        levels = jax.vmap(self._level)(self.rows, strides(self.scheme.order))
        finest = lax.stop_gradient(jax.tree.map(lambda x: x[0], levels))
        like, linear = self.lognormal, isinstance(self.underlying, Arithmetic)
        reduction = None
        if linear and self.adjustment is None:
            steepest = self._pull(matmul(self.grid.elapsed(), like.exposures()[1]))
            reduction = variance_reduction(like, einsum("jab,ja->jb", blocks, steepest))
        return SteppedPaths(
            blocks=blocks,
            underlying=finest.underlying,
            strike=self.strike,
            sign=self.sign,
            level=finest,
            levels=levels,
            scheme=self.scheme,
            drift=None if self.drift is None else running_sum(self.drift),
            conversion=self.conversion,
            fixings=self.grid.rows,
            forwards=self._coefficients(),
            drivers=None if like.drivers is None else like.drivers[0],
            reduction=reduction,
        )

    def _coefficients(self) -> Array:
        """What each column's martingale is multiplied by at each fixing."""
        if self.adjustment is None:
            return self.lognormal.forwards
        assets, rates = jnp.split(self.lognormal.forwards, [self.adjustment.shape[1]], axis=1)
        return jnp.hstack([assets / self.adjustment, rates])

    def _level(self, rows: Any, stride: Array) -> Level:
        step, edges = np.arange(len(self.times)) // stride, self.grid.edges[self.grid.kept(stride)]
        ends = (np.arange(1, len(self.times) + 1) % stride == 0) & (jnp.diff(edges)[step] > 0)
        underlying = self.underlying
        if self.grid.rows is None:
            underlying = self._interpolated(self.grid._replace(edges=edges).elapsed()[step], stride)
        return Level(jax.tree.map(lambda x: x[step], rows), ends, underlying)

    def _interpolated(self, elapsed: Array, stride: Array) -> Arithmetic | Geometric:
        """Rewrite an average over the fixings as one over the martingales at a grid's edges.

        Interpolation loses the variance within each step, so the average is stretched about its
        forward to make up for it. Only the finest grid is stretched in full. The others are
        stretched to first order, so that the error shows wherever much variance is lost.
        """
        underlying, forwards = self.underlying, self._coefficients()
        assert not isinstance(underlying, Custom)
        amounts, accrued = underlying.weights * forwards, underlying.accrued
        if isinstance(underlying, Geometric):
            amounts = underlying.weights
            accrued += (amounts * jnp.log(forwards)).sum()
        tails, whole = matmul(elapsed, amounts), self.lognormal.variance_of(amounts)
        kept = einsum("ja,jab,jb", self._pull(tails), self.increments, self._pull(tails))
        in_full, to_first_order = (
            safe_sqrt(safe_divide(whole, kept)),
            1.5 - safe_divide(kept, 2 * whole),
        )
        tails *= jnp.where(stride == 1, in_full, to_first_order)
        weights = -jnp.diff(tails, axis=0, prepend=amounts.sum(axis=0)[None], append=0.0)
        return type(underlying)(weights, accrued)

    def _pull(self, exposures: Array) -> Array:
        """Turn exposures to the columns' log prices in each step into those to its components."""
        own, size = exposures[:, : self.vols.shape[1]] * self.vols, self.increments.shape[1]
        rates = own[:, :0] if self.conversion is None else matmul(exposures, self.conversion)
        others = jnp.zeros((len(own), size - own.shape[1] - rates.shape[1]))
        return jnp.hstack([own, others, rates])

    def _between_fixings(self, table: Array) -> Array:
        """Turn a table by step and component into one by period between fixings and log price."""
        return self.grid.between_fixings(table[:, : self.vols.shape[1]] * self.vols[..., None])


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

    def finest(self) -> "SteppedPaths":
        return evolve(self, levels=jax.tree.map(lambda x: x[:1], self.levels))

    def blend(self, function: Callable[[Paths], Any]) -> Any:
        """Compute `function` on each grid, and stack its two extrapolations."""
        results = lax.map(
            lambda x: function(evolve(self, level=x, underlying=x.underlying)), self.levels
        )
        rules = np.array(RICHARDSON[self.scheme.order] if len(self.levels.active) > 1 else [[1.0]])
        return jax.tree.map(lambda x: einsum("rl,l...->r...", rules.astype(x.dtype), x), results)
