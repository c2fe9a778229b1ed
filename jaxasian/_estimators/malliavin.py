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
from jax import Array

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.numerics import einsum, epsilon, running_sum, safe_divide
from jaxasian._contracts.underlyings import Arithmetic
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
    t = jnp.clip(safe_divide(excess, width), -1, 1)
    step = jnp.where(width > 0, 0.5 + t * (0.75 - 0.25 * t**2), 0.0)
    hinge_rest = width * (jnp.maximum(t, 0) - (3 + 8 * t + 6 * t**2 - t**4) / 16)
    return Split(
        hinge_rest=jnp.where(width > 0, hinge_rest, jnp.maximum(excess, 0)),
        step_rest=(excess > 0) - step,
        step=step,
        slope=safe_divide(0.75 * (1 - t**2), width),
        bend=safe_divide(-1.5 * t * (abs(t) < 1), width**2),
    )


class Weights(NamedTuple):
    """Weights along the gradient of the excess, which is monotone for any contract.

    The field's divergence is a trace. It is taken along a random vector of signs, one for each
    integration by parts, which keeps it unbiased and costs one derivative instead of N M.
    """

    paths: Paths
    spread: Array
    width: Array
    digital: bool
    bits: Array

    def first(self, functional: Functional, normals: Array) -> Array:
        """Samples with mean `E[payoff'(X) G]`."""
        parts, value = split(self.paths.excess(normals), self.width), functional(normals)
        if self.digital:
            return parts.slope * value + parts.step_rest * self._skorohod(functional, 0)(normals)
        # Where the underlying is all but flat no weight has a variance. The field fades out there
        # and leaves those rare paths to the pathwise derivative, which is right for a call.
        flat = _FLAT_GRADIENT * self.spread
        weight = self._skorohod(functional, 0, flat)(normals)
        missed = 1 - self._field(normals, flat)[1]
        return (parts.step + missed * parts.step_rest) * value + parts.hinge_rest * weight

    def second(self, functional: Functional, normals: Array) -> Array:
        """Samples with mean `E[payoff''(X) G]`."""
        if not self.digital:
            return self._replace(digital=True).first(functional, normals)
        parts = split(self.paths.excess(normals), self.width)
        weight = self._skorohod(self._skorohod(functional, 0), 1)(normals)
        return parts.bend * functional(normals) + parts.step_rest * weight

    def _field(self, normals: Array, flat: Array | float) -> tuple[Array, Array]:
        """The field, and the rate at which the excess grows along it."""
        unit = jnp.where(self.spread > 0, self.spread, 1.0)
        exposures = self.paths.exposures(self.paths.returns(normals))
        gradient = boomerang.factor_transpose(self.paths.blocks, exposures) / unit
        square = (gradient**2).sum(axis=(0, 1))
        bounded = jnp.maximum(square, (flat / unit) ** 2 + epsilon())
        return gradient / (bounded * unit), square / bounded

    def _skorohod(
        self, functional: Functional, order: int, flat: Array | float = 0.0
    ) -> Functional:
        probe = jnp.where((self.bits >> order) & 1, 1.0, -1.0).astype(self.spread.dtype)

        def integral(normals: Array) -> Array:
            field, change = jax.jvp(lambda x: self._field(x, flat)[0], (normals,), (probe,))
            value, growth = jax.jvp(functional, (normals,), (field,))
            return value * (field * normals - change * probe).sum(axis=(0, 1)) - growth

        return integral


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

    samples = weights.second(lambda x: exposure(x)[:, None] * exposure(x), normals)
    if paths.linear_in_spots:
        return samples
    return samples + weights.first(curvature, normals)


def covariance_gradient(weights: Weights, normals: Array) -> Array:
    """The sum over paths of the payoff's derivative in the increments, without their factor."""
    paths = weights.paths
    probe = jnp.where(weights.bits & 4, 1.0, -1.0).astype(normals.dtype)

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
