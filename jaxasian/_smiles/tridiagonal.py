"""The tridiagonal systems of Dupire's equation, one for each point `z` of a contour.

    z x[i] + below[i] (x[i] - x[i - 1]) + above[i] (x[i] - x[i + 1]) = right[i]

A CPU eliminates the nodes in turn, which is the least work. An accelerator uses parallel cyclic
reduction, whose steps are as few as the logarithm of the nodes. Both keep what is left of `z` apart
from the couplings, and so never subtract, which keeps float32 accurate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base import devices, loops
from jaxasian._base.modes import standard_modes

Solver = Callable[[Array], Array]
"""The function from a system's right side to its solution."""


@jax.custom_jvp
def solve(z: Array, below: Array, above: Array, right: Array) -> Array:
    """Solve for `x`, which like `right` has a row for each node and a column for each `z`.

    The first of `below` and the last of `above` must be 0.
    """
    return _with_solver(z, below, above, lambda solver: solver(right))


@solve.defjvp
@standard_modes()
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Solve the same equations again, which is far faster than differentiating the elimination."""
    _, below, above, right = tangents

    def both(solver: Solver) -> tuple[Array, Array]:
        x = solver(primals[3])
        steps = jnp.pad(jnp.diff(x, axis=0), ((1, 1), (0, 0)))
        return x, solver(right - below[:, None] * steps[:-1] + above[:, None] * steps[1:])

    return _with_solver(primals[0], primals[1], primals[2], both)


def _with_solver(z: Array, below: Array, above: Array, use: Callable[[Solver], Any]) -> Any:
    def by(factor: Callable[[Array, Array, Array], Solver]) -> Any:
        return use(factor(z, below, above))

    return devices.by_platform(partial(by, _elimination), partial(by, _cyclic_reduction))


def _elimination(z: Array, below: Array, above: Array) -> Solver:
    def eliminate(share: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        rest = z + row[0] * share
        inverse = 1 / (rest + row[1])
        return rest * inverse, inverse

    def substitute(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * x + row[1],) * 2

    zeros = jnp.zeros_like(z)
    inverses = loops.scan(eliminate, zeros, (below, above))[1]

    def solver(right: Array) -> Array:
        known = loops.scan(substitute, zeros, (below[:, None] * inverses, right * inverses))[1]
        rows = above[:, None] * inverses, known
        return loops.scan(substitute, zeros, rows, reverse=True)[1]

    return solver


def _cyclic_reduction(z: Array, below: Array, above: Array) -> Solver:
    """Each step puts into every equation those of its two neighbours, which doubles its reach.

    A coupling past either end is 0, so it does not matter that the neighbours wrap around.
    """

    def reduce(system: tuple[Array, ...], reach: Array) -> tuple[tuple[Array, ...], None]:
        rest, right, below, above = system
        down, up = (partial(jnp.roll, shift=x, axis=0) for x in (reach, -reach))
        diagonal = rest + below + above
        lower, upper = below / down(diagonal), above / up(diagonal)
        rest, right = (x + lower * down(x) + upper * up(x) for x in (rest, right))
        return (rest, right, lower * down(below), upper * up(above)), None

    def solver(right: Array) -> Array:
        zeros = jnp.zeros(right.shape, z.dtype)
        system = tuple(zeros + x for x in (z, right, below[:, None], above[:, None]))
        reaches = 2 ** jnp.arange((len(right) - 1).bit_length())
        rest, right, *_ = loops.scan(reduce, system, reaches, unroll=len(reaches))[0]
        return right / rest

    return solver
