"""The paper's estimator: the plain payoff on whole paths."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.autodiff import allow_one_derivative, moving, some_leaves, with_leaves
from jaxasian._base.checks import require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_least, epsilon, safe_divide
from jaxasian._base.pytree import choice, evolve
from jaxasian._constructions.construction import Construction
from jaxasian._contracts.smoothness import may_kink
from jaxasian._contracts.underlyings import Contingent, is_averages
from jaxasian._estimators import closed_form, malliavin
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.line import Line
from jaxasian._estimators.malliavin import Weights
from jaxasian._estimators.method import Draw, Method, Sample, block_size
from jaxasian._estimators.simulation_plan import NO_SECOND_DERIVATIVE, SimulationPlan
from jaxasian._estimators.singular import Singular, completed, probed_gradient
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.paths import PILOT_PATHS, fixed_normals
from jaxasian._problems.problem import Problem
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import Sampler, as_one_set, to_normal

_BLOCK_BUDGET = 2**18
"""The most normals in one block of paths, so that a block stays in a CPU's cache."""
UNSEEN_PATHS = 1.5
"""An event that no path shows may have the chance of three paths, which is two of these errors."""
_FEW_PATHS = 16
"""With more paths than this on each side of the strike, replications differ in their counts."""
_RARE_GAPS = 2.0
"""A rare path on which a control misjudges the exercise is worth so many of its usual gaps."""
_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
"""The peak of the standard normal density, which bounds that of the underlying at the strike."""


@choice
class Simulation(Method):
    """The plain payoff averaged over whole paths, as in Cufaro Petroni and Sabino's paper.

    It prices every contract on every market. First derivatives are pathwise, or for digitals by
    Malliavin weights. Second derivatives come from `greeks`, and except for a barrier on averages,
    asking automatic differentiation for them is an error.

    Args:
        construction: How normals become paths, such as `LT()`.
        sampler: Where the points come from, such as `Sobol()`.
        points: The number of paths in each replication.
        replications: The number of independent repeats, whose scatter gives the error.
        refinement: The factor on the usual number of time steps on a market that takes any.
            Doubling it doubles the work and quarters the bias of the steps.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> method = ja.Simulation(ja.LT(), ja.Sobol(), points=1024, replications=32)
        >>> print(f"{ja.price(option, market, method, key=key).value:.1f}")
        6.4
    """

    construction: Construction
    sampler: Sampler
    points: int = 8192
    replications: int = 10
    refinement: float = dataclasses.field(default=1, kw_only=True)

    smooths: ClassVar[bool] = True
    """Whether conditions are smoothed where they can be. Otherwise Malliavin weights serve."""

    def __post_init__(self) -> None:
        require_type("construction", self.construction, Construction, "one such as LT()")
        require_type("sampler", self.sampler, Sampler, "one such as Sobol()")
        if not (isinstance(self.refinement, numbers.Real) and 0.25 <= self.refinement < math.inf):
            raise ValueError(f"refinement is {self.refinement!r}: give a number of at least 0.25")
        super().__post_init__()
        self.sampler.check_points(self.points)

    def prepare(self, problem: Problem) -> SimulationPlan:
        smoothed = self.smooths and getattr(problem.underlying, "conditional", False)
        if not (smoothed and is_averages(problem.underlying)):
            problem = allow_one_derivative(problem, NO_SECOND_DERIVATIVE)
        blocks = boomerang.cholesky(problem.increments)
        paths, kernel = problem.paths(blocks), None
        if isinstance(problem.underlying, Contingent):
            values = lax.stop_gradient(paths).values(
                fixed_normals((*blocks.shape[:2], PILOT_PATHS))
            )
            # A condition that is the same on all these paths may still fail on a rare one.
            spreads = jnp.maximum(values.std(axis=1), epsilon() ** 0.25 * abs(values).mean(axis=1))
            width, unit = spreads[1:], abs(values[0]).mean()
            spread = spreads[-len(width) :].max()
            if smoothed and may_kink(problem.underlying, *lognormal_like(problem).forwards.shape):
                # So narrow a kernel has a bias that is far below its noise.
                kernel = width * (self.points * self.replications) ** -0.25
        else:
            spread = paths.spread()
            width, unit = malliavin.DEFAULT_WIDTH * spread, jnp.ones(())
        return SimulationPlan(
            paths=paths,
            rotation=self.construction.rotation(*lax.stop_gradient((problem, blocks))),
            line=Line.of(paths) if smoothed else None,
            spread=spread,
            width=width,
            kernel=kernel,
            unit=unit,
            size=lognormal_like(problem).stand_ins()[-1].scales()[0] + abs(problem.strike),
            singular=Singular.of(problem, blocks),
            outcome=KnownOutcome.of(problem),
            digital=problem.digital,
            takes_steps=problem.takes_steps,
        )

    def sample(self, plan: SimulationPlan, draw: Draw) -> Sample:
        means = (_in_one_pass if draw.value_only else _mean_payoffs)(self, plan, draw)
        sample = self.payoff(plan, draw, *means)
        return plan.outcome.price(completed(sample, self._covariance_gradient, plan, draw))

    def payoff(
        self,
        plan: SimulationPlan,
        draw: Draw,
        values: Array,
        exercised: Array,
        exposure: Array,
        missed: Array,
    ) -> Sample:
        """The expected payoff, from the means of what `plan.payoffs` adds up."""
        # Replications that only count paths, or never see one side of the strike, can agree by
        # chance. Then one path is the resolution.
        one_sided = abs(exercised[0] - jnp.round(exercised[0])) <= 4 * epsilon()
        unit = 1.0 if plan.digital else jnp.where(one_sided, plan.spread, 0.0)
        counted = 1.0 if plan.line is None else one_sided | ~plan.line.monotone
        unit *= counted
        if reduction := plan.paths.variance_reduction():
            unit += _RARE_GAPS * reduction.gap()
        unseen = UNSEEN_PATHS / self.points / self.replications / draw.stop
        density = safe_divide(_PEAK_DENSITY, plan.spread)
        rounding = closed_form.rounding(plan.size, exposure[0], density, plan.digital)
        bias = values[0] - values[-1] if plan.takes_steps else None
        floor = plan.unit * (unseen * unit + rounding) + missed[0]
        miscount = plan.unit * counted * exposure[0] * self._miscount(plan, exercised[0], unseen)
        return Sample(values[0, 0], floor, bias, miscount=lax.stop_gradient(miscount))

    def _miscount(self, plan: SimulationPlan, exercised: Array, unseen: Array | float) -> Array:
        """What `unseen` paths add to a delta and a gamma, if few lie on one side of the strike."""
        rarer_side = at_least(0.5 - abs(exercised - 0.5), 0.0)
        # At a strike that is so many deviations out, the price bends that many times as sharply.
        depth = jnp.sqrt(-2 * jnp.log((rarer_side + unseen) / 2))
        worth = unseen * (1.0 if plan.digital else plan.spread / depth)
        return (rarer_side * self.points < _FEW_PATHS) * worth * jnp.stack([depth, depth**2])

    def average(
        self, plan: SimulationPlan, draw: Draw, block_sum: Callable[[Weights, Array], Any]
    ) -> Any:
        """The mean over paths of whatever `block_sum(weights, normals)` adds up.

        A new first axis runs over the extrapolations of a problem that takes steps.
        """
        return self.mean(plan, draw, partial(plan.blended, block_sum))

    def mean(self, plan: SimulationPlan, draw: Draw, total: Callable[[Array, Array], Any]) -> Any:
        """The mean over paths, given a block's `total` for its spare bits and its normals."""
        shape, dtype = plan.paths.blocks.shape[:2], plan.paths.blocks.dtype
        block = block_size(self.points, math.prod(shape), _BLOCK_BUDGET)
        layout = draw.layout(math.prod(shape), self.points, block)
        stream = self.sampler.stream(derive(draw.seed, 0), as_one_set(layout, draw.in_all))

        def one_block(index: Any) -> Any:
            bits = noise(derive(draw.seed, 1), index, (*shape, block))
            # Rotating in float32 is twice as fast, and rounds no more than the normals already do.
            normals = plan.rotation(to_normal(stream(index))).astype(dtype).reshape(bits.shape)
            return total(bits, normals)

        return draw.average(one_block, layout)

    def _covariance_gradient(self, plan: SimulationPlan, seed: Array) -> Array:
        """Estimate the expected payoff's derivative in the increments, where they are singular."""
        if not (plan.takes_steps or isinstance(plan.paths.underlying, Contingent)):
            return self.average(plan, Draw(seed), malliavin.covariance_gradient)[0]
        paths = plan.paths.finest()

        def payoff(blocks: Array) -> Array:
            moved = evolve(plan, paths=evolve(paths, blocks=blocks))
            return _mean_payoffs(self, moved, Draw(seed))[0][0, 0]

        # Second weights would take long to compile through a scheme, and conditions have none.
        return probed_gradient(payoff, paths.blocks)


def _mean_payoffs(method: Simulation, plan: SimulationPlan, draw: Draw) -> Any:
    return method.average(plan, draw, plan.payoffs)


_in_one_pass = jax.custom_jvp(_mean_payoffs, nondiff_argnums=(0,))


@partial(_in_one_pass.defjvp, symbolic_zeros=True)
@standard_modes()
def _in_one_pass_jvp(method: Simulation, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Take the gradient of the value as each block runs, so that no block is run again for it."""
    (plan, draw), changes = primals, moving(tangents[0])

    def value(leaves: dict[int, Array], *block: Array) -> tuple[Array, Any]:
        moved = with_leaves(plan, leaves)
        sums = moved.blended(moved.payoffs, *block)
        return sums[0][0, 0], sums

    gradient = partial(jax.grad(value, has_aux=True), some_leaves(plan, changes))
    slopes, means = method.mean(plan, draw, gradient)
    first, *rest = map(jnp.zeros_like, means)
    return means, (first + sum((slopes[i] * x).sum() for i, x in changes.items()), *rest)


@choice
class Unsmoothed(Simulation):
    """A `Simulation` that leaves every jump to Malliavin weights."""

    smooths = False
