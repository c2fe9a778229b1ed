"""Simulating a market once, and estimating any number of averages on those paths."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base import side_by_side
from jaxasian._base.autodiff import forbid_derivative
from jaxasian._base.numerics import einsum, safe_divide
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.errors import with_greeks
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.job import Job, family_of
from jaxasian._estimators.method import Draw, Method, Sample, block_size, each, on_devices
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Pathwise
from jaxasian._estimators.shared.averages import Average, Reader
from jaxasian._estimators.shared.kernels import at_best_width
from jaxasian._estimators.shared.martingales import MOVES, Martingales
from jaxasian._estimators.shared.normals import Turn
from jaxasian._estimators.shared.payoffs import block_sums
from jaxasian._estimators.simulation import UNSEEN_PATHS
from jaxasian._estimators.simulation_plan import NO_SECOND_DERIVATIVE
from jaxasian._markets.composed import Composed
from jaxasian._problems.grid import spanning
from jaxasian._problems.scheme import RICHARDSON, STRIKES
from jaxasian._problems.view import Shift
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import to_normal
from jaxasian._samplers.sobol import Sobol

GROUP = 8
"""So many averages are read off a block of paths in one matrix product."""
_BLOCK_BUDGET = 2**11
"""The normals of one step of a block of paths: enough to outweigh a kernel's start, and no more."""
_BLURRED = 5e-4
"""A grid is too coarse for an average if it may miss this share of the variance."""
_ORDERS = {Pathwise: 1, AllGreeks: 2}


class Pool(NamedTuple):
    """Payments of one kind on the same assets, of which the first `size` are to be priced.

    Attributes:
        job: Their job, whose terms have a first axis that runs over them.
        size: Their number, without any padding.
        horizon: The end of their common grid, or None for one payment on a grid of its own.
    """

    job: Job
    size: Any = 1
    horizon: Any = None

    @classmethod
    def alone(cls, job: Job) -> "Pool":
        """The one payment of an ordinary job."""
        return cls(job._replace(terms=jax.tree.map(lambda x: x[None], job.terms)))

    def without_payments(self) -> "Pool":
        """All that a common grid depends on."""
        return Pool(self.job._replace(terms=None), horizon=self.horizon)  # type: ignore[arg-type]

    def leader(self) -> Job:
        """The job whose grid the paths are simulated on."""
        job = self.job
        if self.horizon is None:
            return job._replace(terms=jax.tree.map(lambda x: x[0], job.terms))
        # A payment may end after half of the steps, so there are twice as many.
        method = job.method.resized(refinement=2 * job.method.refinement)
        dates, zero = self.horizon * spanning(method.refinement), jnp.zeros(())
        weights = jnp.ones((len(dates), len(job.assets)))  # type: ignore[arg-type]
        terms = Terms(dates, Arithmetic(weights, zero), zero, zero + 1, dates[-1], digital=False)
        return job._replace(terms=terms, method=method)

    def each(self, function: Callable[[Job], Any]) -> Any:
        """Stack a function of each payment's job."""
        return side_by_side.stack(
            lambda terms: function(self.job._replace(terms=terms)), (self.job.terms,), self.size
        )


def reader_of(market: Composed, pool: Pool, shift: Shift = Shift()) -> Reader:  # noqa: B008
    """Prepare the paths. On a common grid this needs none of the payments' terms."""
    moves = 2 if market.dynamics.follows_forwards() else len(MOVES)
    moves *= isinstance(pool.job.quantity, AllGreeks)
    return Reader.of(market, shift, *Martingales.of(family_of(market, pool.leader()), shift, moves))


def prepare(market: Composed, pool: Pool, read: Reader | None = None) -> "SharedPlan | ProfitsPlan":
    """Do the work that all draws share, of which the reader may have been made already."""
    guarded_market, guarded_pool = forbid_derivative((market, pool), NO_SECOND_DERIVATIVE)
    plan = SharedPlan.of(read or reader_of(guarded_market, guarded_pool), guarded_pool)
    if isinstance(pool.job.quantity, Profits):
        return ProfitsPlan(market, pool, plan.averages.errors, plan.blurred)
    return plan


class ProfitsPlan(NamedTuple):
    """The profits of a pool, for which each move of the market is simulated once.

    The hidden `errors`, and which payments are `blurred`, are known from the unmoved market.
    """

    market: Composed
    pool: Pool
    errors: Sample
    blurred: Array

    def sample(self, draws: Draw, wanted: Any, mesh: Mesh | None = None) -> Sample:
        """See `SharedPlan.sample`."""

        def price(shift: Shift) -> Sample:
            plan = SharedPlan.of(reader_of(self.market, self.pool, shift), self.pool)
            plan = evolve(plan, averages=evolve(plan.averages, errors=self.errors))
            return plan.sample(draws, wanted, mesh)

        profits, family = self.pool.job.quantity, family_of(self.market, self.pool.leader())
        return jax.vmap(profits.changes, 1)(profits.prices(price, family))


@record
class SharedPlan:
    """What all draws share. The `order` is 0 for prices, 1 for deltas and 2 for all Greeks."""

    martingales: Martingales
    turn: Turn
    averages: Average
    method: Method
    order: int = static()

    @classmethod
    def of(cls, read: Reader, pool: Pool) -> "SharedPlan":
        """Read each payment as a weighted sum of the paths."""
        leader, order = pool.leader(), _ORDERS.get(type(pool.job.quantity), 0)
        if pool.horizon is None:
            average, focus = read(leader)
            averages = jax.tree.map(lambda x: x[None], average)
        else:
            averages, focus = pool.each(lambda job: read(job)[0]), None
        return cls(
            read.martingales, Turn.of(read.setup.problem, focus), averages, leader.method, order
        )

    @property
    def blurred(self) -> Array:
        """Mark the payments that the grid is too coarse for."""
        return self.averages.blur > _BLURRED * self.averages.deviation**2

    def sample(self, draws: Draw, wanted: Any, mesh: Mesh | None = None) -> Sample:
        """Sample the `wanted` payments, with axes for the payments and the replications."""
        return self.finished(draws.stop, self.means(draws, wanted, mesh))

    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None = None) -> dict[str, Array]:
        """Average over the paths, with axes for the replications and the payments."""
        # The wanted averages go first, so that the others cost nothing.
        size = min(GROUP, len(wanted))
        first = jnp.argsort(~wanted, stable=True) if size > 1 else np.zeros(1, int)
        groups = jax.tree.map(lambda x: x[first].reshape(-1, size, *x.shape[1:]), self.averages)

        def replicate(plan: SharedPlan, count: Array, draws: Draw) -> dict[str, Array]:
            return each(partial(plan._means, count), draws)

        inputs = evolve(self, averages=groups), -(-wanted.sum() // size)
        means = on_devices(mesh, replicate, inputs, draws)
        if size > 1:
            means = jax.tree.map(lambda x: jnp.zeros_like(x).at[:, first].set(x), means)
        return means

    def finished(self, rounds: Any, means: dict[str, Array]) -> Sample:
        """Turn the means of all replications, after so many rounds, into samples."""
        return jax.vmap(partial(self._finished, rounds), (0, 1))(self.averages, means)

    def _means(self, count: Array, draw: Draw) -> dict[str, Array]:
        """One replication of the first `count` groups of averages."""
        paths, points, groups = self.martingales, self.method.points, self.averages
        steps, components = paths.inputs.blocks.shape[:2]
        block = block_size(points, components, _BLOCK_BUDGET)
        layout = draw.layout(steps * components, points, block)
        stream = Sobol(None).stream(derive(draw.seed, 0), layout)

        def one_block(index: Any) -> dict[str, Array]:
            normals, likelihoods = self.turn(to_normal(stream(index)))
            normals = normals.astype(paths.inputs.blocks.dtype).reshape(steps, components, block)
            signs = 1.0 - 2.0 * (noise(derive(draw.seed, 1), index, (steps, block)) & 1)
            grids = paths.simulate(normals, signs, self.order)

            @jax.vmap
            def sums(average: Average) -> dict[str, Array]:
                return block_sums(average, grids, likelihoods, paths.pairs, self.order)

            if len(groups.mean) == 1:
                return sums(jax.tree.map(lambda x: x[0], groups))
            found = side_by_side.stack(sums, (groups,), count)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)

        return draw.average(one_block, layout)

    def _finished(self, rounds: Any, average: Average, means: dict[str, Array]) -> Sample:
        """Turn one average's means, by replication and grid, into its sample."""
        rules = np.array(RICHARDSON[self.martingales.inputs.scheme.order])
        count, weight = means.pop("rare")[:, 0].mean(axis=0)
        points, inside = self.method.points * rounds, means.pop("within", None)
        means = {name: einsum("el,rl...->re...", rules, x) for name, x in means.items()}
        loadings, hedge = average.loadings, average.hedge
        struck = average.mean - average.deviation * np.array(STRIKES)
        payoffs = loadings.discount * (means["payoffs"] + hedge * struck)

        # The rare side of the strike may be seen too seldom for the scatter to be trusted.
        density = abs(means["density"][:, 0].mean())
        share = UNSEEN_PATHS / self.method.replications / points / (1 + count * points)
        unseen = share * jnp.where(count > 0, safe_divide(weight, count), 1.0)
        if average.digital:
            blurred = average.blur * safe_divide(2.0, average.spread)
            floor = unseen * (average.deviation > 0) + density * (blurred + average.rounding)
        else:
            rounding = average.rounding * (hedge + weight)
            floor = unseen * average.deviation + density * average.blur + rounding
        floor = loadings.discount * floor + average.errors.floor
        shared = floor, average.errors.lost
        floor, lost = jax.tree.map(lambda x: jnp.broadcast_to(x, len(payoffs)), shared)
        price = Sample(payoffs[:, 0, 0], floor, payoffs[:, 0] - payoffs[:, -1], lost)
        if not self.order:
            return price

        greeks = {"delta": (means["spot"] + hedge * loadings.sizes) / average.spots}
        if (changes := average.changes) is not None:
            vol, time, rate, dividend = jnp.moveaxis(means["moves"] + hedge * changes.means, 3, 0)
            growth = payoffs[..., :1] / loadings.discount**2
            pairs = means.get("pairs", 0 * means["gamma"][:, :, :1])
            greeks |= {
                "gamma": means["gamma"] / jnp.outer(average.spots, average.spots),
                "vega": vol,
                "correlation": pairs * (1 - np.eye(len(average.spots))),
                "rho": rate.sum(axis=-1) + growth * changes.discount[2],
                "dividend": dividend,
                "theta": time.sum(axis=-1) + growth * changes.discount[1],
            }
        floors, within = {}, None if inside is None else points * inside[:, 0].sum(axis=0)
        for name, x in greeks.items():
            greeks[name], floors[name] = at_best_width(loadings.discount * x, within)
        return with_greeks(price, greeks, average.scales, floors)
