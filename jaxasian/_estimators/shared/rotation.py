"""Rotating Sobol normals into those of the steps, so that the first few matter most."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import einsum, matmul, running_sum, safe_divide
from jaxasian._constructions.construction import Rotation
from jaxasian._constructions.kpa import kronecker_rotation
from jaxasian._problems.problem import Problem

_WIDENING = 1.5
"""The first normal is drawn with this variance, so that far strikes get their share of paths."""
_FEEDBACK = 0.25
"""A price matters about this much through later volatilities. The noise hardly depends on it."""


class AverageGradient(NamedTuple):
    """How one average depends on the normals, and the drift that brings paths near its strike.

    Attributes:
        exposures: The size of its exposure to each of `S` steps.
        gradient: Its gradient in the normals, of shape `(S, D)`.
        drift: The drift of the normals for importance sampling, `(S, D)`.
    """

    exposures: Array
    gradient: Array
    drift: Array

    def joined(self) -> "AverageGradient":
        """Make one for all the averages that are stacked along a first axis."""
        signs = jnp.sign(einsum("tsd,sd->t", self.gradient, self.gradient[-1]))
        drift = self.drift[0] * (len(signs) == 1)
        return AverageGradient(
            self.exposures.sum(0), einsum("t,tsd->sd", signs, self.gradient), drift
        )


class PathRotation(NamedTuple):
    """The map from Sobol normals to those of the steps.

    Attributes:
        components: The rotation onto principal components.
        householder: The vector of a reflection that takes the first component onto the gradient of
            a trade that has the paths to itself, or None.
        drift: That trade's drift for importance sampling, or None.
    """

    components: Rotation
    householder: Array | None = None
    drift: Array | None = None

    @classmethod
    def for_any_average(cls, problem: Problem) -> "PathRotation":
        """Suit the components to all averages that end in the later half of the steps."""
        ends, times = problem.times[len(problem.times) // 2 :], problem.times[:, None]
        exposures = safe_divide(jnp.maximum(ends - times / 2, 0.0) * (times <= ends), ends**2)
        return cls(kronecker_rotation(problem, exposures.sum(axis=1)))

    @classmethod
    def for_average(cls, problem: Problem, average: AverageGradient) -> "PathRotation":
        """Suit the directions to one average."""
        shares = safe_divide(jnp.diff(problem.times, prepend=0.0), problem.times[-1])
        # Between the fixings a price matters too, through the volatility that follows.
        weights = (
            abs(jnp.diff(average.exposures, append=0.0)) + _FEEDBACK * average.exposures * shares
        )
        components = kronecker_rotation(problem, running_sum(weights, reverse=True))
        first, gradient = components(jnp.eye(average.drift.size, 1))[:, 0], average.gradient.ravel()
        gradient = safe_divide(gradient, jnp.linalg.norm(gradient))
        householder = first + jnp.where(matmul(first, gradient) < 0, -gradient, gradient)
        householder *= math.sqrt(2) / jnp.linalg.norm(householder)
        return cls(components, householder, average.drift.ravel())

    def __call__(self, normals: Array) -> tuple[Array, Array]:
        """Rotate a block of normals, and give each path's likelihood ratio."""
        first, widths = normals[0].astype(jnp.result_type(float)), np.ones(len(normals), np.float32)
        widths[0], logs = _WIDENING**0.5, (math.log(_WIDENING) - (_WIDENING - 1) * first**2) / 2
        normals = self.components(normals * widths[:, None])
        if self.householder is None or self.drift is None:
            return normals, jnp.exp(logs)
        householder, drift = vectors = jnp.stack([self.householder, self.drift]).astype(
            normals.dtype
        )
        across, along = matmul(vectors, normals)
        logs -= along - across * matmul(householder, drift) + matmul(drift, drift) / 2
        return normals - householder[:, None] * across + drift[:, None], jnp.exp(logs)
