"""The conditional estimator, put together."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.autodiff import displacement, only_in_derivatives
from jaxasian._base.numerics import einsum, matmul, normal_pdf, running_sum, safe_divide
from jaxasian._base.pytree import choice, evolve, record, static
from jaxasian._contracts.underlyings import Custom, Geometric
from jaxasian._estimators import closed_form
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.conditional import crossings, tangency
from jaxasian._estimators.conditional.blocks import Block, blocks, widened_normals
from jaxasian._estimators.conditional.controls import Controls, Expansion
from jaxasian._estimators.conditional.floors import floors, unseen_density
from jaxasian._estimators.conditional.residual import CheapLevel, Residual, WholeLevel
from jaxasian._estimators.method import Draw, Method, Sample, block_size
from jaxasian._estimators.singular import Singular, completed
from jaxasian._problems.lognormal import Linear, Lognormal
from jaxasian._problems.problem import Problem
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout
from jaxasian._samplers.sobol import Sobol

_BLOCK = 512
"""The most paths that are worked on at once, so that their weights stay in a CPU's cache."""
_SINGULAR_BUDGET = 2**17
"""The most numbers in the whole paths from which a singular covariance's derivative is taken."""
_WILD_WITHIN = 1.0
"""The standard deviations from a tangency within which the controls' derivatives only add noise."""


@record
class Plan:
    """What the replications of `Conditional` share."""

    levels: Array
    residual: Residual
    cheap: CheapLevel
    whole: WholeLevel
    controls: Controls
    singular: Singular | None
    outcome: KnownOutcome
    digital: bool = static()


@choice
class Conditional(Method):
    """The fast method: integrate the most important direction exactly and sample the rest.

        price = E[ E[payoff | all normals but one] ]

    The inner mean is a sum of normal distribution functions. The outer one is sampled with Sobol
    points and control variates, and little variance is left for them. Derivatives of any order are
    right, for digitals too. A geometric average has only that one direction and is priced exactly.
    The method needs a weighted average on a lognormal market.

    Args:
        points: The number of paths in each replication, which must be a power of two.
        replications: The number of independent repeats, whose scatter gives the error.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> print(f"{ja.price(option, market, ja.Conditional(points=512), key=key).value:.3f}")
        6.412
    """

    points: int = 512
    replications: int = 16
    # Its work is in matrix products, so optimizing the rest costs more than it ever saves.
    cpu_options = (
        *Method.cpu_options,
        ("xla_backend_optimization_level", 1),
        ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        Sobol().check_points(self.points)

    def prepare(self, problem: Problem) -> Plan | Sample:
        if isinstance(problem.underlying, Custom):
            raise ValueError(
                "method is Conditional, which needs a weighted average: for a note, a PathOption "
                "or a Barrier leave method out or give a Simulation"
            )
        if not isinstance(problem, Lognormal):
            raise ValueError(
                "method is Conditional, which needs lognormal prices: for this market leave "
                "method out or give a Simulation"
            )
        if isinstance(problem, Linear):
            return closed_form.forward(problem)
        outcome = KnownOutcome.of(problem)
        if isinstance(problem.underlying, Geometric):
            return outcome.price(closed_form.geometric(problem))
        blocks = boomerang.cholesky(problem.increments)
        residual = Residual.of(problem, blocks)
        frozen = lax.stop_gradient(residual)  # Derivatives reach the paths through the levels.
        return Plan(
            levels=problem.levels,
            residual=frozen._replace(strike_weight=residual.strike_weight),
            cheap=residual.cheap_level(),
            whole=(frozen if residual.directions.groups is None else residual).whole_level(),
            controls=Controls.of(residual, *residual.moments(by_asset=len(problem.levels) > 1)),
            singular=Singular.of(problem, blocks),
            outcome=outcome,
            digital=problem.digital,
        )

    def sample(self, plan: Plan | Sample, draw: Draw) -> Sample:
        if isinstance(plan, Sample):
            return plan
        residual, controls = plan.residual, plan.controls.at(plan.levels)
        block = block_size(self.points, 1, _BLOCK)
        layout = draw.layout(residual.directions.leading.shape[-1], self.points, block)
        draw_block = blocks(residual, draw.seed, layout)

        def block_sum(index: Any) -> Sample:
            paths = draw_block(index)
            average = _digital_average if plan.digital else _call_average
            value, figures = average(plan, controls, paths, block)
            floor = _floor(plan, figures)
            if draw.for_gamma and not plan.digital:
                all_points = self.replications * (
                    self.points if draw.in_all is None else draw.in_all
                )
                unseen = _unseen_curvature(plan, figures, paths) / (block * all_points) ** 0.5
                floor = jnp.stack([floor, unseen])
            return Sample(block * value, block * floor)

        sample = draw.average(block_sum, layout)
        return plan.outcome.price(completed(sample, self._covariance_gradient, plan, draw))

    def _covariance_gradient(self, plan: Plan, seed: Array) -> Array:
        """Estimate the derivative of the expected payoff in each period's covariance.

        It is half the mean of the payoff's second derivative times the two assets' later fixings.
        """
        residual, nodes = plan.residual, plan.residual.nodes
        points = block_size(self.points, residual.amounts.size, _SINGULAR_BUDGET)
        layout = Layout(residual.directions.leading.shape[-1], points, points, points)
        normals, shares = widened_normals(residual.directions.shares, seed, layout)(0)
        block = Block(normals[:, :0], normals, shares, derive(seed, 2), 0)
        offsets = residual.loadings[..., None] - nodes.centre

        def gradient(strike_weight: Array) -> tuple[Array, None]:
            moves, log_ratios = jnp.zeros(()), jnp.zeros(())
            if plan.digital:
                struck = evolve(plan, residual=residual._replace(strike_weight=strike_weight))
                moves, log_ratios, _ = _slides(struck, block)
            growth = plan.whole.growth(plan.levels, normals + moves, block.seed, 0)
            found = crossings.find(nodes, plan.whole.weights(growth), strike_weight)
            weights = crossings.with_strike(plan.whole.weights(growth), strike_weight)
            likelihoods = shares * jnp.exp(log_ratios)

            def add(slot: Array, total: Array) -> Array:
                direction = found.direction[slot]
                z = crossings.root(nodes, weights, found.z[slot], direction)
                slope = crossings.steepness(nodes, weights, nodes.terms(z))
                density = abs(direction) * likelihoods * normal_pdf(z - nodes.centre) / slope
                terms = jnp.exp(offsets * (z - nodes.centre - offsets / 2))
                parts = residual.readout.pull(residual.amounts[..., None] * growth * terms)
                tails = running_sum(parts, reverse=True)
                return total + einsum("jap,jbp->jab", tails * density, tails)

            total = loops.fori_loop(0, found.used, add, jnp.zeros_like(residual.blocks))
            return total / (2 * points), None

        return _for_kind(plan, gradient)[0]


class _Figures(NamedTuple):
    """What sizes the errors that the scatter of the replications cannot show."""

    chance: Array
    density: Array
    sampled: Array
    weights: Array
    found: crossings.Crossings


def _cross(plan: Plan, controls: Controls, block: Block) -> tuple[Array, crossings.Crossings]:
    """The nodes' weights on each path, and where it crosses the strike."""
    # The mean path comes first, because the controls are an expansion about it.
    weights = jnp.hstack(
        [controls.mean[:, None], *block.weights(plan.cheap, plan.whole, plan.levels)]
    )
    return weights, crossings.find(plan.residual.nodes, weights, plan.residual.strike_weight)


def _calls(
    plan: Plan, controls: Controls, weights: Array, found: crossings.Crossings, strike_weight: Array
) -> tuple[tuple[Array, Array, Array], Expansion]:
    """The call and its control on each path and the control's mean, and the whole expansion."""
    nodes = plan.residual.nodes
    expansion = controls.expand(nodes, strike_weight, found)
    values = crossings.option_value(nodes, crossings.with_strike(weights, strike_weight), found)
    return (values, expansion.at(weights), expansion.mean), expansion


def _call_average(
    plan: Plan, controls: Controls, block: Block, count: int
) -> tuple[Array, _Figures]:
    """The estimate of a call or a put from a block of `count` points."""
    paths = _cross(plan, controls, block)
    (values, control, mean), expansion = _calls(plan, controls, *paths, plan.residual.strike_weight)
    sampled = matmul(values - control, jnp.append(0.0, block.shares)) / count
    figures = _Figures(expansion.chance, expansion.density, sampled, *paths)
    return plan.residual.scale * (mean + sampled), figures


def _digital_average(
    plan: Plan, controls: Controls, block: Block, count: int
) -> tuple[Array, _Figures]:
    """The estimate of a digital, which is the derivative of the call's estimate in the strike."""
    shares = jnp.append(0.0, block.shares) / count
    ratios, wild = jnp.ones(len(shares)), jnp.zeros(())
    if block.shares.size:
        # Where blocks are mapped side by side, the zeros must be mapped as the slides would be.
        zeros = 0 * block.normals, 0 * block.shares, 0 * block.shares[0]
        slides, log_ratios, wild = only_in_derivatives(_slides, zeros, plan, block)
        block, ratios = (
            block.with_normals(block.normals + slides),
            jnp.exp(jnp.append(0, log_ratios)),
        )
    strike, paths = plan.residual.strike_weight, _cross(plan, controls, block)
    (calls, call_control, _), (values, control, mean), expansion = jax.jvp(
        partial(_calls, plan, controls, *paths), (strike,), (jnp.ones_like(strike),), has_aux=True
    )
    estimate = mean + matmul(values - control, shares)
    control, mean = (jnp.where(wild > 0, lax.stop_gradient(mean), x) for x in (control, mean))
    moving = mean + matmul(values - control, shares * ratios)
    sampled = matmul(calls - call_control, shares)
    figures = _Figures(expansion.chance, expansion.density, sampled, *paths)
    return moving + lax.stop_gradient(estimate - moving), figures


def _slides(plan: Plan, block: Block) -> tuple[Array, Array, Array]:
    """The moves of the normals that keep each path's tangency in place, and their log ratios.

    The last result is 1 if the mean path itself nearly touches the strike. The controls'
    derivatives are then wild, and are better left out.
    """
    with_mean = block._replace(cheap=jnp.pad(block.cheap, ((0, 0), (1, 0))))
    lines = tangency.Lines.through(plan.residual, with_mean.normals)

    def line(plan: Plan) -> tangency.Line:
        def weights(places: Array) -> Array:
            moved = with_mean.with_normals(lines.at(places))
            parts = moved.weights(plan.cheap, plan.whole, plan.levels)
            return crossings.with_strike(jnp.hstack(parts), plan.residual.strike_weight)

        return weights

    frozen = lax.stop_gradient(plan)
    nodes, fixed = frozen.residual.nodes, line(frozen)
    point = tangency.find(nodes, fixed, lines)
    places = lines.places + tangency.slide(nodes, line(plan), fixed, point)
    wild = lines.rays | (point.found[0] & (abs(point.place[0]) < _WILD_WITHIN))
    moves, log_ratios = displacement(lines.at(places)), displacement(lines.log_density(places))
    return moves[:, 1:], log_ratios[1:], wild.astype(places.dtype)


def _for_kind(plan: Plan, call: Callable[[Array], tuple[Array, Any]]) -> tuple[Array, Any]:
    """Turn a figure of the call into money or, for a digital, into its derivative in the strike."""
    strike = plan.residual.strike_weight
    if plan.digital:
        return jax.jvp(call, (strike,), (jnp.ones_like(strike),), has_aux=True)[1:]
    value, extra = call(strike)
    return plan.residual.scale * value, extra


def _floor(plan: Plan, figures: _Figures) -> Array:
    residual, (chance, density, sampled) = plan.residual, lax.stop_gradient(figures[:3])
    call, digital = floors(residual.nodes, residual.strike_weight, chance, density, sampled)
    return digital if plan.digital else residual.scale * call


def _unseen_curvature(plan: Plan, figures: _Figures, block: Block) -> Array:
    """What a block's sum may miss of a call's second derivative in the strike."""
    residual, weights, shares = lax.stop_gradient((plan.residual, figures.weights, block.shares))
    weights = crossings.with_strike(weights, residual.strike_weight)
    unseen = unseen_density(residual.nodes, weights, figures.found, jnp.append(0.0, shares))
    return safe_divide(unseen, residual.scale)
