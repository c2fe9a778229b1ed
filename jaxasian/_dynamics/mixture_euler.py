"""Euler's scheme for the multivariate mixture dynamics, in which all prices set each volatility."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import linalg, loops
from jaxasian._base.numerics import einsum, matmul, posterior, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._problems.view import Shift


@record
class MixtureEuler:
    """What each of `S` steps needs of `C` scenarios on `M` assets.

    A step is lognormal, with the scenarios' covariances weighted by their probabilities given the
    prices at its start. That has weak order 1, so three grids are extrapolated.

    Attributes:
        chances: The scenarios' probabilities today, of shape `(S, C)`.
        means: Each scenario's mean of the log prices at the start of the step, `(S, C, M)`.
        precisions: The inverse Cholesky factors of their covariances there, `(S, C, M, M)`.
        covariances: Each scenario's covariance over the step, `(S, C, M, M)`.
        whitening: The matrix that turns the Gaussian step into standard normals, `(S, M, M)`.
        widening: What a shift of the volatilities adds to each deviation, `(S, M)`, or None.
        turning: The shift of the correlations, `(S, M, M)`, or None.
    """

    chances: Array
    means: Array
    precisions: Array
    covariances: Array
    whitening: Array
    widening: Array | None
    turning: Array | None

    order: ClassVar[int] = 1

    @classmethod
    def of(cls, chances: Array, covariances: Array, edges: Array, shift: Shift) -> "MixtureEuler":
        """Prepare the steps between `edges`, which are driven by the scenarios' mean covariance."""
        steps, assets = len(covariances), covariances.shape[-1]
        before = running_sum(jnp.concatenate([0 * covariances[:1], covariances[:-1]]))
        widening = turning = None
        if shift.vol is not None:
            widening = shift.vol * safe_sqrt(jnp.diff(edges))[:, None]
        if shift.correlation is not None:
            pairs = (shift.correlation + shift.correlation.T) / 2 * (1 - np.eye(assets))
            turning = jnp.broadcast_to(pairs, (steps, assets, assets))
        return cls(
            chances=jnp.broadcast_to(chances, (steps, len(chances))),
            means=-_diagonal(before) / 2,
            precisions=_inverse_factors(before),
            covariances=covariances,
            whitening=_inverse_factors(einsum("c,scab->sab", chances, covariances)),
            widening=widening,
            turning=turning,
        )

    def for_first_derivatives(self) -> "MixtureEuler":
        """These steps have no quicker form."""
        return self

    def advance(self, logs: Array, step: Array) -> Array:
        """Move log prices by one Gaussian step, both `(M, P)`. This is called on a single row."""
        distances = einsum("cab,cbp->cap", self.precisions, logs - self.means[..., None])
        volumes = jnp.log(_diagonal(self.precisions)).sum(axis=1, keepdims=True)
        weights = posterior(self.chances[:, None], volumes - (distances**2).sum(axis=1) / 2)
        covariance = einsum("cab,cp->abp", self.covariances, weights)
        diagonal = np.arange(len(logs))
        if self.turning is not None:
            deviations = safe_sqrt(covariance[diagonal, diagonal])
            covariance += self.turning[..., None] * deviations * deviations[:, None]
        if self.widening is not None:
            deviations = safe_sqrt(covariance[diagonal, diagonal])
            factors = 1 + safe_divide(self.widening[:, None], deviations)
            covariance *= factors * factors[:, None]

        def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
            column = safe_divide(rest[k], safe_sqrt(rest[k, k]))
            return rest - column * column[:, None], column

        columns = loops.scan(eliminate, covariance, diagonal)[1]
        moves = (columns * matmul(self.whitening, step)[:, None]).sum(axis=0)
        return logs + moves - covariance[diagonal, diagonal] / 2


def _diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def _inverse_factors(covariances: Array) -> Array:
    """Invert the Cholesky factors. Where no time has passed, the identity stands in."""
    empty = covariances[..., :1, :1] <= 0
    return linalg.inverse_cholesky(jnp.where(empty, np.eye(covariances.shape[-1]), covariances))
