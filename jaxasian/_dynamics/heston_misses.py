"""The bias of Heston's scheme that its two grids share, and so cannot show.

Over a step that is many times `1 / kappa`, the variance wanders far between its two ends. The price
then gains more skewness and kurtosis than the scheme gives it, on either grid. An Edgeworth
expansion turns the lost cumulants into the miss of a European option.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import constant, einsum, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._dynamics.heston_scheme import HestonScheme, Row
from jaxasian._problems.scheme import RICHARDSON

_D1 = np.linspace(-2, 2, 9)
"""The values of Black's `d1` at which options are compared."""


@record
class HestonMisses:
    """The function that finds how far Europeans are off, beyond what the grids' difference shows.

    Attributes:
        scheme: The scheme.
        rows: Its rows on the finer grid of `S` steps, and on the coarser, which is padded to `S`.
    """

    scheme: HestonScheme
    rows: Row

    def __call__(self) -> Array:
        """The largest miss over all strikes as a share of the forward, `(S / 2, M)`."""
        spans = safe_divide(1.0, self.rows.per_root**2)
        starts = jax.vmap(running_sum)(spans) - spans
        variances = self.scheme.parameters.mean_variance(starts, 0 * spans)
        fine, coarse = jax.vmap(running_sum)(self.scheme.lost_cumulants(self.rows, variances))
        lost = jnp.stack([fine[1::2], coarse[: len(coarse) // 2]])
        extrapolated, finest = einsum(
            "el,lsmn->enms", np.array(RICHARDSON[self.scheme.order]), lost
        )
        whole = running_sum(self.scheme.parameters.mean_variance(starts[0], spans[0]) * spans[0])
        per_deviation = safe_divide(1.0, safe_sqrt(whole[1::2])).T[..., None]

        def miss(third: Array, fourth: Array) -> Array:
            # Each derivative in the log forward multiplies Black's gamma by a Hermite polynomial.
            slope = 1 - constant(_D1) * per_deviation
            bend = slope**2 - per_deviation**2
            terms = third[..., None] * (1 + slope) / 6 + fourth[..., None] * (1 + slope + bend) / 24
            density = constant(np.exp(-(_D1**2) / 2) / (2 * np.pi) ** 0.5)
            return abs(density * per_deviation * terms).max(axis=-1).T

        return jnp.maximum(miss(*extrapolated) - miss(*(extrapolated - finest)), 0.0)
