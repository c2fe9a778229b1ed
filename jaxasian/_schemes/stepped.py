"""The problem of a market that is simulated in steps, on several grids at once."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import einsum, matmul, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric, Underlying
from jaxasian._problems.lognormal import Lognormal, covariance_of
from jaxasian._problems.paths import Guide, Paths
from jaxasian._problems.problem import Problem
from jaxasian._schemes.grid import Grid
from jaxasian._schemes.guide import guide_for

_NARROWEST = 0.5
"""A miss of the steps is taken to vary with the strike over at least so many deviations."""


class Scheme(abc.ABC):
    """A rule that moves the log prices over each step. Its arrays have one row for each step."""

    rules: ClassVar[tuple[tuple[float, ...], tuple[float, ...]]]
    """Two weighted sums of the results on the grids, finest first.

    The first is Richardson's extrapolation. The second is one order lower, and the difference
    between the two is reported as the bias of the steps.
    """

    @abc.abstractmethod
    def advance(self, logs: Array, step: Array) -> Array:
        """Move log prices by one Gaussian step, both `(M, P)`. This is called on a single row."""


class Prices(NamedTuple):
    """How a scheme's log prices `x` become prices: `forward * (shift + (1 - shift) * exp(x))`.

    Attributes:
        forwards: The forwards at the fixings, of shape `(N, M)`.
        shifts: The shift of each asset.
        absolute: For each asset, 1 if its smile stays where it is when the spot moves, and 0 if it
            moves with the forward. It is None if all of them move.
        drift: What is added to the Gaussian path, of shape `(S, M)`, or None.
    """

    forwards: Array
    shifts: Array
    absolute: Array | None
    drift: Array | None = None


class Level(NamedTuple):
    """A scheme on one grid, and the underlying as a function of that grid's prices."""

    scheme: Scheme
    rows: Array | None
    underlying: Underlying


@record
class Stepped(Problem):
    """A problem whose Gaussian path drives a scheme on each of several nested grids.

    Attributes:
        levels: The grids, finest first.
        prices: How log prices become prices.
        lognormal: The approximation.
        rule: Which of the scheme's two `rules` combines the grids.
        misses: How far each asset's European options are off after each step of the coarsest grid,
            as a share of the forward and beyond what the grids' difference shows, or None.
    """

    levels: tuple[Level, ...]
    prices: Prices
    lognormal: Lognormal
    rule: Array | int = 0
    misses: Array | None = None

    takes_steps = True

    @classmethod
    def on(
        cls,
        grid: Grid,
        payoff: Any,
        increments: Array,
        prices: Prices,
        schemes: Scheme,
        **fields: Any,
    ) -> "Stepped":
        """Make the problem of a `payoff`, given the finest grid's `increments`.

        The `schemes` are stacked along a first axis, and each is padded to the finest's length.
        """
        sizes = jnp.outer(1 - prices.shifts, 1 - prices.shifts)
        lognormal = Lognormal.of(
            payoff,
            increments=grid.between_fixings(increments) * sizes,
            base_forwards=prices.forwards,
            discount=fields["discount"],
        )

        def level(index: int) -> Level:
            stride, underlying = 2**index, lognormal.underlying
            steps = len(increments) // stride
            if grid.rows is None:
                elapsed = grid._replace(edges=grid.edges[::stride]).elapsed()
                merged = increments.reshape(steps, stride, *sizes.shape).sum(axis=1) * sizes
                underlying = _interpolated(lognormal, elapsed, merged, finest=index == 0)
            scheme = jax.tree.map(lambda x: x[index, :steps], schemes)
            return Level(scheme, None if grid.rows is None else grid.rows // stride, underlying)

        return cls.of(
            payoff,
            times=grid.edges[1:],
            increments=increments,
            levels=tuple(map(level, range(len(schemes.rules[0])))),
            prices=prices,
            lognormal=lognormal,
            **fields,
        )

    def stays_positive(self) -> Array:
        # With a drift the forwards are only approximate, and so cannot settle a sure exercise.
        return (self.prices.shifts >= 0).all() & (self.prices.drift is None)

    def hidden_bias(self) -> Array | None:
        if self.misses is None:
            return None
        # An option on a sum is no further off than the options on its terms are together.
        ends = self.times.reshape(len(self.misses), -1)[:, -1]
        misses = self.misses[(ends[:-1] < self.lognormal.times[:, None]).sum(axis=1)]
        bias = (abs(self.lognormal.exposures()[1]) * (1 - self.prices.shifts) * misses).sum()
        if self.digital:  # It is a call spread, over which a miss can come and go.
            bias = jnp.minimum(safe_divide(bias, _NARROWEST * self.lognormal.scales()[1]), 1.0)
        return self.discount * bias

    def quanto(self, drift: Array, rates: int) -> "Stepped":
        total, clock = running_sum(drift), jnp.append(0.0, self.times)
        at_fixings = jax.vmap(jnp.interp, (None, None, 1), 1)(
            self.lognormal.times, clock, jnp.pad(total, ((1, 0), (0, 0)))
        )
        steps = jnp.diff(at_fixings, axis=0, prepend=0.0) * (1 - self.prices.shifts)
        prices = self.prices._replace(drift=total)
        return evolve(self, prices=prices, lognormal=self.lognormal.quanto(steps, rates))

    def approximation(self) -> Lognormal:
        return self.lognormal

    def paths(self, blocks: Array) -> "SteppedPaths":
        finest = self.levels[0]
        linear = isinstance(self.underlying, Arithmetic)
        known_mean = linear and self.prices.drift is None
        return SteppedPaths(
            blocks=blocks,
            underlying=lax.stop_gradient(finest.underlying),
            strike=self.strike,
            sign=self.sign,
            level=lax.stop_gradient(finest),
            levels=self.levels,
            shares=jnp.asarray(finest.scheme.rules)[self.rule],
            reading=self.prices,
            advice=guide_for(self.lognormal, self.times, blocks) if known_mean else None,
            spot_count=len(self.lognormal.spot_exposures()),
            linear=linear and self.prices.absolute is None,
        )


@record
class SteppedPaths(Paths):
    """The paths on one `level`, which is the finest outside `blend`.

    Attributes:
        level: The grid that `prices` uses.
        levels: All grids.
        shares: The weight of each grid's result.
        reading: How log prices become prices.
        advice: The guide, for an arithmetic average whose mean is known.
        spot_count: The number of spots. Any beyond those of the assets move nothing.
        linear: Whether the underlying is linear in the spots.
    """

    level: Level
    levels: tuple[Level, ...]
    shares: Array
    reading: Prices
    advice: Guide | None
    spot_count: int = static()
    linear: bool = static()

    @property
    def spots(self) -> int:
        return self.spot_count

    @property
    def linear_in_spots(self) -> bool:
        return self.linear

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        forwards, shifts, absolute, drift = self.reading
        moves = moves if moves is None else moves[: len(shifts)]
        returns = returns if drift is None else returns + drift[..., None]
        stride = len(returns) // len(jax.tree.leaves(self.level.scheme)[0])
        path = returns[stride - 1 :: stride]
        start = jnp.zeros(returns.shape[1:])
        if moves is not None and absolute is not None:
            start, moves = start + absolute[:, None] * moves, (1 - absolute[:, None]) * moves

        def step(logs: Array, row: tuple[Scheme, Array]) -> tuple[Array, Array]:
            logs = row[0].advance(logs, row[1])
            return logs, logs

        rows = self.level.scheme, jnp.diff(path, axis=0, prepend=0.0)
        logs = loops.scan(jax.checkpoint(step, prevent_cse=False), start, rows)[1]
        logs = jnp.concatenate([start[None], logs])
        if self.level.rows is not None:
            logs = logs[self.level.rows]
        growth = shifts[:, None] + (1 - shifts[:, None]) * jnp.exp(logs)
        growth = growth if moves is None else growth * jnp.exp(moves)
        return growth if self.level.rows is None else forwards[..., None] * growth

    def guide(self) -> Guide | None:
        return self.advice

    def finest(self) -> "SteppedPaths":
        return evolve(self, levels=self.levels[:1], shares=jnp.ones(1))

    def blend(self, function: Callable[[Paths], Any]) -> Any:
        results = [function(evolve(self, level=x, underlying=x.underlying)) for x in self.levels]
        return jax.tree.map(lambda *x: einsum("l,l...->...", self.shares, jnp.stack(x)), *results)


def strides(scheme: type[Scheme]) -> Any:
    """How many steps of the finest grid make one step of each of the scheme's grids."""
    return 2 ** np.arange(len(scheme.rules[0]))


def merge_steps(increments: Array, stride: Array) -> Array:
    """Add up each `stride` rows, and fill the rest with zeros, to match `Grid.kept`."""
    return jnp.zeros_like(increments).at[np.arange(len(increments)) // stride].add(increments)


def _interpolated(
    problem: Lognormal, elapsed: Array, increments: Array, *, finest: bool
) -> Arithmetic | Geometric:
    """Rewrite an average over the fixings as one over each price's growth at a grid's edges.

    Interpolation loses the variance within each step, so the average is stretched about its forward
    to make up for it. Only the finest grid is stretched in full. The others are stretched to first
    order, so that the grids disagree, and the error shows, wherever much variance is lost.
    """
    underlying = problem.underlying
    assert not isinstance(underlying, Custom)
    if isinstance(underlying, Geometric):
        amounts = underlying.weights
        accrued = underlying.accrued + (amounts * jnp.log(problem.forwards)).sum()
    else:
        amounts, accrued = underlying.weights * problem.forwards, underlying.accrued
    tails = matmul(elapsed, amounts)
    whole = covariance_of(amounts, problem.increments, amounts).sum()
    kept = einsum("ja,jab,jb", tails, increments, tails)
    tails *= safe_sqrt(safe_divide(whole, kept)) if finest else 1.5 - safe_divide(kept, 2 * whole)
    weights = -jnp.diff(tails, axis=0, prepend=amounts.sum(axis=0)[None], append=0.0)
    return type(underlying)(weights, accrued)
