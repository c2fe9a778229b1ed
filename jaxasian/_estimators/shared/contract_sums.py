"""What a contract pays on a block of stored paths, and how that changes with the market.

The contract's derivative in the prices meets the prices' derivative in the market. So this serves
any contract on any market, whether or not its assets step together.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.autodiff import along_each
from jaxasian._base.numerics import constant, matmul
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.underlyings import CashFlows
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.quantities import Pathwise, Quantity
from jaxasian._estimators.shared.likelihood_ratio import LikelihoodRatio, Payoffs, weighted_payoffs
from jaxasian._estimators.shared.smoothing import BUMPS, Smoothed, Undecided
from jaxasian._estimators.shared.timeline_model import Stored, TimelineModel
from jaxasian._problems.paths import PILOT_PATHS

WIDTHS = np.array([2.0, 1.4, 1.0, 0.5])
"""The factors on the kernel's width. A Greek takes the best, and the others show its bias."""
PRICE_WIDTH = 2
"""A price that may be differentiated takes the width at this place, and so is smooth."""
BUMP_SIZES = np.array([1.9, 1.35, 0.95, 0.4])
"""The factors on the bumps of a difference, and on the kernel's width with them."""


class Trade(NamedTuple):
    """Some cash `flows`, their `discounts`, and any derivatives of those, `(K, F)`."""

    flows: CashFlows
    discounts: Array
    discount_changes: Array | None

    def values(
        self, prices: Array, conditions: Conditions, discounts: Array | None = None
    ) -> Array:
        """The discounted sum of the flows on each path, for prices `(N, M, P)`."""
        discounts = self.discounts if discounts is None else discounts
        return self.flows.discounted(prices, conditions, discounts[:, None])


def block_sums(
    quantity: Quantity,
    model: TimelineModel,
    stored: Stored,
    prices: Array,
    width: Array,
    smoothing: type[Smoothed],
) -> Callable[[Trade], dict[str, Array]]:
    """Return the function that adds up what a trade needs of a block and its `prices`.

    Prices and Greeks have a first axis for the grids, and a second for the kernels. Only for a
    price may the spots have moved.
    """
    changes = []
    greek = quantity.greek if isinstance(quantity, LikelihoodRatio) else None
    if isinstance(quantity, Pathwise | AllGreeks) or greek == "delta":
        changes.append(_spot_changes(model, stored.paths, jnp.zeros(model.paths.spots))[1])
    changes += model.price_changes(stored)
    # With the directions beside the paths, a weighted sum of the prices is one matrix product.
    directions = jnp.concatenate([jnp.moveaxis(x, 0, 2) for x in changes], 2) if changes else None

    def sums(trade: Trade) -> dict[str, Array]:
        found = {}

        def smoothed(prices: Array, discounts: Array | None) -> Array:
            widths = width * constant(WIDTHS)
            return jax.vmap(lambda x: trade.values(prices, smoothing(x), discounts))(widths)

        values: Payoffs = smoothed
        if stored.blur is not None:
            normals = jnp.tile(stored.blur, model.grids)
            values = weighted_payoffs(
                lambda x, y: trade.values(x, Conditions(), y), prices, normals
            )
        if directions is None:
            paid = values(prices, None)
        else:
            discounts = moves = None
            if trade.discount_changes is not None:
                rows = (directions.shape[2] - len(trade.discount_changes), 0), (0, 0)
                discounts, moves = trade.discounts, jnp.pad(trade.discount_changes, rows)
            derivative = partial(jax.jvp, values, (prices, discounts))
            paid, slopes = jax.vmap(derivative, ((2, 0),), (None, 0))((directions, moves))
            found["slopes"] = _by_grid(model, slopes).swapaxes(1, 2)
        if isinstance(quantity, AllGreeks):
            found["gamma"] = _differences_of_deltas(model, stored.paths, trade, width)
        if greek == "gamma":
            found["gamma"] = _second_derivatives(model, stored.paths, values)
        few = lax.stop_gradient((trade, prices[..., :PILOT_PATHS], paid[PRICE_WIDTH, :PILOT_PATHS]))
        checks = _checks(*few) * (paid.shape[-1] // model.grids)
        return found | {"price": _by_grid(model, paid), "checks": checks}

    return sums


def _by_grid(model: TimelineModel, values: Array) -> Array:
    """Add up the paths of each grid, and put the grids first."""
    # A product is several times faster than a sum that XLA has fused with its terms.
    values = values.reshape(*values.shape[:-1], model.grids, -1)
    return jnp.moveaxis(matmul(values, jnp.ones(values.shape[-1]) + 0 * model.bumps[0]), -1, 0)


def _spot_changes(model: TimelineModel, paths: Array, moves: Array) -> tuple[Array, Array]:
    """The prices once the log spots have moved, and their derivatives in the spots' factors."""
    return along_each(partial(model.prices, paths), moves, jnp.diag(jnp.exp(-moves)))


def _second_derivatives(model: TimelineModel, paths: Array, values: Payoffs) -> Array:
    """Each grid's sum of the second derivatives in the spots' factors, one row at a time."""

    def sums(shares: Array) -> Array:
        return _by_grid(model, values(model.prices(paths, jnp.log1p(shares)), None))

    units = jnp.eye(model.paths.spots)
    rows = lax.map(lambda x: jax.jvp(jax.jacfwd(sums), (0 * x,), (x,))[1], units)
    return jnp.moveaxis(rows, 0, -1)


def _checks(trade: Trade, prices: Array, smoothed: Array) -> Array:
    """Estimate the smoothing's bias, what a rare path pays, and the flows' variance and size."""
    exact, undecided = (trade.values(prices, x) for x in (Conditions(), Undecided()))
    sizes = smoothed - exact, abs(undecided - exact), (exact - exact.mean()) ** 2, abs(exact)
    return jnp.stack(sizes).mean(axis=1)


def _differences_of_deltas(model: TimelineModel, paths: Array, trade: Trade, width: Array) -> Array:
    """Central differences of the `_deltas` in each spot, `(L, Q, spots, spots)`."""
    function = partial(_deltas, model, paths, trade, width)
    spots, signs = np.arange(model.paths.spots), jnp.array([1.0, -1.0])

    def difference(pair: tuple[Array, Array]) -> Array:
        size, spot = pair
        bump = size * model.bumps[spot]
        moves = jnp.log1p(bump * signs[:, None] * (spots == spot))
        up, down = jax.vmap(lambda x: function(x, size), axis_name=BUMPS)(moves)
        return (up - down) / (2 * bump)

    table = lax.map(
        difference, (np.repeat(constant(BUMP_SIZES), len(spots)), np.tile(spots, len(BUMP_SIZES)))
    )
    return jnp.moveaxis(table.reshape(len(BUMP_SIZES), len(spots), *table.shape[1:]), 2, 0)


def _deltas(
    model: TimelineModel, paths: Array, trade: Trade, width: Array, moves: Array, size: Array
) -> Array:
    """Each grid's sum of the derivatives in the spots' factors, once their logarithms have moved.

    Differences of these, unlike second derivatives, hold the kinks of a `min` or a `max`.
    """
    prices, changes = _spot_changes(model, paths, moves)
    values = partial(trade.values, conditions=Smoothed(size * width, bumped=True))
    slopes = jax.vmap(lambda x: jax.jvp(values, (prices,), (x,))[1], 2)(jnp.moveaxis(changes, 0, 2))
    return _by_grid(model, slopes)
