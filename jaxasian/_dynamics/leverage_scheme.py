"""A scheme for stochastic local volatility.

Within a step the leverage `L` depends on the log price `x` alone. Lamperti's coordinate `y`, the
integral of `dx / L`, then has Heston's own noise, and a drift of `-(L + L') / 2` for each unit of
variance. So a step is Heston's in `y`, with that drift averaged over where the path may have been.
This stays sound where one step crosses a steep leverage, as when Feller's condition is broken.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import splines
from jaxasian._base.autodiff import junction, only_once
from jaxasian._base.numerics import constant, running_sum
from jaxasian._base.pytree import record
from jaxasian._dynamics import heston_scheme
from jaxasian._dynamics.heston_scheme import HestonScheme
from jaxasian._problems.scheme import LogScheme, Scheme
from jaxasian._smiles.spline_table import Splines

_PARTS = 4
"""Lamperti's coordinate is integrated over so many parts of each cell."""
_FAR = 1e4
"""One more part, to this multiple of the outermost node, lets it be inverted at every node."""


class Tabulated(NamedTuple):
    """A function for each of `M` assets, kept as a share of `hypot(x, width)` to stay bounded.

    Attributes:
        cubics: The `by_powers` of a spline in `x / hypot(x, width)`, of shape `(M, cells, 4)`.
        widths: The widths, `(M, 1)`.
    """

    cubics: Array
    widths: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate each asset's function at its row of `x`."""
        root = only_once(jnp.sqrt(x**2 + self.widths**2))
        found, share = splines.nearby(0, self.cubics, self.cubics.shape[1] / 2 * (1 + x / root))
        a, b, c, d = (found[..., i] for i in range(4))
        return only_once(root * (a + share * (b + share * (c + share * d))), root)


class Lamperti(NamedTuple):
    """The maps between the two coordinates, and the drift of `y`.

    Attributes:
        there: `y - x`, given `x`.
        back: `x - y`, given `y`.
        potential: `x - y + log(L)`, given `y`. Its slope is `L + L' - 1`.
    """

    there: Tabulated
    back: Tabulated
    potential: Tabulated

    @classmethod
    def of(cls, local: Splines, table: Splines, offsets: Splines | None = None) -> "Lamperti":
        """Tabulate the leverage whose square is `exp(local - table)`, on the cells of `local`.

        Any `offsets` are added to the log prices at which the table is read.
        """
        widths, cells = local.widths[:, None], local.coefficients.shape[1] - 3

        def log_leverage(x: Array) -> Array:
            return (local(x) - table(x if offsets is None else x + offsets(x))) / 2

        def tabulated(values: Array) -> Tabulated:
            shares = splines.coefficients(values / jnp.hypot(nodes, widths))
            return Tabulated(splines.by_powers(shares), widths)

        inner = np.linspace(2 / cells - 1, 1 - 2 / cells, _PARTS * (cells - 2) + 1)
        inner /= np.sqrt(1 - inner**2)
        x = widths * constant(np.hstack([_FAR * inner[0], inner, _FAR * inner[-1]]))
        parts = jnp.diff(x) * jnp.exp(-log_leverage((x[:, 1:] + x[:, :-1]) / 2))
        below, above = jnp.split(parts.T, 2)
        y = jnp.vstack([-running_sum(below, reverse=True), 0 * above[0], running_sum(above)]).T
        chosen = 1 + _PARTS * np.clip(np.arange(-3, cells + 2), 0, cells - 2)
        nodes = x[:, chosen]
        back = jax.vmap(jnp.interp)(nodes, y, x)
        potential = back - nodes + log_leverage(back)
        potential -= potential[:, len(chosen) // 2, None]
        return cls(*map(tabulated, (y[:, chosen] - nodes, back - nodes, potential)))

    def advance(self, x: Array, noise: Array, clock: Array) -> Array:
        """Move log prices `(M, P)`, given the integrals of `sqrt(v) dW` and of `v dt`."""
        y = x + self.there(x)
        # A Brownian bridge spends its time with the mean and the variance of this interval.
        middle, reach = junction(y + noise / 2, only_once(jnp.sqrt(noise**2 / 4 + clock / 2)))
        slope = (self.potential(middle + reach) - self.potential(middle - reach)) / (2 * reach)
        (move,) = junction(only_once(noise - clock * (1 + slope) / 2))
        return x + move + (self.back(y + move) - self.back(y))


class Row(NamedTuple):
    """What one step needs.

    Attributes:
        heston: Heston's step, whose `per_root` turns each Gaussian step into a standard normal.
        scales: The local volatility at the forward over the root of Heston's mean variance.
        local: The logarithm of the local variance over that at the forward.
        lamperti: The leverage over the `scales`.
    """

    heston: heston_scheme.Row
    scales: Array
    local: Splines
    lamperti: Lamperti


@record
class LeverageScheme(Scheme):
    """The state is that of `heston`, whose logarithms are read as those of the `smiles` are."""

    heston: HestonScheme
    smiles: LogScheme

    order: ClassVar[float] = HestonScheme.order  # type: ignore[misc]

    def start(self, moves: Array) -> tuple[Array, Array]:
        return self.heston.start(moves)

    def step(self, state: tuple[Array, Array], row: Row, noise: Array) -> tuple[Array, Array]:
        (logs, variances), scales = state, row.scales[:, None]
        later, clock = self.heston.step_and_clock((0 * logs, variances), row.heston, noise)
        noise, clock = junction(only_once(scales * (later[0] + clock / 2)), scales**2 * clock)
        return row.lamperti.advance(logs, noise, clock), later[1]

    def read(self, state: tuple[Array, Array]) -> Array:
        return self.smiles.read(state[0])
