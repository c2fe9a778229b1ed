"""Contracts of differing shapes brought to a few, so that few programs are compiled."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom


def round_up(size: int, least: int, growth: int) -> int:
    """Find the first of `least`, `least * growth`, `least * growth^2`, ... that holds `size`."""
    while least < size:
        least *= growth
    return least


def pad_dates(terms: Terms, dates: int) -> Terms:
    """Lengthen a contract to this many dates, by repeating its last date with no weight."""
    if isinstance(terms.underlying, Custom):
        return terms
    xp: Any = jnp if is_traced(terms) else np
    extra = dates - len(terms.times)
    weights = terms.underlying.weights
    weights = xp.concatenate([weights, xp.zeros((extra, weights.shape[1]), weights.dtype)])
    times = terms.times[np.minimum(np.arange(dates), dates - extra - 1)]
    return evolve(terms, times=times, underlying=evolve(terms.underlying, weights=weights))


def select_assets(terms: Terms, counts: Sequence[int]) -> tuple[Terms, np.ndarray | None]:
    """Cut a contract down to the assets that it uses, and return it with their indices.

    Unused assets are kept only to round their number up to one of `counts`.
    """
    if isinstance(terms.underlying, Custom):
        return terms, None
    weights = np.asarray(terms.underlying.weights)
    unused = ~weights.any(axis=0)
    used = np.count_nonzero(~unused)
    assets = np.argsort(unused, kind="stable")[: next((x for x in counts if x >= used), None)]
    return evolve(terms, underlying=evolve(terms.underlying, weights=weights[:, assets])), assets
