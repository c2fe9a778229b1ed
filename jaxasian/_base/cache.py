"""The folder in which traced and compiled programs are kept between processes."""

import atexit
import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import pickle
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxasian._base import devices, sources

_WORTH_KEEPING = 0.02
"""The seconds of compilation from which a program is stored, unless the user has chosen them."""
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD = 1.0
"""JAX's default for that setting, which shows that the user has not changed it."""
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")
_UNWRITTEN = re.compile(r"Error writing persistent compilation cache entry .*FileNotFoundError")
_OWN_FILES = "*.traced", "*.partial", "jit_*-cache", "jit_*-atime"
_DIGEST = hashlib.sha256().digest_size
_PLAIN = str, int, float, bool, type(None), tuple, list, dict
_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | None = None, *, max_megabytes: float = 256) -> Path:
    """Keep traced and compiled programs on disk, so that later processes start far sooner.

    Call it once, before pricing. It turns on JAX's persistent compilation cache for the whole
    process, unless you have already named a folder for that, and leaves alone the settings of it
    that you have changed. With the `export` extra it also stores the traces of plain calls and of
    books, unless they involve a function or a class of yours. A damaged program is replaced, and a
    deleted folder is made again.

    Args:
        folder: Where to keep the programs, by default `jaxasian` in the user's cache folder. They
            are code that will be run, so a folder that others can write to is refused.
        max_megabytes: Past this size, the programs that were used longest ago are deleted, now and
            when the process ends.

    Returns:
        The folder.

    Examples:
        >>> import subprocess, sys, tempfile
        >>> script = "import sys, jaxasian as ja; print(ja.use_cache(sys.argv[1]).is_dir())"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(subprocess.getoutput(f'"{sys.executable}" -c "{script}" "{folder}"'))
        True
    """
    global _folder
    if not max_megabytes > 0:
        raise ValueError(f"max_megabytes is {max_megabytes!r}: give a positive number")
    path = Path(
        folder or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxasian")
    )
    path = path.expanduser().absolute()
    _make_private(path)
    if jax.config.values["jax_compilation_cache_dir"] in (None, str(_folder)):
        jax.config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX decides at its first compilation whether it has one.
        if jax.config.values[_THRESHOLD] == _JAX_THRESHOLD and _THRESHOLD.upper() not in os.environ:
            jax.config.update(_THRESHOLD, _WORTH_KEEPING)
    _folder = path
    if getattr(warnings.showwarning, "func", None) is not _mend_or_show:
        warnings.showwarning = functools.partial(_mend_or_show, warnings.showwarning)
    trim(path, max_megabytes)
    atexit.register(trim, path, max_megabytes)
    return path


def _make_private(path: Path) -> None:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError(f"others can write to {path}: give a folder that is yours alone")


def keeps_traces() -> bool:
    """Whether `stored_trace` has somewhere to keep traces, and the means to write them."""
    return _folder is not None and _can_serialize()


def settings() -> str:
    """All settings that may have an effect on a program: JAX's, and those of the schedule."""
    of_jax = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    return repr((of_jax, devices.schedule.value, devices.accelerator_memory()))


def stored_trace(name: Any, trace: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any] | None:
    """Load the program that `name` describes in full, or else trace it and store it.

    A program is an export with flat results, and the pytree structure of those results. The
    answer is None if it cannot be stored, or if nobody can be sure which code it came from.
    """
    assert _folder is not None
    if (code := sources.digest()) is None:
        return None
    key = sources.lasting_repr((name, jax.default_backend(), _versions(), code))
    path = _folder / f"{hashlib.sha256(key.encode()).hexdigest()}.traced"
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
            path.touch()
            return _load(data[_DIGEST:])
    try:
        exported, structure = trace()
        program = _load(body := pickle.dumps((exported.serialize(), structure)))
    except Exception:  # Exports lack some types of key. Any other error recurs in the plain call.
        return None
    with contextlib.suppress(OSError):  # A full disk costs only the time to trace again.
        _make_private(_folder)  # It may have been deleted.
        handle, partial = tempfile.mkstemp(".partial", dir=_folder)
        with open(handle, "wb") as file:
            file.write(hashlib.sha256(body).digest() + body)
        os.replace(partial, path)
    # The round trip makes this process compile, and store, the very program that later ones load.
    return program


def _load(body: bytes) -> tuple[Any, Any]:
    serialized, structure = pickle.loads(body)
    return jax.export.deserialize(serialized), structure


def is_our_own(value: Any) -> bool:
    """Whether a pytree's structure or a static argument holds no code from outside the package.

    Only then does its `repr` say all that a program depends on.
    """
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, statics = value.node_data() or (tuple, None)
        return all(map(is_our_own, (kind, statics, *value.children())))
    if isinstance(value, type):
        return value in _PLAIN or sources.is_our_class(value)
    if isinstance(value, FunctionType):
        return sources.is_our_function(value)
    if dataclasses.is_dataclass(value):
        return all(map(is_our_own, (type(value), *vars(value).values())))
    if isinstance(value, tuple | list):
        return all(map(is_our_own, (type(value), *value)))
    return type(value) in _PLAIN and not isinstance(value, dict)


def _mend_or_show(show: Callable[..., None], warning: object, *rest: Any, **options: Any) -> None:
    """JAX reports a fault of its cache only by a warning, and leaves it for every later process.

    The warning names the function but not the file, so all programs of that function go.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    with contextlib.suppress(OSError):
        if folder and (damaged := _DAMAGED.search(str(warning))):
            for path in Path(folder).glob(f"{damaged[1]}-*"):
                path.unlink(missing_ok=True)
            return
        if folder and _UNWRITTEN.search(str(warning)):
            return _make_private(Path(folder))
    show(warning, *rest, **options)


def trim(folder: Path, max_megabytes: float) -> None:
    """Delete the programs that were used longest ago until the rest are within the limit."""
    with contextlib.suppress(OSError):  # Another process may be trimming too.
        files = [(path.stat(), path) for pattern in _OWN_FILES for path in folder.glob(pattern)]
        files.sort(key=lambda file: max(file[0].st_atime, file[0].st_mtime), reverse=True)
        size = 0
        for status, path in files:
            size += status.st_size
            if size > max_megabytes * 2**20:
                path.unlink(missing_ok=True)


@functools.cache
def _can_serialize() -> bool:
    return importlib.util.find_spec("flatbuffers") is not None


@functools.cache
def _versions() -> list[str]:
    return list(map(importlib.metadata.version, ("jax", "jaxlib", "numpy", "scipy")))
