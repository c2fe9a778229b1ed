"""Running a computation on a CPU as several programs, with Python's loops between them.

Small programs compile side by side, are shared by many computations, and run on all cores. The same
code also runs under a transformation, where the programs are traced into one.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxasian._base import devices
from jaxasian._base.devices import is_untransformed
from jaxasian._base.modes import standard_modes

T = TypeVar("T")

_running = contextvars.ContextVar("running", default=False)
_compiling: contextvars.ContextVar[list[Future[Any]] | None] = contextvars.ContextVar(
    "compiling", default=None
)
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.debug_nans,
    jax.debug_infs,
    devices.schedule,
)


def can_run(arguments: Any) -> bool:
    """Whether a computation on these arguments can be run from Python, program by program."""
    plain = is_untransformed() and not jax.config.values["jax_disable_jit"]
    # A program that is given none of the arguments runs on the default device.
    on_cpu = plain and devices.platform_of(arguments) == devices.platform_of(()) == "cpu"
    return on_cpu and devices.schedule.value != "accelerator" and devices.on_one_device(arguments)


def run(computation: Callable[[], T]) -> T:
    """Run a computation whose only work in JAX is to call `Compiled` programs."""
    with _set(_running, True):
        compile_ahead(computation)
        return computation()


def compile_ahead(computation: Callable[[], Any]) -> None:
    """Rehearse such a computation, so that its programs compile side by side.

    Each program returns zeros at once, and is compiled on another thread while the next is traced.
    """
    compiling: list[Future[Any]] = []
    with _set(_compiling, compiling):
        computation()
    for program in compiling:
        program.result()


def is_running() -> bool:
    """Whether the caller is between the programs of a computation, rather than inside one."""
    return _running.get() and is_untransformed()


def rehearsal() -> list[Future[Any]] | None:
    """The compilations that the caller's rehearsal will wait for, or None outside one."""
    return _compiling.get() if is_untransformed() else None


def in_background(function: Callable[[], T]) -> Future[T]:
    """Start a function on a thread of its own."""
    thread = ThreadPoolExecutor(1)
    result = thread.submit(in_this_mode(function))
    thread.shutdown(wait=False)
    return result


def on_threads(function: Callable[..., T], rows: Iterable[Any], most: int = 64) -> Iterator[T]:
    """Map a function over rows, on one thread for each core and at `most` so many."""
    threads = ThreadPoolExecutor(min(most, os.cpu_count() or 1))
    try:
        yield from threads.map(in_this_mode(function), rows)
    finally:
        threads.shutdown(cancel_futures=True)


def in_this_mode(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function run in the caller's precision, device and schedule, as no new thread does."""
    values, running = [setting.value for setting in _SETTINGS], _running.get()

    def call(*args: Any) -> T:
        with contextlib.ExitStack() as stack, standard_modes(), _set(_running, running):
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(*args)

    return call


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
