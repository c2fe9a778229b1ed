"""The bias of the cubic scheme that its two grids share, and so cannot show.

Both grids step over a narrow spike of local volatility alike. So an asset's European prices are
computed in two ways, neither of which draws a path: by carrying the distribution of its price
through the scheme's own steps, and by Dupire's forward equation under the smile itself.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import constant, epsilon, running_sum, safe_sqrt
from jaxasian._base.pytree import record, static
from jaxasian._dynamics.cubic import Cubic, gauss_hermite
from jaxasian._smiles import europeans
from jaxasian._smiles.dupire import Strikes
from jaxasian._smiles.mapping import map_smiles
from jaxasian._smiles.smile import Smile

_CELLS = 48
"""The cells on each side of the forward. Finer steps than usual get more."""
_NORMALS = gauss_hermite(6)
"""The points to which one step takes the probability of a node."""
_RESOLUTION = 3e-5
"""The error, in standard deviations, that these two leave in a price under a flat smile."""
_SHOWN = 0.5
"""A price samples the grids' difference at three strikes, and may see this share of its peak."""


@record
class EuropeanErrors:
    """The function that finds how far Europeans are off, beyond what the grids' difference shows.

    Attributes:
        smiles: One smile for all assets, or a tuple with one for each.
        edges: Today, and the end of each of the finer grid's `S` steps.
        forwards: The forwards at the edges, with a column for each asset.
        at_forward: The variance of each step at the forward, of shape `(S, M)`.
        schemes: The tables of the finer grid and of the coarser, which is padded to `S` steps.
        assets: The indices of the assets in view, or None for all of them.
        refinement: The factor on the usual number of steps.
    """

    smiles: Any
    edges: Array
    forwards: Array
    at_forward: Array
    schemes: Cubic
    assets: Array | None
    refinement: float = static()

    def __call__(self) -> Array:
        """The largest error over all strikes as a share of the forward, `(S / 2, M)`."""
        by_asset = jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), self.schemes)
        rows = self.forwards.T, self.at_forward.T, by_asset
        one = partial(_errors, self.edges, max(self.refinement, 1.0))
        return map_smiles(one, self.smiles, self.assets, *rows).T


def _errors(
    edges: Array,
    refinement: float,
    smile: Smile,
    forwards: Array,
    at_forward: Array,
    schemes: Cubic,
) -> Array:
    deviations = safe_sqrt(running_sum(at_forward))[1::2]
    deviation, cells = deviations[-1], round(_CELLS * refinement**0.5)
    strikes = europeans.strikes_for(deviation)
    # The level at the forward has been integrated well, and its error is reported apart.
    exact = europeans.time_values(smile, edges, forwards, at_forward, strikes, cells)[1::2]
    fine, coarse = (
        _by_scheme(
            jax.tree.map(lambda x, i=i: x[i, : len(at_forward) >> i], schemes), strikes, cells
        )
        for i in (0, 1)
    )
    correction = (fine[1::2] - coarse) / 3
    misses, shown = (abs(x).max(axis=1) for x in (fine[1::2] + correction - exact, correction))
    hidden = misses - _SHOWN * shown - _RESOLUTION * deviation / refinement**2 - 16 * epsilon()
    # The first steps are narrower than the grid can see. What goes wrong there shows later.
    hidden = jnp.maximum(jnp.nan_to_num(hidden, nan=1.0), 0.0) * (deviations > strikes.scale / 2)
    return hidden * (1 - smile.displacement())


def _by_scheme(scheme: Cubic, strikes: Strikes, cells: int) -> Array:
    """Compute the time values that a scheme gives after each of its steps, `(S, K)`.

    A step takes each node's probability to the points of a Gauss-Hermite rule. From there it is
    shared among four nodes, in a way that keeps three moments of the price. The nodes are twice as
    many as the `K` strikes.
    """
    middle, (points, chances) = 2 * cells, (jnp.asarray(constant(x)) for x in _NORMALS)
    logs = strikes.nodes(middle)
    starts, normals = jnp.repeat(logs, len(points)), jnp.tile(points, len(logs))
    # A loop of its own keeps XLA from repeating these look-ups wherever their results are used.
    ends = lax.map(lambda row: jnp.clip(row.after(starts, normals), logs[0], logs[-1]), scheme)
    firsts, shares = strikes.locate(ends, middle)[0], _lagrange(logs)
    rows = firsts, jnp.expm1(ends - logs[firsts + 1])

    def step(masses: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        first, x = row[0], row[1][:, None]
        powers = jnp.where(np.arange(4) & 1, x, 1.0) * jnp.where(np.arange(4) & 2, x * x, 1.0)
        moved = jnp.outer(masses, chances).reshape(-1, 1) * powers
        parts = (shares * jax.ops.segment_sum(moved, first, len(logs) - 3)).sum(axis=-1)
        masses = jnp.asarray(sum(jnp.pad(part, (i, 3 - i)) for i, part in enumerate(parts)))
        return masses, masses

    masses = loops.scan(step, jnp.zeros_like(logs).at[middle].set(1), rows)[1].T
    gaps = (jnp.exp(logs[:-1]) * jnp.expm1(jnp.diff(logs)))[:, None]
    puts = running_sum(running_sum(masses[:middle]) * gaps[:middle])
    calls = running_sum(running_sum(masses[:middle:-1]) * gaps[: middle - 1 : -1])[::-1]
    values = jnp.pad(jnp.vstack([puts, calls[1:]]), ((1, 1), (0, 0)))
    # This is Euler and Maclaurin's correction for the kink of the payoff at a node.
    kinks = jnp.pad(masses[1:-1] * (gaps[1:] + gaps[:-1]) / 24, ((1, 1), (0, 0)))
    return (values + kinks)[::2].T


def _lagrange(logs: Array) -> Array:
    """The four cubics through each four nodes in a row, by powers of the return from the second."""
    nodes = jnp.expm1(jnp.stack([logs[i : len(logs) - 3 + i] - logs[1:-2] for i in range(4)]))
    a, b, c = (jnp.roll(nodes, i, axis=0) for i in (1, 2, 3))
    powers = [-a * b * c, a * b + b * c + c * a, -(a + b + c), jnp.ones_like(a)]
    return jnp.stack(powers, axis=-1) / ((nodes - a) * (nodes - b) * (nodes - c))[..., None]
