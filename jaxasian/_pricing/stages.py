"""The ladder of estimators that leads to a tolerance, from the cheapest to the most thorough."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base.checks import require_count
from jaxasian._base.pytree import choice
from jaxasian._contracts.padding import pad_dates, round_up, table_shape
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Custom, is_averages
from jaxasian._estimators import markets
from jaxasian._estimators.conditional.directions import MAX_DIRECT
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.greeks import AllGreeks, Vegas
from jaxasian._estimators.job import Job, family_of
from jaxasian._estimators.method import Estimator, Method
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._estimators.reduced import formula, quadrature, sampling
from jaxasian._estimators.reduced.problem import Reduced
from jaxasian._estimators.shared import estimator as shared
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.composed import Composed
from jaxasian._markets.market import Market
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.view import Shift
from jaxasian._samplers.sampler import MAX_POINTS

_FIRST_POINTS, _FIRST_WHOLE_PATHS = 128, 512
"""The points that a tolerance starts from. With fewer, rare paths are missed too often."""
_DEFAULT_MAX_POINTS, _STEPPED_MAX_POINTS = 2**17, 2**21
"""A steep smile leaves so much noise that one asset may need the second. Assets share them."""
_REFINEMENTS, _FIRST_REFINEMENT = (1, 2, 4, 8), 0.5
"""The factors on a method's steps that are tried. By default they start from half the usual."""
_SHARED_POINTS, _SHARED = 4096, 0.75
"""The least points and the refinement at which shared paths give the usual accuracy."""
_FORTNIGHT, _MONTH, _QUARTER, _YEAR = 16, 24, 64, 256
"""Dates are padded to the daily fixings of these periods, and beyond them to powers of two."""


@choice
class Stage:
    """One rung of the ladder, which is one compiled program.

    Attributes:
        method: The method, with its steps and the points of one round.
        rounds: The most rounds to draw.
        last: Whether no other stage follows.
        exhaustive: Whether `rounds` is all that the user allows.
        regular: Whether to compile nothing for singular covariances, unless one turns up.
    """

    method: Method
    rounds: int = 1
    last: bool = True
    exhaustive: bool = True
    regular: bool = False

    most_bias: ClassVar[float] = 0.7
    """The share of the allowed error past which a bias leaves too little room for the noise."""
    points_at_usual_steps: ClassVar[int] = 2**15
    """Past this many points the steps are doubled, and again at each 16 times as many. That keeps
    them in proportion to the sampling error, even where the estimate of their bias vanishes."""
    samples_apart: ClassVar[bool] = False
    """Whether a book samples in a program of its own, which payments of every shape share."""

    def prepare(self, job: Job, market: Market) -> Any:
        """Gather what the `estimator` needs, as a pytree."""
        return market, job

    def estimator(self, prepared: Any, mesh: Mesh | None) -> Estimator:
        """Make the function that samples a prepared job."""
        market, job = prepared
        return markets.estimator(market, job, mesh)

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

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        if isinstance(self.method, Fourier):
            return [1, _MONTH, _QUARTER]
        if market.takes_steps():
            return [_MONTH // 2, _MONTH]
        if isinstance(self.method, Conditional):
            return [1, MAX_DIRECT // assets, _MONTH, _QUARTER]
        return [dates]  # Padding would change what a construction does.


@choice
class ReducedStage(Stage):
    """The conditional method on a reduced problem, for a price and any deltas."""

    most_bias = 1.3
    """Its bias may start from more, because part of it falls with further rounds."""
    samples_apart = True
    legs: ClassVar[bool] = True

    def prepare(self, job: Job, market: Market) -> Reduced:
        family, moves = family_of(market, job), None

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

    def estimator(self, prepared: Reduced, mesh: Mesh | None) -> Estimator:
        return sampling.estimator(prepared)

    def needed(self, wanted: Any) -> Any:
        return wanted > 0

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        # Dates cost little, unless each has many columns.
        return [] if assets <= _MONTH and market.is_multiplicative() else [_QUARTER]


@choice
class QuadratureStage(ReducedStage):
    """The same with so few fixings that nothing is merged, and nothing has to be sampled."""

    most_bias, samples_apart = Stage.most_bias, False

    def estimator(self, prepared: Reduced, mesh: Mesh | None) -> Estimator:
        return quadrature.estimator(prepared)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return [quadrature.MOST_FIXINGS if assets == 1 else dates]


@choice
class FormulaStage(ReducedStage):
    """The mean of its controls alone, which suffices for most calls and puts on one asset."""

    legs = samples_apart = False

    def estimator(self, prepared: Reduced, mesh: Mesh | None) -> Estimator:
        return formula.estimator(prepared)

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return [_QUARTER]  # Its cost is nearly all by date.


@choice
class SharedStage(Stage):
    """An arithmetic average that is read off the martingales, on a grid of its own."""

    def prepare(self, job: Job, market: Market) -> Any:
        assert isinstance(market, Composed)
        return shared.prepare(market, shared.Pool.alone(job))

    def estimator(self, prepared: Any, mesh: Mesh | None) -> Estimator:
        wanted = np.ones(1, bool)
        return lambda draws: jax.tree.map(lambda x: x[0], prepared.sample(draws, wanted, mesh))


@choice
class CommonStage(Stage):
    """The same for many averages at once, on a grid that depends on none of them."""

    points_at_usual_steps = 2**17
    """Its grid has twice the steps, of which a payment lasts for at least half."""

    def _sizes(self, market: Market, dates: int, assets: int) -> list[int]:
        return []


def usual_stages(job: Job, market: Market, *, by_default: bool, alone: bool = True) -> list[Stage]:
    """Plan the work without a tolerance. Only a price or a delta `alone` can be differentiated."""
    if not (by_default and _reads_paths(job, market, alone)):
        return [Stage(job.method)]
    method = job.method.resized(points=max(job.method.points, _SHARED_POINTS), refinement=_SHARED)
    if alone:
        return [SharedStage(method) if isinstance(job.quantity, AllGreeks) else Stage(job.method)]
    return [CommonStage(method, last=False)] * _has_common_grid(market) + [SharedStage(method)]


def plan_stages(
    job: Job, market: Market, max_points: int | None, *, by_default: bool, alone: bool = True
) -> list[Stage]:
    """Plan the way to a tolerance. A method that was chosen `by_default` may be changed.

    Quadrature serves only a trade that is priced `alone`, since a book needs fewer programs more.
    The formula serves only books, since it saves a single trade less than it costs to compile.
    """
    method, underlying = job.method, job.terms.underlying
    if max_points is None:
        most = _STEPPED_MAX_POINTS // market.assets if market.takes_steps() else 0
        max_points = max(_DEFAULT_MAX_POINTS, most, method.points)
    require_count("max_points", max_points, 1)
    max_points = min(max_points, MAX_POINTS)
    if job.terms.linear or isinstance(method, Fourier):
        return [Stage(method)]
    if by_default:
        first = _FIRST_POINTS if isinstance(method, Conditional) else _FIRST_WHOLE_PATHS
        first //= 2 if alone and _is_controlled(job, market) else 1
        method = method.resized(points=min(first, _power_of_two_within(max_points)))
    if max_points < method.points:
        raise ValueError(f"max_points is {max_points}: give at least the method's {method.points}")
    rounds = _power_of_two_within(max_points // method.points)
    if market.takes_steps() and isinstance(method, Simulation):
        kinds = [SharedStage if by_default and _reads_paths(job, market, alone) else Stage] * 4
        if kinds[0] is SharedStage and not alone and _has_common_grid(market):
            kinds[:2] = CommonStage, CommonStage
        first_steps = _FIRST_REFINEMENT if by_default else method.refinement
        return _refinements(kinds, method, rounds, first_steps)
    plan = [Stage(method, rounds)]
    reducible = market.is_lognormal() and isinstance(underlying, Arithmetic)
    if by_default and reducible and not isinstance(job.quantity, AllGreeks):
        if alone and underlying.weights.size <= quadrature.MOST_FIXINGS:  # type: ignore[union-attr]
            plan.insert(0, QuadratureStage(method, last=False))
        elif max_points >= sampling.POINTS * sampling.MOST_ROUNDS:
            plan.insert(0, ReducedStage(method, sampling.MOST_ROUNDS, last=False, exhaustive=False))
        if not (alone or job.terms.digital) and underlying.weights.shape[1] == 1:  # type: ignore[union-attr]
            plan.insert(0, FormulaStage(method, last=False))
    return plan


def regular_first(stages: list[Stage], quantity: Quantity) -> list[Stage]:
    """Spare concrete Greeks the branch for singular covariances, which few inputs take."""
    return [dataclasses.replace(x, regular=isinstance(quantity, AllGreeks | Vegas)) for x in stages]


def _reads_paths(job: Job, market: Market, alone: bool) -> bool:
    if isinstance(job.method, Fourier) or (alone and _is_controlled(job, market)):
        return False
    weighted = isinstance(job.terms.underlying, Arithmetic) and not job.terms.linear
    return weighted and market.shares_paths() and not isinstance(job.quantity, Vegas)


def _is_controlled(job: Job, market: Market) -> bool:
    """Whether a `Simulation` has a control variate that gains more than shared paths would."""
    plain = isinstance(job.terms.underlying, Arithmetic) and not job.terms.digital
    return (
        plain
        and market.has_laws()
        and market.assets == 1
        and not isinstance(job.quantity, AllGreeks)
    )


def _has_common_grid(market: Any) -> bool:
    """Under cash dividends, a volatility that depends on the price depends on the horizon too."""
    return market.dynamics.follows_forwards() or not market.has_offsets()


def _refinements(
    kinds: list[type[Stage]], method: Simulation, rounds: int, first: float
) -> list[Stage]:
    plan = []
    for kind, factor in zip(kinds, _REFINEMENTS, strict=True):
        finer, last = method.resized(refinement=factor * first), factor == _REFINEMENTS[-1]
        fitting = int(kind.points_at_usual_steps * finer.refinement**4) // method.points
        most = rounds if last else min(rounds, _power_of_two_within(max(1, fitting)))
        plan.append(kind(finer, most, last, exhaustive=most == rounds))
    return plan


def _power_of_two_within(count: int) -> int:
    return 1 << (int(count).bit_length() - 1)
