"""Input checks, written once: they raise on concrete values and give NaN on traced ones."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.array_labels import attach
from jaxasian._base.devices import replicated
from jaxasian._base.labels import Labelled, split
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import is_traced

Numbers = Any
"""A number, a nested list of numbers, or a NumPy, pandas or JAX array."""

MAX_DENSE = 10_000
"""The most rows of a dense square matrix: 800 MB in float64."""
_PROBABILITY_ROUNDING = 1e-6
"""How far from 1 probabilities may add up, which allows for float32."""


class Check(NamedTuple):
    """A condition on an input, and what to tell the user where it fails.

    On concrete values a failure raises `ValueError("name[index] is value: remedy")`. On traced
    values it makes the price and its derivatives NaN.

    Attributes:
        ok: Whether each entry meets the condition.
        name: The name of the input.
        value: The entries that the condition is on.
        remedy: What the user should give instead.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> level = np.array([1.0, -1.0])
        >>> print(ja.extend.Check(level > 0, "level", level, "give a positive number").ok)
        [ True False]
    """

    ok: Any
    name: str
    value: Any
    remedy: str


@standard_modes()
def enforce(checks: Iterable[Check]) -> None:
    """Raise for the first concrete check that fails."""
    for check in checks:
        if isinstance(check.ok, jax.core.Tracer) or np.asarray(check.ok).all():
            continue
        index = tuple(int(i) for i in np.argwhere(~np.asarray(check.ok))[0])
        where = f"[{', '.join(map(str, index))}]" if index else ""
        value = jax.lax.stop_gradient(check.value) if is_traced(check.value) else check.value
        value = np.broadcast_to(value, np.shape(check.ok))[index]
        raise ValueError(f"{check.name}{where} is {value:.7g}: {check.remedy}")


class Checked:
    """An input that remembers having passed its checks, so that `price` need not repeat them.

    A copy that JAX has rebuilt from its leaves has not passed them.
    """

    checked = False

    def checks(self) -> Iterable[Check]:
        """Conditions on the values."""
        raise NotImplementedError

    def run_checks(self, *, complete: bool = True) -> None:
        """Raise for any check that fails, and note whether the checks were `complete`."""
        enforce(self.checks())
        vars(self).update(checked=complete)


def validity(checks: Iterable[Check]) -> Array:
    """Compute a factor that is 1 if every check holds, and NaN if any fails."""
    passed = (inspectable(check.ok)[1].all() for check in checks)
    return jnp.where(jnp.array([True, *passed]).all(), 1.0, jnp.nan)


def inspectable(*values: Any) -> tuple[Any, ...]:
    """Return an array namespace, and `values` as its arrays.

    The namespace is NumPy unless a value is traced, so that checking concrete input compiles
    nothing.
    """
    if set(map(type, values)) == {np.ndarray}:
        return (np, *values)
    if is_traced(values):
        return (jnp, *(jnp.asarray(jax.lax.stop_gradient(value)) for value in values))
    return (np, *(np.asarray(value) for value in values))


def finite(name: str, value: Any) -> Check:
    """The check that `value` holds no NaN or infinity."""
    xp, value = inspectable(value)
    return Check(xp.isfinite(value), name, value, "give a finite number")


def probability_checks(probabilities: Array) -> Iterator[Check]:
    """Yield the conditions on probabilities that add up to 1 along their first axis."""
    yield finite("probabilities", probabilities)
    _, chances = inspectable(probabilities)
    yield Check(chances >= 0, "probabilities", chances, "a probability cannot be negative")
    total = chances.sum(axis=0)
    whole = abs(total - 1) <= _PROBABILITY_ROUNDING
    yield Check(whole, "the sum of probabilities", total, "make them sum to 1")


@standard_modes()
def as_array(name: str, value: Numbers, *ranks: int, allow_empty: bool = False) -> Array:
    """Convert `value` to JAX's default float type, and require one of `ranks` dimensions."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    try:
        if not isinstance(value, np.ndarray | float) and is_traced(value):
            array = replicated(jnp.array(value, dtype))  # A copy, since it may be given labels.
        else:
            host = np.asarray(value)
            if host.dtype.kind not in "biuf" and not _holds_numbers(host):
                raise TypeError
            with jax.ensure_compile_time_eval():  # Constants stay checkable under jit.
                array = jax.device_put(host.astype(dtype))  # `asarray` compiles for each shape.
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is {value!r:.80}: give a real number or a rectangular array of them"
        ) from None
    if ranks and array.ndim not in ranks:
        forms = " or ".join(("a number", "a vector", "a table")[rank] for rank in ranks)
        raise ValueError(f"{name} has shape {array.shape}: give {forms}")
    if array.size == 0 and not allow_empty:
        raise ValueError(f"{name} is empty: give at least one number")
    return array


def as_labelled(name: str, value: Numbers, *ranks: int, allow_empty: bool = False) -> Labelled:
    """Convert `value` as `as_array` does, and keep whatever labels it has."""
    values, axes = split(name, value)
    array = as_array(name, values, *ranks, allow_empty=allow_empty)
    return Labelled(array, axes + (None,) * (array.ndim - len(axes)))


def as_parameters(name: str, tree: Any) -> Any:
    """Convert a pytree's leaves to arrays that keep their labels. A list of numbers is one leaf."""

    def is_numbers(x: Any) -> bool:
        return isinstance(x, list) and bool(x) and all(np.isscalar(i) or is_numbers(i) for i in x)

    return jax.tree.map(lambda leaf: attach(*as_labelled(name, leaf)), tree, is_leaf=is_numbers)


def _holds_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind == "O" and all(isinstance(x, numbers.Number) for x in array.flat)


def require_count(name: str, value: Any, least: int, reason: str = "") -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}: give a whole number of at least {least}{reason}")


def require_one_of(name: str, value: Any, options: Iterable[str]) -> None:
    """Raise unless `value` is one of the strings `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}: choose one of {', '.join(map(repr, options))}")


def require_type(name: str, value: Any, cls: Any, example: str) -> None:
    """Raise unless `value` is an instance of `cls`."""
    if not isinstance(value, cls):
        raise ValueError(f"{name} is {value!r:.80}: give {example}")


def require_dense(size: int, user: str, remedy: str) -> None:
    """Refuse a dense `size` x `size` matrix past `MAX_DENSE`, before it is allocated."""
    if size > MAX_DENSE:
        raise ValueError(
            f"{user} needs a dense {size} x {size} matrix ({8e-9 * size**2:.1f} GB), "
            f"past the limit of {MAX_DENSE} rows: {remedy}"
        )
