"""An arithmetic average, rewritten as a weighted sum of the martingales at the ends of the steps.

An average gains from each move of a martingale in proportion to the fixings that are still to come.
Where fixings lie within a step, the step gets the root mean square of that exposure. The variance
is then right on every path, at that path's own volatility.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import einsum, matmul, one_sign, running_sum, safe_divide, safe_sqrt
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.observation import Observation
from jaxasian._estimators import closed_form
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.errors import SharedErrors, natural_scales
from jaxasian._estimators.job import Job, family_of
from jaxasian._estimators.method import Sample
from jaxasian._estimators.shared.martingales import (
    MOVES,
    Clock,
    Martingales,
    Setup,
    along_each,
    moved,
)
from jaxasian._estimators.shared.normals import Focus
from jaxasian._markets.composed import Composed
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.scheme import RICHARDSON, strides
from jaxasian._problems.variance_reduction import variance_reduction
from jaxasian._problems.view import Shift, View

_SKEW = 0.125
"""A step's skewness is not that of a part of it. At the skews that markets quote, the miss is worth
this share of the variance that a straight line through the step would lose."""
_SLIVER = 1e-4
"""A fixing within this share of a cell of its edge lies on that edge, but for rounding."""


class Loadings(NamedTuple):
    """How far an option is in the money, as `mean + sum(weights * gains)`.

    Attributes:
        weights: The weight of each asset's gain at each step of all grids, of shape `(M, R)`.
        sizes: The mean of each asset's random part.
        means: The same with its offsets.
        discount: The value today of 1 paid at the payment time.
    """

    weights: Array
    sizes: Array
    means: Array
    discount: Array


@record
class Average:
    """One payment, ready to be read off the paths.

    Attributes:
        loadings: Its weights.
        changes: Their derivatives in each of the `MOVES`, or None.
        mean: The mean of how far it is in the money.
        deviation: A rough standard deviation of that, or 0 if exercise is decided.
        spread: The same near the strike.
        hedge: The multiple of the excess that is taken out of each path's payoff.
        spots: The part of each spot that is at risk.
        blur: The variance by which reading it between the steps may be off.
        rounding: The rounding error of a payoff that is sure to be paid.
        errors: What the steps hide of the price's error, as a sample of 0.
        scales: The factors by which an error of the price can grow in each Greek.
        digital: Whether it is a digital.
    """

    loadings: Loadings
    changes: Loadings | None
    mean: Array
    deviation: Array
    spread: Array
    hedge: Array
    spots: Array
    blur: Array
    rounding: Array
    errors: Sample
    scales: dict[str, Array]
    digital: bool = static()


class Reader(NamedTuple):
    """What turns payments into averages on one grid.

    Attributes:
        market: The market.
        shift: How it has been moved.
        martingales: Its paths.
        setup: What those were made from.
        wings: Each cell's variance one deviation either side of the forward, `(2, K, M)`, or None.
    """

    market: Composed
    shift: Shift
    martingales: Martingales
    setup: Setup
    wings: Array | None

    @classmethod
    def of(cls, market: Composed, shift: Shift, martingales: Martingales, setup: Setup) -> "Reader":
        """Do the work that all payments share."""
        misses, wings = (x and x() for x in (setup.problem.misses, setup.problem.wings))
        known = None if misses is None else _Known(misses)
        problem = evolve(setup.problem, rows=None, misses=known, wings=None)
        return cls(market, shift, martingales, setup._replace(problem=problem), wings)

    def __call__(self, job: Job) -> tuple[Average, Focus]:
        """Read a call, a put or a digital."""
        paths, family = self.martingales, family_of(self.market, job)
        clock, changes = self.setup.clock, None
        read = partial(self._loadings, job)
        if self.setup.clock_changes is None:
            loadings, (like, reading) = read((jnp.zeros(0), clock))
        else:
            moves = jax.tree.map(
                lambda x: jnp.pad(x, [(0, len(MOVES) - len(x))] + [(0, 0)] * (x.ndim - 1)),
                self.setup.clock_changes,
            )
            point, directions = (jnp.zeros(len(MOVES)), clock), (jnp.eye(len(MOVES)), moves)
            loadings, changes, (like, reading) = along_each(read, point, directions, has_aux=True)

        problem = evolve(self.setup.problem, lognormal=like)
        size, deviation = like.scales()
        finest = like.sign * reading.tails[: len(problem.times)] * problem.vols
        steepest = einsum("jab,ja->jb", paths.inputs.blocks[:, : finest.shape[1]], finest)
        hedge, mean, tilt, _ = variance_reduction(like, steepest, problem.fat_tails)
        certain = KnownOutcome.of(problem).certain
        focus = Focus(abs(finest).sum(axis=1), steepest, ~certain * tilt)
        average = Average(
            loadings=loadings,
            changes=changes,
            mean=mean,
            deviation=~certain * deviation,
            spread=~certain * _spread_at_strike(like, deviation),
            hedge=jnp.where(certain, mean > 0, hedge) * (not job.terms.digital),
            digital=job.terms.digital,
            spots=family.spots,
            blur=~certain * self._blur(reading, deviation),
            rounding=closed_form.rounding(size + abs(like.strike), 1.0, 0.0, False),
            errors=SharedErrors.of(problem, family).of_price(Sample(*jnp.zeros((3, 1)))),
            scales=natural_scales(like, family),
        )
        return average, focus

    def _loadings(self, job: Job, point: tuple[Array, Clock]) -> tuple[Loadings, Any]:
        """The weights after some `MOVES`, and the lognormal problem that is like the payment."""
        (sizes, clock), terms, forwards = point, job.terms, self.market.forwards
        paths, cells = self.martingales, self.setup.cells
        shift = moved(self.shift, sizes, clock.variances.shape[1])
        view, offsets = View(shift, job.assets, horizon=terms.times[-1]), jnp.zeros(())
        if forwards.has_offsets():
            offsets = forwards.offsets(terms.times, view)
            terms = Observation(offsets).rewrite(terms)
        within = _within(clock.edges, view.span(terms.times)[1])
        vols = self.setup.problem.vols[cells.owners]
        covariances = (cells.covariances * vols[:, None] * vols[..., None]).reshape(len(vols), -1)
        increments = lax.stop_gradient(matmul(within.T, covariances))
        like = forwards.lognormal(terms, view, increments.reshape(-1, *cells.covariances.shape[1:]))

        weights = terms.sign * terms.underlying.weights  # type: ignore[union-attr]
        remaining = running_sum(weights * like.forwards, reverse=True)
        moments = matmul(within, jnp.hstack([remaining, remaining**2]))
        tables = jnp.hstack([clock.variances, jnp.tile(clock.variances, 2) * moments])
        grids = paths.on_each_grid(cells.by_step(tables))
        variances, *sums = jnp.split(jnp.vstack(grids), 3, axis=1)
        means, squares = (safe_divide(x, variances) for x in sums)
        tails = jnp.where(means < 0, -1, 1) * safe_sqrt(squares)
        last = np.isin(np.arange(1, len(tails) + 1), paths.counts.cumsum())
        later = jnp.roll(tails, -1, axis=0) * ~last[:, None]
        parts = remaining[0], remaining[0] + (weights * offsets).sum(axis=0)
        reading = _Tails(tails, squares - means**2, moments[:, len(parts[0]) :])
        # The problem's own discount is NaN if a smile is invalid.
        discount = like.discount + 0 * self.setup.problem.discount
        return Loadings((tails - later).T, *parts, discount), (like, reading)

    def _blur(self, reading: "_Tails", deviation: Array) -> Array:
        """Add up what is amiss in the covariances, in the wings' variances, and in the skew."""
        paths, cells = self.martingales, self.setup.cells
        scales, count = self.setup.problem.vols[cells.owners], len(self.setup.problem.times)
        order = self.setup.problem.scheme.order
        firsts = paths.counts.cumsum() - paths.counts
        places = firsts[:, None] + cells.owners // strides(order)[:, None]
        used, rule = reading.tails[places] * scales, np.array(RICHARDSON[order][0])
        kept = einsum("l,lka,kab,lkb", rule, used, cells.covariances, used)

        true, variances = reading.squares * scales**2, self.setup.clock.variances
        own = safe_sqrt((variances * true).sum(axis=0))
        steps = cells.by_step(variances * scales**2)
        shares = safe_divide(abs(reading.tails[:count]), own * safe_sqrt(running_sum(steps)))
        amiss = _SKEW * (abs(reading.lost[:count]) * steps**2 * shares).sum(axis=0)
        if self.wings is not None:
            surplus = einsum("l,lka->ka", rule, used**2) - true
            amiss += abs((self.wings * surplus).sum(axis=1)).max(axis=0)
        return abs(kept - deviation**2) + deviation * safe_divide(amiss, own).sum()


@record
class _Known:
    """A function whose result has been worked out already."""

    result: Array

    def __call__(self) -> Array:
        return self.result


class _Tails(NamedTuple):
    """The exposure to each step, `(R, M)`, and the part of its square that varies within the step.

    The last field is the mean square of the true exposure over each cell, `(K, M)`.
    """

    tails: Array
    lost: Array
    squares: Array


def _within(edges: Array, fixings: Array) -> Array:
    """The share of each cell that lies in the period before each fixing, of shape `(K, N)`."""
    shares = safe_divide(fixings - edges[:-1, None], jnp.diff(edges)[:, None])
    # The root of a sliver would have no derivative.
    elapsed = jnp.where(shares >= 1 - _SLIVER, 1.0, jnp.where(shares <= _SLIVER, 0.0, shares))
    return jnp.diff(elapsed, axis=1, prepend=0.0)


def _spread_at_strike(like: Lognormal, deviation: Array) -> Array:
    """The distance over which the density changes there. Above a floor it grows with the strike."""
    level, amounts = like.exposures()
    ratio = 1 + safe_divide(like.strike - level, amounts.sum())
    skewed = one_sign(amounts) & (ratio > 0)
    capped = jnp.minimum(deviation, abs(amounts).sum() / 2)
    return capped * jnp.where(skewed, jnp.clip(ratio, 1 / 8, 2), 1.0)
