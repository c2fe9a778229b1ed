"""The problem of a market that is simulated in steps, on several grids at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, one_sign, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric
from jaxasian._problems import fourier
from jaxasian._problems.exchange_rates import ExchangeRates
from jaxasian._problems.geometric_control import Control
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.problem import Problem
from jaxasian._problems.scheme import Scheme, strides
from jaxasian._problems.stepped_paths import Level, SteppedPaths
from jaxasian._problems.variance_reduction import variance_reduction

_NARROWEST = 0.5
"""A miss of the steps is taken to vary with the strike over at least so many deviations."""


class Twin(NamedTuple):
    """An `option` with a formula, on a multiple of a geometric `average` of the prices."""

    option: fourier.Option
    average: Geometric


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
        law: The law of a weighted sum of the one log martingale at the fixings, whose `weights` are
            still to be set, or None if it is not known.
        fat_tails: Whether prices may rise so far that a call's payoff hides its own variance.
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
    law: fourier.Law | None = None
    fat_tails: Array | bool = False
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
        return evolve(self, drift=drift, lognormal=like, adjustment=adjustment, law=None)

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
            law=None,
        )

    def twin(self) -> Twin:
        """Find the option on a geometric average that is most like this one, given the `law`.

        For a geometric average or a single date it is the same option. An arithmetic average whose
        weights have both signs gets one on a constant.
        """
        underlying, forwards = self.underlying, self.lognormal.forwards
        assert not isinstance(underlying, Custom)
        weights, scale, strike = underlying.weights, underlying(forwards), self.strike
        if isinstance(underlying, Arithmetic):
            amounts, strike = weights * forwards, strike - underlying.accrued
            scale = amounts.sum() * one_sign(amounts)
            weights = lax.stop_gradient(safe_divide(amounts, scale))
        law = evolve(self.law, weights=weights[:, 0])
        average = Geometric(weights, -(weights * jnp.log(forwards)).sum())
        return Twin(fourier.Option(law, scale, strike, self.sign), average)

    def paths(self, blocks: Array) -> SteppedPaths:
        like, reduction, twin = self.lognormal, None, None
        if isinstance(self.underlying, Arithmetic) and self.adjustment is None:
            steepest = self._pull(matmul(self.grid.elapsed(), like.exposures()[1]))
            steepest = einsum("jab,ja->jb", blocks, steepest)
            reduction = variance_reduction(like, steepest, self.fat_tails)
            if self.law is not None and not self.digital:
                twin = self.twin()
                reduction = reduction._replace(control=Control.of(twin.option))
        levels = jax.vmap(partial(self._level, twin))(self.rows, strides(self.scheme.order))
        finest = lax.stop_gradient(jax.tree.map(lambda x: x[0], levels))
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

    def _level(self, twin: Twin | None, rows: Any, stride: Array) -> Level:
        step, edges = np.arange(len(self.times)) // stride, self.grid.edges[self.grid.kept(stride)]
        ends = (np.arange(1, len(self.times) + 1) % stride == 0) & (jnp.diff(edges)[step] > 0)
        averages: Any = self.underlying, twin and twin.average
        if self.grid.rows is None:
            elapsed = self.grid._replace(edges=edges).elapsed()[step]
            averages = (x and self._interpolated(x, elapsed, stride) for x in averages)
        return Level(jax.tree.map(lambda x: x[step], rows), ends, *averages)

    def _interpolated(self, underlying: Any, elapsed: Array, stride: Array) -> Any:
        """Rewrite an average over the fixings as one over the martingales at a grid's edges.

        Interpolation loses the variance within each step, so the average is stretched about its
        forward to make up for it. Only the finest grid is stretched in full. The others are
        stretched to first order, so that the error shows wherever much variance is lost.
        """
        forwards = self._coefficients()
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
