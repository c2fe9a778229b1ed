"""Ways to keep a derivative from being silently wrong."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxasian._base import loops
from jaxasian._base.modes import standard_modes


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def forbid_derivative(tree: Any, message: str) -> Any:
    """Return `tree` unchanged, and raise `ValueError(message)` if it is differentiated."""
    # Inside a user's loop JAX may discard the rule below; `nextafter` has none and still raises.
    return jax.tree.map(lambda x: jax.lax.nextafter(x, x) if _is_float(x) else x, tree)


def _is_float(x: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.numpy.floating)


@forbid_derivative.defjvp
def _raise(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def allow_one_derivative(tree: Any, message: str) -> Any:
    """Return `tree` unchanged, and raise `ValueError(message)` if it is differentiated twice."""
    return tree


@partial(allow_one_derivative.defjvp, symbolic_zeros=True)
def _forbid_the_next(message: str, primals: Any, tangents: Any) -> Any:
    return forbid_derivative(primals[0], message), tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def on_derivative(notify: Callable[..., None], tree: Any, extra: Any) -> Any:
    """Return `tree` unchanged, and call `notify(tree, extra)` if `tree` is differentiated."""
    return tree


@partial(on_derivative.defjvp, symbolic_zeros=True)
def _notify(notify: Callable[..., None], primals: Any, tangents: Any) -> Any:
    if moving(tangents[0]):
        notify(*primals)
    return primals[0], tangents[0]


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


@partial(_scale_tangent.defjvp, symbolic_zeros=True)
def _scale_tangent_jvp(primals: Any, tangents: Any) -> Any:
    (x, factor), (tangent, _) = primals, tangents
    return (_scale_tangent(x, factor), tangent * factor) if moving(tangent) else (x, tangent)


def taint_derivatives(tree: Any, factor: Array) -> Any:
    """Multiply the derivatives with respect to every leaf by `factor`, 1 or NaN.

    The values are left alone, so that a batch of strikes does not batch the market.
    """
    return jax.tree.map(lambda leaf: _scale_tangent(leaf, factor), tree)


def moving(tangents: Any) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by their place among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: x for i, x in leaves if not isinstance(x, jax.custom_derivatives.SymbolicZero)}


def some_leaves(tree: Any, places: Iterable[int]) -> dict[int, Array]:
    """The leaves at these places."""
    leaves = jax.tree.leaves(tree)
    return {place: leaves[place] for place in places}


def with_leaves(tree: Any, new: dict[int, Array]) -> Any:
    """The tree with some leaves replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(*item) for item in enumerate(leaves)])


def _moving_leaves(function: Callable[[Any], tuple[Any, Any]]) -> Callable[[Any], Any]:
    """Make a function return the leaves of its first result that move, and then both results."""
    places: dict[int, Array] = {}

    def note(primals: Any, tangents: Any) -> Any:
        places.update(moving(tangents))
        return primals[0], tangents[0]

    def leaves(point: Any) -> tuple[dict[int, Array], Any]:
        results, noted = function(point), jax.custom_jvp(lambda tree: tree)
        noted.defjvp(note, symbolic_zeros=True)
        noted(results[0])
        return some_leaves(results[0], places), results

    return leaves


def pullback(function: Callable[[Any], tuple[Any, Any]], point: Any) -> tuple[Any, Any, Any, Any]:
    """Like `jax.vjp` with an auxiliary result, but only for the leaves that depend on the point.

    It returns both results, the places of those leaves in the first, and the function from their
    cotangents by place to that of the point.
    """
    leaves, pull, (result, extra) = jax.vjp(_moving_leaves(function), point, has_aux=True)
    return result, extra, list(leaves), lambda cotangents: pull(cotangents)[0]


def along_each(function: Callable[[Any], Any], point: Any, directions: Any, **options: Any) -> Any:
    """Like `jax.jvp`, but with a derivative along each row of `directions`."""

    def derivative(direction: Any) -> Any:
        return jax.jvp(function, (point,), (direction,), **options)

    point, directions = loops.vary_alike((point, directions))
    return jax.vmap(derivative, out_axes=(None, 0, None)[: 2 + len(options)])(directions)


def leaf_changes(function: Callable[[Any], Any], point: Any, directions: Any) -> dict[int, Array]:
    """The derivatives `along_each` direction of just those leaves of a result that move, by place.

    Whatever is computed from the others then needs no derivative.
    """
    leaves = _moving_leaves(lambda x: (function(x), None))
    return along_each(lambda x: leaves(x)[0], point, directions)[1]


def along_changes(function: Callable[[Any], Any], tree: Any, changes: dict[int, Array]) -> Any:
    """A function of a tree, and its derivatives along some `leaf_changes` of that."""
    return along_each(
        lambda leaves: function(with_leaves(tree, leaves)), some_leaves(tree, changes), changes
    )


def keep_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)` in a way that JAX's partial evaluation cannot split.

    When JAX 0.10 splits a loop for reverse mode, it discards the custom derivative rules inside it,
    which the next order of differentiation needs.
    """
    whole = jax.custom_jvp(function)
    whole.defjvp(partial(_differentiate, function), symbolic_zeros=True)
    return whole(*arguments)


def differentiated_as(
    other: Callable[..., Any], function: Callable[..., Any], *arguments: Any
) -> Any:
    """Call `function(*arguments)`, with the derivatives of an `other` that has about its values."""
    call = jax.custom_jvp(lambda *given: function(*given))  # JAX would pass any defaults too.

    def rule(primals: Any, tangents: Any) -> Any:
        return call(*primals), _differentiate(other, primals, tangents)[1]

    call.defjvp(rule, symbolic_zeros=True)
    return call(*arguments)


def displacement(x: Any) -> Any:
    """Zero, with the derivatives of `x`: how far `x` has moved from where it is differentiated."""
    return x - jax.lax.stop_gradient(x)


def only_in_derivatives(function: Callable[..., Any], zeros: Any, *arguments: Any) -> Any:
    """Return `zeros` in place of `function(*arguments)`, unless it is being differentiated."""
    skipped = jax.custom_jvp(lambda *given: loops.vary_alike(given)[0])
    rule = partial(_differentiate, lambda _, *given: function(*given))
    skipped.defjvp(rule, symbolic_zeros=True)
    return skipped(zeros, *arguments)


def with_linear_term(
    value: Array, x: Array, gradient: Callable[[Any], Array], operands: Any
) -> Array:
    """Add `gradient(operands)` to a value's derivative in `x`. It is computed only when needed."""

    def term(zeros: Array, x: Array, operands: Any) -> Array:
        products = gradient(jax.lax.stop_gradient(operands)) * displacement(x)
        return (zeros.T + products.sum(axis=tuple(range(-x.ndim, 0))).T).T

    # Zeros made from the value are batched by `vmap` whenever the gradient is, as JAX requires.
    zeros, operands = jax.lax.stop_gradient((0 * value, operands))
    return value + only_in_derivatives(term, zeros, zeros, x, operands)


@standard_modes()
def _differentiate(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """The ordinary derivative of `function`, as a custom rule that skips symbolic zeros."""
    changes = moving(tangents)
    start = some_leaves(primals, changes)
    return jax.jvp(lambda new: function(*with_leaves(primals, new)), (start,), (changes,))


def only_once(value: Array, source: Array | None = None) -> Array:
    """Return a value that XLA then computes once, rather than again in every use.

    It never repeats a division, so the value is divided by a 1 that is made from a finite `source`,
    by default the value itself without its derivative.
    """
    source = jax.lax.stop_gradient(value) if source is None else source
    return value / (1 + 0 * source)


@jax.custom_jvp
def junction(*values: Array) -> tuple[Array, ...]:
    """Return values whose derivatives are computed `only_once`.

    In a long formula with many inputs, a few junctions make the gradient three times faster.
    """
    return values


@junction.defjvp
@standard_modes()
def _junction_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return primals, tuple(map(only_once, tangents, primals))
