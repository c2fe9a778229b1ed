"""Finding the quotes of European options that no model could match together."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._calibration.chain import Chain
from jaxasian._smiles import black

_LEAST_VIOLATION = 1e-4
"""An arbitrage counts once it is worth more than the spread plus a quote's last digit."""


def arbitrages(chain: Chain, used: Array) -> Array:
    """Mark the `used` quotes that are a leg of a vertical, butterfly or calendar arbitrage.

    A call's price is convex and falling in the strike, and rises with the expiry. So it lies below
    the chord between its two neighbours in its own expiry, and in every later one of its asset.
    """
    (expiries, period, k, vols, _, spreads, one_asset), root = chain, chain.roots()
    values = jnp.exp(black.log_price(k, vols * root))
    slack = (_LEAST_VIOLATION + spreads) * root * jnp.exp(black.log_vega(k, vols * root))
    side, count = jnp.where(k < 0, 1.0, -1.0), len(k)

    def against(expiry: Array) -> Array:
        member = used & (period == expiry)
        order = jnp.argsort(jnp.where(member, k, jnp.inf))
        strikes = jnp.where(member, k, jnp.inf)[order]
        before, after = (jnp.searchsorted(strikes, k, side=x) for x in ("left", "right"))
        before = jnp.where(period == expiry, before, after) - 1
        found = jnp.stack([before >= 0, after < member.sum()])
        legs = order[jnp.clip(jnp.stack([before, after]), 0, count - 1)]
        # The strike 0, whose option has no time value, stands in for a missing left neighbour.
        places = jnp.where(found, jnp.exp(k[legs]), 0.0)
        prices = found * values[legs] + jnp.maximum(side * (places - 1), 0.0)
        # With no right neighbour, the call can at most stay level, so that the put has slope 1.
        slope = jnp.where(found[1], (prices[1] - prices[0]) / (places[1] - places[0]), k < 0)
        chord = prices[0] + slope * (jnp.exp(k) - places[0])
        compared = (period == expiry) | (one_asset & (period < expiry))
        broken = used & compared & (values > chord + slack)
        return broken.at[legs].max(broken & found)

    return jax.vmap(against)(jnp.arange(len(expiries))).any(axis=0)
