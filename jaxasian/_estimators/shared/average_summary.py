"""From the means over an average's paths to its price and Greeks, with their hidden errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import einsum, safe_divide
from jaxasian._base.pytree import record, static
from jaxasian._estimators.errors import with_greeks
from jaxasian._estimators.method import Method, Sample
from jaxasian._estimators.shared.averages import Average
from jaxasian._estimators.shared.kernels import WIDTHS, at_best_width, usable_widths
from jaxasian._estimators.simulation import UNSEEN_PATHS
from jaxasian._problems.scheme import STRIKES
from jaxasian._problems.stepped import PEAK_DENSITY

_TOO_COARSE = 5e-4
"""A grid is too coarse for an average if it may miss this share of the variance."""


@record
class AverageSummary:
    """An `average`, the `rules` that extrapolate its steps, and the `order` of its derivatives."""

    average: Average
    method: Method
    rules: tuple[tuple[float, ...], ...] = static()
    order: int = static()

    @property
    def too_coarse(self) -> Array:
        """Whether the average needs a grid of its own."""
        return self.average.variance_error > _TOO_COARSE * self.average.deviation**2

    def sample(self, means: dict[str, Array], rounds: Any) -> Sample:
        """Turn the means by replication and grid, after so many rounds, into a sample."""
        average, means = self.average, dict(means)
        rules = np.array(self.rules)
        rare, inside = means.pop("rare", None), means.pop("within", None)
        points = self.method.points * rounds
        means = {name: einsum("el,rl...->re...", rules, x) for name, x in means.items()}
        loadings, hedge = average.loadings, average.hedge
        struck = average.mean - average.deviation * np.array(STRIKES[: means["payoffs"].shape[-1]])
        payoffs = loadings.discount * (means["payoffs"] + hedge * struck)

        if rare is None:
            count = weight = self._least_rare_chance(payoffs[:, 0, 0].mean() / loadings.discount)
            density = safe_divide(PEAK_DENSITY, average.spread)
        else:
            (count, weight), density = rare[:, 0].mean(axis=0), abs(means["density"][:, 0].mean())
        # The rare side of the strike may be seen too seldom for the scatter to be trusted.
        share = UNSEEN_PATHS / self.method.replications / points / (1 + count * points)
        unseen = share * jnp.where(count > 0, safe_divide(weight, count), 1.0)
        if average.digital:
            misread = average.variance_error * safe_divide(2.0, average.spread)
            floor = unseen * (average.deviation > 0) + density * (misread + average.rounding)
        else:
            rounding = average.rounding * (hedge + weight)
            floor = unseen * average.deviation + density * average.variance_error + rounding
        floor = loadings.discount * floor + average.errors.floor
        shared = floor, average.errors.unsound
        floor, unsound = jax.tree.map(lambda x: jnp.broadcast_to(x, len(payoffs)), shared)
        price = Sample(payoffs[:, 0, 0], floor, payoffs[:, 0] - payoffs[:, -1], unsound)
        if not self.order:
            return price

        greeks = {"delta": (means["spot"] + hedge * loadings.sizes) / average.spots}
        if (changes := average.changes) is not None:
            vol, time, rate, dividend = jnp.moveaxis(means["moves"] + hedge * changes.means, 3, 0)
            growth = payoffs[..., :1] / loadings.discount**2
            used = loadings.weights.any(axis=1)  # An unused asset's correlations add only noise.
            pairs = jnp.outer(used, used) * means.get("pairs", 0 * means["gamma"][:, :, :1])
            greeks |= {
                "gamma": means["gamma"] / jnp.outer(average.spots, average.spots),
                "vega": vol,
                "correlation": pairs * (1 - np.eye(len(average.spots))),
                "rho": rate.sum(axis=-1) + growth * changes.discount[2],
                "dividend": dividend,
                "theta": time.sum(axis=-1) + growth * changes.discount[1],
            }
        floors, usable = {}, inside is None or usable_widths(points * inside[:, 0].sum(axis=0))
        for name, x in greeks.items():
            greeks[name], floors[name] = at_best_width(loadings.discount * x, WIDTHS, usable)
        return with_greeks(price, greeks, average.scales, floors)

    def _least_rare_chance(self, payoff: Array) -> Array:
        """Scenarios save time by not counting the paths on the rare side, which their payoff shows.

        An option's time value, in standard deviations, is less than the chance of that side.
        """
        average = self.average
        time_value = safe_divide(payoff - jnp.maximum(average.mean, 0), average.deviation)
        return jnp.clip(jnp.minimum(payoff, 1 - payoff) if average.digital else time_value, 0, 0.5)
