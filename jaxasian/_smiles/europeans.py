"""The European prices that any smile implies, at the ends of some time steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import running_sum, safe_divide, safe_sqrt
from jaxasian._smiles import dupire
from jaxasian._smiles.dupire import Strikes
from jaxasian._smiles.smile import Smile, Steps

_CELLS = 80
"""The cells on each side of the forward."""
_FINEST = 1 / 8
"""The grid is finest within this share of the last standard deviation."""
_REACH = 40.0
"""It ends so many deviations out, which fat tails need."""
_RAREST = 7.0
"""It ends at most this log price past a lognormal's tail, since no sample sees a rarer path."""
_LARGEST_VARIANCE = 1e6
"""A step with this variance is as good as an infinite one, which might overflow."""


def strikes_for(deviation: Array, finest: Array | None = None) -> Strikes:
    """The grid for options whose last expiry has this standard deviation at the forward.

    It is even within `finest` of the forward, by default a small share of that.
    """
    scale = jnp.where(deviation > 0, deviation, 1.0)
    reach = jnp.minimum(_REACH * scale, _RAREST + scale * (4 + scale / 2))
    return Strikes.spanning(_FINEST * scale if finest is None else finest, reach)


def usable_variances(smile: Smile, steps: Steps, k: Array) -> Array:
    """Each step's local variances at the log prices `k`, with 0 wherever the smile is invalid."""
    found = smile.variance(steps, jnp.broadcast_to(k, (len(steps.edges) - 1, len(k))))
    return jnp.where(found > 0, jnp.minimum(found, _LARGEST_VARIANCE), 0.0)


def time_values(
    smile: Smile, edges: Array, forwards: Array, at_forward: Array, strikes: Strikes, cells: int
) -> Array:
    """Solve Dupire's equation for the time values after each step, `(S, 2 cells + 1)`.

    It takes half steps that end at every knot. The steps' variances `at_forward` set the level.
    """
    halves = (edges[1:] + edges[:-1]) / 2
    cuts = jnp.sort(jnp.concatenate([edges, halves, jnp.clip(smile.knots(), edges[0], edges[-1])]))
    steps = Steps(cuts, jnp.exp(jnp.interp(cuts, edges, jnp.log(forwards))))

    def usable(k: Array) -> Array:  # A smile may be invalid where no path goes.
        found = usable_variances(smile, steps, k)
        step = (edges[1:-1] < cuts[1:, None]).sum(axis=1)
        levels = jax.ops.segment_sum(found[:, len(k) // 2], step, len(at_forward))
        return found * safe_divide(at_forward, levels)[step, None]

    coarse, fine = dupire.time_values(usable, strikes, cells, dupire.PADE)
    return (fine + (fine - coarse) / 3)[(cuts[1:] <= edges[1:, None]).sum(axis=1) - 1]


class TimeValues(NamedTuple):
    """The prices of options out of the money on a forward of 1, after each of `S` steps.

    Attributes:
        k: The `K` log strikes.
        values: The prices, of shape `(S, K)`.
        deviations: The standard deviation after each step, judged at the forward.
    """

    k: Array
    values: Array
    deviations: Array

    @classmethod
    def of(cls, smile: Smile, edges: Array, forwards: Array) -> "TimeValues":
        """Solve for them, given the forwards at the edges of the steps."""
        zeros = jnp.zeros((len(edges) - 1, 1))
        at_forward = smile.variance(Steps(edges, forwards, precise=True), zeros)[:, 0]
        deviations = safe_sqrt(running_sum(at_forward))
        strikes = strikes_for(deviations[-1])
        values = time_values(smile, edges, forwards, at_forward, strikes, _CELLS)
        return cls(strikes.nodes(_CELLS), values, deviations)

    def chances_below(self) -> Array:
        """The chance that the price ends below each strike, which is the slope of the puts."""
        puts = self.values + jnp.maximum(jnp.expm1(self.k), 0.0)
        return jnp.asarray(jnp.gradient(puts, jnp.exp(self.k), axis=1))
