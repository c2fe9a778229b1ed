"""Minimizing a smile's objective, and differentiating the minimum in the quotes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import linalg, loops
from jaxasian._base.autodiff import allow_one_derivative, displacement
from jaxasian._base.compilation import quick_jit
from jaxasian._base.numerics import epsilon, matmul, safe_divide
from jaxasian._calibration.least_squares import State
from jaxasian._calibration.objective import Objective
from jaxasian._calibration.quotes import ONCE

MAX_STEPS = 150
_FINISHED = 1e-5
"""The fit ends once a Newton step would move it by less than so many standard errors."""
_SETTLED = 2.0
"""Within so many it is as good as converged, and its residuals can be judged."""
_NEAR = 10.0
"""Within so many, earlier steps say something of its curvature."""
_MEMORY = 4
"""So many earlier steps correct the Hessian for what Gauss-Newton leaves out."""


class Iterate(NamedTuple):
    """The best table so far, with the loss of the `kept` quotes there.

    `whitening` is the inverse of the Cholesky factor of the Gauss-Newton Hessian.
    """

    table: Array
    kept: Array
    loss: Array
    gradient: Array
    whitening: Array
    misses: Array


class Search(NamedTuple):
    """What the solver carries from step to step.

    Attributes:
        move: The next change of the table, flattened.
        distance: The number of standard errors between the iterate and the minimum.
        moves: The last few moves that were accepted, newest first.
        turns: The changes of the gradient that they made.
    """

    move: Array
    distance: Array
    moves: Array
    turns: Array


def start(objective: Objective, kept: Array) -> State:
    """The state whose first step evaluates the first guess."""
    table, never = objective.first_guess(kept), jnp.full((), np.inf, float)
    zeros, history = jnp.zeros(table.size), jnp.zeros((_MEMORY, table.size))
    point = Iterate(table, kept, never, zeros, jnp.diag(zeros), 0 * objective.errors)
    no = jnp.zeros((), bool)
    return State(point, jnp.zeros((), int), no, no, Search(zeros, never, history, history))


@quick_jit
def step(objective: Objective, state: State) -> State:
    """Try one move, and give up the quotes that stay out of reach."""
    old, search, vols = state.point, state.memory, objective.chain.vols
    table = old.table + search.move.reshape(old.table.shape)
    (loss, found), gradient = jax.value_and_grad(objective.loss, has_aux=True)(table, old.kept)
    rounding = 32 * epsilon() * jnp.linalg.norm(old.kept * vols / objective.errors)
    slack = rounding * jnp.sqrt(2 * loss) + 32 * epsilon() * loss
    better = (loss <= old.loss + slack) & jnp.isfinite(gradient).all()

    def accept() -> tuple[Iterate, Search]:
        distance = jnp.minimum(search.distance, jnp.sqrt(2 * loss))
        hessian = objective.hessian(
            table, objective.weights(old.kept, found[0]), found[1], distance
        )
        # The damping fades near the minimum, but for enough that rounding leaves it definite.
        damping = distance + 16 * epsilon() * jnp.diagonal(hessian)
        whitening = linalg.inverse_cholesky(hessian + jnp.diag(damping))
        point = Iterate(table, old.kept, loss, gradient.ravel(), whitening, found[0])
        return point, _next_move(search, point, point.gradient - old.gradient)

    def shorten() -> tuple[Iterate, Search]:
        slope = -matmul(old.gradient, search.move)
        share = jnp.nan_to_num(slope / (2 * (loss - old.loss + slope)))  # A parabola's minimum.
        return old, search._replace(move=jnp.clip(share, 0.2, 0.5) * search.move)

    point, search = loops.switch(better, [shorten, accept])
    far = objective.out_of_reach(point.misses, point.kept)
    outliers = point.kept & far & (search.distance < _SETTLED + rounding)
    # Without those quotes the loss is another, so the next step only evaluates it.
    point = point._replace(
        kept=point.kept & ~outliers, loss=jnp.where(outliers.any(), np.inf, point.loss)
    )
    search = search._replace(move=~outliers.any() * search.move)
    stuck = ~better & ~(abs(search.move).max() > epsilon())
    last = stuck | (state.steps + 1 >= MAX_STEPS)
    close = search.distance < jnp.where(last, _SETTLED, _FINISHED) + rounding
    return State(point, state.steps + 1, close & jnp.isfinite(point.loss), stuck, search)


@jax.jit
def response(point: Iterate, objective: Objective) -> Array:
    """Zero, with the derivatives in the objective's data that keep its gradient at 0."""
    from jax.scipy.sparse.linalg import cg  # Importing this would slow every start.

    # In this basis the Hessian is near the identity, so that a few conjugate gradients invert it.
    basis = point.whitening.T

    @jax.grad
    def slope(move: Array, objective: Objective) -> Array:
        table = point.table + matmul(basis, move).reshape(point.table.shape)
        return objective.loss(table, point.kept)[0]

    zeros = jnp.zeros_like(point.gradient)
    hessian = jax.linearize(lambda move: slope(move, lax.stop_gradient(objective)), zeros)[1]
    pull = displacement(slope(zeros, allow_one_derivative(objective, ONCE)))
    move = cg(hessian, pull, tol=epsilon() ** 0.5, maxiter=MAX_STEPS)[0]
    return -matmul(basis, move).reshape(point.table.shape)


def _next_move(search: Search, point: Iterate, turn: Array) -> Search:
    """Find the move of limited-memory BFGS, with Gauss-Newton's Hessian as its starting point."""
    pull = matmul(point.whitening, point.gradient)
    distance = jnp.linalg.norm(pull)
    moves = (distance < _NEAR) * jnp.vstack([search.move, search.moves[:-1]])
    turns = jnp.vstack([turn, search.turns[:-1]])
    inverses = safe_divide(1.0, jnp.maximum((moves * turns).sum(axis=1), 0.0))

    def take_out(x: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        size = row[2] * matmul(row[0], x)
        return x - size * row[1], size

    def put_back(x: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return x + (row[3] - row[2] * matmul(row[1], x)) * row[0], None

    rest, sizes = loops.scan(take_out, point.gradient, (moves, turns, inverses))
    move = matmul(matmul(point.whitening, rest), point.whitening)
    move = -loops.scan(put_back, move, (moves, turns, inverses, sizes), reverse=True)[0]
    # The loss is far from quadratic in a logarithm.
    return Search(move / jnp.maximum(abs(move).max(), 1.0), distance, moves, turns)
