"""Reading and checking the inputs of `MultiCurrency`, whose labels are assets and currencies."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import align, without_names
from jaxasian._base.checks import Check, Numbers, as_array, as_labelled, finite, inspectable
from jaxasian._base.labels import (
    LabelError,
    Labelled,
    listed,
    matching_order,
    meaningful,
    split_items,
)
from jaxasian._base.names import Names
from jaxasian._base.notices import warn
from jaxasian._curves.correlation import correlation_checks
from jaxasian._curves.curve import Curve
from jaxasian._curves.integrals import SAMPLED_YEARS, sample_times
from jaxasian._markets.market import Market


def with_their_owners(market: Any, original: Any, kept: frozenset[str]) -> dict[str, Any]:
    """Label what a replaced market keeps, so that it follows assets and currencies that move."""
    if original is None:
        return {}
    assets, currencies = (
        old if old and new and old != new and not set(old).isdisjoint(new) else None
        for old, new in [
            (original.market.fronts().names, market.market.fronts().names),
            (original.currencies, market.currencies),
        ]
    )
    changes: dict[str, Any] = {}
    if assets and "quoted_in" in kept:
        changes["quoted_in"] = dict(zip(assets, original.quoted_in, strict=True))
    for name, axes in ("correlation", (assets, currencies)), ("rate_correlation", [currencies] * 2):
        value = getattr(original, name)
        if name in kept and any(axes) and value is not None and value.shape:
            if isinstance(value, Curve):
                raise LabelError(
                    f"{name} is a curve, so it cannot follow the assets or the currencies into "
                    f"another order: keep their order, or give {name} anew"
                )
            changes[name] = Labelled(value, tuple(axes))
    return changes


def read_quoted_in(given: Any, market: Market, currencies: Names) -> tuple[Any, ...]:
    """List the currency of each asset, with None for that of the payment."""
    items, labels = (
        ([given] * market.assets, None) if isinstance(given, str) else split_items(given)
    )
    if isinstance(given, Mapping) or meaningful(labels):
        names = market.names or tuple(range(market.assets))
        if unknown := [label for label in labels or () if label not in names]:
            raise ValueError(
                f"quoted_in names {listed(unknown)}, but the assets are {listed(names)}"
            )
        items = list(map(dict(zip(labels or (), items, strict=True)).get, names))
    if len(items) != market.assets:
        raise ValueError(
            f"quoted_in has {len(items)} entries: give one for each of {market.assets} assets"
        )
    if unknown := [item for item in items if item is not None and item not in currencies]:
        raise ValueError(
            f"quoted_in holds {listed(unknown)}, but there are exchange rates only for "
            f"{listed(currencies)}: give None for an asset in the currency of the payment"
        )
    return tuple(items)


def read_cross(value: Numbers | Curve, market: Market, currencies: Names) -> Array | Curve:
    """Read the correlation of each asset with each exchange rate, with the assets in rows."""
    shape = market.assets, len(currencies)
    if isinstance(value, Curve):
        value = without_names(align(value, "exchange_rates", currencies))
    elif (given := as_labelled("correlation", value, 0, 1, 2)).values.ndim:
        if given.values.ndim == 1:  # It runs over the currencies if it says so, or has no choice.
            across = set(given.labels(0) or ()) & set(currencies) or shape[0] == 1 < shape[1]
            axes = (None, given.labels(0)) if across else (given.labels(0), None)
            given = given._replace(
                values=jnp.expand_dims(given.values, 0 if across else 1), axes=axes
            )
        elif set(given.labels(0) or ()) & set(currencies):
            given = given._replace(values=given.values.T, axes=given.axes[::-1])
        if market.names is None and shape[0] > 1 and meaningful(given.labels(0)):
            warn("correlation is matched to the market by position, since the market has no names")
        for axis, (source, names) in enumerate(
            [("the market", market.names), ("exchange_rates", currencies)]
        ):
            given = given.take(
                matching_order("correlation", given.labels(axis), source, names), axis
            )
        by_currency = given.values.shape == (1, shape[1]) and given.labels(1)
        value = as_array(
            "correlation", jnp.broadcast_to(given.values, shape) if by_currency else given.values
        )
    else:
        value = given.values
    if value.shape not in ((), shape):
        raise ValueError(
            f"correlation has shape {value.shape}: give one number, or a row for each of "
            f"{shape[0]} assets with a column for each of {shape[1]} currencies"
        )
    return value


def read_among(value: Numbers | Curve | None, currencies: Names) -> Array | Curve | None:
    """Read the correlation of the exchange rates with each other."""
    if value is None:
        if len(currencies) > 1:
            raise ValueError(
                "rate_correlation is None for several currencies: give a number or a matrix"
            )
        return None
    if isinstance(value, Curve):
        value = without_names(align(value, "exchange_rates", currencies))
    else:
        given = as_labelled("rate_correlation", value, 0, 2)
        for axis in range(given.values.ndim):
            order = matching_order(
                "rate_correlation", given.labels(axis), "exchange_rates", currencies
            )
            given = given.take(order, axis)
        value = as_array("rate_correlation", given.values)
    if value.shape not in ((), (len(currencies),) * 2):
        raise ValueError(
            f"rate_correlation has shape {value.shape}: give a number or a square matrix"
        )
    return value


def joint_checks(
    own: Any, cross: Any, among: Any, assets: int, rates: int, horizon: Array | None
) -> Iterator[Check]:
    """Yield the conditions on the correlation matrix of all assets and exchange rates together."""
    parts: list[Any] = [0.0 if x is None else x for x in (own, cross, among)]
    curves = [x for x in parts if isinstance(x, Curve)]
    for curve in curves:
        yield from curve.checks()
    times: Any = sample_times(np.asarray(SAMPLED_YEARS) if horizon is None else horizon)
    times = jnp.concatenate([times, *(x.knots() for x in curves)]) if curves else np.zeros(1)
    xp, *values = inspectable(
        *(x(times) if isinstance(x, Curve) else x[None] if np.ndim(x) else x for x in parts)
    )
    shapes = (assets, assets), (assets, rates), (rates, rates)
    a, c, r = (
        xp.broadcast_to(x if x.ndim == 3 else x.reshape(-1, 1, 1), (len(times), *shape))
        for x, shape in zip(values, shapes, strict=True)
    )
    matrix = xp.block([[a, c], [c.swapaxes(1, 2), r]])
    given = np.diag([np.ndim(values[2]) < 3 or i < assets for i in range(assets + rates)])
    matrix = xp.where(given, 1.0, matrix).astype(values[1].dtype)
    name, matrix = (
        "the correlation of the assets and exchange rates",
        matrix if curves else matrix[0],
    )
    yield finite(name, matrix)
    yield from correlation_checks(name, matrix, assets + rates, matrix=True)
