"""Smoothing a chain's quotes with no model of prices, to learn how noisy they are.

The log volatility is a spline in the inverse hyperbolic sine of the distance from the money: a
shape that all expiries share, plus a departure of its own. Both have Gaussian priors on their
roughness. The sizes of the noise and of the roughness are those that make the quotes most likely,
and are found by MacKay's iteration.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import linalg, splines
from jaxasian._base.numerics import at_least, clipped, constant, einsum, matmul
from jaxasian._calibration.chain import Chain

_CELLS = 36
"""The spline has so many cells, which reach 45 standard deviations either side."""
_CELL_WIDTH = 0.25
"""The width of each, in the spline's own coordinate."""
_LEAST_NOISE = 0.004
"""No volatility is trusted to less than this share of itself, which float32 needs."""
_USUAL_ROUGHNESS = np.array([0.03, 0.003]) ** 2
"""The mean square third differences of an index's shape and departures. They count as one datum."""
_AMPLE_ROUGHNESS = np.array([0.1, 0.01]) ** 2
"""Those that the steepest clean smiles have."""
_BORROWED = 1.0
"""In the noise of an expiry, the average of all expiries counts this much beside its own misses."""
_SCEPTICISM = 2.0
"""So many degrees of freedom are held against any noise, so that a few quotes are believed."""
_SPREAD_SHARE = 0.25
"""A mid's standard error as a share of the spread, so that the bid and the ask are two away."""


@functools.cache
def _modes() -> tuple[np.ndarray, np.ndarray]:
    """Find the splines that make the prior diagonal, which keeps float32 accurate.

    The prior has a broad part, which every smile meets with ease and in which each mode has size 1.
    It holds the level best near the money, where the typical volatility has been taken out.
    The rest is on third differences, and is tighter in the wings, where smiles are nearly straight.
    The results are the four coefficients of each mode in each cell, and each mode's roughness.
    """
    identity, places = np.eye(_CELLS + 3), _CELL_WIDTH * (np.arange(_CELLS) - (_CELLS - 1) / 2)
    first, second, third = (np.diff(identity, n, axis=0) for n in (1, 2, 3))
    levels = np.diag(0.1 + 0.6 * np.exp(-(np.pad(places, (1, 2), "edge") ** 2)))
    broad = np.vstack([levels, first, second / 0.25])
    unit = np.linalg.inv(np.linalg.cholesky(broad.T @ broad)).T
    _, sizes, turn = np.linalg.svd((1 + (places[:, None] / 1.5) ** 2) * third @ unit)
    return (unit @ turn.T)[np.arange(_CELLS)[:, None] + np.arange(4)], np.pad(sizes**2, (0, 3))


class Variances(NamedTuple):
    """What the iteration learns.

    Attributes:
        noise: The variance of each expiry's log volatilities, `(E, 4)`. One part is the same at
            all strikes, and one grows as vega falls, like that of a rounded price. The first two
            columns are the expiry's own, and the other two are common to the chain.
        roughness: The variance of the third differences of the shape and of the departures.
    """

    noise: Array
    roughness: Array


class Smooth(NamedTuple):
    """The splines at each quote, in log volatility.

    Attributes:
        misses: The quote less the spline.
        doubts: The variance of the spline.
        noise: The variance of the quote.
        leverages: The share of the spline that the quote itself decides.
        centres: The log volatility at the money and its variance, for each expiry, `(2, E)`.
    """

    misses: Array
    doubts: Array
    noise: Array
    leverages: Array
    centres: Array

    def surprises(self, least: float) -> Array:
        """How many standard errors, of at least `least`, each quote is from what the others say."""
        rest = at_least(1 - self.leverages, 1e-3)  # Less than this is rounding.
        return abs(self.misses) / rest / jnp.sqrt(self.noise + self.doubts / rest + least**2)


class Smoother(NamedTuple):
    """A chain in the splines' coordinates.

    Attributes:
        chain: The quotes.
        levels: Each expiry's typical log volatility, which its spline is added to.
        cell: The cell of each quote.
        basis: The weights of that cell's four coefficients, `(Q, 4)`.
        shapes: The factors on the two parts of each quote's noise, `(Q, 2)`.
    """

    chain: Chain
    levels: Array
    cell: Array
    basis: Array
    shapes: Array

    @classmethod
    def of(cls, chain: Chain, kept: Array) -> "Smoother":
        """Measure distances from the money by the `kept` quotes."""
        typical = chain.typical_vols(kept)
        distances = chain.k / (typical[chain.period] * chain.roots())
        place = clipped(_CELLS / 2 + jnp.arcsinh(distances) / _CELL_WIDTH, 0, _CELLS)
        cell, share = splines.locate(place, _CELLS)
        far = jnp.where(kept, chain.distances(), 0.0) ** 2
        shapes = jnp.stack([jnp.ones_like(far), (far / 4) ** 2], axis=1)
        shapes /= jnp.where(kept, chain.weights, 1.0)[:, None]
        return cls(chain, jnp.log(typical), cell, jnp.stack(splines.weights(share), 1), shapes)

    def start(self, noise: float) -> Variances:
        """Start from so much noise, as a share of the volatility."""
        return Variances(
            jnp.full((len(self.levels), 4), noise**2 / 2), jnp.asarray(constant(_USUAL_ROUGHNESS))
        )

    def step(self, variances: Variances, trust: Array) -> tuple[Variances, Smooth]:
        """Smooth the quotes with these extra weights, and improve the variances."""
        chain, count, windows = self.chain, len(self.levels), constant(_modes()[0])
        parts = variances.noise[chain.period] * jnp.tile(self.shapes, 2)
        noise = parts.sum(axis=1) + self._from_spreads() + _LEAST_NOISE**2
        weights, logs = trust / noise, jnp.log(chain.vols) - self.levels[chain.period]

        slot, columns = chain.period * _CELLS + self.cell, jnp.hstack([self.basis, logs[:, None]])
        products = (weights[:, None] * self.basis)[..., None] * columns[:, None]
        sums = jax.ops.segment_sum(products, slot, count * _CELLS).reshape(count, _CELLS, 4, 5)
        sums = einsum("cia,ecij->ecaj", windows, sums)
        evidence = einsum("ecaj,cjb->eab", sums[..., :4], windows), sums[..., 4].sum(axis=1)
        means, covariances, roughness = _posterior(*evidence, variances.roughness)

        local = einsum("cia,eab,cjb->ecij", windows, covariances, windows).reshape(-1, 4, 4)[slot]
        doubts = (local * self.basis[:, None] * self.basis[..., None]).sum(axis=(1, 2))
        fitted = einsum("cia,ea->eci", windows, means).reshape(-1, 4)[slot]
        misses, leverages = logs - (fitted * self.basis).sum(axis=1), weights * doubts

        # Each variance grows by the ratio of the squares that it met to those that it expected.
        squares = jnp.stack([weights * misses**2, (trust > 0) * at_least(1 - leverages, 0.0)])
        sums = jax.vmap(chain.by_expiry)((squares / noise)[..., None] * parts)
        met, expected = jnp.where(np.arange(4) < 2, sums, sums.sum(axis=1, keepdims=True))
        growth = clipped(met / (expected + _SCEPTICISM), 0.1, 10.0)
        middle = windows[_CELLS // 2, 1]
        doubt = einsum("a,eab,b->e", middle, covariances, middle)
        centres = jnp.stack([self.levels + matmul(means, middle), doubt])
        smooth = Smooth(misses, doubts, noise, leverages, centres)
        return Variances(variances.noise * growth, roughness), smooth

    def noise(self, kept: Array) -> Array:
        """Estimate the variance of each `kept` log volatility from the misses around it.

        The iteration's result can turn sharply as a quote moves, which would spoil the vegas. So
        this smooths once with fixed variances, and is no more than a mean of squares.
        """
        chain, count = self.chain, len(self.levels)
        fixed = self.start(_LEAST_NOISE)._replace(roughness=jnp.asarray(constant(_AMPLE_ROUGHNESS)))
        misses, _, noise, leverages, _ = self.step(fixed, kept * 1.0)[1]
        # A smoother takes a little more than its leverage out of the expected square of a miss.
        terms = kept * jnp.stack([misses**2 / noise, at_least(1 - leverages, 1e-3) ** 1.5])
        slots = chain.period[:, None], self.cell[:, None] + np.arange(4)
        sums = jnp.zeros((2, count, _CELLS + 3)).at[:, *slots].add(terms[..., None] * self.basis)
        places = _CELL_WIDTH * np.arange(_CELLS + 3)
        sums = matmul(sums, constant(1 / (1 + (places - places[:, None]) ** 4)))
        sums += _BORROWED * sums.sum(axis=1, keepdims=True) / (chain.by_expiry(kept * 1) > 0).sum()
        ratios = ((sums[0] / (sums[1] + 1))[slots] * self.basis).sum(axis=1)
        return self._from_spreads() + ratios * (noise - self._from_spreads())

    def _from_spreads(self) -> Array:
        return (_SPREAD_SHARE * self.chain.spreads / self.chain.vols) ** 2


def _posterior(precisions: Array, pulls: Array, roughness: Array) -> tuple[Array, Array, Array]:
    """Solve for each expiry's spline, given the normal equations of its quotes alone.

    The results are the splines' means and covariances, and a better estimate of the `roughness`.
    """
    sizes = constant(_modes()[1])
    shared, own = priors = 1 + sizes / roughness[:, None]
    covariances = linalg.small_inverse(precisions + jnp.diag(own))  # These hold for a given shape.
    means, follow = einsum("eab,eb->ea", covariances, pulls), matmul(covariances, precisions)
    felt = own[:, None] * follow.sum(axis=0)
    doubt = linalg.small_inverse(jnp.diag(shared) + jnp.triu(felt) + jnp.triu(felt, 1).T)
    shape = matmul(doubt, own * means.sum(axis=0))

    departures, keep = means - matmul(follow, shape), covariances * own
    left = jnp.diagonal(covariances, axis1=1, axis2=2) + (matmul(follow, doubt) * follow).sum(
        axis=2
    )
    bends = matmul(jnp.stack([shape**2, (departures**2).sum(axis=0)]), sizes)
    learnt = jnp.stack([1 - shared * jnp.diagonal(doubt), (1 - own * left).sum(axis=0)])
    freedom = at_least((learnt * (1 - 1 / priors)).sum(axis=1), 0.0)
    return (
        shape + departures,
        covariances + matmul(matmul(keep, doubt), keep.mT),
        (bends + constant(_USUAL_ROUGHNESS)) / (freedom + 1),
    )
