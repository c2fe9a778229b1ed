"""Frozen dataclasses that JAX can transform."""

import contextlib
import dataclasses
import itertools
import json
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxasian._base.tags import Choices, Tags, attach, name_items

T = TypeVar("T")

_RECORDS: weakref.WeakSet[type] = weakref.WeakSet()
_CHOICES: weakref.WeakSet[type] = weakref.WeakSet()


def static(**options: Any) -> Any:
    """Declare a field of a `record` that is a size or a choice rather than an array.

    Its value must be hashable, and a new value compiles a new program. The options are those of
    `dataclasses.field`.

    Example:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Monomial:
        ...     factor: float
        ...     power: int = ja.extend.static(default=2)
        >>> jax.tree.leaves(Monomial(0.5))
        [0.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Turn a class into a frozen dataclass that `jit`, `vmap`, `grad` and `export` accept.

    Its fields are the pytree's leaves unless they are declared with `static`. When JAX rebuilds an
    instance, `__post_init__` does not run, because a gradient need not be a valid instance.

    Example:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Line:
        ...     slope: float
        >>> print(jax.grad(lambda line: line.slope**2)(Line(3.0)).slope)
        6.0
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    cls.__setstate__ = _restore_record  # type: ignore[attr-defined]
    _register_record(cls)
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def choice(cls: type[T]) -> type[T]:
    """Turn a class into a frozen, hashable dataclass with no arrays, such as a construction.

    JAX treats an instance as a constant, and equal instances share one compiled program.

    Example:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.choice
        ... class Grid:
        ...     size: int = 8
        >>> Grid() == Grid(8), jax.tree.leaves(Grid())
        (True, [])
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    cls.__setstate__ = _restore_choice  # type: ignore[attr-defined]
    _register_choice(cls)
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """Make an instance of a record without running its checks."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def evolve(instance: Any, **changes: Any) -> Any:
    """Copy a record with some fields changed. The copy is unchecked and has no asset names."""
    fields = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    return assemble(type(instance), **(fields | changes))


def is_record(value: Any) -> bool:
    """Whether `value` is an instance of a class made by `record`."""
    return type(value) in _RECORDS


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def tags_of(instance: Any) -> Tags | None:
    """The names of the assets in a record's own fields, if it has any."""
    return vars(instance).get("_tags")


def set_tags(instance: T, tags: Tags | None) -> T:
    """Give a record its tags. Its arrays get them too, so that `dataclasses.replace` keeps them."""
    if tags is not None and tags.tags:
        vars(instance).update(_tags=tags)
        for tag in tags.tags:
            leaves = jax.tree.leaves(vars(instance)[tag.field])
            if not tag.axes:
                name_items(vars(instance)[tag.field], tag.names)
            elif tag.leaf < len(leaves):
                attach(leaves[tag.leaf], (tag.names,) * tag.axes)
    return instance


def _register_record(cls: type) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]
    optional = {field.name: None for field in fields if field.default is None}
    keys = [jax.tree_util.GetAttrKey(name) for name in moving]

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        choices = tuple(values[name] for name in fixed)
        if "_tags" in values:
            choices = Choices(choices)
            choices.tags = values["_tags"]
        return [values[name] for name in moving], choices

    def flatten_with_keys(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, choices = flatten(instance)
        return list(zip(keys, children, strict=True)), choices

    def unflatten(choices: Any, children: Iterable[Any]) -> Any:
        # An export from an earlier release lacks any optional fields that were added since.
        values = optional | dict(zip(fixed + moving, (*choices, *children), strict=False))
        return set_tags(assemble(cls, **values), getattr(choices, "tags", None))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _RECORDS.add(cls)
    # Stored exports hold this name, so it leaves out the module, which may move. A notebook cell
    # that is run again defines a second class of the same name, which gets a number.
    name = f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}"
    for attempt in itertools.count(1):
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=name if attempt == 1 else f"{name}#{attempt}",
                serialize_auxdata=lambda choices: json.dumps(choices).encode(),
                deserialize_auxdata=lambda data: Choices(_as_tuples(json.loads(data))),
            )
            return


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _register_choice(cls: type) -> None:
    _CHOICES.add(jax.tree_util.register_static(cls))


# A class from a user's script reaches a Dask worker by value, without its registration with JAX.
def _restore_record(instance: Any, state: dict[str, Any]) -> None:
    if type(instance) not in _RECORDS:
        _register_record(type(instance))
    vars(instance).update(state)
    set_tags(instance, tags_of(instance))


def _restore_choice(instance: Any, state: dict[str, Any]) -> None:
    if type(instance) not in _CHOICES:
        _register_choice(type(instance))
    vars(instance).update(state)
