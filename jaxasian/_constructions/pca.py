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
    """Build a path from the principal components of its covariance, largest first.

    With constant volatility and correlation the covariance is a Kronecker product, and this is
    cheap. Otherwise it takes a dense eigendecomposition, which costs O((N M)^3) for `N` dates and
    `M` assets.

    Examples:
        >>> import jaxasian as ja
        >>> factor = ja.factor(ja.AsianBasket([1, 2], 100), ja.BlackScholes(100, 1.0), ja.PCA())
        >>> print(f"{(factor[:, 0] ** 2).sum():.3f}")  # The largest eigenvalue of [[1, 1], [1, 2]].
        2.618
    """

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        if problem.separable:
            return KPA().rotation(problem, blocks)
        require_dense(blocks[..., 0].size, "PCA", "use KPA or LT")
        return Rotation(_rotate, principal_axes(blocks)[1])


def _rotate(axes: Array, normals: Array) -> Array:
    return matmul(axes.astype(normals.dtype), normals)
