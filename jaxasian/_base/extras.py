"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"{module} is not installed: install jaxasian with its [{extra}] extra"
        raise ImportError(message) from error
