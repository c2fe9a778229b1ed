"""The folder in which compiled programs are kept between runs."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

MAX_MEGABYTES = 256
"""Past this size, the programs that were used longest ago are deleted."""
_WORTH_KEEPING = 0.2
"""The seconds of compilation from which a program is stored."""
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


@contextlib.contextmanager
def compilation_cache() -> Iterator[Path | None]:
    """Keep compiled programs, and yield their folder, or None if there is nowhere to write.

    A folder that the user has named to JAX may hold other programs, so its size is left alone.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
    if (named := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        yield Path(named) if named else None
        return
    folder = None
    with contextlib.suppress(OSError, RuntimeError):
        own = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxasian")
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder := own))
    try:
        yield folder
    finally:
        if folder is not None:
            trim(folder)


def discard_damaged(folder: Path | None, warning: str) -> bool:
    """If this is JAX's warning about an unreadable program, delete it so that it is written anew.

    The warning names the function but not the file, so all programs of that function go.
    """
    damaged = _DAMAGED.search(warning)
    if damaged is None or folder is None:
        return False
    try:
        for path in folder.glob(f"{damaged[1]}-*"):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def trim(folder: Path) -> None:
    """Delete the files that were used longest ago until the folder is within its limit."""
    with contextlib.suppress(OSError):  # Another run may be trimming too.
        files = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
        files.sort(key=lambda file: max(file[0].st_atime, file[0].st_mtime), reverse=True)
        size = 0
        for status, path in files:
            size += status.st_size
            if size > MAX_MEGABYTES * 2**20:
                path.unlink(missing_ok=True)
