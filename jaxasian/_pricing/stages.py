"""The estimators that lead to a tolerance, from the cheapest to the most thorough."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxasian._base.compilation import UNOPTIMIZED, compiled
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import choice
from jaxasian._contracts.padding import pad_dates, round_up, table_shape
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Custom, is_averages
from jaxasian._estimators import markets
from jaxasian._estimators.conditional.directions import MAX_DIRECT
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Estimator, Method
from jaxasian._estimators.profits import Profits
from jaxasian._estimators.quantities import Pathwise, Price, Quantity
from jaxasian._estimators.reduced import formula, quadrature, sampling
from jaxasian._estimators.reduced.problem import Reduced
from jaxasian._estimators.scaled_average import ScaledAverage
from jaxasian._estimators.shared.average_plan import GROUP, plan_averages
from jaxasian._estimators.shared.contract_plan import OnTimeline, plan_contracts
from jaxasian._estimators.shared.pool import AsDrawn, Plan, Pool
from jaxasian._markets.composed import Composed
from jaxasian._markets.market import Market
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.view import Shift

_FORTNIGHT = 16
"""Dates are padded to the daily fixings of this and the next three periods, and beyond them to
powers of two."""
_MONTH = 24
_QUARTER = 64
_YEAR = 256
_POOL_ASSETS = 512
"""A pool of averages holds at most so many assets of all its payments."""
_POOL_PAIRS = 2**14
"""It also holds at most so many of their pairs, each of which has a gamma."""


class Request(NamedTuple):
    """What decides the stages of a job.

    Attributes:
        job: The job.
        market: The market.
        by_default: Whether the user has left the method out, so that it may be changed.
        tolerant: Whether there is a tolerance.
        alone: Whether the payment is part of one trade, rather than of a book.
    """

    job: Job
    market: Market
    by_default: bool
    tolerant: bool
    alone: bool


class Summary(NamedTuple):
    """What turns the means of a payment's draws into estimates.

    Attributes:
        finisher: A pytree whose `sample(means, rounds)` makes a `Sample`.
        quadrature: The error of numerical integration, or None.
        valid: 1, or NaN if the inputs have failed a check.
    """

    finisher: Any
    quadrature: Any
    valid: Any


class Estimation(NamedTuple):
    """A function that draws means for the payments that are wanted, and their `summary`."""

    draw: Callable[[Draw, Any], Any]
    summary: Summary


class Prepared(NamedTuple):
    """What a stage has made of a job, and the job's error of numerical integration, if any."""

    inputs: Any
    quadrature: Any


@choice
class Stage:
    """One estimator on the way to a tolerance. This one runs a method on one payment's problem.

    Attributes:
        method: The method, with its steps and the points of one round.
        rounds: The most rounds to draw.
        last: Whether no other stage follows.
        exhaustive: Whether `rounds` is all that the user allows.
        regular: Whether to compile nothing for singular covariances, unless one turns up.
        refines: Whether it follows a stage with coarser steps, whose work it keeps.
    """

    method: Method
    rounds: int = 1
    last: bool = True
    exhaustive: bool = True
    regular: bool = False
    refines: bool = False

    most_bias: ClassVar[float] = 0.7
    """The share of the allowed error past which a bias leaves too little room for the noise."""
    points_at_usual_steps: ClassVar[int] = 2**15
    """Past this many points the steps are doubled, and again at each 16 times as many. That keeps
    them in proportion to the sampling error, even where the estimate of their bias vanishes."""
    pooled: ClassVar[bool] = False
    """Whether it takes a `Pool` of payments in place of a job, and prices them on shared paths."""
    samples_apart: ClassVar[bool] = False
    """Whether a book samples in a program of its own, which payments of every shape share."""

    def prepare(self, job: Any, market: Market) -> Prepared:
        """Do the work that all draws share, on inputs that have been checked."""
        if job.terms.linear and isinstance(job.terms.underlying, Arithmetic):
            market = market.same_forwards() or market
        return Prepared(
            self._inputs(job, market),
            lax.stop_gradient(market).quadrature_error(lax.stop_gradient(job)),
        )

    def estimation(self, prepared: Prepared, valid: Any, mesh: Mesh | None) -> Estimation:
        """Make the function that draws a prepared job, and its summary."""
        sample = self._estimator(prepared.inputs, mesh)
        return Estimation(
            lambda draws, _: sample(draws), Summary(AsDrawn(), prepared.quadrature, valid)
        )

    def room(self, assets: int) -> int:
        """How many payments of a book its program takes at once, if each is on so many assets.

        That is enough to outweigh the cost of a Dask task, and few enough to keep all workers busy.
        """
        return 16

    def growth(self, results: Any, asked: Array) -> Array:
        """The factor by which a later stage should refine the steps, given the loop's request."""
        return asked

    def needed(self, wanted: Any) -> Any:
        """Whether this stage should run, given the refinement that earlier ones have asked for."""
        return (wanted > 0) & ((wanted <= self.method.refinement) | self.last)

    def padded(self, terms: Terms, market: Market) -> Terms:
        """Pad a contract's dates to one of a few numbers, so that few programs are compiled."""
        if not is_averages(terms.underlying):
            return terms
        dates, assets = table_shape(terms)
        if isinstance(terms.underlying, Custom):  # Every date costs as much, so pad little.
            return pad_dates(terms, round_up(dates, _FORTNIGHT, 2))
        sizes = (
            [] if terms.linear else [x for x in self._sizes(market, dates, assets) if x >= dates]
        )
        return pad_dates(terms, min(sizes or [round_up(dates, _YEAR, 2)]))

    def _inputs(self, job: Job, market: Market) -> Any:
        return market, job

    def _estimator(self, inputs: Any, mesh: Mesh | None) -> Estimator:
        market, job = inputs
        return markets.estimator(market, job, mesh)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        if isinstance(self.method, Fourier):
            return [1, _MONTH, _QUARTER]
        if market.takes_steps():
            return [_MONTH // 2, _MONTH]
        if isinstance(self.method, Conditional | ScaledAverage):
            return [1, MAX_DIRECT // assets, _MONTH, _QUARTER]
        return [dates]  # Padding would change what a construction does.


@choice
class ReducedStage(Stage):
    """The conditional method on a reduced problem, for a price and any deltas."""

    most_bias = 1.3
    """Its bias may start from more, because part of it falls with further rounds."""
    samples_apart = True
    legs: ClassVar[bool] = True

    @classmethod
    def applies(cls, request: Request) -> bool:
        """Whether it can serve a tolerance."""
        job, market = request.job, request.market
        plain = market.is_lognormal() and isinstance(job.terms.underlying, Arithmetic)
        return request.by_default and plain and not isinstance(job.quantity, AllGreeks)

    def room(self, assets: int) -> int:
        return 64

    def _inputs(self, job: Job, market: Market) -> Reduced:
        family, moves = market.reading(job), None

        def forwards(shift: Array) -> tuple[Array, Lognormal]:
            problem = lognormal_like(family(Shift(spot=shift)))
            return problem.forwards, problem

        still = 0 * family.spots
        if isinstance(job.quantity, Price):
            problem = lognormal_like(family(Shift()))
        elif market.splits_by_asset():
            _, moves, problem = jax.jvp(forwards, (still,), (still + 1,), has_aux=True)
        else:
            moves, problem = jax.jacfwd(forwards, has_aux=True)(still)
            moves = jnp.moveaxis(moves, -1, 0)
        return Reduced.of(problem, jnp.asarray(job.terms.digital), moves, legs=self.legs)

    def _estimator(self, inputs: Reduced, mesh: Mesh | None) -> Estimator:
        return sampling.estimator(inputs)

    def needed(self, wanted: Any) -> Any:
        return wanted > 0

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        # Dates cost little, unless each has many columns.
        return [] if assets <= _MONTH and market.is_multiplicative() else [_QUARTER]


@choice
class QuadratureStage(ReducedStage):
    """The same with so few fixings that nothing is merged, and nothing has to be sampled."""

    most_bias, samples_apart = Stage.most_bias, False

    @classmethod
    def applies(cls, request: Request) -> bool:
        """A book does without it, since it needs fewer programs more."""
        if not (request.alone and ReducedStage.applies(request)):
            return False
        return math.prod(table_shape(request.job.terms)) <= quadrature.MOST_FIXINGS

    def _estimator(self, inputs: Reduced, mesh: Mesh | None) -> Estimator:
        return quadrature.estimator(inputs)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return [quadrature.MOST_FIXINGS if assets == 1 else dates]


@choice
class FormulaStage(ReducedStage):
    """The mean of its controls alone, which suffices for most calls and puts on one asset."""

    legs = samples_apart = False

    @classmethod
    def applies(cls, request: Request) -> bool:
        """It saves a single trade less than it costs to compile."""
        terms = request.job.terms
        fits = ReducedStage.applies(request) and table_shape(terms)[1] == 1
        return fits and not (request.alone or terms.digital)

    def room(self, assets: int) -> int:
        return 256

    def _estimator(self, inputs: Reduced, mesh: Mesh | None) -> Estimator:
        return formula.estimator(inputs)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return [_QUARTER]  # Its cost is nearly all by date.


class PoolStage(Stage):
    """A stage that simulates once, and evaluates a pool of payments on the stored paths."""

    pooled = True
    plan: ClassVar[Callable[[Any, Pool], Plan]]

    def prepare(self, job: Pool, market: Market) -> Prepared:
        return Prepared(type(self).plan(market, job), _quadrature_errors(market, job, method=None))

    def estimation(self, prepared: Prepared, valid: Any, mesh: Mesh | None) -> Estimation:
        plan = prepared.inputs
        return Estimation(
            partial(plan.means, mesh=mesh), Summary(plan.summaries, prepared.quadrature, valid)
        )


@compiled(options=UNOPTIMIZED)
def _quadrature_errors(market: Market, pool: Pool, *, method: None) -> Any:
    market, terms = lax.stop_gradient(as_floats((market, pool.job.terms)))
    return pool._replace(job=pool.job._replace(terms=terms)).each(market.quadrature_error)


@choice
class TimelineStage(PoolStage):
    """Cash flows on one timeline."""

    plan = plan_contracts
    points_at_usual_steps = 2**19
    """Conditions leave more noise than an average does."""

    @classmethod
    def applies(cls, request: Request) -> bool:
        """The scenarios of a mixture each have paths of their own."""
        return isinstance(request.job.method, OnTimeline) and markets.is_one_problem(request.market)

    def room(self, assets: int) -> int:
        return 128


@choice
class AverageStage(PoolStage):
    """The arithmetic averages of one trade, read off the martingales on a grid of their own."""

    plan = plan_averages
    points_at_usual_steps = 2**17
    """The bias of its steps is sampled at three strikes, and seldom vanishes at all of them."""

    @classmethod
    def applies(cls, request: Request) -> bool:
        """Whether it can serve, and is better than a `Simulation` of the one payment."""
        job, terms = request.job, request.job.terms
        if not (request.by_default and reads_martingales(request.market, job.quantity)):
            return False
        if (
            terms.linear
            or isinstance(job.method, Fourier)
            or not isinstance(terms.underlying, Arithmetic)
        ):
            return False
        if not isinstance(job.quantity, Price | Pathwise | AllGreeks | Profits):
            return False
        if not request.alone or isinstance(job.quantity, AllGreeks):
            return True
        # Malliavin weights give a digital's price a derivative that has no bias.
        return request.tolerant if terms.digital else not has_control(request)

    def room(self, assets: int) -> int:
        return 1


@choice
class CommonStage(AverageStage):
    """The same for the averages of a book, on a grid that depends on none of them."""

    @classmethod
    def applies(cls, request: Request) -> bool:
        return not request.alone and AverageStage.applies(request) and shares_grids(request.market)

    def room(self, assets: int) -> int:
        return max(1, min(_POOL_ASSETS // assets, _POOL_PAIRS // assets**2) // GROUP) * GROUP

    def growth(self, results: Any, asked: Array) -> Array:
        # The common grid outlasts a payment, and the market may be invalid by its end.
        return jnp.where(are_finite(results), asked, 2.0)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return []


def are_finite(results: Any) -> Any:
    """Whether each payment's price and Greeks are finite. A scenario that is not fails alone."""
    named = results if isinstance(results, dict) else {"price": results}
    rank, figures = named["price"].value.ndim, (x for n, x in named.items() if n != "scenarios")
    total = sum((x.value + x.stderr).sum(axis=tuple(range(rank, x.value.ndim))) for x in figures)
    return abs(total) < math.inf


def reads_martingales(market: Market, quantity: Quantity) -> bool:
    """Whether averages can be read off one simulation of the market's martingales.

    One derivative of those serves all assets only if each asset moves by its own inputs alone.
    """
    if market.shares_paths():
        return True
    if not (isinstance(market, Composed) and market.takes_steps()) or isinstance(
        quantity, AllGreeks
    ):
        return False
    return market.dynamics.follows_forwards() or not isinstance(quantity, Pathwise)


def has_control(request: Request) -> bool:
    """Whether a `Simulation` of the payment has a control variate, which beats a pool."""
    terms, market = request.job.terms, request.market
    plain = isinstance(terms.underlying, Arithmetic) and not terms.digital
    return request.alone and plain and market.has_laws() and market.assets == 1


def shares_grids(market: Any) -> bool:
    """Under cash dividends, a volatility that depends on the price depends on the horizon too."""
    return market.dynamics.follows_forwards() or not market.has_offsets()
