"""The paper's estimator: the plain payoff on whole paths."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.autodiff import allow_one_derivative, forbid_derivative
from jaxasian._base.checks import require_type
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import einsum, epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import choice, evolve, record, static
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._estimators import closed_form, malliavin
from jaxasian._estimators.closed_form import Settlement
from jaxasian._estimators.malliavin import Weights
from jaxasian._estimators.method import Draw, Method, Sample, block_size
from jaxasian._estimators.singular import Singular
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem
from jaxasian._samplers.hashing import derive, noise
from jaxasian._samplers.sampler import Sampler, to_normal

NO_SECOND_DERIVATIVE = (
    "a Simulation can be differentiated only once: the plain payoff's second derivative is zero "
    "on almost every path, so the result would be wrong. Use Conditional(), or greeks(), "
    "which takes gamma from Malliavin weights"
)
_BLOCK_BUDGET = 2**18
"""The most normals in one block of paths, so that a block stays in a CPU's cache."""
_UNSEEN_PATHS = 1.5
"""An event that no path shows may have the chance of three paths, which is two of these errors."""
_PROBE = 0.02
"""The noise that probes a singular correlation, as a share of each step's. It biases a derivative
by about its square, and leaves a far larger sampling error."""
_PEAK_DENSITY = 0.4
"""The peak of the standard normal density, which bounds that of the underlying at the strike."""


@choice
class Simulation(Method):
    """The plain payoff averaged over whole paths, as in Cufaro Petroni and Sabino's paper.

    It prices every contract on every market. First derivatives are pathwise, or for digitals by
    Malliavin weights. Second derivatives come from `greeks`, and asking automatic differentiation
    for them is an error.

    Args:
        construction: How normals become paths, such as `LT()`.
        sampler: Where the points come from, such as `Sobol()`.
        points: The number of paths in each replication.
        replications: The number of independent repeats, whose scatter gives the error.
        refinement: The factor on the usual number of time steps under `LocalVolatility`. Doubling
            it doubles the work and quarters the bias of the steps. Other markets take no steps.

    Example:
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

    def __post_init__(self) -> None:
        require_type("construction", self.construction, Construction, "one such as LT()")
        require_type("sampler", self.sampler, Sampler, "one such as Sobol()")
        if not (isinstance(self.refinement, numbers.Real) and 0.25 <= self.refinement < math.inf):
            raise ValueError(f"refinement is {self.refinement!r}: give a number of at least 0.25")
        super().__post_init__()
        self.sampler.check_points(self.points)

    def replicate(self, problem: Problem, draws: Draw) -> Sample:
        return super().replicate(allow_one_derivative(problem, NO_SECOND_DERIVATIVE), draws)

    def prepare(self, problem: Problem) -> "SimulationPlan":
        blocks = boomerang.cholesky(problem.increments)
        paths = problem.paths(blocks)
        return SimulationPlan(
            paths=paths,
            rotation=self.construction.rotation(*lax.stop_gradient((problem, blocks))),
            spread=paths.spread(),
            size=lognormal_like(problem).scales()[0] + abs(problem.strike),
            singular=Singular.of(problem, blocks),
            settle=Settlement.of(problem),
            digital=problem.digital,
            takes_steps=problem.takes_steps,
        )

    def sample(self, plan: "SimulationPlan", draw: Draw) -> Sample:
        value, *shares = self.average(plan, draw, self.payoffs)
        value += plan.singular.term(self._covariance_gradient, plan, draw.seed)
        return self.settle(plan, draw, value, *shares)

    @staticmethod
    def payoffs(weights: Weights, normals: Array) -> tuple[Array, Array, Array]:
        """Three sums over a block of paths: of the payoffs, the exercises and the exposures.

        A path's exposure bounds the share of its excess's rounding error that reaches the price.
        It is 1 except on paths that were moved toward a far strike, which count for little.
        """
        exposures = jnp.ones(normals.shape[-1], normals.dtype)
        if weights.digital:
            count = _digitals(weights.paths, (weights.spread, weights.width, weights.bits, normals))
            return count, lax.stop_gradient(count), exposures.sum()
        if (guide := weights.paths.guide()) is None:
            excess = weights.paths.excess(normals)
            payoffs = _hinge(excess)
        else:
            tilt = guide.tilt
            excess = weights.paths.excess(normals + tilt[..., None])
            likelihoods = jnp.exp(-einsum("sd,sdp->p", tilt, normals) - (tilt**2).sum() / 2)
            hedged = _hinge(excess) - guide.hedge * excess
            payoffs = hedged * likelihoods + guide.hedge * guide.mean
            exposures = guide.hedge + likelihoods * abs((excess > 0) - guide.hedge)
        return payoffs.sum(), (excess > 0).sum(dtype=excess.dtype), exposures.sum()

    def settle(
        self, plan: "SimulationPlan", draw: Draw, value: Array, exercised: Array, exposure: Array
    ) -> Sample:
        """The price from the means of what `payoffs` adds up."""
        # Replications that only count paths, or never see one side of the strike, can agree by
        # chance. Then one path is the resolution.
        one_sided = abs(exercised - jnp.round(exercised)) <= 4 * epsilon()
        unit = 1.0 if plan.digital else jnp.where(one_sided, plan.spread, 0.0)
        resolution = _UNSEEN_PATHS * unit / self.points / self.replications / draw.stop
        rounding = closed_form.rounding(
            plan.size, exposure, safe_divide(_PEAK_DENSITY, plan.spread), plan.digital
        )
        return plan.settle(Sample(value, resolution + rounding))

    def average(
        self,
        plan: "SimulationPlan",
        draw: Draw,
        block_sum: Callable[[Weights, Array], Any],
        width: Array | None = None,
    ) -> Any:
        """The mean over paths of whatever `block_sum(weights, normals)` adds up."""
        shape, dtype = plan.paths.blocks.shape[:2], plan.paths.blocks.dtype
        block = block_size(self.points, math.prod(shape), _BLOCK_BUDGET)
        layout = draw.layout(math.prod(shape), self.points, block)
        stream = self.sampler.stream(derive(draw.seed, 0), layout)
        width = malliavin.DEFAULT_WIDTH * plan.spread if width is None else width

        def one_block(index: Any) -> Any:
            # Rotating in float32 is twice as fast, and rounds no more than the normals already do.
            normals = plan.rotation(to_normal(stream(index))).astype(dtype)
            bits = noise(derive(draw.seed, 1), index, (*shape, block))
            return plan.paths.blend(
                lambda paths: block_sum(
                    Weights(paths, plan.spread, width, plan.digital, bits),
                    normals.reshape(bits.shape),
                )
            )

        return draw.average(one_block, layout)

    def _covariance_gradient(self, plan: "SimulationPlan", seed: Array) -> Array:
        """Estimate the expected payoff's derivative in the increments, where they are singular."""
        if not plan.takes_steps:
            return self.average(plan, Draw(seed), malliavin.covariance_gradient)
        # Malliavin weights through a scheme would treble the time to compile every derivative. So
        # the idle normals are given a little noise to carry, once with each sign.
        blocks, paths = plan.paths.blocks, plan.paths.finest()
        increments = matmul(blocks, blocks.mT)
        idle = ~boomerang.regular_columns(increments, blocks)
        sizes = _PROBE * idle * safe_sqrt(jnp.diagonal(increments, axis1=1, axis2=2))

        def payoff(blocks: Array) -> Array:
            moved = evolve(plan, paths=evolve(paths, blocks=blocks))
            return self.average(moved, Draw(seed), self.payoffs)[0]

        probe = sizes[:, None] * jnp.eye(blocks.shape[1])
        up, down = lax.map(jax.grad(payoff), jnp.stack([blocks + probe, blocks - probe]))
        return safe_divide(up - down, 4 * sizes[:, None])


@record
class SimulationPlan:
    """What the replications of a `Simulation` share.

    Attributes:
        paths: The map from normals to the underlying.
        rotation: The construction's rotation of the normals.
        spread: A rough standard deviation of the underlying.
        size: The total size of the terms that cancel in the payoff, which sets its rounding.
        singular: What a singular covariance leaves out of the derivatives.
        settle: The discounting, and the exact price if nothing is uncertain.
        digital: Whether the option is a digital.
        takes_steps: Whether the prices come from a scheme.
    """

    paths: Paths
    rotation: Rotation
    spread: Array
    size: Array
    singular: Singular
    settle: Settlement
    digital: bool = static()
    takes_steps: bool = static()


@jax.custom_jvp
def _hinge(excess: Array) -> Array:
    return jnp.maximum(excess, 0.0)


@_hinge.defjvp
@standard_modes()
def _hinge_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    excess = forbid_derivative(primals[0], NO_SECOND_DERIVATIVE)
    return jnp.maximum(excess, 0.0), jnp.where(excess > 0, tangents[0], 0.0)


@jax.custom_jvp
def _digitals(paths: Paths, block: tuple[Array, ...]) -> Array:
    return (paths.excess(block[-1]) > 0).sum(dtype=paths.blocks.dtype)


@_digitals.defjvp
@standard_modes()
def _digitals_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    paths, block = forbid_derivative(primals[0], NO_SECOND_DERIVATIVE), primals[1]
    spread, width, bits, normals = block
    weights = Weights(paths, spread, width, True, bits)
    _, change = jax.jvp(
        lambda moved: weights.first(moved.excess, normals).sum(), (paths,), (tangents[0],)
    )
    return _digitals(paths, block), change
