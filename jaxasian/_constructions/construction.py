"""What a construction is, and the plainest one."""

import abc
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxasian._base.pytree import choice
from jaxasian._problems.problem import Problem


@jax.tree_util.register_pytree_node_class
class Rotation(Partial):
    """An orthogonal map of the normals, given as a function with its arrays bound to it.

    `Rotation(function, *arrays)(normals)` calls `function(*arrays, normals)`. The normals have one
    row for each step of each asset and one column for each path, and the result must have their
    shape and type. Binding the arrays in this way makes the map a pytree.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> swap = ja.extend.Rotation(np.matmul, np.array([[0, 1], [1, 0]]))
        >>> print(swap(np.array([[1], [2]])).ravel())
        [2 1]
    """

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split the map into its arrays and its function."""
        return (self.args, self.keywords), self.func

    @classmethod
    def tree_unflatten(cls, function: Any, arrays: Any) -> "Rotation":
        """Put the map together again."""
        return cls(function, *arrays[0], **arrays[1])


class Construction(abc.ABC):
    """A way to build paths from normals, which decides what the first few normals do.

        path = C @ Q @ normals

    `C` is the block Cholesky factor of the path's covariance, and a construction chooses the
    orthogonal matrix `Q`. No `Q` changes the price, so it is held constant under differentiation,
    which keeps derivatives finite at repeated eigenvalues. A subclass is decorated with `choice`
    and defines `rotation`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.choice
        ... class Backwards(ja.extend.Construction):
        ...     def rotation(self, problem, blocks):
        ...         return ja.extend.Rotation(jax.numpy.flipud)
        >>> print(ja.factor(ja.AsianBasket([1, 2], 100), ja.BlackScholes(100, 1.0), Backwards()))
        [[0. 1.]
         [1. 1.]]
    """

    @abc.abstractmethod
    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        """Choose `Q` for a problem whose increments have the Cholesky factors `blocks`."""


@choice
class Cholesky(Construction):
    """Build a path step by step, with one normal for each step of each asset.

    This is the block Cholesky factor itself. It is the cheapest construction, and the one that
    gains least from Sobol points.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.factor(ja.AsianBasket([1, 2], 100), ja.BlackScholes(100, 1.0), ja.Cholesky()))
        [[1. 0.]
         [1. 1.]]
    """

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        return Rotation(_unchanged)


def _unchanged(normals: Array) -> Array:
    return normals
