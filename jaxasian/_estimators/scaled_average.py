"""Many moves of the spots under a lognormal average, all on one simulation."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian import boomerang
from jaxasian._base.numerics import einsum, running_sum
from jaxasian._base.pytree import choice, evolve
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, block_size, each
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.shared.average_summary import AverageSummary
from jaxasian._estimators.shared.average_sums import scenario_sums
from jaxasian._estimators.shared.averages import Average, Loadings
from jaxasian._estimators.shared.rotation import AverageGradient, PathRotation
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import to_normal
from jaxasian._samplers.sobol import Sobol

_BLOCK_BUDGET = 2**16
"""The most prices in one block of paths, so that a block stays in a CPU's cache."""

_NO_STEPS = ((1.0,),)
"""The rule of extrapolation for paths that are exact."""


class _Plan(NamedTuple):
    """The `paths` and their `rotation`, and the `average` under the `amounts` that spots move by.

    The average's weights are those of each price in each spot's part, of shape `(spots, N, C)`.
    """

    paths: Paths
    rotation: PathRotation
    average: Average
    amounts: Any = None


@choice
class ScaledAverage(Method):
    """Scenarios of an arithmetic average in which each price is proportional to one spot.

    It adds up each spot's part of the average once for each path, and a scenario only scales those.
    That costs a few hundred times less than a conditional price in each, which is more accurate.
    """

    points: int = 2048
    replications: int = 16

    def estimator(self, quantity: Profits, family: Family) -> Estimator:
        def prices(draws: Draw, shift: Shift, amounts: Array) -> Sample:
            plan = self.prepare(family(shift))
            plan = plan._replace(average=evolve(plan.average, spots=family.spots), amounts=amounts)
            means = each(partial(self.sample, plan), draws)

            def finished(moves: Array, own: dict[str, Array]) -> Sample:
                summary = AverageSummary(plan.average.moved(moves), self, _NO_STEPS, 0)
                return summary.sample(own, draws.stop)._replace(bias=None)

            return jax.vmap(finished, (0, 1))(amounts, means)

        return lambda x: quantity.changes(quantity.prices_by_group(partial(prices, x), family))

    def prepare(self, problem: Problem) -> _Plan:
        like = lognormal_like(problem)
        blocks, amounts = boomerang.cholesky(like.increments), like.sign * like.exposures()[1]
        exposures = running_sum(like.readout.pull(amounts), reverse=True)
        gradient = einsum("jab,ja->jb", blocks, exposures)
        toward = AverageGradient(abs(exposures).sum(axis=1), gradient, 0 * gradient)
        weights = jnp.moveaxis(like.spot_drivers(), -1, 0) * (amounts / like.forwards)
        sizes = (weights * like.forwards).sum(axis=(1, 2))
        loadings = Loadings(weights, sizes, sizes, like.discount)
        average = Average.of(like, loadings, KnownOutcome.of(like).certain, gradient)[0]
        return _Plan(like.paths(blocks), PathRotation.for_average(like, toward), average)

    def sample(self, plan: _Plan, draw: Draw) -> Any:
        weights, sizes = plan.average.loadings[:2]
        paths, (steps, components) = plan.paths, plan.paths.blocks.shape[:2]
        block = block_size(self.points, weights[0].size, _BLOCK_BUDGET)
        layout = draw.layout(steps * components, self.points, block)
        stream = Sobol(None).stream(derive(draw.seed, 0), layout)

        def one_block(index: Any) -> dict[str, Array]:
            normals, likelihoods = plan.rotation(to_normal(stream(index)))
            normals = normals.astype(paths.blocks.dtype).reshape(steps, components, block)
            parts = einsum("sja,jap->sp", weights, paths.prices(paths.returns(normals)))
            gains = (parts - sizes[:, None])[None]
            return scenario_sums(plan.average, gains, likelihoods, plan.amounts)

        return draw.average(one_block, layout)
