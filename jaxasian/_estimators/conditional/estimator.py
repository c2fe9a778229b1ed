"""The conditional estimator, put together."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.numerics import einsum, epsilon, matmul, normal_pdf, running_sum
from jaxasian._base.pytree import choice, record, static
from jaxasian._contracts.underlyings import Custom, Geometric
from jaxasian._estimators import closed_form
from jaxasian._estimators.closed_form import Settlement
from jaxasian._estimators.conditional import crossings
from jaxasian._estimators.conditional.controls import Controls
from jaxasian._estimators.conditional.residual import CheapLevel, Residual, WholeLevel
from jaxasian._estimators.method import Draw, Method, Sample, block_size
from jaxasian._estimators.singular import Singular
from jaxasian._problems.problem import Problem
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_normal
from jaxasian._samplers.sobol import Sobol

_BLOCK = 512
_WIDENING = 3.0  # The extra variance that the leading directions share; 2 to 4 measure alike.
_OUT_OF_REACH = math.erfc(crossings.REACH / math.sqrt(2))


@record
class Plan:
    """What the replications of `Conditional` share."""

    levels: Array
    residual: Residual
    cheap: CheapLevel
    whole: WholeLevel
    controls: Controls
    singular: Singular
    settle: Settlement
    digital: bool = static()


@choice
class Conditional(Method):
    """Integrate the most important direction in closed form, and sample what little is left.

    The integrand is smooth, so derivatives of any order are right, for digitals too. A geometric
    average has only that one direction, and is priced exactly.
    """

    points: int = 512
    replications: int = 16
    # Its work is in matrix products, so optimizing the rest costs more than it ever saves.
    _cpu_options = (
        *Method._cpu_options,
        ("xla_backend_optimization_level", 1),
        ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        Sobol().check_points(self.points)

    def prepare(self, problem: Problem) -> Plan | Sample:
        if isinstance(problem.underlying, Custom):
            raise ValueError(
                "method is Conditional, which needs a weighted average: for a PathOption leave "
                "method out or give a Simulation"
            )
        settle = Settlement.of(problem)
        if isinstance(problem.underlying, Geometric):
            return settle(closed_form.geometric(problem))
        blocks = boomerang.cholesky(problem.increments)
        residual = Residual.of(problem, blocks)
        return Plan(
            levels=problem.levels,
            residual=residual,
            cheap=residual.cheap_level(),
            whole=residual.whole_level(),
            controls=Controls.of(residual, by_asset=len(problem.levels) > 1),
            singular=Singular.of(problem, blocks),
            settle=settle,
            digital=problem.digital,
        )

    def sample(self, plan: Plan | Sample, draw: Draw) -> Sample:
        if isinstance(plan, Sample):
            return plan
        residual, controls = plan.residual, plan.controls.at(plan.levels)
        block = block_size(self.points, 1, _BLOCK)
        layout = draw.layout(residual.directions.leading.shape[-1], self.points, block)
        paths = _paths(plan, controls.mean[:, None], draw.seed, layout)

        def block_sum(index: Any) -> Sample:
            weights, shares = paths(index)
            found = crossings.find(residual.nodes, weights, residual.strike_weight)

            def call(strike_weight: Array) -> tuple[Array, Any]:
                full = crossings.with_strike(weights, strike_weight)
                expansion = controls.expand(residual.nodes, weights, strike_weight, found)
                missed = crossings.option_value(residual.nodes, full, found) - expansion.values
                sampled = matmul(missed, shares) / block
                return expansion.mean + sampled, (expansion.chance, expansion.density, sampled)

            value, figures = _for_kind(plan, call)
            return Sample(block * value, block * _floor(plan, *lax.stop_gradient(figures)))

        value, floor = draw.average(block_sum, layout)
        value += plan.singular.term(self._covariance_gradient, plan, draw.seed)
        return plan.settle(Sample(value, floor))

    def _covariance_gradient(self, plan: Plan, seed: Array) -> Array:
        """Half the mean of the payoff's second derivative times two fixings, by period."""
        residual, nodes = plan.residual, plan.residual.nodes
        points = block_size(self.points, residual.amounts.size, 2**17)
        layout = Layout(residual.directions.leading.shape[-1], points, points, points)
        normals, shares = _widened_normals(residual, seed, layout)(0)
        growth = plan.whole.growth(plan.levels, normals, derive(seed, 2), 0)
        found = crossings.find(nodes, plan.whole.weights(growth), residual.strike_weight)
        offsets = residual.loadings[..., None] - nodes.centre

        def gradient(strike_weight: Array) -> tuple[Array, None]:
            weights = crossings.with_strike(plan.whole.weights(growth), strike_weight)

            def add(slot: Array, total: Array) -> Array:
                direction = found.direction[slot]
                z = crossings.root(nodes, weights, found.z[slot], direction)
                slope = crossings.steepness(nodes, weights, nodes.terms(z))
                density = abs(direction) * shares * normal_pdf(z - nodes.centre) / slope
                terms = jnp.exp(offsets * (z - nodes.centre - offsets / 2))
                tails = running_sum(residual.amounts[..., None] * growth * terms, reverse=True)
                return total + einsum("jap,jbp->jab", tails * density, tails)

            total = lax.fori_loop(0, found.used, add, jnp.zeros_like(residual.blocks))
            return total / (2 * points), None

        return _for_kind(plan, gradient)[0]


def _paths(
    plan: Plan, mean: Array, seed: Array, layout: Layout
) -> Callable[[Any], tuple[Array, Array]]:
    """A function from a block's number to its paths' weights and their shares in the sum.

    The mean path comes first, with no share. With merged dates there are two levels: many cheap
    paths, and a few whole ones less their cheap twins, which sample all that those leave out.
    """
    residual, levels = plan.residual, plan.levels
    if layout.dimensions == 0:
        return lambda _: (mean, jnp.zeros(1))
    leading = _widened_normals(residual, seed, layout)
    ratio = min(layout.block, 8 if residual.amounts.size <= 512 else 32)
    few = layout.block // ratio

    def paths(index: Any) -> tuple[Array, Array]:
        normals, shares = leading(index)
        if residual.directions.groups is None:
            return jnp.hstack([mean, plan.cheap.weights(levels, normals)]), jnp.append(0.0, shares)
        whole = plan.whole.weights(
            plan.whole.growth(levels, normals[:, :few], derive(seed, 2), index)
        )
        twins = 1.0 - ratio * (np.arange(layout.block) < few)
        return (
            jnp.hstack([mean, plan.cheap.weights(levels, normals), whole]),
            jnp.hstack([0.0, twins * shares, ratio * shares[:few]]),
        )

    return paths


def _widened_normals(
    residual: Residual, seed: Array, layout: Layout
) -> Callable[[Any], tuple[Array, Array]]:
    """Sobol normals drawn too wide, with their likelihood ratios.

    What the controls miss sits in rare paths, and replications that all miss those paths agree on
    a wrong value. Widening makes them common.
    """
    stream = Sobol(None).stream(seed, layout)
    variance = 1 + _WIDENING * residual.directions.shares

    def draw(block: Any) -> tuple[Array, Array]:
        normals = to_normal(stream(block)).astype(variance.dtype)
        log_ratio = jnp.log(variance).sum() - matmul(variance - 1, normals**2)
        return normals * jnp.sqrt(variance)[:, None], jnp.exp(log_ratio / 2)

    return draw


def _for_kind(plan: Plan, call: Callable[[Array], tuple[Array, Any]]) -> tuple[Array, Any]:
    """A call's figure in money or, for a digital, its derivative in the strike."""
    strike = plan.residual.strike_weight
    if plan.digital:
        return jax.jvp(call, (strike,), (jnp.ones_like(strike),), has_aux=True)[1:]
    value, extra = call(strike)
    return plan.residual.scale * value, extra


def _floor(plan: Plan, chance: Array, density: Array, sampled: Array) -> Array:
    """Interpolation, crossings out of reach, imperfect normals and directions, and rounding."""
    residual = plan.residual
    size = 1 + abs(residual.strike_weight)
    bias = residual.nodes.error() + _OUT_OF_REACH * size + (1e-6 + epsilon() ** 0.5) * abs(sampled)
    rounding = closed_form.rounding(size, chance, density, plan.digital)
    if plan.digital:
        return bias * (1 + 2 * density / (chance + 1e-30)) + rounding
    return residual.scale * (bias + rounding)
