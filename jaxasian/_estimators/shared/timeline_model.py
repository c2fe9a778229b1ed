"""A market's prices on a timeline, and their derivatives in the market. It knows no payoff."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian import boomerang
from jaxasian._base.autodiff import along_changes, leaf_changes
from jaxasian._base.numerics import as_floats, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record, static
from jaxasian._constructions.construction import Rotation
from jaxasian._contracts.underlyings import CashFlows
from jaxasian._estimators.errors import natural_scales
from jaxasian._estimators.greeks import AllGreeks, Vegas
from jaxasian._estimators.job import Family
from jaxasian._estimators.one_greek import OneGreek
from jaxasian._estimators.quantities import BUMP_LIMITS, Quantity
from jaxasian._estimators.simulation import Simulation
from jaxasian._estimators.singular import Singular, probe
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.stepped_paths import SteppedPaths
from jaxasian._problems.view import Shift

_FEW_PAIRS = 3
"""So few correlations cost less beside the volatilities than in a pass of their own."""
_BUMP = 1 / 10
"""For gamma, a spot moves by this share of its deviation at the first date. With twice that, the
truncation on the eve of a date can hide in the noise."""


class Stored(NamedTuple):
    """A block of paths, and its derivatives along each group of directions that moves it.

    Likelihood ratios also need the normals of their `blur`, one for each price of one grid.
    """

    paths: Array
    changes: list[Array | None]
    blur: Array | None = None


class Scales(NamedTuple):
    """What turns sums over paths into Greeks, and sizes their errors.

    Attributes:
        spots: The part of each spot that is at risk.
        directions: The unit shifts that derivatives are taken along, stacked, or None.
        rules: The weights of the grids in each extrapolation, `(E, L)`.
        growth: The factors by which an error of the price can grow in each Greek.
        per_deviation: The factors that turn the steps' errors in European prices into standard
            deviations at the fixings, or None.
        valid: 0, or NaN if the market is invalid within reach of the paths.
    """

    spots: Array
    directions: Shift | None
    rules: Array
    growth: dict[str, Array]
    per_deviation: Array | None
    valid: Array


@record
class TimelineModel:
    """The map from independent normals to the prices on some dates.

    Attributes:
        paths: That map, after the rotation.
        rotation: The construction's rotation of the normals.
        changes: For each group of directions, the derivatives of those leaves of `paths` that move.
        singular: What a singular covariance leaves out of the derivatives.
        left_out: The derivatives of that in the correlations, or None.
        bumps: The share by which each spot moves for gamma.
        counts: The number of directions in each group.
    """

    paths: Paths
    rotation: Rotation
    changes: list[dict[int, Array]]
    singular: Singular | None
    left_out: Array | None
    bumps: Array
    counts: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, quantity: Quantity, method: Simulation, family: Family, shift: Shift
    ) -> tuple["TimelineModel", Scales, Any]:
        """Prepare it under a shift. The last result is the problem's `european_errors`, if any."""

        def build(shift: Shift) -> tuple[Paths, Problem]:
            problem = family(shift)
            return bare_paths(problem), problem

        def left_out(shift: Shift) -> Array:
            blocks = boomerang.cholesky(increments := family(shift).increments)
            return increments - matmul(blocks, blocks.mT)

        paths, problem = build(shift)
        groups, singular = directions(quantity, family.origin), Singular.of(problem, paths.blocks)
        origins = [jax.tree.map(lambda x: 0 * x[0], group) for group in groups]
        changes = [
            leaf_changes(lambda x: build(x)[0], *x) for x in zip(origins, groups, strict=True)
        ]
        missing = None
        if singular is not None and groups and groups[-1].correlation is not None:
            pairs = Shift(
                correlation=groups[-1].correlation[-math.comb(len(family.origin.correlation), 2) :]
            )
            missing = leaf_changes(
                left_out, Shift(correlation=family.origin.correlation), pairs
            ).get(0)

        problem, blocks = lax.stop_gradient((problem, paths.blocks))
        like, counts = lognormal_like(problem), tuple(len(jax.tree.leaves(x)[0]) for x in groups)
        rotation = method.construction.rotation(problem, blocks)
        model = cls(paths, rotation, changes, singular, missing, _bumps(like), counts)
        stepped = isinstance(problem, Stepped)
        scales = Scales(
            spots=family.spots,
            directions=_stacked(groups),
            rules=jnp.asarray(problem.simulator.rules if isinstance(problem, Stepped) else [[1.0]]),
            growth=natural_scales(like, family),
            per_deviation=_per_deviation(problem) if isinstance(problem, Stepped) else None,
            valid=0 * problem.discount,
        )
        return model, scales, problem.european_errors if stepped else None  # type: ignore[attr-defined]

    @property
    def grids(self) -> int:
        """The number of grids of time steps, `L`."""
        return len(self.paths.simulator.counts) if isinstance(self.paths, SteppedPaths) else 1

    def simulate(self, normals: Array, *, curved: bool = False) -> Stored:
        """Do all the work on a block of normals that no move of the spots changes.

        Only paths that are `curved` can be differentiated twice.
        """
        shape = *self.paths.blocks.shape[:2], -1
        normals = self.rotation(normals).astype(self.paths.blocks.dtype).reshape(shape)

        def stored(paths: Any) -> Array:
            if not _stores_growth(paths):
                return normals
            if not curved:
                paths = evolve(paths, simulator=paths.simulator.for_first_derivatives())
            return _side_by_side(paths.growth_on_all_grids(normals))

        paths, changes = None, []
        for group, moving in zip(self.changes, self._moves_growth(), strict=True):
            paths, change = along_changes(stored, self.paths, group) if moving else (paths, None)
            changes.append(change)
        return Stored(stored(self.paths) if paths is None else paths, changes)

    def prices(self, stored: Array, moves: Array | None = None) -> Array:
        """The prices on all `L` grids, `(N, M, L P)`, once the log spots have moved, `(spots,)`."""
        return self.prices_after(stored)(moves)

    def prices_after(self, stored: Array) -> Callable[[Array | None], Array]:
        """The `prices` as a function of the moves, with the work that all moves share done once."""
        return _prices_after(self.paths, stored)

    def price_changes(self, stored: Stored) -> list[Array]:
        """The derivatives of the `prices` along the directions of each group."""
        found, leaves = [], len(jax.tree.leaves(self.paths))
        for count, group, change in zip(self.counts, self.changes, stored.changes, strict=True):
            group = group if change is None else group | {leaves: change}
            if group:
                inputs = self.paths, stored.paths
                found.append(along_changes(lambda x: _prices_after(*x)(None), inputs, group)[1])
            else:
                found.append(jnp.zeros((count, *jax.eval_shape(self.prices, stored.paths).shape)))
        return found

    def probed(self, sign: Array) -> "TimelineModel":
        """With a sign of 1 or -1, a model whose correlation directions probe what is left out."""
        assert self.left_out is not None
        noise, scale = probe(self.paths.blocks)
        # The blocks are the first leaf of any paths.
        last = {i: x * (sign == 0) for i, x in self.changes[-1].items()}
        rows = (self.counts[-1] - len(self.left_out), 0), *[(0, 0)] * 3
        last[0] = last.get(0, 0.0) + sign * scale * jnp.pad(self.left_out, rows)
        paths = evolve(self.paths, blocks=self.paths.blocks + sign * noise)
        return evolve(self, paths=paths, changes=[*self.changes[:-1], last])

    def _moves_growth(self) -> list[bool]:
        """Mark the groups that move the martingales. The first holds the rates, which do not."""
        stores, rates = _stores_growth(self.paths), len(self.counts) > 1
        return [stores and bool(x) and not (rates and i == 0) for i, x in enumerate(self.changes)]


def bare_paths(problem: Problem) -> Paths:
    """The paths of a problem on a timeline, without its cash flows."""
    paths = problem.paths(boomerang.cholesky(problem.increments))
    observations = CashFlows(None, observations=problem.underlying.observations)  # type: ignore[arg-type, union-attr]
    return evolve(paths, underlying=observations)


def directions(quantity: Quantity, origin: Shift) -> list[Shift]:
    """The unit shifts that a quantity needs beyond the spots, grouped by the arrays they move."""
    if isinstance(quantity, Vegas):
        return [_units(Shift(vol=np.zeros(quantity.shape)))]
    if isinstance(quantity, OneGreek) and quantity.field != "spot":
        return [Shift(**{quantity.field: jnp.asarray(quantity.units(origin))})]
    if not isinstance(quantity, AllGreeks):
        return []
    groups = [_units(Shift(rate=origin.rate, dividend=origin.dividend))]
    groups.append(_units(Shift(vol=origin.vol, time=origin.time)))
    if (size := len(origin.correlation)) > 1:
        first, second = (np.eye(size)[x] for x in np.triu_indices(size, 1))
        pairs = first[:, None] * second[..., None]
        groups.append(Shift(correlation=jnp.asarray(pairs + pairs.mT)))
        groups[1:] = [_stacked(groups[1:])] if len(pairs) <= _FEW_PAIRS else groups[1:]  # type: ignore[list-item]
    return groups


def _units(shift: Shift) -> Shift:
    flat, unravel = ravel_pytree(as_floats(shift))
    return jax.vmap(unravel)(jnp.eye(len(flat)))


def _stacked(groups: list[Shift]) -> Shift | None:
    """Join the groups into one stack of directions, with zeros where a field does not move."""
    counts = [len(jax.tree.leaves(group)[0]) for group in groups]
    fields: dict[str, Array] = {}
    for index, group in enumerate(groups):
        rows = sum(counts[:index]), sum(counts[index + 1 :])
        moving = {name: x for name, x in group._asdict().items() if x is not None}
        fields |= {name: jnp.pad(x, [rows] + [(0, 0)] * (x.ndim - 1)) for name, x in moving.items()}
    return Shift(**fields) if groups else None


def _stores_growth(paths: Paths) -> bool:
    """Whether to store the martingales. If a spot's move changes them, the normals are stored."""
    return isinstance(paths, SteppedPaths) and paths.scales_with_spots


def _prices_after(paths: Any, stored: Array) -> Callable[[Array | None], Array]:
    returns = None if isinstance(paths, SteppedPaths) else paths.returns(stored)

    def prices(moves: Array | None) -> Array:
        moves = None if moves is None else moves[:, None]
        each = None if moves is None else jnp.broadcast_to(moves, (len(moves), stored.shape[-1]))
        if returns is not None:
            columns = paths.prices(returns, each)
        elif _stores_growth(paths):
            columns = paths.with_forwards(stored, moves)
        else:
            growth = _side_by_side(paths.growth_on_all_grids(stored, each))
            columns = paths.with_forwards(growth, moves)
        return paths.underlying.observed(columns)

    return prices


def _side_by_side(grids: Array) -> Array:
    """Put the paths of all grids along one axis, so that a contract is evaluated on all at once."""
    return jnp.concatenate(list(grids), axis=-1)


def _bumps(like: Lognormal) -> Array:
    variances = like.variances()[..., None]
    moving = (like.spot_drivers() != 0) & (variances > 0) & like.leading_columns()[..., None]
    first = jnp.where(moving, variances, jnp.inf).min(axis=(0, 1))
    return jnp.clip(_BUMP * jnp.sqrt(first), *BUMP_LIMITS)


def _per_deviation(problem: Stepped) -> Array:
    deviations = safe_sqrt(problem.lognormal.variances()[:, : problem.cells.assets])
    table = jnp.zeros((len(problem.times) // 2, problem.cells.assets))
    return table.at[problem.steps_at_fixings()].max(safe_divide(1.0, deviations))
