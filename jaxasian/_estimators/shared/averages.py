"""An arithmetic average, as a weighted sum of the martingales at the ends of the steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.autodiff import along_each
from jaxasian._base.numerics import einsum, one_sign, safe_divide
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.observation import Observation
from jaxasian._estimators import closed_form
from jaxasian._estimators.closed_form import KnownOutcome
from jaxasian._estimators.errors import SharedErrors, natural_scales
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Sample
from jaxasian._estimators.shared.martingales import MOVES, Clock, moved
from jaxasian._estimators.shared.rotation import AverageGradient
from jaxasian._markets.composed import Composed
from jaxasian._problems.exposures import Exposures
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.variance_reduction import variance_reduction
from jaxasian._problems.view import Shift, View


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
        variance_error: How far off its variance may be, since it is read between the steps.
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
    variance_error: Array
    rounding: Array
    errors: Sample
    scales: dict[str, Array]
    digital: bool = static()

    @classmethod
    def of(
        cls,
        like: Lognormal,
        loadings: Loadings,
        certain: Array,
        gradient: Array,
        fat_tails: Any = False,
    ) -> tuple["Average", Array]:
        """Make one that has no steps, and find its drift for importance sampling.

        It is read off a lognormal problem `like` it, with this `gradient` in the normals.
        """
        mean = like.sign * (like.underlying(like.forwards) - like.strike)
        like, zero = lax.stop_gradient(like), jnp.zeros(())
        size, deviation = like.scales()
        hedge, _, drift, _ = variance_reduction(like, gradient, fat_tails)
        average = cls(
            loadings=loadings,
            changes=None,
            mean=mean,
            deviation=~certain * deviation,
            spread=~certain * _spread_at_strike(like, deviation),
            hedge=jnp.where(certain, mean > 0, hedge) * (not like.digital),
            spots=jnp.ones_like(loadings.sizes),
            variance_error=zero,
            rounding=closed_form.rounding(size + abs(like.strike), 1.0, 0.0, False),
            errors=Sample(zero, zero),
            scales={},
            digital=like.digital,
        )
        return average, ~certain * drift

    def moved(self, amounts: Array) -> "Average":
        """Its mean and its sizes once the spots have moved by these amounts, for its summary."""
        sizes, shares = self.loadings.sizes, amounts / self.spots
        growth = 1 + safe_divide((shares * abs(sizes)).sum(), abs(sizes).sum())
        possible = ((shares > -1) | (sizes == 0)).all()
        mean = jnp.where(possible, self.mean + (shares * sizes).sum(), jnp.nan)
        return evolve(self, mean=mean, deviation=growth * self.deviation)


class Reader(NamedTuple):
    """What turns payments into averages on one grid.

    Attributes:
        market: The market.
        shift: How it has been moved.
        problem: The problem whose steps the paths take.
        blocks: The Cholesky factors of those steps.
        clock_changes: The derivatives of its cells in the `MOVES` that matter, or None.
    """

    market: Composed
    shift: Shift
    problem: Stepped
    blocks: Array
    clock_changes: Clock | None

    def average(self, job: Job) -> tuple[Average, AverageGradient]:
        """Read a call, a put or a digital."""
        family, read = self.market.reading(job), partial(self._loadings, job)
        clock, changes = Clock(self.problem.cells.edges, self.problem.cells.variances), None
        if self.clock_changes is None:
            loadings, (like, exposures) = read((jnp.zeros(0), clock))
        else:
            moves = jax.tree.map(
                lambda x: jnp.pad(x, [(0, len(MOVES) - len(x))] + [(0, 0)] * (x.ndim - 1)),
                self.clock_changes,
            )
            point, directions = (jnp.zeros(len(MOVES)), clock), (jnp.eye(len(MOVES)), moves)
            loadings, changes, (like, exposures) = along_each(read, point, directions, has_aux=True)

        problem, blocks, exposures = lax.stop_gradient(
            (evolve(self.problem, lognormal=like), self.blocks, exposures)
        )
        frozen, certain = problem.lognormal, KnownOutcome.of(problem).certain
        finest = frozen.sign * exposures.by_step[: len(problem.times)] * problem.vols
        gradient = einsum("jab,ja->jb", blocks[:, : finest.shape[1]], finest)
        average, drift = Average.of(like, loadings, certain, gradient, problem.fat_tails)
        hidden = SharedErrors(frozen, family, problem.european_bias())
        average = evolve(
            average,
            changes=changes,
            spots=family.spots,
            variance_error=~certain * problem.variance_error(exposures, average.deviation),
            errors=hidden.of_price(Sample(*jnp.zeros((3, 1)))),
            scales=natural_scales(frozen, family),
        )
        return average, AverageGradient(abs(finest).sum(axis=1), gradient, drift)

    def _loadings(self, job: Job, point: tuple[Array, Clock]) -> tuple[Loadings, Any]:
        """The weights after some `MOVES`, the payment's lognormal problem, and its exposures."""
        (sizes, clock), terms, forwards = point, job.terms, self.market.forwards
        simulator, cells = self.problem.simulator, evolve(self.problem.cells, **clock._asdict())
        shift = moved(self.shift, sizes, cells.assets)
        view, offsets = View(shift, job.assets, horizon=terms.times[-1]), jnp.zeros(())
        if forwards.has_offsets():
            offsets = forwards.offsets(terms.times, view)
            terms = Observation(offsets).rewrite(terms)
        times = view.span(terms.times)[1]
        like = forwards.lognormal(
            terms, view, lax.stop_gradient(cells.between(times, self.problem.vols))
        )

        weights = terms.sign * terms.underlying.weights  # type: ignore[union-attr]
        exposures = Exposures.of(simulator, cells, times, amounts := weights * like.forwards)
        parts = amounts.sum(axis=0), (amounts + weights * offsets).sum(axis=0)
        # The problem's own discount is NaN if a smile is invalid.
        discount = like.discount + 0 * self.problem.discount
        return Loadings(exposures.weights(simulator).T, *parts, discount), (like, exposures)


def _spread_at_strike(like: Lognormal, deviation: Array) -> Array:
    """The distance over which the density changes there. Above a floor it grows with the strike."""
    level, amounts = like.exposures()
    ratio = 1 + safe_divide(like.strike - level, amounts.sum())
    skewed = one_sign(amounts) & (ratio > 0)
    capped = jnp.minimum(deviation, abs(amounts).sum() / 2)
    return capped * jnp.where(skewed, jnp.clip(ratio, 1 / 8, 2), 1.0)
