"""Payments that share one simulation, and what the plans of averages and of contracts share."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxasian._base import host, side_by_side
from jaxasian._base.autodiff import allow_one_derivative, forbid_derivative
from jaxasian._base.compilation import LIGHTLY_OPTIMIZED, compiled
from jaxasian._base.pytree import record
from jaxasian._estimators.job import Family, Job
from jaxasian._estimators.method import Draw, Sample, each, on_devices
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.simulation_plan import NO_SECOND_DERIVATIVE
from jaxasian._estimators.singular import Singular, probed_gradient
from jaxasian._problems.view import Shift


class Pool(NamedTuple):
    """Payments of one shape on the same assets.

    Attributes:
        job: Their job, whose terms have a first axis that runs over them.
        size: Their number without any padding, or None if all are to be priced.
        horizon: The end of a common grid that depends on none of them, or None for their own.
    """

    job: Job
    size: Any = None
    horizon: Any = None

    def with_terms(self, terms: Any) -> "Pool":
        """Copy the pool with other terms."""
        return self._replace(job=self.job._replace(terms=terms))

    def each(self, function: Callable[[Job], Any]) -> Any:
        """Stack a function of each payment's job."""
        return each_row(lambda x: function(self.job._replace(terms=x)), self.job.terms, self.size)


def each_row(function: Callable[[Any], Any], rows: Any, count: Any) -> Any:
    """Stack a function of the first `count` rows, or of all. One row needs no loop."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))
    return side_by_side.stack(function, (rows,), count)


def each_wanted(
    function: Callable[[Any], Any], rows: Any, wanted: Array | None, group: int = 1
) -> Any:
    """Stack a function of the rows. Those that are not `wanted` may get anything, and cost nothing.

    The function is mapped over a `group` of rows at a time.
    """
    room, order, count = len(jax.tree.leaves(rows)[0]), None, None
    group = min(group, room)
    if wanted is not None and room > group:
        order, count = jnp.argsort(~wanted, stable=True), -(-wanted.sum() // group)
        rows = jax.tree.map(lambda x: x[order], rows)
    groups = jax.tree.map(lambda x: x.reshape(room // group, group, *x.shape[1:]), rows)
    found = each_row(jax.vmap(function), groups, count)
    found = jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)
    return found if order is None else jax.tree.map(lambda x: x[jnp.argsort(order)], found)


def is_still(shift: Shift) -> bool:
    """Whether a shift has no field that could move."""
    return not jax.tree.leaves(shift)


class Plan(abc.ABC):
    """The work that all draws of a pool share."""

    @property
    @abc.abstractmethod
    def summaries(self) -> Any:
        """For each payment, a pytree whose `sample(means, rounds)` turns means into a `Sample`."""

    @abc.abstractmethod
    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None) -> Any:
        """Average over paths, with axes for the payments and the replications.

        Payments that are not marked as `wanted` may be left out. None marks all.
        """

    def sample(self, draws: Draw, wanted: Any = None, mesh: Mesh | None = None) -> Sample:
        """Draw the means and finish them, inside one program."""
        return _finished(self.summaries, self.means(draws, wanted, mesh), draws)


def _finished(summaries: Any, means: Any, draws: Draw) -> Sample:
    return jax.vmap(lambda x, own: x.sample(own, draws.stop))(summaries, means)


class PathPlan(Plan):
    """A plan for one state of the market, which is a pytree."""

    @property
    @abc.abstractmethod
    def derivatives(self) -> int:
        """How many times automatic differentiation gives the right result, up to 2."""

    @property
    @abc.abstractmethod
    def scales_with_spots(self) -> bool:
        """Whether a move of the spots leaves the martingales alone, so that one simulation does."""

    @abc.abstractmethod
    def with_spot_moves(self, amounts: Array) -> Self:
        """Copy such a plan so that its means have a third axis, for these moves of the spots."""

    def summaries_after(self, amounts: Array) -> Any:
        """The `summaries` for one of those moves."""
        return self.summaries

    @abc.abstractmethod
    def replication(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        """The `means` of one replication."""

    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None) -> dict[str, Array]:
        def replicate(plan: Self, wanted: Any, draws: Draw) -> dict[str, Array]:
            return each(partial(plan.replication, wanted), draws)

        plan = self
        if self.derivatives < 2 and not host.is_running():
            guard = allow_one_derivative if self.derivatives else forbid_derivative
            plan = guard(self, NO_SECOND_DERIVATIVE)
        means = on_devices(mesh, replicate, (plan, wanted), draws)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), means)

    @abc.abstractmethod
    def finest_prices(self, blocks: Array, seed: Array) -> Array:
        """One replication of each price on the finest grid, with other Cholesky factors."""

    def completed(
        self, prices: Array, singular: Singular | None, blocks: Array, draw: Draw
    ) -> Array:
        """Give the payments' `prices` the derivatives that singular `blocks` leave out."""

        def gradient(plan: Self, blocks: Array, seed: Array) -> Array:
            return probed_gradient(lambda x: plan.finest_prices(x, seed), blocks)

        if singular is None:
            return prices
        return singular.completed(prices, gradient, (self, blocks, draw.seed))


@record
class AsDrawn:
    """The summary of a payment whose means are a `Sample` already."""

    too_coarse: Any = False

    def sample(self, means: Sample, rounds: Any) -> Sample:
        """Return the means as they are."""
        return means


class ProfitsPlan(Plan):
    """The profits of a pool, for which the market is simulated as seldom as it allows."""

    def __init__(
        self, profits: Profits, family: Family, plan_at: Callable[[Shift], PathPlan]
    ) -> None:
        self._profits, self._family, self._plan_at = profits, family, plan_at
        self._unmoved = plan_at(Shift())

    @property
    def summaries(self) -> AsDrawn:
        return AsDrawn(self._unmoved.summaries.too_coarse)

    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None) -> Sample:
        def simulated_anew(shift: Shift) -> Sample:
            return self._plan_at(shift).sample(draws, wanted, mesh)

        def on_one_simulation(shift: Shift, amounts: Array) -> Sample:
            plan = self._unmoved if is_still(shift) else self._plan_at(shift)
            means = plan.with_spot_moves(amounts).means(draws, wanted, mesh)
            return jax.vmap(lambda x, own: _finished(plan.summaries_after(x), own, draws), (0, 2))(
                amounts, means
            )

        if self._unmoved.scales_with_spots:
            prices = self._profits.prices_by_group(on_one_simulation, self._family)
        else:
            prices = self._profits.prices(simulated_anew, self._family)
        return jax.vmap(self._profits.changes, 1)(prices)


@record
class Evaluated:
    """A function of no arguments whose result has been worked out already."""

    result: Array

    def __call__(self) -> Array:
        return self.result


def evaluated(function: Callable[[], Array] | None) -> Evaluated | None:
    """Work out a problem's `european_errors` in a program of their own, which all plans share."""
    return function and Evaluated(_call(function, method=None))


@compiled(options=LIGHTLY_OPTIMIZED)
def _call(function: Callable[[], Array], *, method: None) -> Array:
    return function()
