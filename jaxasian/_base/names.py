"""The names of assets as static data of a record, and when two structures with names are equal."""

import dis
import sys
from collections.abc import Hashable
from types import FrameType
from typing import Any, NamedTuple, Self

from jaxasian._base.notices import warn

Names = tuple[Hashable, ...]
Axes = tuple[Names | None, ...]
"""The labels along each axis of an array, with None for an axis that has none."""


class Tag(NamedTuple):
    """The `names` along some `axes`, counted from the last, of one `leaf` of a record's `field`.

    If the field is a tuple with an item for each name, there are no axes.
    """

    field: str
    names: Names
    axes: tuple[int, ...]
    leaf: int = 0


Tags = tuple[Tag, ...]


class NamedStatics(tuple):
    """The static fields of a record that can have names, with any that it has.

    Two different labellings are never equal. Where one side only lacks names that the other has,
    the numbers can be matched by position, and released exports and programs rely on that. So the
    two are equal for code that asks whether they fit, but not for a cache of traced programs, which
    then traces again.
    """

    tags: Tags

    def __new__(cls, values: tuple[Any, ...], tags: Tags = ()) -> Self:
        statics = super().__new__(cls, values)
        statics.tags = tags
        return statics

    def __repr__(self) -> str:
        names = "".join(f" with the names {names}" for names in _orders(self.tags))
        return super().__repr__() + names

    __hash__ = tuple.__hash__

    def __eq__(self, other: object) -> bool:
        tags = getattr(other, "tags", ())
        if (same := super().__eq__(other) is True) and tags != self.tags:
            caller = _caller()
            same = _asks_for_a_fit(caller) and not _contradict(self.tags, tags)
            if same and not (tags and self.tags) and _may_ignore_names(caller, bool(self.tags)):
                warn(
                    f"JAX is matching input with the names {(tags or self.tags)[0].names} to "
                    "input without names by position, and ignores them: give all inputs in one "
                    "order, or give names to both"
                )
        return same

    def __ne__(self, other: object) -> bool:
        return not self.__eq__(other)


def _orders(tags: Tags) -> list[Names]:
    return list(dict.fromkeys(tag.names for tag in tags))


def _contradict(first: Tags, second: Tags) -> bool:
    """Whether two labellings differ in more than how much they label."""
    ours, theirs = set(_orders(first)), set(_orders(second))
    known = {(tag.field, tag.leaf): tag.names for tag in first}
    return not (ours <= theirs or theirs <= ours) or any(
        known.get((tag.field, tag.leaf), tag.names) != tag.names for tag in second
    )


def _caller() -> FrameType:
    """The code that has started a comparison, however many containers it has gone through."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_name in ("__eq__", "__ne__"):
        frame = frame.f_back
    return frame


def _asks_for_a_fit(caller: FrameType) -> bool:
    """Whether structures are compared by `==` or to pair their leaves, and not as keys.

    JAX hashes no static data and uses one method for both purposes, so only the caller shows it.
    """
    code = caller.f_code
    return dis.opname[code.co_code[caller.f_lasti]] == "COMPARE_OP" or _pairs_leaves(caller)


def _pairs_leaves(caller: FrameType) -> bool:
    return "flatten_up_to" in caller.f_code.co_names


def _may_ignore_names(caller: FrameType, first_has_them: bool) -> bool:
    """Whether a match can lose names, as it does in an export or a program compiled ahead of time.

    A user's own `==` loses none, and neither does `tree.map` if its first tree has them.
    """
    module = caller.f_globals.get("__name__", "")
    if _pairs_leaves(caller):
        return not (first_has_them and module == "jax._src.tree_util")
    return module.partition(".")[0] == "jax"
