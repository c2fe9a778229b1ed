"""The questions that a contract may ask of the prices, whose answers the engine can smooth."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasian._base.numerics import at_least, safe_divide

PATHS = "jaxasian paths"
"""The name of the axis that `vmap` maps a function of one path over."""
_ROUGH_WIDTH = 0.05
"""`Rough` smooths a condition over this share of the two numbers that it compares."""


class Conditions:
    """The exact answers, which serve for past fixings. Arrays may have a last axis of paths."""

    def hold(self, margins: Array) -> Array:
        """1 if all the margins along the first axis are positive, and otherwise 0."""
        return _all_positive(margins)

    def hold_so_far(self, margins: Array, last_terms: Array | None = None) -> Array:
        """For each of the margins, whether it holds together with all those before it.

        The density of a running total changes over the scatter of its `last_terms`, not its own.
        """
        return jnp.cumprod(jax.vmap(self.hold)(margins[:, None]), axis=0)

    def above(self, level: ArrayLike, barrier: ArrayLike = 0.0) -> Array:
        """On one path, whether every entry of `level` is above its `barrier`."""
        return self.hold(jnp.ravel(jnp.asarray(jnp.subtract(level, barrier), float)))

    def positive_part(self, excess: Array) -> Array:
        """What a call pays for this excess over its strike."""
        return at_least(excess, 0.0)


class Rough(Conditions):
    """Continuous answers that need no paths. They serve only to size errors."""

    def hold(self, margins: Array) -> Array:
        widths = margins / (2 * _ROUGH_WIDTH)  # The margins are of levels near 1.
        return jax.nn.sigmoid(widths).prod(axis=0)

    def above(self, level: ArrayLike, barrier: ArrayLike = 0.0) -> Array:
        width = _ROUGH_WIDTH * (jnp.abs(level) + jnp.abs(barrier))
        return jax.nn.sigmoid(safe_divide(jnp.subtract(level, barrier), width)).prod()


@jax.custom_jvp  # With a rule of its own, this is not taken for a jump in a user's function.
def _all_positive(margins: Array) -> Array:
    return (margins > 0).all(axis=0).astype(margins.dtype)


_all_positive.defjvps(lambda change, value, margins: jnp.zeros_like(value))
