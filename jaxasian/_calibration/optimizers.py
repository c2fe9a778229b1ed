"""Running an optax optimizer on the least-squares problem of a calibration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian._base.numerics import matmul
from jaxasian._calibration.least_squares import (
    Box,
    Evaluate,
    Point,
    Spectrum,
    State,
    Step,
    begin,
    stationary,
)

_CLOSE = 1e-4
"""A first-order method has converged once the Gauss-Newton step is this share of a large move."""


def with_optax(
    optimizer: Any,
    unravel: Callable[[Array], Any],
    evaluate: Evaluate,
    first: Point,
    box: Box,
) -> tuple[State, Step]:
    """Make the start and the step of an optax optimizer, which sees the user's own pytree."""
    import optax  # It takes longer to import than this whole package.

    def objective(parameters: Any) -> Array:
        x = jnp.clip(ravel_pytree(parameters)[0], box.low, box.high)
        point = evaluate(lax.stop_gradient(x))
        return _cost(point) + matmul(matmul(point.residuals, point.jacobian), x - point.x)

    @jax.jit
    def propose(state: State) -> tuple[Array, Any]:
        point, parameters = state.point, unravel(state.point.x)
        slope = unravel(matmul(point.residuals, point.jacobian) * Spectrum.at(point, box).free)
        updates, memory = optax.with_extra_args_support(optimizer).update(
            slope, state.memory, parameters, value=_cost(point), grad=slope, value_fn=objective
        )
        x = ravel_pytree(optax.apply_updates(parameters, updates))[0]
        return jnp.clip(x, box.low, box.high), memory

    def step(state: State) -> State:
        x, memory = propose(state)
        return _accept(state._replace(memory=memory), evaluate(x), box)

    # An optimizer with a calling convention of its own can fail in any way, so it is tried first.
    try:
        memory = jax.tree.map(jnp.asarray, optimizer.init(unravel(first.x)))
        start = begin(first, box, jax.tree.map(lambda x: x.astype(x.dtype), memory))  # Not weak.
        propose.trace(start)
    except Exception as error:
        raise ValueError(
            "optimizer cannot be driven by calibrate, which calls init(parameters) and then "
            "update(gradient, state, parameters, value=, grad=, value_fn=). Choose one that takes "
            "such calls, such as optax.adam or optax.lbfgs, or write a loop of your own around "
            f"price. This one failed with {type(error).__name__}: {str(error).strip():.200}"
        ) from error
    return start, step


def _cost(point: Point) -> Array:
    return (point.residuals**2).sum() / 2


@jax.jit
def _accept(state: State, trial: Point, box: Box) -> State:
    finite = jnp.isfinite(trial.residuals).all()
    point = jax.tree.map(lambda a, b: jnp.where(finite, a, b), trial, state.point)
    close = abs(Spectrum.at(point, box).step(0.0)).max() < _CLOSE
    converged = close | stationary(point, box, 1.0)
    return State(point, state.steps + 1, converged, ~finite, state.memory)
