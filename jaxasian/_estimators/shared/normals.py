"""Turning Sobol normals into those of the steps, so that the first few matter most."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import matmul, running_sum, safe_divide
from jaxasian._constructions.construction import Rotation
from jaxasian._constructions.kpa import kronecker_rotation
from jaxasian._problems.problem import Problem

_WIDENING = 1.5
"""The first normal is drawn with this variance, so that far strikes get their share of paths."""
_FEEDBACK = 0.25
"""A price matters about this much through later volatilities. The noise hardly depends on it."""


class Focus(NamedTuple):
    """What matters to one average.

    Attributes:
        exposures: The size of its exposure to each of `S` steps.
        steepest: Its gradient in the normals, of shape `(S, D)`.
        tilt: The move of the normals that brings paths nearer to its strike.
    """

    exposures: Array
    steepest: Array
    tilt: Array


class Turn(NamedTuple):
    """Principal components and, for an average that has the paths to itself, two `vectors`.

    The first reflects the first component onto that average's gradient, and the second is its tilt.
    """

    rotation: Rotation
    vectors: Array | None

    @classmethod
    def of(cls, problem: Problem, focus: Focus | None) -> "Turn":
        """Suit the directions to one average, or to those of every length that share a grid."""
        if focus is None:
            ends = problem.times[len(problem.times) // 2 :]
            tails = safe_divide(
                jnp.maximum(ends - problem.times[:, None] / 2, 0.0)
                * (problem.times[:, None] <= ends),
                ends**2,
            )
            return cls(kronecker_rotation(problem, tails.sum(axis=1)), None)
        changes = abs(jnp.diff(focus.exposures, append=0.0))
        # Between the fixings a price matters too, through the volatility that follows.
        changes += (
            _FEEDBACK
            * focus.exposures
            * safe_divide(jnp.diff(problem.times, prepend=0.0), problem.times[-1])
        )
        rotation = kronecker_rotation(problem, running_sum(changes, reverse=True))
        first, steepest = rotation(jnp.eye(focus.tilt.size, 1))[:, 0], focus.steepest.ravel()
        steepest = safe_divide(steepest, jnp.linalg.norm(steepest))
        mirror = first + jnp.where(matmul(first, steepest) < 0, -steepest, steepest)
        mirror *= math.sqrt(2) / jnp.linalg.norm(mirror)
        return cls(rotation, jnp.stack([mirror, focus.tilt.ravel()]))

    def __call__(self, normals: Array) -> tuple[Array, Array]:
        """Turn a block of normals, and give each path's likelihood ratio."""
        first, widths = normals[0].astype(jnp.result_type(float)), np.ones(len(normals), np.float32)
        widths[0], logs = _WIDENING**0.5, (math.log(_WIDENING) - (_WIDENING - 1) * first**2) / 2
        normals = self.rotation(normals * widths[:, None])
        if self.vectors is None:
            return normals, jnp.exp(logs)
        mirror, tilt = vectors = self.vectors.astype(normals.dtype)
        across, along = matmul(vectors, normals)
        logs -= along - across * matmul(mirror, tilt) + matmul(tilt, tilt) / 2
        return normals - mirror[:, None] * across + tilt[:, None], jnp.exp(logs)
