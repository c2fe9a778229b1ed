"""Contracts of differing shapes brought to a few, so that few programs are compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom, is_averages


def round_up(size: int, least: int, growth: int) -> int:
    """Find the first of `least`, `least * growth`, `least * growth^2`, ... that holds `size`."""
    while least < size:
        least *= growth
    return least


def padded_length(dates: int) -> int:
    """Round a number of dates up by at most a quarter, or to a multiple of 4."""
    unit = 1 << max(2, dates.bit_length() - 3)
    return -(-dates // unit) * unit


def on_rows(underlying: Any, rows: Any, dates: int) -> Any:
    """Move the weights of an underlying that is made of averages to these rows of more dates."""
    spread = 1.0 * (np.arange(dates)[:, None] == rows)
    return map_tables(lambda x: (spread[..., None] * x).sum(axis=1), underlying)


def map_tables(function: Callable[[Any], Any], underlying: Any) -> Any:
    """Apply a function to each table of weights in an underlying that knows its assets."""
    if not isinstance(underlying, Custom):  # This is the usual case, and is far quicker.
        return evolve(underlying, weights=function(underlying.weights))
    return jax.tree.map(lambda x: function(x) if np.ndim(x) == 2 else x, underlying)


def used_fixings(terms: Terms, assets: int) -> Any:
    """Mark the prices that a contract may depend on, in a table of shape `(N, M)`."""
    if not isinstance(terms.underlying, Custom):
        return terms.underlying.weights != 0
    if not is_averages(terms.underlying):
        return np.ones((len(terms.times), assets), bool)
    return sum(abs(x) for x in jax.tree.leaves(terms.underlying) if np.ndim(x) == 2) != 0


def used_assets(terms: Terms) -> Array | None:
    """Mark the assets that a contract depends on, or return None if that is not known."""
    if is_averages(terms.underlying):
        return used_fixings(terms, 0).any(axis=0)
    used = terms.underlying.used  # type: ignore[union-attr]
    return None if used is None else used[0] != 0


def table_shape(terms: Terms) -> tuple[int, ...]:
    """The numbers of dates and of assets of a contract that is made of averages."""
    custom = isinstance(terms.underlying, Custom)
    return (used_fixings(terms, 0) if custom else terms.underlying.weights).shape  # type: ignore[union-attr]


def pad_dates(terms: Terms, dates: int) -> Terms:
    """Lengthen a contract to this many dates, by repeating its last date with no weight."""
    if not is_averages(terms.underlying):
        return terms
    xp: Any = jnp if is_traced(terms) else np
    extra = dates - len(terms.times)

    def lengthened(weights: Any) -> Any:
        return xp.concatenate([weights, xp.zeros((extra, weights.shape[1]), weights.dtype)])

    times = terms.times[np.minimum(np.arange(dates), dates - extra - 1)]
    return evolve(terms, times=times, underlying=map_tables(lengthened, terms.underlying))


def select_assets(
    payments: list[Terms], counts: Sequence[int]
) -> tuple[list[Terms], np.ndarray | None]:
    """Cut payments down to the assets that any of them uses, and return them with those indices.

    Unused assets are kept only to round their number up to one of `counts`.
    """
    marks: list[Any] = list(map(used_assets, payments))
    if any(x is None for x in marks):
        return payments, None
    if len(marks[0]) == 1:
        return payments, np.zeros(1, int)
    unused = ~np.any(marks, axis=0)
    used = np.count_nonzero(~unused)
    assets = np.argsort(unused, kind="stable")[: next((x for x in counts if x >= used), None)]
    assets.sort()  # More contracts then have the same ones, and can share their paths.

    def cut(terms: Terms) -> Terms:
        return evolve(
            terms, underlying=map_tables(lambda x: np.asarray(x)[:, assets], terms.underlying)
        )

    return list(map(cut, payments)), assets
