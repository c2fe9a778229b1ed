"""Checking the values that a curve takes."""

from collections.abc import Iterator

from jax import Array

from jaxasian._base.checks import Check, finite, inspectable
from jaxasian._curves.curve import Curve
from jaxasian._curves.integrals import sample_times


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
