"""Knowing whether the code that runs is this package's own, just as its files have it."""

import contextlib
import functools
import hashlib
import re
import sys
from pathlib import Path
from types import FunctionType
from typing import Any

_ROOT = Path(__file__).parent.parent
_STATEFUL = [f"{__package__}.{name}" for name in ("cache", "mappings", "sources")]
"""The modules whose own variables change. None of them is traced."""
_namespaces: dict[Any, dict[str, Any]] = {}
_functions: dict[str, str] = {}
"""The full name of each function of the package, by its `repr`, which holds its address."""


def _stamps() -> dict[Path, tuple[int, int, int]]:
    with contextlib.suppress(OSError):
        files = ((path, path.stat()) for path in sorted(_ROOT.rglob("*.py")))
        return {path: (x.st_mtime_ns, x.st_ctime_ns, x.st_size) for path, x in files}
    return {}


# The package imports this module before any that is traced, so no edit can come in between.
_STAMPS = _stamps()


def seal() -> None:
    """Note what each module and class of the package holds, now that all have been imported."""
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxasian.") and name not in _STATEFUL:
            classes = (x for x in vars(module).values() if isinstance(x, type))
            for owner in (module, *(x for x in classes if x.__module__ == name)):
                _namespaces[owner] = _members(owner)
            for member, x in _namespaces[module].items():
                if isinstance(x, FunctionType) and x.__module__ == name:
                    _functions[repr(x)] = f"{name}.{member}"


def is_our_class(kind: type) -> bool:
    """Whether the package defined a class, whatever module the class may claim."""
    return kind in _namespaces


def is_our_function(function: FunctionType) -> bool:
    """Whether a function stands at the top of one of the package's modules."""
    return repr(function) in _functions


def lasting_repr(value: Any) -> str:
    """The `repr` of a value, with the package's functions named as they are in every process."""
    return re.sub(r"<function \S+ at \w+>", lambda x: _functions.get(x[0], x[0]), repr(value))


def digest() -> str | None:
    """A digest of the package's code, or None if that was edited or patched after its import."""
    patched = any(_is_patched(owner, members) for owner, members in _namespaces.items())
    found = _digest_of_files()
    return found if _STAMPS and not patched and _stamps() == _STAMPS else None


def _members(owner: Any) -> dict[str, Any]:
    """What a module or a class holds, without the notes that Python adds to it in passing."""
    return {k: v for k, v in vars(owner).copy().items() if callable(v) or k[:2] != "__"}


def _is_patched(owner: Any, before: dict[str, Any]) -> bool:
    now = _members(owner)
    names = now.keys() | before.keys() if isinstance(owner, type) else before.keys()
    # A member that was only taken away cannot make another program.
    return any(now.get(name) is not None and now[name] is not before.get(name) for name in names)


@functools.cache
def _digest_of_files() -> str:
    found = hashlib.sha256()
    # Python runs stale bytecode if an edit kept a file's size and came within the second.
    for file in (*_STAMPS, *sorted(getattr(x, "__cached__", None) or "" for x in _namespaces)):
        with contextlib.suppress(OSError):
            found.update(Path(file).read_bytes())
    return found.hexdigest()
