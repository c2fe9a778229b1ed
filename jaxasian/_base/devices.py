"""Where code will run: the platform that it is compiled for, and the user's mesh."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.extend.backend
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxasian._base.pytree import is_traced

_ASSUMED_MEMORY = 16 * 2**30
"""The bytes of an accelerator that does not report them, or that an export is made for."""

with jax.core.eval_context():  # The package may be imported inside a function being transformed.
    _UNTRANSFORMED = get_opaque_trace_state()

schedule = jax.make_user_context(None)
"""The context `schedule("cpu")` or `schedule("accelerator")` traces code for that platform alone.

A call whose platform is known enters its schedule. Elsewhere both are traced, and the choice is
made when the code is compiled. JAX keeps the programs of each context apart. Either schedule runs
on any device, so a CPU can test an accelerator's.
"""


def is_staging() -> bool:
    """Whether an outer `jit` or loop is recording operations, even those on constants."""
    return is_traced(_identity(np.float32(0)))


def is_untransformed() -> bool:
    """Whether no transformation is running. A user's function can close over its tracers."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def platform_of(arguments: Any) -> str | None:
    """Where a function that is called now will run, such as "cpu" or "gpu", or None if unknown.

    The trace of an outer `jit` may be exported for any platform, and a tracer hides its device.
    """
    if list(jax.extend.backend.backends()) == ["cpu"]:
        return None if is_staging() else "cpu"
    if not is_untransformed():
        return None
    for leaf in jax.tree.leaves((arguments, jax.sharding.get_mesh())):
        if isinstance(leaf, Mesh) and not leaf.empty:
            return leaf.devices.flat[0].platform
        if isinstance(leaf, Array) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


@cache
def accelerator_memory() -> int:
    """The bytes that JAX may use on the default device, if that is an accelerator."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def has_float64() -> bool:
    """Whether the default device computes in float64 and complex128, which a TPU does not."""
    return jax.default_backend() in ("cpu", "gpu")


def on_one_device(arguments: Any) -> bool:
    """Whether a call on concrete `arguments` is not shared among the devices of a mesh."""
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array))
    return _mesh_in_use(arguments).empty and all(len(x.devices()) == 1 for x in arrays)


def by_platform(cpu: Callable[..., Any], accelerator: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of two equivalent functions, as the `schedule` or else the platform decides."""
    if schedule.value is not None:
        return (cpu if schedule.value == "cpu" else accelerator)(*arguments)

    # Each branch is traced on its own schedule, so that the choices within it leave no branches.
    # Those would multiply, and JAX cannot take every derivative through them.
    def on(name: str, *arguments: Any) -> Any:
        with schedule(name):
            return by_platform(cpu, accelerator, *arguments)

    return lax.platform_dependent(
        *arguments, cpu=partial(on, "cpu"), default=partial(on, "accelerator")
    )


def replicated(array: Array) -> Array:
    """Give each device the whole of an array that is sharded over explicit mesh axes."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def on_mesh(function: Callable[..., Any], arguments: Any) -> Any:
    """Call `function(*arguments)`, and leave it to the compiler to place its intermediate arrays.

    On a mesh with explicit axes, which `jax.make_mesh` makes by default, JAX would want a sharding
    for every one of them. The mesh is that of the context, or else that of the arguments.
    """
    abstract = _mesh_in_use(arguments)
    if not abstract.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(abstract):
        automatic = jax.sharding.auto_axes(
            function, axes=abstract.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*arguments)


def require_usable(mesh: Mesh) -> None:
    """Raise unless work can be shared out over `mesh` in the current context."""
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes:
        raise ValueError("mesh is given inside shard_map, where each device works alone: omit it")
    if not current.empty and current != mesh.abstract_mesh:
        raise ValueError(
            f"mesh has shape {dict(mesh.shape)} but jax.set_mesh has set another, of shape "
            f"{dict(current.shape)}: give the same mesh to both"
        )


def _mesh_in_use(arguments: Any) -> AbstractMesh:
    current = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)


@jax.jit
def _identity(x: Any) -> Any:
    return x
