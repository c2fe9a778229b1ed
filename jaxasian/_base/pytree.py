"""Frozen dataclasses that JAX can transform."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is a size or a choice, and so part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


def assemble(cls: type[T], **fields: Any) -> T:
    """Make an instance without running its checks: a gradient is no valid market."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def evolve(instance: Any, **changes: Any) -> Any:
    """Copy a record with some fields changed, without running its checks."""
    fields = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    return assemble(type(instance), **(fields | changes))


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Turn a class into a frozen dataclass whose fields are leaves unless marked `static`."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in moving]

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [values[name] for name in moving], tuple(values[name] for name in fixed)

    def flatten_with_keys(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, choices = flatten(instance)
        return list(zip(keys, children, strict=True)), choices

    def unflatten(choices: Any, children: Iterable[Any]) -> T:
        return assemble(cls, **dict(zip(fixed + moving, (*choices, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}",
        serialize_auxdata=lambda choices: json.dumps(choices).encode(),
        deserialize_auxdata=lambda data: tuple(json.loads(data)),
    )
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def choice(cls: type[T]) -> type[T]:
    """Turn a class into a frozen, hashable dataclass with no leaves, such as a method."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
