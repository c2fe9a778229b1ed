"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings

_NOT_THE_USERS = "jaxasian", "jax", "numpy", "optax", "contextlib", "dataclasses", "functools"


def warn(message: str) -> None:
    """Issue a `UserWarning` from the nearest line outside this package and those it calls."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
