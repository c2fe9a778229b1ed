"""Lognormal exchange rates, as a problem needs them to convert its prices."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class ExchangeRates(NamedTuple):
    """`F` exchange rates beside `S` Gaussian steps, whose component `d` moves asset `d % M`.

    Attributes:
        cross: The covariance of the path's steps with those of the log rates, `(S, D, F)`.
        increments: The covariance of the log rates' steps, of shape `(S, F, F)`.
        forwards: The rates' forwards at the fixings, of shape `(N, F)`.
        conversion: 1 where a column of prices is multiplied by a rate, of shape `(C, F)`. Columns
            beyond those of the assets are the rates themselves.
        assets: The number of assets, `M`.
        spots: The number of spots, of which the last `F` are the rates'.
    """

    cross: Array
    increments: Array
    forwards: Array
    conversion: np.ndarray
    assets: int
    spots: int

    def drift(self, quoted: np.ndarray) -> Array:
        """The drift of each Gaussian step, if the assets are `quoted` in these currencies."""
        return quanto_drift(self.cross, quoted[: self.assets])

    def beside(self, increments: Array) -> Array:
        """The covariances of a path's steps together with those of the rates."""
        return jnp.block([[increments, self.cross], [self.cross.mT, self.increments]])


def quanto_drift(cross: Array, quoted: np.ndarray) -> Array:
    """In the payment currency's measure, an asset drifts by minus its covariance with its rate."""
    return -(cross * np.tile(quoted, (cross.shape[1] // len(quoted), 1))).sum(axis=2)
