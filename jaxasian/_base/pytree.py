"""Frozen dataclasses that JAX can transform."""

import contextlib
import dataclasses
import functools
import itertools
import json
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax

from jaxasian._base.array_labels import attach, note
from jaxasian._base.names import NamedStatics, Tag, Tags

T = TypeVar("T")

_RECORDS: weakref.WeakKeyDictionary[type, tuple[str, ...]] = weakref.WeakKeyDictionary()
_CHOICES: weakref.WeakSet[type] = weakref.WeakSet()


def static(**options: Any) -> Any:
    """Declare a field of a `record` that is a size or a choice rather than an array.

    Its value must be hashable, and a new value compiles a new program. The options are those of
    `dataclasses.field`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Monomial:
        ...     factor: float
        ...     power: int = ja.extend.static(default=2)
        >>> jax.tree.leaves(Monomial(0.5))
        [0.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


def added_static(default: Any) -> Any:
    """Declare a last static field, which stored exports of earlier releases do not have."""
    return dataclasses.field(default=default, metadata={"static": True, "added": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Turn a class into a frozen dataclass that `jit`, `vmap`, `grad` and `export` accept.

    Its fields are the pytree's leaves unless they are declared with `static`. When JAX rebuilds an
    instance, `__post_init__` does not run, because a gradient need not be a valid instance.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Line:
        ...     slope: float
        >>> print(jax.grad(lambda line: line.slope**2)(Line(3.0)).slope)
        6.0
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    cls.__setstate__ = _restore_record  # type: ignore[attr-defined]
    if issubclass(cls, Replaceable):
        _pass_original(cls)
    _register_record(cls)
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def choice(cls: type[T]) -> type[T]:
    """Turn a class into a frozen, hashable dataclass with no arrays, such as a construction.

    JAX treats an instance as a constant, and equal instances share one compiled program.

    Examples:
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


class Replaceable:
    """A record whose constructor can see the labelled record that `dataclasses.replace` copies."""

    @property
    def _original(self) -> Any:
        return self

    def replaces(self) -> tuple[Any, frozenset[str]]:
        """During construction, that record or None, and the fields that are kept from it."""
        return vars(self).get("_replaces", (None, frozenset()))


def assemble(cls: type[T], **fields: Any) -> T:
    """Make an instance of a record without running its checks."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def evolve(instance: Any, **changes: Any) -> Any:
    """Copy a record with some fields changed. The copy is unchecked and has no asset names."""
    cls, values = type(instance), vars(instance)
    return assemble(cls, **{x: values[x] for x in field_names(cls)} | changes)


def field_names(cls: type) -> tuple[str, ...]:
    """The names of a record's fields. This is far quicker than `dataclasses.fields`."""
    return _RECORDS.get(cls) or tuple(x.name for x in dataclasses.fields(cls))


def map_fields(function: Callable[[str, Any], Any], record: Any) -> dict[str, Any]:
    """Apply `function` to the name and the value of each field that is not static."""
    names = (x.name for x in dataclasses.fields(type(record)) if not x.metadata.get("static"))
    return {name: function(name, getattr(record, name)) for name in names}


def is_record(value: Any) -> bool:
    """Whether `value` is an instance of a class made by `record`."""
    return type(value) in _RECORDS


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def tags_of(instance: Any) -> Tags:
    """The names of the assets in a record's own fields."""
    return getattr(instance, "_tags", ())


def set_tags(instance: T, tags: Tags) -> T:
    """Give a new record its tags, and note their names on its arrays for users who pass them on."""
    fields = vars(instance)
    fields.pop("_tags", None)
    if tags:
        fields.update(_tags=tags)
    for tag in tags:
        value = fields[tag.field]
        if not tag.axes:
            if isinstance(value, tuple) and isinstance(value[0], Replaceable):
                note(value[0], (tag.names,))
        elif tag.leaf < len(leaves := jax.tree.leaves(value)):
            attach(leaves[tag.leaf], (tag.names,) * len(tag.axes))
    return instance


@dataclasses.dataclass
class _Handover:
    _original: dataclasses.InitVar[Any] = None


class _FieldsWithOriginal(NamedTuple):
    """A class's table of fields, to which a labelled instance adds the argument `_original`.

    `dataclasses.replace` passes on every argument in an instance's table, and has no other hook.
    Signatures and `dataclasses.fields` do not show this one.
    """

    fields: dict[str, Any]

    def __get__(self, instance: Any, owner: type) -> dict[str, Any]:
        if instance is None or not _holds_names(instance):
            return self.fields
        return self.fields | _Handover.__dataclass_fields__


def _holds_names(instance: Any) -> bool:
    values = list(vars(instance).values())
    inner = filter(is_record, jax.tree.leaves(values, is_leaf=is_record))
    return bool(tags_of(instance)) or any(map(_holds_names, inner))


def _pass_original(cls: Any) -> None:
    initialize = cls.__init__

    @functools.wraps(initialize)
    def with_original(self: Any, *args: Any, _original: Any = None, **fields: Any) -> None:
        if _original is not None:
            kept = frozenset(x for x, value in fields.items() if value is getattr(_original, x))
            vars(self).update(_replaces=(_original, kept))
        initialize(self, *args, **fields)
        vars(self).pop("_replaces", None)

    cls.__init__ = with_original
    cls.__dataclass_fields__ = _FieldsWithOriginal(cls.__dataclass_fields__)


def _register_record(cls: type) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]
    added = {field.name: field.default for field in fields if field.metadata.get("added")}
    blank = {name: added.get(name) for name in fixed + moving}
    nameable = issubclass(cls, Replaceable)
    keys = [jax.tree_util.GetAttrKey(name) for name in moving]

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        values = vars(instance)
        choices = tuple(values[name] for name in fixed)
        for default in reversed(added.values()):
            if choices[-1] != default:
                break
            choices = choices[:-1]  # The structure is then that of earlier releases.
        statics = NamedStatics(choices, values.get("_tags", ())) if nameable else choices
        return [values[name] for name in moving], statics

    def flatten_with_keys(instance: Any) -> tuple[list[Any], Any]:
        children, choices = flatten(instance)
        return list(zip(keys, children, strict=True)), choices

    def unflatten(statics: Any, children: Iterable[Any]) -> Any:
        # An export from an earlier release lacks any optional fields that were added since.
        values = blank | dict(zip(fixed, statics, strict=False))
        values |= zip(moving, children, strict=False)
        return set_tags(assemble(cls, **values), getattr(statics, "tags", ()))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _RECORDS[cls] = tuple(field.name for field in fields)
    # Stored exports hold this name, so it leaves out the module, which may move. A notebook cell
    # that is run again defines a second class of the same name, which gets a number.
    name = f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}"
    for attempt in itertools.count(1):
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=name if attempt == 1 else f"{name}#{attempt}",
                serialize_auxdata=_serialize,
                deserialize_auxdata=_deserialize,
            )
            return


def _serialize(statics: Any) -> bytes:
    """Write a record's static data for an export. Names that JSON would alter are left out."""
    tags = getattr(statics, "tags", ())
    named = tags and all(type(name) in (str, int) for tag in tags for name in tag.names)
    return json.dumps({"values": statics, "tags": tags} if named else statics).encode()


def _deserialize(data: bytes) -> Any:
    if isinstance(stored := json.loads(data), list):
        return _as_tuples(stored)
    tags = tuple(Tag(*tag) for tag in _as_tuples(stored["tags"]))
    return NamedStatics(_as_tuples(stored["values"]), tags)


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
