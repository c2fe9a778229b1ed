"""Lining up per-asset inputs by the assets' names."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from jaxasian._base.checks import as_array
from jaxasian._base.labels import LabelError, Labelled, listed, matching_order, meaningful
from jaxasian._base.names import Names, Tag
from jaxasian._base.notices import warn
from jaxasian._base.pytree import (
    Replaceable,
    evolve,
    field_names,
    is_record,
    map_fields,
    set_tags,
    tags_of,
)

T = TypeVar("T")
ALL = slice(None)
LAST = slice(-1, None)
AFTER_FIRST = slice(1, None)
ITEMS = slice(0)
"""It marks a field that is a tuple with an item for each asset, or else one item for all."""


class Named(Replaceable):
    """A record with entries by asset, which keeps the names that its inputs gave them.

    Its constructor leaves such inputs in their fields as `Labelled`, and calls `settle_names`.
    """

    asset_axes: ClassVar[Mapping[str, slice]] = {}
    """For each such field, which axes of its array run over the assets."""
    sets_order: ClassVar[bool] = False
    """Whether its unlabelled fields are in the order of its own names, as a market's are. Those of
    a curve or a contract are in the order of whatever market it meets."""
    labelled_by: ClassVar[str] = "assets"
    """What its names stand for: `"assets"`, `"contracts"`, or `"anything"` if nobody knows."""

    def settle_names(self) -> None:
        """Take the labels off the fields, and bring all into the order of the first's."""
        fields = vars(self)
        tags = {}
        for name in self.asset_axes:
            if isinstance(given := fields[name], Labelled):
                fields[name], tags[name] = _unwrap(self, name, given)
        original, kept = self.replaces()
        tags |= _inherited(self, tags, original, kept)
        set_tags(self, tuple(filter(None, tags.values())))
        source, names = first_names(self)
        if names is None:
            return
        settled = self
        if self.sets_order:
            settled = _follow_owners(self, first_names(original)[1], names, kept)
        vars(self).update(vars(_reorder(settled, source, names, "")))
        lead = next(iter(self.asset_axes))  # Its tag makes equal orders compare equal.
        if self.sets_order and not _tagged(self, lead) and (tag := _tag(self, lead, names)):
            set_tags(self, (tag, *tags_of(self)))


def square(name: str, given: Labelled) -> Labelled:
    """Put the rows of matrices in the order of their columns, and label both alike."""
    rows = given.labels(-2)
    names = meaningful(given.labels(-1)) or rows
    given = given.take(matching_order(f"the rows of {name}", rows, "its columns", names), -2)
    return Labelled(given.values, (None,) * (np.ndim(given.values) - 2) + (names, names))


def first_names(tree: Any) -> tuple[str, Names | None]:
    """Find the first field with names in a record or in those inside it, and return both."""
    found = [(tag.field, tag.names) for tag in _asset_tags(tree)]
    return min(found, key=lambda x: meaningful(x[1]) is None, default=("", None))


def align(tree: T, source: str, names: Names | None, prefix: str = "") -> T:
    """Put every labelled field of the records in `tree` in the order of the `names` of `source`."""

    def visit(record: Any) -> Any:
        own = meaningful(first_names(record)[1])
        if getattr(record, "sets_order", False) and own and _is_shuffle(own, names):
            record = _with_implied(record, own, record.asset_axes)
        return _reorder(record, source, names or (), prefix)

    return _map_labelled(visit, tree) if names else tree


def align_to_market(contract: T, market: Any, *, shallow: bool) -> T:
    """Put a contract's labelled fields in the market's order. A `shallow` one holds no others."""
    if not (tags := tags_of(contract) if shallow else tuple(_asset_tags(contract))):
        return contract
    names = market.asset_labels()
    if names is None and market.assets > 1 and meaningful(tags[0].names):
        warn(
            f"{tags[0].field} is matched to the market by position, since the market has no names: "
            f"{tags[0].field} has {listed(tags[0].names)}"
        )
    return align(contract, "the market", names)


def without_names(tree: T) -> T:
    """Strip all names, so that they can have no effect on what is compiled."""
    return _map_labelled(lambda x: evolve(x, **map_fields(lambda _, y: without_names(y), x)), tree)


def _unwrap(record: Named, name: str, given: Labelled) -> tuple[Any, Tag | None]:
    """Separate the value of a field from the tag that its labels make."""
    if isinstance(given.values, tuple):
        names = given.axes[0]
        return given.values, Tag(name, names, ()) if names else None
    axes = _axes(record, name, given.values)
    given = square(name, given) if len(axes) == 2 else given
    names, values = given.labels(-1) if axes else None, given.values
    if not isinstance(values, jax.Array):  # It was reordered in NumPy.
        values = as_array(name, values, allow_empty=True)
    return values, Tag(name, names, axes) if names else None


def _axes(record: Named, name: str, array: Any) -> tuple[int, ...]:
    return tuple(range(-np.ndim(array), 0)[record.asset_axes[name]])


def _tag(record: Named, name: str, names: Names) -> Tag | None:
    """The tag that gives a field these names, if it has an entry for each of them."""
    value = getattr(record, name)
    if record.asset_axes[name] is ITEMS:
        fits = isinstance(value, tuple) and len(value) == len(names)
        return Tag(name, names, ()) if fits else None
    axes = _axes(record, name, value) if isinstance(value, jax.Array | np.ndarray) else ()
    return Tag(name, names, axes) if axes and value.shape[-1] == len(names) else None


def _tagged(record: Any, name: str) -> bool:
    return any(tag.field == name for tag in tags_of(record))


def _inherited(
    record: Named, given: Mapping[str, Tag | None], original: Any, kept: frozenset[str]
) -> dict[str, Tag | None]:
    """The tags that a record takes over from the one that it replaces.

    A field that is kept keeps its names. So does one whose new value has none, as after a bump,
    unless the labels of another new value name other assets or set another order.
    """
    old = {tag.field: tag for tag in tags_of(original)}
    new = [tag for name, tag in given.items() if name not in kept and tag and meaningful(tag.names)]
    tags = {name: old.get(name) for name in given if name in kept}
    fields = list(record.asset_axes)
    for name, tag in old.items():
        if name not in kept and not any(
            x.field == name
            or set(x.names) != set(tag.names)
            or (x.names != tag.names and fields.index(x.field) < fields.index(name))
            for x in new
        ):
            tags[name] = _tag(record, name, tag.names) or given.get(name)
    return tags


def _follow_owners(market: Any, before: Names | None, after: Names, kept: frozenset[str]) -> Any:
    """Tie what a replaced market keeps to the assets that owned it, if those have moved."""
    if not (before := meaningful(before)):
        return market
    fields = [name for name in market.asset_axes if name in kept]
    if _is_shuffle(before, after):
        return _with_implied(market, before, fields)
    moved = [x for x, y in zip(before, after, strict=False) if x != y and x in after]
    if moved and any(_tag(market, name, before) and not _tagged(market, name) for name in fields):
        warn(
            f"the assets change from {listed(before)} to {listed(after)}, but the unlabelled "
            f"inputs that are kept stay in their places, so {listed(moved)} gets another's"
        )
    return market


def _is_shuffle(first: Names, second: Names | None) -> bool:
    return second is not None and first != second and set(first) == set(second)


def _with_implied(record: Any, names: Names, fields: Any) -> Any:
    """Label the unlabelled `fields` of a record, and the records in them, with these names."""

    def inside(name: str, node: Any) -> Any:
        if getattr(node, "asset_axes", None):
            return _with_implied(node, names, node.asset_axes)
        labelled = any(set(tag.names) == set(names) for x in _records(node) for tag in tags_of(x))
        if not labelled and getattr(node, "shape", ()) not in ((), (1,)):
            raise LabelError(
                f"{name} is a {type(node).__name__} without labels, so it cannot follow "
                f"{listed(names)} into another order: keep that order, or give {name} anew"
            )
        return node

    changes = {
        name: _map_records(lambda node, name=name: inside(name, node), getattr(record, name))
        for name in fields
        if record.asset_axes[name] is not ITEMS
    }
    implied = (_tag(record, name, names) for name in fields if not _tagged(record, name))
    tags = sorted(
        (*tags_of(record), *filter(None, implied)),
        key=lambda tag: list(record.asset_axes).index(tag.field),
    )
    return set_tags(evolve(record, **changes), tuple(tags))


def _reorder(record: Any, source: str, names: Names, prefix: str) -> Any:
    """Copy a record with its labelled fields, and the records in it, in the order of `names`."""
    fields = map_fields(lambda name, x: align(x, source, names, f"{name}."), record)
    tags, kind = [], getattr(record, "labelled_by", "assets")
    for tag in tags_of(record):
        foreign = kind == "contracts" or (kind == "anything" and set(tag.names).isdisjoint(names))
        order = None if foreign else matching_order(prefix + tag.field, tag.names, source, names)
        if order is not None:
            fields[tag.field] = _take(fields[tag.field], tag, order)
        tags.append(tag if order is None else tag._replace(names=names))
    return set_tags(evolve(record, **fields), tuple(tags))


def _take(value: Any, tag: Tag, order: np.ndarray) -> Any:
    if not tag.axes:
        return tuple(value[i] for i in order)
    leaves, structure = jax.tree.flatten(value)
    leaf = Labelled(leaves[tag.leaf], ())
    if (shape := np.shape(leaf.values))[-1:] != order.shape:
        raise LabelError(f"{tag.field} has shape {shape}, but its names are {listed(tag.names)}")
    for axis in tag.axes:
        leaf = leaf.take(order, axis)
    leaves[tag.leaf] = as_array(tag.field, leaf.values, allow_empty=True)
    return jax.tree.unflatten(structure, leaves)


def _map_records(function: Callable[..., Any], tree: T) -> T:
    """Apply `function` to the outermost records in `tree`."""
    if tree is None or isinstance(tree, jax.Array):  # This is most fields, and saves much time.
        return tree
    if is_record(tree):
        return function(tree)
    return jax.tree.map(lambda x: function(x) if is_record(x) else x, tree, is_leaf=is_record)


def _map_labelled(function: Callable[[Any], Any], tree: T) -> T:
    """Apply `function` to the outermost records in `tree` that hold any names."""
    return _map_records(lambda x: function(x) if any(map(tags_of, _records(x))) else x, tree)


def _outermost(tree: Any) -> list[Any]:
    if tree is None or isinstance(tree, jax.Array | str):
        return []
    if is_record(tree):
        return [tree]
    return list(filter(is_record, jax.tree.leaves(tree, is_leaf=is_record)))


def _records(tree: Any) -> Iterator[Any]:
    for record in _outermost(tree):
        yield record
        for name in field_names(type(record)):
            if (value := getattr(record, name)) is not None:
                yield from _records(value)


def _asset_tags(tree: Any) -> Iterator[Tag]:
    """The tags that name assets in `tree`, in the order in which their fields are declared."""
    for record in _outermost(tree):
        tags = tags_of(record) if getattr(record, "labelled_by", "") == "assets" else ()
        for name in field_names(type(record)):
            if (value := getattr(record, name)) is not None:
                yield from [tag for tag in tags if tag.field == name]
                yield from _asset_tags(value)
