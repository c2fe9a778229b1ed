"""Principal component analysis."""

from jax import Array

from jaxasian._base.checks import require_dense
from jaxasian._base.numerics import matmul
from jaxasian._base.pytree import choice
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._constructions.kpa import KPA, principal_axes
from jaxasian._problems.problem import Problem


@choice
class PCA(Construction):
    """The principal components of the covariance, largest first.

    With constant volatility and correlation the covariance is a Kronecker product and this is
    cheap. Otherwise it takes a dense eigendecomposition, O((N M)^3).
    """

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        if problem.separable:
            return KPA().rotation(problem, blocks)
        require_dense(problem.forwards.size, "PCA", "use KPA or LT")
        return Rotation(_rotate, principal_axes(blocks)[1])


def _rotate(axes: Array, normals: Array) -> Array:
    return matmul(axes.astype(normals.dtype), normals)
