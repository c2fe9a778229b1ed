"""Reading and checking the spots and the curves that markets have in common."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.checks import Check, as_labelled, finite, inspectable
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.correlation import correlation_checks
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.validation import values_to_check, vol_checks


def read_curve(name: str, value: Any) -> Any:
    """Keep a curve as it is, and turn anything else into an array with its labels."""
    if isinstance(value, Curve) or (name == "correlation" and value is None):
        return value
    return as_labelled(name, value)


def shaped_curves(assets: int, **inputs: Any) -> dict[str, Curve]:
    """Turn inputs into curves by name, and raise unless their shapes suit so many assets."""
    if inputs.get("correlation", 0) is None and assets > 1:
        raise ValueError(
            f"correlation is None for {assets} assets: give a number for every pair or a matrix"
        )
    curves = {name: as_curve(value) for name, value in inputs.items() if value is not None}
    for name, curve in curves.items():
        if isinstance(curve, CashDividends) and name != "dividend":
            raise ValueError(f"{name} is CashDividends, which only a dividend can be")
        full = {"correlation": (assets, assets), "rate": ()}.get(name, (assets,))
        if curve.shape not in ((), full):
            other = f" or shape {full}, to match spot" if full else ""
            raise ValueError(f"{name} has shape {curve.shape}: give one number{other}")
    return curves


def spot_checks(spot: Array) -> Iterator[Check]:
    """Yield the conditions on the spots."""
    yield finite("spot", spot)
    _, spot = inspectable(spot)
    yield Check(spot > 0, "spot", spot, "give a positive price")


def curve_checks(
    curves: Mapping[str, Curve], assets: int, horizon: Array | None
) -> Iterator[Check]:
    """Yield the conditions on curves. One that names no extremes is sampled up to any `horizon`."""
    for name, curve in curves.items():
        if name == "vol":
            yield from vol_checks(name, curve, horizon)
            continue
        yield from curve.checks()
        for label, value in values_to_check(name, curve, horizon).items():
            yield finite(label, value)
            if name == "correlation":
                matrix = len(curve.shape) == 2
                if matrix and np.ndim(value) < 2:
                    xp, pairs = inspectable(value)
                    value = xp.where(np.eye(assets), 1.0, pairs)
                yield from correlation_checks(label, value, assets, matrix=matrix)


def is_sampled(curve: Curve) -> bool:
    """Whether a curve is known only where it is evaluated, so that its integrals have an error."""
    return curve.extremes() is None
