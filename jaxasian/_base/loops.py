"""JAX's loops and branches, in forms that also work inside a user's `shard_map`.

There every array's type says over which mesh axes it varies, and a loop's state must keep its
type. A state that starts as a constant, such as a sum that starts at zero, has to be cast first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import devices

State = TypeVar("State")


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """Apply `step` for as long as `going` holds, like `lax.while_loop`."""
    axes = _varying_axes(lambda: (going(start), step(start)))
    return lax.while_loop(going, lambda state: _vary(step(state), axes), _vary(start, axes))


def fori_loop(
    first: Any, stop: Any, step: Callable[[Any, State], State], start: State, *, unroll: int = 1
) -> State:
    """Apply `step` for each index from `first` to just below `stop`, like `lax.fori_loop`.

    Only an accelerator's loop is unrolled, as in `scan`.
    """
    axes = _varying_axes(lambda: (first, stop, step(jnp.asarray(first), start)))
    if axes and not (isinstance(first, int) and isinstance(stop, int)):
        first, stop = _vary((first, stop), axes)
    return lax.fori_loop(
        first,
        stop,
        lambda index, state: _vary(step(index, state), axes),
        _vary(start, axes),
        unroll=_unrolled(unroll),
    )


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    start: State,
    rows: Any = None,
    length: int | None = None,
    reverse: bool = False,
    *,
    unroll: int = 1,
) -> tuple[State, Any]:
    """Apply `step` to each of `rows` in turn and stack its second results, like `lax.scan`.

    An accelerator takes `unroll` steps in each turn. It launches kernels to count each turn and to
    copy the state, which for a short step take longer than the step does.
    """
    axes = _varying_axes(lambda: step(start, jax.tree.map(lambda x: x[0], rows)))
    start, unroll = _vary(start, axes), _unrolled(unroll)
    return lax.scan(lambda *x: _vary(step(*x), axes), start, rows, length, reverse, unroll)


def _unrolled(steps: int) -> int:
    return steps if devices.schedule.value == "accelerator" else 1


def switch(index: Array, branches: Sequence[Callable[..., Any]], *operands: Any) -> Any:
    """Call the branch with this index, like `lax.switch`. An index may also be a boolean."""
    axes = _varying_axes(lambda: (index, [branch(*operands) for branch in branches]))
    cast = [lambda *x, branch=branch: _vary(branch(*x), axes) for branch in branches]
    if axes:  # Under vmap a branch's constants would come to vary, unless they stay inside a jit.
        cast = list(map(jax.jit, cast))
    return lax.switch(jnp.asarray(index, jnp.int32), cast, *operands)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag itself or, under `vmap`, whether any of the mapped flags is set.

    A `switch` on it stays a branch. On a mapped flag, JAX would run all branches, and could not
    transpose them.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_mapped_lane(size: int, mapped: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


def sum_over(first: Any, stop: Any, term: Callable[[Any], Any]) -> Any:
    """Add up the pytrees `term(index)` for each index from `first` to just below `stop`."""
    shapes = jax.eval_shape(term, jnp.asarray(first))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return fori_loop(first, stop, lambda i, sums: jax.tree.map(jnp.add, sums, term(i)), zeros)


def map_first(function: Callable[..., Any], rows: Any, count: Array) -> Any:
    """Map over the first `count` rows in turn, so that none depends on another. The rest give 0."""

    @partial(jax.jit, inline=True)  # It is traced once.
    def row(index: Array) -> Any:
        return function(*jax.tree.map(lambda x: x[index], rows))

    def fill(index: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_index_in_dim(whole, new, index, 0),
            results,
            row(index),
        )

    size, start = len(jax.tree.leaves(rows)[0]), jnp.zeros((), jnp.int32)
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(row, start))
    return fori_loop(start, jnp.asarray(count, jnp.int32), fill, zeros)


def vary_alike(tree: Any) -> Any:
    """Cast every leaf so that it varies over each mesh axis that any of them varies over."""
    return _vary(tree, _varying_axes(lambda: tree))


def vary_like(point: State, function: Callable[[State], Any]) -> State:
    """Cast the point at which a function is differentiated so that it varies as the result does.

    JAX would otherwise add up the gradients of all devices, as it does for a shared parameter.
    """
    return _vary(point, _varying_axes(lambda: function(point)))


def _varying_axes(compute: Callable[[], Any]) -> frozenset[str]:
    """The mesh axes over which any result of `compute` varies. It is traced only if needed."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = (leaf.manual_axis_type for leaf in jax.tree.leaves(jax.eval_shape(compute)))
    return frozenset().union(*(kind.varying for kind in types if kind is not None))


def _vary(tree: Any, axes: frozenset[str]) -> Any:
    def cast(leaf: Any) -> Any:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
