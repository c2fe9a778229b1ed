"""Greeks by finite differences: the exact cash flows in moved markets, on the same normals.

Nothing is differentiated or smoothed. A bump that is wider than a peak of the density is biased
about as much as a slightly wider one, so many sizes are tried, and the paths decide among them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base import side_by_side
from jaxasian._base.numerics import constant, einsum, epsilon, matmul, safe_sqrt
from jaxasian._base.pytree import choice, record
from jaxasian._estimators.errors import with_greeks
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Sample
from jaxasian._estimators.one_greek import OnTimelineGreek
from jaxasian._estimators.shared.contract_summary import ROUNDINGS, ContractSummary
from jaxasian._estimators.shared.kernels import NOISE_GROWTH, at_best_width
from jaxasian._estimators.shared.pool import Plan
from jaxasian._estimators.shared.timeline_model import bare_paths
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.paths import Paths
from jaxasian._problems.view import Shift

_SIZES = 1 / 2 ** np.arange(7)
"""The sizes of the bumps, as shares of the widest. Each two neighbours make one extrapolation."""
_FOR_SLOPES = slice(3, 6)
"""A narrow bump adds no noise to the slope of a continuous payoff, so these few sizes suffice."""
_WIDEST = 0.6
"""The widest bump moves a log price by about this many of its standard deviations."""
_DEVIATIONS = 0.01, 0.6
"""A deviation counts as being between these, so that bumps outweigh rounding and stay possible."""
_WIDEST_CORRELATION = 0.4
"""The widest bump of a correlation. Where it is impossible, narrower ones or one side serve."""
_DAY = 1 / 365


@choice
class Differences(OnTimelineGreek):
    """The Greek by finite differences, of a payoff that has `jumps` or else is continuous.

    If the market has each input once for each asset, `used` may mark the assets that matter.
    """

    jumps: bool
    used: tuple[bool, ...] | None = None

    @property
    def rough(self) -> bool:
        """Whether its noise comes from the few paths that a bump takes past a kink or a jump."""
        return self.jumps or self.greek == "gamma"

    @property
    def sizes(self) -> np.ndarray:
        """The sizes of its bumps, widest first."""
        return _SIZES if self.rough else _SIZES[_FOR_SLOPES]


class Bumps(NamedTuple):
    """The moves of the market for `n` directions, two signs and `Q` sizes.

    Attributes:
        shifts: The shift that moves nothing, and then all the moves, with those first that count.
        needed: How many of these have to be simulated.
        places: The place of each move among them, or 0 if it is not simulated, `(n, 2, Q)`.
        units: The entries of the Greek's input that each direction moves, by 1.
        widest: The widest bump of each of those entries.
    """

    shifts: Shift
    needed: Array
    places: Array
    units: Array
    widest: Array

    @classmethod
    def of(cls, quantity: Differences, family: Family) -> "Bumps":
        """Suit the bumps to the deviations and the dates of a family of problems."""
        units, (widest, used) = quantity.units(family.origin), _widest(quantity.field, family)
        if quantity.used is not None and units.ndim > 1:
            own = np.array(quantity.used)
            used &= own if units.ndim == 2 else np.outer(own, own)
        if quantity.greek == "gamma":  # A cross gamma needs both of its spots moved together.
            units = np.maximum(*(units[x] for x in np.triu_indices(len(units))))
        moves = einsum("s,q,n...->nsq...", np.array([1.0, -1.0]), quantity.sizes, units * widest)
        needed = (used | (units == 0)).reshape(len(units), -1).all(axis=1)
        # No market is defined before today.
        needed = needed[:, None, None] & np.array([True, quantity.field != "time"])[:, None]
        needed = jnp.append(True, jnp.broadcast_to(needed, moves.shape[:3]))
        moves = moves.reshape(-1, *units.shape[1:])
        order = jnp.argsort(~needed, stable=True)
        shifts = Shift(**{quantity.field: jnp.concatenate([0 * moves[:1], moves])[order]})
        places = (needed * jnp.argsort(order))[1:].reshape(len(units), 2, -1)
        return cls(shifts, needed.sum(), places, jnp.asarray(units), widest)


def _widest(field: str, family: Family) -> tuple[Array, Any]:
    """The widest bump of a field of the shift, and whether each of its entries can matter."""
    like = lognormal_like(family(Shift()))
    moving = (like.spot_drivers() != 0) & like.leading_columns()[..., None]
    deviations = safe_sqrt((like.variances()[..., None] * moving).max(axis=(0, 1)))
    if field == "spot":
        return _WIDEST * jnp.clip(deviations, *_DEVIATIONS) * family.spots, moving.any(axis=(0, 1))
    least = jnp.clip(jnp.where(deviations > 0, deviations, jnp.inf).min(), *_DEVIATIONS)
    horizon = jnp.maximum(like.times[-1], _DAY)
    widest = {
        "vol": _WIDEST * least / jnp.sqrt(horizon),
        "correlation": _WIDEST_CORRELATION,
        "time": _WIDEST * jnp.where(like.times > 0, like.times, horizon).min(),
    }
    return jnp.asarray(widest.get(field, _WIDEST * least / horizon)), np.True_


@record
class DifferencesSummary:
    """What turns the prices in moved markets into a Greek. The `price` finishes the unmoved one."""

    quantity: Differences
    price: ContractSummary
    bumps: Bumps
    too_coarse: Any = False

    def sample(self, means: dict[str, Array], rounds: Any) -> Sample:
        """Turn the means by replication, move and grid, after so many rounds, into a sample."""
        unmoved = {name: x[:, 0] for name, x in means.items()}
        price, scales = self.price.sample(unmoved, rounds), self.price.scales
        prices = einsum("el,rml->rem", scales.rules, means["price"][..., 0])
        table, steps = self._differences(prices - prices[..., :1]), self._steps()
        possible = jnp.isfinite(table).reshape(*table.shape[:3], -1).all(axis=(0, 1, 3))
        rounding = ROUNDINGS * epsilon() * unmoved["checks"][:, -1].mean() / steps
        growth = NOISE_GROWTH if self.quantity.rough else 1.0
        sizes = self.quantity.sizes[:-1] ** 2  # The bias falls at least as these do.
        greek, bias = at_best_width(
            jnp.nan_to_num(table), sizes, possible, floors=rounding, growth=growth
        )
        greek = jnp.where(possible[-2:].all(), greek, jnp.nan)
        name = self.quantity.greek
        return with_greeks(price, {name: greek}, {name: scales.growth[name]}, {name: bias})

    def _differences(self, gains: Array) -> Array:
        """The Greek by replication, extrapolation of the steps and size of the bump."""
        places, units, widest = self.bumps[2:]
        sizes = constant(self.quantity.sizes)
        up, down = jnp.moveaxis(gains[..., places], -2, 0) / sizes
        if self.quantity.greek == "gamma":
            return _by_pair(_extrapolated((up + down) / sizes, 2).mT, places[:, 0, 0] > 0, widest)
        slopes = _extrapolated(up, 1)
        if self.quantity.field != "time":
            # A side is NaN if it leaves the valid correlations.
            slopes = jnp.where(jnp.isfinite(slopes), slopes, _extrapolated(-down, 1))
            central = _extrapolated((up - down) / 2, 2)
            slopes = jnp.where(jnp.isfinite(central), central, slopes)
        return einsum("renq,n...->req...", slopes, units) / widest

    def _steps(self) -> Array:
        """What each extrapolation divides the error of a price by."""
        steps = einsum("q,...->q...", constant(self.quantity.sizes[1:]), self.bumps.widest)
        return steps[..., None] * steps[:, None] if self.quantity.greek == "gamma" else steps


def _extrapolated(differences: Array, order: int) -> Array:
    """Take out the error of this order in the bump, which halves along the last axis."""
    return (2**order * differences[..., 1:] - differences[..., :-1]) / (2**order - 1)


def _by_pair(curvatures: Array, used: Array, bumps: Array) -> Array:
    """Turn second differences along each spot and each sum of two into the matrix of gammas."""
    places = np.zeros((len(bumps), len(bumps)), int)
    places[np.triu_indices(len(bumps))] = range(curvatures.shape[-1])
    places = np.maximum(places, places.T)
    both, own = curvatures[..., places], curvatures[..., np.diag(places)]
    cross = used[places] * (both - own[..., None] - own[..., None, :]) / 2
    return jnp.where(np.eye(len(bumps)), both, cross) / jnp.outer(bumps, bumps)


def plan_bumps(
    family: Family, quantity: Differences, prices: ContractSummary
) -> tuple[DifferencesSummary, Bumps]:
    """Choose the bumps, and add them to the stacked summaries of some contracts' `prices`."""
    bumps = Bumps.of(quantity, family)
    return jax.vmap(lambda x: DifferencesSummary(quantity, x, bumps))(prices), bumps


def moved_market(family: Family, shift: Shift, paid_at: Array) -> tuple[Paths, Array]:
    """The paths and the discounts under a shift. These are NaN if its correlation is invalid."""
    problem = family(shift)
    paths, discounts = bare_paths(problem), jnp.vectorize(partial(family.discount, shift))(paid_at)
    # The factor of an invalid covariance may be that of a valid one nearby.
    missed = abs(matmul(paths.blocks, paths.blocks.mT) - problem.increments).max()
    valid = missed <= epsilon() ** 0.5 * problem.increments.max()
    return paths, jnp.where(valid, discounts + 0 * problem.discount, jnp.nan)


class DifferencesPlan(Plan):
    """A pool of contracts in each moved market. `plan_at` keeps the unmoved market's normals."""

    def __init__(self, summaries: Any, bumps: Bumps, plan_at: Callable[[Shift], Plan]) -> None:
        self._summaries, self._bumps, self._plan_at = summaries, bumps, plan_at

    @property
    def summaries(self) -> DifferencesSummary:
        return self._summaries

    def means(self, draws: Draw, wanted: Any, mesh: Mesh | None) -> dict[str, Array]:
        def moved(shift: Shift) -> dict[str, Array]:
            return self._plan_at(shift).means(draws, wanted, mesh)

        means = side_by_side.stack(moved, (self._bumps.shifts,), self._bumps.needed)
        return jax.tree.map(lambda x: x.swapaxes(0, 1).swapaxes(1, 2), means)
