"""How the names of assets travel with arrays and pytrees without being part of either.

JAX arrays have no labels, and whatever a pytree declares as static takes part in `jit`'s cache key
and in the structure that a stored export expects. So names are kept beside both.
"""

import enum
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

Names = tuple[Hashable, ...]
Axes = tuple[Names | None, ...]
"""The labels along each axis of an array, with None for an axis that has none."""

_AXES: dict[int, Axes] = {}


class Use(enum.IntEnum):
    """How far a program that a user's `jit` has compiled relies on some labels."""

    NONE = 0
    MATCHED = 1
    """It found them in matching order, so it suits unlabelled input too."""
    REORDERED = 2
    """It contains a reordering, so it suits these labels alone."""


class Labels(tuple):
    """The labels along one axis, with what has become known about them on their way."""

    use = Use.NONE
    mixed = False
    """Whether they come from a list in which some rows had no labels."""


def attach(array: Any, axes: Axes) -> Any:
    """Remember the labels of an array's last axes for as long as the array lives."""
    if not (any(axes) and isinstance(array, jax.Array | np.ndarray) and array.ndim >= len(axes)):
        return array
    sizes = zip(axes, array.shape[-len(axes) :], strict=True)
    if all(names is None or len(names) == size for names, size in sizes):
        if id(array) not in _AXES:
            weakref.finalize(array, _AXES.pop, id(array), None)
        _AXES[id(array)] = (None,) * (array.ndim - len(axes)) + axes
    return array


def attached(array: Any) -> Axes | None:
    """The labels that `attach` has given this very array."""
    return _AXES.get(id(array))


def name_items(items: tuple[Any, ...], names: Names | None) -> tuple[Any, ...]:
    """Remember the labels of a tuple of records. They stay with its first item."""
    if items and hasattr(items[0], "__dict__"):
        vars(items[0])["_item_names"] = names
    return items


def item_names(items: Any) -> Names | None:
    """The labels that `name_items` has given this tuple."""
    names = getattr(items[0], "_item_names", None) if isinstance(items, tuple) and items else None
    return names if names and len(names) == len(items) else None


def labelled_like(model: Any, array: Any) -> Any:
    """Give `array` the labels of `model`, from which it was computed entry by entry."""
    return attach(array, attached(model) or (None,))


class Tag(NamedTuple):
    """The assets along the last axis of one leaf of a record, or along its last two axes.

    With no axes, the field is a tuple of records, and there is one for each asset.
    """

    field: str
    leaf: int
    names: Names
    axes: int


class Tags:
    """The tags of one record, shared by all the copies that JAX makes of it."""

    def __init__(self, *tags: Tag) -> None:
        self.tags = tags

    def interchangeable(self, other: "Tags") -> bool:
        """Whether a program compiled for a record with these tags is right for the other."""
        limit = Use.MATCHED if self.tags and other.tags else Use.REORDERED
        uses = (getattr(tag.names, "use", Use.NONE) for tag in self.tags + other.tags)
        return max(uses, default=Use.NONE) < limit or self.tags == other.tags


class Choices(tuple):
    """A record's static fields, with its tags as a passenger that comparisons normally ignore.

    The tags are None in a structure read from an export, which accepts any.
    """

    tags: Tags | None = None
    __hash__ = tuple.__hash__

    def __eq__(self, other: object) -> bool:
        theirs = getattr(other, "tags", _NO_TAGS)
        return tuple.__eq__(self, other) is True and (
            self.tags is None or theirs is None or self.tags.interchangeable(theirs)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


_NO_TAGS = Tags()
