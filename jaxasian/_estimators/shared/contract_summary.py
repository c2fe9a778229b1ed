"""From the means over a contract's paths to its price and Greeks, with their hidden errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import constant, einsum, epsilon
from jaxasian._base.pytree import record
from jaxasian._estimators.errors import UNSOUND, with_greeks
from jaxasian._estimators.greeks import FIELDS, AllGreeks, Vegas
from jaxasian._estimators.method import Sample
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._estimators.shared.contract_sums import BUMP_SIZES, PRICE_WIDTH, WIDTHS
from jaxasian._estimators.shared.kernels import NOISE_GROWTH, SIGNIFICANT, at_best_width
from jaxasian._estimators.shared.likelihood_ratio import BLURS, LikelihoodRatio
from jaxasian._estimators.shared.timeline_model import Scales
from jaxasian._estimators.simulation import UNSEEN_PATHS

_DIGITAL_ERRORS = 4.0
"""If Europeans are off by some share of a deviation, a digital is off by about this many times that
share of its own payoff's deviation. No payoff is more sensitive."""
ROUNDINGS = 32
"""The units of rounding in the flows, which may be small differences of large prices."""


@record
class ContractSummary:
    """What finishes one contract.

    Attributes:
        quantity: What is estimated.
        method: The `OnTimeline` method.
        scales: The market's scales.
        european_error: The largest error of the steps in a European price that their grids do not
            show, in standard deviations.
        too_coarse: False, since the dates of a timeline lie on its grid.
    """

    quantity: Quantity
    method: Any
    scales: Scales
    european_error: Array
    too_coarse: Any = False

    def sample(self, means: dict[str, Array], rounds: Any) -> Sample:
        """Turn the means by replication and grid, after so many rounds, into a sample."""
        scales, checks = self.scales, lax.stop_gradient(means["checks"])
        means = {
            name: einsum("el,rl...->re...", scales.rules, x) + scales.valid
            for name, x in means.items()
            if name != "checks"
        }
        allowed = (np.arange(len(WIDTHS)) == PRICE_WIDTH) | (not self.method.smooth)
        prices, bias = at_best_width(means["price"], WIDTHS, allowed=allowed)

        count = len(prices)
        gap, rare, variance, size = checks.mean(axis=0)
        scatter = checks[:, 0].std(ddof=min(1, count - 1))  # A sampled mixture has one at a time.
        # An atom that lies within every kernel shows only beside the exact conditions.
        bias = jnp.maximum(bias, abs(gap) - SIGNIFICANT * scatter / count**0.5)
        unseen = UNSEEN_PATHS * rare / (count * self.method.points * rounds)
        floor = unseen + _DIGITAL_ERRORS * self.european_error * jnp.sqrt(variance)
        floor = jnp.full(count, floor + ROUNDINGS * epsilon() * size)
        steps = (prices[:, :1] - prices[:, 1:]) if len(scales.rules) > 1 else None
        unsound = jnp.full(count, 1.0 * (self.european_error > UNSOUND))
        price = Sample(prices[:, 0], floor, steps, unsound, jnp.full(count, unseen + bias))
        if isinstance(self.quantity, Price):
            return price._replace(floor=floor + bias)

        greeks, biases = {}, {}
        for name, (table, widths) in self._greeks(means).items():
            options: dict[str, Any] = {}
            if isinstance(self.quantity, LikelihoodRatio):
                # The narrower the blur, the larger the weight that a path may carry unseen.
                weights = constant(BLURS[1:]) ** -(1 + (name == "gamma"))
                floors = einsum("q,...->q...", unseen * weights, scales.growth[name])
                options = {"floors": floors, "growth": NOISE_GROWTH}
            greeks[name], biases[name] = at_best_width(table, widths, **options)
        # If paths differ, a Greek that is 0 on all of them belongs to an asset that is not used.
        used = {name: (x != 0).any(axis=(0, 1)) | (variance == 0) for name, x in greeks.items()}
        found = with_greeks(price, greeks, {x: scales.growth[x] * used[x] for x in used}, biases)
        return found._replace(floor=found.floor | {"price": floor + bias})

    def _greeks(self, means: dict[str, Array]) -> dict[str, tuple[Array, np.ndarray]]:
        """Each Greek by replication, extrapolation and kernel, with the widths of those."""
        directions: Any = self.scales.directions
        quantity, spots = self.quantity, self.scales.spots

        def along(field: Array | None) -> Array:
            if field is None:  # One asset has no correlation.
                return 0 * means["slopes"][..., :1, None]
            return einsum("reqk,k...->req...", means["slopes"][..., -len(field) :], field)

        def table(greek: str) -> Array:
            if greek == "delta":
                return means["slopes"][..., : len(spots)] / spots
            if greek == "gamma":
                gamma = means["gamma"] / jnp.outer(spots, spots)
                return (gamma + gamma.mT) / 2
            return along(getattr(directions, FIELDS[greek]))

        if isinstance(quantity, Vegas):
            return {"quotes": (along(directions.vol), WIDTHS)}
        if isinstance(quantity, LikelihoodRatio):
            return {quantity.greek: (table(quantity.greek), BLURS[:-1] ** 2)}
        greeks = FIELDS if isinstance(quantity, AllGreeks) else ["delta"]
        return {x: (table(x), BUMP_SIZES if x == "gamma" else WIDTHS) for x in greeks}
