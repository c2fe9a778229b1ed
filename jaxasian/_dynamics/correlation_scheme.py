"""A scheme for assets whose correlation depends on their index.

Each step mixes standard normals so that they have the correlation of that step, and hands them to
the cubic scheme. Every asset then sees an exact Brownian motion, and so keeps its own smile. The
correlation is extrapolated from the index before and after the last step, as Adams and Bashforth
do. That makes up for holding it still within a step, which would cost an order of accuracy.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import linalg
from jaxasian._base.autodiff import allow_one_derivative, displacement, only_once
from jaxasian._base.numerics import at_least, einsum, epsilon, matmul, safe_divide, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._dynamics.cubic import Cubic
from jaxasian._problems.scheme import LogScheme, Scheme
from jaxasian._smiles.spline_table import Splines

_ROUNDED = 0.01
"""The corners of a blend are rounded over this much correlation. Malliavin weights would miss a
kink in the paths."""
_LEAST_ROOM = 0.1
"""A lift is measured against at least this distance to perfect correlation, or to none."""
_MOST_SHARE = 1 - 1e-4
"""At a share of 1 the mixed normals would have no derivative."""
RIDGE = 1e-3
"""The Gaussian path has this share of independent noise, so that its normals can be recovered."""
_LOWEST_INDEX = 1e-6
"""Shifted smiles let an index fall below 0. It counts as this share of its forward at the least."""
_ONCE = "a price under a local correlation can be differentiated only once in the base correlation"


class Blend(NamedTuple):
    """The shares of perfect correlation and of none. But for rounded corners, one of them is 0.

    correlation = (1 - perfect) ((1 - independent) base + independent identity) + perfect
    """

    perfect: Array
    independent: Array

    @classmethod
    def of(cls, lift: Array, mean: Array) -> "Blend":
        """Find the blend that raises the `mean` correlation of the base by `lift`, if any can."""
        above, below = cls.rooms(mean)
        rise, fall = _rounded(lift), _rounded(-lift)
        shares = (rise - _rounded(lift - above)) / above, (fall - _rounded(-lift - below)) / below
        return cls(*(_MOST_SHARE * x for x in shares))

    @staticmethod
    def rooms(mean: Array) -> tuple[Array, Array]:
        """The lift that leads to perfect correlation, and the fall that leads to none."""
        return at_least(1 - mean, _LEAST_ROOM), at_least(mean, _LEAST_ROOM)

    def mixed(self, base: Array, independent: Array | np.ndarray, perfect: Array | float) -> Array:
        """Blend the values that something linear in the correlation has under the three."""
        lower = base + self.independent * (independent - base)
        return lower + self.perfect * (perfect - lower)


def mean_correlation(matrices: Array, weights: Array) -> Array:
    """The mean over all pairs of assets, each weighted by the product of its two `weights`."""
    pairs = weights[..., None] * weights[..., None, :] * (1 - np.eye(weights.shape[-1]))
    return safe_divide((pairs * matrices).sum(axis=(-2, -1)), pairs.sum(axis=(-2, -1)))


class Base(NamedTuple):
    """A base correlation by its principal axes, in which every blend has a simple square root.

    Attributes:
        values: The eigenvalues, of shape `(M,)`.
        vectors: The eigenvectors, as columns.
        change: Zero, with the derivatives of the matrix, times the eigenvectors. Those themselves
            have no derivative where eigenvalues repeat, as they do if all pairs are alike.
    """

    values: Array
    vectors: Array
    change: Array

    @classmethod
    def of(cls, matrices: Array) -> "Base":
        """Decompose a stack of matrices."""
        values, vectors = linalg.eigh(lax.stop_gradient(matrices))
        change = matmul(displacement(allow_one_derivative(matrices, _ONCE)), vectors)
        return cls(at_least(values, epsilon()), vectors, change)

    def matrix(self) -> Array:
        """The correlation itself."""
        return matmul(self.vectors * self.values + self.change, self.vectors.T)

    def correlate(self, normals: Array, blend: Blend) -> Array:
        """Give independent normals `(M, P)` the correlation of each path's blend."""
        rest = 1 - blend.independent
        roots = only_once(jnp.sqrt(rest * self.values[:, None] + blend.independent))
        # What all assets gain alike is a multiple of the part that they have in common already.
        common = self.vectors.sum(axis=0)[:, None] / roots
        size, factor = (common**2).sum(axis=0), (common * normals).sum(axis=0)
        kept = jnp.sqrt(1 - blend.perfect)
        whole = jnp.sqrt(kept**2 + blend.perfect * size)
        gain = blend.perfect * factor / (kept + whole)
        inverse = (normals - common * (gain / whole)) / roots
        own = matmul(self.vectors, roots * normals) + rest / 2 * matmul(self.change, inverse)
        return kept * own + gain


class Row(NamedTuple):
    """What one step needs.

    Attributes:
        cubic: The steps of the smiles.
        table: The lift of the mean correlation, by the logarithm of the index over its forward.
        weights: Each asset's share of the index's forward.
        mean: The mean correlation of the base.
        base: The base correlation.
        whitening: The matrix that turns the Gaussian step into independent normals.
        deviations: The standard deviation of each asset's Gaussian step.
        drift: What a quanto adds to the Gaussian step, which is not to be mixed.
    """

    cubic: Cubic
    table: Splines
    weights: Array
    mean: Array
    base: Base
    whitening: Array
    deviations: Array
    drift: Array


def whitening(covariance: Array, base: Base, blend: Blend) -> Array:
    """Find the map from a Gaussian step to the normals that this `blend` turns back into it.

    Any whitening gives the right law. With this one, the directions that matter most to the
    Gaussian path are those that matter most to the prices.
    """
    scales = safe_divide(1.0, safe_sqrt(jnp.diagonal(covariance)))
    identity = np.eye(len(scales))
    inverse = linalg.inverse_cholesky(
        jnp.where(identity, 1.0, covariance * jnp.outer(scales, scales))
    )
    regular = base._replace(values=base.values + RIDGE)
    blend = blend._replace(perfect=(1 - RIDGE) * blend.perfect)
    turn = lax.stop_gradient(matmul(inverse, regular.correlate(jnp.asarray(identity), blend)))
    values, vectors = linalg.eigh(matmul(turn.T, turn))
    return einsum("ab,cb,dc,de->ae", vectors * lax.rsqrt(values), vectors, turn, inverse * scales)


class State(NamedTuple):
    """The log martingales, the index before the last step, and where any moved spots started."""

    logs: Array
    before: Array
    starts: Array | None


@record
class CorrelationScheme(Scheme):
    """The scheme of the `smiles`, on normals that are correlated anew in each step."""

    smiles: LogScheme

    order: ClassVar[float] = 2  # type: ignore[misc]
    absolute = property(lambda self: self.smiles.absolute)

    def start(self, moves: Array) -> State:
        return State(moves, 0 * moves[0], None if self.absolute is None else moves)

    def step(self, state: State, row: Row, noise: Array) -> State:
        index = self.log_index(state, row.weights)
        now, before = jnp.split(row.table(jnp.append(index, state.before)[None])[0], 2)
        blend = Blend(*map(only_once, Blend.of(only_once(now + (now - before) / 2), row.mean)))
        drift = row.drift[:, None]
        normals = row.base.correlate(matmul(row.whitening, noise - drift), blend)
        logs = row.cubic.advance(state.logs, row.deviations[:, None] * normals + drift)
        return State(logs, index, state.starts)

    def read(self, state: State) -> Array:
        return self.smiles.read(state.logs)

    def log_index(self, state: State, weights: Array) -> Array:
        """The logarithm of the index over its forward, which moves with the spots."""
        logs = state.logs if state.starts is None else state.logs - state.starts
        return jnp.log(at_least(matmul(weights, self.smiles.read(logs)), _LOWEST_INDEX))

    def for_first_derivatives(self, rows: Row) -> Row:
        return rows._replace(cubic=rows.cubic.for_first_derivatives())

    def with_drift(self, rows: Row, drift: Array) -> Row:
        return rows._replace(drift=drift)


def _rounded(x: Array) -> Array:
    """The positive part, with its corner rounded."""
    return at_least(x, 0.0) + _ROUNDED**2 / (2 * (jnp.sqrt(x**2 + _ROUNDED**2) + abs(x)))
