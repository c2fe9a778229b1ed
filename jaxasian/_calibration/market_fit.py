"""What the fits of a local correlation and of a leverage share: their paths and their verdict."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import inspectable, require_count
from jaxasian._base.notices import warn
from jaxasian._base.pytree import evolve, is_traced, set_tags, tags_of
from jaxasian._calibration.fresh_paths import REPLICATIONS
from jaxasian._markets.fitted import FittedMarket
from jaxasian._results.market_fit import MarketFit
from jaxasian._results.verdicts import Failure, Reason
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import require_key, seeds_from

PATHS = 2**15
_LEAST_PATHS = 2**10
_MOST_PATHS = 2**22
"""A sweep holds all its normals at once, which is 1 GB for each asset at this many paths."""
_MOST_REFINEMENT = 32
"""The principal components of more steps than this gives take minutes to find."""
_OWN_STREAM = 7
"""Prices draw on the first streams of a key's seeds, so they share no path with a fit."""


def read_paths(paths: int) -> int:
    """Check the number of paths of a sweep."""
    require_count("paths", paths, _LEAST_PATHS)
    if paths > _MOST_PATHS or paths & (paths - 1):
        raise ValueError(f"paths is {paths}: give a power of 2, up to 2**22")
    return int(paths)


def read_refinement(refinement: int) -> int:
    """Check a factor on the usual steps of a sweep."""
    require_count("refinement", refinement, 1)
    if refinement > _MOST_REFINEMENT:
        raise ValueError(f"refinement is {refinement}: give at most {_MOST_REFINEMENT}")
    return int(refinement)


def seeds_of(key: Array) -> tuple[Array, Array]:
    """The seed of the sweep, and those of the fresh paths."""
    require_key(key)
    return _seeds(key)


@jax.jit
def _seeds(key: Array) -> tuple[Array, Array]:
    seeds = jax.vmap(derive, (0, None))(seeds_from(key, 1 + REPLICATIONS), _OWN_STREAM)
    return seeds[0], seeds[1:]


def judged(
    function: str, market: FittedMarket, table: str, missed: Array, cause: Failure, **fields: Any
) -> MarketFit:
    """Make the result, and see to it that a market that `missed` any option is not used in silence.

    Args:
        function: The name of the fit, for a warning.
        market: The market.
        table: The name of its field that is NaN after a failure that cannot be told.
        missed: Marks for the options that are out of reach.
        cause: The failure that those amount to.
        fields: The other fields of the result, as if no option had been missed.
    """
    xp, missed, reasons, failure, residuals = inspectable(
        missed, fields["reason_codes"], fields["failure_code"], fields["residuals"]
    )
    missed, usable = missed & (reasons == Reason.KEPT), failure == Failure.NONE
    failure = xp.where(usable & missed.any(), cause, failure)
    changes = {"miss": xp.where(missed, abs(residuals), 0).max()}
    if xp is jnp or not usable:
        changes[table] = getattr(market, table) * xp.where(failure == Failure.NONE, 1, np.nan)
    market = set_tags(evolve(market, **jax.device_put(changes)), tags_of(market))
    verdict = {
        "reason_codes": xp.where(missed, Reason.UNREACHABLE, reasons).astype(np.int32),
        "failure_code": failure.astype(np.int32),
        "converged": failure == Failure.NONE,
    }
    fit = MarketFit(market, **fields | jax.device_put(verdict))
    if not is_traced(failure) and failure:
        warn(f"{function} failed{_named(fit, missed) if usable else ''}: {fit.failure}")
    return fit


def _named(fit: MarketFit, missed: np.ndarray) -> str:
    residuals, strikes, expiries = inspectable(fit.residuals, fit.strikes, fit.expiries)[1:]
    worst = np.where(missed, abs(residuals), -1).argmax()
    return (
        f" on {missed.sum():,} of {len(missed):,} options, and most at the strike "
        f"{strikes[worst]:.7g} and the expiry {expiries[worst]:.4g}, by "
        f"{100 * residuals[worst]:+.1f} points of volatility"
    )
