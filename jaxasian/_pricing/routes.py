"""Choosing which payments of a trade share a timeline, and the stages that price each job."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxasian._base.checks import require_count
from jaxasian._base.pytree import is_traced
from jaxasian._constructions.kpa import FixingsKPA
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.timeline import on_one_timeline
from jaxasian._contracts.underlyings import Arithmetic, CashFlows, Contingent, Custom, is_averages
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.fourier import Fourier
from jaxasian._estimators.greeks import AllGreeks, SmoothedGreeks, Vegas
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import REPLICATIONS, is_one_problem
from jaxasian._estimators.method import Method
from jaxasian._estimators.one_greek import OneGreek, OnTimelineGreek
from jaxasian._estimators.profits import has_many_moves
from jaxasian._estimators.quantities import Malliavin, Pathwise, Quantity
from jaxasian._estimators.reduced import sampling
from jaxasian._estimators.shared.contract_plan import OnTimeline
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.market import Market
from jaxasian._pricing.stages import (
    AverageStage,
    CommonStage,
    FormulaStage,
    QuadratureStage,
    ReducedStage,
    Request,
    Stage,
    TimelineStage,
    has_control,
    reads_martingales,
)
from jaxasian._samplers.sampler import MAX_POINTS
from jaxasian._samplers.sobol import Sobol

_FIRST_POINTS = 128
"""The points that a tolerance starts from. With fewer, rare paths are missed too often."""
_FIRST_WHOLE_PATHS = 512
"""The same for a method that integrates no direction exactly."""
_DEFAULT_MAX_POINTS = 2**17
"""The points at which a tolerance gives up, unless the user says otherwise."""
_STEPPED_MAX_POINTS = 2**21
"""A steep smile leaves so much noise that one asset may need these. Several share them."""
_REFINEMENTS = 1, 2, 4, 8
"""The factors on a method's steps that a tolerance tries."""
_FIRST_REFINEMENT = 0.5
"""By default it starts from half the usual steps."""
_SHARED_REFINEMENT = 0.75
"""Shared paths take this share of the usual steps where noise is most of the error."""
_SHARED_POINTS = 4096
"""Shared paths have at least so many points, since they do without control variates."""
_JUMP_POINTS = 2**17
"""The points for a payoff on one asset that jumps. One that does not gets a quarter as many."""
_BASKET_JUMP_POINTS = 2**16
"""Several assets share these instead, since their noise partly cancels."""
_FOR_DELTAS = 4
"""A kernel makes the deltas of a jump noisy, so they get this factor on the points."""
_MOST_TRACED_DATES = 128
"""Traced dates that repeat cannot be merged, so past this many each payment keeps its own."""
_MOST_SHAPES = 3
"""Exact smoothing compiles a program for each shape of payment, which is too slow for more."""
_MOST_SHARED_DATES = 64
"""An average with more dates gains more from fixings between the steps than from sharing paths."""


def timelines(
    payments: Sequence[Terms],
    quantity: Quantity,
    method: Method | None,
    market: Market,
    *,
    alone: bool,
) -> tuple[list[list[int]], list[int]]:
    """Group the places of a trade's payments that share a timeline, and list those of the rest."""
    if isinstance(quantity, OnTimelineGreek | SmoothedGreeks):
        return [list(range(len(payments)))], []
    needs = _needs_timeline(payments, quantity, method, market, alone)
    places = [i for i, terms in enumerate(payments) if needs(terms)]
    groups = [places] if places else []
    if places and _may_smooth(quantity, method):
        # A payment with no more dates comes along, as the plain option of a knock-in does.
        most = max(len(payments[i].times) for i in places)
        joined = [i for i, terms in enumerate(payments) if len(terms.times) <= most]
        dates = [payments[i].times for i in joined]
        too_many = is_traced(dates) and sum(map(len, dates)) > _MOST_TRACED_DATES
        groups = [[i] for i in places] if too_many else [joined]
    return groups, sorted(set(range(len(payments))).difference(*groups))


def _may_smooth(quantity: Quantity, method: Method | None) -> bool:
    """Some estimators are the paper's own, and vegas to many quotes are quicker in reverse mode."""
    papers = isinstance(quantity, Malliavin | OneGreek | Vegas)
    return isinstance(method, Simulation | None) and not papers


def _needs_timeline(
    payments: Sequence[Terms],
    quantity: Quantity,
    method: Method | None,
    market: Market,
    alone: bool,
) -> Callable[[Terms], bool]:
    def of_kind(kind: Any) -> Callable[[Terms], bool]:
        return lambda terms: isinstance(terms.underlying, kind)

    if not _may_smooth(quantity, method):
        return of_kind(CashFlows)
    if not market.takes_steps() and has_many_moves(quantity):
        return of_kind(Custom)
    if not market.takes_steps():  # Without steps, conditions are smoothed exactly along a line.
        many = is_one_problem(market) and _has_many_shapes(payments)
        return of_kind(CashFlows | Contingent if many else CashFlows)
    if method is not None:
        return of_kind(CashFlows | Contingent)
    if alone or reads_martingales(market, quantity):
        return of_kind(Custom)

    def in_book(terms: Terms) -> bool:  # Its averages have no other way to share paths.
        average = isinstance(terms.underlying, Arithmetic) and not terms.linear
        return isinstance(terms.underlying, Custom) or (
            average and len(terms.times) <= _MOST_SHARED_DATES
        )

    return in_book


def _has_many_shapes(payments: Sequence[Terms]) -> bool:
    contingent = (x for x in payments if isinstance(x.underlying, Contingent))
    shapes = {
        (jax.tree.structure(x), len(x.times)) for x in contingent if not is_averages(x.underlying)
    }
    return len(shapes) > _MOST_SHAPES


def timeline_job(
    payments: Sequence[tuple[Any, Terms]], quantity: Quantity, method: Method | None, assets: int
) -> Job:
    """Make one job of some payments on so many assets, each after the times that it counts."""
    if method is None:
        jumps = any(x.digital or isinstance(x.underlying, CashFlows) for _, x in payments)
        method = _default_on_timeline(quantity, assets, jumps)
    elif isinstance(method, Simulation):
        method = OnTimeline.like(method)
    return Job(quantity, method, on_one_timeline(payments))


def _default_on_timeline(quantity: Quantity, assets: int, jumps: bool) -> OnTimeline:
    points = _BASKET_JUMP_POINTS // _power_of_two_within(assets) if assets > 1 else _JUMP_POINTS
    points = max(points if jumps else points // 4, _SHARED_POINTS)
    method, factor = OnTimeline(FixingsKPA(), Sobol(None), points, REPLICATIONS), 1
    if assets > 1:
        method, factor = method.resized(refinement=_SHARED_REFINEMENT), 2
    if jumps and isinstance(quantity, Pathwise):
        return method.resized(points=_FOR_DELTAS * points)
    # Beside the other Greeks of several assets, the deltas are cheap enough for twice the points.
    return method.resized(for_deltas=factor * _FOR_DELTAS if jumps else 1)


def stages_for(request: Request, max_points: int | None = None) -> tuple[Stage, ...]:
    """Plan the work on a job."""
    kinds: list[Any] = [x for x in (CommonStage, AverageStage, TimelineStage) if x.applies(request)]
    kinds = kinds or [Stage]
    if request.tolerant:
        return _toward_tolerance(request, kinds, max_points)
    method = request.job.method
    if kinds[-1] is AverageStage:
        method = method.resized(points=max(method.points, _SHARED_POINTS))
        if isinstance(request.job.quantity, AllGreeks) or not request.alone:
            method = method.resized(refinement=_SHARED_REFINEMENT)
    return tuple(kind(method, last=kind is kinds[-1]) for kind in kinds)


class Size(NamedTuple):
    """So many `points` in each of some `replications`, as one size of a study.

    All sizes up to the `most` share a program, which draws rounds of the `least`.
    """

    points: int
    replications: int
    least: int
    most: int

    def stages(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """Copy some stages with this size's rounds."""
        return tuple(map(self._stage, stages))

    def _stage(self, stage: Stage) -> Stage:
        method = stage.method.resized(points=self.least, replications=self.replications)
        if isinstance(method, OnTimeline):
            method = OnTimeline.like(method.resized(for_deltas=1))
        return dataclasses.replace(stage, method=method, rounds=max(1, self.most // self.least))


def regular_first(stages: tuple[Stage, ...], quantity: Quantity) -> tuple[Stage, ...]:
    """Spare concrete Greeks the branch for singular covariances, which few inputs take."""
    regular = isinstance(quantity, AllGreeks | OneGreek | Vegas)
    return tuple(dataclasses.replace(x, regular=regular and not x.pooled) for x in stages)


def _toward_tolerance(
    request: Request, kinds: list[Any], max_points: int | None
) -> tuple[Stage, ...]:
    (job, market), method = request[:2], request.job.method
    if max_points is None:
        most = _STEPPED_MAX_POINTS // market.assets if market.takes_steps() else 0
        max_points = max(_DEFAULT_MAX_POINTS, most, method.points)
    require_count("max_points", max_points, 1)
    max_points = min(max_points, MAX_POINTS)
    if job.terms.linear or isinstance(method, Fourier):
        return (Stage(method),)
    if request.by_default:
        first = _FIRST_POINTS if isinstance(method, Conditional) else _FIRST_WHOLE_PATHS
        first //= 2 if has_control(request) else 1
        method = method.resized(points=min(first, _power_of_two_within(max_points)))
    if max_points < method.points:
        raise ValueError(f"max_points is {max_points}: give at least the method's {method.points}")
    if isinstance(method, OnTimeline):
        method = OnTimeline.like(method.resized(for_deltas=1, smooth=False))
    rounds = _power_of_two_within(max(1, max_points // method.points))
    if market.takes_steps() and isinstance(method, Simulation):
        steps = _FIRST_REFINEMENT if request.by_default else method.refinement
        return _refinements(kinds[:1] * 2 + kinds[-1:] * 2, method, rounds, steps)
    stages: list[Stage] = (
        [FormulaStage(method, last=False)] if FormulaStage.applies(request) else []
    )
    if QuadratureStage.applies(request):
        stages.append(QuadratureStage(method, last=False))
    elif ReducedStage.applies(request) and max_points >= sampling.POINTS * sampling.MOST_ROUNDS:
        stages.append(ReducedStage(method, sampling.MOST_ROUNDS, last=False, exhaustive=False))
    return *stages, kinds[-1](method, rounds)


def _refinements(
    kinds: list[type[Stage]], method: Simulation, rounds: int, first: float
) -> tuple[Stage, ...]:
    stages = []
    for kind, factor in zip(kinds, _REFINEMENTS, strict=True):
        finer, last = method.resized(refinement=factor * first), factor == _REFINEMENTS[-1]
        fitting = int(kind.points_at_usual_steps * finer.refinement**4) // method.points
        most = rounds if last else min(rounds, _power_of_two_within(max(1, fitting)))
        stages.append(kind(finer, most, last, exhaustive=most == rounds, refines=factor > 1))
    return tuple(stages)


def _power_of_two_within(count: int) -> int:
    return 1 << (int(count).bit_length() - 1)
