"""The problem of a market that is simulated in steps, on several grids at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, one_sign, running_sum, safe_divide
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric
from jaxasian._problems import fourier
from jaxasian._problems.exchange_rates import ExchangeRates
from jaxasian._problems.exposures import Exposures
from jaxasian._problems.geometric_control import Control
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.problem import Problem
from jaxasian._problems.scheme import Scheme
from jaxasian._problems.simulator import Simulator
from jaxasian._problems.stepped_paths import Level, SteppedPaths
from jaxasian._problems.variance_reduction import variance_reduction

_NARROWEST = 0.5
"""An error of the steps is taken to vary with the strike over at least so many deviations."""
PEAK_DENSITY = (2 * np.pi) ** -0.5
"""The peak of the standard normal density, which bounds that of an average at its strike."""


class GeometricOption(NamedTuple):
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
        cells: The covariances within its steps.
        simulator: The scheme on all grids.
        vols: About how far each log price moves for each unit of its own component, `(S, M)`.
        lognormal: The approximation that follows from those, which holds the forwards.
        positive: Whether the martingales are sure to stay positive.
        european_errors: A function that finds how far each asset's European options are off after
            each coarse step, as a share of the forward and beyond what the grids' difference shows.
        off_forward: A function that finds the cells' variances away from the forward, or None.
        law: The law of a weighted sum of the one log martingale at the fixings, whose `weights` are
            still to be set, or None if it is not known.
        fat_tails: Whether prices may rise so far that a call's payoff hides its own variance.
        drift: What is added to each Gaussian step, of shape `(S, D)`, or None.
        conversion: 1 where a column is multiplied by an exchange rate, `(C, F)`, or None.
        adjustment: The factor by which a quanto's drift has raised the approximation's forwards,
            `(N, M)`. They are exact only if it is None.
    """

    grid: TimeGrid
    cells: Cells
    simulator: Simulator
    vols: Array
    lognormal: Lognormal
    positive: Array | bool = False
    european_errors: Callable[[], Array] | None = None
    off_forward: Callable[[], Array] | None = None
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
        cells: Cells,
        increments: Array,
        scheme: Scheme,
        rows: Any,
        vols: Array,
        lognormal: Callable[[Array], Lognormal],
        **fields: Any,
    ) -> "Stepped":
        """Make the problem, given a function from covariances between fixings to a `Lognormal`.

        The `rows` of the scheme have an axis for the grids, each padded to the finest's length.
        """
        like = lognormal(cells.between(grid.fixings, vols))
        fields |= {"grid": grid, "cells": cells, "vols": vols, "lognormal": like}
        fields["simulator"] = Simulator.of(scheme, rows, jnp.diff(grid.edges))
        return cls.of(like, times=grid.edges[1:], increments=increments, **fields)

    def approximation(self) -> Lognormal:
        return self.lognormal

    def stays_positive(self) -> Array | bool:
        return self.positive & (self.adjustment is None)  # A sure exercise is worth its forward.

    def hidden_bias(self) -> Array | None:
        bias, like = self.european_bias(), self.lognormal
        if self.grid.rows is not None:
            return bias
        # An error of the variance moves a call by half of it times the density at the strike.
        deviation, exposures = like.scales()[1], self.exposures(like.exposures()[1])
        error = safe_divide(self.variance_error(exposures, deviation), deviation)
        error *= safe_divide(2.0, deviation) if self.digital else 1.0
        return like.discount * PEAK_DENSITY * error + (0.0 if bias is None else bias)

    def european_bias(self) -> Array | None:
        """What the `european_errors` may add up to in the price, if there are any."""
        if self.european_errors is None:
            return None
        errors = self.european_errors()[self.steps_at_fixings()]

        def of_option(option: Lognormal) -> Array:
            # An option on a sum is no further off than the options on its terms are together.
            bias = (abs(option.exposures()[1][:, : errors.shape[1]]) * errors).sum()
            if option.digital:  # It is a call spread, over which an error can come and go.
                bias = jnp.minimum(safe_divide(bias, _NARROWEST * option.scales()[1]), 1.0)
            return option.discount * bias

        return sum(map(of_option, self.lognormal.stand_ins()), jnp.zeros(()))

    def steps_at_fixings(self) -> Array:
        """The step of the second finest grid that holds each fixing."""
        return (self.times[1:-1:2] < self.lognormal.times[:, None]).sum(axis=1)

    def exposures(self, amounts: Array) -> Exposures:
        """The exposures to the steps of a sum of the columns' martingales at the fixings."""
        return Exposures.of(self.simulator, self.cells, self.grid.fixings, amounts)

    def variance_error(self, exposures: Exposures, deviation: Array) -> Array:
        """How far off the variance of an average with this `deviation` is, as the steps read it."""
        pulled = jax.vmap(self._pull)(exposures.on_finest(self.simulator))
        read = einsum("l,lsa,sab,lsb", self.simulator.rules[0], pulled, self.increments, pulled)
        off_forward = self.off_forward and self.off_forward()
        smiles = exposures.smile_error(self.simulator, self.cells, self.vols, off_forward)
        return abs(read - deviation**2) + deviation * smiles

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

    def geometric_option(self) -> GeometricOption:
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
        return GeometricOption(fourier.Option(law, scale, strike, self.sign), average)

    def paths(self, blocks: Array) -> SteppedPaths:
        like, reduction, control = self.lognormal, None, None
        if isinstance(self.underlying, Arithmetic) and self.adjustment is None:
            exposures = self.exposures(like.exposures()[1]).by_step[: len(blocks)]
            steepest = einsum("jab,ja->jb", blocks, self._pull(exposures))
            reduction = variance_reduction(like, steepest, self.fat_tails)
            if self.law is not None and not self.digital:
                option, control = self.geometric_option()
                reduction = reduction._replace(control=Control.of(option))
        grids = jnp.arange(len(self.simulator.counts))
        levels = Level(grids, self._on_each_grid(self.underlying), self._on_each_grid(control))
        finest = lax.stop_gradient(jax.tree.map(lambda x: x[0], levels))
        quanto = self.drift if self.conversion is None else None
        return SteppedPaths(
            blocks=blocks,
            underlying=self.underlying if levels.underlying is None else finest.underlying,
            strike=self.strike,
            sign=self.sign,
            control=control if levels.control is None else finest.control,
            grid=grids[0],
            levels=levels,
            simulator=self.simulator if quanto is None else self.simulator.with_drift(quanto),
            drift=self.drift,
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

    def _on_each_grid(self, average: Any) -> Any:
        """Rewrite an average as one over the martingales at each grid's edges, if need be."""
        if average is None or self.grid.rows is not None:
            return None
        forwards, simulator = self._coefficients(), self.simulator
        amounts, accrued = average.weights * forwards, average.accrued
        if isinstance(average, Geometric):
            amounts = average.weights
            accrued += (amounts * jnp.log(forwards)).sum()
        weights, tables = self.exposures(amounts).weights(simulator), []
        for own in jnp.split(weights, simulator.firsts[1:]):
            today = amounts.sum(axis=0) - own.sum(axis=0)
            tables.append(
                jnp.pad(jnp.vstack([today, own]), ((0, len(self.times) - len(own)), (0, 0)))
            )
        return type(average)(jnp.stack(tables), jnp.full(len(tables), accrued))

    def _pull(self, exposures: Array) -> Array:
        """Turn exposures to the columns' log prices in each step into those to its components."""
        own, size = exposures[:, : self.vols.shape[1]] * self.vols, self.increments.shape[1]
        rates = own[:, :0] if self.conversion is None else matmul(exposures, self.conversion)
        others = jnp.zeros((len(own), size - own.shape[1] - rates.shape[1]))
        return jnp.hstack([own, others, rates])

    def _between_fixings(self, table: Array) -> Array:
        """Turn a table by step and component into one by period between fixings and log price."""
        return self.grid.between_fixings(table[:, : self.vols.shape[1]] * self.vols[..., None])
