"""Malliavin weights: derivatives of a payoff moved onto the density by integration by parts.

For a vector field `v` on the normals along which the excess `X` grows at rate 1,

    E[h'(X) G] = E[h(X) skorohod(G v)],    skorohod(u) = u . normals - div u.

The normals are those of the sampled path, so this is exact on any grid of dates. Localization
splits the payoff into a smooth part, differentiated directly, and a rest near the strike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import at_least, clipped, einsum, epsilon, running_sum, safe_divide
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.underlyings import Arithmetic, Contingent
from jaxasian._problems.lognormal import LognormalPaths
from jaxasian._problems.paths import Paths

Functional = Callable[[Array], Array]
"""A function of a block of normals with one value, or one array, for each path."""

DEFAULT_WIDTH = 0.3
"""Half the width of the localization, in standard deviations of the underlying."""
_FLAT_GRADIENT = 0.05
"""Below this share of the underlying's spread, a gradient is too flat to carry a weight."""
_FLAT_DIRECTION = 0.01
"""The same for the slope along one of the paper's directions, the Brownian motions."""


class Split(NamedTuple):
    """A payoff split into a smooth part and a rest that vanishes away from the strike.

    `hinge_rest` and `step_rest` are the rests of a call and of a digital. `step` is the smooth part
    of the digital, which is also the derivative of the call's, and `slope` and `bend` are its two
    derivatives.
    """

    hinge_rest: Array
    step_rest: Array
    step: Array
    slope: Array
    bend: Array


def split(excess: Array, width: Array) -> Split:
    """Split a call and a digital within `width` of the strike. With 0, all is in the rest."""
    t = clipped(safe_divide(excess, width), -1, 1)
    step = jnp.where(width > 0, 0.5 + t * (0.75 - 0.25 * t**2), 0.0)
    hinge_rest = width * (at_least(t, 0) - (3 + 8 * t + 6 * t**2 - t**4) / 16)
    return Split(
        hinge_rest=jnp.where(width > 0, hinge_rest, at_least(excess, 0)),
        step_rest=(excess > 0) - step,
        step=step,
        slope=safe_divide(0.75 * (1 - t**2), width),
        bend=safe_divide(-1.5 * t * (abs(t) < 1), width**2),
    )


@record
class Weights:
    """Weights along the gradient of the excess, which is monotone for any contract.

    The field's divergence is a trace. It is taken along a random vector of signs, one for each
    integration by parts, which keeps it unbiased and costs one derivative instead of N M.

    Attributes:
        paths: The map from normals to the underlying.
        spread: A rough standard deviation of the underlying.
        width: The distance from the strike within which weights apply. A contingent payment has one
            for each condition.
        bits: Random bits in the shape of the normals, which give the signs.
        digital: Whether the payoff is a digital.
    """

    paths: Paths
    spread: Array
    width: Array
    bits: Array
    digital: bool = static()

    def first(self, functional: Functional, normals: Array) -> Array:
        """Samples with mean `E[payoff'(X) G]`."""
        # Where the underlying is all but flat no weight has a variance. For a call the field fades
        # out there, and leaves those rare paths to the pathwise derivative.
        flat = 0.0 if self.digital else _FLAT_GRADIENT * self.spread
        weight, value, parts, rate = self._skorohod(functional, normals, 0, flat)
        if self.digital:
            return parts.slope * value + parts.step_rest * weight
        return (parts.step + (1 - rate) * parts.step_rest) * value + parts.hinge_rest * weight

    def second(self, functional: Functional, normals: Array) -> Array:
        """Samples with mean `E[payoff''(X) G]`."""
        if not self.digital:
            return evolve(self, digital=True).first(functional, normals)
        weight, _, parts, _ = self._skorohod(
            lambda x: self._skorohod(functional, x, 0)[0], normals, 1
        )
        return parts.bend * functional(normals) + parts.step_rest * weight

    def jumps(self, moved: Paths, normals: Array) -> Array:
        """Samples whose derivative in the `moved` paths is that of the payoff's jumps."""
        if not isinstance(self.paths.underlying, Contingent):
            return self.first(moved.excess, normals)

        def flux(normals: Array) -> Array:
            # This is the gradient of a logarithmic barrier, in which the nearest condition takes
            # over as it is approached. So at each boundary the flux follows that boundary's move.
            values, pull = jax.vjp(self.paths.values, normals)
            paid = (values[1:] > 0).all(axis=0)
            distances = jnp.where(paid, safe_divide(values[1:], self.width[:, None]), 1.0)
            nearness = safe_divide(at_least(1 - distances, 0.0) ** 2, distances)
            slopes = jnp.pad(safe_divide(nearness, self.width[:, None]), ((1, 0), (0, 0)))
            (gradient,) = pull(slopes)
            # The last term bounds the flux between two conditions whose gradients cancel.
            pairs = nearness.sum(axis=0) ** 2 - (nearness**2).sum(axis=0)
            bound = (gradient**2).sum(axis=(0, 1)) + 1 + pairs
            return gradient * values[0] * (slopes * moved.values(normals)).sum(axis=0) / bound

        field, change = jax.jvp(flux, (normals,), (self.probe(0),))
        return (field * normals - change * self.probe(0)).sum(axis=(0, 1))

    def probe(self, number: int) -> Array:
        """One of several independent tables of random signs."""
        return jnp.where((self.bits >> number) & 1, 1.0, -1.0).astype(self.spread.dtype)

    def _skorohod(
        self, functional: Functional, normals: Array, order: int, flat: Array | float = 0.0
    ) -> tuple[Array, Array, Split, Array]:
        """The integral, the functional, the split payoff, and the excess's rate along the field."""
        unit, probe = jnp.where(self.spread > 0, self.spread, 1.0), self.probe(order)

        def field_at(normals: Array) -> tuple[Array, tuple[Array, Array]]:
            excess, pull = jax.vjp(self.paths.excess, normals)
            gradient = pull(1 + 0 * lax.stop_gradient(excess))[0] / unit
            square = (gradient**2).sum(axis=(0, 1))
            bounded = at_least(square, (flat / unit) ** 2 + epsilon())
            return gradient / (bounded * unit), (excess, square / bounded)

        field, change, (excess, rate) = jax.jvp(field_at, (normals,), (probe,), has_aux=True)
        value, growth = jax.jvp(functional, (normals,), (field,))
        integral = value * (field * normals - change * probe).sum(axis=(0, 1)) - growth
        return integral, value, split(excess, self.width), rate


def spot_exposures(paths: Paths) -> Functional:
    """The derivative of the excess in each log spot, `(M, paths)`."""
    return lambda normals: paths.spot_exposures(paths.returns(normals))


def deltas(weights: Weights, times: Array) -> Functional:
    """Samples of the payoff's derivative in each log spot.

    Asset k uses the paper's direction, the k-th Brownian motion, if all these are safe: the
    average is monotone along each and not nearly flat.
    """
    paths = weights.paths

    def along_gradient(normals: Array) -> Array:
        return weights.first(spot_exposures(paths), normals)

    if not (isinstance(paths, LognormalPaths) and isinstance(paths.underlying, Arithmetic)):
        return along_gradient
    steps = jnp.sqrt(safe_divide(jnp.diff(times, prepend=0.0), times[-1]))
    loadings = running_sum(paths.blocks * steps[:, None, None])
    moves = (paths.underlying.weights * paths.medians)[..., None] * loadings
    monotone = (moves >= 0).all(axis=(0, 1)) | (moves <= 0).all(axis=(0, 1))
    steep = abs(moves.sum(axis=(0, 1))) > _FLAT_DIRECTION * weights.spread
    safe = ((monotone & steep) | (paths.underlying.weights == 0).all(axis=0)).all()

    def along_brownian_motions(normals: Array) -> Array:
        returns = paths.returns(normals)
        parts, terms = split(paths.excess_at(returns), weights.width), paths.exposures(returns)
        exposure = terms.sum(axis=0)
        slope = einsum("jik,jip->kp", loadings, terms)
        slope_growth = einsum("jik,jip->kp", loadings**2, terms)
        exposure_growth = einsum("jk,jkp->kp", jnp.diagonal(loadings, axis1=1, axis2=2), terms)
        brownian = einsum("j,jkp->kp", steps, normals)
        weight = exposure * (brownian + safe_divide(slope_growth, slope)) - exposure_growth
        if weights.digital:
            return parts.slope * exposure + parts.step_rest * safe_divide(weight, slope)
        return parts.step * exposure + parts.hinge_rest * safe_divide(weight, slope)

    return lambda normals: loops.switch(safe, [along_gradient, along_brownian_motions], normals)


def gammas(weights: Weights, normals: Array) -> Array:
    """Samples of `spot[i] * spot[k]` times the payoff's second derivative in those spots."""
    paths, exposure = weights.paths, spot_exposures(weights.paths)
    identity = jnp.eye(paths.spots)

    def curvature(normals: Array) -> Array:
        returns = paths.returns(normals)

        def moved(shift: Array) -> Array:
            return paths.spot_exposures(returns, shift[:, None])

        second = jnp.moveaxis(jax.jacfwd(moved)(jnp.zeros(len(identity))), -1, 0)
        return second - identity[..., None] * exposure(normals)

    def products(normals: Array) -> Array:
        return (exposures := exposure(normals))[:, None] * exposures

    samples = weights.second(products, normals)
    if paths.linear_in_spots:
        return samples
    return samples + weights.first(curvature, normals)


def covariance_gradient(weights: Weights, normals: Array) -> Array:
    """The sum over paths of the payoff's derivative in the increments, without their factor."""
    paths, probe = weights.paths, weights.probe(2)

    def tails(returns: Array) -> Array:
        return running_sum(paths.exposures(returns), reverse=True)

    def change(step: Array) -> Array:
        def variance(normals: Array) -> Array:
            tail = tails(paths.returns(normals))
            return einsum("jap,jab,jbp->p", tail, step, tail)

        def curvature(normals: Array) -> Array:
            tail, bent = jax.jvp(tails, (paths.returns(normals),), (running_sum(probe),))
            drift = einsum("jaa,jap->p", step, tail) if paths.compensated else 0.0
            return einsum("jap,jab,jbp->p", bent, step, probe) - drift

        samples = weights.second(variance, normals)
        if not (paths.compensated and paths.linear_in_spots):  # Otherwise the two terms cancel.
            samples += weights.first(curvature, normals)
        return samples.sum() / 2

    return jax.grad(change)(jnp.zeros_like(paths.blocks))
