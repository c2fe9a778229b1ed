"""The schedule that stands for a continuous average."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
    validity,
)
from jaxasian._base.labels import Labelled
from jaxasian._base.pytree import is_traced

_CELLS = 2048
"""The midpoint rule is then off by 3e-8 of a price at the money."""


def midpoint_schedule(start: Numbers, end: Numbers, so_far: Numbers | None) -> tuple[Any, Any, Any]:
    """Make the times, their weights, and any row of past fixings."""
    start, end = as_array("start", start, 0), as_array("end", end, 0)
    _, first, last = inspectable(start, end)
    begun = "averaging has begun, so give each asset's average_so_far"
    unbegun = "averaging has not begun, so leave average_so_far out"
    checks = [
        finite("start", start),
        finite("end", end),
        Check(last > first, "end", last, "give a time after the start"),
        Check(first >= 0, "start", first, begun)
        if so_far is None
        else Check(first <= 0, "start", first, unbegun),
    ]
    enforce(checks)
    xp: Any = jnp if is_traced((start, end)) else np
    start, end = xp.asarray(start), xp.asarray(end)
    low, high = (xp.where(x >= 0, x, 0.0) for x in (start, end))
    times = low + (high - low) * (np.arange(_CELLS) + 0.5) / _CELLS
    share = (high - low) / (end - start) * (validity(checks) if xp is jnp else 1.0)
    weights = xp.full(_CELLS, share / _CELLS)
    if so_far is None:
        return times, weights, None
    row = as_labelled("average_so_far", so_far, 0, 1)
    fixings = Labelled(row.values.reshape(1, -1), (None, row.labels(0)))
    return xp.append(start, times), xp.append(1 - share, weights), fixings
