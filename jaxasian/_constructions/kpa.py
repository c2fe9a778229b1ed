"""The Kronecker product approximation."""

import jax.numpy as jnp
from jax import Array

from jaxasian import boomerang
from jaxasian._base import linalg
from jaxasian._base.checks import require_dense
from jaxasian._base.numerics import block_product, einsum, matmul, running_sum, safe_divide
from jaxasian._base.pytree import choice
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._problems.problem import Problem


@choice
class KPA(Construction):
    """Build a path from the principal components of a Kronecker product near its covariance.

        covariance ~ kron(R, H),    R[j, l] = min(times[j], times[l])

    `H` is the `(M, M)` matrix that fits best in the Frobenius norm. Only `R` and `H` are
    decomposed, so this is far cheaper than `PCA` when volatilities change with time. The paths
    still have the exact covariance.

    Examples:
        >>> import jaxasian as ja
        >>> factor = ja.factor(ja.AsianBasket([1, 2], 100), ja.BlackScholes(100, 1.0), ja.KPA())
        >>> print(f"{(factor[:, 0] ** 2).sum():.3f}")  # With a constant volatility it is PCA.
        2.618
    """

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        require_dense(len(blocks), "KPA", "use LT or BrownianBridge")
        return kronecker_rotation(problem, jnp.arange(len(blocks), 0, -1))


@choice
class FixingsKPA(KPA):
    """The same for the prices at the fixings alone, rather than at the end of every time step."""

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        require_dense(len(blocks), "KPA", "use LT or BrownianBridge")
        later = (problem.times[:, None] <= problem.approximation().times).sum(axis=1)
        # Between the fixings a price matters a little too, through the volatility that follows.
        return kronecker_rotation(problem, later + jnp.linspace(1, 0, len(blocks)))


def kronecker_rotation(problem: Problem, later: Array) -> Rotation:
    """Make KPA's rotation, where `later` is the weight of all dates from each date on."""
    times = problem.times
    # Date j fills 2 (N - j) - 1 blocks of a boomerang matrix, which weighs it in the fit.
    weights = (2 * jnp.arange(len(times), 0, -1) - 1) * times
    fitted = einsum("j,jab->ab", weights, running_sum(problem.increments))
    across = boomerang.cholesky(safe_divide(fitted, (weights * times).sum())[None])
    along = jnp.sqrt(jnp.diff(times, prepend=0.0))[:, None, None]
    (time_values, in_time), (asset_values, in_assets) = (
        principal_axes(along, later),
        principal_axes(across),
    )
    rank = jnp.argsort(jnp.argsort(-jnp.outer(time_values, asset_values).ravel()))
    return Rotation(_rotate, rank, in_time, in_assets)


def _rotate(rank: Array, in_time: Array, in_assets: Array, normals: Array) -> Array:
    # XLA makes the normals within this look-up, and does so five times more slowly if the paths'
    # axis is then reshaped. So each asset gets a product of its own.
    table = normals[rank.reshape(len(in_time), -1).T]
    # The zeros keep the copies from being fused, and a copy for each date spares a transposition.
    by_asset = (in_time + 0 * in_assets[:, :1, None]).astype(table.dtype)
    by_date = (in_assets + 0 * in_time[:, :1, None]).astype(table.dtype)
    return block_product(by_date, matmul(by_asset, table).swapaxes(0, 1)).reshape(normals.shape)


def principal_axes(blocks: Array, later: Array | None = None) -> tuple[Array, Array]:
    """The eigenvalues of `C C'`, largest first, and the rotation that makes `C` its PCA factor.

    The rotation holds the eigenvectors of `C' C`, so it exists even if `C` is singular. By default
    all dates weigh the same.
    """
    dates, assets, _ = blocks.shape
    later = jnp.arange(dates, 0, -1) if later is None else later
    gram = einsum("jai,lak->jilk", blocks, blocks)
    gram *= jnp.minimum(later[:, None], later)[:, None, :, None]
    values, vectors = linalg.eigh(gram.reshape(dates * assets, -1))
    # A fixed sign keeps the estimate for one key continuous in the market.
    signs = jnp.where(matmul(jnp.cos(jnp.arange(len(values))) + 2, vectors) < 0, -1, 1)
    return values, vectors * signs
