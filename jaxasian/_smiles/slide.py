"""How a local variance changes when the spot moves and implied volatilities keep their strikes.

The surface of implied variances slides along the log moneyness, and Dupire's formula turns it back
into a local variance. Only the ratio of that to the same formula at rest is used, so that nothing
changes until the spot moves.

A surface is steepest just after today, where it could not slide without arbitrage. But a contract
sees nothing of it before its first fixing. So until then each implied variance is multiplied by the
factor that it has on that date, which leaves the law of all fixings as it should be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import at_least, at_most, clipped, epsilon, safe_divide
from jaxasian._smiles import black, europeans
from jaxasian._smiles.dupire import Strikes, Surface
from jaxasian._smiles.smile import Smile, Steps

_LARGEST_FACTOR = 20.0
"""Where the moved surface has an arbitrage, each part of Dupire's formula changes by this."""
_LOWEST_PRICE = 0.01
"""A shifted price has no Black volatility below 0, so it counts as this share of the forward."""
_DEAREST = -0.01
"""Nor has a put that is worth more than its strike. This caps the logarithm of their ratio."""


class Slide(NamedTuple):
    """The `moves` of the log spots, and the time of the `first` fixing that is still to come."""

    moves: Array
    first: Array

    def of(self, smile: Smile, steps: Steps, deviations: Array) -> "Slid":
        """Slide one asset's smile, given the deviation of its log price after each step."""
        edges, deviations = lax.stop_gradient((steps.edges, deviations))
        first = jnp.minimum((edges[1:] < self.first).sum(), len(deviations) - 1)
        # A finer grid would only magnify the rounding of float32 in the second differences.
        strikes = europeans.strikes_for(deviations[-1], deviations[first])
        surface = _Implied.of(smile, steps._replace(edges=edges), strikes, deviations)
        # Both ends of the ratio are read alike, so that it is exactly 1 at rest.
        ratios = surface.at(self.moves) / surface.at(0 * self.moves)
        ratios = ratios[jnp.maximum(jnp.arange(len(ratios)), first)]
        both = surface.variances * ratios, surface.variances
        calendar, butterfly = map(_limited_ratio, *map(surface.dupire, both))
        x, (moved, resting) = strikes.nodes(), map(surface.ranks, both)
        origins = jax.vmap(jnp.interp, (0, 0, None))(moved, resting, x)
        return Slid(strikes, jnp.log(calendar / butterfly), origins - x)


class Slid(NamedTuple):
    """Two tables with a row for each of `S` steps. Their functions take log prices `(S, K)`."""

    strikes: Strikes
    log_factors: Array
    distances: Array

    def factors(self, logs: Array) -> Array:
        """The factors on the local variances."""
        return jnp.exp(jax.vmap(self._read)(self.log_factors, logs))

    def to_origins(self, logs: Array) -> Array:
        """How far off the log prices are that were about as likely to be passed before the move."""
        return jax.vmap(self._read)(self.distances, logs)

    def _read(self, table: Array, logs: Array) -> Array:
        nodes, weights = self.strikes.stencil(logs)
        return (table[nodes] * weights).sum(axis=1)


class _Implied(NamedTuple):
    """Black's `variances` of a whole price after each step, at `strikes` of its unshifted part."""

    variances: Array
    strikes: Strikes
    shift: Array

    @classmethod
    def of(cls, smile: Smile, steps: Steps, strikes: Strikes, deviations: Array) -> "_Implied":
        def local(k: Array) -> Array:  # The floor gives every option an implied volatility.
            return europeans.usable_variances(smile, steps, k) + epsilon() * deviations[-1] ** 2

        ones, shift = jnp.ones_like(deviations), jnp.asarray(smile.displacement())
        own, k = Surface.of(local, ones, strikes, deviations).vols, strikes.nodes()
        whole = jnp.log(_prices(k, shift))
        prices = black.log_price(k, own) + jnp.log1p(-shift)
        prices = at_most(prices, at_most(whole, 0.0) + _DEAREST)
        return cls(black.implied_deviation(whole, prices, own) ** 2, strikes, shift)

    def at(self, move: Array) -> Array:
        """The variances at the strikes that have the moneyness of the nodes after a move."""
        k = jnp.log(_prices(self.strikes.nodes(), self.shift)) + move
        nodes, weights = self.strikes.stencil(black.less_offset(k, self.shift))
        return jnp.exp((jnp.log(self.variances)[:, nodes] * weights).sum(axis=-1))

    def ranks(self, variances: Array) -> Array:
        """Minus Black's `d2` halfway through each step, which rises with the strike."""
        w, k = _midway(variances), jnp.log(_prices(self.strikes.nodes(), self.shift))
        return (k + w / 2) * lax.rsqrt(w)

    def dupire(self, variances: Array) -> tuple[Array, Array]:
        """The numerator and the denominator of Dupire's formula over each step, as in Gatheral."""
        x, w = self.strikes.nodes(), _midway(variances)
        prices = _prices(x, self.shift)
        # This is the slope of the log price in the nodes' own coordinate.
        share = clipped((1 - self.shift) * jnp.exp(x) / prices, _LOWEST_PRICE, 1 / _LOWEST_PRICE)
        slope, bend = _derivatives(w, x)
        slope, bend = slope / share, (bend - slope * (1 - share)) / share**2
        density = (1 - jnp.log(prices) * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 1 / 4) / 4
        return jnp.diff(variances, axis=0, prepend=0.0), density + bend / 2


def _midway(totals: Array) -> Array:
    return totals - jnp.diff(totals, axis=0, prepend=0.0) / 2


def _prices(x: Array, shift: Array) -> Array:
    """The whole price over its forward, given the logarithm of its unshifted part."""
    return at_least(shift + (1 - shift) * jnp.exp(x), jnp.where(shift < 0, _LOWEST_PRICE, 0.0))


def _derivatives(table: Array, x: Array) -> tuple[Array, Array]:
    """The slope and the bend of the parabola through each node and its neighbours."""
    gaps = jnp.diff(x)
    chords = jnp.diff(table) / gaps
    bends = 2 * jnp.diff(chords) / (gaps[1:] + gaps[:-1])
    slopes = chords[:, :-1] + bends * gaps[:-1] / 2
    return jnp.pad(slopes, ((0, 0), (1, 1)), "edge"), jnp.pad(bends, ((0, 0), (1, 1)), "edge")


def _limited_ratio(moved: Array, resting: Array) -> Array:
    ratio = 1 + safe_divide(moved - resting, abs(resting))
    return clipped(ratio, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
