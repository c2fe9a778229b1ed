"""Estimating any number of arithmetic averages on one set of paths, with their Greeks."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method, block_size
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Pathwise, Price
from jaxasian._estimators.shared.average_summary import AverageSummary
from jaxasian._estimators.shared.average_sums import block_sums, gains_by_asset, scenario_sums
from jaxasian._estimators.shared.averages import Average, Reader
from jaxasian._estimators.shared.martingales import MOVES, Martingales
from jaxasian._estimators.shared.pool import (
    Evaluated,
    PathPlan,
    Plan,
    Pool,
    ProfitsPlan,
    each_wanted,
    evaluated,
    is_still,
)
from jaxasian._estimators.shared.rotation import PathRotation
from jaxasian._estimators.singular import Singular
from jaxasian._markets.composed import Composed
from jaxasian._problems.grid import spanning
from jaxasian._problems.scheme import RICHARDSON
from jaxasian._problems.view import Shift
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import to_normal
from jaxasian._samplers.sobol import Sobol

GROUP = 8
"""So many averages are read off a block of paths in one matrix product."""
_BLOCK_BUDGET = 2**11
"""The normals of one step of a block of paths: enough to outweigh a kernel's start, and no more."""
_ORDERS = {Pathwise: 1, AllGreeks: 2}


def plan_averages(market: Composed, pool: Pool) -> Plan:
    """Prepare the paths of a pool of averages, and read each as a weighted sum of those."""
    quantity, method, common = pool.job.quantity, pool.job.method, pool.horizon is not None
    # A common grid needs none of the payments, so its program serves those of every shape.
    leaders = pool.with_terms(None)._replace(size=None) if common else pool
    martingales = partial(_martingales, market, leaders, method=method)
    unmoved = martingales(Shift())
    errors = evaluated(unmoved[1].problem.european_errors)

    def plan_at(shift: Shift) -> AveragePlan:
        paths, read, singular = unmoved if is_still(shift) else martingales(shift)
        read = read._replace(problem=evolve(read.problem, european_errors=errors))
        rotation, averages = (_read_many if common else _read_few)(read, pool, method=method)
        order = _ORDERS.get(type(quantity), 0)
        return AveragePlan(paths, singular, rotation, averages, method, order)

    if isinstance(quantity, Profits):
        return ProfitsPlan(quantity, market.reading(_leader(leaders)), plan_at)
    return plan_at(Shift())


def _leader(pool: Pool) -> Job:
    """The job whose grid the paths are simulated on."""
    job, terms = pool.job, as_floats(pool.job.terms)
    if pool.horizon is not None:
        # A payment may end after half of the steps, so there are twice as many.
        method = job.method.resized(refinement=2 * job.method.refinement)
        dates = as_floats(pool.horizon) * spanning(method.refinement)
        # The averages may fix at any time, and not only on these dates.
        return job._replace(terms=evolve(bare_timeline(dates), continuous=True), method=method)
    if len(terms.times) == 1:
        return job._replace(terms=jax.tree.map(lambda x: x[0], terms))
    # The payments of one trade each begin and end on the grid.
    return job._replace(terms=bare_timeline(jnp.sort(terms.times[:, np.array([0, -1])].ravel())))


@compiled(options=UNOPTIMIZED)
def _martingales(
    market: Composed, pool: Pool, shift: Shift, *, method: Method
) -> tuple[Martingales, Reader, Singular | None]:
    market, quantity, moves = as_floats(market), pool.job.quantity, 0
    if isinstance(quantity, AllGreeks):
        moves = 2 if market.dynamics.follows_forwards() else len(MOVES)
    paths, problem, clock_changes = Martingales.of(market.reading(_leader(pool)), shift, moves)
    singular = Singular.of(problem, paths.blocks) if isinstance(quantity, Price) else None
    problem = evolve(
        problem,
        simulator=evolve(problem.simulator, rows=None),
        off_forward=problem.off_forward and Evaluated(problem.off_forward()),
    )
    return paths, Reader(market, shift, problem, paths.blocks, clock_changes), singular


def _read(read: Reader, pool: Pool, *, method: Method) -> tuple[PathRotation, Average]:
    averages, gradients = pool.with_terms(as_floats(pool.job.terms)).each(read.average)
    problem = lax.stop_gradient(read.problem)
    if pool.horizon is None:
        return PathRotation.for_average(problem, gradients.joined()), averages
    return PathRotation.for_any_average(problem), averages


_read_few = compiled(options=UNOPTIMIZED)(_read)
_read_many = compiled()(_read)  # Only a book's pool is large enough to repay optimizing.


@record
class AveragePlan(PathPlan):
    """What all draws share. The `order` is 0 for prices, 1 for deltas and 2 for all Greeks.

    Any `spot_moves` have a row for each scenario, with the amount that each spot moves by.
    """

    martingales: Martingales
    singular: Singular | None
    rotation: PathRotation
    averages: Average
    method: Method
    order: int = static()
    spot_moves: Array | None = None

    @property
    def summaries(self) -> AverageSummary:
        rules = RICHARDSON[self.martingales.simulator.scheme.order]
        return AverageSummary(self.averages, self.method, rules, self.order)

    @property
    def derivatives(self) -> int:
        return int(self.order == 0)

    @property
    def scales_with_spots(self) -> bool:
        return self.martingales.simulator.scheme.absolute is None

    def with_spot_moves(self, amounts: Array) -> "AveragePlan":
        # A drift toward today's strike would starve the scenarios that lie far from it.
        drift = jax.tree.map(jnp.zeros_like, self.rotation.drift)
        return evolve(self, spot_moves=amounts, rotation=self.rotation._replace(drift=drift))

    def summaries_after(self, amounts: Array) -> AverageSummary:
        return evolve(self.summaries, average=jax.vmap(lambda x: x.moved(amounts))(self.averages))

    def replication(self, wanted: Any, draw: Draw) -> dict[str, Array]:
        return _replication(self, wanted, draw, method=self.method)

    def finest_prices(self, blocks: Array, seed: Array) -> Array:
        plan = evolve(self, martingales=evolve(self.martingales, blocks=blocks))
        return plan.path_means(None, Draw(seed))["payoffs"][:, 0, 0]

    def path_means(self, wanted: Array | None, draw: Draw) -> dict[str, Array]:
        """One replication of the means of all that the `wanted` averages need."""
        paths, points = self.martingales, self.method.points
        steps, components = paths.blocks.shape[:2]
        block = block_size(points, components, _BLOCK_BUDGET)
        layout = draw.layout(steps * components, points, block)
        stream = Sobol(None).stream(derive(draw.seed, 0), layout)

        def one_block(index: Any) -> dict[str, Array]:
            normals, likelihoods = self.rotation(to_normal(stream(index)))
            normals = normals.astype(paths.blocks.dtype).reshape(steps, components, block)
            signs = 1.0 - 2.0 * (noise(derive(draw.seed, 1), index, (steps, block)) & 1)
            grids = paths.simulate(normals, signs, self.order)

            def sums(average: Average) -> dict[str, Array]:
                if self.spot_moves is not None:
                    parts = gains_by_asset(average, grids)
                    return scenario_sums(average, parts, likelihoods, self.spot_moves)
                return block_sums(average, grids, likelihoods, paths.pairs, self.order)

            return each_wanted(sums, self.averages, wanted, GROUP)

        return draw.average(one_block, layout)


@compiled()
def _replication(plan: AveragePlan, wanted: Array | None, draw: Draw, *, method: Method) -> Any:
    means = plan.path_means(wanted, draw)
    payoffs = plan.completed(means["payoffs"], plan.singular, plan.martingales.blocks, draw)
    return means | {"payoffs": payoffs}
