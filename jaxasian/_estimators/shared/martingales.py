"""A market's martingales on nested grids, with their derivatives along the paths.

Each asset's martingale depends on its own Brownian motions and parameters alone. So one derivative,
in a move of all volatilities together, holds the vega of every asset, and the same goes for yields.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base import linalg
from jaxasian._base.autodiff import along_each
from jaxasian._base.numerics import block_product, einsum, epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import record, static
from jaxasian._estimators.job import Family
from jaxasian._problems.simulator import Simulator
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import Shift

MOVES = "vol", "time", "rate", "dividend"
"""The fields of a shift that are differentiated in. The last two seldom move a martingale."""
_BY_ASSET = np.isin(MOVES, ["vol", "dividend"])
_LEAST_PIVOT = 0.1
"""An asset with less than this share of noise of its own makes an inverse covariance too noisy."""


def moved(shift: Shift, sizes: Array, assets: int) -> Shift:
    """Add to a shift the first few of the `MOVES`, each by its size and on all assets."""
    fields = zip(MOVES, sizes, _BY_ASSET, strict=False)
    return shift._replace(
        **{x: jnp.full(assets, size) if each else size for x, size, each in fields}
    )


class Clock(NamedTuple):
    """The fields of these names in the `Cells`, which move with the market."""

    edges: Array
    variances: Array


class Pairs(NamedTuple):
    """What each asset's Brownian motion gains as its correlation with one other rises.

    It gains that asset's row of the inverse covariance times the step, which changes no other
    covariance. If there is no usable inverse, all assets gain the same random signs instead.

    Attributes:
        whitening: The matrices that turn normals into those products, of shape `(S, M, D)`.
        sizes: The factor on each asset's gain from each other asset, `(S, M, D)`.
        regular: Whether there is an inverse.
    """

    whitening: Array
    sizes: Array
    regular: Array

    @classmethod
    def of(cls, problem: Stepped, blocks: Array) -> "Pairs":
        """Prepare the gains, given the Cholesky factors of the steps."""
        cells, identity = problem.cells, np.eye(blocks.shape[1])
        assets, deviations = cells.assets, safe_sqrt(cells.variances)
        idle = (jnp.diff(problem.grid.edges) <= 0)[:, None, None]
        regular = (
            (blocks**2 > _LEAST_PIVOT**2 * problem.increments) | (identity == 0) | idle
        ).all()
        inverses = linalg.small_inverse(jnp.where(regular & ~idle, problem.increments, identity))
        products = cells.by_step(deviations[:, None] * deviations[..., None])
        own = safe_sqrt(jnp.diagonal(products, axis1=1, axis2=2))[:, None]
        sizes = jnp.where(regular, products * (1 - np.eye(assets)), own)
        sizes = jnp.pad(sizes, ((0, 0), (0, 0), (0, len(identity) - assets)))
        return cls(matmul(inverses[:, :assets], blocks), sizes, regular)

    def noise(self, normals: Array, signs: Array) -> Array:
        """The gains for some normals and signs, of shape `(S, M, D, P)`."""
        steps = jnp.where(self.regular, block_product(self.whitening, normals), signs[:, None])
        return self.sizes[..., None] * steps[:, :, None]


class Gains(NamedTuple):
    """Martingales less their starting values, for `M` assets, one grid's `S` steps and `P` paths.

    Attributes:
        values: The gains themselves, of shape `(M, S, P)`.
        by_spot: Their first and any second derivative in the factor on each asset's own spot. It is
            empty if they are simply proportional to that.
        by_move: Their derivatives in those of the `MOVES` that matter, `(K, M, S, P)`, or None.
        by_pair: Their derivatives in their correlation with each asset, `(M, M, S, P)`, or None. If
            the covariance is singular, these are instead along one table of random signs.
    """

    values: Array
    by_spot: tuple[Array, ...] = ()
    by_move: Array | None = None
    by_pair: Array | None = None


@record
class Martingales:
    """The rule that turns normals into `Gains`.

    Attributes:
        simulator: The steps of all grids.
        blocks: The Cholesky factors of the finest steps.
        changes: The derivatives of those two in the `MOVES` that matter, or None.
        pairs: The same for the correlations.
        assets: The number of assets.
    """

    simulator: Simulator
    blocks: Array
    changes: tuple[Simulator, Array] | None
    pairs: Pairs | None
    assets: int = static()

    @classmethod
    def of(
        cls, family: Family, shift: Shift, moves: int
    ) -> tuple["Martingales", Stepped, Clock | None]:
        """Prepare the steps under a shift, and their derivatives in so many of the `MOVES`.

        The other results are the problem behind them, and any derivatives of its cells.
        """
        assets = len(family.spots)

        def build(sizes: Array) -> tuple[tuple[Simulator, Array, Clock], Stepped]:
            problem = family(moved(shift, sizes, assets))
            assert isinstance(problem, Stepped)
            simulator = problem.simulator
            clock = Clock(problem.cells.edges, problem.cells.variances)
            if not (moves and simulator.scheme.absolute is not None):  # Gamma passes no step.
                simulator = simulator.for_first_derivatives()
            return (simulator, boomerang.cholesky(problem.increments), clock), problem

        if not moves:
            (simulator, blocks, _), problem = build(jnp.zeros(0))
            return cls(simulator, blocks, None, None, assets), problem, None
        (simulator, blocks, _), (steps, factors, clock), problem = along_each(
            build, jnp.zeros(moves), jnp.eye(moves), has_aux=True
        )
        pairs = None
        if assets > 1:
            # The factor's own derivative would carry one asset's move over to the others.
            own = _own_changes(problem, blocks, clock.variances)
            factors = jnp.where(_BY_ASSET[:moves, None, None, None], own, factors)
            pairs = Pairs.of(problem, blocks)
        return cls(simulator, blocks, (steps, factors), pairs, assets), problem, clock

    def simulate(self, normals: Array, signs: Array, spot_order: int) -> list[Gains]:
        """Run each grid on normals `(S, D, P)`. The random `signs` are of shape `(S, P)`."""
        simulator, noise = self.simulator, block_product(self.blocks, normals)
        origin, ones = jnp.zeros((self.assets, noise.shape[-1])), jnp.ones((self.assets, 1))

        def gains(simulator: Simulator, noise: Array, start: Array = origin) -> Array:
            states = simulator.states(simulator.scheme.start(start), noise)
            return jax.vmap(simulator.scheme.read, out_axes=1)(states) - 1

        def with_spots(factors: Array) -> Array:
            absolute = jnp.asarray(simulator.scheme.absolute)[:, None]
            ends = 1 + gains(simulator, noise, origin + absolute * jnp.log(factors))
            return (factors ** (1 - absolute))[..., None] * ends - factors[..., None]

        def with_slope(factors: Array) -> tuple[Array, Array]:
            return jax.jvp(with_spots, (factors,), (ones,))

        found = Gains(gains(simulator, noise))
        if self.changes is not None:
            noises = jax.vmap(block_product, (0, None))(self.changes[1], normals)
            values, by_move = along_each(
                lambda x: gains(*x), (simulator, noise), (self.changes[0], noises)
            )
            found = Gains(values, by_move=by_move)
        if self.pairs is not None:
            noises = self.pairs.noise(normals, signs).swapaxes(0, 1)
            found = found._replace(
                by_pair=along_each(lambda x: gains(simulator, x), noise, noises)[1]
            )
        if simulator.scheme.absolute is not None and spot_order == 1:
            values, slopes = with_slope(ones)
            found = Gains(values, (slopes,))
        elif simulator.scheme.absolute is not None and spot_order == 2:
            found = found._replace(by_spot=jax.jvp(with_slope, (ones,), (ones,))[1])
        spans = zip(simulator.firsts, simulator.counts, strict=True)
        return [jax.tree.map(itemgetter(np.s_[..., i : i + n, :]), found) for i, n in spans]


def _own_changes(problem: Stepped, blocks: Array, variances: Array) -> Array:
    """Find how each asset's row of the factor moves as its own cells' `variances` do, `(K, ...)`.

    Mostly the row just grows. But where volatilities vary within a step, so do its correlations.
    """
    cells, assets = problem.cells, problem.cells.assets
    rates = safe_divide(variances, 2 * cells.variances)[..., None]
    wanted = jax.vmap(cells.by_step)(rates * cells.covariances)
    own = problem.increments[:, :assets, :assets]
    diagonal = jnp.diagonal(own, axis1=1, axis2=2)
    growth = safe_divide(jnp.diagonal(wanted, axis1=2, axis2=3), diagonal)[..., None]
    ridge = jnp.where(diagonal > 0, epsilon() ** 0.5 * diagonal, 1.0)[..., None] * np.eye(assets)
    whitening = matmul(linalg.small_inverse(own + ridge), blocks[:, :assets])
    rows = growth * blocks[:, :assets] + einsum("ksab,sbd->ksad", wanted - growth * own, whitening)
    return jnp.pad(rows, ((0, 0), (0, 0), (0, blocks.shape[1] - assets), (0, 0)))
