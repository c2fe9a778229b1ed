"""Kernel estimates of a density at a strike or a barrier, and the choice of their width.

A kernel that is wider than a peak of the density is biased, and a slightly wider one is biased
about as much, so two of them cannot show it. So each estimate is made at many widths, and the paths
themselves decide among those.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, safe_divide, safe_sqrt

WIDTHS = 1.2 / 2 ** np.arange(7)
"""The kernels' half-widths, in local standard deviations. The first only checks the second."""
_FEWEST_PATHS = 100
"""The scatter of a kernel that holds fewer paths, over all replications, cannot be trusted."""
SIGNIFICANT = 3.0
"""Among several narrower kernels, one may differ by this many standard errors through noise."""
NOISE_GROWTH = 2**0.5
"""Half as many paths fall within half the width, and each counts at least twice as much."""
_BIAS_PER_GAP = 0.5
"""This share of the gap to a neighbouring width counts as a standard error. With a quarter, the
intervals of benchmarks/greek_coverage.py still cover, but a few miss by five errors."""


def kernels(excess: Array, spread: Array) -> tuple[Array, Array]:
    """Fourth-order kernels of the `Q` widths about the strike, and their slopes, `(L, Q, P)`."""
    scales = safe_divide(1.0, spread * WIDTHS.astype(excess.dtype))[:, None]
    t = excess[:, None] * scales
    inside = 15 / 32 * scales * (abs(t) < 1)
    return inside * (1 - t**2) * (3 - 7 * t**2), inside * scales * t * (28 * t**2 - 20)


def usable_widths(paths: Array) -> Array:
    """Mark the `WIDTHS` whose scatter can be trusted, given the paths within each kernel."""
    return (paths >= _FEWEST_PATHS) | (np.arange(len(WIDTHS)) < 2)


def at_best_width(
    estimates: Array,
    widths: np.ndarray,
    usable: Any = True,
    allowed: Any = True,
    floors: Any = None,
    growth: float = 0.0,
) -> tuple[Array, Array]:
    """Choose for each entry the width with the least error, and return its estimates and its bias.

    Args:
        estimates: A table with axes for the replications, the extrapolations and the kernels, and
            then any others. It has a single kernel if it needs no density.
        widths: The kernels' widths, widest first. The first only checks the second.
        usable: Whether each has enough paths within it to count at all.
        allowed: Whether each may be chosen, rather than only check the others.
        floors: Any other error of each kernel, by entry or not, which counts as a bias.
        growth: The least factor by which the noise grows from each kernel to the next. It stands in
            for `usable` where the paths within a kernel are not counted.
    """
    if estimates.shape[2] == 1:
        return estimates[:, :, 0], jnp.zeros(estimates.shape[3:])

    def mean_and_noise(samples: Array) -> tuple[Array, Array]:
        return samples.mean(axis=0), samples.std(axis=0, ddof=min(1, len(samples) - 1)) / len(
            samples
        ) ** 0.5

    table = lax.stop_gradient(estimates[:, 0]).reshape(len(estimates), len(widths), -1)
    order = np.arange(len(widths))
    usable = (usable & (order >= 0))[:, None]
    gaps, gap_noise = mean_and_noise(table[:, :, None] - table[:, None])
    # A narrower kernel that seems less noisy has seen too few paths.
    least = np.tril((growth or 1.0) ** (order[:, None] - order))[..., None]
    noise = (least * mean_and_noise(table)[1]).max(axis=1)
    if growth:
        gap_noise = jnp.maximum(gap_noise, abs(noise[:, None] - noise))
    narrower = usable & (order > order[:, None])[..., None]
    shown = jnp.where(narrower, abs(gaps) - SIGNIFICANT * gap_noise, 0.0).max(axis=1)
    # The gap on either side can vanish by chance, so both count, less what noise adds to them. That
    # to the wider kernel is scaled so that it is the whole of a bias in proportion to the width.
    factors = (order == order[:, None] + 1) + np.diag(1 / (widths[:-1] / widths[1:] - 1), -1)
    beside = usable * factors[..., None] * safe_sqrt(gaps**2 - gap_noise**2)
    bias = jnp.maximum(shown, _BIAS_PER_GAP * beside.max(axis=1))
    if floors is not None:
        bias += floors.reshape(len(widths), -1)
    errors = jnp.where(usable & (allowed & (order > 0))[:, None], jnp.hypot(bias, noise), jnp.inf)
    chosen = (order[:, None] == errors.argmin(axis=0)).reshape(-1, *estimates.shape[3:])
    best = einsum("req...,q...->re...", estimates, chosen.astype(estimates.dtype))
    return best, (chosen * bias.reshape(chosen.shape)).sum(axis=0)
