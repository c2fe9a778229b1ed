"""The bias of Heston's scheme that its two grids share, and so cannot show.

Over a step that is many times `1 / kappa`, the variance wanders far between its two ends. The price
then gains more skewness and kurtosis than the scheme gives it, on either grid. An Edgeworth
expansion turns the missing cumulants into the error of a European option.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import constant, einsum, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._dynamics.heston_scheme import HestonScheme
from jaxasian._problems.simulator import Simulator

_D1 = np.linspace(-2, 2, 9)
"""The values of Black's `d1` at which options are compared."""


@record
class HestonErrors:
    """The function that finds the errors of Europeans that the grids' difference does not show."""

    simulator: Simulator

    def __call__(self) -> Array:
        """The largest error over all strikes as a share of the forward, `(S / 2, M)`."""
        simulator, scheme = self.simulator, self.simulator.scheme
        assert isinstance(scheme, HestonScheme)
        count, spans = len(simulator.spans), simulator.on_each_grid(simulator.spans)[:, None]
        starts = simulator.periods()[0][:, None]
        variances = scheme.parameters.mean_variance(starts, 0 * spans)
        fine, coarse = jnp.split(scheme.missing_cumulants(simulator.rows, variances), [count])
        missing = jnp.stack([running_sum(fine)[1::2], running_sum(coarse)])
        extrapolated, finest = einsum("el,lsmn->enms", simulator.rules, missing)
        whole = running_sum((scheme.parameters.mean_variance(starts, spans) * spans)[:count])
        per_deviation = safe_divide(1.0, safe_sqrt(whole[1::2])).T[..., None]

        def error(third: Array, fourth: Array) -> Array:
            # Each derivative in the log forward multiplies Black's gamma by a Hermite polynomial.
            slope = 1 - constant(_D1) * per_deviation
            bend = slope**2 - per_deviation**2
            terms = third[..., None] * (1 + slope) / 6 + fourth[..., None] * (1 + slope + bend) / 24
            density = constant(np.exp(-(_D1**2) / 2) / (2 * np.pi) ** 0.5)
            return abs(density * per_deviation * terms).max(axis=-1).T

        return jnp.maximum(error(*extrapolated) - error(*(extrapolated - finest)), 0.0)
