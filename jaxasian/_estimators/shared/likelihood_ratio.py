"""Greeks by likelihood ratios, which differentiate the law of the prices and never the payoff.

A model's own density is seldom known, and may not exist. So each log price is blurred by a Brownian
motion of its own, whose volatility is a small share of the price's. Given a path, the blurred log
prices are Gaussian, and automatic differentiation of their density gives the weight of every Greek:

    d/dx E[payoff(blurred)] = E[payoff(blurred) * d/dx log density(blurred | path(x))]

The blur adds a bias in proportion to its square, which is extrapolated away. What is left of it
shows between blurs of several sizes, and counts as an error.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.autodiff import displacement
from jaxasian._base.numerics import at_least, constant, epsilon, running_sum
from jaxasian._base.pytree import choice
from jaxasian._estimators.one_greek import OnTimelineGreek
from jaxasian._problems.paths import PILOT_PATHS

BLURS = 0.64 / 2 ** np.arange(5)
"""The sizes of the blur. Each two neighbours make one extrapolation."""
_QUIET_PERIOD = 0.25
"""A period in which a price hardly moves is blurred by this share of the price's usual period."""
_DEVIATIONS = 1e-3, 1.0
"""A period's deviation counts as being between these, even if the price is fixed or falls to 0."""

Payoffs = Callable[[Array, Array | None], Array]
"""The function from prices, and any other discounts than the usual, to the value of each path."""


@choice
class LikelihoodRatio(OnTimelineGreek):
    """The Greek by likelihood ratios."""


def weighted_payoffs(payoffs: Payoffs, prices: Array, normals: Array) -> Payoffs:
    """Make a function whose derivatives at these `prices` are those of the likelihood ratios.

    The `normals` of the blur have the prices' shape, `(N, M, P)`. The function's result has a first
    axis for the extrapolations.
    """
    prices, blurs = lax.stop_gradient(prices), constant(BLURS)[:, None] * np.array([1, -1], "f")
    deviations = _returns(prices[..., :PILOT_PATHS]).std(axis=-1, keepdims=True)
    deviations = jnp.maximum(deviations, _QUIET_PERIOD * deviations.mean(axis=0))
    deviations = jnp.clip(deviations, *_DEVIATIONS)
    noise = running_sum(deviations * normals)
    blurred = lax.map(lambda x: payoffs(prices * jnp.exp(x * noise), None), blurs.ravel())
    # A weight has a mean of 0 on each path, so the payoff without the blur is a free control.
    gains = (blurred - payoffs(prices, None)).reshape(*blurs.shape, -1)

    def values(moved: Array, discounts: Array | None) -> Array:
        shifts = displacement(_returns(moved)) / deviations
        along, square = (shifts * normals).sum(axis=(0, 1)), (shifts**2).sum(axis=(0, 1))
        ratios = jnp.exp(along / blurs[..., None] - square / (2 * blurs[..., None] ** 2))
        found = (gains * ratios).mean(axis=1)
        return payoffs(prices, discounts) + (4 * found[1:] - found[:-1]) / 3

    return values


def _returns(prices: Array) -> Array:
    """The change of each log price over each period, and first the log price itself."""
    return jnp.diff(jnp.log(at_least(abs(prices), epsilon() ** 2)), axis=0, prepend=0.0)
