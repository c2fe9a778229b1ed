"""Loops over independent pieces of work, such as blocks of paths, replications and trades.

A CPU takes the pieces in turn, so that each stays in its cache. An accelerator needs wide kernels,
and takes as many at once as `_width` allows. The pieces are the same on both, so their results
differ only by rounding. Loops may be nested, since an outer one sees what an inner one holds.
Between the programs of a `host` computation they are Python's loops, and `stack` uses every core.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import devices, host, loops
from jaxasian._base.traces import dependent_operations

_BUSY_BYTES = 2**26
"""A kernel on an array of this size lasts several times as long as its launch, even on a fast
card. Wider ones gain little, and would take the room that a caller's `vmap` needs."""
_MOST_TURNS = 8
"""A large job is made wider still, until each of its loops ends within this many turns."""
_ARRAYS_IN_A_PRICE = 12
"""The device's memory must hold this many times a price's largest array. XLA plans for up to 6."""
_ARRAYS_IN_A_DERIVATIVE = 96
"""The same where derivatives are taken. XLA plans for up to 30, or more for many gammas."""
_RUN = 128
"""A sum of like terms rounds the same way each time. In float32, one of many more than this would
drift beyond the rounding that an error bar allows for."""


def stack(
    function: Callable[..., Any],
    rows: tuple[Any, ...],
    count: Array | None = None,
    *,
    differentiated: bool = True,
) -> Any:
    """Stack `function(*row)` for all `rows`, or for the first `count` with zeros for the rest.

    Work that is sure not to be `differentiated` needs less memory, and so may be wider.
    """
    size = len(jax.tree.leaves(rows)[0])
    if host.is_running():
        return _on_threads(function, rows, size, size if count is None else int(count))

    def in_turn() -> Any:
        return _map(function, rows, count)

    def together() -> Any:
        once = jax.jit(function, inline=True)  # It is measured and then run on one trace.
        width = _width(once, jax.tree.map(lambda x: x[0], rows), size, differentiated)
        if width == 1:
            return _map(once, rows, count)

        def in_groups(x: Array) -> Array:
            padding = [(0, -size % width)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, padding, mode="wrap").reshape(-(-size // width), width, *x.shape[1:])

        groups = jax.tree.map(in_groups, rows)
        found = _map(jax.vmap(once), groups, None if count is None else -(-count // width))
        found = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], found)
        return found if count is None else _zero_unless(jnp.arange(size) < count, found)

    return devices.by_platform(in_turn, together)


def vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.vmap`, for work that runs once. On a CPU it is a loop, which compiles sooner."""
    if devices.schedule.value != "cpu":
        # One trace is quicker to map than each of its steps.
        return jax.vmap(jax.jit(function, inline=True))
    return lambda *rows: _map(function, rows, None)


def total(
    term: Callable[[Any], Any],
    count: Any,
    usual_count: int | None = None,
    *,
    differentiated: bool = True,
) -> Any:
    """Add up the pytrees `term(index)` for each index below `count`.

    If the count is traced, an accelerator's width is chosen for the `usual_count`. In its last turn
    it may compute terms that it then leaves out.
    """
    if host.is_running():
        terms = (jax.device_get(term(i)) for i in range(count if host.rehearsal() is None else 1))
        return jax.tree.map(lambda *x: np.sum(x, axis=0), *terms)
    usual_count = usual_count or count

    def in_turn() -> Any:
        return _in_runs(jax.jit(term, inline=True), count)

    def together() -> Any:
        once = jax.jit(term, inline=True)
        width = _width(once, (jnp.asarray(0),), usual_count, differentiated)

        def group(turn: Array) -> Any:
            indices = turn * width + jnp.arange(width)
            terms = _zero_unless(indices < count, jax.vmap(once)(jnp.minimum(indices, count - 1)))
            return jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), terms)

        return loops.sum_over(0, -(-count // width), group)

    return devices.by_platform(in_turn, together)


def _on_threads(function: Callable[..., Any], rows: tuple[Any, ...], size: int, count: int) -> Any:
    def row(index: int) -> Any:
        return jax.device_get(function(*jax.tree.map(lambda x: x[index], rows)))

    results = host.on_threads(row, range(count)) if host.rehearsal() is None else [row(0)]
    return jax.tree.map(
        lambda *x: np.stack([*x, *[np.zeros_like(x[0])] * (size - len(x))]), *results
    )


def _in_runs(term: Callable[[Any], Any], count: Any) -> Any:
    """Add up short runs and then their sums, which keeps reverse mode's sums short too."""
    if not isinstance(count, int) or count <= _RUN or count % _RUN:
        return loops.sum_over(0, count, term)
    return _in_runs(lambda run: _in_runs(lambda i: term(run * _RUN + i), _RUN), count // _RUN)


def _map(function: Callable[..., Any], rows: tuple[Any, ...], count: Array | None) -> Any:
    if count is None:
        return lax.map(lambda row: function(*row), rows)
    return loops.map_first(function, rows, count)


def _zero_unless(kept: Array, rows: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(kept, x.T, jnp.zeros((), x.dtype)).T, rows)


def _width(
    function: Callable[..., Any], arguments: tuple[Any, ...], count: int, differentiated: bool
) -> int:
    """Choose how many of `count` calls an accelerator makes at once, so that all turns are even."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    # All calls share the arrays that do not depend on their arguments.
    own: list[Any] = [x.aval for step in dependent_operations(program) for x in step.outvars]
    largest = max([1, *(x.size * x.dtype.itemsize for x in own)])
    wanted = max(_BUSY_BYTES // largest, math.ceil(count / _MOST_TURNS))
    arrays = _ARRAYS_IN_A_DERIVATIVE if differentiated else _ARRAYS_IN_A_PRICE
    fitting = devices.accelerator_memory() // (arrays * largest)
    return math.ceil(count / math.ceil(count / max(1, min(wanted, fitting))))
