"""Reading labelled input, such as pandas objects and dictionaries, and matching its labels."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxasian._base.array_labels import attached
from jaxasian._base.names import Axes, Names
from jaxasian._base.notices import warn
from jaxasian._base.pytree import is_traced

_LISTED = 8
"""The most labels that a message spells out."""


class LabelError(ValueError):
    """Labels that only partly match."""


class _PartlyLabelled(tuple):
    """The labels of a list of rows, some of which had none."""


class NamedList(list):
    """A list whose items have names, which unlike the keys of a dictionary may repeat."""

    def __init__(self, items: Iterable[Any], names: Iterable[Any]) -> None:
        super().__init__(items)
        self.names = tuple(names)


class Labelled(NamedTuple):
    """Plain values, and the labels along as many of their leading axes as are known."""

    values: Any
    axes: Axes

    def labels(self, axis: int) -> Names | None:
        """The labels along an axis, or None if it has none."""
        axis %= max(_rank(self.values), 1)
        return self.axes[axis] if axis < len(self.axes) else None

    def take(self, order: np.ndarray | None, axis: int) -> "Labelled":
        """Reorder an axis together with its labels. An order of None changes nothing."""
        if order is None:
            return self
        xp: Any = jnp if is_traced(self.values) else np
        values = xp.take(xp.asarray(self.values), order, axis)
        axes = list(self.axes)
        if (labels := self.labels(axis)) is not None:
            axes[axis % values.ndim] = tuple(labels[i] for i in order)
        return Labelled(values, tuple(axes))


def split(name: str, value: Any) -> Labelled:
    """Separate an input from its labels. Labelled rows of a list are put in one order."""
    if isinstance(value, Labelled):
        return value
    if (axes := attached(value)) is not None:
        return Labelled(value, axes)
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray
        return Labelled(value.values, tuple(_names(value.indexes.get(dim)) for dim in value.dims))
    index, columns = _names(_index(value)), _names(getattr(value, "columns", None))
    if index is not None or columns is not None:
        return Labelled(np.asarray(value), (index,) if columns is None else (index, columns))
    if isinstance(value, Mapping):
        rows = split(name, list(value.values()))
        table = Labelled(rows.values, (tuple(value), *rows.axes[1:]))
        # As in pandas, a dictionary of vectors has a column for each key.
        if rows.values and _rank(rows.values[0]) == 1:
            transposed = [list(row) for row in zip(*table.values, strict=True)]
            return Labelled(transposed, ((*table.axes, None)[1], table.axes[0]))
        return table
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return _stack(name, [split(f"{name}[{i}]", row) for i, row in enumerate(value)])
    return Labelled(value, ())


def split_items(items: Iterable[Any]) -> tuple[list[Any], Names | None]:
    """The objects in a list, a dictionary or a pandas Series, and their labels."""
    if isinstance(items, Mapping):
        return list(items.values()), tuple(items)
    return list(items), items.names if isinstance(items, NamedList) else _names(_index(items))


def meaningful(labels: Names | None) -> Names | None:
    """The labels, unless they are the 0, 1, 2, ... that pandas gives to unlabelled data."""
    return None if labels is None or labels == tuple(range(len(labels))) else labels


def matching_order(
    name: str, labels: Names | None, source: str, wanted: Names | None
) -> np.ndarray | None:
    """Find where each of the `wanted` labels of `source` stands among the `labels` of `name`.

    The result is None if the input stays as it is: when either side is unlabelled, when the two
    agree already, or, with a warning, when they have nothing in common.
    """
    if labels is None or wanted is None or labels == wanted:
        return None
    if not (meaningful(labels) and meaningful(wanted)):
        if set(labels) == set(wanted):
            _warn_of_position(name, labels, source, wanted, "one is only a default index")
        return None
    if set(labels).isdisjoint(wanted):
        _warn_of_position(name, labels, source, wanted, "they have no label in common")
        return None
    faults = [
        f"{text} {listed(found)}"
        for text, found in (
            ("it lacks", [label for label in wanted if label not in labels]),
            (f"{source} lacks", [label for label in labels if label not in wanted]),
            ("it repeats", _repeated(labels)),
            (f"{source} repeats", _repeated(wanted)),
        )
        if found
    ]
    if faults:
        raise LabelError(
            f"the labels of {name} do not match those of {source}: {'; '.join(faults)}. "
            "Give the same labels to both, or give an unlabelled array to match by position"
        )
    if isinstance(labels, _PartlyLabelled):
        raise LabelError(
            f"{name} is in another order than {source}, and only some of its rows are labelled: "
            "label all of them or none"
        )
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places[label] for label in wanted])


def listed(labels: Iterable[Any]) -> str:
    """Labels as a message shows them."""
    texts = [repr(label) if isinstance(label, str) else str(label) for label in labels]
    more = f" and {len(texts) - _LISTED} more" if len(texts) > _LISTED else ""
    return ", ".join(texts[:_LISTED]) + more


def _stack(name: str, rows: list[Labelled]) -> Labelled:
    axes: list[Names | None] = []
    for axis in range(max((len(row.axes) for row in rows), default=0)):
        labels = [row.labels(axis) for row in rows]
        first = next((i for i, x in enumerate(labels) if meaningful(x)), 0)
        kind = tuple if all(map(meaningful, labels)) else _PartlyLabelled
        axes.append(None if labels[first] is None else kind(labels[first] or ()))
        rows = [
            row.take(matching_order(f"{name}[{i}]", x, f"{name}[{first}]", labels[first]), axis)
            for i, (row, x) in enumerate(zip(rows, labels, strict=True))
        ]
    return Labelled([row.values for row in rows], (None, *axes))


def _rank(values: Any) -> int:
    """The number of dimensions, also of a list of traced numbers, which NumPy cannot convert."""
    if isinstance(values, list | tuple):
        return 1 + (_rank(values[0]) if values else 0)
    return np.ndim(values)


def _index(value: Any) -> Any:
    index = getattr(value, "index", None)
    return None if callable(index) else index  # A list has a method of this name.


def _names(index: Any) -> Names | None:
    return None if index is None else tuple(index.tolist() if hasattr(index, "tolist") else index)


def _repeated(labels: Names) -> list[Any]:
    return [label for label, count in Counter(labels).items() if count > 1]


def _warn_of_position(name: str, labels: Names, source: str, wanted: Names, why: str) -> None:
    warn(
        f"{name} is matched to {source} by position, since {why}: {name} has {listed(labels)} "
        f"and {source} has {listed(wanted)}"
    )
