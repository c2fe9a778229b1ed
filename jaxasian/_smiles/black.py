"""Black's formula and its inverse for options out of the money, in logarithms for the far wings.

The forward is 1, `k` is the log strike, and a `deviation` is a volatility times the root of time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxasian._base import loops
from jaxasian._base.numerics import at_least, at_most, clipped, epsilon

_NEWTON_STEPS = 16
"""Newton's method works on the log deviation, so this many steps reach 1,000 times the guess."""
_LONGEST_STEP = 0.5
"""Each step is cut to this length."""


def log_price(k: Array, deviation: Array) -> Array:
    """The logarithm of the price of the call if `k` is positive, and otherwise of the put."""
    d = deviation / 2 - _size(k) / deviation
    received, paid = log_ndtr(jnp.stack([d, d - deviation]))
    gap = at_most(_size(k) + paid - received, -epsilon())
    return received + jnp.log(-jnp.expm1(gap)) + jnp.where(k < 0, k, 0.0)


def log_vega(k: Array, deviation: Array) -> Array:
    """The logarithm of the price's derivative in the deviation."""
    return -((deviation / 2 - k / deviation) ** 2 + math.log(2 * math.pi)) / 2


def implied_deviation(k: Array, target: Array, guess: Array) -> Array:
    """Invert `log_price`. The result has the right first and second derivatives."""

    def improve(x: Array, k: Array, target: Array) -> Array:
        value = log_price(k, x)
        step = (target - value) * jnp.exp(value - log_vega(k, x)) / x
        return x * jnp.exp(clipped(step, -_LONGEST_STEP, _LONGEST_STEP))

    start, *fixed = lax.stop_gradient((guess, k, target))
    root = loops.fori_loop(0, _NEWTON_STEPS, lambda _, x: improve(x, *fixed), start)
    return loops.fori_loop(0, 2, lambda _, x: improve(x, k, target), root)


def less_offset(k: Array, share: Array) -> Array:
    """The log strike once a `share` of the forward is taken off both it and the strike."""
    return jnp.log(at_least((jnp.exp(k) - share) / (1 - share), epsilon()))


@jax.jit
def deviation_less_offset(k: Array, deviation: Array, share: Array) -> Array:
    """The deviation that the same option then has. The share `share / (share - 1)` undoes it."""
    target = log_price(k, deviation) - jnp.log1p(-share)
    return implied_deviation(less_offset(k, share), target, deviation)


def _size(k: Array) -> Array:
    return jnp.where(k < 0, -k, k)
