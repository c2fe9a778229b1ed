"""A curve given by a user's function."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import Named, square
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    as_parameters,
    enforce,
    finite,
    require_type,
)
from jaxasian._base.modes import standard_modes
from jaxasian._base.names import Tag
from jaxasian._base.pytree import record, set_tags, static, tags_of
from jaxasian._curves.curve import Curve


@record
class FunctionCurve(Curve, Named):
    """The curve `function(parameters, t)`, which is integrated by quadrature.

    Args:
        function: A function of the parameters and one time in years, written with `jax.numpy`.
        parameters: Any pytree of numbers. Prices can be differentiated in them.
        breaks: The times at which the function jumps or kinks. If one is left out, the error that
            the quadrature makes there shows up in `stderr`.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.FunctionCurve(lambda slope, t: 0.25 + slope * t, 0.125)([0.0, 2.0]))
        [0.25 0.5 ]
    """

    function: Callable[[Any, Array], Any] = static()
    parameters: Any
    breaks: Numbers = dataclasses.field(default=None, kw_only=True)

    labelled_by = "anything"

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("function", self.function, Callable, "a function of (parameters, t)")
        leaves, structure = jax.tree.flatten(as_parameters("parameters", self.parameters))
        original = self.replaces()[0]
        alike = original is not None and len(jax.tree.leaves(original.parameters)) == len(leaves)
        before = {tag.leaf: tag for tag in tags_of(original) if alike}
        found = [_with_tag(place, leaf, before.get(place)) for place, leaf in enumerate(leaves)]
        vars(self).update(parameters=jax.tree.unflatten(structure, [leaf for leaf, _ in found]))
        set_tags(self, tuple(tag for _, tag in found if tag))
        if self.breaks is not None:
            vars(self).update(breaks=as_array("breaks", self.breaks, 1))
        enforce(self.checks())

    @standard_modes()
    def __call__(self, t: Numbers) -> Array:
        t = jnp.asarray(t, float)
        values = jax.vmap(lambda s: jnp.asarray(self.function(self.parameters, s), float))(
            t.ravel()
        )
        return values.reshape(t.shape + values.shape[1:])

    def knots(self) -> Array:
        return super().knots() if self.breaks is None else self.breaks

    def checks(self) -> Iterator[Check]:
        yield from (finite("parameters", leaf) for leaf in jax.tree.leaves(self.parameters))
        if self.breaks is not None:
            yield finite("breaks", self.breaks)


def _with_tag(place: int, leaf: Array, before: Tag | None) -> tuple[Array, Tag | None]:
    """Find the names of a parameter's last axis, or of both if it is a matrix that has the same.

    An unlabelled one keeps those that it had `before`, if they still fit.
    """
    given = as_labelled("parameters", leaf)
    if leaf.ndim == 2 and all(given.axes) and set(given.axes[0] or ()) == set(given.axes[1] or ()):
        matrix = square("parameters", given)
        return as_array("parameters", matrix.values), Tag(
            "parameters", matrix.axes[1] or (), (-2, -1), place
        )
    if names := given.labels(-1):
        return leaf, Tag("parameters", names, (-1,), place)
    fits = before and leaf.shape[before.axes[0] :] == (len(before.names),) * len(before.axes)
    return leaf, before if fits else None
