"""Every crossing of the strike along the integrated direction, and the price that they give.

`weights` is `(nodes + 1, paths)`, the strike's last, signed so that a positive sum is exercised.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import at_least, epsilon, matmul
from jaxasian._estimators.conditional.nodes import COUNT, Nodes, Tail

REACH = 8.0
"""Crossings further than this from every node hold less than 1e-15 of the probability."""
_USUAL_SLOTS = 2
"""Nearly every contract has at most this many crossings on each path."""
_GRID = 32
"""The points at which a path is scanned. Their signs are kept as the bits of one word."""
_DIP_MARGIN = 2.0
"""A turning point is examined if the slope could reach the strike within this many cells."""
_LAST_STEP = 2e-4
"""Halley's method stops at a step this small, after which the error is about the step's cube."""
_MAX_STEPS = 40
"""Enough steps for bisection alone to narrow a cell to the precision of float64's square root."""


class Crossings(NamedTuple):
    """The places where each path crosses the strike, in slots of shape `(slots, paths)`.

    Only the first `used` slots can hold a crossing. By Descartes' rule of signs, a sum of
    exponentials with one term for each node and one for the strike has no more roots than there are
    nodes.
    """

    z: Array
    direction: Array
    """1 into the money as `z` grows, -1 out of it, and 0 for an empty slot."""
    used: Array
    exercised: Array
    """1 where `z = 0` is in the money."""


def with_strike(weights: Array, strike_weight: Array) -> Array:
    """The nodes' weights with the strike's as a last row."""
    return jnp.concatenate([weights, jnp.broadcast_to(strike_weight, (1, *weights.shape[1:]))])


def find(nodes: Nodes, weights: Array, strike_weight: Array) -> Crossings:
    """Scan a grid for cells that change sign or dip across the strike, and solve in each."""
    weights, strike_weight = lax.stop_gradient((weights, strike_weight))
    loadings, paths = nodes.loadings, weights.shape[1]
    start = loadings.min() - REACH
    width = (loadings.max() + REACH - start) / (_GRID - 1)
    grid = nodes.terms(start + width * jnp.arange(_GRID)).T
    # The strike stays out of the products, so that a batch of strikes shares them.
    values = matmul(grid[:, :-1], weights) + grid[:, -1:] * strike_weight
    slopes = matmul(grid[:, :-1] * loadings[:-1], weights)
    above, rising, near = map(
        _pack, (values > 0, slopes > 0, abs(values) < _DIP_MARGIN * width * abs(slopes))
    )
    cells = np.uint32(2 ** (_GRID - 1) - 1)
    changes = (above ^ (above >> 1)) & cells
    dips = (rising ^ (rising >> 1)) & (above ^ rising) & (near | (near >> 1)) & ~changes & cells
    weights = with_strike(weights, strike_weight)

    def work(state: _Search) -> _Search:
        # Each path takes its first open cell. A dip takes three turns: its bottom, then, if that
        # lies across the strike, the crossing on either side.
        cell = state.open & -state.open
        low = start + width * (lax.population_count(cell - 1) % _GRID).astype(width.dtype)
        high, starts_above = low + width, (above & cell) != 0
        bottom = ((dips & cell) != 0) & (state.turn == 0)
        z, value = _solve(
            nodes,
            weights,
            low=jnp.where(state.turn == 2, state.bottom, low),
            high=jnp.where(state.turn == 1, state.bottom, high),
            upward=starts_above == (bottom | (state.turn == 2)),
            of_slope=bottom,
            active=cell != 0,
        )
        direction = jnp.where(
            (cell == 0) | bottom, 0.0, 1.0 - 2 * (starts_above != (state.turn == 2))
        )
        turn = jnp.where(bottom & ((value > 0) != starts_above), 1, 2 * (state.turn == 1))
        found = state.found
        found = Crossings(
            z=found.z.at[found.used].set(z * abs(direction), mode="drop"),
            direction=found.direction.at[found.used].set(direction, mode="drop"),
            used=found.used + (direction != 0).any(),
            exercised=found.exercised + direction * (z < 0),
        )
        still_open = jnp.where(turn > 0, state.open, state.open & ~cell)
        return _Search(
            still_open, turn.astype(state.turn.dtype), jnp.where(bottom, z, state.bottom), found
        )

    empty = jnp.zeros((COUNT, paths))
    none = Crossings(empty, empty, jnp.asarray(0), (above & 1).astype(empty.dtype))
    search = _Search(changes | dips, jnp.zeros(paths, jnp.int32), jnp.zeros(paths), none)
    return loops.while_loop(lambda s: s.open.any() & (s.found.used < COUNT), work, search).found


class _Search(NamedTuple):
    open: Array
    turn: Array
    bottom: Array
    found: Crossings


def _pack(flags: Array) -> Array:
    bits = (np.uint32(1) << np.arange(_GRID, dtype=np.uint32))[:, None]
    return jnp.where(flags, bits, 0).sum(axis=0, dtype=jnp.uint32)


def _solve(
    nodes: Nodes,
    weights: Array,
    *,
    low: Array,
    high: Array,
    upward: Array,
    of_slope: Array,
    active: Array,
) -> tuple[Array, Array]:
    """The root of the sum or `of_slope` in each bracket, and the sum at the last iterate.

    Halley's method, with bisection as a safeguard. The error after a step is about its cube.
    """
    powers = jnp.stack([nodes.loadings**k for k in range(4)])
    tolerance = max(_LAST_STEP, epsilon() ** 0.4)

    # One stacked state is one kernel to compile rather than five.
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (z, low, high, active, _), count = state
        sums = matmul(powers, weights * nodes.terms(z))
        value, slope, bend = jnp.where(of_slope, sums[1:], sums[:-1])
        past = (value > 0) == upward
        low, high = jnp.where(past, low, z), jnp.where(past, z, high)
        guess = z - value * slope / at_least(slope**2 - value * bend / 2, slope**2 / 2)
        inside = (guess >= low - 8 * epsilon()) & (guess <= high + 8 * epsilon())
        going = (~inside | (abs(guess - z) > tolerance)) & (high - low > tolerance**2)
        z = jnp.where(active, jnp.where(inside, guess, (low + high) / 2), z)
        return jnp.stack([z, low, high, active * going, sums[0]]), count + 1

    start = jnp.stack([(low + high) / 2, low, high, active, low]), jnp.asarray(0)
    state = loops.while_loop(lambda s: s[0][3].any() & (s[1] < _MAX_STEPS), step, start)[0]
    return state[0], state[4]


def steepness(nodes: Nodes, weights: Array, terms: Array) -> Array:
    """The absolute slope of the sum at a crossing, kept above the rounding of weights near 1."""
    return at_least(abs(matmul(nodes.loadings, weights * terms)), epsilon())


@jax.custom_jvp
def root(nodes: Nodes, weights: Array, z: Array, direction: Array) -> Array:
    """Make a crossing `z` that has been found differentiable in `weights`, to any order."""
    return z


@root.defjvp
@standard_modes()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    nodes, weights, _, direction = primals
    z = root(*primals)
    terms = nodes.terms(z)
    slope = jnp.where(direction == 0, 1.0, steepness(nodes, weights, terms))
    return z, (-direction * terms / slope * tangents[1]).sum(axis=0)


@jax.custom_jvp
def _all_tails(nodes: Nodes, weights: Array, found: Crossings) -> Tail:
    """The sum of `signed_tail` over the slots in use."""
    return loops.sum_over(
        0, found.used, lambda i: signed_tail(nodes, weights, found.z[i], found.direction[i])
    )


@_all_tails.defjvp
@standard_modes()
def _all_tails_jvp(primals: Any, tangents: Any) -> tuple[Tail, Tail]:
    # Reverse mode cannot enter a loop of unknown length, so the slots are taken in two groups.
    nodes, weights, found = primals

    def group(slots: slice, weights: Array) -> Tail:
        tails = jax.vmap(partial(signed_tail, nodes, weights))(
            found.z[slots], found.direction[slots]
        )
        return Tail(*(x.sum(axis=0) for x in tails))

    def total(weights: Array) -> Tail:
        usual = group(slice(_USUAL_SLOTS), weights)
        crowded = loops.in_any_lane(found.used > _USUAL_SLOTS)
        branches = [
            lambda _: jax.tree.map(jnp.zeros_like, usual),
            jax.checkpoint(partial(group, slice(_USUAL_SLOTS, None))),
        ]
        return jax.tree.map(jnp.add, usual, loops.switch(crowded, branches, weights))

    return jax.jvp(total, (weights,), (tangents[1],))


def signed_tail(nodes: Nodes, weights: Array, z: Array, direction: Array) -> Tail:
    """One crossing's part in the chances of exercise."""
    return Tail(*(direction * x for x in nodes.tail(root(nodes, weights, z, direction))))


def _probabilities(nodes: Nodes, weights: Array, found: Crossings) -> Array:
    return nodes.probabilities(_all_tails(nodes, weights, found), found.exercised)


@jax.custom_jvp
def option_value(nodes: Nodes, weights: Array, found: Crossings) -> Array:
    """The mean over `z` of the positive part of the sum, on each path."""
    return _total(weights * _probabilities(nodes, weights, found))


@option_value.defjvp
@standard_modes()
def _option_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The payoff is 0 at a crossing, so to first order it does not matter that crossings move.
    chances = _probabilities(*primals)
    return _total(primals[1] * chances), _total(tangents[1] * chances)


def _total(rows: Array) -> Array:
    """The sum of the rows: XLA runs it faster as a product."""
    return matmul(jnp.ones(len(rows)), rows)
