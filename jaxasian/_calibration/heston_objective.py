"""What the fit of Heston's parameters minimizes.

The table holds the logarithms of `v0`, `kappa`, `theta` and `xi`, and `arctanh(rho)`. Each expiry
is priced at a few strikes that the quotes are interpolated from, so their number hardly matters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import clipped, constant, matmul
from jaxasian._base.pytree import record
from jaxasian._calibration.chain import Chain
from jaxasian._calibration.objective import Objective
from jaxasian._dynamics import heston_law
from jaxasian._dynamics.heston_law import Parameters

_MISFIT = 5e-3
"""Five parameters miss real quotes by about this much, so all that are less noisy count alike."""
_PRIOR = 100.0
"""So weak a pull toward the first guess decides only what the quotes leave open."""
_OUTLYING = 15.0
"""A quote is an outlier if its residual exceeds this multiple of the median residual."""
_VISIBLE = 0.1
"""It must exceed that by this share of its volatility."""
_REACH = 8.0
"""Quotes that were set aside get their own misses up to so many deviations from the forward."""
_ANGLES = np.pi * (np.arange(24) + 0.5) / 24
"""The strikes of each expiry are Chebyshev's nodes."""
_END = 0.9999
"""Quotes are kept this far within the ends, where the arc cosine has no derivative."""


@record
class HestonObjective(Objective):
    """A chain of one asset.

    Attributes:
        strikes: The log strikes at which each expiry is priced, of shape `(E, G)`.
        shares: The weight of each of those in each quote's volatility, `(Q, G)`.
        guess: The first guess.
    """

    strikes: Array
    shares: Array
    guess: Array

    @classmethod
    def of(cls, chain: Chain, kept: Array, noise: Array) -> "HestonObjective":
        """Set up the fit of the `kept` quotes, given the variance of their `noise`."""
        chain, typical, errors, _ = cls.weighed(chain, kept, noise)
        errors = jnp.sqrt(errors**2 + _MISFIT**2 / jnp.where(kept, chain.weights, 1.0))
        deviations = lax.stop_gradient(typical * jnp.sqrt(chain.expiries))
        places = jnp.arcsinh(chain.k / deviations[chain.period])
        shown = kept | (abs(places) < np.arcsinh(_REACH))
        own = shown & (chain.period == np.arange(len(typical))[:, None])
        low, high = (
            side * (lax.stop_gradient(jnp.where(own, side * places, 0.0)).max(axis=1) + 0.01)
            for side in (-1, 1)
        )
        middle, half = (high + low) / 2, (high - low) / 2
        nodes = middle[:, None] + half[:, None] * constant(np.cos(_ANGLES))
        # Beyond the nodes a quote gets the volatility at their end.
        angles = jnp.arccos(
            clipped((places - middle[chain.period]) / half[chain.period], -_END, _END)
        )
        orders = np.arange(len(_ANGLES))
        series = (2 - (orders == 0))[:, None] * np.cos(np.outer(orders, _ANGLES)) / len(orders)
        shares = matmul(jnp.cos(angles[:, None] * orders), constant(series))

        first, last = 2 * jnp.log(typical[0]), 2 * jnp.log(typical[-1])
        guess = lax.stop_gradient(jnp.array([first, 0.0, last, jnp.log(2 * typical[-1]), 0.0]))
        strikes = deviations[:, None] * jnp.sinh(nodes)
        return cls(chain, typical, errors, chain.vols, strikes, shares, guess)

    def first_guess(self, kept: Array) -> Array:
        return self.guess

    def model(self, table: Array) -> Parameters:
        return _parameters(table)

    def misses(self, table: Array) -> tuple[Array, Array]:
        vols, slopes = _with_slopes(table, *lax.stop_gradient((self.chain.expiries, self.strikes)))
        return self._at_quotes(vols) - self.chain.vols, slopes

    def penalty(self, table: Array) -> Array:
        return (((table - self.guess) / _PRIOR) ** 2).sum() / 2

    def hessian(self, table: Array, weights: Array, slopes: Array, distance: Array) -> Array:
        slopes = weights * jax.vmap(self._at_quotes, -1)(slopes)
        return matmul(slopes, slopes.T) + jnp.eye(len(table)) / _PRIOR**2

    def out_of_reach(self, misses: Array, kept: Array) -> Array:
        usual = jnp.nanmedian(jnp.where(kept, abs(misses), jnp.nan))
        return abs(misses) > _OUTLYING * usual + _VISIBLE * self.chain.vols

    def _at_quotes(self, vols: Array) -> Array:
        return (vols[self.chain.period] * self.shares).sum(axis=1)


def _parameters(table: Array) -> Parameters:
    return Parameters(*jnp.append(jnp.exp(table[:4]), jnp.tanh(table[4])))


def _vols_and_slopes(table: Array, expiries: Array, strikes: Array) -> tuple[Array, Array]:
    def vols(table: Array) -> tuple[Array, Array]:
        return (heston_law.implied_vols(_parameters(table), expiries, strikes),) * 2

    return jax.jacfwd(vols, has_aux=True)(table)[::-1]


_with_slopes = jax.custom_jvp(_vols_and_slopes)


@_with_slopes.defjvp
@standard_modes()
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The Hessian needs the slopes anyway, so the gradient costs nothing more."""
    vols, slopes = _vols_and_slopes(*primals)
    return (vols, slopes), (matmul(slopes, tangents[0]), jnp.zeros_like(slopes))
