"""What the fit of any model to implied volatilities minimizes."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasian._base.pytree import record
from jaxasian._calibration.chain import Chain

EXACT = 1.5e-4
"""The standard error in volatility of a quote with no noise, which is about its last digit."""
_PLAIN_NOISE = 4e-3
"""Noise counts in full from this size on. Far below it, it may be a real feature, and is fitted."""
_THRESHOLD_SHARE = 0.1
"""The robust loss turns linear at this share of a quote's volatility, times its vega over that at
the money. So a cheap option cannot bend the smile, and those near the money get least squares."""
_THRESHOLD_ERRORS = 4.0
"""So many standard errors are added to that threshold."""
_OUT_OF_REACH = 2.0
"""A quote is an outlier if its residual exceeds this multiple of the robust loss's threshold."""
_VISIBLE = 0.01
"""It must exceed that by this share of its volatility."""


@record
class Objective(abc.ABC):
    """A chain, with what stays fixed while a table of a model's parameters is fitted to it.

    Attributes:
        chain: The quotes.
        typical: Each expiry's implied volatility near the money.
        errors: Each quote's standard error.
        thresholds: The miss beyond which each quote's loss is linear rather than quadratic.
    """

    chain: Chain
    typical: Array
    errors: Array
    thresholds: Array

    @staticmethod
    def weighed(chain: Chain, kept: Array, noise: Array) -> tuple[Chain, Array, Array, Array]:
        """These fields for the `kept` quotes, given the variance of their `noise`."""
        noise *= noise / (noise + _PLAIN_NOISE**2)
        errors = jnp.sqrt(noise + EXACT**2 / jnp.where(kept, chain.weights, 1.0))
        thresholds = (
            _THRESHOLD_SHARE * chain.vols * jnp.exp(-(chain.distances() ** 2) / 2)
            + _THRESHOLD_ERRORS * errors
        )
        return chain, chain.typical_vols(kept), errors, thresholds

    @abc.abstractmethod
    def first_guess(self, kept: Array) -> Array:
        """The table to start from. A change of 1 in any entry should be a large one."""

    @abc.abstractmethod
    def model(self, table: Array) -> Any:
        """The model with these parameters."""

    @abc.abstractmethod
    def misses(self, table: Array) -> tuple[Array, Any]:
        """The model's implied volatility less each quote, and any work that `hessian` can reuse."""

    @abc.abstractmethod
    def penalty(self, table: Array) -> Array:
        """What decides whatever the quotes leave open."""

    @abc.abstractmethod
    def hessian(self, table: Array, weights: Array, work: Any, distance: Array) -> Array:
        """Approximate the Hessian of the penalty plus half the squares of `weights * misses`.

        The minimum is thought to be at about this `distance`, in standard errors.
        """

    def loss(self, table: Array, kept: Array) -> tuple[Array, tuple[Array, Any]]:
        """The quotes' pseudo-Huber loss plus the penalty, and the results of `misses`."""
        misses, work = self.misses(table)
        losses = (misses / self.errors) ** 2 / (1 + self._excess(misses))
        return jnp.where(kept, losses, 0.0).sum() + self.penalty(table), (misses, work)

    def weights(self, kept: Array, misses: Array) -> Array:
        """The weights with which least squares are like the loss near these misses."""
        return kept / self.errors / self._excess(misses)

    def out_of_reach(self, misses: Array, kept: Array) -> Array:
        """Mark the quotes that should be given up, if these are the misses of the best fit."""
        return abs(misses) > _OUT_OF_REACH * self.thresholds + _VISIBLE * self.chain.vols

    def _excess(self, misses: Array) -> Array:
        return jnp.sqrt(1 + (misses / self.thresholds) ** 2)
