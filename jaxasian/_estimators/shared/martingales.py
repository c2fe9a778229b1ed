"""A market's martingales on nested grids, with their derivatives along the paths.

Each asset's martingale depends on its own Brownian motions and parameters alone. So one derivative,
in a move of all volatilities together, holds the vega of every asset, and the same goes for yields.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian import boomerang
from jaxasian._base import linalg, loops
from jaxasian._base.numerics import block_product, einsum, epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import record, static
from jaxasian._estimators.job import Family
from jaxasian._problems.grid import Cells
from jaxasian._problems.scheme import Scheme, strides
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


def along_each(function: Callable[[Any], Any], point: Any, directions: Any, **options: Any) -> Any:
    """Like `jax.jvp`, but with a derivative along each row of `directions`."""

    def derivative(direction: Any) -> Any:
        return jax.jvp(function, (point,), (direction,), **options)

    point, directions = loops.vary_alike((point, directions))
    return jax.vmap(derivative, out_axes=(None, 0, None)[: 2 + len(options)])(directions)


class Clock(NamedTuple):
    """The `edges` of `K` short cells of time, and each asset's `variances` in them, `(K, M)`."""

    edges: Array
    variances: Array


class Inputs(NamedTuple):
    """All that moves with the market. There are `rows` for each grid, finest first."""

    scheme: Scheme
    rows: list[Any]
    blocks: Array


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
    def of(cls, problem: Stepped, cells: Cells, blocks: Array) -> "Pairs":
        """Prepare the gains, given the Cholesky factors of the steps."""
        identity, assets = np.eye(blocks.shape[1]), cells.deviations.shape[1]
        idle = (jnp.diff(problem.grid.edges) <= 0)[:, None, None]
        regular = (
            (blocks**2 > _LEAST_PIVOT**2 * problem.increments) | (identity == 0) | idle
        ).all()
        inverses = linalg.small_inverse(jnp.where(regular & ~idle, problem.increments, identity))
        products = cells.by_step(cells.deviations[:, None] * cells.deviations[..., None])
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


class Setup(NamedTuple):
    """The `problem` behind some martingales, its `clock`, and any derivatives of that."""

    problem: Stepped
    cells: Cells
    clock: Clock
    clock_changes: Clock | None


@record
class Martingales:
    """The rule that turns normals into `Gains`.

    Attributes:
        inputs: The scheme and its covariances.
        changes: The derivatives of those in the `MOVES` that matter, or None.
        pairs: The same for the correlations.
        spans: The length of each of the finest steps.
        assets: The number of assets.
    """

    inputs: Inputs
    changes: Inputs | None
    pairs: Pairs | None
    spans: Array
    assets: int = static()

    @classmethod
    def of(cls, family: Family, shift: Shift, moves: int) -> tuple["Martingales", Setup]:
        """Prepare the steps under a shift, and their derivatives in so many of the `MOVES`."""
        assets, changes, clock_changes, pairs = len(family.spots), None, None, None

        def build(sizes: Array) -> tuple[tuple[Inputs, Clock], tuple[Stepped, Cells]]:
            problem = family(moved(shift, sizes, assets))
            assert isinstance(problem, Stepped) and problem.cells is not None
            scheme, cells = problem.scheme, problem.cells
            quick, counts = scheme.quick(problem.rows), len(problem.times) // strides(scheme.order)
            rows = [jax.tree.map(itemgetter(np.s_[i, :n]), quick) for i, n in enumerate(counts)]
            inputs = Inputs(scheme, rows, boomerang.cholesky(problem.increments))
            return (inputs, Clock(cells.edges, cells.deviations**2)), (problem, cells)

        if not moves:
            (inputs, clock), (problem, cells) = build(jnp.zeros(0))
        else:
            (inputs, clock), (changes, clock_changes), (problem, cells) = along_each(
                build, jnp.zeros(moves), jnp.eye(moves), has_aux=True
            )
            changes = changes._replace(rows=jax.tree.map(lambda x: x.swapaxes(0, 1), changes.rows))
        if changes is not None and assets > 1:
            # The factor's own derivative would carry one asset's move over to the others.
            assert clock_changes is not None
            own = _own_changes(problem, cells, inputs.blocks, clock_changes.variances)
            by_asset = _BY_ASSET[:moves, None, None, None]
            changes = changes._replace(blocks=jnp.where(by_asset, own, changes.blocks))
            pairs = Pairs.of(problem, cells, inputs.blocks)
        made = cls(inputs, changes, pairs, jnp.diff(problem.grid.edges), assets)
        return made, Setup(problem, cells, clock, clock_changes)

    @property
    def counts(self) -> np.ndarray:
        """The number of steps of each grid."""
        return len(self.spans) // strides(self.inputs.scheme.order)

    def on_each_grid(self, steps: Array) -> list[Array]:
        """List a table with a row for each of the finest steps, and its sums over coarser steps."""
        tables = [steps]
        for _ in self.counts[1:]:
            tables.append(tables[-1][::2] + tables[-1][1::2])
        return tables

    def simulate(self, normals: Array, signs: Array, spot_order: int) -> list[Gains]:
        """Run each grid on normals `(S, D, P)`. The random `signs` are of shape `(S, P)`."""
        noises = [block_product(self.inputs.blocks, normals)]
        if self.changes is not None:
            noises.append(jax.vmap(block_product, (0, None), 1)(self.changes.blocks, normals))
        if self.pairs is not None:
            noises.append(self.pairs.noise(normals, signs))
        grids = enumerate(zip(*map(self.on_each_grid, (self.spans, *noises)), strict=True))
        return [self._gains(i, x[0] > 0, x[1], x[2:], spot_order) for i, x in grids]

    def _gains(
        self, grid: int, lasting: Array, noise: Array, changes: tuple[Array, ...], spot_order: int
    ) -> Gains:
        scheme, rows = self.inputs.scheme, {"row": self.inputs.rows[grid], "noise": noise}
        directions = [{"noise": x} for x in changes]
        schemes: list[dict[str, Scheme]] = [{} for _ in changes]
        if self.changes is not None:
            directions[0]["row"] = self.changes.rows[grid]
            schemes[0]["scheme"] = self.changes.scheme
        origin = jnp.zeros((self.assets, noise.shape[-1]))
        if scheme.absolute is None or not spot_order:
            values, *others = _take_steps(scheme, origin, lasting, rows, schemes, directions)
            return Gains(values, (), *others)
        absolute, ones = scheme.absolute[:, None], jnp.ones((len(origin), 1))

        def moved(factors: Array) -> Array:
            start = origin + absolute * jnp.log(factors)
            ends = 1 + _take_steps(scheme, start, lasting, rows, [], [])[0]
            return (factors ** (1 - absolute))[..., None] * ends - factors[..., None]

        def with_slope(factors: Array) -> tuple[Array, Array]:
            return jax.jvp(moved, (factors,), (ones,))

        if spot_order == 1:
            values, slopes = with_slope(ones)
            return Gains(values, (slopes,))
        values, *others = _take_steps(scheme, origin, lasting, rows, schemes, directions)
        return Gains(values, jax.jvp(with_slope, (ones,), (ones,))[1], *others)


def _own_changes(problem: Stepped, cells: Cells, blocks: Array, variances: Array) -> Array:
    """Find how each asset's row of the factor moves as its own cells' `variances` do, `(K, ...)`.

    Mostly the row just grows. But where volatilities vary within a step, so do its correlations.
    """
    assets = cells.deviations.shape[1]
    rates = safe_divide(variances, 2 * cells.deviations**2)[..., None]
    wanted = jax.vmap(cells.by_step)(rates * cells.covariances)
    own = problem.increments[:, :assets, :assets]
    diagonal = jnp.diagonal(own, axis1=1, axis2=2)
    growth = safe_divide(jnp.diagonal(wanted, axis1=2, axis2=3), diagonal)[..., None]
    ridge = jnp.where(diagonal > 0, epsilon() ** 0.5 * diagonal, 1.0)[..., None] * np.eye(assets)
    whitening = matmul(linalg.small_inverse(own + ridge), blocks[:, :assets])
    rows = growth * blocks[:, :assets] + einsum("ksab,sbd->ksad", wanted - growth * own, whitening)
    return jnp.pad(rows, ((0, 0), (0, 0), (0, blocks.shape[1] - assets), (0, 0)))


def _take_steps(
    scheme: Scheme,
    moves: Array,
    lasting: Array,
    rows: Any,
    schemes: list[Any],
    directions: list[Any],
) -> list[Array]:
    """Compute the gains, and then their derivatives along each group of `directions`.

    A group names only what it changes: perhaps the scheme, and some of the `rows`. What it leaves
    out then costs nothing.
    """

    def with_groups(function: Callable[..., Any], point: Any, groups: list[Any]) -> list[Any]:
        def derivatives(group: Any) -> Any:
            start = {name: point[name] for name in group}
            return along_each(lambda moved: function(**point | moved), start, group)[1]

        return [function(**point), *map(derivatives, groups)]

    def start(scheme: Scheme, noise: Array) -> Any:
        return scheme.start(moves)

    def step(states: list[Any], inputs: Any) -> tuple[list[Any], list[Any]]:
        def advance(scheme: Scheme, state: Any, row: Any, noise: Array) -> Any:
            return jax.tree.map(
                partial(jnp.where, inputs[0]), scheme.step(state, row, noise), state
            )

        groups = [
            a | b | {"state": c} for a, b, c in zip(schemes, inputs[2], states[1:], strict=True)
        ]
        point = inputs[1] | {"scheme": scheme, "state": states[0]}
        return with_groups(advance, point, groups), states

    def read(scheme: Scheme, state: Any) -> Array:
        return jax.vmap(scheme.read, out_axes=1)(state) - 1

    groups = [x | {"noise": y["noise"][0]} for x, y in zip(schemes, directions, strict=True)]
    first = with_groups(start, {"scheme": scheme, "noise": rows["noise"][0]}, groups)
    # A loop that put out its new states would compute them twice.
    last, earlier = loops.scan(step, first, (lasting, rows, directions))
    states = jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), earlier, last)
    moving = jax.tree.map(lambda x: x.swapaxes(0, 1), states[1:])
    groups = [x | {"state": y} for x, y in zip(schemes, moving, strict=True)]
    return with_groups(read, {"scheme": scheme, "state": states[0]}, groups)
