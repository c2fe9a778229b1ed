"""What the fit of a local volatility minimizes, with its Gauss-Newton Hessian.

The parameters are a table `(E, C)` with the spline of each period's log local volatility. Dupire's
equation is solved on a grid that the quotes are read off, so their number hardly matters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops, splines
from jaxasian._base.numerics import clipped, matmul
from jaxasian._base.pytree import assemble, evolve, record
from jaxasian._calibration.chain import Chain
from jaxasian._calibration.objective import Objective
from jaxasian._smiles import dupire
from jaxasian._smiles.dupire import Strikes, Surface
from jaxasian._smiles.spline_smile import SplineSmile

_CELLS = 24
"""Each expiry's spline has this many cells."""
_WIDTH = 3.0
"""70% of the cells lie within so many standard deviations of the money."""
_SIZE = _CELLS + 3
_USUAL_CURVATURE = 0.05
"""The usual second difference of the log local volatility. Penalties on this and the next three
sizes decide whatever the quotes leave open."""
_USUAL_SLOPE = 0.75
"""Its usual first difference."""
_USUAL_SLOPE_CHANGE = 0.15
"""The usual change of that first difference from one expiry to the next."""
_USUAL_LEVEL = 0.15
"""Its usual mean distance from the log implied volatility."""
_STEEPEST = 0.3
"""Time steps can follow first differences up to this size."""
_FURTHEST = 2.0
"""They can follow a log local volatility this far from the implied one at the money."""
_EXCESS_UNIT = 0.04
"""An excess over those limits is measured in this unit, or in twice it, and costs its fourth
power."""


@record
class DupireObjective(Objective):
    """A chain of one asset, with the `strikes` on which Dupire's equation is solved."""

    strikes: Strikes

    @classmethod
    def of(cls, chain: Chain, kept: Array, noise: Array) -> "DupireObjective":
        """Set up the fit of the `kept` quotes, given the variance of their `noise`."""
        chain, typical, errors, thresholds = cls.weighed(chain, kept, noise)
        strikes = Strikes.around(typical * jnp.sqrt(chain.expiries), kept * chain.k)
        return cls(chain, typical, errors, thresholds, strikes)

    def first_guess(self, kept: Array) -> Array:
        """Start from the forward volatilities at the money, with the shapes of the implied ones."""
        chain, variances, lengths = self.chain, self.typical**2, self._lengths()
        gains = jnp.diff(variances * chain.expiries, prepend=0.0)
        forward = clipped(jnp.where(lengths > 0, gains / lengths, 0), variances / 4, 4 * variances)
        places = (1 + splines.squeeze(chain.k / self._widths()[chain.period])) * _CELLS / 2
        kernel = kept[:, None] / (1 + (places[:, None] - np.arange(-1, _CELLS + 2)) ** 2 / 16) ** 4
        shapes = chain.by_expiry(kernel * jnp.log(chain.vols / self.typical[chain.period])[:, None])
        return jnp.log(forward)[:, None] / 2 + shapes / (chain.by_expiry(kernel) + 1e-12)

    def model(self, table: Array) -> SplineSmile:
        expiries, widths = self.chain.expiries, self._widths()
        return assemble(SplineSmile, expiries=expiries, widths=widths, coefficients=table)

    def misses(self, table: Array) -> tuple[Array, Surface]:
        chain = self.chain

        def variances(k: Array) -> Array:
            return self.model(table).in_each_period(k) ** 2 * self._lengths()[:, None]

        surface = Surface.of(variances, chain.expiries, self.strikes, self._widths() / _WIDTH)
        return surface.at(self.strikes, chain.period, chain.k) - chain.vols, surface

    def hessian(self, table: Array, weights: Array, surface: Surface, distance: Array) -> Array:
        """Approximate the loss's Hessian, `(E C, E C)`, on the coarser grid alone.

        A period's coefficients move the time values at its end, and later periods pass the move on.
        So the curvature of all later quotes is carried back to each end, one period at a time,
        and then meets the moves that earlier periods have sent forward.
        """
        chain, count, nodes = self.chain, len(table), self.strikes.nodes()
        stencils = dupire.differences(nodes)

        def linearize(row: tuple[Array, SplineSmile, Array]) -> tuple[Array, Array]:
            values, period, length = row

            def variances(coefficients: Array) -> Array:
                vols = evolve(period, coefficients=coefficients).in_each_period(nodes)[0]
                return vols**2 * length

            moves = jax.jacfwd(lambda x: dupire.cross(values, variances(x), stencils))
            passes = dupire.transition(variances(period.coefficients), stencils)
            return passes, moves(period.coefficients)[:, 0]

        starts = jnp.pad(surface.values[:-1], ((1, 0), (0, 0)))
        periods = jax.tree.map(lambda x: x[:, None], self.model(table))
        passes, moves = lax.map(linearize, (starts, periods, self._lengths()))

        near, shares = self.strikes.stencil(chain.k)
        weights = weights[:, None] * shares * surface.slopes[chain.period[:, None], near]
        slots = chain.period[:, None, None], near[..., None], near[:, None]
        own = jnp.zeros_like(passes).at[slots].add(weights[..., None] * weights[:, None])

        def back(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own, passes, moves = row
            return matmul(passes.T, matmul(later + own, passes)), matmul(moves.T, later + own)

        def forward(sent: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            passes, moves, pulls, index = row
            sent = matmul(passes, sent)
            both = lax.dynamic_update_slice_in_dim(sent, moves / 2, index * _SIZE, axis=1)
            sent = lax.dynamic_update_slice_in_dim(sent, moves, index * _SIZE, axis=1)
            return sent, matmul(pulls, both)

        pulls = loops.scan(back, jnp.zeros_like(own[0]), (own, passes, moves), reverse=True)[1]
        rows = passes, moves, pulls, jnp.arange(count)
        lower = loops.scan(forward, jnp.zeros((len(nodes), table.size)), rows)[1]
        lower = lower.reshape(table.size, table.size)
        return lower + lower.T + jax.hessian(self.penalty)(table).reshape(lower.shape)

    def penalty(self, table: Array) -> Array:
        heights, slopes = table - jnp.log(self.typical)[:, None], jnp.diff(table)
        parts = (
            jnp.diff(slopes) / _USUAL_CURVATURE,
            slopes / _USUAL_SLOPE,
            jnp.diff(slopes, axis=0) / _USUAL_SLOPE_CHANGE * (self._lengths()[1:, None] > 0),
            heights.mean(axis=1) / _USUAL_LEVEL,
            ((slopes - clipped(slopes, -_STEEPEST, _STEEPEST)) / _EXCESS_UNIT) ** 2,
            ((heights - clipped(heights, -_FURTHEST, _FURTHEST)) / (2 * _EXCESS_UNIT)) ** 2,
        )
        return jnp.asarray(sum((part**2).sum() for part in parts)) / 2

    def _lengths(self) -> Array:
        return jnp.diff(self.chain.expiries, prepend=0.0)

    def _widths(self) -> Array:
        return _WIDTH * self.typical * jnp.sqrt(self.chain.expiries)
