"""What the fit of a smile minimizes, with its gradient and a Gauss-Newton Hessian.

The parameters are a table `(E, C)` with the spline of each period's log local volatility. Dupire's
equation is solved on a grid that the quotes are read off, so their number hardly matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops, splines
from jaxasian._base.numerics import matmul
from jaxasian._base.pytree import assemble, evolve
from jaxasian._calibration.chain import Chain
from jaxasian._smiles import dupire
from jaxasian._smiles.dupire import Strikes, Surface
from jaxasian._smiles.spline_smile import SplineSmile

_CELLS, _WIDTH = 24, 3.0
"""Each expiry's spline has this many cells, and 70% of them lie within so many deviations."""
_SIZE = _CELLS + 3
_EXACT = 1.5e-4
"""The standard error in volatility of a quote with no noise, which is about its last digit."""
_PLAIN_NOISE = 4e-3
"""Noise counts in full from this size on. Far below it, it may be a real feature, and is fitted."""
_BEND, _SLOPE, _TURN, _LEVEL = 0.05, 0.75, 0.15, 0.15
"""The usual sizes of the log local volatility's second and first differences, of the change in the
first from one expiry to the next, and of its mean distance from the implied volatility. They decide
whatever the quotes leave open."""
_STEEPEST, _FURTHEST, _GIVE = 0.3, 2.0, 0.04
"""Time steps can follow first differences up to the first size, and a log local volatility up to
the second from the implied one at the money. An excess is measured in the third, or in twice that,
and costs its fourth power."""
_PULL, _LEAST_PULL = 0.1, 4.0
"""A quote pulls no harder once it is missed by the first share of its volatility, times its vega
over that at the money, plus the second number of standard errors. So a cheap option cannot bend the
smile, and those near the money are fitted by least squares."""


class Objective(NamedTuple):
    """A chain, with what stays fixed while it is fitted.

    Attributes:
        chain: The quotes.
        typical: Each expiry's implied volatility near the money.
        errors: Each quote's standard error.
        knees: The miss beyond which each quote's loss is linear rather than quadratic.
        strikes: The grid of Dupire's equation.
    """

    chain: Chain
    typical: Array
    errors: Array
    knees: Array
    strikes: Strikes

    @classmethod
    def of(cls, chain: Chain, kept: Array, noise: Array) -> "Objective":
        """Set up the fit of the `kept` quotes, given the variance of their `noise`."""
        typical = chain.typical_vols(kept)
        noise *= noise / (noise + _PLAIN_NOISE**2)
        errors = jnp.sqrt(noise + _EXACT**2 / jnp.where(kept, chain.weights, 1.0))
        knees = _PULL * chain.vols * jnp.exp(-(chain.distances() ** 2) / 2) + _LEAST_PULL * errors
        strikes = Strikes.around(typical * jnp.sqrt(chain.expiries), kept * chain.k)
        return cls(chain, typical, errors, knees, strikes)

    def first_guess(self, kept: Array) -> Array:
        """Start from the forward volatilities at the money, with the shapes of the implied ones."""
        chain, variances, lengths = self.chain, self.typical**2, self._lengths()
        gains = jnp.diff(variances * chain.expiries, prepend=0.0)
        forward = jnp.clip(jnp.where(lengths > 0, gains / lengths, 0), variances / 4, 4 * variances)
        places = (1 + splines.squeeze(chain.k / self._widths()[chain.period])) * _CELLS / 2
        kernel = kept[:, None] / (1 + (places[:, None] - np.arange(-1, _CELLS + 2)) ** 2 / 16) ** 4
        shapes = chain.by_expiry(kernel * jnp.log(chain.vols / self.typical[chain.period])[:, None])
        return jnp.log(forward)[:, None] / 2 + shapes / (chain.by_expiry(kernel) + 1e-12)

    def smile(self, table: Array) -> SplineSmile:
        """The smile with these coefficients."""
        expiries, widths = self.chain.expiries, self._widths()
        return assemble(SplineSmile, expiries=expiries, widths=widths, coefficients=table)

    def misses(self, table: Array) -> tuple[Array, Surface]:
        """The model's implied volatility less each quote, and the surface that it is read off."""
        chain = self.chain

        def variances(k: Array) -> Array:
            return self.smile(table).in_each_period(k) ** 2 * self._lengths()[:, None]

        surface = Surface.of(variances, chain.expiries, self.strikes, self._widths() / _WIDTH)
        return surface.at(self.strikes, chain.period, chain.k) - chain.vols, surface

    def loss(self, table: Array, kept: Array) -> tuple[Array, tuple[Array, Surface]]:
        """The quotes' pseudo-Huber loss plus the penalties, and the results of `misses`."""
        misses, surface = self.misses(table)
        losses = (misses / self.errors) ** 2 / (1 + self._excess(misses))
        return jnp.where(kept, losses, 0.0).sum() + self._penalty(table), (misses, surface)

    def hessian(self, table: Array, kept: Array, misses: Array, surface: Surface) -> Array:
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
        periods = jax.tree.map(lambda x: x[:, None], self.smile(table))
        passes, moves = lax.map(linearize, (starts, periods, self._lengths()))

        near, weights = self.strikes.stencil(chain.k)
        weights *= surface.slopes[chain.period[:, None], near]
        weights *= (kept / self.errors / self._excess(misses))[:, None]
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
        return lower + lower.T + jax.hessian(self._penalty)(table).reshape(lower.shape)

    def _penalty(self, table: Array) -> Array:
        heights, slopes = table - jnp.log(self.typical)[:, None], jnp.diff(table)
        parts = (
            jnp.diff(slopes) / _BEND,
            slopes / _SLOPE,
            jnp.diff(slopes, axis=0) / _TURN * (self._lengths()[1:, None] > 0),
            heights.mean(axis=1) / _LEVEL,
            ((slopes - jnp.clip(slopes, -_STEEPEST, _STEEPEST)) / _GIVE) ** 2,
            ((heights - jnp.clip(heights, -_FURTHEST, _FURTHEST)) / (2 * _GIVE)) ** 2,
        )
        return jnp.asarray(sum((part**2).sum() for part in parts)) / 2

    def _excess(self, misses: Array) -> Array:
        return jnp.sqrt(1 + (misses / self.knees) ** 2)

    def _lengths(self) -> Array:
        return jnp.diff(self.chain.expiries, prepend=0.0)

    def _widths(self) -> Array:
        return _WIDTH * self.typical * jnp.sqrt(self.chain.expiries)
