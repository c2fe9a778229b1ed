"""Bounded least squares for residuals that are expensive and slightly noisy.

The loops run in Python on concrete values, so the residuals are not compiled again inside them,
and as `lax` loops when traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base import linalg, loops
from jaxasian._base.devices import is_staging
from jaxasian._base.numerics import epsilon, matmul, safe_divide
from jaxasian._base.pytree import is_traced

_NOISE_MARGIN = 10.0
"""The solver ignores a direction in which a large move changes the residuals by fewer errors."""
_FIRST_DAMPING = 1e-4
"""The damping starts small, since prices are nearly linear in the parameters."""
_LEAST_DAMPING = 1e-6
"""It never falls below this."""
_HOPELESS_DAMPING = 1e6
"""A solver that needs more damping than this is stuck."""
_EASING = 30.0
"""The damping falls by this factor after a good step."""
_STIFFENING = 10.0
"""It rises by this factor after a bad one."""
_GOOD_STEP = 0.25
"""A step is good if it delivers this share of the improvement that the Jacobian promised."""
_STEP_SLACK = 0.1
"""Steps share their paths, so a step is judged to this share of the prices' error."""
_REMOVABLE = 0.01
"""The solver stops once a step could remove only this share of that error."""
_PATIENCE = 20
"""After this many steps, or when the solver is stuck, noise is what holds it up."""
_LENIENCY = 300.0
"""The test of convergence is then eased by this factor."""


class Point(NamedTuple):
    """Weighted residuals at `x`, with their Jacobian and the size of their errors."""

    x: Array
    residuals: Array
    jacobian: Array
    noise: Array
    rounding: Array
    extra: Any


class Box(NamedTuple):
    """Bounds on `x`, and the size of a large move in each coordinate."""

    low: Array
    high: Array
    scale: Array


class State(NamedTuple):
    """How far a solver has come. Its `point` and its `memory` are of the solver's own kinds."""

    point: Any
    steps: Array
    converged: Array
    stuck: Array
    memory: Any


Evaluate = Callable[[Array], Point]
Step = Callable[[State], State]


class Spectrum(NamedTuple):
    """The singular value decomposition of the scaled Jacobian.

    Coordinates that a bound holds are left out, and `free` marks the others.
    """

    values: Array
    """The singular values, set to 0 where a large move is lost in the noise."""
    directions: Array
    residuals: Array
    free: Array

    @classmethod
    def at(cls, point: Point, box: Box) -> "Spectrum":
        """Decompose the problem at a point."""
        slope = matmul(point.residuals, point.jacobian)
        free = ~(((point.x <= box.low) & (slope >= 0)) | ((point.x >= box.high) & (slope <= 0)))
        jacobian = jnp.nan_to_num(point.jacobian) * box.scale * free
        _, directions = linalg.eigh(matmul(jacobian.T, jacobian))
        images = matmul(jacobian, directions)
        values = jnp.linalg.norm(images, axis=0)
        least = jnp.maximum(_NOISE_MARGIN * point.noise, max(1e-6, 300 * epsilon()) * values.max())
        values = jnp.where(values > least, values, 0.0)
        return cls(values, directions, safe_divide(matmul(point.residuals, images), values), free)

    def step(self, damping: Array | float) -> Array:
        """The damped Gauss-Newton step, in units of the box's scale."""
        gains = safe_divide(self.values, self.values**2 + damping * self.values.max() ** 2)
        return -matmul(self.directions, gains * self.residuals) * self.free


def solve(start: State, step: Step, max_steps: int, report: Callable[[State], None]) -> State:
    """Take steps until they converge, stall or run out."""

    def going(state: State) -> Array:
        return ~state.converged & ~state.stuck & (state.steps < max_steps)

    if is_traced(start) or is_staging():
        return loops.while_loop(going, step, start)
    state = start
    while going(state):
        report(state := step(state))
    return state


def levenberg_marquardt(evaluate: Evaluate, first: Point, box: Box) -> tuple[State, Step]:
    """The start and the step of a projected Levenberg-Marquardt method."""

    def step(state: State) -> State:
        return _judge(state, evaluate(_propose(state, box)), box)

    return begin(first, box, jnp.asarray(_FIRST_DAMPING, first.x.dtype)), step


@jax.jit
def begin(point: Point, box: Box, memory: Any) -> State:
    finite = jnp.isfinite(point.residuals).all()
    return State(point, jnp.asarray(0), stationary(point, box, 1.0), ~finite, memory)


@jax.jit
def _propose(state: State, box: Box) -> Array:
    move = Spectrum.at(state.point, box).step(state.memory)
    reach = jnp.maximum(1.0, abs(state.point.x) / box.scale)
    move /= jnp.maximum(1.0, (abs(move) / reach).max())
    return jnp.clip(state.point.x + box.scale * move, box.low, box.high)


@jax.jit
def _judge(state: State, trial: Point, box: Box) -> State:
    old, new = (jnp.linalg.norm(point.residuals) for point in (state.point, trial))
    linear = state.point.residuals + matmul(state.point.jacobian, trial.x - state.point.x)
    promised = old - jnp.linalg.norm(linear)
    # A step that promises less than the noise cannot be judged by its outcome.
    slack = _STEP_SLACK * state.point.noise + state.point.rounding
    better = (new <= old + slack) & jnp.isfinite(trial.jacobian).all()
    good = better & (old - new + slack >= _GOOD_STEP * promised)
    point = jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, state.point)
    damping = jnp.where(
        good, state.memory / _EASING, jnp.maximum(_STIFFENING * state.memory, _LEAST_DAMPING)
    )
    stuck = damping > _HOPELESS_DAMPING
    converged = stationary(
        point, box, jnp.where(stuck | (state.steps >= _PATIENCE), _LENIENCY, 1.0)
    )
    return State(point, state.steps + 1, converged, stuck, damping)


def stationary(point: Point, box: Box, leniency: Array | float) -> Array:
    """Whether the best linear step would change the residuals by much less than their error."""
    removable = jnp.linalg.norm(Spectrum.at(point, box).residuals)
    allowed = _REMOVABLE * point.noise + 1e-6 * jnp.linalg.norm(point.residuals)
    return (removable <= leniency * allowed + point.rounding) & jnp.isfinite(allowed)
