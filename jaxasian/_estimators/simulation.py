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
from jaxasian._base import loops
from jaxasian._base.autodiff import (
    allow_one_derivative,
    displacement,
    forbid_derivative,
    moving,
    some_leaves,
    with_leaves,
)
from jaxasian._base.checks import require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import einsum, epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import choice, evolve, record, static
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._contracts.underlyings import Contingent, is_averages
from jaxasian._estimators import closed_form, malliavin
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.line import Line
from jaxasian._estimators.malliavin import Weights
from jaxasian._estimators.method import Draw, Method, Sample, block_size
from jaxasian._estimators.singular import Singular, completed
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.paths import PILOT_PATHS, Paths, fixed_normals
from jaxasian._problems.problem import Problem
from jaxasian._problems.scheme import STRIKES
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import Sampler, to_normal

NO_SECOND_DERIVATIVE = (
    "a Simulation can be differentiated only once: the plain payoff's second derivative is zero "
    "on almost every path, so the result would be wrong. Use Conditional(), or greeks(), "
    "which takes gamma from Malliavin weights"
)
_BLOCK_BUDGET = 2**18
"""The most normals in one block of paths, so that a block stays in a CPU's cache."""
UNSEEN_PATHS = 1.5
"""An event that no path shows may have the chance of three paths, which is two of these errors."""
_RARE_GAPS = 2.0
"""A rare path on which a control misjudges the exercise is worth so many of its usual gaps."""
_PROBE = 0.02
"""The noise that probes a singular correlation, as a share of each step's. It biases a derivative
by about its square, and leaves a far larger sampling error."""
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

    def prepare(self, problem: Problem) -> "SimulationPlan":
        smoothed = self.smooths and getattr(problem.underlying, "conditional", False)
        if not (smoothed and is_averages(problem.underlying)):
            problem = allow_one_derivative(problem, NO_SECOND_DERIVATIVE)
        blocks = boomerang.cholesky(problem.increments)
        paths = problem.paths(blocks)
        if isinstance(problem.underlying, Contingent):
            values = lax.stop_gradient(paths).values(
                fixed_normals((*blocks.shape[:2], PILOT_PATHS))
            )
            # A condition that is the same on all these paths may still fail on a rare one.
            spreads = jnp.maximum(values.std(axis=1), epsilon() ** 0.25 * abs(values).mean(axis=1))
            width, unit = spreads[1:], abs(values[0]).mean()
            spread = spreads[-len(width) :].max()
        else:
            spread = paths.spread()
            width, unit = malliavin.DEFAULT_WIDTH * spread, jnp.ones(())
        return SimulationPlan(
            paths=paths,
            rotation=self.construction.rotation(*lax.stop_gradient((problem, blocks))),
            line=Line.of(paths) if smoothed else None,
            spread=spread,
            width=width,
            unit=unit,
            size=lognormal_like(problem).stand_ins()[-1].scales()[0] + abs(problem.strike),
            singular=Singular.of(problem, blocks),
            outcome=KnownOutcome.of(problem),
            digital=problem.digital,
            takes_steps=problem.takes_steps,
        )

    def sample(self, plan: "SimulationPlan", draw: Draw) -> Sample:
        means = (_in_one_pass if draw.value_only else _mean_payoffs)(self, plan, draw)
        sample = self.payoff(plan, draw, *means)
        return plan.outcome.price(completed(sample, self._covariance_gradient, plan, draw))

    def payoff(
        self,
        plan: "SimulationPlan",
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
        unit *= 1.0 if plan.line is None else one_sided | ~plan.line.monotone
        if (reduction := plan.paths.variance_reduction()) and reduction.control:
            unit += reduction.control.usable * _RARE_GAPS * reduction.control.gap
        resolution = UNSEEN_PATHS * unit / self.points / self.replications / draw.stop
        density = safe_divide(_PEAK_DENSITY, plan.spread)
        rounding = closed_form.rounding(plan.size, exposure[0], density, plan.digital)
        bias = values[0] - values[-1] if plan.takes_steps else None
        return Sample(values[0, 0], plan.unit * (resolution + rounding) + missed[0], bias)

    def average(
        self, plan: "SimulationPlan", draw: Draw, block_sum: Callable[[Weights, Array], Any]
    ) -> Any:
        """The mean over paths of whatever `block_sum(weights, normals)` adds up.

        A new first axis runs over the extrapolations of a problem that takes steps.
        """
        return self.mean(plan, draw, partial(plan.blended, block_sum))

    def mean(self, plan: "SimulationPlan", draw: Draw, total: Callable[[Array, Array], Any]) -> Any:
        """The mean over paths, given a block's `total` for its spare bits and its normals."""
        shape, dtype = plan.paths.blocks.shape[:2], plan.paths.blocks.dtype
        block = block_size(self.points, math.prod(shape), _BLOCK_BUDGET)
        layout = draw.layout(math.prod(shape), self.points, block)
        stream = self.sampler.stream(derive(draw.seed, 0), layout)

        def one_block(index: Any) -> Any:
            bits = noise(derive(draw.seed, 1), index, (*shape, block))
            # Rotating in float32 is twice as fast, and rounds no more than the normals already do.
            normals = plan.rotation(to_normal(stream(index))).astype(dtype).reshape(bits.shape)
            return total(bits, normals)

        return draw.average(one_block, layout)

    def _covariance_gradient(self, plan: "SimulationPlan", seed: Array) -> Array:
        """Estimate the expected payoff's derivative in the increments, where they are singular."""
        if not (plan.takes_steps or isinstance(plan.paths.underlying, Contingent)):
            return self.average(plan, Draw(seed), malliavin.covariance_gradient)[0]
        # Second weights would take long to compile through a scheme, and conditions have none. So
        # the idle normals are given a little noise to carry, once with each sign.
        blocks, paths = plan.paths.blocks, plan.paths.finest()
        increments = matmul(blocks, blocks.mT)
        idle = ~boomerang.regular_columns(increments, blocks)
        sizes = _PROBE * idle * safe_sqrt(jnp.diagonal(increments, axis1=1, axis2=2))

        def payoff(blocks: Array) -> Array:
            moved = evolve(plan, paths=evolve(paths, blocks=blocks))
            return _mean_payoffs(self, moved, Draw(seed))[0][0, 0]

        probe = sizes[:, None] * jnp.eye(blocks.shape[1])
        up, down = lax.map(jax.grad(payoff), jnp.stack([blocks + probe, blocks - probe]))
        return safe_divide(up - down, 4 * sizes[:, None])


@record
class SimulationPlan:
    """What the replications of a `Simulation` share.

    Attributes:
        paths: The map from normals to the underlying.
        rotation: The construction's rotation of the normals.
        line: The direction along which a payment's conditions are smoothed, or None.
        spread: A rough standard deviation of the underlying.
        width: The distance from the strike within which Malliavin weights apply.
        unit: The typical amount of a contingent payment, or else 1.
        size: The total size of the terms that cancel in the payoff, which sets its rounding.
        singular: What a singular covariance leaves out of the derivatives.
        outcome: The discounting, and the exact price if nothing is uncertain.
        digital: Whether the option is a digital.
        takes_steps: Whether the prices come from a scheme.
    """

    paths: Paths
    rotation: Rotation
    line: Line | None
    spread: Array
    width: Array
    unit: Array
    size: Array
    singular: Singular | None
    outcome: KnownOutcome
    digital: bool = static()
    takes_steps: bool = static()

    def blended(
        self, block_sum: Callable[[Weights, Array], Any], bits: Array, normals: Array
    ) -> Any:
        """Apply `block_sum` on each grid, and stack its extrapolations or its one result."""

        def on_grid(paths: Paths) -> Any:
            return block_sum(Weights(paths, self.spread, self.width, bits, self.digital), normals)

        sums = self.paths.blend(on_grid)
        return sums if self.takes_steps else jax.tree.map(lambda x: x[None], sums)

    def payoffs(self, weights: Weights, normals: Array) -> tuple[Array, ...]:
        """Add up the payoffs by strike, the exercises, the exposures and any error of their own.

        A path's exposure bounds the share of its excess's rounding error that reaches the price.
        It is 1 except on paths that were moved toward a far strike, which count for little.
        """
        if isinstance(weights.paths.underlying, Contingent):
            return self._contingent(weights, normals)
        paths, exposures = weights.paths, jnp.ones(normals.shape[-1], normals.dtype)
        strikes = jnp.array(STRIKES if self.takes_steps else STRIKES[:1], normals.dtype)[:, None]
        reduction = None if self.digital else paths.variance_reduction()
        if reduction is None:
            excess = paths.excess(normals) - self.spread * strikes
            exercised = (excess > 0).astype(excess.dtype)
            totals = (exercised if self.digital else _hinge(excess)).sum(axis=1)
            totals = _with_jumps(True, totals, weights, normals) if self.digital else totals
            return totals, exercised[0].sum(), exposures.sum(), jnp.zeros(())

        hedge, tilt, (known, missed) = reduction.hedge, reduction.tilt, reduction.put_back()
        # What a control leaves is positive, so its bias does not vanish by chance at one strike.
        strikes = jnp.where(reduction.controlled(), 0.0, strikes)
        excess, hedges = paths.hedged(normals + tilt[..., None], reduction)
        excess -= self.spread * strikes
        exercised = (excess[0] > 0).astype(excess.dtype)
        likelihoods = jnp.exp(-einsum("sd,sdp->p", tilt, normals) - (tilt**2).sum() / 2)
        totals = ((_hinge(excess) - hedges * excess) * likelihoods + known).sum(axis=1)
        exposures = hedge + likelihoods * abs(exercised - hedge)
        return totals, exercised.sum(), exposures.sum(), missed * len(exposures)

    def _contingent(self, weights: Weights, normals: Array) -> tuple[Array, ...]:
        """The `payoffs` of a payment with an amount and conditions of its own."""
        paths, line, count = weights.paths, self.line, jnp.asarray(normals.shape[-1], float)

        def plain() -> tuple[Array, ...]:
            values = paths.values(normals)
            paid = (values[1:] > 0).all(axis=0)
            total = jnp.where(paid, values[0], 0.0).sum()[None]
            if len(values) > 1:
                total = _with_jumps(line is None, total, weights, normals)
            return total, paid.sum(dtype=total.dtype), jnp.zeros(())

        if line is None:
            total, exercised, missed = plain()
            return total, exercised, count, missed

        def smoothed() -> tuple[Array, ...]:
            total, exercised, missed = (x.sum() for x in line.payoffs(paths, normals))
            return total[None], exercised, missed

        total, exercised, missed = loops.switch(line.monotone, [plain, smoothed])
        # Weights give no second derivative, so this term makes it infinite where they are used.
        total += ~line.monotone * (abs(displacement(total)) + line.monotone) ** 1.5
        return total, exercised, count, missed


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


@jax.custom_jvp
def _hinge(excess: Array) -> Array:
    return jnp.maximum(excess, 0.0)


@_hinge.defjvp
@standard_modes()
def _hinge_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    excess = forbid_derivative(primals[0], NO_SECOND_DERIVATIVE)
    return jnp.maximum(excess, 0.0), jnp.where(excess > 0, tangents[0], 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_jumps(strict: bool, totals: Array, weights: Weights, normals: Array) -> Array:
    """Give sums of payoffs the derivative that their jumps add. If `strict`, a second raises."""
    return totals


@_with_jumps.defjvp
@standard_modes()
def _with_jumps_jvp(strict: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    totals, weights, normals = primals
    weights = (
        forbid_derivative(weights, NO_SECOND_DERIVATIVE) if strict else lax.stop_gradient(weights)
    )
    _, change = jax.jvp(
        lambda moved: weights.jumps(moved, normals).sum(), (weights.paths,), (tangents[1].paths,)
    )
    return totals, tangents[0] + change


@choice
class Unsmoothed(Simulation):
    """A `Simulation` that leaves every jump to Malliavin weights."""

    smooths = False
