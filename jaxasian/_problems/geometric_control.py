"""A control variate for an arithmetic average of one asset, after Curran's lower bound.

The control pays the option's excess wherever the geometric average says that it is in the money.
Its mean is known by Fourier inversion, and the two differ only on paths that end near the strike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import constant, matmul, normal_cdf, safe_divide, safe_sqrt
from jaxasian._problems.fourier import Contour, Option

_WIDTH_PER_GAP = 0.5
"""The control's threshold is smoothed over this share of the usual gap between the two averages, so
that derivatives need no jump."""
_WIDTH_PER_DEVIATION = 0.01
"""This share of their deviation is added, so that a few paths in a hundred lie within it."""
_GAPS = np.linspace(0, 2, 9)
"""The threshold is sought so many usual gaps below the strike."""
_NODES = 128
"""The nodes of the Fourier integral for the control's mean."""
_HIGHEST_FREQUENCY = 8 / _WIDTH_PER_DEVIATION
"""The smoothing has damped that integrand away by this frequency, over the deviation."""


class Control(NamedTuple):
    """The control on the sum `X` of the log martingale, with the weights of the average.

    Attributes:
        usable: Whether it applies, which takes weights of one sign and an open outcome.
        threshold: The value of `X` at which it is half exercised.
        steepness: One over the width of the smoothing, with the sign of the direction of exercise.
        mean: Its expected payoff.
        error: The error of that.
        gap: The usual distance between the two averages, in money.
    """

    usable: Array
    threshold: Array
    steepness: Array
    mean: Array
    error: Array
    gap: Array

    @classmethod
    def of(cls, option: Option) -> "Control":
        """Make it for the `option` with the arithmetic average in place of `exp(X)`."""
        law, scale, strike, sign = option
        fixed, ratio = lax.stop_gradient((law, safe_divide(strike, scale)))
        variance, gap = fixed.variance(), jnp.maximum(-fixed.log_moment(1.0), 0.0)
        usable, side = (ratio > 0) & (variance > 0), sign * jnp.sign(scale)
        k = jnp.log(jnp.where(usable, ratio, 1.0))
        width = _WIDTH_PER_GAP * gap + _WIDTH_PER_DEVIATION * safe_sqrt(variance)
        right = fixed.bends_right(k - gap)
        contour = Contour.of(variance + width**2, right, _NODES, _HIGHEST_FREQUENCY)
        logs = jnp.stack(law.with_average(contour.u)) + (width * contour.u) ** 2 / 2
        amounts = jnp.stack([-strike, scale])

        def means(logs: Array, amounts: Array, thresholds: Array) -> tuple[Array, Array]:
            found = contour.invert(logs[:, None], thresholds)
            chances = jnp.where(side < 0, found.chance, 1 - found.chance)
            return sign * matmul(amounts, chances), matmul(abs(amounts), found.errors[1])

        # The control never exceeds the payoff, so the best threshold has the largest mean.
        tried = means(*lax.stop_gradient((logs, amounts)), k - gap * constant(_GAPS))[0]
        weights = jax.nn.softmax(len(_GAPS) ** 2 * safe_divide(tried - tried.max(), jnp.ptp(tried)))
        threshold = k - gap * matmul(weights, constant(_GAPS))
        (mean,), (error,) = means(logs, amounts, threshold[None])
        return cls(
            usable, threshold, safe_divide(side, width), mean, usable * error, gap * abs(strike)
        )

    def exercised(self, logs: Array) -> Array:
        """The share of the excess that it pays, for these values of `X`."""
        return normal_cdf((logs - self.threshold) * self.steepness)
