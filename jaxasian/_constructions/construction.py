"""What a construction is, and the plainest one."""

import abc

from jax import Array
from jax.tree_util import Partial

from jaxasian._base.pytree import choice
from jaxasian._problems.problem import Problem

Rotation = Partial
"""An orthogonal map of the columns of an `(N * M, paths)` table, which keeps the table's type.

It is a function with its arrays bound by `Partial`, and so a pytree.
"""


class Construction(abc.ABC):
    """A factor of the covariance, written as the block Cholesky factor times a rotation.

    No rotation changes the price, so it is held constant under differentiation. That keeps
    derivatives finite at repeated eigenvalues.
    """

    @abc.abstractmethod
    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        """The rotation, for a problem whose Cholesky factor has these `blocks`."""


@choice
class Cholesky(Construction):
    """The block Cholesky factor itself: one normal for each step of each asset."""

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        return Rotation(_unchanged)


def _unchanged(normals: Array) -> Array:
    return normals
