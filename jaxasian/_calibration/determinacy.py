"""Which fitted parameters the quotes leave undetermined."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base import linalg, loops
from jaxasian._base.devices import is_staging
from jaxasian._base.numerics import epsilon, matmul
from jaxasian._base.pytree import is_traced
from jaxasian._calibration.least_squares import Box, Point

_MOVE = 0.04
"""The share of a parameter's scale that the quotes must resolve: one point on a 25% volatility."""
_ERRORS = 2.0
"""A move is resolved if it changes the prices by more than this many standard errors."""
_DOUBTFUL = 1e3
"""A slope that promises less than this many times the error is checked by making the move."""
_INVOLVED = 1e-3
"""The squared share of a loose direction from which a parameter counts as part of it."""


def undetermined(point: Point, box: Box, residuals: Callable[[Array], Array]) -> Array:
    """Flag each coordinate that can move, alone or with others, without moving the prices.

    Slopes alone can mislead. Deep in the money the price rises steeply from a floor that is flat
    to the last digit, and a fit stops where the two meet. So weak directions are also tried.
    """
    directions, loose, doubtful = _weak_directions(point, box)
    count = len(point.x)

    def unresolved(trial: Array) -> Array:
        move = (1 - 2 * (trial // count)) * _MOVE * box.scale * directions[:, trial % count]
        x = point.x + move
        misses = residuals(jnp.clip(x, box.low, box.high))
        # A fit may stop just short of the quotes, so a trial that matches them counts as no change.
        change = jnp.minimum(jnp.linalg.norm(misses - point.residuals), jnp.linalg.norm(misses))
        return ((x >= box.low) & (x <= box.high)).all() & (change <= _error(point))

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, loose = state
        trial = waiting.argmax()
        return waiting.at[trial].set(False), loose.at[trial % count].max(unresolved(trial))

    state = jnp.tile(doubtful, 2), loose
    if is_traced(state) or is_staging():
        state = loops.while_loop(lambda state: state[0].any(), step, state)
    else:
        while state[0].any():
            state = step(state)
    return matmul(directions**2, 1.0 * state[1]) > _INVOLVED


def _error(point: Point) -> Array:
    return _ERRORS * point.noise + point.rounding


@jax.jit
def _weak_directions(point: Point, box: Box) -> tuple[Array, Array, Array]:
    """The singular directions, those that the slopes show to be loose, and those in doubt."""
    jacobian, error = jnp.nan_to_num(point.jacobian) * box.scale, _error(point)
    lengths, push = jnp.linalg.norm(jacobian, axis=0), matmul(point.residuals, jacobian)
    # A bound determines a parameter only if the quotes clearly push the parameter against it.
    push = jnp.where(point.x <= box.low, push, jnp.where(point.x >= box.high, -push, 0.0))
    held = (box.low >= box.high) | ((push > lengths * error) & (_MOVE * lengths > error))
    jacobian *= ~held
    _, directions = linalg.eigh(matmul(jacobian.T, jacobian))
    directions *= ~held[:, None]
    changes = _MOVE * jnp.linalg.norm(matmul(jacobian, directions), axis=0)
    loose = changes <= jnp.maximum(error, max(1e-6, 300 * epsilon()) * changes.max())
    return directions, loose, ~loose & (changes < _DOUBTFUL * error)
