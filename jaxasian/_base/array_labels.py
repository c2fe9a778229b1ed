"""The labels of bare arrays that the package hands out, such as `market.spot`.

A JAX array cannot hold labels, yet a user may pass one on to a constructor and expect them to
count. So each is noted here once, for as long as it lives. A record's own names never come from
these notes, and no compiled program depends on them.
"""

import weakref
from typing import Any

import jax

from jaxasian._base.names import Axes

_NOTES: dict[int, tuple[weakref.ref[Any], Axes]] = {}


def attach(array: Any, axes: Axes) -> Any:
    """Note the labels of a JAX array's last axes, unless it has some already, and return it."""
    if not (any(axes) and isinstance(array, jax.Array) and array.ndim >= len(axes)):
        return array
    sizes = zip(axes, array.shape[-len(axes) :], strict=True)
    if all(names is None or len(names) == size for names, size in sizes):
        note(array, (None,) * (array.ndim - len(axes)) + axes)
    return array


def note(owner: Any, axes: Axes) -> None:
    """Note labels for any object that has none yet. Those of a tuple go with its first item."""
    if (key := id(owner)) not in _NOTES:
        forget = _NOTES.pop
        _NOTES[key] = weakref.ref(owner, lambda _: forget(key)), axes


def attached(array: Any) -> Axes | None:
    """The labels that have been noted for this very object."""
    return _NOTES.get(id(array), (None, None))[1]


def labelled_like(model: Any, array: Any) -> Any:
    """Give `array` the labels of `model`, from which it was computed entry by entry."""
    return attach(array, attached(model) or (None,))
