"""The spots and the curves of rate, dividend yield and correlation that markets have in common."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, as_labelled, finite, inspectable
from jaxasian._base.numerics import running_sum
from jaxasian._curves.blend import Blend
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._curves.validation import values_to_check, vol_checks
from jaxasian._markets.correlation import correlation_checks
from jaxasian._problems.view import View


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
        if isinstance(curve, CashDividends) and not (name == "dividend" and "vol" in curves):
            raise ValueError(
                f"{name} is CashDividends, which only the dividend of BlackScholes takes"
            )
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


def growth(rate: Any, dividend: Any, assets: int, times: Array, view: View) -> Array:
    """Each asset's forward over its spot at `times`, of shape `(N, M)`."""
    factors = (
        Factor(as_curve(rate), jnp.atleast_1d, view.shift.rate),
        Factor(
            as_curve(dividend),
            lambda x: view.per_asset(x, assets),
            view.on_market(view.shift.dividend, assets),
        ),
    )
    gain, loss = (integrate([f], *view.span(times), rough=view.rough) for f in factors)
    return jnp.exp(running_sum((gain if view.rates is None else view.rates(times)) - loss))


def rate_behind_forwards(market: Any) -> Curve | None:
    """The rate that `from_forwards` took the carry from, if it made the market's dividend."""
    dividend = getattr(market, "dividend", None)
    dividend = dividend.dividend_yield if isinstance(dividend, CashDividends) else dividend
    return dividend.curves[0] if isinstance(dividend, Blend) else None


def discount(rate: Any, time: Array, view: View) -> Array:
    """The value today of 1 paid at `time`."""
    factor = Factor(as_curve(rate), jnp.asarray, view.shift.rate)
    return jnp.exp(-integrate([factor], *view.span(time[None]), rough=view.rough)[0])


def correlation_factor(correlation: Any, assets: int, view: View) -> Factor:
    """The correlation of the assets in view, read as symmetric with a unit diagonal."""
    chosen = np.arange(assets) if view.assets is None else view.assets
    same = chosen[:, None] == chosen

    def pairs(x: Array) -> Array:
        if x.ndim and view.assets is not None:
            x = x[chosen[:, None], chosen]
        return jnp.where(same, 0.0, (x + x.T) / 2)

    return Factor(
        as_curve(correlation), pairs, view.on_market(view.shift.correlation, assets), offset=same
    )
