"""Reading an average off the ends of the steps, wherever its fixings lie.

An average gains from each move of a martingale in proportion to the fixings that are still to come.
Where fixings lie within a step, the step gets the root mean square of that exposure. The variance
is then right on every path, at that path's own volatility.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import matmul, running_sum, safe_divide, safe_sqrt
from jaxasian._problems.grid import Cells
from jaxasian._problems.simulator import Simulator

_SKEW = 0.125
"""A step's skewness is not that of a part of it. At the skews that markets quote, the miss is worth
this share of the variance that a straight line through the step would lose."""


class Exposures(NamedTuple):
    """An average's exposures to the martingales of `C` columns, on the `R` steps of all grids.

    Attributes:
        by_step: The exposure to each step, of shape `(R, C)`.
        within_steps: The variance of the true exposure within each step, `(R, C)`.
        squares: The mean square of the true exposure over each of the `K` cells, `(K, C)`.
    """

    by_step: Array
    within_steps: Array
    squares: Array

    @classmethod
    def of(cls, simulator: Simulator, cells: Cells, times: Array, amounts: Array) -> "Exposures":
        """Find those of `sum(amounts * martingales)`, which has a row for each of the `times`."""
        # The columns past the assets are exchange rates, whose variances go by time.
        rates = jnp.tile(jnp.diff(cells.edges)[:, None], amounts.shape[1] - cells.assets)
        variances = jnp.hstack([cells.variances, rates])
        remaining = running_sum(amounts, reverse=True)
        moments = matmul(cells.before(times), jnp.hstack([remaining, remaining**2]))
        tables = jnp.hstack([variances, jnp.tile(variances, 2) * moments])
        totals, *sums = jnp.split(simulator.on_each_grid(cells.by_step(tables)), 3, axis=1)
        means, squares = (safe_divide(x, totals) for x in sums)
        # The root is written as the mean and a rest, so that a weight of 0 has a derivative.
        within, sizes = squares - means**2, safe_sqrt(squares) + abs(means)
        rests = jnp.where(means < 0, -1, 1) * safe_divide(within, sizes)
        return cls(means + rests, within, moments[:, amounts.shape[1] :])

    def weights(self, simulator: Simulator) -> Array:
        """The weights of the martingales' gains since today at the ends of the steps, `(R, C)`."""
        last = np.isin(np.arange(1, len(self.by_step) + 1), simulator.counts.cumsum())
        return self.by_step - jnp.roll(self.by_step, -1, axis=0) * ~last[:, None]

    def extrapolated_square(self, simulator: Simulator, steps: Array) -> Array:
        """The square of the exposure at some of the finest `steps`, by Richardson's rule."""
        return matmul(self.on_finest(simulator)[:, steps].T ** 2, simulator.rules[0]).T

    def on_finest(self, simulator: Simulator) -> Array:
        """Each grid's exposure during each of the finest steps, of shape `(L, S, C)`."""
        steps = np.arange(len(simulator.spans))
        return self.by_step[simulator.firsts[:, None] + steps // simulator.strides[:, None]]

    def smile_error(
        self, simulator: Simulator, cells: Cells, vols: Array, off_forward: Array | None
    ) -> Array:
        """What a smile adds to the error of the average's variance, over its standard deviation.

        Args:
            simulator: The steps.
            cells: The variances within them.
            vols: How far each log price moves for each unit of its Gaussian step, `(S, M)`.
            off_forward: The cells' variances one deviation either side of the forward, or None.
        """
        count, assets = vols.shape
        true = self.squares[:, :assets] * vols[cells.owners] ** 2
        deviations = safe_sqrt((cells.variances * true).sum(axis=0))
        steps = cells.by_step(cells.variances) * vols**2
        shares = safe_divide(
            abs(self.by_step[:count, :assets]), deviations * safe_sqrt(running_sum(steps))
        )
        errors = _SKEW * (abs(self.within_steps[:count, :assets]) * steps**2 * shares).sum(axis=0)
        if off_forward is not None:
            used = self.extrapolated_square(simulator, cells.owners)[:, :assets]
            surplus = used * vols[cells.owners] ** 2 - true
            errors += abs((off_forward * surplus).sum(axis=1)).max(axis=0)
        return safe_divide(errors, deviations).sum()
