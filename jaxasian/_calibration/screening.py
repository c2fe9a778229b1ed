"""Finding the quotes that a fit should set aside, and the noise of the rest, with no model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import loops
from jaxasian._base.compilation import quick_jit
from jaxasian._calibration.chain import Chain
from jaxasian._calibration.smoothing import Smooth, Smoother, Variances
from jaxasian._results.verdicts import Reason
from jaxasian._smiles import black

_WORTHLESS = 5.0
"""So many standard deviations out, an option is worth a ten-millionth of one at the money."""
_NEAR_ZERO = 0.02
"""A volatility below this share of the chain's upper quartile is a placeholder at the money too."""
_SURPRISE = 4.0
"""A quote is an outlier if it is so many standard errors from what the others predict."""
_LEAST_ERROR = 0.01
"""An error counts as at least this share of the volatility, so that no quote is set aside for a
residual that a trader would not see."""
_SOFT_STEPS = 24
"""The iterations with Student's weights."""
_HARD_STEPS = 6
"""The later iterations with weights of 0 or 1."""
_WING = 2.0
"""A wing starts so many standard deviations from the money."""
_NEARER = 0.85
"""A quote in a wing is compared with one at this share of its distance from the money."""
_SAME_PRICE = 1.3
"""Any smile's price grows by more than this factor between them, unless both are at the least
tick."""
_LARGE_ARBITRAGE = 0.08
"""A calendar arbitrage is no small one once it takes this share of a volatility to remove it."""


@quick_jit
def screen(chain: Chain) -> tuple[Array, Array]:
    """Give each quote its `Reason`, and say whether the expiries can be those of one asset."""
    priced = (chain.weights > 0) & (abs(chain.distances()) < _WORTHLESS)
    usual = jnp.nanquantile(jnp.where(priced, chain.vols, jnp.nan), 0.75)
    reasons = jnp.where(priced & (chain.vols > _NEAR_ZERO * usual), Reason.KEPT, Reason.PLACEHOLDER)
    reasons = jnp.where(chain.weights > 0, reasons, Reason.NO_WEIGHT)
    usable = reasons == Reason.KEPT
    kept, smooth = _agreeing(chain, usable)
    stale, consistent = _stale_expiries(chain, kept, smooth)
    for marks, reason in (
        (~kept, Reason.OUTLIER),
        (_at_the_tick(chain, kept), Reason.TICK),
        (stale[chain.period], Reason.CALENDAR),
    ):
        reasons = jnp.where(usable & marks, reason, reasons)
    return reasons.astype(np.int32), consistent  # A weak type would compile the solver twice.


def noise_variances(chain: Chain, kept: Array) -> Array:
    """Estimate the variance of each `kept` volatility, as a smooth function of the quotes."""
    return chain.vols**2 * Smoother.of(chain, kept).noise(kept)


def _agreeing(chain: Chain, usable: Array) -> tuple[Array, Smooth]:
    """Mark the quotes that agree with the others of their expiry.

    Under Student's law of errors an outlier loses its weight as the estimate of the noise falls.
    Each quote is then judged by the rest, which lets one back in that was only hard to predict.
    """
    smoother = Smoother.of(chain, usable)
    wings = jnp.minimum(abs(chain.distances()), 1.0)

    def step(
        state: tuple[Variances, Array], index: Array
    ) -> tuple[tuple[Variances, Array], Smooth]:
        variances, smooth = smoother.step(*state)
        # A cheap option's price can be far too high, but has little room to be too low.
        misses = smooth.misses * (1 + wings * (smooth.misses > 0))
        soft = 3 / (2 + misses**2 / (smooth.noise + _LEAST_ERROR**2) + smooth.leverages)
        hard = (smooth.surprises(_LEAST_ERROR) < _SURPRISE) * 1.0
        hard = jnp.where(index < _SOFT_STEPS + _HARD_STEPS - 1, hard, hard * state[1])
        return (variances, usable * jnp.where(index < _SOFT_STEPS, soft, hard)), smooth

    start = smoother.start(0.3), usable * 1.0
    (_, trust), smooths = loops.scan(step, start, jnp.arange(_SOFT_STEPS + _HARD_STEPS))
    return trust > 0, jax.tree.map(lambda x: x[-1], smooths)


def _at_the_tick(chain: Chain, kept: Array) -> Array:
    """Mark the far quotes whose price is the least that can be quoted, rather than their worth.

    Such a price shows in a wing that stops getting cheaper, and then holds for both wings.
    """
    count, sizes = len(chain.expiries), abs(chain.k)
    wing = 2 * chain.period + (chain.k > 0)
    prices = black.log_price(chain.k, chain.vols * chain.roots())
    far = abs(chain.distances()) > _WING

    def largest(values: Array, among: Array) -> Array:
        return jax.ops.segment_max(jnp.where(among, values, -jnp.inf), wing, 2 * count)

    end = largest(sizes, kept & far)[wing]
    last = largest(prices, kept & (sizes == end))
    inner = -largest(-prices, kept & far & (sizes < _NEARER * end))
    ticks = jnp.where(inner < last + np.log(_SAME_PRICE), last, -jnp.inf).reshape(count, 2)
    return far & (prices < ticks.max(axis=1)[chain.period] + np.log(_SAME_PRICE))


def _stale_expiries(chain: Chain, kept: Array, smooth: Smooth) -> tuple[Array, Array]:
    """Find the few expiries without which no large calendar arbitrage is left, if there are such.

    One asset's variance grows with the expiry. A stale expiry breaks that by itself, while futures
    contracts, which are different assets, break it for whole seasons.
    """
    (logs, doubts), live = smooth.centres, chain.by_expiry(kept * 1.0) > 0
    deviations, margins = logs + jnp.log(chain.expiries) / 2, 2 * jnp.sqrt(doubts)
    falls = (deviations - margins)[:, None] - (deviations + margins) > _LARGE_ARBITRAGE
    falls = jnp.triu(falls & live & live[:, None]) & chain.one_asset
    conflicts = falls | falls.T
    # Of two that conflict, the one with the more unusual volatility goes. That takes a third.
    oddness = jnp.tanh(abs(logs - jnp.nanmedian(jnp.where(live, logs, jnp.nan))))
    most = jnp.where(live.sum() > 2, jnp.maximum(live.sum() // 10, 1), 0)

    def drop(_: Array, stale: Array) -> Array:
        counts = (conflicts & ~stale & ~stale[:, None]).sum(axis=1)
        worst = jnp.where(counts > 0, counts + oddness, 0.0).argmax()
        return stale.at[worst].max(counts[worst] > 0)

    stale = loops.fori_loop(0, most, drop, jnp.zeros_like(live))
    consistent = ~(conflicts & ~stale & ~stale[:, None]).any()
    return stale & consistent, consistent
