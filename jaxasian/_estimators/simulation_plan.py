"""What the replications of a `Simulation` share, and what they add up on a block of paths."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.autodiff import displacement, forbid_derivative
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_least, einsum, safe_divide
from jaxasian._base.pytree import record, static
from jaxasian._constructions.construction import Rotation
from jaxasian._contracts.underlyings import Contingent
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.line import Line
from jaxasian._estimators.malliavin import Weights
from jaxasian._estimators.singular import Singular
from jaxasian._problems.paths import Paths
from jaxasian._problems.scheme import STRIKES

NO_SECOND_DERIVATIVE = (
    "a Simulation can be differentiated only once: the plain payoff's second derivative is zero "
    "on almost every path, so the result would be wrong. Use Conditional(), or greeks(), "
    "which takes gamma from Malliavin weights"
)


@record
class SimulationPlan:
    """What the replications of a `Simulation` share.

    Attributes:
        paths: The map from normals to the underlying.
        rotation: The construction's rotation of the normals.
        line: The direction along which a payment's conditions are smoothed, or None.
        spread: A rough standard deviation of the underlying.
        width: The distance from the strike within which Malliavin weights apply.
        kernel: The half-width of a kernel for each condition, if those may have kinks, or None.
        unit: The typical amount of a contingent payment, or else 1.
        size: The total size of the terms that cancel in the payoff, which sets its rounding.
        singular: What a singular covariance leaves out of the derivatives.
        outcome: The discounting, and the exact price if nothing is uncertain.
        digital: Whether the option is a digital.
        takes_steps: Whether the prices come from a scheme.
        weighted: Whether a call or a put takes its derivatives from weights, as a digital does.
    """

    paths: Paths
    rotation: Rotation
    line: Line | None
    spread: Array
    width: Array
    kernel: Array | None
    unit: Array
    size: Array
    singular: Singular | None
    outcome: KnownOutcome
    digital: bool = static()
    takes_steps: bool = static()
    weighted: bool = static(default=False)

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
        weighted = self.digital or self.weighted
        reduction = None if weighted else paths.variance_reduction()
        if reduction is None:
            excess = paths.excess(normals) - self.spread * strikes
            exercised = (excess > 0).astype(excess.dtype)
            totals = (exercised if self.digital else _hinge(excess)).sum(axis=1)
            if weighted:
                totals = _with_jumps(True, lax.stop_gradient(totals), weights, normals)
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
            if self.kernel is not None:
                total += _jumps_by_kernel(values, self.kernel)
            elif len(values) > 1:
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


def _jumps_by_kernel(values: Array, widths: Array) -> Array:
    """Zero, with the derivative that the conditions' jumps add to a sum of payoffs.

    A Malliavin weight would miss a kink in a condition, where its vector field jumps.
    """
    fixed, per_width = lax.stop_gradient(values), safe_divide(1.0, widths)[:, None]
    amount, failed = fixed[0], fixed[1:] <= 0
    decisive = failed.sum(axis=0) == failed
    density = 0.75 * per_width * at_least(1 - (fixed[1:] * per_width) ** 2, 0.0)
    return (amount * decisive * density * displacement(values[1:])).sum()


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
