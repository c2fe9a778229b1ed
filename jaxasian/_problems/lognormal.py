"""The lognormal problem, whose structure the conditional method and the formulas exploit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.underlyings import (
    Arithmetic,
    CashFlows,
    Contingent,
    Custom,
    Geometric,
    value_at,
)
from jaxasian._problems.exchange_rates import ExchangeRates
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem
from jaxasian._problems.readout import Direct, Legs, Readout


@record
class Lognormal(Problem):
    """A problem in which the Gaussian path gives the log prices, less their means.

    It takes one step for each of the `N` fixing dates, and by default has one component for each of
    the `M` assets. This is the problem that `Conditional` prices.

    Attributes:
        base_forwards: The mean of each price before any shift of the spots, of shape `(N, M)`.
        levels: The factor by which a shift moves each spot, or a single 1. It is kept apart because
            deltas and gammas are far cheaper for an estimator that applies it last.
        readout: How the log prices are read off the path.
        drivers: The derivative of each log price in the logarithm of each spot, of shape `(N, M,
            spots)`, or None if each asset has one spot of its own.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> print(market.problem(option.terms(assets=1), ja.extend.View()).forwards.ravel())
        [100. 100.]
    """

    base_forwards: Array
    levels: Array = dataclasses.field(default_factory=lambda: jnp.ones(1))
    readout: Readout = dataclasses.field(default_factory=Direct)
    drivers: Array | None = None

    @property
    def forwards(self) -> Array:
        """The mean of each price, of shape `(N, M)`."""
        return self.base_forwards * self.levels

    def stays_positive(self) -> bool:
        return True

    def paths(self, blocks: Array) -> Paths:
        plain = self.drivers is None and not isinstance(self.underlying, Contingent | CashFlows)
        if plain and isinstance(self.readout, Direct):
            medians = self.forwards * jnp.exp(-running_sum((blocks**2).sum(axis=2)) / 2)
            return LognormalPaths.of(self, blocks, medians=medians)
        medians = self.forwards * jnp.exp(-self.variances() / 2)
        return ReadPaths.of(
            self, blocks, medians=medians, readout=self.readout, drivers=self.drivers
        )

    def approximation(self) -> "Lognormal":
        return self

    def quanto(self, drift: Array, rates: int) -> "Lognormal":
        forwards = self.base_forwards * jnp.exp(self.readout.read(running_sum(drift)))
        drivers = jnp.pad(self.spot_drivers(), ((0, 0), (0, 0), (0, rates)))
        return evolve(self, base_forwards=forwards, drivers=drivers)

    def converted(self, rates: ExchangeRates) -> "Lognormal":
        # Converting a price cancels its quanto drift, so its forward is a product of two forwards.
        dates, assets = self.base_forwards.shape  # Each asset may have several columns.
        own, rest = np.split(rates.conversion, [rates.assets])
        rates = rates._replace(conversion=np.vstack([own] * (assets // len(own)) + [rest]))
        columns, count = rates.conversion.shape
        extra, readout, drivers = columns - assets, self.readout, self.spot_drivers()
        if isinstance(readout, Direct):
            readout = Legs(jnp.eye(assets), jnp.tile(jnp.arange(assets), (dates, 1)))
        legs = jnp.hstack(
            [readout.legs, np.tile(len(readout.loadings) + np.arange(extra), (dates, 1))]
        )
        loadings = jnp.pad(readout.loadings, ((0, extra), (0, 0)))
        owners = jnp.zeros(len(loadings), int).at[legs].set(np.arange(columns))
        drivers = jnp.pad(drivers, ((0, 0), (0, extra), (0, rates.spots - drivers.shape[2])))
        forwards = jnp.pad(self.forwards, ((0, 0), (0, extra)), constant_values=1.0)
        factors = jnp.where(rates.conversion, rates.forwards[:, None], 1.0).prod(axis=2)
        return evolve(
            self,
            increments=rates.beside(self.increments),
            separable=False,
            base_forwards=forwards * factors,
            levels=jnp.ones(1),
            readout=Legs(jnp.hstack([loadings, jnp.asarray(rates.conversion)[owners]]), legs),
            drivers=drivers.at[..., -count:].add(rates.conversion),
        )

    def stand_ins(self) -> list["Lognormal"]:
        """Calls, puts or digitals whose errors add up to about that of this problem."""
        if not isinstance(self.underlying, Contingent):
            return [self]

        def part(place: Array | int) -> Lognormal:
            return evolve(self, underlying=Custom(value_at, (self.underlying, place)))

        values = lax.stop_gradient(self.underlying.values(self.forwards))
        # A call at the money has half the amount's exposures, and all the risk of its variance.
        call = evolve(part(0), strike=values[0], discount=2 * self.discount, digital=False)
        if len(values) == 1:
            return [call]
        deviations = jax.vmap(lambda place: part(place).scales()[1])(jnp.arange(len(values)))
        distances = jnp.where(deviations > 0, safe_divide(abs(values), deviations), jnp.inf)
        nearest = part(1 + distances[1:].argmin())
        return [call, evolve(nearest, discount=self.discount * (abs(values[0]) + deviations[0]))]

    def moved(self, shares: Array) -> "Lognormal":
        """The problem in which each spot has risen by its share."""
        logs = einsum("jas,s->ja", self.spot_drivers(), jnp.log1p(shares))
        return evolve(self, base_forwards=self.base_forwards * jnp.exp(logs))

    def leading_columns(self) -> Array:
        """Mark each spot's first column on each date. Any later ones are the terms of a smile."""
        owners = self.spot_drivers().argmax(axis=2)
        return ~jnp.tril(owners[..., None] == owners[:, None], -1).any(axis=2)

    def spot_drivers(self) -> Array:
        """The `drivers`, also where they are None."""
        dates, assets = self.base_forwards.shape
        return jnp.tile(jnp.eye(assets), (dates, 1, 1)) if self.drivers is None else self.drivers

    def exposures(self) -> tuple[Array, Array]:
        """The underlying at the forwards, and its gradient there in the log prices."""
        level, gradient = jax.value_and_grad(self.underlying)(self.forwards)
        return level, gradient * self.forwards

    def spot_exposures(self) -> Array:
        """The total size of the underlying's parts that move with each spot."""
        sizes = abs(self.exposures()[1])
        return (
            sizes.sum(axis=0) if self.drivers is None else einsum("ja,jas->s", sizes, self.drivers)
        )

    def variances(self) -> Array:
        """The variance of each log price, of shape `(N, M)`."""
        return self.readout.variances(self.increments)

    def variance_of(self, weights: Array) -> Array:
        """The variance of the sum of the log prices with these weights."""
        pulled = self.readout.pull(weights)
        return covariance_of(pulled, self.increments, pulled).sum()

    def scales(self) -> tuple[Array, Array]:
        """The total size of the underlying's parts, and its standard deviation to first order."""
        frozen = lax.stop_gradient(self)
        level, exposures = frozen.exposures()
        variance = frozen.variance_of(exposures)
        return jnp.maximum(abs(level), abs(exposures).sum()), safe_sqrt(variance)


@record
class Linear(Lognormal):
    """A forward on a weighted average, whose price follows from the forwards."""

    def expected(self) -> Array:
        """The mean of the underlying."""
        level = self.underlying(self.forwards)
        if not isinstance(self.underlying, Geometric):
            return level
        weights = self.underlying.weights
        return level * jnp.exp((self.variance_of(weights) - (weights * self.variances()).sum()) / 2)


@record
class LognormalPaths(Paths):
    """Prices that are their `medians`, of shape `(N, M)`, times the exponential of the path."""

    medians: Array

    compensated = True

    @property
    def spots(self) -> int:
        return self.medians.shape[1]

    @property
    def linear_in_spots(self) -> bool:
        return isinstance(self.underlying, Arithmetic)

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        return self.medians[..., None] * jnp.exp(returns if moves is None else returns + moves)


@record
class ReadPaths(Paths):
    """The same through a `readout`, with the `drivers` of a `Lognormal` problem."""

    medians: Array
    readout: Readout
    drivers: Array | None

    @property
    def spots(self) -> int:
        return (self.medians if self.drivers is None else self.drivers).shape[-1]

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        logs = self.readout.read(returns)
        if moves is not None:
            logs += moves if self.drivers is None else einsum("jas,sp->jap", self.drivers, moves)
        return self.medians[..., None] * jnp.exp(logs)


def covariance_of(left: Array, increments: Array, right: Array) -> Array:
    """The covariances of two weighted sums of log prices, split by asset into an `(M, M)` table."""
    left, right = running_sum(left, reverse=True), running_sum(right, reverse=True)
    return einsum("ja,jab,jb->ab", left, increments, right)


def lognormal_like(problem: Problem) -> Lognormal:
    """The problem itself if it is lognormal, and otherwise its approximation."""
    approximation = problem.approximation()
    assert isinstance(approximation, Lognormal)
    return approximation
