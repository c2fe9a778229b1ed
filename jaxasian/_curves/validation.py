"""Checking the values that a curve takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.checks import Check, finite, inspectable
from jaxasian._base.notices import warn
from jaxasian._base.pytree import is_traced
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.integrals import sample_times

_SUSPICIOUS_VOL = 5.0
"""A volatility of 500% or more is more often a slip than meant."""
_SUSPICIOUS_RATE = 1.0
"""So is a rate of 100% or more."""
_SUSPICIOUS_HESTON = {"v0": 4.0, "theta": 4.0, "xi": 20.0}
"""The same for Heston's parameters."""


def warn_of_percentages(**inputs: Any) -> None:
    """Warn of volatilities, rates and yields, known by their names, that look 100 times too big."""
    for name, given in inputs.items():
        values = {} if given is None else as_curve(given).extremes() or {}
        for value in (np.asarray(x) for x in values.values() if not is_traced(x)):
            if "vol" not in name and value.ndim > len(as_curve(given).shape):
                value = np.median(value, axis=0)  # One period's carry may well be that large.
            largest = value.flat[abs(value).argmax()]
            if abs(largest) >= (_SUSPICIOUS_VOL if "vol" in name else _SUSPICIOUS_RATE):
                _warn_of_percentage(name, largest, f"{largest:.0%}")


def warn_of_heston_percentages(**parameters: Any) -> None:
    """Do the same for Heston's `v0`, `theta` and `xi`."""
    for name, given in parameters.items():
        if not is_traced(given) and (x := np.asarray(given).max()) >= _SUSPICIOUS_HESTON[name]:
            meaning = f"{x:.0%}" if name == "xi" else f"a volatility of {x**0.5:.0%}"
            _warn_of_percentage(name, x, meaning)


def _warn_of_percentage(name: str, value: float, meaning: str) -> None:
    warn(f"{name} is {value:g}, which means {meaning}: for {value:g}% give {value / 100:g}")


def values_to_check(name: str, curve: Curve, horizon: Array | None) -> dict[str, Array]:
    """The curve's extremes by name. One that names none is sampled up to any `horizon`."""
    extremes = curve.extremes()
    if extremes is None and horizon is not None:
        extremes = {" at sample time": curve(sample_times(horizon))}
    return {name + suffix: value for suffix, value in (extremes or {}).items()}


def vol_checks(
    name: str, curve: Curve, horizon: Array | None, *, positive: bool = False
) -> Iterator[Check]:
    """Yield the conditions on a volatility, which may be 0 unless it must be `positive`."""
    yield from curve.checks()
    for label, value in values_to_check(name, curve, horizon).items():
        yield finite(label, value)
        _, vol = inspectable(value)
        yield Check(vol >= 0, label, vol, "a volatility cannot be negative")
        if positive:
            yield Check(vol > 0, label, vol, "a local-volatility mixture needs positive ones")
