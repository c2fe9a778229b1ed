"""Pausing Python's search for cycles while many lasting objects are made."""

import contextlib
import gc
import threading
from collections.abc import Iterator

_lock = threading.Lock()
_pauses, _was_enabled = 0, False


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Put off garbage collection until the last thread that asked for this is done."""
    global _pauses, _was_enabled
    with _lock:
        if not _pauses:
            _was_enabled = gc.isenabled()
            gc.disable()
        _pauses += 1
    try:
        yield
    finally:
        with _lock:
            _pauses -= 1
            if not _pauses and _was_enabled:
                gc.enable()
