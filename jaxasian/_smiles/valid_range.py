"""Where a smile's local variance is usable, and whether paths can get to where it is not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import running_sum, safe_divide
from jaxasian._smiles.smile import Smile, Steps

REACH = 6.0
"""Paths get this many standard deviations from the forward with a chance of 1e-9."""
_LARGEST_RATIO = 1e12
"""A variance this many times that at the forward is as good as infinite, and might overflow."""


class ValidRange(NamedTuple):
    """A smile sampled at `K` log prices in each of `S` steps.

    Attributes:
        deviations: The standard deviation of the log price after each step, judged at the forward.
        logs: The log prices, of shape `(S, K)`.
        variances: The local variance there, integrated over the step.
        faults: Where that is negative or NaN, and within reach of the paths.
        low: The lowest log price of each step down to which the variance is usable, `(S, 1)`.
        high: The highest.
    """

    deviations: Array
    logs: Array
    variances: Array
    faults: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, smile: Smile, steps: Steps, at_forward: Array, nodes: Array) -> "ValidRange":
        """Sample a smile whose variances `at_forward` are known. Nothing here has a derivative.

        The `nodes` are in standard deviations, rising and symmetric about the middle one, 0.
        """
        smile, edges, forwards = lax.stop_gradient((smile, steps.edges, steps.forwards))
        totals = running_sum(lax.stop_gradient(jnp.nan_to_num(at_forward)))
        deviations = jnp.sqrt(jnp.where(totals > 0, totals, 1.0))
        logs, middle = deviations[:, None] * nodes, len(nodes) // 2
        steps = steps._replace(edges=edges, forwards=forwards)
        variances = lax.stop_gradient(smile.variance(steps, logs))
        centre = variances[:, middle, None]
        # Steps are driven by the variance at the forward, which therefore must not vanish alone.
        bad = ~(variances >= 0) | ((centre == 0) & (variances > 0) & (totals[:, None] > 0))
        ratios = jnp.where(bad, 1.0, safe_divide(variances, centre))

        # A price travels faster where its volatility is higher.
        gaps = jnp.diff(nodes) * lax.rsqrt(jnp.fmax(jnp.fmax(ratios[:, 1:], ratios[:, :-1]), 1.0))
        distances = jnp.pad(running_sum(gaps.T).T, ((0, 0), (1, 0)))
        near = abs(distances - distances[:, middle, None]) < REACH
        ends = bad | (ratios > _LARGEST_RATIO)
        low = jnp.where(ends[:, :middle], logs[:, 1 : middle + 1], logs[:, :1])
        high = jnp.where(ends[:, middle + 1 :], logs[:, middle:-1], logs[:, -1:])
        limits = low.max(axis=1, keepdims=True), high.min(axis=1, keepdims=True)
        return cls(deviations, logs, variances, bad & near, *limits)
