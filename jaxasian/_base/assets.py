"""Lining up per-asset inputs by the assets' names."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxasian._base.checks import as_array
from jaxasian._base.labels import Labelled, matching_order, meaningful
from jaxasian._base.pytree import evolve, is_record, set_tags, tags_of
from jaxasian._base.tags import Names, Tag, Tags, attach, attached, item_names

T = TypeVar("T")
_CONTRACTS = "prices"
"""The field of a futures curve whose labels are those of contracts rather than assets."""


def by_asset(name: str, given: Labelled, *, matrix: bool = False) -> jax.Array:
    """Make an array that remembers the names along its last axis, which runs over the assets.

    In a `matrix` the last two axes both do, and its rows are put in the order of its columns.
    """
    given = square(name, given) if matrix else given
    array = as_array(name, given.values, allow_empty=True)
    return attach(array, (given.labels(-1),) * (1 + matrix))


def square(name: str, given: Labelled) -> Labelled:
    """Put the rows of matrices in the order of their columns, and label both alike."""
    rows = given.labels(-2)
    names = meaningful(given.labels(-1)) or rows
    given = given.take(matching_order(f"the rows of {name}", rows, "its columns", names), -2)
    return Labelled(given.values, (None,) * (np.ndim(given.values) - 2) + (names, names))


def keep_names(instance: T) -> T:
    """Store on a new record the names that `by_asset` has given the arrays in its fields."""
    tags = []
    for field in dataclasses.fields(instance):  # type: ignore[arg-type]
        value = getattr(instance, field.name)
        if (names := item_names(value)) is not None:
            tags.append(Tag(field.name, 0, names, 0))
        elif not any(map(is_record, jax.tree.leaves(value, is_leaf=is_record))):
            for place, leaf in enumerate(jax.tree.leaves(value)):
                if (axes := attached(leaf)) and axes[-1] is not None:
                    tags.append(Tag(field.name, place, axes[-1], axes[-2:].count(axes[-1])))
    return set_tags(instance, Tags(*tags))


def settle_names(instance: Any) -> None:
    """Bring all labelled fields of a new record, and of those inside it, into the first's order."""
    aligned = align(keep_names(instance), *first_names(instance))
    vars(instance).update(vars(aligned))


def first_names(tree: Any) -> tuple[str, Names | None]:
    """Find the first field with names in a record or in those inside it, and return both."""
    found = [(tag.field, tag.names) for tag in _all_tags(tree) if not _optional(tag)]
    return min(found, key=lambda x: meaningful(x[1]) is None, default=("", None))


def align(tree: T, source: str, names: Names | None, prefix: str = "") -> T:
    """Put every labelled field of the records in `tree` in the order of the `names` of `source`."""

    def reorder(instance: Any) -> Any:
        changes = {
            field.name: align(getattr(instance, field.name), source, names, f"{field.name}.")
            for field in dataclasses.fields(instance)
            if not field.metadata.get("static")
        }
        tags = []
        for tag in _own(instance):
            foreign = tag.field == _CONTRACTS or (
                _optional(tag) and set(tag.names).isdisjoint(names or ())
            )
            order = matching_order(
                prefix + tag.field, None if foreign else tag.names, source, names
            )
            if order is not None:
                leaves, structure = jax.tree.flatten(changes[tag.field])
                leaf = Labelled(leaves[tag.leaf], ())
                for axis in range(-tag.axes, 0):
                    leaf = leaf.take(order, axis)
                leaves[tag.leaf] = as_array(tag.field, leaf.values, allow_empty=True)
                changes[tag.field] = jax.tree.unflatten(structure, leaves)
            tags.append(tag if order is None else tag._replace(names=names or ()))
        return set_tags(evolve(instance, **changes), Tags(*tags))

    return _map_labelled(reorder, tree) if names else tree


def align_to_market(contract: T, market: Any) -> T:
    """Put a contract's labelled fields in the order of the market's names."""
    if not _own(contract):
        return contract
    return align(contract, "the market", market.asset_labels())


def without_names(tree: T) -> T:
    """Strip all names, so that they can have no effect on what is compiled."""

    def strip(instance: Any) -> Any:
        fields = (field.name for field in dataclasses.fields(instance))
        return evolve(instance, **{name: without_names(getattr(instance, name)) for name in fields})

    return _map_labelled(strip, tree)


def _map_labelled(function: Callable[[Any], Any], tree: T) -> T:
    """Apply `function` to the outermost records in `tree` that hold any names."""

    def visit(node: Any) -> Any:
        return function(node) if any(map(tags_of, _records(node))) else node

    return jax.tree.map(visit, tree, is_leaf=is_record)


def _records(tree: Any) -> Iterator[Any]:
    for node in jax.tree.leaves(tree, is_leaf=is_record):
        if is_record(node):
            yield node
            yield from _records([getattr(node, field.name) for field in dataclasses.fields(node)])


def _all_tags(tree: Any) -> Iterator[Tag]:
    """The tags of the records in `tree`, in the order in which their fields are declared."""
    for node in filter(is_record, jax.tree.leaves(tree, is_leaf=is_record)):
        for field in dataclasses.fields(node):
            yield from (tag for tag in _own(node) if tag.field == field.name)
            yield from _all_tags(getattr(node, field.name))


def _own(instance: Any) -> tuple[Tag, ...]:
    tags = tags_of(instance)
    return tags.tags if tags else ()


def _optional(tag: Tag) -> bool:
    """The labels of a user's function's parameters need not be assets at all."""
    return tag.field in ("parameters", _CONTRACTS)
