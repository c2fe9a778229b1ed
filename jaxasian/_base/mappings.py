"""Keeping a long-lived process under Linux's limit on memory mappings.

XLA maps the code of each kernel separately, so one program takes from hundreds to thousands of the
65,530 mappings that many systems allow. The compiler aborts the process when none is left.
"""

import gc
from pathlib import Path

import jax

_LIMIT = Path("/proc/sys/vm/max_map_count")
_IN_USE = Path("/proc/self/maps")
_CROWDED = 0.75
"""The rest of the limit is enough for the programs that a book's threads compile at once."""

_kept = 0
"""The mappings that outlived the last clearing. They are not JAX's to free, so do not count."""


def in_use() -> int:
    """Count this process's mappings."""
    return _IN_USE.read_bytes().count(b"\n")


def make_room(crowded: float = _CROWDED) -> None:
    """Have JAX forget its programs if they take this share of the mappings that they could."""
    global _kept
    try:
        limit, count = int(_LIMIT.read_text()), in_use()
    except OSError:  # Other systems have no such files.
        return
    if count - _kept > crowded * (limit - _kept):
        jax.clear_caches()
        gc.collect()
        _kept = in_use()
